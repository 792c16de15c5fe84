"""Tell a split that a price file left in from a real crash."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 20, 25, 30, 40, 50, 100, 200, 1000])
_SMALLEST_JUMP = 35.0
_NEIGHBOURS = 20


class Split(NamedTuple):
    row: int
    ratio: str  # such as "4-for-1"


def likely_splits(returns: pd.Series, opening_gaps: Callable[[], pd.Series | None]) -> Iterator[Split]:
    """Jumps by a round ratio, on an otherwise ordinary day. The gaps run from each close to the next open.

    A crash lands on a round ratio only by chance, starts in trading hours or has aftershocks, and is seldom as many
    ordinary moves wide. So the fewer moves wide a jump is, the more exactly it must land.
    """
    values = returns.to_numpy()
    jumps = np.flatnonzero(np.abs(values) > _SMALLEST_JUMP)
    gaps = opening_gaps() if len(jumps) else None
    for position in jumps:
        jump = values[position]
        before = values[max(0, position - _NEIGHBOURS) : position]
        after = values[position + 1 :][:_NEIGHBOURS]
        around = np.concatenate([before, after])
        around = around[np.abs(around) < _SMALLEST_JUMP]
        # With hardly any neighbours, as in a day's update, take a share's usual 2%.
        usual = np.sqrt((np.sum(around**2) + 2.0**2) / (len(around) + 1))
        misses = np.abs(abs(jump) - 100 * np.log(_RATIOS))
        ratio = _RATIOS[misses.argmin()]
        tolerance = np.clip((abs(jump) / usual - 12) / 7, 0, 2 if ratio % 1 else 4) * usual
        row = returns.index[position]
        intraday = gaps is not None and abs(gaps.get(row, jump)) < 0.75 * abs(jump)
        if misses.min() < tolerance and not intraday and not _has_aftershocks(before, after):
            new, old = (f"{2 * ratio:g}", "2") if ratio % 1 else (f"{ratio:g}", "1")
            yield Split(row, f"{new}-for-{old}" if jump < 0 else f"{old}-for-{new}")


def _has_aftershocks(before: np.ndarray, after: np.ndarray) -> bool:
    soon = after[:5]
    return len(before) >= 5 and len(soon) >= 3 and np.median(np.abs(soon)) > 3.2 * np.mean(np.abs(before))
