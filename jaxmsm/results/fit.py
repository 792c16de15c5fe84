"""`FitResult`, the view of one fitted series that users get."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import check_choice, check_count, check_flag, check_type, checks_keywords
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.trading_days import steps_a_year
from jaxmsm.errors import InputError, captured
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.spec import Spec, as_data
from jaxmsm.fitting.trainable import Trainable, trainable_at
from jaxmsm.inference import risk
from jaxmsm.inference.beliefs import loglik_and_scores
from jaxmsm.inference.decoding import decode
from jaxmsm.inference.risk import at_dates, levels_for, risk_ahead, tail_of
from jaxmsm.inference.variance import FORECAST_PATHS, RISK_PATHS, ForecastOptions, Origin
from jaxmsm.limits import MAX_PATHS, check_result_size
from jaxmsm.model.covariates import MEASURE, Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.model.parameters import Parameter
from jaxmsm.model.simulation import as_key
from jaxmsm.model.state_space import filter_for, half_lives
from jaxmsm.results import reporting
from jaxmsm.results.describing import freed
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.forecasts import (
    MEASURES,
    Forecast,
    Levels,
    as_levels,
    by_level,
    forecast_from_each,
    forecast_from_end,
    position_in,
    step_names,
    sums_ahead,
    with_breaches,
)
from jaxmsm.results.posterior import DEFAULT_DRAWS, INTERVALS, Posterior, Uncertainty, check_significance, origins_of
from jaxmsm.results.saved import write_fits
from jaxmsm.results.statistics import autocorrelations, run_checks
from jaxmsm.results.summary import Summarised, Summary, describe, heading, model_name
from jaxmsm.results.updating import rescheduled, updated
from jaxmsm.terms.events import Events
from jaxmsm.writing import PathLike, Provenance, check_writable


class Parameters:
    """The members that describe the estimates of a series or of a pair."""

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


class FitResult(Parameters, Summarised):
    """A fitted model, with its data. It is made by `fit`, `evaluate`, `load` or `update`, and never changes.

    Volatilities, forecasts and losses are per step, in the units of the returns, unless a method says otherwise.
    """

    _estimate: Estimate

    def __init__(self, fitted: Fitted, source: Provenance | None = None) -> None:
        self._fitted, self._estimate, self._source = fitted, fitted.estimate, source

    def __reduce__(self) -> tuple[Any, ...]:
        return FitResult, (self._fitted, self._source)

    def __repr__(self) -> str:
        outcome = f"{self.status}, log-likelihood {self.loglikelihood:.3f}"
        return f"<FitResult {self.name!r}: {model_name(self._estimate)}; {outcome}>"

    @property
    def spec(self) -> Spec:
        """The `Spec` of this fit, which refits the same model. Terms that came from `data` need that data again."""
        if self._fitted.structure.from_function:
            raise InputError("This model comes from a function, which no Spec describes; use res.trainable.")
        if self._fitted.structure.free_rates:
            raise InputError("This model has a free rate for each component, which no Spec describes and no fit takes.")
        return self._fitted.spec

    @property
    def model(self) -> MSM:
        """The fitted `MSM`, in float64, for `loglik`, `filter` and the other JAX functions. It is not calibrated."""
        return self._fitted.model

    @property
    def trainable(self) -> Trainable:
        """The fit as a `Trainable` in JAX's current precision, with drivers and prior. Its model reads `inputs`."""
        self._fitted.check_usable()
        return trainable_at(freed(self._fitted), self._fitted.sample)

    @property
    def inputs(self) -> PyTree:
        """All that `model` reads beside the returns, for the `inputs` of `loglik`, `filter` and `smooth`."""
        covariates = jax.tree.map(np.array, self._fitted.sample.covariates)
        return covariates if covariates.drivers else covariates.inputs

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
        return tuple(map(str, self._estimate.notes))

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
        return float(self._estimate.bic)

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
    def k(self) -> int:
        """The number of volatility components."""
        return self._fitted.structure.k

    @property
    def is_exact(self) -> bool:
        """Whether the filter is exact whatever the parameters."""
        return self._estimate.filter.is_exact

    @property
    def prior(self) -> dict[str, tuple[float, float]] | None:
        """Each quantity's centre and standard deviation, in the form that `prior=` takes."""
        return None if self._estimate.prior is None else dict(self._estimate.prior)

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics against zero. NaN for a parameter that cannot be zero; for those, read `conf_int`."""
        testable = [own.may_be_zero for own in self._fitted.structure.parameters.values()]
        return (self.params / self.std_err).where(testable).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return (self.tvalues.abs() / math.sqrt(2)).map(math.erfc).rename("pvalues")

    @property
    def path(self) -> pd.DataFrame:
        """The iterates of the winning start. Until the final polish, their log-likelihoods may be nested's."""
        return pd.DataFrame(self._estimate.path).rename_axis("iteration")

    @property
    def name(self) -> Hashable:
        """The series' name."""
        return self._fitted.name

    @property
    def returns(self) -> pd.Series:
        """Every return that the result has seen, with its label."""
        return self._fitted.returns

    @property
    def units(self) -> str | None:
        """The returns' units, "percent" or "fraction", as given to `fit` or inferred from their size, or None."""
        return self._fitted.units

    @property
    def realized(self) -> pd.Series | None:
        """The realised measure as it was given, on the returns' dates, or None."""
        measure = self._fitted.table.columns.get(MEASURE)
        return None if measure is None else self._dated(measure, MEASURE)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._fitted)

    @checks_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Give an interval for each parameter. It stops at the ends of that parameter's range.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability that an interval misses: 0.05 gives 95% intervals.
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
            return pd.DataFrame(self._uncertainty.profile(alpha), self.params.index, ["lower", "upper"])
        return self._wald(alpha, self._fitted.structure.parameters.values())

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
        found = self._uncertainty.posterior(*key, progress)
        return replace(found, draws=found.draws.copy(), diagnostics=found.diagnostics.copy())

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
        calibrator = self._fitted.calibrator if self._fitted.is_usable else None
        calibration = calibrator.description if calibrator else None
        return describe(self.name, self._estimate, table.rename_axis("parameter"), intervals, calibration)

    def _dated(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.table.index, name=name, copy=True)

    @property
    def conditional_volatility(self) -> pd.Series:
        """One step ahead: each return's standard deviation, given the returns before it."""
        return self._dated(np.sqrt(self._fitted.filtered["predicted_variance"]), "conditional_volatility")

    @property
    def filtered_volatility(self) -> pd.Series:
        """Each return's standard deviation, given the returns up to and including its own."""
        return self._dated(np.sqrt(self._fitted.filtered["variance"]), "filtered_volatility")

    @property
    def smoothed_volatility(self) -> pd.Series:
        """Each return's standard deviation, given every return. It describes the past, and is no forecast."""
        return self._dated(np.sqrt(self._fitted.smoothed["variance"]), "smoothed_volatility")

    @property
    def seasonal_factor(self) -> pd.Series:
        """The time of day's factor in each return's volatility. All ones without `seasonal=True`."""
        log_factor = self._fitted.sample.covariates.log_factor
        return self._dated(1.0 if log_factor is None else np.exp(log_factor), "seasonal_factor")

    @property
    def log_scores(self) -> pd.Series:
        """Each return's log predictive density. They add up to `loglikelihood`, but for `realized` and `calibrate`."""
        return self._dated(self._fitted.log_scores, "log_score")

    @property
    @in_float64
    def pit(self) -> pd.Series:
        """Probability integral transforms: independent and uniform if the model is right."""
        cdf = partial(risk.predictive_cdf, self._fitted.predictive_blocks())
        return self._dated(risk.integral_transform(cdf, self.model, self._fitted.sample.returns), "pit")

    @property
    def half_lives(self) -> pd.Series:
        """Each component's half-life, in steps, slowest first."""
        names = [f"M{level}" for level in range(1, self.k + 1)]
        return pd.Series(half_lives(np.asarray(self.model.gamma)), names, name="half_life")

    @checks_keywords
    def components(self, kind: str = "smoothed") -> pd.DataFrame:
        """Give the expected value of each volatility component at each date.

        Parameters
        ----------
        kind : {"smoothed", "filtered"}
            Whether it is given every return, or only those up to that date.

        Returns
        -------
        pandas.DataFrame
            Multipliers of the variance, with a column for each component, slowest first.
        """
        is_smoothed = check_choice("kind", kind, ("smoothed", "filtered")) == "smoothed"
        paths = self._fitted.smoothed if is_smoothed else self._fitted.filtered
        return pd.DataFrame(np.array(paths["components"]), self._fitted.table.index, self.half_lives.index)

    @property
    def resid(self) -> pd.Series:
        """Each return less its mean, given the returns before it."""
        return self._dated(self._fitted.sample.returns - self._fitted.filtered["mean"], "resid")

    @property
    def std_resid(self) -> pd.Series:
        """`resid` over `conditional_volatility`. It is a mixture, with fatter tails than the innovations'."""
        return (self.resid / self.conditional_volatility).rename("std_resid")

    @checks_keywords
    @in_float64
    def conditional_risk(
        self, alpha: Levels = 0.01, *, side: str = "long", simple: bool = False, units: str | None = None
    ) -> pd.DataFrame:
        """Give each past date's one-step risk, from the returns before it.

        Parameters
        ----------
        alpha, side, simple, units
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            By date, `value_at_risk` and `expected_shortfall` as positive losses in the returns' units, and `breach`:
            whether the loss exceeded the first. That is missing where the return is.
        """
        position = position_in(self._fitted, side, simple, units)

        def table(alpha: float) -> pd.DataFrame:
            values = risk.one_step_risk(self._fitted.predictive_blocks(), alpha, position)
            return with_breaches(values, -position.loss(self._fitted.sample.returns), self._fitted.table.index)

        return by_level(alpha, table)

    @in_float64
    def _state_paths(self, paths: int, seed: int | None) -> np.ndarray:
        model, sample = self.model, self._fitted.sample
        if (filter := ExactFilter(model.k, model.D)).size > filter.max_size:
            raise InputError(
                f"Paths of states need the exact filter, which holds {filter.max_size:,} states at most; this fit has "
                f"{model.D}^{model.k}. Use components(), or a smaller k."
            )
        check_result_size("The paths", paths * len(sample) * model.k, "Ask for fewer paths.")
        indices = decode(
            filter, model, sample.returns, sample.covariates, paths, None if seed is None else as_key(seed)
        )
        return np.asarray(model.m)[indices.reshape(-1, model.k)]

    def viterbi(self) -> pd.DataFrame:
        """Find the most probable whole path of the components, by the exact filter whatever the fit used.

        Returns
        -------
        pandas.DataFrame
            Multipliers of the variance, with a row for each date and a column for each component.
        """
        return pd.DataFrame(self._state_paths(1, None), self._fitted.table.index, self.half_lives.index)

    @checks_keywords
    def sample_states(self, paths: int = 100, seed: int = 0) -> pd.DataFrame:
        """Draw whole paths of the components, given every return, by the exact filter.

        Parameters
        ----------
        paths : int, default 100
            How many.
        seed : int, default 0
            Of the random numbers.

        Returns
        -------
        pandas.DataFrame
            Tables like that of `viterbi`, stacked. ``.loc[0]`` is the first.
        """
        values = self._state_paths(check_count("paths", paths, 1, MAX_PATHS), check_count("seed", seed, 0, 2**31 - 1))
        dates = self._fitted.table.index.to_flat_index()
        index = pd.MultiIndex.from_product([range(paths), dates], names=["path", dates.name])
        return pd.DataFrame(values, index, self.half_lives.index, copy=False)

    @checks_keywords
    def diagnostics(self, alpha: float = 0.01, lags: int = 10) -> pd.DataFrame:
        """Test what a right model implies, on the dates that the fit has seen.

        Parameters
        ----------
        alpha : float, default 0.01
            The tail probability of the value at risk that is tested.
        lags : int, default 10
            How many autocorrelations are tested.

        Returns
        -------
        pandas.DataFrame
            A row for each test, with its `statistic`, its `pvalue`, and a `verdict` at the 5% level.
        """
        limits = self.conditional_risk(risk.check_alpha(alpha))["value_at_risk"]
        fit = self._estimate
        table = np.column_stack([self._fitted.sample.returns, self.std_resid, self.pit, limits])
        return run_checks(
            table[np.isfinite(table[:, 0])], alpha, lags, len(fit.structure.free(fit.structure.regression.ar_names))
        )

    @checks_keywords
    def plot_diagnostics(
        self, path: PathLike | None = None, *, alpha: float = 0.01, lags: int = 10, ax: Any = None
    ) -> Any:
        """Draw what each test of `diagnostics` looks at, with its verdict.

        Parameters
        ----------
        path, ax
            As in `plot`. There are four panels: two of autocorrelations, the `pit`, and the breaches.
        alpha, lags
            As in `diagnostics`.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        tests = self.diagnostics(alpha, lags)
        seen = np.isfinite(self._fitted.sample.returns)
        correlations = autocorrelations(self.std_resid[seen].to_numpy(), 3 * lags)
        series = self.pit[seen], self.conditional_risk(alpha)["breach"][seen].astype(float)
        title = heading(self.name, self._estimate)
        return plots.diagnostics(title, tests, correlations, *series, alpha).draw(path, ax)

    @checks_keywords
    @in_float64
    def compare_filters(self, methods: Iterable[str] | None = None) -> pd.DataFrame:
        """Check an approximate filter, by the log-likelihood that closer ones give at these estimates.

        Parameters
        ----------
        methods : list of str, optional
            The other filters. By default, "nested+r" at the next two even r. If those two agree, the last has settled.

        Returns
        -------
        pandas.DataFrame
            For each filter, the fit's own first: `is_exact`, `loglikelihood`, and its `error` against the last row.
        """
        fit, model = self._estimate, self.model
        if methods is None:
            depth = getattr(fit.filter, "depth", 0) // 2 * 2
            methods = [] if self.is_exact else [f"nested+{depth + 2}", f"nested+{depth + 4}"]
        check_type("methods", methods, Iterable, "a list of filters' names")
        names = [self.method, *([methods] if isinstance(methods, str) else methods)]
        filters = {filter.name: filter for filter in (filter_for(model, name) for name in names)}
        totals = np.array(
            [
                _loglik(filter, model, self._fitted.sample.returns, self._fitted.sample.covariates)
                for filter in filters.values()
            ]
        )
        columns = {"is_exact": [each.is_exact for each in filters.values()], "loglikelihood": totals}
        return pd.DataFrame(columns | {"error": totals - totals[-1]}, pd.Index(filters, name="method"))

    def _looking_ahead(self, horizon: int, data: Data, may_guess: bool = False) -> tuple[Fitted, Covariates]:
        fitted = rescheduled(self._fitted, data)
        return fitted, fitted.ahead(horizon, data, may_guess)

    def _draws(self, posterior: Posterior | bool) -> Sequence[Origin]:
        """Give the draws of the parameters to average over, if any, each with its state after the last return."""
        if not isinstance(posterior, Posterior | bool | np.bool_ | None):
            raise InputError(f"posterior must be True, False or the result of posterior(); got {posterior!r}.")
        if not posterior:
            return []
        return origins_of(
            posterior if isinstance(posterior, Posterior) else self._uncertainty.posterior(), self._fitted
        )

    @checks_keywords
    def forecast(
        self,
        horizon: int = 1,
        *,
        start: Any = None,
        annualize: float | bool | None = None,
        paths: int = FORECAST_PATHS,
        seed: int = 0,
        posterior: Posterior | bool = False,
        data: Data | None = None,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> Forecast:
        """Forecast the variance and the mean of the returns ahead.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps.
        start : date or int, optional
            Forecast from every date from this one on, each with the returns up to it. An integer is a position. By
            default, from the last date alone.
        annualize : float or True, optional
            The number of returns in a year, such as 252, or True to count them from the dates. It turns the variances
            into yearly rates.
        paths, seed : int
            Of the simulation that ``leverage=True``, or a factor with no closed form, needs.
        posterior : Posterior or bool, default False
            Whether to allow for error in the parameters, by mixing 100 draws of them.
        data : mapping, optional
            The rows ahead of `x`, `variance_x` and `inputs`, and any later `events`. Of a dated table, the first
            trading days after the last return are used, and an array must have one row for each step. The fit's own
            `data` serves whole: `realized` and `implied` are not known ahead, and are passed over.
        x, inputs, variance_x
            Shorthand for those keys of `data`.

        Returns
        -------
        Forecast
            Tables with a row for each origin and a column for each step, in the returns' units.

        Examples
        --------
        >>> res = jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast")
        >>> res.forecast(horizon=3, annualize=252).volatility.round(1)
                     h.1   h.2   h.3
        date
        2018-12-31  27.2  26.9  26.6
        """
        options = ForecastOptions(horizon, paths, seed)
        fitted, ahead = self._looking_ahead(horizon, as_data(data, x=x, inputs=inputs, variance_x=variance_x))
        annualize = None if annualize is None else steps_a_year(annualize, fitted.table)
        if start is None:
            return forecast_from_end(fitted, options, ahead, annualize, self._draws(posterior))
        if isinstance(posterior, Posterior) or check_flag("posterior", posterior):
            raise InputError(
                "The posterior has seen every return, so it cannot forecast from earlier dates; drop start."
            )
        return forecast_from_each(fitted, options, ahead, annualize, start)

    @checks_keywords
    @in_float64
    def risk(
        self,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        side: str = "long",
        simple: bool = False,
        units: str | None = None,
        paths: int = RISK_PATHS,
        seed: int = 0,
        posterior: Posterior | bool = False,
        data: Data | None = None,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Give the value at risk and the expected shortfall of holding the asset from the last date.

        One step ahead they come from the predictive distribution itself. Longer horizons are simulated.

        Parameters
        ----------
        alpha : float or list of float, default 0.01
            The tail probability: 0.01 gives the 99% value at risk. A list adds an outer label to the rows.
        horizon : int, default 1
            The number of steps.
        side : {"long", "short"}
            Whether the loss is a fall or a rise.
        simple : bool, default False
            Whether to give losses as simple returns, which are shares of the position, in place of log returns.
        units : "percent" or "fraction", optional
            Those of the returns, which `simple` must know. By default, the fit's.
        paths, seed : int
            Of the simulation.
        posterior, data, x, inputs, variance_x
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall`, as positive losses in the returns' units. The row of horizon h is
            for the next h returns together.

        Examples
        --------
        >>> res = jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast")
        >>> res.risk(alpha=0.01, horizon=2, simple=True).round(1)
                 value_at_risk  expected_shortfall
        horizon
        1                  4.5                 5.6
        2                  6.6                 8.1
        """
        options, position = ForecastOptions(horizon, paths, seed), position_in(self._fitted, side, simple, units)
        fitted, ahead = self._looking_ahead(horizon, as_data(data, x=x, inputs=inputs, variance_x=variance_x))
        origins = self._draws(posterior) or [fitted.ending[0]]

        def table(alpha: float) -> pd.DataFrame:
            values = risk_ahead(origins, alpha, options, ahead, position)
            return pd.DataFrame(values, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

        return by_level(alpha, table)

    @checks_keywords
    @in_float64
    def simulate(
        self,
        horizon: int = 1,
        paths: int = 1000,
        seed: int = 0,
        *,
        data: Data | None = None,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Simulate future returns, starting from what the filter knows at the last date.

        Parameters
        ----------
        horizon, paths : int
            The number of steps, and of paths.
        seed : int, default 0
            Of the random numbers.
        data, x, inputs, variance_x
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            Log returns in the fit's units, with a row for each path and a column for each step.
        """
        check_count("paths", paths, 1, MAX_PATHS)
        ForecastOptions(horizon, MAX_PATHS, seed)
        check_result_size("The paths", paths * horizon, "Use fewer paths or a shorter horizon.")
        sums, data = np.zeros((horizon + 1, paths)), as_data(data, x=x, inputs=inputs, variance_x=variance_x)
        for step, row in enumerate(sums_ahead(rescheduled(self._fitted, data), horizon, paths, seed, data), 1):
            sums[step] = row
        return pd.DataFrame(np.diff(sums.T), columns=step_names(horizon), copy=False).rename_axis("path")

    @checks_keywords
    def update(
        self,
        new_returns: Any,
        realized: Any = None,
        x: Any = None,
        inputs: PyTree = None,
        *,
        data: Data | None = None,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
        revisions: str = "take",
    ) -> "FitResult":
        """Merge new and revised data into the fit by date, and filter again from the first change, without a refit.

        The result is the same in whatever order the data came. Warnings name what was replaced, a late driver, a return
        that looks like a split or a bad tick, a mistyped date, and a run of breaches that calls for a refit.

        Parameters
        ----------
        new_returns : Series, array or float
            Log returns, in the fit's units, or an empty list. They may overlap the fit's own, but not as another series
            would. NaN leaves a stored return as it is.
        data : mapping, optional
            Whatever came with them, as in `fit`. Dated data may come before its returns, or after them. A list of
            `events` that repeats some known ones is taken as a fresh copy, and replaces the dates that it covers.
        realized, x, inputs, events, implied, variance_x
            Shorthand for those keys of `data`.
        revisions : {"take", "keep"}
            Whether a value that differs from the stored one replaces it.

        Returns
        -------
        FitResult
            A new result with the same parameters. Its `loglikelihood` and `nobs` cover all the returns.

        Examples
        --------
        >>> returns = jaxmsm.load_example("sp500")
        >>> res = jaxmsm.fit(returns.loc[:"2018-11-30"], preset="forecast")
        >>> res.nobs, res.update(returns.loc["2018-11-01":]).nobs
        (5011, 5030)
        """
        data = as_data(
            data, realized=realized, x=x, inputs=inputs, events=events, implied=implied, variance_x=variance_x
        )
        later = updated(self._fitted, new_returns, data, revisions)
        return self if later is self._fitted else FitResult(later, self._source)

    @checks_keywords
    def save(self, path: PathLike) -> None:
        """Write the fit and its data as JSON, for `load`. The file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path
            The file. A loaded fit refuses to replace its own file if another job has changed that since.
        """
        write_fits(path, [self._fitted], panel=False, source=self._source)

    @checks_keywords
    def plot(
        self,
        path: PathLike | None = None,
        *,
        alpha: float = 0.01,
        horizon: int = 250,
        posterior: Posterior | bool = False,
        data: Data | None = None,
        inputs: PyTree = None,
        ax: Any = None,
    ) -> Any:
        """Draw three panels: returns with volatility and breaches, the components over time, and the forecast.

        Parameters
        ----------
        path : str or path, optional
            A .png, .pdf or .svg file to save the figure to.
        alpha : float, default 0.01
            The tail probability of the value at risk.
        horizon : int, default 250
            The steps of the forecast.
        posterior : Posterior or bool, default False
            Whether to draw the forecast as a fan, which shows the error in the parameters.
        data, inputs
            As in `forecast`. Where rows ahead are needed and not given, the last row is held.
        ax : Axes or list of Axes, optional
            Where to draw, with an Axes for each panel in turn. Panels beyond the last, and any whose place is None, are
            left out; so a single Axes gets the first panel.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        parts = [self.returns.rename("return"), self.conditional_volatility, self.conditional_risk(alpha)]
        history, options = pd.concat(parts, axis=1), ForecastOptions(horizon, 2000, 0)
        fitted, ahead = self._looking_ahead(horizon, as_data(data, inputs=inputs), may_guess=True)
        forecast = forecast_from_end(fitted, options, ahead, draws=self._draws(posterior))
        term = pd.DataFrame({"single": forecast.variance.iloc[0], "cumulative": forecast.cumulative_variance.iloc[0]})
        if Events.keyword in ahead.drivers:
            history["event"] = self._fitted.sample.covariates.drivers[Events.keyword][:, ::2].any(1)
            term["event"] = ahead.drivers[Events.keyword][:, ::2].any(1)
        title = heading(self.name, self._estimate)
        picture = plots.overview(title, history, alpha, self.components(), self.half_lives, term, forecast.bands)
        return picture.draw(path, ax)

    @checks_keywords
    @in_float64
    def report(
        self,
        path: PathLike,
        *,
        alpha: Levels = (0.01, 0.025),
        horizon: int = 1,
        side: str = "long",
        simple: bool = False,
        units: str | None = None,
        paths: int = RISK_PATHS,
        seed: int = 0,
        posterior: Posterior | bool = False,
        data: Data | None = None,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page: today's risk, events ahead, its history, tests and warnings.

        Parameters
        ----------
        path : str or path
            The file.
        alpha, horizon, side, simple, units, paths, seed, posterior, data, x, inputs, variance_x
            As in `risk`. The history and the tests are at the first `alpha`.
        notes : list of str, optional
            Your own, to stand among the warnings.
        """
        from jaxmsm.results.page import write_report

        check_writable(path)
        levels, data = as_levels(alpha), as_data(data, x=x, inputs=inputs, variance_x=variance_x)
        with captured() as raised:
            fitted = rescheduled(self._fitted, data)
            risk = self.risk(
                levels,
                horizon,
                side=side,
                simple=simple,
                units=units,
                paths=paths,
                seed=seed,
                posterior=posterior,
                data=data,
            )
            position = position_in(fitted, side, simple, units)
        fits = {str(self.name or "The series"): fitted}
        distributions = at_dates(fitted.refiltered(), slice(-reporting.HISTORY, None))
        tails = np.stack([tail_of(distributions, level, position) for level in levels_for(levels[0])], 1)
        gains = pd.Series(-position.loss(fitted.sample.returns), fitted.table.index)
        history, tests = reporting.history_and_tests(gains, tails, levels[0], seed)

        page = reporting.Page(
            title="Risk" if self.name is None else f"Risk of {self.name}",
            model=model_name(self._estimate),
            units=units or self.units,
            meaning=f"Losses of a {side} position, as {'simple' if simple else 'log'} returns.",
            risk=risk,
            period=reporting.period_ahead([fitted.table], horizon),
            events=reporting.events_ahead(fits),
            history=history,
            unfitted_dates=self._estimate.added,
            tests=tests,
            warnings=reporting.warnings_of(fits, notes, raised, fitted.table.index[-1]),
            params=self.params,
        )
        write_report(page, path)


def fitted_of(result: FitResult) -> Fitted:
    """Give the fitted model that a result is a view of."""
    return result._fitted


_loglik = quick_jit(0)(lambda *arguments: loglik_and_scores(*arguments)[0])
