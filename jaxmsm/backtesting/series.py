"""Backtest one series' forecasts, beside the GARCH family's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.backtesting.baselines import choose_baselines, predict_baseline
from jaxmsm.backtesting.origins import sums_from_every_origin
from jaxmsm.backtesting.result import (
    Backtest,
    Entries,
    Failure,
    LaterRecord,
    comparison_table,
    coverage_table,
    failure_table,
    gain_notes,
    losses_of,
    params_table,
    refit_label,
    score_table,
    shortfall_columns,
    untested_horizons,
)
from jaxmsm.backtesting.windows import LaterTails, Periods, Plan, Predictions, Window, check_horizons
from jaxmsm.data.adapters import Data, in_windows
from jaxmsm.data.checks import usable_scale
from jaxmsm.data.series import about, as_series
from jaxmsm.data.table import Table
from jaxmsm.errors import InputError, Message, emit_once_each
from jaxmsm.fitting.blocks import estimate_locally, one_by_one
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.settings import Settings, settle
from jaxmsm.fitting.starts import Line, least_squares
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_pandas
from jaxmsm.inference import variance
from jaxmsm.inference.risk import levels_for, log_scores, past_distributions, rescaled, tails_of
from jaxmsm.inference.variance import ForecastOptions, Origin
from jaxmsm.limits import check_result_size
from jaxmsm.model.covariates import MEASURE, REGRESSORS, Covariates, Sample
from jaxmsm.progress import progress_display
from jaxmsm.results.calibration import Calibrator
from jaxmsm.results.estimating import Taken, take_in
from jaxmsm.results.statistics import risk_test_table

# Steps between full searches. The refits in between start from the latest search's maximum.
_SEARCH_EVERY = 250
_DRIVERS_NOTE = (
    "The baselines see no drivers. MSM takes the dates of events as known in advance, forecasts implied "
    "volatility, and holds any other data at its next row."
)
_SLOPES_NOTE = (
    "The baselines take their lags and regressors from least squares in each window, and every model's variances "
    "are scored against those residuals."
)
_HELD_NOTE = "In the risk beyond one step, every model holds the regressors at their next row."


def refit(taken: Taken, windows: Sequence[Window], settings: Settings) -> Iterator[tuple[Window, Estimate | Exception]]:
    """Yield each window's fit as it finishes. No fit draws on returns after its own split."""
    longest = max(window.split - window.first for window in windows)
    settings = replace(settings, cov_type=None, least_length=longest)
    searched: list[Window] = []
    started_from = {}
    for window in windows:
        if not searched or window.split - searched[-1].split >= _SEARCH_EVERY:
            searched.append(window)
        else:
            started_from[window] = searched[-1]
    starts: dict[Window, Settings] = {}
    for group in (searched, list(started_from)):
        jobs = [(taken.between(w.first, w.split), starts.get(started_from.get(w, w), settings)) for w in group]
        for position, outcome in one_by_one(estimate_locally(jobs)):
            if group is searched and isinstance(outcome, Estimate) and outcome.status == "converged":
                starts[group[position]] = replace(settings, starts=[outcome.params])
            yield group[position], outcome


def predict(
    fitted: Estimate | Exception,
    sample: Sample,
    window: Window,
    options: variance.ForecastOptions,
    alpha: float,
    ahead: Covariates,
) -> Predictions:
    if isinstance(fitted, Exception):
        raise fitted
    before = _before_last_row(fitted, sample, window)
    origin = before.after(sample[window.split - 1 : window.split])[0]
    later = sample[window.split : window.stop]
    scores = np.array(origin.table(lambda _filter, _model, steps: steps.log_score, later))
    mixtures, ratios = past_distributions(origin, later), np.ones(len(later))
    if calibrator := Calibrator.of(fitted, sample[window.first : window.stop - 1]):
        first = window.split - 1 - window.first
        ahead = calibrator.applied(ahead, first, options.horizon)
        ratios = np.exp(calibrator.log_multipliers(first, 1)[:, 0] / 2)
    variances = variance.from_every_origin(before, sample[window.split - 1 : window.stop - 1], options, ahead)
    if ahead.log_factor is not None:
        # The filter knows each return's time, but its forecast could not foresee a halt or a half day.
        ratios *= np.exp(np.asarray(ahead.log_factor)[:, 0] - np.asarray(later.covariates.log_factor))
    if (ratios != 1).any():
        mixtures = rescaled(mixtures, ratios)
        scores = np.where(ratios == 1, scores, log_scores(mixtures, origin.model, later.returns))
    return Predictions(scores, tails_of(mixtures, levels_for(alpha)), variances)


def _before_last_row(fitted: Estimate, sample: Sample, window: Window) -> Origin:
    return Origin.start(fitted.filter, fitted.model()).after(sample[window.first : window.split - 1])[0]


