"""The deterministic multi-start: a few spread starts, then hops from the best modes to their neighbours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.fitter.descent import (
    ABANDONED,
    Optimizer,
    Plan,
    Run,
    joined,
)
from jaxmsm.fitter.surface import Point, Surface
from jaxmsm.fitter.tasks import Task, repeat

# In units of the loss: when a run stops, and what makes a mode a new one.
_TOLERANCE, _DISTINCT = 4e-3, 0.02


class Reach(NamedTuple):
    """How far the search goes. Margins are above the best mode's loss."""

    kept: int = 3  # modes
    leaders: int = 2  # that it may hop from
    contender: float = 1.0  # if they are within this margin
    hopeless: float = 1.0  # runs that settle beyond this one are dropped
    rounds: int = 6  # of hops


class Search(NamedTuple):
    modes: Run  # best first. Any rows to spare hold the best of the other runs
    evaluations: Int[Any, ""]
    starts: Point  # of the next round
    visited: Float[Any, " rounds"]  # the losses of the modes that it has hopped from, newest first


def find_modes(
    surface: Surface, starts: Point, hops: Callable[[Point], Point], optimizer: Optimizer, limit: int, reach: Reach
) -> Task[Search]:
    """`hops` gives the shifts from a mode towards its neighbours, and `limit` is on each run's iterations."""
    xp, tolerance = surface.xp, max(_TOLERANCE, optimizer.tolerance)
    width = max(len(starts), len(hops(starts[0]))) if reach.rounds else len(starts)

    def filled(points: Point) -> Point:
        return xp.pad(points[:width], ((0, max(width - len(points), 0)), (0, 0)), constant_values=np.nan)

    def explore(search: Search) -> Task[Search]:
        runs = yield from optimizer.run(
            surface, search.starts, Plan(tolerance, limit, None, search.modes, reach.hopeless)
        )
        modes = _distinct(surface, joined(surface, search.modes, runs)).rows(slice(reach.kept))

        losses = modes.mode_loss(surface)[: reach.leaders]
        # Equal losses mark a flat ridge, which further hops would only wander along.
        is_new = ~(xp.abs(losses[:, None] - search.visited) < _DISTINCT).any(1)
        is_fresh = is_new & (losses < losses[0] + reach.contender) & xp.isnan(search.visited[-1:]).any()
        origin = modes.rows(is_fresh.argmax())
        beside = xp.where(
            is_fresh.any(), filled(surface.clip(origin.point + _once_each(hops(origin.point), xp))), np.nan
        )
        visited = xp.append(origin.loss, search.visited)[: reach.rounds]
        return Search(modes, search.evaluations + runs.evaluations.sum(dtype="int32"), beside, visited)

    nothing = Run.before(surface, xp.full((reach.kept, starts.shape[1]), np.nan, starts.dtype))
    first = Search(nothing, xp.int32(0), filled(starts), xp.full(reach.rounds, np.nan, starts.dtype))
    return (yield from repeat(xp, lambda search: xp.isfinite(search.starts).all(1).any(), explore, first))


def _once_each(shifts: Point, xp: Any) -> Point:
    """Where parameters are fixed, some hops coincide, and some go nowhere."""
    is_repeat = xp.tril((shifts[:, None] == shifts).all(-1), -1).any(1)
    return xp.where((is_repeat | ~shifts.any(1))[:, None], np.nan, shifts)


def _distinct(surface: Surface, runs: Run) -> Run:
    """Ranked, with only the best run at each mode counted as one."""
    xp, runs = surface.xp, runs.ranked(surface)
    is_second = xp.tril(surface.near(runs.point, runs.point), -1).any(1)
    return runs._replace(status=xp.where(is_second, ABANDONED, runs.status)).ranked(surface)
