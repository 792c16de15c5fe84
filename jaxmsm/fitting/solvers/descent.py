"""A solver is an `init` and a `step`, which one loop runs from a batch of starts. The default solver is BFGS."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmsm.fitting.solvers.objective import Coroutine, Evaluation, Mask, Matrix, Objective, PerRow, Point, repeat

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
    def before(cls, objective: Objective, starts: Point) -> Self:
        """A start of NaN is an empty place."""
        xp, count = objective.xp, len(starts)
        curvature = xp.broadcast_to(objective.curvature, (count, *objective.curvature.shape))
        status = xp.where(xp.isnan(starts).any(1), FAILED, RUNNING).astype("int32")
        path = np.fromiter(([] for _ in starts), object) if xp is np else None
        return cls(starts, xp.full(count, np.inf, starts.dtype), curvature, status, 0 * status, path)

    def rows(self, chosen: Any) -> Self:
        return jax.tree.map(lambda field: field[chosen], self)

    def mode_loss(self, objective: Objective) -> PerRow:
        """Infinite unless the run has ended at a true minimum."""
        has_ended = (self.status != RUNNING) & (self.status != ABANDONED)
        return objective.xp.where(has_ended & objective.is_true(self.point), self.loss, np.inf)

    def ranked(self, objective: Objective) -> Self:
        return self.rows(objective.xp.lexsort((self.loss, self.mode_loss(objective))))

    def best(self, objective: Objective) -> Self:
        """With the evaluations of them all."""
        return self.ranked(objective).rows(0)._replace(evaluations=self.evaluations.sum(dtype="int32"))

    def after(self, earlier: "Run") -> Self:
        """As the continuation of earlier runs."""
        path = None if self.path is None else earlier.path + self.path
        return self._replace(path=path, evaluations=earlier.evaluations + self.evaluations)


def joined(objective: Objective, first: Run, second: Run) -> Run:
    return jax.tree.map(lambda *fields: objective.xp.concatenate(fields), first, second)


class Plan(NamedTuple):
    tolerance: float  # stop when the loss is expected to fall by less
    max_iterations: int
    curvature: Matrix | None = None  # a better guess than the surface's
    known: Run | None = None  # modes, which makes it a search: runs that join a lower one are abandoned
    pruning_margin: float = 0.0  # and so are those that settle this far above the best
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
    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]: ...


class Move(NamedTuple):
    state: PyTree
    best: Evaluation  # the iterate that the solver stands at
    curvature: Matrix
    trial: Point  # where to evaluate next
    fall: PerRow  # that the loss is still expected to make
    stalled: Mask


class _Descent(NamedTuple):
    move: Move
    run: Run
    recent_losses: Float[Any, "3 rows"]  # newest first


def either(objective: Objective, is_new: Mask, new: Evaluation, old: Evaluation) -> Evaluation:
    where, rows = objective.xp.where, is_new[:, None]
    return Evaluation(
        where(rows, new.point, old.point), where(is_new, new.loss, old.loss), where(rows, new.gradient, old.gradient)
    )


class Solver(Optimizer):
    # Whether the curvature of its moves is learnt from the loss, and its trials are Newton steps.
    learns_curvature: ClassVar[bool] = False

    @abstractmethod
    def init(self, objective: Objective, starts: Point) -> PyTree: ...

    @abstractmethod
    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        """The next move, from what was found at the last one's trial. A run that has ended is told an infinite loss."""

    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]:
        def iterate(descent: _Descent) -> Coroutine[_Descent]:
            running = descent.run.status == RUNNING
            evaluation = yield from objective.at(descent.move.trial, running)
            with np.errstate(all="ignore"):
                return _judged(objective, plan, descent, self.step(objective, descent.move, evaluation))

        plan = plan._replace(is_measured=plan.is_measured & self.learns_curvature)
        xp, run = objective.xp, Run.before(objective, starts)
        curvature = run.curvature if plan.curvature is None else xp.broadcast_to(plan.curvature, run.curvature.shape)
        nowhere = Evaluation(starts, run.loss, xp.zeros_like(starts))
        move = Move(self.init(objective, starts), nowhere, curvature, starts, run.loss, run.loss < 0)
        first = _Descent(move, run, xp.tile(run.loss, (3, 1)))
        last = yield from repeat(xp, lambda now: (now.run.status == RUNNING).sum() > plan.stragglers, iterate, first)
        return last.run


