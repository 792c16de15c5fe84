"""Calls to the kernels. Every array has a leading axis of problems.

JAX computes the log densities and differentiates them. A kernel sees only those, the rates and the probabilities.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmsm.backends.native import library
from jaxmsm.backends.problem import Emission, Observations, Problem, log_densities
from jaxmsm.filters.base import Belief, Filter
from jaxmsm.filters.nested import NestedFilter
from jaxmsm.filters.occupation import sector_count
from jaxmsm.threads import cores

# Densities held at once, of one problem and of all. More are taken in turn, so memory stays flat.
_BLOCK_NUMBERS, _CALL_NUMBERS = 2**20, 2**23
METHODS = ("exact", "nested", "sector")

Choice = Int[Array | np.ndarray, "4"]


def choice_of(filter: Filter, rough: bool = False, threads: int | None = None) -> Choice:
    """Which filter to run, and last, its k. `rough` allows float32, which gives NaN where it would underflow."""
    return np.array([METHODS.index(filter.name), rough, threads or cores(), filter.k], np.int32)


def _call(routine: str, choice: Choice, problem: Problem, outputs: list[tuple[int, ...]], *inputs: Array) -> Any:
    call = jax.ffi.ffi_call(library.target(routine), [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in outputs])
    return call(choice, problem.rates, problem.probs, *inputs)


# A gradient needs it once for each input, and this has it traced once for them all.
_log_densities = jax.jit(log_densities)


@jax.vmap
def _log_weights(emission: Emission, observations: Observations) -> Float[Array, "S T"]:
    """Time is last, where XLA vectorises."""
    return _log_densities(emission._replace(log_scale=emission.log_scale[:, None]), observations)


@jax.vmap
def _pull(emission: Emission, observations: Observations, bar: Float[Array, "S T"]) -> tuple[Emission, Observations]:
    """The gradient through `_log_weights`, an input at a time. Reverse mode would store five tables like `bar`."""
    leaves, structure = jax.tree.flatten((emission._replace(log_scale=emission.log_scale[:, None]), observations))

    def gradient(position: int) -> Array:
        def vary(leaf: Array) -> Array:
            return _log_densities(*jax.tree.unflatten(structure, [*leaves[:position], leaf, *leaves[position + 1 :]]))

        if leaves[position] is observations.seen:
            return jnp.zeros_like(observations.seen)

        # A weight depends on one element of each input, so one derivative along ones gives them all.
        leaf = leaves[position]
        terms = bar * jax.jvp(vary, (leaf,), (jnp.ones_like(leaf),))[1]
        # As products, because XLA would store every operand of a plain sum.
        if leaf.ndim == 1:
            return jnp.ones(len(bar)) @ terms
        by_sector = terms @ observations.seen
        return by_sector if leaf.ndim else by_sector.sum()

    return jax.tree.unflatten(structure, map(gradient, range(len(leaves))))


def _belief_size(filter: Filter) -> int:
    k, D = filter.k, filter.D
    return {"exact": D**k, "nested": D * k**2, "sector": D * k}[filter.name]


def _forward(choice: Choice, problem: Problem, belief: Array, block: tuple[Observations, Array]) -> tuple[Array, Array]:
    observations, steps = block
    shapes = [observations.seen.shape, belief.shape]
    scores, after = _call(
        "forward", choice, problem, shapes, _log_weights(problem.emission, observations), belief, steps
    )
    return after, jnp.where(observations.seen > 0, scores, 0)


def _backward(
    choice: Choice, problem: Problem, belief_bar: Array, inputs: tuple[Array, tuple[Observations, Array]]
) -> tuple[Array, tuple[Array, Problem]]:
    belief, (observations, steps) = inputs
    log_weights = _log_weights(problem.emission, observations)
    shapes = [observations.seen.shape, belief.shape, problem.rates.shape, problem.probs.shape, log_weights.shape]
    scores, belief_bar, rates_bar, probs_bar, log_weights_bar = _call(
        "gradient", choice, problem, shapes, log_weights, belief, steps, belief_bar
    )
    gradient = Problem(rates_bar, probs_bar, *_pull(problem.emission, observations, log_weights_bar))
    return belief_bar, (jnp.where(observations.seen > 0, scores, 0), gradient)


def _steps(observations: Observations) -> Int[Array, " problems"]:
    """Up to the last return. The kernels skip the padding after it."""
    return jnp.where(observations.seen > 0, jnp.arange(1, observations.seen.shape[1] + 1, dtype=jnp.int32), 0).max(1)


def _densities(problem: Problem) -> int:
    """How many each problem has."""
    return problem.observations.seen.shape[1] * problem.emission.log_scale.shape[1]


def _block_count(problem: Problem) -> int:
    return min(math.ceil(_densities(problem) / _BLOCK_NUMBERS), problem.observations.seen.shape[1])


def _blocks(observations: Observations, count: int) -> tuple[Observations, Int[Array, "blocks problems"]]:
    problems, length = observations.seen.shape
    size = math.ceil(length / count)

    def split(x: Array) -> Array:
        return jnp.pad(x, ((0, 0), (0, count * size - length))).reshape(problems, count, size).swapaxes(0, 1)

    steps = _steps(observations) - size * jnp.arange(count, dtype=jnp.int32)[:, None]
    return jax.tree.map(split, observations), steps.clip(0, size)


def _joined(blocks: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1)[:, :length], blocks)


def _a_few_at_a_time(function: Callable[[Filter, Problem], PyTree]) -> Callable[[Filter, Problem], PyTree]:
    def run(filter: Filter, problem: Problem) -> PyTree:
        problems = len(problem.rates)
        most = _CALL_NUMBERS // min(_BLOCK_NUMBERS, _densities(problem)) // 8 * 8
        if problems <= most:
            return function(filter, problem)
        groups = math.ceil(problems / most)
        size = math.ceil(problems / (8 * groups)) * 8

        def split(x: Array) -> Array:
            filled = jnp.pad(x, [(0, groups * size - problems)] + [(0, 0)] * (x.ndim - 1), mode="edge")
            return filled.reshape(groups, size, *x.shape[1:])

        results = jax.lax.map(partial(function, filter), jax.tree.map(split, problem))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:problems], results)

    return run


def _start(filter: Filter, problem: Problem) -> Float[Array, "problems size"]:
    """Zeros stand for the stationary law, and for the gradient at the end."""
    return jnp.zeros((len(problem.rates), _belief_size(filter)))


@_a_few_at_a_time
def scores(filter: Filter, problem: Problem) -> Float[Array, "problems T"]:
    observations, count = problem.observations, _block_count(problem)
    if count == 1:
        return scores_in_one_call(choice_of(filter), problem)
    step = partial(_forward, choice_of(filter), problem)
    start = _start(filter, problem)
    return _joined(jax.lax.scan(step, start, _blocks(observations, count))[1], observations.seen.shape[1])


def fits_one_call(k: int, D: int, length: int) -> bool:
    return length * sector_count(k, D) <= _BLOCK_NUMBERS


def scores_in_one_call(choice: Choice, problem: Problem) -> Float[Array, "problems T"]:
    """The problem may have more components than were chosen. Then the fastest are used, and the first sectors."""
    nothing = jnp.zeros((len(problem.rates), 0))
    return _forward(choice, problem, nothing, (problem.observations, _steps(problem.observations)))[1]


def gradient_in_one_call(choice: Choice, problem: Problem) -> tuple[Float[Array, "problems T"], Problem]:
    nothing = jnp.zeros((len(problem.rates), 0))
    return _backward(choice, problem, nothing, (nothing, (problem.observations, _steps(problem.observations))))[1]


@_a_few_at_a_time
def scores_and_gradient(filter: Filter, problem: Problem) -> tuple[Float[Array, "problems T"], Problem]:
    observations, count = problem.observations, _block_count(problem)
    choice = choice_of(filter)
    if count == 1:
        return gradient_in_one_call(choice, problem)
    step = partial(_backward, choice, problem)
    start = _start(filter, problem)
    blocks = _blocks(observations, count)
    advance = partial(_forward, choice, problem)
    beliefs = jax.lax.scan(lambda belief, block: (advance(belief, block)[0], belief), start, blocks)[1]
    step_scores, bars = jax.lax.scan(step, start, (beliefs, blocks), reverse=True)[1]
    step_scores, observations_bar = _joined((step_scores, bars.observations), observations.seen.shape[1])
    return step_scores, Problem._make((*jax.tree.map(lambda x: x.sum(0), bars[:3]), observations_bar))


def beliefs(filter: Filter, problem: Problem, belief: Belief) -> tuple[Belief, Belief, Float[Array, "problems T"]]:
    """The predicted and posterior beliefs of each step, with time last, and the scores."""
    seen, k = problem.observations.seen, filter.k
    if isinstance(filter, NestedFilter):
        belief = jnp.concatenate([jnp.pad(x, ((0, 0),) * 3 + ((0, k - x.shape[3]),)) for x in belief], axis=1)
    shapes = [seen.shape, *[(*seen.shape, _belief_size(filter))] * 2]
    log_weights = _log_weights(problem.emission, problem.observations)
    step_scores, *laws = _call("track", choice_of(filter), problem, shapes, log_weights, belief.reshape(len(seen), -1))

    def unpacked(law: Array) -> Belief:
        law = law.swapaxes(1, 2)
        if not isinstance(filter, NestedFilter):
            return law.reshape(*belief.shape, -1)
        nodes = law.reshape(len(seen), k, 2, k, seen.shape[1])
        return tuple(nodes[:, stage.first : stage.stop, :, : stage.below] for stage in filter.stages)

    return unpacked(laws[0]), unpacked(laws[1]), jnp.where(seen > 0, step_scores, 0)
