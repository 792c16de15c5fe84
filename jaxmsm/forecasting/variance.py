"""Forecasts of the variance of a return about its conditional mean."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.lanes import add_lane
from jaxmsm.engine.problem import Extras, FilterState, slowest_first
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Belief, Filter, PerLane
from jaxmsm.forecasting.futures import simulate_ahead
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.limits import MAX_HORIZON, MAX_PATHS, check_count, check_result_size
from jaxmsm.model.msm import MSM

_ORIGINS = 32
_SIMULATED_NUMBERS = 2**20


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


def _closed_form(kernel: Filter, model: MSM, belief: Belief, horizon: int) -> Float[Array, "lanes horizon"]:
    """E[prod M_l at t+h] = E[prod (rho_l^h M_l + (1 - rho_l^h) E M)], with rho = 1 - gamma."""
    log_rho = jnp.log1p(-model.gamma[slowest_first(model)])[:, None]
    mean = model.probs @ model.m

    def at(ahead: Array) -> PerLane:
        return kernel.expect_product(belief, add_lane(mean + jnp.exp(ahead * log_rho) * (model.m - mean)))

    return jax.lax.map(at, jnp.arange(1, horizon + 1)).T


@quick_jit(0, 4, 5)
def _variances(
    kernel: Filter, model: MSM, states: FilterState, seed: Array, horizon: int, paths: int
) -> Float[Array, "lanes horizon"]:
    multipliers = _closed_form(kernel, model, states.belief, horizon)
    if model.leverage is not None and hasattr(model.leverage, "expected"):
        return model.sigma**2 * model.leverage.expected(states.memory, multipliers.T, model.density).T
    plain = model.sigma**2 * multipliers
    if not is_simulated(model, horizon):
        return plain * jnp.exp(states.memory[0])[:, None]

    # Only leverage's effect is simulated, as a ratio on the same paths, so most of the noise cancels.
    # Origins share their random numbers, which makes a forecast independent of what else was asked for.
    def ratio(multiplier: Array, level: Array, _: Array) -> Array:
        return (multiplier * jnp.exp(level)).sum() / multiplier.sum()

    # The mean has no effect on leverage, so any regressors may be zero.
    still = Extras(
        jnp.zeros(horizon), None, None if model.regression is None else jnp.zeros((horizon, len(model.regression.beta)))
    )

    def effect(state: FilterState) -> Float[Array, " horizon"]:
        return simulate_ahead(kernel, model, state, jax.random.key(seed), still, paths, ratio)

    by_origin = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), states)
    return plain * jax.lax.map(effect, by_origin, batch_size=_origins_at_once(paths * model.k))


def _origins_at_once(numbers: int) -> int:
    return 1 << max(0, (_SIMULATED_NUMBERS // numbers).bit_length() - 1)


def from_state(tracker: Tracker, state: FilterState, outlook: Outlook) -> Float[np.ndarray, "1 horizon"]:
    return _from_states(tracker, add_lane(jax.tree.map(np.asarray, state)), outlook)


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
            rows.append(_from_states(tracker, group, outlook)[: steps - first])
    return np.concatenate(rows)


def _from_states(tracker: Tracker, states: FilterState, outlook: Outlook) -> Float[np.ndarray, "lanes horizon"]:
    return np.asarray(_variances(tracker.kernel, tracker.model, states, outlook.seed, outlook.horizon, outlook.paths))
