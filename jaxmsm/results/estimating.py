"""`fit` and `fit_many`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.data.checks import Sample, UnusableSeries
from jaxmsm.data.clock import wall_seconds
from jaxmsm.data.series import as_series, doubts_of, panel_members
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import InputError, warn
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.panels import estimate_locally, estimate_on_cluster
from jaxmsm.fitting.prior import Prior
from jaxmsm.fitting.procedure import estimate, failure
from jaxmsm.fitting.scheduler import run_coroutine
from jaxmsm.fitting.settings import Settings
from jaxmsm.model.densities import Density
from jaxmsm.model.factors import Factor
from jaxmsm.progress import progress_display
from jaxmsm.results.fit import FitResult
from jaxmsm.results.journal import Journal, fingerprint, fingerprint_until_version_2, open_journal
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.remarks import warn_once, with_new
from jaxmsm.results.saved import Record, write_fits
from jaxmsm.terms.registry import Given, for_fit, settled, share_of
from jaxmsm.writing import PathLike, csv_text, write_text


@checks_keywords
def fit(
    returns: Any,
    k: int = 8,
    *,
    preset: str | None = None,
    D: int | None = None,
    probs: Sequence[float] | str | None = None,
    mean: str = "auto",
    lags: int | Sequence[int] | None = None,
    dist: str | type[Density] | Density = "auto",
    leverage: bool | str = "auto",
    seasonal: bool = False,
    prior: str | Prior | None = "auto",
    fixed: Mapping[str, float | str] | None = None,
    x: Any = None,
    realized: Any = None,
    events: Any = None,
    implied: Any = None,
    variance_x: Any = None,
    units: str | None = None,
    zeros: str = "auto",
    tick: float | None = None,
    method: str = "auto",
    optimizer: Any = "lbfgs",
    starts: Any = None,
    max_iterations: int | None = None,
    cov_type: str | None = "robust",
    device: Any = None,
    factors: Sequence[Factor] = (),
    inputs: PyTree = None,
) -> FitResult:
    """Fit a Markov-Switching Multifractal model to one series of returns.

    With no keywords this is Calvet and Fisher's model, by maximum likelihood. For forecasts and risk, use
    ``preset="forecast"``.

    Parameters
    ----------
    returns : Series or array
        Log returns, oldest first, in any units. NaN is a missing return. A polars or Arrow table serves too, here and
        wherever pandas does; its first column of dates becomes the index.
    k : int, default 8
        The number of volatility components.
    preset : "forecast", optional
        Stands for ``mean="constant", dist="skewt", leverage="adaptive", prior="default"``. Any of those four that you
        give overrides it.
    D : int, optional
        How many values a component can take: two, or as many as `probs` has. More than two are named `m1` to `mD`, in
        rising order, and have mean one.
    probs : list of float or "free", optional
        The probabilities of those values, equal by default. "free" estimates them, as `p1` to `pD`.
    mean : {"auto", "zero", "constant", "ar"}
        "constant" adds `mu`, and "ar" adds `mu` and `ar_1`. "auto" is zero, unless the preset, `lags` or `x` ask for
        more.
    lags : int or list of int, optional
        The lags of an autoregressive mean: a count, or a list such as ``[1, 5]``.
    dist : {"auto", "normal", "t", "skewt"} or Density
        The law of the innovations. "t" adds `nu`, and "skewt" adds `nu` and `skew`. "auto" is the preset's, or normal.
    leverage : {"auto", "adaptive", True, False}
        Whether losses raise volatility more than gains, with the parameters `lam` and `theta`. True is a plainer form
        than "adaptive", and can drift out of sample. "auto" is the preset's, or none.
    seasonal : bool, default False
        Whether volatility depends on the time of day. For intraday returns.
    prior : "auto", "default", mapping or None
        With a prior, the estimate is the posterior's mode. A mapping gives each name a centre and a spread in its own
        units, as in ``{"b": (3, 0.5)}``. "auto" is the preset's, or none.
    fixed : mapping, optional
        Parameters to hold at the given values; hold them all to just evaluate. ``{"gamma_1": "1/T"}`` ties the slowest
        rate to the series' length.
    x : table, optional
        Regressors in the mean, matched by date. Each row goes with the return of its own date. A slope takes its
        column's name, after ``x_`` if a parameter has that name.
    realized : Series, optional
        A second measure of each return's variance, in any units, as from `read_realized`. It is matched by date, and
        may have gaps. It adds `xi`, `phi`, `delta_1`, `delta_2` and `s`.
    events : mapping or table, optional
        Known dates that raise the variance, as in ``{"earnings": dates}``, or from `read_events`. They may lie ahead.
        Each name adds a step in the log variance for the day of the reaction, and one, ``<name>_after``, for the next.
    implied : Series, optional
        Implied volatility such as the VIX, in percent a year or as a fraction, dated as published. It is lagged for
        you, and adds the parameter `implied`.
    variance_x : table, optional
        Regressors in the log variance, each with a slope ``v_<column>``. A row must be known before its return.
    units : "percent" or "fraction", optional
        Those of the returns. They change no estimate, and matter for losses as simple returns. By default they are
        judged from the returns' size.
    zeros : {"auto", "keep", "censor", "missing"}
        How a return of exactly zero is scored: like any other, as a move of under half a `tick`, or not at all. "auto"
        keeps zeros unless they leave the likelihood without an ordinary maximum.
    tick : float, optional
        The smallest move, in the returns' units. By default it is judged from the moves near each zero.
    method : str, default "auto"
        The filter, as in `loglik`. "grouped" needs ``fixed={"b": 1}``.
    optimizer : {"lbfgs", "adam", "nelder-mead", "grid"} or Optax transformation
        A transformation sees the mean loss per return, over a vector of coordinates of order one. It may ask for
        `value`, `grad` and `value_fn`, but may not wrap the parameters as `lookahead` does.
    starts : mapping or list of mappings, optional
        Values to start from, such as another fit's `params`, in place of the built-in search. They may be partial.
    max_iterations : int, optional
        The most steps from each start.
    cov_type : {"robust", "classic", "hac", None}
        Standard errors by the sandwich, the inverse Hessian or Newey and West, or none.
    device : str or jax.Device, optional
        Where to search, such as "gpu" or "gpu:1". By default, `jax.default_device` or else the CPU.
    factors : list of Factor, optional
        Your own factors in the variance. Their floating leaves are estimated, starting from the values given.
    inputs : pytree, optional
        What those factors read, with a row for each return. A table is matched by date, and arrives as an array.

    Returns
    -------
    FitResult
        The estimates, in the returns' units, with methods for forecasts and risk.

    Raises
    ------
    InputError
        If the series cannot be fitted, or a keyword is wrong. The message names the cause.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500")
    >>> res = jaxmsm.fit(returns, preset="forecast")
    >>> res.params[["m0", "sigma", "nu"]].round(2).to_dict()
    {'m0': 1.25, 'sigma': 1.19, 'nu': 10.26}
    """
    options = passed_on(locals(), "returns", "k", "factors")
    result = fit_settled(as_series(returns), options, settled(k, options, factors))
    result._estimate = _with_reading_notes(result._estimate, returns, result.name)
    return result


def _with_reading_notes(fitted: Estimate, returns: Any, name: Hashable) -> Estimate:
    return replace(fitted, notes=with_new(fitted.notes, doubts_of(returns, name)))


def fit_settled(series: pd.Series, given: Given, settings: Settings) -> FitResult:
    observed, sample = for_fit(series, given, settings.structure)
    fitted = run_coroutine(estimate(sample, settings))
    for category, message in fitted.cautions:
        warn(message, category)
    return FitResult._of(Record(fitted, *observed))


@checks_keywords
def fit_many(
    panel: Any,
    k: int = 8,
    *,
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    preset: str | None = None,
    D: int | None = None,
    probs: Sequence[float] | str | None = None,
    mean: str = "auto",
    lags: int | Sequence[int] | None = None,
    dist: str | type[Density] | Density = "auto",
    leverage: bool | str = "auto",
    seasonal: bool = False,
    prior: str | Prior | None = "auto",
    fixed: Mapping[str, float | str] | None = None,
    x: Any = None,
    realized: Any = None,
    events: Any = None,
    implied: Any = None,
    variance_x: Any = None,
    units: str | None = None,
    zeros: str = "auto",
    tick: float | None = None,
    method: str = "auto",
    optimizer: Any = "lbfgs",
    starts: Any = None,
    max_iterations: int | None = None,
    cov_type: str | None = "robust",
    device: Any = None,
) -> PanelResult:
    """Fit many series at once, each as `fit` would alone.

    A series that cannot be fitted gets a `status` and a `message`, and the rest go on.

    Parameters
    ----------
    panel : DataFrame, mapping or 2-D array
        Log returns in any units, with a column for each series. They may differ in their dates.
    k : int, default 8
        The number of volatility components.
    output : str or path, optional
        A file that receives the fits as they finish: a table if it ends in .csv, and otherwise one for `load`. After an
        interruption, the same call fits only the unfinished series.
    progress : bool, optional
        Whether to show progress on stderr. By default, only on a terminal or in a notebook.
    client : dask.distributed.Client, optional
        A cluster to spread the series over.
    preset, D, probs, mean, lags, dist, leverage, seasonal, prior, fixed
        The model, as in `fit`.
    x, realized, events, implied, variance_x, units
        As in `fit`. `x` and `variance_x` serve every series, and `realized` is matched by name. Events with a ticker go
        to that series, and others to all. `implied` is one series for all, or a table that is matched by name.
    zeros, tick, method, optimizer, starts, max_iterations, cov_type, device
        The estimation, as in `fit`.

    Returns
    -------
    PanelResult
        A mapping from each series' name to its `FitResult`.

    Examples
    --------
    >>> panel = {name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")}
    >>> jaxmsm.fit_many(panel, preset="forecast").to_frame()[["status", "nobs", "m0"]].round(2)
               status  nobs    m0
    name
    sp500   converged  5030  1.25
    nasdaq  converged  5030  1.25
    """
    options = passed_on(locals(), "panel", "k", "output", "progress", "client")
    # With a client the device is the workers', and may be absent here.
    settings = settled(k, options if client is None else {**options, "device": None}).on(device)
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
            observed, sample = for_fit(series, share_of(given, name, len(members) == 1), settings.structure)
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
    options = settings.keywords()
    dates = dates_of(series.index)
    covariates = sample.covariates
    times = None if dates is None else wall_seconds(dates)
    today = fingerprint(series.name, options, (sample.returns, times, *given.values()))
    if settings.structure.drivers:
        return [today]

    as_given = sample.returns, given.get("x")
    derived = [None if x is None else np.asarray(x) for x in (covariates.log_factor, covariates.log_measure)]
    return [today, fingerprint_until_version_2(series.name, options, sample.days, as_given, derived)]
