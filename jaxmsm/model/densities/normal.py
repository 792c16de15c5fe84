"""Gaussian innovations."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.model.densities.base import Density


class Normal(Density):
    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 0.5 * (jax.lax.erf(high / math.sqrt(2)) - jax.lax.erf(low / math.sqrt(2)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jax.random.normal(key, shape)

    def as_scipy(self) -> Any:
        from scipy import stats

        return stats.norm()

    def partial_mean(self, z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return -self.as_scipy().pdf(z)
