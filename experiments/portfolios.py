"""Joint log scores and portfolio VaR against DCC and RiskMetrics: fitted on the first half, and scored on the second.

The sets are the files of --data, the currencies of --fx, and --stocks.
"""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from common import Experiment
from portfolio_rivals import DCC, EWMA

import jaxmsm

ALPHA, BAND = 0.01, (0.006, 0.016)
MOST_PAIRS = 4


def on_common_dates(series: dict[str, pd.Series]) -> pd.DataFrame:
    """The rivals cannot skip a holiday, so returns run between the dates that every asset has."""
    return pd.DataFrame({name: own.cumsum() for name, own in series.items()}).dropna().diff().iloc[1:]


def random_weights(assets: int, count: int) -> np.ndarray:
    """Of gross exposure one. In every second portfolio, about half of the assets are short."""
    rng = np.random.default_rng(0)
    signs = rng.permuted(np.tile(np.resize([1, -1], assets), (count, 1)), axis=1)
    return rng.dirichlet(np.ones(assets), count) * np.where(np.arange(count)[:, None] % 2, signs, 1)


def contest(job: tuple[pd.DataFrame, int, bool]) -> pd.DataFrame:
    panel, count, quick = job
    split, values, size = len(panel) // 2, panel.to_numpy(), {"k": 2} if quick else {}
    fitters = {"fit_portfolio": jaxmsm.fit_portfolio} | (
        {"fit_bivariate": jaxmsm.fit_bivariate} if len(panel.T) == 2 else {}
    )
    with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
        books = {name: fit(panel.iloc[:split], **size).update(panel.iloc[split:]) for name, fit in fitters.items()}
    weights, scores, limits = random_weights(values.shape[1], count), {}, {}
    for name, book in books.items():
        scores[name] = book.log_scores.iloc[split:].sum()
        limits[name] = [book.conditional_risk(held, ALPHA).value_at_risk.iloc[split:] for held in weights]
    for name, rival in {"DCC-GJR-t": DCC(values, split), "EWMA": EWMA(values, split)}.items():
        scores[name], limits[name] = rival.log_scores.sum(), [rival.value_at_risk(held, ALPHA) for held in weights]
    rows = {}
    for name, limit in limits.items():
        margins = weights @ (100 * np.expm1(values[split:].T / 100)) + np.array(limit)
        rates = (margins < 0).mean(1)
        rows[name] = {
            "dates": len(values) - split,
            "log score over DCC's": scores[name] - scores["DCC-GJR-t"],
            "breaches, %": f"{100 * rates.mean():.2f} ({100 * rates.min():.2f} to {100 * rates.max():.2f})",
            "in band, %": 100 * np.mean((BAND[0] <= rates) & (rates <= BAND[1])),
            "quantile loss, times 10,000": 1e4 * np.mean(margins * (ALPHA - (margins < 0))),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    run = Experiment(__doc__)
    series, rates = run.market(None), run.currencies()
    sets = {
        "stocks": {name: x for name, x in series.items() if "/" not in name and name not in rates},
        "currencies": rates,
        "files": {name.rpartition("/")[2]: x for name, x in series.items() if "/" in name},
    }
    panels = {label: on_common_dates(members) for label, members in sets.items() if len(members) > 1}
    if run.quick:
        panels = {label: panel.iloc[-600:, :2] for label, panel in list(panels.items())[:1]}
    pairs = {
        " and ".join(names): panel[list(names)]
        for panel in panels.values()
        for names in list(combinations(panel, 2))[: MOST_PAIRS * (len(panel.T) > 2)]
    }
    jobs = [(panel, 2 if run.quick else 50, run.quick) for panel in panels.values()]
    tables = run.map(contest, jobs + [(panel, 10, False) for panel in pairs.values()])
    run.table("portfolios", pd.concat(tables, keys=[*panels, *pairs], names=["set", "model"]))


if __name__ == "__main__":
    main()
