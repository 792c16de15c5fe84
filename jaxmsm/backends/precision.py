"""Float64 where it is needed, without touching JAX's global setting."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxmsm.forking import check_not_forked
from jaxmsm.model.checks import concrete
from jaxmsm.model.msm import MSM

P = ParamSpec("P")
R = TypeVar("R")
Function = Callable[..., PyTree]

_RARE = 1e-6
_AGREEMENT = 1e-2


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """The setting is per thread, so whatever a thread runs needs this too."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        check_not_forked()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def has_rare_switches(model: MSM) -> bool:
    rates = concrete(model.gamma)
    return rates is not None and bool(rates.min() < _RARE)


def widened(function: Function, needed: bool) -> Function:
    """`function` computed in float64, with its arguments and results still in the current precision.

    A state that takes a rare switch to reach can be less likely than float32's smallest number, and once at zero it
    never recovers. Smoothing multiplies two such laws, and so meets this far sooner than filtering.
    """
    if not needed or jnp.result_type(float) == jnp.float64:
        return function
    wrapped = jax.custom_jvp(lambda *arguments: _in_float64(function, arguments))

    @wrapped.defjvp
    def derivative(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        # JAX transposes a derivative after the float64 setting has ended, so this one stays in float32.
        wide, (narrow, slopes) = wrapped(*primals), jax.jvp(function, primals, tangents)
        return wide, jax.tree.map(_nan_unless_alike, wide, narrow, slopes)

    return wrapped


def _cast(tree: PyTree, dtype: str) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def _in_float64(function: Function, arguments: tuple[PyTree, ...]) -> PyTree:
    with jax.enable_x64(True):
        return _cast(function(*_cast(arguments, "float64")), "float32")


def _nan_unless_alike(wide: Array, narrow: Array, slope: Array) -> Array:
    if not jnp.issubdtype(wide.dtype, jnp.floating):
        return slope
    tolerance = _AGREEMENT * (1 + jnp.sqrt(jnp.abs(wide)))
    return slope * jnp.where(jnp.abs(wide - narrow) <= tolerance, 1, jnp.nan).astype(slope.dtype)


@dataclass(frozen=True)
class _Call:
    function: Callable[..., PyTree]
    structure: Any
    results: tuple[Any, ...]

    def __call__(self, *leaves: Array) -> list[Array]:
        wide = [leaf.astype(float) if leaf.dtype.kind == "f" else leaf for leaf in leaves]
        outputs = jax.tree.leaves(self.function(*jax.tree.unflatten(self.structure, wide)))
        return [output.astype(result.dtype) for output, result in zip(outputs, self.results, strict=True)]


def call_in_float64(function: Callable[..., PyTree], like: PyTree, *arguments: PyTree) -> PyTree:
    """A whole program, which a CPU runs in float64, and for one problem of a batch at a time. It has no derivative.

    JAX retraces some operations as it lowers them, which may be after a float64 setting has ended, so the program is
    traced only then. `function` must be hashable, and close over no tracer. Its result is shaped and typed as `like`.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    outputs = _primitive.bind(*leaves, call=_Call(function, structure, results))
    return jax.tree.unflatten(jax.tree.structure(like), outputs)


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


_primitive = Primitive("jaxmsm_call_in_float64")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(lambda *_, call: call.results)
batching.primitive_batchers[_primitive] = _in_turn
mlir.register_lowering(_primitive, _lowered)
