"""Exponentially weighted sums along a series, as matrix products: a scan's gradient would cost far more."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_BLOCK = 32


def decayed_sums(
    decay: Float[Array, ""] | float, start: Float[Array, ""], terms: Float[Array, " T"]
) -> Float[Array, " T+1"]:
    """s_0 = start, and s_(t+1) = decay s_t + terms_t."""
    series = jnp.concatenate([start[None], terms])
    size = len(series) if len(series) <= 8 * _BLOCK else _BLOCK
    # The floor keeps the derivative of a power finite at a decay of zero.
    log_decay = jnp.log(jnp.maximum(jnp.asarray(decay, terms.dtype), 1e-30))
    lags = np.subtract.outer(np.arange(size), np.arange(size)).T.astype(terms.dtype)
    powers = jnp.where(lags >= 0, jnp.exp(np.maximum(lags, 0) * log_decay), 0)
    blocks = jnp.pad(series, (0, -len(series) % size)).reshape(-1, size)
    sums = jnp.matmul(blocks, powers, precision=jax.lax.Precision.HIGHEST)
    if len(sums) > 1:
        carried = decayed_sums(jnp.exp(size * log_decay), jnp.zeros_like(start), sums[:-1, -1])
        sums = sums + carried[:, None] * jnp.exp((lags[0] + 1) * log_decay)
    return sums.ravel()[: len(series)]
