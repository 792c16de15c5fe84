"""The objective that a solver minimises, and the coroutines through which many starts and series share a batch."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.model.parameters import array_module

# Fits as coroutines, so that the evaluations of many starts and series can share a batch.
#
# A coroutine yields a list of requests and is sent their answers. It never sees how they were computed, which is why a
# series gets the same fit alone or in a panel. Under `jit` a loss is evaluated on the spot, so nothing is yielded.


T = TypeVar("T")
# A request is a function of no arguments, or else something that the scheduler can batch.
Coroutine: TypeAlias = Generator[list[Any], list[Any], T]

cancellation: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def check_cancelled() -> None:
    """For a request that runs long, to call now and then."""
    if (event := cancellation.get()) is not None and event.is_set():
        raise CancelledError


def finish(coroutine: Coroutine[T]) -> T:
    """The result of a coroutine that is being traced."""
    try:
        requests = next(coroutine)
    except StopIteration as ended:
        return ended.value
    raise TypeError(f"A traced coroutine cannot wait for {requests}.")


def repeat(xp: ModuleType, goes_on: Callable[[T], Any], step: Callable[[T], Coroutine[T]], state: T) -> Coroutine[T]:
    """A `while` loop, in Python for NumPy and in XLA for JAX."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, lambda state: finish(step(state)), state)

    while goes_on(state):
        state = yield from step(state)
    return state


def gather(coroutines: Iterable[Coroutine[T]]) -> Coroutine[list[T]]:
    """Advance the coroutines in lockstep, and return their results in order."""
    answered: dict[Coroutine[T], Any] = dict.fromkeys(coroutines)
    results = dict(answered)
    while True:
        asked = {}
        for coroutine, answers in answered.items():
            try:
                asked[coroutine] = coroutine.send(answers)
            except StopIteration as ended:
                results[coroutine] = ended.value
        if not asked:
            return list(results.values())

        replies = iter((yield [request for requests in asked.values() for request in requests]))
        answered = {coroutine: [next(replies) for _ in requests] for coroutine, requests in asked.items()}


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


class Evaluation(NamedTuple):
    point: Point
    loss: PerRow  # infinite where it is undefined
    gradient: Point
    scores: Any = None  # each observation's log density, if asked for


@dataclass(frozen=True, eq=False)
class Objective:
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

    def at(self, points: Point, wanted: Mask = True, scores: bool = False) -> Coroutine[Evaluation]:
        xp = self.xp
        wanted = wanted & np.ones(len(points), bool)
        losses, gradients, *rest = yield from self.evaluate(points, wanted, scores)
        is_defined = wanted & xp.isfinite(losses + gradients.sum(1))
        return Evaluation(
            points, xp.where(is_defined, losses, np.inf), xp.where(is_defined[:, None], gradients, 0), *rest
        )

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
