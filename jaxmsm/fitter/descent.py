"""A solver is an `init` and a `step`. One loop runs it from a batch of starts, in lockstep."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmsm.fitter.coroutines import Coroutine, repeat
from jaxmsm.fitter.surface import Mask, Matrix, PerRow, Point, Surface, Visit

# A run's status is an index into these, so that an array can hold it.
STATUSES = ("running", "converged", "max_iterations", "stalled", "failed", "abandoned")
RUNNING, CONVERGED, MAX_ITERATIONS, STALLED, FAILED, ABANDONED = range(len(STATUSES))
# A run may still fall this many times as far as it expects to, or as it did in its last two steps.
_HOPE = 4


class Run(NamedTuple):
    """Where each descent of a batch stands. Failure is a status, not an exception."""

    point: Point
    loss: PerRow
    curvature: Matrix
    status: Int[Any, "*rows"]
    evaluations: Int[Any, "*rows"]
    path: Any  # in NumPy, an object for each: its iterates, with their losses

    @classmethod
    def before(cls, surface: Surface, starts: Point) -> Self:
        """A start of NaN is an empty place."""
        xp, count = surface.xp, len(starts)
        curvature = xp.broadcast_to(surface.curvature, (count, *surface.curvature.shape))
        status = xp.where(xp.isnan(starts).any(1), FAILED, RUNNING).astype("int32")
        path = np.fromiter(([] for _ in starts), object) if xp is np else None
        return cls(starts, xp.full(count, np.inf, starts.dtype), curvature, status, 0 * status, path)

    def rows(self, chosen: Any) -> Self:
        return jax.tree.map(lambda field: field[chosen], self)

    def mode_loss(self, surface: Surface) -> PerRow:
        """Infinite unless the run has ended at a true minimum."""
        has_ended = (self.status != RUNNING) & (self.status != ABANDONED)
        return surface.xp.where(has_ended & surface.is_true(self.point), self.loss, np.inf)

    def ranked(self, surface: Surface) -> Self:
        return self.rows(surface.xp.lexsort((self.loss, self.mode_loss(surface))))

    def best(self, surface: Surface) -> Self:
        """With the evaluations of them all."""
        return self.ranked(surface).rows(0)._replace(evaluations=self.evaluations.sum(dtype="int32"))

    def after(self, earlier: "Run") -> Self:
        """As the continuation of earlier runs."""
        path = None if self.path is None else earlier.path + self.path
        return self._replace(path=path, evaluations=earlier.evaluations + self.evaluations)


def joined(surface: Surface, first: Run, second: Run) -> Run:
    return jax.tree.map(lambda *fields: surface.xp.concatenate(fields), first, second)


class Plan(NamedTuple):
    tolerance: float  # stop when the loss is expected to fall by less
    max_iterations: int
    curvature: Matrix | None = None  # a better guess than the surface's
    known: Run | None = None  # modes, which makes it a search: runs that join a lower one are abandoned
    hopeless: float = 0.0  # and so are those that settle this far above the best
    stragglers: int = 0  # that may be left running
    is_measured: Any = False  # the curvature is a mode's, so that a run's first steps show where it will end


class Optimizer(ABC):
    name: ClassVar[str]
    max_iterations: ClassVar[int]
    # The tightest tolerance that it reaches in reasonable time.
    tolerance: ClassVar[float]
    # Whether it covers the surface by itself, and so needs one start only.
    is_global: ClassVar[bool] = False

    @abstractmethod
    def run(self, surface: Surface, starts: Point, plan: Plan) -> Coroutine[Run]: ...


class Move(NamedTuple):
    state: PyTree
    best: Visit  # the iterate that the solver stands at
    curvature: Matrix
    trial: Point  # where to evaluate next
    fall: PerRow  # that the loss is still expected to make
    stalled: Mask


class _Descent(NamedTuple):
    move: Move
    run: Run
    recent_losses: Float[Any, "3 rows"]  # newest first


def either(surface: Surface, is_new: Mask, new: Visit, old: Visit) -> Visit:
    where, rows = surface.xp.where, is_new[:, None]
    return Visit(
        where(rows, new.point, old.point), where(is_new, new.loss, old.loss), where(rows, new.gradient, old.gradient)
    )


class Solver(Optimizer):
    # Whether the curvature of its moves is learnt from the loss, and its trials are Newton steps.
    learns_curvature: ClassVar[bool] = False

    @abstractmethod
    def init(self, surface: Surface, starts: Point) -> PyTree: ...

    @abstractmethod
    def step(self, surface: Surface, move: Move, visit: Visit) -> Move:
        """The next move, from what was found at the last one's trial. A run that has ended is told an infinite loss."""

    def run(self, surface: Surface, starts: Point, plan: Plan) -> Coroutine[Run]:
        def iterate(descent: _Descent) -> Coroutine[_Descent]:
            running = descent.run.status == RUNNING
            visit = yield from surface.visit(descent.move.trial, running)
            with np.errstate(all="ignore"):
                return _judged(surface, plan, descent, self.step(surface, descent.move, visit))

        plan = plan._replace(is_measured=plan.is_measured & self.learns_curvature)
        xp, run = surface.xp, Run.before(surface, starts)
        curvature = run.curvature if plan.curvature is None else xp.broadcast_to(plan.curvature, run.curvature.shape)
        nowhere = Visit(starts, run.loss, xp.zeros_like(starts))
        move = Move(self.init(surface, starts), nowhere, curvature, starts, run.loss, run.loss < 0)
        first = _Descent(move, run, xp.tile(run.loss, (3, 1)))
        last = yield from repeat(xp, lambda now: (now.run.status == RUNNING).sum() > plan.stragglers, iterate, first)
        return last.run


