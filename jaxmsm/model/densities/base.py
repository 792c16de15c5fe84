"""What an innovation density must provide."""

from abc import abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.errors import InputError
from jaxmsm.limits import check_choice
from jaxmsm.model.checks import array_module
from jaxmsm.model.parameters import declared

# NumPy in gives NumPy out, which a long-lived process needs: JAX would compile for each new shape.
Values = Float[Array | np.ndarray, "*shape"]
_GRID = np.linspace(-4, 4, 24)
# The double-exponential rule on (0, infinity).
_PLACES, _SPACING = np.linspace(-3.5, 3, 105, retstep=True)
_REACHES = np.exp(np.pi / 2 * np.sinh(_PLACES))
_WIDTHS = _REACHES * np.pi / 2 * np.cosh(_PLACES) * _SPACING

DENSITIES: dict[str, type["Density"]] = {}


class Density(eqx.Module):
    """The law of the innovations, with mean zero and variance one.

    Subclass it, write `log_pdf` and `sample`, and pass the class to `fit` as ``dist=``. Declare any fields with
    `parameter`; they broadcast against the arguments. The other methods integrate `log_pdf` unless you override them.

    Attributes
    ----------
    name : str
        By default the class's own. A saved fit holds only this, so define or import the class before `load`.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)
        if cls.name in DENSITIES and DENSITIES[cls.name].__module__ != cls.__module__:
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
            Of the random numbers.
        shape : tuple of int
            That of the result.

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
        """The integral of x^power over the tail that starts at z, on its side of zero."""
        xp, shape = array_module(z, self), (-1, *[1] * np.ndim(z))
        reaches, widths = (xp.asarray(table.reshape(shape), z.dtype) for table in (_REACHES, _WIDTHS))
        x = z + xp.where(z < 0, -reaches, reaches)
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
            Its ends, in standard deviations.

        Returns
        -------
        jax.Array
            P(low < Z < high).
        """
        return jnp.asarray(self.cdf(high) - self.cdf(low))

    def quadrature(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Give a rule for the mean of a bounded function of the innovation.

        Returns
        -------
        nodes : jax.Array
            Innovations, in standard deviations.
        weights : jax.Array
            They add up to one.
        """
        nodes = jnp.asarray(0.6 * np.sinh(_GRID), float)
        return nodes, jax.nn.softmax(self.log_pdf(nodes) + jnp.asarray(np.log(np.cosh(_GRID)), float))


def density_named(dist: Any) -> type[Density]:
    """From a name, a subclass, or an instance of one."""
    kind = type(dist) if isinstance(dist, Density) else dist
    if isinstance(kind, type) and issubclass(kind, Density):
        if undeclared := [field.name for field in fields(kind) if field.name not in declared(kind)]:
            raise InputError(f"Declare the field {undeclared[0]} of {kind.__name__} with jaxmsm.parameter(start).")
        return kind
    return DENSITIES[check_choice("dist", dist, tuple(DENSITIES))]
