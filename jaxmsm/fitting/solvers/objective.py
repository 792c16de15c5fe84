"""Define the objective that a solver minimises, its derivatives, and the coroutines that batch its evaluations.

A coroutine yields a list of requests and is sent their answers. It never sees how they were computed, which is why a
series gets the same fit alone or in a panel. Under `jit` a loss is evaluated on the spot, so nothing is yielded.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from threading import Event
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.errors import Message
from jaxmsm.model.parameters import array_module

T = TypeVar("T")
# A request is a function of no arguments, or else something that the scheduler can batch.
Coroutine: TypeAlias = Generator[list[Any], list[Any], T]
Point = Float[Any, "*rows n"]
Matrix = Float[Any, "*rows n n"]
PerRow = Float[Any, "*rows"]
Mask = Bool[Any, "..."]

# Keeps a curvature that has all but vanished invertible.
_RIDGE = 1e-6
# Points share a mode if the quadratic model puts them within this much loss of each other.
_SAME_MODE = 0.15
# The margins in the loss were tuned on series of up to this many observations.
_USUAL_LENGTH = 8000
_ON_BOUND = 1e-6

COV_TYPES = ("robust", "classic", "hac")

_STEP = 1e-5
# A one-sided step is this many typical standard errors, times the root of the precision: 1e-6 of one in float64.
_STEP_SCALE = 60
# What a Newton step may still gain at a converged fit, in log-likelihood.
SHORTFALL = 0.01
# Flatter directions than this, in loss per squared unit of a coordinate, are treated as this steep.
_FLATTEST = 0.05
# Coordinates are of order one, so a standard error above five means that the data do not identify one.
_LEAST_CURVATURE = 1 / 5**2

cancellation: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def check_cancelled() -> None:
    """Raise `CancelledError` if the fit was cancelled. A request that runs long should call this now and then."""
    if (event := cancellation.get()) is not None and event.is_set():
        raise CancelledError


def finish(coroutine: Coroutine[T]) -> T:
    """Run a traced coroutine, which makes no requests, and return its result."""
    try:
        requests = next(coroutine)
    except StopIteration as ended:
        return ended.value
    raise TypeError(f"A traced coroutine cannot wait for {requests}.")


def repeat(xp: ModuleType, condition: Callable[[T], Any], step: Callable[[T], Coroutine[T]], state: T) -> Coroutine[T]:
    """Run a `while` loop, in Python for NumPy and in XLA for JAX."""
    if xp is not np:
        return jax.lax.while_loop(condition, lambda state: finish(step(state)), state)

    while condition(state):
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
    ceiling: Point | float = np.inf  # a valid minimum lies below this in every coordinate
    precision: Any = np.float64
    # The loss at one point, as a callable pytree, for solvers that need no gradient.
    value: Callable[[Point], Array] | None = None

    @cached_property
    def xp(self) -> ModuleType:
        return array_module(self.curvature)

    @cached_property
    def rounding(self) -> Any:
        """The size of the rounding error in a loss."""
        return 2 * self.nobs * float(np.finfo(self.precision).eps)

    @property
    def margin_scale(self) -> Any:
        """The factor that widens loss margins for a long series, whose slopes and prediction errors are larger."""
        return self.xp.maximum(1, self.nobs / _USUAL_LENGTH)

    @cached_property
    def covariance(self) -> Matrix:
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
        """Return a copy whose bounds pin the `held` coordinates at each point's values."""
        return replace(self, low=np.where(held, points, self.low), high=np.where(held, points, self.high))

    def moving(self, point: Point, gradient: Point) -> Mask:
        """Mark the coordinates that are not pinned, and that the gradient does not push through a bound."""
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
        """Say whether each pair is close enough to share a mode. Each of the points may have its own `curvature`."""
        gaps = points[:, None] - others
        rise = self.xp.vecdot(gaps @ (self.curvature if curvature is None else curvature), gaps) / 2
        return rise < _SAME_MODE * self.margin_scale


def one_by_one(request: Callable[[Point, bool], Any], points: Point, wanted: Mask, scores: bool) -> Coroutine[Any]:
    """Implement an objective's `evaluate` by sending the scheduler one `request` for each point."""
    answers = yield [request(point, scores) for point in points[wanted]]
    losses = np.full(len(points), np.inf)
    gradients = np.zeros(points.shape)
    for row, answer in zip(wanted.nonzero()[0], answers, strict=True):
        losses[row], gradients[row] = answer[:2]
    return losses, gradients, np.array([answer[2] for answer in answers]) if scores else None


