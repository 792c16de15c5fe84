"""Lux's GMM against nested, on the model that GMM assumes: b = 2 and gamma_k = 0.5.

Each is fitted on the first half of a series and forecasts from every date of the second. nested is run with those two
parameters given, as GMM has them, and with all four free.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm

M0, KNOWN = 1.3, {"b": 2.0, "gamma_k": 0.5}
HORIZONS = (1, 20)
SIMULATED_SERIES = {10: 20, 20: 12, 40: 6}  # By k. A likelihood fit takes a minute at k = 40.


def trial(returns: np.ndarray, k: int) -> pd.DataFrame:
    split, rows = len(returns) // 2, {}
    nested = partial(jaxmsm.fit, method="nested", cov_type=None)
    fitters = {"GMM": jaxmsm.fit_gmm, "nested": partial(nested, fixed=KNOWN), "nested, all free": nested}
    for name, fit in fitters.items():
        with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
            start = time.perf_counter()
            result = fit(returns[:split], k)
            rows[name] = {
                "m0": result.params["m0"],
                "sigma": result.params["sigma"],
                "seconds": time.perf_counter() - start,
            }
            sums = result.update(returns[split:]).forecast(max(HORIZONS), start=split - 1).cumulative_variance
        for horizon in HORIZONS:
            realised = np.convolve(returns[split:] ** 2, np.ones(horizon), "valid")
            forecast = sums.to_numpy()[: len(realised), horizon - 1]
            rows[name][f"QLIKE {horizon}"] = np.mean(np.log(forecast) + realised / forecast)
    return pd.DataFrame(rows).T


def standings(trials: list[pd.DataFrame], simulated: bool) -> pd.DataFrame:
    results = pd.concat(trials, keys=range(len(trials))).unstack()
    table = (
        {
            "m0 error": ((results["m0"] - M0) ** 2).mean() ** 0.5,
            "log sigma error": (np.log(results["sigma"]) ** 2).mean() ** 0.5,
        }
        if simulated
        else {}
    )
    for horizon in HORIZONS:
        gains = results[f"QLIKE {horizon}"].rsub(results[f"QLIKE {horizon}", "GMM"], axis=0)
        table |= {
            f"median QLIKE {horizon} gain, times 1,000": 1000 * gains.median(),
            f"wins at {horizon}": (gains > 0).sum(),
        }
    return pd.DataFrame(table | {"seconds": results["seconds"].median(), "series": len(trials)})


def main() -> None:
    run, tables = Experiment(__doc__), {}
    length = 800 if run.quick else 5000
    for k, count in ({4: 1} if run.quick else SIMULATED_SERIES).items():
        model = jaxmsm.MSM.binomial(k, M0, 1.0, **KNOWN)
        simulated = [np.asarray(jaxmsm.simulate(model, seed, length).returns) for seed in range(count)]
        tables["simulated", k] = standings([trial(returns, k) for returns in simulated], True)
        if not run.quick:
            tables["real", k] = standings([trial(x.to_numpy(), k) for x in run.real_series().values()], False)
    run.table("gmm", pd.concat(tables, names=["data", "k", "estimator"]))


if __name__ == "__main__":
    main()
