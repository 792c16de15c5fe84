"""What an innovation density must provide."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Values = Float[np.ndarray, "*shape"]

_GRID = np.linspace(-4, 4, 24)


class ShapeParameter(NamedTuple):
    """A field of a density. It lies strictly within `valid`, and a fit seeks it within `sought`, from `start`.

    Where it has no upper limit, the search runs over its reciprocal, so that infinity is near.
    """

    valid: tuple[float, float]
    sought: tuple[float, float]
    start: float


class Density(eqx.Module):
    """A law with mean zero and variance one. Its array fields broadcast against the arguments."""

    name: ClassVar[str]
    shape_parameters: ClassVar[dict[str, ShapeParameter]] = {}

    @abstractmethod
    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    @abstractmethod
    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Probability of the interval, differentiable in everything."""

    @abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]: ...

    def quadrature(self) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Nodes and weights for the mean of a bounded function."""
        nodes = jnp.asarray(0.6 * np.sinh(_GRID), float)
        return nodes, jax.nn.softmax(self.log_pdf(nodes) + jnp.asarray(np.log(np.cosh(_GRID)), float))

    # The rest is tail work, done outside JAX.

    @abstractmethod
    def pdf(self, z: Values) -> Values: ...

    @abstractmethod
    def cdf(self, z: Values) -> Values: ...

    @abstractmethod
    def quantile(self, chance: Values | float) -> Values: ...

    @abstractmethod
    def partial_mean(self, z: Values) -> Values:
        """E[Z; Z < z]."""
