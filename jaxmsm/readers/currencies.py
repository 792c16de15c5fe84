"""Read the files of a portfolio in several currencies: its assets' calendars and currencies, and its exchange rates."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm.data.currencies import split_currency
from jaxmsm.data.numbers import sample_numbers
from jaxmsm.data.profiles import VETO, Profile, Rule, elect
from jaxmsm.data.vocabulary import (
    CURRENCIES,
    CURRENCY_TITLES,
    RARER_CURRENCIES,
    SHARED_SIGNS,
    Role,
    currencies_in,
    match_labels,
    rank_of,
    ticker_in,
    title_words,
    words_of,
)
from jaxmsm.errors import DataWarning, InputError, keeping_filters, warn
from jaxmsm.readers.columns import Choice
from jaxmsm.readers.grid import cell_text
from jaxmsm.readers.layout import Column, Table
from jaxmsm.readers.returns import assemble, files_of, is_several, name_of, on_days, open_table
from jaxmsm.readers.sources import Source, blaming, origin_of, read_grid
from jaxmsm.readers.values import parse_series
from jaxmsm.text import listing, printable

_CALENDAR = re.compile(r"(?i:X[A-Z]{3})|NYSE|NASDAQ|LSE|\d\d?:\d\d\s+\S+")
_CALENDAR_TITLES = words_of("calendar mic exchange exch market venue close closing borse boerse bourse bolsa kalender")
_BESIDE_TITLE = words_of("code iso id name time trading listing primary stock local price quote quoted asset of")
_TOP_ROWS = 30

# The Federal Reserve's daily rates, such as DEXJPUS, name the country whose money is counted first.
_FRED_COUNTRIES = dict(
    re.findall(
        r"(\w+):(\w+)",
        "US:USD JP:JPY EU:EUR UK:GBP SZ:CHF CA:CAD AL:AUD NZ:NZD CH:CNY HK:HKD IN:INR KO:KRW MX:MXN BZ:BRL SD:SEK "
        "NO:NOK DN:DKK SF:ZAR SI:SGD TA:TWD TH:THB MA:MYR SL:LKR",
    )
)
# Dealers quote these in dollars, and the dollar in every other currency.
_QUOTED_IN_DOLLARS = ("EUR", "GBP", "AUD", "NZD")
_BESIDE_RATE = words_of("fx rate rates spot exchange mid last px open high low bid ask volume curncy x d c to units")
# The krone is pegged to the euro within this band, and a euro has always cost this many dollars.
_PER_EURO = {"DKK": (7.29, 7.63), "USD": (0.8, 1.65)}
# The titles of a long table's two columns of currencies: the one that is priced, and the one that counts its price.
_SIDES = (("from", "to"), ("base", "quote"), ("source", "target"), ("denom", "currency"))


def _is_code(cell: str) -> bool:
    return cell.lower() in CURRENCIES or cell.upper() in RARER_CURRENCIES


def _is_titled(title: str, marks: frozenset[str]) -> bool:
    words = title_words(title)
    return bool(words & marks) and words <= marks | _BESIDE_TITLE


def _is_title(cell: str) -> bool:
    return _is_titled(cell, _CALENDAR_TITLES) or _is_titled(cell, CURRENCY_TITLES)


def _describes_an_asset(cell: str) -> bool:
    return _is_code(cell) or bool(_CALENDAR.fullmatch(cell))


def _asset_columns(cells: pd.DataFrame, header: list[str] | None) -> list[Profile]:
    """Profile the columns of a list of assets, without its titles, notes and blank rows."""
    cells = cells[(cells != "").any(axis=1) & ~cells[0].str.match(r"#(?!\w)")]
    if header is None:
        top = cells.head(_TOP_ROWS).to_numpy().tolist()
        rows = [(n, row) for n, row in enumerate(top) if sum(map(bool, row)) > 1 or (not row[0] and any(row))]
        titled = [n for n, row in rows if any(map(_is_title, row)) and not any(map(_describes_an_asset, row))]
        first = next((n for n, row in rows if any(map(_describes_an_asset, row))), 0)
        header = top[titled[0]] if titled else [""] * cells.shape[1]
        cells = cells.iloc[titled[0] + 1 if titled else first :]
    cells = cells[(cells != header).any(axis=1)]
    return [Profile(position, title, cells[position]) for position, title in enumerate(header)]


def _only_column(columns: list[Profile], rules: list[Rule[Profile]], what: str) -> Profile | None:
    found = elect(columns, rules).winners
    if unlike := [other for other in found[1:] if not other.text.equals(found[0].text)]:
        raise InputError(f"Either {found[0].label!r} or {unlike[0].label!r} could be the {what}; title one {what!r}.")
    return next(iter(found), None)


def _rules_for(what: str, titles: frozenset[str], test: Callable[[str], object]) -> list[Rule[Profile]]:
    """Build the rules that find a column by its title, or by its cells if it has no title."""
    return [
        Rule("is something else", VETO, lambda c: not (_is_titled(c.title, titles) or c.share(test) > 0.8)),
        Rule("is the portfolio's", VETO, lambda c: c.words & {"base", "reporting", "account", "portfolio"}),
        Rule("holds tickers", VETO, lambda c: c.words & {"ticker", "symbol", "asset"} and not c.words & titles),
        Rule("is titled plainly", 8, lambda c: c.words == {what}),
        Rule("is titled as one", 4, lambda c: _is_titled(c.title, titles)),
        Rule("holds codes", 2, lambda c: c.share(test) > 0.5),
        Rule("is titled as a MIC", 1, lambda c: "mic" in c.words),
        Rule("stands where names do", -1, lambda c: c.position == 0),
        Rule("is empty", -16, lambda c: not c.counts),
    ]


def _currency_cell(cell: str, row: int) -> str:
    """Keep a currency's code as it is written, and turn its name or sign into a code."""
    found, rest = currencies_in(cell)
    is_named = len(found) == 1 and found[0] not in SHARED_SIGNS and not re.search(r"\w", rest)
    if not cell or _is_code(cell) or (not is_named and re.fullmatch("[A-Za-z]{3,4}", cell)):
        return cell
    if not is_named:
        raise InputError(f"Row {row}: {cell!r} is not one currency; write a code such as USD, or GBX for pence.")
    return found[0]


