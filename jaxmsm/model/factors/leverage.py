"""Leverage: a factor exp(L) in the variance that rises after a loss."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.model.factors.base import Factor, Scalar
from jaxmsm.model.parameters import LOG_MEMORY, Parameter
from jaxmsm.model.parts import Pace, Part

# Shocks saturate near this many standard deviations, so that one crash cannot blow the factor up.
_SATURATION = 3.0
# A half-life of 70 steps. Leverage proper fades within about 20.
_TOO_PERSISTENT = 0.99
_PERSISTENCE = (lambda x: (x >= 0) & (x < 1), "lie in [0, 1)")


class Leverage(Factor, Part):
    """L rises after a loss when `lam` is positive. This form measures the loss against the long-run sigma."""

    lam: Scalar = Parameter(start=0.05, sought=(-1.5, 1.5), spread=0.015).field()
    theta: Scalar = Parameter(0.0, 1.0, 0.93, (0.0, 8.0), 0.3, LOG_MEMORY, allowed=_PERSISTENCE).field()

    keyword = "leverage"
    label: ClassVar[str] = "leverage"

    @classmethod
    def prior(cls, pace: Pace) -> Mapping[str, tuple[float, float]]:
        return {"lam": (0.08, 0.1), "theta": (1 - 1 / pace.memory, 0.2 * pace.doubt / pace.memory)}

    @classmethod
    def caution(cls, params: Mapping[str, float]) -> str | None:
        if cls is not Leverage or params["theta"] < _TOO_PERSISTENT or not params["lam"]:
            return None
        return (
            f"The leverage is so persistent (theta = {params['theta']:.4f}) that it acts as one more slow component, "
            "and drifts out of sample: its value at risk can be breached several times too often. Use "
            "leverage='adaptive', or preset='forecast'."
        )

    def impact(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -self.lam * _SATURATION * jnp.tanh(z / _SATURATION)

    def init(self) -> PyTree:
        return jnp.zeros_like(self.lam)

    def log_variance(self, state: PyTree, inputs: PyTree) -> Scalar:
        return state

    def shock(self, residual: Array, volatility: Array, value: Array) -> Array:
        return residual / volatility

    def update(self, state: PyTree, residual: Scalar, inputs: PyTree) -> PyTree:
        return self.theta * state + self.impact(residual * jnp.exp(-state / 2))
