"""Say what each row of a table of holdings is, such as cash, a lot or an option, and whose it is, and of what date."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.data.currencies import split_currency
from jaxmsm.data.dates import is_date, parse_labels
from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import CURRENCIES, SHARED_SIGNS, Role, currencies_in, fold, title_words, tokens, words_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.holdings_layout import Amount, Section, action_of
from jaxmsm.readers.layout import Column
from jaxmsm.text import describe_date

HELD = ["asset", "unknown"]  # the kinds of row that carry risk
# How far rounding and a little unlisted cash take a sum from the whole.
SLACK = 0.05

_CASH = words_of(
    "cash kasse barmittel barbestand bargeld liquiditat liquidity liquidites especes tresorerie efectivo liquidez "
    "liquidita contanti caixa kontanter liquiditeiten 现金 現金 현금 sweep deposit deposits"
)
_CURRENCIES = CURRENCIES | words_of("dollar dollars euro euros sterling pound yen franc")
_BESIDE_CASH = words_of(
    "and or other others net equivalent equivalents investment investments balance balances position collateral "
    "component account bank at in hand free available uninvested core us u s base currency fdic insured reserve "
    "reserves assets liabilities less total cur ccy british japanese swiss canadian australian futures"
)
_CASH_PHRASE = re.compile(
    r"money (market|mkt|fund)|geldmarkt|(liquidity|cash) (pool|funds?|reserves?|management)\b|short.term reserves"
    r"|pending activity|other assets|^net (current|other) assets|receivables?\W+payables?"
)
_TOTAL = words_of("total totals subtotal sum summe gesamt gesamtsumme totale totaal razem 合计 合計 总计 總計 합계")
_BESIDE_TOTAL = words_of(
    "grand sub all of the positions investments equity equities stocks securities general portfolio port account acct "
    "fund funds assets asset aum nav net tna holding holdings market value mv capital etf depot portefeuille cartera "
    "portafoglio carteira"
)
_SIDES = {
    1: words_of("long longs l buy b bought kauf achat"),
    -1: words_of("short shorts s sh sell sold ss verkauf vente"),
}
_SIDE_TITLES = words_of("side direction position ls short sell seite richtung sens lado")
_BESIDE_SIDE = words_of("position positions holdings equity equities stock stocks common securities sale sales book")

_OPTIONS = words_of(
    "option options opt optn fop put puts call calls warrant warrants war optionen optionsschein swaption"
)
_FUTURES = words_of("future futures fut forward forwards fwd swap swaps swp derivative derivatives")
_DEBT = words_of("bond bonds note notes debt dbt preferred pfd convertible anleihe anleihen obligation")
_COUPON = r"(?i)\d\s*%.*\d\d|\d\s+\d\d/\d\d/\d{2,4}\b|\b(?:due|mat)\.?\s+\d"
_BESIDE_KIND = words_of(
    "equity equities index stock stocks and on listed contract contracts long short positions total return corporate"
)
_KIND_TITLES = words_of("type class category cat kind instrument product typ art gattung")
_CODES = words_of("isin cusip sedol figi account")
_FREE_TEXT = words_of("sector industry theme note notes comment comments memo")
_CONTRACT = re.compile(
    r"(?i)[A-Z]\d?\s*\d\d(0[1-9]|1[0-2])[0-3]\d[CP]\d"  # OCC's symbols, and Fidelity's
    r"|\d\d?[ /.-]?(\d\d?[/.-]|[a-z]{3}\W{0,2})\d{2,4}\b[\d\s.,$]{0,14}[CP](\b|\d)"  # 17JAN27 200 C, 04/19/24 P480
    r"|/\d\d[A-Z]\d\d[CP]\d"  # Saxo's
    r"|\d\s+(put|call)s?$|^(put|call)s?\b.*\d|(?<!covered) (put|call)( +[$@]?\d| options?$)| (warrants?|wts)$"
)
_LOT = r"(?i)(?:tax ?)?lots?\W*\d*|detail"
_SUMMARIES = words_of("summary total position aggregate various multiple")
_SHARES_A_CONTRACT = 100

_FUNDS = words_of("fund etf scheme fonds accession series")
_PORTFOLIOS = _FUNDS | words_of("portfolio strategy model sleeve book")
_CLIENTS = words_of("client customer mandate")
_ACCOUNTS = words_of("account acct konto depot")
_OWNER_TITLES = _PORTFOLIOS | _ACCOUNTS | _CLIENTS | words_of("name id ticker symbol code number no alias")
_AS_OF = words_of("as asof report valuation snapshot position holdings")


def is_cash(label: str) -> bool:
    """Say whether a label means cash. All of it must, since companies and funds have "cash" in their names too."""
    words = set(tokens(label))
    if words & _CASH:
        return words <= _CASH | _CURRENCIES | _BESIDE_CASH or bool(_CASH_PHRASE.search(fold(label)))
    return bool(_CASH_PHRASE.search(fold(label)))


def cash_unit(label: str) -> str | None:
    """Give the code or the shared sign of the one currency that a label of cash names, or else None."""
    found, rest = currencies_in(label)
    words = set(tokens(rest))
    is_money = words <= _BESIDE_CASH | {"curncy"} or is_cash(rest) or is_cash(label)
    return found[0] if len(found) == 1 and is_money else None


def cash_currency(label: str) -> str | None:
    """Give the code of the currency that a label of cash names, as "JPY" and "cash (yen)" do, or else None."""
    unit = cash_unit(label)
    return None if unit in (None, "kr") else split_currency(SHARED_SIGNS.get(str(unit), [unit])[0])[0]


def _is_currency(label: str) -> bool:
    words = set(tokens(label))
    return bool(words & _CURRENCIES) and words <= _CURRENCIES | _BESIDE_CASH and len(words & _CURRENCIES) == 1


def _is_total(label: str) -> bool:
    """Say whether a label means a total. All of it must, since companies have "total" in their names too."""
    words = set(tokens(label))
    return bool(words & _TOTAL) and words <= _TOTAL | _BESIDE_TOTAL | {"long", "short"}


def _side_of(label: str) -> int | None:
    """Return 1 for a label that means long, -1 for one that means short, and otherwise None."""
    words = set(tokens(label)) - _BESIDE_SIDE
    return next((side for side, marks in _SIDES.items() if words and words <= marks), None)


def _is_side_title(column: Column) -> bool:
    """Say whether a title heads a column of longs and shorts. Elsewhere, a lone S may be a share class."""
    words = column.words
    return bool(words & _SIDE_TITLES) or words in ({"l", "s"}, {"b", "s"})


def _is_opinion_or_term(column: Column) -> bool:
    """Say whether a title heads a term or a recommendation, under which "Short" is not a short position."""
    return bool(column.words & words_of("term period duration maturity horizon rating signal recommendation"))


def _headings_of(section: Section) -> pd.Series:
    """Give each row the last lone cell above it in its table, such as an account's name, or else the table's."""
    return section.headings.reindex(section.assets.index).ffill().fillna(section.heading)


def is_short(section: Section) -> pd.Series:
    """Mark the short positions and the sales, from a heading, a column of sides, or the sign of another amount."""
    holdings = section.assets.notna()
    headed = section.headings[section.headings.str.len() > 2].map(_side_of).dropna()
    short = headed.reindex(headed.index.union(holdings.index)).ffill()[holdings.index] == -1
    for column in section.others:
        sides = column.each(_side_of)
        if column is section.actions:
            short |= _actions(section, column) == -1
        elif _is_opinion_or_term(column):
            continue
        elif not _is_side_title(column):
            short |= (sides == -1) & column.cells.str.contains("short", case=False)
        elif len(odd := column.cells[holdings & sides.isna() & (column.cells != "")]) and sides.notna().any():
            raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no side; write long or short.")
        else:
            short |= sides == -1
    return short | (section.sizes(Amount.QUANTITY) < 0) | ((section.sizes(Amount.VALUE) < 0) & (not section.is_ledger))


def _actions(section: Section, column: Column) -> pd.Series:
    actions = column.each(action_of)
    moves_shares = section.assets.notna() & (section.sizes(Amount.QUANTITY).abs() > 0)
    if len(odd := column.text[moves_shares & actions.isna() & (column.text != "")]):
        raise InputError(
            f"Row {odd.index[0]}: this is a list of trades, and {odd.iloc[0]!r} is neither a purchase nor a sale, so "
            "the holding is unknown. Export the positions instead."
        )
    return actions


def _any_column(section: Section, test: Callable[[Column], pd.Series | None]) -> pd.Series:
    marks = [found.to_numpy(bool) for found in map(test, section.columns) if found is not None]
    return pd.Series(np.any(marks, axis=0), section.assets.index)


def _is_kind(cell: str, marks: frozenset[str]) -> bool:
    """Say whether all of a label names a kind of instrument, since funds have "call" and "futures" in their names."""
    words = set(tokens(re.sub(r"(?i)fixed\W*(income|interest)", "debt", cell)))
    return bool(words & marks) and words <= marks | _FUTURES | _BESIDE_KIND


def _classed_as(section: Section, marks: frozenset[str]) -> pd.Series:
    def test(column: Column) -> pd.Series | None:
        is_other = column.role is Role.TICKER or column.words & (_OWNER_TITLES | _FREE_TEXT)
        is_skipped = column.numeric or column is section.names or (is_other and not column.words & _KIND_TITLES)
        return None if is_skipped or "account" in column.words else column.each(lambda cell: _is_kind(cell, marks))

    return _any_column(section, test) | _headings_of(section).map(lambda heading: _is_kind(heading, marks))


def _filled_under(section: Section, pattern: str, cell: str = r"[1-9]") -> pd.Series:
    """Mark the rows whose `cell` matches, under a title that matches the `pattern`."""
    return _any_column(
        section, lambda c: c.text.str.contains(cell) if re.search(pattern, " ".join(tokens(c.title))) else None
    )


def _spells_a_contract(section: Section) -> pd.Series:
    def test(column: Column) -> pd.Series | None:
        is_label = column is section.names or (not column.numeric and not column.words & (_FREE_TEXT | _CODES))
        return column.each(lambda cell: bool(_CONTRACT.search(cell[:200]))) if is_label else None

    return _any_column(section, test)


def _is_priced_by_the_hundred(section: Section) -> pd.Series:
    quantity, price, value = (section.sizes(amount) for amount in (Amount.QUANTITY, Amount.PRICE, Amount.VALUE))
    ratios = (value / (quantity * price)).abs()
    # If every row is so, the prices are in other units.
    return ((ratios / _SHARES_A_CONTRACT - 1).abs() < 1e-3) & ((ratios - 1).abs() < 0.01).any()


# The rules that mark a row as another instrument than the asset, by that instrument and then by their names.
_INSTRUMENTS: dict[str, dict[str, Callable[[Section], pd.Series]]] = {
    "option": {
        "is classed as an option or a warrant": lambda s: _classed_as(s, _OPTIONS),
        "is marked as a put or a call option": lambda s: _filled_under(
            s, r"put ?call|call ?put|^(right|cp|c p|p c)$|^option type", r"(?i)^[pc]"
        ),
        "has a strike, like an option": lambda s: _filled_under(s, r"strike|exercise price|basispreis"),
        "is named as an option or a warrant": _spells_a_contract,
    },
    "future": {
        "is classed as a future or another derivative": lambda s: (
            _classed_as(s, _FUTURES) | _filled_under(s, r"^asset cat$", r"^D(?:E|IR|FE|CO|CR|O)$")
        ),
        "has an expiry, like an option or a future": lambda s: _filled_under(s, r"expir|^exp( date)?$|verfall"),
        "has a multiplier, like an option or a future": lambda s: _filled_under(
            s, r"^(contract )?mult(iplier)?$|contract size", r"^(?!1(?:[.,]0*)?$)[\d.,]*[1-9]"
        ),
        "is worth 100 times its price, like an option": _is_priced_by_the_hundred,
    },
    "debt": {
        "is classed as a bond or a preferred share": lambda s: _classed_as(s, _DEBT),
        "has a coupon or a maturity, like a bond": lambda s: (
            _filled_under(s, r"coupon|maturity|kupon") | _filled_under(s, r"name|desc|security|instrument", _COUPON)
        ),
    },
}


def _instruments(section: Section) -> pd.DataFrame:
    """Tabulate the instrument that each row is marked as, if any, and the name of the first rule that says so."""
    rules = [(instrument, name, test) for instrument, own in _INSTRUMENTS.items() for name, test in own.items()]
    # An option whose own prices were given is an asset like any other.
    is_priced = np.array([isinstance(name, str) and bool(_CONTRACT.search(name)) for name in section.assets], bool)
    marks = [test(section).to_numpy(bool) & ~is_priced for *_, test in rules]
    instruments, names = ([str(rule[n]) for rule in rules] for n in (0, 1))
    found = {"instrument": np.select(marks, instruments, ""), "because": np.select(marks, names, "")}
    return pd.DataFrame(found, section.assets.index)


def _is_sum(amount: float, above: list[float]) -> bool:
    """Say whether an amount is the sum of two or more of the rows just above it."""
    sums = np.nancumsum(above[::-1])[1:]
    return bool(np.isclose(np.abs(sums), abs(amount), rtol=0.005, atol=0).any())


def _kind(words: list[str], amount: float, above: list[float]) -> str:
    """Classify a row that has numbers but names no asset, as a total, cash or unknown."""
    if words and _is_total(words[0]):
        return "total"
    if any(_TOTAL.intersection(tokens(word)) for word in words) and (
        _is_sum(amount, above) or (above[-1:] == [amount] and set(tokens(words[0])[-1:]) <= _TOTAL)
    ):
        return "total"
    if not words and _is_sum(amount, above):
        return "total"
    if words and is_cash(words[0]):
        return "cash"
    if any(set(tokens(word)) & words_of("future futures option options swap swaps forward forwards") for word in words):
        return "unknown"
    return "cash" if any(map(is_cash, words)) or any(map(_is_currency, words[:1])) else "unknown"


def _tagged_lots(section: Section) -> pd.Series:
    """Mark the rows that are tagged as lots, where the same holding also has a row that is not."""

    def test(column: Column) -> pd.Series | None:
        if column.numeric or column is section.names or section.names is None:
            return None
        is_lot = column.cells.str.fullmatch(_LOT)
        names = section.names.text.where(section.names.text != "").ffill()
        return is_lot & names.isin(names[~is_lot])

    return _any_column(section, test)


def _runs(section: Section, is_counted: pd.Series) -> Iterator[list[int]]:
    """Yield the rows of each holding that stand together. A lot may have no name, or a date in its place."""
    if section.names is not None:
        names = section.names.text[is_counted]
        names = names.mask((names == "") | (section.assets[is_counted].isna() & names.map(lambda x: is_date(x, None))))
        for _, run in groupby(names.ffill().dropna().items(), key=lambda item: item[1]):
            if len(rows := [row for row, _ in run]) > 1:
                yield rows


def _restated(section: Section, amounts: pd.Series, is_counted: pd.Series) -> list[int]:
    """List the rows that only break down another row of the same holding."""
    of_lots = [*section.dates, *(column for column in section.columns if column.words & {"lot", "acquired"})]

    def stands_out(head: int, rest: list[int]) -> bool:
        assert section.names is not None
        if section.assets[rest].isna().all() and pd.notna(section.assets[head]):
            # A row with no name may also be another holding of the same size.
            return len(rest) > 1 or section.names.text[rest[0]] != "" or any(c.text[rest[0]] for c in of_lots)
        if any(not re.search(r"\d", c.text[head]) and c.text[rest].str.contains(r"\d").all() for c in of_lots):
            return True
        labels = (column.text for column in section.others)
        return any(set(tokens(x[head])) & _SUMMARIES and x[head] not in set(x[rest]) for x in labels)

    found: list[int] = []
    for rows in _runs(section, is_counted):
        splits = [(rows[0], rows[1:]), (rows[-1], rows[:-1])]
        sums = [(head, rest) for head, rest in splits if np.isclose(amounts[rest].sum(), amounts[head], 2e-3, 0)]
        if lots := next((rest for head, rest in sums if stands_out(head, rest)), None):
            found += lots
        elif (
            sums
            and len(rows) > 2
            and not any(c.text[rows].nunique() > 1 for c in [*section.others, *of_lots])
            and not any("account" in c.words for c in section.columns)
        ):
            message = (
                "Row {row} of the holdings is the sum of the other rows of {name}, and all were added up. If those are "
                "its lots, it counts twice: remove them."
            )
            warn("lots_repeated", DataWarning, message, row=sums[0][0], name=section.assets[rows[0]])
    return found


def classified(section: Section, amounts: pd.Series) -> pd.DataFrame:
    """Tabulate each row's label, amount and kind: asset, unknown, cash, total, lot or note."""
    assets = section.assets
    # A broker may write "Cash" or "USD" beside every holding, for the kind of account.
    telling = [
        c for c in section.others if not any(is_cash(x) or _is_currency(x) for x in set(c.cells[assets.notna()]))
    ]
    telling = sorted(telling, key=lambda column: section.names is None and not column.words & {"symbol", "ticker"})
    telling = telling if section.names is None else [section.names, *telling]
    has_numbers = _any_column(section, lambda c: c.cells.map(looks_like_number) if c in section.numeric else None)
    sizes = pd.concat([section.sizes(amount) for amount in (Amount.VALUE, Amount.QUANTITY)], axis=1)
    # A row that is worth nothing needs no weight, and a dividend in a list of trades no quantity.
    is_empty = (sizes == 0).any(axis=1) & (sizes.fillna(0) == 0).all(axis=1)
    if section.is_ledger:
        is_empty |= section.actions is None or section.actions.each(
            lambda x: not action_of(x) or "div" in fold(x), bool
        )
    amounts = amounts.mask(amounts.isna() & is_empty, 0.0)
    is_lot = _tagged_lots(section)
    is_lot[_restated(section, amounts, has_numbers & ~is_lot)] = not section.is_ledger

    rows: list[tuple[str, float, str]] = []
    above: list[float] = []
    for row, amount in amounts.items():
        if pd.notna(label := assets[row]):
            kind = "asset"
        else:
            words = [column.cells[row] for column in telling if re.search(r"\w", column.cells[row])]
            label, kind = next(iter(words), f"row {row}"), _kind(words, amount, above) if has_numbers[row] else "note"
        kind = "lot" if is_lot[row] else kind
        above += [amount] * (kind not in ("total", "lot"))
        rows.append((label, amount, kind))
    table = pd.DataFrame(rows, amounts.index, ["label", "amount", "kind"])
    return table.assign(quantity=sizes.iloc[:, 1]).join(_instruments(section))


