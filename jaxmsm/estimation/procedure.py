"""One fit from start to finish: check, search, polish, infer."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import ConvergenceWarning, ZeroReturnsWarning
from jaxmsm.estimation import zeros
from jaxmsm.estimation.coordinates import typical_curvature
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.inference import Inference, infer
from jaxmsm.estimation.objective import Inputs, Objective, Point, Program, padded
from jaxmsm.estimation.optimizers.base import Plan, Run
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.sample import Caution, UnusableSeries, cautions, usable_scale
from jaxmsm.estimation.search import Search, measured_curvature
from jaxmsm.estimation.specification import SCALED, rescale
from jaxmsm.estimation.starts import point_from
from jaxmsm.estimation.tasks import Evaluation, Task, compute, gather
from jaxmsm.filters.nested import NestedFilter

# In units of log-likelihood: how far nested may misrank two modes, and what a converged fit may leave.
_RANKING_MARGIN = 0.5
_SHORTFALL = 0.01
_FINALISTS = 3
_RESTARTS = 2

_MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "max_iterations": "Stopped at the iteration limit, short of a maximum; raise max_iterations.",
    "stalled": "The optimiser stopped short of a maximum; try other starts, or optimizer='lbfgs'.",
    "failed": "The likelihood was not finite where the optimiser went; try other starts, or a smaller step.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; use zeros='censor'.",
}


class Outcome(NamedTuple):
    objective: Objective
    run: Run  # its evaluations count the whole search
    inference: Inference | None = None


def estimate(returns: Float[np.ndarray, " T"], settings: Settings) -> Task[Estimate]:
    estimating = bool(settings.spec.coordinates)
    scored = np.where(returns == 0, np.nan, returns) if settings.zeros == "missing" else returns
    scale = usable_scale(scored, estimating)
    found = cautions(scored, estimating)
    settings = replace(settings, fixed=settings.fixed_for(int(np.isfinite(scored).sum())))
    inputs = Inputs(padded(scored / scale), rescale(settings.fixed, 1 / scale), None)
    objective = Objective(Program(settings.spec, settings.kernel), inputs)
    starts = None if settings.starts is None else [rescale(start, 1 / scale) for start in settings.starts]
    settings = replace(settings, starts=starts)
    zero_count, tick = int(np.sum(scored == 0)), settings.tick
    if tick is None and (zero_count or settings.zeros == "censor"):
        tick = zeros.estimate_tick(scored) if np.nanmax(np.abs(scored)) > 0 else None
    censor = settings.zeros == "censor" and tick is not None
    if tick is not None and censor:
        objective = objective.censored(tick / scale)
    outcome = yield from _maximise(objective, settings, tick / scale if tick and zero_count and not censor else None)
    if outcome.run.status == "unbounded" and settings.zeros == "auto" and tick is not None:
        message = (
            f"{zero_count / objective.nobs:.0%} of the returns are exactly zero, which leaves the likelihood "
            f"without an ordinary maximum. They were censored: scored as moves of less than {tick / 2:.3g}."
        )
        found.append((ZeroReturnsWarning, message))
        spent, censor = outcome.run.evaluations, True
        outcome = yield from _maximise(objective.censored(tick / scale), settings, None)
        outcome = outcome._replace(run=outcome.run._replace(evaluations=outcome.run.evaluations + spent))
    if outcome.run.loss == np.inf:
        raise UnusableSeries(
            "The likelihood is not finite at any start; check for wild values, and any fixed ones.", "failed"
        )
    return _report(outcome, settings, scale, tick if censor else None, found)


def _maximise(objective: Objective, settings: Settings, zero_tick: float | None) -> Task[Outcome]:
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
        run = yield from _search_and_polish(
            objective, settings, plan, Search(_cheapest(objective), optimizer, settings.max_iterations, admissible)
        )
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


def _cheapest(objective: Objective) -> Objective:
    """Nested's maxima lie next to the exact ones, so it can stand in while searching."""
    kernel = objective.program.kernel
    nested = NestedFilter(kernel.k, kernel.D)
    return objective.under(nested) if kernel.is_exact and 2 * nested.cost < kernel.cost else objective


