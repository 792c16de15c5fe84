"""The rhythm of a series' dates, and whether later dates keep to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.io.prices.series.conversion import describe_date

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
        message = (
            f"{what} are {_spell(np.median(np.diff(later.unique()) / _DAY))} apart, but the fit's are "
            f"{_spell(self.typical_days)} apart. Pass some of the same spacing, or fit again."
        )
        if chance < _IMPOSSIBLE:
            raise InputError(message)
        if chance < _UNLIKELY or not as_odd.any():
            warn(message, DataWarning)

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
            first = describe_date(later[0])
            last = describe_date(later[-1])
            warn(f"{what} skip dates between {first} and {last}, but each is taken as the next step.", DataWarning)

    def check_join(self, later: pd.DatetimeIndex, undated: int, what: str = "the new returns") -> None:
        """Warn if the first new date comes sooner or later than any did before."""
        known = self._gaps(self.dates.unique())
        if len(known) < 10:
            return
        steps = self.steps_to(later) - undated
        ordinary = known / np.median(known)
        last = describe_date(self.dates[-1])
        first = describe_date(later[0])
        # Up to two days is a holiday, even if the fit has seen none.
        if steps > max(1.1 * ordinary.max(), 1 + _HOLIDAY if self.period == "D" else _OTHER_SPACING):
            warn(f"The fit ends on {last} and {what} start on {first}; any between are missing.", DataWarning)
        elif self.period != "D" and steps < ordinary.min() / _OTHER_SPACING:
            warn(f"{first} follows {last} sooner than the fit's spacing allows; check their frequency.", DataWarning)


def trading_days_of(index: pd.Index) -> float:
    """In one step. A series without dates counts as daily."""
    dates = dates_of(index)
    return 1.0 if dates is None else Calendar(dates.dropna()[:DATES_JUDGED]).trading_days


def _spell(days: float) -> str:
    units = ((1, "day"), (24, "hour"), (1440, "minute"), (86400, "second"))
    count, unit = next(((days * n, unit) for n, unit in units if days * n > 0.99), (days * 86400, "second"))
    return f"{count:.3g} {unit}{'s' * (f'{count:.3g}' != '1')}"