class _Grouping(NamedTuple):
    """Hold what a column or the headings say of each row, which may tell funds, accounts or dates apart."""

    title: str  # "" for the headings
    cells: pd.Series
    is_date: bool = False

    def names(self, owners: frozenset[str]) -> bool:
        words = title_words(self.title)
        return bool(words & owners) and words <= _OWNER_TITLES


def _groupings(sections: list[Section], rows: pd.DataFrame) -> Iterator[_Grouping]:
    """Yield each way to split these rows into groups: by a column, by their headings, or by their tables."""
    parts: dict[tuple[str, bool], list[pd.Series]] = {}
    for section in sections:
        for column in section.columns:
            is_label = not column.numeric or column in section.dates or column.words <= _OWNER_TITLES
            if is_label and column is not section.names:
                parts.setdefault((column.label, column in section.dates), []).append(column.text)
    tables = [pd.Series(f"row {own.assets.index[0]}", own.assets.index) for own in sections]
    for (title, is_dated), cells in [*parts.items(), (("", False), map(_headings_of, sections)), (("", False), tables)]:
        own = pd.concat(cells)
        yield _Grouping(title, own[~own.index.duplicated()].reindex(rows.index, fill_value=""), is_dated)


def shares_an_asset(rows: pd.DataFrame, groups: pd.Series) -> bool:
    """Say whether any asset has rows in two of the groups."""
    is_asset = rows.kind == "asset"
    return bool((groups[is_asset].groupby(rows.label[is_asset]).nunique() > 1).any())


