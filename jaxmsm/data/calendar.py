"""Read the dates of an index of any type, and check their order and spacing."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.dates import looks_like_date, looks_like_time, parse_labels
from jaxmsm.data.vocabulary import month_of
from jaxmsm.errors import DataWarning, InputError, Message, emit, warn
from jaxmsm.text import describe_date

T = TypeVar("T")

_SAMPLE = 25
_PANEL_ADVICE = "If it holds several series, give each a column, with unstack() or pivot(), and use fit_many."

_DAY = np.timedelta64(1, "D")
# The period that one return covers, by the least typical number of days between returns.
_PERIODS = ((360, "Y"), (88, "Q"), (28, "M"), (7, "W"), (0.9, "D"))
_OTHER_SPACING = 1.5
# If gaps like the new ones are less probable than these on the fit's calendar, they get a warning, or an error.
_UNLIKELY, _IMPOSSIBLE = 0.02, 1e-4
MAX_DATES_INSPECTED = 200_000
_HOLIDAY = 2  # days


def median_of(values: Float[np.ndarray, " n"]) -> float:
    """Give the median of some finite values. Each update takes several, and `np.median` is five times slower."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def once_per_index(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember what a function of an index's labels gave for the latest index, which a panel's series may all share."""
    latest: tuple[pd.Index, T] | None = None

    @wraps(function)
    def remembering(index: pd.Index) -> T:
        nonlocal latest
        if (known := latest) is None or not known[0].is_(index):
            known = latest = index, function(index)
        return known[1]

    return remembering


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """Convert the labels to dates, with NaT where one is missing. Return None if they are not dates."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.MultiIndex):
        levels = (dates_of(index.get_level_values(level)) for level in range(index.nlevels))
        return next((dates for dates in levels if dates is not None), None)
    if isinstance(index, pd.CategoricalIndex):
        return dates_of(pd.Index(index.to_numpy()))
    if isinstance(index, pd.RangeIndex):
        return None
    present = index.dropna()
    sample = present[:: max(1, len(present) // _SAMPLE)].tolist()
    if not sample:
        return None
    if pd.api.types.is_integer_dtype(index):
        return _compact_dates(index) if all(18000101 <= label <= 21991231 for label in sample) else None
    if 2 * sum(map(_is_date, sample)) <= len(sample):
        return None
    return parse_labels(["" if pd.isna(label) else _as_text(label) for label in index])


def _is_date(label: Any) -> bool:
    return isinstance(label, date | np.datetime64) or (isinstance(label, str) and looks_like_date(label.strip()))


def _as_text(label: Any) -> str:
    return label.isoformat() if isinstance(label, date) else str(label).strip()


def _compact_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Parse whole numbers such as 20210104 as dates, or return None if any is not one."""
    dates = pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce")
    return dates if (dates.isna() == index.isna()).all() else None


def is_ordinal(index: pd.Index) -> bool:
    """Say whether labels that are not dates still have an order, as numbers and elapsed times do."""
    return index.dtype.kind in "iufm"


def check_order(index: pd.Index, dates: pd.DatetimeIndex | None) -> None:
    """Refuse dates that run backwards. Labels that only hint at disorder get a warning."""
    if dates is None:
        _check_undated(index)
        return
    known = dates.dropna() if dates.hasnans else dates
    if not known.is_unique and _is_stacked(index):
        raise UnusableSeries(f"returns is a stacked panel, not one series. {_PANEL_ADVICE}")
    if not known.is_monotonic_increasing:
        fall = int(np.argmax(known[1:] < known[:-1]))
        remedy = "call sort_index() first"
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            remedy = f"convert them with pandas.to_datetime, and {remedy}"
        raise UnusableSeries(
            f"The dates of returns are not in increasing order: {describe_date(known[fall + 1])} follows "
            f"{describe_date(known[fall])}; {remedy}." + ("" if known.is_unique else f" {_PANEL_ADVICE}")
        )
    # Trades can share a stamp, and a second level can hold the time of day.
    if not known.is_unique and not any(map(_is_clock, _levels(index))):
        repeated = known[known.duplicated()]
        warn(
            "dates_repeated",
            DataWarning,
            "The date {date} is repeated ({count:,} repeats in all), and each row counts as a step of its own. Drop "
            "any duplicates. " + _PANEL_ADVICE,
            date=repeated[0],
            count=len(repeated),
        )


