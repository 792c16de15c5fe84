"""Fit a Student-t copula whose correlations follow Engle's (2002) DCC recursion around a long-run target.

The copula sees each return only as its probability integral transform (PIT). NaN marks a missing return.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

Square = Float[np.ndarray, "N N"]
Table = Float[np.ndarray, "T N"]

_FACTOR_ROUNDS = 60
_MAX_LOADING = 0.99
_MIN_EIGENVALUE = 1e-4
_LOGITS = np.linspace(-23, 23, 921)
_GROUP_SIZE, _MAX_GROUPS = 20, 5
_COPY_CORRELATION, _COPY_DATES = 0.9995, 20
# Even an exact copy must leave the target positive definite, through the rounding of its inverse.
_MAX_CORRELATION = 1 - 1.1e-6
# The coordinates are log(a), log(1 - a - b) and 10 / nu.
_START = (np.log(0.01), np.log(0.01), 1.0)
_BOUNDS = (tuple(np.log([1e-5, 0.25])), tuple(np.log([2e-4, 0.7])), (0.05, 10 / 3))


def normalised(matrix: Float[np.ndarray, "*batch N N"]) -> Float[np.ndarray, "*batch N N"]:
    """Convert a covariance matrix to correlations."""
    scales = np.sqrt(np.diagonal(matrix, 0, -2, -1))
    return matrix / (scales[..., :, None] * scales[..., None, :])


def pairwise(scores: Float[np.ndarray, "T N"]) -> tuple[Square, Square]:
    """Compute each pair's correlation over its shared dates, and their count. Both are zero on the diagonal."""
    seen = np.isfinite(scores).astype(float)
    filled = np.nan_to_num(scores)
    squares = (filled**2).T @ seen
    others = 1 - np.eye(scores.shape[1])
    correlations = filled.T @ filled / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    return correlations * others, seen.T @ seen * others


def _one_factor(sample: Square, counts: Square) -> Square:
    """Find the nearest correlations that one common factor gives, by weighted least squares."""
    values, vectors = np.linalg.eigh(sample)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    for _ in range(_FACTOR_ROUNDS):
        best = (counts * sample) @ loadings / np.maximum(counts @ loadings**2, 1e-300)
        loadings = np.clip((loadings + best) / 2, -_MAX_LOADING, _MAX_LOADING)
    return np.outer(loadings, loadings)


def leaders(correlations: Square, threshold: float) -> Int[np.ndarray, " N"]:
    """Give each series the first leader that it follows more closely than `threshold`, or make it a leader itself."""
    found = np.arange(len(correlations))
    is_close = np.tril(correlations > threshold, -1)
    for series in np.flatnonzero(is_close.any(1)):
        found[series] = next((other for other in np.flatnonzero(is_close[series]) if found[other] == other), series)
    return found


def shrunk_target(scores: Float[np.ndarray, "T N"]) -> Square:
    """Estimate the long-run correlations, as a positive definite matrix.

    A copy of a series is that series plus noise of its own. Shrinking the two apart would give their hedge a risk.
    """
    sample, counts = pairwise(scores)
    follows = leaders(np.abs(sample) * (counts >= _COPY_DATES), _COPY_CORRELATION)
    originals, places = np.unique(follows, return_inverse=True)
    block, series = np.ix_(originals, originals), np.arange(len(sample))
    loadings = np.where(follows == series, 1, sample[series, follows].clip(-_MAX_CORRELATION, _MAX_CORRELATION))
    target = _shrunk(sample[block], counts[block])[np.ix_(places, places)]
    return target * np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def _shrunk(sample: Square, counts: Square) -> Square:
    """Shrink each correlation towards a one-factor model, more if it is noisy. The result is positive definite."""
    if not counts.any():
        return np.eye(len(sample))
    factor = _one_factor(sample, counts)
    # A few dates can give a correlation near one by luck, so those count for less here.
    likely = factor + (sample - factor) * counts / (counts + 2)
    noise = (1 - likely**2) ** 2 / np.maximum(counts, 1)
    signal = max(np.average((sample - factor) ** 2 - noise, weights=counts), noise[counts > 0].min() / 10)
    target = factor + (counts > 0) * signal / (signal + noise + 1e-300) * (sample - factor)
    np.fill_diagonal(target, 1)
    values, vectors = np.linalg.eigh(target)
    # Pairs from different dates can contradict each other. A negative eigenvalue then shows the size of the error.
    return normalised(vectors * np.maximum(values, max(-values[0], _MIN_EIGENVALUE)) @ vectors.T)


