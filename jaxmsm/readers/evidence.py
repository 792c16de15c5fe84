"""Recognise levels, volumes, price bars and splits from the values alone. Every test takes them in date order."""

from collections.abc import Callable, Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

Values = Float[np.ndarray, " _n"]

# Fewer values than this prove nothing about how a column moves.
ENOUGH = 10


MOST_BAR_COLUMNS = 24
_FEWEST_ROWS = 5
_WIDEST = 0.28  # the largest median log(high / low)
# Vendors' bars have a few faults.
_NEARLY_ALL = 0.95


_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 16, 20, 25, 30, 40, 50, 100, 200, 1000])
_SMALLEST_JUMP = 35.0
_NEIGHBOURS = 20


def present(values: Values) -> Values:
    return values[~np.isnan(values)]


def _autocorrelation(values: Values) -> float:
    centred = (values - values.mean()) / (np.abs(values).max() or 1.0)
    return float(centred[1:] @ centred[:-1] / (centred @ centred or np.inf))


def drifts(values: Values) -> bool:
    """Say whether each value stays near the last, relative to their standard deviation. Returns do not."""
    seen = present(values)
    return len(seen) > ENOUGH and _autocorrelation(seen) > 0.5


def is_level(values: Values) -> bool:
    """Say whether values are positive, and move by a small share of themselves, as prices do."""
    seen = present(values)
    return len(seen) > 2 and seen.min() > 0 and np.median(np.abs(np.diff(np.log(seen)))) < 0.15


def is_volume(values: Values) -> bool:
    """Say whether values are large and jump about a slow mean, as volumes do. No price keeps undoing its moves."""
    seen = present(values)
    if len(seen) < ENOUGH or seen.min() < 0 or np.mean(seen > 0) < 0.3:
        return False
    traded = seen[seen > 0]
    large = np.median(traded) >= (20 if not (traded % 1).any() else 1e4)
    if not large:
        return False
    moves = np.diff(np.log(traded))
    jump = np.median(np.abs(moves))
    reverts = jump > 0.06 and len(moves) >= 2 * ENOUGH and _autocorrelation(moves) < -0.25
    return bool(jump > 0.3 or reverts)


def is_measure(values: Values) -> bool:
    """Say whether values are never negative, and jump from day to day as realised variances do."""
    seen = present(values)
    if np.sum(seen > 0) < 2 or seen.min() < 0:
        return False
    moves = np.diff(np.log(seen[seen > 0]))
    jump = np.median(np.abs(moves))
    return bool(jump > 0.2 or (jump > 0.06 and len(moves) >= 2 * ENOUGH and _autocorrelation(moves) < -0.2))


def restates_time(values: Values, dates: pd.DatetimeIndex) -> bool:
    """Say whether values only repeat the date: as a decimal year, day number, epoch, row count or part of it."""
    if len(values) < ENOUGH or np.isnan(values).any() or np.ptp(values) == 0:
        return False
    days = ((dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)).to_numpy()
    year = dates.year.to_numpy()
    month = dates.month.to_numpy()
    day = dates.day.to_numpy()
    if (np.diff(values) >= 0).all() and (np.abs(values - (1970 + days / 365.2425)) < 1.01).all():
        return True
    parts = [month, day, dates.day_of_week, dates.quarter, dates.day_of_year, dates.hour, dates.isocalendar().week]
    parts += [100 * year + month, 10_000 * year + 100 * month + day, year + month / 100, np.arange(len(values))]
    if any(np.ptp(values - np.asarray(part, float)) < 1e-9 for part in parts):
        return True
    return bool(
        np.ptp(days) > 20 and any(np.ptp(values / unit - days) < 1 for unit in (1, 86400, 864e5, 864e8, 864e11))
    )


