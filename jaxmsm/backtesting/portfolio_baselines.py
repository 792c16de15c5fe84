"""Define a portfolio's baselines: historical simulation, EWMA, DCC and CM-IEWMA.

CM-IEWMA is from Johansson, Ogut, Pelger, Schmelzer and Boyd, "A Simple Method for Predicting Covariance Matrices of
Financial Returns" (2023). It mixes the Cholesky factors of the precisions of five iterated EWMAs, with the weights that
maximise the normal likelihood of the latest dates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.backtesting.baselines import VARIANCE_BOUNDS, best_fit
from jaxmsm.backtesting.origins import KNOT_COUNT, Sources, joined_tails, knot_ranks
from jaxmsm.backtesting.windows import LaterTails, Periods, from_normal_scores
from jaxmsm.errors import silenced
from jaxmsm.inference.risk import Tails, historical_tails, scaled_tails
from jaxmsm.portfolio.copula import Copula, fit_copula, normalised
from jaxmsm.portfolio.scenarios import Exposure, tails_by_date

Table = Float[np.ndarray, "T N"]

_DECAY = 0.94  # of RiskMetrics' EWMA
# The half-lives of each iterated EWMA's volatilities, and of its correlations.
_VOLATILITY_DECAYS, _CORRELATION_DECAYS = 0.5 ** (1 / np.array([[10, 21, 63, 125, 250], [21, 63, 125, 250, 500]]))
_WINSOR, _LOOK_BACK = 4.2, 10
# What each one's diagonal is multiplied by. The slower ones get just enough to keep an asset and its copy invertible.
_DIAGONALS = np.array([1.05, *[1 + 1e-8] * 4])
_NEWTON_STEPS = 30
_NUMBERS_AT_ONCE = 2**17  # in each one's covariances, for a batch of dates
_ALL_ZERO = "An asset's returns are all zero in this window."


@dataclass(frozen=True, eq=False)
class PortfolioTask:
    """The input of a portfolio's baseline: the returns of the assets, and then those of any currencies.

    A missing return marks one that is closed, and does not move.
    """

    returns: Table
    split: int
    exposure: Exposure
    levels: Float[np.ndarray, " levels"]
    is_workday: Bool[np.ndarray, " T"] | bool = True  # whether a closure is a holiday, and not a weekend or a night

    @property
    def gains(self) -> Float[np.ndarray, " T"]:
        return self.exposure.gains(np.nan_to_num(self.returns)).sum(1)

    @cached_property
    def dcc(self) -> "DCC":
        return DCC.fit(self.returns, self.split)

    @cached_property
    def combined_scales(self) -> Float[np.ndarray, "2 n"]:
        """The standard deviation of each later date's gain by CM-IEWMA: as it trades, and if nothing were closed."""
        whole = self.exposure.whole
        slopes = self.exposure.slopes(np.ones((1, self.returns.shape[1]), bool))[0]
        return np.sqrt(combined_variances(whole * np.expm1(self.returns / whole), self.split, slopes))


def _from_gains(rule: Callable[[PortfolioTask], Tails], task: PortfolioTask, counts_closures: bool = True) -> Tails:
    """Predict each date from the past gains of the assets and currencies that trade on it, or else of all of them.

    Those gains leave out the dates on which none of them traded, and the weekends on which only some did.
    """
    is_open = ~np.isnan(task.returns)
    patterns = is_open[task.split :] | (not counts_closures)
    tails = np.full((len(is_open), len(task.levels), 2), np.nan)
    for series in np.unique(patterns, axis=0):
        wanted = task.split + np.flatnonzero((patterns == series).all(1))
        counts = is_open[:, series].all(1) | (is_open[:, series].any(1) & task.is_workday)
        rows = np.r_[np.flatnonzero(counts[: wanted[-1]]), wanted[-1]]
        split = int(np.searchsorted(rows, task.split))
        made = rule(PortfolioTask(task.returns[rows] * series, split, task.exposure, task.levels))
        tails[wanted] = made[np.searchsorted(rows, wanted) - split]
    return tails[task.split :]


def _historical(task: PortfolioTask) -> Tails:
    return historical_tails(task.gains, task.split, task.levels)


def _normal_tails(scales: Float[np.ndarray, " n"], levels: Float[np.ndarray, " levels"]) -> Tails:
    quantiles = scipy.special.ndtri(levels)
    return scaled_tails(np.column_stack([-quantiles, scipy.stats.norm.pdf(quantiles) / levels]), 0.0, scales)


