"""Over simulated series: each filter's bias and RMSE, and the coverage and width of each kind of 95% interval."""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from common import PAPER_LENGTH, Experiment

import jaxmsm

TRUTH = pd.Series({"m0": 1.5, "sigma": 1.0, "b": 3.0, "gamma_k": 0.5})
# Its two slowest components are unlikely to switch in the sample.
SLOW = pd.Series({"m0": 1.4, "sigma": 1.0, "b": 3.0, "gamma_k": 0.08})


def judge_intervals(k: int, truth: pd.Series, length: int, seed: int) -> pd.DataFrame:
    """An interval that is missing counts as a miss."""
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
        fit = jaxmsm.fit(jaxmsm.simulate(jaxmsm.MSM.binomial(k, **truth), seed, length).returns, k)
        limits = {method: fit.conf_int(method=method) for method in ("wald", "profile", "posterior")}
    tables = {
        method: pd.DataFrame({"coverage": truth.between(own.lower, own.upper), "width": own.upper - own.lower})
        for method, own in limits.items()
    }
    return pd.concat(tables, names=["method", "parameter"]).assign(unmixed=not fit.posterior().mixed)


def intervals(run: Experiment) -> None:
    count, length = (1, 600) if run.quick else (run.args.series, PAPER_LENGTH)
    designs = {"k = 3": (3, TRUTH)} if run.quick else {"k = 8, slow": (8, SLOW), "k = 5": (5, TRUTH)}
    for label, (k, truth) in designs.items():
        trials = pd.concat(run.map(partial(judge_intervals, k, truth, length), range(count)))
        measures = {"coverage": "mean", "width": "median", "unmixed": "mean"}
        table = trials.groupby(level=[0, 1], sort=False).agg(measures).rename(columns={"width": "median width"})
        run.table(f"intervals_k{k}", pd.concat({label: table}, names=["design"]))


def filters(run: Experiment) -> None:
    k, count, length = (3, 3, 600) if run.quick else (5, run.args.series, PAPER_LENGTH)
    model = jaxmsm.MSM.binomial(k, **TRUTH)
    panel = np.column_stack([jaxmsm.simulate(model, seed, length).returns for seed in range(count)])
    tables = {}
    # dense gives the same estimates as exact, and grouped needs equal rates.
    for method in ("exact", "sector") if run.quick else ("exact", "nested", "sector"):
        fits = jaxmsm.fit_many(panel, k, method=method).values()
        errors = pd.DataFrame(fit.params - TRUTH for fit in fits).reset_index(drop=True)
        std_err = pd.DataFrame(fit.std_err for fit in fits).reset_index(drop=True)
        # A fit with no standard error counts as a miss.
        measures = {
            "bias": errors.mean(),
            "rmse": (errors**2).mean() ** 0.5,
            "coverage": (errors.abs() < 1.96 * std_err).mean(),
        }
        tables[method] = pd.DataFrame({"truth": TRUTH, **measures})
    run.table("estimator_quality", pd.concat(tables, names=["filter", "parameter"]))


def main() -> None:
    sections = {section.__name__: section for section in (filters, intervals)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, help="the sections to run")
    parser.add_argument("--series", type=int, default=200, help="how many to simulate")
    run = Experiment(__doc__, parser)
    for name in run.args.only:
        sections[name](run)


if __name__ == "__main__":
    main()
