"""Model the lead of markets that close late over those that close early, and the news that a holiday holds back.

Series that close at about the same time form a region, with one factor. A date's *news* is the estimate of those
factors from its innovations e, and each series' next return has the extra mean news @ slopes. That is Burns, Engle and
Mezrich's (1998) moving average r_t = e_t + e_(t-1) M, with an M of low rank. The slopes drift over the years,
so they are estimated again at intervals from the recent past, around those of the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from jaxmsm.data.calendar import dates_of, trading_days_of
from jaxmsm.data.trading_days import Exchange
from jaxmsm.portfolio.copula import Table, normalised, pairwise

LONGEST_CLOSURE = 10  # dates; a longer gap is a halt, whose news is not carried
CURRENCIES = "currencies"  # stands for the calendar of exchange rates

SAME_CLOSE = 1.6  # hours
# In hours, UTC. An exchange rate may be fixed as late as New York's close, and so lead any earlier market.
_LATEST_FIXING = 19.5
_MAX_LOADING, _MAX_RADIUS, _ROUNDS = 0.97, 0.9, 5
_DECAY, _CLIP = 0.94, 4.0  # of the variances that weigh the dates, and in their standard deviations
# An innovation counts as news up to this multiple of its region's median size that day, within these standard
# deviations. Those are recent ones, but at least this share of the long-run one.
_OVER_TYPICAL, _LIMITS, _QUIETEST = 2.5, (3.0, 8.0), 0.4
# Prior standard deviations, in standardised units: of a region's slope, of its drift, and the least of a series' own.
_REGION_PRIOR, _DRIFT_PRIOR, _LEAST_OWN_PRIOR = 0.3, 0.08, 0.01
_SCALE_PRIOR = 0.4  # of a drift in all the slopes at once, as a share of them
INTERVAL, _MEMORY = 10, 300  # in dates: between estimates of the slopes, and the mean age of the dates that they use
SPILLOVER_DECAY = 0.85
_VARIANCE_CENTRES, _VARIANCE_PRIORS = np.array([0.3, 0, 0]), np.array([0.3, 0.1, 0.1])  # of the last three below
PARAMETERS = "catch_up", "holiday_variance", "spillover_sign", "spillover_size"


class Course(NamedTuple):
    """This is what was known before each date, and after the last."""

    means: Float[np.ndarray, "T+1 S"]  # of each series' next return, beyond its constant
    missed: Int[np.ndarray, "T+1 S"]  # the weekdays that it has been closed
    slopes: Float[np.ndarray, "intervals S K"]  # those for the news of date t are in row t // INTERVAL
    news: Float[np.ndarray, "T K"]
    is_open: Bool[np.ndarray, "T S"]
    # A later course can go on from these, where its lead and its returns are the same.
    lead: "Lead"
    returns: Table
    sums: list["_Sums"]  # that gave each row of the slopes


class _Sums(NamedTuple):
    """These are the weighted sums of squares and products that regress each standardised return on earlier news."""

    squares: Float[np.ndarray, "S K K"]
    products: Float[np.ndarray, "S K"]

    @classmethod
    def of(cls, news: Float[np.ndarray, "T K"], scores: Table, weights: Table) -> Self:
        return cls(np.tensordot(weights.T, news[:, :, None] * news[:, None], 1), (weights * scores).T @ news)


def closing_hour(calendar: Exchange | str | None) -> float:
    """Give a calendar's usual closing time in hours after midnight UTC, over winter and summer, or NaN."""
    if not isinstance(calendar, Exchange) or calendar.close is None:
        return np.nan
    zone, time = calendar.close
    offsets = [zone.utcoffset(datetime(2024, month, 15)) for month in (1, 7)]
    return float(np.mean([(time - offset) / pd.Timedelta(hours=1) for offset in offsets if offset is not None]))


