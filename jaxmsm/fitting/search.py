"""The search for the highest maximum. It runs in NumPy for `fit`, and traced for `maximize` and on accelerators."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxmsm.backends.platforms import Batched, Platform, call_by_platform
from jaxmsm.fitting.likelihood import Inputs, Likelihood, Program
from jaxmsm.fitting.solvers.curvature import derivatives, positive
from jaxmsm.fitting.solvers.descent import CONVERGED, Optimizer, Plan, Run
from jaxmsm.fitting.solvers.modes import Reach, Search, find_modes
from jaxmsm.fitting.solvers.objective import Coroutine, Matrix, Objective, Point, finish
from jaxmsm.fitting.starts import first_points, flips, hops

# In units of log-likelihood: how far nested may misrank two modes.
_RANKING_MARGIN = 0.5


def _reach(likelihood: Likelihood, starts: int) -> Reach:
    if starts == 1:
        return Reach(kept=1, rounds=0, stragglers=0)
    reach = Reach(leaders=3, stragglers=3, tolerance=0.02) if likelihood.program.filter.is_rugged else Reach()
    # A straggler would make every step of a traced batch wider.
    return reach if likelihood.xp is np else reach._replace(stragglers=0)


def global_maximum(likelihood: Likelihood, starts: Point, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    """Search with the cheapest filter, and polish with the objective's own. It hops only with several starts."""
    cheap, objective = likelihood.stand_in(len(starts)), likelihood.objective
    curvature = objective.curvature + likelihood.prior_curvature(starts[0])
    if cheap is likelihood and len(starts) == 1:
        return (yield from polish(replace(objective, curvature=curvature), starts[0], optimizer, limit))

    reach = _reach(cheap, len(starts))
    use_float32 = replace(cheap.objective, curvature=curvature)
    search = yield from find_modes(use_float32, starts, partial(hops, likelihood), optimizer, limit, reach)

    modes, losses = search.modes, search.modes.mode_loss(objective)
    is_finalist = losses < losses[0] + _RANKING_MARGIN
    if cheap.program.filter != likelihood.program.filter and (objective.xp is not np or is_finalist[1:].any()):
        losses = (yield from objective.at(modes.point, is_finalist)).loss
    best = modes.rows(losses.argmin())._replace(evaluations=search.evaluations)

    if cheap is not likelihood and objective.xp is np and best.loss < np.inf:
        # The polish's steps are costly, and on the host more evaluations compile nothing.
        best = best._replace(curvature=positive((yield from derivatives(cheap.objective, best.point)).hessian))
    return (yield from polish(replace(objective, curvature=best.curvature), best.point, optimizer, limit)).after(best)


def polish(objective: Objective, start: Point, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    """One descent, as far as the precision allows."""
    plan = Plan(max(optimizer.tolerance, 100 * float(np.finfo(objective.precision).eps)), limit)
    return (yield from optimizer.run(objective, start[None], plan)).rows(0)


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
        likelihood = Likelihood(replace(self.program, platform=platform), inputs)
        run = finish(global_maximum(likelihood, starts, self.solver, self.limit))
        return Found(run.point, (run.status == CONVERGED) & likelihood.objective.is_true(run.point), run.evaluations)


class DeviceSearch(NamedTuple):
    """A request for a whole search on an accelerator. The scheduler runs these in chunks."""

    search: TracedSearch
    starts: Point
    inputs: Inputs
    device: str


# The search along a very long series, where an evaluation takes a second.
#
# A tenth of it shows which cascades are worth trying. The whole decides among those, and where their slowest components
# are stuck.


LONG_FROM = 2**18
_SHARE = 10
# In log-likelihood: how far below a part's best mode another may be, and still be tried on the whole.
_MARGIN = 3.0
_IN_A_PART = Reach(kept=4, leaders=1, pruning_margin=_MARGIN, stragglers=0, tolerance=0.02)
_IN_THE_WHOLE = _IN_A_PART._replace(pruning_margin=1.0, tolerance=0.1)


def _last_part(likelihood: Likelihood) -> Likelihood:
    """Its prior is weakened in proportion, so that it has no more say than in the whole."""
    inputs = likelihood.inputs
    seen = np.flatnonzero(np.isfinite(likelihood.inputs.returns))
    # Rounded up, so that series of about one length share a program.
    span = seen[-1] - seen[-len(seen) // _SHARE]
    length = 2**13 * math.ceil(span / 2**13)
    rows = slice(max(0, seen[-1] + 1 - length), seen[-1] + 1)
    returns, covariates = jax.tree.map(lambda x: x[rows], (inputs.returns, inputs.covariates))
    prior = {name: term * [1, np.sqrt(_SHARE)] for name, term in inputs.prior.items()}
    return replace(likelihood, inputs=inputs._replace(returns=returns, covariates=covariates, prior=prior))


def _modes(likelihood: Likelihood, optimizer: Optimizer, limit: int, reach: Reach) -> Coroutine[Search]:
    if likelihood.nobs < LONG_FROM:
        starts = first_points(likelihood)
        beside = partial(hops, likelihood)
        return (
            yield from find_modes(likelihood.stand_in(len(starts)).objective, starts, beside, optimizer, limit, reach)
        )

    part = _last_part(likelihood)
    earlier = yield from _modes(part, optimizer, limit, _IN_A_PART)
    losses = earlier.modes.mode_loss(part.objective)
    # A part with no ordinary maximum says nothing of the whole.
    starts, curvature = first_points(likelihood), None
    if losses[0] < np.inf:
        chosen = earlier.modes.rows(losses < losses[0] + _MARGIN)
        starts, curvature = chosen.point, chosen.curvature * likelihood.nobs / part.nobs
    objective = likelihood.stand_in(len(starts)).objective
    search = yield from find_modes(objective, starts, partial(flips, likelihood), optimizer, limit, reach, curvature)
    return search._replace(evaluations=search.evaluations + earlier.evaluations)


def _information(likelihood: Likelihood, point: Point) -> Coroutine[Matrix]:
    """From a part's scores. What a search has learnt of the curvature is far off in the flat directions."""
    part = _last_part(likelihood)
    scores = (yield from derivatives(part.objective, point)).scores
    return positive(scores.T @ scores * likelihood.nobs / part.nobs + likelihood.prior_curvature(point))


def long_maximum(likelihood: Likelihood, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    search = yield from _modes(likelihood, optimizer, limit, _IN_THE_WHOLE)
    best = search.modes.rows(0)._replace(evaluations=search.evaluations)
    curvature = yield from _information(likelihood, best.point)
    objective = replace(likelihood.objective, curvature=curvature)
    return (yield from polish(objective, best.point, optimizer, limit)).after(best)
