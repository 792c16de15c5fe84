"""A fitted model, and everything that can be asked of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.estimates import DEFAULT_DRAWS, Estimates
from jaxmsm.analysis.forecast import Forecast, step_names
from jaxmsm.analysis.intake.preparation import Factors, Past, prepare
from jaxmsm.analysis.intake.realized import later_measure
from jaxmsm.analysis.intake.timeline import position_of
from jaxmsm.analysis.posterior import Posterior
from jaxmsm.analysis.risk import MEASURES, with_breaches
from jaxmsm.analysis.summary import heading, model_name
from jaxmsm.engine.precision import in_float64
from jaxmsm.engine.problem import FilterState
from jaxmsm.errors import InputError, warn
from jaxmsm.forecasting import risk, states, variance
from jaxmsm.forecasting.futures import cumulative_returns
from jaxmsm.forecasting.mixture import Mixture
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.io.fits.saved import Record, write_fits
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import MAX_PATHS, check_choice, check_count, check_result_size
from jaxmsm.model.msm import MSM
from jaxmsm.model.rates import half_lives
from jaxmsm.model.simulation import as_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECENT = 100


class FitResult(Estimates):
    """Made by `fit`, `fit_many`, `load` and `update`, not directly. It never changes."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return partial(FitResult, measures=self._measures.pieces), (self._estimate, *self._history.pieces)

    @classmethod
    def _of(cls, record: Record) -> "FitResult":
        return cls(
            record.estimate, record.returns, measures=() if record.measure is None else [pd.Series(record.measure)]
        )

    def __repr__(self) -> str:
        outcome = f"{self.status}, log-likelihood {self.loglikelihood:.3f}"
        return f"<FitResult {self.name!r}: {model_name(self._estimate)}; {outcome}>"

    @cached_property
    def model(self) -> MSM:
        """The fitted model, in float64, for the kernel layer."""
        self._check_usable()
        return self._estimate.model()

    @property
    def _tracker(self) -> Tracker:
        return Tracker(self._estimate.kernel, self.model)

    @cached_property
    def _past(self) -> Past:
        return self._prepared[1]

    @cached_property
    @in_float64
    def _ending(self) -> tuple[FilterState, float]:
        """The filter's state after the last return, and the log-likelihood that led there."""
        self._past  # noqa: B018  Made ready too, so that no update has to go over the history.
        return self._tracker.state_after(self._sample)

    @cached_property
    @in_float64
    def _filtered(self) -> states.Filtered:
        return self._tracker.table(states.filtered, self._sample)

    @cached_property
    @in_float64
    def _smoothed(self) -> states.Paths:
        return states.smoothed(self._tracker, self._sample)

    def _dated(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self.returns.index, name=name, copy=True)

    @property
    def conditional_volatility(self) -> pd.Series:
        """One step ahead: each return's standard deviation, given the returns before it."""
        return self._dated(np.sqrt(self._filtered.predicted_variance), "conditional_volatility")

    @property
    def filtered_volatility(self) -> pd.Series:
        """Given the returns up to and including each date."""
        return self._dated(np.sqrt(self._filtered.paths.variance), "filtered_volatility")

    @property
    def smoothed_volatility(self) -> pd.Series:
        """Given every return, later ones too. For describing the past, never for forecasting."""
        return self._dated(np.sqrt(self._smoothed.variance), "smoothed_volatility")

    @property
    def seasonal_factor(self) -> pd.Series:
        """The time of day's factor in each return's volatility. All ones without `seasonal=True`."""
        log_factor = self._sample.extras.log_factor
        return self._dated(1.0 if log_factor is None else np.exp(log_factor), "seasonal_factor")

    @property
    def log_scores(self) -> pd.Series:
        """Each return's log predictive density. Without a realised measure, they add up to `loglikelihood`."""
        return self._dated(np.where(np.isnan(self._sample.returns), np.nan, self._filtered.log_score), "log_score")

    @property
    @in_float64
    def pit(self) -> pd.Series:
        """Probability integral transforms: independent and uniform if the model is right."""
        return self._dated(risk.integral_transform(self._tracker, self._sample), "pit")

    @property
    def half_lives(self) -> pd.Series:
        """Of each component, in steps, slowest first."""
        names = [f"M{level}" for level in range(1, self.k + 1)]
        return pd.Series(half_lives(np.asarray(self.model.gamma)), names, name="half_life")

    def components(self, kind: str = "smoothed") -> pd.DataFrame:
        """The expected value of each component at each date: "smoothed" or "filtered"."""
        paths = (
            self._smoothed
            if check_choice("kind", kind, ("smoothed", "filtered")) == "smoothed"
            else self._filtered.paths
        )
        return pd.DataFrame(np.array(paths.components), self.returns.index, self.half_lives.index)

    def _origins(self, posterior: Posterior | bool) -> Sequence[tuple[Tracker, FilterState]]:
        """The models to average over, each with its state after the last return."""
        if not isinstance(posterior, Posterior | bool | np.bool_ | None):
            raise InputError(f"posterior must be True, False or the result of posterior(); got {posterior!r}.")
        if not posterior:
            return [(self._tracker, self._ending[0])]
        if not isinstance(posterior, Posterior):
            self.posterior()
            return self._posteriors[DEFAULT_DRAWS, 0]._origins
        own, later = self._sample[: len(posterior._sample)], self._sample[len(posterior._sample) :]
        if posterior._estimate.params != self._estimate.params or not np.array_equal(
            own.returns, posterior._sample.returns, True
        ):
            raise InputError("This posterior belongs to another fit; use this one's, or that of a fit that it updates.")
        return [(tracker, tracker.state_after(later, state)[0]) for tracker, state in posterior._origins]

    @in_float64
    def forecast(
        self,
        horizon: int = 1,
        *,
        start: Any = None,
        annualize: float | None = None,
        paths: int = 2000,
        seed: int = 0,
        posterior: Posterior | bool = False,
    ) -> Forecast:
        """Variances 1..horizon steps ahead of the last date, or of every date from `start` on.

        Only `leverage=True` needs `paths` simulations. `annualize` is the number of returns in a year.
        `posterior` allows for error in the parameters, by averaging over draws of them.
        """
        outlook, tracker = variance.Outlook(horizon, paths, seed), self._tracker
        simulated = variance.is_simulated(self.model, horizon)
        if start is None:
            rows = np.vstack([variance.from_state(*origin, outlook) for origin in self._origins(posterior)])
            rows = rows * self._past.factors(horizon) ** 2
            mean = rows.mean(0, keepdims=True)
            return Forecast._of(mean, self._history.tail(1).index, annualize, simulated, rows if posterior else None)
        if posterior:
            raise InputError(
                "The posterior has seen every return, so it cannot forecast from earlier dates; drop start."
            )
        first, values = position_of(self.returns.index, start), self._sample
        table = variance.from_every_origin(tracker, values[first:], tracker.state_after(values[:first])[0], outlook)
        table = (
            table
            * Factors(self.returns, self._estimate.spec.seasonal, horizon).starting_at(first + 1, len(values) + 1) ** 2
        )
        return Forecast._of(table, self.returns.index[first:], annualize, simulated)

    @in_float64
    def risk(
        self,
        alpha: float = 0.01,
        horizon: int = 1,
        *,
        paths: int = 100_000,
        seed: int = 0,
        posterior: Posterior | bool = False,
    ) -> pd.DataFrame:
        """Value at risk and expected shortfall of the sum of the next 1..horizon returns, as positive losses.

        One step comes from the predictive mixture; longer horizons from `paths` simulations.
        `posterior` allows for error in the parameters, by mixing over draws of them.
        """
        alpha, outlook = risk.check_alpha(alpha), variance.Outlook(horizon, paths, seed)
        table = risk.risk_ahead(self._origins(posterior), alpha, outlook, self._past.factors(horizon))
        return pd.DataFrame(table, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

    @in_float64
    def conditional_risk(self, alpha: float = 0.01) -> pd.DataFrame:
        """Each date's one-step value at risk and expected shortfall, and whether its return breached the first."""
        values = risk.one_step_risk(self._tracker, self._sample, None, risk.check_alpha(alpha))
        return with_breaches(values, self._sample.returns, self.returns.index)

    @in_float64
    def _laws(self, history: bool = True) -> Mixture:
        """Of the next return, after those of each past one."""
        return risk.every_law(
            self._tracker, self._sample[: None if history else 0], self._ending[0], self._past.factors(1)
        )

    @in_float64
    def simulate(self, horizon: int = 1, paths: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Future returns from the belief after the last date: a row per path, and a column per step."""
        check_count("paths", paths, 1, MAX_PATHS)
        variance.Outlook(horizon, MAX_PATHS, seed)
        check_result_size("The paths", paths * horizon, "Use fewer paths or a shorter horizon.")
        start = self._tracker.kernel, self.model, self._ending[0], as_key(seed)
        sums = np.asarray(cumulative_returns(*start, self._past.factors(horizon), paths))
        return pd.DataFrame(np.diff(sums.T, prepend=0), columns=step_names(horizon)).rename_axis("path")

    @in_float64
    def update(self, new_returns: Any, realized: Any = None) -> "FitResult":
        """A new result whose filter has also seen `new_returns`, and their measure. The parameters stay as they are.

        They may overlap the fit's returns, and must then agree with them.
        """
        fit, tracker = self._estimate, self._tracker
        later = self._history.continuation(new_returns)
        if later.empty:
            return self
        known = self._measures.tail(_RECENT) if fit.spec.realized else None
        measure = later_measure(self._history.tail(_RECENT), known, new_returns, later, realized)
        sample, past = prepare(later, measure, fit.spec.seasonal, self._past)
        for category, message in sample.cautions:
            warn(message, category)
        sample = sample.scored(fit.zeros)
        state, gain = tracker.state_after(sample, self._ending[0])
        if not np.isfinite(gain):
            raise InputError("The new returns are impossible under this model; check their units.")
        count = int(np.isfinite(sample.returns).sum())
        fit = replace(fit, loglikelihood=fit.loglikelihood + gain, nobs=fit.nobs + count, added=fit.added + count)
        measures = () if measure is None else self._measures.extended(pd.Series(measure)).pieces
        result = FitResult(fit, *self._history.extended(later).pieces, measures=measures)
        result.__dict__.update(model=self.model, _ending=(state, fit.loglikelihood), _past=past)
        return result

    def save(self, path: PathLike) -> None:
        """Write the fit and its returns as versioned JSON, atomically. `jaxmsm.load` reads it back."""
        write_fits(path, [self._record()], panel=False)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        alpha: float = 0.01,
        horizon: int = 250,
        posterior: Posterior | bool = False,
    ) -> "Figure":
        """Returns with volatility and VaR breaches, the components over time, and the forecast.

        With `posterior`, the forecast becomes a fan that shows the error in the parameters.
        """
        from jaxmsm import plots

        title = heading(self.name, self._estimate)
        history = pd.concat(
            [self.returns.rename("return"), self.conditional_volatility, self.conditional_risk(alpha)], axis=1
        )
        forecast = self.forecast(horizon, posterior=posterior)
        term = pd.DataFrame({"single": forecast.variance.iloc[0], "cumulative": forecast.cumulative_variance.iloc[0]})
        return plots.finish(
            plots.overview(title, history, alpha, self.components(), self.half_lives, term, forecast.bands), path
        )
