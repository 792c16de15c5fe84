"""Hold a portfolio's currencies and exchange rates: read them, check them, and put them on its dates."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import Calendar, dates_of, step_ends
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.revisions import TAKE, report
from jaxmsm.data.series import as_series
from jaxmsm.data.table import Table
from jaxmsm.data.trading_days import Schedule
from jaxmsm.data.units import WHOLE
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, warn
from jaxmsm.frames import as_pandas
from jaxmsm.text import describe_date, listing

CURRENCY, BASE, FX = KEYS = "currency", "base", "fx"

# Pence, South African cents and agorot. The case matters in Yahoo's and Bloomberg's "GBp".
_HUNDREDTHS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ZAX": "ZAR", "ILa": "ILS", "ILA": "ILS"}
_PAIR = re.compile(r"([A-Z]{3})[/_.\- ]?([A-Z]{3})(?:=X|[ _]CURNCY)?")
# The rough number of each currency to a dollar in these years. It only has to tell a rate from its inverse.
_YEARS = (2000, 2005, 2010, 2015, 2020, 2025)
_PER_DOLLAR = {
    "USD": (1.0,) * 6,
    "EUR": (1.08, 0.80, 0.75, 0.90, 0.88, 0.89),
    "GBP": (0.66, 0.55, 0.65, 0.65, 0.78, 0.76),
    "CHF": (1.69, 1.25, 1.04, 0.96, 0.94, 0.83),
    "CAD": (1.49, 1.21, 1.03, 1.28, 1.34, 1.40),
    "AUD": (1.72, 1.31, 1.09, 1.33, 1.45, 1.55),
    "NZD": (2.19, 1.42, 1.39, 1.43, 1.54, 1.72),
    "SGD": (1.73, 1.66, 1.36, 1.37, 1.38, 1.31),
    "JPY": (108, 110, 88, 121, 107, 150),
    "HKD": (7.8,) * 6,
    "CNY": (8.3, 8.2, 6.8, 6.3, 6.9, 7.2),
    "SEK": (9.2, 7.5, 7.2, 8.4, 9.2, 9.8),
    "NOK": (8.8, 6.4, 6.0, 8.1, 9.4, 10.4),
    "DKK": (8.1, 6.0, 5.6, 6.7, 6.5, 6.6),
    "INR": (45, 44, 46, 64, 74, 87),
    "KRW": (1131, 1024, 1156, 1131, 1181, 1420),
    "TWD": (31, 32, 31, 32, 29, 31),
    "THB": (40, 40, 32, 34, 31, 33),
    "BRL": (1.8, 2.4, 1.8, 3.3, 5.2, 5.6),
    "MXN": (9.5, 10.9, 12.6, 15.9, 21.5, 19.2),
    "ZAR": (6.9, 6.4, 7.3, 12.8, 16.5, 17.9),
}
# A rate looks inverted if its log is this far from the usual one, and its inverse is twice as near.
_UNUSUAL = 0.15
# A run of equal rates is stale if it is this long, and this improbable for a rate that has moved as often as it has.
_REPEATS, _IMPROBABLE = 3, 1e-4
_LONGEST_GAP = 10  # dates
# A move is suspect at this many mean sizes, if it is over 2% and among the last dates, or undone at once, or over 40%.
_WILD, _SMALLEST_WILD, _LAST_DATES, _HUGE = 14, 0.02, 5, 0.4
_ROUNDING = 2e-4  # in the log of a rate


def split_currency(text: Any) -> tuple[str, float]:
    """Give a currency's code, and the size in it of the unit that `text` names. Pence are ("GBP", 0.01)."""
    if not isinstance(text, str) or not re.fullmatch("[A-Za-z]{3,4}", code := text.strip()):
        raise InputError(f"A currency is a code such as 'USD' or 'JPY', or 'GBX' for pence; got {text!r}.")
    major = _HUNDREDTHS.get(code, _HUNDREDTHS.get(code.upper()))
    return (code.upper(), 1.0) if major is None else (major, 0.01)


