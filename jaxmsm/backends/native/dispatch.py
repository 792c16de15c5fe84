"""Let a native kernel stand in for a JAX function, under every transformation.

The choice is made when a program is lowered, so one that is exported for a GPU gets the JAX function.
Derivatives always come from that function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxmsm.backends.native import library
from jaxmsm.filters.base import Filter
from jaxmsm.filters.nested import NestedFilter
from jaxmsm.filters.pair import PairFilter
from jaxmsm.filters.windowed import WindowedFilter

Function = Callable[..., PyTree]

# Nested is vectorised across problems, and so runs this many for the cost of one. Exact is vectorised across states.
NESTED_BATCH, ROUGH_BATCH = 4, 8
NESTED_IS_CHEAPER_FROM = 7
# Memory leaves a longer series too few lanes for nested to pay, until a larger k.
_FILLS_BATCH, _CHEAPER_ALONE_FROM = 2**18, 11


def _family(kernel: Filter) -> str | None:
    """Which kernels serve this filter here, in float64."""
    binomial = kernel.D == 2 and kernel.name in ("exact", "nested")
    by_block = isinstance(kernel, PairFilter) or (isinstance(kernel, WindowedFilter) and kernel.D == 2 and kernel.r > 0)
    family = "blocks" if by_block else "binomial" if binomial else None
    return family if family and library.chosen().instructions else None


def is_native(kernel: Filter) -> bool:
    """Whether it has the kernels that take a batch, and k at run time."""
    return _family(kernel) == "binomial"


def nested_is_cheaper(kernel: Filter, length: int) -> bool:
    if not is_native(kernel):
        return 2 * NestedFilter(kernel.k, kernel.D).cost < kernel.cost
    return kernel.k >= (NESTED_IS_CHEAPER_FROM if length <= _FILLS_BATCH else _CHEAPER_ALONE_FROM)


@dataclass(frozen=True)
class _Call:
    reference: Function  # of one problem
    native: Function  # of a leading axis of problems
    kernel: Filter
    structure: Any

    def run(self, leaves: tuple[Array, ...], native: bool) -> PyTree:
        function = partial(self.native, self.kernel) if native else jax.vmap(partial(self.reference, self.kernel))
        # Lowering can come after the caller's float64 setting has ended.
        with jax.enable_x64(True):
            return function(*jax.tree.unflatten(self.structure, leaves))


def natively(**kernels: Function) -> Callable[[Function], Function]:
    """Decorate `function(kernel, *trees)` with its native form for each family of kernels, which takes a batch."""

    def decorate(reference: Function) -> Function:
        @wraps(reference)
        def either(kernel: Filter, *trees: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(trees)
            native = kernels.get(_family(kernel) or "") if jnp.result_type(*leaves) == jnp.float64 else None
            if native is None:
                return reference(kernel, *trees)
            call, batch = _Call(reference, native, kernel, structure), [leaf[None] for leaf in leaves]
            outputs = [output[0] for output in _primitive.bind(*batch, call=call)]
            return jax.tree.unflatten(jax.tree.structure(_shapes(call, batch)), outputs)

        return either

    return decorate


def _shapes(call: _Call, leaves: Any) -> PyTree:
    return _run.eval_shape(call, True, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


@partial(jax.jit, static_argnums=(0, 1))
def _run(call: _Call, native: bool, *leaves: Array) -> PyTree:
    return call.run(leaves, native)


def _flat(*leaves: Array, call: _Call, native: bool) -> list[Array]:
    with jax.enable_x64(True):
        return jax.tree.leaves(_run(call, native, *leaves))


def _abstract(*leaves: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(_shapes(call, leaves))]


def _batched(leaves: tuple[Array, ...], axes: tuple[int | None, ...], *, call: _Call) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    stacked = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves, axes, strict=True)
    ]
    outputs = _primitive.bind(*(x.reshape(size * x.shape[1], *x.shape[2:]) for x in stacked), call=call)
    return [x.reshape(*stacked[0].shape[:2], *x.shape[1:]) for x in outputs], [0] * len(outputs)


def _jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...], *, call: _Call) -> tuple[list[Array], list[Array]]:
    return jax.jvp(partial(_flat, call=call, native=False), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_primitive = Primitive("jaxmsm_filter")
_primitive.multiple_results = True
_primitive.def_impl(partial(_flat, native=True))
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _jvp
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_flat, native=False)))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_flat, native=True)), platform="cpu")