def jacobian(function: Callable[[Point], Any], point: Point, step: float = _STEP) -> Float[np.ndarray, "... n"]:
    """Compute by central differences the Jacobian of a function that accepts any leading axes."""
    shifts = step * np.eye(point.shape[-1]).reshape(-1, *[1] * (point.ndim - 1), point.shape[-1])
    above, below = function(point + np.stack([shifts, -shifts]).astype(point.dtype))
    return array_module(above).moveaxis(above - below, 0, -1) / (2 * step)


class Derivatives(NamedTuple):
    gradient: Point
    hessian: Matrix  # NaN where the loss is undefined
    scores: Float[np.ndarray, "T n"]  # each observation's gradient


def derivatives(objective: Objective, point: Point, moving: Mask = True) -> Coroutine[Derivatives]:
    """Compute the loss's gradient, Hessian and scores, by differences that are zero outside the `moving` columns."""
    size = len(point)
    moving = np.broadcast_to(moving, point.shape)
    steps = _STEP_SCALE * np.sqrt(np.finfo(objective.precision).eps / np.diag(objective.curvature))
    steps = np.where(point + steps < objective.high, steps, -steps)
    evaluation = yield from objective.at(np.vstack([point, (point + np.diag(steps))[moving]]), scores=True)

    def slopes(values: np.ndarray) -> np.ndarray:
        table = np.zeros((values.shape[1], size))
        table[:, moving] = (values[1:] - values[0]).T / steps[moving]
        return table

    columns = slopes(np.where(np.isfinite(evaluation.loss)[:, None], evaluation.gradient, np.nan))
    return Derivatives(evaluation.gradient[0], (columns + columns.T) / 2, -slopes(evaluation.scores))


def positive(hessian: Matrix, least: float = _FLATTEST) -> Matrix:
    """Make a Hessian positive definite, with eigenvalues of at least `least`."""
    eigenvalues, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return axes * np.maximum(np.abs(eigenvalues), least) @ axes.T


def expected_fall(found: Derivatives, moving: Mask) -> float:
    """Predict how far a Newton step would lower the loss."""
    slope = found.gradient[moving]
    return float(slope @ np.linalg.solve(positive(found.hessian[np.ix_(moving, moving)]), slope) / 2)


def long_run_covariance(rows: Float[np.ndarray, "T n"], lags: int | None = None) -> Matrix:
    """Estimate the covariance of the rows' sum by Newey and West's method, with their rule for the default lags."""
    lags = int(4 * (len(rows) / 100) ** (2 / 9)) if lags is None else lags
    covariance = rows.T @ rows
    for lag in range(1, min(lags, len(rows) - 1) + 1):
        cross = rows[lag:].T @ rows[:-lag]
        covariance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return covariance


def identified(hessian: Matrix, candidates: Mask) -> Mask:
    """Find the identified coordinates, by dropping the one that dominates the flattest direction until none is flat."""
    kept = candidates & np.isfinite(hessian).all(0)
    while kept.any():
        eigenvalues, directions = np.linalg.eigh(hessian[np.ix_(kept, kept)])
        if eigenvalues[0] > _LEAST_CURVATURE:
            break
        kept[np.flatnonzero(kept)[np.abs(directions[:, 0]).argmax()]] = False
    return kept


def notes_on(names: Sequence[str], on_bound: Mask, flat: Mask) -> list[Message]:
    kinds = [
        ("on_bound", on_bound, "{name} is on a bound of its range, so it has no standard error."),
        ("not_identified", flat, "{name} is not identified: the likelihood is flat in it."),
    ]
    return [Message(code, None, note, name=name) for code, mask, note in kinds for name in compress(names, mask)]


def covariance(hessian: Matrix, scores: Float[np.ndarray, "T n"], kind: str | None, prior: Matrix = 0.0) -> Matrix:
    """Estimate the parameters' covariance: the inverse Hessian, or a sandwich for "robust" and "hac".

    `prior` is the prior's share of the Hessian. It joins the scores' variance, or what it pins would look certain.
    """
    inverse = np.linalg.inv(hessian)
    if kind in ("classic", None):
        return inverse if kind else np.nan * inverse
    return inverse @ (long_run_covariance(scores, None if kind == "hac" else 0) + prior) @ inverse.T