def read_assets(
    source: Source, names: Sequence[str] = (), *, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read each asset's `calendar` and `currency`, with None where the file gives none.

    An asset is labelled as in `names`, if it is among them, and otherwise as in the file.
    """
    with blaming(origin_of(source)), keeping_filters():
        grid = read_grid(source, encoding, sheet, lambda cell: _is_title(cell) or _describes_an_asset(cell))
        if grid.cells.empty:
            raise InputError("The file lists no assets.")
        columns = _asset_columns(grid.cells.astype(object).map(cell_text), grid.header[-1] if grid.header else None)
        currency = _only_column(columns, _rules_for("currency", CURRENCY_TITLES, _is_code), "currency")
        calendar = _only_column(columns, _rules_for("calendar", _CALENDAR_TITLES, _CALENDAR.fullmatch), "calendar")
        others = [column for column in columns if column not in (currency, calendar) and column.cells.any()]
        if not others or not (currency or calendar):
            raise InputError("Give a row for each asset, under the titles asset, and calendar or currency or both.")
        matches = {column: match_labels(column.cells, names) for column in others}
        most = max(map(len, matches.values()))
        rules: list[Rule[Profile]] = [
            Rule("names the most series", 16, lambda c: len(matches[c]) == most),
            Rule("is titled as the asset", 8, lambda c: c.words in ({"asset"}, {"asset", "name"}, {"series"})),
            Rule("is titled as a ticker", 4, lambda c: c.words & {"ticker", "symbol"}),
            Rule("is titled as a name", 2, lambda c: c.role is Role.TICKER and not c.words & {"class", "type"}),
            Rule("holds other codes", -1, lambda c: c.words & {"isin", "cusip", "sedol", "id"}),
            Rule("numbers the rows", -4, lambda c: not c.title and c.cells.str.fullmatch(r"\d{1,3}").all()),
        ]
        labels = elect(others, rules).winners[0]

        found: dict[str, dict[str, str]] = {}
        for row, label in labels.cells.items():
            own = {"calendar": " ".join(calendar.text[row].split()) if calendar else ""}
            own["currency"] = _currency_cell(currency.text[row], row) if currency else ""
            if re.search(r"\w", label):
                _add_asset(found.setdefault(name := matches[labels].get(label, label), {}), own, f"Row {row}: {name}")
            elif any(own.values()):
                raise InputError(f"Row {row} has no name under {labels.label!r}; fill it in, or remove the row.")
    table = [[own.get("calendar"), own.get("currency")] for own in found.values()]
    return pd.DataFrame(table, pd.Index(list(found), name="asset"), ["calendar", "currency"], dtype=object)


def _add_asset(known: dict[str, str], given: dict[str, str], where: str) -> None:
    """Add a row's cells to what is known of its asset, and refuse any that conflicts."""
    for what, meaning in (("calendar", str.upper), ("currency", split_currency)):
        if given[what] and meaning(known.setdefault(what, given[what])) != meaning(given[what]):
            raise InputError(f"{where} has the {what} {given[what]}, and {known[what]} in a row above; keep one.")


def _rate_title(text: str) -> str | None:
    """Rewrite a vendor's name for a rate as a code or a pair, in which USDJPY is the price of a dollar in yen."""
    name = text.strip().upper()
    if (fred := re.fullmatch(r"D?EX(..)(..)", name)) and {fred[1], fred[2]} <= _FRED_COUNTRIES.keys():
        return _FRED_COUNTRIES[fred[2]] + _FRED_COUNTRIES[fred[1]]
    if ecb := re.search(r"\bD\.([A-Z]{3})\.EUR\.SP00\b", name):
        return f"EUR{ecb[1]}"
    if lone := re.search(r"(?<![A-Z])(?<![A-Z]{3}[/_.\- ])([A-Z]{3})(=X|=$|[ _](?:BGN )?CURNCY)", name):
        return f"{lone[1]}USD" if lone[1] in _QUOTED_IN_DOLLARS and lone[2] != "=X" else f"USD{lone[1]}"
    if _is_code(text) or re.fullmatch("[A-Z]{3}", text):
        code = currencies_in(text)[0] or [name]
        return None if text.lower() in _BESIDE_RATE | {"vol", "adj", "val"} else code[0]
    words = [word.upper() for word in ticker_in(text).split("-") if word not in _BESIDE_RATE]
    codes = re.fullmatch(r"(?:FX)?([A-Z]{3})(?: ?(PER |IN )?([A-Z]{3}))?", " ".join(words))
    if not codes or not any(map(_is_code, filter(None, (codes[1], codes[3])))):
        return None
    if codes[3] and not (_is_code(codes[1]) and _is_code(codes[3])) and (len(words) > 1 or not text.isupper()):
        return None
    return codes[3] + codes[1] if codes[2] == "PER " else codes[1] + (codes[3] or "")


def _with_unit(name: str, column: Column) -> str:
    """Make a pair of a currency whose rates are titled with another, as "Price in USD" and "Per USD" are."""
    others = [code for code in currencies_in(column.title)[0] if code != name.upper() and code not in SHARED_SIGNS]
    if len(name) > 3 or len(others) != 1:
        return name
    is_inverse = re.search(rf"(?i)per[\W_]*(1 ?)?(?!{name}|unit)[a-z€£]", column.title)
    return others[0] + name.upper() if is_inverse else name.upper() + others[0]


def _rate_column(columns: list[Column], name: str) -> Column:
    """Choose the column of one currency's rates, such as the close of its bars."""
    rules: list[Rule[Column]] = [
        Rule("is no rate", VETO, lambda c: c.role is Role.RETURN or (c.role is Role.OTHER and len(columns) > 1)),
        Rule("is titled as a close", 8, lambda c: c.role is Role.CLOSE),
        Rule("is titled as a price", 4, lambda c: c.role <= Role.PRICE or "mid" in c.words),
        Rule("is titled vaguely", -1, lambda c: rank_of(c.title) > 0),
    ]
    found = elect(columns, rules).winners
    if not found or not all(column.cells.equals(found[0].cells) for column in found):
        raise InputError(
            f"It is not clear which of {listing([c.label for c in columns])} holds the rates of {name}. Title one "
            "'close', and give levels and not returns."
        )
    return found[0]


def _row_titles(table: Table) -> pd.Series | None:
    """Give the currency or the pair of each row of a long table, or None for any other table."""

    def is_familiar(cell: str) -> bool:
        return _is_code(cell) or len(_rate_title(cell) or "") > 3

    naming = [column for column in table.columns if not column.numeric and column.share(is_familiar) > 0.25]
    if not naming:
        return None
    if pairs := [column for column in naming if column.share(lambda cell: len(_rate_title(cell) or "") > 3) > 0.5]:
        naming = pairs[:1]
    if len(naming) == 1:
        titles = naming[0].each(_rate_title)
        if len(odd := naming[0].cells[titles.isna()]):
            raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no currency; write one like JPY or USDJPY.")
        return titles
    for sides in _SIDES:
        for first, second in (naming[:2], naming[1::-1]):
            if sides[0] in first.words - second.words and sides[1] in second.words:
                return (first.text + second.text).str.upper()
    raise InputError(
        f"{naming[0].label!r} and {naming[1].label!r} do not show which way the rates are quoted. Title them 'from' "
        "and 'to', where a rate is the price of one 'from'."
    )


def _choose_rates(table: Table, file: str, base: str | None) -> Choice:
    """Find the rates in a long table, in a wide one, or in a file that is named after its one currency."""
    numeric = [column for column in table.columns if column.numeric and column.counts]
    for column in numeric:
        is_multiple = column.words and column.words <= {"unit", "units", "nominal", "multiplier", "amount"}
        if is_multiple and len(numeric) > 1 and (sample_numbers(column.cells.to_frame()) > 1).any():
            raise InputError(f"{column.label!r} shows rates for several units of a currency; give the price of one.")
    groups = defaultdict(list)
    for column in numeric:
        if name := _rate_title(column.subject) or _rate_title(column.title):
            groups[name].append(column)
    own, titles = _rate_title(file), _row_titles(table)
    # Beside one pair's rates, a constant column of currencies gives only their unit.
    if titles is not None and own and titles.nunique() == 1 and len(only := titles.iloc[0]) == 3:
        if len(own) == 3 and own.upper() not in (only.upper(), base):
            raise InputError(f"The file is named {own} and its rows say {only}; name it after the pair, as USDJPY is.")
        titles = titles if len(own) == 3 else None
    if titles is not None:
        column = _rate_column(numeric, "each currency")
        return Choice({"rate": column}, titles.map({name: _with_unit(name, column) for name in set(titles)}), [])
    # A column that is titled with a foreign currency's bare code holds its price, whatever the file's name.
    is_plain = own and len(own) == 3 and any(_is_code(c.title) and c.title.upper() != base for c in numeric)
    if own and not is_plain and len(groups) <= 1 and all(len(name) == 3 for name in groups):
        column = _rate_column(next(iter(groups.values()), numeric), own)
        return Choice({_with_unit(own, column): column}, None, [])
    if not groups:
        raise InputError(
            "No currency is named. Title each column like JPY or USDJPY, add a column of currencies, or name the file "
            "after its currency."
        )
    return Choice({name: _rate_column(columns, name) for name, columns in groups.items()}, None, [])


def _is_per_euro(rates: pd.DataFrame, file: str) -> bool:
    """Recognise the European Central Bank's reference rates, by the file's name or by the krone's peg."""
    if "EUR" in rates or any(len(title) != 3 for title in rates):
        return False
    fits = [rates[code].dropna().between(*band).all() for code, band in _PER_EURO.items() if code in rates]
    return all(fits) and (len(fits) == len(_PER_EURO) or "eurofxref" in file.lower())


def _rates_of(source: Any, base: str | None, layout: dict[str, Any]) -> pd.DataFrame:
    """Read one file's rates, titled by their codes or pairs."""
    opened = open_table(source, **layout)
    table, file = opened.table, name_of(Path(opened.origin))
    with blaming(opened.origin), keeping_filters():
        if table.dates is None:
            raise InputError("Exchange rates are matched by date, and no column of dates was found.")
        series = parse_series(table, _choose_rates(table, file, base), opened.decimal, opened.delimiter).series
        if not (series := {name: values for name, values in series.items() if values.count()}):
            raise InputError("The file has no rates.")
        rates = on_days(assemble(series, series, table.dates))
    return rates.add_prefix("EUR") if _is_per_euro(rates, file) else rates


def _with_crosses(rates: pd.DataFrame, base: str) -> pd.DataFrame:
    """Replace each pair that lacks the base currency by a cross rate, where the other rates give one."""
    prices = {title.upper(): rates[title] for title in rates if len(title) == 3 and split_currency(title)[1] == 1}
    pairs = {title: (title[:3], title[3:]) for title in rates if len(title) == 6}
    for title, (first, second) in pairs.items():
        if base in (first, second):
            prices[first if second == base else second] = rates[title] ** (1 if second == base else -1)
    crosses, waiting = {}, [title for title, pair in pairs.items() if base not in pair]
    while title := next((title for title in waiting if prices.keys() & pairs[title]), ""):
        first, second = pairs[title]
        waiting.remove(title)
        if first not in prices:
            crosses[first + base] = prices[first] = prices[second] * rates[title]
        elif second not in prices:
            crosses[second + base] = prices[second] = prices[first] / rates[title]
    kept = [title for title in rates if title not in pairs or base in pairs[title] or title in waiting]
    return rates[kept].assign(**crosses)


def read_rates(source: Source | Sequence[str], base: str | None, **layout: Any) -> pd.DataFrame:
    """Read exchange rates by date, from a wide file, a long file, or a folder with a file for each currency.

    A column is titled with a code, and holds its price in the base currency, or with a pair such as USDJPY, and holds
    the price of the first in the second. The `layout` is that of `open_table`.
    """
    base = None if base is None else split_currency(base)[0]
    if not is_several(source):
        parts = [_rates_of(source, base, layout)]
    else:
        parts, causes = [], []
        for path in files_of(source):
            try:
                parts.append(_rates_of(path, base, layout))
            except InputError as error:
                causes.append(printable(str(error)))
        if not parts:
            raise InputError(" ".join([f"{source} holds no file of rates that can be read.", *causes[:5]]))
        for cause in causes:
            warn("file_left_out", DataWarning, "Left out {cause}", cause=cause)
    rates = pd.concat(parts, axis=1, sort=True).rename_axis("date")
    if rates.columns.has_duplicates:
        raise InputError(f"{source}: Two files give {rates.columns[rates.columns.duplicated()][0]}; remove one.")
    rates = rates if base is None else _with_crosses(rates, base)
    return rates.dropna(how="all")
