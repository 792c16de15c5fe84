"""Make one estimate from start to finish: check the series, settle its zeros, maximise, and report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.shapes import padded_length
from jaxmsm.data.checks import UnusableSeries, sample_warnings, usable_scale
from jaxmsm.data.table import object_array
from jaxmsm.errors import ConvergenceWarning, Message, ZeroReturnsWarning
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.likelihood import Likelihood, Program
from jaxmsm.fitting.prior import Prior, conflicts, terms_of
from jaxmsm.fitting.search import Outcome, find_maximum
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.objective import Coroutine, Point
from jaxmsm.fitting.starts import check_slopes
from jaxmsm.fitting.structure import Structure, encode
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.covariates import Sample
from jaxmsm.model.msm import MSM
from jaxmsm.terms.measure import check_measure

_SHARED = ("structure", "method", "optimizer", "cov_type")
_NUMERIC = ("nobs", "covariance", "loglikelihood", "evaluations", "added")

_MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "max_iterations": "Stopped at the iteration limit, short of a maximum; raise max_iterations.",
    "stalled": "The optimiser stopped short of a maximum; try other starts, or optimizer='lbfgs'.",
    "failed": "The likelihood was not finite where the optimiser went; try other starts, or a smaller step.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; use zeros='censor'.",
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """This is the estimate of one series, or of several series from one run.

    With several, every field after the first four has a leading axis of series, and indexing gives one of them.
    """

    structure: Structure
    method: str
    optimizer: str
    cov_type: str | None

    units: str | None  # "percent" or "fraction", if known
    status: str
    message: str
    nobs: int
    params: dict[str, float]
    covariance: Float[np.ndarray, "*series params params"]
    loglikelihood: float = np.nan
    zeros: Zeros = Zeros()  # noqa: RUF009
    evaluations: int = 0
    # The winning run: each parameter, and "loglikelihood", at every iterate.
    path: dict[str, list[float]] = field(default_factory=dict)
    notes: tuple[Message, ...] = ()
    added: int = 0  # returns that were filtered after the fit; nobs and loglikelihood include them
    prior: Prior | None = None
    fingerprint: str | None = None  # of the data and options, for resuming a panel

    @classmethod
    def stack(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        """Join the estimates of one run along a new axis of series."""
        first = estimates[0]
        columns = {name: [vars(each)[name] for each in estimates] for name in vars(first) if name not in _SHARED}
        stacked: Any = {name: (np.array if name in _NUMERIC else object_array)(rows) for name, rows in columns.items()}
        stacked["params"] = {name: np.array([each.params[name] for each in estimates]) for name in first.params}
        return replace(first, **stacked)

    def __getitem__(self, position: int) -> "Estimate":
        columns: Any = {name: values for name, values in vars(self).items() if name not in _SHARED}
        params = {name: values.item(position) for name, values in columns.pop("params").items()}
        row = {name: x[position] if name == "covariance" else x.item(position) for name, x in columns.items()}
        return replace(self, params=params, **row)

    @property
    def is_usable(self) -> bool:
        """Whether one series has parameters to filter and forecast with."""
        return bool(np.isfinite(self.loglikelihood))

    @property
    def std_err(self) -> Float[np.ndarray, "*series params"]:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def aic(self) -> float:
        return 2 * len(self.structure.coordinates) - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        return np.log(np.maximum(self.nobs, 1)) * len(self.structure.coordinates) - 2 * self.loglikelihood

    @property
    def filter(self) -> Filter:
        return self.structure.filter(self.method, tied=self.method == "grouped")

    def with_notes(self, notes: Iterable[Message]) -> "Estimate":
        """Copy the estimate with these notes added, without duplicates."""
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    @in_float64
    def model(self, params: dict[str, float] | None = None) -> MSM:
        """Build one series' model, at its estimates or at other values."""
        model = self.structure.model((params or self.params) | self.zeros.fixed)
        return replace(model, skips_zeros=self.zeros.policy == "missing")


def _likelihood(program: Program, sample: Sample, scale: float, fixed: Mapping[str, float], prior: Prior) -> Likelihood:
    padded = sample.padded(padded_length(program.filter, len(sample)))
    return Likelihood.of(program, padded, scale, fixed, terms_of(program.structure, prior, scale))