def _ewma(task: PortfolioTask) -> Tails:
    """Estimate the tails by RiskMetrics, which with fixed holdings is an EWMA of the portfolio's squared gains."""
    squares = task.gains**2
    start = np.mean(squares[: task.split])
    variances = scipy.signal.lfilter([0, 1 - _DECAY], [1, -_DECAY], squares, zi=[start])[0]
    return _normal_tails(np.sqrt(variances[task.split :]), task.levels)


def _by_root_of_time(tails: Tails, periods: Periods) -> LaterTails:
    return tails[:, None] * np.sqrt(periods.horizons)[:, None, None]


class GJR(NamedTuple):
    """This is one series' GJR-GARCH with Student-t innovations, in the units of its returns."""

    mean: float
    omega: float
    alpha: float
    gamma: float
    beta: float
    nu: float

    @classmethod
    def fit(cls, returns: Float[np.ndarray, " T"], split: int) -> tuple[Self, Float[np.ndarray, " T+1"]]:
        """Fit it before `split`, and also give the variance of each return and of the one after the last."""
        from arch import arch_model

        # The optimiser needs returns of order one.
        size = np.sqrt(np.mean(returns[:split] ** 2))
        if not size > 0:
            raise ValueError(_ALL_ZERO)
        with silenced():
            model = arch_model(returns[:split] / size, o=1, dist="t", rescale=False)
            mean, omega, alpha, gamma, beta, nu = best_fit(model).params

        residuals, variance = np.r_[returns / size - mean, 0], np.zeros(len(returns) + 1)
        backcast = model.volatility.backcast(residuals[:split])
        bounds = np.tile(VARIANCE_BOUNDS, (len(variance), 1))
        model.volatility.compute_variance(np.array([omega, alpha, gamma, beta]), residuals, variance, backcast, bounds)
        return cls(size * mean, size**2 * omega, alpha, gamma, beta, nu), size**2 * variance

    def forecast(self, variances: Float[np.ndarray, " n"], steps: int) -> Float[np.ndarray, "n steps"]:
        """Forecast the variance of each step, from that of the first."""
        decays = (self.alpha + self.gamma / 2 + self.beta) ** np.arange(steps)
        return np.outer(variances, decays) + self.omega * (decays.cumsum() - decays)

    def quantiles(self, variances: Float[np.ndarray, " n"], periods: Periods) -> Float[np.ndarray, "n horizons K"]:
        """Tabulate the simulated sums of returns at the knots, for each variance of the first."""
        quantile = from_normal_scores(scipy.stats.t(self.nu, scale=np.sqrt(1 - 2 / self.nu)).cdf)
        tables = np.empty((len(variances), len(periods.horizons), KNOT_COUNT))
        for origins, own in periods.batches(len(variances)):
            variance, sums = variances[origins, None].astype(np.float32), np.zeros(1, np.float32)
            for step, z in enumerate(own.innovations(quantile), 1):
                sums = sums + np.sqrt(variance) * z.astype(np.float32)
                growth = (self.alpha + self.gamma * (z < 0)) * z**2 + self.beta
                variance = float(self.omega) + growth.astype(np.float32) * variance
                if step in own.horizons:
                    ordered = np.sort(sums)[:, knot_ranks(own.paths)]
                    tables[origins, own.horizons.index(step)] = step * self.mean + ordered
        return tables


