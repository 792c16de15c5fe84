"""Descend from a batch of starts, and hop from the best runs to the modes beside them.

A solver is an `init` and a `step`, which one loop runs. The default solver is BFGS.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmsm.data.table import object_array
from jaxmsm.fitting.solvers.objective import (
    Coroutine,
    Evaluation,
    Mask,
    Matrix,
    Objective,
    PerRow,
    Point,
    of_series,
    repeat,
)

# A run's status is an index into these, so that an array can hold it.
STATUSES = ("running", "converged", "max_iterations", "stalled", "failed", "pruned")
RUNNING, CONVERGED, MAX_ITERATIONS, STALLED, FAILED, PRUNED = range(len(STATUSES))
# A run's loss may still fall this many times as far as it is expected to, or as it did in the last two steps.
_BOUND_FACTOR = 4
# BFGS's longest step in any one coordinate. Longer steps leap from one mode's basin to another's.
_LONGEST_STEP = 0.5
_ARMIJO, _DAMPING_THRESHOLD, _SHORTEST_SHARE = 1e-4, 0.2, 1e-5

# A mode is new if its loss differs from those already explored by this much.
_DISTINCT = 0.02


class Run(NamedTuple):
    """The state of each optimisation run in a batch. Failure is a status, not an exception."""

    point: Point
    loss: PerRow
    curvature: Matrix
    status: Int[Any, "*rows"]
    evaluations: Int[Any, "*rows"]
    path: Any  # in NumPy, a tuple for each run: its iterates, each an array of the point and then its loss

    @classmethod
    def before(cls, objective: Objective, starts: Point) -> Self:
        """Create runs that have not yet been evaluated. A start of NaN marks an unused row."""
        xp, shape = objective.xp, starts.shape[:-1]
        curvature = xp.broadcast_to(objective.curvature, (len(starts), *objective.curvature.shape))
        status = xp.where(xp.isnan(starts).any(-1), FAILED, RUNNING).astype("int32")
        path = object_array([()] * status.size).reshape(shape) if xp is np else None
        return cls(starts, xp.full(shape, np.inf, starts.dtype), curvature, status, 0 * status, path)

    def rows(self, chosen: Any) -> Self:
        """Keep the same rows of every series."""
        return type(self)(*[field if field is None else field[chosen] for field in self])

    def picked(self, chosen: Int[Any, "*rows"]) -> Self:
        """Keep each series' own rows."""
        return self.rows((chosen, *map(np.arange, self.loss.shape[1:])))

    def mode_loss(self, objective: Objective) -> PerRow:
        """Return each run's loss, or infinity unless the run has ended at a valid minimum."""
        has_ended = (self.status != RUNNING) & (self.status != PRUNED)
        return objective.xp.where(has_ended & objective.is_true(self.point), self.loss, np.inf)

    def ranked(self, objective: Objective) -> Self:
        return self.picked(objective.xp.lexsort((self.loss, self.mode_loss(objective)), axis=0))

    def best(self, objective: Objective) -> Self:
        """Return the best run, with the count of evaluations summed over all the runs."""
        return self.ranked(objective).rows(0)._replace(evaluations=self.evaluations.sum(0, dtype="int32"))

    def after(self, earlier: "Run") -> Self:
        """Prepend the paths of earlier runs, and add their counts of evaluations."""
        path = None if self.path is None else earlier.path + self.path
        return self._replace(path=path, evaluations=earlier.evaluations + self.evaluations)


def joined(objective: Objective, first: Run, second: Run) -> Run:
    return jax.tree.map(lambda *fields: objective.xp.concatenate(fields), first, second)


class Plan(NamedTuple):
    tolerance: float  # stop when the loss is expected to fall by less
    max_iterations: int
    curvature: Matrix | None = None  # a better guess at the Hessian than the objective's
    known: Run | None = None  # the modes found so far, in a search: runs that join a lower one are pruned
    pruning_margin: float = 0.0  # runs that settle this far above the best mode are pruned too
    stragglers: Any = 0  # for each series, the number of runs that may be left unfinished
    is_measured: bool | Mask = False  # whether the curvature is a mode's, so that a run's first steps show its end

    def only(self, chosen: Any) -> Self:
        """Keep some of a block's series, once their runs have begun."""
        if self.known is None:
            return self
        stragglers, is_measured = of_series((self.stragglers, self.is_measured), chosen)
        return self._replace(known=of_series(self.known, chosen, 1), stragglers=stragglers, is_measured=is_measured)


