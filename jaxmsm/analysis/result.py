"""A fitted model, and everything that can be asked of it."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.forecast import Forecast
from jaxmsm.analysis.intake.continuation import History
from jaxmsm.analysis.intake.timeline import position_of
from jaxmsm.analysis.summary import Summary, describe, model_name
from jaxmsm.engine.precision import in_float64
from jaxmsm.engine.problem import FilterState
from jaxmsm.errors import InputError
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.uncertainty.ranges import may_be_zero, parameter_range
from jaxmsm.forecasting import risk, states, variance
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.io.fits.saved import Record, write_fits
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import check_choice
from jaxmsm.model.msm import MSM
from jaxmsm.model.rates import half_lives

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _reported(field: str, doc: str) -> Any:
    return property(lambda self: getattr(self._estimate, field), doc=doc)


class FitResult:
    """Made by `fit`, `fit_many`, `load` and `update`, not directly. It never changes."""

    def __init__(self, estimate: Estimate, *history: pd.Series) -> None:
        self._estimate, self._history = estimate, History(history)

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return FitResult, (self._estimate, *self._history.pieces)

    status: str = _reported("status", '"converged" for a good fit; `message` explains any other.')
    message: str = _reported("message", "The status in words.")
    notes: tuple[str, ...] = _reported("notes", "Anything that a reader of the estimates should know.")
    method: str = _reported("method", "The filter behind every figure here.")
    optimizer: str = _reported("optimizer", "The optimiser's name.")
    evaluations: int = _reported("evaluations", "Likelihood evaluations, over all starts.")
    loglikelihood: float = _reported("loglikelihood", "Of all the returns, in their own units.")
    aic: float = _reported("aic", "Akaike's criterion.")
    bic: float = _reported("bic", "Schwarz's criterion.")
    nobs: int = _reported("nobs", "Returns that are not missing.")
    cov_type: str | None = _reported("cov_type", "The kind of standard errors.")
    zeros: str = _reported("zeros", 'How zero returns were scored: "keep", "censor" or "missing".')

    @property
    def name(self) -> Hashable:
        return self._history.pieces[0].name

    @property
    def k(self) -> int:
        return self._estimate.spec.k

    @property
    def is_exact(self) -> bool:
        """Whether the filter is exact whatever the parameters."""
        return self._estimate.kernel.is_exact

    @property
    def returns(self) -> pd.Series:
        return self._history.whole()

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._estimate.params, name="params")

    @property
    def param_cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.covariance, self.params.index, self.params.index, copy=True)

    @property
    def std_err(self) -> pd.Series:
        """NaN for a parameter that is fixed, on a bound or not identified; see `notes`."""
        return pd.Series(np.sqrt(np.diag(self._estimate.covariance)), self.params.index, name="std_err")

    @property
    def tvalues(self) -> pd.Series:
        """Against zero, and so NaN for a parameter that cannot be zero. For those, read `conf_int`."""
        testable = [may_be_zero(self._estimate.spec, name) for name in self.params.index]
        return (self.params / self.std_err).where(testable).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        return (self.tvalues.abs() / math.sqrt(2)).map(math.erfc).rename("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal-theory intervals, which miss with probability `alpha`, cut to each parameter's range."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1: 0.05 gives 95% intervals. Got {alpha!r}.")
        margin = -NormalDist().inv_cdf(alpha / 2) * self.std_err
        low, high = np.array([parameter_range(self._estimate.spec, name) for name in self.params.index]).T
        return pd.DataFrame(
            {"lower": np.maximum(self.params - margin, low), "upper": np.minimum(self.params + margin, high)}
        )

    @property
    def path(self) -> pd.DataFrame:
        """The iterates of the winning start. Until the final polish, their log-likelihoods may be nested's."""
        return pd.DataFrame(self._estimate.path).rename_axis("iteration")

    def summary(self) -> Summary:
        columns = {"estimate": self.params, "std_err": self.std_err}
        columns |= {"t": self.tvalues} if self.tvalues.notna().any() else {}
        table = pd.DataFrame(columns).join(self.conf_int().add_suffix("_95")).rename_axis("parameter")
        return describe(self.name, self._estimate, table)

    def __repr__(self) -> str:
        outcome = f"{self.status}, log-likelihood {self.loglikelihood:.3f}"
        return f"<FitResult {self.name!r}: {model_name(self._estimate)}; {outcome}>"

    @cached_property
    def model(self) -> MSM:
        """The fitted model, in float64, for the kernel layer."""
        if not self._estimate.is_usable:
            raise InputError(f"{self.name!r} has no fitted model; its status is {self.status}: {self.message}")
        return self._estimate.model()

    @property
    def _tracker(self) -> Tracker:
        return Tracker(self._estimate.kernel, self.model)

    @property
    def _values(self) -> np.ndarray:
        return self._estimate.scored(self.returns.to_numpy())

    @cached_property
    @in_float64
    def _ending(self) -> tuple[FilterState, float]:
        """The filter's state after the last return, and the log-likelihood that led there."""
        return self._tracker.state_after(self._values)

    @cached_property
    @in_float64
    def _filtered(self) -> states.Filtered:
        return self._tracker.table(states.filtered, self._values)

    @cached_property
    @in_float64
    def _smoothed(self) -> states.Paths:
        return states.smoothed(self._tracker, self._values)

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
    def log_scores(self) -> pd.Series:
        """Each return's log predictive density. They add up to `loglikelihood`."""
        return self._dated(np.where(np.isnan(self._values), np.nan, self._filtered.loglik), "log_score")

    @property
    @in_float64
    def pit(self) -> pd.Series:
        """Probability integral transforms: independent and uniform if the model is right."""
        return self._dated(risk.integral_transform(self._tracker, self._values), "pit")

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

    @in_float64
    def forecast(
        self, horizon: int = 1, *, start: Any = None, annualize: float | None = None, paths: int = 2000, seed: int = 0
    ) -> Forecast:
        """Variances 1..horizon steps ahead of the last date, or of every date from `start` on.

        They are in closed form, except that leverage needs `paths` simulations beyond one step.
        `annualize` is the number of returns in a year.
        """
        outlook, tracker = variance.Outlook(horizon, paths, seed), self._tracker
        if start is None:
            origins, table = (self._history.tail(1).index, variance.from_state(tracker, self._ending[0], outlook))
        else:
            first, values = position_of(self.returns.index, start), self._values
            origins = self.returns.index[first:]
            table = variance.from_every_origin(tracker, values[first:], tracker.state_after(values[:first])[0], outlook)
        return Forecast._of(table, origins, annualize, variance.is_simulated(self.model, horizon))

    @in_float64
    def risk(self, alpha: float = 0.01, horizon: int = 1, *, paths: int = 100_000, seed: int = 0) -> pd.DataFrame:
        """Value at risk and expected shortfall of the sum of the next 1..horizon returns, as positive losses.

        One step comes from the predictive mixture; longer horizons from `paths` simulations.
        """
        outlook = variance.Outlook(horizon, paths, seed)
        table = risk.risk_ahead([(self._tracker, self._ending[0])], risk.check_alpha(alpha), outlook)
        return pd.DataFrame(
            table, pd.RangeIndex(1, horizon + 1, name="horizon"), ["value_at_risk", "expected_shortfall"]
        )

    @in_float64
    def conditional_risk(self, alpha: float = 0.01) -> pd.DataFrame:
        """Each date's one-step value at risk and expected shortfall, and whether its return breached the first."""
        values = risk.one_step_risk(self._tracker, self._values, None, risk.check_alpha(alpha))
        table = pd.DataFrame(values, self.returns.index, ["value_at_risk", "expected_shortfall"])
        breach, missing = self._values < -values[:, 0], np.isnan(self._values)
        return table.assign(breach=pd.arrays.BooleanArray(breach, missing) if missing.any() else breach)

    @in_float64
    def update(self, new_returns: Any) -> "FitResult":
        """A new result whose filter has also seen `new_returns`. The parameters stay as they are.

        They may overlap the fit's returns, and must then agree with them.
        """
        fit, tracker = self._estimate, self._tracker
        later = self._history.continuation(new_returns)
        if later.empty:
            return self
        values = fit.scored(later.to_numpy())
        state, gain = tracker.state_after(values, self._ending[0])
        if not np.isfinite(gain):
            raise InputError("The new returns are impossible under this model; check their units.")
        count = int(np.isfinite(values).sum())
        fit = replace(fit, loglikelihood=fit.loglikelihood + gain, nobs=fit.nobs + count, added=fit.added + count)
        result = FitResult(fit, *self._history.extended(later).pieces)
        result.__dict__.update(model=self.model, _ending=(state, fit.loglikelihood))
        return result

    def _record(self) -> Record:
        return Record(self._estimate, self.returns)

    def save(self, path: PathLike) -> None:
        """Write the fit and its returns as versioned JSON, atomically. `jaxmsm.load` reads it back."""
        write_fits(path, [self._record()], panel=False)

    def plot(self, path: PathLike | None = None, *, alpha: float = 0.01, horizon: int = 250) -> "Figure":
        """Returns with volatility and VaR breaches, the components over time, and the forecast."""
        from jaxmsm import plots

        title = model_name(self._estimate) if self.name is None else f"{self.name}: {model_name(self._estimate)}"
        history = pd.concat(
            [self.returns.rename("return"), self.conditional_volatility, self.conditional_risk(alpha)], axis=1
        )
        forecast = self.forecast(horizon)
        term = pd.DataFrame({"single": forecast.variance.iloc[0], "cumulative": forecast.cumulative_variance.iloc[0]})
        return plots.finish(plots.overview(title, history, alpha, self.components(), self.half_lives, term), path)
