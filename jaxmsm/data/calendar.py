"""What a series' dates show of its calendar: their spacing, whether later dates keep to it, and its holidays."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from dateutil.easter import easter
from jaxtyping import Bool, Float

from jaxmsm.data.timeline import dates_of
from jaxmsm.errors import DataWarning, InputError, Message, emit, warn

_DAY = pd.Timedelta(days=1)
# The period that one return covers, by the least typical number of days between returns.
_PERIODS = ((360, "Y"), (88, "Q"), (28, "M"), (7, "W"), (0.9, "D"))
_OTHER_SPACING = 1.5
# Chances, on the fit's own calendar, of gaps as odd as the new ones.
_UNLIKELY, _IMPOSSIBLE = 0.02, 1e-4
DATES_JUDGED = 200_000
_HOLIDAY, _FOUR_WEEKS = 2, 28  # in days


@dataclass(frozen=True, eq=False)
class Calendar:
    dates: pd.DatetimeIndex  # the latest of a fit, without NaT

    @cached_property
    def typical_days(self) -> float:
        days = np.diff(self.dates.unique().tz_localize(None)) / _DAY
        return float(np.median(days)) if len(days) else 1.0

    @cached_property
    def period(self) -> str | None:
        """None for intraday data."""
        local = self.dates.unique().tz_localize(None)
        fitting = (name for days, name in _PERIODS if self.typical_days >= days and local.to_period(name).is_unique)
        return next(fitting, None)

    @property
    def trading_days(self) -> float:
        """In one step, with 252 to a year. Any daily series counts as one, with or without weekends."""
        if self.typical_days < 0.9:
            return 1 / float(np.median(self.dates.tz_localize(None).normalize().value_counts()))
        return 1.0 if self.typical_days < 2 else self.typical_days * 252 / 365.25

    def in_own_zone(self, later: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Daily stamps name a local date, whatever their zone. Intraday stamps are instants."""
        zone = self.dates.tz
        if zone is not None and later.tz is not None:
            converted = later.tz_convert(zone)
            if self.period is None or converted[0].time() == self.dates[-1].time():
                return converted
        elif self.period is None and (zone or later.tz) is not None:
            zoned, bare = ("the new returns", "the fit") if zone is None else ("the fit", "the new returns")
            raise InputError(
                f"The times of {zoned} are in the time zone {zone or later.tz}, and those of {bare} have none, so "
                "they cannot be compared. Give both a zone, with tz_localize, or neither."
            )
        return later.tz_localize(None).tz_localize(
            zone, ambiguous=np.ones(len(later), bool), nonexistent="shift_forward"
        )

    def keys(self, dates: pd.DatetimeIndex) -> pd.Index:
        """Equal for two stamps of one return, such as the first and the last day of its month."""
        return dates if self.period is None else dates.tz_localize(None).to_period(self.period)

    def ends(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """When the span of each local stamp is over. One near the start of its week or month names all of it."""
        if self.period is None:
            return stamps
        own = self.dates.tz_localize(None).normalize()
        periods = own.to_period(self.period)
        is_at_start = np.median((own - periods.start_time) / (periods.end_time - periods.start_time)) < 1 / 7
        return stamps.to_period(self.period if is_at_start else "D").end_time

    def _gaps(self, dates: pd.DatetimeIndex) -> Float[np.ndarray, " n"]:
        """In days, leaving out weekends where the fit does."""
        if self.period == "D" and (self.dates.day_of_week < 5).all() and self.typical_days < 2:
            days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
            weekdays = np.busday_count(days[:-1], days[1:])
            return np.where(weekdays > 0, weekdays, np.diff(dates.tz_localize(None)) / _DAY)
        return np.asarray((dates[1:] - dates[:-1]) / _DAY)

    def steps_to(self, first: pd.DatetimeIndex) -> float:
        """From the last date to the first of these, in typical steps."""
        known = self._gaps(self.dates.unique())
        return float(self._gaps(self.dates[-1:].append(first[:1]))[0] / np.median(known)) if len(known) else np.inf

    def check_spacing(self, later: pd.DatetimeIndex, what: str = "The new returns") -> None:
        known = self._gaps(self.dates.unique())
        new = self._gaps(later.unique())
        if len(known) < 2 or not len(new):
            return
        usual, found = np.median(known), np.median(new)
        if usual / _OTHER_SPACING < found < usual * _OTHER_SPACING:
            return
        as_odd = known >= found if found > usual else known <= found
        chance = ((as_odd.sum() + 1) / (len(known) + 1)) ** np.sum(new >= found if found > usual else new <= found)
        message = Message(
            "other_spacing",
            DataWarning,
            "{what} are {found} apart, but the fit's are {usual} apart. Pass some of the same spacing, or fit again.",
            what=what,
            found=_spell(np.median(np.diff(later.unique()) / _DAY)),
            usual=_spell(self.typical_days),
        )
        if chance < _IMPOSSIBLE:
            raise InputError(message.text)
        if chance < _UNLIKELY or not as_odd.any():
            emit(message)

    def is_trading_day(self, later: pd.DatetimeIndex) -> Bool[np.ndarray, " n"]:
        """False for a day of the week that daily returns have never had."""
        if self.period != "D" or len(self.dates) < _FOUR_WEEKS:
            return np.ones(len(later), bool)
        return np.isin(later.day_of_week, self.dates.day_of_week.unique())

    def check_steps(self, later: pd.DatetimeIndex, what: str) -> None:
        """Flag dates that are not one step after another, holidays aside."""
        self.check_spacing(later, what)
        known = self._gaps(self.dates.unique())
        new = self._gaps(later)
        if len(known) < 10 or not len(new):
            return
        known, new = known / np.median(known), new / np.median(known)
        holiday = _HOLIDAY if self.period == "D" else _OTHER_SPACING - 1
        skips = new.max() > max(1.1 * known.max(), 1 + holiday)
        if self.period == "D":
            # As long as the fit's own runs of as many dates have taken, at a time of holidays.
            usual = np.nan_to_num(pd.Series(known).rolling(len(new)).sum().quantile(0.99))
            skips |= new.sum() > max(usual, 1.05 * known.mean() * len(new) + holiday)
        if skips:
            message = "{what} skip dates between {first} and {last}, but each is taken as the next step."
            warn("dates_skipped", DataWarning, message, what=what, first=later[0], last=later[-1])

    def check_join(self, later: pd.DatetimeIndex, undated: int, what: str = "the new returns") -> None:
        """Warn if the first new date comes sooner or later than any did before."""
        known = self._gaps(self.dates.unique())
        if len(known) < 10:
            return
        steps = self.steps_to(later) - undated
        ordinary = known / np.median(known)
        ends = {"last": self.dates[-1], "first": later[0]}
        # Up to two days is a holiday, even if the fit has seen none.
        if steps > max(1.1 * ordinary.max(), 1 + _HOLIDAY if self.period == "D" else _OTHER_SPACING):
            message = "The fit ends on {last} and {what} start on {first}; any between are missing."
            warn("dates_missing", DataWarning, message, what=what, **ends)
        elif self.period != "D" and steps < ordinary.min() / _OTHER_SPACING:
            message = "{first} follows {last} sooner than the fit's spacing allows; check their frequency."
            warn("date_too_soon", DataWarning, message, **ends)


def trading_days_of(index: pd.Index) -> float:
    """In one step. A series without dates counts as daily."""
    dates = dates_of(index)
    return 1.0 if dates is None else Calendar(dates.dropna()[:DATES_JUDGED]).trading_days


def _spell(days: float) -> str:
    units = ((1, "day"), (24, "hour"), (1440, "minute"), (86400, "second"))
    count, unit = next(((days * n, unit) for n, unit in units if days * n > 0.99), (days * 86400, "second"))
    return f"{count:.3g} {unit}{'s' * (f'{count:.3g}' != '1')}"


_YEARS_JUDGED, _LEAST_CLOSINGS, _TIMES_FOR_NEW = 12, 2, 3


def _rules(days: pd.DatetimeIndex) -> list[pd.Index]:
    """For each way of fixing a holiday, a number that a day shares with its like in other years."""
    easters = pd.DatetimeIndex([easter(year) for year in range(days.year.min(), days.year.max() + 1)])
    from_easter = (days - easters[days.year - days.year.min()]).days
    date, weekday = 100 * days.month + days.day, 10 * days.month + days.day_of_week
    return [
        date,
        10 * weekday + (days.day - 1) // 7,
        10 * weekday + (days.days_in_month - days.day) // 7,
        from_easter,
        10 * date + days.day_of_week,  # A date's holiday, moved off a weekend.
    ]


def trading_days_after(traded: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """A day is a holiday if the market has always been closed on its like, or was the last three times."""
    traded, last = traded.normalize(), traded[-1].normalize()
    weekdays = traded[-200:].day_of_week.unique() if len(traded) > 20 else range(5 if last.day_of_week < 5 else 7)
    first = max(traded[0], last - pd.DateOffset(years=_YEARS_JUDGED))
    days = pd.date_range(first, last + pd.Timedelta(days=8 * count // len(weekdays) + 21))
    days = days[days.day_of_week.isin(weekdays)]

    is_past, is_holiday = days <= last, np.zeros(len(days), bool)
    is_closed = ~days.isin(traded)
    for times, rule in product((len(days), _TIMES_FOR_NEW), _rules(days)):
        # A closing that another rule has explained is no evidence for this one.
        past = pd.DataFrame({"like": rule, "closed": is_closed, "unexplained": is_closed & ~is_holiday})[is_past]
        recent = past.groupby("like").tail(times).groupby("like")
        holds = recent["closed"].all() & (recent["unexplained"].sum() >= _LEAST_CLOSINGS)
        is_holiday |= rule.isin(holds.index[holds])
    return days[~is_past & ~is_holiday][:count]
