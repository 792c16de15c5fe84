"""Search for the highest maximum, polish it and check it. The search runs in NumPy for `fit`, and also traced.

A very long series, where an evaluation takes a second, is searched in stages. Its last tenth shows which modes are
worth trying. The whole series then decides among those, and settles the values of components that never switch.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.platforms import Batched, Platform, call_by_platform
from jaxmsm.fitting.likelihood import EvaluationRequest, Inputs, Likelihood, Program
from jaxmsm.fitting.prior import is_slower_than_expected
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.descent import (
    CONVERGED,
    STALLED,
    STATUSES,
    Optimizer,
    Plan,
    Run,
    Search,
    SearchLimits,
    find_modes,
)
from jaxmsm.fitting.solvers.objective import (
    SHORTFALL,
    Coroutine,
    Matrix,
    Objective,
    Point,
    derivatives,
    finish,
    gather,
    positive,
)
from jaxmsm.fitting.starts import first_points, flips, hops, point_from, point_from_prior
from jaxmsm.fitting.wald import Inference, infer
from jaxmsm.fitting.zeros import is_ordinary

# In units of log-likelihood: how far the nested filter may misrank two modes.
_RANKING_MARGIN = 0.5

_RESTARTS = 2

LONG_FROM = 2**18
_SHARE = 10
# In log-likelihood: how far below a part's best mode another may be, and still be tried on the whole.
_MARGIN = 3.0
_PART_LIMITS = SearchLimits(kept=4, leaders=1, pruning_margin=_MARGIN, stragglers=0, tolerance=0.02)
_WHOLE_LIMITS = _PART_LIMITS._replace(pruning_margin=1.0, tolerance=0.1)


def _search_limits(likelihood: Likelihood, starts: int) -> SearchLimits:
    if starts == 1:
        return SearchLimits(kept=1, rounds=0, stragglers=0)
    limits = (
        SearchLimits(leaders=3, stragglers=3, tolerance=0.02)
        if likelihood.program.filter.has_many_modes
        else SearchLimits()
    )
    # A straggler would make every step of a traced batch wider.
    return limits if likelihood.xp is np else limits._replace(stragglers=0)


def global_maximum(likelihood: Likelihood, starts: Point, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    """Search with the cheapest filter, and polish with the objective's own. It hops only with several starts."""
    cheap, objective = likelihood.surrogate(len(starts)), likelihood.objective
    curvature = objective.curvature + likelihood.prior_curvature(starts[0])
    if cheap is likelihood and len(starts) == 1:
        return (yield from polish(replace(objective, curvature=curvature), starts[0], optimizer, limit))

    limits = _search_limits(cheap, len(starts))
    cheap_objective = replace(cheap.objective, curvature=curvature)
    search = yield from find_modes(cheap_objective, starts, partial(hops, likelihood), optimizer, limit, limits)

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
    """Refine a point by one descent, to the tightest tolerance that the precision allows."""
    plan = Plan(max(optimizer.tolerance, 100 * float(np.finfo(objective.precision).eps)), limit)
    return (yield from optimizer.run(objective, start[None], plan)).rows(0)


class Found(NamedTuple):
    point: Point
    converged: Bool[Any, ""]
    evaluations: Int[Any, ""]


@dataclass(frozen=True)
class TracedSearch(Batched):
    """This runs `global_maximum` as one JAX program, which `vmap` can map over series."""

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
    """This requests a whole search on an accelerator. The scheduler runs such requests in chunks."""

    search: TracedSearch
    starts: Point
    inputs: Inputs
    device: str


