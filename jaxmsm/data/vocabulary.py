"""Interpret column titles, assets, currencies and months, in the common European and East Asian languages."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import lru_cache


class Role(IntEnum):
    """Say what a column holds. The first four can be read as a series, in this order of preference."""

    ADJUSTED = 0
    CLOSE = 1
    PRICE = 2
    RETURN = 3
    UNKNOWN = 4
    OTHER = 5
    DATE = 6
    TICKER = 7


def words_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ADJUSTED = words_of(
    "adj adjusted adjclose ajustado ajuste ajustee bereinigt bereinigter angepasst rettificata rettificato"
)
_CLOSE = words_of(
    "close closing last settle settlement cloture dernier fermeture schluss schlusskurs zuletzt letzter cierre "
    "ultimo ultima fechamento fecho chiusura slot slotkoers laatste zamkniecie ostatnio stangning stangningskurs "
    "senaste clsprc sluttkurs lukkekurs siste paatos zaver zaverecna zaro kapanis simdi закрытие закрытия"
)
_PRICE = words_of(
    "price prices px prc dlyprc mthprc ltp nav rate value "
    "kurs preis prix cours precio preco prezzo koers prijs cena pris fiyat цена"
)
_RETURN = words_of(
    "return returns ret retx dlyret mthret rets logret logreturn logreturns "
    "rendite rendement rendimiento retorno rendimento zwrot"
)
_OTHER = words_of(
    "open opening high low volume vol tickvol spread bid ask prev previous change chg var dividend dividends splits "
    "split cap marketcap count trades turnover openint vwap factor ouverture ouv haut bas eroffnung eroffnungskurs "
    "erster hoch tief hochst tiefst volumen umsatz stuck apertura maximo minimo abertura maxima minima massimo minimo "
    "volumi hoog laag otwarcie najwyzszy najnizszy wolumen zmiana max min hogsta lagsta volym variation variacion "
    "открытие откр макс мин объем "
    "pre preclose prevclose prior yesterday shares traded qty quantity shrout "
    "opnprc hiprc loprc capitalization capitalisation mcap mktcap marketvalue marktwert marktkapitalisierung aum"
)
_OPEN = words_of("o open opening ouverture apertura abertura eroffnung otwarcie 开盘价 始値")
_EDGES = {
    "high": words_of(
        "h hi high askhi haut hoch hochst maximo maxima massimo hoog najwyzszy hogsta max макс 最高 高値 고가"
    ),
    "low": words_of("l lo low bidlo bas tief tiefst minimo minima laag najnizszy lagsta min мин 最低 安値 저가"),
}
_DATE = words_of(
    "date dates datetime timestamp time day datum data fecha dato tarih paiva zeit jour dia giorno tag period "
    "periode month year epoch unix ts dt trddt дата"
)
_TICKER = words_of(
    "ticker symbol tic permno isin ric cusip sedol code asset security instrument name id stock series simbolo symbole "
    "stkcd gvkey permco"
)
# Beside one of these words, "value" means a market value, and not a price.
_OF_ALL_UNITS = words_of("market mkt enterprise position holding holdings outstanding")
_CLOCK = words_of("hour hours hr he minute min second interval slot stunde heure hora ora")
_TENOR = re.compile(r"(?<![\d.])\d{1,2}(\.\d+)?[ _-]?(d|w|wk|m|mo|mth|y|yr|j|day|week|month|year|jahre?|ans?)s?\b")
_FILLER = words_of("de del di du of plus pct percent log ln simple daily")
_SUMMARY = words_of(
    "total totals subtotal sum average avg mean median high highest low lowest max maximum min minimum std stdev count "
    "difference summe gesamt mittelwert durchschnitt hochst tiefst moyenne somme promedio media maximo minimo totale"
)
# Chinese, Japanese and Korean titles have no spaces, so these are looked for inside them, in this order.
_UNSPACED = (
    (
        Role.OTHER,
        "前收 昨收 前日 전일 开盘 開盤 始値 시가 最高 高値 고가 最低 安値 저가 "
        "市值 時価総額 成交 出来高 売買 거래량 거래대금 涨跌 漲跌 등락 대비",
    ),
    (Role.ADJUSTED, "复权 復權 調整後 调整后 수정"),
    (Role.CLOSE, "收盘 收盤 終値 종가 结算价"),
    (Role.RETURN, "收益率 報酬率 収益率 수익률"),
    (Role.PRICE, "价格 價格 価格 净值 基準価額 가격"),
    (Role.DATE, "日期 日付 时间 時間 날짜 일자"),
    (Role.TICKER, "代码 代碼 代號 代号 コード 코드"),
)

CURRENCIES = words_of(
    "usd eur gbp gbx jpy chf cad aud nzd hkd sgd cny cnh sek nok dkk inr krw brl mxn zar pln czk huf ils twd thb"
)
# These are rarer, and some are also words or tickers, so they count only in capitals.
RARER_CURRENCIES = words_of("TRY RUB IDR MYR PHP RON BGN ISK CLP ARS AED SAR QAR KWD EGP NGN VND PKR KES UAH ZAC ILA")
CURRENCY_TITLES = words_of("currency currencies ccy cur curr crncy fx wahrung devise valuta divisa moneda moeda")
# The currencies that share a sign, the likeliest first.
SHARED_SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", "BRL", "CLP", "ARS"),
    "¥": ("JPY", "CNY", "CNH"),
    "kr": ("SEK", "NOK", "DKK", "ISK"),
}
_CURRENCY_NAMES = {
    "USD": r"(u\.? ?s\.?|united states|american) ?(\$|dollars?)",
    "CAD": r"ca?\$|canadian dollars?",
    "AUD": r"au?\$|australian dollars?",
    "NZD": r"nz\$|(new zealand|nz) dollars?",
    "HKD": r"hk\$|(hong kong|hk) dollars?",
    "SGD": r"sg?\$|singapore dollars?",
    "TWD": r"nt\$|(new )?taiwan dollars?",
    "MXN": r"mx\$|mexican pesos?",
    "BRL": r"r\$|brazilian real",
    "CNY": r"cn¥|(chinese )?(yuan( renminbi)?|renminbi|rmb)",
    "JPY": r"jp¥|(japanese )?yen",
    "EUR": r"€|euros?",
    "GBP": r"£|(british |uk )?(pounds?( sterling)?|sterling)",
    "GBX": r"pence|\(p\)",
    "CHF": r"(swiss )?francs?|fr(?=\.? ?-?\d)|(?<=\d )fr",
    "INR": r"₹|(indian )?rupees?",
    "KRW": r"₩|(south )?korean won",
    "SEK": r"swedish kron(a|or)",
    "NOK": r"norwegian kroner?",
    "DKK": r"danish kroner?",
    "ZAR": r"south african rand",
    "PLN": r"zl|(polish )?zloty",
    "CZK": r"kc|czech koruna",
    "HUF": r"ft(?= ?-?\d)|(?<=[\d ])ft$|(hungarian )?forint",
    "RUB": r"₽",
    "TRY": r"₺|turkish lira",
    "$": r"\$|dollars?",
    "¥": r"¥",
    "kr": r"kr",
}
# Vendors put these around a ticker, in the name of a file or of a series.
_BESIDE_TICKER = words_of(
    "historical historicaldata history hist data download export quotes quote stock stocks share shares etf price "
    "prices close adj adjusted return returns daily weekly monthly eod ohlc ohlcv chart copy 1d 1day yahoo "
    "historische daten historique donnees historiques datos historicos "
    "nasdaq nyse amex arca bats xnas xnys"
)
_AROUND_TICKER = re.compile(
    r"\s*\(\d+\)$|[ _-]+(?:19|20)\d\d-?\d\d-?\d\d|[ _-]+(?:19|20)\d\d(?:[ _-]+(?:19|20)\d\d)?$"
    r"|_us_d$|\.us$|(?<=stock)_us(?=_)"
)
# As in "AAPL US Equity", "NASDAQ:AAPL" and "AAPL:xnas".
_EXCHANGE = re.compile(r"(?: [a-z]{2})? (?:equity|index)$| u[snwq]$|\.us$|:(?:x[a-z]{3}|arcx|bats|us)$|^[a-z]{3,8}: ?")

_MONTHS = (
    "jan ene gen sty янв",
    "feb fev lut фев",
    "mar mrz mrt maa maer мар",
    "apr avr abr kwi апр",
    "may mai mag mei maj мая май",
    "jun juin giu cze июн",
    "jul juil lug lip июл",
    "aug aou ago sie авг",
    "sep set wrz сен",
    "oct okt out ott paz окт",
    "nov lis ноя",
    "dec dez dic des gru дек",
)


class CalendarWords:
    """These are the words that title the columns of a calendar of events, and that name its types of event."""

    TIMING_TITLES = words_of("timing time hour when session anntims uhrzeit")
    SYMBOLS = words_of("ticker symbol tic")
    ANNOUNCED = words_of("report reported announce announced announcement earnings event release rdq anndats")
    PERIOD = words_of("fiscal period quarter end ending year month datadate pends")
    BOOKKEEPING = words_of("updated update modified created retrieved downloaded asof")
    OTHER_DATES = words_of("call conference dividend ex record payment filing filed")
    REPORTS = words_of("earnings earning results")
    PERIODIC = words_of("report quarterly interim annual q1 q2 q3 q4 h1 h2 fy")
    NO_REPORTS = words_of("meeting agm egm call conference dividend dividends split splits presentation holiday ipo")


def fold(text: str) -> str:
    """Convert text to lower case, and strip its accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l").replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def tokens(title: str) -> list[str]:
    """Split a title into lower-case words without accents, at punctuation and at camelCase boundaries."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", title)))


@lru_cache(maxsize=4096)
def title_words(title: str) -> frozenset[str]:
    """Give the words of a title as `tokens` does, but also split off capitals, as in PercentOfNAV and FXRate."""
    return frozenset(tokens(re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", title)))


@lru_cache(maxsize=4096)
def role_of(title: str) -> Role:
    """Classify a column by the words in its title."""
    words = set(tokens(title))
    for role, marks in () if title.isascii() else _UNSPACED:
        if any(mark in title for mark in marks.split()):
            return role
    if "value" in words and words & _OF_ALL_UNITS and "index" not in words:
        return Role.OTHER
    if words & _DATE and not is_tenor(title) and not words & (_PRICE | _RETURN | _ADJUSTED):
        return Role.DATE
    if words & _RETURN or {"pct", "change"} <= words:
        return Role.RETURN
    if words & _OTHER:
        return Role.OTHER
    for known, role in ((_ADJUSTED, Role.ADJUSTED), (_CLOSE, Role.CLOSE), (_PRICE, Role.PRICE)):
        if words & known:
            return role
    return Role.TICKER if words & _TICKER else Role.UNKNOWN


def is_tenor(title: str) -> bool:
    """Say whether a title names a maturity, such as "3 Mo" or "US10Y"."""
    return bool(_TENOR.search(fold(title)))


def is_time_of_day(title: str) -> bool:
    return bool(_CLOCK.intersection(tokens(title)))


def rank_of(title: str) -> int:
    """Rank titles of one role and subject. The lowest is read, and a rank over 1 marks a vague word like "rate"."""
    words = set(tokens(title))
    if words & {"settle", "settlement"}:
        return -1
    if words & {"rate", "value"} and not words & (_PRICE - {"rate", "value"} | _CLOSE | _ADJUSTED):
        return 2
    return int(bool(words & {"last", "retx"}) and not words & {"close", "closing"})


def is_open(title: str) -> bool:
    words = set(tokens(title))
    opening = words & _OPEN or "시가" in title
    return bool(opening) and not words & {"interest", "time", "adj"}


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.intersection(tokens(label[:40])))


def subject_of(title: str) -> str:
    """Strip the words for a title's role, so that "AAPL.Close" gives "AAPL"."""
    known = _ADJUSTED | _CLOSE | _PRICE | _RETURN | _FILLER
    parts = re.split(r"([\W_]+)", re.sub(r"\([^)]*\)|^\d\. ", "", title))
    return "".join(part for part in parts if not set(tokens(part)) & known).strip(" ._-/*<>%:")


