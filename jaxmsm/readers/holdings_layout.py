"""Find the tables in a file of holdings, and interpret their column titles and row labels."""

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import pandas as pd

from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import Role, fold, role_of, tokens, words_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid, cell_text
from jaxmsm.readers.layout import Column, list_columns
from jaxmsm.text import listing


class Amount(Enum):
    """Say what a column of numbers holds."""

    WEIGHT = auto()
    VALUE = auto()
    QUANTITY = auto()
    PRICE = auto()
    OTHER = auto()
    UNKNOWN = auto()


_WEIGHT = words_of(
    "weight weights weighting weightage wt wgt allocation alloc gewicht gewichtung anteil depotanteil fondsanteil "
    "poids ponderation peso ponderacion weging waga vikt andel"
)
_PERCENT = words_of("percent percentage pct pc prozent proportion fraction")
_WHOLE = words_of(
    "portfolio port account acct fund funds assets asset aum nav net total tna holding holdings market value mv "
    "capital etf depot portefeuille cartera portafoglio carteira"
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
    "volatility risk duration einstand einstandswert einstandskurs kaufkurs kaufwert gewinn verlust revient"
)
_SECOND_CHOICE = words_of("benchmark bench index active target model previous prior notional exposure local original")
_FIRST_CHOICE = words_of("market mkt current portfolio base marktwert kurswert")
_UNSPACED = (
    (Amount.OTHER, "成本 盈亏 損益 取得 손익"),
    (Amount.WEIGHT, "权重 權重 比重 比例 占比 構成比 比率 비중"),
    (Amount.VALUE, "市值 評価額 時価 평가금액"),
    (Amount.QUANTITY, "数量 數量 股数 股數 株数 수량"),
)

_CASH = words_of(
    "cash kasse barmittel barbestand bargeld liquiditat liquidity liquidites especes tresorerie efectivo liquidez "
    "liquidita contanti caixa kontanter liquiditeiten 现金 現金 현금 sweep deposit deposits"
)
_CURRENCIES = words_of(
    "usd eur gbp jpy chf cad aud nzd hkd sgd cny cnh sek nok dkk inr krw brl mxn zar pln dollar dollars euro euros "
    "sterling pound yen franc"
)
_BESIDE_CASH = words_of(
    "and or other others net equivalent equivalents investment investments balance balances position collateral "
    "component account bank at in hand free available uninvested core us u s base currency fdic insured reserve "
    "reserves assets liabilities less total cur ccy british japanese swiss canadian australian"
)
_CASH_PHRASE = re.compile(
    r"money (market|mkt|fund)|geldmarkt|(liquidity|cash) (pool|funds?|reserves?|management)\b|short.term reserves"
    r"|pending activity|other assets|^net (current|other) assets|receivables?\W+payables?"
)
_TOTAL = words_of("total totals subtotal sum summe gesamt gesamtsumme totale totaal razem 合计 合計 总计 總計 합계")
_BESIDE_TOTAL = _WHOLE | words_of(
    "grand sub all of the positions investments equity equities stocks securities general"
)
_SIDES = {
    1: words_of("long longs l buy b bought kauf achat"),
    -1: words_of("short shorts s sh sell sold ss verkauf vente"),
}
_SIDE_TITLES = words_of("side direction position ls short sell seite richtung sens lado")
_BESIDE_SIDE = words_of("position positions holdings equity equities stock stocks common securities sale sales book")


SHAPE = "Give a column of names and a column of amounts, or a row of each."


def amount_of(title: str) -> Amount:
    """Classify a column's title as a weight, a value, a quantity, a price or something else."""
    words = set(tokens(title)) - {"of", "the", "in", "to", "du", "de", "del", "am", "des"}
    for amount, marks in () if title.isascii() else _UNSPACED:
        if any(mark in title for mark in marks.split()):
            return amount
    if words & _HISTORY or ("book" in words and words & _VALUE) or re.search(r"\b[pg] ?[&/] ?l\b", fold(title)):
        return Amount.OTHER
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


def title_preference(title: str) -> tuple[bool, bool, bool, bool]:
    """Rank the titles of columns that hold the same amount. The column with the lowest rank is read."""
    words = set(tokens(title))
    is_plain = len(words) == 1 and bool(words & _WEIGHT)
    return bool(words & _SECOND_CHOICE), not is_plain, not words & _FIRST_CHOICE, "base" not in words


def could_be_a_count(title: str) -> bool:
    """Say whether a value's title, such as a bare "Amount", could also mean a number of units."""
    return set(tokens(title)) <= {"amount", "balance", "total", "montant"}


def counts_other_units(title: str) -> bool:
    """Say whether a quantity's title means contracts, lots or face value, which no share price can value."""
    words = set(tokens(title)) & _QUANTITY
    return bool(words) and words <= words_of("lots contracts nominal nominale par face")


