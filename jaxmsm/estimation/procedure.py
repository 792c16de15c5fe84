"""One fit from start to finish: check the series, settle its zeros, maximise, and report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxmsm.engine.padding import padded_length
from jaxmsm.errors import ConvergenceWarning, ZeroReturnsWarning
from jaxmsm.estimation import coordinates, zeros
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.prior import Prior, conflicts, terms_of
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.regression import check_slopes, regressor_sizes
from jaxmsm.estimation.sample import (
    Caution,
    Sample,
    UnusableSeries,
    cautions,
    check_measure,
    parameter_cautions,
    usable_scale,
)
from jaxmsm.estimation.search.maximum import Outcome, maximise
from jaxmsm.estimation.specification import Specification
from jaxmsm.estimation.tasks import Evaluation, Task
from jaxmsm.filters.base import Filter

_MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "max_iterations": "Stopped at the iteration limit, short of a maximum; raise max_iterations.",
    "stalled": "The optimiser stopped short of a maximum; try other starts, or optimizer='lbfgs'.",
    "failed": "The likelihood was not finite where the optimiser went; try other starts, or a smaller step.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; use zeros='censor'.",
}


def estimate(sample: Sample, settings: Settings) -> Task[Estimate]:
    estimating = bool(settings.spec.coordinates)
    sample = sample.scored(settings.zeros)
    scored = sample.returns
    scale = usable_scale(scored, estimating)
    found = [*cautions(scored, estimating, bool(settings.prior)), *sample.cautions]
    check_measure(sample, estimating)
    check_slopes(settings.spec, sample)
    prior = settings.prior_for(sample)
    settings = replace(settings, fixed=settings.fixed_for(int(np.isfinite(scored).sum())), prior=prior)
    inputs = _inputs(settings.spec, settings.kernel, sample, scale, settings.fixed, prior)
    objective = Objective(Program(settings.spec, settings.kernel, settings.room), inputs)
    starts = (
        None if settings.starts is None else [settings.spec.rescaled(start, 1 / scale) for start in settings.starts]
    )
    settings = replace(settings, starts=starts)
    zero_count, tick = int(np.sum(scored == 0)), settings.tick
    if tick is None and (zero_count or settings.zeros == "censor"):
        tick = zeros.estimate_tick(scored) if np.nanmax(np.abs(scored)) > 0 else None
    censor = settings.zeros == "censor" and tick is not None
    if tick is not None and censor:
        objective = objective.censored(tick / scale)
    outcome = yield from maximise(objective, settings, tick / scale if tick and zero_count and not censor else None)
    if outcome.run.status == "unbounded" and settings.zeros == "auto" and tick is not None:
        message = (
            f"{zero_count / objective.nobs:.0%} of the returns are exactly zero, which leaves the likelihood "
            f"without an ordinary maximum. They were censored: scored as moves of less than {tick / 2:.3g}."
        )
        found.append((ZeroReturnsWarning, message))
        spent, censor = outcome.run.evaluations, True
        outcome = yield from maximise(objective.censored(tick / scale), settings, None)
        outcome = outcome._replace(run=outcome.run._replace(evaluations=outcome.run.evaluations + spent))
    if outcome.run.loss == np.inf:
        raise UnusableSeries(
            "The likelihood is not finite at any start; check for wild values, and any fixed ones.", "failed"
        )
    return _report(outcome, settings, scale, tick if censor else None, found)


def _inputs(
    spec: Specification, kernel: Filter, sample: Sample, scale: float, fixed: Mapping[str, float], prior: Prior
) -> Inputs:
    data = sample.standardised(scale).padded(padded_length(kernel, len(sample)))
    held = spec.rescaled(fixed, 1 / scale) | regressor_sizes(spec, data)
    # A user's factor sees residuals in the returns' own units.
    covariates = data.covariates._replace(unit=np.full(len(data), scale) if spec.factors else None)
    return Inputs(data.returns, held, None, terms_of(spec, prior, scale), covariates)


def _report(outcome: Outcome, settings: Settings, scale: float, tick: float | None, found: list[Caution]) -> Estimate:
    objective, run, inference = outcome
    spec = objective.spec
    points, losses = map(np.array, zip(*run.path, strict=True))
    units = np.array([scale if own.has_units else 1.0 for own in spec.parameters.values()])
    path = {name: values * unit for (name, values), unit in zip(objective.params(points).items(), units, strict=True)}
    path |= {name: np.full(len(points), value) for name, value in settings.fixed.items()}
    path["loglikelihood"] = objective.penalty(points) - losses - objective.nobs * np.log(scale)
    if run.status not in ("converged", "evaluated"):
        found = [
            *found,
            (ZeroReturnsWarning if run.status == "unbounded" else ConvergenceWarning, _MESSAGES[run.status]),
        ]
    params = {name: float(path[name][-1]) for name in spec.names}
    found = found + parameter_cautions(spec, params)
    notes = [message for _, message in found] + (inference.notes if inference else [])
    prior = cast(Prior, settings.prior)
    if surprising := conflicts(spec, params, prior):
        notes.append(f"The data disagree with the prior on {', '.join(surprising)}; compare a fit with prior=None.")
    if spec.k == 1 and "b" not in spec.fixed:
        notes.append("b is not identified at k = 1, where it has no effect.")
    return Estimate(
        spec=spec,
        method=settings.kernel.name,
        optimizer=settings.optimizer.name,
        status=run.status,
        message=_MESSAGES[run.status],
        params=params,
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
        prior=prior or None,
        units=settings.units,
    )


class Resumed(NamedTuple):
    objective: Objective
    point: Point
    scale: float

    def params(self, points: Float[np.ndarray, "steps n"]) -> dict[str, Float[np.ndarray, " steps"]]:
        """In the returns' own units."""
        return self.objective.spec.rescaled(self.objective.params(points), self.scale)


def resume(fitted: Estimate, sample: Sample, room: int = 0) -> Resumed:
    """A finished fit's objective, on its own sample or on more."""
    sample = sample.scored(fitted.zeros)
    scale = usable_scale(sample.returns, bool(fitted.spec.coordinates))
    inputs = _inputs(
        fitted.spec,
        fitted.kernel,
        sample,
        scale,
        {name: fitted.params[name] for name in fitted.spec.fixed},
        fitted.prior or {},
    )
    objective = Objective(
        Program(fitted.spec, fitted.kernel, room), inputs._replace(tick=fitted.tick and fitted.tick / scale)
    )
    params = {**inputs.fixed, **fitted.spec.rescaled(fitted.params, 1 / scale)}
    return Resumed(objective, coordinates.encode(fitted.spec, params), scale)


def step_logliks(fitted: Estimate, sample: Sample, room: int) -> Task[Float[np.ndarray, " T"]]:
    """Each step's share of the log-likelihood, from the program that the fit has compiled already."""
    objective, point, scale = resume(fitted, sample, room)
    (answer,) = yield [Evaluation(objective, point, True)]
    return np.where(np.isnan(objective.inputs.returns), np.nan, answer.scores - np.log(scale))[: len(sample)]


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
        units=settings.units,
    )
