"""Global portfolios' risk, with and without calendars: fitted on the first half of the dates, scored on the second.

--world names a folder with a price file for each asset, and their rates in dollars in its folder fx. A file beside it,
whose name ends in _assets.csv, gives their calendars and currencies. Without it, a small world is simulated.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm
from jaxmsm.backtesting.origins import past_moments
from jaxmsm.backtesting.portfolio_baselines import PORTFOLIO_BASELINES, PortfolioTask
from jaxmsm.data.trading_days import Exchange
from jaxmsm.inference.risk import levels_for
from jaxmsm.portfolio.lead import closing_hour
from jaxmsm.portfolio.result import parts_of
from jaxmsm.portfolio.scenarios import Exposure
from jaxmsm.readers import read_assets, read_rates
from jaxmsm.results.statistics import fz0

LEVELS, HORIZON, STRIDE = levels_for(0.01), 10, 5
FIRST, LAST = "2003", "2022"
PORTFOLIOS, SEED = 12, 2027


def random_portfolios(regions: np.ndarray, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """A long portfolio holds four or more assets. A hedged one is long some of one region's, and short another's."""
    rng = np.random.default_rng(SEED)

    def some_of(assets: np.ndarray, fewest: int) -> np.ndarray:
        chosen = rng.choice(assets, rng.integers(min(fewest, len(assets)), len(assets) + 1), replace=False)
        return np.bincount(chosen, rng.dirichlet(np.ones(len(chosen))), len(regions))

    for _ in range(count):
        yield "long", some_of(np.arange(len(regions)), 4)
        bought, sold = (np.flatnonzero(regions == each) for each in rng.choice(np.unique(regions), 2, replace=False))
        yield "hedged", some_of(bought, 1) - some_of(sold, 1)


def regions_of(hours: np.ndarray) -> np.ndarray:
    """Asia and the Pacific, Europe and the Americas, by their closing times in hours after midnight UTC."""
    return np.searchsorted([12, 19], hours)


class World(NamedTuple):
    """The assets' returns, in their own currencies or in dollars, and the data that says which."""

    returns: dict[str, pd.Series]
    calendars: dict[str, str]
    currencies: dict[str, Any]
    count: int  # of the portfolios of each kind
    k: int

    @property
    def split(self) -> pd.Timestamp:
        dates = pd.DataFrame(self.returns).index
        return dates[len(dates) // 2]

    @property
    def portfolios(self) -> list[tuple[str, np.ndarray]]:
        hours = np.array([closing_hour(Exchange.of(self.calendars[name])) for name in self.returns])
        return list(random_portfolios(regions_of(hours), self.count))

    def in_dollars(self) -> "World":
        """Convert each price at the last rate by its date."""
        returns = dict(self.returns)
        for name, code in self.currencies["currency"].items():
            if code != "USD":
                logs = np.log(self.currencies["fx"][code].dropna()).reindex(returns[name].index, method="ffill")
                returns[name] = (returns[name] + 100 * logs.diff()).iloc[1:]
        return self._replace(returns=returns, currencies={})


def read_world(folder: Path) -> World:
    assets = read_assets(folder.with_name(f"{folder.name}_assets.csv"))
    returns = {name: jaxmsm.read_returns(folder / f"{name}.csv", quiet=True).iloc[:, 0] for name in assets.index}
    currencies = {"currency": assets.currency.to_dict(), "base": "USD"}
    currencies["fx"] = read_rates(folder / "fx", "USD")[sorted(set(assets.currency) - {"USD"})]
    returns = {name: own[FIRST:LAST].dropna() for name, own in returns.items()}
    return World(returns, assets.calendar.to_dict(), currencies, PORTFOLIOS, 8)


def simulated_world() -> World:
    """Two markets see one stream of news up to their closes."""
    rng, dates = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=600)
    prices = 0.7 * rng.standard_t(6, 1200).cumsum().reshape(-1, 2) + 0.5 * rng.standard_t(6, (600, 2)).cumsum(0)
    returns = pd.DataFrame(prices, dates, ["east", "west"]).diff().iloc[1:]
    rates = pd.DataFrame({"JPY": 0.009 * np.exp(0.005 * rng.standard_t(6, 600).cumsum())}, dates)
    calendars = {"east": "15:00 Asia/Tokyo", "west": "16:00 America/New_York"}
    return World(dict(returns.items()), calendars, {"currency": {"east": "JPY"}, "base": "USD", "fx": rates}, 1, 2)


