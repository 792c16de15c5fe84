"""Spend a mapped batch on the rows that are wanted.

Under `vmap`, a loop goes on until its slowest member has ended. So at each step the rows that are still wanted, of all
the members, are packed together, and the rest are never computed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

# Given a batch of rows, each with its member's data, and which of them are more than filling.
Batched = Callable[[Array, PyTree, Bool[Array, " batch"]], PyTree]


def only_wanted(
    function: Batched, width: Callable[[int], int], rows: Array, wanted: Bool[Array, " rows"], data: PyTree
) -> PyTree:
    """`function` of one member's `rows`, or zeros. `width` gives the size of a batch from the number of members."""

    @jax.custom_batching.custom_vmap
    def call(*arguments: PyTree) -> PyTree:
        results = _packed(function, width(1), *jax.tree.map(lambda x: x[None], arguments))
        return jax.tree.map(lambda x: x[0], results)

    @call.def_vmap
    def call_mapped(members: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def for_each(x: Array, has_batch: bool) -> Array:
            return x if has_batch else jnp.broadcast_to(x, (members, *x.shape))

        results = _packed(function, width(members), *jax.tree.map(for_each, list(arguments), batched))
        return results, jax.tree.map(lambda _: True, results)

    return call(rows, wanted, data)


def _packed(function: Batched, width: int, rows: Array, wanted: Bool[Array, "members rows"], data: PyTree) -> PyTree:
    places, count = wanted.size, wanted.sum()
    width = min(width, places)
    rows = rows.reshape(places, *rows.shape[2:])
    # Filling points past the end, where reading is clipped and writing is dropped.
    (order,) = jnp.nonzero(wanted.ravel(), size=math.ceil(places / width) * width, fill_value=places)

    def results_of(chosen: Array) -> PyTree:
        own = jax.tree.map(lambda x: x.take(chosen // wanted.shape[1], 0, mode="clip"), data)
        return function(rows.take(chosen, 0, mode="clip"), own, chosen < places)

    def fill(batch: Any, tables: PyTree) -> PyTree:
        chosen = order.reshape(-1, width)[batch]
        return jax.tree.map(lambda table, x: table.at[chosen].set(x, mode="drop"), tables, results_of(chosen))

    shapes = jax.eval_shape(results_of, order[:width])
    tables = jax.tree.map(lambda x: jnp.zeros((places, *x.shape[1:]), x.dtype), shapes)
    tables = jax.lax.fori_loop(0, (count + width - 1) // width, fill, tables)
    return jax.tree.map(lambda table: table.reshape(*wanted.shape, *table.shape[1:]), tables)
