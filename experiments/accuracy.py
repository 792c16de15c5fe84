"""Accuracy against cost for sector, nested, nested+r and particles, over a wide range of parameters.

The truth is exact up to k = 20, and grouped (four groups of equal rates) at k = 30 and 40. "simulated"
returns come from the model that filters them. "real" ones are those of each series in turn, under random
parameters that can fit them very badly.
"""

import time
from collections.abc import Callable
from itertools import cycle

import numpy as np
import pandas as pd
from common import PAPER_LENGTH, Experiment, panels

import jaxmsm

# k: parameter draws, each used on both kinds of data
DRAWS = {4: 48, 10: 96, 16: 96, 20: 12, 30: 6, 40: 4}
DEPTHS = (2, 4, 6, 7)
PARTICLE_DRAWS = 1


def draw(k: int, rng: np.random.Generator) -> tuple[jaxmsm.MSM, dict[str, float]]:
    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    m0, fastest, span = 1 + np.tanh(log_uniform(0.5, 2.5) / k**0.5), log_uniform(0.01, 5), log_uniform(3, 1e6)
    rungs = np.linspace(-1, 0, k) if k <= 20 else np.sort(np.linspace(-1, 0, 4)[np.arange(k) % 4])
    gamma, sigma = -np.expm1(-fastest * span**rungs), 1.2 * log_uniform(0.5, 2)
    described = {"m0": m0, "sigma": sigma, "gamma_1": gamma[0], "gamma_k": gamma[-1]}
    return jaxmsm.MSM.from_rates(gamma, [m0, 2 - m0], sigma=sigma), described


def timed(function: Callable[..., object], *arguments: object) -> tuple[float, float]:
    start = time.perf_counter()
    return float(function(*arguments)), time.perf_counter() - start


def main() -> None:
    run = Experiment(__doc__)
    length, rng, rows = 200 if run.quick else PAPER_LENGTH, np.random.default_rng(0), []
    market = [x.to_numpy()[-length:] for x in run.market().values() if len(x) >= length]
    series = cycle([1.2 * x / x.std() for x in rng.permutation(market)])
    for k, draws in ({3: 2} if run.quick else DRAWS).items():
        for number in range(draws):
            model, described = draw(k, rng)
            for data, returns in (
                ("simulated", jaxmsm.simulate(model, number, length).returns),
                ("real", next(series)),
            ):
                methods = ("exact" if k <= 20 else "grouped", "nested", "sector")
                methods += tuple(
                    f"nested+{r}" for r in DEPTHS if r < (k if run.quick else k - 2) and (k <= 20 or r <= 4)
                )
                results = {method: timed(jaxmsm.loglik, model, returns, method) for method in methods}
                if number < PARTICLE_DRAWS:
                    results["particles"] = timed(
                        lambda *given: jaxmsm.particle_loglik(*given, runs=4).loglik, model, returns
                    )
                truth = results[methods[0]][0]
                rows += [
                    {
                        "k": k,
                        "method": method,
                        "data": data,
                        "error": abs(value - truth),
                        "seconds": seconds,
                        **described,
                    }
                    for method, (value, seconds) in results.items()
                ]
    cases = pd.DataFrame(rows)
    errors = cases.pivot_table("error", ["k", "method"], "data", ["median", "max"])
    errors.columns = [f"{statistic} error, {data}" for statistic, data in errors.columns]
    # The fastest call, since the first includes compilation.
    table = errors.assign(ms=1000 * cases.groupby(["k", "method"]).seconds.min())
    run.table("accuracy", table)
    worst = cases[cases.method.str.startswith("nested")].sort_values("error", ascending=False).groupby("method").head(2)
    run.table("accuracy_worst_nested", worst.drop(columns="seconds").set_index("k"))

    figure, (left, right) = panels(2)
    for method, part in table.groupby("method"):
        part = part.droplevel("method")
        line = right.plot(part.ms, "o-", label=method)[0]
        if method not in ("exact", "grouped"):
            left.plot(part["median error, real"].loc[lambda error: error > 1e-9], "o-", color=line.get_color())
    left.set(yscale="log", xlabel="k", title="Median log-likelihood error, on real series")
    right.set(yscale="log", xlabel="k", title="Milliseconds per evaluation")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", fontsize=8)
    run.figure("accuracy", figure)


if __name__ == "__main__":
    main()
