"""Compute value at risk, expected shortfall and probability integral transforms.

Both risk measures are losses: positive numbers in the returns' units.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.errors import InputError
from jaxmsm.inference.beliefs import State, advance, block_length, predictive_of_steps
from jaxmsm.inference.variance import ForecastOptions, Origin, cumulative_returns
from jaxmsm.model.covariates import Covariates, Sample
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import to_come
from jaxmsm.model.state_space import in_numpy

# The window of historical simulation, and the number of dates that it sorts at once.
_HISTORICAL_WINDOW, _DATES_AT_ONCE = 250, 4096
SIDES = {"long": 1, "short": -1}
# Under a t, a simple return has no mean. Its tail is cut at this share of alpha, or where 1 - p loses its precision.
_TAIL_END, _SMALLEST_PROBABILITY = 1e-5, 1e-11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)

_MIN_TAIL_PATHS = 10
# An update of this many rows or fewer has a program of its own. Predictions are joined into pieces of the second size.
_FEW_ROWS, _PIECE = 6, 256

# Value at risk and expected shortfall, as losses, at each of `levels_for`.
Tails = Float[np.ndarray, "n levels 2"]

# Basel's level for the shortfall, and two deeper ones that give the shape of the tail beyond it.
SHORTFALL_LEVELS = np.array([0.025, 0.01, 0.0025])
SHORTFALL_LEVEL = float(SHORTFALL_LEVELS[0])


class Position(NamedTuple):
    """A position is long (sign 1) or short (sign -1), and measures its loss as a log return or a simple return."""

    sign: int = 1
    whole: float | None = None  # for a loss as a simple return: 100 in percent, or 1 in fractions

    def loss(self, log_returns: np.ndarray) -> np.ndarray:
        if self.whole is None:
            return -self.sign * log_returns
        # The cap keeps a far tail's sum finite.
        return -self.sign * self.whole * np.expm1(np.minimum(log_returns / self.whole, 50))


LONG = Position()


def tail_of(mixture: Mixture, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """Compute a position's value at risk and expected shortfall, as losses."""
    sign, short = position.sign, position.sign < 0
    x = np.asarray(mixture.quantile(short + sign * alpha))
    shortfall = -(mixture.partial_mean(x) - short * mixture.mean) / alpha
    if position.whole is not None:
        # Integrate by parts: the loss at x, and the integral of its slope times the probability of a worse return.
        width = shortfall + sign * x
        end = mixture.quantile(short + sign * max(_TAIL_END * alpha, _SMALLEST_PROBABILITY * short))
        half_range = np.arcsinh(np.abs(end - x) / width) / 2
        nodes = half_range * (1 + _NODES[:, None])
        worse = x - sign * width * np.sinh(nodes)
        heights = sign * (mixture.cdf(worse) - short) * np.exp(np.minimum(worse / position.whole, 50)) * np.cosh(nodes)
        shortfall = position.loss(x) + width * half_range * (_WEIGHTS @ heights) / alpha
    return np.column_stack([position.loss(x), shortfall])


def pooled(mixtures: Sequence[Mixture]) -> Mixture:
    """Average several predictive distributions with equal weights, such as those of parameter draws."""
    parts = mixtures[0].weights.shape[1]
    weights = np.hstack([mixture.weights for mixture in mixtures])
    scales = np.hstack([mixture.scales for mixture in mixtures])
    density = jax.tree.map(lambda *values: np.repeat(values, parts), *(mixture.density for mixture in mixtures))
    return Mixture(
        weights / len(mixtures), scales, np.hstack([mixture.centre for mixture in mixtures]).repeat(parts, 1), density
    )


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 0.5:
        raise InputError(f"alpha is the tail probability, between 0 and 0.5: 0.01 gives the 99% VaR. Got {alpha!r}.")
    return float(alpha)


_block_mixture = quick_jit(0)(predictive_of_steps)


def predictive_blocks(origin: Origin, sample: Sample) -> Iterator[Mixture]:
    """Yield the returns' predictive distributions, a block of dates at a time."""
    for steps, count, _ in origin.blocks(sample):
        yield at_dates(in_numpy(_block_mixture(origin.state.filter, origin.model, steps)), slice(count))


