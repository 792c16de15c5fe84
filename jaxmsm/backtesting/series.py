"""Backtest one series' forecasts, beside the GARCH family's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_count
from jaxmsm.backtesting import scoring
from jaxmsm.backtesting.baselines import choose_baselines, predict_baseline
from jaxmsm.backtesting.result import MSM, Backtest, Failure, failure_table, shortfall_columns
from jaxmsm.backtesting.windows import Plan, Predictions, Window
from jaxmsm.data.checks import Sample, usable_scale
from jaxmsm.data.series import as_series
from jaxmsm.errors import InputError
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.procedure import estimate
from jaxmsm.fitting.regression import least_squares
from jaxmsm.fitting.scheduler import run_coroutines
from jaxmsm.fitting.settings import Settings
from jaxmsm.frames import as_pandas
from jaxmsm.inference import variance
from jaxmsm.inference.futures import Origin
from jaxmsm.inference.risk import levels_for, past_distributions, tails_of
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import MAX_HORIZON, check_result_size
from jaxmsm.model.covariates import Covariates
from jaxmsm.progress import progress_display
from jaxmsm.results.estimating import warn_once_each
from jaxmsm.results.risk_tests import risk_test_table
from jaxmsm.terms.registry import driver_windows, for_fit, settled
from jaxmsm.terms.time_of_day import stretch_ahead

# Steps between full searches. The refits in between start from the latest search's maximum.
_SEARCH_EVERY = 250


def refit(
    sample: Sample, windows: Sequence[Window], settings: Settings
) -> Iterator[tuple[Window, Estimate | Exception]]:
    """Each window's fit, as it finishes. No fit draws on returns after its own split."""
    settings = replace(settings, cov_type=None)
    leaders: list[Window] = []
    led_by = {}
    for window in windows:
        if not leaders or window.split - leaders[-1].split >= _SEARCH_EVERY:
            leaders.append(window)
        else:
            led_by[window] = leaders[-1]
    longest = max(window.split - window.first for window in windows)
    starts: dict[Window, Settings] = {}
    for group in (leaders, list(led_by)):
        fits = (
            estimate(sample[w.first : w.split].padded(longest), starts.get(led_by.get(w, w), settings)) for w in group
        )
        for position, outcome in run_coroutines(fits, len(group), longest):
            if group is leaders and isinstance(outcome, Estimate) and outcome.status == "converged":
                starts[group[position]] = replace(settings, starts=[outcome.params])
            yield group[position], outcome


def predict(
    fitted: Estimate, sample: Sample, window: Window, outlook: variance.ForecastOptions, alpha: float, ahead: Covariates
) -> Predictions:
    eve = Origin.start(fitted.filter, fitted.model()).after(sample[window.first : window.split - 1])[0]
    origin = eve.after(sample[window.split - 1 : window.split])[0]
    later = sample[window.split : window.stop]
    scores = origin.table(lambda _filter, _model, steps: steps.log_score, later)
    variances = variance.from_every_origin(eve, sample[window.split - 1 : window.stop - 1], outlook, ahead)
    return Predictions(scores, tails_of(past_distributions(origin, later)[0], levels_for(alpha)), variances)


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
    (series, *_), sample = for_fit(series, options, settings.structure, kept)
    values = sample.returns
    windows = plan.windows(len(values))
    horizons = sorted({check_count("Each of horizons", each, 1, MAX_HORIZON) for each in np.atleast_1d(horizons)})
    if not horizons:
        raise InputError("horizons is empty; give at least one, such as (1, 20).")
    outlook, first = ForecastOptions(horizons[-1], paths, plan.seed), windows[0].split
    models = [MSM, *choose_baselines(plan.baselines, sample.covariates.log_measure is not None)]
    stretch = stretch_ahead(series, settings.structure, outlook.horizon)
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
        ahead = Covariates(times, drivers=driver_windows(later.covariates, settings.structure, outlook.horizon))
        return predict(outcome, sample, window, outlook, alpha, ahead)

    with progress_display("Backtesting", len(windows), plan.progress) as advance:
        for each, outcome in refit(sample, windows, settings):
            attempt(MSM, each, partial(predict_msm, outcome, each))
            seen, split = sample[each.first : each.stop], each.split - each.first
            shifts = least_squares(settings.structure, seen, split).shifts
            residuals[each.split : each.stop] -= shifts[split:]
            task = (
                seen,
                split,
                shifts,
                "zero" if settings.structure.mean == "zero" else "constant",
                outlook.horizon,
                alpha,
            )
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
        notes=((_SLOPES_NOTE,) if settings.structure.slopes else ())
        + ((_DRIVERS_NOTE,) if settings.structure.drivers else ())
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
