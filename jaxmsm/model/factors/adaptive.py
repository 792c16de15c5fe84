"""The form of leverage that the forecast preset uses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.model.factors.adaptive_ahead import LOCAL_DECAY, Outlook, forecaster
from jaxmsm.model.factors.base import Forecaster, Scalar
from jaxmsm.model.factors.leverage import Leverage
from jaxmsm.model.factors.smoothing import decayed_sums


class Recent(NamedTuple):
    level: Float[Array, "*batch"]  # L
    # Weighted sums of the squared shocks and of their count, whose ratio is the local variance.
    squares: Float[Array, "*batch"]
    weight: Float[Array, "*batch"]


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
        return Recent(level, LOCAL_DECAY * state.squares + residual**2, LOCAL_DECAY * state.weight + (residual != 0))

    def scan(self, state: Recent, residuals: Float[Array, " T"], inputs: PyTree) -> tuple[Float[Array, " T"], Recent]:
        squares = decayed_sums(LOCAL_DECAY, state.squares, residuals**2)
        weights = decayed_sums(LOCAL_DECAY, state.weight, (residuals != 0).astype(residuals.dtype))
        levels = decayed_sums(self.theta, state.level, self._news(squares[:-1], weights[:-1], residuals))
        return levels[:-1], Recent(levels[1:], squares[1:], weights[1:])

    def outlook(self, state: Recent) -> Outlook:
        known = state.squares > 1e-20
        return Outlook.of(state.level, jnp.log(jnp.where(known, state.squares / jnp.maximum(state.weight, 1e-20), 1)))

    def forecaster(self, model: Any) -> Forecaster:
        return forecaster(self.impact, self.theta, model)
