"""From an objective to its maximum: search, polish, and check the result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.backends.native.dispatch import is_native
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.starts import first_points, hops, point_from
from jaxmsm.estimation.uncertainty.wald import Inference, infer
from jaxmsm.estimation.zeros import is_ordinary
from jaxmsm.fitter.curvature import SHORTFALL, derivatives, positive
from jaxmsm.fitter.descent import (
    CONVERGED,
    STALLED,
    STATUSES,
    Optimizer,
    Plan,
    Run,
)
from jaxmsm.fitter.modes import Reach, find_modes
from jaxmsm.fitter.surface import Point
from jaxmsm.fitter.tasks import Task, gather

# In units of log-likelihood: how far nested may misrank two modes.
_RANKING_MARGIN = 0.5
_RESTARTS = 2


class Outcome(NamedTuple):
    run: Run  # one, whose evaluations count the whole search
    status: str
    inference: Inference | None = None


def global_maximum(objective: Objective, starts: Point, optimizer: Optimizer, limit: int, reach: Reach) -> Task[Run]:
    """Search with the cheapest filter, and polish with the objective's own. `fit` and `maximize` both run this."""
    cheap, surface = objective.cheapest, objective.surface
    rough = replace(cheap.surface, curvature=surface.curvature + objective.prior_curvature(starts[0]))
    search = yield from find_modes(rough, starts, partial(hops, objective), optimizer, limit, reach)

    modes, losses = search.modes, search.modes.mode_loss(surface)
    is_finalist = losses < losses[0] + _RANKING_MARGIN
    if cheap is not objective and (surface.xp is not np or is_finalist[1:].any()):
        losses = (yield from surface.visit(modes.point, is_finalist)).loss
    best = modes.rows(losses.argmin())._replace(evaluations=search.evaluations)

    if cheap is not objective and surface.xp is np and best.loss < np.inf:
        # The polish's steps are costly, and on the host more evaluations compile nothing.
        best = best._replace(curvature=positive((yield from derivatives(cheap.precise.surface, best.point)).hessian))
    plan = Plan(max(optimizer.tolerance, 100 * float(np.finfo(surface.precision).eps)), limit)
    polished = yield from optimizer.run(replace(surface, curvature=best.curvature), best.point[None], plan)
    return polished.rows(0).after(best)


def _compile(objective: Objective) -> Task[Any]:
    """Have the polish compiled on one core while the search is on another. Gaps alone take no time to filter."""
    if objective.cheapest is not objective and not is_native(objective.program.kernel):
        gaps = objective.inputs._replace(returns=np.full_like(objective.inputs.returns, np.nan))
        yield [Evaluation(replace(objective, inputs=gaps), objective.surface.high / 2)]


def maximise(objective: Objective, settings: Settings, censored: Objective | None) -> Task[Outcome]:
    """`censored` is given when the series has zeros that could make the likelihood unbounded."""
    surface, optimizer, limit = objective.surface, settings.optimizer, settings.max_iterations
    if not surface.names:
        nowhere, run = np.zeros(0), Run.before(surface, np.zeros((1, 0))).rows(0)
        (loss,) = yield [partial(objective.loss, nowhere)]
        return Outcome(run._replace(loss=loss, evaluations=1, path=[(nowhere, loss)]), "evaluated")

    if settings.starts is None and not optimizer.is_global:
        search = global_maximum(objective, first_points(objective), optimizer, limit, Reach())
        run = (yield from gather([search, _compile(objective)]))[0]
    else:
        points = np.array([point_from(objective, start) for start in settings.starts or [{}]])
        run = (yield from optimizer.run(surface, points, Plan(optimizer.tolerance, limit))).best(surface)

    if censored is not None and not (yield from is_ordinary(objective, censored, run.point)):
        return Outcome(run, "unbounded")
    if settings.cov_type is None or run.loss == np.inf:
        return Outcome(run, STATUSES[run.status])
    return (yield from _confirm(objective, settings, run, settings.cov_type))


def _confirm(objective: Objective, settings: Settings, run: Run, cov_type: str) -> Task[Outcome]:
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
        plan, measured = Plan(optimizer.tolerance, settings.max_iterations), positive(inference.hessian)
        run = (yield from optimizer.run(replace(surface, curvature=measured), run.point[None], plan)).rows(0).after(run)
