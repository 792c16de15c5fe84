"""Leverage: a variance factor driven by past returns alone, so every filter stays valid."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Shocks saturate near this many sigmas, so that one crash cannot blow the factor up.
_SATURATION = 3.0


class Leverage(eqx.Module):
    """The variance is multiplied by exp(L), and L rises after a loss when `lam` is positive."""

    lam: Float[Array, ""]
    theta: Float[Array, ""]

    def advance(self, level: Float[Array, "*paths"], shock: Float[Array, "*paths"]) -> Float[Array, "*paths"]:
        """The next L, after a demeaned return of `shock` sigmas."""
        return self.theta * level - self.lam * _SATURATION * jnp.tanh(shock * jnp.exp(-level / 2) / _SATURATION)

    def path(self, start: Float[Array, ""], shocks: Float[Array, " T"]) -> Float[Array, " T+1"]:
        """L before each return, and after the last."""
        last, before = jax.lax.scan(lambda level, shock: (self.advance(level, shock), level), start, shocks)
        return jnp.append(before, last)
