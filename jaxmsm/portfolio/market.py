"""Define the factor structure's mathematics: the market, the residuals' common scale, jumps, and the joint density."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float

from jaxmsm.portfolio.copula import Copula, Square, Table, log_t, normalised, pairwise, t_scores
from jaxmsm.portfolio.margins import Margin

PerAsset = Float[np.ndarray, " N"]

_LOADINGS = (0.1, 0.99)
# Tilting to volatile assets forecasts better, but one far more volatile than the rest must not become the market.
_MAX_TILT = 2.0
# An asset counts as trading for this many dates after its last return.
_TRADING = 7
_QUORUM = 0.5

_MEAN_ABS = np.sqrt(2 / np.pi)  # of a standard normal
_START, _BOUNDS = (0.1, 0.8), ((0.0, 1.0), (0.0, 0.95))  # of the dispersion's slope and decay
_MAX_PERSISTENCE = 0.98
# An asset that is nearly the market has a residual too small to measure a jump by.
_MIN_RESIDUAL_SHARE = 0.3

# The trapezoid rule in the inverse hyperbolic sine, in standard deviations of the market given the returns.
_GRID, _SPACING = np.linspace(-3.9, 3.9, 27, retstep=True)
_NODES, _LOG_WIDTHS = np.sinh(_GRID), np.log(np.cosh(_GRID) * _SPACING)
_ONE_SD = scipy.special.ndtr(np.array([-1.0, 1.0]))


@dataclass(frozen=True, eq=False)
class Market:
    weights: PerAsset
    sizes: PerAsset  # root mean square returns
    loadings: PerAsset  # correlations with the first principal component

    @classmethod
    def of(cls, returns: Table) -> Self:
        """Build the market, weighting each asset by its volatility times the share of its variance that is common."""
        sizes = np.sqrt(np.nanmean(returns**2, 0))
        correlations = pairwise(returns - np.nanmean(returns, 0))[0] + np.eye(len(sizes))
        values, vectors = np.linalg.eigh(correlations)
        loadings = vectors[:, -1] * np.sqrt(values[-1])

        signs = np.where(loadings * (loadings @ sizes) < 0, -1, 1)
        loadings = signs * np.abs(loadings).clip(*_LOADINGS)
        tilts = (sizes / np.median(sizes)).clip(1 / _MAX_TILT, _MAX_TILT)
        weights = signs * (loadings * tilts) ** 2 / sizes
        return cls(weights / np.abs(weights).sum(), sizes, loadings)

    def with_others(self, returns: Table, place: int) -> Self:
        """Insert assets that have no weight in the market."""
        sizes = np.sqrt(np.nanmean(returns**2, 0))
        parts = (self.weights, 0 * sizes), (self.sizes, sizes), (self.loadings, 0 * sizes)
        return type(self)(*(np.insert(old, place, new) for old, new in parts))

    def picked(self, assets: Any) -> Self:
        return type(self)(self.weights[assets], self.sizes[assets], self.loadings[assets])

    def _variance(self, present: Float[np.ndarray, "*T N"]) -> Float[np.ndarray, " *T"]:
        """Compute the variance of the present assets' weighted sum, if the common factor were their only link."""
        parts = self.weights * self.sizes
        return (present @ (parts * self.loadings)) ** 2 + present @ (parts**2 * (1 - self.loadings**2))

    def measure(self, variances: Table) -> Float[np.ndarray, " T"]:
        """Combine the assets' variance measures into the market's, up to a factor: their mean volatility, squared."""
        weights = np.abs(self.weights)
        expected = np.isfinite(variances) @ (weights * self.sizes)
        return (np.nan_to_num(np.sqrt(variances)) @ weights / np.where(expected > 0, expected, np.nan)) ** 2

    def returns(self, returns: Table, gone: int = 0) -> Float[np.ndarray, " T"]:
        """Compute the market's returns from the assets present, scaled to one variance. Too few assets give NaN.

        The last `gone` assets have left the portfolio, so their later returns are not awaited.
        """
        present = np.isfinite(returns).astype(float)
        trading = pd.DataFrame(present).rolling(_TRADING + 1, min_periods=1).max().to_numpy()
        parts = np.abs(self.weights) * self.sizes
        stays = np.arange(len(parts)) < len(parts) - gone
        awaited = parts * np.where(stays, 1, np.maximum.accumulate(present[::-1])[::-1])
        has_quorum = present @ parts > _QUORUM * (trading * awaited).sum(1)
        # An asset that is nearly alone would be the market, and have no residual on those dates.
        is_broad = (present * parts).max(1) < (1 + awaited.max(1) / awaited.sum(1)) / 2 * (present @ parts)
        variances = np.where(has_quorum & is_broad, self._variance(present), np.nan)
        return np.nan_to_num(returns) @ self.weights * np.sqrt(self._variance(np.ones(len(parts))) / variances)


def _normal_scores(pits: Table) -> Table:
    return scipy.special.ndtri(pits.clip(1e-9, 1 - 1e-9))


def dispersion_news(pits: Table) -> Float[np.ndarray, " T"]:
    """Compute each date's mean excess of |z|. Absolute values, unlike squares, let one firm's jump move it little."""
    return np.nansum(np.abs(_normal_scores(pits)) - _MEAN_ABS, 1) / pits.shape[1]