def _check_undated(index: pd.Index) -> None:
    if _is_stacked(index):
        raise UnusableSeries(f"returns is a stacked panel, not one series. {_PANEL_ADVICE}")
    if not index.dropna().is_unique:
        message = "The labels of returns repeat, and each row counts as a step of its own. "
        warn("labels_repeated", DataWarning, message + _PANEL_ADVICE)
    elif is_ordinal(index) and not index.dropna().is_monotonic_increasing:
        warn(
            "labels_unordered",
            DataWarning,
            "The labels of returns are not in increasing order, and the rows are taken as oldest first. If they are "
            "not, call sort_index(); if they are, reset_index(drop=True).",
        )


def _levels(index: pd.Index) -> list[pd.Index]:
    return list(index.remove_unused_levels().levels) if isinstance(index, pd.MultiIndex) else []


def _is_clock(level: pd.Index) -> bool:
    return level.dtype.kind == "m" or all(looks_like_time(str(label)) for label in level[:_SAMPLE])


def _is_stacked(index: pd.Index) -> bool:
    """Say whether some level names several series, rather than dates, months or times of day."""
    return any(
        len(level) > 1
        and isinstance(level[0], str)
        and dates_of(level) is None
        and not _is_clock(level)
        and not all(re.fullmatch(r"Q[1-4]", str(label)) or month_of(str(label)) for label in level)
        for level in _levels(index)
    )


def position_of(index: pd.Index, start: Any) -> int:
    """Find the position of `start`. An integer is a position, as in `arch`; anything else is the first label to use."""
    try:
        position = int(start) if isinstance(start, int | np.integer) else _search(index, start)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"start must be a position, or a date in the series; got {start!r}.") from error
    if not -len(index) <= position < len(index):
        raise InputError(f"start = {start!r} lies outside the series, which has {len(index)} returns.")
    return position % len(index)


def _search(index: pd.Index, start: Any) -> int:
    dates = dates_of(index)
    if dates is None:
        if is_ordinal(index) and (index.dtype.kind == "m" or not isinstance(start, str)):
            return int(index.searchsorted(start))
        return index.tolist().index(start)
    if isinstance(index, pd.PeriodIndex):
        start = pd.Period(start, index.freq)
    moment = start.start_time if isinstance(start, pd.Period) else _moment(start, index)
    if moment.tz is None or dates.tz is None:
        moment = moment.tz_localize(None)
        dates = dates.tz_localize(None)
    later = dates >= moment
    return int(later.argmax()) if later.any() else len(index)


def _moment(start: Any, index: pd.Index) -> pd.Timestamp:
    if isinstance(start, str) and isinstance(index[0], str):
        # Among text dates, it is read with their order of day and month.
        labels = [_as_text(label) for label in index.dropna()]
        moment = parse_labels([*labels, start], settled_by=len(labels))[-1]
        if moment is not pd.NaT:
            return moment
    return pd.Timestamp(start)