class Optimizer(ABC):
    name: ClassVar[str]
    max_iterations: ClassVar[int]
    # The tightest tolerance that it reaches in reasonable time.
    tolerance: ClassVar[float]
    # Whether it searches the whole range by itself, and so needs one start only.
    is_global: ClassVar[bool] = False

    @property
    def takes_blocks(self) -> bool:
        """Whether its arrays may have an axis of series, after that of the rows. If not, it gets one at a time."""
        return False

    @abstractmethod
    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]: ...


class Move(NamedTuple):
    state: PyTree
    best: Evaluation  # the current iterate
    curvature: Matrix
    trial: Point  # where to evaluate next
    decrease: PerRow  # how far the loss is still expected to fall
    stalled: Mask


class _Descent(NamedTuple):
    move: Move
    run: Run
    recent_losses: Float[Any, "*rows 3"]  # newest first


def either(objective: Objective, is_new: Mask, new: Evaluation, old: Evaluation) -> Evaluation:
    where, rows = objective.xp.where, is_new[..., None]
    return Evaluation(
        where(rows, new.point, old.point), where(is_new, new.loss, old.loss), where(rows, new.gradient, old.gradient)
    )


class Solver(Optimizer):
    # Whether it estimates the curvature from the loss, and its trials are Newton steps.
    learns_curvature: ClassVar[bool] = False

    @abstractmethod
    def init(self, objective: Objective, starts: Point) -> PyTree: ...

    @abstractmethod
    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        """Choose the next move from the evaluation of the last trial. A run that has ended gets an infinite loss."""

    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]:
        def goes_on(objective: Objective, plan: Plan, descent: _Descent) -> Mask:
            return (descent.run.status == RUNNING).sum(0) > plan.stragglers

        def iterate(objective: Objective, plan: Plan, descent: _Descent) -> Coroutine[_Descent]:
            evaluation = yield from objective.at(descent.move.trial, descent.run.status == RUNNING)
            with np.errstate(all="ignore"):
                return _with_status(objective, plan, descent, self.step(objective, descent.move, evaluation))

        plan = plan._replace(is_measured=plan.is_measured & self.learns_curvature)
        xp, run = objective.xp, Run.before(objective, starts)
        curvature = run.curvature if plan.curvature is None else xp.broadcast_to(plan.curvature, run.curvature.shape)
        unevaluated = Evaluation(starts, run.loss, xp.zeros_like(starts))
        move = Move(self.init(objective, starts), unevaluated, curvature, starts, run.loss, run.loss < 0)
        first = _Descent(move, run, xp.stack([run.loss] * 3, -1))
        return (yield from repeat(xp, goes_on, iterate, (objective, plan), first)).run


def _with_status(objective: Objective, plan: Plan, descent: _Descent, move: Move) -> _Descent:
    xp, run, here = objective.xp, descent.run, move.best
    running, has_moved = run.status == RUNNING, here.loss != run.loss
    if xp is np:
        iterates = np.concatenate([here.point, here.loss[..., None]], -1)[has_moved]
        run.path[has_moved] += np.fromiter(zip(iterates), object)

    recent = xp.concatenate([here.loss[..., None], descent.recent_losses[..., :-1]], -1)
    recent = xp.where(has_moved[..., None], recent, descent.recent_losses)
    run = Run(here.point, here.loss, move.curvature, run.status, run.evaluations + running, run.path)
    conditions = {
        MAX_ITERATIONS: run.evaluations > plan.max_iterations,
        STALLED: move.stalled,
        PRUNED: plan.known is not None and _should_prune(objective, run, move, plan, recent[..., -1] - here.loss),
        CONVERGED: move.decrease < plan.tolerance,
        FAILED: here.loss == np.inf,
    }
    status = run.status
    for code, holds in conditions.items():
        status = xp.where(running & holds, code, status)
    return _Descent(move, Run(here.point, here.loss, move.curvature, status, run.evaluations, run.path), recent)


