"""Simulated futures, from a filter's current belief."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmsm.engine.problem import FilterState, slowest_first
from jaxmsm.filters.base import Filter
from jaxmsm.model.msm import MSM
from jaxmsm.model.simulation import emit, switch

PerPath = Float[Array, " paths"]


def simulate_ahead(
    kernel: Filter,
    model: MSM,
    state: FilterState,
    key: PRNGKeyArray,
    factors: Float[Array, " horizon"],
    paths: int,
    measure: Callable[[PerPath, PerPath, PerPath], PyTree],
) -> PyTree:
    """`measure(multiplier, leverage level, cumulative return)` of the paths, stacked over the horizons.

    The random numbers of a step do not depend on the horizon, so a longer run extends a shorter one.
    `factors` multiply each step's volatility.
    """
    model = eqx.tree_at(lambda m: m.gamma, model, model.gamma[slowest_first(model)])

    def step(carry: tuple[Array, PerPath, PerPath], ahead: Array) -> tuple[tuple[Array, PerPath, PerPath], PyTree]:
        states, memory, cumulative = carry
        switch_key, noise_key = jax.random.split(jax.random.fold_in(key, ahead))
        states = switch(model, switch_key, states)
        multiplier = model.m[states].prod(-1)
        next_memory, demeaned = emit(model, memory, jnp.sqrt(multiplier) * model.density.sample(noise_key, (paths,)))
        cumulative = cumulative + model.mu + factors[ahead - 1] * demeaned
        return (states, next_memory, cumulative), measure(multiplier, memory[0], cumulative)

    states = kernel.sample(state.belief, jax.random.fold_in(key, 0), paths)
    start = states, jnp.tile(state.memory[:, None], paths), jnp.zeros(paths)
    return jax.lax.scan(step, start, jnp.arange(1, len(factors) + 1))[1]


@partial(jax.jit, static_argnums=(0, 5))
def cumulative_returns(
    kernel: Filter, model: MSM, state: FilterState, key: PRNGKeyArray, factors: Array, paths: int
) -> Float[Array, "horizon paths"]:
    return simulate_ahead(kernel, model, state, key, factors, paths, lambda *parts: parts[2])
