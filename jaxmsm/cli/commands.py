"""Declare the commands and their own options."""

import re
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from jaxmsm import __version__
from jaxmsm.cli.options import (
    Alpha,
    Alphas,
    Annualize,
    Components,
    Files,
    Holdings,
    Joining,
    Margins,
    Model,
    Output,
    Report,
    Revisions,
    Save,
    Scheduler,
    Scheme,
    Seed,
    Side,
    Simple,
    Update,
    WhatIf,
    grouped,
    levels,
    steps_a_year,
    whole_numbers,
)
from jaxmsm.errors import InputError


class _BareFlags:
    """This mixin hides the type that Typer would show beside an option that takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            param.metavar = "" if getattr(param, "is_flag", False) else param.metavar
        return list(params)


class _Group(_BareFlags, TyperGroup): ...


class _Command(_BareFlags, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Accept `--leverage adaptive`, as in Python, although --leverage takes no value."""
        line = re.sub(r"\0--leverage[\0=]adaptive(?=\0|$)", "\0--adaptive-leverage", "\0".join(["", *args]))
        return super().parse_args(ctx, line.split("\0")[1:])


app = typer.Typer(
    cls=_Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from jaxmsm.backends.dispatch import backend

        print(f"jaxmsm {__version__}\nBackend: {backend()}")
        raise typer.Exit


@app.callback()
def jaxmsm(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and the backend."),
    ] = False,
) -> None:
    """Markov-Switching Multifractal volatility models. Try: jaxmsm fit --example sp500"""


@app.command(cls=_Command)
@grouped
def fit(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    scheduler: Scheduler = None,
    intervals: Annotated[
        str, typer.Option(help="95% intervals: wald, or over all the modes, posterior or profile.")
    ] = "wald",
) -> None:
    """Fit every series in a file. --output saves the fits, and lets a killed run resume."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.reports import run_fit

    with Job(data, model, out) as job:
        run_fit(job, k, scheduler, intervals)


@app.command("filter", cls=_Command)
@grouped
def filter_states(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    alpha: Alphas = "0.01",
    components: Annotated[
        str, typer.Option(help="Component paths: smoothed, filtered, viterbi or sampled.")
    ] = "smoothed",
    side: Side = "long",
    simple: Simple = False,
    seed: Seed = 0,
    update: Update = None,
    revisions: Revisions = "take",
    save: Save = None,
) -> None:
    """Volatility, VaR and components at each date. FILE may be a saved fit."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.reports import run_filter

    with Job(data, model, out, update, save, revisions=revisions) as job:
        run_filter(job, k, levels(alpha), components, seed, side=side, simple=simple)


@app.command(cls=_Command)
@grouped
def forecast(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    horizon: Annotated[int, typer.Option(help="Steps ahead.")] = 20,
    alpha: Alphas = "0.01",
    side: Side = "long",
    simple: Simple = False,
    annualize: Annualize = None,
    every_origin: Annotated[
        bool, typer.Option("--every-origin", help="Put variances from every date in --output and --json.")
    ] = False,
    paths: Annotated[int | None, typer.Option(help="Simulated paths.")] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Allow for error in the parameters.")] = False,
    seed: Seed = 0,
    update: Update = None,
    revisions: Revisions = "take",
    save: Save = None,
    report: Report = None,
) -> None:
    """Volatility, VaR and expected shortfall ahead, for each series. FILE may be a saved fit."""
    from jaxmsm.cli.forecasts import RiskOptions, run_forecast
    from jaxmsm.cli.job import Job

    with Job(data, model, out, update, save, report, revisions=revisions) as job:
        run_forecast(
            job,
            k,
            RiskOptions(levels(alpha), side, simple),
            every_origin,
            paths,
            horizon=horizon,
            annualize=steps_a_year(annualize),
            posterior=posterior,
            seed=seed,
        )


@app.command("walk-forward", cls=_Command)
@grouped
def walk_forward(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    window: Annotated[int, typer.Option(help="Rows in the first fit.")] = 1000,
    scheme: Scheme = "expanding",
    refit_every: Annotated[int, typer.Option(help="Rows between refits.")] = 250,
    horizons: Annotated[str, typer.Option(help="Steps whose sums are forecast.")] = "1,20",
    paths: Annotated[int, typer.Option(help="Simulated paths, with --leverage.")] = 2000,
    seed: Seed = 0,
    scheduler: Scheduler = None,
) -> None:
    """Refit every series as time passes, and give the variances forecast before each date."""
    from jaxmsm.cli.forecasts import run_walk_forward
    from jaxmsm.cli.job import Job

    with Job(data, model, out) as job:
        run_walk_forward(
            job,
            k,
            scheduler,
            window=window,
            scheme=scheme,
            refit_every=refit_every,
            horizons=whole_numbers("--horizons", horizons),
            paths=paths,
            seed=seed,
        )


