"""The form of leverage that the forecast preset uses."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.model.densities import Density
from jaxmsm.model.factors.base import Scalar
from jaxmsm.model.factors.leverage import Leverage
from jaxmsm.model.factors.smoothing import decayed_sums

_LOCAL_DECAY = 0.97


class Recent(NamedTuple):
    level: Float[Array, "*batch"]  # L
    # Weighted sums of the squared shocks and of their count, whose ratio is the local variance.
    squares: Float[Array, "*batch"]
    weight: Float[Array, "*batch"]


# The state ahead, with the mean of L in its place, and L's second and third cumulants.
Outlook = tuple[Recent, Float[Array, "*batch"], Float[Array, "*batch"]]


class AdaptiveLeverage(Leverage):
    """Measures a loss against the recent returns, so that L has no level of its own to trade against sigma."""

    name = "adaptive"
    label = "adaptive leverage"

    def _news(self, squares: Array, weight: Array, shock: Array) -> Array:
        known = squares > 1e-20
        precision = jnp.where(known, weight / jnp.where(known, squares, 1), 1)
        return self.impact(jnp.where(known, shock * jnp.sqrt(precision), 0))

    def init(self) -> Recent:
        return Recent(*[jnp.zeros_like(self.lam)] * 3)

    def log_variance(self, state: Recent, inputs: PyTree) -> Scalar:
        return state.level

    def shock(self, residual: Array, volatility: Array, value: Array) -> Array:
        """An exact zero counts as missing."""
        return jnp.where(value == 0, 0, residual / volatility)

    def update(self, state: Recent, residual: Scalar, inputs: PyTree) -> Recent:
        level = self.theta * state.level + self._news(state.squares, state.weight, residual)
        return Recent(level, _LOCAL_DECAY * state.squares + residual**2, _LOCAL_DECAY * state.weight + (residual != 0))

    def scan(self, state: Recent, residuals: Float[Array, " T"], inputs: PyTree) -> tuple[Float[Array, " T"], Recent]:
        squares = decayed_sums(_LOCAL_DECAY, state.squares, residuals**2)
        weights = decayed_sums(_LOCAL_DECAY, state.weight, (residuals != 0).astype(residuals.dtype))
        levels = decayed_sums(self.theta, state.level, self._news(squares[:-1], weights[:-1], residuals))
        return levels[:-1], Recent(levels[1:], squares[1:], weights[1:])

    def outlook(self, state: Recent) -> Outlook:
        return state, 0 * state.level, 0 * state.level

    def expected(
        self, outlook: Outlook, plain: Float[Array, "*batch"], density: Density
    ) -> tuple[Outlook, Float[Array, "*batch"]]:
        """One step further ahead, and its variance, from that without leverage. Past the first it is an approximation.

        It carries three cumulants of L, and takes each shock to be an innovation times its forecast volatility.
        """
        nodes, chances = density.quadrature()
        (mean, squares, weight), second, third = outlook
        variance = plain * jnp.exp(mean + second / 2 + third / 6)
        news = self._news(squares[..., None], weight[..., None], jnp.sqrt(variance)[..., None] * nodes)
        drift = news @ chances
        news = news - drift[..., None]

        recent = Recent(self.theta * mean + drift, _LOCAL_DECAY * squares + variance, _LOCAL_DECAY * weight + 1)
        second = self.theta**2 * second + news**2 @ chances
        third = self.theta**3 * third + news**3 @ chances
        return (recent, second, third), variance
