"""Run a recursion any number of steps ahead with one compiled program.

XLA compiles for one length and keeps each program, so a process that is asked for many horizons would run out of
memory maps. Here the steps go in blocks of one length, and the number that are real is only an argument.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

BLOCK = 64
Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def scan_first(count: Int[Array, ""], step: Step, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` rows. The other rows of its output are zero."""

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
    """Each block's outputs, in NumPy. `advance(count, carry, rows)` is a compiled `scan_first`."""
    length = len(jax.tree.leaves(inputs)[0])
    for first in range(0, length, block):
        count, rows = min(block, length - first), first + np.arange(block)
        carry, outputs = advance(count, carry, jax.tree.map(lambda x, rows=rows: x.take(rows, 0, mode="clip"), inputs))
        yield jax.tree.map(lambda x, count=count: np.asarray(x)[:count], outputs)
