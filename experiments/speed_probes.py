"""Timing, and the measurements that need a process of their own: `python speed_probes.py NAME ARGUMENTS`."""

import io
import itertools
import json
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout, suppress
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from arch.data import vix
from common import PAPER_LENGTH
from intraday import simulated

import jaxmsm

_SEEDS = itertools.count()
POINT = np.array([1.35, 1.1, 2.2, 0.3])
PAPER_MULTIPLIERS = {2: [0.7, 1.3], 3: [0.7, 1.0, 1.3], 4: [0.7, 0.9, 1.1, 1.3]}


class Target(NamedTuple):
    work: str
    measured: float
    sense: str
    target: float


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def interleaved(works: Mapping[Any, Callable[[], object]], rounds: int) -> dict[Any, float]:
    """Median seconds of each, taking turns so that a change in the machine's load hits all alike."""
    times: dict[Any, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            # BLAS threads spin for a while after their work, and would slow whatever came next.
            time.sleep(0.12)
            first = seconds(work)
            times[name].append(first if first > 0.05 else float(np.median([seconds(work) for _ in range(5)])))
    return {name: float(np.median(values)) for name, values in times.items()}


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """A call that is ready to run, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    on_device = jax.device_put(arguments)
    return lambda: program(*on_device), time.perf_counter() - start


def binomial_loglik(method: str, k: int) -> Callable[..., jax.Array]:
    return lambda point, returns: jaxmsm.loglik(jaxmsm.MSM.binomial(k, *point), returns, method)


def paper_loglik(k: int) -> Callable[..., jax.Array]:
    def loglik(point: jax.Array, returns: jax.Array) -> jax.Array:
        model = jaxmsm.MSM.multinomial(k, point[3:], None, *point[:3])
        return jaxmsm.loglik(model, returns, "sector")

    return loglik


def paper_point(D: int) -> np.ndarray:
    return np.array([1.1, 1.3, 0.5, *PAPER_MULTIPLIERS[D]])


def sp500(length: int = PAPER_LENGTH) -> np.ndarray:
    return np.resize(jaxmsm.load_example("sp500").to_numpy(), length)


def simulated_panel(count: int, k: int, length: int = PAPER_LENGTH) -> np.ndarray:
    model = jaxmsm.MSM.binomial(k, 1.4, 1.0, 2.5, 0.5)
    return np.column_stack([jaxmsm.simulate(model, seed, length).returns for seed in range(count)])


def gradient(method: str, k: int, D: int, length: int) -> dict[str, float]:
    function, point = (binomial_loglik(method, k), POINT) if D == 2 else (paper_loglik(k), paper_point(D))
    work = compiled(jax.value_and_grad(function), point, sp500(length))[0]
    return {"seconds": seconds(work)}


def loss_of(name: str, method: str, k: int) -> Callable[..., jax.Array]:
    """Give a loss as a function of the parameters and the returns."""

    def loss(point: jax.Array, returns: jax.Array) -> jax.Array:
        model = jaxmsm.MSM.binomial(k, *point)
        if name == "loglik":
            return jaxmsm.loglik(model, returns, method)
        if name == "forward":
            scales = model.sigma * (model.m**model.sectors).prod(1) ** 0.5
            scores = jaxmsm.forward(model, jax.scipy.stats.norm.logpdf(returns[:, None], scale=scales), method)
            return np.sin(np.arange(len(returns))) @ scores
        variance = getattr(
            jaxmsm.filter(model, returns, method, horizon=20 if name == "variance_ahead" else None), name
        )
        return (jax.numpy.log(variance).T + returns**2 / variance.T).mean()

    return loss


def first_gradient(name: str, method: str, k: int, in_float64: bool) -> dict[str, float]:
    """Time the first call of a loss's gradient, once the imports are done and JAX has started."""
    jax.config.update("jax_enable_x64", in_float64)
    jax.config.update("jax_enable_compilation_cache", False)
    returns, _ = sp500(2500), jaxmsm.loglik(jaxmsm.MSM.binomial(1, *POINT), [1.0])
    return {"seconds": seconds(lambda: jax.jit(jax.grad(loss_of(name, method, k)))(POINT, returns))}


def warm_fit(fx: str | None, k: int) -> dict[str, float]:
    returns = jaxmsm.read_returns(fx, quiet=True)["DEM"].dropna() if fx else jaxmsm.load_example("sp500")
    jaxmsm.fit(returns, k)
    return interleaved({"seconds": lambda: jaxmsm.fit(returns, k).nobs}, 3)


def warm_job(job: str, k: int) -> dict[str, float]:
    returns = jaxmsm.load_example("sp500")
    fit = partial(jaxmsm.fit, returns, k, preset=None if job in ("posterior", "profile") else "forecast")
    pair, fitted = np.column_stack([returns, jaxmsm.load_example("nasdaq")])[:PAPER_LENGTH], fit()
    work = {
        "preset fit": lambda: fit().nobs,
        "posterior": lambda: copy(fitted).posterior(250 * k, next(_SEEDS)).mixed,
        "profile": lambda: len(jaxmsm.fit(returns, k, starts=fitted.params).conf_int(method="profile")),
        "every origin": lambda: fitted.forecast(20, start=0).simulated,
        "update": lambda: [fitted.update([0.3]).nobs for _ in range(20)],
        "bivariate fit": lambda: jaxmsm.fit_bivariate(pair, k // 2).nobs,
    }[job]
    work()
    return interleaved({"seconds": work}, 3)


def daily_updates(kind: str, count: int) -> dict[str, float]:
    """Update a result a day at a time, with a week's overlap and no revision. Give the time early on and at the end."""
    two = pd.DataFrame({name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")})["2014-02":]
    fear, first = vix.load().vix.dropna(), len(two) - count
    given = two if kind in ("copula", "factor") else two.sp500
    drivers = {"implied": fear[: two.index[first - 1]], "events": two.index[::63]} if kind == "drivers" else {}
    fit = partial(jaxmsm.fit_portfolio, structure=kind) if given is two else partial(jaxmsm.fit, preset="forecast")
    times, sizes = [], []
    with warnings.catch_warnings(action="ignore"):
        result = fit(given[:first], **drivers)
        for stop in range(first + 1, len(two) + 1):
            new = given[stop - 5 : stop]
            data = {"implied": fear[new.index[0] : new.index[-1]]} if drivers else {}
            start, result = time.perf_counter(), result.update(new, **data)
            times.append(time.perf_counter() - start)
            sizes.append(_peak_gigabytes())
    fifth = max(count // 5, 1)
    early, late = np.mean(times[fifth : 2 * fifth]), np.mean(times[-fifth:])
    return {"seconds": np.mean(times[fifth:]), "late over early": late / early, "growth": sizes[-1] / sizes[fifth]}


def panel(count: int, k: int) -> dict[str, float]:
    data = simulated_panel(count, k)
    jaxmsm.fit(data[:, 0], k)
    return {"seconds": seconds(lambda: len(jaxmsm.fit_many(data, k)))}


def dated_panel(count: int, length: int, prices: str | None) -> pd.DataFrame:
    """Cut that many windows from a file's series, or else simulate them."""
    if prices is None:
        values = simulated_panel(count, 8, length)
    else:
        returns = jaxmsm.read_returns(prices, quiet=True).dropna(axis=1).to_numpy()
        firsts = np.linspace(0, len(returns) - length, -(-count // returns.shape[1])).astype(int)
        values = np.hstack([returns[first : first + length] for first in firsts])[:, :count]
    return pd.DataFrame(values, pd.bdate_range("2005-01-03", periods=length)).add_prefix("s")


def preset_panel(count: int, prices: str | None, cores: int | None = None) -> dict[str, float]:
    """Time warm fits with standard errors, and the share of that which the main thread spends."""
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    data = dated_panel(count, 2520, prices)
    jaxmsm.fit_many(data.iloc[:, :100], preset="forecast")
    start = time.thread_time()
    took = seconds(lambda: len(jaxmsm.fit_many(data, preset="forecast").to_frame()))
    return {"seconds": took, "main thread": time.thread_time() - start}


def cluster_panel(count: int, prices: str | None, workers: int, threads: int) -> dict[str, float]:
    """Time the same fits on a local Dask cluster, once its workers have compiled."""
    from distributed import Client, LocalCluster

    data, local = dated_panel(count, 2520, prices), {"host": "127.0.0.1", "dashboard_address": None}
    local |= {"worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=threads, **local) as cluster, Client(cluster) as client:
        work = partial(jaxmsm.fit_many, data, preset="forecast", client=client)
        return {"first": seconds(lambda: len(work())), "seconds": seconds(lambda: len(work().to_frame()))}


def panel_memory(count: int) -> dict[str, float]:
    """Give the size of a panel whose fits are saved, to set beside the process's peak memory."""
    data = pd.DataFrame(np.tile(dated_panel(50, 2520, None), count // 50))
    with tempfile.TemporaryDirectory() as folder:
        jaxmsm.fit_many(data, 2, starts={"b": 3.0}, output=Path(folder, "fits.json"))
    return {"data": data.to_numpy().nbytes / 1e9}


def first_and_warm(preset: str | None) -> dict[str, float]:
    returns, fit = jaxmsm.load_example("sp500"), jaxmsm.fit
    first = seconds(lambda: fit(returns, preset=preset).nobs)
    return {"first": first} | interleaved({"seconds": lambda: fit(returns, preset=preset).nobs}, 7)


def pair_model(k: int) -> "jaxmsm.BivariateMSM":  # Quoted, since an earlier release imports this file too.
    return jaxmsm.BivariateMSM(k, (1.4, 1.35), (0.7, 1.1), 2.5, 0.5, -0.4, 0.6, 0.8)


def pair_fit(k: int) -> dict[str, float]:
    returns = np.asarray(jaxmsm.simulate(pair_model(k), 0, PAPER_LENGTH).returns)
    return {"seconds": seconds(lambda: jaxmsm.fit_bivariate(returns, k).covariance().size)}


def correlated_panel(count: int, k: int) -> np.ndarray:
    """Returns keep their simulated sizes, and take their signs from a common factor and noise."""
    rng, sizes = np.random.default_rng(0), np.abs(simulated_panel(count, k, 2500))
    return sizes * np.sign(rng.normal(size=(len(sizes), 1)) + rng.normal(size=sizes.shape))


def portfolio(count: int, k: int, structure: str | None) -> dict[str, float]:
    """Without a structure, the fits alone."""
    data, weights = correlated_panel(count, k), np.ones(count) / count
    jaxmsm.fit(data[:, 0], k, preset="forecast")
    if structure is None:
        return {"seconds": seconds(lambda: len(jaxmsm.fit_many(data, k, preset="forecast")))}
    return {"seconds": seconds(lambda: jaxmsm.fit_portfolio(data, k, structure=structure).risk(weights).size)}


def morning_panel(count: int, prices: str | None, length: int | None = None) -> pd.DataFrame:
    """Take a file's stocks, and for more of them mix pairs, or else simulate some. All end on the same dates."""
    if prices is None:
        values = correlated_panel(count, 8)
        return pd.DataFrame(values, pd.bdate_range("2015-01-05", periods=len(values))).add_prefix("s")[-(length or 0) :]
    stocks = (100 * np.log(pd.read_csv(prices, index_col=0, parse_dates=True)).diff())[1:].dropna(axis=1)
    stocks, size = stocks[-(length or 0) :], stocks.shape[1]
    # An earlier stretch of another stock gives each mixture a risk of its own.
    own = [np.roll(stocks, (100 * turn, turn), (0, 1)) for turn in range(1, -(-count // size))]
    values = np.hstack([stocks, *(0.8 * stocks.to_numpy() + 0.6 * each for each in own)])[:, :count]
    return pd.DataFrame(values, stocks.index).add_prefix("s")


def save_portfolio(
    folder: str, structure: str, panel: list[Any], unseen: int, calendars: list[str] | None = None
) -> dict[str, float]:
    """Fit all but the last returns of a `morning_panel`. Write the files of a morning job, with a month's prices."""
    returns, options = morning_panel(*panel), {}
    if calendars:
        import exchange_calendars

        options["data"] = {"calendar": dict(zip(returns, itertools.cycle(calendars)))}
        for number, code in enumerate(calendars):
            sessions = exchange_calendars.get_calendar(code, start=returns.index[0], end=returns.index[-1]).sessions
            returns.loc[~returns.index.isin(sessions), returns.columns[number :: len(calendars)]] = np.nan
    with warnings.catch_warnings(action="ignore"):
        fitted = jaxmsm.fit_portfolio(returns[:-unseen], structure=structure, units="percent", **options)
    fitted.save(Path(folder, "saved.json"))
    returns[-unseen:].to_pickle(Path(folder, "unseen.pickle"))
    Path(folder, "prices").mkdir(exist_ok=True)
    for name, own in np.exp(returns[-20:].cumsum() / 100).items():
        (100 * own.dropna()).rename("close").to_csv(Path(folder, "prices", f"{name}.csv"), index_label="date")
    pd.Series(1e6, returns.columns, name="value").to_csv(Path(folder, "values.csv"), index_label="asset")
    return {}


def mornings(folder: str, horizon: int) -> dict[str, float]:
    """Update a saved portfolio a day at a time, and give the CPU-seconds of that and its risk after two mornings."""
    result, unseen = jaxmsm.load(Path(folder, "saved.json")), pd.read_pickle(Path(folder, "unseen.pickle"))
    weights, times = np.full(unseen.shape[1], 1 / unseen.shape[1]), []
    with warnings.catch_warnings(action="ignore"):
        for day in range(len(unseen)):
            start, result = time.process_time(), result.update(unseen[day : day + 1])
            risk = result.risk(weights, horizon=horizon).iloc[-1]
            times.append(time.process_time() - start)
    return {"seconds": float(np.mean(times[2:])), **risk}


def risk_by_seed(folder: str, seeds: int) -> dict[str, float]:
    """Give the mean and the standard deviation over seeds of the 10-day risk of three holdings."""
    result, rows = jaxmsm.load(Path(folder, "saved.json")), []
    size = len(result.assets)
    holdings = {"long": np.full(size, 1 / size), "hedged": np.resize([2, -2], size) / size, "one": np.eye(size)[1]}
    for names in (("long", "hedged"), ("one",)):
        for seed, name in itertools.product(range(seeds if len(names) > 1 else 8 * seeds), names):
            rows.append(result.risk(holdings[name], horizon=10, seed=seed).iloc[-1].rename(name))
    table = pd.DataFrame(rows).groupby(level=0).agg(["mean", "std", "sem"])
    return {f"{name}, {measure}: {kind}": x for (measure, kind), own in table.items() for name, x in own.items()}


def morning_job(folder: str) -> dict[str, float]:
    """Run the whole command in this process, whose peak memory is then the job's."""
    files = {"--update": "prices", "--values": "values.csv", "--save": "next.json", "--report": "risk.html"}
    flags = [text for flag, name in files.items() for text in (flag, str(Path(folder, name)))]
    sys.argv = ["jaxmsm", "portfolio", str(Path(folder, "saved.json")), "--horizon", "10", "--json", *flags]
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors, suppress(SystemExit):
        runpy.run_module("jaxmsm", run_name="__main__")
    assert output.getvalue().startswith("{"), errors.getvalue()
    return {"seconds": time.process_time()}


def past_risk(count: int, k: int, structure: str) -> dict[str, float]:
    """A release that has no such structure takes its copula."""
    options = {"structure": structure} if hasattr(jaxmsm.PortfolioResult, "structure") else {}
    portfolio, weights = jaxmsm.fit_portfolio(correlated_panel(count, k), k, **options), np.ones(count) / count
    portfolio.conditional_risk(weights)
    return interleaved({"seconds": lambda: portfolio.conditional_risk(weights).size}, 3)


def backtest(k: int, steps: int) -> dict[str, float]:
    returns = jaxmsm.load_example("sp500")
    jaxmsm.backtest(returns, k, baselines=(), window=len(returns) - 30)
    return {"seconds": seconds(lambda: jaxmsm.backtest(returns, k, baselines=(), window=len(returns) - steps).alpha)}


def sector(sizes: list[tuple[int, int]], with_gradient: bool, rounds: int = 9) -> dict[str, float]:
    transform = jax.value_and_grad if with_gradient else lambda function: function
    works = {(D, k): compiled(transform(paper_loglik(k)), paper_point(D), sp500())[0] for D, k in sizes}
    return {"seconds": float(np.exp(np.log(list(interleaved(works, rounds).values())).mean()))}


def intraday(length: int) -> dict[str, float]:
    returns = simulated(length)
    start = time.perf_counter()
    loglik = jaxmsm.fit(returns, preset="forecast", seasonal=True).loglikelihood
    return {"seconds": time.perf_counter() - start, "loglik": loglik}


def reading(rows: int) -> dict[str, float]:
    stamps = np.datetime64("2000-01-03T00:00:00") + 60 * np.arange(rows)
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-4, rows).cumsum())
    stream = io.BytesIO()
    pd.DataFrame({"time": stamps, "close": prices.round(4)}).to_csv(stream, index=False)
    stream.seek(0)
    return {"seconds": seconds(lambda: len(jaxmsm.read_returns(stream, quiet=True)))}


def in_own_process(
    probe: Callable[..., dict[str, float]], *arguments: Any, root: Path | None = None
) -> dict[str, float]:
    """The probe's results, with that process's peak memory as "gb". `root` holds the jaxmsm to import."""
    command = [sys.executable, __file__, probe.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | ({"PYTHONPATH": str(root)} if root else {})))


def _peak_gigabytes() -> float:
    try:
        # Linux carries ru_maxrss over from the parent, but not this figure.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2])) | {"gb": _peak_gigabytes()}))
