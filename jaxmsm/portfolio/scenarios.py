"""Turn each asset's predictive distribution and a copula's draws into portfolio scenarios and joint paths.

The copula joins *sources*: the assets themselves, or else the market and then each asset's residual. Any currencies
follow them. Where some markets lead others, the regions' news comes last, as sources that only a forecast has.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.fitting.scheduler import a_few_at_once
from jaxmsm.inference.risk import weighted_tails
from jaxmsm.portfolio.copula import Square, normalised
from jaxmsm.portfolio.margins import TAIL_CUTOFF

Gains = Float[np.ndarray, "paths N"]  # from each asset's own price, and from each currency

_TINY = 1e-15

# The share of the draws that fall in the tail, and the half-width around the VaR that its contributions average over.
_TAIL_SHARE, _NEAR = 0.3, 0.4
# Draws widen from this multiple of the tail's probability, by at most this many standard deviations of log radius.
_FAR, _WIDENING = 3.5, 0.8

# Past dates are many, so each gets fewer draws and knots than today does.
_PAST_PATHS, _PAST_KNOTS, _KNOTS = 1024, 33, 161
_BATCH_NUMBERS, _MATRIX_NUMBERS, _MAX_DATES = 2**18, 2**19, 256
# The degrees of freedom of a step's size, which give later steps about the tails of the first.
_STEP_TAILS = 6
_RIDGE = 1e-6
# The draws are turned into gains this many numbers at a time, which fit in the cache.
_CHUNK = 2**15


class Scenarios:
    """Scenarios are gains with their probabilities. Gains that are given as a function are found on first use."""

    def __init__(self, gains: Gains | Callable[[], Gains], probs: Float[np.ndarray, " paths"]) -> None:
        self._gains, self.probs = gains, probs

    @cached_property
    def gains(self) -> Gains:
        return self._gains() if callable(self._gains) else self._gains

    @classmethod
    def of_paths(cls, gains: Float[np.ndarray, "paths N"], alpha: float) -> Self:
        """Keep only the worst of some equally likely paths, since the risk at this level depends on no others."""
        count = min(len(gains), int((1 + _NEAR) * alpha * len(gains)) + 2)
        return cls(gains[np.argpartition(gains.sum(1), count - 1)[:count]], np.full(count, 1 / len(gains)))

    def risk(self, alpha: float) -> Float[np.ndarray, "2"]:
        return weighted_tails(self.gains.sum(1)[None], self.probs, np.array([alpha]))[0, 0]

    def contributions(self, alpha: float) -> Float[np.ndarray, "N 2"]:
        """Split `risk` by Euler's rule: each asset's mean loss near the value at risk, and beyond it."""
        order = np.argsort(self.gains.sum(1))
        losses, probs = -self.gains[order], self.probs[order]
        below = probs.cumsum() - probs
        near = probs * np.maximum(1 - np.abs((below + probs / 2) / alpha - 1) / _NEAR, 0)
        around = near @ losses
        shares = [around * self.risk(alpha)[0] / around.sum(), (alpha - below).clip(0, probs) @ losses / alpha]
        return np.column_stack(shares)


class TailDraws(NamedTuple):
    """These are quasi-random draws of a spherical t. One direction is stratified, finely in its lower tail."""

    spherical: Float[np.ndarray, "N+1 paths"]  # the first row is the stratified one
    probs: Float[np.ndarray, " paths"]

    @classmethod
    @lru_cache(2)
    def of(cls, size: int, nu: float, paths: int, alpha: float, seed: int) -> Self:
        """Make the draws, with `paths` rounded up to a power of two. An infinite `nu` gives the normal."""
        sobol = scipy.stats.qmc.Sobol(size + 2, seed=seed).random_base2((paths - 1).bit_length())
        uniform = sobol[np.argsort(sobol[:, 0]), 1:]
        # The arrays are large, so they are worked on in place.
        del sobol
        uniform.clip(1e-12, out=uniform)
        power = max(np.log(alpha) / np.log(_TAIL_SHARE), 1)
        edges = np.linspace(0, 1, len(uniform) + 1) ** power
        middles, probs = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        lead = scipy.stats.t.ppf(middles, nu)
        rest = scipy.special.ndtri(uniform[:, 1:], out=uniform[:, 1:])
        if nu == np.inf:
            return cls(np.vstack([lead, rest.T]), probs)

        rest /= np.sqrt(scipy.special.chdtri(nu + 1, uniform[:, :1]))
        # Away from the tail each draw has a large weight, and one asset's jump could still carry it there. So those
        # draws are widened and reweighted, which gives many such jumps, each with a small weight.
        distance = (np.log(middles / alpha) / np.log(_FAR) - 1).clip(0, 1)
        widths = 1 + _WIDENING * np.sqrt(1 / size + 1 / (nu + 1)) * distance
        squares = np.einsum("ij,ij->i", rest, rest)
        probs *= widths**size * ((1 + widths**2 * squares) / (1 + squares)) ** (-(nu + 1 + size) / 2)
        rest *= (widths * np.sqrt(nu + lead**2))[:, None]
        uniform[:, 0] = lead
        return cls(uniform.T, probs)

    @staticmethod
    def mixing(
        correlations: Float[np.ndarray, "n N N"], exposures: Float[np.ndarray, "n N"]
    ) -> Float[np.ndarray, "n N N+1"]:
        """Build the matrices that correlate the draws, and turn their stratified direction to that of the exposures."""
        factors = np.linalg.cholesky(correlations)
        direction = exposures[:, None] @ factors
        direction /= np.linalg.norm(direction, axis=2, keepdims=True)
        slopes = factors @ direction.swapaxes(1, 2)
        return np.concatenate([slopes, factors - slopes * direction], 2)

    def along(
        self, correlations: Float[np.ndarray, "n N N"], exposures: Float[np.ndarray, "n N"]
    ) -> Float[np.ndarray, "n N paths"]:
        return self.mixing(correlations, exposures) @ self.spherical


class Exposure(NamedTuple):
    """The portfolio's exposure to each source."""

    weights: Float[np.ndarray, " M"]  # zero for the market, and for a currency that of the cash in it
    betas: Float[np.ndarray, " M"]  # on the first source; all zero unless that is the market
    whole: float  # a loss of everything, in the returns' units
    currencies: Int[np.ndarray, " M"] | None = None  # the source that is each one's currency, or -1 for the base
    lead: Float[np.ndarray, "K M"] | None = None  # the slopes on the last K sources, which are then the news

    def with_news(self, slopes: Float[np.ndarray, "K M"]) -> "Exposure":
        """Add the news as the last sources."""
        more = 0, len(slopes)
        currencies = self.currencies if self.currencies is None else np.pad(self.currencies, more, constant_values=-1)
        lead = np.pad(slopes, ((0, 0), more))
        return Exposure(np.pad(self.weights, more), np.pad(self.betas, more), self.whole, currencies, lead)

    def returns(self, sources: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        """Give the assets' log returns in their own currencies, and the currencies'."""
        returns = sources + self.betas * sources[:, :1] if self.betas.any() else sources.copy()
        return returns if self.lead is None else returns + sources[:, -len(self.lead) :] @ self.lead

    def in_base(self, returns: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        """Add its currency's log return to each asset's."""
        if self.currencies is None:
            return returns
        return returns + np.where(self.currencies >= 0, returns[:, self.currencies], 0)

    def gains(self, sources: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        """Split the gain by source. A currency's part is its move times all that is then held in it."""
        simple = np.expm1(np.minimum(self.returns(sources) / self.whole, 50))
        gains = self.weights * self.whole * simple
        if self.currencies is not None:
            for currency in np.unique(self.currencies[self.currencies >= 0]):
                own = self.currencies == currency
                gains[:, currency] += self.whole * simple[:, currency] * ((1 + simple[:, own]) @ self.weights[own])
        return gains

    @property
    def is_exposed(self) -> Bool[np.ndarray, " M"]:
        """Which sources are held, or are the currency of one that is."""
        is_held = self.weights != 0
        return is_held if self.currencies is None else is_held | np.isin(range(len(is_held)), self.currencies[is_held])

    def used(self) -> tuple[Int[np.ndarray, " m"], "Exposure"]:
        """Return the sources that the gain depends on, and the exposure to those alone. It must have no news yet."""
        is_used, currencies = self.is_exposed, self.currencies
        is_used[0] |= bool(self.betas.any())
        if currencies is not None:
            currencies = np.where(currencies >= 0, is_used.cumsum()[currencies] - 1, -1)[is_used]
        return np.flatnonzero(is_used), Exposure(self.weights[is_used], self.betas[is_used], self.whole, currencies)

    def slopes(self, is_open: Bool[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        """Give the derivative of each date's gain in each source, at zero. One that is not open does not move."""
        weights = self.weights
        if self.currencies is not None:
            weights = weights + np.bincount(self.currencies + 1, weights, len(weights) + 1)[1:]
        slopes = weights * is_open
        if self.lead is not None:
            slopes[:, -len(self.lead) :] += slopes @ self.lead.T
        slopes[:, 0] += slopes @ self.betas
        return slopes


class Spillover(NamedTuple):
    """This is the lead of late markets over early ones, as it stands before some date."""

    means: Float[np.ndarray, " M"]  # the part of each source's next return that earlier news has settled
    weights: Float[np.ndarray, "M K"]  # from a step's sources to its news
    slopes: Float[np.ndarray, "K M"]  # from that news to the next step's sources


@dataclass(frozen=True)
class Knots:
    """A grid of quantiles of a t with `nu` degrees of freedom, between which each source's returns are interpolated."""

    nu: float
    count: int = _KNOTS

    @cached_property
    def probabilities(self) -> Float[np.ndarray, " K"]:
        reach = scipy.special.ndtri(1 - TAIL_CUTOFF)
        return scipy.special.ndtr(np.linspace(-reach, reach, self.count))

    @cached_property
    def draws(self) -> Float[np.ndarray, " K"]:
        return scipy.stats.t.ppf(self.probabilities, self.nu)

    @cached_property
    def _cells(self) -> tuple[float, Int[np.ndarray, " cells"]]:
        """The width of equal cells that each hold at most one knot, and the last knot at or before each one's start."""
        width = np.diff(self.draws).min() / 2
        starts = self.draws[0] + width * np.arange(int(np.ptp(self.draws) / width) + 2)
        return width, np.searchsorted(self.draws, starts, "right") - 1

    def interpolator(
        self, table: Float[np.ndarray, "M K"]
    ) -> Callable[[Float[np.ndarray, "n M"]], Float[np.ndarray, "n M"]]:
        """Build the map from draws to returns. It is `np.interp` for each source, with a look-up for its search."""
        (width, cells), knots = self._cells, self.draws
        slopes = np.diff(table, append=table[:, -1:]) / np.diff(knots, append=np.inf)
        intercepts, following = table - slopes * knots, np.append(knots[1:], np.inf)
        offsets = self.count * np.arange(len(table))

        def returns(draws: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
            draws = draws.clip(knots[0], knots[-1])
            pieces = cells.take(((draws - knots[0]) * (1 / width)).astype(np.intp), mode="clip")
            pieces += draws >= following.take(pieces, mode="clip")
            pieces += offsets
            draws *= slopes.take(pieces, mode="clip")
            draws += intercepts.take(pieces, mode="clip")
            return draws

        return returns

    def moments(self, table: Float[np.ndarray, "M K"]) -> tuple[Float[np.ndarray, "M 1"], Float[np.ndarray, "M 1"]]:
        """Compute the mean and the standard deviation of each row of quantiles."""
        masses = np.gradient(self.probabilities)[:, None]
        means = table @ masses
        return means, np.sqrt((table - means) ** 2 @ masses)

    def _direction(
        self, tables: Float[np.ndarray, "n M K"], slopes: Float[np.ndarray, "n M"]
    ) -> Float[np.ndarray, "n M"]:
        """Find the direction, in the copula's draws, along which the portfolio loses."""
        low = int(np.searchsorted(self.probabilities, 0.01))
        return slopes * (tables[..., -1 - low] - tables[..., low])

    def scenarios(
        self, table: Float[np.ndarray, "M K"], correlation: Square, exposure: Exposure, draws: TailDraws
    ) -> Scenarios:
        """Turn the draws into scenarios of gains, with a column for each source that the portfolio is exposed to."""
        return Scenarios(partial(self._gains, table, correlation, exposure, draws), draws.probs)

    def _gains(
        self, table: Float[np.ndarray, "M K"], correlation: Square, exposure: Exposure, draws: TailDraws
    ) -> Gains:
        slopes = exposure.slopes(np.ones((1, len(table)), bool))
        mixing = draws.mixing(correlation[None], self._direction(table[None], slopes))[0]
        returns, size = self.interpolator(table), max(_CHUNK // len(table), 1)
        gains = draws.spherical.T @ mixing.T
        for first in range(0, len(gains), size):
            gains[first : first + size] = exposure.gains(returns(gains[first : first + size]))
        return gains if exposure.is_exposed.all() else gains.compress(exposure.is_exposed, 1)

    def tails(
        self,
        tables: Float[np.ndarray, "n M K"],
        correlations: Float[np.ndarray, "n M M"],
        exposure: Exposure,
        is_open: Bool[np.ndarray, "n M"],
        draws: TailDraws,
        levels: Float[np.ndarray, " L"],
    ) -> Float[np.ndarray, "n L 2"]:
        """Compute the value at risk and expected shortfall of `scenarios`, at many dates."""
        # Linear between knots, and flat beyond them, is a sum of terms in max(draw, knot). Those need no search.
        kinks = np.diff(np.diff(tables) / np.diff(self.draws), prepend=0, append=0)
        constants = tables[..., 0] - kinks @ self.draws
        terms = np.concatenate([kinks, constants[..., None]], 2) / exposure.whole
        mixing = draws.mixing(correlations, self._direction(tables, exposure.slopes(is_open)))

        # XLA keeps a program for each shape, so the sources are padded to one of a few counts.
        size = _rounded_up(len(exposure.weights))
        batch = max(1, _BATCH_NUMBERS // len(draws.probs) >> size.bit_length())
        dates = math.ceil(len(tables) / batch) * batch
        by_date = (
            _padded(terms, dates, size, self.count + 1),
            _padded(mixing, dates, size, size + 1),
            _padded(is_open, dates, size),
        )
        common = (
            _padded(draws.spherical, size + 1, len(draws.probs)),
            _padded(self.draws, self.count),
            _padded(exposure.betas, size),
            _padded(exposure.weights, size),
            None if exposure.currencies is None else _padded(exposure.currencies + 1, size).astype(np.int32) - 1,
        )
        totals = [_totals(*(each[n : n + batch] for each in by_date), *common) for n in range(0, dates, batch)]
        return exposure.whole * weighted_tails(np.concatenate(totals)[: len(tables)], draws.probs, levels)


def in_batches(dates: Int[np.ndarray, " T"], share: float) -> list[Int[np.ndarray, " n"]]:
    """Split dates into batches, when each one takes this share of the memory that a batch may use."""
    size = int(np.clip(1 / share, 1, _MAX_DATES))
    return np.split(dates, range(size, len(dates), size))


def tails_by_date(
    nu: float,
    dates: Int[np.ndarray, " T"],
    tables: Callable[[Int[np.ndarray, " n"], Float[np.ndarray, " K"]], Float[np.ndarray, "n M K"]],
    states: Iterator[Square],
    exposure: Exposure,
    levels: Sequence[float],
    is_open: Bool[np.ndarray, "all M"] | None = None,
) -> Iterator[Float[np.ndarray, "n L 2"]]:
    """Yield one-step risk, a batch of dates at a time. `tables` gives the sources' quantiles by date and probability.

    `states` are the copula's at each date. All dates share the draws, which are tuned to the first of the `levels`.
    `is_open` says which holdings trade on each date, from date 0. By default all do.
    """
    knots, size = Knots(nu, _PAST_KNOTS), len(exposure.weights)
    draws = TailDraws.of(size, nu, _PAST_PATHS, levels[0], 0)

    def tails(part: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
        own, quantiles, matrices = part
        trading = np.ones(quantiles.shape[:2], bool) if is_open is None else is_open[own]
        return knots.tails(quantiles, normalised(matrices), exposure, trading, draws, np.array(levels))

    def parts() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        # A table takes a call for each source, so it has more dates than the matrices of many sources can.
        stretches = in_batches(dates, size * knots.count / (2 * _MATRIX_NUMBERS))
        found = a_few_at_once(lambda own: tables(own, knots.probabilities), iter(stretches))
        for own, table in zip(stretches, found, strict=True):
            for rows in in_batches(np.arange(len(own)), size**2 / _MATRIX_NUMBERS):
                yield own[rows], table[rows], np.array(list(islice(states, len(rows))))

    return a_few_at_once(tails, parts())


def _rounded_up(count: int) -> int:
    step = 1 << max(count.bit_length() - 3, 0)
    return math.ceil(count / step) * step


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    """Pad with zeros to `shape`, in float32, which is far finer than a simulated quantile."""
    padded = np.zeros(shape, np.float32)
    padded[tuple(map(slice, values.shape))] = values
    return padded


@quick_jit(one_thread=True)
def _totals(
    terms: Float[Array, "n M K+1"],
    mixing: Float[Array, "n M M+1"],
    is_open: Float[Array, "n M"],
    spherical: Float[Array, "M+1 paths"],
    knots: Float[Array, " K"],
    betas: Float[Array, " M"],
    weights: Float[Array, " M"],
    currencies: Int[Array, " M"] | None,
) -> Float[Array, "n paths"]:
    draws = jnp.matmul(mixing, spherical, precision="highest")
    sources = terms[..., -1:]
    for position, knot in enumerate(knots):
        sources += terms[..., position, None] * jnp.maximum(draws, knot)
    returns = (sources + betas[:, None] * sources[:, :1]) * is_open[..., None]
    if currencies is not None:
        returns += jnp.where(currencies[:, None] >= 0, returns[:, currencies], 0)
    return jnp.matmul(weights[None, None], jnp.expm1(jnp.minimum(returns, 50)), precision="highest")[:, 0]


def cumulated(
    knots: Knots,
    steps: Iterable[tuple[Float[np.ndarray, "M K"], Square]],
    spillover: Spillover | None,
    chosen: Int[np.ndarray, " m"],
) -> Iterator[tuple[Float[np.ndarray, "m+news K"], Square]]:
    """Yield the table of some sources' sums at each horizon, and the correlations that join them.

    `steps` is as in `joint_sums`. With a spillover, the news of every step but the last joins the chosen sources. Its
    distribution has its own mean and variance, and the average shape of the sources that make it.
    """
    total, news = np.zeros((1, 1)), np.zeros((0 if spillover is None else len(spillover.slopes), knots.count))
    for table, covariance in steps:
        before, total = total + 0 * covariance, total + covariance
        block = total[np.ix_(chosen, chosen)]
        if spillover is None:
            yield table[chosen], normalised(block)
            continue
        weights = spillover.weights
        cross = before @ weights
        # The first step has no news before it, and a region whose assets have left has none of its own.
        own = weights.T @ cross + _RIDGE * np.diag(np.diag(weights.T @ total @ weights) + _RIDGE)
        joined = np.block([[block, cross[chosen]], [cross[chosen].T, own]])
        yield np.vstack([table[chosen] + spillover.means[chosen, None], news]), normalised(joined)

        means = knots.moments(table)[0]
        shapes = weights.T.clip(0) @ (table - means) + weights.T.clip(None, 0) @ (table - means)[:, ::-1]
        ratios = np.diag(weights.T @ total @ weights) / np.maximum(knots.moments(shapes)[1][:, 0] ** 2, _TINY)
        news = weights.T @ means + np.sqrt(ratios)[:, None] * shapes


def joint_sums(
    knots: Knots, steps: Iterable[tuple[Float[np.ndarray, "M K"], Square]], paths: int, seed: int
) -> Iterator[Float[np.ndarray, "paths M"]]:
    """Yield joint draws of the sources' cumulative returns, for each horizon in turn.

    `steps` has each horizon's table of the sources' sums, and the covariance of its last step. A random walk with those
    covariances, and steps of random size, is divided by its own standard deviation, which makes it normal. One
    chi-square for the whole path then makes it the copula's t.
    """
    rng = np.random.default_rng(seed)
    path_scale = np.sqrt(knots.nu / rng.chisquare(knots.nu, (paths, 1)))
    walk, variance = np.zeros(1), np.zeros(1)
    for table, covariance in steps:
        sizes = 1 / rng.chisquare(_STEP_TAILS, (paths, 1))
        shocks = rng.standard_normal((paths, len(table))) @ np.linalg.cholesky(covariance).T
        walk = walk + np.sqrt(sizes) * shocks
        variance = variance + sizes * np.diag(covariance)
        yield knots.interpolator(table)(path_scale * walk / np.sqrt(variance))
