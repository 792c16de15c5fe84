"""Pad arrays to a few shapes, so that one compiled program serves many lengths and horizons.

XLA keeps a program for each length, so a process that met many would run out of memory maps. Series are padded with
gaps. Steps ahead go in blocks of one length, and the number of real steps is a run-time argument.
"""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.scan import SKIPS_PADDING_FROM
from jaxmsm.filters.base import Filter

_SHORTEST_NATIVE = 2048
_COARSE_UP_TO = 2**20
BLOCK = 64
Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def padded_length(filter: Filter, length: int) -> int:
    """Choose a padded length. JAX filters skip padding; native ones compute its densities, but compile sooner."""
    native = is_native(filter)
    size = max(_SHORTEST_NATIVE if native else SKIPS_PADDING_FROM, 1 << (length - 1).bit_length())
    is_fine = native or size > _COARSE_UP_TO
    step = max(size // 8, _SHORTEST_NATIVE // 4) if is_fine else size
    return max(_SHORTEST_NATIVE, math.ceil(length / step) * step)


def scan_first(count: Int[Array, ""], step: Step, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    """Run `lax.scan` over the first `count` rows. The other rows of its output are zero."""

    def row(position: Array | int) -> PyTree:
        return jax.tree.map(lambda x: x[position], inputs)

    def body(position: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, output = step(state[0], row(position))
        return carry, jax.tree.map(lambda table, x: table.at[position].set(x), state[1], output)

    length, shapes = len(jax.tree.leaves(inputs)[0]), jax.eval_shape(step, carry, row(0))[1]
    tables = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (carry, tables))


def in_blocks(
    advance: Callable[[int, PyTree, PyTree], tuple[PyTree, PyTree]], carry: PyTree, inputs: PyTree, block: int = BLOCK
) -> Iterator[PyTree]:
    """Yield each block's outputs, in NumPy. `advance(count, carry, rows)` is a compiled `scan_first`."""
    length = len(jax.tree.leaves(inputs)[0])
    for first in range(0, length, block):
        count = min(block, length - first)
        rows = first + np.arange(block)
        carry, outputs = advance(count, carry, jax.tree.map(lambda x, rows=rows: x.take(rows, 0, mode="clip"), inputs))
        yield jax.tree.map(lambda x, count=count: np.asarray(x)[:count], outputs)
