"""Value at risk, expected shortfall and probability integral transforms.

Both risk measures are losses: positive numbers in the returns' units.
"""

from functools import partial
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.problem import FilterState, sector_log_scale
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Filter
from jaxmsm.forecasting.futures import simulate_ahead
from jaxmsm.forecasting.tracker import Chunk, Tracker
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.model.msm import MSM

_QUANTILE_TOLERANCE = 1e-12
_QUANTILE_STEPS = 100
_FEWEST_TAIL_PATHS = 10


def check_alpha(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 0.5:
        raise InputError(f"alpha is the tail probability, between 0 and 0.5: 0.01 gives the 99% VaR. Got {alpha!r}.")
    return float(alpha)


class Mixture(NamedTuple):
    """The one-step predictive law of demeaned returns: a scale mixture over the sectors."""

    weights: Float[np.ndarray, "T S"]
    scales: Float[np.ndarray, "T S"]


@partial(jax.jit, static_argnums=0)
def _predictive(kernel: Filter, model: MSM, chunk: Chunk) -> tuple[Array, Array]:
    return kernel.sector_law(chunk.predicted).T, model.sigma * jnp.exp(
        chunk.level[:, None] / 2 + sector_log_scale(model)
    )


def _mixture(kernel: Filter, model: MSM, chunk: Chunk) -> Mixture:
    return Mixture(*map(np.asarray, _predictive(kernel, model, chunk)))


def _tail(model: MSM, mixture: Mixture, alpha: float) -> Float[np.ndarray, "T 2"]:
    law, (weights, scales) = model.density.as_scipy(), mixture
    # Each sector's own quantile brackets the mixture's. Newton steps fall back on bisection outside it.
    standard = law.ppf(alpha)
    low, high = standard * scales.max(1), standard * scales.min(1)
    quantile = standard * np.sqrt((weights * scales**2).sum(1))
    for _ in range(_QUANTILE_STEPS):
        z = quantile[:, None] / scales
        excess = (weights * law.cdf(z)).sum(1) - alpha
        settled = np.abs(excess) < _QUANTILE_TOLERANCE * alpha
        if settled.all():
            break
        low, high = np.where(excess < 0, quantile, low), np.where(excess > 0, quantile, high)
        newton = quantile - excess / np.maximum((weights * law.pdf(z) / scales).sum(1), 1e-200)
        quantile = np.where(settled, quantile, np.where((low < newton) & (newton < high), newton, -np.sqrt(low * high)))
    tail_mean = (weights * scales * model.density.partial_mean(quantile[:, None] / scales)).sum(1) / alpha
    return -(float(model.mu) + np.column_stack([quantile, tail_mean]))


def one_step_risk(
    tracker: Tracker, returns: Float[np.ndarray, " T"], state: FilterState | None, alpha: float
) -> Float[np.ndarray, "T 2"]:
    """VaR and expected shortfall of each return, given those before it."""
    return tracker.table(
        lambda kernel, model, chunk: _tail(model, _mixture(kernel, model, chunk), alpha), returns, state
    )


def integral_transform(tracker: Tracker, returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """The predictive probability of a return below the one seen, drawn evenly across a censored zero's tick."""
    law, parts, first = tracker.model.density.as_scipy(), [], 0
    half_ticks = np.where(returns == 0, 0 if tracker.model.tick is None else float(tracker.model.tick) / 2, 0)
    # Seeded, and by position, so that an update leaves the earlier values as they were.
    shares = np.random.default_rng(0).random(len(returns))
    for chunk, steps, _ in tracker.chunks(returns, None):
        weights, scales = (x[:steps] for x in _mixture(tracker.kernel, tracker.model, chunk))
        rows = slice(first, first + steps)
        edges = returns[rows] - float(tracker.model.mu) + [-half_ticks[rows], half_ticks[rows]]
        low, high = (weights * law.cdf(edges[..., None] / scales)).sum(-1)
        parts.append(low + shares[rows] * (high - low))
        first += steps
    return np.concatenate(parts).clip(0, 1)


@partial(jax.jit, static_argnums=(0, 4, 5, 6))
def _simulated_tail(
    kernel: Filter, model: MSM, state: FilterState, seed: Array, horizon: int, paths: int, worst: int
) -> Float[Array, "horizon 2"]:
    def measure(_multiplier: Array, _level: Array, cumulative: Array) -> Array:
        losses = jax.lax.top_k(-cumulative, worst)[0]
        return jnp.stack([losses[-1], losses.mean()])

    return simulate_ahead(kernel, model, state, jax.random.key(seed), horizon, paths, measure)


def risk_ahead(tracker: Tracker, state: FilterState, alpha: float, outlook: Outlook) -> Float[np.ndarray, "horizon 2"]:
    """VaR and expected shortfall of the sum of the next 1..horizon returns."""
    first = one_step_risk(tracker, np.full(1, np.nan), state, alpha)
    if outlook.horizon == 1:
        return first
    worst = round(alpha * outlook.paths)
    if worst < _FEWEST_TAIL_PATHS:
        raise InputError(
            f"alpha = {alpha:g} leaves {worst} paths in the tail; raise paths to {_FEWEST_TAIL_PATHS / alpha:.0f} "
            "or more."
        )
    later = _simulated_tail(tracker.kernel, tracker.model, state, outlook.seed, outlook.horizon, outlook.paths, worst)
    return np.vstack([first, np.asarray(later)[1:]])
