"""Tests for comparing forecasts."""

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxmsm.estimation.covariance import long_run_covariance

Test = tuple[float, float]  # statistic and p-value


def mean_difference(differences: Float[np.ndarray, " n"], lags: int | None = None) -> Test:
    """Is the mean zero? On log-likelihoods this is Vuong's test; on losses, Diebold and Mariano's.

    The variance is Newey and West's, with `lags` lags. The p-value is two-sided.
    """
    variance = long_run_covariance((differences - differences.mean())[:, None], lags)[0, 0] if len(differences) else 0
    if not variance > 0:
        return np.nan, np.nan
    statistic = float(differences.sum() / np.sqrt(variance))
    return statistic, float(2 * stats.norm.sf(abs(statistic)))


def confidence_set(losses: Float[np.ndarray, "n models"], horizon: int, seed: int) -> Float[np.ndarray, " models"]:
    """Each model's p-value for belonging to Hansen, Lunde and Nason's model confidence set."""
    from arch.bootstrap import MCS

    # Models with identical losses cannot be told apart, and would divide by zero.
    distinct, twin = np.unique(losses, axis=1, return_inverse=True)
    if distinct.shape[1] < 2 or len(losses) < 4 * horizon + 10:
        return np.full(losses.shape[1], np.nan)
    test = MCS(distinct, size=0.1, reps=1000, block_size=max(horizon, int(len(losses) ** 0.5)), seed=seed)
    test.compute()
    return test.pvalues.sort_index().to_numpy()[twin.ravel(), 0]
