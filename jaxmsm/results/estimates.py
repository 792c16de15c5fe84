"""The part of a fit's result that is about its parameters."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import check_choice, check_count, checks_keywords
from jaxmsm.data.checks import Sample
from jaxmsm.data.units import evident_units
from jaxmsm.data.updates import History
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.procedure import Resumed, resume
from jaxmsm.fitting.profile import AllModes, all_modes, profile_limits
from jaxmsm.fitting.scheduler import run_coroutine
from jaxmsm.model.parameters import Parameter
from jaxmsm.results.posterior import Posterior, check_significance, sample_posterior
from jaxmsm.results.saved import Record
from jaxmsm.results.summary import Summarised, Summary, describe
from jaxmsm.terms.registry import Past, prepare

INTERVALS = ("wald", "posterior", "profile")
DEFAULT_DRAWS = 2000
_NOTABLE_GAIN = 0.1


class Parameters:
    """What a fit and a pair's both say of their estimates."""

    _estimate: Any

    @property
    def params(self) -> pd.Series:
        """The estimates, by name. `sigma` and `mu` are per step, in the returns' units."""
        return pd.Series(self._estimate.params, name="params")

    @property
    def param_cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._estimate.covariance, self.params.index, self.params.index, copy=True)

    @property
    def std_err(self) -> pd.Series:
        """The standard errors of `params`. NaN for one that is fixed, on a bound or not identified; see `notes`."""
        return pd.Series(np.sqrt(np.diag(self._estimate.covariance)), self.params.index, name="std_err")

    def _wald(self, alpha: float, declared: Iterable[Parameter]) -> pd.DataFrame:
        margin = -NormalDist().inv_cdf(check_significance(alpha) / 2) * self.std_err
        low, high = np.transpose([(own.low, own.high) for own in declared])
        return pd.DataFrame(
            {"lower": (self.params - margin).clip(low), "upper": (self.params + margin).clip(upper=high)}
        )