class DCC(NamedTuple):
    """A baseline that joins each asset's GJR-GARCH-t by the same DCC t copula as the MSM portfolio uses."""

    margins: list[GJR]
    variances: Table  # on a closed date, that of the next return
    means: Float[np.ndarray, " N"]
    scales: Table  # of each date's standard t
    nus: Float[np.ndarray, " N"]
    pits: Table
    copula: Copula

    @classmethod
    def fit(cls, returns: Table, split: int) -> Self:
        margins, variances = [], np.zeros(returns.shape)
        for asset, is_open in enumerate(~np.isnan(returns.T)):
            margin, own = GJR.fit(returns[is_open, asset], is_open[:split].sum())
            margins.append(margin)
            variances[:, asset] = own[is_open.cumsum() - is_open]
        means, *_, nus = np.transpose(margins)
        scales = np.sqrt(variances * (1 - 2 / nus))
        pits = scipy.special.stdtr(nus, (returns - means) / scales)
        return cls(margins, variances, means, scales, nus, pits, fit_copula(pits[:split])[0])

    def tails(self, split: int, exposure: Exposure, levels: Float[np.ndarray, " levels"]) -> Tails:
        def tables(dates: Int[np.ndarray, " n"], probs: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n N K"]:
            return self.means[:, None] + self.scales[dates, :, None] * scipy.special.stdtrit(self.nus[:, None], probs)

        dates = np.arange(split, len(self.pits))
        states = self.copula.states(self.pits, split)
        parts = tails_by_date(self.copula.nu, dates, tables, states, exposure, list(levels), ~np.isnan(self.pits))
        return np.concatenate(list(parts))

    def later_tails(self, split: int, exposure: Exposure, periods: Periods) -> LaterTails:
        """Simulate each margin's sums, and join them by the correlations of those sums, as the MSM portfolio does."""
        own = list(zip(self.margins, self.variances[split:].T, strict=True))
        tables = np.stack([x.quantiles(first, periods.reseeded(n)) for n, (x, first) in enumerate(own)], 2)
        scales = np.sqrt(np.stack([margin.forecast(first, periods.longest) for margin, first in own], 2))

        def origins() -> Iterator[list[Sources]]:
            for table, ahead, state in zip(tables, scales, self.copula.states(self.pits, split), strict=False):
                totals = np.cumsum([self.copula.ahead(state, n) * np.outer(x, x) for n, x in enumerate(ahead)], 0)
                yield [
                    Sources(quantiles, normalised(totals[horizon - 1]), exposure)
                    for quantiles, horizon in zip(table, periods.horizons, strict=True)
                ]

        return joined_tails(self.copula.nu, origins(), periods)


def _iterated_ewmas(returns: Table, split: int) -> Iterator[Float[np.ndarray, "5 N N"]]:
    """Yield the five covariances before each date.

    Each starts from one made-up date, with no correlation and the mean squares before `split`. A closed series keeps
    its volatility, and as in the DCC its standardised return counts by its distribution given the others.
    """
    start, unit = np.nanmean(returns[:split] ** 2, 0), np.eye(returns.shape[1])
    if not (start > 0).all():
        raise ValueError(_ALL_ZERO)
    variances, weights = np.tile(start, (5, 1)), np.ones((5, len(start)))
    products, raised = np.tile(unit, (5, 1, 1)), 1 + (_DIAGONALS[:, None, None] - 1) * unit
    for row, is_open in zip(np.nan_to_num(returns), ~np.isnan(returns), strict=True):
        volatilities = np.sqrt(variances)
        scales = volatilities / np.sqrt(products.diagonal(0, 1, 2))
        yield products * raised * scales[:, :, None] * scales[:, None]

        scores = (row / volatilities).clip(-_WINSOR, _WINSOR)
        news = scores[:, :, None] * scores[:, None]
        if not is_open.all():
            known = normalised(products) + 1e-8 * unit
            slopes = np.linalg.solve(known[:, is_open][:, :, is_open], known[:, is_open])
            news = known + slopes.mT @ (news - known)[:, is_open][:, :, is_open] @ slopes
        products = _CORRELATION_DECAYS[:, None, None] * products + news
        weights = np.where(is_open, _VOLATILITY_DECAYS[:, None] * weights + 1, weights)
        variances = variances + is_open * (row**2 - variances) / weights


def _whiteners(covariances: Float[np.ndarray, "n 5 N N"], is_open: Bool[np.ndarray, "n N"]) -> np.ndarray:
    """Compute the transposed Cholesky factors of the open series' precisions. A closed series gets a unit row."""
    both = (is_open[:, :, None] & is_open[:, None])[:, None]
    # In reverse order, the inverse of a covariance's own factor is that of the precision.
    factors = np.linalg.cholesky(np.where(both, covariances, np.eye(is_open.shape[1]))[..., ::-1, ::-1])
    inverses = [scipy.linalg.lapack.dtrtri(own, lower=1)[0] for own in factors.reshape(-1, *factors.shape[2:])]
    return np.reshape(inverses, factors.shape)[..., ::-1, ::-1]


def _best_mix(diagonals: Float[np.ndarray, "n 5 m"], whitened: Float[np.ndarray, "n 5 m"]) -> Float[np.ndarray, "n 5"]:
    """Maximise sum(log(p diagonals) - (p whitened)^2 / 2) over the simplex, by a primal-dual interior-point method."""
    squares = whitened @ whitened.mT / diagonals.shape[2]
    mix, duals = np.full(diagonals.shape[:2], 0.2), np.ones(diagonals.shape[:2])
    for _ in range(_NEWTON_STEPS):
        ratios = diagonals / (mix[:, None] @ diagonals)
        barrier = np.maximum(0.2 * (mix * duals).mean(1, keepdims=True), 1e-12)
        ascent = ratios.mean(2) - (squares @ mix[..., None])[..., 0] + barrier / mix
        curvature = ratios @ ratios.mT / ratios.shape[2] + squares + (duals / mix)[..., None] * np.eye(5)
        free, level = np.linalg.solve(curvature, np.stack([ascent, np.ones_like(mix)], 2)).transpose(2, 0, 1)
        step = free - level * (free.sum(1) / level.sum(1))[:, None]
        dual_step = (barrier - duals * step) / mix - duals
        length = 1 / np.maximum(np.hstack([-step / mix, -dual_step / duals]).max(1, keepdims=True) / 0.99, 1)
        mix, duals = mix + length * step, duals + length * dual_step
    return mix


def combined_variances(returns: Table, split: int, weights: Float[np.ndarray, " N"]) -> Float[np.ndarray, "2 n"]:
    """Forecast by CM-IEWMA the variance of a weighted sum on each date from `split` on: of the open series, and of all.

    The likelihood of a date is that of the series that are open on it.
    """
    size, first = max(_NUMBERS_AT_ONCE // returns.shape[1] ** 2, 1), split - _LOOK_BACK
    forecasts = islice(_iterated_ewmas(returns, split), first, None)
    recent, parts = np.zeros((0, 2, 5, returns.shape[1])), []
    for rows in np.split(returns[first:], range(_LOOK_BACK, len(returns) - first, size)):
        covariances, is_open = np.array(list(islice(forecasts, len(rows)))), ~np.isnan(rows)
        whiteners = _whiteners(covariances, is_open)
        whitened = (whiteners @ np.nan_to_num(rows)[:, None, :, None])[..., 0]
        recent = np.concatenate([recent[-_LOOK_BACK:], np.stack([whiteners.diagonal(0, 2, 3), whitened], 1)])
        if len(recent) == _LOOK_BACK:
            continue
        windows = sliding_window_view(recent[:-1], _LOOK_BACK, 0).reshape(len(rows), 2, 5, -1)
        mix, has_closure = _best_mix(windows[:, 0], windows[:, 1]), ~is_open.all(1)
        as_traded = _mixed_variances(mix, whiteners, weights * is_open)
        whiteners[has_closure] = _whiteners(covariances[has_closure], np.ones_like(is_open[has_closure]))
        parts.append([as_traded, _mixed_variances(mix, whiteners, np.broadcast_to(weights, rows.shape))])
    return np.hstack(parts)


def _mixed_variances(
    mix: Float[np.ndarray, "n 5"], whiteners: Float[np.ndarray, "n 5 N N"], weights: Float[np.ndarray, "n N"]
) -> Float[np.ndarray, " n"]:
    return (np.linalg.solve(np.einsum("nk,nkij->nji", mix, whiteners), weights[..., None]) ** 2).sum((1, 2))


PORTFOLIO_BASELINES: dict[str, Callable[[PortfolioTask], Tails]] = {
    "HS": partial(_from_gains, _historical),
    "EWMA": partial(_from_gains, _ewma),
    "DCC": lambda task: task.dcc.tails(task.split, task.exposure, task.levels),
    "CM-IEWMA": lambda task: _normal_tails(task.combined_scales[0], task.levels),
}
DEFAULT_BASELINES = ("HS", "EWMA", "DCC")
# Each one's risk over several steps, in which every holding is taken to trade.
LATER_TAILS: dict[str, Callable[[PortfolioTask, Periods], LaterTails]] = {
    "HS": lambda task, periods: _by_root_of_time(_from_gains(_historical, task, counts_closures=False), periods),
    "EWMA": lambda task, periods: _by_root_of_time(_from_gains(_ewma, task, counts_closures=False), periods),
    "DCC": lambda task, periods: task.dcc.later_tails(task.split, task.exposure, periods),
    "CM-IEWMA": lambda task, periods: _by_root_of_time(_normal_tails(task.combined_scales[1], task.levels), periods),
}