def rescaled(mixture: Mixture, factors: Float[np.ndarray, " T"]) -> Mixture:
    """Multiply each date's standard deviation by a factor."""
    return Mixture(mixture.weights, mixture.scales * factors[:, None], mixture.centre, mixture.density)


def at_dates(mixture: Mixture, dates: slice | Int[np.ndarray, " n"]) -> Mixture:
    return Mixture(mixture.weights[dates], mixture.scales[dates], mixture.centre[dates], mixture.density)


def next_distribution(origin: Origin, ahead: Covariates) -> Mixture:
    return next(predictive_blocks(origin, Sample(np.full(1, np.nan), to_come(origin.model, ahead, 1))[:1]))


def past_distributions(start: Origin, sample: Sample) -> Mixture:
    """Compute each return's predictive distribution."""
    # Nothing is read until every block is under way, so XLA works while Python prepares the next.
    mixtures = [_block_mixture(state.filter, start.model, steps) for steps, _, state in start.blocks(sample)]
    return at_dates(in_turn(mixtures), slice(len(sample)))


def in_turn(mixtures: Sequence[Mixture]) -> Mixture:
    """Concatenate one model's predictive distributions along time."""
    weights, scales, centres = zip(
        *((mixture.weights, mixture.scales, mixture.centre) for mixture in mixtures), strict=True
    )
    return Mixture(np.vstack(weights), np.vstack(scales), np.vstack(centres), in_numpy(mixtures[0].density))


@quick_jit(one_thread=True)
def _predicted(model: MSM, state: State, block: Sample, count: Array) -> tuple[State, Float[Array, "block columns"]]:
    state, steps = advance(model, state, block.returns, block.covariates, count)
    mixture = predictive_of_steps(state.filter, model, steps)
    columns = block.returns, steps.loglik, steps.log_score, mixture.centre, mixture.scales.min(1), mixture.weights
    return state, jnp.column_stack(columns)


def relative_scales(model: MSM) -> Float[np.ndarray, " S"]:
    """Compute each sector's standard deviation as a multiple of the smallest."""
    logs = model.sectors @ np.log(np.asarray(model.m)) / 2
    return np.exp(logs - logs.min())


@dataclass(frozen=True, eq=False)
class Predictions:
    """These are one model's predictive distributions of consecutive returns, with those returns and their scores.

    They are one table, in pieces so that an update need not copy it.
    """

    pieces: tuple[Float[np.ndarray, "rows columns"], ...]

    @classmethod
    def of(cls, start: Origin, sample: Sample) -> tuple[Self, Origin]:
        """Filter a sample, and also give the origin at its end."""
        size = block_length(start.state.filter)
        size, state, parts = min(size, _FEW_ROWS) if len(sample) <= _FEW_ROWS else size, start.state, []
        whole = sample.padded(size * math.ceil(len(sample) / size))
        for first in range(0, len(sample), size):
            block = whole if len(whole) == size else whole[first : first + size]
            state, part = _predicted(start.model, state, block, min(size, len(sample) - first))
            parts.append(part)
        return cls((np.concatenate(list(map(np.asarray, parts)))[: len(sample)],)), start._replace(state=state)

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    def between(self, first: int, stop: int | None = None) -> Self:
        """Keep a range of the rows."""
        stop, kept = len(self) if stop is None else stop, []
        for piece in self.pieces:
            if first < len(piece) and stop > 0:
                kept.append(piece if first <= 0 and stop >= len(piece) else piece[max(first, 0) : stop])
            first, stop = first - len(piece), stop - len(piece)
        return type(self)(tuple(kept))

    def followed_by(self, later: "Predictions") -> Self:
        if self.pieces and len(self.pieces[-1]) < _PIECE:
            return type(self)((*self.pieces[:-1], np.concatenate([self.pieces[-1], *later.pieces])))
        return type(self)((*self.pieces, *later.pieces))

    def shared_with(self, other: "Predictions") -> int:
        """Count the leading rows that the two have in common."""
        count, stop = 0, min(len(self), len(other))
        for ours, theirs in zip(self.pieces, other.pieces, strict=False):
            # A piece that has been cut short is a view of the same memory.
            if ours is not theirs and ours.ctypes.data != theirs.ctypes.data:
                break
            count += min(len(ours), len(theirs))
            if len(ours) != len(theirs):
                break
        if count == stop:
            return count
        ours, theirs = (np.concatenate(each.between(count, stop).pieces).view(np.int64) for each in (self, other))
        return count + int(np.append((ours != theirs).any(1), True).argmax())

    def _columns(self, chosen: int | slice) -> Float[np.ndarray, "T *columns"]:
        parts = [piece[:, chosen] for piece in self.pieces]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @property
    def returns(self) -> Float[np.ndarray, " T"]:
        return self._columns(0)

    @property
    def loglikelihood(self) -> float:
        """The sum of the scores, with those of any realised measure."""
        return float(self._columns(1).sum())

    @property
    def log_scores(self) -> Float[np.ndarray, " T"]:
        return self._columns(2)

    @property
    def means(self) -> Float[np.ndarray, " T"]:
        return self._columns(3)

    @property
    def units(self) -> Float[np.ndarray, " T"]:
        """The standard deviation of the calmest sector."""
        return self._columns(4)

    @property
    def weights(self) -> Float[np.ndarray, "T S"]:
        return self._columns(slice(5, None))

    def mixture(self, model: MSM) -> Mixture:
        scales = self.units[:, None] * relative_scales(model)
        return Mixture(self.weights, scales, self.means[:, None], in_numpy(model.density))


