"""Find one asset's open, high, low and close among some columns, from their values alone."""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from jaxmsm.readers.evidence import ENOUGH, Values, is_level, move_together

_MOST_COLUMNS = 24
_FEWEST_ROWS = 5
_WIDEST = 0.28  # of a typical bar, in logs
# Vendors' bars have a few faults.
_NEARLY_ALL = 0.95


class Bars(NamedTuple):
    inside: list[int]  # the columns that lie between the low and the high
    close: int | None  # if the values single one out
    adjusted: int | None
    low: int
    high: int


def find_bars(columns: dict[int, Values]) -> Bars | None:
    levels = {key: values for key, values in columns.items() if is_level(np.where(values > 0, values, np.nan))}
    if not 3 <= len(levels) <= _MOST_COLUMNS:
        return None
    complete = np.all([values > 0 for values in levels.values()], axis=0)
    if complete.sum() < _FEWEST_ROWS:
        return None
    levels = {key: values[complete] for key, values in levels.items()}
    candidates = [(_inside(levels, *edges), edges) for edges in permutations(levels, 2)]
    inside, edges = max(candidates, key=lambda candidate: len(candidate[0]))
    if not inside:
        return None
    close = _close(levels, inside)
    if close is None:
        return Bars(inside, None, None, *edges)
    adjusted = (key for key in levels if key not in inside and _is_adjusted(levels[key], levels[close]))
    return Bars(inside, close, next(adjusted, None), *edges)


def _inside(levels: dict[int, Values], low: int, high: int) -> list[int]:
    floor, ceiling = levels[low], levels[high]
    width = np.median(np.log(ceiling / floor))
    if not 0 < width < _WIDEST:
        return []
    within = {key: x for key, x in levels.items() if np.mean((floor <= x) & (x <= ceiling)) >= _NEARLY_ALL}
    within = {key: x for key, x in within.items() if key not in (low, high)}
    # An open lags its close. Series that all move at once, as a curve's maturities do, are no bar.
    moves = [np.diff(x) for x in (floor, ceiling, *within.values())]
    if len(within) > 1 and all(move_together(move, edge) for move in moves[2:] for edge in moves[:2]):
        return []
    # Assets that merely keep their order, or a mid between a bid and an ask, neither cross nor roam over the range.
    if width < _WIDEST / 2 and any(_are_open_and_close(x, y) for x, y in combinations(within.values(), 2)):
        return list(within)
    spread = ceiling > floor
    shares = {key: (x - floor)[spread] / (ceiling - floor)[spread] for key, x in within.items()}
    return [key for key, share in shares.items() if np.abs(np.diff(share.clip(0, 1))).mean() > 0.15]


def _are_open_and_close(first: Values, second: Values) -> bool:
    """They cross, and one follows the other more closely than it follows itself.

    Two maturities of a curve, or two like assets, may cross too, but each stays nearest its own last value.
    """
    crosses = (first < second).any() and (first > second).any()
    across = min(overnight(first, second), overnight(second, first))
    along = min(overnight(first, first), overnight(second, second))
    return bool(crosses and (len(first) < 2 * ENOUGH or across < along))


def overnight(opens: Values, closes: Values) -> float:
    """The typical move from a close to the next open."""
    return float(np.nanmean(np.minimum(np.abs(np.log(opens[1:] / closes[:-1])), 0.1)))


def _close(levels: dict[int, Values], inside: list[int]) -> int | None:
    """The column that the next row's open lies nearest to, if that is clear."""
    distinct = list({levels[key].tobytes(): key for key in reversed(inside)}.values())
    pairs = sorted((overnight(levels[first], levels[last]), last) for first, last in permutations(distinct, 2))
    rivals = [gap for gap, last in pairs if last != pairs[0][1]]
    return pairs[0][1] if pairs and pairs[0][0] < 0.85 * min(rivals) else None


def _is_adjusted(values: Values, closes: Values) -> bool:
    moves = np.diff(np.log(values))
    own = np.diff(np.log(closes))
    return move_together(moves, own) and np.median(np.abs(moves - own)) < 0.05 * np.median(np.abs(own))
