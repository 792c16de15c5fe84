"""Calls to the kernels of a pair. They take one block of one problem, and JAX chains the blocks."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.engine import scan
from jaxmsm.engine.native import library
from jaxmsm.engine.problem import Observations, Problem, sector_weights
from jaxmsm.filters.base import Filter


def _call(routine: str, outputs: list[Array], *inputs: Array) -> Any:
    shapes = [jax.ShapeDtypeStruct(like.shape, jnp.float64) for like in outputs]
    return jax.ffi.ffi_call(library.target(routine), shapes)(*inputs)


@jax.custom_vjp
def _block(matrices: Array, belief: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The sum of the log normalisers, the last posterior, and without a derivative, each normaliser."""
    normalisers, after = _call("pair_forward", [weights[:, 0], belief], matrices, belief, weights)
    return jnp.log(normalisers).sum(), after, normalisers


_block.defvjp(
    lambda *inputs: (_block(*inputs), inputs),
    lambda inputs, bars: tuple(_call("pair_gradient", list(inputs), *inputs, *bars[:2])),
)


def _total(kernel: Filter, problem: Problem) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    """The log-likelihood, less a constant, and the scores."""
    steps, matrices = len(problem.observations.seen), problem.transitions()

    @jax.checkpoint
    def body(belief: Array, block: Observations) -> tuple[Array, tuple[Array, Array]]:
        weights, peaks = sector_weights(problem.emission, block)
        total, after, normalisers = _block(matrices, belief, weights)
        return after, (total, scan.log_scores(normalisers, peaks, block))

    # The gradient stores one block's beliefs and a belief per block, which the square root balances.
    blocks = scan.into_blocks(problem.observations, math.isqrt(steps))
    totals, step_scores = jax.lax.scan(body, kernel.initial(problem.probs), blocks)[1]
    return totals.sum(), scan.from_blocks(step_scores, steps)


def scores(kernel: Filter, problems: Problem) -> Float[Array, "problems T"]:
    return jax.lax.map(partial(_total, kernel), problems)[1]


def scores_and_gradient(kernel: Filter, problems: Problem) -> tuple[Float[Array, "problems T"], Problem]:
    return jax.lax.map(jax.grad(partial(_total, kernel), has_aux=True), problems)[::-1]
