"""Search for the highest maximum, polish it and check it. It runs in NumPy on a block, and traced on one series.

The series of a block take each step together. Those that need more, such as a second search, then go on as a subset.

A very long series, where an evaluation takes a second, is searched in stages. Its last tenth shows which modes are
worth trying. The whole series then decides among those, and settles the values of components that never switch.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.platforms import Batched, Platform, call_by_platform
from jaxmsm.data.table import object_array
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
    Mask,
    Matrix,
    Objective,
    PerSeries,
    Point,
    derivatives,
    finish,
    gather,
    of_series,
    on_worker,
    positive,
    reassembled,
    score_variance,
)
from jaxmsm.fitting.starts import MORE_STARTS_ABOVE, first_points, flips, hops, point_from, point_from_prior
from jaxmsm.fitting.wald import Inference, infer
from jaxmsm.fitting.zeros import is_ordinary

T = TypeVar("T")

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
    cheap, objective, xp = likelihood.surrogate(len(starts)), likelihood.objective, likelihood.xp
    curvature = objective.curvature + likelihood.prior_curvature(starts[0])
    if cheap is likelihood and len(starts) == 1:
        return (yield from polish(replace(objective, curvature=curvature), starts[0], optimizer, limit))

    limits = _search_limits(cheap, len(starts))
    cheap_objective = replace(cheap.objective, curvature=curvature)
    search = yield from find_modes(cheap_objective, starts, partial(hops, likelihood), optimizer, limit, limits)

    modes, losses = search.modes, search.modes.mode_loss(objective)
    if cheap.program.filter != likelihood.program.filter:
        is_finalist = losses < losses[0] + _RANKING_MARGIN
        is_close = is_finalist[1:].any(0)
        losses = xp.where(is_close, (yield from objective.at(modes.point, is_finalist & is_close)).loss, losses)
    best = modes.picked(losses.argmin(0))._replace(evaluations=search.evaluations)

    if cheap is not likelihood and xp is np:
        # The polish's steps are costly, and in NumPy more evaluations compile nothing.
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
    return search._replace(spent=search.spent + earlier.spent)


def _information(likelihood: Likelihood, point: Point) -> Coroutine[Matrix]:
    """Estimate the information matrix from the last part's scores, since BFGS's is poor in flat directions."""
    part = _last_part(likelihood)
    (variance,) = (yield from derivatives(part.objective, point, score_variance)).summary
    return positive(variance * likelihood.nobs / part.nobs + likelihood.prior_curvature(point))


def long_maximum(likelihood: Likelihood, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    search = yield from _modes(likelihood, optimizer, limit, _WHOLE_LIMITS)
    best = search.modes.rows(0)._replace(evaluations=search.evaluations)
    curvature = yield from _information(likelihood, best.point)
    objective = replace(likelihood.objective, curvature=curvature)
    return (yield from polish(objective, best.point, optimizer, limit)).after(best)


class Outcome(NamedTuple):
    """Every array here has a leading axis of series."""

    run: Run  # one for each, whose evaluations count the whole search
    status: np.ndarray
    inference: Inference


def _statuses(codes: Int[np.ndarray, " series"]) -> np.ndarray:
    return np.array(STATUSES, object)[codes]


def _with_part(whole: T, chosen: Mask, part: T) -> T:
    """Replace the results of the `chosen` series of a block."""
    return reassembled([(np.arange(len(chosen)), whole), (np.flatnonzero(chosen), part)])


def _each(
    likelihood: Likelihood, is_together: bool, search: Callable[..., Coroutine[Run]], *arguments: Any, axis: int = 1
) -> Coroutine[Run]:
    """Run a search on a block, or else on each series by itself. The arguments have their series along `axis`."""
    if is_together:
        return (yield from search(likelihood, *arguments))
    series = range(len(likelihood.nobs))
    runs = yield from gather(search(likelihood.only(n), *of_series(arguments, n, axis)) for n in series)
    *numbers, paths = zip(*runs, strict=True)
    return Run._make([*map(np.array, numbers), object_array(paths)])


def _compile(likelihood: Likelihood) -> Coroutine[Any]:
    """Compile a likelihood's program while a search runs, by evaluating it on missing returns, which cost nothing."""
    gaps = likelihood.inputs.with_returns(np.full_like(likelihood.inputs.returns, np.nan))
    yield [EvaluationRequest(replace(likelihood, inputs=gaps), np.zeros(1, int), likelihood.objective.high[None] / 2)]


def _search_from(likelihood: Likelihood, settings: Settings, starts: Point) -> Coroutine[Run]:
    optimizer = settings.optimizer
    maximum = partial(global_maximum, optimizer=optimizer, limit=settings.max_iterations)
    search = _each(likelihood, optimizer.takes_blocks, maximum, starts)
    if likelihood.resident or is_native(likelihood.program.filter) or likelihood.surrogate(len(starts)) is likelihood:
        return (yield from search)
    return (yield from gather([search, _compile(likelihood)]))[0]


