"""Hansen's (1994) skewed t: a Student t stretched by 1 - skew to the left of its mode, and 1 + skew to the right."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.model.checks import array_module
from jaxmsm.model.densities.base import Density, Values
from jaxmsm.model.densities.student import NU, StudentT
from jaxmsm.model.parameters import Parameter


class SkewedT(Density):
    nu: Float[Array, ""] = NU.field()
    skew: Float[Array, ""] = Parameter(-1.0, 1.0, sought=(-0.95, 0.95)).field()

    name = "skewt"

    @property
    def _symmetric(self) -> StudentT:
        return StudentT(self.nu)

    def _moments(self) -> tuple[Any, Any]:
        """The mean and standard deviation of the stretched t."""
        peak = self._symmetric.pdf(0 * self.nu)
        mean = 4 * self.skew * peak * (self.nu - 2) / (self.nu - 1)
        return mean, (1 + 3 * self.skew**2 - mean**2) ** 0.5

    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        mean, spread = self._moments()
        y = mean + spread * z
        return jnp.log(spread) + self._symmetric.log_pdf(y * jnp.where(y < 0, 1 / (1 - self.skew), 1 / (1 + self.skew)))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        mean, spread = self._moments()

        def side(cut: Any, stretch: Array) -> Array:
            return stretch * self._symmetric.mass(*(cut(mean + spread * z, 0) / stretch for z in (low, high)))

        return side(jnp.minimum, 1 - self.skew) + side(jnp.maximum, 1 + self.skew)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        # Bailey's polar form of the t. JAX's own sampler rejects in a loop, and takes seconds to compile.
        radius, angle, side = jax.random.uniform(key, (3, *shape))
        mean, spread = self._moments()
        size = jnp.sqrt((self.nu - 2) * jnp.expm1(-2 / self.nu * jnp.log1p(-radius))) * jnp.cos(np.pi / 2 * angle)
        return (size * (self.skew + jnp.where(side < (1 - self.skew) / 2, -1, 1)) - mean) / spread

    def _unstretched(self, z: Values) -> tuple[Values, Values]:
        """The point of the symmetric t that z comes from, and the stretch on its side."""
        mean, spread = self._moments()
        y = mean + spread * z
        stretch = 1 + array_module(y).where(y < 0, -self.skew, self.skew)
        return y / stretch, stretch

    def pdf(self, z: Values) -> Values:
        return self._moments()[1] * self._symmetric.pdf(self._unstretched(z)[0])

    def cdf(self, z: Values) -> Values:
        t, stretch = self._unstretched(z)
        return stretch * self._symmetric.cdf(t) - (t >= 0) * self.skew

    def partial_mean(self, z: Values) -> Values:
        mean, spread = self._moments()
        t, stretch = self._unstretched(z)
        return (stretch**2 * self._symmetric.partial_mean(t) + mean * (1.0 * (t >= 0) - self.cdf(z))) / spread
