"""How often each of `diagnostics` fails a model that is right, at the true parameters and at estimated ones."""

import warnings

import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm

PLAIN = {"m0": 1.35, "sigma": 1.0, "b": 3.0, "gamma_k": 0.15}
PRESET = PLAIN | {"mu": 0.02, "nu": 7.0, "skew": -0.1, "lam": 0.1, "theta": 0.93}
MODELS = {
    "plain": (PLAIN, {}),
    "skewed t with leverage": (PRESET, {"dist": "skewt", "leverage": "adaptive"}),
}


def main() -> None:
    run, rates = Experiment(__doc__), {}
    k, count, length = (2, 2, 600) if run.quick else (5, 300, 2500)
    for name, (truth, options) in list(MODELS.items())[: 1 if run.quick else None]:
        model = jaxmsm.MSM.binomial(k, **truth, **options)
        panel = np.column_stack([jaxmsm.simulate(model, seed, length).returns for seed in range(count)])
        options = options | {"mean": "constant" if "mu" in truth else "zero", "cov_type": None}
        for kind, choice in (("true", {"fixed": truth}), ("estimated", {"starts": truth})):
            with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
                fits = jaxmsm.fit_many(panel, k, **options, **choice)
            rates[name, kind] = 100 * sum(fit.diagnostics().pvalue < 0.05 for fit in fits.values()) / count
    run.table("diagnostics_size", pd.DataFrame(rates).T.rename_axis(["model", "parameters"]))


if __name__ == "__main__":
    main()
