"""Optimisers on the ridge: L-BFGS, Adam, Nelder-Mead and the grid, from the same random starts."""

import time
import warnings
from itertools import product

import jax
import numpy as np
import pandas as pd
from common import PAPER_LENGTH, Experiment, panels
from matplotlib.axes import Axes

import jaxmsm

OPTIMIZERS = ("lbfgs", "adam", "nelder-mead", "grid")
REACHED = 0.05


def draw_likelihood(
    axes: Axes, best: jaxmsm.FitResult, anchor: str, paths: dict[str, pd.DataFrame], nodes: int
) -> None:
    """Over (m0, b), maximised over a grid of sigma, with the anchoring rate at its best value."""
    grid = np.linspace(1.1, 1.8, nodes), np.geomspace(1.2, 12, nodes), np.geomspace(0.7, 3, nodes)

    def loglik(point: jax.Array) -> jax.Array:
        model = jaxmsm.MSM.binomial(best.k, point[0], point[2], point[1], **{anchor: best.params[anchor]})
        return jaxmsm.loglik(model, best.returns, best.method)

    objective = np.asarray(jax.lax.map(loglik, np.array(list(product(*grid))))).reshape(nodes, nodes, nodes).max(2)
    levels = [-200, -100, -50, -25, -12, -6, -3, -1, 0.1]
    filled = axes.contourf(
        grid[0], grid[1], objective.T - best.loglikelihood, levels, colors=[str(0.97 - 0.06 * n) for n in range(8)]
    )
    axes.figure.colorbar(filled, label="log-likelihood below the best")
    for name, path in paths.items():
        axes.plot(path.m0, path.b, ".-", linewidth=1, markersize=4, label=name)
    axes.plot(best.params.m0, best.params.b, "k*", markersize=11, label="best")
    axes.set(yscale="log", xlabel="m0", ylabel="b", xlim=(1.1, 1.8), ylim=(1.2, 12))


def main() -> None:
    run = Experiment(__doc__)
    warnings.simplefilter("ignore", jaxmsm.errors.ConvergenceWarning)
    k, count, length = (3, 1, 400) if run.quick else (5, 50, PAPER_LENGTH)
    returns, rng = jaxmsm.load_example("sp500").iloc[:length], np.random.default_rng(0)
    draws = {"m0": rng.uniform(1.1, 1.8, count), "sigma": np.exp(rng.uniform(-0.5, 1, count))}
    draws |= {"b": np.exp(rng.uniform(0.3, 2.3, count)), "gamma_k": rng.uniform(0.02, 0.98, count)}
    problems = {
        "sector, three parameters": {"method": "sector", "fixed": {"gamma_1": 1 / length}},
        "exact, four parameters": {},
    }
    figure, all_axes = panels(2, 11, 4.4)
    tables = {}
    for axes, (problem, options) in zip(all_axes, problems.items(), strict=True):
        jaxmsm.fit(returns, k, **options)
        rows, fits, paths = [], [], {}
        for name in (*OPTIMIZERS, "default search"):
            for start in pd.DataFrame(draws).to_dict("records") if name in OPTIMIZERS else [None]:
                began = time.perf_counter()
                fits.append(jaxmsm.fit(returns, k, optimizer=name if start else "lbfgs", starts=start, **options))
                rows.append(
                    (name, fits[-1].loglikelihood, fits[-1].status, fits[-1].evaluations, time.perf_counter() - began)
                )
                if start:
                    paths.setdefault(name, fits[-1].path)
        runs = pd.DataFrame(rows, columns=["optimizer", "loglik", "status", "evaluations", "seconds"])
        runs = runs.assign(reached=runs.loglik > runs.loglik.max() - REACHED, converged=runs.status == "converged")
        summary = {"reached": "mean", "converged": "mean", "evaluations": "median", "seconds": "median"}
        tables[problem] = runs.groupby("optimizer", sort=False).agg(summary)
        draw_likelihood(
            axes, fits[runs.loglik.argmax()], "gamma_1" if options else "gamma_k", paths, 3 if run.quick else 22
        )
        axes.set_title(problem)
    all_axes[0].legend(fontsize=8)
    run.table("optimizers", pd.concat(tables, names=["likelihood"]))
    run.figure("optimizers", figure)


if __name__ == "__main__":
    main()
