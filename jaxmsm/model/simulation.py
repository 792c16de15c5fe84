"""Seeded simulation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.limits import MAX_OBSERVATIONS, check_count, check_result_size
from jaxmsm.model.bivariate import BivariateMSM, simulate_pair
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, check_drift_length, in_current_precision, log_multiplier, range_check
from jaxmsm.model.observation import Memory, blank_memory, drift, emit


class Simulation(NamedTuple):
    """Returns, and for each step and component the index into `model.m` of its hidden value."""

    returns: Float[Array, "n *series"]
    states: Int[Array, "n k"]


def simulate(model: MSM | BivariateMSM, key: PRNGKeyArray | int, n: int, inputs: PyTree = None) -> Simulation:
    """Draw `n` returns of a `model`, starting from the stationary law.

    `key` is a JAX key or an integer seed. `inputs` is what the model's factors read, with `n` rows.
    """
    model, n = in_current_precision(model, (MSM, BivariateMSM)), check_count("n", n, 1, MAX_OBSERVATIONS)
    check_result_size("The hidden states", n * model.k, "Simulate fewer steps.")
    if isinstance(model, BivariateMSM):
        return Simulation(*simulate_pair(model, as_key(key), n))
    check_drift_length(model, n)
    return _simulate(model, as_key(key), n, as_covariates(inputs, n))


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


class Paths(NamedTuple):
    """Many futures at one date."""

    states: Int[Array, "paths k"]
    memory: Memory


def start_paths(states: Int[Array, "paths k"], memory: Memory) -> Paths:
    return Paths(states.astype(jnp.int8), jax.tree.map(lambda x: jnp.broadcast_to(x, (len(states), *x.shape)), memory))


def advance_paths(
    model: MSM, key: PRNGKeyArray, paths: Paths, row: Covariates
) -> tuple[Paths, Float[Array, " paths"], Float[Array, "2"]]:
    """The paths a step later, their returns, and the sums of their multipliers with the factors and without."""
    switch_key, noise_key = jax.random.split(key)
    states = switch(model, switch_key, paths.states).astype(jnp.int8)
    multiplier = model.m[states].prod(-1)
    shocks = jnp.sqrt(multiplier) * model.density.sample(noise_key, (len(states),))
    emit_all = jax.vmap(emit, (None, 0, 0, None, None))
    memory, returns, levels = emit_all(model, paths.memory, shocks, drift(model, row.regressors), row)
    return Paths(states, memory), returns, jnp.stack([(multiplier * jnp.exp(levels)).sum(), multiplier.sum()])


@partial(jax.jit, static_argnames="n")
def _simulate(model: MSM, key: PRNGKeyArray, n: int, covariates: Covariates) -> Simulation:
    redraw_key, value_key, noise_key = jax.random.split(key, 3)
    redrawn = jax.random.uniform(redraw_key, (n, model.k)) < model.gamma
    latest_redraw = jax.lax.cummax(jnp.where(redrawn, jnp.arange(n)[:, None], 0))
    states = jnp.take_along_axis(draw_values(model, value_key, (n, model.k)), latest_redraw, axis=0)
    shocks = jnp.exp(log_multiplier(model, states) / 2) * model.density.sample(noise_key, (n,))
    steps = shocks + range_check(model), jnp.broadcast_to(drift(model, covariates.regressors), n), covariates
    returns = jax.lax.scan(lambda memory, step: emit(model, memory, *step)[:2], blank_memory(model), steps)[1]
    return Simulation(returns, states)
