"""What `speed.py` compares with. Each takes a binomial model's numbers, and gives the log-likelihood."""

from functools import reduce

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxmsm


def dense(model: jaxmsm.MSM, returns: np.ndarray) -> float:
    """A vector times the full matrix, in BLAS on all cores: the R packages' algorithm."""
    matrix = reduce(np.kron, [(1 - rate) * np.eye(2) + rate / 2 for rate in np.asarray(model.gamma)])
    variances = float(model.sigma) ** 2 * reduce(np.kron, [np.asarray(model.m)] * model.k)
    distinct, sector = np.unique(variances.round(14), return_inverse=True)
    densities = np.exp(-(returns[:, None] ** 2) / (2 * distinct)) / np.sqrt(2 * np.pi * distinct)
    return _forward(np.full(len(matrix), 1 / len(matrix)), matrix, densities, sector)


def dense_pair(model: jaxmsm.BivariateMSM, returns: np.ndarray) -> float:
    """Like `dense`, with one density for each of the (k + 1)^2 sectors."""
    matrix, belief = (reduce(np.kron, np.asarray(factors)) for factors in (model.transitions, model.probs))
    variances = np.column_stack([reduce(np.kron, [own] * model.k) for own in np.asarray(model.m).T])
    distinct, sector = np.unique((variances * np.asarray(model.sigma) ** 2).round(12), axis=0, return_inverse=True)
    (u, v), rho = returns.T[:, :, None] / np.sqrt(distinct.T[:, None]), float(model.rho)
    densities = np.exp(-(u**2 - 2 * rho * u * v + v**2) / (2 - 2 * rho**2)) / np.sqrt(distinct.prod(1) * (1 - rho**2))
    return _forward(belief, matrix, densities / (2 * np.pi), sector.ravel())


def _forward(belief: np.ndarray, matrix: np.ndarray, densities: np.ndarray, sector: np.ndarray) -> float:
    normalisers = np.empty(len(densities))
    for step, density in enumerate(densities):
        belief = belief @ matrix * density[sector]
        normalisers[step] = belief.sum()
        belief /= normalisers[step]
    return float(np.log(normalisers).sum())


def dynamax(model: jaxmsm.MSM, returns: jax.Array) -> jax.Array:
    from dynamax.hidden_markov_model import hmm_filter

    matrix = reduce(jnp.kron, [(1 - rate) * jnp.eye(2) + rate / 2 for rate in model.gamma])
    scales = model.sigma * jnp.sqrt(reduce(jnp.kron, [model.m] * model.k))
    log_densities = jax.scipy.stats.norm.logpdf(returns[:, None], scale=scales)
    return hmm_filter(jnp.full(len(matrix), 1 / len(matrix)), matrix, log_densities).marginal_loglik


def loop(method: str, model: jaxmsm.MSM, returns: np.ndarray) -> float:
    """The same recursion as `method`, as a scalar compiled loop."""
    high, low = np.asarray(model.m)
    counts = np.arange(model.k + 1)
    variances = float(model.sigma) ** 2 * high**counts * low ** (model.k - counts)
    recursion = _sector if method == "sector" else _nested
    return recursion(returns, np.asarray(model.gamma), -0.5 / variances, -0.5 * np.log(2 * np.pi * variances))


_compiled = numba.njit(fastmath=True, error_model="numpy")


@_compiled
def _weigh(x: float, slopes: np.ndarray, intercepts: np.ndarray, weights: np.ndarray) -> float:
    peak = -1e300
    for n in range(len(weights)):
        weights[n] = slopes[n] * x * x + intercepts[n]
        peak = max(peak, weights[n])
    for n in range(len(weights)):
        weights[n] = np.exp(weights[n] - peak)
    return peak


@_compiled
def _sector(returns: np.ndarray, gamma: np.ndarray, slopes: np.ndarray, intercepts: np.ndarray) -> float:
    k, total = len(gamma), 0.0
    high, evidence, partials, back = np.full(k, 0.5), np.empty(k), np.zeros((k, k + 1)), np.empty(k + 1)
    partials[0, 0] = 1
    for x in returns:
        peak = _weigh(x, slopes, intercepts, back)
        for level in range(k):
            high[level] += gamma[level] * (0.5 - high[level])
        for level in range(1, k):
            p = high[level - 1]
            partials[level, 0] = (1 - p) * partials[level - 1, 0]
            for n in range(level):
                partials[level, n + 1] = (1 - p) * partials[level - 1, n + 1] + p * partials[level - 1, n]
        for level in range(k - 1, -1, -1):
            p, given_high = high[level], 0.0
            for n in range(level + 1):
                given_high += partials[level, n] * back[n + 1]
                back[n] = (1 - p) * back[n] + p * back[n + 1]
            evidence[level] = given_high
        for level in range(k):
            high[level] *= evidence[level] / back[0]
        total += np.log(back[0]) + peak
    return total


@_compiled
def _nested(returns: np.ndarray, gamma: np.ndarray, slopes: np.ndarray, intercepts: np.ndarray) -> float:
    k, total = len(gamma), 0.0
    # Shifted by one, so that a border of zeros stands in for the missing neighbours.
    high, joint = np.full((k, k + 2), 0.5), np.zeros((k + 1, k + 2, k + 2))
    predicted, back = np.empty((k, k)), np.empty(k + 1)
    joint[0, 1, 1] = 1
    for x in returns:
        peak = _weigh(x, slopes, intercepts, back)
        for level in range(k):
            flip = gamma[level] / 2
            for n in range(level + 1):
                mass, was_high = 0.0, 0.0
                for o in range(level + 1):
                    mass += joint[level, n + 1, o + 1]
                    was_high += joint[level, n + 1, o + 1] * high[level, o + 1]
                predicted[level, n] = (1 - 2 * flip) * was_high / mass + flip
            for n in range(level + 2 if level < k - 1 else 0):
                for o in range(level + 2):
                    from_low = (1 - flip) * joint[level, n + 1, o + 1] + flip * joint[level, n, o + 1]
                    from_high = flip * joint[level, n + 1, o] + (1 - flip) * joint[level, n, o]
                    joint[level + 1, n + 1, o + 1] = (1 - high[level, o + 1]) * from_low + high[level, o] * from_high
        for level in range(k - 1, -1, -1):
            for n in range(level + 1):
                up = predicted[level, n] * back[n + 1]
                back[n] = (1 - predicted[level, n]) * back[n] + up
                high[level, n + 1] = up / (back[n] + 1e-300)
        total += np.log(back[0]) + peak
    return total
