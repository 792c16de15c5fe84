"""Realised measures of variance, and how one is put on the scale of the squared returns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmsm.errors import InputError

Values = Float[np.ndarray, " T"]

_FAST, _SLOW = 0.06, 1 / 250
# Measures that only set the scale, and as many again that only start the ratio.
_WARM_UP = 10
# Times its recent level, at which a measure is taken for a bad tick unless the return was large too.
_TOO_LARGE, _TOO_SMALL = 40, 1 / 1000


def range_variance(high: Any, low: Any, close: Any) -> Any:
    """Each bar's variance in percent squared, from its high, its low and the previous close (Parkinson, 1980).

    NaN for the first bar, a flat one, one whose high is below its low, and one with a price that is not positive.
    """
    labelled = next((x for x in (close, high, low) if isinstance(x, pd.Series | pd.DataFrame)), None)
    if len({np.shape(x) for x in (high, low, close)}) > 1 or np.ndim(close) not in (1, 2):
        raise InputError("high, low and close must be series, or tables of series, of one shape.")
    tables = [pd.DataFrame(x).astype(float) for x in (high, low, close)]
    if labelled is not None:
        if any(hasattr(x, "iloc") and not x.index.equals(labelled.index) for x in (high, low, close)):
            raise InputError("high, low and close must have the same index.")
        if isinstance(labelled.index, pd.DatetimeIndex) and not labelled.index.is_monotonic_increasing:
            raise InputError("The bars must be oldest first; use sort_index().")
    top, bottom = (table.to_numpy() for table in tables[:2])
    before = tables[2].where(tables[2] > 0).ffill().shift().to_numpy()
    sound = (bottom > 0) & (bottom < top) & (top < np.inf)
    ratio = np.where(sound, np.maximum(top, before), np.nan) / np.where(sound, np.minimum(bottom, before), 1)
    variance = ((100 * np.log(ratio)) ** 2 / (4 * np.log(2))).reshape(np.shape(close))
    return variance if labelled is None else _like(labelled, variance)


def _like(labelled: pd.Series | pd.DataFrame, values: np.ndarray) -> pd.Series | pd.DataFrame:
    if isinstance(labelled, pd.Series):
        return pd.Series(values, labelled.index, name=labelled.name)
    return pd.DataFrame(values, labelled.index, labelled.columns)


def by_day(intraday: Any) -> Any:
    """Sums over each date of the index's own clock."""
    if not isinstance(getattr(intraday, "index", None), pd.DatetimeIndex):
        raise InputError("Intraday returns must be a Series or DataFrame with a DatetimeIndex.")
    days = intraday.index.tz_localize(None).normalize()
    if days.is_unique:
        raise InputError("These returns are a day or more apart; realised variance needs several a day.")
    return intraday.groupby(days).sum(min_count=1)


def realized_variance(intraday_returns: Any) -> Any:
    """Each date's sum of squared returns, the overnight one included."""
    return by_day(intraday_returns**2 if hasattr(intraday_returns, "iloc") else intraday_returns)


class Rescaler(NamedTuple):
    """Exponentially weighted sums, which are all that later days need of the earlier ones."""

    squares: float = 0.0
    returns_seen: float = 0.0
    logs: float = 0.0
    logs_seen: float = 0.0
    in_returns: float = 0.0
    in_measure: float = 0.0
    given: int = 0


class Rescaled(NamedTuple):
    measure: Values  # NaN where it is not used
    implausible: Bool[np.ndarray, " T"]
    state: Rescaler


def _sums(rate: float, start: float, terms: np.ndarray) -> Float[np.ndarray, " T+1"]:
    return pd.Series(np.r_[start, terms]).ewm(alpha=rate, adjust=False).mean().to_numpy()


def rescale_measure(returns: Values, measure: Values, state: Rescaler) -> Rescaled:
    """The measure times its slowly drifting ratio to the squared returns, as known on each day.

    Both sides of the ratio are divided by the local variance, so that one wild month does not decide it.
    """
    seen = ~np.isnan(returns)
    given, squared = seen & (measure > 0), np.where(seen, returns, 0) ** 2
    squares, returns_seen = _sums(_FAST, state.squares, squared), _sums(_FAST, state.returns_seen, seen)
    logs = _sums(_FAST, state.logs, np.log(np.where(given, measure, 1)))
    logs_seen, count = _sums(_FAST, state.logs_seen, given), state.given + np.cumsum(given)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variance, jump = squares / returns_seen, measure / np.exp(logs / logs_seen)[:-1]
        judged = given & (count > _WARM_UP)
        implausible = judged & ((jump > _TOO_LARGE * np.fmax(1, squared / variance[:-1] / 4)) | (jump < _TOO_SMALL))
        used = judged & ~implausible & (variance[1:] > 0)
        in_returns = _sums(_SLOW, state.in_returns, np.where(used, squared / variance[1:], 0))
        in_measure = _sums(_SLOW, state.in_measure, np.where(used, measure / variance[1:], 0))
        ready = used & (count > 2 * _WARM_UP) & (in_returns[1:] > 0)
        rescaled = np.where(ready, measure * in_returns[1:] / in_measure[1:], np.nan)
    ends = (float(x[-1]) for x in (squares, returns_seen, logs, logs_seen, in_returns, in_measure))
    return Rescaled(rescaled, implausible, Rescaler._make((*ends, state.given + int(given.sum()))))
