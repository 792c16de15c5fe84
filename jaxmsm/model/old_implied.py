"""Implied volatility: a slope on x, the log of the implied variance that was last published before the return.

Ahead, x follows an AR(1) whose shocks are correlated with the returns'. That law is fitted afresh at each date, from
the moments of the values so far, so it has no parameter of its own and cannot look ahead.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.model.covariates import Covariates
from jaxmsm.model.factors import Effect, Forecaster, Scalar
from jaxmsm.model.old_driver import SLOPE, Driver, Labels
from jaxmsm.model.parameters import Parameter
from jaxmsm.model.parts import PriorScales

REFERENCE = 20.0  # percent a year, at which x is zero
# A typical index's persistence and the variance of its daily changes, with the weight of this many values.
_PERSISTENCE, _CHANGES, _WEIGHT = 0.98, 0.015, 30
_MOST_PERSISTENT = 0.997
# A t has no exponential moment, so an innovation's effect on x saturates near this size.
_SATURATION = 8.0


class Quotes(NamedTuple):
    latest: Float[Array, "*batch"]
    # Of 1, x, x^2, d^2, d z and z^2, where d is the change in x, and z the return over the implied volatility.
    sums: Float[Array, "*batch 6"]


class Law(NamedTuple):
    mean: Float[Array, "*batch"]
    persistence: Float[Array, "*batch"]
    loading: Float[Array, "*batch"]  # on the return's innovation
    noise: Float[Array, "*batch"]  # the standard deviation of the rest of a shock

    @classmethod
    def of(cls, quotes: Quotes) -> "Law":
        count, total, squares, changes, products, returns = jnp.moveaxis(quotes.sums, -1, 0)
        mean = (total + quotes.latest) / (count + 1)
        variance = jnp.maximum(squares + quotes.latest**2 - (count + 1) * mean**2, 0)
        variance += _WEIGHT * _CHANGES / (2 - 2 * _PERSISTENCE)
        changes += _WEIGHT * _CHANGES
        persistence = jnp.clip(1 - changes / variance / 2, 0, _MOST_PERSISTENT)
        correlation = products / jnp.sqrt(changes * returns + 1e-30)
        size = jnp.sqrt(changes / (count + _WEIGHT) * (1 + persistence) / 2)
        return cls(mean, persistence, size * correlation, size * jnp.sqrt(1 - correlation**2))

    def drifted(self, x: Array) -> Array:
        return self.mean + self.persistence * (x - self.mean)


def _saturated(innovation: Array) -> Array:
    return _SATURATION * jnp.tanh(innovation / _SATURATION)


def _terms(residual: Array, inputs: Float[Array, "*T 2"]) -> Float[Array, "*T 6"]:
    is_known = jnp.isfinite(inputs).all(-1)
    before, after = jnp.moveaxis(jnp.where(is_known[..., None], inputs, 0), -1, 0)
    change, ratio = after - before, residual * jnp.exp(-before / 2)
    terms = [jnp.ones_like(before), before, before**2, change**2, change * ratio, ratio**2]
    return jnp.stack(terms, -1) * is_known[..., None]


class Implied(Driver):
    """Its inputs hold x as it stood before each return, and after. NaN stands for a value that is still to come."""

    keyword, label = "implied", "implied volatility"

    @classmethod
    def parameters(cls, labels: Labels) -> Mapping[str, Parameter]:
        return {"implied": replace(SLOPE, start=0.7, typical_error=0.05)}

    @classmethod
    def prior(cls, labels: Labels, scales: PriorScales) -> Mapping[str, tuple[float, float]]:
        """It takes over the swings that last for months, and leaves the cascade less to do."""
        slowest, fastest = 4 * scales.slowest, 2 * scales.fastest
        return {
            "implied": (0.8, 0.3),
            "dispersion": (0.62, 0.06 * scales.doubt),
            "slowest": (slowest, 0.4 * scales.doubt * slowest),
            "fastest": (fastest, 0.4 * scales.doubt * fastest),
        }

    @classmethod
    def windows(cls, rows: Float[np.ndarray, "T 2"], horizon: int) -> Float[np.ndarray, "origins horizon 2"]:
        return np.broadcast_to(np.nan, (len(rows) - horizon + 1, horizon, 2))

    def ahead(self, covariates: Covariates, length: int) -> Covariates:
        unknown = {self.keyword: np.full((length, 2), np.nan, self.slopes.dtype)}
        return covariates._replace(drivers={**unknown, **covariates.drivers})

    def init(self) -> Quotes:
        return Quotes(jnp.zeros(()), jnp.zeros(6))

    def log_variance(self, state: Quotes, inputs: Float[Array, "*T 2"]) -> Scalar:
        return self.slopes[0] * jnp.where(jnp.isnan(inputs[..., 0]), state.latest, inputs[..., 0])

    def update(self, state: Quotes, residual: Scalar, inputs: Float[Array, "2"]) -> Quotes:
        return Quotes(jnp.where(jnp.isnan(inputs[1]), state.latest, inputs[1]), state.sums + _terms(residual, inputs))

    def scan(self, state: Quotes, residuals: Array, inputs: Float[Array, "T 2"]) -> tuple[Float[Array, " T"], Quotes]:
        latest = jnp.where(jnp.isnan(inputs[:, 1]), state.latest, inputs[:, 1])
        return self.log_variance(state, inputs), Quotes(latest, state.sums + _terms(residuals, inputs).cumsum(0))

    def draw(self, state: Quotes, inputs: Float[Array, "2"], innovation: Scalar, noise: Scalar) -> Quotes:
        law = Law.of(state)
        drawn = law.drifted(state.latest) + law.loading * _saturated(innovation) + law.noise * noise
        # The law stays as it was: only the latest value moves.
        sums = state.sums.at[1:3].add(jnp.stack([state.latest - drawn, state.latest**2 - drawn**2]))
        return jax.tree.map(partial(jnp.where, jnp.isnan(inputs[1])), Quotes(drawn, sums), state)

    def outlook(self, state: Quotes) -> tuple[Law, Array, Array]:
        """The law, and the mean and variance of x."""
        return Law.of(state), state.latest, 0 * state.latest

    def forecaster(self, model: Any) -> Forecaster:
        nodes, chances = model.density.quadrature()
        shock_mean = _saturated(nodes) @ chances
        shock_variance = _saturated(nodes) ** 2 @ chances - shock_mean**2
        slope = self.slopes[0]

        def step(outlook: tuple[Law, Array, Array], _: Array) -> tuple[Any, Effect]:
            law, mean, variance = outlook
            effect = Effect(slope * mean + slope**2 * variance / 2, slope * law.loading, law.persistence)
            variance = law.persistence**2 * variance + law.loading**2 * shock_variance + law.noise**2
            return (law, law.drifted(mean) + law.loading * shock_mean, variance), effect

        return step