@dataclass(frozen=True, eq=False)
class Calendar:
    """A calendar infers the spacing of a fit's dates, and checks later dates against it."""

    dates: pd.DatetimeIndex  # the latest of a fit, without NaT

    @cached_property
    def _local(self) -> np.ndarray:
        return self.dates.unique().tz_localize(None).to_numpy()

    @cached_property
    def typical_days(self) -> float:
        days = np.diff(self._local) / _DAY
        return median_of(days) if len(days) else 1.0

    @cached_property
    def period(self) -> str | None:
        """The pandas period that one return covers, or None for intraday data."""
        if 0.9 <= self.typical_days < 7 and (np.diff(self._local.astype("datetime64[D]")).astype(int) > 0).all():
            return "D"
        local = pd.DatetimeIndex(self._local)
        fitting = (name for days, name in _PERIODS if self.typical_days >= days and local.to_period(name).is_unique)
        return next(fitting, None)

    @property
    def trading_days(self) -> float:
        """The trading days in one step, at 252 a year. A daily series has one, with or without weekends."""
        if self.typical_days < 0.9:
            return 1 / float(np.median(self.dates.tz_localize(None).normalize().value_counts()))
        return 1.0 if self.typical_days < 2 else self.typical_days * 252 / 365.25

    def in_own_zone(self, later: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Convert to the fit's zone. Daily stamps name a local date, in any zone; intraday ones are instants."""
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
        """Map dates to keys that are equal for two stamps of one return, such as its month's first and last day."""
        return dates if self.period is None else dates.tz_localize(None).to_period(self.period)

    def ends(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Find when each local stamp's span ends. A stamp near the start of its week or month stands for all of it."""
        if self.period is None:
            return stamps
        if self.period == "D":
            return stamps.to_period("D").end_time
        own = self.dates.tz_localize(None).normalize()
        periods = own.to_period(self.period)
        is_at_start = np.median((own - periods.start_time) / (periods.end_time - periods.start_time)) < 1 / 7
        return stamps.to_period(self.period if is_at_start else "D").end_time

    def _gaps(self, dates: pd.DatetimeIndex) -> Float[np.ndarray, " n"]:
        """Measure the gaps between dates in days, leaving out weekends where the fit does."""
        if self._skips_weekends:
            local = dates.tz_localize(None).to_numpy()
            days = local.astype("datetime64[D]")
            weekdays = np.busday_count(days[:-1], days[1:])
            return np.where(weekdays > 0, weekdays, np.diff(local) / _DAY)
        return np.asarray((dates[1:] - dates[:-1]) / _DAY)

    @cached_property
    def _skips_weekends(self) -> bool:
        is_daily = self.period == "D" and self.typical_days < 2
        return is_daily and bool(np.is_busday(self._local.astype("datetime64[D]")).all())

    @cached_property
    def _own_gaps(self) -> Float[np.ndarray, " n"]:
        return self._gaps(self.dates.unique())

    def steps_to(self, first: pd.DatetimeIndex) -> float:
        """Count the typical steps from the fit's last date to the first of these."""
        known = self._own_gaps
        return float(self._gaps(self.dates[-1:].append(first[:1]))[0] / np.median(known)) if len(known) else np.inf

    def check_spacing(self, later: pd.DatetimeIndex, what: str = "The new returns") -> None:
        if len(later) < 2:
            return
        known, new = self._own_gaps, self._gaps(later.unique())
        if len(known) < 2 or not len(new):
            return
        usual, found = median_of(known), median_of(new)
        if usual / _OTHER_SPACING < found < usual * _OTHER_SPACING:
            return
        as_odd = known >= found if found > usual else known <= found
        probability = ((as_odd.sum() + 1) / (len(known) + 1)) ** np.sum(new >= found if found > usual else new <= found)
        message = Message(
            "other_spacing",
            DataWarning,
            "{what} are {found} apart, but the fit's are {usual} apart. Pass some of the same spacing, or fit again.",
            what=what,
            found=_describe_days(np.median(np.diff(later.unique()) / _DAY)),
            usual=_describe_days(self.typical_days),
        )
        if probability < _IMPOSSIBLE:
            raise InputError(message.text)
        if probability < _UNLIKELY or not as_odd.any():
            emit(message)

    def check_steps(self, later: pd.DatetimeIndex, what: str) -> None:
        """Flag dates that are not one step after another, holidays aside."""
        self.check_spacing(later, what)
        known = self._own_gaps
        new = self._gaps(later)
        if len(known) < 10 or not len(new):
            return
        known, new = known / np.median(known), new / np.median(known)
        holiday = _HOLIDAY if self.period == "D" else _OTHER_SPACING - 1
        skips = new.max() > max(1.1 * known.max(), 1 + holiday)
        if self.period == "D":
            # Allow as long as the fit's own runs of this many dates have taken around holidays.
            usual = np.nan_to_num(pd.Series(known).rolling(len(new)).sum().quantile(0.99))
            skips |= new.sum() > max(usual, 1.05 * known.mean() * len(new) + holiday)
        if skips:
            message = "{what} skip dates between {first} and {last}, but each is taken as the next step."
            warn("dates_skipped", DataWarning, message, what=what, first=later[0], last=later[-1])

    def check_join(self, later: pd.DatetimeIndex, undated: int, what: str = "the new returns") -> None:
        """Warn if the first new date comes sooner or later than any did before."""
        if self.period == "D" and self.typical_days == 1 and (later[0] - self.dates[-1]).days <= 1 + _HOLIDAY:
            return
        known = self._own_gaps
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


def step_ends(index: pd.Index, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Find the local time at which each step of an index ends, given its dates."""
    ends = (
        index.end_time if isinstance(index, pd.PeriodIndex) else Calendar(dates[-1000:]).ends(dates.tz_localize(None))
    )
    return ends.as_unit("ns")


@once_per_index
def trading_days_of(index: pd.Index) -> float:
    """Count the trading days in one step of an index. A series without dates counts as daily."""
    dates = dates_of(index)
    return 1.0 if dates is None else Calendar(dates.dropna()[:MAX_DATES_INSPECTED]).trading_days


def _describe_days(days: float) -> str:
    units = ((1, "day"), (24, "hour"), (1440, "minute"), (86400, "second"))
    count, unit = next(((days * n, unit) for n, unit in units if days * n > 0.99), (days * 86400, "second"))
    return f"{count:.3g} {unit}{'s' * (f'{count:.3g}' != '1')}"
