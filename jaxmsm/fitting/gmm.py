"""Implement Lux's (2008) moment estimator, with b = 2 and gamma_k = 0.5, and its forecasts.

docs/explanation/estimation.md has the formulas.
Both distributions of the multipliers are handled through v, the variance of log(M) / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.data.checks import UnusableSeries
from jaxmsm.fitting.solvers.objective import long_run_covariance
from jaxmsm.model.state_space import cascade_rates

SPANS = np.array([1, 5, 10, 20])
_BANDWIDTH, _MIN_TERMS = 40, 100
_ROOTS = np.linspace(0, 2, 201)  # of v


class Multipliers(NamedTuple):
    parameter: str
    kurtosis: float  # of log M
    value: Callable[[float], float]  # the parameter's, from v
    variance: Callable[[float], float]  # of M, from the parameter


MULTIPLIERS = {
    "binomial": Multipliers("m0", 1, lambda v: 1 + np.tanh(2 * np.sqrt(v)), lambda m0: (m0 - 1) ** 2),
    "lognormal": Multipliers("lambda", 3, lambda v: 2 * v, lambda value: np.expm1(2 * value)),
}


class MomentFit(NamedTuple):
    value: float
    std_err: float  # NaN on a bound
    j_statistic: float


def _log_survival(k: int) -> Float[np.ndarray, " k"]:
    return np.log1p(-np.asarray(cascade_rates(k, np.array(2.0), np.array(0.5), k)))


def model_moments(k: int, family: Multipliers, v: float) -> Float[np.ndarray, "8"]:
    """Compute the first-power moments at each span, then the second-power ones. The shock counts as a component."""
    redrawn = np.column_stack([-np.expm1(SPANS[:, None] * _log_survival(k)), np.ones(len(SPANS))])
    second, fourth = np.r_[[v] * k, np.pi**2 / 8], np.r_[[family.kurtosis * v**2] * k, 7 * np.pi**4 / 64]
    once, twice = redrawn @ second, redrawn**2 @ second
    return np.r_[-twice, 4 * once**2 + 2 * twice**2 + redrawn**2 @ (fourth - second**2) - 2 * redrawn**4 @ second**2]


def _terms(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, "n 8"]:
    logs = np.log(np.abs(returns))
    dates = np.arange(SPANS[-1], len(returns) - SPANS[-1])[:, None]
    products = (logs[dates + SPANS] - logs[dates]) * (logs[dates] - logs[dates - SPANS])
    return np.hstack([products, products**2])[np.isfinite(products).all(1)]


def match_moments(returns: Float[np.ndarray, " T"], k: int, family: Multipliers) -> MomentFit:
    """Fit the multipliers by GMM, to returns with no zeros. The terms are centred, so there is no first step."""
    terms = _terms(returns)
    if len(terms) < _MIN_TERMS:
        raise UnusableSeries(
            f"The moments need {_MIN_TERMS} dates with returns {SPANS[-1]} steps to either side; these have "
            f"{len(terms)}. Give a longer series, or drop its missing values."
        )
    means = terms.mean(0)
    covariance = long_run_covariance(terms - means, _BANDWIDTH) / len(terms) ** 2
    if np.linalg.matrix_rank(covariance) < len(covariance):
        raise UnusableSeries("The returns take too few sizes for their moments to vary; check the column.")
    weights = np.linalg.inv(covariance)

    def distance(root: float) -> float:
        gaps = means - model_moments(k, family, root**2)
        return float(gaps @ weights @ gaps)

    best = int(np.argmin([distance(root) for root in _ROOTS]))
    bracket = _ROOTS[max(best - 1, 0)], _ROOTS[min(best + 1, len(_ROOTS) - 1)]
    root = scipy.optimize.minimize_scalar(distance, bounds=bracket, options={"xatol": 1e-10}).x
    if not 1e-4 < root < _ROOTS[-1] - 1e-4:
        root = _ROOTS[best]
        return MomentFit(float(family.value(root**2)), np.nan, distance(root))
    above, below = (root + 1e-6) ** 2, (root - 1e-6) ** 2
    change = model_moments(k, family, above) - model_moments(k, family, below)
    slope = change / (family.value(above) - family.value(below))
    return MomentFit(float(family.value(root**2)), float(slope @ weights @ slope) ** -0.5, distance(root))


def square_autocovariances(k: int, variance: float, count: int) -> Float[np.ndarray, " count"]:
    """Compute the autocovariances of the squared returns over sigma^2, from lag 0. `variance` is a multiplier's."""
    logs = sum(np.log1p(variance * np.exp(np.arange(count) * survival)) for survival in _log_survival(k))
    return np.expm1(logs + np.log(3) * (np.arange(count) == 0))


def linear_weights(autocovariances: Float[np.ndarray, " lags"], memory: int) -> Float[np.ndarray, "memory horizon"]:
    """Solve for the forecast weights, newest first, from autocovariances at lags 0 to memory + horizon - 1."""
    ahead = sliding_window_view(autocovariances[1:], memory).T
    return scipy.linalg.solve(scipy.linalg.toeplitz(autocovariances[:memory]), ahead, assume_a="pos")


def linear_forecasts(
    deviations: Float[np.ndarray, " T"], first: int, weights: Float[np.ndarray, "memory horizon"]
) -> Float[np.ndarray, "origins horizon"]:
    """Forecast from each date from `first` on. A missing value, or one before the series, is taken as the mean."""
    history = np.pad(np.nan_to_num(deviations), (len(weights) - 1, 0))[first:]
    return scipy.signal.convolve(history[:, None], weights)[len(weights) - 1 : len(history)]
