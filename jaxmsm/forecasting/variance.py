"""Forecasts of the variance of a return about its conditional mean."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.lanes import add_lane
from jaxmsm.engine.problem import Extras, FilterState, slowest_first
from jaxmsm.engine.stepping import in_blocks, scan_first
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Filter, PerLane
from jaxmsm.forecasting.futures import simulate_ahead
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.limits import MAX_HORIZON, MAX_PATHS, check_count, check_result_size
from jaxmsm.model.msm import MSM

_ORIGINS = 32


@dataclass(frozen=True)
class Outlook:
    """How far to look, and how to simulate where there is no closed form."""

    horizon: int
    paths: int
    seed: int

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, 1, MAX_HORIZON)
        check_count("paths", self.paths, 100, MAX_PATHS)
        check_count("seed", self.seed, 0, 2**31 - 1)


def is_simulated(model: MSM, horizon: int) -> bool:
    return horizon > 1 and model.leverage is not None and not hasattr(model.leverage, "expected")


@quick_jit(0)
def _closed_form(
    kernel: Filter, model: MSM, states: FilterState, count: Array, outlook: PyTree, horizons: Array
) -> tuple[PyTree, Float[Array, "block lanes"]]:
    """E[prod M_l at t+h] = E[prod (rho_l^h M_l + (1 - rho_l^h) E M)], with rho = 1 - gamma."""
    log_rho = jnp.log1p(-model.gamma[slowest_first(model)])[:, None]
    mean, leverage = model.probs @ model.m, cast(Any, model.leverage)

    def step(outlook: PyTree, ahead: Array) -> tuple[PyTree, PerLane]:
        variance = kernel.expect_product(states.belief, add_lane(mean + jnp.exp(ahead * log_rho) * (model.m - mean)))
        if outlook is not None:
            outlook, variance = leverage.expected(outlook, variance, model.density)
        return outlook, model.sigma**2 * variance

    return scan_first(count, step, outlook, horizons)


def _leverage_effect(tracker: Tracker, state: FilterState, outlook: Outlook) -> Float[np.ndarray, " horizon"]:
    """Only this is simulated, as a ratio on the same paths, so most of the noise cancels.

    Origins share their random numbers, which makes a forecast independent of what else was asked for.
    """
    # The mean has no effect on leverage, so any regressors may be zero.
    regression, horizon = tracker.model.regression, outlook.horizon
    still = Extras(np.zeros(horizon), None, None if regression is None else np.zeros((horizon, len(regression.beta))))
    blocks = simulate_ahead([(tracker, state)], jax.random.key(outlook.seed), still, outlook.paths)
    with_leverage, without = np.vstack([steps.multipliers for steps in blocks]).T
    return with_leverage / without


def from_state(tracker: Tracker, state: FilterState, outlook: Outlook) -> Float[np.ndarray, "1 horizon"]:
    return _from_states(tracker, add_lane(jax.tree.map(np.asarray, state)), 1, outlook)


def from_every_origin(
    tracker: Tracker, sample: Sample, state: FilterState | None, outlook: Outlook
) -> Float[np.ndarray, "T horizon"]:
    """Row t uses the returns up to and including t. Any time-of-day factor is left to the caller."""
    check_result_size("The forecasts", len(sample) * outlook.horizon, "Use a later start or a shorter horizon.")
    rows = []
    for chunk, steps, _ in tracker.chunks(sample, state):
        states = jax.tree.map(np.asarray, FilterState(chunk.posterior, chunk.next_memory))
        # In narrower groups than a chunk, so that little is simulated for its padding.
        for first in range(0, steps, _ORIGINS):
            group = jax.tree.map(partial(np.take, indices=first + np.arange(_ORIGINS), axis=-1, mode="clip"), states)
            rows.append(_from_states(tracker, group, min(_ORIGINS, steps - first), outlook))
    return np.concatenate(rows)


def _from_states(
    tracker: Tracker, states: FilterState, count: int, outlook: Outlook
) -> Float[np.ndarray, "count horizon"]:
    """From the first `count` lanes."""
    model, leverage = tracker.model, cast(Any, tracker.model.leverage)
    start = leverage.outlook(states.memory) if hasattr(leverage, "expected") else None
    blocks = in_blocks(partial(_closed_form, tracker.kernel, model, states), start, np.arange(1, outlook.horizon + 1))
    variances = np.vstack(list(blocks)).T[:count]
    if start is not None:
        return variances
    if not is_simulated(model, outlook.horizon):
        return variances * np.exp(states.memory[0, :count, None])
    origins = (jax.tree.map(partial(np.take, indices=lane, axis=-1), states) for lane in range(count))
    return variances * [_leverage_effect(tracker, state, outlook) for state in origins]