@app.command(cls=_Command)
@grouped
def portfolio(
    data: Files,
    holdings: Holdings,
    what_if: WhatIf,
    joining: Joining,
    model: Margins,
    out: Output,
    k: Components = None,
    horizon: Annotated[int, typer.Option(help="Steps ahead.")] = 1,
    alpha: Alphas = "0.01",
    paths: Annotated[int, typer.Option(help="Simulated paths.")] = 100_000,
    seed: Seed = 0,
    update: Update = None,
    revisions: Revisions = "take",
    save: Save = None,
    report: Report = None,
) -> None:
    """VaR and expected shortfall of several assets together, and each one's part. FILE may be a saved portfolio."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.portfolios import run_portfolio

    reads, writes = holdings.paths, {"--margins": joining.margins}
    with Job(data, model, out, update, save, report, reads, writes, revisions) as job:
        run_portfolio(job, holdings, what_if, joining, k, levels(alpha), horizon=horizon, paths=paths, seed=seed)


@app.command(cls=_Command)
@grouped
def diagnose(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    alpha: Alpha = 0.01,
    test_lags: Annotated[int, typer.Option(help="Autocorrelations to test.")] = 10,
    compare: Annotated[
        str | None, typer.Option(help="Filters to check the fit's against, such as nested+2,nested+4, or auto.")
    ] = None,
    update: Update = None,
    revisions: Revisions = "take",
) -> None:
    """Test a fit's residuals, forecast distributions and VaR. FILE may be a saved fit."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.reports import run_diagnose

    with Job(data, model, out, update, revisions=revisions) as job:
        run_diagnose(job, k, compare, alpha=alpha, lags=test_lags)


@app.command(cls=_Command)
@grouped
def select(
    data: Files,
    model: Model,
    out: Output,
    ks: Annotated[str, typer.Option("-k", help="The values of k to compare, such as 1-10,15.")] = "1-10",
    holdout: Annotated[float, typer.Option(help="Share of the returns kept for the out-of-sample score.")] = 0.25,
) -> None:
    """Compare numbers of components."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.reports import run_select

    with Job(data, model, out) as job:
        run_select(job, whole_numbers("-k", ks), holdout)


@app.command(cls=_Command)
@grouped
def backtest(
    data: Files,
    holdings: Holdings,
    model: Model,
    out: Output,
    k: Components = None,
    window: Annotated[int | None, typer.Option(help="Returns in the first fit; half by default.")] = None,
    scheme: Scheme = "expanding",
    refit_every: Annotated[int, typer.Option(help="Steps between refits.")] = 21,
    horizons: Annotated[str, typer.Option(help="Horizons of the variance losses.")] = "1,5,20,50",
    risk_horizons: Annotated[
        str | None, typer.Option(help="Also test the VaR and the shortfall over these horizons, such as 1,10.")
    ] = None,
    baselines: Annotated[
        str | None, typer.Option(help="Models to compare with, such as GJR-t,MF2-GARCH-t or HS,DCC; all, or none.")
    ] = None,
    alpha: Alpha = 0.01,
    paths: Annotated[int, typer.Option(help="Simulated paths, with --leverage.")] = 2000,
    seed: Seed = 0,
) -> None:
    """Compare MSM's out-of-sample forecasts with GARCH's, or a portfolio's risk with its baselines'."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.portfolios import run_backtest

    with Job(data, model, out, reads=holdings.paths) as job:
        run_backtest(
            job,
            holdings,
            k,
            window=window,
            scheme=scheme,
            refit_every=refit_every,
            horizons=whole_numbers("--horizons", horizons),
            risk_horizons=None if risk_horizons is None else whole_numbers("--risk-horizons", risk_horizons),
            baselines=baselines
            if baselines in (None, "all")
            else []
            if baselines == "none"
            else str(baselines).split(","),
            alpha=alpha,
            paths=paths,
            seed=seed,
        )


@app.command(cls=_Command)
@grouped
def simulate(
    data: Files,
    model: Model,
    out: Output,
    k: Components = None,
    n: Annotated[int, typer.Option("-n", help="Number of returns.")] = 1000,
    seed: Seed = 0,
    m0: Annotated[float | None, typer.Option(help="High multiplier; 1.4 by default.")] = None,
    sigma: Annotated[float | None, typer.Option(help="Volatility in percent; 1 by default.")] = None,
    b: Annotated[float | None, typer.Option(help="Spacing of the rates; 3 by default.")] = None,
    gamma_k: Annotated[float | None, typer.Option(help="Fastest rate; 0.5 by default.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Simulate this many steps on from the last date instead.")] = None,
    paths: Annotated[int, typer.Option(help="Paths, with --horizon.")] = 1000,
) -> None:
    """Simulate returns as CSV: from given parameters, a saved fit, or a fit of the data."""
    from jaxmsm.cli.forecasts import run_simulate, run_simulate_ahead
    from jaxmsm.cli.job import Job

    stated = {"m0": m0, "sigma": sigma, "b": b, "gamma_k": gamma_k}
    given = {name: value for name, value in stated.items() if value is not None}
    if given and (horizon is not None or data.file or data.example):
        raise InputError("With data or a saved fit, the parameters come from the fit; use --fix to hold any of them.")
    if horizon is None:
        with Job(data, model, out) as job:
            run_simulate(job, k, n, seed, given)
    else:
        with Job(data, model, out) as job:
            run_simulate_ahead(job, k, horizon, paths, seed)


@app.command(cls=_Command)
@grouped
def gmm(
    data: Files,
    out: Output,
    k: Annotated[int, typer.Option("-k", help="Number of components.")] = 10,
    multipliers: Annotated[str, typer.Option(help="Their distribution: binomial or lognormal.")] = "binomial",
    horizon: Annotated[int, typer.Option(help="Steps ahead.")] = 20,
    annualize: Annualize = None,
) -> None:
    """Lux's moment estimator, and its linear forecasts."""
    from jaxmsm.cli.job import Job
    from jaxmsm.cli.reports import run_gmm

    with Job(data, Model(), out) as job:
        run_gmm(job, k, multipliers, horizon, steps_a_year(annualize))