def estimate(sample: Sample, settings: Settings) -> Coroutine[Estimate]:
    structure, sample = settings.structure, sample.scored(settings.zeros.policy)
    returns, estimating = sample.returns, bool(structure.coordinates)
    scale = usable_scale(returns, estimating)
    found = sample_warnings(returns, estimating, bool(settings.prior))
    if estimating:
        check_measure(sample)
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
        found.append(zeros.warning(returns))
        outcome = yield from find_maximum(likelihood, settings, None)
        outcome = outcome._replace(run=outcome.run._replace(evaluations=outcome.run.evaluations + spent))

    if outcome.run.loss == np.inf:
        message = "The likelihood is not finite at any start; check for wild values, and any fixed ones."
        raise UnusableSeries(message, "failed")
    return _report(likelihood, outcome, replace(settings, zeros=zeros), scale, found)


def _report(
    likelihood: Likelihood, outcome: Outcome, settings: Settings, scale: float, found: list[Message]
) -> Estimate:
    (run, status, inference), structure = outcome, likelihood.structure
    points, losses = map(np.array, zip(*run.path, strict=True))
    units = structure.units(scale)
    path = dict(zip(structure.names, (likelihood.params(points) * units).T, strict=True))
    path |= {name: np.full(len(points), value) for name, value in settings.fixed.items()}
    path["loglikelihood"] = (likelihood.prior_gaps(points) ** 2).sum(1) / 2 - losses - likelihood.nobs * np.log(scale)
    params = {name: float(path[name][-1]) for name in structure.names}

    if status not in ("converged", "evaluated"):
        found.append(
            Message(status, ZeroReturnsWarning if status == "unbounded" else ConvergenceWarning, _MESSAGES[status])
        )
    notes = [*found, *structure.terms.warnings(params), *(inference.notes if inference else [])]
    prior = cast(Prior, settings.prior)
    if surprising := conflicts(structure, params, prior):
        note = "The data disagree with the prior on {names}; compare a fit with prior=None."
        notes.append(Message("prior_conflict", None, note, names=", ".join(surprising)))
    if structure.k == 1 and "b" not in structure.fixed:
        notes.append(Message("b_without_effect", None, "b is not identified at k = 1, where it has no effect."))

    return replace(
        _blank(settings, status, _MESSAGES[status], likelihood.nobs),
        params=params,
        covariance=(inference.covariance if inference else np.nan) * np.outer(units, units),
        loglikelihood=float(path["loglikelihood"][-1]),
        zeros=settings.zeros,
        evaluations=int(run.evaluations),
        path={name: values.tolist() for name, values in path.items()},
        notes=tuple(notes),
        prior=prior or None,
    )


def _blank(settings: Settings, status: str, message: str, nobs: int) -> Estimate:
    structure, names = settings.structure, settings.structure.names
    fitting = settings.filter.name, settings.optimizer.name, settings.cov_type, settings.units
    unknown = dict.fromkeys(names, np.nan), np.full((len(names), len(names)), np.nan)
    return Estimate(structure, *fitting, status, message, int(nobs), *unknown)


def failure(error: BaseException, returns: Float[np.ndarray, " T"], settings: Settings) -> Estimate:
    """Make the entry in a panel for a series that could not be fitted."""
    if not isinstance(error, UnusableSeries):
        error = UnusableSeries(f"{type(error).__name__}: {error}", "failed")
    return _blank(settings, error.status, str(error), np.isfinite(returns).sum())


class Resumed(NamedTuple):
    likelihood: Likelihood
    point: Point
    scale: float

    def params(self, points: Point) -> Float[np.ndarray, "*rows params"]:
        """Give the parameters at these points, in the returns' own units."""
        return self.likelihood.params(points) * self.likelihood.structure.units(self.scale)


def resume(fitted: Estimate, sample: Sample, room: int = 0) -> Resumed:
    """Rebuild a finished fit's likelihood, on its own sample or on more."""
    structure, sample = fitted.structure, sample.scored(fitted.zeros.policy)
    scale = usable_scale(sample.returns, bool(structure.coordinates))
    fixed = {name: fitted.params[name] for name in structure.fixed} | fitted.zeros.fixed
    likelihood = _likelihood(Program(structure, fitted.filter, room), sample, scale, fixed, fitted.prior or {})
    params = {**likelihood.inputs.fixed, **structure.rescaled(fitted.params, 1 / scale)}
    return Resumed(likelihood, encode(structure, params), scale)


def step_logliks(fitted: Estimate, sample: Sample, room: int) -> Coroutine[Float[np.ndarray, " T"]]:
    """Compute each step's share of the log-likelihood, with the program that the fit has compiled already."""
    likelihood, point, scale = resume(fitted, sample, room)
    (scores,) = (yield from likelihood.objective.at(point[None], scores=True)).scores
    return np.where(np.isnan(likelihood.inputs.returns), np.nan, scores - np.log(scale))[: len(sample)]