class Quotes(NamedTuple):
    """These turn prices and amounts of local money into the base currency, on one date."""

    base: str | None
    quoted: Mapping[str, str]  # the unit of each asset's prices, such as "JPY" or "GBX"; the base, if it is left out
    rates: Mapping[str, float]  # the price of one of each foreign currency

    def rate(self, unit: str | None) -> float:
        """Give the price of one unit, such as a yen or a penny. None is the base currency."""
        code, size = (self.base, 1.0) if unit is None else split_currency(unit)
        if code != self.base and code not in self.rates:
            raise no_rate(str(code), self.base, self.rates)
        return size * self.rates.get(str(code), 1.0)

    def if_any(self) -> Self | None:
        """Give None if no currency was named at all, as the readers of holdings expect."""
        return self if self.base or self.rates else None


def no_rate(code: str, base: str | None, known: Collection[str], assets: Collection[Hashable] = ()) -> InputError:
    whose = f", the currency of {listing(list(assets))}" if assets else ""
    others = f" It has {listing(list(known))}." if known else ""
    if_base = f", or if it is the base currency, say so with base (--base {code})" if base is None else ""
    return InputError(f"fx has no rate for {code}{whose}.{others} Give its rates in fx (--fx){if_base}.")


def without_currencies(data: Data) -> Data:
    return {key: given for key, given in data.items() if key not in KEYS}


def _column(title: Any, base: str | None) -> tuple[str, float, int] | None:
    """Read a column's title as its currency, its unit's size and the power that gives its price in the base."""
    if pair := _PAIR.fullmatch(str(title).strip().upper()):
        if base is None:
            raise InputError(f"fx has the pair {title}; name the base currency with base (--base).")
        return (pair[1], 1.0, 1) if pair[2] == base else (pair[2], 1.0, -1) if pair[1] == base else None
    try:
        return *split_currency(title), 1
    except InputError:
        raise InputError(f"fx needs a column for each currency, titled like JPY or USDJPY; got {title!r}.") from None


def _levels(given: Any, title: Any) -> pd.Series:
    """Validate one currency's rates, and give them by rising date."""
    given = as_pandas(given)
    try:
        series = as_series(given, checked=False).dropna()
    except UnusableSeries:
        raise InputError(f"The rates of {title} must be numbers.") from None
    if (dates := dates_of(series.index)) is None or dates.hasnans:
        if len(series):
            raise InputError(f"Each rate of {title} needs a date; give fx an index of dates.")
        return pd.Series(dtype=float, index=pd.DatetimeIndex([]))
    series = series.set_axis(dates.as_unit("ns")).sort_index(kind="stable")
    if (is_wrong := ~(np.isfinite(series) & (series > 0))).any():
        raise InputError(
            f"The rate of {title} is {series[is_wrong].iloc[0]:g} on {describe_date(series.index[is_wrong][0])}. Give "
            "the price of one unit in the base currency, and not its returns."
        )
    is_repeat = series.index.duplicated()
    if (differs := is_repeat & (series.diff() != 0)).any():
        raise InputError(f"{title} has two rates on {describe_date(series.index[differs][0])}; keep one.")
    return series[~is_repeat]


def _rates_in(given: Any, base: str | None) -> dict[str, pd.Series]:
    given = as_pandas(given)
    if isinstance(given, pd.Series):
        # One row of a table, as `fx.iloc[-1]` gives, or else one currency's rates.
        given = given.to_frame().T if dates_of(given.index) is None else given.to_frame()
    if not isinstance(given, pd.DataFrame | Mapping):
        raise InputError("fx must be a dated table with a column for each currency: the price of one unit in the base.")
    rates: dict[str, pd.Series] = {}
    for title, column in given.items():
        if (found := _column(title, base)) is None:
            continue
        (code, size, power), levels = found, _levels(column, title)
        if code == base and not np.allclose(levels / size, 1):
            raise InputError(f"fx has rates for {base}, the base currency, that are not 1. Are they in another base?")
        if code in rates:
            raise InputError(f"fx has two columns for {code}; keep one.")
        if code != base and len(levels):
            rates[code] = ((levels / size) ** power).rename(code)
    return rates


