"""Turn a copula's draws into a portfolio's gains, and into joint paths."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.portfolio.copula import Square, normalised
from jaxmsm.portfolio.margins import RAREST
from jaxmsm.portfolio.scenarios import Scenarios, TailDraws, tail
from jaxmsm.threads import cores

# From a copula's draws to a portfolio's gains.
#
# The copula joins *sources*: the assets themselves, or else the market and then each asset's residual.


# Past dates are many, so each gets fewer draws and knots than today does.
_PAST_PATHS, _PAST_KNOTS, _KNOTS = 1024, 33, 161
_BATCH_NUMBERS, _MATRIX_NUMBERS, _MOST_DATES = 2**18, 2**21, 256


class Exposure(NamedTuple):
    """What is held of each source."""

    weights: Float[np.ndarray, " M"]  # zero for the market
    betas: Float[np.ndarray, " M"]  # on the first source; all zero unless that is the market
    whole: float  # a loss of everything, in the returns' units

    def returns(self, sources: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        return sources + self.betas * sources[:, :1]

    def gains(self, sources: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n M"]:
        return self.weights * self.whole * np.expm1(np.minimum(self.returns(sources) / self.whole, 50))

    def used(self) -> tuple[Int[np.ndarray, " m"], "Exposure"]:
        """The sources that the gain depends on, and the exposure to those alone."""
        is_used = self.weights != 0
        is_used[0] |= bool(self.betas.any())
        return np.flatnonzero(is_used), Exposure(self.weights[is_used], self.betas[is_used], self.whole)

    @property
    def slopes(self) -> Float[np.ndarray, " M"]:
        """Of the whole gain, on a small move of each source."""
        return np.r_[self.weights[0] + self.weights @ self.betas, self.weights[1:]]


@dataclass(frozen=True)
class Knots:
    """Draws of a t with `nu` degrees of freedom. A table of each source's returns at these is linear between them."""

    nu: float
    count: int = _KNOTS

    @cached_property
    def chances(self) -> Float[np.ndarray, " K"]:
        reach = scipy.special.ndtri(1 - RAREST)
        return scipy.special.ndtr(np.linspace(-reach, reach, self.count))

    @cached_property
    def draws(self) -> Float[np.ndarray, " K"]:
        return scipy.stats.t.ppf(self.chances, self.nu)

    def returns(self, table: Float[np.ndarray, "M K"], draws: Float[np.ndarray, "M n"]) -> Float[np.ndarray, "n M"]:
        return np.column_stack([np.interp(own, self.draws, row) for own, row in zip(draws, table, strict=True)])

    def _direction(self, tables: Float[np.ndarray, "n M K"], exposure: Exposure) -> Float[np.ndarray, "n M"]:
        """That in which the portfolio loses."""
        low = int(np.searchsorted(self.chances, 0.01))
        return exposure.slopes * (tables[..., -1 - low] - tables[..., low])

    def scenarios(
        self, table: Float[np.ndarray, "M K"], correlation: Square, exposure: Exposure, draws: TailDraws
    ) -> Scenarios:
        """With a column for each asset that is held."""
        joined = draws.along(correlation[None], self._direction(table[None], exposure))[0]
        return Scenarios(exposure.gains(self.returns(table, joined))[:, exposure.weights != 0], draws.chances)

    def tails(
        self,
        tables: Float[np.ndarray, "n M K"],
        correlations: Float[np.ndarray, "n M M"],
        exposure: Exposure,
        draws: TailDraws,
        levels: Float[np.ndarray, " L"],
    ) -> Float[np.ndarray, "n L 2"]:
        """The value at risk and expected shortfall of `scenarios`, at many dates."""
        # Linear between knots, and flat beyond them, is a sum of terms in max(draw, knot). Those need no search.
        bends = np.diff(np.diff(tables) / np.diff(self.draws), prepend=0, append=0)
        constants = tables[..., 0] - bends @ self.draws
        terms = np.concatenate([bends, constants[..., None]], 2) / exposure.whole
        mixing = draws.mixing(correlations, self._direction(tables, exposure))

        # XLA keeps a program for each shape, so the sources are padded to one of a few counts.
        size = _rounded_up(len(exposure.weights))
        batch = max(1, _BATCH_NUMBERS // len(draws.chances) >> size.bit_length())
        dates = math.ceil(len(tables) / batch) * batch
        terms = _padded(terms, dates, size, self.count + 1)
        mixing = _padded(mixing, dates, size, size + 1)
        common = (
            _padded(draws.spherical, size + 1, len(draws.chances)),
            _padded(self.draws, self.count),
            _padded(exposure.betas, size),
            _padded(exposure.weights, size),
        )
        totals = [_totals(terms[n : n + batch], mixing[n : n + batch], *common) for n in range(0, dates, batch)]
        return exposure.whole * tail(np.concatenate(totals)[: len(tables)], draws.chances, levels)


def dates_at_once(sources: int) -> int:
    return int(np.clip(_MATRIX_NUMBERS // sources**2, 1, _MOST_DATES))


def tails_by_date(
    nu: float,
    dates: Int[np.ndarray, " T"],
    tables: Callable[[Int[np.ndarray, " n"], Float[np.ndarray, " K"]], Float[np.ndarray, "n M K"]],
    states: Iterator[Square],
    exposure: Exposure,
    levels: Sequence[float],
) -> Iterator[Float[np.ndarray, "n L 2"]]:
    """One-step risk, some dates at a time. `tables` gives the sources' quantiles at some dates and chances.

    `states` are the copula's, at each date. The draws are the same at all, and best at the first of the `levels`.
    """
    knots = Knots(nu, _PAST_KNOTS)
    size = dates_at_once(len(exposure.weights))
    draws = TailDraws.of(len(exposure.weights), nu, _PAST_PATHS, levels[0], 0)

    def tails(part: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return knots.tails(tables(part[0], knots.chances), normalised(part[1]), exposure, draws, np.array(levels))

    parts = ((own, np.array(list(islice(states, len(own))))) for own in np.split(dates, range(size, len(dates), size)))
    while few := list(islice(parts, cores())):
        yield from on_every_core(tails, few)


def _rounded_up(count: int) -> int:
    step = 1 << max(count.bit_length() - 3, 0)
    return math.ceil(count / step) * step


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    """In float32, which is far finer than a simulated quantile."""
    padded = np.zeros(shape, np.float32)
    padded[tuple(map(slice, values.shape))] = values
    return padded


@quick_jit(one_thread=True)
def _totals(
    terms: Float[Array, "n M K+1"],
    mixing: Float[Array, "n M M+1"],
    spherical: Float[Array, "M+1 paths"],
    knots: Float[Array, " K"],
    betas: Float[Array, " M"],
    weights: Float[Array, " M"],
) -> Float[Array, "n paths"]:
    draws = jnp.matmul(mixing, spherical, precision="highest")
    sources = terms[..., -1:]
    for position, knot in enumerate(knots):
        sources += terms[..., position, None] * jnp.maximum(draws, knot)
    gains = jnp.expm1(jnp.minimum(sources + betas[:, None] * sources[:, :1], 50))
    return jnp.matmul(weights, gains, precision="highest")


# The degrees of freedom of a step's size, which give later steps about the tails of the first.
_STEP_TAILS = 6


def joint_sums(
    knots: Knots, steps: Iterable[tuple[Float[np.ndarray, "M K"], Square]], paths: int, seed: int
) -> Iterator[Float[np.ndarray, "paths M"]]:
    """`steps` has each horizon's table of the sources' sums, and the covariance of its last step.

    A random walk with those covariances, and steps of random size, is divided by its own deviation, which makes it
    normal. One chi-square for the whole path then makes it the copula's t.
    """
    rng = np.random.default_rng(seed)
    lasting = np.sqrt(knots.nu / rng.chisquare(knots.nu, (paths, 1)))
    walk, variance = np.zeros(1), np.zeros(1)
    for table, covariance in steps:
        sizes = 1 / rng.chisquare(_STEP_TAILS, (paths, 1))
        shocks = rng.standard_normal((paths, len(table))) @ np.linalg.cholesky(covariance).T
        walk = walk + np.sqrt(sizes) * shocks
        variance = variance + sizes * np.diag(covariance)
        yield knots.returns(table, (lasting * walk / np.sqrt(variance)).T)
