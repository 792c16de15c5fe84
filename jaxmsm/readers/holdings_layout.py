"""Find the tables of positions in a fund's or a broker's export, and the columns that hold their amounts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.data.numbers import column_numbers, looks_like_number, sample_numbers
from jaxmsm.data.profiles import VETO, Rule, elect
from jaxmsm.data.vocabulary import CURRENCIES, Role, fold, match_labels, role_of, title_words, tokens, words_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.grid import Grid, cell_text
from jaxmsm.readers.layout import Column, list_columns
from jaxmsm.text import listing

SHAPE = "Give a column of names and a column of amounts, or a row of each."
_LARGEST_WEIGHT = 3


class Amount(Enum):
    """Say what a column of numbers holds."""

    WEIGHT = auto()
    VALUE = auto()
    QUANTITY = auto()
    PRICE = auto()
    RATE = auto()  # of exchange, to the base currency
    OTHER = auto()
    UNKNOWN = auto()


_WEIGHT = words_of(
    "weight weights weighting weightage wt wgt allocation alloc gewicht gewichtung anteil depotanteil fondsanteil "
    "poids ponderation peso ponderacion weging waga vikt andel"
)
_PERCENT = words_of("percent percentage pct pc prozent proportion fraction")
_WHOLE = words_of(
    "portfolio port account acct fund funds assets asset aum nav net total tna holding holdings market value mv "
    "val capital etf depot portefeuille cartera portafoglio carteira"
)
_VALUE = words_of(
    "value val marketvalue mv mktval amount balance notional exposure marktwert kurswert wert gesamtwert betrag "
    "valeur valorisation montant valor importe controvalore valore waarde marktwaarde wartosc varde"
)
_PER_SHARE = words_of("price prices px kurs per nav unit share liquidative")
_QUANTITY = words_of(
    "quantity qty shares units position pos lots contracts nominal nominale par face stuck stucke stuckzahl anzahl "
    "bestand menge anteile quantite cantidad quantita quantidade aantal antal"
)
# These make a column something other than today's holding, whatever else its title says.
_HISTORY = words_of(
    "gain gains loss change chg return returns yield coupon ytd pnl profit unrealized unrealised realized realised "
    "performance dividend income accrued cost basis purchase avg average outstanding cap fee expense beta "
    "volatility risk duration einstand einstandswert einstandskurs kaufkurs kaufwert gewinn verlust revient "
    "strike mtm"
)
_SECOND_CHOICE = words_of(
    "benchmark bench index active target model previous prior notional exposure local original lokale lokaler locale "
    "available lent blocked"
)
_PAST = words_of("invested initial opening open beginning start starting entry paid bought acquisition")
_FIRST_CHOICE = words_of("market mkt current portfolio base marktwert kurswert")
_UNSPACED = (
    (Amount.OTHER, "成本 盈亏 損益 取得 손익"),
    (Amount.WEIGHT, "权重 權重 比重 比例 占比 構成比 比率 비중"),
    (Amount.VALUE, "市值 評価額 時価 평가금액"),
    (Amount.QUANTITY, "数量 數量 股数 股數 株数 수량"),
)

_POSITIONS = words_of("positions holdings post positionen posiciones posizioni posities bestand")
_TRADES = words_of("trades transactions executions orders trnt transaktionen umsatze operaciones")
_HISTORIES = words_of("performance dividends accruals change prior realized realised pnl transfers lent complex")
_ACTION_TITLES = words_of("transaction action activity type trans operation order trade buy sell art typ event")
_ACTIONS = {
    1: words_of("buy bought b bot purchase reinvest reinvestment kauf achat koop compra"),
    -1: words_of("sell sold s sld sale short redemption verkauf vente verkoop venta"),
}
_TRADED = re.compile(
    r"\b(buy|bought|sell|sold|bot|sld|(ver)?kauf|achat|vente|(ver)?koop)\b|^(purchase|sale|compra|venta)$"
)
_OF_A_TRADE = re.compile(
    r"(?<!last )transaction|proceeds|order ?(id|type)|trade ?(id|price)|execution|net (amount|cash)"
)
_OF_A_HISTORY = re.compile(r"mtm|prior\w* ?(open)? ?quantity|(ex|pay)\W?date|accru\w+ ?amount|date sold")
# Interactive Brokers puts these around the file, each account and each table.
_ENVELOPE = ("BOF", "BOA", "BOS", "EOS", "EOA", "EOF")


@lru_cache(maxsize=4096)
def amount_of(title: str) -> Amount:
    """Classify a column's title as a weight, a value, a quantity, a price or something else."""
    words = title_words(title) - {"of", "the", "in", "to", "du", "de", "del", "am", "des"}
    for amount, marks in () if title.isascii() else _UNSPACED:
        if any(mark in title for mark in marks.split()):
            return amount
    if words & _HISTORY or ("book" in words and words & _VALUE) or re.search(r"\b[pg] ?[&/] ?l\b", fold(title)):
        return Amount.OTHER
    if "rate" in words and words & {"base", "fx", "exchange", "conversion"}:
        return Amount.RATE if "base" in words else Amount.OTHER
    if words & _WEIGHT:
        return Amount.WEIGHT
    if "%" in title or (words & _PERCENT and words <= _PERCENT | _WHOLE):
        return Amount.WEIGHT if words & _WHOLE or words <= _PERCENT else Amount.OTHER
    if words == {"share"} or ("share" in words and words - {"share"} <= _WHOLE - _VALUE):
        return Amount.WEIGHT
    is_per_share = words & _PER_SHARE or words >= {"net", "asset", "value"}
    if words & _VALUE and not is_per_share and not words & {"par", "face", "shares"}:
        return Amount.VALUE
    if words & _QUANTITY and not is_per_share:
        return Amount.QUANTITY
    if role_of(title) <= Role.PRICE or words & {"mark", "quote"}:
        return Amount.PRICE
    return Amount.UNKNOWN if role_of(title) is Role.UNKNOWN else Amount.OTHER