def _by_asset(given: Any, names: Collection[Hashable]) -> dict[str, str]:
    if isinstance(given, str):
        return dict.fromkeys(map(str, names), given)
    if not hasattr(given := as_pandas(given), "items") or isinstance(given, pd.DataFrame):
        raise InputError("currency must map each foreign asset's name to its currency, as in {'n225': 'JPY'}.")
    stated = {str(name): unit for name, unit in given.items() if not (unit is None or unit != unit or unit == "")}
    known = set(map(str, names))
    unknown, unnamed = [name for name in stated if name not in known], sorted(known - stated.keys())
    if unknown and unnamed:
        message = "currency names {unknown}, which the panel lacks. {unnamed} are taken to be in the base currency."
        warn("currency_unused", DataWarning, message, unknown=unknown, unnamed=unnamed)
    return {name: unit for name, unit in stated.items() if name in known}


@dataclass(frozen=True, eq=False)
class Currencies:
    """These are a portfolio's base currency, its assets' currencies and their rates, which may run past its dates."""

    base: str | None = None
    quoted: Mapping[str, str] = field(default_factory=dict)  # as in `Quotes`
    rates: Mapping[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Data, names: Collection[Hashable]) -> Self:
        """Read the keys `currency`, `base` and `fx` of the data of a panel with these series."""
        found = cls(split_currency(data[BASE])[0] if BASE in data else None).joined_by(data, names)
        if found.rates and CURRENCY not in data:
            message = "fx was given without currency (--assets), so every asset is taken to be in the base currency."
            warn("currency_unstated", DataWarning, message)
        return found

    def joined_by(self, data: Data, names: Collection[Hashable], others: Collection[Hashable] = ()) -> Self:
        """Add the currencies of some new assets, and the rates of any currency that is new. `others` are the old."""
        self._check_base(data)
        stated = _by_asset(data.get(CURRENCY, {}), [*names, *others])
        quoted = {
            name: unit.strip() for name, unit in stated.items() if name in map(str, names) and split_currency(unit)
        }
        rates = {code: own for code, own in _rates_in(data.get(FX, {}), self.base).items() if code not in self.rates}
        later = replace(self, quoted={**self.quoted, **quoted}, rates={**self.rates, **rates})
        for code in later.needed:
            if code not in later.rates:
                assets = [name for name in later.quoted if later.code_of(name) == code]
                raise no_rate(code, self.base, later.rates, assets)
            if code in map(str, [*names, *others]):
                raise InputError(f"{code} is both an asset's name and a currency; rename the asset.")
        for code, own in rates.items():
            emit(*_inverted(code, self.base, own))
        return later.with_only([code for code in later.rates if code not in map(str, [*names, *others])])

    def with_only(self, codes: Collection[str]) -> Self:
        return replace(self, rates={code: own for code, own in self.rates.items() if code in codes})

    def code_of(self, name: Hashable) -> str | None:
        """Give an asset's currency, or None if that is the base."""
        code = split_currency(self.quoted[str(name)])[0] if str(name) in self.quoted else None
        return None if code == self.base else code

    @property
    def needed(self) -> list[str]:
        """The foreign currencies that some asset is in."""
        return list(filter(None, dict.fromkeys(map(self.code_of, self.quoted))))

    def _check_base(self, data: Data) -> None:
        if BASE in data and (given := split_currency(data[BASE])[0]) != self.base:
            raise InputError(f"The portfolio's base currency is {self.base or 'unnamed'}, not {given}; fit it again.")

    def merged(self, data: Data, names: Collection[Hashable], revisions: str = TAKE) -> Self:
        """Merge new and revised rates by date. Any `currency` and `base` must be the same as before."""
        self._check_base(data)
        with captured(mute=True):
            stated = _by_asset(data.get(CURRENCY, {}), names)
        for name, unit in stated.items():
            before = self.quoted.get(name, self.base)
            if before is None or split_currency(before) != split_currency(unit):
                was = before or "the base currency"
                raise InputError(f"{name} was fitted in {was}, and is now given in {unit}; fit the portfolio again.")
        if FX in data and not self.rates:
            raise InputError("This portfolio has no foreign currency; leave out fx, or fit it again with currency.")
        given = _rates_in(data.get(FX, {}), self.base)
        rates = {
            code: _merged(own, given[code], revisions) if code in given else own for code, own in self.rates.items()
        }
        return self if all(own is self.rates[code] for code, own in rates.items()) else replace(self, rates=rates)

    def _positions(self, code: str, index: pd.Index) -> Int[np.ndarray, " T+1"]:
        """Find the last rate before the first of a portfolio's steps, and the last by the end of each, or give -1."""
        dates, own = dates_of(index), self.rates[code].index
        if dates is None or dates.hasnans:
            raise InputError("Exchange rates need dated returns; give the panel an index of dates.")
        spacing = Calendar(dates[-1000:])
        if spacing.period is None and Calendar(own[-1000:]).period is not None:
            raise InputError(f"The returns are intraday, so {code} needs a rate at each of their times, and not daily.")
        if spacing.period is None:
            ends, own = dates.as_unit("ns"), spacing.in_own_zone(own)
        else:
            ends, own = step_ends(index, dates), own.tz_localize(None)
        before = ends[0] - pd.Timedelta(days=spacing.typical_days)
        return own.searchsorted(ends.insert(0, before.as_unit("ns")), "right") - 1

    def returns(self, index: pd.Index, units: str) -> dict[str, pd.Series]:
        """Give each currency's log returns on a portfolio's dates. A date with no new rate is NaN."""
        found = {}
        for code, rates in self.rates.items():
            positions = self._positions(code, index)
            changes = np.diff(np.r_[np.log(rates.to_numpy()), np.nan][positions]) * WHOLE[units]
            found[code] = pd.Series(np.where(np.diff(positions) > 0, changes, np.nan), index, name=code)
        return found

    def quotes(self, index: pd.Index) -> Quotes:
        """Give the last rates by the last of a portfolio's dates."""
        lasts = {code: self._positions(code, index)[-1] for code in self.rates}
        return Quotes(self.base, self.quoted, {c: float(self.rates[c].iloc[n]) for c, n in lasts.items() if n >= 0})

    def stale_warnings(self, index: pd.Index, codes: Collection[str]) -> Iterator[Message]:
        """Yield a warning for each of some currencies whose rate is out of date on a portfolio's last date."""
        for code in codes:
            positions, rates = self._positions(code, index), self.rates[code]
            known = rates.iloc[: positions[-1] + 1]
            if len(known) < 2:
                continue
            late = index[int(np.argmax(positions == positions[-1])) :]
            moves = np.flatnonzero(np.diff(known.to_numpy()[-250:]))
            repeats = min(len(known), 250) - 2 - moves.max(initial=-1)
            still = 1 - len(moves) / (moves.max(initial=0) + 2)
            if repeats >= _REPEATS and still**repeats < _IMPROBABLE:
                cause, date = "has not moved since", known.index[-1 - repeats]
            elif len(late) > _LONGEST_GAP or (len(late) and _is_due(known, late)):
                cause, date = "is that of", known.index[-1]
            else:
                continue
            yield Message(
                "rate_stale",
                DataWarning,
                "The rate of {currency} is stale: it {cause} {date}, and the portfolio runs to {latest}. Its risk, and "
                "any holdings that it converts, rest on that rate. Give later ones in fx (--fx).",
                currency=code,
                cause=cause,
                date=describe_date(date),
                latest=describe_date(index[-1]),
            )

    def jump_warnings(self, index: pd.Index, codes: Collection[str]) -> Iterator[Message]:
        """Yield a warning for each of some currencies whose rates hold a likely wrong quote, for as long as they do."""
        for code, returns in self.with_only(codes).returns(index, "fraction").items():
            moves = returns.dropna()
            sizes = moves.abs()
            is_wild = sizes > np.maximum(_WILD * sizes.ewm(span=100, min_periods=10).mean().shift(), _SMALLEST_WILD)
            is_undone = (moves + moves.shift(-1)).abs() < sizes / 5
            suspect = moves[(is_wild & (is_undone | moves.index.isin(index[-_LAST_DATES:]))) | (sizes > _HUGE)]
            if len(suspect):
                yield Message(
                    "rate_jump",
                    DataWarning,
                    "The rate of {currency} moves by {change:+.1%} on {date}, which looks like a wrong quote. It "
                    "was taken, for the risk and any holdings that it converts. Unless it was real, correct it (--fx).",
                    currency=code,
                    change=np.expm1(suspect.iloc[0]),
                    date=describe_date(suspect.index[0]),
                )

    def gap_warnings(self, index: pd.Index) -> Iterator[Message]:
        """Yield a warning for each currency whose rates resume after a long gap."""
        for code in self.needed:
            fresh = np.flatnonzero(np.diff(self._positions(code, index)) > 0)
            if (gaps := np.diff(fresh)).max(initial=0) > _LONGEST_GAP:
                yield Message(
                    "rate_gap",
                    DataWarning,
                    "{currency} has no rate on {count} dates before {date}. Its whole move over them counts as one "
                    "step's, which overstates its risk for a while. Fill the gap.",
                    currency=code,
                    count=gaps.max() - 1,
                    date=describe_date(index[fresh[gaps.argmax() + 1]]),
                )