def _search_and_polish(objective: Objective, settings: Settings, plan: Plan, search: Search) -> Task[Run]:
    yield from search.explore()
    spent = sum(run.evaluations for run in search.runs)
    if not search.modes:
        return min(search.runs, key=lambda run: run.loss)._replace(evaluations=spent)
    best = search.modes[0]
    finalists = [mode for mode in search.modes[:_FINALISTS] if mode.loss < best.loss + _RANKING_MARGIN]
    if search.objective is not objective and len(finalists) > 1:
        answers = yield [Evaluation(objective, mode.point) for mode in finalists]
        best, spent = finalists[int(np.argmin([loss for loss, _ in answers]))], spent + len(finalists)
    curvature = yield from measured_curvature(search.objective, best.point)
    polished = yield from settings.optimizer.run(objective, best.point, plan._replace(curvature=curvature))
    return _continued(best._replace(evaluations=spent + len(best.point) + 1), polished)


def _continued(earlier: Run, later: Run) -> Run:
    return Run(earlier.path[:-1] + later.path, later.status, earlier.evaluations + later.evaluations)


def _confirm(objective: Objective, settings: Settings, plan: Plan, run: Run, cov_type: str) -> Task[Outcome]:
    """Check the optimiser's verdict against the true Hessian, and resume if it stopped early."""
    restarts = 0 if settings.optimizer.is_global else _RESTARTS
    while True:
        inference = yield from compute(partial(infer, objective, run, cov_type))
        if run.status not in ("converged", "stalled"):
            return Outcome(objective, run, inference)
        if inference.shortfall < _SHORTFALL or not restarts:
            return Outcome(
                objective,
                run._replace(status="converged" if inference.shortfall < _SHORTFALL else "stalled"),
                inference,
            )
        restarts -= 1
        steering = plan._replace(curvature=np.nan_to_num(inference.hessian))
        run = _continued(run, (yield from settings.optimizer.run(objective, run.point, steering)))


def _report(outcome: Outcome, settings: Settings, scale: float, tick: float | None, found: list[Caution]) -> Estimate:
    objective, run, inference = outcome
    spec = objective.spec
    points, losses = map(np.array, zip(*run.path, strict=True))
    units = np.where(np.isin(spec.names, SCALED), scale, 1.0)
    path = {name: values * unit for (name, values), unit in zip(objective.params(points).items(), units, strict=True)}
    path |= {name: np.full(len(points), value) for name, value in settings.fixed.items()}
    path["loglikelihood"] = -losses - objective.nobs * np.log(scale)
    if run.status not in ("converged", "evaluated"):
        found = [
            *found,
            (ZeroReturnsWarning if run.status == "unbounded" else ConvergenceWarning, _MESSAGES[run.status]),
        ]
    notes = [message for _, message in found] + (inference.notes if inference else [])
    if spec.k == 1 and "b" not in spec.fixed:
        notes.append("b is not identified at k = 1, where it has no effect.")
    return Estimate(
        spec=spec,
        method=settings.kernel.name,
        optimizer=settings.optimizer.name,
        status=run.status,
        message=_MESSAGES[run.status],
        params={name: float(path[name][-1]) for name in spec.names},
        covariance=(inference.covariance if inference else np.nan) * np.outer(units, units),
        cov_type=settings.cov_type,
        loglikelihood=float(path["loglikelihood"][-1]),
        nobs=objective.nobs,
        zeros="censor" if tick is not None else "missing" if settings.zeros == "missing" else "keep",
        tick=tick,
        evaluations=run.evaluations,
        path={name: values.tolist() for name, values in path.items()},
        notes=tuple(notes),
        cautions=tuple(found),
    )


def failure(error: BaseException, returns: Float[np.ndarray, " T"], settings: Settings) -> Estimate:
    """The entry in a panel for a series that could not be fitted."""
    names = settings.spec.names
    return Estimate(
        spec=settings.spec,
        method=settings.kernel.name,
        optimizer=settings.optimizer.name,
        status=error.status if isinstance(error, UnusableSeries) else "failed",
        message=str(error) if isinstance(error, UnusableSeries) else f"{type(error).__name__}: {error}",
        params=dict.fromkeys(names, np.nan),
        covariance=np.full((len(names), len(names)), np.nan),
        cov_type=settings.cov_type,
        loglikelihood=np.nan,
        nobs=int(np.isfinite(returns).sum()),
        zeros="keep",
        tick=None,
        evaluations=0,
        path={},
    )