def _are_whole(sums: Any) -> bool:
    """Say whether sums of weights are all 1, or all 100."""
    return any(np.all(np.abs(sums / whole - 1) < SLACK) for whole in (1, 100))


def _by_group(rows: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """Count the holdings of each group that has any, and sum its amounts."""
    counts = rows.label[rows.kind.isin(HELD) & (groups != "")].groupby(groups, sort=False).nunique()
    sums = rows.amount[~rows.kind.isin(["total", "lot"])].groupby(groups).sum()
    return pd.DataFrame({"holdings": counts, "amount": sums[counts.index]})


def of_accounts(sections: list[Section], rows: pd.DataFrame, accounts: Sequence[str]) -> pd.DataFrame:
    """Keep the rows that have one of these names in a cell, or else in their heading."""
    cells = pd.concat([own.cells for own in _groupings(sections, rows)], axis=1).map(fold)
    is_chosen = pd.Series(False, rows.index)
    for name in accounts:
        is_named = (cells == fold(name)).any(axis=1)
        if not is_named.any():
            is_named = pd.concat(map(_headings_of, sections)).map(fold).str.contains(fold(name), regex=False)
        if not is_named.any():
            raise InputError(f"No cell or heading of the holdings is {name!r}, which --account names.")
        is_chosen |= is_named
    return rows[is_chosen]


class LatestDate(NamedTuple):
    text: str
    is_earlier: pd.Series  # by row


def latest_date(sections: list[Section], rows: pd.DataFrame, are_weights: bool) -> LatestDate | None:
    """Find the last date of a file that lists the same holdings on several. Lots have dates too, but differ in them."""
    for title, dates, is_dated in _groupings(sections, rows):
        words = title_words(title)
        if not is_dated or not (words & _AS_OF or words <= {"date", "datum"}) or not shares_an_asset(rows, dates):
            continue
        groups, stamps = _by_group(rows, dates), pd.Series(parse_labels(dates.tolist()), rows.index)
        if not (words & _AS_OF or (are_weights and _are_whole(groups.amount))):
            if groups.holdings.min() < 2:
                continue
            # Regular purchases look the same, and have only numbers of shares.
            are_lots = rows.are_shares.any()
            warn(
                "holdings_by_date",
                DataWarning,
                "The holdings repeat on several dates, and {outcome}. Retitle {column!r} as 'Date acquired' if the "
                "rows are lots, or as 'As of' if each date restates them.",
                outcome="all were added up" if are_lots else "only the last was taken",
                column=title,
            )
            if are_lots:
                continue
        return LatestDate(describe_date(stamps.max()), stamps < stamps.max())
    return None


def owners_of(sections: list[Section], rows: pd.DataFrame, are_weights: bool) -> tuple[list[str], bool]:
    """List the funds or accounts whose rows do not make one portfolio, and say whether they are funds."""
    if are_weights and _are_whole(rows.amount[~rows.kind.isin(["total", "lot"])].sum()):
        return [], False
    for grouping in _groupings(sections, rows):
        if len(groups := _by_group(rows, grouping.cells)) < 2:
            continue
        shares = shares_an_asset(rows, grouping.cells)
        # A column of funds may only name each holding, and a heading may be that of a class, such as "Bond fund".
        are_funds = grouping.names(_FUNDS) and groups.holdings.min() > 1
        are_headed = not grouping.title and all(title_words(heading) & _FUNDS for heading in groups.index)
        are_funds |= grouping.names(_CLIENTS) or (shares and (grouping.names(_PORTFOLIOS) or are_headed))
        are_wholes = are_weights and _are_whole(groups.amount)
        if are_funds or (are_wholes and (shares or grouping.names(_PORTFOLIOS | _ACCOUNTS) or not grouping.title)):
            return list(groups.index), are_funds
    return [], False
