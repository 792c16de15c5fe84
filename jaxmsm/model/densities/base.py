"""What an innovation density must provide."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray


class ShapeParameter(NamedTuple):
    """How a fit treats one field of a density: it must exceed `floor`, and is sought from `start`.

    The search runs over 1 / value between `low` and `high`, so that a limit at infinity is near.
    """

    floor: float
    start: float
    low: float
    high: float


class Density(eqx.Module):
    """A law with mean zero and variance one. Its array fields broadcast against the arguments."""

    shape_parameters: ClassVar[dict[str, ShapeParameter]] = {}

    @abstractmethod
    def log_pdf(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    @abstractmethod
    def mass(self, low: Float[Array, "*shape"], high: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Probability of the interval, differentiable in everything."""

    @abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]: ...

    @abstractmethod
    def as_scipy(self) -> Any:
        """The same law as a frozen SciPy distribution, for tail work outside JAX."""

    @abstractmethod
    def partial_mean(self, z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """E[Z; Z < z], outside JAX."""
