"""Exponentially weighted sums along a series. As the solution of a linear system, they have a cheap gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.filters.fusion import fused
from jaxmsm.sharding import varying_alike

_BLOCK = 32
Series = Float[Array, " T"]


def decayed_sums(
    decay: Float[Array, ""] | float, start: Float[Array, ""], terms: Float[Array, " T"]
) -> Float[Array, " T+1"]:
    """s_0 = start, and s_(t+1) = decay s_t + terms_t."""
    decay = varying_alike(jnp.asarray(decay, terms.dtype), terms)

    def terms_of(sums: Series) -> Series:
        return sums - decay * jnp.pad(sums[:-1], (1, 0))

    return jax.lax.custom_linear_solve(
        terms_of,
        jnp.concatenate([start[None], terms]),
        lambda _, series: _sums(decay, series),
        lambda _, series: _sums(decay, series[::-1])[::-1],
    )


@jax.jit
def _sums(decay: Float[Array, ""], series: Series) -> Series:
    return jax.lax.platform_dependent(decay, series, cpu=fused(_in_turn, True), default=_by_products)


def _in_turn(decay: Float[Array, ""], series: Series) -> Series:
    return jax.lax.scan(lambda total, term: (decay * total + term,) * 2, jnp.zeros_like(decay), series)[1]


def _by_products(decay: Float[Array, ""], series: Series) -> Series:
    """An accelerator would spend far longer on a step at a time."""
    size = len(series) if len(series) <= 8 * _BLOCK else _BLOCK
    log_decay = jnp.log(jnp.maximum(decay, 1e-30))
    lags = np.subtract.outer(np.arange(size), np.arange(size)).T.astype(series.dtype)
    powers = jnp.where(lags >= 0, jnp.exp(np.maximum(lags, 0) * log_decay), 0)
    blocks = jnp.pad(series, (0, -len(series) % size)).reshape(-1, size)
    sums = jnp.matmul(blocks, powers, precision=jax.lax.Precision.HIGHEST)
    if len(sums) > 1:
        carried = _by_products(jnp.exp(size * log_decay), jnp.pad(sums[:-1, -1], (1, 0)))
        sums = sums + carried[:, None] * jnp.exp((lags[0] + 1) * log_decay)
    return sums.ravel()[: len(series)]
