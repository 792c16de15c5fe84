"""The search for the highest maximum. It runs in NumPy for `fit`, and traced for `maximize` and on accelerators."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxmsm.backends.platforms import Batched, Platform, call_by_platform
from jaxmsm.estimation.objective import Objective
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.starts import hops
from jaxmsm.fitter.coroutines import Coroutine, finish
from jaxmsm.fitter.curvature import derivatives, positive
from jaxmsm.fitter.descent import CONVERGED, Optimizer, Plan, Run
from jaxmsm.fitter.modes import Reach, find_modes
from jaxmsm.fitter.surface import Point, Surface

# In units of log-likelihood: how far nested may misrank two modes.
_RANKING_MARGIN = 0.5


def _reach(objective: Objective, starts: int) -> Reach:
    if starts == 1:
        return Reach(kept=1, rounds=0, stragglers=0)
    reach = Reach(leaders=3, stragglers=3, tolerance=0.02) if objective.program.filter.is_rugged else Reach()
    # A straggler would make every step of a traced batch wider.
    return reach if objective.xp is np else reach._replace(stragglers=0)


def global_maximum(objective: Objective, starts: Point, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    """Search with the cheapest filter, and polish with the objective's own. It hops only with several starts."""
    cheap, surface = objective.stand_in(len(starts)), objective.surface
    curvature = surface.curvature + objective.prior_curvature(starts[0])
    if cheap is objective and len(starts) == 1:
        return (yield from polish(replace(surface, curvature=curvature), starts[0], optimizer, limit))

    reach = _reach(cheap, len(starts))
    rough = replace(cheap.surface, curvature=curvature)
    search = yield from find_modes(rough, starts, partial(hops, objective), optimizer, limit, reach)

    modes, losses = search.modes, search.modes.mode_loss(surface)
    is_finalist = losses < losses[0] + _RANKING_MARGIN
    if cheap.program.filter != objective.program.filter and (surface.xp is not np or is_finalist[1:].any()):
        losses = (yield from surface.visit(modes.point, is_finalist)).loss
    best = modes.rows(losses.argmin())._replace(evaluations=search.evaluations)

    if cheap is not objective and surface.xp is np and best.loss < np.inf:
        # The polish's steps are costly, and on the host more evaluations compile nothing.
        best = best._replace(curvature=positive((yield from derivatives(cheap.surface, best.point)).hessian))
    return (yield from polish(replace(surface, curvature=best.curvature), best.point, optimizer, limit)).after(best)


def polish(surface: Surface, start: Point, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    """One descent, as far as the precision allows."""
    plan = Plan(max(optimizer.tolerance, 100 * float(np.finfo(surface.precision).eps)), limit)
    return (yield from optimizer.run(surface, start[None], plan)).rows(0)


class Found(NamedTuple):
    point: Point
    converged: Bool[Any, ""]
    evaluations: Int[Any, ""]


@dataclass(frozen=True)
class TracedSearch(Batched):
    """`global_maximum` as one program, which `vmap` may map over series."""

    program: Program
    solver: Optimizer
    limit: int

    def __call__(self, starts: Point, inputs: Inputs) -> Found:
        return call_by_platform(self, Found(starts[0], jnp.bool(True), jnp.int32(0)), starts, inputs)

    def needs_float64(self, platform: Platform) -> bool:
        return not platform.is_accelerator

    def run(self, platform: Platform, *arguments: PyTree) -> Found:
        return jax.vmap(partial(self._search, platform))(*arguments)

    def _search(self, platform: Platform, starts: Point, inputs: Inputs) -> Found:
        objective = Objective(replace(self.program, platform=platform), inputs)
        run = finish(global_maximum(objective, starts, self.solver, self.limit))
        return Found(run.point, (run.status == CONVERGED) & objective.surface.is_true(run.point), run.evaluations)


class DeviceSearch(NamedTuple):
    """A request for a whole search on an accelerator. The scheduler runs these in chunks."""

    search: TracedSearch
    starts: Point
    inputs: Inputs
    device: str
