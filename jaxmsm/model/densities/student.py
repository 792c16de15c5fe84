"""Student-t innovations, scaled to variance one."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.model.densities.base import Density, ShapeParameter

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_SERIES_FROM = 100.0


class StudentT(Density):
    nu: Float[Array, ""]

    shape_parameters: ClassVar[dict[str, ShapeParameter]] = {
        "nu": ShapeParameter(floor=2.0, start=12.0, low=2.05, high=1e4)
    }

    def _log_peak(self) -> Float[Array, ""]:
        nu = self.nu
        # The two log-gammas cancel to nothing at large nu, where their series is better.
        direct = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(nu / 2)
        series = -1 / (4 * nu) + (1 / nu) ** 3 / 24 - (1 / nu) ** 5 / 20
        gamma_ratio = jnp.where(nu < _SERIES_FROM, direct, series)
        return gamma_ratio - 0.5 * (math.log(2 * math.pi) + jnp.log1p(-2 / nu))

    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self._log_peak() - 0.5 * (self.nu + 1) * jnp.log1p(z * z / (self.nu - 2))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # JAX's incomplete beta has no derivative in nu. With z = sqrt(nu - 2) tan(angle) the
        # integrand is cos(angle)^(nu - 1) on a bounded range, which suits Gauss-Legendre.
        width = jnp.sqrt(self.nu - 2)
        reach = 7.5 / jnp.sqrt(self.nu)
        start, stop = (jnp.clip(jnp.arctan(z / width), -reach, reach) for z in (low, high))
        middle, radius = (start + stop) / 2, (stop - start) / 2
        nodes, weights = (jnp.asarray(x, middle.dtype).reshape(-1, *[1] * middle.ndim) for x in (_NODES, _WEIGHTS))
        heights = jnp.exp(-0.5 * (self.nu - 1) * jnp.log1p(jnp.tan(middle + radius * nodes) ** 2))
        return jnp.exp(self._log_peak()) * width * radius * (weights * heights).sum(0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jax.random.t(key, self.nu, shape) * jnp.sqrt(1 - 2 / self.nu)

    def as_scipy(self) -> Any:
        from scipy import stats

        nu = float(self.nu)
        return stats.t(nu, scale=math.sqrt(1 - 2 / nu))

    def partial_mean(self, z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        nu = float(self.nu)
        return -(nu - 2 + z * z) / (nu - 1) * self.as_scipy().pdf(z)
