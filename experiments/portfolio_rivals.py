"""The rivals of `portfolios.py`. Each is fitted on the dates before `split`, and gives its forecasts from there on."""

import warnings
from itertools import islice

import numpy as np
from arch import arch_model
from scipy import signal, stats

from jaxmsm.analysis.intake.units import simple_returns
from jaxmsm.evaluation.baselines.garch import _best_fit
from jaxmsm.multivariate.copula import fit_copula
from jaxmsm.multivariate.margins import Grid
from jaxmsm.multivariate.scenarios import TailDraws, tail
from jaxmsm.multivariate.target import normalised

DECAY = 0.94
PATHS, DATES_AT_ONCE = 2048, 8


class Rival:
    """Its VaR comes from the same draws as ours, and adds up simple returns too."""

    log_scores: np.ndarray
    grid: Grid
    quantiles: np.ndarray
    correlations: np.ndarray

    def value_at_risk(self, weights: np.ndarray, alpha: float) -> np.ndarray:
        draws = TailDraws.of(len(weights), self.grid.nu, PATHS, alpha, 0)
        cuts = range(DATES_AT_ONCE, len(self.quantiles), DATES_AT_ONCE)
        gains = simple_returns(self.quantiles, "percent") * weights[:, None]
        parts = zip(np.split(gains, cuts), np.split(self.correlations, cuts), strict=True)
        return np.concatenate([tail(self.grid.gains(*x, draws).sum(1), draws.chances, alpha)[:, 0] for x in parts])


def gjr_t(returns: np.ndarray, split: int) -> tuple[float, np.ndarray, float]:
    """The mean, each date's scale, and the degrees of freedom."""
    with warnings.catch_warnings(action="ignore"):
        model = arch_model(returns[:split], o=1, dist="t", rescale=False)
        mean, *dynamics, nu = _best_fit(model).params
    residuals, variance, bounds = returns - mean, np.zeros(len(returns)), np.tile([1e-12, 1e12], (len(returns), 1))
    start = model.volatility.backcast(residuals[:split])
    model.volatility.compute_variance(np.array(dynamics), residuals, variance, start, bounds)
    return mean, np.sqrt(variance * (1 - 2 / nu)), nu


class DCC(Rival):
    """GJR-t margins under our own t copula, with its shrunk target, so that only the margins differ."""

    def __init__(self, returns: np.ndarray, split: int) -> None:
        means, scales, nus = map(np.array, zip(*(gjr_t(own, split) for own in returns.T), strict=True))
        margins = stats.t(nus, means, scales.T)
        pits = margins.cdf(returns)
        copula = fit_copula(pits[:split])[0]
        self.log_scores = (margins.logpdf(returns).sum(1) + copula.log_densities(pits))[split:]
        self.grid = Grid(copula.nu)
        self.quantiles = means[:, None] + scales.T[split:, :, None] * stats.t.ppf(self.grid.chances, nus[:, None])
        self.correlations = normalised(np.array(list(islice(copula.states(pits), split, len(returns)))))


class EWMA(Rival):
    """RiskMetrics: normal returns with mean zero."""

    def __init__(self, returns: np.ndarray, split: int) -> None:
        covariances = signal.lfilter([0, 1 - DECAY], [1, -DECAY], returns[:, :, None] * returns[:, None], axis=0)[
            split:
        ]
        laws = zip(returns[split:], covariances, strict=True)
        self.log_scores = np.array([stats.multivariate_normal.logpdf(x, cov=matrix) for x, matrix in laws])
        self.grid, self.correlations = Grid(np.inf), normalised(covariances)
        self.quantiles = np.sqrt(np.diagonal(covariances, 0, 1, 2))[..., None] * stats.norm.ppf(self.grid.chances)
