"""MSM against four GARCH models: fit on the first half of each series, and score on the second.

MSM's k, density and leverage are those with the lowest BIC on the first half.
"""

from itertools import product

import pandas as pd
from common import Experiment

import jaxmsm


def main() -> None:
    run = Experiment(__doc__)
    series = run.real_series() if not run.quick else {"sp500": jaxmsm.load_example("sp500").iloc[:1200]}
    halves = {name: returns.iloc[: len(returns) // 2] for name, returns in series.items()}
    grid = [(3, "normal", False)] if run.quick else product((2, 3, 4, 5, 6, 8, 10), ("normal", "t"), (False, True))
    candidates = [{"k": k, "dist": dist, "leverage": leverage} for k, dist, leverage in grid]
    bic = pd.DataFrame(jaxmsm.fit_many(halves, cov_type=None, **each).to_frame().bic for each in candidates)
    tables = {}
    for name, returns in series.items():
        chosen, once = candidates[bic[name].argmin()], {"refit_every": len(returns), "horizons": (1, 20)}
        contest = jaxmsm.backtest(returns, **chosen, **once)
        plain = jaxmsm.backtest(returns, 3 if run.quick else 8, baselines=(), **once).scores
        label = f"MSM({chosen['k']}){'-t' * (chosen['dist'] == 't')}{' with leverage' * chosen['leverage']}, chosen"
        table = pd.concat([contest.scores.rename({"MSM": label}), plain.rename({"MSM": "plain MSM(8)"})])
        tables[name] = table[["log_score", "qlike_20"]].assign(
            **{f"p, {loss}": contest.tests.dm_pvalue[loss, h] for loss, h in (("log_score", 1), ("qlike", 20))}
        )
        tables[name]["qlike_20"] = tables[name].qlike_20.map("{:.4f}".format)
    run.table("forecast_contest", pd.concat(tables, names=["series"]))


if __name__ == "__main__":
    main()