def _judged(surface: Surface, plan: Plan, descent: _Descent, move: Move) -> _Descent:
    xp, run, here = surface.xp, descent.run, move.best
    running, has_moved = run.status == RUNNING, here.loss != run.loss
    for row in has_moved.nonzero()[0] if xp is np else ():
        run.path[row].append((here.point[row], here.loss[row]))

    recent = xp.where(has_moved, xp.concatenate([here.loss[None], descent.recent_losses[:-1]]), descent.recent_losses)
    run = Run(here.point, here.loss, move.curvature, run.status, run.evaluations + running, run.path)
    # The lowest loss that each may yet reach, less a margin. A measured curvature need not wait for two steps.
    hope = here.loss - _HOPE * xp.maximum(move.fall, recent[-1] - here.loss) - plan.hopeless
    foreseen = here.loss - _HOPE * move.fall - plan.hopeless * surface.sharpness
    hope = xp.where(plan.is_measured, xp.maximum(hope, foreseen), hope)
    verdicts = {
        MAX_ITERATIONS: run.evaluations > plan.max_iterations,
        STALLED: move.stalled,
        ABANDONED: plan.known is not None and _futile(surface, run, move.trial, plan, hope),
        CONVERGED: move.fall < plan.tolerance,
        FAILED: here.loss == np.inf,
    }
    status = run.status
    for verdict, holds in verdicts.items():
        status = xp.where(running & holds, verdict, status)
    return _Descent(move, run._replace(status=status), recent)


def _futile(surface: Surface, runs: Run, trials: Point, plan: Plan, hope: PerRow) -> Mask:
    """Whether each run is joining a lower one, or cannot hope to come near the best mode."""
    xp, known = surface.xp, cast(Run, plan.known)
    points = xp.concatenate([known.point, runs.point])
    losses = xp.concatenate([known.loss, runs.loss])
    status = xp.concatenate([known.status, runs.status])
    is_near = surface.near(runs.point, points) | (plan.is_measured & surface.near(trials, points, runs.curvature))
    is_joining = is_near & (losses < runs.loss[:, None]) & (status != ABANDONED)
    best = Run(points, losses, None, status, None, None).mode_loss(surface).min()
    return is_joining.any(1) | (hope > best)
