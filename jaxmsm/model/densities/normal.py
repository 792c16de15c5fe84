"""Gaussian innovations."""

import math

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.model.checks import array_module
from jaxmsm.model.densities.base import Density, Values


class Normal(Density):
    name = "normal"

    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 0.5 * (jax.lax.erf(high / math.sqrt(2)) - jax.lax.erf(low / math.sqrt(2)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jax.random.normal(key, shape)

    def pdf(self, z: Values) -> Values:
        return array_module(z).exp(-z * z / 2) / math.sqrt(2 * math.pi)

    def cdf(self, z: Values) -> Values:
        return scipy.special.ndtr(z) if array_module(z) is np else jax.lax.erfc(-z / math.sqrt(2)) / 2

    def partial_mean(self, z: Values) -> Values:
        return -self.pdf(z)
