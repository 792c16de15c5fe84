"""From an objective to its maximum: search, polish, and check the result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.backends.native.calls import is_native
from jaxmsm.estimation.long_search import LONG_FROM, long_maximum
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.prior import is_slower_than_expected
from jaxmsm.estimation.search import DeviceSearch, TracedSearch, global_maximum, polish
from jaxmsm.estimation.starts import first_points, point_from, point_from_prior
from jaxmsm.estimation.uncertainty.wald import Inference, infer
from jaxmsm.estimation.zeros import is_ordinary
from jaxmsm.fitter.coroutines import Coroutine, gather
from jaxmsm.fitter.curvature import SHORTFALL, positive
from jaxmsm.fitter.descent import CONVERGED, STALLED, STATUSES, Plan, Run
from jaxmsm.fitter.surface import Point

_RESTARTS = 2


class Outcome(NamedTuple):
    run: Run  # one, whose evaluations count the whole search
    status: str
    inference: Inference | None = None


def _compile(objective: Objective) -> Coroutine[Any]:
    """Have its program compiled on one core while a search is on another. Gaps alone take no time to filter."""
    gaps = objective.inputs._replace(returns=np.full_like(objective.inputs.returns, np.nan))
    yield [Evaluation(replace(objective, inputs=gaps), objective.surface.high / 2)]


def _search_from(objective: Objective, settings: Settings, starts: Point) -> Coroutine[Run]:
    """On any accelerator, and else on the host."""
    optimizer, limit = settings.optimizer, settings.max_iterations
    if settings.accelerator is not None:
        search = TracedSearch(objective.program, optimizer, limit)
        (found,) = yield [DeviceSearch(search, starts, objective.inputs, settings.accelerator)]
        if found.converged:
            # The host takes the last steps, in float64. If float32 has failed, it does the whole search.
            run = yield from global_maximum(objective, found.point[None].astype(float), optimizer, limit)
            return run._replace(evaluations=run.evaluations + found.evaluations)
    on_host = global_maximum(objective, starts, optimizer, limit)
    if is_native(objective.program.filter) or objective.stand_in(len(starts)) is objective:
        return (yield from on_host)
    return (yield from gather([on_host, _compile(objective)]))[0]


def _search(objective: Objective, settings: Settings) -> Coroutine[Run]:
    """One descent serves where the prior leaves one mode, unless the data then overrule that prior."""
    spent = 0
    if objective.has_one_mode:
        run = yield from _search_from(objective, settings, point_from_prior(objective)[None])
        is_overruled = is_slower_than_expected(objective.spec, objective.decode(run.point), objective.inputs.prior)
        if run.status == CONVERGED and not is_overruled:
            return run
        spent = run.evaluations
    if objective.nobs >= LONG_FROM and settings.accelerator is None and not objective.program.filter.is_rugged:
        search = long_maximum(objective, settings.optimizer, settings.max_iterations)
        return (yield from gather([search, _compile(objective)]))[0]
    run = yield from _search_from(objective, settings, first_points(objective))
    return run._replace(evaluations=run.evaluations + spent)


def find_maximum(objective: Objective, settings: Settings, censored: Objective | None) -> Coroutine[Outcome]:
    """`censored` is given when the series has zeros that could make the likelihood unbounded."""
    surface, optimizer, limit = objective.surface, settings.optimizer, settings.max_iterations
    if not surface.names:
        nowhere = np.zeros(0)
        run = Run.before(surface, np.zeros((1, 0))).rows(0)
        (loss,) = yield [partial(objective.loss, nowhere)]
        return Outcome(run._replace(loss=loss, evaluations=1, path=[(nowhere, loss)]), "evaluated")

    if settings.starts is None and not optimizer.is_global:
        run = yield from _search(objective, settings)
    else:
        points = np.array([point_from(objective, start) for start in settings.starts or [{}]])
        run = (yield from optimizer.run(surface, points, Plan(optimizer.tolerance, limit))).best(surface)

    if censored is not None and not (yield from is_ordinary(objective, censored, run.point)):
        return Outcome(run, "unbounded")
    if settings.cov_type is None or run.loss == np.inf:
        return Outcome(run, STATUSES[run.status])
    return (yield from _confirm(objective, settings, run, settings.cov_type))


def _confirm(objective: Objective, settings: Settings, run: Run, cov_type: str) -> Coroutine[Outcome]:
    """Check the optimiser's verdict against the true Hessian, and resume if it stopped early."""
    surface, optimizer = objective.surface, settings.optimizer
    restarts = 0 if optimizer.is_global else _RESTARTS
    while True:
        inference = yield from infer(objective, run, cov_type)
        if run.status not in (CONVERGED, STALLED):
            return Outcome(run, STATUSES[run.status], inference)
        if inference.shortfall < SHORTFALL or not restarts:
            return Outcome(run, "converged" if inference.shortfall < SHORTFALL else "stalled", inference)

        restarts -= 1
        measured = replace(surface, curvature=positive(inference.hessian))
        run = (yield from polish(measured, run.point, optimizer, settings.max_iterations)).after(run)