def _should_prune(objective: Objective, runs: Run, move: Move, plan: Plan, recent_fall: PerRow) -> Mask:
    """Say whether each run is converging on a lower one, or has a lower bound above the best mode's loss."""
    xp, known, is_measured = objective.xp, cast(Run, plan.known), cast(Mask, plan.is_measured)
    # A mode's curvature bounds a run's final loss at once. Otherwise its last steps count too.
    lower_bound = runs.loss - _BOUND_FACTOR * xp.maximum(move.decrease, recent_fall) - plan.pruning_margin
    newton_bound = runs.loss - _BOUND_FACTOR * move.decrease - plan.pruning_margin * objective.margin_scale
    lower_bound = xp.where(is_measured, xp.maximum(lower_bound, newton_bound), lower_bound)

    points = xp.concatenate([known.point, runs.point])
    losses = xp.concatenate([known.loss, runs.loss])
    status = xp.concatenate([known.status, runs.status])
    is_near = objective.near(runs.point, points)
    is_near |= is_measured[..., None] & objective.near(move.trial, points, runs.curvature)
    is_joining = is_near & (runs.loss[..., None] > losses.T) & (status.T != PRUNED)
    best = Run(points, losses, None, status, None, None).mode_loss(objective).min(0)
    return is_joining.any(-1) | (lower_bound > best)


@dataclass(frozen=True)
class BFGS(Solver):
    """BFGS within bounds. Its state is the share of a Newton step to try next.

    There are so few parameters that it keeps the full Hessian. Powell's damping keeps that positive definite, so there
    is no line search, and every evaluation updates it.
    """

    name = "lbfgs"
    max_iterations = 200
    tolerance = 1e-6
    learns_curvature = True

    @property
    def takes_blocks(self) -> bool:
        return True

    def init(self, objective: Objective, starts: Point) -> PerRow:
        return objective.xp.ones(starts.shape[:-1], starts.dtype)

    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        xp, before = objective.xp, move.best
        stride, rise = evaluation.point - before.point, evaluation.loss - before.loss
        linear_change = xp.minimum(xp.vecdot(before.gradient, stride), 0)
        accepted = rise < _ARMIJO * linear_change + objective.rounding
        here = either(objective, accepted, evaluation, before)

        updated = _updated(objective, move.curvature, stride, evaluation.gradient - before.gradient)
        curvature = xp.where(xp.isfinite(rise + updated.sum((-2, -1)))[..., None, None], updated, move.curvature)
        moving = objective.moving(here.point, here.gradient)
        direction = objective.newton_step(moving, curvature, here.gradient)

        # Either estimate alone can be far too small along a ridge.
        slope = here.gradient * moving
        guessed = xp.vecdot(xp.vecdot(objective.covariance, slope[..., None, :]), slope)
        decrease = xp.maximum(-xp.vecdot(slope, direction), guessed / 4) / 2

        share = xp.where(accepted, 1, move.state * xp.where(xp.isfinite(rise), 0.5, 0.1))
        length = share * xp.minimum(1, _LONGEST_STEP / xp.abs(direction).max(-1))
        trial = objective.clip(here.point + length[..., None] * direction)
        return Move(share, here, curvature, trial, decrease, share < _SHORTEST_SHARE)


def _updated(objective: Objective, curvature: Matrix, stride: Point, change: Point) -> Matrix:
    """Update the Hessian to match the gradient's `change` over the `stride`, damped to stay positive definite."""
    xp = objective.xp
    predicted = xp.vecdot(curvature, stride[..., None, :])
    assumed = xp.vecdot(stride, predicted)
    found = xp.vecdot(stride, change)
    weight = xp.where(found < _DAMPING_THRESHOLD * assumed, (1 - _DAMPING_THRESHOLD) * assumed / (assumed - found), 1)
    change = predicted + weight[..., None] * (change - predicted)

    def along(vector: Point) -> Matrix:
        return vector[..., None, :] * vector[..., None] / xp.vecdot(stride, vector)[..., None, None]

    return curvature - along(predicted) + along(change)


class SearchLimits(NamedTuple):
    """These are the limits of a search for modes. Margins are measured above the best mode's loss."""

    kept: int = 3  # the number of modes to keep
    leaders: int = 2  # the number of best modes that it may hop from
    hop_margin: float = 1.0  # it hops only from modes within this margin
    pruning_margin: float = 1.0  # runs that settle beyond this margin are pruned
    rounds: int = 6  # the most rounds of hops
    stragglers: int = 2  # runs that the next round need not wait for
    tolerance: float = 4e-3  # a run stops when its loss is expected to fall by less


class Search(NamedTuple):
    modes: Run  # best first. Any rows to spare hold the best of the other runs
    spent: Int[Any, "1 *series"]
    waiting: Run  # for the next round: its starts, and then any stragglers
    explored: Float[Any, "rounds *series"]  # the losses of the modes that it has hopped from, newest first

    @property
    def evaluations(self) -> Int[Any, "*series"]:
        return self.spent[0]