class Dispersion(NamedTuple):
    """Each residual's variance is multiplied by a common exp(h), with h' = decay h + slope (mean |z| - E |z|).

    The z are the normal scores of the residuals under their own models.
    """

    slope: float
    decay: float

    @classmethod
    def fit(cls, pits: Table) -> Self:
        """Fit the slope and the decay by the normal likelihood of the scores."""
        scores, news = _normal_scores(pits), dispersion_news(pits)
        squares = np.nansum(scores**2, 1)
        counts = np.isfinite(scores).sum(1)

        def loss(point: np.ndarray) -> float:
            levels = cls(*point).levels(news)[:-1]
            return (counts @ levels + squares @ np.exp(-levels)) / counts.sum()

        best = scipy.optimize.minimize(loss, _START, method="L-BFGS-B", bounds=_BOUNDS, options={"gtol": 1e-7})
        return cls(*map(float, best.x))

    def levels(self, news: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        """Compute h before each date, and after the last."""
        return scipy.signal.lfilter([0, self.slope], [1, -self.decay], np.r_[news, 0])

    def ahead(self, level: float, horizon: int) -> Float[np.ndarray, " horizon"]:
        """Forecast h. A raised h also raises the expected news, and so lasts longer than `decay` alone implies."""
        persistence = min(self.decay + self.slope * _MEAN_ABS / 2, _MAX_PERSISTENCE)
        return level * persistence ** np.arange(horizon)


class Jumps(NamedTuple):
    """Jumps model the effect of an asset's own events, such as earnings, under the factor structure.

    The market is a mean of the assets, so it absorbs part of an asset's jump, and the residual's fit sees the rest. The
    market's model knows nothing of the date. So the residual gets the whole jump, independent of every other source.
    """

    multipliers: Float[np.ndarray, "T M"]  # the factor on each source's shock, beyond what its own fit gives
    ordinary: Float[np.ndarray, "T M"]  # the share of the scaled standard deviation that is not the jump

    @classmethod
    def of(cls, log_factors: Float[np.ndarray, "T M"], market_shares: Float[np.ndarray, " M"]) -> Self:
        """Size the jumps from the events' effects on the residuals' log variances, and each asset's weight * beta."""
        excess = np.expm1(np.maximum(log_factors, 0))
        seen = (1 - market_shares).clip(_MIN_RESIDUAL_SHARE, 1)
        whole = 1 + excess / seen**2
        return cls(np.sqrt(whole / (1 + excess)), whole**-0.5)


def diluted(matrix: Square, shares: Float[np.ndarray, " M"], together: Bool[np.ndarray, "M M"]) -> Square:
    """Shrink correlations, or any multiple of them, when only `shares` of the standard deviations are as usual.

    The rest of each is independent of the others, except for the pairs that are `together`, as each is with itself.
    """
    if shares.min() == 1:
        return matrix
    rest = np.sqrt(1 - shares**2)
    return matrix * (np.outer(shares, shares) + together * np.outer(rest, rest))


class _Whitener:
    """This whitens each date's observed sources, with the Cholesky factor of their correlations."""

    def __init__(self, states: Iterable[Square], seen: Bool[np.ndarray, "n M"]) -> None:
        self._seen, self._factors, unit = seen, np.empty(seen.shape + seen.shape[1:]), np.eye(seen.shape[1])
        for factor, state, own in zip(self._factors, states, seen, strict=True):
            correlations = normalised(state)
            factor[:] = np.linalg.cholesky(
                correlations if own.all() else np.where(np.outer(own, own), correlations, unit)
            )

    def __call__(self, values: Float[np.ndarray, "n nodes M"]) -> Float[np.ndarray, "n nodes M"]:
        pairs = zip(self._factors, np.where(self._seen[:, None], values, 0), strict=True)
        solve = partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
        return np.array([solve(factor, own.T).T for factor, own in pairs])

    def log_densities(self, nu: float, scores: Float[np.ndarray, "n nodes M"]) -> Float[np.ndarray, "n nodes"]:
        """Compute the copula's log density at each date and node."""
        half_log_determinant = np.log(np.diagonal(self._factors, 0, 1, 2)).sum(1, keepdims=True)
        joint = log_t(nu, self._seen.sum(1, keepdims=True), (self(scores) ** 2).sum(2)) - half_log_determinant
        return joint - np.nansum(log_t(nu, 1, scores**2), 2)


def log_densities(
    copula: Copula,
    states: Iterable[Square],
    margins: Sequence[Margin],
    shocks: Float[np.ndarray, "n M"],
    betas: Float[np.ndarray, " M"],
) -> Float[np.ndarray, " n"]:
    """Compute the joint log density of each date's returns, with the market integrated out.

    `shocks` are the sources less their means, at any one value of the market, and NaN where an asset has no return.
    """
    whitener = _Whitener(states, np.isfinite(shocks))
    slopes = np.r_[1, -betas[1:]]

    # If all sources were normal, the market given the returns would be too. That approximation places the nodes.
    sizes = np.column_stack([np.diff(margin.shocks(_ONE_SD)) / 2 for margin in margins])
    offset, direction = whitener(np.stack([shocks / sizes, slopes / sizes], 1)).swapaxes(0, 1)
    precision = (direction**2).sum(1, keepdims=True)
    moves = _NODES / np.sqrt(precision) - (offset * direction).sum(1, keepdims=True) / precision

    own_logs, pits = np.zeros(moves.shape), []
    for margin, shock, slope in zip(margins, shocks.T, slopes, strict=True):
        pit, log_density = margin.cdf_and_log_pdf(shock + slope * moves.T)
        own_logs += np.nan_to_num(log_density.T)
        pits.append(pit.T)
    joint = own_logs + whitener.log_densities(copula.nu, t_scores(np.stack(pits, 2), copula.nu))
    return scipy.special.logsumexp(joint + _LOG_WIDTHS, 1) - np.log(precision[:, 0]) / 2