def is_unnamed(name: object) -> bool:
    """Say whether a series' name tells only what it holds, as "Adj Close" does, and not which asset."""
    return not name or (isinstance(name, str) and (not subject_of(name) or name.startswith("column ")))


@lru_cache(maxsize=2**14)
def _spelling(name: str) -> str:
    """Normalise a name, so that BRK.B matches BRK-B and a code matches itself without its leading zeros."""
    return re.sub(r"[\W_]+", "-", fold(name[:100])).strip("-").lstrip("0")


@lru_cache(maxsize=2**14)
def _without_exchange(label: str) -> str:
    return _spelling(_EXCHANGE.sub("", fold(label[:100])))


@lru_cache(maxsize=2**14)
def ticker_in(name: str) -> str:
    """Strip a vendor's words from a series' name, so that "ACME Historical Data" gives the spelling of ACME."""
    words = re.split(r"[\W_]+", _EXCHANGE.sub("", _AROUND_TICKER.sub("", fold(name))))
    return _spelling("-".join(word for word in words if word not in _BESIDE_TICKER))


def _grouped(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return {found: group for found, group in groups.items() if found}


def match_labels(labels: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """Map each label to the series that it names, whatever its spelling and the words that a vendor put around it.

    A label is left out if it could name two series, or if only its exchange tells it from another label.
    """
    labels, exact = set(labels), set(names)
    spelled = _grouped(exact, _spelling)
    found = {label: own[0] for label in labels if len(own := spelled.get(_spelling(label), [])) == 1}
    found |= {label: label for label in labels & exact}
    bare, taken = _grouped(exact, ticker_in), set(found.values())
    for ticker, group in _grouped(labels - found.keys(), _without_exchange).items():
        own = bare.get(ticker, [])
        if len(own) == len(set(map(_spelling, group))) == 1 and own[0] not in taken:
            found |= dict.fromkeys(group, own[0])
    return found


def currencies_in(text: str) -> tuple[list[str], str]:
    """List the currencies that a text gives by code, name or sign, and return them with the rest of the text.

    Pence are "GBX". A sign that several currencies share stays as it is in `SHARED_SIGNS`.
    """
    found = []

    def without_code(word: re.Match[str]) -> str:
        code = {"GBp": "GBX", "ZAc": "ZAC", "ILa": "ILA"}.get(word[0], word[0])
        if code.lower() not in CURRENCIES and code not in RARER_CURRENCIES:
            return code
        found.append(code.upper())
        return " "

    rest = fold(re.sub(r"(?<![A-Z])[A-Z]{3}(?![A-Za-z])|(?<![A-Za-z])[A-Za-z]{3}(?![A-Za-z])", without_code, text))
    for code, name in _CURRENCY_NAMES.items():
        rest, count = re.subn(rf"(?:(?<![a-z])|(?![a-z]))(?:{name})(?:(?![a-z])|(?<![a-z]))", " ", rest)
        # Beside a code, as in "$100 CAD", a shared sign adds nothing.
        found += [code] * bool(count and not set(found) & set(SHARED_SIGNS.get(code, ())))
    return list(dict.fromkeys(found)), rest


def month_of(word: str) -> int | None:
    folded = fold(word)
    return next((n for n, names in enumerate(_MONTHS, 1) if folded.startswith(tuple(map(fold, names.split())))), None)


def edge_of(title: str) -> tuple[str, str] | None:
    """Return "high" or "low" and the subject that the rest of the title names, or None for any other title."""
    words = tokens(title)
    for edge, marks in _EDGES.items():
        if any(word in marks or any(mark in word for mark in marks if not mark.isascii()) for word in [*words, title]):
            return edge, fold(subject_of(" ".join(word for word in words if word not in marks and word.isascii())))
    return None


def measure_power(title: str) -> int | None:
    """Return the power that makes a titled column a variance: 1 for a variance, 2 for a volatility, or None."""
    words = tokens(title)
    if set(words) & {"implied", "volume", "iv"}:
        return None
    realised = any(
        word in ("realized", "realised") or re.fullmatch(r"(rv|rk|bv|bpv|medrv|minrv)\d*(min|m)?", word)
        for word in words
    )
    if set(words) & {"volatility", "rvol"} or (realised and "vol" in words):
        return 2
    return 1 if realised or "variance" in words else None
