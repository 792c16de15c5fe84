"""A time-of-day factor in the volatility, estimated each day from the days before it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.data.clock import Clock, Seconds

Values = Float[np.ndarray, " T"]
Table = Float[np.ndarray, " slots"]

_DAILY_DECAY = 1 - 1 / 250
# In observations: the weight of a slot's neighbours, of the overnight gap in the weekend's, and of yesterday's level.
_NEIGHBOURS, _WEEKDAYS, _YESTERDAY = 6, 4, 6
_NEIGHBOURHOOD, _FIRST_OVERNIGHT, _FLOOR = 900, 3.0, 0.05
_CLEAR_RATIO, _CLEAR_EVIDENCE = 1.4, 10


class Stretch(NamedTuple):
    """Some returns' slots, with the table of factors that was in force at each."""

    slots: Int[np.ndarray, " T"]
    days: Int[np.ndarray, " T"]
    tables: Float[np.ndarray, "days slots"]

    @property
    def factors(self) -> Values:
        return self.tables[self.days, self.slots]

    def ahead(self, first: int, stop: int, horizon: int) -> Float[np.ndarray, "rows horizon"]:
        """For each of these rows, its factor and those that follow, as they were known before it."""
        return self.tables[self.days[first:stop, None], sliding_window_view(self.slots, horizon)[first:stop]]


@dataclass(frozen=True, eq=False)
class Season:
    clock: Clock
    sizes: Table  # weighted sums of each slot's absolute returns, over their day's level
    counts: Table
    level: float = 0.0
    day: int | None = None  # the one under way, and its returns so far
    pending: tuple[tuple[Int[np.ndarray, " _T"], Values], ...] = ()

    @classmethod
    def of(cls, seconds: Seconds, most_openings: int) -> Self:
        clock = Clock.of(seconds, most_openings)
        return cls(clock, *np.zeros((2, clock.slots + 2 * most_openings)))

    def _table(self) -> Table:
        slots, reach = self.clock.slots, _NEIGHBOURHOOD // self.clock.width
        sizes, counts = self.sizes[:slots], self.counts[:slots]
        near = [np.convolve(np.pad(x, reach, "wrap"), np.ones(2 * reach + 1), "valid") for x in (sizes, counts)]
        usual = (sizes.sum() + 1) / (counts.sum() + 1)
        within = (sizes + _NEIGHBOURS * (near[0] + usual) / (near[1] + 1)) / (counts + _NEIGHBOURS)
        nights = slice(slots, None, 2)
        weekends = slice(slots + 1, None, 2)
        night = (self.sizes[nights] + _FIRST_OVERNIGHT * usual) / (self.counts[nights] + 1)
        # A market that closes only at weekends has no nights to go by.
        trust = np.minimum(_WEEKDAYS, self.counts[nights] + 1)
        weekend = (self.sizes[weekends] + trust * night) / (self.counts[weekends] + trust)
        return np.maximum(np.r_[within, np.column_stack([night, weekend]).ravel()] / usual, _FLOOR)

    def _closed(self, table: Table) -> Self:
        """With the pending day taken into the sums."""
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

    def advance(self, seconds: Seconds, returns: Values) -> tuple[Stretch, Self]:
        slots, days, clock = self.clock.read(seconds)
        days = np.maximum.accumulate(np.maximum(days, days[0] if self.day is None else self.day))
        distinct, starts, numbers = np.unique(days, return_index=True, return_inverse=True)
        season, table, tables = self, self._table(), []
        for day, own in zip(
            distinct, zip(np.split(slots, starts[1:]), np.split(returns, starts[1:]), strict=True), strict=True
        ):
            if season.pending and day != season.day:
                season = season._closed(table)
                table = season._table()
            season = replace(season, day=day, pending=(*season.pending, own))
            tables.append(table)
        return Stretch(slots, numbers, np.array(tables)), replace(season, clock=clock)

    def upcoming(self, horizon: int) -> Values:
        """The factors of the next returns."""
        return self.advance(self.clock.upcoming(horizon), np.full(horizon, np.nan))[0].ahead(0, 1, horizon)[0]


def has_daily_pattern(seconds: Seconds, returns: Values) -> bool:
    """Whether some hours are clearly wilder than others, beyond what differs between days."""
    sizes = pd.Series(np.abs(returns))
    relative = sizes / sizes.groupby(seconds // 86400).transform("mean")
    hours = relative.groupby(seconds // 3600 % 24).agg(["mean", "count"]).query("count >= 20")
    if len(hours) < 2:
        return False
    evidence = np.mean(hours["count"] * (hours["mean"] - 1) ** 2)
    return bool(
        hours["mean"].max() > _CLEAR_RATIO * hours["mean"].min() and evidence > _CLEAR_EVIDENCE * relative.var()
    )
