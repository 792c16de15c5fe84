"""Whole paths of the hidden state, given every return: the most probable one, or random ones.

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

Law = Float[Array, " states"]

# Numbers in one block's beliefs, and in one round of checkpoints.
_BLOCK_NUMBERS, _CHECKPOINT_NUMBERS = 2**22, 2**24
_LONGEST_BLOCK, _FEWEST_CHECKPOINTS = 512, 4


class _Chain(NamedTuple):
    matrices: Sequence[Float[Array, "width width"]]
    emission: Emission
    last: Int[Array, ""]
    key: PRNGKeyArray | None  # None for the most probable path

    def at(self, step: Array) -> list[Array]:
        """From the last step on, every state leads to every other, so the padding has no say."""
        return [jnp.where(step < self.last, matrix, 1 / len(matrix)) for matrix in self.matrices]

    def passes(self, step: Array, law: Law) -> list[Law]:
        """The law before and after each factor's transition, which moves that factor from the front to the back."""
        laws, gather = [law], jnp.maximum if self.key is None else jnp.add
        for matrix in self.at(step):
            rows = laws[-1].reshape(len(matrix), -1, 1)
            laws.append(reduce(gather, (rows[i] * matrix[i] for i in range(len(matrix)))).ravel())
        return laws

    def choose(self, step: Array, factor: int, odds: Float[Array, "paths width"]) -> Int[Array, " paths"]:
        if self.key is None:
            return odds.argmax(1)
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.fold_in(self.key, step), factor), (len(odds), 1))
        return (uniform * odds.sum(1, keepdims=True) >= odds.cumsum(1)[:, :-1]).sum(1)


def _run(filter: ExactFilter, chain: _Chain, law: Law, block: tuple[Array, Observations]) -> tuple[Law, Array]:
    """From one block's predicted law to the next's, with each step's posterior."""

    def step(predicted: Law, inputs: tuple[Array, Array]) -> tuple[Law, Law]:
        posterior = filter.update(predicted[:, None], inputs[1][:, None])[0][:, 0]
        return chain.passes(inputs[0], posterior)[-1], posterior

    return jax.lax.scan(step, law, (block[0], sector_weights(chain.emission, block[1])[0]))


_advance = quick_jit(0)(lambda *arguments: _run(*arguments)[0])


@quick_jit(0)
def _retreat(filter: ExactFilter, chain: _Chain, law: Law, block: Any, later: Array) -> Int[Array, "block paths"]:
    """The block's states, given those of the step after it."""

    def step(states: Array, inputs: tuple[Array, Law]) -> tuple[Array, Array]:
        stages = list(enumerate(zip(chain.at(inputs[0]), chain.passes(*inputs), strict=False)))
        for factor, (matrix, before) in stages[::-1]:
            rows = before.reshape(len(matrix), -1)
            rest, new = jnp.divmod(states, len(matrix))
            states = chain.choose(inputs[0], factor, (rows[:, rest] * matrix[:, new]).T) * rows.shape[1] + rest
        return states, states

    return jax.lax.scan(step, later, (block[0], _run(filter, chain, law, block)[1]), reverse=True)[1]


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
    """Indices into `model.m`, slowest component first. Without a key, each path is the most probable one."""
    length = max(1, min(_LONGEST_BLOCK, _BLOCK_NUMBERS // filter.size))
    matrices, emission, start, blocks = _prepare(filter, model, returns, covariates, length)
    chain = _Chain(matrices, emission, jnp.asarray(len(returns) - 1), key)
    blocks = jax.tree.map(np.asarray, blocks)
    fan = max(_FEWEST_CHECKPOINTS, _CHECKPOINT_NUMBERS // filter.size)

    def block(number: int) -> tuple[np.ndarray, Observations]:
        return number * length + np.arange(length), jax.tree.map(lambda x: x[number], blocks)

    def backwards(law: Law, numbers: np.ndarray) -> Iterator[tuple[int, Law]]:
        """Each block with the law that it starts from, last first."""
        if len(numbers) == 1:
            yield int(numbers[0]), law
            return
        parts, laws = np.array_split(numbers, min(fan, len(numbers))), [law]
        for part in parts[:-1]:
            # Waiting for each keeps unfinished laws from piling up.
            laws.append(
                reduce(lambda law, n: _advance(filter, chain, law, block(n)).block_until_ready(), part, laws[-1])
            )
        for part in parts[::-1]:
            yield from backwards(laws.pop(), part)

    found = np.zeros((len(blocks.seen) * length + 1, paths), int)
    for number, law in backwards(start, np.arange(len(blocks.seen))):
        rows = found[number * length :]
        rows[:length] = _retreat(filter, chain, law, block(number), rows[length])
    values = np.empty((paths, len(returns), filter.k), np.int8)
    for component in range(filter.k):
        values[..., component] = found[: len(returns)].T // filter.D ** (filter.k - 1 - component) % filter.D
    return values
