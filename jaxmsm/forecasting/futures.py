"""Simulated futures, from a filter's current belief."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.problem import Extras, FilterState, slowest_first
from jaxmsm.filters.base import Filter
from jaxmsm.model.msm import MSM, drift
from jaxmsm.model.simulation import emit, switch

PerPath = Float[Array, " paths"]


def simulate_ahead(
    kernel: Filter,
    model: MSM,
    state: FilterState,
    key: PRNGKeyArray,
    ahead: Extras,
    paths: int,
    measure: Callable[[PerPath, PerPath, PerPath], PyTree],
) -> PyTree:
    """`measure(multiplier, leverage level, cumulative return)` of the paths, stacked over the horizons.

    The random numbers of a step do not depend on the horizon, so a longer run extends a shorter one.
    `ahead` has each step's known factor in the volatility, and any regressors.
    """
    model = eqx.tree_at(lambda m: m.gamma, model, model.gamma[slowest_first(model)])

    def step(
        carry: tuple[Array, PerPath, PerPath], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, PerPath, PerPath], PyTree]:
        (states, memory, cumulative), (number, mean, factor) = carry, inputs
        switch_key, noise_key = jax.random.split(jax.random.fold_in(key, number))
        states = switch(model, switch_key, states)
        multiplier = model.m[states].prod(-1)
        shock = jnp.sqrt(multiplier) * model.density.sample(noise_key, (paths,))
        next_memory, outcome = emit(model, memory, shock, mean, factor)
        cumulative = cumulative + outcome
        return (states, next_memory, cumulative), measure(multiplier, memory[0], cumulative)

    states = kernel.sample(state.belief, jax.random.fold_in(key, 0), paths)
    start = states, jnp.tile(state.memory[:, None], paths), jnp.zeros(paths)
    factors = jnp.exp(jnp.asarray(ahead.log_factor))
    means = jnp.broadcast_to(drift(model, ahead.regressors), factors.shape)
    return jax.lax.scan(step, start, (jnp.arange(1, len(factors) + 1), means, factors))[1]


@quick_jit(0, 5)
def cumulative_returns(
    kernel: Filter, model: MSM, state: FilterState, key: PRNGKeyArray, ahead: Extras, paths: int
) -> Float[Array, "horizon paths"]:
    return simulate_ahead(kernel, model, state, key, ahead, paths, lambda *parts: parts[2])