def find_modes(
    objective: Objective,
    starts: Point,
    hops: Callable[[Point, Any], Point],
    optimizer: Optimizer,
    limit: int,
    limits: SearchLimits,
    curvature: Matrix | None = None,
) -> Coroutine[Search]:
    """Search for the objective's lowest minima, from the starts and then by hops from the best modes.

    `hops` takes a mode and the objective's `series`, and gives the shifts towards that mode's neighbours. `limit` caps
    each run's iterations. `curvature` gives a Hessian for each start, if there is a better guess than the objective's.
    """
    xp, tolerance, series = objective.xp, max(limits.tolerance, optimizer.tolerance), starts.shape[1:-1]
    width = max(len(starts), len(hops(starts[0], objective.series))) if limits.rounds else len(starts)

    def unused(count: int, like: Point) -> Point:
        return xp.full((count, *like.shape[1:]), np.nan, like.dtype)

    def waiting(objective: Objective, starts: Point, curvature: Matrix, stragglers: Run) -> Run:
        curvatures = xp.resize(curvature, (width, *objective.curvature.shape))
        starts = xp.concatenate([starts, unused(width - len(starts), starts)])
        return joined(objective, Run.before(objective, starts)._replace(curvature=curvatures), stragglers)

    def goes_on(objective: Objective, search: Search) -> Mask:
        return (search.waiting.status == RUNNING).any(0)

    def explore(objective: Objective, search: Search) -> Coroutine[Search]:
        queue, is_due = search.waiting, search.waiting.status == RUNNING
        stragglers = limits.stragglers * (is_due.sum(0) > 2 * limits.stragglers)
        plan = Plan(
            tolerance, limit, queue.curvature, search.modes, limits.pruning_margin, stragglers, search.evaluations > 0
        )
        runs = yield from optimizer.run(objective, xp.where(is_due[..., None], queue.point, np.nan), plan)
        spent = search.spent + runs.evaluations.sum(0, dtype="int32")
        runs = runs.after(queue)
        modes = _distinct(objective, joined(objective, search.modes, runs)).rows(slice(limits.kept))

        losses = modes.mode_loss(objective)[: limits.leaders]
        # Equal losses mark a flat ridge, which further hops would only wander along.
        is_new = ~(xp.abs(losses[:, None] - search.explored) < _DISTINCT).any(1)
        is_fresh = is_new & (losses < losses[0] + limits.hop_margin) & xp.isnan(search.explored[-1:]).any(0)
        origin, has_origin = modes.picked(is_fresh.argmax(0)), is_fresh.any(0)
        beside = objective.clip(origin.point + _once_each(hops(origin.point, objective.series), xp))
        beside = xp.where(has_origin[..., None], beside, np.nan)
        explored = xp.concatenate([origin.loss[None], search.explored])[: limits.rounds]
        left = runs.picked(xp.argsort(runs.status != RUNNING, 0, stable=True)[: limits.stragglers])
        queue = waiting(objective, beside[:width], origin.curvature, left)
        return Search(modes, spent, queue, xp.where(has_origin, explored, search.explored))

    modes, stragglers = (Run.before(objective, unused(count, starts)) for count in (limits.kept, limits.stragglers))
    queue = waiting(objective, starts, objective.curvature if curvature is None else curvature, stragglers)
    first = Search(modes, xp.zeros((1, *series), "int32"), queue, unused(limits.rounds, starts[..., 0]))
    return (yield from repeat(xp, goes_on, explore, (objective,), first))


def _any_earlier(pairs: Mask, xp: Any) -> Mask:
    """Say whether each row is paired with an earlier one. The pairs have the rows on their first and last axes."""
    return xp.tril(pairs.swapaxes(0, -2), -1).any(-1).T


def _once_each(shifts: Point, xp: Any) -> Point:
    """Replace with NaN the hops that repeat another or are zero, as happens when parameters are fixed."""
    is_repeat = _any_earlier((shifts[..., None, :] == shifts.swapaxes(0, -2)).all(-1), xp)
    return xp.where((is_repeat | ~shifts.any(-1))[..., None], np.nan, shifts)


def _distinct(objective: Objective, runs: Run) -> Run:
    """Rank the runs, and mark all but the best at each mode as pruned."""
    xp, runs = objective.xp, runs.ranked(objective)
    is_second = _any_earlier(objective.near(runs.point, runs.point), xp)
    return runs._replace(status=xp.where(is_second, PRUNED, runs.status)).ranked(objective)
