"""Tests for comparing forecasts."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float

from jaxmsm.fitting.solvers.curvature import long_run_covariance

Test = tuple[float, float]  # statistic and p-value

_FEWEST_COSINES = 4
_COPIES, _MOST_BLOCKS = 2000, 128


def vuong(differences: Float[np.ndarray, " n"], lags: int | None = None) -> Test:
    """Vuong's two-sided test on differences of log-likelihoods, with Newey and West's variance."""
    variance = long_run_covariance((differences - differences.mean())[:, None], lags)[0, 0] if len(differences) else 0
    if not variance > 0:
        return np.nan, np.nan
    statistic = float(differences.sum() / np.sqrt(variance))
    return statistic, math.erfc(abs(statistic) / math.sqrt(2))


def _cosines(count: int, horizon: int) -> int:
    """Lazarus, Lewis, Stock and Watson's rule, cut so that every cosine is slow beside the losses' overlap."""
    return int(min(0.4 * count ** (2 / 3), count / (2 * horizon), _MOST_BLOCKS))


def is_testable(count: int, horizon: int) -> bool:
    return _cosines(count, horizon) >= _FEWEST_COSINES


def mean_difference(differences: Float[np.ndarray, " n"], horizon: int) -> Test:
    """Diebold and Mariano's two-sided test on losses over `horizon` steps. NaN if too few of them are independent.

    The variance is the mean square of the slowest cosine transforms. A few huge losses make the statistic far from
    Student's t, so it is ranked among those of copies whose blocks have random signs.
    """
    count = len(differences)
    if not is_testable(count, horizon) or not np.ptp(differences) > 0:
        return np.nan, np.nan
    blocks = min(count // horizon, _MOST_BLOCKS)
    frequencies = np.arange(_cosines(count, horizon) + 1)
    parts = np.array(
        [
            differences[dates] @ np.cos(np.pi * np.outer(dates + 0.5, frequencies) / count)
            for dates in np.array_split(np.arange(count), blocks)
        ]
    )
    sums = _signs()[:, :blocks] @ parts
    ratios = sums[:, 0] / np.sqrt(2 * np.mean(sums[:, 1:] ** 2, axis=1))
    return float(ratios[0]), float(np.mean(np.abs(ratios) >= np.abs(ratios[0]) * (1 - 1e-12)))


@cache
def _signs() -> Float[np.ndarray, "copies blocks"]:
    """The first copy is the sample itself."""
    return np.vstack([np.ones(_MOST_BLOCKS), np.random.default_rng(0).choice([-1, 1], (_COPIES - 1, _MOST_BLOCKS))])


def confidence_set(losses: Float[np.ndarray, "n models"], horizon: int, seed: int) -> Float[np.ndarray, " models"]:
    """Each model's p-value for belonging to Hansen, Lunde and Nason's model confidence set."""
    from arch.bootstrap import MCS

    # Models with identical losses cannot be told apart, and would divide by zero.
    distinct, places = np.unique(losses, axis=1, return_inverse=True)
    if distinct.shape[1] < 2 or not is_testable(len(losses), horizon):
        return np.full(losses.shape[1], np.nan)
    test = MCS(distinct, size=0.1, reps=1000, block_size=max(horizon, int(len(losses) ** 0.5)), seed=seed)
    test.compute()
    return test.pvalues.sort_index().to_numpy()[places.ravel(), 0]
