"""All that the fitter knows of a loss. Points come in batches, a row for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.fitter.coroutines import Coroutine
from jaxmsm.model.checks import array_module

Point = Float[Any, "*rows n"]
Matrix = Float[Any, "*rows n n"]
PerRow = Float[Any, "*rows"]
Mask = Bool[Any, "..."]

# Keeps a curvature that has all but vanished invertible.
_RIDGE = 1e-6
# In units of the loss.
_SAME_MODE = 0.15
# Observations. Margins in the loss were set on up to this many.
_USUAL_LENGTH = 8000
_ON_BOUND = 1e-6


class Visit(NamedTuple):
    point: Point
    loss: PerRow  # infinite where it is undefined
    gradient: Point
    scores: Any = None  # each observation's log density, if asked for


@dataclass(frozen=True, eq=False)
class Surface:
    # The losses, gradients and any scores of the points that the mask picks. Its last argument asks for the scores.
    evaluate: Callable[[Point, Mask, bool], Coroutine[tuple[Any, ...]]]
    names: tuple[str, ...]
    low: Point
    high: Point
    curvature: Matrix  # a guess at the Hessian
    nobs: Any
    ceiling: Point | float = np.inf  # a true minimum lies below this in every coordinate
    precision: Any = np.float64
    value: Callable[[Point], Array] | None = None  # the loss of one point, as a pytree, for those that need no gradient

    @cached_property
    def xp(self) -> ModuleType:
        return array_module(self.curvature)

    @cached_property
    def rounding(self) -> Any:
        """The error in a loss."""
        return 2 * self.nobs * float(np.finfo(self.precision).eps)

    @property
    def sharpness(self) -> Any:
        """How many times steeper than usual its slopes are, and so the errors in a guess at where they lead."""
        return self.xp.maximum(1, self.nobs / _USUAL_LENGTH)

    @cached_property
    def flexibility(self) -> Matrix:
        return self.xp.linalg.inv(self.curvature)

    def visit(self, points: Point, wanted: Mask = True, scores: bool = False) -> Coroutine[Visit]:
        xp = self.xp
        wanted = wanted & np.ones(len(points), bool)
        losses, gradients, *rest = yield from self.evaluate(points, wanted, scores)
        is_defined = wanted & xp.isfinite(losses + gradients.sum(1))
        return Visit(points, xp.where(is_defined, losses, np.inf), xp.where(is_defined[:, None], gradients, 0), *rest)

    def clip(self, points: Point) -> Point:
        return self.xp.minimum(self.xp.maximum(points, self.low), self.high)

    def holding(self, held: Mask, points: Point) -> Self:
        """With the `held` coordinates pinned where each of the points has them."""
        return replace(self, low=np.where(held, points, self.low), high=np.where(held, points, self.high))

    def moving(self, point: Point, gradient: Point) -> Mask:
        """The coordinates that are not pinned, and that the gradient does not push through a bound."""
        return ((point > self.low) | (gradient < 0)) & ((point < self.high) | (gradient > 0))

    def newton_step(self, moving: Mask, curvature: Matrix, gradient: Point) -> Point:
        xp, identity = self.xp, np.eye(len(self.names), dtype=gradient.dtype)
        block = xp.where(moving[..., None] & moving[..., None, :], curvature + _RIDGE * identity, identity)
        return -xp.linalg.solve(block, xp.where(moving, gradient, 0)[..., None])[..., 0]

    def on_bound(self, point: Point) -> Mask:
        return np.minimum(point - self.low, self.high - point) < _ON_BOUND

    def is_true(self, points: Point) -> Mask:
        return (points < self.ceiling).all(-1)

    def near(self, points: Point, others: Point, curvature: Matrix | None = None) -> Mask:
        """Whether each pair is close enough to share a mode. Each of the points may have its own `curvature`."""
        gaps = points[:, None] - others
        rise = self.xp.vecdot(gaps @ (self.curvature if curvature is None else curvature), gaps) / 2
        return rise < _SAME_MODE * self.sharpness


def one_by_one(request: Callable[[Point, bool], Any], points: Point, wanted: Mask, scores: bool) -> Coroutine[Any]:
    """A surface's `evaluate`, from the scheduler's answers to a `request` for each point."""
    answers = yield [request(point, scores) for point in points[wanted]]
    losses = np.full(len(points), np.inf)
    gradients = np.zeros(points.shape)
    for row, answer in zip(wanted.nonzero()[0], answers, strict=True):
        losses[row], gradients[row] = answer[:2]
    return losses, gradients, np.array([answer[2] for answer in answers]) if scores else None
