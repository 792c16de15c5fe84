"""The commands that report on one series."""

import textwrap
from functools import partial
from typing import Any

import pandas as pd

import jaxmsm
from jaxmsm.arguments import check_choice
from jaxmsm.cli.data import chosen_series, warn_of_unstated_fractions
from jaxmsm.cli.job import Job, suggest_preset, working
from jaxmsm.errors import InputError
from jaxmsm.results.fit import FitResult
from jaxmsm.results.saved import headline
from jaxmsm.results.summary import heading, note_lines, table_text
from jaxmsm.results.tables import Forecast

_LAST_ROWS = 10


def about(result: FitResult) -> str:
    return f"{heading(result.name, result._estimate)}; {result.method} filter"


def labelled_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis(table.index.name or "step") if table.index.nlevels == 1 else table


def by_horizon(forecast: Forecast) -> pd.DataFrame:
    """From its last origin."""
    fields = ("variance", "volatility", "cumulative_variance", "cumulative_volatility")
    table = pd.DataFrame({name: getattr(forecast, name).iloc[-1] for name in fields})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="horizon"))


def side_by_side(table: pd.DataFrame, levels: list[float]) -> pd.DataFrame:
    """From a table with the level as its outer label. With several, each column ends in its own."""
    rows = len(table) // len(levels)
    parts = [table.iloc[n * rows : (n + 1) * rows].droplevel(0) for n in range(len(levels))]
    suffixes = [f"_{level:g}" for level in levels] if len(levels) > 1 else [""]
    return pd.concat(map(pd.DataFrame.add_suffix, parts, suffixes), axis=1)


def alpha_entry(levels: list[float]) -> float | list[float]:
    return levels if len(levels) > 1 else levels[0]


def percentages(levels: list[float]) -> str:
    return " and ".join(f"{100 * (1 - level):g}%" for level in levels)


def _components(result: FitResult, kind: str, seed: int) -> pd.DataFrame:
    if kind == "sampled":
        return result.sample_states(1, seed).set_axis(result.returns.index)
    return result.viterbi() if kind == "viterbi" else result.components(kind)


def run_filter(job: Job, k: int | None, levels: list[float], components: str, seed: int, **position: Any) -> None:
    check_choice("--components", components, ("smoothed", "filtered", "viterbi", "sampled"))
    result = job.fitted(k)
    suggest_preset([result.prior])
    warn_of_unstated_fractions([result] if position["simple"] else [])
    with working("Filtering"):
        volatility = [result.conditional_volatility, result.filtered_volatility, result.smoothed_volatility]
        paths = _components(result, components, seed)
        others = [
            side_by_side(result.conditional_risk(levels, **position), levels),
            result.pit,
            result.log_scores,
            paths,
            result.std_resid,
        ]
        table = labelled_rows(pd.concat([result.returns.rename("return"), *volatility, *others], axis=1))

    def text() -> str:
        latest = pd.DataFrame({"half_life": result.half_lives, "latest_value": paths.iloc[-1]}).rename_axis("component")
        notes = [
            "Conditional volatility uses the returns before each date, filtered adds that date's, and smoothed uses "
            f"them all. --output or --json gives all {len(table):,} rows, with VaR, residuals and components."
        ]
        return "\n".join(
            [about(result), table_text(table.iloc[-_LAST_ROWS:, :4]), "", table_text(latest), *note_lines(notes)]
        )

    document = {"fit": headline(result._record()), "alpha": alpha_entry(levels)}
    document |= {"half_lives": result.half_lives, "steps": table}
    job.deliver(text, document, table, partial(result.plot, alpha=levels[0]))


def run_diagnose(job: Job, k: int | None, compare: str | None, **options: Any) -> None:
    result = job.fitted(k)
    with working("Testing"):
        tables = {"tests": result.diagnostics(**options)}
        if compare is not None:
            tables["filters"] = result.compare_filters(None if compare == "auto" else compare.split(","))
    tests = tables["tests"]
    lines = [about(result), table_text(tests.drop(columns="verdict")), ""]
    lines += [textwrap.fill(verdict, 78, subsequent_indent="      ") for verdict in tests["verdict"]]
    lines += ["", table_text(tables["filters"])] if compare else []
    document = {"fit": headline(result._record()), "alpha": options["alpha"], **tables}
    job.deliver(lambda: "\n".join(lines), document, tests, partial(result.plot_diagnostics, **options))


def run_gmm(job: Job, k: int, multipliers: str, horizon: int, annualize: float | None) -> None:
    if job.data.others:
        raise InputError(f"gmm uses the returns alone; leave out {' and '.join(job.data.others)}.")
    result = jaxmsm.fit_gmm(chosen_series(job.contents(suggest=False)), k, multipliers)
    table = by_horizon(result.forecast(horizon, annualize=annualize))
    document = {name: getattr(result, name) for name in ("k", "multipliers", "j_statistic", "notes")}
    document |= {"name": result.returns.name, "params": result.params.to_dict(), "std_err": result.std_err.to_dict()}
    document |= {"origin": result.returns.index[-1], "annualize": annualize, "forecast": table}
    shown = table[["volatility", "cumulative_volatility"]]
    job.deliver(lambda: f"{result.summary()}\n\n{table_text(shown)}", document, table, None)


def run_select(job: Job, ks: list[int], holdout: float) -> None:
    contents = job.contents()
    series = chosen_series(contents)
    chosen = jaxmsm.select_k(series, ks, holdout=holdout, **job.options(contents, series))
    fits = [headline(fit._record()) for fit in chosen.fits.values()]
    document = {"name": series.name, "best_k": chosen.best_k, "table": chosen.table, "fits": fits}
    job.deliver(chosen.summary, document, chosen.table, chosen.plot)
