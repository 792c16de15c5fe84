"""Compute independent reference values, in plain NumPy."""

import itertools
from functools import reduce

import numpy as np
from scipy import stats


def states_of(model):
    return np.array(list(itertools.product(range(model.D), repeat=model.k)))


def chain(model):
    """Return the stationary distribution, the full transition matrix and each state's variance."""
    probs = np.asarray(model.probs)
    matrix = reduce(np.kron, [(1 - g) * np.eye(model.D) + g * probs for g in np.asarray(model.gamma)])
    states = states_of(model)
    return probs[states].prod(1), matrix, float(model.sigma) ** 2 * np.asarray(model.m)[states].prod(1)


def densities(model, returns):
    returns = np.asarray(returns) - np.asarray(model.mu)
    return np.nan_to_num(stats.norm.pdf(returns[:, None], scale=np.sqrt(chain(model)[2])), nan=1.0)


def enumerate_paths(model, returns):
    """Compute the log-likelihood and each step's smoothed distribution of the state, by summing over every path."""
    stationary, matrix, _ = chain(model)
    density = densities(model, returns)
    paths = np.array(list(itertools.product(range(len(stationary)), repeat=len(returns))))
    weights = stationary[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * density[np.arange(len(returns)), paths].prod(1)
    posteriors = np.array([np.bincount(step, weights, len(stationary)) for step in paths.T])
    return np.log(weights.sum()), posteriors / weights.sum()


def dense_filter(model, density):
    """Compute the log scores and the filtered distributions, given the density of each return in each state."""
    belief, matrix, _ = chain(model)
    scores, posteriors = [], []
    for row in density:
        belief = belief @ matrix * row
        scores.append(np.log(belief.sum()))
        belief = belief / belief.sum()
        posteriors.append(belief)
    return np.array(scores), np.array(posteriors)


def marginals_of(model, posteriors):
    return np.einsum("ts,skd->tkd", posteriors, np.eye(model.D)[states_of(model)])


def division_recursion(model, returns):
    """Run the paper's Algorithm 1 as printed. Return the log-likelihood, and the last step's q and Q."""
    k, D = model.k, model.D
    m, probs, gamma = (np.asarray(x) for x in (model.m, model.probs, model.gamma))
    heads = sorted((n for n in itertools.product(range(k + 1), repeat=D - 1) if sum(n) <= k), key=sum)

    def less(n, j):
        return n if j == D - 1 else (*n[:j], n[j] - 1, *n[j + 1 :])

    p, total = np.tile(probs, (k, 1)), 0.0
    for x in returns:
        p = (1 - gamma[:, None]) * p + gamma[:, None] * probs
        q = {(0,) * (D - 1): 1.0}
        for row in p:
            q = {n: sum(row[j] * q.get(less(n, j), 0) for j in range(D)) for n in heads}
        left_out = [{} for _ in p]
        for row, Q in zip(p, left_out, strict=True):
            for n in (n for n in heads if sum(n) < k):
                Q[n] = (q[n] - sum(row[j] * Q.get(less(n, j), 0) for j in range(D - 1))) / row[-1]
        scale = {n: float(model.sigma) * np.sqrt(np.prod(m ** np.array([*n, k - sum(n)]))) for n in heads}
        omega = {n: np.exp(-0.5 * (x / s) ** 2) / (s * np.sqrt(2 * np.pi)) for n, s in scale.items()}
        c = sum(omega[n] * q[n] for n in heads)
        p = p * [[sum(Q.get(less(n, j), 0) * omega[n] for n in heads) for j in range(D)] for Q in left_out] / c
        total += np.log(c)
    return total, q, left_out


def finite_differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([(np.asarray(function(point + h)) - np.asarray(function(point - h))) / (2 * step) for h in shifts])
