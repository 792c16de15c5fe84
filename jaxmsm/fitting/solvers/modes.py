"""The deterministic multi-start: a few spread starts, then hops from the best modes to their neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.fitting.solvers.descent import ABANDONED, RUNNING, Optimizer, Plan, Run, joined
from jaxmsm.fitting.solvers.objective import Coroutine, Matrix, Objective, Point, repeat

# In units of the loss: what makes a mode a new one.
_DISTINCT = 0.02


class Reach(NamedTuple):
    """How far the search goes. Margins are above the best mode's loss."""

    kept: int = 3  # modes
    leaders: int = 2  # that it may hop from
    contender: float = 1.0  # if they are within this margin
    pruning_margin: float = 1.0  # runs that settle beyond this one are dropped
    rounds: int = 6  # of hops
    stragglers: int = 2  # runs that the next round need not wait for
    tolerance: float = 4e-3  # a run stops when it expects to fall by less


class Search(NamedTuple):
    modes: Run  # best first. Any rows to spare hold the best of the other runs
    evaluations: Int[Any, ""]
    waiting: Run  # for the next round: its starts, and then any stragglers
    visited: Float[Any, " rounds"]  # the losses of the modes that it has hopped from, newest first


def find_modes(
    objective: Objective,
    starts: Point,
    hops: Callable[[Point], Point],
    optimizer: Optimizer,
    limit: int,
    reach: Reach,
    curvature: Matrix | None = None,
) -> Coroutine[Search]:
    """`hops` gives the shifts from a mode towards its neighbours, and `limit` is on each run's iterations.

    `curvature` is one for each start, where there is a better guess than the surface's.
    """
    xp, tolerance = objective.xp, max(reach.tolerance, optimizer.tolerance)
    width = max(len(starts), len(hops(starts[0]))) if reach.rounds else len(starts)

    def waiting(starts: Point, curvature: Matrix, stragglers: Run) -> Run:
        curvatures = xp.resize(curvature, (width, *objective.curvature.shape))
        starts = xp.pad(starts, ((0, width - len(starts)), (0, 0)), constant_values=np.nan)
        return joined(objective, Run.before(objective, starts)._replace(curvature=curvatures), stragglers)

    def explore(search: Search) -> Coroutine[Search]:
        queue, is_due = search.waiting, search.waiting.status == RUNNING
        stragglers = reach.stragglers * (is_due.sum() > 2 * reach.stragglers)
        plan = Plan(
            tolerance, limit, queue.curvature, search.modes, reach.pruning_margin, stragglers, search.evaluations > 0
        )
        runs = yield from optimizer.run(objective, xp.where(is_due[:, None], queue.point, np.nan), plan)
        evaluations = search.evaluations + runs.evaluations.sum(dtype="int32")
        runs = runs.after(queue)
        modes = _distinct(objective, joined(objective, search.modes, runs)).rows(slice(reach.kept))

        losses = modes.mode_loss(objective)[: reach.leaders]
        # Equal losses mark a flat ridge, which further hops would only wander along.
        is_new = ~(xp.abs(losses[:, None] - search.visited) < _DISTINCT).any(1)
        is_fresh = is_new & (losses < losses[0] + reach.contender) & xp.isnan(search.visited[-1:]).any()
        origin = modes.rows(is_fresh.argmax())
        beside = xp.where(is_fresh.any(), objective.clip(origin.point + _once_each(hops(origin.point), xp)), np.nan)
        visited = xp.where(is_fresh.any(), xp.append(origin.loss, search.visited)[: reach.rounds], search.visited)
        left = runs.rows(xp.argsort(runs.status != RUNNING)[: reach.stragglers])
        return Search(modes, evaluations, waiting(beside[:width], origin.curvature, left), visited)

    def empty(count: int) -> Run:
        return Run.before(objective, xp.full((count, starts.shape[1]), np.nan, starts.dtype))

    visited = xp.full(reach.rounds, np.nan, starts.dtype)
    queue = waiting(starts, objective.curvature if curvature is None else curvature, empty(reach.stragglers))
    first = Search(empty(reach.kept), xp.int32(0), queue, visited)
    return (yield from repeat(xp, lambda search: (search.waiting.status == RUNNING).any(), explore, first))


def _once_each(shifts: Point, xp: Any) -> Point:
    """Where parameters are fixed, some hops coincide, and some go nowhere."""
    is_repeat = xp.tril((shifts[:, None] == shifts).all(-1), -1).any(1)
    return xp.where((is_repeat | ~shifts.any(1))[:, None], np.nan, shifts)


def _distinct(objective: Objective, runs: Run) -> Run:
    """Ranked, with only the best run at each mode counted as one."""
    xp, runs = objective.xp, runs.ranked(objective)
    is_second = xp.tril(objective.near(runs.point, runs.point), -1).any(1)
    return runs._replace(status=xp.where(is_second, ABANDONED, runs.status)).ranked(objective)
