"""Leverage: a factor exp(L) in the variance that rises after a loss."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.model.factors.base import Factor, Scalar
from jaxmsm.model.parameters import LOG_MEMORY, Parameter

# Shocks saturate near this many standard deviations, so that one crash cannot blow the factor up.
_SATURATION = 3.0
_PERSISTENCE = (lambda x: (x >= 0) & (x < 1), "lie in [0, 1)")


class Leverage(Factor):
    """L rises after a loss when `lam` is positive. This form measures the loss against the long-run sigma."""

    lam: Scalar = Parameter(start=0.05, sought=(-1.5, 1.5), spread=0.015).field()
    theta: Scalar = Parameter(0.0, 1.0, 0.93, (0.0, 8.0), 0.3, LOG_MEMORY, allowed=_PERSISTENCE).field()

    name: ClassVar[bool | str] = True  # the value that `leverage=` takes

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            LEVERAGES[cls.name] = cls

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


LEVERAGES: dict[bool | str, type[Leverage]] = {Leverage.name: Leverage}
