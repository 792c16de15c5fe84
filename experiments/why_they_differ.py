"""The sector filter's gap comes from keeping only marginals, not from rounding; and where division breaks down."""

from functools import reduce

import jax
import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm

PARAMS = {"m0": 1.35, "sigma": 1.1, "b": 2.2, "gamma_k": 0.3}


def densities(model: jaxmsm.MSM, returns: np.ndarray, high_counts: np.ndarray) -> np.ndarray:
    high, low = np.asarray(model.m)
    variance = float(model.sigma) ** 2 * high**high_counts * low ** (model.k - high_counts)
    return np.exp(-(returns[:, None] ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def forgetful_full_filter(model: jaxmsm.MSM, returns: np.ndarray) -> float:
    """Bayes' rule on all 2^k states, with no sectors at all, but only the marginals kept after each step."""
    is_high = np.indices((2,) * model.k).reshape(model.k, -1)
    gamma, high, total = np.asarray(model.gamma), np.full(model.k, 0.5), 0.0
    for density in densities(model, returns, is_high.sum(0)):
        high = (1 - gamma) * high + gamma / 2
        joint = reduce(np.multiply.outer, np.column_stack([1 - high, high])).ravel() * density
        high, total = is_high @ joint / joint.sum(), total + np.log(joint.sum())
    return total


def division_recursion(model: jaxmsm.MSM, returns: np.ndarray) -> tuple[float, float]:
    """The paper's recursion as printed: its log-likelihood, and the first step with a marginal outside [0, 1]."""
    gamma, high, total, broken = np.asarray(model.gamma), np.full(model.k, 0.5), 0.0, np.nan
    for step, density in enumerate(densities(model, returns, np.arange(model.k + 1)), 1):
        high = (1 - gamma) * high + gamma / 2
        sectors = reduce(np.convolve, np.column_stack([1 - high, high]))
        left_out, evidence = np.zeros(model.k), np.zeros(model.k)
        for n in range(model.k):
            left_out = (sectors[n] - high * left_out) / (1 - high)
            evidence += left_out * density[n + 1]
        high, total = high * evidence / (sectors @ density), total + np.log(sectors @ density)
        if np.isnan(broken) and not ((high >= 0) & (high <= 1)).all():
            broken = step
    return total, broken


def main() -> None:
    run = Experiment(__doc__)
    returns, rows = jaxmsm.load_example("sp500").to_numpy()[: 300 if run.quick else None], {}
    for k in [3] if run.quick else [1, 2, 4, 6, 8, 10, 12]:
        model = jaxmsm.MSM.binomial(k, **PARAMS)
        sector = float(jaxmsm.loglik(model, returns, "sector"))
        with jax.enable_x64(False):
            single = float(jaxmsm.loglik(jaxmsm.MSM.binomial(k, **PARAMS), returns, "sector"))
        with np.errstate(all="ignore"):
            divided, broken = division_recursion(model, returns)
        rows[k] = {
            "sector - exact": sector - float(jaxmsm.loglik(model, returns, "exact")),
            "sector - forgetful full filter": sector - forgetful_full_filter(model, returns),
            "float32 - float64": single - sector,
            "division - division-free": "NaN" if np.isnan(divided) else divided - sector,
            "first step outside [0, 1]": broken if np.isnan(broken) else str(broken),
        }
    run.table("why_they_differ", pd.DataFrame.from_dict(rows, orient="index").rename_axis("k"))


if __name__ == "__main__":
    main()