def predict_later(fitted: Estimate, sample: Sample, window: Window, ahead: Covariates, periods: Periods) -> LaterTails:
    """Simulate the risk over several steps from the evening before each of a window's later dates."""
    if calibrator := Calibrator.of(fitted, sample[window.first : window.stop - 1]):
        ahead = calibrator.applied(ahead, window.split - 1 - window.first, periods.longest)
    if (regressors := sample[window.split : window.stop].covariates.regressors) is not None:
        ahead = ahead.with_data(REGRESSORS, np.repeat(regressors[:, None], periods.longest, 1))
    origins = sample[window.split - 1 : window.stop - 1]
    batches = sums_from_every_origin(_before_last_row(fitted, sample, window), origins, ahead, periods)
    return np.concatenate(list(map(periods.tails_of, batches)))


class _BaselineWindow:
    """This is one baseline in one window, whose mean takes the lags and regressors of our reference."""

    def __init__(self, name: str, structure: Structure, seen: Sample, split: int, line: Line, plan: Plan) -> None:
        mean, regression = "zero" if structure.mean == "zero" else "constant", structure.regression
        self.predict = cache(partial(predict_baseline, name, seen, split, line.shifts, mean, alpha=plan.alpha))
        self.ar = np.zeros(len(regression.ar))
        self.ar[[lag - 1 for lag in regression.lags]] = [line.params[own] for own in regression.ar_names]

    def later(self, horizon: int, periods: Periods) -> LaterTails:
        """Give the risk over several steps. The fit for the variances' `horizon` serves, unless that is too short."""
        later = self.predict(max(horizon, periods.longest)).later
        assert later is not None
        return later(periods._replace(ar=self.ar))


class _Model(NamedTuple):
    """One of our models, with its data on the dates that are scored."""

    settings: Settings
    table: Table
    sample: Sample
    warnings: Sequence[Message]

    @classmethod
    def of(cls, series: pd.Series, settings: Settings, data: Data) -> Self:
        kept = ~np.isnan(Sample(series.to_numpy()).scored(settings.zeros.policy).returns)
        usable_scale(series.to_numpy()[kept], estimating=True)
        return cls(settings, *take_in(Table.of(series), data, settings.structure.terms, kept))

    def known_ahead(self, first: int, horizon: int) -> Covariates:
        """Give what was known of the steps ahead before each row from `first` on."""
        later = self.sample[first:].padded(len(self.sample) - first + horizon - 1)
        return self.settings.structure.terms.known_ahead(later.covariates, horizon, self.table, first)


class _Record:
    """Every model's predictions from row `first` on, and the windows that failed."""

    def __init__(self, names: Sequence[str], dates: pd.Index, first: int, horizon: int, alpha: float) -> None:
        count = len(dates) - first
        check_result_size("The forecasts", len(names) * count * horizon, "Use shorter horizons.")
        empty = Predictions(np.empty(count), np.empty((count, len(levels_for(alpha)), 2)), np.empty((count, horizon)))
        self.predictions = {name: jax.tree.map(partial(np.full_like, fill_value=np.nan), empty) for name in names}
        self.failures: list[Failure] = []
        self.dates, self.first = dates, first

    def attempt(self, name: str, window: Window, predict: Callable[[], Predictions]) -> bool:
        """Record one window's predictions or its failure, and say whether it succeeded."""
        try:
            for whole, part in zip(self.predictions[name][:3], predict()[:3], strict=True):
                whole[window.split - self.first : window.stop - self.first] = part
        except Exception as error:
            self.failures.append((name, self.dates[window.split], str(error)))
            return False
        return True


