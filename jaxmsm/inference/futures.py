"""Move a model along a series, and simulate its futures. Both go in blocks of one length, so few programs compile."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmsm.backends.compiling import jit_by_size, quick_jit
from jaxmsm.backends.shapes import BLOCK, in_blocks, scan_first
from jaxmsm.data.checks import Sample
from jaxmsm.filters.base import Filter
from jaxmsm.inference.beliefs import State, Steps, advance, block_length, stationary_state
from jaxmsm.limits import check_simulation
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.model.paths import Paths, advance_paths, start_paths
from jaxmsm.model.state_space import slowest_first

# A model at one date. It moves along a series in blocks of one fixed length.
#
# One compiled program then serves every series, and the cost of new returns ignores the history.


_stationary_state, _filter_block = quick_jit(0)(stationary_state), quick_jit()(advance)


class Origin(NamedTuple):
    model: Any  # of one series, or of a pair
    state: State

    @classmethod
    def start(cls, filter: Filter, model: Any) -> Self:
        """Before any return."""
        return cls(model, _stationary_state(filter, model))

    def blocks(self, sample: Sample) -> Iterator[tuple[Steps, int, State]]:
        """Each block, how many of its steps are real, and the state after those."""
        state, size = self.state, block_length(self.state.filter)
        for first in range(0, len(sample), size):
            filled = sample[first : first + size].padded(size)
            count = min(size, len(sample) - first)
            state, steps = _filter_block(self.model, state, filled.returns, filled.covariates, count)
            yield steps, count, state

    def after(self, sample: Sample) -> tuple[Self, float]:
        """The origin after the returns, and their log-likelihood."""
        loglik, state = 0.0, self.state
        for steps, _, state in self.blocks(sample):  # noqa: B007
            loglik += np.sum(np.asarray(steps.loglik))
        return self._replace(state=state), float(loglik)

    def table(self, summarise: Callable[[Filter, Any, Steps], PyTree], sample: Sample) -> PyTree:
        """`summarise` of every block, joined along time. It must return arrays with time first."""
        filter = self.state.filter
        parts = [jax.tree.map(np.asarray, summarise(filter, self.model, steps)) for steps, *_ in self.blocks(sample)]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(sample)], *parts)


# Numbers in the paths that may move all at once, in each batch of more than that, and in one block of results.
_AT_ONCE, _BATCH_NUMBERS, _BLOCK_NUMBERS = 2**21, 2**18, 2**19


class Futures(NamedTuple):
    """Some consecutive steps of every path."""

    cumulative: Float[Array | np.ndarray, "steps paths"]  # the sum of the returns so far
    multipliers: Float[Array | np.ndarray, "steps 2"]  # summed over the paths: with the factors, and without


_Carry = tuple[Paths, Float[Array, " paths"]]


def draw_paths(paths: int, state: State, key: PRNGKeyArray) -> Paths:
    return start_paths(state.filter.sample(state.belief, jax.random.fold_in(key, 0), paths), state.observation_state)


def in_filter_order(model: MSM) -> MSM:
    """With its components in the order of a belief's."""
    return eqx.tree_at(lambda m: m.gamma, model, model.gamma[slowest_first(model)])


@jit_by_size
def _start(paths: int, state: State, key: PRNGKeyArray) -> _Carry:
    return draw_paths(paths, state, key), jnp.zeros(paths)


@jit_by_size
def _advance(
    _paths: int, model: MSM, key: PRNGKeyArray, count: Array, start: _Carry, rows: tuple[Array, Covariates]
) -> tuple[_Carry, Futures]:
    model = in_filter_order(model)

    def step(before: _Carry, row: tuple[Array, Covariates]) -> tuple[_Carry, Futures]:
        paths, returns, sums = advance_paths(model, jax.random.fold_in(key, row[0]), before[0], row[1])
        cumulative = before[1] + returns
        return (paths, cumulative), Futures(cumulative, sums)

    return scan_first(count, step, start, rows)


def batches(key: PRNGKeyArray, paths: int, numbers: int) -> Iterator[tuple[PRNGKeyArray, int]]:
    """A key and a size for each of the equal batches that hold `paths` or a few more, of that many numbers each."""
    count = 1 if paths * numbers <= _AT_ONCE else math.ceil(paths * numbers / _BATCH_NUMBERS)
    for batch in range(count):
        yield jax.random.fold_in(key, 2**31 + batch) if batch else key, math.ceil(paths / count)


def simulate_ahead(
    origins: Sequence[Origin], key: PRNGKeyArray, horizon: int, ahead: Covariates, paths: int
) -> Iterator[Futures]:
    """`paths` from each origin. `ahead` has a row for each step.

    The random numbers of a step do not depend on the horizon, so a longer run extends a shorter one.
    """
    total, k = paths * len(origins), origins[0].model.k
    carried = sum(leaf.size for leaf in jax.tree.leaves(origins[0].state.observation_state))
    check_simulation(total, horizon, k + 8 * (carried + 1))
    block = int(np.clip(_BLOCK_NUMBERS // total, 1, BLOCK))

    def run(model: MSM, state: State, key: PRNGKeyArray) -> Iterator[Iterator[Futures]]:
        inputs = np.arange(1, horizon + 1), ahead
        for own_key, size in batches(key, paths, k + carried):
            advance = partial(_advance, size, model, own_key)
            yield in_blocks(advance, _start(size, state, own_key), inputs, block)

    def joined(parts: Sequence[Futures]) -> Futures:
        cumulative = np.hstack([part.cumulative for part in parts])
        return Futures(cumulative[:, :total], np.sum([part.multipliers for part in parts], axis=0))

    keys = jax.random.split(key, len(origins)) if len(origins) > 1 else [key]
    runs = [steps for origin, own in zip(origins, keys, strict=True) for steps in run(*origin, own)]
    return map(joined, zip(*runs, strict=True))


def cumulative_returns(
    origins: Sequence[Origin], key: PRNGKeyArray, horizon: int, ahead: Covariates, paths: int
) -> Iterator[Float[np.ndarray, " paths"]]:
    """The sum of the next 1, 2, ... returns on each path."""
    blocks = simulate_ahead(origins, key, horizon, ahead, paths)
    return (np.asarray(row) for steps in blocks for row in steps.cumulative)
