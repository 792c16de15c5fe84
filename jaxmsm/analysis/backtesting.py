"""Out-of-sample comparison with GARCH."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxmsm.analysis.fitting import warn_once_each
from jaxmsm.analysis.intake.preparation import driver_windows, for_fit, settled
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.intake.time_of_day import stretch_ahead
from jaxmsm.analysis.progress import progress_display
from jaxmsm.analysis.summary import Summary, note_lines, table_text
from jaxmsm.backends.precision import in_float64
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.options import FitOptions
from jaxmsm.estimation.regression import least_squares
from jaxmsm.estimation.sample import Sample, usable_scale
from jaxmsm.evaluation import rolling, scoring
from jaxmsm.evaluation.baselines import choose_baselines, predict_baseline
from jaxmsm.evaluation.windows import Predictions, Window, plan_windows
from jaxmsm.forecasting.risk import check_alpha
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import MAX_HORIZON, check_count, check_result_size, check_type
from jaxmsm.model.covariates import Covariates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MSM = "MSM"
_DRIVERS_NOTE = (
    "The baselines see no drivers. MSM takes the dates of events as known in advance, and holds variance_x at its "
    "next row."
)
_SLOPES_NOTE = (
    "The baselines take their lags and regressors from least squares in each window, and every model's variances "
    "are scored against those residuals."
)


@dataclass(frozen=True, eq=False)
class Backtest:
    """
    scores: per model, the total log score (higher is better) and mean QLIKE and MSE (lower is better).
    tests: per loss, horizon and model, Diebold-Mariano against MSM (positive favours MSM), and the
        p-value for belonging to the model confidence set.
    coverage: per model, its VaR breaches, with Kupiec's and Christoffersen's tests.
    forecasts: per model and date, what was predicted from the returns before that date.
    params: MSM's estimates, by the first date that each refit predicted.
    failures: the windows that a model could not fit. Their dates are left out of every model's scores.
    notes: anything else that a reader of the tables should know.
    """

    scores: pd.DataFrame
    tests: pd.DataFrame
    coverage: pd.DataFrame
    forecasts: pd.DataFrame
    params: pd.DataFrame
    failures: pd.DataFrame
    name: Any
    alpha: float
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        tests = self.tests.query("loss != 'mse'")
        sections = {
            "Scores: higher log score is better; lower QLIKE and MSE are better": self.scores,
            "Diebold-Mariano against MSM (positive favours MSM), and the model confidence set": tests,
            f"Coverage of the {100 * (1 - self.alpha):g}% one-step VaR": self.coverage,
        }
        failed = [f"{row.model} failed from {row.date}: {row.message}" for row in self.failures.itertuples()]
        parts = [f"{title}\n{table_text(table)}" for title, table in sections.items()]
        notes = [*self.notes, *failed[:5], *[f"{len(failed) - 5} more failed."] * (len(failed) > 5)]
        return Summary("\n\n".join([*parts, *note_lines(notes)]))

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Out-of-sample VaR breaches, and MSM's running lead in log score."""
        from jaxmsm import plots

        by_model = {model: self.forecasts.loc[model] for model in self.scores.index}
        return plots.finish(plots.contest(self.name, by_model.pop(_MSM), by_model, self.alpha), path)


