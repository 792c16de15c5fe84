"""The form of leverage that the forecast preset uses."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmsm.model.densities import Density
from jaxmsm.model.leverage.base import Leverage, Memory
from jaxmsm.model.smoothing import decayed_sums

_LOCAL_DECAY = 0.97
# Three cumulants of L, and the sums of the squared shocks and of their count.
Outlook = tuple[Float[Array, "*paths"], ...]


class AdaptiveLeverage(Leverage):
    """Measures a loss against the recent returns, so that L has no level of its own to trade against sigma.

    Beside L it remembers weighted sums of the squared shocks and of their count, whose ratio is the local variance.
    """

    name = "adaptive"
    memory_size: ClassVar[int] = 3

    def _news(self, squares: Array, count: Array, shock: Array) -> Array:
        known = squares > 1e-20
        return self.impact(
            jnp.where(known, shock * jnp.sqrt(jnp.where(known, count / jnp.where(known, squares, 1), 1)), 0)
        )

    def advance(self, memory: Memory, shock: Float[Array, "*paths"]) -> Memory:
        level, squares, count = memory
        level = self.theta * level + self._news(squares, count, shock)
        return jnp.stack([level, _LOCAL_DECAY * squares + shock**2, _LOCAL_DECAY * count + 1])

    def path(self, start: Memory, shocks: Float[Array, " T"], moved: Bool[Array, " T"]) -> Float[Array, "memory T+1"]:
        shocks = jnp.where(moved, shocks, 0)
        squares = decayed_sums(_LOCAL_DECAY, start[1], shocks**2)
        count = decayed_sums(_LOCAL_DECAY, start[2], moved.astype(shocks.dtype))
        return jnp.stack(
            [decayed_sums(self.theta, start[0], self._news(squares[:-1], count[:-1], shocks)), squares, count]
        )

    def outlook(self, memory: Memory) -> Outlook:
        """Where `expected` starts: L is known."""
        nothing = 0 * memory[0]
        return memory[0], nothing, nothing, memory[1], memory[2]

    def expected(
        self, outlook: Outlook, plain: Float[Array, "*paths"], density: Density
    ) -> tuple[Outlook, Float[Array, "*paths"]]:
        """One step further ahead, and its variance, from that without leverage. Past the first it is an approximation.

        It carries three cumulants of L, and takes each shock to be an innovation times its forecast volatility.
        """
        nodes, weights = density.quadrature()
        mean, second, third, squares, count = outlook
        variance = plain * jnp.exp(mean + second / 2 + third / 6)
        news = self._news(squares[..., None], count[..., None], jnp.sqrt(variance)[..., None] * nodes)
        drift = news @ weights
        news = news - drift[..., None]
        cumulants = (
            self.theta * mean + drift,
            self.theta**2 * second + news**2 @ weights,
            self.theta**3 * third + news**3 @ weights,
        )
        return (*cumulants, _LOCAL_DECAY * squares + variance, _LOCAL_DECAY * count + 1), variance
