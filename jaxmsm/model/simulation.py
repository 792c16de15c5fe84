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
from jaxmsm.model.msm import (
    MSM,
    blank_memory,
    check_drift_length,
    drift,
    in_current_precision,
    leverage_memory,
    log_multiplier,
    with_lags,
)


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


def emit(
    model: MSM, memory: Memory, shock: Float[Array, "*paths"], drift: Array, factor: Array | float = 1.0
) -> tuple[Memory, Float[Array, "*paths"]]:
    """The next memory and the return, for a shock of (M_1 ... M_k)^(1/2) eps. `factor` is a known one in its size."""
    own, recent = jnp.split(memory, [leverage_memory(model)])
    if model.leverage is not None:
        shock = shock * jnp.exp(own[0] / 2)
        own = model.leverage.advance(own, shock)
    outcome = with_lags(model, drift, memory) + factor * (model.sigma * shock)
    return jnp.concatenate([own, outcome[None], recent])[:-1], outcome


@partial(jax.jit, static_argnames="n")
def _simulate(model: MSM, key: PRNGKeyArray, n: int) -> Simulation:
    redraw_key, value_key, noise_key = jax.random.split(key, 3)
    redrawn = jax.random.uniform(redraw_key, (n, model.k)) < model.gamma
    latest_redraw = jax.lax.cummax(jnp.where(redrawn, jnp.arange(n)[:, None], 0))
    states = jnp.take_along_axis(draw_values(model, value_key, (n, model.k)), latest_redraw, axis=0)
    shocks = jnp.exp(log_multiplier(model, states) / 2) * model.density.sample(noise_key, (n,))
    steps = shocks, jnp.broadcast_to(drift(model, None), n)
    return Simulation(
        jax.lax.scan(lambda memory, step: emit(model, memory, *step), blank_memory(model), steps)[1], states
    )