def lagged_copies(columns: dict[int, Values]) -> set[int]:
    """Find the columns that hold another's value from the row before. A dividend may break that on a few rows."""
    windows = {key: values[: 2 * ENOUGH] for key, values in columns.items() if len(set(present(values[:ENOUGH]))) > 2}
    # Runs of three are the keys, so that the cost is linear in the number of columns.
    owners = {(row, *values[row : row + 3]): key for key, values in windows.items() for row in range(0, 12, 4)}
    copies = set()
    for key, values in windows.items():
        sources = {owners.get((row, *values[row + 1 : row + 4])) for row in range(0, 12, 4)} - {None, key}
        if any(np.mean(columns[key][1:] == columns[source][:-1]) > 0.8 for source in sources if source is not None):
            copies.add(key)
    return copies


def move_together(first: Values, second: Values) -> bool:
    """Say whether two series of changes nearly always have the same sign."""
    both = np.isfinite(first) & np.isfinite(second)
    return bool(both.sum() >= ENOUGH and np.mean(np.sign(first[both]) * np.sign(second[both]) >= 0) > 0.85)


class Bars(NamedTuple):
    """Identify the columns of one asset's price bars."""

    inside: list[int]  # the columns that lie between the low and the high
    close: int | None  # if the values single one out
    adjusted: int | None
    low: int
    high: int


def find_bars(columns: dict[int, Values]) -> Bars | None:
    """Find one asset's open, high, low and close among some columns, from their values alone."""
    levels = {key: values for key, values in columns.items() if is_level(np.where(values > 0, values, np.nan))}
    if not 3 <= len(levels) <= MOST_BAR_COLUMNS:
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
    """List the columns that move between `low` and `high` as an open or a close does."""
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
    has_range = ceiling > floor
    shares = {key: (x - floor)[has_range] / (ceiling - floor)[has_range] for key, x in within.items()}
    return [key for key, share in shares.items() if np.abs(np.diff(share.clip(0, 1))).mean() > 0.15]


def _are_open_and_close(first: Values, second: Values) -> bool:
    """Say whether two columns cross, and one follows the other more closely than its own last value.

    Two maturities of a curve, or two like assets, may cross too, but each stays nearest its own last value.
    """
    crosses = (first < second).any() and (first > second).any()
    across = min(overnight(first, second), overnight(second, first))
    along = min(overnight(first, first), overnight(second, second))
    return bool(crosses and (len(first) < 2 * ENOUGH or across < along))


def overnight(opens: Values, closes: Values) -> float:
    """Measure the typical absolute log return from a close to the next open."""
    return float(np.nanmean(np.minimum(np.abs(np.log(opens[1:] / closes[:-1])), 0.1)))


def _close(levels: dict[int, Values], inside: list[int]) -> int | None:
    """Find the column that the next row's open lies nearest to, or None if that is unclear."""
    distinct = list({levels[key].tobytes(): key for key in reversed(inside)}.values())
    pairs = sorted((overnight(levels[first], levels[last]), last) for first, last in permutations(distinct, 2))
    competitors = [gap for gap, last in pairs if last != pairs[0][1]]
    return pairs[0][1] if pairs and pairs[0][0] < 0.85 * min(competitors) else None


def _is_adjusted(values: Values, closes: Values) -> bool:
    moves = np.diff(np.log(values))
    own = np.diff(np.log(closes))
    return move_together(moves, own) and np.median(np.abs(moves - own)) < 0.05 * np.median(np.abs(own))


class Split(NamedTuple):
    row: int
    ratio: str  # such as "4-for-1"


def likely_splits(returns: pd.Series, opening_gaps: Callable[[], pd.Series | None]) -> Iterator[Split]:
    """Find jumps by a round ratio on an otherwise ordinary day. `opening_gaps` gives the overnight returns.

    A crash lands on a round ratio only by coincidence, starts in trading hours or has aftershocks, and is seldom as
    many standard deviations wide. So the fewer of those a jump spans, the closer it must be to a round ratio.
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
