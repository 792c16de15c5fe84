"""The long-run variance under leverage.

L is a sum over past shocks, and each shock's size depends on the state. Given the path of states the terms are
independent, so E[exp(L) M_1 ... M_k] is a likelihood: a filter runs back in time, with a weight for each lag.
A form whose shocks depend on more of the past, as the adaptive one's do, is simulated from a fixed seed.
"""

import math
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.lanes import add_lane
from jaxmsm.engine.problem import sector_log_scale, slowest_first
from jaxmsm.filters.base import Belief, Filter
from jaxmsm.filters.choice import filter_for
from jaxmsm.model.checks import concrete
from jaxmsm.model.leverage import Leverage
from jaxmsm.model.msm import MSM
from jaxmsm.model.rates import transition_matrices
from jaxmsm.model.simulation import draw_values, switch

# Dense near zero, where a loud sector's shock saturates, and reaching far into a heavy tail.
_GRID = np.linspace(-11, 11, 221)
_NEGLIGIBLE = 1e-6
_TRACED_LAGS, _MOST_LAGS = 2**12, 2**20
_FEWEST_LAGS, _COUNTED_STEPS, _SIMULATED_STEPS, _FEWEST_PATHS = 256, 1024, 2**22, 32


def leveraged_variance(model: MSM) -> Float[Array, ""]:
    """NaN if leverage outlasts the lags that can be summed: a million, or 4,096 when theta is traced."""
    assert model.leverage is not None
    theta = concrete(model.leverage.theta)
    needed = _TRACED_LAGS if theta is None else math.log(_NEGLIGIBLE) / math.log(max(float(theta), 0.5))
    lags = min(_MOST_LAGS, 1 << int(needed).bit_length())
    if type(model.leverage).advance is not Leverage.advance:
        return _simulated_variance(model, max(lags, _FEWEST_LAGS))
    return _variance(filter_for(model, "auto"), model, lags)


@partial(jax.jit, static_argnums=1)
def _simulated_variance(model: MSM, lags: int) -> Float[Array, ""]:
    """Only leverage's effect is simulated, as a ratio on the same paths, and only once its start is forgotten."""
    leverage, steps = cast(Leverage, model.leverage), lags + max(lags, _COUNTED_STEPS)
    paths, keys = max(_SIMULATED_STEPS // steps, _FEWEST_PATHS), jax.random.split(jax.random.key(0), steps + 1)

    def step(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        (states, memory), (switch_key, noise_key) = carry, jax.random.split(key)
        states = switch(model, switch_key, states)
        multiplier = model.m[states].prod(-1)
        variance = multiplier * jnp.exp(memory[0])
        shock = jnp.sqrt(variance) * model.density.sample(noise_key, (paths,))
        return (states, leverage.advance(memory, shock)), jnp.stack([variance.mean(), multiplier.mean()])

    start = draw_values(model, keys[0], (paths, model.k)), jnp.zeros((leverage.memory_size, paths), model.m.dtype)
    with_leverage, without = jax.lax.scan(step, start, keys[1:])[1][lags:].mean(0)
    variance = model.sigma**2 * (model.probs @ model.m) ** model.k * with_leverage / without
    return jnp.where(leverage.theta**lags < _NEGLIGIBLE**0.5, variance, jnp.nan)


@partial(jax.jit, static_argnums=(0, 2))
def _variance(kernel: Filter, model: MSM, lags: int) -> Float[Array, ""]:
    assert model.leverage is not None
    transitions = transition_matrices(model.gamma[slowest_first(model)], model.probs)
    dynamics, stationary = add_lane((kernel.dynamics(transitions), kernel.initial(model.probs)))
    nodes = jnp.asarray(0.1 * np.sinh(_GRID), model.m.dtype)
    chances = jax.nn.softmax(model.density.log_pdf(nodes) + np.log(np.cosh(_GRID)).astype(nodes.dtype))
    scales = jnp.exp(sector_log_scale(model))
    impacts = model.leverage.impact(scales[:, None] * nodes)

    def step(belief: Belief, decay: Array) -> tuple[Belief, Array]:
        return kernel.update(kernel.predict(dynamics, belief), (jnp.exp(decay * impacts) @ chances)[:, None])

    belief, plain = kernel.update(stationary, scales[:, None] ** 2)
    decays = jnp.cumprod(jnp.full(lags, model.leverage.theta).at[0].set(1))
    variance = model.sigma**2 * plain[0] * jnp.exp(jnp.log(jax.lax.scan(step, belief, decays)[1]).sum())
    return jnp.where(decays[-1] < _NEGLIGIBLE**0.5, variance, jnp.nan)
