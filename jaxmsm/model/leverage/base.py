"""Leverage: a variance factor exp(L) that is driven by past returns alone, so every filter stays valid.

Its *memory* is all that it carries to the next return, with L first. Shocks are demeaned returns over sigma.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Memory = Float[Array, "memory *paths"]

# Shocks saturate near this many standard deviations, so that one crash cannot blow the factor up.
_SATURATION = 3.0


class Leverage(eqx.Module):
    """L rises after a loss when `lam` is positive. This form measures the loss against the long-run sigma.

    Another form overrides `impact` or `advance`. Its forecasts are simulated, unless it has `outlook` and `expected`.
    """

    lam: Float[Array, ""]
    theta: Float[Array, ""]

    name: ClassVar[bool | str] = True  # the value that `leverage=` takes
    memory_size: ClassVar[int] = 1

    def impact(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -self.lam * _SATURATION * jnp.tanh(z / _SATURATION)

    def advance(self, memory: Memory, shock: Float[Array, "*paths"]) -> Memory:
        return self.theta * memory + self.impact(shock * jnp.exp(-memory / 2))

    def path(self, start: Memory, shocks: Float[Array, " T"], moved: Bool[Array, " T"]) -> Float[Array, "memory T+1"]:
        """The memory before each return, and after the last. `moved` is false at a gap, and at an exact zero."""
        last, before = jax.lax.scan(lambda level, shock: (self.advance(level, shock), level), start, shocks)
        return jnp.vstack([before, last]).T
