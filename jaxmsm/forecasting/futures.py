"""Simulated futures, from a filter's current belief. They come a few steps at a time, so memory ignores the horizon."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.engine.compiling import jit_by_size
from jaxmsm.engine.problem import Extras, FilterState, slowest_first
from jaxmsm.engine.stepping import BLOCK, in_blocks, scan_first
from jaxmsm.filters.base import Filter
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.limits import check_simulation
from jaxmsm.model.leverage import Memory
from jaxmsm.model.msm import MSM, drift, in_numpy
from jaxmsm.model.simulation import emit, switch

Origin = tuple[Tracker, FilterState]
# Numbers in the paths that may move all at once, in each batch of more than that, and in one block of results.
_AT_ONCE, _BATCH_NUMBERS, _BLOCK_NUMBERS = 2**21, 2**18, 2**19


class _Paths(NamedTuple):
    states: Int[Array, "paths k"]
    memory: Memory
    cumulative: Float[Array, " paths"]


class Steps(NamedTuple):
    """Some consecutive steps of every path."""

    cumulative: Float[Array | np.ndarray, "steps paths"]  # the sum of the returns so far
    multipliers: Float[Array | np.ndarray, "steps 2"]  # summed over the paths: with leverage, and without


@jit_by_size(1)
def _start(paths: int, kernel: Filter, state: FilterState, key: PRNGKeyArray) -> _Paths:
    states = kernel.sample(state.belief, jax.random.fold_in(key, 0), paths)
    return _Paths(states.astype(jnp.int8), jnp.tile(state.memory[:, None], paths), jnp.zeros(paths))


@jit_by_size()
def _advance(
    paths: int, model: MSM, key: PRNGKeyArray, count: Array, start: _Paths, inputs: tuple[Array, Array, Array]
) -> tuple[_Paths, Steps]:
    model = eqx.tree_at(lambda m: m.gamma, model, model.gamma[slowest_first(model)])

    def step(before: _Paths, row: tuple[Array, Array, Array]) -> tuple[_Paths, Steps]:
        number, mean, factor = row
        switch_key, noise_key = jax.random.split(jax.random.fold_in(key, number))
        states = switch(model, switch_key, before.states).astype(jnp.int8)
        multiplier = model.m[states].prod(-1)
        shock = jnp.sqrt(multiplier) * model.density.sample(noise_key, (paths,))
        memory, outcome = emit(model, before.memory, shock, mean, factor)

        cumulative = before.cumulative + outcome
        sums = jnp.stack([(multiplier * jnp.exp(before.memory[0])).sum(), multiplier.sum()])
        return _Paths(states, memory, cumulative), Steps(cumulative, sums)

    return scan_first(count, step, start, inputs)


def batches(key: PRNGKeyArray, paths: int, numbers: int) -> Iterator[tuple[PRNGKeyArray, int]]:
    """A key and a size for each of the equal batches that hold `paths` or a few more, of that many numbers each."""
    count = 1 if paths * numbers <= _AT_ONCE else -(-paths * numbers // _BATCH_NUMBERS)
    for batch in range(count):
        yield jax.random.fold_in(key, 2**31 + batch) if batch else key, -(-paths // count)


def simulate_ahead(origins: Sequence[Origin], key: PRNGKeyArray, ahead: Extras, paths: int) -> Iterator[Steps]:
    """`paths` from each origin. `ahead` has each step's known factor in the volatility, and any regressors.

    The random numbers of a step do not depend on the horizon, so a longer run extends a shorter one.
    """
    factors, total = np.exp(np.asarray(ahead.log_factor)), paths * len(origins)
    k, memory = origins[0][0].model.k, len(origins[0][1].memory)
    check_simulation(total, len(factors), k + 8 * (memory + 1))
    block = int(np.clip(_BLOCK_NUMBERS // total, 1, BLOCK))

    def run(tracker: Tracker, state: FilterState, key: PRNGKeyArray) -> Iterator[Iterator[Steps]]:
        means = np.broadcast_to(drift(in_numpy(tracker.model), ahead.regressors), factors.shape)
        inputs = np.arange(1, len(factors) + 1), means, factors
        for own_key, size in batches(key, paths, k + memory):
            advance = partial(_advance, size, tracker.model, own_key)
            yield in_blocks(advance, _start(size, tracker.kernel, state, own_key), inputs, block)

    def joined(parts: Sequence[Steps]) -> Steps:
        cumulative = np.hstack([part.cumulative for part in parts])
        return Steps(cumulative[:, :total], np.sum([part.multipliers for part in parts], axis=0))

    keys = jax.random.split(key, len(origins)) if len(origins) > 1 else [key]
    runs = [steps for origin, own in zip(origins, keys, strict=True) for steps in run(*origin, own)]
    return map(joined, zip(*runs, strict=True))


def cumulative_returns(
    origins: Sequence[Origin], key: PRNGKeyArray, ahead: Extras, paths: int
) -> Iterator[Float[np.ndarray, " paths"]]:
    """The sum of the next 1, 2, ... returns on each path."""
    return (np.asarray(row) for steps in simulate_ahead(origins, key, ahead, paths) for row in steps.cumulative)
