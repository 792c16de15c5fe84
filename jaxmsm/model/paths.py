"""Many simulated futures, a step at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.model.covariates import Covariates
from jaxmsm.model.observation import Draw, ObservationState, drift, next_return
from jaxmsm.model.state_space import StateSpace


def draw_values(model: StateSpace, key: PRNGKeyArray, shape: tuple[int, ...]) -> Int[Array, "..."]:
    return _inverse_cdf(model, jax.random.uniform(key, shape))


def _inverse_cdf(model: StateSpace, uniform: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return (uniform[..., None] >= jnp.cumsum(model.probs)[:-1]).sum(-1, dtype=jnp.int32)


def switch(model: StateSpace, key: PRNGKeyArray, states: Int[Array, "*paths k"]) -> Int[Array, "*paths k"]:
    """One step of the hidden chain."""
    # Given a redraw, uniform / gamma is itself uniform, so one random number does both jobs.
    uniform = jax.random.uniform(key, states.shape)
    return jnp.where(uniform < model.gamma, _inverse_cdf(model, uniform / model.gamma), states)


class Paths(NamedTuple):
    """Many futures at one date."""

    states: Int[Array, "paths k"]
    observation_state: ObservationState


def start_paths(states: Int[Array, "paths k"], observation_state: ObservationState) -> Paths:
    for_each_path = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(states), *x.shape)), observation_state)
    return Paths(states.astype(jnp.int8), for_each_path)


def advance_paths(
    model: StateSpace, key: PRNGKeyArray, paths: Paths, row: Covariates
) -> tuple[Paths, Float[Array, " paths"], Float[Array, "2"]]:
    """The paths a step later, their returns, and the sums of their multipliers with the factors and without."""
    switch_key, noise_key = jax.random.split(key)
    states = switch(model, switch_key, paths.states).astype(jnp.int8)
    multiplier = model.m[states].prod(-1)
    draws = Draw.of(model, noise_key, jnp.sqrt(multiplier))
    for_each_path = jax.vmap(next_return, (None, 0, 0, None, None))
    after, returns, levels = for_each_path(model, paths.observation_state, draws, drift(model, row.regressors), row)
    sums = jnp.stack([(multiplier * jnp.exp(levels)).sum(), multiplier.sum()])
    return Paths(states, after), returns, sums