def could_be_a_count(column: Column) -> bool:
    """Say whether a value's title, such as a bare "Amount", could also mean a number of units."""
    return bool(column.words) and column.words <= {"amount", "balance", "total", "montant"}


def counts_other_units(column: Column) -> bool:
    """Say whether a quantity's title means contracts, lots or face value, which no share price can value."""
    words = column.words & _QUANTITY
    return bool(words) and words <= words_of("lots contracts nominal nominale par face")


def says_percent(column: Column) -> bool:
    return "%" in column.title or bool(column.words & {"percent", "percentage", "pct", "prozent"})


def names_one_currency(column: Column) -> bool:
    """Say whether a value's title puts every row in one currency, as "Base value" and "Value in EUR" do."""
    words = column.words
    is_accounts = words & {"currency", "ccy", "curr"} and words & {"account", "reporting", "home", "portfolio", "fund"}
    return "local" not in words and bool(is_accounts or words & {"base", *CURRENCIES} or set(column.title) & set("€£¥"))


def action_of(cell: str) -> int | None:
    """Return 1 for a purchase, -1 for a sale, and None for any other transaction."""
    words = tokens(cell)
    words = [word for word in words[:3] if len(word) > 1 or len(words) == 1]
    return next((side for word in words for side, marks in _ACTIONS.items() if word in marks), None)


def _is_void(column: Column) -> bool:
    return not column.share(re.compile(r"^[^eE]*[1-9]").search)


