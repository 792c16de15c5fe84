"""A Student-t copula whose correlations follow Engle's (2002) DCC recursion.

It sees each return only as its probability integral transform. NaN is a missing one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from jaxtyping import Float

from jaxmsm.multivariate.target import Square, normalised, pairwise, shrunk_target

Table = Float[np.ndarray, "T N"]

_LOGITS = np.linspace(-23, 23, 921)
_GROUP_SIZE, _MOST_GROUPS = 20, 5
_TWINS = 0.9995
# The coordinates are log(a), log(1 - a - b) and 10 / nu.
_START = (np.log(0.01), np.log(0.01), 1.0)
_BOUNDS = (tuple(np.log([1e-5, 0.25])), tuple(np.log([2e-4, 0.7])), (0.05, 10 / 3))


def t_scores(pits: Table, nu: float) -> Table:
    """Quantiles of a t of variance one. A spline is many times quicker than inverting each, and good to 1e-7."""
    nodes = -np.sign(_LOGITS) * scipy.special.stdtrit(nu, scipy.special.expit(-np.abs(_LOGITS)))
    spline = scipy.interpolate.CubicSpline(_LOGITS, nodes * np.sqrt(1 - 2 / nu))
    return spline(scipy.special.logit(pits).clip(_LOGITS[0], _LOGITS[-1]))


def _news(scores: Table, target: Square) -> Iterator[Square]:
    """Each date's outer product. Where scores are missing, its expectation under the target, given the others."""
    precision, pattern = np.linalg.inv(target), None
    for row, missing in zip(np.nan_to_num(scores), np.isnan(scores), strict=True):
        if not missing.any():
            yield row[:, None] * row
            continue
        if pattern != (pattern := missing.tobytes()):
            block, spread = np.ix_(missing, missing), np.zeros_like(target)
            spread[block] = np.linalg.inv(precision[block])
        row = row - spread @ (precision @ row)
        yield row[:, None] * row + spread


def _all_news(scores: Table, target: Square) -> Float[np.ndarray, "T N N"]:
    news, gaps = scores[:, :, None] * scores[:, None], np.isnan(scores).any(1)
    news[gaps] = np.reshape(list(_news(scores[gaps], target)), (-1, *target.shape))
    return news


def _log_t(nu: float, size: np.ndarray | int, distance: np.ndarray) -> np.ndarray:
    constant = scipy.special.gammaln((nu + size) / 2) - scipy.special.gammaln(nu / 2)
    return constant - size / 2 * np.log(np.pi * (nu - 2)) - (nu + size) / 2 * np.log1p(distance / (nu - 2))


def _log_density(nu: float, states: Float[np.ndarray, "T N N"], scores: Table) -> Float[np.ndarray, " T"]:
    """Of the scores that are there, given the recursion's matrices."""
    seen, size = np.isfinite(scores), scores.shape[1]
    variances = np.diagonal(states, 0, 1, 2)
    # With the scores as one more row, the Cholesky factor's last row is their whitened form.
    bordered = np.zeros((len(scores), size + 1, size + 1))
    bordered[:, :size, :size] = states if seen.all() else states * (seen[:, :, None] & seen[:, None])
    bordered[:, range(size), range(size)], bordered[:, size, size] = variances, 1e30
    bordered[:, size, :size] = np.nan_to_num(scores) * np.sqrt(variances)
    factor = np.linalg.cholesky(bordered)
    half_log_determinant = np.log(np.diagonal(factor, 0, 1, 2)[:, :size] / np.sqrt(variances)).sum(1)
    joint = _log_t(nu, seen.sum(1), (factor[:, size, :size] ** 2).sum(1)) - half_log_determinant
    return joint - np.nansum(_log_t(nu, 1, scores**2), 1)


@dataclass(frozen=True, eq=False)
class Copula:
    a: float
    b: float
    nu: float
    target: Square

    def states(self, pits: Table) -> Iterator[Square]:
        """The matrix before each date and after the last. `normalised` makes it a correlation."""
        state, pull = self.target, (1 - self.a - self.b) * self.target
        for news in _news(t_scores(pits, self.nu), self.target):
            yield state
            state = pull + self.a * news + self.b * state
        yield state

    def log_densities(self, pits: Table) -> Float[np.ndarray, " T"]:
        steps = zip(self.states(pits), t_scores(pits, self.nu), strict=False)
        return np.concatenate([_log_density(self.nu, state[None], row[None]) for state, row in steps])

    def ahead(self, state: Square, steps: int) -> Square:
        """The correlations, that many steps after `state`."""
        return normalised(self.target + (self.a + self.b) ** steps * (state - self.target))


def _groups(pits: Table) -> list[np.ndarray]:
    """Assets that share a span go together. The choice rests on the data, not on the columns' order."""
    seen, scores = np.isfinite(pits), t_scores(pits, 10.0)
    order = np.lexsort([np.nansum(scores**2, 0), seen[::-1].argmax(0), seen.argmax(0)])
    # The likelihood of a series and its copy has no maximum.
    order = order[np.triu(np.abs(pairwise(scores[:, order])[0])).max(0) < _TWINS]
    groups = np.array_split(order, -(-len(order) // _GROUP_SIZE))
    return [groups[int(i)] for i in np.linspace(0, len(groups) - 1, min(len(groups), _MOST_GROUPS))]


def _decoded(point: np.ndarray) -> tuple[float, float, float]:
    return float(np.exp(point[0])), float(1 - np.exp(point[:2]).sum()), float(10 / point[2])


def fit_copula(pits: Table) -> tuple[Copula, bool]:
    """By composite likelihood: the sum of those of a few groups of assets. Also says whether it converged."""
    groups = [pits[:, group][np.isfinite(pits[:, group]).any(1)] for group in _groups(pits) if len(group) > 1]

    @lru_cache(maxsize=1)
    def prepared(nu: float) -> list[tuple[Table, Square, np.ndarray]]:
        scored = [(scores, shrunk_target(scores)) for scores in (t_scores(group, nu) for group in groups)]
        return [(scores, target, _all_news(scores, target) - target) for scores, target in scored]

    def loss(point: np.ndarray) -> float:
        a, b, nu = _decoded(point)
        return -sum(
            _log_density(nu, target + scipy.signal.lfilter([0, a], [1, -b], surprises, axis=0), scores).sum()
            for scores, target, surprises in prepared(nu)
        )

    point, converged = np.array(_START), True
    if groups:
        size, start = sum(group.size for group in groups) / 200, loss(point)
        options = {"ftol": 0.01 / size, "eps": 1e-6}
        run = scipy.optimize.minimize(
            lambda x: (loss(x) - start) / size, point, method="SLSQP", bounds=_BOUNDS, options=options
        )
        point, converged = run.x, bool(run.success)
    a, b, nu = _decoded(point)
    return Copula(a, b, nu, shrunk_target(t_scores(pits, nu))), converged
