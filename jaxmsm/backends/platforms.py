"""A whole program that takes one form on a CPU, and another on an accelerator. The choice is made on lowering."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxmsm.backends.batching import join_leading
from jaxmsm.backends.devices import is_accelerator
from jaxmsm.backends.precision import cast_floats


@dataclass(frozen=True)
class _Call:
    function: Callable[..., PyTree]
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one problem
    is_float64: bool

    def __call__(self, on_cpu: bool, *leaves: Array) -> list[Array]:
        """Each leaf has a leading axis of problems."""
        arguments = cast_floats(jax.tree.unflatten(self.structure, leaves), float)
        outputs = jax.tree.leaves(jax.vmap(partial(self.function, on_cpu))(*arguments))
        return [output.astype(result.dtype) for output, result in zip(outputs, self.results, strict=True)]


def call_by_platform(function: Callable[..., PyTree], like: PyTree, *arguments: PyTree) -> PyTree:
    """`function(on_cpu, *arguments)`, which a CPU runs in float64 whatever the setting. It has no derivative.

    JAX retraces some operations as it lowers them, which may be after a float64 setting has ended, so the program is
    traced only then. `function` must be hashable, and close over no tracer. Its result is shaped and typed as `like`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    results = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    call = _Call(function, structure, results, jax.enable_x64.value)
    outputs = _primitive.bind(*(leaf[None] for leaf in leaves), call=call)
    return jax.tree.unflatten(jax.tree.structure(like), [output[0] for output in outputs])


def _lowered(platform: str, context: Any, *leaves: Any, call: _Call) -> Any:
    on_cpu = not is_accelerator(platform)
    with jax.enable_x64(on_cpu or call.is_float64):
        return mlir.lower_fun(partial(call, on_cpu))(context, *leaves)


def _eagerly(*leaves: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_primitive.bind, call=call))(*leaves)


def _abstract(*leaves: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray((leaves[0].shape[0], *result.shape), result.dtype) for result in call.results]


_primitive = Primitive("jaxmsm_call_by_platform")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = partial(join_leading, _primitive.bind)
mlir.register_lowering(_primitive, partial(_lowered, "accelerator"))
mlir.register_lowering(_primitive, partial(_lowered, "cpu"), platform="cpu")