_AMOUNT_RULES: list[Rule[Column]] = [
    Rule("holds only zeros", -64, _is_void),
    Rule("is what was once paid", -32, lambda c: c.words & _PAST and not c.words & {"current", "market"}),
    Rule("is not the holding itself", -16, lambda c: c.words & _SECOND_CHOICE),
    Rule("is titled plainly as a weight", 4, lambda c: len(c.words) == 1 and c.words & _WEIGHT),
    Rule("could be a number of units", -4, could_be_a_count),
    Rule("is titled as current", 2, lambda c: c.words & _FIRST_CHOICE),
    Rule("is in one currency", 1, names_one_currency),
]
_IN_ONE_CURRENCY: Rule[Column] = Rule("joins several currencies", 8, names_one_currency)


@dataclass(eq=False)
class Section:
    """Hold one table of a file of holdings, such as its shares or its cash, and choose its columns."""

    columns: list[Column]
    names: Column | None  # the column that names the assets
    assets: pd.Series  # by row; missing where the row names none of them
    heading: str  # the row above its header, or its name in a statement
    headings: pd.Series  # the file's lone cells, by row
    delimiter: str | None
    decimal: str | None  # for a file that does not settle it
    in_money: bool
    _numbers: dict[Column, pd.Series] = field(default_factory=dict)
    _sizes: dict[Amount, pd.Series] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.heading[:60] or f"row {self.assets.index[0]}"

    @cached_property
    def numeric(self) -> list[Column]:
        return [column for column in self.columns if column.numeric and column is not self.names]

    @cached_property
    def others(self) -> list[Column]:
        """The columns of text, apart from the names."""
        return [column for column in self.columns if not column.numeric and column is not self.names]

    @cached_property
    def dates(self) -> list[Column]:
        return [
            c for c in self.columns if c is not self.names and (c.role is Role.DATE or not c.numeric) and c.holds_dates
        ]

    @cached_property
    def currencies(self) -> list[Column]:
        """The columns that give the holdings' currencies, the most varied first."""

        def is_one(column: Column) -> bool:
            held = column.text[self.assets.notna() | (self.names is None)]
            is_titled = bool(column.words & {"currency", "ccy", "cur", "curr", "wahrung", "devise", "valuta"})
            return bool(
                held.map(lambda x: fold(x) in CURRENCIES or (is_titled and bool(re.fullmatch("[A-Z]{3}", x)))).mean()
                > 0.5
            )

        return sorted(filter(is_one, self.others), key=lambda column: -column.text[self.assets.notna()].nunique())

    def titled(self, amount: Amount) -> list[Column]:
        return [column for column in self.numeric if amount_of(column.title) is amount]

    @cached_property
    def is_valued(self) -> bool:
        """Whether it gives weights or market values, as a list of trades does not."""
        current = {"market", "mkt", "current", "position", "marketvalue", "marktwert"}
        return bool(self.titled(Amount.WEIGHT)) or any(column.words & current for column in self.titled(Amount.VALUE))

    @cached_property
    def actions(self) -> Column | None:
        """The column that says which rows are purchases and which are sales."""
        repeats = self.assets.dropna().duplicated().any()
        for column in self.others:
            if column.words & {"side", "direction", "b"} or column.words == {"buy", "sell"}:
                # Positions have sides too.
                is_titled = bool(self.titled(Amount.QUANTITY) and (self.dates or repeats))
            else:
                is_titled = bool(column.words & _ACTION_TITLES) or not column.title
            cells = set(map(fold, column.counts))
            has_trades = any(map(_TRADED.search, cells)) or cells == {"b", "s"}
            is_advice = "hold" in cells or (self.is_valued and not repeats and "transaction" not in column.words)
            if is_titled and has_trades and not is_advice:
                return column
        return None

    def has_title(self, pattern: re.Pattern[str]) -> bool:
        return any(pattern.search(fold(column.title)) for column in self.columns)

    @cached_property
    def is_ledger(self) -> bool:
        """Whether its rows are trades, whose amounts and prices are those of their own day."""
        if self.is_valued or title_words(self.heading) & _POSITIONS:
            return False
        return bool(self.actions or title_words(self.heading) & _TRADES or (self.dates and self.has_title(_OF_A_TRADE)))

    def candidates(self, amount: Amount) -> list[Column]:
        """List the best columns for an amount. There are several if no rule tells them apart."""
        found = self.titled(amount)
        if len(self.numeric) == 1 and (lone := self._lone_amount(self.numeric[0])):
            found = self.numeric if amount is lone else []
        is_mixed = len(found) > 1 and any(len(column.counts) > 1 for column in self.currencies)
        has_shares = amount is Amount.VALUE and bool(self.titled(Amount.QUANTITY))
        has_values = amount is Amount.WEIGHT and bool(self.titled(Amount.VALUE))
        vetoes: list[Rule[Column]] = [
            Rule("is a cost", VETO, lambda c: has_shares and c.words & _PAST and not c.words & {"current", "market"}),
            Rule("gives no weights", VETO, lambda c: has_values and _is_void(c)),
            Rule(
                "is a past trade's",
                VETO,
                lambda c: (
                    self.is_ledger and amount is not Amount.QUANTITY and not c.words & {"current", "last", "latest"}
                ),
            ),
        ]
        return elect(found, [*_AMOUNT_RULES, *vetoes, *[_IN_ONE_CURRENCY] * is_mixed]).winners

    def column(self, amount: Amount) -> Column | None:
        """Choose the column for an amount, and refuse to guess between two that differ."""
        found = self.candidates(amount)
        if rivals := [other for other in found[1:] if not other.cells.equals(found[0].cells)]:
            raise InputError(
                f"Either {found[0].label!r} or {rivals[0].label!r} could be the {amount.name.lower()}; remove or "
                "retitle one of them."
            )
        return next(iter(found), None)

    def _lone_amount(self, only: Column) -> Amount | None:
        """Decide what a table's only column of numbers holds, where its title does not settle that."""
        if not self.in_money:
            return Amount.WEIGHT if self._holds_weights(only) else None
        if only.cells.str.contains("%", regex=False).any():
            return Amount.WEIGHT
        return Amount.VALUE if amount_of(only.title) is Amount.UNKNOWN else None

    def _holds_weights(self, only: Column) -> bool:
        """Say whether a lone column holds weights. Small fractions do, unless titled as a price or value."""
        amount = amount_of(only.title)
        if amount in (Amount.UNKNOWN, Amount.WEIGHT) or only.cells.str.contains("%", regex=False).any():
            return True
        if amount is Amount.PRICE or (amount is Amount.VALUE and role_of(only.title) is Role.OTHER):
            return False
        sizes = self.numbers(only).abs()
        return bool(sizes.max() <= _LARGEST_WEIGHT and (amount is not Amount.QUANTITY or (sizes % 1 > 0).any()))

    def numbers(self, column: Column) -> pd.Series:
        if column not in self._numbers:
            self._numbers[column] = self._parsed(column) * _multiple_in(column.title)
        return self._numbers[column]

    def sizes(self, amount: Amount) -> pd.Series:
        """Parse an amount leniently, as evidence. It is NaN if the table lacks it."""
        if amount not in self._sizes:
            chosen = self.candidates(amount)[:1]
            found = [sample_numbers(column.cells.to_frame())[:, 0] * _multiple_in(column.title) for column in chosen]
            self._sizes[amount] = pd.Series(found[0] if found else np.nan, self.assets.index)
        return self._sizes[amount]

    def _parsed(self, column: Column) -> pd.Series:
        others = [other.cells for other in self.numeric if other is not column]
        # A note is a lone cell, or has no digits here.
        is_alone = sum(other.cells != "" for other in self.columns) == 1
        is_meant = column.cells.str.contains(r"\d|^#") & (~is_alone | column.cells.map(looks_like_number))
        cells = column.cells.where(is_meant | self.assets.notna(), "")
        try:
            return column_numbers(cells, others, self.delimiter, None, column.label)
        except InputError:
            # In a comma-separated file, "1,200" among whole numbers of shares is a whole number too.
            are_counts = amount_of(column.title) is Amount.QUANTITY and cells.str.fullmatch(r"-?\d+").any()
            has_thousands = are_counts and self.delimiter == "," and not cells.str.contains(".", regex=False).any()
            if self.decimal is None and not has_thousands:
                raise
            return column_numbers(cells, others, self.delimiter, self.decimal or ".", column.label)


