"""How often the backtest's Diebold-Mariano test rejects, at 5%, two forecasts that are equally good.

Each forecast is the true variance of a simulated MSM, times its own persistent error. The errors are
alike in distribution, so neither forecast is better. "Overlap" is the bare overlap of h-step sums of noise.
"""

import numpy as np
import pandas as pd
from common import Experiment
from scipy.signal import lfilter

import jaxmsm
from jaxmsm.backtesting.result import losses_of
from jaxmsm.backtesting.windows import Predictions
from jaxmsm.results import statistics

HORIZONS = (1, 5, 20, 50, 100)
ERROR_SIZE, ERROR_MEMORY = 0.2, 0.8


def forecast(variance: np.ndarray, returns: np.ndarray, rng: np.random.Generator) -> Predictions:
    shocks = ERROR_SIZE * np.sqrt(1 - ERROR_MEMORY**2) * rng.normal(size=len(returns) + 50)
    guess = variance * np.exp(lfilter([1], [1, -ERROR_MEMORY], shocks)[50:])
    log_score = -(np.log(2 * np.pi * guess) + returns**2 / guess) / 2
    return Predictions(log_score, np.zeros(0), np.repeat(guess[:, None], HORIZONS[-1], axis=1))


def main() -> None:
    run, rng = Experiment(__doc__), np.random.default_rng(0)
    model, rows = jaxmsm.MSM.binomial(5, 1.4, 1.0, 3.0, 0.1), []
    for dates in (100,) if run.quick else (100, 250, 1000, 2500):
        for seed in range(10 if run.quick else 2000):
            returns = np.asarray(jaxmsm.simulate(model, seed, dates).returns)
            variance = np.asarray(jaxmsm.filter(model, returns).variance)
            losses = losses_of({name: forecast(variance, returns, rng) for name in "ab"}, returns, HORIZONS)
            gaps = {key: (table.a - table.b).to_numpy() for key, table in losses.items()}
            noise = rng.normal(size=dates)
            gaps |= {("overlap", h): np.convolve(noise, np.ones(h), "valid") for h in HORIZONS if h < dates}
            for (loss, horizon), gap in gaps.items():
                rows.append((loss, dates, horizon, statistics.mean_difference(gap, horizon)[1]))
    table = pd.DataFrame(rows, columns=["loss", "dates", "horizon", "pvalue"]).dropna()
    rates = 100 * (table.pvalue < 0.05).groupby([table.loss, table.dates, table.horizon]).mean()
    run.table("dm_size", rates.unstack())


if __name__ == "__main__":
    main()
