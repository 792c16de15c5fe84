"""Run in float64 what float32 would get wrong.

A state that takes a rare switch to reach can be less likely than float32's smallest number, and once at zero it
never recovers. Smoothing multiplies two such laws, and so meets this far sooner than filtering.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmsm.model.checks import concrete
from jaxmsm.model.msm import MSM

Function = Callable[..., PyTree]

_RARE = 1e-6
_AGREEMENT = 1e-2


def has_rare_switches(model: MSM) -> bool:
    rates = concrete(model.gamma)
    return rates is not None and bool(rates.min() < _RARE)


def widened(function: Function, needed: bool) -> Function:
    """`function` computed in float64, with its arguments and results still in the current precision."""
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
