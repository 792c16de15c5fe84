"""Make `jax.vmap` put its batch on the filters' batch axis, and fill that batch with only the rows that are wanted."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

# Takes a batch of rows, the data of each row's member, and a mask of the rows that are not padding.
Batched = Callable[[Array, PyTree, Bool[Array, " batch"]], PyTree]


def batch_size(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[-1]


def vmap_last(function: Callable[[PyTree], PyTree], cpu_batch: int) -> Callable[[PyTree], PyTree]:
    """Wrap a function whose inputs and outputs all have their batch last, so that `vmap` extends that batch."""

    @jax.custom_batching.custom_vmap
    def merged(tree: PyTree) -> PyTree:
        if batch_size(tree) <= cpu_batch:
            return function(tree)
        # A CPU wants few enough to stay in cache; an accelerator wants them all at once.
        return jax.lax.platform_dependent(tree, cpu=partial(_in_chunks, function, cpu_batch), default=function)

    @merged.def_vmap
    def merge_batch(size: int, batched: list[PyTree], tree: PyTree) -> tuple[PyTree, PyTree]:
        def fold(x: Array, has_batch: bool) -> Array:
            return _join(x if has_batch else jnp.broadcast_to(x, (size, *x.shape)))

        result = merged(jax.tree.map(fold, tree, batched[0]))
        return jax.tree.map(partial(_split, size), result), jax.tree.map(lambda _: True, result)

    # custom_vmap has no reverse mode, so derivatives go around it.
    wrapped = jax.custom_jvp(lambda tree: merged(tree))
    wrapped.defjvp(partial(jax.jvp, function))
    return wrapped


def _join(x: Array) -> Array:
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], x.shape[0] * x.shape[-1])


def _split(parts: int, x: Array) -> Array:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], parts, x.shape[-1] // parts), -2, 0)


def _in_chunks(function: Callable[[PyTree], PyTree], width: int, tree: PyTree) -> Any:
    members = batch_size(tree)
    chunks = math.ceil(members / width)

    def chunked(x: Array) -> Array:
        return _split(chunks, jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, chunks * width - members)], mode="edge"))

    return jax.tree.map(lambda x: _join(x)[..., :members], jax.lax.map(function, jax.tree.map(chunked, tree)))


def only_wanted(
    function: Batched, width: Callable[[int], int], rows: Array, wanted: Bool[Array, " rows"], data: PyTree
) -> PyTree:
    """Apply `function` to one member's `wanted` rows, and give zeros for the others.

    Under `vmap`, a loop runs until its slowest member ends. So the wanted rows of all the members are packed together,
    and the rest are never computed. `width` gives the size of a batch from the number of members.
    """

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
    # Padding points past the end, where reading is clipped and writing is dropped.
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
