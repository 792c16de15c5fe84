"""One series' forecasts out of sample, beside GARCH's."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.backtests.result import MSM, Backtest, Failure, failure_table, shortfall_columns
from jaxmsm.analysis.fitting import warn_once_each
from jaxmsm.analysis.intake.preparation import driver_windows, for_fit, settled
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.intake.sources.time_of_day import stretch_ahead
from jaxmsm.analysis.progress import progress_display
from jaxmsm.errors import InputError
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.regression import least_squares
from jaxmsm.estimation.sample import Sample, usable_scale
from jaxmsm.evaluation import rolling, scoring
from jaxmsm.evaluation.baselines import choose_baselines, predict_baseline
from jaxmsm.evaluation.risk_tests import risk_test_table
from jaxmsm.evaluation.tails import levels_for
from jaxmsm.evaluation.windows import Plan, Predictions, Window
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.frames import as_pandas
from jaxmsm.limits import MAX_HORIZON, check_count, check_result_size
from jaxmsm.model.covariates import Covariates

_DRIVERS_NOTE = (
    "The baselines see no drivers. MSM takes the dates of events as known in advance, and holds variance_x at its "
    "next row."
)
_SLOPES_NOTE = (
    "The baselines take their lags and regressors from least squares in each window, and every model's variances "
    "are scored against those residuals."
)


def backtest_series(
    returns: Any, k: int, plan: Plan, horizons: Sequence[int], paths: int, options: Mapping[str, Any]
) -> Backtest:
    returns, alpha = as_pandas(returns), plan.alpha
    if isinstance(returns, Mapping) or np.shape(returns)[1:] not in ((), (1,)):
        raise InputError("returns must be one series. To backtest a portfolio, give its weights or values too.")
    series, settings = as_series(returns), settled(k, options)
    kept = ~np.isnan(Sample(series.to_numpy()).scored(settings.zeros.policy).returns)
    usable_scale(series.to_numpy()[kept], estimating=True)
    (series, *_), sample = for_fit(series, options, settings.spec, kept)
    values = sample.returns
    windows = plan.windows(len(values))
    horizons = sorted({check_count("Each of horizons", each, 1, MAX_HORIZON) for each in np.atleast_1d(horizons)})
    if not horizons:
        raise InputError("horizons is empty; give at least one, such as (1, 20).")
    outlook, first = Outlook(horizons[-1], paths, plan.seed), windows[0].split
    models = [MSM, *choose_baselines(plan.baselines, sample.covariates.log_measure is not None)]
    stretch = stretch_ahead(series, settings.spec, outlook.horizon)
    count = len(values) - first
    check_result_size("The forecasts", len(models) * count * outlook.horizon, "Use shorter horizons.")
    shapes = count, (count, len(levels_for(alpha)), 2), (count, outlook.horizon)
    predictions = {model: Predictions._make(np.full(shape, np.nan) for shape in shapes) for model in models}
    failures: list[Failure] = []
    estimates, residuals = {}, values.copy()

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

    with progress_display("Backtesting", len(windows), plan.progress) as advance:
        for each, outcome in rolling.refit(sample, windows, settings):
            attempt(MSM, each, partial(predict_msm, outcome, each))
            seen, split = sample[each.first : each.stop], each.split - each.first
            shifts = least_squares(settings.spec, seen, split).shifts
            residuals[each.split : each.stop] -= shifts[split:]
            task = seen, split, shifts, "zero" if settings.spec.mean == "zero" else "constant", outlook.horizon, alpha
            for name in models[1:]:
                attempt(name, each, partial(predict_baseline, name, *task))
            advance()
    warn_once_each((f"The refit at {series.index[split]}", fitted) for split, fitted in estimates.items())
    # A model with no prediction at all would leave no dates to compare the others on.
    scorable = {model: made for model, made in predictions.items() if np.isfinite(made.log_score).any()}
    failed = failure_table(failures, list(scorable))
    tails = {model: made.tails for model, made in scorable.items()}
    losses = scoring.losses_of(scorable, residuals[first:], horizons)
    splits = sorted(estimates)
    return Backtest(
        scores=scoring.score_table(losses),
        tests=scoring.comparison_table(losses, MSM, plan.seed),
        coverage=scoring.coverage_table(tails, values[first:], alpha),
        risk_tests=risk_test_table(tails, values[first:], alpha, plan.seed),
        forecasts=pd.concat(
            {m: _dated(made, series.iloc[first:], horizons) for m, made in scorable.items()}, names=["model"]
        ),
        params=pd.DataFrame(
            [{"status": estimates[s].status, **estimates[s].params} for s in splits], series.index[splits]
        ),
        failures=failed,
        name=series.name,
        alpha=alpha,
        notes=((_SLOPES_NOTE,) if settings.spec.slopes else ())
        + ((_DRIVERS_NOTE,) if settings.spec.drivers else ())
        + tuple(
            f"Too few dates were scored to test the losses at horizon {horizon}, so they have no p-values."
            for horizon in scoring.untested_horizons(losses)
        ),
    )


def _dated(made: Predictions, returns: pd.Series, horizons: Sequence[int]) -> pd.DataFrame:
    """variance_h is for the sum of h returns, starting with that date's."""
    variances = {f"variance_{horizon}": made.variance[:, :horizon].sum(1) for horizon in horizons}
    columns = {"return": returns.to_numpy(), "log_score": made.log_score, "value_at_risk": made.tails[:, 0, 0]}
    return pd.DataFrame({**columns, **variances, **shortfall_columns(made.tails)}, returns.index)