NO_CURRENCIES = Currencies()


def _is_due(rates: pd.Series, later: pd.Index) -> bool:
    """Say whether some later dates should have had a rate, as they are not the usual holidays of these ones."""
    schedule, dates = cast(Schedule, Schedule.of(Table.of(rates))), cast(pd.DatetimeIndex, dates_of(later))
    return not schedule.is_daily or bool(schedule.is_open(dates.tz_localize(None)).any())


def _merged(stored: pd.Series, given: pd.Series, revisions: str) -> pd.Series:
    """Merge one currency's rates by date, and warn of those that were revised."""
    code, spacing = str(stored.name), Calendar(stored.index[-1000:])
    given = given.set_axis(spacing.in_own_zone(given.index))
    nearest = stored.iloc[(stored.index.searchsorted(given.index, "right") - 1).clip(0)].to_numpy()
    apart, inverted = (np.median(np.abs(np.log(given.to_numpy() ** power / nearest))) for power in (1, -1))
    if apart > _UNUSUAL / 3 and inverted < apart / 4:
        raise InputError(
            f"The new rates of {code} look inverted: {given.iloc[-1]:.5g}, where the portfolio has {nearest[-1]:.5g}. "
            "Give the price of one unit in the base currency."
        )
    if spacing.period is not None:
        # A day has one rate, whatever its time.
        stored, given = (own.groupby(own.index.normalize()).last() for own in (stored, given))
    old = stored.reindex(given.index)
    differences = np.abs(np.log(given / old)).to_numpy()
    if (differs := differences > _ROUNDING).any():
        shared, values = int(old.count()), (old.to_numpy()[differs], given.to_numpy()[differs])
        report("rate_revised", f"the rates of {code}", given.index[differs], *values, shared, revisions)
    taken = given[old.isna().to_numpy() | ((differences > 1e-12) & (revisions == TAKE))]
    return taken.combine_first(stored) if len(taken) else stored


