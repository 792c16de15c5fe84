"""The commands that look ahead: `forecast` and `simulate`."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.backends.devices import in_float64
from jaxmsm.cli.data import one_percent, warn_of_unstated_fractions
from jaxmsm.cli.fitting import own_files, plot_each
from jaxmsm.cli.job import DEFAULT_K, Job, suggest_preset, working
from jaxmsm.cli.reports import about, alpha_entry, by_horizon, labelled_rows, percentages, side_by_side
from jaxmsm.cli.terminal import notice
from jaxmsm.errors import InputError
from jaxmsm.results.fit import FitResult
from jaxmsm.results.saved import headline
from jaxmsm.results.summary import note_lines, table_text
from jaxmsm.text import number
from jaxmsm.writing import csv_text

_UNSHOWN = ["variance", "cumulative_variance"]


class Stakes(NamedTuple):
    levels: list[float]
    side: str
    simple: bool


class Report(NamedTuple):
    document: dict[str, Any]
    table: pd.DataFrame  # for --output
    simulated: bool


def run_forecast(
    job: Job, k: int | None, stakes: Stakes, every_origin: bool, paths: int | None, **outlook: Any
) -> None:
    if every_origin and outlook["posterior"]:
        raise InputError("The posterior has seen every return, so --posterior cannot go with --every-origin.")
    fits = job.fits(k)
    outlook |= job.ahead | ({} if paths is None else {"paths": paths})
    usable = {name: fit for name, fit in fits.items() if fit._estimate.is_usable or len(fits) == 1}
    if not usable:
        raise InputError("No series has a fitted model.")
    suggest_preset(fit.prior for fit in usable.values())
    warn_of_unstated_fractions(usable.values() if stakes.simple else ())
    with working("Forecasting"):
        reports = {name: _report(fit, stakes, every_origin, outlook) for name, fit in usable.items()}
    meaning = _meaning(stakes, usable.values(), reports.values(), outlook["posterior"])
    plot = partial(plot_each, fits, alpha=stakes.levels[0], horizon=outlook["horizon"], posterior=outlook["posterior"])
    if len(fits) == 1:
        ((document, table, _),) = reports.values()
        (fit,) = fits.values()
        lines = [about(fit), table_text(document["forecast"].drop(columns=_UNSHOWN))]
        notes = [f"From {number(document['origin'])}. {meaning}"]
    else:
        failures = [headline(fit._record()) for name, fit in fits.items() if name not in usable]
        document = {"forecasts": [report.document for report in reports.values()], "failures": failures}
        table = pd.concat([report.table for report in reports.values()], keys=list(map(str, reports)), names=["name"])
        lines = [table_text(_first_and_last(reports))]
        notes = [f"{meaning} --json and --output give every horizon."]
        notes += [f"{failure['name']} has no forecast: {failure['message']}" for failure in failures]
    for fit, path in own_files(fits, job.report) if job.report else ():
        shared = {name: value for name, value in outlook.items() if name != "annualize"}
        job.write_report(
            partial(fit.report, alpha=stakes.levels, side=stakes.side, simple=stakes.simple, **shared), path
        )
    job.deliver(lambda: "\n".join([*lines, *note_lines(notes)]), document, table, plot)


def _meaning(stakes: Stakes, fits: Iterable[FitResult], reports: Iterable[Report], posterior: bool) -> str:
    sentences = {
        f"VaR and expected shortfall, at {percentages(stakes.levels)}, are losses on the sum of the returns up to "
        "each horizon, simulated beyond one step, and never annualised.": True,
        "They are those of a short position.": stakes.side == "short",
        "They are simple returns.": stakes.simple,
        "Leverage makes the variances simulated too.": any(report.simulated for report in reports),
        "The fit is in fractions, and so are these.": any(fit.units == "fraction" for fit in fits),
        "All allow for error in the parameters.": posterior,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def _report(result: FitResult, stakes: Stakes, every_origin: bool, outlook: dict[str, Any]) -> Report:
    forecast = result.forecast(start=0 if every_origin else None, **outlook)
    levels, side, simple = stakes
    shared = {name: value for name, value in outlook.items() if name != "annualize"}
    latest = by_horizon(forecast)
    risk = result.risk(levels, side=side, simple=simple, **shared)
    if result._estimate.structure.slopes and forecast.mean is not None:
        latest.insert(0, "mean", forecast.mean.iloc[-1].to_numpy())
    latest = latest.join(side_by_side(risk, levels))
    if forecast.bands is not None:
        latest["volatility_lower_95"], latest["volatility_upper_95"] = forecast.bands.to_numpy()[[0, -1]] ** 0.5
    document = {"fit": headline(result._record()), "origin": forecast.variance.index[-1]}
    document |= {"alpha": alpha_entry(levels), "side": side, "simple": simple}
    document |= {"annualize": outlook["annualize"], "forecast": latest}
    document |= {"origins": labelled_rows(forecast.variance)} if every_origin else {}
    return Report(document, document["origins"] if every_origin else latest, forecast.simulated)


def _first_and_last(reports: Mapping[Hashable, Report]) -> pd.DataFrame:
    tables = [report.document["forecast"].drop(columns=_UNSHOWN) for report in reports.values()]
    keys = [(str(name), number(report.document["origin"])) for name, report in reports.items()]
    return pd.concat(
        [table.loc[table.index[[0, -1]].unique()] for table in tables], keys=keys, names=["name", "origin"]
    )


def run_futures(job: Job, k: int | None, horizon: int, paths: int, seed: int) -> None:
    result = job.fitted(k)
    with working("Simulating"):
        table = result.simulate(horizon, paths, seed, **job.ahead)
    document = {"fit": headline(result._record()), "origin": result.returns.index[-1], "seed": seed, "paths": table}
    job.deliver(lambda: f"Simulated {paths:,} paths." if job.out.output else csv_text(table), document, table, None)


@in_float64
def run_simulate(job: Job, k: int | None, n: int, seed: int, given: dict[str, float]) -> None:
    if job.data.file is None and job.data.example is None:
        model = _stated_model(job, DEFAULT_K if k is None else k, given)
        to_percent = 1.0
    else:
        if (result := job.fitted(k))._estimate.structure.keywords["seasonal"]:
            notice("The simulated returns have no times, so they leave out the time-of-day factor.")
        if result._estimate.structure.regressors:
            raise InputError(
                "This fit has regressors, so it can simulate only the dates ahead; give --horizon and --x."
            )
        if result._estimate.structure.drivers:
            raise InputError("This fit has drivers, so it can simulate only the dates ahead; give --horizon.")
        model, to_percent = result.model, 1 / one_percent(result)
    returns, states = map(np.asarray, jaxmsm.simulate(model, seed, n))
    table = pd.DataFrame(
        np.asarray(model.m)[states], pd.RangeIndex(1, n + 1, name="step"), [f"M{j + 1}" for j in range(model.k)]
    )
    table.insert(0, "log_return_pct", returns * to_percent)

    def plot(path: Path) -> None:
        from jaxmsm.model.rates import half_lives
        from jaxmsm.results import plots

        lives = pd.Series(half_lives(np.asarray(model.gamma)))
        plots.simulation(table.iloc[:, 0], table.iloc[:, 1:], lives).draw(path)

    document = {"k": model.k, "seed": seed, "steps": table}
    job.deliver(lambda: f"Simulated {n:,} returns." if job.out.output else csv_text(table), document, table, plot)


def _stated_model(job: Job, k: int, given: dict[str, float]) -> jaxmsm.MSM:
    options = job.model.fit_options()
    if options.keys() & {"preset", "prior", "lags"} or options["seasonal"] or job.model.mean == "ar" or job.data.others:
        flags = ["--preset", "--prior", "--seasonal", "--lags", *job.data.others]
        raise InputError(f"{', '.join(flags[:-1])} and {flags[-1]} need data; state a model with --dist and --fix.")
    params = {"sigma": 1.0, "b": 3.0} | given | options["fixed"]
    params |= {} if "gamma_1" in params else {"gamma_k": params.get("gamma_k", 0.5)}
    if options.get("leverage") and "lam" not in params:
        raise InputError("To simulate leverage, give its parameters, such as --fix lam=0.1,theta=0.95.")
    params |= {name: options[name] for name in ("dist", "leverage") if options.get(name, "normal") != "normal"}
    if params.keys() & {"lam", "theta"}:
        params.setdefault("leverage", True)
    if options.get("D", 2) == 2 and "probs" not in options:
        return jaxmsm.MSM.binomial(k, **{"m0": 1.4} | params)
    names = [f"m{j + 1}" for j in range(options.get("D") or len(options["probs"]))]
    if not set(names) <= set(params):
        raise InputError(f"To simulate this model, give {', '.join(names)} with --fix.")
    m = [params.pop(name) for name in names]
    return jaxmsm.MSM.multinomial(k, m, options.get("probs"), **params)
