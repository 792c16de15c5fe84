"""What the titles and labels of a table of holdings mean."""

import re
from enum import Enum, auto

from jaxmsm.data.vocabulary import Role, fold, role_of, tokens, words_of


class Amount(Enum):
    """What a column of numbers holds."""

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


def amount_of(title: str) -> Amount:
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


def preference(title: str) -> tuple[bool, bool, bool, bool]:
    """Among titles of one amount, the lowest is read."""
    words = set(tokens(title))
    is_plain = len(words) == 1 and bool(words & _WEIGHT)
    return bool(words & _SECOND_CHOICE), not is_plain, not words & _FIRST_CHOICE, "base" not in words


def could_be_a_count(title: str) -> bool:
    """Of a value's title, such as a bare "Amount"."""
    return set(tokens(title)) <= {"amount", "balance", "total", "montant"}


def counts_other_units(title: str) -> bool:
    """Of a quantity's title: contracts and lots hold many shares, and a bond's price is per hundred of its face."""
    words = set(tokens(title)) & _QUANTITY
    return bool(words) and words <= words_of("lots contracts nominal nominale par face")


def says_percent(title: str) -> bool:
    return "%" in title or bool(set(tokens(title)) & {"percent", "percentage", "pct", "prozent"})


def is_cash(label: str) -> bool:
    """Of the whole label, since companies and funds have "cash" in their names too."""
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
    """Of the whole label, as for cash."""
    words = set(tokens(label))
    return bool(words & _TOTAL) and words <= _TOTAL | _BESIDE_TOTAL | {"long", "short"}


def side_of(label: str) -> int | None:
    """1 for long and -1 for short."""
    words = set(tokens(label)) - _BESIDE_SIDE
    return next((side for side, marks in _SIDES.items() if words and words <= marks), None)


def is_side_title(title: str) -> bool:
    """Under another title, a lone S may be a share class."""
    words = set(tokens(title))
    return bool(words & _SIDE_TITLES) or words in ({"l", "s"}, {"b", "s"})


def is_opinion_or_term(title: str) -> bool:
    """Under such a title, "Short" is how long something is held or lasts, or what someone advises."""
    return bool(set(tokens(title)) & words_of("term period duration maturity horizon rating signal recommendation"))
