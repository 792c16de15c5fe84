"""Student-t innovations, scaled to variance one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.model.checks import array_module
from jaxmsm.model.densities.base import Density, Values
from jaxmsm.model.parameters import RECIPROCAL, Parameter

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.legendre.leggauss(48)
_SHIFTS = np.arange(0, 20, 2, dtype=np.int8)
# The search runs over its reciprocal, so that the normal is near.
NU = Parameter(2.0, np.inf, 12.0, (1 / 1e4, 1 / 2.05), 0.025, RECIPROCAL)


class StudentT(Density):
    nu: Float[Array, ""] = NU.field()

    name = "t"

    def log_peak(self) -> Float[Array, ""]:
        nu = self.nu
        # A series for the ratio of gammas, taken at a larger nu. Log-gammas would cancel, and compile slowly.
        far = 1 / (nu + 2 * len(_SHIFTS))
        series = far * (-1 / 4 + far**2 * (1 / 24 + far**2 * (-1 / 20 + far**2 * (17 / 112 - far**2 * 31 / 36))))
        steps_back = jnp.log1p(1 / (jnp.asarray(nu)[..., None] + _SHIFTS)).sum(-1)
        gamma_ratio = series + 0.5 * jnp.log1p(2 * len(_SHIFTS) / nu) - steps_back
        return gamma_ratio - 0.5 * (math.log(2 * math.pi) + jnp.log1p(-2 / nu))

    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.log_peak() - 0.5 * (self.nu + 1) * jnp.log1p(z * z / (self.nu - 2))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # JAX's incomplete beta has no derivative in nu. With z = sqrt(nu - 2) tan(angle) the
        # integrand is cos(angle)^(nu - 1) on a bounded range, which suits Gauss-Legendre.
        width = jnp.sqrt(self.nu - 2)
        reach = 7.5 / jnp.sqrt(self.nu)
        start, stop = (jnp.clip(jnp.arctan(z / width), -reach, reach) for z in (low, high))
        middle, radius = (start + stop) / 2, (stop - start) / 2
        nodes, weights = (jnp.asarray(x, middle.dtype).reshape(-1, *[1] * middle.ndim) for x in (_NODES, _WEIGHTS))
        heights = jnp.exp(-0.5 * (self.nu - 1) * jnp.log1p(jnp.tan(middle + radius * nodes) ** 2))
        return jnp.exp(self.log_peak()) * width * radius * (weights * heights).sum(0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return jax.random.t(key, self.nu, shape) * jnp.sqrt(1 - 2 / self.nu)

    def pdf(self, z: Values) -> Values:
        if array_module(z, self) is jnp:
            return super().pdf(z)
        nu = np.asarray(self.nu)
        return np.exp(-scipy.special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * np.log1p(z * z / (nu - 2))) / np.sqrt(nu - 2)

    def cdf(self, z: Values) -> Values:
        if array_module(z, self) is np:
            return scipy.special.stdtr(self.nu, z / np.sqrt(1 - 2 / self.nu))
        # As in `mass`, but with the angle from the far end, and cut where the integrand has fallen by e^-36.
        width = jnp.sqrt(self.nu - 2)
        stop = jnp.arctan2(width, jnp.where(z < 0, -z, z))
        start = jax.lax.stop_gradient(jnp.arcsin(jnp.sin(stop) * jnp.exp(-36 / (self.nu - 1))))
        middle, radius = (start + stop) / 2, (stop - start) / 2
        nodes, weights = (
            jnp.asarray(x, stop.dtype).reshape(-1, *[1] * stop.ndim) for x in (_TAIL_NODES, _TAIL_WEIGHTS)
        )
        heights = jnp.exp(-0.5 * (self.nu - 1) * jnp.log1p(jnp.tan(middle + radius * nodes) ** -2))
        tail = jnp.exp(self.log_peak()) * width * radius * (weights * heights).sum(0)
        return jnp.where(z < 0, tail, 1 - tail)

    def partial_mean(self, z: Values) -> Values:
        return -(self.nu - 2 + z * z) / (self.nu - 1) * self.pdf(z)