class Estimates(Parameters, Summarised):
    _estimate: Estimate

    def __init__(self, estimate: Estimate, history: History) -> None:
        self._estimate, self._history = estimate, history
        self._posteriors: dict[tuple[int, int], Posterior] = {}
        self._profiles: dict[float, np.ndarray] = {}

    @property
    def status(self) -> str:
        """How the fit ended. `message` says it in words.

        "converged" is at a maximum, and "evaluated" had every parameter fixed. "max_iterations" and "stalled" are
        short of a maximum, and keep the best point. "unbounded" has zero returns that leave no ordinary maximum. In a
        panel, "empty", "constant", "too_short", "invalid" and "failed" have no model; `fit` raises an error for those.
        """
        return self._estimate.status

    @property
    def message(self) -> str:
        """The status in words."""
        return self._estimate.message

    @property
    def notes(self) -> tuple[str, ...]:
        """Anything that a reader of the estimates should know."""
        return self._estimate.notes

    @property
    def method(self) -> str:
        """The filter behind every figure here."""
        return self._estimate.method

    @property
    def optimizer(self) -> str:
        """The optimiser's name."""
        return self._estimate.optimizer

    @property
    def evaluations(self) -> int:
        """The number of evaluations of the likelihood, over all starts."""
        return self._estimate.evaluations

    @property
    def loglikelihood(self) -> float:
        """The log-likelihood of all the returns and any realised measure, without a prior."""
        return self._estimate.loglikelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._estimate.aic

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return self._estimate.bic

    @property
    def nobs(self) -> int:
        """The number of returns that are not missing."""
        return self._estimate.nobs

    @property
    def cov_type(self) -> str | None:
        """The kind of standard errors."""
        return self._estimate.cov_type

    @property
    def zeros(self) -> str:
        """How zero returns were scored: "keep", "censor" or "missing"."""
        return self._estimate.zeros.policy

    @property
    def name(self) -> Hashable:
        """The series' name."""
        return self._history.first.name

    @property
    def k(self) -> int:
        """The number of volatility components."""
        return self._estimate.structure.k

    @property
    def is_exact(self) -> bool:
        """Whether the filter is exact whatever the parameters."""
        return self._estimate.filter.is_exact

    @property
    def returns(self) -> pd.Series:
        """Every return that the result has seen, with its label."""
        return self._history.whole().returns

    @cached_property
    def units(self) -> str | None:
        """Of the returns: "percent" or "fraction", as given to `fit` or as their size shows. None if it does not."""
        return self._estimate.units or evident_units(self._history.first)

    def _record(self) -> Record:
        return Record(replace(self._estimate, units=self.units), *self._history.whole())

    @cached_property
    def _prepared(self) -> tuple[Sample, Past]:
        sample, past = prepare(self._history.whole(), self._estimate.structure)
        return sample.scored(self.zeros), past

    @property
    def _sample(self) -> Sample:
        return self._prepared[0]

    @property
    def inputs(self) -> PyTree:
        """All that `model` reads beside the returns, for the `inputs` of `loglik`, `filter` and `smooth`."""
        covariates = jax.tree.map(np.array, self._sample.covariates)
        return covariates if jax.tree.leaves(covariates._replace(inputs=None)) else covariates.inputs

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics against zero. NaN for a parameter that cannot be zero; for those, read `conf_int`."""
        testable = [own.may_be_zero for own in self._estimate.structure.parameters.values()]
        return (self.params / self.std_err).where(testable).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return (self.tvalues.abs() / math.sqrt(2)).map(math.erfc).rename("pvalues")

    @property
    def prior(self) -> dict[str, tuple[float, float]] | None:
        """Each quantity's centre and spread, in the form that `prior=` takes."""
        return None if self._estimate.prior is None else dict(self._estimate.prior)

    @checks_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Give an interval for each parameter. It stops at the ends of that parameter's range.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses: 0.05 gives 95% intervals.
        method : {"wald", "posterior", "profile"}
            "wald" is instant, but describes one mode of the likelihood, and is too narrow. The others take seconds, and
            take in all the modes.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper`, in each parameter's own units.
        """
        check_significance(alpha)
        if check_choice("method", method, INTERVALS) == "posterior":
            return self.posterior().conf_int(alpha)
        if method == "profile":
            units = self._estimate.structure.units(self._resumed.scale)
            if alpha not in self._profiles:
                self._profiles[alpha] = run_coroutine(profile_limits(self._all_modes, alpha))
            return pd.DataFrame(self._profiles[alpha] * units[:, None], self.params.index, ["lower", "upper"])
        return self._wald(alpha, self._estimate.structure.parameters.values())

    @checks_keywords
    def posterior(self, draws: int = DEFAULT_DRAWS, seed: int = 0, *, progress: bool | None = None) -> Posterior:
        """Draw the parameters from their posterior, under the fit's prior or else a flat one.

        The draws cover all the modes. You get a warning if the sampler has not mixed.

        Parameters
        ----------
        draws : int, default 2000
            How many.
        seed : int, default 0
            Of the random numbers.
        progress : bool, optional
            Whether to show progress on stderr. By default, only on a terminal or in a notebook.

        Returns
        -------
        Posterior
            It also serves as the `posterior` of `forecast`, `risk` and `plot`, for this fit and its updates.
        """
        key = check_count("draws", draws, 10, 10**6), check_count("seed", seed, 0, 2**31 - 1)
        if key not in self._posteriors:
            arguments = self._estimate, self.name, self._sample, self._resumed, self._all_modes
            self._posteriors[key] = sample_posterior(*arguments, *key, progress)
        found = self._posteriors[key]
        return replace(found, draws=found.draws.copy(), diagnostics=found.diagnostics.copy())

    @property
    def _has_intervals(self) -> bool:
        return self._estimate.is_usable and self.status not in ("evaluated", "unbounded")

    def _check_usable(self) -> None:
        if not self._estimate.is_usable:
            raise InputError(f"{self.name!r} has no fitted model; its status is {self.status}: {self.message}")

    @cached_property
    def _resumed(self) -> Resumed:
        self._check_usable()
        if not self._has_intervals:
            raise InputError(f"This fit has no posterior or profile. {self.message}")
        return resume(self._estimate, self._sample)

    @cached_property
    def _all_modes(self) -> AllModes:
        found = run_coroutine(all_modes(*self._resumed[:2]))
        if found.gain > _NOTABLE_GAIN and not self._estimate.added:
            best = pd.Series(self._resumed.params(found.modes[0].point), self.params.index)
            starts = {name: float(f"{best[name]:.6g}") for name in self._estimate.structure.coordinates}
            warn(
                f"A wider search found a maximum {found.gain:.2f} higher; to get it, pass {starts=}.",
                ConvergenceWarning,
            )
        return found

    @property
    def path(self) -> pd.DataFrame:
        """The iterates of the winning start. Until the final polish, their log-likelihoods may be nested's."""
        return pd.DataFrame(self._estimate.path).rename_axis("iteration")

    @checks_keywords
    def summary(self, intervals: str = "wald") -> Summary:
        """Describe the fit.

        Parameters
        ----------
        intervals : {"wald", "posterior", "profile"}
            The method of the 95% intervals, as in `conf_int`.

        Returns
        -------
        str
            The model, its status, its estimates and any notes. A notebook shows it as tables.
        """
        columns = {"estimate": self.params, "std_err": self.std_err}
        columns |= {"t": self.tvalues} if self.tvalues.notna().any() else {}
        table = pd.DataFrame(columns).join(self.conf_int(method=intervals).add_suffix("_95"))
        return describe(self.name, self._estimate, table.rename_axis("parameter"), intervals)
