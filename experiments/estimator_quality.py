"""Bias, RMSE and the coverage of 95% intervals, over simulated series, for each filter."""

import numpy as np
import pandas as pd
from common import PAPER_LENGTH, Experiment

import jaxmsm

TRUTH = pd.Series({"m0": 1.5, "sigma": 1.0, "b": 3.0, "gamma_k": 0.5})


def main() -> None:
    run = Experiment(__doc__)
    k, count, length = (3, 3, 600) if run.quick else (5, 200, PAPER_LENGTH)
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


if __name__ == "__main__":
    main()
