"""Define the objective that a solver minimises, its derivatives, and the coroutines that batch its evaluations.

A coroutine yields a list of requests and is sent their answers. It never sees how they were computed. Under `jit` a
loss is evaluated on the spot, so nothing is yielded.

An objective is that of one series, or in NumPy, of a block of them. The axis of series then follows the axis of rows
(the starts), so that what belongs to a series broadcasts against its rows. Nothing here reduces over that axis, which
is why a series gets the same fit alone or in a panel.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from threading import Event
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.model.factors import Check
from jaxmsm.model.parameters import array_module

T = TypeVar("T")
# A request is a function of no arguments, or else something that the scheduler can batch.
Coroutine: TypeAlias = Generator[list[Any], list[Any], T]
Point = Float[Any, "*rows n"]
Matrix = Float[Any, "*rows n n"]
PerRow = Float[Any, "*rows"]
Mask = Bool[Any, "..."]
PerSeries = Float[Any, "*series"]
Positions = Int[np.ndarray, " series"]
Scores = Float[Any, "rows *series T"]  # each observation's log density, which is exactly zero where it is missing
# This reduces the scores, which are large, where they are computed. It is a `Partial` of arrays by series.
ScoreSummary = Callable[[Scores], Any]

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


def on_worker(function: Callable[..., T], *arguments: Any) -> Coroutine[T]:
    """Have a worker thread make a call. NumPy's passes over a block's returns then run beside the other blocks."""
    return (yield [partial(function, *arguments)])[0]


def of_series(tree: T, chosen: Any, axis: int = 0) -> T:
    """Pick some series from every array of a tree, whose series lie along `axis`."""
    leaves, structure = jax.tree.flatten(tree)
    index = (*[slice(None)] * axis, chosen)
    return jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])


def reassembled(pieces: Sequence[tuple[Positions, T]], axis: int = 0) -> T:
    """Join trees along their axis of series, each at its own positions. A later piece replaces an earlier one."""
    positions = np.concatenate([own for own, _ in pieces])
    order = np.zeros(positions.max() + 1, int)
    np.maximum.at(order, positions, np.arange(len(positions)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis).take(order, axis), *(tree for _, tree in pieces))


def repeat(
    xp: ModuleType, condition: Callable[..., Mask], step: Callable[..., Coroutine[T]], given: Sequence[Any], state: T
) -> Coroutine[T]:
    """Run a `while` loop for each series, in Python for NumPy and in XLA for JAX.

    `condition` and `step` take the `given` arguments, and then the state, whose arrays have the series on their second
    axis. A series leaves the block as soon as it is done, so each of `given` needs a method `only`.
    """
    if xp is not np:
        return jax.lax.while_loop(partial(condition, *given), lambda state: finish(step(*given, state)), state)

    goes_on = condition(*given, state)
    places, ended = np.arange(goes_on.size), []
    while going := np.count_nonzero(goes_on):
        if going < len(places):
            ended.append((places[~goes_on], of_series(state, ~goes_on, 1)))
            places, state = places[goes_on], of_series(state, goes_on, 1)
            given = [each.only(goes_on) for each in given]
        state = yield from step(*given, state)
        goes_on = condition(*given, state)
    return reassembled([*ended, (places, state)], 1) if ended else state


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
    summary: Any = None  # of the scores, if one was asked for


@dataclass(frozen=True, eq=False)
class Objective:
    # It takes `series`, points, a mask of those that are wanted, and a summary of their scores or None. It gives the
    # losses, the gradients and that summary.
    evaluate: Callable[[Any, Point, Mask, ScoreSummary | None], Coroutine[tuple[Any, ...]]]
    names: tuple[str, ...]
    low: Point
    high: Point
    curvature: Matrix  # a guess at each series' Hessian
    nobs: Any
    ceiling: Point | float = np.inf  # a valid minimum lies below this in every coordinate
    precision: Any = np.float64
    # The loss of one series at one point, as a callable pytree, for solvers that need more than its gradient.
    value: Callable[[Point], Array] | None = None
    series: Positions | None = None  # for a block: which of its series these are

    def only(self, chosen: Any) -> Self:
        """Keep some of a block's series."""
        ends = {"low": self.low, "high": self.high, "ceiling": np.asarray(self.ceiling)}
        own = {name: values[..., chosen, :] for name, values in ends.items() if values.ndim > 1}
        own |= {name: vars(self)[name][chosen] for name in ("curvature", "nobs", "series")}
        kept = replace(self, **own)
        vars(kept).update(xp=np, covariance=self.covariance[chosen])
        return kept

    @cached_property
    def xp(self) -> ModuleType:
        return array_module(self.curvature)

    @cached_property
    def rounding(self) -> PerSeries:
        """The size of the rounding error in a loss."""
        return 2 * self.nobs * float(np.finfo(self.precision).eps)

    @property
    def margin_scale(self) -> PerSeries:
        """The factor that widens loss margins for a long series, whose slopes and prediction errors are larger."""
        return self.xp.maximum(1, self.nobs / _USUAL_LENGTH)

    @cached_property
    def covariance(self) -> Matrix:
        return self.xp.linalg.inv(self.curvature)

    def at(self, points: Point, wanted: Mask = True, summary: ScoreSummary | None = None) -> Coroutine[Evaluation]:
        xp = self.xp
        wanted = wanted | np.zeros(points.shape[:-1], bool)
        losses, gradients, *rest = yield from self.evaluate(self.series, points, wanted, summary)
        is_defined = wanted & xp.isfinite(losses + gradients.sum(-1))
        return Evaluation(
            points, xp.where(is_defined, losses, np.inf), xp.where(is_defined[..., None], gradients, 0), *rest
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
        block = xp.where(_pairs(moving), curvature + _RIDGE * identity, identity)
        return -xp.linalg.solve(block, xp.where(moving, gradient, 0)[..., None])[..., 0]

    def on_bound(self, point: Point) -> Mask:
        return np.minimum(point - self.low, self.high - point) < _ON_BOUND

    def is_true(self, points: Point) -> Mask:
        return (points < self.ceiling).all(-1)

    def near(self, points: Point, others: Point, curvature: Matrix | None = None) -> Bool[Any, "rows *series others"]:
        """Say whether each pair is close enough to share a mode. Each of the points may have its own `curvature`."""
        gaps = points[..., None, :] - others.swapaxes(0, -2)
        rise = self.xp.vecdot(gaps @ (self.curvature if curvature is None else curvature), gaps) / 2
        return rise < _SAME_MODE * self.margin_scale[..., None]


def _pairs(mask: Mask) -> Mask:
    return mask[..., None] & mask[..., None, :]


def restricted(matrix: Matrix, kept: Mask, diagonal: float = 1.0) -> Matrix:
    """Replace the rows and columns that are not `kept` with the identity's, times `diagonal`."""
    return np.where(_pairs(kept), matrix, diagonal * np.eye(kept.shape[-1]))


def jacobian(function: Callable[[Point], Any], point: Point, step: float = _STEP) -> Float[np.ndarray, "... n"]:
    """Compute by central differences the Jacobian of a function that accepts any leading axes."""
    shifts = step * np.eye(point.shape[-1]).reshape(-1, *[1] * (point.ndim - 1), point.shape[-1])
    above, below = function(point + np.stack([shifts, -shifts]).astype(point.dtype))
    return array_module(above).moveaxis(above - below, 0, -1) / (2 * step)


class Derivatives(NamedTuple):
    gradient: Point
    hessian: Matrix  # NaN where the loss is undefined
    summary: Any  # of each observation's gradient


def score_gradients(steps: Point, scores: Scores) -> Float[Any, "*series T n"]:
    """Compute each observation's gradient of the loss, from its scores at a point and a step along each coordinate."""
    return array_module(scores).moveaxis(scores[0] - scores[1:], 0, -1) / steps[..., None, :]


def score_variance(steps: Point, scores: Scores) -> Float[Any, "*series 1 n n"]:
    """Estimate the variance of the loss's gradient, taking the observations' gradients to be uncorrelated."""
    return long_run_covariance(score_gradients(steps, scores), 0)[..., None, :, :]


def score_variances(steps: Point, scores: Scores) -> Float[Any, "*series 2 n n"]:
    """Give `score_variance`, and then the estimate that allows for autocorrelation, whose lags pass over gaps."""
    xp, is_missing = array_module(scores), scores[0] == 0
    order = xp.argsort(is_missing, -1, stable=True)[..., None]
    rows = xp.take_along_axis(score_gradients(steps, scores), order, -2)
    return xp.stack([long_run_covariance(rows, 0), long_run_covariance(rows, count=(~is_missing).sum(-1))], -3)


def derivatives(
    objective: Objective, point: Point, summary: Callable[[Point, Scores], Any] | None = None, moving: Mask = True
) -> Coroutine[Derivatives]:
    """Compute the loss's gradient and Hessian, by differences that are zero outside the `moving` columns.

    `summary` is `score_gradients`, or one of the two functions that reduce those.
    """
    size = point.shape[-1]
    steps = _STEP_SCALE * np.sqrt(np.finfo(objective.precision).eps / objective.curvature.diagonal(0, -2, -1))
    steps = np.where(point + steps < objective.high, steps, -steps)
    shifts = np.eye(size + 1, size, -1).reshape(size + 1, *[1] * (point.ndim - 1), size)
    wanted = (shifts <= moving).all(-1)
    found = yield from objective.at(point + shifts * steps, wanted, summary and jax.tree_util.Partial(summary, steps))

    gradients = np.where(np.isfinite(found.loss)[..., None], found.gradient, np.nan)
    columns = np.where(moving, np.moveaxis(gradients[1:] - gradients[0], 0, -1) / steps[..., None, :], 0)
    return Derivatives(found.gradient[0], (columns + columns.mT) / 2, found.summary)


def positive(hessian: Matrix, least: float = _FLATTEST) -> Matrix:
    """Make a Hessian positive definite, with eigenvalues of at least `least`."""
    eigenvalues, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return axes * np.maximum(np.abs(eigenvalues), least)[..., None, :] @ axes.mT


def expected_fall(found: Derivatives, moving: Mask) -> PerSeries:
    """Predict how far a Newton step would lower the loss."""
    slope = np.where(moving, found.gradient, 0)
    return np.vecdot(slope, np.linalg.solve(positive(restricted(found.hessian, moving)), slope[..., None])[..., 0]) / 2


def long_run_covariance(rows: Float[Any, "*series T n"], lags: int | None = None, count: Any = None) -> Matrix:
    """Estimate the covariance of the rows' sum by Newey and West's method, with their rule for the default lags.

    `count` gives each series' number of rows, if they are followed by zeros.
    """
    xp, length = array_module(rows), rows.shape[-2]
    most = int(_usual_lags(length)) if lags is None else lags
    own = xp.asarray(most if count is None else _usual_lags(count))[..., None, None]
    covariance = rows.mT @ rows
    for lag in range(1, min(most, length - 1) + 1):
        cross = rows[..., lag:, :].mT @ rows[..., :-lag, :]
        covariance += xp.maximum(1 - lag / (own + 1), 0) * (cross + cross.mT)
    return covariance


def _usual_lags(count: Any) -> Any:
    return 4 * (count / 100) ** (2 / 9) // 1


def identified(hessian: Matrix, candidates: Mask) -> Mask:
    """Find the identified coordinates, by dropping the one that dominates the flattest direction until none is flat."""
    kept = candidates & np.isfinite(hessian).all(-2)
    while True:
        eigenvalues, directions = np.linalg.eigh(restricted(hessian, kept))
        is_flat = eigenvalues[..., :1] <= _LEAST_CURVATURE
        if not is_flat.any():
            return kept
        dominant = np.where(kept, np.abs(directions[..., 0]), -1).argmax(-1, keepdims=True)
        kept = kept & ~(is_flat & (np.arange(kept.shape[-1]) == dominant))


_NOTES = {
    "on_bound": "{name} is on a bound of its range, so it has no standard error.",
    "not_identified": "{name} is not identified: the likelihood is flat in it.",
    "near_bound": "{name} is too near a bound of its range to have a standard error.",
}


def notes_on(names: Sequence[str], **masks: Mask) -> list[Check]:
    """Explain why some coordinates have no standard error. Each mask is named by its note's code."""
    return [
        Check(mask[..., position], code, _NOTES[code], {"name": name}, None)
        for code, mask in masks.items()
        for position, name in enumerate(names)
    ]


def covariance(hessian: Matrix, variance: Matrix | None, kept: Mask) -> Matrix:
    """Estimate the covariance of the `kept` coordinates, with zeros for the others.

    It is the inverse Hessian, or with the `variance` of the gradient, a sandwich.
    """
    inverse = restricted(np.linalg.inv(restricted(hessian, kept)), kept, 0)
    return inverse if variance is None else inverse @ restricted(variance, kept, 0) @ inverse.mT
