"""Make `jax.vmap` put its batch on the batch axis, where the filters want it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def batch_size(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[-1]


def vmap_last(function: Callable[[PyTree], PyTree], cpu_batch: int) -> Callable[[PyTree], PyTree]:
    """Wrap a function whose every input and output has its batch last."""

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
