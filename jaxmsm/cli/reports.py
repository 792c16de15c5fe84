"""The commands that report on one series."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.analysis.result import FitResult
from jaxmsm.analysis.summary import heading, note_lines, table_text
from jaxmsm.cli.job import DEFAULT_K, Job, suggest_preset, working
from jaxmsm.cli.notices import notice
from jaxmsm.engine.precision import in_float64
from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import headline
from jaxmsm.io.writing import csv_text

_LAST_ROWS = 10


def about(result: FitResult) -> str:
    return f"{heading(result.name, result._estimate)}; {result.method} filter"


def labelled_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis(table.index.name or "step") if table.index.nlevels == 1 else table


def run_filter(job: Job, k: int | None, alpha: float, components: str) -> None:
    result = job.fitted(k)
    suggest_preset([result.prior])
    with working("Filtering"):
        volatility = [result.conditional_volatility, result.filtered_volatility, result.smoothed_volatility]
        paths = result.components(components)
        extras = [result.conditional_risk(alpha), result.pit, result.log_scores, paths]
        table = labelled_rows(pd.concat([result.returns.rename("return"), *volatility, *extras], axis=1))

    def text() -> str:
        latest = pd.DataFrame({"half_life": result.half_lives, "latest_value": paths.iloc[-1]}).rename_axis("component")
        notes = [
            "Conditional volatility uses the returns before each date, filtered adds that date's, and smoothed uses "
            f"them all. --output or --json gives all {len(table):,} rows, with VaR, residuals and components."
        ]
        return "\n".join(
            [about(result), table_text(table.iloc[-_LAST_ROWS:, :4]), "", table_text(latest), *note_lines(notes)]
        )

    document = {"fit": headline(result._record()), "alpha": alpha, "half_lives": result.half_lives, "steps": table}
    job.deliver(text, document, table, partial(result.plot, alpha=alpha))


def run_select(job: Job, ks: list[int], holdout: float) -> None:
    series = (market := job.market()).series()
    chosen = jaxmsm.select_k(series, ks, realized=market.measure(series), holdout=holdout, **job.model.fit_options())
    fits = [headline(fit._record()) for fit in chosen.fits.values()]
    document = {"name": series.name, "best_k": chosen.best_k, "table": chosen.table, "fits": fits}
    job.deliver(chosen.summary, document, chosen.table, chosen.plot)


def run_backtest(job: Job, k: int | None, **plan: Any) -> None:
    series = (market := job.market()).series()
    test = jaxmsm.backtest(
        series, DEFAULT_K if k is None else k, realized=market.measure(series), **plan, **job.model.fit_options()
    )
    suggest_preset([job.model.preset or job.model.prior])
    tables = {
        "scores": test.scores,
        "tests": test.tests,
        "coverage": test.coverage,
        "params": labelled_rows(test.params),
    }
    document = {"name": test.name, "alpha": test.alpha, **tables, "failures": test.failures.set_index("model")}
    document["notes"] = test.notes
    job.deliver(test.summary, document, test.forecasts, test.plot)


@in_float64
def run_simulate(job: Job, k: int | None, n: int, seed: int, given: dict[str, float | None]) -> None:
    chosen = {name: value for name, value in given.items() if value is not None}
    if job.data.file is None and job.data.example is None:
        model = _stated_model(job, DEFAULT_K if k is None else k, chosen)
    elif chosen:
        raise InputError("With data or a saved fit, the parameters come from the fit; use --fix to hold any of them.")
    else:
        if (result := job.fitted(k))._estimate.spec.seasonal:
            notice("The simulated returns have no times, so they leave out the time-of-day factor.")
        model = result.model
    returns, states = map(np.asarray, jaxmsm.simulate(model, seed, n))
    table = pd.DataFrame(
        np.asarray(model.m)[states], pd.RangeIndex(1, n + 1, name="step"), [f"M{j + 1}" for j in range(model.k)]
    )
    table.insert(0, "log_return_pct", returns)

    def plot(path: Path) -> None:
        from jaxmsm import plots
        from jaxmsm.model.rates import half_lives

        plots.finish(
            plots.simulation(table.iloc[:, 0], table.iloc[:, 1:], pd.Series(half_lives(np.asarray(model.gamma)))), path
        )

    document = {"k": model.k, "seed": seed, "steps": table}
    job.deliver(lambda: f"Simulated {n:,} returns." if job.out.output else csv_text(table), document, table, plot)


def _stated_model(job: Job, k: int, given: dict[str, float]) -> jaxmsm.MSM:
    options = job.model.fit_options()
    if options.keys() & {"preset", "prior"} or options["seasonal"] or job.data.realized:
        raise InputError(
            "--preset, --prior, --seasonal and --realized need data; to state a model, use --dist and --fix."
        )
    params = {"sigma": 1.0, "b": 3.0} | given | options["fixed"]
    params |= {} if "gamma_1" in params else {"gamma_k": params.get("gamma_k", 0.5)}
    if options.get("leverage") and "lam" not in params:
        raise InputError("To simulate leverage, give its parameters, such as --fix lam=0.1,theta=0.95.")
    params |= {name: options[name] for name in ("dist", "leverage") if options.get(name, "normal") != "normal"}
    if options.get("D", 2) == 2 and "probs" not in options:
        return jaxmsm.MSM.binomial(k, **{"m0": 1.4} | params)
    names = [f"m{j + 1}" for j in range(options.get("D") or len(options["probs"]))]
    if not set(names) <= set(params):
        raise InputError(f"To simulate this model, give {', '.join(names)} with --fix.")
    m = [params.pop(name) for name in names]
    return jaxmsm.MSM.multinomial(k, m, options.get("probs"), **params)