def _last_part(likelihood: Likelihood) -> Likelihood:
    """Build the likelihood of the series' last tenth, with the prior weakened in proportion."""
    inputs = likelihood.inputs
    seen = np.flatnonzero(np.isfinite(likelihood.inputs.returns))
    # Rounded up, so that series of about one length share a program.
    span = seen[-1] - seen[-len(seen) // _SHARE]
    length = 2**13 * math.ceil(span / 2**13)
    rows = slice(max(0, seen[-1] + 1 - length), seen[-1] + 1)
    prior = {name: term * [1, np.sqrt(_SHARE)] for name, term in inputs.prior.items()}
    return replace(likelihood, inputs=inputs._replace(sample=inputs.sample[rows], prior=prior))


def _modes(likelihood: Likelihood, optimizer: Optimizer, limit: int, limits: SearchLimits) -> Coroutine[Search]:
    if likelihood.nobs < LONG_FROM:
        starts = first_points(likelihood)
        beside = partial(hops, likelihood)
        return (
            yield from find_modes(likelihood.surrogate(len(starts)).objective, starts, beside, optimizer, limit, limits)
        )

    part = _last_part(likelihood)
    earlier = yield from _modes(part, optimizer, limit, _PART_LIMITS)
    losses = earlier.modes.mode_loss(part.objective)
    # A part with no ordinary maximum says nothing of the whole.
    starts, curvature = first_points(likelihood), None
    if losses[0] < np.inf:
        chosen = earlier.modes.rows(losses < losses[0] + _MARGIN)
        starts, curvature = chosen.point, chosen.curvature * likelihood.nobs / part.nobs
    objective = likelihood.surrogate(len(starts)).objective
    search = yield from find_modes(objective, starts, partial(flips, likelihood), optimizer, limit, limits, curvature)
    return search._replace(evaluations=search.evaluations + earlier.evaluations)


def _information(likelihood: Likelihood, point: Point) -> Coroutine[Matrix]:
    """Estimate the information matrix from the last part's scores, since BFGS's is poor in flat directions."""
    part = _last_part(likelihood)
    scores = (yield from derivatives(part.objective, point)).scores
    return positive(scores.T @ scores * likelihood.nobs / part.nobs + likelihood.prior_curvature(point))


def long_maximum(likelihood: Likelihood, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    search = yield from _modes(likelihood, optimizer, limit, _WHOLE_LIMITS)
    best = search.modes.rows(0)._replace(evaluations=search.evaluations)
    curvature = yield from _information(likelihood, best.point)
    objective = replace(likelihood.objective, curvature=curvature)
    return (yield from polish(objective, best.point, optimizer, limit)).after(best)


class Outcome(NamedTuple):
    run: Run  # one, whose evaluations count the whole search
    status: str
    inference: Inference | None = None


def _compile(likelihood: Likelihood) -> Coroutine[Any]:
    """Compile a likelihood's program while a search runs, by evaluating it on missing returns, which cost nothing."""
    gaps = likelihood.inputs.with_returns(np.full_like(likelihood.inputs.returns, np.nan))
    yield [EvaluationRequest(replace(likelihood, inputs=gaps), likelihood.objective.high / 2)]


def _search_from(likelihood: Likelihood, settings: Settings, starts: Point) -> Coroutine[Run]:
    """Search from the given starts, on the accelerator if there is one, and otherwise on the host."""
    optimizer, limit = settings.optimizer, settings.max_iterations
    if settings.accelerator is not None:
        search = TracedSearch(likelihood.program, optimizer, limit)
        (found,) = yield [DeviceSearch(search, starts, likelihood.inputs, settings.accelerator)]
        if found.converged:
            # The host takes the last steps, in float64. If float32 has failed, it does the whole search.
            run = yield from global_maximum(likelihood, found.point[None].astype(float), optimizer, limit)
            return run._replace(evaluations=run.evaluations + found.evaluations)
    on_host = global_maximum(likelihood, starts, optimizer, limit)
    if is_native(likelihood.program.filter) or likelihood.surrogate(len(starts)) is likelihood:
        return (yield from on_host)
    return (yield from gather([on_host, _compile(likelihood)]))[0]


def _search(likelihood: Likelihood, settings: Settings) -> Coroutine[Run]:
    """Run the built-in search. One descent is enough if the prior leaves one mode and the data agree with it."""
    spent = 0
    if likelihood.has_one_mode:
        run = yield from _search_from(likelihood, settings, point_from_prior(likelihood)[None])
        is_overruled = is_slower_than_expected(
            likelihood.structure, likelihood.decode(run.point), likelihood.inputs.prior
        )
        if run.status == CONVERGED and not is_overruled:
            return run
        spent = run.evaluations
    if likelihood.nobs >= LONG_FROM and settings.accelerator is None and not likelihood.program.filter.has_many_modes:
        search = long_maximum(likelihood, settings.optimizer, settings.max_iterations)
        return (yield from gather([search, _compile(likelihood)]))[0]
    run = yield from _search_from(likelihood, settings, first_points(likelihood))
    return run._replace(evaluations=run.evaluations + spent)


def find_maximum(likelihood: Likelihood, settings: Settings, censored: Likelihood | None) -> Coroutine[Outcome]:
    """Maximise a likelihood and check the result. Give `censored` if zero returns could make it unbounded."""
    objective, optimizer, limit = likelihood.objective, settings.optimizer, settings.max_iterations
    if not objective.names:
        nowhere = np.zeros(0)
        run = Run.before(objective, np.zeros((1, 0))).rows(0)
        (loss,) = yield [partial(likelihood.loss, nowhere)]
        return Outcome(run._replace(loss=loss, evaluations=1, path=[(nowhere, loss)]), "evaluated")

    if settings.starts is None and not optimizer.is_global:
        run = yield from _search(likelihood, settings)
    else:
        points = np.array([point_from(likelihood, start) for start in settings.starts or [{}]])
        run = (yield from optimizer.run(objective, points, Plan(optimizer.tolerance, limit))).best(objective)

    if censored is not None and not (yield from is_ordinary(likelihood, censored, run.point)):
        return Outcome(run, "unbounded")
    if settings.cov_type is None or run.loss == np.inf:
        return Outcome(run, STATUSES[run.status])
    return (yield from _confirm(likelihood, settings, run, settings.cov_type))


def _confirm(likelihood: Likelihood, settings: Settings, run: Run, cov_type: str) -> Coroutine[Outcome]:
    """Check the optimiser's verdict against the true Hessian, and resume if it stopped early."""
    objective, optimizer = likelihood.objective, settings.optimizer
    restarts = 0 if optimizer.is_global else _RESTARTS
    while True:
        inference = yield from infer(likelihood, run, cov_type)
        if run.status not in (CONVERGED, STALLED):
            return Outcome(run, STATUSES[run.status], inference)
        if inference.shortfall < SHORTFALL or not restarts:
            return Outcome(run, "converged" if inference.shortfall < SHORTFALL else "stalled", inference)

        restarts -= 1
        measured = replace(objective, curvature=positive(inference.hessian))
        run = (yield from polish(measured, run.point, optimizer, settings.max_iterations)).after(run)
