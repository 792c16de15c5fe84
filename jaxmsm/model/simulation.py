"""Seeded simulation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.limits import MAX_OBSERVATIONS, check_count, check_result_size
from jaxmsm.model.bivariate import BivariateMSM, simulate_pair
from jaxmsm.model.leverage import Memory
from jaxmsm.model.msm import MSM, blank_memory, check_drift_length, in_current_precision, log_multiplier


class Simulation(NamedTuple):
    """Returns, and for each step and component the index into `model.m` of its hidden value."""

    returns: Float[Array, "n *series"]
    states: Int[Array, "n k"]


def simulate(model: MSM | BivariateMSM, key: PRNGKeyArray | int, n: int) -> Simulation:
    """Draw `n` returns, starting from the stationary law. `key` is a JAX key or an integer seed."""
    model, n = in_current_precision(model, (MSM, BivariateMSM)), check_count("n", n, 1, MAX_OBSERVATIONS)
    check_result_size("The hidden states", n * model.k, "Simulate fewer steps.")
    if isinstance(model, BivariateMSM):
        return Simulation(*simulate_pair(model, as_key(key), n))
    check_drift_length(model, n)
    return _simulate(model, as_key(key), n)


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(check_count("seed", key, 0, 2**31 - 1)) if isinstance(key, int | np.integer) else key


def draw_values(model: MSM, key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "..."]:
    return _inverse_cdf(model, jax.random.uniform(key, shape))


def _inverse_cdf(model: MSM, uniform: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return (uniform[..., None] >= jnp.cumsum(model.probs)[:-1]).sum(-1, dtype=jnp.int32)


def switch(model: MSM, key: PRNGKeyArray, states: Int[Array, "*paths k"]) -> Int[Array, "*paths k"]:
    """One step of the hidden chain."""
    # Given a redraw, uniform / gamma is itself uniform, so one random number does both jobs.
    uniform = jax.random.uniform(key, states.shape)
    return jnp.where(uniform < model.gamma, _inverse_cdf(model, uniform / model.gamma), states)


def emit(model: MSM, memory: Memory, shock: Float[Array, "*paths"]) -> tuple[Memory, Float[Array, "*paths"]]:
    """The leverage's next memory and the demeaned return, for a shock of (M_1 ... M_k)^(1/2) eps."""
    if model.leverage is None:
        return memory, model.sigma * shock
    shock = shock * jnp.exp(memory[0] / 2)
    return model.leverage.advance(memory, shock), model.sigma * shock


@partial(jax.jit, static_argnames="n")
def _simulate(model: MSM, key: PRNGKeyArray, n: int) -> Simulation:
    redraw_key, value_key, noise_key = jax.random.split(key, 3)
    redrawn = jax.random.uniform(redraw_key, (n, model.k)) < model.gamma
    latest_redraw = jax.lax.cummax(jnp.where(redrawn, jnp.arange(n)[:, None], 0))
    states = jnp.take_along_axis(draw_values(model, value_key, (n, model.k)), latest_redraw, axis=0)
    shocks = jnp.exp(log_multiplier(model, states) / 2) * model.density.sample(noise_key, (n,))
    _, demeaned = jax.lax.scan(partial(emit, model), blank_memory(model), shocks)
    return Simulation(model.mu + demeaned, states)
