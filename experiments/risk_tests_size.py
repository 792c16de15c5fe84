"""How often each test of risk fails a right model, and wrong ones.

One step ahead, the returns are an MSM's with leverage and skew. Over several steps, whose windows overlap, they come
from three processes whose true risk can be tabulated: a normal random walk, a GJR-GARCH-t and a plain MSM.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial, reduce

import jax
import numpy as np
import pandas as pd
from common import Experiment
from diagnostics_size import PRESET
from scipy import interpolate, optimize, signal, stats

import jaxmsm
from jaxmsm.inference.risk import Tails, levels_for, scaled_tails, tails_of
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.state_space import in_numpy
from jaxmsm.results.statistics import LEVEL, acerbi_szekely, coverage_pvalue, fz0, fz0_difference, risk_test_table

ALPHA = 0.01
LEVELS = levels_for(ALPHA)
HORIZONS, TRUE_PATHS = (5, 10, 20), 200_000
# Returns by series and date, and the true risk of one series over one of the horizons, from before each date.
Simulated = tuple[np.ndarray, Callable[[int, int], Tails]]


def model_of(k: int) -> jaxmsm.MSM:
    return jaxmsm.MSM.binomial(k, **PRESET, dist="skewt", leverage="adaptive")


@cache
def long_run(k: int) -> np.ndarray:
    """Give the tails of the stationary distribution."""
    returns = np.asarray(jaxmsm.simulate(model_of(k), 0, 200_000).returns)
    limits = np.quantile(returns, LEVELS)
    return -np.column_stack([limits, [returns[returns <= limit].mean() for limit in limits]])


def forecasts(predictive: Mixture, constant: np.ndarray) -> dict[str, Tails]:
    right, quantiles = tails_of(predictive, LEVELS), stats.norm.ppf(LEVELS)
    normal = np.column_stack([-quantiles, stats.norm.pdf(quantiles) / LEVELS])
    return {
        "right": right,
        "20% too low": 0.8 * right,
        "normal, with the right variance": scaled_tails(normal, PRESET["mu"], np.sqrt(predictive.variance)),
        "constant, and right on average": np.broadcast_to(constant, right.shape),
    }


def failures(job: tuple[int, int, int]) -> pd.DataFrame:
    """For FZ0, a failure is to be found worse than the right model."""
    k, dates, seed = job
    with jax.enable_x64(True):
        model = model_of(k)
        returns = np.asarray(jaxmsm.simulate(model, seed + 1, dates).returns)
        predictive = in_numpy(jaxmsm.filter(model, returns).predictive)
    tests = risk_test_table(forecasts(predictive, long_run(k)), returns, ALPHA, seed).drop(
        "traffic_light_250", level="test"
    )

    failed = tests.verdict.str.contains("^fail|^amber|^red|worse than").unstack(sort=False)
    failed["red light"] = tests.verdict.xs("traffic_light", level="test").str.startswith("red")
    failed["dynamic_quantile by chi-square"] = (
        stats.chi2.sf(tests.statistic.xs("dynamic_quantile", level="test"), 6) < LEVEL
    )
    return 100.0 * failed


def tails_by_horizon(steps: np.ndarray) -> list[np.ndarray]:
    ordered = np.sort(steps.cumsum(0)[np.subtract(HORIZONS, 1)])
    return [-np.array([[own[n], own[:n].mean()] for n in (LEVELS * len(own)).astype(int)]) for own in ordered]


def garch(alpha: float, gamma: float, beta: float, nu: float, count: int, dates: int) -> Simulated:
    """Its risk depends on the next variance alone, and is interpolated in that."""
    rng = np.random.default_rng(0)

    def simulate(first: float, shocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances = np.full(shocks.shape, first)
        for step, z in enumerate(shocks[:-1]):
            growth = (alpha + gamma * (z < 0)) * z**2 + beta
            variances[step + 1] = 1 - alpha - gamma / 2 - beta + growth * variances[step]
        return np.sqrt(variances) * shocks, variances

    shocks, ahead = (rng.standard_t(nu, size) * np.sqrt(1 - 2 / nu) for size in [(dates, count), (20, 5 * TRUE_PATHS)])
    returns, variances = simulate(1.0, shocks)
    grid = np.geomspace(0.1, 1000, 17)
    table = np.log([tails_by_horizon(simulate(first, ahead)[0]) for first in grid])

    def truth(series: int, place: int) -> Tails:
        return np.exp(interpolate.make_interp_spline(np.log(grid), table[:, place])(np.log(variances[:, series])))

    return returns.T, truth


def cascade(count: int, dates: int, k: int = 5) -> Simulated:
    """A sum is normal given its variance, so its distribution is a mixture over the filter's states."""
    rng, values, rates = np.random.default_rng(0), np.array([1.5, 0.5]), 1 - 0.5 ** (3.0 ** np.arange(1 - k, 1))
    moves = reduce(np.kron, [(1 - rate) * np.eye(2) + rate / 2 for rate in rates])
    variances = reduce(np.kron, [values] * k)

    def walk(states: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        for _ in range(steps):
            yield variances[states]
            states = states ^ (rng.random((*states.shape, k)) < rates / 2) @ 2 ** np.arange(k)[::-1]

    returns = np.sqrt(list(walk(rng.integers(2**k, size=count), dates))) * rng.standard_normal((dates, count))
    beliefs = np.full((dates, count, 2**k), 2.0**-k, np.float32)
    for date, row in enumerate(returns[:-1]):
        posterior = beliefs[date] * stats.norm.pdf(row[:, None], scale=np.sqrt(variances))
        beliefs[date + 1] = posterior / posterior.sum(1, keepdims=True) @ moves

    totals = np.cumsum(list(walk(np.arange(2**k)[:, None].repeat(4000, 1), HORIZONS[-1])), 0)
    scales, losses = np.sqrt(totals[np.subtract(HORIZONS, 1)]), np.geomspace(0.5, 80, 120)
    beyond = np.stack([stats.norm.sf(loss / scales).mean(-1) for loss in losses], -1)
    means = np.stack([(scales * stats.norm.pdf(loss / scales)).mean(-1) for loss in losses], -1)

    def truth(series: int, place: int) -> Tails:
        probs, parts = (np.log(beliefs[:, series] @ own[place] + 1e-300) for own in (beyond, means))
        rows, left = np.arange(dates)[:, None], (probs[:, None] > np.log(LEVELS)[:, None]).sum(2) - 1
        share = (np.log(LEVELS) - probs[rows, left]) / (probs[rows, left + 1] - probs[rows, left])
        part = np.exp(parts[rows, left] + share * (parts[rows, left + 1] - parts[rows, left]))
        return np.stack([losses[left] + share * np.diff(losses)[left], part / LEVELS], 2)

    return returns.T, truth


PROCESSES = {"normal": partial(garch, 0, 0, 0, 1e6), "GJR-t": partial(garch, 0.02, 0.12, 0.9, 6), "MSM": cascade}


def overlap_pvalues(sums: np.ndarray, right: Tails, horizon: int, high: float, noise: np.ndarray) -> dict[str, float]:
    """Two kinds of pairs are equally good: with errors that are alike, and one too low beside one too `high`."""
    found = {}
    for name, tails in {"right": right, "25% too low": 0.75 * right}.items():
        found[f"{name}: VaR at 1%"] = coverage_pvalue(sums, tails[:, 0, 0], ALPHA, horizon, 0)
        found[f"{name}: VaR at 2.5%"] = coverage_pvalue(sums, tails[:, 1, 0], LEVELS[1], horizon, 0)
        found[f"{name}: Z2"] = acerbi_szekely(sums, tails, 0, horizon).pvalue
    pairs = {"alike": noise[..., None, None], "low and high": (0.85, high), "right and 40% too low": (1, 0.6)}
    for name, (first, second) in pairs.items():
        found[f"FZ0: {name}"] = fz0_difference(sums, first * right, second * right, horizon, 0)[1]
    return found


def overlap_rates(process: str, count: int, lengths: list[int]) -> pd.DataFrame:
    returns, truth = PROCESSES[process](count, lengths[-1])
    rng, rows = np.random.default_rng(1), []
    for place, horizon in enumerate(HORIZONS):
        sums = np.lib.stride_tricks.sliding_window_view(returns, horizon, 1).sum(2)
        rights = np.array([truth(series, place)[: sums.shape[1]] for series in range(count)])

        def loss(scale: float, sums: np.ndarray = sums, rights: np.ndarray = rights) -> float:
            return fz0(sums.ravel(), scale * rights.reshape(-1, len(LEVELS), 2)).mean()

        high = optimize.brentq(lambda scale, low: loss(scale) - low, 1.05, 3, loss(0.85), xtol=1e-4)
        for own, right in zip(sums, rights, strict=True):
            noise = np.exp(signal.lfilter([0.03], [1, -0.97], rng.standard_normal((2, len(own) + 200)))[:, 200:])
            for dates in lengths:
                kept = dates - horizon + 1
                found = overlap_pvalues(own[:kept], right[:kept], horizon, high, noise[:, :kept])
                rows.append({"dates": dates, "horizon": horizon, **found})
    table = pd.DataFrame(rows).set_index(["dates", "horizon"])
    return 100 * (table < LEVEL).groupby(level=[0, 1]).mean()


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=["one-step", "overlap"], help="run one of the two parts")
    run = Experiment(__doc__, parser)
    if run.args.only != "one-step":
        processes, count, lengths = (["MSM"], 20, [500]) if run.quick else (list(PROCESSES), 1000, [500, 1000, 2500])
        tables = {process: overlap_rates(process, count, lengths) for process in processes}
        run.table("risk_tests_size_overlap", pd.concat(tables, names=["process"]))
    if run.args.only == "overlap":
        return
    rates = {}
    k, count, lengths = (2, 2, [250]) if run.quick else (5, 500, [250, 2500])
    for dates in lengths:
        rates[dates] = sum(run.map(failures, [(k, dates, seed) for seed in range(count)])) / count
    run.table("risk_tests_size", pd.concat(rates, names=["dates", "model"]))


if __name__ == "__main__":
    main()
