"""Compute the long-run variance of a model.

Plain leverage's L is a sum over past shocks, and each shock's size depends on the state. Given the path of states the
terms are independent, so E[exp(L) M_1 ... M_k] is a likelihood: a filter runs back in time, with a weight for each lag.
Any other factor, the adaptive form included, is simulated from a fixed seed.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.filters.base import Belief, Filter, as_batch
from jaxmsm.model.covariates import NO_COVARIATES
from jaxmsm.model.leaves import Sealed
from jaxmsm.model.leverage import Leverage
from jaxmsm.model.observation import advance_paths, draw_values, initial_observation_state, start_paths
from jaxmsm.model.parameters import concrete
from jaxmsm.model.state_space import StateSpace, filter_for, sector_log_scale, slowest_first, transition_matrices

# Dense near zero, where a volatile sector's shock saturates, and reaching far into a heavy tail.
_GRID = np.linspace(-11, 11, 221)
_NEGLIGIBLE = 1e-6
_TRACED_LAGS, _MAX_LAGS = 2**12, 2**20
_MIN_LAGS, _COUNTED_STEPS, _SIMULATED_STEPS, _MIN_PATHS = 256, 1024, 2**22, 32


def long_run_variance(model: StateSpace) -> Float[Array, ""]:
    """Compute the long-run variance of a return, leaving out the time of day and the exogenous drivers.

    The result is NaN if leverage outlasts the lags that can be summed: a million, or 4,096 when theta is traced.
    """
    factors = [factor for factor in model.factors if factor.data_adapter() is None]
    plain = model.sigma**2 * (model.probs @ model.m) ** model.k
    model = replace(model, _factors=Sealed.of(factors), regression=None, mu=jnp.zeros_like(model.sigma))
    leverage = next((factor for factor in factors if isinstance(factor, Leverage)), None)
    if leverage is None:
        return plain * _simulated_effect(model, _TRACED_LAGS) if factors else plain

    theta = concrete(leverage.theta)
    needed = _TRACED_LAGS if theta is None else math.log(_NEGLIGIBLE) / math.log(max(float(theta), 0.5))
    lags = min(_MAX_LAGS, 1 << int(needed).bit_length())
    if len(factors) == 1 and type(leverage).update is Leverage.update:
        variance = _variance(filter_for(model, "auto"), model, leverage, lags)
    else:
        variance = plain * _simulated_effect(model, max(lags, _MIN_LAGS if len(factors) == 1 else _TRACED_LAGS))
    return jnp.where(leverage.theta**lags < _NEGLIGIBLE**0.5, variance, jnp.nan)


@partial(jax.jit, static_argnums=1)
def _simulated_effect(model: StateSpace, lags: int) -> Float[Array, ""]:
    """Simulate the factors' long-run effect on the variance, as a ratio on the same paths, after a burn-in."""
    steps = lags + max(lags, _COUNTED_STEPS)
    count = max(_SIMULATED_STEPS // steps, _MIN_PATHS)
    keys = jax.random.split(jax.random.key(0), steps + 1)
    start = start_paths(draw_values(model, keys[0], (count, model.k)), initial_observation_state(model))
    sums = jax.lax.scan(lambda paths, key: advance_paths(model, key, paths, NO_COVARIATES)[::2], start, keys[1:])[1]
    with_factors, without = sums[lags:].mean(0)
    return with_factors / without


@partial(jax.jit, static_argnums=(0, 3))
def _variance(filter: Filter, model: StateSpace, leverage: Leverage, lags: int) -> Float[Array, ""]:
    transitions = transition_matrices(model.gamma[slowest_first(model)], model.probs)
    dynamics, stationary = as_batch((filter.dynamics(transitions), filter.initial(model.probs)))
    nodes = jnp.asarray(0.1 * np.sinh(_GRID), model.m.dtype)
    probs = jax.nn.softmax(model.density.log_pdf(nodes) + np.log(np.cosh(_GRID)).astype(nodes.dtype))
    scales = jnp.exp(sector_log_scale(model))
    impacts = leverage.impact(scales[:, None] * nodes)

    def step(belief: Belief, decay: Array) -> tuple[Belief, Array]:
        return filter.update(filter.predict(dynamics, belief), (jnp.exp(decay * impacts) @ probs)[:, None])

    belief, plain = filter.update(stationary, scales[:, None] ** 2)
    decays = jnp.cumprod(jnp.full(lags, leverage.theta).at[0].set(1))
    return model.sigma**2 * plain[0] * jnp.exp(jnp.log(jax.lax.scan(step, belief, decays)[1]).sum())