def scored(gains: np.ndarray, tails: np.ndarray) -> dict[str, Any]:
    """The loss on each date, and the percentage of breaches."""
    return {"losses": fz0(gains, tails), "rate": 100 * np.mean((gains < -tails[:, 0, 0])[~np.isnan(gains)])}


def score_model(job: tuple[World, str, bool]) -> list[dict[str, Any]]:
    world, structure, has_calendars = job
    warnings.simplefilter("ignore", jaxmsm.errors.JaxmsmWarning)
    data, split = world.currencies | ({"calendar": world.calendars} if has_calendars else {}), world.split
    earlier = {name: own[own.index < split] for name, own in world.returns.items()}
    fitted = jaxmsm.fit_portfolio(earlier, world.k, data=data, structure=structure, units="percent", cov_type=None)
    model, first = (
        parts_of(fitted.update({name: own[split:] for name, own in world.returns.items()}))[0],
        len(fitted.returns),
    )

    totals = np.pad(model.series_table.fillna(0).to_numpy().cumsum(0), ((1, 0), (0, 0)))
    moments = {steps: past_moments(model, steps, first, STRIDE if steps > 1 else 1) for steps in (1, HORIZON)}

    def variance_ratio(weights: np.ndarray, steps: int) -> float:
        dates, means, covariances = moments[steps]
        rows, slopes = (
            model.table.index.get_indexer(dates),
            model.exposure(weights).slopes(np.ones((1, len(weights))))[0],
        )
        is_whole = rows + steps < len(totals)
        errors = (totals[rows[is_whole] + steps] - totals[rows[is_whole]] - means[is_whole]) @ slopes
        return float(np.mean(errors**2 / (covariances[is_whole] @ slopes @ slopes)))

    rows = []
    for kind, weights in world.portfolios:
        weights = np.pad(weights, (0, len(model.codes)))
        gains, tails = model.open_risk(weights, LEVELS, first)
        ratio = variance_ratio(weights, HORIZON) / variance_ratio(weights, 1)
        rows.append({"kind": kind, "ratio": ratio, **scored(gains[first:], tails)})
    return rows


def score_baseline(job: tuple[World, str]) -> list[dict[str, Any]]:
    """Each is fitted to the assets that are held, in dollars."""
    world, name = job
    table, rows = pd.DataFrame(world.returns), []
    first = table.index.get_loc(world.split)
    for kind, weights in world.portfolios:
        held = table.loc[:, weights != 0]
        is_open = held.notna().any(axis=1).to_numpy()
        exposure = Exposure(weights[weights != 0], 0 * weights[weights != 0], 100.0)
        task = PortfolioTask(held[is_open].to_numpy(), int(is_open[:first].sum()), exposure, LEVELS)
        gains, tails = np.full(len(table) - first, np.nan), np.full((len(table) - first, len(LEVELS), 2), np.nan)
        gains[is_open[first:]], tails[is_open[first:]] = task.gains[task.split :], PORTFOLIO_BASELINES[name](task)
        rows.append({"kind": kind, **scored(gains, tails)})
    return rows


def summarised(results: dict[str, list[dict[str, Any]]]) -> pd.DataFrame:
    """Average over the portfolios. Each one's losses are on the dates that every model can score."""
    rows = []
    for own in zip(*results.values(), strict=True):
        is_scored = np.isfinite([each["losses"] for each in own]).all(0)
        for name, each in zip(results, own, strict=True):
            scores = {"FZ0": each["losses"][is_scored].mean(), "1% breaches, %": each["rate"]}
            rows.append({"kind": each["kind"], "model": name, **scores, "variance ratio": each.get("ratio")})
    return pd.DataFrame(rows).groupby(["kind", "model"], sort=False).mean().sort_index(level=0, sort_remaining=False)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--world", type=Path, help="a folder of prices, with one of rates")
    run = Experiment(__doc__, parser)
    local = simulated_world() if run.quick or run.args.world is None else read_world(run.args.world)
    dollars, structures = local.in_dollars(), ("copula", "factor")[: 1 if run.quick else 2]
    names = [f"{name}, {words}" for name, words in product(structures, ("calendars", "no calendars"))]
    baselines = ["DCC", "EWMA", "CM-IEWMA"]
    for label, world in {"currencies": local, "dollars": dollars}.items():
        jobs = [(world, *options) for options in product(structures, (True, False))]
        results = dict(zip(names, run.map(score_model, jobs), strict=True))
        if world is dollars:
            results |= zip(baselines, run.map(score_baseline, [(world, name) for name in baselines]), strict=True)
        run.table(f"world_{label}", summarised(results))


if __name__ == "__main__":
    main()
