"""Run the `forecast` and `simulate` commands."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.arguments import check_count
from jaxmsm.backends.devices import in_float64
from jaxmsm.cli.data import one_percent, warn_of_unstated_fractions
from jaxmsm.cli.job import Job, suggest_preset, working
from jaxmsm.cli.reports import (
    alpha_entry,
    by_horizon,
    files_per_series,
    labelled_rows,
    percentages,
    plot_each,
    side_by_side,
    title_of,
)
from jaxmsm.cli.terminal import tell
from jaxmsm.errors import InputError
from jaxmsm.fitting.spec import Spec
from jaxmsm.limits import MAX_OBSERVATIONS
from jaxmsm.model.covariates import MEASURE, NO_COVARIATES, TIME_OF_DAY
from jaxmsm.results.fit import FitResult, fitted_of
from jaxmsm.results.saved import headline
from jaxmsm.results.summary import note_lines, table_text
from jaxmsm.terms.time_of_day import TimeOfDay
from jaxmsm.text import number
from jaxmsm.writing import csv_text

_HIDDEN_COLUMNS = ["variance", "cumulative_variance"]


class RiskOptions(NamedTuple):
    levels: list[float]
    side: str
    simple: bool


class Report(NamedTuple):
    document: dict[str, Any]
    table: pd.DataFrame  # for --output
    simulated: bool


def run_forecast(
    job: Job, k: int | None, position: RiskOptions, every_origin: bool, paths: int | None, **options: Any
) -> None:
    if every_origin and options["posterior"]:
        raise InputError("The posterior has seen every return, so --posterior cannot go with --every-origin.")
    fits = {name: FitResult(fitted) for name, fitted in job.fits(k).items()}
    options |= {} if paths is None else {"paths": paths}
    usable = {name: fit for name, fit in fits.items() if fitted_of(fit).is_usable or len(fits) == 1}
    if not usable:
        raise InputError("No series has a fitted model.")
    suggest_preset(fit.prior for fit in usable.values())
    warn_of_unstated_fractions(map(fitted_of, usable.values()) if position.simple else ())
    with working("Forecasting"):
        own: dict[Hashable, dict[str, Any]] = {
            name: options | {"data": fitted_of(fit).terms.for_series(job.ahead, name, fits)}
            for name, fit in usable.items()
        }
        reports = {name: _report(fit, position, every_origin, own[name]) for name, fit in usable.items()}
    meaning = _explanation(position, usable.values(), reports.values(), options["posterior"])
    plot = partial(
        plot_each, fits, alpha=position.levels[0], horizon=options["horizon"], posterior=options["posterior"]
    )
    if len(fits) == 1:
        ((document, table, _),) = reports.values()
        (fit,) = fits.values()
        lines = [title_of(fit), table_text(document["forecast"].drop(columns=_HIDDEN_COLUMNS))]
        notes = [f"From {number(document['origin'])}. {meaning}"]
    else:
        failures = [headline(fitted_of(fit)) for name, fit in fits.items() if name not in usable]
        document = {"forecasts": [report.document for report in reports.values()], "failures": failures}
        table = pd.concat([report.table for report in reports.values()], keys=list(map(str, reports)), names=["name"])
        lines = [table_text(_first_and_last(reports))]
        notes = [f"{meaning} --json and --output give every horizon."]
        notes += [f"{failure['name']} has no forecast: {failure['message']}" for failure in failures]
    for fit, path in files_per_series(fits, job.report) if job.report else ():
        shared = {name: value for name, value in own[fit.name].items() if name != "annualize"}
        job.write_report(
            partial(fit.report, alpha=position.levels, side=position.side, simple=position.simple, **shared), path
        )
    job.deliver(lambda: "\n".join([*lines, *note_lines(notes)]), document, table, plot)


def _explanation(position: RiskOptions, fits: Iterable[FitResult], reports: Iterable[Report], posterior: bool) -> str:
    sentences = {
        f"VaR and expected shortfall, at {percentages(position.levels)}, are losses on the sum of the returns up to "
        "each horizon, simulated beyond one step, and never annualised.": True,
        "They are those of a short position.": position.side == "short",
        "They are simple returns.": position.simple,
        "Leverage makes the variances simulated too.": any(report.simulated for report in reports),
        "The fit is in fractions, and so are these.": any(fit.units == "fraction" for fit in fits),
        "All allow for error in the parameters.": posterior,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def _report(result: FitResult, position: RiskOptions, every_origin: bool, options: dict[str, Any]) -> Report:
    forecast = result.forecast(start=0 if every_origin else None, **options)
    levels, side, simple = position
    shared = {name: value for name, value in options.items() if name != "annualize"}
    latest = by_horizon(forecast)
    risk = result.risk(levels, side=side, simple=simple, **shared)
    if fitted_of(result).structure.slopes and forecast.mean is not None:
        latest.insert(0, "mean", forecast.mean.iloc[-1].to_numpy())
    latest = latest.join(side_by_side(risk, levels))
    if forecast.bands is not None:
        latest["volatility_lower_95"], latest["volatility_upper_95"] = forecast.bands.to_numpy()[[0, -1]] ** 0.5
    document = {"fit": headline(fitted_of(result)), "origin": forecast.variance.index[-1]}
    document |= {"alpha": alpha_entry(levels), "side": side, "simple": simple}
    document |= {"annualize": options["annualize"], "forecast": latest}
    document |= {"origins": labelled_rows(forecast.variance)} if every_origin else {}
    return Report(document, document["origins"] if every_origin else latest, forecast.simulated)


def _first_and_last(reports: Mapping[Hashable, Report]) -> pd.DataFrame:
    tables = [report.document["forecast"].drop(columns=_HIDDEN_COLUMNS) for report in reports.values()]
    keys = [(str(name), number(report.document["origin"])) for name, report in reports.items()]
    return pd.concat(
        [table.loc[table.index[[0, -1]].unique()] for table in tables], keys=keys, names=["name", "origin"]
    )


def run_simulate_ahead(job: Job, k: int | None, horizon: int, paths: int, seed: int) -> None:
    result = FitResult(job.fitted(k))
    with working("Simulating"):
        table = result.simulate(horizon, paths, seed, data=job.ahead)
    document = {"fit": headline(fitted_of(result)), "origin": result.returns.index[-1], "seed": seed, "paths": table}
    job.deliver(lambda: f"Simulated {paths:,} paths." if job.out.output else csv_text(table), document, table, None)


@in_float64
def run_simulate(job: Job, k: int | None, n: int, seed: int, given: dict[str, float]) -> None:
    inputs = None
    if job.data.file is None and job.data.example is None:
        model = _stated_model(job, Spec().k if k is None else k, given)
        to_percent = 1.0
    else:
        fitted = job.fitted(k)
        if fitted.structure.regression.regressors:
            raise InputError(
                "This fit has regressors, so it can simulate only the dates ahead; give --horizon and --x."
            )
        if fitted.table.columns.keys() - {MEASURE}:
            raise InputError("This fit has drivers, so it can simulate only the dates ahead; give --horizon.")
        if fitted.terms.find(TimeOfDay):
            tell("The simulated returns have no times, so they leave out the time-of-day factor.")
            inputs = NO_COVARIATES.with_data(TIME_OF_DAY, np.zeros(check_count("n", n, 1, MAX_OBSERVATIONS)))
        model, to_percent = fitted.model, 1 / one_percent(fitted)

    returns, states = map(np.asarray, jaxmsm.simulate(model, seed, n, inputs))
    table = pd.DataFrame(
        np.asarray(model.m)[states], pd.RangeIndex(1, n + 1, name="step"), [f"M{j + 1}" for j in range(model.k)]
    )
    table.insert(0, "log_return_pct", returns * to_percent)

    def plot(path: Path) -> None:
        from jaxmsm.model.state_space import half_lives
        from jaxmsm.results import plots

        lives = pd.Series(half_lives(np.asarray(model.gamma)))
        plots.simulation(table.iloc[:, 0], table.iloc[:, 1:], lives).draw(path)

    document = {"k": model.k, "seed": seed, "steps": table}
    job.deliver(lambda: f"Simulated {n:,} returns." if job.out.output else csv_text(table), document, table, plot)


def _stated_model(job: Job, k: int, given: dict[str, float]) -> jaxmsm.MSM:
    options = job.model.fit_options()
    if (
        options.keys() & {"preset", "prior", "lags", "seasonal"}
        or job.model.spec
        or job.model.mean == "ar"
        or job.data.others
    ):
        flags = ["--preset", "--prior", "--seasonal", "--lags", "--spec", *job.data.others]
        raise InputError(f"{', '.join(flags[:-1])} and {flags[-1]} need data; state a model with --dist and --fix.")
    params = {"sigma": 1.0, "b": 3.0} | given | options.get("fixed", {})
    params |= {} if "gamma_1" in params else {"gamma_k": params.get("gamma_k", 0.5)}
    if options.get("leverage") and "lam" not in params:
        raise InputError("To simulate leverage, give its parameters, such as --fix lam=0.1,theta=0.95.")
    params |= {name: options[name] for name in ("dist", "leverage") if options.get(name, "normal") != "normal"}
    if params.keys() & {"lam", "theta"}:
        params.setdefault("leverage", True)
    probs = None if options.get("probs") == "free" else options.get("probs")
    if options.get("D", 2) == 2 and "probs" not in options:
        return jaxmsm.MSM.binomial(k, **{"m0": 1.4} | params)
    names = [f"m{j + 1}" for j in range(options.get("D") or (2 if probs is None else len(probs)))]
    if not set(names) <= set(params):
        raise InputError(f"To simulate this model, give {', '.join(names)} with --fix.")
    m = [params.pop(name) for name in names]
    return jaxmsm.MSM.multinomial(k, m, probs, **params)
