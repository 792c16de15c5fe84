"""How often each test of risk fails a right model, and wrong ones. The returns are an MSM's with leverage and skew."""

from functools import cache

import jax
import numpy as np
import pandas as pd
from common import Experiment
from diagnostics_size import PRESET
from scipy import stats

import jaxmsm
from jaxmsm.inference.risk import Tails, levels_for, scaled_tails, tails_of
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.state_space import in_numpy
from jaxmsm.results.statistics import LEVEL, risk_test_table

ALPHA = 0.01
LEVELS = levels_for(ALPHA)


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


def main() -> None:
    run, rates = Experiment(__doc__), {}
    k, count, lengths = (2, 2, [250]) if run.quick else (5, 500, [250, 2500])
    for dates in lengths:
        rates[dates] = sum(run.map(failures, [(k, dates, seed) for seed in range(count)])) / count
    run.table("risk_tests_size", pd.concat(rates, names=["dates", "model"]))


if __name__ == "__main__":
    main()