def says_percent(title: str) -> bool:
    return "%" in title or bool(set(tokens(title)) & {"percent", "percentage", "pct", "prozent"})


def is_cash(label: str) -> bool:
    """Say whether a label means cash. All of it must, since companies and funds have "cash" in their names too."""
    words = set(tokens(label))
    if words & _CASH:
        return words <= _CASH | _CURRENCIES | _BESIDE_CASH or bool(_CASH_PHRASE.search(fold(label)))
    return bool(_CASH_PHRASE.search(fold(label)))


def is_currency(label: str) -> bool:
    words = set(tokens(label))
    return bool(words & _CURRENCIES) and words <= _CURRENCIES | _BESIDE_CASH and len(words & _CURRENCIES) == 1


def is_derivative(label: str) -> bool:
    return bool(set(tokens(label)) & words_of("future futures option options swap swaps forward forwards"))


def mentions_total(label: str) -> bool:
    return bool(_TOTAL.intersection(tokens(label)))


def is_total(label: str) -> bool:
    """Say whether a label means a total. All of it must, since companies have "total" in their names too."""
    words = set(tokens(label))
    return bool(words & _TOTAL) and words <= _TOTAL | _BESIDE_TOTAL | {"long", "short"}


def side_of(label: str) -> int | None:
    """Return 1 for a label that means long, -1 for one that means short, and otherwise None."""
    words = set(tokens(label)) - _BESIDE_SIDE
    return next((side for side, marks in _SIDES.items() if words and words <= marks), None)


def is_side_title(title: str) -> bool:
    """Say whether a title heads a column of longs and shorts. Elsewhere, a lone S may be a share class."""
    words = set(tokens(title))
    return bool(words & _SIDE_TITLES) or words in ({"l", "s"}, {"b", "s"})


def is_opinion_or_term(title: str) -> bool:
    """Say whether a title heads a term or a recommendation, under which "Short" is not a short position."""
    return bool(set(tokens(title)) & words_of("term period duration maturity horizon rating signal recommendation"))


class Section(NamedTuple):
    """Hold one table of a file of holdings, such as its shares or its cash."""

    columns: list[Column]
    names: Column | None  # the column that names the assets
    assets: pd.Series  # by row; missing where the row names none of them
    sides: pd.Series  # by row, from a heading such as "Short positions"; 1 without one


def _spelling(name: str) -> str:
    """Normalise a name, so that BRK.B matches BRK-B and a code matches itself without its leading zeros."""
    return re.sub(r"[\W_]+", "-", fold(name)).strip("-").lstrip("0")


def _assets(cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Map each cell to the asset that it names, or to a missing value."""
    spellings = pd.Series(names, list(map(_spelling, names)))
    loose = spellings[~spellings.index.duplicated(keep=False) & (spellings.index != "")].to_dict()
    exact = set(names)
    return cells.map(lambda cell: cell if cell in exact else loose.get(_spelling(cell[:100])))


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


def _heading_sides(cells: pd.DataFrame) -> pd.Series:
    filled = cells.where(cells != "")
    headings = filled[filled.count(axis=1) == 1].stack().dropna().droplevel(1)
    sides = headings[headings.str.len() > 2].map(side_of)
    return sides.dropna().astype(int).reindex(cells.index).ffill().fillna(1)


def sections(grid: Grid, names: Sequence[str]) -> Iterator[Section]:
    """Yield the tables from the first that names an asset. Anything above that describes the fund or the account."""
    grid = _names_down(grid, names)
    cells, assets = grid.cells, _assets(grid.cells, names)
    named = assets.nunique().idxmax()
    rows = cells.to_numpy().tolist()
    is_holding = assets[named].notna().to_numpy()
    headers = [n for n, row in enumerate(rows) if not is_holding[n] and _is_header(row)]
    # A title row may name an asset too, so the first table is the first with a header above one.
    first = next(
        (n for n in range(len(rows)) if is_holding[n] and headers and n > headers[0]), int(is_holding.argmax())
    )
    if is_holding[:first].sum() > 1:
        first = int(is_holding.argmax())
    starts = [max((n for n in headers if n < first), default=0), *(n for n in headers if n > first)]

    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        own = cells.iloc[start:stop]
        if not own.map(looks_like_number).any(axis=None):
            continue
        columns = list_columns(grid._replace(cells=own), has_header=start in headers)
        index = columns[0].cells.index
        found = assets.loc[index].nunique()
        labels = max(columns, key=lambda column: (found[column.position], column.position == named))
        if not found[labels.position]:
            yield Section(columns, None, pd.Series(None, index, object), _heading_sides(cells)[index])
        else:
            yield Section(columns, labels, assets.loc[index, labels.position], _heading_sides(cells)[index])
