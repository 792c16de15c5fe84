"""Which trading day each intraday return belongs to, whatever the zone of its stamp."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm.covariates.clock import DAY, HOUR, Seconds, wall_seconds
from jaxmsm.errors import DataWarning, warn

_SHORTEST_BREAK = 45 * 60
# The length of the mean of the openings' times of day, as points on the unit circle.
_REGULAR = 0.8


def _openings(seconds: Seconds) -> Bool[np.ndarray, " T"]:
    """Which stamps follow their day's long break. A pause for lunch is none."""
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
            "Trading runs through midnight, and opens at more than one time of day, so some sessions were split "
            "between two dates. Shift or convert the times so that midnight falls between trading days.",
            DataWarning,
        )
        return seconds // DAY

    # A session is dated by its usual middle. Noon on the exchanges furthest east comes just before midnight in UTC.
    opening = int(np.angle(direction) / (2 * np.pi) * DAY)
    middle = opening + int(np.quantile((ends - starts)[is_daily], 0.75, method="higher")) // 2
    usual_days = (starts - opening + 2 * HOUR) // DAY + (middle + HOUR) // DAY
    return usual_days[session] + (seconds - starts[session]) // DAY


def trading_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The date on the index's own clock, except that a daily session that runs through midnight stays whole."""
    dates = times.tz_localize(None).normalize()
    if dates.is_unique or times.hasnans:
        return dates
    seconds, places = np.unique(wall_seconds(times), return_inverse=True)
    if len(seconds) < 2:
        return dates
    moved = _days_of_sessions(seconds) - seconds // DAY
    return (dates + pd.to_timedelta(moved[places], unit="D")).as_unit(times.unit).rename(times.name)