@lru_cache(4)
def _score_at_logit(nu: float) -> Callable[[Table], Table]:
    nodes = -np.sign(_LOGITS) * scipy.special.stdtrit(nu, scipy.special.expit(-np.abs(_LOGITS)))
    return scipy.interpolate.CubicSpline(_LOGITS, nodes * np.sqrt(1 - 2 / nu))


def t_scores(pits: Table, nu: float) -> Table:
    """Convert PITs to quantiles of a unit-variance t, by a spline: good to 1e-7, and far quicker than `stdtrit`."""
    return _score_at_logit(nu)(scipy.special.logit(pits).clip(_LOGITS[0], _LOGITS[-1]))


def _completed(scores: Table, precision: Square) -> Iterator[tuple[Float[np.ndarray, " N"], Square | None]]:
    """Yield each date's scores, with missing ones at their conditional mean, and their covariance.

    `precision` is the inverse of the target.
    """
    pattern = None
    for row, missing in zip(np.nan_to_num(scores), np.isnan(scores), strict=True):
        if not missing.any():
            yield row, None
            continue
        if pattern != missing.tobytes():
            pattern = missing.tobytes()
            block = np.ix_(missing, missing)
            covariance = np.zeros_like(precision)
            covariance[block] = np.linalg.inv(precision[block])
        yield row - covariance @ (precision @ row), covariance


def _outer_products(scores: Table, precision: Square) -> Iterator[Square]:
    """Yield the expected outer product of each date's scores."""
    for row, covariance in _completed(scores, precision):
        yield row[:, None] * row if covariance is None else row[:, None] * row + covariance


def _all_outer_products(scores: Table, target: Square) -> Float[np.ndarray, "T N N"]:
    news, gaps = scores[:, :, None] * scores[:, None], np.isnan(scores).any(1)
    news[gaps] = np.reshape(list(_outer_products(scores[gaps], np.linalg.inv(target))), (-1, *target.shape))
    return news


def log_t(nu: float, size: np.ndarray | int, distance: np.ndarray) -> np.ndarray:
    constant = scipy.special.gammaln((nu + size) / 2) - scipy.special.gammaln(nu / 2)
    return constant - size / 2 * np.log(np.pi * (nu - 2)) - (nu + size) / 2 * np.log1p(distance / (nu - 2))


def _log_density(nu: float, states: Float[np.ndarray, "T N N"], scores: Table) -> Float[np.ndarray, " T"]:
    """Compute the copula's log density of each date's observed scores, given the recursion's matrices."""
    seen, size = np.isfinite(scores), scores.shape[1]
    variances = np.diagonal(states, 0, 1, 2)
    # With the scores as one more row, the Cholesky factor's last row is their whitened form.
    bordered = np.zeros((len(scores), size + 1, size + 1))
    bordered[:, :size, :size] = states if seen.all() else states * (seen[:, :, None] & seen[:, None])
    bordered[:, range(size), range(size)] = variances
    bordered[:, size, size] = 1e30
    bordered[:, size, :size] = np.nan_to_num(scores) * np.sqrt(variances)
    factor = np.linalg.cholesky(bordered)
    half_log_determinant = np.log(np.diagonal(factor, 0, 1, 2)[:, :size] / np.sqrt(variances)).sum(1)
    joint = log_t(nu, seen.sum(1), (factor[:, size, :size] ** 2).sum(1)) - half_log_determinant
    return joint - np.nansum(log_t(nu, 1, scores**2), 1)


