"""Float64 where it is needed, without touching JAX's global setting."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmsm.backends.devices import on_host_by_default
from jaxmsm.forking import check_not_forked
from jaxmsm.model.checks import concrete
from jaxmsm.model.msm import MSM

P = ParamSpec("P")
R = TypeVar("R")
Function = Callable[..., PyTree]

_RARE = 1e-6
_AGREEMENT = 1e-2


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """And on the CPU, unless the caller has set a default device. Both are per thread, so each thread needs this."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        check_not_forked()
        with jax.enable_x64(True), on_host_by_default():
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
        wide = wrapped(*primals)
        narrow, slopes = jax.jvp(function, primals, tangents)
        return wide, jax.tree.map(_nan_unless_alike, wide, narrow, slopes)

    return wrapped


def cast_floats(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def _in_float64(function: Function, arguments: tuple[PyTree, ...]) -> PyTree:
    with jax.enable_x64(True):
        return cast_floats(function(*cast_floats(arguments, "float64")), "float32")


def _nan_unless_alike(wide: Array, narrow: Array, slope: Array) -> Array:
    if not jnp.issubdtype(wide.dtype, jnp.floating):
        return slope
    tolerance = _AGREEMENT * (1 + jnp.sqrt(jnp.abs(wide)))
    return slope * jnp.where(jnp.abs(wide - narrow) <= tolerance, 1, jnp.nan).astype(slope.dtype)