def _multiple_in(title: str) -> float:
    """Give the multiple that a title states its amounts in, as "Value ($000)" does."""
    if re.search(r"(?i)\b(millions?|mio|mn)\b|[($€£]\s*mm?\b", title):
        return 1e6
    return 1e3 if re.search(r"(?i)(?<![\d,.])000s?\b|\bx ?\$?1,?000\b|\bthousands?\b|[($€£]\s*k\b", title) else 1


def _assets(cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Map each cell to the asset that it names, or to a missing value."""
    columns = {position: cells[position].tolist() for position in cells}
    found = {position: list(map(match_labels(own, names).get, own)) for position, own in columns.items()}
    return pd.DataFrame(found, cells.index, dtype=object)


def _names_down(grid: Grid, names: Sequence[str]) -> Grid:
    """Convert a grid to text with a row per holding, transposing it if needed. Any header joins the cells."""
    header = pd.DataFrame(grid.header or [], index=[0] * len(grid.header or []))
    cells = pd.concat([header.tail(1), grid.cells.astype(object).map(cell_text)])
    known = _assets(cells, names)
    if known.isna().all(axis=None):
        raise InputError(f"The holdings name none of the assets, {listing(names)}. {SHAPE}")
    if known.nunique(axis=1).max() <= known.nunique().max():
        return grid._replace(cells=cells, header=None)
    cells = cells.iloc[known.nunique(axis=1).argmax() :].T
    cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(cells) + 1))
    return Grid(cells, grid.delimiter, fractions=frozenset(cells.columns if grid.fractions else ()))


def _is_header(row: list[str]) -> bool:
    """Say whether a row is a header: two or more titles and no numbers, with an amount or a ticker among them."""
    titles = [cell for cell in row if cell]
    if any(map(looks_like_number, titles)) or max(map(len, titles), default=0) > 60:
        return False
    is_amount = any(amount_of(title) not in (Amount.UNKNOWN, Amount.OTHER) for title in titles)
    return len(titles) > 1 and (is_amount or any(role_of(title) is Role.TICKER for title in titles))


class _Block(NamedTuple):
    """Hold the cells of one table, from its header on."""

    cells: pd.DataFrame
    has_header: bool
    heading: str


def _tagged_blocks(cells: pd.DataFrame) -> list[_Block]:
    """Split a statement whose rows are tagged as Header or Data. Any other file gives no blocks."""
    for position in cells.columns[: 2 * (cells.shape[1] > 2)]:
        tags = cells[position].str.lower()
        if not {"header", "data"} <= set(tags):
            continue
        opened = (cells[1] + " " + cells[2]).where(cells[0] == "BOS").ffill().fillna("").str.strip()
        blocks = []
        for _, own in cells[tags.isin(["header", "data"])].groupby((tags == "header").cumsum()):
            is_named = own[1 - position].nunique() == 1 and (position == 1 or own[1].iloc[0].isupper())
            heading = opened[own.index[0]] or (own[1 - position].iloc[0] if is_named else "")
            own = own.copy()
            own[[0, 1] if is_named else [position]] = ""
            blocks.append(_Block(own, True, heading))
        return blocks
    return []


def _blocks(cells: pd.DataFrame, is_holding: pd.Series) -> Iterator[_Block]:
    """Split a file at its headers. What stands above the first table describes the fund or the account."""
    if {"BOS", "EOS"} <= set(cells[0][~is_holding]):
        cells = cells[~cells[0].isin(_ENVELOPE) | is_holding]
    rows, holds = cells.to_numpy().tolist(), is_holding[cells.index].to_numpy()
    headers = [n for n, row in enumerate(rows) if not holds[n] and _is_header(row)]
    # A title row may name an asset too, so the first table is the first with a header above one.
    first = next((n for n in range(len(rows)) if holds[n] and headers and n > headers[0]), int(holds.argmax()))
    if holds[:first].sum() > 1:
        first = int(holds.argmax())
    top = max((n for n in headers if n < first), default=0)
    starts = sorted({top, *headers})
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        has_symbols = any(title_words(title) & {"symbol", "ticker"} for title in rows[start])
        has_amounts = {Amount.WEIGHT, Amount.VALUE, Amount.QUANTITY} & set(map(amount_of, rows[start]))
        if start >= top or (has_symbols and has_amounts):
            above: list[str] = next((row for row in reversed(rows[:start]) if any(row)), [])
            heading = "" if any(map(looks_like_number, above)) else " ".join(filter(None, above))
            yield _Block(cells.iloc[start:stop], start in headers, heading)


def _names_column(columns: list[Column], assets: pd.DataFrame) -> Column | None:
    """Choose the column that names the most assets. An option's underlying or the fund itself serves only alone."""
    counts = assets.nunique()
    naming = [column for column in columns if counts[column.position]]
    naming = [column for column in naming if "underlying" not in column.words] or naming
    most = max(counts[[column.position for column in naming]], default=0)
    rules: list[Rule[Column]] = [
        Rule("names the most assets", 4, lambda c: counts[c.position] == most),
        Rule("names the fund", -2, lambda c: c.words & {"fund", "etf", "portfolio", "currency"}),
        Rule("is titled as a ticker", 1, lambda c: c.role is Role.TICKER),
    ]
    return next(iter(elect(naming, rules).winners), None)


def _has_amounts(section: Section) -> bool:
    is_lone = len(section.numeric) == 1 and amount_of(section.numeric[0].title) is not Amount.OTHER
    return is_lone or any(map(section.titled, (Amount.WEIGHT, Amount.VALUE, Amount.QUANTITY)))


def _heads(section: Section, words: frozenset[str]) -> bool:
    return bool(title_words(section.heading) & words)


# A table with fewer than no votes is read only if the file has none better.
_TABLE_RULES: list[Rule[Section]] = [
    Rule("is headed as positions", 8, lambda s: _heads(s, _POSITIONS) and not _heads(s, _HISTORIES)),
    Rule("gives weights or market values", 3, lambda s: s.is_valued),
    Rule("lists trades", -4, lambda s: s.is_ledger),
    Rule("lists gains or income", -2, lambda s: _heads(s, _HISTORIES) or s.has_title(_OF_A_HISTORY)),
    Rule("dates each row's shares", -1, lambda s: s.dates and not s.titled(Amount.VALUE) and s.titled(Amount.QUANTITY)),
    Rule("has no amounts", -16, lambda s: not _has_amounts(s)),
]
_IN_A_STATEMENT: Rule[Section] = Rule("gives values", 2, lambda s: s.titled(Amount.VALUE) and s.titled(Amount.QUANTITY))


def _statement_cash(blocks: list[_Block]) -> _Block | None:
    """Make a table of a statement's cash, from its net asset value or its cash report. The base currency leads."""
    for block in blocks:
        titles = [fold(title).replace(" ", "") for title in block.cells.iloc[0]]
        for row, cells in block.cells.iloc[1:].iterrows():
            labels = {fold(cell) for cell in cells}
            wanted = "currenttotal" if "cash" in labels else "total" if "ending cash" in labels else "endingcash"
            if wanted in titles and looks_like_number(amount := cells.iloc[titles.index(wanted)]):
                return _Block(pd.DataFrame([["Name", "Base value"], ["Cash", amount]], [-1, row]), True, block.heading)
    return None


def _cash_by_currency(blocks: list[_Block]) -> _Block | None:
    """Make a table of a statement's cash in each currency, from its cash report or else its balances of currencies."""
    rows = [row for block in blocks for row in block.cells.to_numpy().tolist()]
    base = next((code for row in rows for title, code in pairwise(row) if fold(title) == "base currency"), "")
    # The cash of each account and currency, by the table that gives it.
    report: dict[tuple[str, str], tuple[int, str]] = {}
    balances, summary = report.copy(), report.copy()
    for block in blocks:
        titles = [fold(title).replace(" ", "") for title in block.cells.iloc[0]]
        for row, cells in block.cells.iloc[1:].iterrows():
            own = dict(zip(titles, cells, strict=True))
            code, account = own.get("currency", own.get("currencyprimary", "")), own.get("clientaccountid", "")
            amount = own.get("total" if "ending cash" in map(fold, cells) else "endingcash", "")
            found = summary if fold(code).startswith("base") else report
            if fold(block.heading) == "forex balances":
                found, code, amount = balances, own.get("description", ""), own.get("quantity", "")
            code = base if found is summary else code
            if re.fullmatch("[A-Z]{3}", code) and looks_like_number(amount):
                found[account, code] = row, amount
    if not (found := report or balances or summary):
        return None
    table = {row: ["Cash", code, amount, account] for (account, code), (row, amount) in found.items()}
    table = {-1: ["Name", "Currency", "Local value", "ClientAccountID"], **table}
    return _Block(pd.DataFrame(table.values(), list(table)), True, "Cash")


def find_sections(
    grid: Grid, names: Sequence[str], decimal: str | None, in_money: bool, with_foreign_cash: bool
) -> tuple[list[Section], list[str]]:
    """Find the tables of positions and cash, and return them with the labels of the others that name an asset."""
    grid = _names_down(grid, names)
    cells, assets = grid.cells, _assets(grid.cells, names)
    filled = cells.where(cells != "")
    headings = filled[filled.count(axis=1) == 1].stack().dropna().droplevel(1)

    def section(block: _Block) -> Section:
        columns = list_columns(grid._replace(cells=block.cells), block.has_header)
        own = _assets(block.cells.loc[columns[0].cells.index], names)
        labels = _names_column(columns, own)
        held = pd.Series(None, own.index, object) if labels is None else own[labels.position]
        return Section(columns, labels, held, block.heading, headings, grid.delimiter, decimal, in_money)

    tagged = _tagged_blocks(cells)
    blocks = tagged or _blocks(cells, assets[assets.nunique().idxmax()].notna())
    sections = [section(block) for block in blocks if block.cells.map(looks_like_number).any(axis=None)]
    election = elect(sections, [*_TABLE_RULES, *[_IN_A_STATEMENT] * bool(tagged)])
    votes = {own: count for own, count in election.votes.items() if own.names is not None}
    if not votes:
        raise InputError(f"No column of numbers was found. {SHAPE}")
    best = max(votes.values())
    if tagged:
        # A statement gives the same positions in several of its tables.
        chosen = {own.heading for own, count in votes.items() if count == best}
        kept = [own for own in sections if own.heading in chosen and (own.heading or election.votes[own] == best)]
        if (with_foreign_cash and (cash := _cash_by_currency(tagged))) or (
            (cash := _statement_cash(tagged)) and not in_money and not any(own.column(Amount.WEIGHT) for own in kept)
        ):
            kept.append(section(cash))
    else:
        kept = [own for own, count in election.votes.items() if count >= min(best, 0)]
    for own in votes:
        if own not in kept and votes[own] == -1 and not tagged:
            message = (
                "The table from row {row} looks like trades, and was left out. If it holds positions, give their "
                "market values."
            )
            warn("table_left_out", DataWarning, message, row=own.assets.index[0])
    return kept, list(dict.fromkeys(own.label for own in votes if own not in kept))
