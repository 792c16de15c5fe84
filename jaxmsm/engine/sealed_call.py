"""A whole JAX program as one operation, which a CPU runs in float64, and for one problem of a batch at a time.

JAX retraces some operations as it lowers them, which may be after a float64 setting has ended. So the program is
traced only then, with the setting on. It has no derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree


@dataclass(frozen=True)
class _Call:
    function: Callable[..., PyTree]
    structure: Any
    results: tuple[Any, ...]

    def __call__(self, *leaves: Array) -> list[Array]:
        wide = [leaf.astype(float) if leaf.dtype.kind == "f" else leaf for leaf in leaves]
        outputs = jax.tree.leaves(self.function(*jax.tree.unflatten(self.structure, wide)))
        return [output.astype(result.dtype) for output, result in zip(outputs, self.results, strict=True)]


def sealed_call(function: Callable[..., PyTree], like: PyTree, *arguments: PyTree) -> PyTree:
    """`function` must be hashable, and close over no tracer. Its result has the shapes and types of `like`."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    return jax.tree.unflatten(
        jax.tree.structure(like), _primitive.bind(*leaves, call=_Call(function, structure, results))
    )


def _lowered(context: Any, *leaves: Any, call: _Call) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(call)(context, *leaves)


def _eagerly(*leaves: Array, call: _Call) -> list[Array]:
    with jax.enable_x64(True):
        return call(*leaves)


def _in_turn(leaves: tuple[Array, ...], axes: tuple[int | None, ...], *, call: _Call) -> tuple[list[Array], list[int]]:
    """In lockstep, every problem would take as many steps as the slowest, and a CPU would gain nothing for it."""
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)

    def one(position: Array) -> list[Array]:
        own = (leaf if axis is None else leaf.take(position, axis) for leaf, axis in zip(leaves, axes, strict=True))
        return _primitive.bind(*own, call=call)

    return jax.lax.map(one, jnp.arange(size)), [0] * len(call.results)


_primitive = Primitive("jaxmsm_sealed_call")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(lambda *_, call: call.results)
batching.primitive_batchers[_primitive] = _in_turn
mlir.register_lowering(_primitive, _lowered)
