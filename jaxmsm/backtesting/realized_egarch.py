"""Hansen and Huang's Realized EGARCH (2016), with Student-t returns.

log h' = level + beta (log h - level) + tau_1 z + tau_2 (z^2 - 1) + gamma u
log R  = xi + phi log h + delta_1 z + delta_2 (z^2 - 1) + u,    u ~ N(0, s^2)
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backends.shapes import with_gaps
from jaxmsm.backtesting.windows import BaselineTask, Predictions, best_of, scored
from jaxmsm.model.densities import StudentT

_PADDING = 2048
# The start and the bounds of each.
_PARAMETERS = {
    "mu": (0, -1, 1),
    "level": (-0.3, -5, 5),
    "beta": (0.97, 0, 0.9995),
    "tau_1": (-0.05, -1, 1),
    "tau_2": (0.03, 0, 0.3),
    "gamma": (0.2, 0, 1),
    "xi": (-0.2, -5, 5),
    "phi": (1, 0.3, 1.8),
    "delta_1": (-0.05, -1, 1),
    "delta_2": (0.1, -1, 1),
    "s": (0.55, 0.02, 3),
    "inverse_nu": (0.13, 0.005, 0.48),
}


@jax.jit
def path(point: Float[Array, "12"], returns: Float[Array, " T"], log_measure: Float[Array, " T"]) -> tuple[Array, ...]:
    """log h before each return, the shock that then moves it, and the day's log-likelihood. NaN is a gap."""
    mu, level, beta, tau_1, tau_2, gamma, xi, phi, delta_1, delta_2, s, inverse_nu = point
    seen = ~jnp.isnan(returns)
    measured = ~jnp.isnan(log_measure)

    def step(log_h: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        x, y, has_measure = inputs
        z = (x - mu) * jnp.exp(-log_h / 2)
        u = has_measure * (y - xi - phi * log_h - delta_1 * z - delta_2 * (z * z - 1))
        shock = tau_1 * z + tau_2 * (z * z - 1) + gamma * u
        return jnp.clip(level + beta * (log_h - level) + shock, -15, 15), (log_h, shock, z, u)

    inputs = (jnp.nan_to_num(returns), jnp.nan_to_num(log_measure), measured * 1.0)
    _, (log_h, shocks, z, u) = jax.lax.scan(step, level, inputs)
    loglik = StudentT(1 / inverse_nu).log_pdf(z) - log_h / 2 - measured * (jnp.log(s) + (u / s) ** 2 / 2)
    return log_h, shocks, jnp.where(seen, loglik, 0)


@jax.jit
@jax.value_and_grad
def _loss(point: Float[Array, "12"], returns: Float[Array, " T"], log_measure: Float[Array, " T"]) -> Float[Array, ""]:
    return -path(point, returns, log_measure)[2].sum() / jnp.isfinite(returns).sum()


def predict_realized_egarch(task: BaselineTask) -> Predictions:
    returns = task.returns
    split = task.split
    log_measure = np.log(task.measured())

    def padded(stop: int) -> list[np.ndarray]:
        return [with_gaps(x[:stop], math.ceil(stop / _PADDING) * _PADDING) for x in (returns, log_measure)]

    start = np.array([p[0] for p in _PARAMETERS.values()])
    bounds = [p[1:] for p in _PARAMETERS.values()]
    sample = padded(split)
    calmer = np.where(np.isin(list(_PARAMETERS), ["tau_2", "gamma"]), start / 4, start)
    point = best_of("Realized EGARCH", lambda point: _loss(point, *sample), [start, calmer], bounds, task.mean)
    mu, level, beta = point[:3]
    density = StudentT(1 / point[-1])
    log_h, shocks = (np.asarray(x)[: len(returns)] for x in path(point, *padded(len(returns)))[:2])
    # The shocks are independent, so the mean of each one's factor is what a bootstrap would converge to.
    decays = beta ** np.arange(task.horizon)
    convexity = np.cumprod([1, *(np.exp(decay * shocks[:split]).mean() for decay in decays[:-1])])
    variance = np.exp(level + np.outer(log_h[split:] - level, decays)) * convexity
    return scored(task, mu, density, variance)
