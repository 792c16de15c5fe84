"""The exchange's clock: which slot of the day each intraday return falls in, and which slots come next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm.errors import InputError

Seconds = Int[np.ndarray, " T"]

HOUR, DAY, WEEK = 3600, 86400, 7 * 86400
_OVERNIGHT, _WEEKEND = 3 * HOUR, 36 * HOUR
_OPENING_TOLERANCE = 600
_FIRST_ROWS = 200


def wall_seconds(dates: pd.DatetimeIndex) -> Seconds:
    return dates.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


@dataclass(frozen=True, eq=False)
class Clock:
    """Stamps may be in another zone than the exchange, such as UTC. When a session opens an hour earlier or later
    than the first one did, that is daylight saving, and the stamps are moved back by that hour.
    """

    step: int
    traded: Int[np.ndarray, " cells"]  # returns so far in each step of the week
    last: int | None = None
    opening: int | None = None
    shift: int = 0

    @classmethod
    def of(cls, seconds: Seconds) -> Self:
        gaps = np.diff(seconds[:_FIRST_ROWS])
        step = np.quantile(gaps[gaps > 0], 0.5, method="lower") if (gaps > 0).any() else DAY
        if step > DAY / 3:
            raise InputError(
                "seasonal=True needs intraday returns, three or more a day, with their times in the index."
            )
        return cls(int(step), np.zeros(-(-WEEK // int(step)), int))

    @property
    def width(self) -> int:
        """Of a slot."""
        return max(self.step, 60)

    @property
    def slots(self) -> int:
        """Of the day. The overnight and weekend gaps are the two after those."""
        return -(-DAY // self.width)

    def read(self, seconds: Seconds) -> tuple[Int[np.ndarray, " T"], Int[np.ndarray, " T"], Self]:
        """Each return's slot and day, and the clock after them."""
        gaps = np.diff(seconds, prepend=seconds[0] if self.last is None else self.last)
        opens = gaps >= max(_OVERNIGHT, 2 * self.step)
        opening = int(seconds[opens][0]) if self.opening is None and opens.any() else self.opening
        late = (seconds - (opening or 0) + DAY // 2) % DAY - DAY // 2
        hours = np.round(late / HOUR).astype(int) * HOUR
        sets = opens & (np.abs(hours) <= HOUR) & (np.abs(late - hours) <= _OPENING_TOLERANCE)
        shifts = np.r_[self.shift, hours][np.maximum.accumulate(np.where(sets, np.arange(1, len(sets) + 1), 0))]
        local = seconds - shifts
        slots = np.where(opens, self.slots + (gaps >= _WEEKEND), local % DAY // self.width)
        traded = self.traded + np.bincount(local % WEEK // self.step, minlength=len(self.traded))
        return (
            slots,
            local // DAY,
            replace(self, traded=traded, last=int(seconds[-1]), opening=opening, shift=int(shifts[-1])),
        )

    def upcoming(self, count: int) -> Seconds:
        """The next stamps, if the usual week repeats. Holidays cannot be foreseen."""
        assert self.last is not None
        now = self.last - self.shift
        usual = np.flatnonzero(self.traded > 0.4 * self.traded.max()) * self.step + now % WEEK % self.step
        ahead = np.searchsorted(usual, now % WEEK, "right") + np.arange(count)
        return now - now % WEEK + ahead // len(usual) * WEEK + usual[ahead % len(usual)] + self.shift
