"""Define the distributions of the innovations: the interface, the normal, Student's t and Hansen's skewed t."""

import math
from abc import abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.arguments import check_choice
from jaxmsm.errors import InputError
from jaxmsm.model.parameters import RECIPROCAL, Parameter, array_module, declared

# NumPy in gives NumPy out, which a long-lived process needs: JAX would compile for each new shape.
Values = Float[Array | np.ndarray, "*shape"]
_GRID = np.linspace(-4, 4, 24)
# The double-exponential rule on (0, infinity).
_PLACES, _SPACING = np.linspace(-3.5, 3, 105, retstep=True)
_OFFSETS = np.exp(np.pi / 2 * np.sinh(_PLACES))
_WIDTHS = _OFFSETS * np.pi / 2 * np.cosh(_PLACES) * _SPACING

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.legendre.leggauss(48)
_SHIFTS = np.arange(0, 20, 2, dtype=np.int8)
# A fit searches over 1 / nu, which puts the normal limit at a finite distance.
NU = Parameter(2.0, np.inf, 12.0, (1 / 1e4, 1 / 2.05), 0.025, RECIPROCAL)

DENSITIES: dict[str, type["Density"]] = {}


class Density(eqx.Module):
    """A density is the distribution of the innovations, with mean zero and variance one.

    Subclass it, write `log_pdf` and `sample`, and pass the class to `fit` as ``dist=``. Declare any fields with
    `parameter`; they broadcast against the arguments. The other methods integrate `log_pdf` unless you override them.

    Attributes
    ----------
    name : str
        By default, the class's name. A saved fit holds only the name, so define or import the class before `load`.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)
        # A worker process imports the user's script as __mp_main__.
        modules = {kind.__module__.replace("__mp_main__", "__main__") for kind in (cls, DENSITIES.get(cls.name, cls))}
        if len(modules) > 1:
            raise InputError(f"The density {cls.name!r} is defined in {DENSITIES[cls.name].__module__}; rename yours.")
        DENSITIES[cls.name] = cls

    @abstractmethod
    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Compute the log density, in JAX.

        Parameters
        ----------
        z : jax.Array
            Innovations, in standard deviations.

        Returns
        -------
        jax.Array
            The log density at each.
        """

    @abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Draw innovations, in JAX.

        Parameters
        ----------
        key : JAX key
            The key of the random numbers.
        shape : tuple of int
            The shape of the result.

        Returns
        -------
        jax.Array
            Draws with mean zero and variance one.
        """

    def pdf(self, z: Values) -> Values:
        """Compute the density.

        Parameters
        ----------
        z : array
            Innovations, in standard deviations.

        Returns
        -------
        array
            The density at each.
        """
        return array_module(z, self).asarray(jnp.exp(self.log_pdf(jnp.asarray(z))))

    def _beyond(self, z: Values, power: int) -> Values:
        """Integrate x^power times the density over the tail that starts at z and leads away from zero."""
        xp, shape = array_module(z, self), (-1, *[1] * np.ndim(z))
        offsets, widths = (xp.asarray(table.reshape(shape), z.dtype) for table in (_OFFSETS, _WIDTHS))
        x = z + xp.where(z < 0, -offsets, offsets)
        return (widths * x**power * self.pdf(x)).sum(0)

    def cdf(self, z: Values) -> Values:
        """Compute the distribution function.

        Parameters
        ----------
        z : array
            Innovations, in standard deviations.

        Returns
        -------
        array
            P(Z < z).
        """
        tail = self._beyond(z, 0)
        return array_module(tail).where(z < 0, tail, 1 - tail)

    def partial_mean(self, z: Values) -> Values:
        """Compute the lower tail's part of the mean, which gives the expected shortfall.

        Parameters
        ----------
        z : array
            Innovations, in standard deviations.

        Returns
        -------
        array
            E[Z; Z < z].
        """
        tail = self._beyond(z, 1)
        return array_module(tail).where(z < 0, tail, -tail)

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Compute the probability of an interval, which scores a censored zero.

        Parameters
        ----------
        low, high : jax.Array
            The ends of the interval, in standard deviations.

        Returns
        -------
        jax.Array
            P(low < Z < high).
        """
        return jnp.asarray(self.cdf(high) - self.cdf(low))

    def quadrature(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Give a quadrature rule for the mean of a bounded function of the innovation.

        Returns
        -------
        nodes : jax.Array
            Innovations, in standard deviations.
        weights : jax.Array
            The weights of the nodes, which add up to one.
        """
        nodes = jnp.asarray(0.6 * np.sinh(_GRID), float)
        return nodes, jax.nn.softmax(self.log_pdf(nodes) + jnp.asarray(np.log(np.cosh(_GRID)), float))


def density_named(dist: Any) -> type[Density]:
    """Find the density class for a name, a subclass or an instance."""
    kind = type(dist) if isinstance(dist, Density) else dist
    if isinstance(kind, type) and issubclass(kind, Density):
        if undeclared := [field.name for field in fields(kind) if field.name not in declared(kind)]:
            raise InputError(f"Declare the field {undeclared[0]} of {kind.__name__} with jaxmsm.parameter(start).")
        return kind
    return DENSITIES[check_choice("dist", dist, tuple(DENSITIES))]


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
        max_angle = 7.5 / jnp.sqrt(self.nu)
        start, stop = (jnp.clip(jnp.arctan(z / width), -max_angle, max_angle) for z in (low, high))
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


class SkewedT(Density):
    nu: Float[Array, ""] = NU.field()
    skew: Float[Array, ""] = Parameter(-1.0, 1.0, bounds=(-0.95, 0.95)).field()

    name = "skewt"

    @property
    def _symmetric(self) -> StudentT:
        return StudentT(self.nu)

    def _moments(self) -> tuple[Any, Any]:
        """Compute the mean and standard deviation of the skewed t before it is standardised."""
        peak = self._symmetric.pdf(0 * self.nu)
        mean = 4 * self.skew * peak * (self.nu - 2) / (self.nu - 1)
        return mean, (1 + 3 * self.skew**2 - mean**2) ** 0.5

    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        mean, std = self._moments()
        y = mean + std * z
        return jnp.log(std) + self._symmetric.log_pdf(y * jnp.where(y < 0, 1 / (1 - self.skew), 1 / (1 + self.skew)))

    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        mean, std = self._moments()

        def side(cut: Any, stretch: Array) -> Array:
            return stretch * self._symmetric.mass(*(cut(mean + std * z, 0) / stretch for z in (low, high)))

        return side(jnp.minimum, 1 - self.skew) + side(jnp.maximum, 1 + self.skew)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
        # Bailey's polar form of the t. JAX's own sampler rejects in a loop, and takes seconds to compile.
        radius, angle, side = jax.random.uniform(key, (3, *shape))
        mean, std = self._moments()
        size = jnp.sqrt((self.nu - 2) * jnp.expm1(-2 / self.nu * jnp.log1p(-radius))) * jnp.cos(np.pi / 2 * angle)
        return (size * (self.skew + jnp.where(side < (1 - self.skew) / 2, -1, 1)) - mean) / std

    def _unstretched(self, z: Values) -> tuple[Values, Values]:
        """Map z to its point on the symmetric t, and give the scale on that side of the mode."""
        mean, std = self._moments()
        y = mean + std * z
        stretch = 1 + array_module(y).where(y < 0, -self.skew, self.skew)
        return y / stretch, stretch

    def pdf(self, z: Values) -> Values:
        return self._moments()[1] * self._symmetric.pdf(self._unstretched(z)[0])

    def cdf(self, z: Values) -> Values:
        t, stretch = self._unstretched(z)
        return stretch * self._symmetric.cdf(t) - (t >= 0) * self.skew

    def partial_mean(self, z: Values) -> Values:
        mean, std = self._moments()
        t, stretch = self._unstretched(z)
        return (stretch**2 * self._symmetric.partial_mean(t) + mean * (1.0 * (t >= 0) - self.cdf(z))) / std