def _inverted(code: str, base: str | None, rates: pd.Series) -> Iterator[Message]:
    """Yield a warning if a familiar currency's rates are near the inverse of its worth at the time, or 100 times it."""
    if code not in _PER_DOLLAR or (base is not None and base not in _PER_DOLLAR):
        return
    years, logs = rates.index.year + rates.index.day_of_year / 366, np.log(rates.to_numpy())

    def distance(other: str, power: int, units: int = 1) -> float:
        usual = np.interp(years, _YEARS, np.log(np.divide(_PER_DOLLAR[other], _PER_DOLLAR[code])))
        return float(np.mean(np.abs(power * logs - usual - np.log(units))))

    # An unnamed base is one of the few that portfolios usually have.
    bases = [base] if base else [each for each in ("USD", "EUR", "GBP") if each != code]
    direct, inverse = (min(distance(other, power) for other in bases) for power in (1, -1))
    if base is not None and distance(base, 1, 100) < min(2 * _UNUSUAL, inverse):
        message = (
            "The rates of {currency} look to be for 100 units: the last is {rate:.5g}. Divide them, and fit again."
        )
        yield Message("rate_per_hundred", DataWarning, message, currency=code, rate=rates.iloc[-1])
    elif direct > _UNUSUAL and inverse < direct / 2:
        yield Message(
            "rate_inverted",
            DataWarning,
            "The rates of {currency} look inverted: the last is {rate:.5g}, where one {currency} would cost about "
            "{inverse:.5g} in {base}. If so, its risk has the wrong sign: give 1 / rate, and fit again.",
            currency=code,
            rate=rates.iloc[-1],
            inverse=1 / rates.iloc[-1],
            base=base or "the base currency",
        )
