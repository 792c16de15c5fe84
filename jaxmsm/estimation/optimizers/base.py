"""The interface of an optimiser."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.estimation.objective import Matrix, Objective, Point
from jaxmsm.estimation.tasks import Task

# Flatter directions than this, in loss per squared unit of a coordinate, are treated as this steep.
_FLATTEST = 0.05


class Run(NamedTuple):
    """The iterates with their losses, ending at the best. Failure is a status, not an exception."""

    path: list[tuple[Point, float]]
    status: str  # converged, max_iterations, stalled, failed, or abandoned by the search
    evaluations: int

    @property
    def point(self) -> Point:
        return self.path[-1][0]

    @property
    def loss(self) -> float:
        return self.path[-1][1]


class Plan(NamedTuple):
    curvature: Matrix  # a guess at the Hessian
    tolerance: float  # stop when the loss is expected to fall by less
    max_iterations: int
    # Asked with the path so far and the expected fall.
    abandon: Callable[[list[tuple[Point, float]], float], bool] = lambda path, fall: False


class Optimizer(ABC):
    name: ClassVar[str]
    max_iterations: ClassVar[int]
    # The tightest tolerance that it reaches in reasonable time.
    tolerance: ClassVar[float]
    # Whether it covers the surface by itself, and so needs one start only.
    is_global: ClassVar[bool] = False

    @abstractmethod
    def run(self, objective: Objective, start: Point, plan: Plan) -> Task[Run]: ...


def whitening(curvature: Matrix, moving: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """W with W W' the inverse of the curvature among the moving coordinates, made positive definite."""
    steepness, directions = np.linalg.eigh(curvature[np.ix_(moving, moving)])
    basis = np.zeros_like(curvature)
    basis[np.ix_(moving, moving)] = directions / np.sqrt(np.maximum(np.abs(steepness), _FLATTEST))
    return basis


def expected_fall(curvature: Matrix, gradient: Point, moving: Bool[np.ndarray, " n"]) -> float:
    """What a Newton step would gain."""
    return float(np.sum((gradient @ whitening(curvature, moving)) ** 2) / 2)