def backtest_series(returns: Any, entries: Entries, is_named: bool, plan: Plan, horizons: Sequence[int]) -> Backtest:
    returns, alpha = as_pandas(returns), plan.alpha
    if isinstance(returns, Mapping) or np.shape(returns)[1:] not in ((), (1,)):
        raise InputError("returns must be one series. To backtest a portfolio, give its weights or values too.")
    series, ours = as_series(returns), {}
    for name, (spec, data) in entries.items():
        with about(name) if is_named else nullcontext():
            ours[name] = _Model.of(series, settle(spec, data), data)
    if len({len(model.sample) for model in ours.values()}) > 1:
        raise InputError(
            "Only some of the Specs have zeros='missing', so they would score other returns; give it to all."
        )
    reference, (settings, table, sample, _) = next(iter(ours.items()))
    # The baselines take the mean of the reference, and the first realised measure that any of ours has.
    measures = (model.sample.covariates.log_measure for model in ours.values())
    sample = replace(
        sample, covariates=sample.covariates.with_data(MEASURE, next((x for x in measures if x is not None), None))
    )
    baselines = choose_baselines(plan.baselines, sample.covariates.log_measure is not None)
    series, values, windows = table.series, sample.returns, plan.windows(len(sample))

    horizons = check_horizons(horizons)
    options, first = ForecastOptions(horizons[-1], plan.paths, plan.seed), windows[0].split
    record = _Record([*ours, *baselines], series.index, first, options.horizon, alpha)
    estimates: dict[str, dict[int, Estimate]] = {name: {} for name in ours}
    residuals, later = values.copy(), LaterRecord(plan, series.index, first)

    with progress_display("Backtesting", len(windows) * len(ours), plan.progress) as advance:
        for name, model in ours.items():
            known = model.known_ahead(first, options.horizon)
            known_later = later.periods and model.known_ahead(first, later.periods.longest)
            for window, outcome in refit(Taken(model.table, model.sample, model.warnings), windows, model.settings):
                rows = itemgetter(slice(window.split - first, window.stop - first))
                (ahead, further), given = jax.tree.map(rows, (known, known_later)), (outcome, model.sample, window)
                if record.attempt(name, window, partial(predict, *given, options, alpha, ahead)):
                    later.attempt(name, window, partial(predict_later, cast(Estimate, outcome), *given[1:], further))
                estimates[name] |= {window.split: outcome} if isinstance(outcome, Estimate) else {}
                # The baselines are fitted while our next refits run.
                if name == reference:
                    seen, split = sample[window.first : window.stop], window.split - window.first
                    line = least_squares(settings.structure, seen, split)
                    residuals[window.split : window.stop] -= line.shifts[split:]
                    for baseline in baselines:
                        own = _BaselineWindow(baseline, settings.structure, seen, split, line, plan)
                        if record.attempt(baseline, window, partial(own.predict, options.horizon)):
                            later.attempt(baseline, window, partial(own.later, options.horizon))
                advance()
    emit_once_each(
        note.about(refit_label(name, series.index[split]))
        for name, found in estimates.items()
        for split in sorted(found)
        for note in (*ours[name].warnings, *found[split].notes)
    )

    # A model with no prediction at all would leave no dates to compare the others on.
    scorable = {name: made for name, made in record.predictions.items() if np.isfinite(made.log_score).any()}
    failed = failure_table(record.failures, ours, scorable)
    tails = {name: made.tails for name, made in scorable.items()}
    losses = losses_of(scorable, residuals[first:], horizons)
    forecasts = {name: _dated(made, series.iloc[first:], horizons) for name, made in scorable.items()}
    notes = [_SLOPES_NOTE] * bool(settings.structure.slopes) + [_DRIVERS_NOTE] * any(map(_has_drivers, ours.values()))
    notes += [_HELD_NOTE] * bool(later.periods and any(REGRESSORS in model.table.columns for model in ours.values()))
    untested = "Too few dates were scored to test the losses at horizon {}, so they have no p-values."
    test = Backtest(
        scores=score_table(losses),
        tests=comparison_table(losses, reference, plan.seed),
        coverage=coverage_table(tails, values[first:], alpha),
        risk_tests=risk_test_table(tails, values[first:], alpha, plan.seed),
        forecasts=pd.concat(forecasts, names=["model"]),
        params=params_table({name: _params(found, series.index) for name, found in estimates.items()}, is_named),
        failures=failed,
        name=series.name,
        alpha=alpha,
        notes=(*notes, *map(untested.format, untested_horizons(losses)), *gain_notes(tails)),
    )
    return later.added_to(test, tails, partial(_sums_ahead, values[first:]))


def _sums_ahead(returns: Float[np.ndarray, " n"], horizon: int) -> Float[np.ndarray, " n"]:
    return in_windows(np.pad(returns, (0, horizon - 1), constant_values=np.nan), horizon).sum(1)


def _has_drivers(model: _Model) -> bool:
    return bool(model.table.columns.keys() - {MEASURE, REGRESSORS})


def _params(estimates: Mapping[int, Estimate], dates: pd.Index) -> pd.DataFrame:
    splits = sorted(estimates)
    return pd.DataFrame([{"status": estimates[n].status, **estimates[n].params} for n in splits], dates[splits])


def _dated(made: Predictions, returns: pd.Series, horizons: Sequence[int]) -> pd.DataFrame:
    """Tabulate a model's predictions. variance_h is for the sum of h returns, starting with that date's."""
    variances = {f"variance_{horizon}": made.variance[:, :horizon].sum(1) for horizon in horizons}
    columns = {"return": returns.to_numpy(), "log_score": made.log_score, "value_at_risk": made.tails[:, 0, 0]}
    return pd.DataFrame({**columns, **variances, **shortfall_columns(made.tails)}, returns.index)
