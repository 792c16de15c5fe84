"""Answer "what if": move a portfolio by some shocks and their conditional effects, or by the returns of past dates."""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import Currencies
from jaxmsm.data.units import WHOLE, simple_returns
from jaxmsm.data.vocabulary import match_labels
from jaxmsm.errors import ApproximationWarning, DataWarning, InputError, warn
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import check_simulation
from jaxmsm.portfolio.assets import match_names, rows_before
from jaxmsm.portfolio.copula import Square
from jaxmsm.portfolio.holdings import VALUE
from jaxmsm.portfolio.joint import Holding
from jaxmsm.portfolio.lead import LONGEST_CLOSURE
from jaxmsm.portfolio.scenarios import Knots
from jaxmsm.portfolio.structures import CopulaModel
from jaxmsm.text import describe_date, listing

Draws = Float[np.ndarray, "paths m"]
Places = Int[np.ndarray, " m"]

TOTAL = "total"
_BOUNDS = 0.05, 0.95
_MOST_NUMBERS, _FEWEST_PATHS = 2**22, 2**13
# A simulated quantile needs this many paths beyond it. Past the last such, a return grows with the copula's draw.
_PATHS_BEYOND, _FAR = 10, 1e4
# The importance sampler's draws and rounds, and the effective shares of its draws at which it moves on, and stops.
_DRAWS, _ROUNDS, _TO_MOVE, _TO_STOP, _LEAST_DRAWS = 2**15, 25, 0.05, 0.15, 500
_LONGEST_LEAD = 10  # steps, beyond which a longer sum has about the same correlations