@in_float64
def backtest(
    returns: Any,
    k: int = 8,
    *,
    window: int | None = None,
    scheme: str = "expanding",
    refit_every: int = 21,
    horizons: Sequence[int] = (1, 5, 20, 50),
    alpha: float = 0.01,
    baselines: Sequence[str] | None = None,
    paths: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Refit MSM and the baselines every `refit_every` steps, and score their forecasts.

    window: returns in the first fit; by default, half. scheme: "expanding" or "rolling".
    baselines: names, or "all". By default four GARCH models, and with a realised measure three that use it too.
    alpha: the VaR's tail probability. paths, seed: for the forecasts that have no closed form.
    Missing returns, and zeros="missing", are dropped for every model, since the baselines cannot skip them.
    Other keywords are those of `fit`.
    """
    series, alpha = as_series(returns), check_alpha(alpha)
    settings = settled(k, options)
    kept = ~np.isnan(Sample(series.to_numpy()).scored(settings.zeros.policy).returns)
    usable_scale(series.to_numpy()[kept], estimating=True)
    (series, *_), sample = for_fit(series, options, settings.spec, kept)
    values = sample.returns
    windows = plan_windows(len(values), window, scheme, refit_every)
    horizons = sorted({check_count("Each of horizons", each, 1, MAX_HORIZON) for each in np.atleast_1d(horizons)})
    if not horizons:
        raise InputError("horizons is empty; give at least one, such as (1, 20).")
    outlook, first = Outlook(horizons[-1], paths, seed), windows[0].split
    check_type("baselines", baselines, Iterable | None, "a list of names, or 'all'")
    models = [_MSM, *choose_baselines(baselines, sample.covariates.log_measure is not None)]
    stretch = stretch_ahead(series, settings.spec, outlook.horizon)
    count = len(values) - first
    check_result_size("The forecasts", len(models) * count * outlook.horizon, "Use shorter horizons.")
    predictions = {
        m: Predictions._make(np.full(shape, np.nan) for shape in (count, count, (count, outlook.horizon)))
        for m in models
    }
    failures, estimates, residuals = [], {}, values.copy()

    def attempt(model: str, window: Window, predict: Callable[[], Predictions]) -> None:
        try:
            for whole, part in zip(predictions[model], predict(), strict=True):
                whole[window.split - first : window.stop - first] = part
        except Exception as error:
            failures.append((model, series.index[window.split], str(error)))

    def predict_msm(outcome: Estimate | Exception, window: Window) -> Predictions:
        if isinstance(outcome, Exception):
            raise outcome
        estimates[window.split] = outcome
        times = stretch and np.log(stretch.ahead(window.split, window.stop, outlook.horizon))
        rows = window.stop - window.split + outlook.horizon - 1
        later = sample[window.split : window.split + rows].padded(rows)
        ahead = Covariates(times, drivers=driver_windows(later.covariates, settings.spec, outlook.horizon))
        return rolling.predict(outcome, sample, window, outlook, alpha, ahead)

    with progress_display("Backtesting", len(windows), progress) as advance:
        for each, outcome in rolling.refit(sample, windows, settings):
            attempt(_MSM, each, partial(predict_msm, outcome, each))
            seen, split = sample[each.first : each.stop], each.split - each.first
            shifts = least_squares(settings.spec, seen, split).shifts
            residuals[each.split : each.stop] -= shifts[split:]
            task = seen, split, shifts, "zero" if settings.spec.mean == "zero" else "constant", outlook.horizon, alpha
            for name in models[1:]:
                attempt(name, each, partial(predict_baseline, name, *task))
            advance()
    warn_once_each((f"The refit at {series.index[split]}", fitted) for split, fitted in estimates.items())
    if failures:
        warn(f"{len(failures)} fits failed, and their dates are not scored; see failures.", ConvergenceWarning)
    # A model with no prediction at all would leave no dates to compare the others on.
    scorable = {model: made for model, made in predictions.items() if np.isfinite(made.log_score).any()}
    if _MSM not in scorable:
        raise InputError(f"MSM failed in every window. The first: {failures[0][2]}")
    losses, splits = scoring.losses_of(scorable, residuals[first:], horizons), sorted(estimates)
    return Backtest(
        scores=scoring.score_table(losses),
        tests=scoring.comparison_table(losses, _MSM, seed),
        coverage=scoring.coverage_table(scorable, values[first:], alpha),
        forecasts=pd.concat(
            {m: _dated(made, series.iloc[first:], horizons) for m, made in scorable.items()}, names=["model"]
        ),
        params=pd.DataFrame(
            [{"status": estimates[s].status, **estimates[s].params} for s in splits], series.index[splits]
        ),
        failures=pd.DataFrame(failures, columns=["model", "date", "message"]).sort_values(
            "date", kind="stable", ignore_index=True
        ),
        name=series.name,
        alpha=alpha,
        notes=(_SLOPES_NOTE,) * bool(settings.spec.slopes)
        + (_DRIVERS_NOTE,) * bool(settings.spec.drivers)
        + tuple(
            f"Too few dates were scored to test the losses at horizon {horizon}, so they have no p-values."
            for horizon in scoring.untested_horizons(losses)
        ),
    )


def _dated(made: Predictions, returns: pd.Series, horizons: Sequence[int]) -> pd.DataFrame:
    """variance_h is for the sum of h returns, starting with that date's."""
    variances = {f"variance_{horizon}": made.variance[:, :horizon].sum(1) for horizon in horizons}
    columns = {"return": returns.to_numpy(), "log_score": made.log_score, "value_at_risk": made.value_at_risk}
    return pd.DataFrame(columns | variances, returns.index)