def _regions(calendars: Sequence[Any]) -> tuple[Int[np.ndarray, " S"], Float[np.ndarray, " K"]]:
    """Group series by closing time. Assets whose time is unknown are one more region, and currencies another."""
    hours = np.array(list(map(closing_hour, calendars)))
    known = np.unique(hours[np.isfinite(hours)])
    closes = known[np.diff(known, append=np.inf) > SAME_CLOSE]
    is_currency = np.array([calendar == CURRENCIES for calendar in calendars])
    used, regions = np.unique(np.searchsorted(closes, hours) + is_currency, return_inverse=True)
    return regions, np.r_[closes, np.nan, np.nan][used]


def _markets(calendars: Sequence[Any]) -> Int[np.ndarray, " S"]:
    """Number the calendars. Series with no calendar may have any holidays, so each gets a number of its own."""
    keys = [position if calendar is None else calendar for position, calendar in enumerate(calendars)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys])


def has_lead(calendars: Sequence[Any], index: pd.Index) -> bool:
    """Say whether daily series have calendars that differ in their closing times or their holidays."""
    stated = {calendar for calendar in calendars if calendar is not None}
    return len(stated) > 1 and dates_of(index) is not None and trading_days_of(index) == 1


@dataclass(frozen=True, eq=False)
class Lead:
    regions: Int[np.ndarray, " S"]
    markets: Int[np.ndarray, " S"]  # series with one number share their holidays; -1 for a currency
    sizes: Float[np.ndarray, " S"]  # of the innovations
    loadings: Float[np.ndarray, " S"]  # on their region's factor, as correlations
    precisions: Float[np.ndarray, " S"]  # of the rest of each; zero for a series that joined after the fit
    slopes: Float[np.ndarray, "S K"]  # on the last date's news, in the returns' units
    closes: Float[np.ndarray, " K"]  # in hours after midnight UTC, or NaN
    correlations: Float[np.ndarray, "K K"]  # of the factors
    catch_up: float = 1.0  # the share of a holiday's estimated news that the next return shows
    holiday_variance: float = 0.0  # what each missed date adds to that return's variance, as a share of it
    # The slopes of the log variance on the recent known means, and on their sizes.
    spillover_sign: float = 0.0
    spillover_size: float = 0.0

    @classmethod
    def fit(cls, returns: pd.DataFrame, calendars: Sequence[Any]) -> Self:
        """Estimate it by iterated least squares, with each date weighted by the inverse of a recent variance."""
        regions, closes = _regions(calendars)
        markets = np.where([calendar == CURRENCIES for calendar in calendars], -1, _markets(calendars))
        zeros = np.zeros(len(regions))
        lead = cls(regions, markets, zeros + 1, zeros, zeros, np.outer(zeros, closes > 0), closes, np.eye(len(closes)))
        for _ in range(_ROUNDS):
            lead = lead._with_factors(_innovations(returns, lead.course(returns, drifts=False)))
            lead = lead._with_slopes(returns, lead.course(returns, drifts=False))
        return lead

    def picked(self, series: Any) -> Self:
        """Keep some of the series, or repeat one."""
        names = "regions", "markets", "sizes", "loadings", "precisions", "slopes"
        return replace(self, **{name: getattr(self, name)[series] for name in names})

    def with_others(self, returns: pd.DataFrame, calendars: Sequence[Any], is_new: Bool[np.ndarray, " S"]) -> Self:
        """Estimate how new series follow the news, to which they add nothing. The others stay as they are."""
        lead = self.picked((np.cumsum(~is_new) - 1).clip(0))
        hours = np.array(list(map(closing_hour, calendars)))
        is_currency = np.array([calendar == CURRENCIES for calendar in calendars])
        gaps = np.nan_to_num(np.abs(hours[:, None] - self.closes), nan=np.inf)
        lead = replace(
            lead,
            regions=np.where(is_new, np.where(np.isfinite(hours), gaps.argmin(1), len(self.closes) - 1), lead.regions),
            markets=np.where(is_currency, -1, _markets(calendars)),
            precisions=lead.precisions * ~is_new,
            loadings=lead.loadings * ~is_new,
            slopes=lead.slopes * ~is_new[:, None],
        )
        for _ in range(2):
            course = lead.course(returns)
            innovations = _innovations(returns, course)
            pairs = zip(_standardised(innovations).T, _standardised(course.news).T[lead.regions], strict=True)
            loadings = np.array([pairwise(np.column_stack(pair))[0][0, 1] for pair in pairs])
            lead = replace(
                lead,
                sizes=np.where(is_new, _sizes(innovations), lead.sizes),
                loadings=np.where(is_new, loadings.clip(-_MAX_LOADING, _MAX_LOADING), lead.loadings),
            )
            lead = replace(lead, slopes=np.where(is_new[:, None], lead._slopes(returns, course), lead.slopes))
        return lead

    @property
    def _members(self) -> Bool[np.ndarray, "S K"]:
        return self.regions[:, None] == np.arange(len(self.closes))

    def _posteriors(self, is_open: Bool[np.ndarray, "T S"]) -> Float[np.ndarray, "T K K"]:
        """Compute the factors' covariance on each date, given the innovations of the series that are open."""
        information = (is_open * self.loadings**2 * self.precisions) @ self._members
        return np.linalg.inv(np.linalg.inv(self.correlations) + information[:, None] * np.eye(len(self.closes)))

    @property
    def _scores(self) -> Float[np.ndarray, "S K"]:
        return self._members * (self.loadings * self.precisions / self.sizes)[:, None]

    @property
    def weights(self) -> Float[np.ndarray, "S K"]:
        """The matrix that turns the innovations into the news, when every series is open."""
        return self._scores @ self._posteriors(np.ones((1, len(self.regions)), bool))[0]

    def _is_open(self, returns: Table) -> Bool[np.ndarray, "T S"]:
        """Mark the returns, except the zeros of a market whose prices all stood still, as on a holiday."""
        is_seen = ~np.isnan(returns)
        markets = self.markets[:, None] == np.unique(self.markets)
        has_moved = (is_seen & (returns != 0)).astype(np.float32) @ markets > 0
        return is_seen & (has_moved[:, markets.argmax(1)] | (self.markets < 0))

    def _limits(self, returns: Table, is_open: Bool[np.ndarray, "T S"], first: int) -> Table:
        """Limit each innovation that counts as news, from a date on. One series' own jump, or a bad tick, is none."""
        sizes = pd.DataFrame(np.where(is_open, np.abs(returns), np.nan)).ewm(alpha=1 - _DECAY, ignore_na=True).mean()
        usual = np.fmax(np.sqrt(np.pi / 2) * sizes.shift().to_numpy()[first:], _QUIETEST * self.sizes)
        is_open = is_open[first:] & (self.precisions > 0)
        scores, limits = np.where(is_open, np.abs(returns[first:]) / usual, np.inf), np.zeros(usual.shape)
        for members in self._members.T[self._members.any(0)]:
            # Of two series, the calmer one decides.
            middles = (is_open[:, members].sum(1, keepdims=True) - 1).clip(0) // 2
            typical = np.take_along_axis(np.sort(scores[:, members]), middles, 1)
            limits[:, members] = (_OVER_TYPICAL * typical).clip(*_LIMITS)
        return limits * usual * is_open

    def course(self, returns: pd.DataFrame, drifts: bool = True, earlier: Course | None = None) -> Course:
        """Run through the dates. A closed series' mean gathers the lead, and its own share of each date's news.

        An `earlier` course of the same lead is kept up to the interval in which the returns first differ.
        """
        given = returns.to_numpy()
        is_open, values = self._is_open(given), np.nan_to_num(given)
        dates = np.arange(len(values))[:, None]
        last = np.maximum.accumulate(np.where(is_open, dates, -LONGEST_CLOSURE - 1))
        is_waiting, is_usual = ~is_open & (dates - last <= LONGEST_CLOSURE), np.atleast_1d(is_open.all(1))

        # The first row of the news is that before any date.
        means, news = np.zeros((len(values) + 1, len(self.regions))), np.zeros((len(values) + 1, len(self.closes)))
        start, slopes, sums = 0, [self.slopes], [_Sums.of(news[:0], values[:0], values[:0])]
        if earlier is not None and earlier.lead is self:
            new, old = given[: len(earlier.returns)], earlier.returns[: len(given)]
            kept = int(np.append(((new != old) & ((new == new) | (old == old))).any(1), True).argmax()) // INTERVAL
            start, slopes, sums = kept * INTERVAL, list(earlier.slopes[: kept + 1]), earlier.sums[: kept + 1]
            means[: start + 1], news[1 : start + 1] = earlier.means[: start + 1], earlier.news[:start]
        posteriors, scores, to_news = self._posteriors(is_open[start:]), self._scores, self.weights
        own, weights = self.catch_up * self.sizes * self.loadings, self._date_weights(values, is_open)
        limits = self._limits(values, is_open, start)
        for first in range(start, len(values), INTERVAL):
            for date in range(first, min(first + INTERVAL, len(values))):
                mean = means[date]
                shocks = np.minimum(np.maximum(values[date] - mean, -limits[date - start]), limits[date - start])
                news[date + 1] = today = posteriors[date - start] @ (shocks @ scores)
                means[date + 1] = slopes[-1] @ today
                if not is_usual[date]:
                    means[date + 1] += is_waiting[date] * (mean + own * today[self.regions])
            if drifts and first + INTERVAL <= len(values):
                rows = slice(first, first + INTERVAL)
                latest = _Sums.of(news[rows], values[rows] / self.sizes, weights[rows])
                pairs = zip(sums[-1], latest, strict=True)
                sums.append(_Sums(*((1 - INTERVAL / _MEMORY) * before + added for before, added in pairs)))
                slopes.append(_stable(self._regressed(sums[-1], self.slopes, _DRIFT_PRIOR), to_news))

        local = dates_of(returns.index)
        weekdays = np.cumsum(np.ones(len(values)) if local is None else local.day_of_week < 5)
        missed = (is_waiting * (weekdays[:, None] - weekdays[last.clip(0)])).astype(np.int8)
        return Course(
            means, np.vstack([0 * missed[:1], missed]), np.array(slopes), news[1:], is_open, self, given, sums
        )

    def _with_factors(self, innovations: Table) -> Self:
        """Take each region's first principal component for its factor."""
        scores, loadings = _standardised(innovations), np.zeros(len(self.regions))
        for members in self._members.T:
            values, vectors = np.linalg.eigh(pairwise(scores[:, members])[0] + np.eye(members.sum()))
            loadings[members] = vectors[:, -1] * np.sqrt(values[-1]) * (1 if vectors[:, -1].sum() > 0 else -1)
        loadings = loadings.clip(-_MAX_LOADING, _MAX_LOADING)
        present = np.isfinite(scores) * loadings**2 @ self._members
        factors = np.nan_to_num(scores) * loadings @ self._members / np.where(present > 0, present, np.nan)
        values, vectors = np.linalg.eigh(pairwise(factors)[0] + np.eye(len(self.closes)))
        correlations = normalised(vectors * np.maximum(values, 0.02) @ vectors.T)
        precisions, sizes = 1 / (1 - loadings**2), _sizes(innovations)
        return replace(self, sizes=sizes, loadings=loadings, precisions=precisions, correlations=correlations)

    def _date_weights(self, returns: Table, is_open: Bool[np.ndarray, "T S"]) -> Table:
        """Weigh the returns that span one date."""
        return _weights(np.where(is_open, returns / self.sizes, np.nan)) * np.pad(is_open[:-1], ((1, 0), (0, 0)))

    def _slopes(self, returns: pd.DataFrame, course: Course) -> Float[np.ndarray, "S K"]:
        values = np.nan_to_num(returns.to_numpy())
        sums = _Sums.of(course.news[:-1], values[1:] / self.sizes, self._date_weights(values, course.is_open)[1:])
        return self._regressed(sums, 0 * self.slopes, _REGION_PRIOR)

    def _regressed(self, sums: _Sums, centres: Float[np.ndarray, "S K"], prior: float) -> Float[np.ndarray, "S K"]:
        """Estimate the slopes as some centres, plus a change that a region shares, plus one of each series' own."""
        slopes, unit = centres / self.sizes[:, None], np.eye(len(self.closes))
        for members in self._followers:
            centre, loadings, squares = slopes[members], self.loadings[members], sums.squares[members]
            left = sums.products[members] - (squares @ centre[..., None])[..., 0]
            # The members share their factor's noise, so together they know little more than one would.
            votes = loadings * (self.precisions[members] > 0)
            votes /= max(votes @ votes, 1)
            common = prior**2 * unit + _SCALE_PRIOR**2 * np.outer(votes @ centre, votes @ centre)
            information = np.tensordot(votes * loadings, squares, 1) + np.linalg.inv(common)
            shared = np.outer(loadings, np.linalg.solve(information, votes @ left))

            left -= (squares @ shared[..., None])[..., 0]
            counts, noise = np.diagonal(squares, 0, 1, 2), 1 - loadings[:, None] ** 2
            variances = (left**2 - counts * noise).sum(0) / ((counts**2).sum(0) + 1)
            own = np.diag(np.maximum(variances, _LEAST_OWN_PRIOR**2)) + (_SCALE_PRIOR / 2) ** 2 * (
                centre[:, :, None] * centre[:, None]
            )
            change = np.linalg.solve(own @ squares + noise[..., None] * unit, own @ left[..., None])[..., 0]
            slopes[members] = centre + shared + change
        return slopes * self.sizes[:, None]

    @property
    def is_last(self) -> Bool[np.ndarray, " S"]:
        """Which series close last, and so follow no news."""
        return ~np.isin(range(len(self.regions)), np.concatenate([self.regions[:0], *self._followers]))

    @cached_property
    def _followers(self) -> list[Int[np.ndarray, " members"]]:
        """The members of each region that closes before some other does, or may."""
        latest = np.nanmax(np.r_[self.closes, _LATEST_FIXING if np.isnan(self.closes).any() else -np.inf])
        follows = ~(self.closes >= latest) & np.isfinite(self.closes).any()
        return [np.flatnonzero(members) for members in self._members.T[follows] if members.any()]

    def _with_slopes(self, returns: pd.DataFrame, course: Course) -> Self:
        slopes = _stable(self._slopes(returns, course), self.weights)
        innovations = _innovations(returns, course) / self.sizes
        carried = (course.means - replace(self, catch_up=0.0).course(returns, drifts=False).means)[:-1] / self.sizes
        weights = _weights(innovations) * (course.missed[:-1] > 0) / (1 + course.missed[:-1])
        # One market's members share a holiday's news, so they count as one. The prior is that all of it shows.
        weights /= (self.markets[:, None] == self.markets).sum(1)
        carried /= max(self.catch_up, 1e-3)
        information = np.sum(weights * carried**2) + 1 / _REGION_PRIOR**2
        change = np.sum(weights * carried * np.nan_to_num(innovations)) + (1 - self.catch_up) / _REGION_PRIOR**2
        return replace(self, slopes=slopes, catch_up=float(np.clip(self.catch_up + change / information, 1e-3, 1.2)))

    def log_variances(self, course: Course) -> Float[np.ndarray, "T+1 S"]:
        """Give what the recent known means add to each series' log variance, which its own model does not see."""
        signs, sizes = _spillovers(course)
        return self.spillover_sign * signs + self.spillover_size * sizes

    def with_variances(self, pits: Table, course: Course) -> Self:
        """Estimate the effects on the variances by the normal likelihood of the scores, given those without them."""
        squares = scipy.special.ndtri(pits.clip(1e-9, 1 - 1e-9)) ** 2
        # One market's members move together, so they count as one.
        weights = np.isfinite(squares) / (self.markets[:, None] == self.markets).sum(1)
        squares, missed, parts = np.nan_to_num(squares), course.missed[:-1], np.array(_spillovers(course))[:, :-1]

        def loss(point: Float[np.ndarray, "3"]) -> tuple[float, Float[np.ndarray, "3"]]:
            after_holidays = 1 + point[0] * missed
            logs = np.log(after_holidays) + np.tensordot(point[1:], parts, 1)
            ratios, gaps = squares * np.exp(-logs), (point - _VARIANCE_CENTRES) / _VARIANCE_PRIORS
            slopes = weights * (1 - ratios)
            gradient = np.r_[np.sum(slopes * missed / after_holidays), np.tensordot(parts, slopes)]
            return np.sum(weights * (logs + ratios)) + gaps @ gaps, gradient + 2 * gaps / _VARIANCE_PRIORS

        best = scipy.optimize.minimize(loss, _VARIANCE_CENTRES, jac=True, bounds=[(0, 1), (-0.5, 0.5), (0, 0.5)]).x
        return replace(self, **dict(zip(PARAMETERS[1:], best.tolist(), strict=True)))