class _Quantiles:
    """These map each source's draw of the copula to its return and back, also beyond the tabulated probabilities."""

    def __init__(self, knots: Knots, table: Float[np.ndarray, "M K"], least: float) -> None:
        is_kept = np.minimum(knots.probabilities, 1 - knots.probabilities) >= least
        draws, values, middle = knots.draws[is_kept], table[:, is_kept], table[:, [knots.count // 2]]
        self.limits = draws[[0, -1]]
        self.draws = np.r_[_FAR * draws[0], draws, _FAR * draws[-1]]
        ends = middle + _FAR * (values[:, [0, -1]] - middle)
        # Simulated quantiles may tie, and the inverse needs them to rise.
        self.values = np.hstack([ends[:, :1], values, ends[:, 1:]]) + 1e-9 * np.ptp(values, 1)[:, None] * self.draws

    def returns(self, sources: Places, draws: Draws) -> Draws:
        columns = [np.interp(own, self.draws, self.values[n]) for n, own in zip(sources, draws.T, strict=True)]
        return np.reshape(columns, draws.T.shape).T

    def inverse(self, sources: Places, returns: Draws) -> tuple[Draws, Float[np.ndarray, " paths"]]:
        """Give the draws that make some sources' returns, and the log of that map's Jacobian."""
        draws, logs = np.zeros(returns.shape), np.zeros(len(returns))
        for column, values in enumerate(self.values[sources]):
            draws[:, column] = np.interp(returns[:, column], values, self.draws)
            pieces = np.searchsorted(values[1:-1], returns[:, column])
            logs += np.log(np.diff(self.draws) / np.diff(values))[pieces]
        return draws, logs


def _effective_share(log_weights: Float[np.ndarray, " n"]) -> float:
    return float(1 / np.sum(scipy.special.softmax(log_weights) ** 2) / len(log_weights))


def _shared_draws(log_density: Any, size: int, scale: float, paths: int, rng: np.random.Generator) -> Draws:
    """Sample a density of a few dimensions by adaptive importance sampling, with a t that is moved towards it."""
    centre, shape = np.zeros(size), scale**2 * np.eye(size)
    for attempt in range(_ROUNDS):
        proposal = scipy.stats.multivariate_t(centre, shape, df=4, seed=rng, allow_singular=True)
        draws = proposal.rvs(_DRAWS).reshape(_DRAWS, size)
        tempered = logs = log_density(draws) - proposal.logpdf(draws)
        if attempt > 1 and _effective_share(logs) > _TO_STOP:
            break
        while _effective_share(tempered) < _TO_MOVE:
            tempered = tempered / 1.5
        weights = scipy.special.softmax(tempered)
        centre, shape = weights @ draws, np.atleast_2d(np.cov(draws.T, aweights=weights))
    if _effective_share(logs) * _DRAWS < _LEAST_DRAWS:
        message = "These shocks are so improbable together that the other assets' moves are only roughly estimated."
        warn("stress_rough", ApproximationWarning, message)
    chosen = np.searchsorted(scipy.special.softmax(logs).cumsum(), (np.arange(paths) + 0.5) / paths)
    return draws[chosen.clip(0, _DRAWS - 1)]


def _with_the_rest(known: Places, draws: Draws, correlations: Square, nu: float, rng: np.random.Generator) -> Draws:
    """Draw the other coordinates of a multivariate t, given some of them."""
    order = np.r_[known, np.setdiff1d(range(len(correlations)), known)]
    factor, count = np.linalg.cholesky(correlations[np.ix_(order, order)]), len(known)
    whitened = scipy.linalg.solve_triangular(factor[:count, :count], draws.T, lower=True).T
    scales = np.sqrt((nu + (whitened**2).sum(1)) / rng.chisquare(nu + count, len(draws)))
    others = scales[:, None] * rng.standard_normal((len(draws), len(order) - count))
    return (np.hstack([whitened, others]) @ factor.T)[:, np.argsort(order)]


def _conditional_returns(
    model: CopulaModel, shocks: Mapping[Hashable, float], options: ForecastOptions, data: Data, dates: int
) -> Float[np.ndarray, "paths S"]:
    """Draw the series' sums from the distribution that `risk` uses, given those of the shocked series.

    A shocked series is its own source plus shared ones: the market, and the news. Those are drawn first.
    """
    distribution, count, rng = model.distribution.until(dates), len(model.sources), np.random.default_rng(options.seed)
    knots, mapping = Knots(model.copula.nu), model.source_exposure(np.ones(model.series_table.shape[1]))
    mapping = mapping.with_news(distribution.closings.slopes) if distribution.closings else mapping
    ((table, correlations),) = deque(distribution.joined(np.arange(count), knots, options, data), 1)
    quantiles = _Quantiles(knots, table, _PATHS_BEYOND / options.paths if options.horizon > 1 else 0)

    own = model.market_count + np.array([list(model.series_table).index(name) for name in shocks])
    shared = np.r_[: model.market_count, count : len(table) if options.horizon > 1 else count].astype(int)
    slopes, sizes = mapping.returns(np.eye(len(table))[shared])[:, own], np.array(list(shocks.values()))
    known = np.r_[shared, own]
    joint = scipy.stats.multivariate_t(shape=correlations[np.ix_(known, known)], df=knots.nu, allow_singular=True)

    def completed(draws: Draws) -> tuple[Draws, Float[np.ndarray, " paths"]]:
        others, log_jacobian = quantiles.inverse(own, sizes - quantiles.returns(shared, draws) @ slopes)
        return np.hstack([draws, others]), log_jacobian

    def log_density(draws: Draws) -> Float[np.ndarray, " paths"]:
        whole, log_jacobian = completed(draws)
        return joint.logpdf(whole) + log_jacobian

    paths = min(options.paths, max(_MOST_NUMBERS // len(table), _FEWEST_PATHS))
    draws = np.zeros((paths, 0))
    if len(shared):
        scale = float(np.abs(completed(np.zeros((1, len(shared))))[0]).max().clip(1, quantiles.limits[1]))
        draws = _shared_draws(log_density, len(shared), scale, paths, rng)
    draws = completed(draws)[0]
    if (np.median(np.abs(draws), 0) > quantiles.limits[1]).any():
        warn(
            "shock_extrapolated",
            ApproximationWarning,
            "The shock to {names} is beyond any move that the model draws today, so the others' moves are scaled up "
            "in proportion, and may be absurd, as for a currency's peg. Give those a shock too. A shock is a log "
            "return, in {units} units.",
            names=list(shocks),
            units=model.units,
        )
    everything = _with_the_rest(known, draws, correlations, knots.nu, rng)
    returns = mapping.returns(quantiles.returns(np.arange(len(table)), everything))
    returns[:, own] = sizes
    return returns[:, model.market_count : count]


def named_shocks(shocks: Any, assets: Sequence[Hashable], currencies: Currencies) -> dict[Hashable, float]:
    """Validate the shocks, and key them by the assets' names and the currencies' codes."""
    if not hasattr(shocks, "items") or not len(shocks):
        raise InputError("shocks must map at least one asset or currency to its log return, as in {'spy': -10.0}.")
    names = [*assets, *currencies.rates]
    found = match_labels([str(label) for label, _ in shocks.items()], set(map(str, names)))
    labelled = [(x if str(x) in map(str, names) else found.get(str(x), x), size) for x, size in shocks.items()]
    if any(str(label).upper() == currencies.base and label not in names for label, _ in labelled):
        raise InputError(f"{currencies.base} is the base currency. To move it, shock the others the other way.")
    given = match_names("shocks", labelled, names, "no place in this portfolio")
    for name, size in given.items():
        if not isinstance(size, Real) or isinstance(size, bool) or not np.isfinite(float(size)):
            raise InputError(f"The shock to {name} must be a finite number; got {size!r}.")
    return {name: float(size) for name, size in given.items()}


def _table(
    model: CopulaModel, amounts: pd.Series, holding: Holding, returns: Float[np.ndarray, "paths S"], steps: int
) -> pd.DataFrame:
    """Tabulate each series' mean return, and the profit on what is held of it. A currency's is that on its cash."""
    exposure, whole = model.exposure(holding.risky), WHOLE[model.units]
    profits = holding.risky * simple_returns(np.minimum(exposure.in_base(returns), 50 * whole), model.units)
    profits = np.hstack([profits, np.tile(model.cash_gains(holding, steps), (len(profits), 1))])
    profits = np.column_stack([profits, profits.sum(1)])
    means = profits.mean(0)
    share = means[-1] / (amounts.abs().sum() if amounts.name == VALUE else whole)
    of_total = whole * np.log1p(share) if share > -1 else np.nan
    lower, upper = np.quantile(profits, _BOUNDS, axis=0)
    columns = {"return": np.r_[returns.mean(0), [steps * model.interest[name] for name in holding.cash], of_total]}
    columns |= {"profit": means, "lower": lower, "upper": upper}
    names = pd.Index([*model.series_table, *holding.cash, TOTAL], name="asset", tupleize_cols=False)
    return pd.DataFrame(columns, names) + 0.0


@in_float64
def stress(
    model: CopulaModel, shocks: Any, amounts: pd.Series, options: ForecastOptions, data: Data, as_of: Any = None
) -> pd.DataFrame:
    check_simulation(options.paths, options.horizon)
    shocks, holding = named_shocks(shocks, model.assets, model.currencies), model.holding(amounts)
    for name in shocks.keys() - set(model.series_table):
        raise InputError(f"{name} has no model, since it never moves or could not be fitted, so it takes no shock.")
    is_needed = model.exposure(holding.risky).is_exposed | [name in shocks for name in model.series_table]
    dates = model.dates_until(as_of, is_needed)
    table = _table(model, amounts, holding, _conditional_returns(model, shocks, options, data, dates), options.horizon)
    # A mean of equal numbers differs from them in the last digit.
    table.iloc[[list(table.index).index(name) for name in shocks], 0] = list(shocks.values())
    return table


def _lacks_history(is_seen: Bool[np.ndarray, "T S"], first: int, stop: int) -> Bool[np.ndarray, "n S"]:
    """Mark the rows of a period that no return of a series covers. The one after a holiday covers that."""
    rows = np.arange(len(is_seen))[:, None]
    last = np.maximum.accumulate(np.where(is_seen, rows, -len(rows) - LONGEST_CLOSURE))
    following = np.minimum.accumulate(np.where(is_seen, rows, len(rows))[::-1])[::-1]
    is_closure = (following - last <= LONGEST_CLOSURE + 1)[first:stop]
    return ~is_closure | ~is_seen[first:stop].any(0)


@in_float64
def replay(model: CopulaModel, start: Any, end: Any, amounts: pd.Series) -> pd.DataFrame:
    holding, table = model.holding(amounts), model.series_table
    first, stop = rows_before(table.index, start, "start", False), rows_before(table.index, end, "end", True)
    returns = table.iloc[first:stop].to_numpy()
    if np.isnan(returns).all():
        raise InputError(f"The portfolio has no returns from {describe_date(start)} to {describe_date(end)}.")

    is_seen = table.notna().to_numpy()
    is_lacking = _lacks_history(is_seen, first, stop)
    for position, name in enumerate(table):
        # A late file is no holiday.
        late = model.missed.get(name, np.zeros(0, int))
        is_lacking[late[(first <= late) & (late < stop)] - first, position] = True

    sums = np.nansum(returns, 0)
    for rows in np.unique(is_lacking[:, is_lacking.any(0)], axis=1).T:
        lacking, known = (rows == is_lacking.T).all(1), ~is_lacking[rows].any(0)
        if not known.any():
            raise InputError(
                f"{listing(list(table.columns[lacking]))} has no history on some of those dates, and no other series "
                "has one for all of them. Choose a shorter period."
            )
        # Volatilities are comparable only over dates that the series share.
        last = len(table) - 1 - is_seen[::-1, lacking].argmax(0).max()
        covariance = model.typical_covariance(min(rows.sum(), _LONGEST_LEAD), last)
        scaled = scipy.linalg.solve(
            covariance[np.ix_(known, known)], np.nansum(returns[rows], 0)[known], assume_a="sym"
        )
        sums[lacking] += covariance[np.ix_(lacking, known)] @ scaled
    if is_lacking.any():
        warn(
            "replay_estimated",
            DataWarning,
            "{names} has no history, or was closed, on some or all of the dates from {start} to {end}. There its "
            "return is the mean given the others', which leaves out any move of its own.",
            names=list(table.columns[is_lacking.any(0)]),
            start=describe_date(table.index[first]),
            end=describe_date(table.index[stop - 1]),
        )
    return _table(model, amounts, holding, sums[None], stop - first)[["return", "profit"]]