@dataclass(frozen=True, eq=False)
class Copula:
    a: float
    b: float
    nu: float
    target: Square

    @cached_property
    def _precision(self) -> Square:
        return np.linalg.inv(self.target)

    def state_after(self, pits: Table, start: Square | None = None) -> Square:
        """Compute the DCC matrix after these dates, from that before them. `normalised` converts it to correlations."""
        shares = self.a * self.b ** np.arange(len(pits))[::-1]
        state = (1 - shares.sum()) * self.target
        if start is not None:
            state += self.b ** len(pits) * (start - self.target)
        rows = np.zeros(pits.shape)
        for date, (row, covariance) in enumerate(_completed(t_scores(pits, self.nu), self._precision)):
            rows[date] = np.sqrt(shares[date]) * row
            if covariance is not None:
                state += shares[date] * covariance
        return state + rows.T @ rows

    def states(self, pits: Table, first: int = 0) -> Iterator[Square]:
        """Yield the DCC matrix before each date from `first` on, and after the last."""
        state = self.state_after(pits[:first])
        intercept = (1 - self.a - self.b) * self.target
        for news in _outer_products(t_scores(pits[first:], self.nu), self._precision):
            yield state
            state = intercept + self.a * news + self.b * state
        yield state

    def log_densities(self, pits: Table, states: Iterable[Square] | None = None) -> Float[np.ndarray, " T"]:
        """Compute the log density at each date. `states` replaces the DCC matrices before them."""
        steps = zip(states or self.states(pits), t_scores(pits, self.nu), strict=False)
        return np.concatenate([_log_density(self.nu, state[None], row[None]) for state, row in steps])

    def ahead(self, state: Square, steps: int) -> Square:
        """Forecast the correlations `steps` steps after `state`."""
        return normalised(self.target + (self.a + self.b) ** steps * (state - self.target))


def _groups(pits: Table, size: int = _GROUP_SIZE) -> list[np.ndarray]:
    """Group the assets that share a span of dates. The groups depend on the data, not on the columns' order."""
    seen, scores = np.isfinite(pits), t_scores(pits, 10.0)
    order = np.lexsort([np.nansum(scores**2, 0), seen[::-1].argmax(0), seen.argmax(0)])
    # The likelihood of a series and its copy has no maximum.
    order = order[np.triu(np.abs(pairwise(scores[:, order])[0])).max(0) < _COPY_CORRELATION]
    # Once the groups are only a sample of the assets, smaller ones cover their range as well, in a third of the time.
    size = size if len(order) <= _GROUP_SIZE * _MAX_GROUPS else _GROUP_SIZE // 2
    groups = np.array_split(order, math.ceil(len(order) / size))
    return [groups[int(i)] for i in np.linspace(0, len(groups) - 1, min(len(groups), _MAX_GROUPS))]


def _groups_with_market(pits: Table) -> list[np.ndarray]:
    """Group the market with at most half the residuals. It is the assets' mean, so all of them are near collinear."""
    size = min(_GROUP_SIZE - 1, (pits.shape[1] - 1) // 2)
    return [np.r_[0, 1 + group] for group in _groups(pits[:, 1:], size)]


def _decoded(point: np.ndarray) -> tuple[float, float, float]:
    return float(np.exp(point[0])), float(1 - np.exp(point[:2]).sum()), float(10 / point[2])


class _Group(NamedTuple):
    scores: Table
    target: Square
    deviations: Float[np.ndarray, "T N N"]

    @classmethod
    def of(cls, pits: Table, nu: float) -> "_Group":
        scores = t_scores(pits, nu)
        target = shrunk_target(scores)
        return cls(scores, target, _all_outer_products(scores, target) - target)

    def loglik(self, a: float, b: float, nu: float) -> float:
        states = scipy.signal.lfilter([0, a], [1, -b], self.deviations, axis=0)
        states += self.target
        return float(_log_density(nu, states, self.scores).sum())


def fit_copula(pits: Table, has_market: bool = False) -> tuple[Copula, bool]:
    """Fit the copula by composite likelihood, summed over a few groups of assets, and say whether it converged.

    With `has_market`, the first column is the market and the others are residuals.
    """
    chosen = _groups_with_market(pits) if has_market else _groups(pits)
    groups = [pits[:, group][np.isfinite(pits[:, group]).any(1)] for group in chosen if len(group) > 1]

    @lru_cache(maxsize=1)
    def prepared(nu: float) -> list[_Group]:
        return [_Group.of(group, nu) for group in groups]

    def loss(point: np.ndarray) -> float:
        a, b, nu = _decoded(point)
        return -sum(group.loglik(a, b, nu) for group in prepared(nu))

    point, converged = np.array(_START), True
    if groups:
        size = sum(group.size for group in groups) / 200
        start = loss(point)
        options = {"ftol": 0.01 / size, "eps": 1e-6}
        run = scipy.optimize.minimize(
            lambda x: (loss(x) - start) / size, point, method="SLSQP", bounds=_BOUNDS, options=options
        )
        point, converged = run.x, bool(run.success)
    a, b, nu = _decoded(point)
    return Copula(a, b, nu, shrunk_target(t_scores(pits, nu))), converged