def check_tail_paths(alpha: float, paths: int) -> int:
    if (worst := round(alpha * paths)) < _MIN_TAIL_PATHS:
        raise InputError(
            f"alpha = {alpha:g} leaves {worst} paths in the tail; raise paths to {_MIN_TAIL_PATHS / alpha:.0f} or more."
        )
    return worst


def one_step_risk(blocks: Iterable[Mixture], alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """Compute the VaR and expected shortfall of each return, from the blocks of its predictive distributions."""
    return np.concatenate([tail_of(mixture, alpha, position) for mixture in blocks])


def integral_transform(
    cdf: Callable[[np.ndarray], np.ndarray], model: MSM, returns: Float[np.ndarray, " T"], first: int = 0
) -> Float[np.ndarray, " T"]:
    """Compute each return's probability integral transform. A censored zero's is drawn uniformly across its tick.

    The returns are those of a series from its row `first` on.
    """
    if model.tick is None or not (returns == 0).any():
        return cdf(returns[None])[0].clip(0, 1)
    low, high = cdf(returns + np.outer([-1, 1], np.where(returns == 0, float(model.tick) / 2, 0)))
    # Seeded, and by position, so that an update leaves the earlier values as they were.
    return (low + np.random.default_rng(0).random(first + len(returns))[first:] * (high - low)).clip(0, 1)


def log_scores(mixtures: Mixture, model: MSM, returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """Score returns as the filter does, which gives a censored zero the mean density across its tick."""
    # JAX compiles for each length, so the last date is repeated up to a power of two.
    padded = np.arange(1 << len(returns).bit_length()).clip(max=len(returns) - 1)
    scores = np.asarray(at_dates(mixtures, padded).log_prob(returns[padded]))[: len(returns)]
    if model.tick is None:
        return scores
    low, high = (mixtures.cdf(np.full(len(returns), side * float(model.tick))) for side in (-0.5, 0.5))
    with np.errstate(divide="ignore"):
        return np.where(returns == 0, np.log((high - low) / float(model.tick)), scores)


def predictive_cdf(blocks: Iterable[Mixture], values: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
    """Evaluate each date's predictive distribution function at that date's `values`."""
    parts, first = [], 0
    for mixture in blocks:
        parts.append(mixture.cdf(values[:, first : first + len(mixture.weights)]))
        first += len(mixture.weights)
    return np.hstack(parts)


def risk_ahead(
    origins: Sequence[Origin], alpha: float, options: ForecastOptions, ahead: Covariates, position: Position
) -> Float[np.ndarray, "horizon 2"]:
    """Compute the VaR and expected shortfall of the cumulative return at each horizon, pooled over the origins."""
    first = tail_of(pooled([next_distribution(origin, ahead) for origin in origins]), alpha, position)
    return np.vstack([first, later_tails(origins, [alpha], options, ahead, position)[0]])


def later_tails(
    origins: Sequence[Origin], levels: Sequence[float], options: ForecastOptions, ahead: Covariates, position: Position
) -> Float[np.ndarray, "levels horizon-1 2"]:
    """Simulate the VaR and expected shortfall of the cumulative return at each horizon after the first."""
    tails = np.empty((len(levels), options.horizon - 1, 2))
    if options.horizon == 1:
        return tails
    paths = math.ceil(options.paths / len(origins))
    counts = [check_tail_paths(alpha, paths * len(origins)) for alpha in levels]
    later = islice(cumulative_returns(origins, jax.random.key(options.seed), options.horizon, ahead, paths), 1, None)
    for step, sums in enumerate(later):
        for level, worst in enumerate(counts):
            gains = np.partition(position.sign * sums, worst - 1)[:worst]
            losses = position.loss(position.sign * gains)
            tails[level, step] = losses.min(), losses.mean()
    return tails


def levels_for(alpha: float) -> Float[np.ndarray, " levels"]:
    """List the tail probabilities that a backtest needs: the VaR's `alpha`, then those of the shortfall."""
    return np.r_[alpha, SHORTFALL_LEVELS]


def tails_of(mixture: Mixture, levels: Float[np.ndarray, " levels"]) -> Tails:
    """Compute the value at risk and expected shortfall of each date's distribution at each level."""
    quantiles = np.asarray(mixture.quantile(levels[:, None]))
    return -np.stack([quantiles.T, (mixture.partial_mean(quantiles) / levels[:, None]).T], 2)


def scaled_tails(standard: Float[np.ndarray, "#n levels 2"], mean: float, scales: Float[np.ndarray, " n"]) -> Tails:
    """Convert the VaR and expected shortfall of a standardised innovation to those of the returns."""
    return scales[:, None, None] * standard - mean


def weighted_tails(
    gains: Float[np.ndarray, "n paths"], probs: Float[np.ndarray, " paths"], levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "n L 2"]:
    """Compute the value at risk and expected shortfall of each row at each level, as losses."""
    order = np.argsort(gains)
    probs = probs[order]
    below = probs.cumsum(1) - probs
    worst = int((below < levels.max()).sum(1).max()) + 1
    gains = np.take_along_axis(gains, order[:, :worst], 1)
    probs = probs[:, :worst]
    below = below[:, :worst]
    quantiles = [_interpolated(alpha, below + probs / 2, gains) for alpha in levels]
    means = [((alpha - below).clip(0, probs) * gains).sum(1) / alpha for alpha in levels]
    return -np.transpose([quantiles, means])


def _interpolated(x: float, xs: Float[np.ndarray, "n m"], ys: Float[np.ndarray, "n m"]) -> Float[np.ndarray, " n"]:
    """Apply `np.interp` to each row."""
    ends = (xs < x).sum(1, keepdims=True).clip(1, xs.shape[1] - 1) + np.array([-1, 0])
    (left, right), (low, high) = (np.take_along_axis(values, ends, 1).T for values in (xs, ys))
    return low + ((x - left) / (right - left)).clip(0, 1) * (high - low)


def historical_tails(gains: Float[np.ndarray, " T"], split: int, levels: Float[np.ndarray, " levels"]) -> Tails:
    """Estimate the tails from the 250 gains before each date, or from as many as come before the `split`."""
    count = min(_HISTORICAL_WINDOW, split)
    windows = np.lib.stride_tricks.sliding_window_view(gains[split - count : -1], count)
    parts = np.split(windows, range(_DATES_AT_ONCE, len(windows), _DATES_AT_ONCE))
    return np.concatenate([weighted_tails(part, np.full(count, 1 / count), levels) for part in parts])
