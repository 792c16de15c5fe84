"""`fit` and `fit_many`."""

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.analysis.intake.preparation import Given, as_sample, given_for
from jaxmsm.analysis.intake.realized import own_measure
from jaxmsm.analysis.intake.regressors import regressor_names
from jaxmsm.analysis.intake.series import as_series, panel_members
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.progress import progress_display
from jaxmsm.analysis.result import FitResult
from jaxmsm.covariates.clock import wall_seconds
from jaxmsm.errors import InputError, JaxmsmWarning
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.options import FitOptions, Settings, settle
from jaxmsm.estimation.procedure import estimate, failure
from jaxmsm.estimation.sample import Sample, UnusableSeries
from jaxmsm.io.fits.fingerprints import fingerprint, fingerprint_until_version_2
from jaxmsm.io.fits.journal import Journal, open_journal
from jaxmsm.io.fits.saved import Record, write_fits
from jaxmsm.io.writing import PathLike, csv_text, write_text
from jaxmsm.model.factors import Factor
from jaxmsm.model.factors.sealed import template_of
from jaxmsm.parallel.panels import estimate_locally, estimate_on_cluster
from jaxmsm.parallel.scheduler import run_task


def fit(
    returns: Any,
    k: int = 8,
    *,
    realized: Any = None,
    x: Any = None,
    factors: Sequence[Factor] = (),
    inputs: PyTree = None,
    **options: Unpack[FitOptions],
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
        seasonal=False: True adds a time-of-day factor, for intraday returns.
        method="auto": the filter. See `loglik`.
        optimizer="lbfgs", "adam", "nelder-mead", "grid", or any Optax transformation.
        fixed=None: parameters to hold, such as {"gamma_1": 1 / T}. Fixing all of them just evaluates.
        starts=None: one or more mappings of parameters, in place of the built-in search.
        zeros="auto", "keep", "censor" or "missing"; tick=None: the tick for censoring, in returns.
        cov_type="robust", "classic", "hac", or None to skip the standard errors.
        max_iterations=None: per start.
        units=None: "percent" or "fraction", for losses as simple returns. By default they are judged from the size.
    """
    series = as_series(returns)
    settings = settle(k, realized is not None, regressor_names(x), template_of(factors), **options)
    if inputs is not None and not settings.spec.factors:
        raise InputError("inputs are read by factors, and none were given. For regressors in the mean, use x.")
    return fit_settled(series, given_for(series, realized, x, inputs), settings)


def fit_settled(series: pd.Series, given: Given, settings: Settings) -> FitResult:
    fitted = run_task(estimate(as_sample(series, given, settings.spec.openings), settings))
    for category, message in fitted.cautions:
        warnings.warn(message, category, stacklevel=3)
    return FitResult._of(Record(fitted, series, None, *given))


def fit_many(
    panel: Any,
    k: int = 8,
    *,
    realized: Any = None,
    x: Any = None,
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Unpack[FitOptions],
) -> PanelResult:
    """Fit each series of a DataFrame, a mapping or a 2-D array's columns, as `fit` would alone.

    A series that cannot be fitted gets a status and a message, and the rest go on.
    realized: a DataFrame or mapping of measures, matched by name. x: regressors, the same for every series.
    output: a file that receives the fits as they finish (a table, if it ends in .csv). Run again with
        the same file, data and options to resume.
    progress: show progress on stderr; by default, only on a terminal.
    client: a `dask.distributed.Client` to spread the series over.
    """
    settings = settle(k, realized is not None, regressor_names(x), **options)
    members = panel_members(panel)
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    with nullcontext() if output is None else open_journal(output, partial(_publish, output)) as journal:
        records = _fit_each(members, realized, x, settings, journal, progress, client)
    warn_once_each((f"{record.returns.name}", record.estimate) for record in records)
    return PanelResult(records)


def _fit_each(
    members: dict[Hashable, Any],
    realized: Any,
    x: Any,
    settings: Settings,
    journal: Journal | None,
    progress: bool | None,
    client: Any,
) -> list[Record]:
    done: dict[Hashable, Record] = {}
    waiting: list[tuple[pd.Series, Sample, str, Given]] = []
    for name, member in members.items():
        try:
            series = as_series(member)
            series.name = name
            given = given_for(series, None if realized is None else own_measure(realized, name, len(members) == 1), x)
            sample = as_sample(series, given, settings.spec.openings)
        except UnusableSeries as error:
            done[name] = Record(failure(error, np.zeros(0), settings), pd.Series(dtype=float, name=name))
            continue
        key, former_key = _fingerprints(series, given, sample, settings)
        if journal and (earlier := journal.find([key, former_key])):
            done[name] = Record(replace(earlier, units=settings.units), series, key, *given)
        else:
            waiting.append((series, sample, key, given))

    def finished() -> list[Record]:
        return [done[name] for name in members if name in done]

    samples = [sample for _, sample, _, _ in waiting]
    outcomes = estimate_locally(samples, settings) if client is None else estimate_on_cluster(client, samples, settings)
    what = f"Fitting ({len(done)} settled already)" if done else "Fitting"
    with progress_display(what, len(waiting), progress) as advance:
        for position, fitted in outcomes:
            series, _, key, given = waiting[position]
            done[series.name] = Record(fitted, series, key, *given)
            if journal:
                journal.add(done[series.name], finished, len(done))
            advance()
    if journal:
        journal.close(finished())
    return finished()


def warn_once_each(fits: Iterable[tuple[str, Estimate]]) -> None:
    """One warning for each cause, however many fits raise it."""
    raised: dict[tuple[type[JaxmsmWarning], str], list[str]] = defaultdict(list)
    for label, fitted in fits:
        for category, message in fitted.cautions:
            wording = re.sub("[^ a-zA-Z]|e-", "", message)
            raised[category, wording].append(f"{label}: {message}")
    for (category, _), (first, *others) in raised.items():
        warnings.warn(first + (f" Likewise for {len(others)} more." if others else ""), category, stacklevel=3)


def _publish(output: PathLike, records: Sequence[Record]) -> None:
    if Path(output).suffix.lower() == ".csv":
        write_text(output, csv_text(PanelResult(records).to_frame()))
    else:
        write_fits(output, records, panel=True)


def _fingerprints(series: pd.Series, given: Given, sample: Sample, settings: Settings) -> tuple[str, str]:
    """Today's, and that of earlier releases' journals."""
    options, dates, covariates = settings.keywords(), dates_of(series.index), sample.covariates
    times = None if dates is None else wall_seconds(dates)
    as_given = sample.returns, given.regressors
    derived = [None if x is None else np.asarray(x) for x in (covariates.log_factor, covariates.log_measure)]
    return (
        fingerprint(series.name, options, (sample.returns, times, given.measure, given.regressors)),
        fingerprint_until_version_2(series.name, options, sample.days, as_given, derived),
    )
