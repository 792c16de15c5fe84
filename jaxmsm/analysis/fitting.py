"""`fit` and `fit_many`."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.analysis.intake.continuation import Observed
from jaxmsm.analysis.intake.preparation import Given, for_fit, settled, share_of
from jaxmsm.analysis.intake.series import as_series, panel_members
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.progress import progress_display
from jaxmsm.analysis.remarks import warn_once, with_new
from jaxmsm.analysis.result import FitResult
from jaxmsm.covariates.clock import wall_seconds
from jaxmsm.errors import InputError, warn
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.options import FitOptions, Settings
from jaxmsm.estimation.procedure import estimate, failure
from jaxmsm.estimation.sample import Sample, UnusableSeries
from jaxmsm.io.fits.fingerprints import fingerprint, fingerprint_until_version_2
from jaxmsm.io.fits.journal import Journal, open_journal
from jaxmsm.io.fits.saved import Record, write_fits
from jaxmsm.io.prices.doubts import doubts_of
from jaxmsm.io.writing import PathLike, csv_text, write_text
from jaxmsm.model.factors.base import Factor
from jaxmsm.parallel.panels import estimate_locally, estimate_on_cluster
from jaxmsm.parallel.scheduler import run_task


def fit(
    returns: Any, k: int = 8, *, factors: Sequence[Factor] = (), inputs: PyTree = None, **options: Unpack[FitOptions]
) -> FitResult:
    """Fit MSM(k) to one series by maximum likelihood. NaN is a missing observation.

    Keywords, with their defaults:
        preset=None: "forecast" is the recommended model for forecasts and risk. Other keywords override its parts.
        D=2, probs=None: more multipliers, with equal, given or "free" probabilities.
        mean="zero", "constant" or "ar"; lags=None: for "ar", a count (1 by default) or a list of lags.
        x=None: regressors in the mean, aligned by date. Each row goes with the return of its own date.
        dist="normal", "t", "skewt", or a subclass of `Density`; leverage=False, "adaptive" or True.
        factors=(): instances of `Factor`. Their floating leaves are estimated, starting from the values given.
        inputs=None: what they read, as any pytree with a row per return. A table is aligned by date, and is an array.
        prior=None, "default", or a mapping such as {"b": (3, 0.5)} of centres and spreads.
        realized=None: a second measure of each return's variance, in any units. See `read_realized`.
        events=None: known dates that raise the variance, as {"earnings": dates} or from `read_events`. Each kind adds a
            parameter for the day of the reaction, and one for the next. The dates may lie ahead.
        implied=None: implied volatility, such as the VIX, dated as published. It adds the parameter `implied`.
        variance_x=None: regressors in the log variance, each with a slope `v_<name>`. A row is known before its return.
        seasonal=False: True adds a time-of-day factor, for intraday returns.
        method="auto": the filter. See `loglik`.
        optimizer="lbfgs", "adam", "nelder-mead", "grid", or any Optax transformation.
        fixed=None: parameters to hold, such as {"gamma_1": 1 / T}. Fixing all of them just evaluates.
        starts=None: one or more mappings of parameters, in place of the built-in search.
        zeros="auto", "keep", "censor" or "missing"; tick=None: the tick for censoring, in returns.
        cov_type="robust", "classic", "hac", or None to skip the standard errors.
        max_iterations=None: per start.
        device=None: "gpu", "gpu:1" or a `jax.Device` to search on. By default, `jax.default_device` or else the CPU.
        units=None: "percent" or "fraction", for losses as simple returns. By default they are judged from the size.
    """
    result = fit_settled(as_series(returns), {**options, "inputs": inputs}, settled(k, options, factors))
    result._estimate = _with_reading_notes(result._estimate, returns, result.name)
    return result


def _with_reading_notes(fitted: Estimate, returns: Any, name: Hashable) -> Estimate:
    return replace(fitted, notes=with_new(fitted.notes, doubts_of(returns, name)))


def fit_settled(series: pd.Series, given: Given, settings: Settings) -> FitResult:
    observed, sample = for_fit(series, given, settings.spec)
    fitted = run_task(estimate(sample, settings))
    for category, message in fitted.cautions:
        warn(message, category)
    return FitResult._of(Record(fitted, *observed))


def fit_many(
    panel: Any,
    k: int = 8,
    *,
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Unpack[FitOptions],
) -> PanelResult:
    """Fit each series of a DataFrame, a mapping or a 2-D array's columns, as `fit` would alone.

    A series that cannot be fitted gets a status and a message, and the rest go on.
    realized: a DataFrame or mapping of measures, matched by name. x: regressors, the same for every series.
    events: those with a ticker go to that series. implied: one series for all, or a table matched by name.
    output: a file that receives the fits as they finish (a table, if it ends in .csv). Run again with
        the same file, data and options to resume.
    progress: show progress on stderr; by default, only on a terminal.
    client: a `dask.distributed.Client` to spread the series over.
    """
    # With a client the device is the workers', and may be absent here.
    settings = settled(k, options if client is None else {**options, "device": None}).on(options.get("device"))
    members = panel_members(panel)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    with nullcontext() if output is None else open_journal(output, partial(_publish, output)) as journal:
        records = _fit_each(members, options, settings, journal, progress, client)
    warn_once_each((f"{record.returns.name}", record.estimate) for record in records)
    return PanelResult(records)


def _fit_each(
    members: dict[Hashable, Any],
    given: Given,
    settings: Settings,
    journal: Journal | None,
    progress: bool | None,
    client: Any,
) -> list[Record]:
    done: dict[Hashable, Record] = {}
    waiting: list[tuple[Observed, Sample, str]] = []
    for name, member in members.items():
        try:
            series = as_series(member)
            series.name = name
            observed, sample = for_fit(series, share_of(given, name, len(members) == 1), settings.spec)
        except UnusableSeries as error:
            done[name] = Record(failure(error, np.zeros(0), settings), pd.Series(dtype=float, name=name))
            continue

        keys = _fingerprints(observed, sample, settings)
        if journal and (earlier := journal.find(keys)):
            done[name] = Record(replace(earlier, units=settings.units), *observed, keys[0])
        else:
            waiting.append((observed, sample, keys[0]))

    def finished() -> list[Record]:
        return [done[name] for name in members if name in done]

    samples = [sample for _, sample, _ in waiting]
    outcomes = estimate_locally(samples, settings) if client is None else estimate_on_cluster(client, samples, settings)
    what = f"Fitting ({len(done)} settled already)" if done else "Fitting"
    with progress_display(what, len(waiting), progress) as advance:
        for position, fitted in outcomes:
            observed, _, key = waiting[position]
            name = observed.returns.name
            done[name] = record = Record(_with_reading_notes(fitted, members[name], name), *observed, key)
            if journal:
                journal.add(record, finished, len(done))
            advance()
    if journal:
        journal.close(finished())
    return finished()


def warn_once_each(fits: Iterable[tuple[str, Estimate]]) -> None:
    """One warning for each cause, however many fits raise it."""
    warn_once((category, label, message) for label, fitted in fits for category, message in fitted.cautions)


def _publish(output: PathLike, records: Sequence[Record]) -> None:
    if Path(output).suffix.lower() == ".csv":
        write_text(output, csv_text(PanelResult(records).to_frame()))
    else:
        write_fits(output, records, panel=True)


def _fingerprints(observed: Observed, sample: Sample, settings: Settings) -> list[str]:
    """Today's, and that of earlier releases' journals, which knew no drivers."""
    series, given, _ = observed
    options, dates, covariates = settings.keywords(), dates_of(series.index), sample.covariates
    times = None if dates is None else wall_seconds(dates)
    today = fingerprint(series.name, options, (sample.returns, times, *given.values()))
    if settings.spec.drivers:
        return [today]

    as_given = sample.returns, given.get("x")
    derived = [None if x is None else np.asarray(x) for x in (covariates.log_factor, covariates.log_measure)]
    return [today, fingerprint_until_version_2(series.name, options, sample.days, as_given, derived)]
