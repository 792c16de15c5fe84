"""Decode whole paths of the hidden state, given every return: the most probable path, or random ones.

Both run the exact filter forwards and choose backwards, a factor at a time. The most probable path takes a maximum
wherever the filter takes a sum. Beliefs are recomputed from nested checkpoints, so memory grows with log T at most.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.problem import Emission, Observations, as_problem, sector_weights
from jaxmsm.backends.scan import into_blocks
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.msm import MSM

Belief = Float[Array, " states"]

# Numbers in one block's beliefs, and in one round of checkpoints.
_BLOCK_NUMBERS, _CHECKPOINT_NUMBERS = 2**22, 2**24
_LONGEST_BLOCK, _FEWEST_CHECKPOINTS = 512, 4


class _Chain(NamedTuple):
    matrices: Sequence[Float[Array, "width width"]]
    emission: Emission
    last: Int[Array, ""]
    key: PRNGKeyArray | None  # None for the most probable path

    def at(self, step: Array) -> list[Array]:
        """Give the transition matrices at a step. From the last step on they are uniform, so padding has no effect."""
        return [jnp.where(step < self.last, matrix, 1 / len(matrix)) for matrix in self.matrices]

    def passes(self, step: Array, belief: Belief) -> list[Belief]:
        """Apply each factor's transition, moving that factor to the back. Return the belief before and after each."""
        beliefs, gather = [belief], jnp.maximum if self.key is None else jnp.add
        for matrix in self.at(step):
            rows = beliefs[-1].reshape(len(matrix), -1, 1)
            beliefs.append(reduce(gather, (rows[i] * matrix[i] for i in range(len(matrix)))).ravel())
        return beliefs

    def choose(self, step: Array, factor: int, weights: Float[Array, "paths width"]) -> Int[Array, " paths"]:
        if self.key is None:
            return weights.argmax(1)
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.fold_in(self.key, step), factor), (len(weights), 1))
        return (uniform * weights.sum(1, keepdims=True) >= weights.cumsum(1)[:, :-1]).sum(1)


def _run(filter: ExactFilter, chain: _Chain, belief: Belief, block: tuple[Array, Observations]) -> tuple[Belief, Array]:
    """Filter one block from its predicted belief. Return the next block's, and each step's posterior."""

    def step(predicted: Belief, inputs: tuple[Array, Array]) -> tuple[Belief, Belief]:
        posterior = filter.update(predicted[:, None], inputs[1][:, None])[0][:, 0]
        return chain.passes(inputs[0], posterior)[-1], posterior

    return jax.lax.scan(step, belief, (block[0], sector_weights(chain.emission, block[1])[0]))


_advance = quick_jit(0)(lambda *arguments: _run(*arguments)[0])


@quick_jit(0)
def _backtrack(
    filter: ExactFilter, chain: _Chain, belief: Belief, block: Any, later: Array
) -> Int[Array, "block paths"]:
    """Choose the block's states backwards, given the states of the step after it."""

    def step(states: Array, inputs: tuple[Array, Belief]) -> tuple[Array, Array]:
        stages = list(enumerate(zip(chain.at(inputs[0]), chain.passes(*inputs), strict=False)))
        for factor, (matrix, before) in stages[::-1]:
            rows = before.reshape(len(matrix), -1)
            rest, new = jnp.divmod(states, len(matrix))
            states = chain.choose(inputs[0], factor, (rows[:, rest] * matrix[:, new]).T) * rows.shape[1] + rest
        return states, states

    return jax.lax.scan(step, later, (block[0], _run(filter, chain, belief, block)[1]), reverse=True)[1]


@quick_jit(0, 4)
def _prepare(filter: ExactFilter, model: MSM, returns: Array, covariates: Covariates, length: int) -> tuple[Any, ...]:
    problem = as_problem(model, returns, None, covariates)[0]
    blocks = into_blocks(problem.observations, length)
    return filter.dynamics(problem.transitions()), problem.emission, filter.initial(problem.probs), blocks


def decode(
    filter: ExactFilter,
    model: MSM,
    returns: Float[np.ndarray, " T"],
    covariates: Covariates,
    paths: int,
    key: PRNGKeyArray | None,
) -> Int[np.ndarray, "paths T k"]:
    """Decode paths as indices into `model.m`, slowest component first. With no key, each is the most probable path."""
    length = max(1, min(_LONGEST_BLOCK, _BLOCK_NUMBERS // filter.size))
    matrices, emission, start, blocks = _prepare(filter, model, returns, covariates, length)
    chain = _Chain(matrices, emission, jnp.asarray(len(returns) - 1), key)
    blocks = jax.tree.map(np.asarray, blocks)
    fan = max(_FEWEST_CHECKPOINTS, _CHECKPOINT_NUMBERS // filter.size)

    def block(number: int) -> tuple[np.ndarray, Observations]:
        return number * length + np.arange(length), jax.tree.map(lambda x: x[number], blocks)

    def backwards(belief: Belief, numbers: np.ndarray) -> Iterator[tuple[int, Belief]]:
        """Yield each block's number with the belief that it starts from, last block first."""
        if len(numbers) == 1:
            yield int(numbers[0]), belief
            return
        parts, beliefs = np.array_split(numbers, min(fan, len(numbers))), [belief]
        for part in parts[:-1]:
            # Waiting for each block keeps unfinished beliefs from piling up.
            beliefs.append(
                reduce(lambda now, n: _advance(filter, chain, now, block(n)).block_until_ready(), part, beliefs[-1])
            )
        for part in parts[::-1]:
            yield from backwards(beliefs.pop(), part)

    found = np.zeros((len(blocks.seen) * length + 1, paths), int)
    for number, belief in backwards(start, np.arange(len(blocks.seen))):
        rows = found[number * length :]
        rows[:length] = _backtrack(filter, chain, belief, block(number), rows[length])
    values = np.empty((paths, len(returns), filter.k), np.int8)
    for component in range(filter.k):
        values[..., component] = found[: len(returns)].T // filter.D ** (filter.k - 1 - component) % filter.D
    return values