def _whole_search(likelihood: Likelihood, settings: Settings) -> Coroutine[Run]:
    if likelihood.nobs[0] < LONG_FROM or likelihood.resident or likelihood.program.filter.has_many_modes:
        starts = yield from on_worker(first_points, likelihood)
        return (yield from _search_from(likelihood, settings, starts))
    search = _each(
        likelihood, False, partial(long_maximum, optimizer=settings.optimizer, limit=settings.max_iterations)
    )
    return (yield from gather([search, _compile(likelihood)]))[0]


def _search(likelihood: Likelihood, settings: Settings) -> Coroutine[Run]:
    """Run the built-in search. One descent is enough if the prior leaves one mode and the data agree with it."""
    if not likelihood.has_one_mode:
        return (yield from _whole_search(likelihood, settings))
    start = yield from on_worker(point_from_prior, likelihood)
    run = yield from _search_from(likelihood, settings, start[None])
    is_overruled = is_slower_than_expected(likelihood.structure, likelihood.decode(run.point), likelihood.inputs.prior)
    if not (again := (run.status != CONVERGED) | is_overruled).any():
        return run
    whole = yield from _whole_search(likelihood.only(again), settings)
    return _with_part(run, again, whole._replace(evaluations=whole.evaluations + run.evaluations[again]))


def _from_starts(likelihood: Likelihood, settings: Settings) -> Coroutine[Run]:
    """Run the optimiser from the user's starts, or from one guess if it searches the whole range by itself."""
    optimizer = settings.optimizer

    def descend(likelihood: Likelihood, points: Point) -> Coroutine[Run]:
        objective, plan = likelihood.objective, Plan(optimizer.tolerance, settings.max_iterations)
        return (yield from optimizer.run(objective, points, plan)).best(objective)

    points = np.array([point_from(likelihood, start) for start in settings.starts or [{}]])
    return (yield from _each(likelihood, optimizer.takes_blocks, descend, points))


def routes(likelihood: Likelihood) -> Int[np.ndarray, " series"]:
    """Number the way that the search takes with each series. Those that it is given together must share one."""
    return likelihood.is_pinned + 2 * (likelihood.nobs > MORE_STARTS_ABOVE) + 4 * (likelihood.nobs >= LONG_FROM)


def find_maximum(likelihood: Likelihood, settings: Settings, censoring: Mapping[str, PerSeries]) -> Coroutine[Outcome]:
    """Maximise a block's likelihoods and check the results.

    If zero returns could make them unbounded, `censoring` has the fixed values that would censor them.
    """
    structure, count = likelihood.structure, len(likelihood.nobs)
    unknown = Inference.unknown(structure, count)
    if not structure.coordinates:
        run = Run.before(likelihood.objective, np.zeros((1, count, 0))).rows(0)
        losses = yield from likelihood.loss_of_each(run.point)
        run = run._replace(loss=losses, evaluations=np.ones(count, int), path=object_array([*zip(losses[:, None])]))
        return Outcome(run, np.full(count, "evaluated", object), unknown)

    is_built_in = settings.starts is None and not settings.optimizer.is_global
    run = yield from (_search if is_built_in else _from_starts)(likelihood, settings)
    is_bounded = (yield from is_ordinary(likelihood, run.point, censoring)) if censoring else np.ones(count, bool)
    outcome = Outcome(run, np.where(is_bounded, _statuses(run.status), "unbounded"), unknown)
    if settings.cov_type is None or not (sound := is_bounded & (run.loss < np.inf)).any():
        return outcome
    restarts = 0 if settings.optimizer.is_global else _RESTARTS
    confirmed = yield from _confirm(likelihood.only(sound), settings, of_series(run, sound), restarts)
    return _with_part(outcome, sound, confirmed)


def _confirm(likelihood: Likelihood, settings: Settings, run: Run, restarts: int) -> Coroutine[Outcome]:
    """Check the optimiser's verdicts against the true Hessians, and resume the runs that stopped early."""
    optimizer = settings.optimizer
    inference = yield from infer(likelihood, run, str(settings.cov_type))
    has_settled, is_short = np.isin(run.status, (CONVERGED, STALLED)), ~(inference.shortfall < SHORTFALL)
    status = np.where(has_settled, np.where(is_short, STALLED, CONVERGED), run.status)
    outcome = Outcome(run, _statuses(status), inference)
    if not restarts or not (again := has_settled & is_short).any():
        return outcome

    def resume(likelihood: Likelihood, point: Point, curvature: Matrix) -> Coroutine[Run]:
        objective = replace(likelihood.objective, curvature=curvature)
        return (yield from polish(objective, point, optimizer, settings.max_iterations))

    part, earlier, measured = likelihood.only(again), of_series(run, again), positive(inference.hessian[again])
    later = yield from _each(part, optimizer.takes_blocks, resume, earlier.point, measured, axis=0)
    return _with_part(outcome, again, (yield from _confirm(part, settings, later.after(earlier), restarts - 1)))
