"""What a column's values say that it is. Each test looks at a sample, in date order."""

import numpy as np
import pandas as pd
from jaxtyping import Float

Values = Float[np.ndarray, " _n"]

# Fewer values than this prove nothing about how a column moves.
ENOUGH = 10


def present(values: Values) -> Values:
    return values[~np.isnan(values)]


def _autocorrelation(values: Values) -> float:
    centred = (values - values.mean()) / (np.abs(values).max() or 1.0)
    return float(centred[1:] @ centred[:-1] / (centred @ centred or np.inf))


def drifts(values: Values) -> bool:
    """Whether each value stays near the last, compared with their spread. Returns do not."""
    seen = present(values)
    return len(seen) > ENOUGH and _autocorrelation(seen) > 0.5


def is_level(values: Values) -> bool:
    """Positive, and moving by a small share of itself."""
    seen = present(values)
    return len(seen) > 2 and seen.min() > 0 and np.median(np.abs(np.diff(np.log(seen)))) < 0.15


def is_volume(values: Values) -> bool:
    """Large, and jumping about a slow mean: each move tends to undo the last, which no price does."""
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
    """Never negative, and jumping about as each day's own variance does."""
    seen = present(values)
    if np.sum(seen > 0) < 2 or seen.min() < 0:
        return False
    moves = np.diff(np.log(seen[seen > 0]))
    jump = np.median(np.abs(moves))
    return bool(jump > 0.2 or (jump > 0.06 and len(moves) >= 2 * ENOUGH and _autocorrelation(moves) < -0.2))


def restates_time(values: Values, dates: pd.DatetimeIndex) -> bool:
    """A decimal year, a day number, an epoch, a row count or a part of the date."""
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
    """The columns that hold another's value from the row before. A dividend may break that on a few rows."""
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
    both = np.isfinite(first) & np.isfinite(second)
    return bool(both.sum() >= ENOUGH and np.mean(np.sign(first[both]) * np.sign(second[both]) >= 0) > 0.85)
