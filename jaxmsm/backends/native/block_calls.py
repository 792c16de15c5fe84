"""Call the bivariate and nested+r kernels. They take one block of one problem, and JAX chains the blocks."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backends import scan
from jaxmsm.backends.native import library
from jaxmsm.backends.problem import Observations, Problem, sector_weights
from jaxmsm.filters.base import Filter
from jaxmsm.filters.exact import PairFilter
from jaxmsm.filters.windowed import WindowedFilter


def serves(filter: Filter) -> bool:
    """Say whether the filter has these kernels."""
    is_windowed = isinstance(filter, WindowedFilter) and filter.D == 2 and filter.r > 0
    return library.chosen().instructions is not None and (is_windowed or isinstance(filter, PairFilter))


def _call(routine: str, depth: int, outputs: list[Array], *inputs: Array) -> Any:
    shapes = [jax.ShapeDtypeStruct(like.shape, jnp.float64) for like in outputs]
    return jax.ffi.ffi_call(library.target(routine), shapes)(*inputs, depth=np.int64(depth))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _block(depth: int, matrices: Array, belief: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Filter a block. Return the log normalisers' sum, the last posterior, and the normalisers (with no derivative)."""
    normalisers, after = _call("block_forward", depth, [weights[:, 0], belief], matrices, belief, weights)
    return jnp.log(normalisers).sum(), after, normalisers


_block.defvjp(
    lambda depth, *inputs: (_block(depth, *inputs), inputs),
    lambda depth, inputs, bars: tuple(_call("block_gradient", depth, list(inputs), *inputs, *bars[:2])),
)


def _start(filter: Filter, problem: Problem) -> tuple[int, Float[Array, " states"]]:
    """Return the kernel's depth, which is zero for a pair, and the stationary distribution in the kernel's layout."""
    belief = filter.initial(problem.probs)
    if not isinstance(filter, WindowedFilter):
        return 0, belief
    nodes = math.comb(filter.k - filter.r + 1, 2)
    return filter.r, jnp.concatenate([belief.head, jnp.tile(jnp.repeat(problem.probs, len(belief.head)), nodes)])


def _total(filter: Filter, problem: Problem) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    """Compute the log-likelihood, less a constant, and the scores."""
    steps = len(problem.observations.seen)
    matrices = problem.transitions()
    depth, start = _start(filter, problem)

    def run(belief: Array, block: Observations) -> tuple[Array, tuple[Array, Array]]:
        weights, peaks = sector_weights(problem.emission, block)
        total, after, normalisers = _block(depth, matrices, belief, weights)
        return after, (total, scan.log_scores(normalisers, peaks, block))

    def skip(belief: Array, block: Observations) -> tuple[Array, tuple[Array, Array]]:
        return belief, (jnp.zeros(()), jnp.zeros_like(block.seen))

    @jax.checkpoint
    def body(belief: Array, inputs: tuple[Array, Observations]) -> Any:
        return jax.lax.cond(inputs[0], run, skip, belief, inputs[1])

    # The gradient stores one block's beliefs and a belief per block, which the square root balances.
    blocks = scan.into_blocks(problem.observations, math.isqrt(steps))
    totals, step_scores = jax.lax.scan(body, start, (scan.still_observed(blocks), blocks))[1]
    return totals.sum(), scan.from_blocks(step_scores, steps)


def scores(filter: Filter, problems: Problem) -> Float[Array, "problems T"]:
    return jax.lax.map(partial(_total, filter), problems)[1]


def scores_and_gradient(filter: Filter, problems: Problem) -> tuple[Float[Array, "problems T"], Problem]:
    return jax.lax.map(jax.grad(partial(_total, filter), has_aux=True), problems)[::-1]
