"""Portfolios' one-step risk and joint log scores: fitted on the first half of the dates, and scored on the second.

The sets are the files of --data, the currencies of --fx, and --stocks. A file of more than 30 assets gives 20 random
panels of 30, with one long and one long-short portfolio each. Any other set has 20 portfolios of each kind.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from common import Experiment
from scipy import stats

import jaxmsm
from jaxmsm.backtesting.portfolio_baselines import DCC, PORTFOLIO_BASELINES, PortfolioTask
from jaxmsm.inference.risk import levels_for
from jaxmsm.portfolio.result import parts_of
from jaxmsm.portfolio.scenarios import Exposure
from jaxmsm.results.statistics import fz0

LEVELS = levels_for(0.01)
KINDS = ("long", "long-short")
PORTFOLIOS, ASSETS, MOST_PAIRS = 20, 30, 4
Job = tuple[pd.DataFrame, int, int, bool]  # the panel, its portfolios of each kind, their seed, and whether to be quick


def on_common_dates(series: dict[str, pd.Series]) -> pd.DataFrame:
    """The baselines cannot skip a holiday, so returns run between the dates that every asset has."""
    return pd.DataFrame({name: own.cumsum() for name, own in series.items()}).dropna().diff().iloc[1:]


def random_portfolios(assets: int, count: int, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Uniform over the weights of gross exposure one. A long-short portfolio is short of half its assets."""
    rng = np.random.default_rng(seed)
    for kind in KINDS * count:
        signs = 1 if kind == "long" else rng.permutation(np.resize([1, -1], assets))
        yield kind, rng.dirichlet(np.ones(assets)) * signs


def direct_tails(gains: np.ndarray, split: int, k: int) -> np.ndarray:
    """The preset, fitted to the portfolio's own log return."""
    returns = 100 * np.log1p(gains / 100)
    fitted = jaxmsm.fit(returns[:split], k, preset="forecast", units="percent").update(returns[split:])
    tables = [fitted.conditional_risk(alpha, simple=True).iloc[split:, :2] for alpha in LEVELS[:2]]
    return np.stack(tables, 1)


def dcc_log_score(dcc: DCC, returns: np.ndarray, split: int) -> float:
    margins = stats.t.logpdf(returns, dcc.nus, dcc.means, dcc.scales).sum(1)
    return float((margins + dcc.copula.log_densities(dcc.pits))[split:].sum())


def task(job: Job) -> pd.DataFrame:
    panel, count, seed, quick = job
    split, returns, k = len(panel) // 2, panel.to_numpy(), 2 if quick else 8
    fitters = {name: partial(jaxmsm.fit_portfolio, k=k, structure=name) for name in ("factor", "copula")}
    if panel.shape[1] == 2:
        fitters["bivariate"] = partial(jaxmsm.fit_bivariate, k=min(k, 5))

    warnings.simplefilter("ignore", jaxmsm.errors.JaxmsmWarning)
    fits = {name: fit(panel[:split], units="percent").update(panel[split:]) for name, fit in fitters.items()}
    dcc, rows = DCC.fit(returns, split), []
    dcc_score = dcc_log_score(dcc, returns, split)
    leads = {name: fit.log_scores.iloc[split:].sum() - dcc_score for name, fit in fits.items()}

    for kind, weights in random_portfolios(panel.shape[1], count, seed):
        plain = PortfolioTask(returns, split, Exposure(weights, 0 * weights, 100.0), LEVELS)
        tails = {
            name: model.past_risk(model.holding(model.matched(weights)), LEVELS, split)
            for name, (model, _) in zip(fits, map(parts_of, fits.values()), strict=True)
        }
        tails |= {"direct": direct_tails(plain.gains, split, k), "DCC": dcc.tails(split, plain.exposure, LEVELS)}
        tails |= {name: PORTFOLIO_BASELINES[name](plain) for name in ("HS", "EWMA")}

        gains = plain.gains[split:]
        losses = {name: fz0(gains, own).mean() for name, own in tails.items()}
        for name, own in tails.items():
            scores = {"fz0": losses[name], "behind": losses[name] - losses["factor"], "lead": leads.get(name)}
            rows.append({"kind": kind, "model": name, "rate": 100 * np.mean(gains < -own[:, 0, 0]), **scores})
    return pd.DataFrame(rows)


def summarised(scores: pd.DataFrame) -> pd.Series:
    return pd.Series(
        {
            "portfolios": str(len(scores)),
            "FZ0": f"{scores.fz0.mean():.4f}",
            "behind factor, times 1,000": f"{1000 * scores.behind.mean():.1f} ({1000 * scores.behind.sem():.1f})",
            "portfolios behind": str((scores.behind > 0).sum()),
            "1% breaches, %": f"{scores.rate.mean():.2f} ({scores.rate.min():.2f} to {scores.rate.max():.2f})",
            "log score over DCC's": scores.lead.mean(),
        }
    )


def jobs_of(label: str, panel: pd.DataFrame, quick: bool) -> Iterator[tuple[str, Job]]:
    if quick:
        yield label, (panel.iloc[-600:, :2], 1, 0, True)
    elif panel.shape[1] > ASSETS:
        for seed in range(PORTFOLIOS):
            chosen = np.random.default_rng(seed).choice(panel.shape[1], ASSETS, replace=False)
            yield label, (panel.iloc[:, chosen], 1, seed, False)
    else:
        yield label, (panel, PORTFOLIOS, 0, False)
        for seed, pair in enumerate(list(combinations(panel, 2))[: MOST_PAIRS * (panel.shape[1] > 2)]):
            yield "pairs", (panel[list(pair)], 2, seed, False)


def main() -> None:
    run = Experiment(__doc__)
    series, rates, sets = run.market(None), run.currencies(), {}
    for name, returns in series.items():
        # A name is a column of a file, a file in a folder, or neither.
        label = "currencies" if name in rates else name.rpartition("/")[0] or "examples"
        sets.setdefault(label, {})[name] = returns

    panels = {label: on_common_dates(members) for label, members in sets.items() if len(members) > 1}
    chosen = list(panels.items())[: 1 if run.quick else None]
    labels, jobs = zip(*(job for label, panel in chosen for job in jobs_of(label, panel, run.quick)), strict=True)
    scores = pd.concat(run.map(task, jobs), keys=labels, names=["set"])
    run.table("portfolios", scores.groupby(["set", "kind", "model"], sort=False)[scores.columns[2:]].apply(summarised))


if __name__ == "__main__":
    main()
