"""Assign intraday returns to trading days and time slots, and estimate each slot's volatility factor."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.errors import DataWarning, InputError, warn

Seconds = Int[np.ndarray, " T"]
Values = Float[np.ndarray, " T"]
BySlot = Float[np.ndarray, " slots"]
HOUR, DAY, WEEK = 3600, 86400, 7 * 86400
MAX_OPENINGS = 4
_OVERNIGHT, _WEEKEND = 3 * HOUR, 36 * HOUR
_OPENING_TOLERANCE = 600
_FIRST_ROWS = 200
# Trading days that the usual week is taken from, and how many alike in a row show that the hours have changed.
_RECENT_DAYS, _NEW_HOURS = 35, 3
_SHORTEST_BREAK = 45 * 60
# Openings are regular if the mean of their times of day, as points on the unit circle, is at least this long.
_REGULAR = 0.8

_DAILY_DECAY = 1 - 1 / 250
# In observations: the weight of a slot's neighbours, of the overnight gap in the weekend's, and of yesterday's level.
_NEIGHBOURS, _WEEKDAYS, _YESTERDAY = 6, 4, 6
_NEIGHBOURHOOD, _FIRST_OVERNIGHT, _FLOOR = 900, 3.0, 0.05
_CLEAR_RATIO, _CLEAR_EVIDENCE = 1.4, 10


def wall_seconds(dates: pd.DatetimeIndex) -> Seconds:
    return dates.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


def _time_difference(times: Any, other: Any) -> Any:
    """Compute how much later in the day `times` are than `other`, from minus to plus twelve hours."""
    return (times - other + DAY // 2) % DAY - DAY // 2


@dataclass(frozen=True, eq=False)
class Clock:
    """A clock infers an exchange's trading hours from time stamps, which may be in another zone, such as UTC.

    A session that opens an hour earlier or later than the first one shows daylight saving, and is moved back by it.
    """

    step: int
    max_openings: int
    recent: Seconds = field(default_factory=lambda: np.zeros(0, int))  # the start of each step with a return
    last: int | None = None
    openings: tuple[int, ...] = ()  # the first opening time seen for each of the day's sessions
    shift: int = 0

    @classmethod
    def of(cls, seconds: Seconds, max_openings: int) -> Self:
        gaps = np.diff(seconds[:_FIRST_ROWS])
        step = np.quantile(gaps[gaps > 0], 0.5, method="lower") if (gaps > 0).any() else DAY
        if step > DAY / 3:
            raise InputError(
                "seasonal=True needs intraday returns, three or more a day, with their times in the index."
            )
        return cls(int(step), max_openings)

    @property
    def width(self) -> int:
        """The width of a slot, in seconds."""
        return max(self.step, 60)

    @property
    def slots(self) -> int:
        """The number of slots in a day. After them, each session has one for its overnight gap and one for weekends."""
        return math.ceil(DAY / self.width)

    def read(self, seconds: Seconds) -> tuple[Int[np.ndarray, " T"], Int[np.ndarray, " T"], Self]:
        """Find each return's slot and day, and return the updated clock too."""
        gaps = np.diff(seconds, prepend=seconds[0] if self.last is None else self.last)
        opens = gaps >= max(_OVERNIGHT, 2 * self.step)
        late = _time_difference(seconds, next(iter([*self.openings, *seconds[opens][:1]]), 0))
        hours = np.round(late / HOUR).astype(int) * HOUR
        sets = opens & (np.abs(hours) <= HOUR) & (np.abs(late - hours) <= _OPENING_TOLERANCE)
        shifts = np.r_[self.shift, hours][np.maximum.accumulate(np.where(sets, np.arange(1, len(sets) + 1), 0))]
        local = seconds - shifts

        slots = local % DAY // self.width
        sessions, openings = self._sessions(local[opens])
        slots[opens] = self.slots + 2 * sessions + (gaps[opens] >= _WEEKEND)
        later = replace(self, last=int(seconds[-1]), openings=openings, shift=int(shifts[-1]))
        return slots, local // DAY, replace(later, recent=self._recent_with(local))

    def _sessions(self, times: Seconds) -> tuple[Int[np.ndarray, " opens"], tuple[int, ...]]:
        """Assign each opening to the nearest session seen so far, or start a new one if it is hours from them all."""
        openings, sessions = list(self.openings), []
        for time in times.tolist():
            distances = [abs(_time_difference(time, known)) for known in openings]
            if min(distances, default=DAY) >= _OVERNIGHT and len(openings) < self.max_openings:
                openings.append(time)
                distances.append(0)
            sessions.append(distances.index(min(distances)))
        return np.array(sessions, int), tuple(openings)

    def _recent_with(self, local: Seconds) -> Seconds:
        steps = np.union1d(self.recent, local - local % DAY % self.step)
        return steps[steps // DAY >= np.unique(steps // DAY)[-_RECENT_DAYS:][0]]

    def _usual_week(self) -> Bool[np.ndarray, "7 steps"]:
        """Find which steps trade on each weekday, by a vote of the recent days. The week starts on a Thursday."""
        days, rows = np.unique(self.recent // DAY, return_inverse=True)
        traded = np.zeros((len(days), math.ceil(DAY / self.step)), bool)
        traded[rows, self.recent % DAY // self.step] = True
        # The last day may still be under way.
        if len(days) > 1 and (days[:-1] % 7 == days[-1] % 7).any():
            days, traded = days[:-1], traded[:-1]

        on_weekday = np.arange(7)[:, None] == days % 7
        counts = on_weekday.sum(1, keepdims=True)
        is_open = counts > 0.4 * counts.max()

        def vote(stop: int) -> Bool[np.ndarray, "7 steps"]:
            return on_weekday[:, :stop].astype(int) @ traded[:stop] > 0.4 * on_weekday[:, :stop].sum(1, keepdims=True)

        since = int(np.flatnonzero((traded != traded[-1]).any(1)).max(initial=-1)) + 1
        if len(days) - since >= _NEW_HOURS and (vote(since)[days[since:] % 7] != traded[-1]).any(1).all():
            return is_open & traded[-1]
        week = is_open & vote(len(days))
        # Irregular trades may have no usual times at all.
        return week if week.any() else is_open & traded.any(0)

    def upcoming(self, count: int) -> Seconds:
        """Predict the next time stamps, assuming that the usual week repeats. Holidays cannot be foreseen."""
        assert self.last is not None
        now = self.last - self.shift
        weekdays, steps = np.nonzero(self._usual_week())
        usual = weekdays * DAY + steps * self.step + now % DAY % self.step
        ahead = np.searchsorted(usual, now % WEEK, "right") + np.arange(count)
        return now - now % WEEK + ahead // len(usual) * WEEK + usual[ahead % len(usual)] + self.shift


def _openings(seconds: Seconds) -> Bool[np.ndarray, " T"]:
    """Mark the stamps that follow their day's long break. A lunch break does not count."""
    gaps = np.diff(seconds, prepend=seconds[0])
    breaks = gaps >= max(_SHORTEST_BREAK, 2 * np.median(gaps[gaps > 0]))
    if breaks.any():
        longest = pd.Series(gaps[breaks]).groupby(seconds[breaks] // DAY).max()
        breaks &= gaps >= min(0.6 * longest.quantile(0.25), 8 * HOUR)
    breaks[0] = True
    return breaks


def _days_of_sessions(seconds: Seconds) -> Int[np.ndarray, " T"]:
    opens = _openings(seconds)
    session = np.cumsum(opens) - 1
    starts, ends = seconds[opens], seconds[np.roll(opens, -1)]
    is_daily = ends - starts < DAY
    # A bar that ends at midnight may carry that time.
    crosses = is_daily & (starts // DAY != (ends - 1) // DAY) & (ends > starts)
    if len(starts) < 2 or is_daily[session].mean() < 0.5 or not crosses.any():
        return seconds // DAY

    # The first stamp may lie anywhere in its session.
    direction = np.exp(2j * np.pi * (starts[1:] % DAY) / DAY).mean()
    if abs(direction) < _REGULAR:
        warn(
            "sessions_split",
            DataWarning,
            "Trading runs through midnight, and opens at more than one time of day, so some sessions were split "
            "between two dates. Shift or convert the times so that midnight falls between trading days.",
        )
        return seconds // DAY

    # A session is dated by its usual middle. Noon on the exchanges furthest east comes just before midnight in UTC.
    opening = int(np.angle(direction) / (2 * np.pi) * DAY)
    middle = opening + int(np.quantile((ends - starts)[is_daily], 0.75, method="higher")) // 2
    usual_days = (starts - opening + 2 * HOUR) // DAY + (middle + HOUR) // DAY
    return usual_days[session] + (seconds - starts[session]) // DAY


def trading_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Date each time by the index's own clock, except that a daily session that runs through midnight stays whole."""
    dates = times.tz_localize(None).normalize()
    if dates.is_unique or times.hasnans:
        return dates
    seconds, places = np.unique(wall_seconds(times), return_inverse=True)
    if len(seconds) < 2:
        return dates
    moved = _days_of_sessions(seconds) - seconds // DAY
    return (dates + pd.to_timedelta(moved[places], unit="D")).as_unit(times.unit).rename(times.name)


class SlotFactors(NamedTuple):
    """This holds the slot and day of each return, and the table of factors that applied on each day."""

    slots: Int[np.ndarray, " T"]
    days: Int[np.ndarray, " T"]
    tables: Float[np.ndarray, "days slots"]

    @property
    def factors(self) -> Values:
        return self.tables[self.days, self.slots]

    def ahead(self, first: int, stop: int, horizon: int) -> Float[np.ndarray, "rows horizon"]:
        """Give each row's factor and those that follow it, as they were known before that row."""
        return self.tables[self.days[first:stop, None], sliding_window_view(self.slots, horizon)[first:stop]]


@dataclass(frozen=True, eq=False)
class Season:
    """A season holds the running estimate of the intraday pattern of volatility."""

    clock: Clock
    sizes: BySlot  # weighted sums of each slot's absolute returns, over their day's level
    counts: BySlot
    level: float = 0.0
    day: int | None = None  # the day under way
    pending: tuple[tuple[Int[np.ndarray, " _T"], Values], ...] = ()  # that day's slots and returns so far

    @classmethod
    def of(cls, seconds: Seconds, max_openings: int) -> Self:
        clock = Clock.of(seconds, max_openings)
        return cls(clock, *np.zeros((2, clock.slots + 2 * max_openings)))

    def factor_table(self) -> BySlot:
        slots, reach = self.clock.slots, _NEIGHBOURHOOD // self.clock.width
        sizes, counts = self.sizes[:slots], self.counts[:slots]
        near = [np.convolve(np.pad(x, reach, "wrap"), np.ones(2 * reach + 1), "valid") for x in (sizes, counts)]
        usual = (sizes.sum() + 1) / (counts.sum() + 1)
        within = (sizes + _NEIGHBOURS * (near[0] + usual) / (near[1] + 1)) / (counts + _NEIGHBOURS)
        nights = slice(slots, None, 2)
        weekends = slice(slots + 1, None, 2)
        night = (self.sizes[nights] + _FIRST_OVERNIGHT * usual) / (self.counts[nights] + 1)
        # A market that closes only at weekends has no nights to go by.
        prior_weight = np.minimum(_WEEKDAYS, self.counts[nights] + 1)
        weekend = (self.sizes[weekends] + prior_weight * night) / (self.counts[weekends] + prior_weight)
        return np.maximum(np.r_[within, np.column_stack([night, weekend]).ravel()] / usual, _FLOOR)

    def with_day_closed(self, table: BySlot) -> Self:
        """Return a copy with the pending day added to the sums."""
        slots, returns = map(np.concatenate, zip(*self.pending, strict=True))
        slots = slots[np.isfinite(returns)]
        sizes = np.abs(returns[np.isfinite(returns)])
        if not sizes.any():
            return replace(self, pending=())
        memory = _YESTERDAY * (self.level > 0)
        level = (np.sum(sizes / table[slots]) + memory * self.level) / (len(sizes) + memory)
        total, count = (np.bincount(slots, weights, len(table)) for weights in (sizes / level, None))
        return replace(
            self,
            sizes=_DAILY_DECAY * self.sizes + total,
            counts=_DAILY_DECAY * self.counts + count,
            level=level,
            pending=(),
        )

    def advance(self, seconds: Seconds, returns: Values) -> tuple[SlotFactors, Self]:
        slots, days, clock = self.clock.read(seconds)
        days = np.maximum.accumulate(np.maximum(days, days[0] if self.day is None else self.day))
        distinct, starts, numbers = np.unique(days, return_index=True, return_inverse=True)
        season, table, tables = self, self.factor_table(), []
        for day, own in zip(
            distinct, zip(np.split(slots, starts[1:]), np.split(returns, starts[1:]), strict=True), strict=True
        ):
            if season.pending and day != season.day:
                season = season.with_day_closed(table)
                table = season.factor_table()
            season = replace(season, day=day, pending=(*season.pending, own))
            tables.append(table)
        return SlotFactors(slots, numbers, np.array(tables)), replace(season, clock=clock)

    def upcoming(self, horizon: int) -> Values:
        """Predict the factors of the next `horizon` returns."""
        return self.advance(self.clock.upcoming(horizon), np.full(horizon, np.nan))[0].ahead(0, 1, horizon)[0]


def has_daily_pattern(seconds: Seconds, returns: Values) -> bool:
    """Say whether some hours are clearly more volatile than others, beyond what differs between days."""
    sizes = pd.Series(np.abs(returns))
    relative = sizes / sizes.groupby(seconds // DAY).transform("mean")
    hours = relative.groupby(seconds // HOUR % 24).agg(["mean", "count"]).query("count >= 20")
    if len(hours) < 2:
        return False
    evidence = np.mean(hours["count"] * (hours["mean"] - 1) ** 2)
    return bool(
        hours["mean"].max() > _CLEAR_RATIO * hours["mean"].min() and evidence > _CLEAR_EVIDENCE * relative.var()
    )
