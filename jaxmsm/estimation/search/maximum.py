"""From an objective to its maximum: search, polish, and check the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmsm.engine.native.dispatch import NESTED_IS_CHEAPER_FROM, is_native
from jaxmsm.estimation import zeros
from jaxmsm.estimation.coordinates import typical_curvature
from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.optimizers.base import Plan, Run
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.programs import Program
from jaxmsm.estimation.search.modes import Reach, Search, measured_curvature
from jaxmsm.estimation.search.starts import point_from
from jaxmsm.estimation.tasks import Evaluation, Task, compute, gather
from jaxmsm.estimation.uncertainty.wald import Inference, infer
from jaxmsm.filters.nested import NestedFilter

# In units of log-likelihood: how far nested may misrank two modes, and what a converged fit may leave.
_RANKING_MARGIN = 0.5
_SHORTFALL = 0.01
_FINALISTS = 3
_RESTARTS = 2
# Memory leaves a longer series too few lanes for the native nested filter to pay, until a larger k.
_FILLS_LANES, _CHEAPER_ALONE_FROM = 2**18, 11


class Outcome(NamedTuple):
    objective: Objective
    run: Run  # its evaluations count the whole search
    inference: Inference | None = None


def maximise(objective: Objective, settings: Settings, zero_tick: float | None) -> Task[Outcome]:
    """`zero_tick` is given when the series has zeros that could make the likelihood unbounded."""
    if not objective.spec.coordinates:
        nowhere = np.zeros(0)
        loss = yield from compute(partial(objective.loss, nowhere))
        return Outcome(objective, Run([(nowhere, loss)], "evaluated", 1))

    def admissible(point: Point) -> bool:
        return zero_tick is None or zeros.is_interior(objective, point)

    optimizer = settings.optimizer
    plan = Plan(typical_curvature(objective.spec, objective.nobs), optimizer.tolerance, settings.max_iterations)
    if settings.starts is None and not optimizer.is_global:
        run = yield from _search_and_polish(objective, settings, plan, admissible)
    else:
        points = [point_from(objective, start) for start in settings.starts or [{}]]
        runs = yield from gather(optimizer.run(objective, point, plan) for point in points)
        run = min(runs, key=lambda run: (not admissible(run.point), run.loss))
        run = run._replace(evaluations=sum(each.evaluations for each in runs))
    if zero_tick is not None and not (yield from zeros.is_ordinary(objective, run.point, zero_tick)):
        return Outcome(objective, run._replace(status="unbounded"))
    if settings.cov_type is None or run.loss == np.inf:
        return Outcome(objective, run)
    return (yield from _confirm(objective, settings, plan, run, settings.cov_type))


def stand_in(program: Program, length: int) -> Program:
    """Nested's maxima lie next to the exact ones, so it can stand in while searching."""
    kernel = program.kernel
    nested = NestedFilter(kernel.k, kernel.D)
    least_k = NESTED_IS_CHEAPER_FROM if length <= _FILLS_LANES else _CHEAPER_ALONE_FROM
    cheaper = kernel.k >= least_k if is_native(kernel) else 2 * nested.cost < kernel.cost
    return replace(program, kernel=nested, rough=is_native(nested)) if kernel == nested or cheaper else program


def cheapest(objective: Objective) -> Objective:
    program = stand_in(objective.program, len(objective.inputs.returns))
    return objective if program is objective.program else replace(objective, program=program)


def _compile(objective: Objective) -> Task[None]:
    """Have the polish compiled on one core while the search is on another. Gaps alone take no time to filter."""
    gaps = objective.inputs._replace(returns=np.full_like(objective.inputs.returns, np.nan))
    yield [Evaluation(replace(objective, inputs=gaps), objective.bounds.mean(0))]


def _search_and_polish(
    objective: Objective, settings: Settings, plan: Plan, admissible: Callable[[Point], bool]
) -> Task[Run]:
    search = Search(cheapest(objective), settings.optimizer, settings.max_iterations, admissible, Reach())
    two_programs = search.objective.program.kernel != objective.program.kernel and not is_native(
        objective.program.kernel
    )
    yield from gather([search.explore(), *[_compile(objective)] * two_programs])
    spent = sum(run.evaluations for run in search.runs)
    if not search.modes:
        return min(search.runs, key=lambda run: run.loss)._replace(evaluations=spent)
    best = search.modes[0]
    finalists = [mode for mode in search.modes[:_FINALISTS] if mode.loss < best.loss + _RANKING_MARGIN]
    if search.objective is not objective and len(finalists) > 1:
        answers = yield [Evaluation(objective, mode.point) for mode in finalists]
        best, spent = finalists[int(np.argmin([answer.loss for answer in answers]))], spent + len(finalists)
    curvature = yield from measured_curvature(search.objective.precise, best.point)
    polished = yield from settings.optimizer.run(objective, best.point, plan._replace(curvature=curvature))
    return _continued(best._replace(evaluations=spent + len(best.point) + 1), polished)


def _continued(earlier: Run, later: Run) -> Run:
    return Run(earlier.path[:-1] + later.path, later.status, earlier.evaluations + later.evaluations)


def _confirm(objective: Objective, settings: Settings, plan: Plan, run: Run, cov_type: str) -> Task[Outcome]:
    """Check the optimiser's verdict against the true Hessian, and resume if it stopped early."""
    restarts = 0 if settings.optimizer.is_global else _RESTARTS
    while True:
        inference = yield from infer(objective, run, cov_type)
        if run.status not in ("converged", "stalled"):
            return Outcome(objective, run, inference)
        if inference.shortfall < _SHORTFALL:
            return Outcome(objective, run._replace(status="converged"), inference)
        if not restarts:
            return Outcome(objective, run._replace(status="stalled"), inference)
        restarts -= 1
        steering = plan._replace(curvature=np.nan_to_num(inference.hessian))
        run = _continued(run, (yield from settings.optimizer.run(objective, run.point, steering)))