def _spillovers(course: Course) -> tuple[Float[np.ndarray, "T+1 S"], Float[np.ndarray, "T+1 S"]]:
    """Sum the recent changes in the known means, in standard deviations, and their sizes beyond the usual."""
    returns = np.where(course.is_open, course.returns, np.nan)
    usual = pd.DataFrame(returns**2).ewm(alpha=1 - _DECAY, ignore_na=True, min_periods=INTERVAL).mean().to_numpy()
    changes = course.means[1:] - course.means[:-1] * (course.missed[1:] > 0)
    scores = np.nan_to_num(changes / np.sqrt(np.where(usual > 0, usual, np.nan))).clip(-_CLIP, _CLIP)
    sizes = np.abs(scores) - pd.DataFrame(np.abs(scores)).ewm(alpha=1 / _MEMORY).mean().to_numpy()
    signs, sizes = (
        scipy.signal.lfilter([1], [1, -SPILLOVER_DECAY], np.pad(x, ((1, 0), (0, 0))), 0) for x in (scores, sizes)
    )
    return signs, sizes


def _stable(slopes: Float[np.ndarray, "S K"], weights: Float[np.ndarray, "S K"]) -> Float[np.ndarray, "S K"]:
    """Shrink the slopes, if that is needed for the recursion that finds the innovations to be stable."""
    return slopes * _MAX_RADIUS / max(np.abs(np.linalg.eigvals(slopes.T @ weights)).max(), _MAX_RADIUS)


def _innovations(returns: pd.DataFrame, course: Course) -> Table:
    return np.where(course.is_open, returns.to_numpy() - course.means[:-1], np.nan)


def _sizes(values: Table) -> Float[np.ndarray, " S"]:
    return np.sqrt(np.maximum(np.nansum(values**2, 0) / np.isfinite(values).sum(0).clip(1), 1e-300))


def _standardised(values: Table) -> Table:
    return (values / _sizes(values)).clip(-_CLIP, _CLIP)


def _weights(scores: Table) -> Table:
    """Weigh standardised values by the inverse of their recent variance, an outlier by less, and a gap by zero."""
    squares = pd.DataFrame(scores**2)
    variances = squares.ewm(alpha=1 - _DECAY, ignore_na=True).mean().shift().fillna(1).to_numpy() + 0.02
    return np.nan_to_num(1 / np.maximum(variances, squares.to_numpy() / _CLIP**2))
