"""From an objective to its maximum: search, polish, and check the result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.backends.native.calls import is_native
from jaxmsm.fitting.likelihood import EvaluationRequest, Likelihood
from jaxmsm.fitting.prior import is_slower_than_expected
from jaxmsm.fitting.search import LONG_FROM, DeviceSearch, TracedSearch, global_maximum, long_maximum, polish
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.curvature import SHORTFALL, positive
from jaxmsm.fitting.solvers.descent import CONVERGED, STALLED, STATUSES, Plan, Run
from jaxmsm.fitting.solvers.objective import Coroutine, Point, gather
from jaxmsm.fitting.starts import first_points, point_from, point_from_prior
from jaxmsm.fitting.wald import Inference, infer
from jaxmsm.fitting.zeros import is_ordinary

_RESTARTS = 2


class Outcome(NamedTuple):
    run: Run  # one, whose evaluations count the whole search
    status: str
    inference: Inference | None = None


def _compile(likelihood: Likelihood) -> Coroutine[Any]:
    """Have its program compiled on one core while a search is on another. Gaps alone take no time to filter."""
    gaps = likelihood.inputs._replace(returns=np.full_like(likelihood.inputs.returns, np.nan))
    yield [EvaluationRequest(replace(likelihood, inputs=gaps), likelihood.objective.high / 2)]


def _search_from(likelihood: Likelihood, settings: Settings, starts: Point) -> Coroutine[Run]:
    """On any accelerator, and else on the host."""
    optimizer, limit = settings.optimizer, settings.max_iterations
    if settings.accelerator is not None:
        search = TracedSearch(likelihood.program, optimizer, limit)
        (found,) = yield [DeviceSearch(search, starts, likelihood.inputs, settings.accelerator)]
        if found.converged:
            # The host takes the last steps, in float64. If float32 has failed, it does the whole search.
            run = yield from global_maximum(likelihood, found.point[None].astype(float), optimizer, limit)
            return run._replace(evaluations=run.evaluations + found.evaluations)
    on_host = global_maximum(likelihood, starts, optimizer, limit)
    if is_native(likelihood.program.filter) or likelihood.stand_in(len(starts)) is likelihood:
        return (yield from on_host)
    return (yield from gather([on_host, _compile(likelihood)]))[0]


def _search(likelihood: Likelihood, settings: Settings) -> Coroutine[Run]:
    """One descent serves where the prior leaves one mode, unless the data then overrule that prior."""
    spent = 0
    if likelihood.has_one_mode:
        run = yield from _search_from(likelihood, settings, point_from_prior(likelihood)[None])
        is_overruled = is_slower_than_expected(
            likelihood.structure, likelihood.decode(run.point), likelihood.inputs.prior
        )
        if run.status == CONVERGED and not is_overruled:
            return run
        spent = run.evaluations
    if likelihood.nobs >= LONG_FROM and settings.accelerator is None and not likelihood.program.filter.is_rugged:
        search = long_maximum(likelihood, settings.optimizer, settings.max_iterations)
        return (yield from gather([search, _compile(likelihood)]))[0]
    run = yield from _search_from(likelihood, settings, first_points(likelihood))
    return run._replace(evaluations=run.evaluations + spent)


def find_maximum(likelihood: Likelihood, settings: Settings, censored: Likelihood | None) -> Coroutine[Outcome]:
    """`censored` is given when the series has zeros that could make the likelihood unbounded."""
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
