"""One fit from start to finish: check the series, settle its zeros, maximise, and report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxmsm.backends.shapes import padded_length
from jaxmsm.data.checks import Caution, Sample, UnusableSeries, cautions, parameter_cautions, usable_scale
from jaxmsm.errors import ConvergenceWarning, ZeroReturnsWarning
from jaxmsm.fitting import coordinates
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.likelihood import Likelihood, Program
from jaxmsm.fitting.maximum import Outcome, find_maximum
from jaxmsm.fitting.prior import Prior, conflicts, terms_of
from jaxmsm.fitting.regression import check_slopes
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.objective import Coroutine, Point
from jaxmsm.fitting.zeros import Zeros

_MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "max_iterations": "Stopped at the iteration limit, short of a maximum; raise max_iterations.",
    "stalled": "The optimiser stopped short of a maximum; try other starts, or optimizer='lbfgs'.",
    "failed": "The likelihood was not finite where the optimiser went; try other starts, or a smaller step.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; use zeros='censor'.",
}


def _likelihood(program: Program, sample: Sample, scale: float, fixed: Mapping[str, float], prior: Prior) -> Likelihood:
    padded = sample.padded(padded_length(program.filter, len(sample)))
    return Likelihood.of(program, padded, scale, fixed, terms_of(program.structure, prior, scale))


def estimate(sample: Sample, settings: Settings) -> Coroutine[Estimate]:
    structure, sample = settings.structure, sample.scored(settings.zeros.policy)
    returns, estimating = sample.returns, bool(structure.coordinates)
    scale = usable_scale(returns, estimating)
    found = [*cautions(returns, estimating, bool(settings.prior)), *sample.cautions]
    sample.check_measure(estimating)
    check_slopes(structure, sample)

    fixed = settings.fixed_for(int(np.isfinite(returns).sum()))
    prior = settings.prior_for(sample)
    starts = settings.starts and [structure.rescaled(start, 1 / scale) for start in settings.starts]
    settings = replace(settings, fixed=fixed, prior=prior, starts=starts)

    def scoring(zeros: Zeros) -> Likelihood:
        return _likelihood(
            Program(structure, settings.filter, settings.room), sample, scale, fixed | zeros.fixed, prior
        )

    zeros = settings.zeros.first_try(returns)
    likelihood = scoring(zeros)
    is_exposed = estimating and zeros.policy == "keep" and (returns == 0).any()
    censored = scoring(settings.zeros.censoring(returns)) if is_exposed else None
    outcome = yield from find_maximum(likelihood, settings, censored)

    if censored is not None and outcome.status == "unbounded" and settings.zeros.policy == "auto":
        zeros = settings.zeros.censoring(returns)
        likelihood = censored
        spent = outcome.run.evaluations
        found.append((ZeroReturnsWarning, zeros.excuse(returns)))
        outcome = yield from find_maximum(likelihood, settings, None)
        outcome = outcome._replace(run=outcome.run._replace(evaluations=outcome.run.evaluations + spent))

    if outcome.run.loss == np.inf:
        message = "The likelihood is not finite at any start; check for wild values, and any fixed ones."
        raise UnusableSeries(message, "failed")
    return _report(likelihood, outcome, replace(settings, zeros=zeros), scale, found)


def _report(
    likelihood: Likelihood, outcome: Outcome, settings: Settings, scale: float, found: list[Caution]
) -> Estimate:
    (run, status, inference), structure = outcome, likelihood.structure
    points, losses = map(np.array, zip(*run.path, strict=True))
    units = structure.units(scale)
    path = dict(zip(structure.names, (likelihood.params(points) * units).T, strict=True))
    path |= {name: np.full(len(points), value) for name, value in settings.fixed.items()}
    path["loglikelihood"] = (likelihood.prior_gaps(points) ** 2).sum(1) / 2 - losses - likelihood.nobs * np.log(scale)
    params = {name: float(path[name][-1]) for name in structure.names}

    if status not in ("converged", "evaluated"):
        found.append((ZeroReturnsWarning if status == "unbounded" else ConvergenceWarning, _MESSAGES[status]))
    found += parameter_cautions(structure, params)
    notes = [message for _, message in found] + (inference.notes if inference else [])
    prior = cast(Prior, settings.prior)
    if surprising := conflicts(structure, params, prior):
        notes.append(f"The data disagree with the prior on {', '.join(surprising)}; compare a fit with prior=None.")
    if structure.k == 1 and "b" not in structure.fixed:
        notes.append("b is not identified at k = 1, where it has no effect.")

    return replace(
        _blank(settings, status, _MESSAGES[status], likelihood.nobs),
        params=params,
        covariance=(inference.covariance if inference else np.nan) * np.outer(units, units),
        loglikelihood=float(path["loglikelihood"][-1]),
        zeros=settings.zeros,
        evaluations=int(run.evaluations),
        path={name: values.tolist() for name, values in path.items()},
        notes=tuple(notes),
        cautions=tuple(found),
        prior=prior or None,
    )


def _blank(settings: Settings, status: str, message: str, nobs: int) -> Estimate:
    structure, names = settings.structure, settings.structure.names
    fitting = settings.filter.name, settings.optimizer.name, settings.cov_type, settings.units
    unknown = dict.fromkeys(names, np.nan), np.full((len(names), len(names)), np.nan)
    return Estimate(structure, *fitting, status, message, int(nobs), *unknown)


def failure(error: BaseException, returns: Float[np.ndarray, " T"], settings: Settings) -> Estimate:
    """The entry in a panel for a series that could not be fitted."""
    if not isinstance(error, UnusableSeries):
        error = UnusableSeries(f"{type(error).__name__}: {error}", "failed")
    return _blank(settings, error.status, str(error), np.isfinite(returns).sum())


class Resumed(NamedTuple):
    likelihood: Likelihood
    point: Point
    scale: float

    def params(self, points: Point) -> Float[np.ndarray, "*rows params"]:
        """In the returns' own units."""
        return self.likelihood.params(points) * self.likelihood.structure.units(self.scale)


def resume(fitted: Estimate, sample: Sample, room: int = 0) -> Resumed:
    """A finished fit's objective, on its own sample or on more."""
    structure, sample = fitted.structure, sample.scored(fitted.zeros.policy)
    scale = usable_scale(sample.returns, bool(structure.coordinates))
    fixed = {name: fitted.params[name] for name in structure.fixed} | fitted.zeros.fixed
    likelihood = _likelihood(Program(structure, fitted.filter, room), sample, scale, fixed, fitted.prior or {})
    params = {**likelihood.inputs.fixed, **structure.rescaled(fitted.params, 1 / scale)}
    return Resumed(likelihood, coordinates.encode(structure, params), scale)


def step_logliks(fitted: Estimate, sample: Sample, room: int) -> Coroutine[Float[np.ndarray, " T"]]:
    """Each step's share of the log-likelihood, from the program that the fit has compiled already."""
    likelihood, point, scale = resume(fitted, sample, room)
    (scores,) = (yield from likelihood.objective.at(point[None], scores=True)).scores
    return np.where(np.isnan(likelihood.inputs.returns), np.nan, scores - np.log(scale))[: len(sample)]