def _judged(objective: Objective, plan: Plan, descent: _Descent, move: Move) -> _Descent:
    xp, run, here = objective.xp, descent.run, move.best
    running, has_moved = run.status == RUNNING, here.loss != run.loss
    for row in has_moved.nonzero()[0] if xp is np else ():
        run.path[row].append((here.point[row], here.loss[row]))

    recent = xp.where(has_moved, xp.concatenate([here.loss[None], descent.recent_losses[:-1]]), descent.recent_losses)
    run = Run(here.point, here.loss, move.curvature, run.status, run.evaluations + running, run.path)
    # The lowest loss that each may yet reach, less a margin. A measured curvature need not wait for two steps.
    hope = here.loss - _HOPE * xp.maximum(move.fall, recent[-1] - here.loss) - plan.pruning_margin
    foreseen = here.loss - _HOPE * move.fall - plan.pruning_margin * objective.sharpness
    hope = xp.where(plan.is_measured, xp.maximum(hope, foreseen), hope)
    verdicts = {
        MAX_ITERATIONS: run.evaluations > plan.max_iterations,
        STALLED: move.stalled,
        ABANDONED: plan.known is not None and _futile(objective, run, move.trial, plan, hope),
        CONVERGED: move.fall < plan.tolerance,
        FAILED: here.loss == np.inf,
    }
    status = run.status
    for verdict, holds in verdicts.items():
        status = xp.where(running & holds, verdict, status)
    return _Descent(move, run._replace(status=status), recent)


def _futile(objective: Objective, runs: Run, trials: Point, plan: Plan, hope: PerRow) -> Mask:
    """Whether each run is joining a lower one, or cannot hope to come near the best mode."""
    xp, known = objective.xp, cast(Run, plan.known)
    points = xp.concatenate([known.point, runs.point])
    losses = xp.concatenate([known.loss, runs.loss])
    status = xp.concatenate([known.status, runs.status])
    is_near = objective.near(runs.point, points) | (plan.is_measured & objective.near(trials, points, runs.curvature))
    is_joining = is_near & (losses < runs.loss[:, None]) & (status != ABANDONED)
    best = Run(points, losses, None, status, None, None).mode_loss(objective).min()
    return is_joining.any(1) | (hope > best)


# BFGS within bounds. With so few parameters, no step need be forgotten.
#
# Powell's damping keeps the curvature positive, so there is no line search: every evaluation teaches it something.


# In any one coordinate. Longer steps leap from one mode's basin to another's.
_LONGEST_STEP = 0.5
_SUFFICIENT_FALL, _LEAST_CURVATURE, _SHORTEST_SHARE = 1e-4, 0.2, 1e-5


@dataclass(frozen=True)
class BFGS(Solver):
    """Its state is the share of a Newton step that it dares to take."""

    name = "lbfgs"
    max_iterations = 200
    tolerance = 1e-6
    learns_curvature = True

    def init(self, objective: Objective, starts: Point) -> PerRow:
        return objective.xp.ones(len(starts), starts.dtype)

    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        xp, before = objective.xp, move.best
        stride, rise = evaluation.point - before.point, evaluation.loss - before.loss
        promised = xp.minimum(xp.vecdot(before.gradient, stride), 0)
        accepted = rise < _SUFFICIENT_FALL * promised + objective.rounding
        here = either(objective, accepted, evaluation, before)

        updated = _updated(objective, move.curvature, stride, evaluation.gradient - before.gradient)
        curvature = xp.where(xp.isfinite(rise + updated.sum((1, 2)))[:, None, None], updated, move.curvature)
        moving = objective.moving(here.point, here.gradient)
        direction = objective.newton_step(moving, curvature, here.gradient)

        # Either estimate alone can be far too small along a ridge.
        slope = here.gradient * moving
        fall = xp.maximum(-xp.vecdot(slope, direction), xp.vecdot(slope @ objective.flexibility, slope) / 4) / 2

        share = xp.where(accepted, 1, move.state * xp.where(xp.isfinite(rise), 0.5, 0.1))
        length = share * xp.minimum(1, _LONGEST_STEP / xp.abs(direction).max(1))
        trial = objective.clip(here.point + length[:, None] * direction)
        return Move(share, here, curvature, trial, fall, share < _SHORTEST_SHARE)


def _updated(objective: Objective, curvature: Matrix, stride: Point, change: Point) -> Matrix:
    """To agree with the `change` in the gradient over the `stride`, as far as that leaves it positive."""
    xp = objective.xp
    pushed = xp.vecdot(curvature, stride[:, None])
    assumed = xp.vecdot(stride, pushed)
    found = xp.vecdot(stride, change)
    trust = xp.where(found < _LEAST_CURVATURE * assumed, (1 - _LEAST_CURVATURE) * assumed / (assumed - found), 1)
    change = pushed + trust[:, None] * (change - pushed)

    def along(vector: Point) -> Matrix:
        return vector[:, None] * vector[..., None] / xp.vecdot(stride, vector)[:, None, None]

    return curvature - along(pushed) + along(change)
