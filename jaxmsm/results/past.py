"""The part of a fit's result that describes the dates that it has seen."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_choice, check_count, check_type, checks_keywords
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.shapes import padded_length
from jaxmsm.errors import InputError
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.inference import risk
from jaxmsm.inference.decoding import decode
from jaxmsm.inference.futures import Origin
from jaxmsm.inference.likelihood import loglik_and_scores
from jaxmsm.inference.results import filtered_paths, smoothed_paths
from jaxmsm.limits import MAX_PATHS, check_result_size
from jaxmsm.model.msm import MSM
from jaxmsm.model.rates import half_lives
from jaxmsm.model.simulation import as_key
from jaxmsm.model.state_space import filter_for
from jaxmsm.results.estimates import Estimates
from jaxmsm.results.risk_tests import autocorrelations, run_checks
from jaxmsm.results.summary import heading
from jaxmsm.results.tables import Levels, by_level, held, with_breaches
from jaxmsm.terms.registry import Past
from jaxmsm.writing import PathLike


class InSample(Estimates):
    @cached_property
    def model(self) -> MSM:
        """The fitted `MSM`, in float64, for `loglik`, `filter` and the other JAX functions."""
        self._check_usable()
        return self._estimate.model()

    @cached_property
    @in_float64
    def _start(self) -> Origin:
        return Origin.start(self._estimate.filter, self.model)

    @cached_property
    def _past(self) -> Past:
        return self._prepared[1]

    @cached_property
    @in_float64
    def _ending(self) -> tuple[Origin, float]:
        """The origin after the last return, and the log-likelihood that led there."""
        self._past  # noqa: B018  Made ready too, so that no update has to go over the history.
        return self._start.after(self._sample)

    @cached_property
    @in_float64
    def _filtered(self) -> dict[str, np.ndarray]:
        return self._start.table(filtered_paths, self._sample)

    @cached_property
    @in_float64
    def _smoothed(self) -> dict[str, np.ndarray]:
        filter, sample = self._estimate.filter, self._sample
        padded = sample.padded(padded_length(filter, len(sample)))
        paths = smoothed_paths(filter, self.model, padded.returns, padded.covariates)
        return {name: np.asarray(path)[: len(sample)] for name, path in paths.items()}

    def _dated(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self.returns.index, name=name, copy=True)

    @property
    def conditional_volatility(self) -> pd.Series:
        """One step ahead: each return's standard deviation, given the returns before it."""
        return self._dated(np.sqrt(self._filtered["predicted_variance"]), "conditional_volatility")

    @property
    def filtered_volatility(self) -> pd.Series:
        """Each return's standard deviation, given the returns up to and including its own."""
        return self._dated(np.sqrt(self._filtered["variance"]), "filtered_volatility")

    @property
    def smoothed_volatility(self) -> pd.Series:
        """Each return's standard deviation, given every return. It describes the past, and is no forecast."""
        return self._dated(np.sqrt(self._smoothed["variance"]), "smoothed_volatility")

    @property
    def seasonal_factor(self) -> pd.Series:
        """The time of day's factor in each return's volatility. All ones without `seasonal=True`."""
        log_factor = self._sample.covariates.log_factor
        return self._dated(1.0 if log_factor is None else np.exp(log_factor), "seasonal_factor")

    @property
    def log_scores(self) -> pd.Series:
        """Each return's log predictive density. Without a realised measure, they add up to `loglikelihood`."""
        return self._dated(np.where(np.isnan(self._sample.returns), np.nan, self._filtered["log_score"]), "log_score")

    @property
    @in_float64
    def pit(self) -> pd.Series:
        """Probability integral transforms: independent and uniform if the model is right."""
        cdf = partial(risk.predictive_cdf, self._start, self._sample)
        return self._dated(risk.integral_transform(cdf, self.model, self._sample.returns), "pit")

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
        paths = self._smoothed if is_smoothed else self._filtered
        return pd.DataFrame(np.array(paths["components"]), self.returns.index, self.half_lives.index)

    @property
    def resid(self) -> pd.Series:
        """Each return less its mean, given the returns before it."""
        return self._dated(self._sample.returns - self._filtered["mean"], "resid")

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
        position = held(side, simple, units, self)

        def table(alpha: float) -> pd.DataFrame:
            values = risk.one_step_risk(self._start, self._sample, alpha, position)
            return with_breaches(values, -position.loss(self._sample.returns), self.returns.index)

        return by_level(alpha, table)

    @in_float64
    def _state_paths(self, paths: int, seed: int | None) -> np.ndarray:
        model, sample = self.model, self._sample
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
        return pd.DataFrame(self._state_paths(1, None), self.returns.index, self.half_lives.index)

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
        dates = self.returns.index.to_flat_index()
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
        table = np.column_stack([self._sample.returns, self.std_resid, self.pit, limits])
        return run_checks(table[np.isfinite(table[:, 0])], alpha, lags, len(fit.structure.free(fit.structure.ar_names)))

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
        seen = np.isfinite(self._sample.returns)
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
            [_loglik(filter, model, self._sample.returns, self._sample.covariates) for filter in filters.values()]
        )
        columns = {"is_exact": [each.is_exact for each in filters.values()], "loglikelihood": totals}
        return pd.DataFrame(columns | {"error": totals - totals[-1]}, pd.Index(filters, name="method"))


_loglik = quick_jit(0)(lambda *arguments: loglik_and_scores(*arguments)[0])
