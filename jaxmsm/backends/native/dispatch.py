"""Let a native kernel stand in for a JAX function, under every transformation.

The choice is made when a program is lowered, so one that is exported for a GPU gets the JAX function.
Derivatives always come from that function. A kernel works in float64, whatever the precision around it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxmsm.backends.batching import join_leading
from jaxmsm.backends.native import library
from jaxmsm.backends.precision import cast_floats
from jaxmsm.filters.base import Filter
from jaxmsm.filters.pair import PairFilter
from jaxmsm.filters.windowed import WindowedFilter

Function = Callable[..., PyTree]

_MOST_VALUES = {"exact": 4, "nested": 2, "sector": 8}


def _family(filter: Filter) -> str | None:
    """Which kernels serve this filter on a CPU."""
    if not library.chosen().instructions:
        return None
    if isinstance(filter, PairFilter) or (isinstance(filter, WindowedFilter) and filter.D == 2 and filter.r > 0):
        return "blocks"
    return "batches" if _MOST_VALUES.get(filter.name, 0) >= filter.D else None


def is_native(filter: Filter) -> bool:
    """Whether it has the kernels that take a batch, and k at run time."""
    return _family(filter) == "batches"


@dataclass(frozen=True)
class _Call:
    reference: Function  # of one problem
    native: Function  # of a leading axis of problems
    filter: Filter
    structure: Any
    is_float64: bool

    def precision(self, native: bool) -> AbstractContextManager[Any]:
        """Lowering can come after the caller's own setting has ended."""
        return jax.enable_x64(native or self.is_float64)

    def run(self, leaves: tuple[Array, ...], native: bool) -> PyTree:
        trees = jax.tree.unflatten(self.structure, leaves)
        if not native:
            return jax.vmap(partial(self.reference, self.filter))(*trees)
        return cast_floats(self.native(self.filter, *cast_floats(trees, "float64")), leaves[0].dtype)


def natively(**kernels: Function) -> Callable[[Function], Function]:
    """Decorate `function(kernel, *trees)` with its native form for each family of kernels, which takes a batch."""

    def decorate(reference: Function) -> Function:
        @wraps(reference)
        def either(filter: Filter, *trees: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(trees)
            native = kernels.get(_family(filter) or "")
            if native is None:
                return reference(filter, *trees)
            call = _Call(reference, native, filter, structure, jnp.result_type(*leaves) == jnp.float64)
            batch = [leaf[None] for leaf in leaves]
            outputs = [output[0] for output in _primitive.bind(*batch, call=call)]
            return jax.tree.unflatten(jax.tree.structure(_shapes(call, batch)), outputs)

        return either

    return decorate


def _shapes(call: _Call, leaves: Any) -> PyTree:
    with call.precision(True):
        return _run.eval_shape(call, True, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))


@partial(jax.jit, static_argnums=(0, 1))
def _run(call: _Call, native: bool, *leaves: Array) -> PyTree:
    return call.run(leaves, native)


def _flat(*leaves: Array, call: _Call, native: bool) -> list[Array]:
    with call.precision(native):
        return jax.tree.leaves(_run(call, native, *leaves))


def _abstract(*leaves: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(_shapes(call, leaves))]


def _jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...], *, call: _Call) -> tuple[list[Array], list[Array]]:
    return jax.jvp(partial(_flat, call=call, native=False), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _lowered(context: Any, *leaves: Any, call: _Call, native: bool) -> Any:
    with call.precision(native):
        return mlir.lower_fun(partial(_flat, call=call, native=native))(context, *leaves)


_primitive = Primitive("jaxmsm_filter")
_primitive.multiple_results = True
_primitive.def_impl(partial(_flat, native=True))
_primitive.def_abstract_eval(_abstract)
batching.primitive_batchers[_primitive] = partial(join_leading, _primitive.bind)
ad.primitive_jvps[_primitive] = _jvp
mlir.register_lowering(_primitive, partial(_lowered, native=False))
mlir.register_lowering(_primitive, partial(_lowered, native=True), platform="cpu")
