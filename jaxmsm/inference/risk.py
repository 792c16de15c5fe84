"""Value at risk, expected shortfall and probability integral transforms.

Both risk measures are losses: positive numbers in the returns' units.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Filter
from jaxmsm.inference.beliefs import Steps, predictive
from jaxmsm.inference.variance import ForecastOptions, Origin, cumulative_returns
from jaxmsm.model.covariates import Covariates, Sample
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import to_come
from jaxmsm.model.state_space import in_numpy

# Of historical simulation.
_HISTORY, _DATES_AT_ONCE = 250, 4096
SIDES = {"long": 1, "short": -1}
# A t's simple return has no mean, so its tail ends at this share of alpha, or where 1 - chance runs out of digits.
_TAIL_END, _RAREST = 1e-5, 1e-11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Position(NamedTuple):
    sign: int = 1
    whole: float | None = None  # for a loss as a simple return: 100 in percent, or 1 in fractions

    def loss(self, log_returns: np.ndarray) -> np.ndarray:
        if self.whole is None:
            return -self.sign * log_returns
        # The cap keeps a far tail's sum finite.
        return -self.sign * self.whole * np.expm1(np.minimum(log_returns / self.whole, 50))


LONG = Position()


def tail_of(law: Mixture, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """Value at risk and expected shortfall, as losses."""
    sign, short = position.sign, position.sign < 0
    x = np.asarray(law.quantile(short + sign * alpha))
    shortfall = -(law.partial_mean(x) - short * law.mean) / alpha
    if position.whole is not None:
        # By parts: the loss at x, and the integral of its slope times the chance of a worse return.
        width = shortfall + sign * x
        end = law.quantile(short + sign * max(_TAIL_END * alpha, _RAREST * short))
        reach = np.arcsinh(np.abs(end - x) / width) / 2
        places = reach * (1 + _NODES[:, None])
        worse = x - sign * width * np.sinh(places)
        heights = sign * (law.cdf(worse) - short) * np.exp(np.minimum(worse / position.whole, 50)) * np.cosh(places)
        shortfall = position.loss(x) + width * reach * (_WEIGHTS @ heights) / alpha
    return np.column_stack([position.loss(x), shortfall])


def pooled(laws: Sequence[Mixture]) -> Mixture:
    """An equal mixture of them all, as over draws of the parameters."""
    parts = laws[0].weights.shape[1]
    weights = np.hstack([law.weights for law in laws])
    scales = np.hstack([law.scales for law in laws])
    density = jax.tree.map(lambda *values: np.repeat(values, parts), *(law.density for law in laws))
    return Mixture(weights / len(laws), scales, np.hstack([law.centre for law in laws]).repeat(parts, 1), density)


# Value at risk, expected shortfall and probability integral transforms.
#
# Both risk measures are losses: positive numbers in the returns' units.


_FEWEST_TAIL_PATHS = 10


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 0.5:
        raise InputError(f"alpha is the tail probability, between 0 and 0.5: 0.01 gives the 99% VaR. Got {alpha!r}.")
    return float(alpha)


@quick_jit(0)
def _laws(filter: Filter, model: MSM, steps: Steps) -> Mixture:
    return predictive(model, filter.sector_law(steps.predicted), steps.known.mean, steps.known.level)


def _mixtures(origin: Origin, sample: Sample) -> Iterator[Mixture]:
    for steps, count, _ in origin.blocks(sample):
        yield at_dates(in_numpy(_laws(origin.state.filter, origin.model, steps)), slice(count))


def at_dates(laws: Mixture, dates: slice) -> Mixture:
    return Mixture(laws.weights[dates], laws.scales[dates], laws.centre[dates], laws.density)


def next_distribution(origin: Origin, ahead: Covariates) -> Mixture:
    return next(_mixtures(origin, Sample(np.full(1, np.nan), covariates=to_come(origin.model, ahead, 1))[:1]))


def past_distributions(start: Origin, sample: Sample) -> tuple[Mixture, tuple[Origin, float]]:
    """Of each return. The same pass gives what `start.after(sample)` does."""
    # Nothing is read until every block is under way, so XLA works while Python prepares the next.
    parts, state = [], start.state
    for steps, _, state in start.blocks(sample):
        parts.append((_laws(state.filter, start.model, steps), steps.loglik))
    laws, logliks = zip(*parts, strict=True)
    total = sum(np.sum(np.asarray(own)) for own in logliks)
    return at_dates(in_turn(laws), slice(len(sample))), (start._replace(state=state), float(total))


def in_turn(laws: Sequence[Mixture]) -> Mixture:
    """One model's, joined along time."""
    weights, scales, centres = zip(*((law.weights, law.scales, law.centre) for law in laws), strict=True)
    return Mixture(np.vstack(weights), np.vstack(scales), np.vstack(centres), in_numpy(laws[0].density))


def check_tail_paths(alpha: float, paths: int) -> int:
    if (worst := round(alpha * paths)) < _FEWEST_TAIL_PATHS:
        raise InputError(
            f"alpha = {alpha:g} leaves {worst} paths in the tail; raise paths to {_FEWEST_TAIL_PATHS / alpha:.0f} "
            "or more."
        )
    return worst


def one_step_risk(origin: Origin, sample: Sample, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """VaR and expected shortfall of each return, given those before it."""
    return np.concatenate([tail_of(mixture, alpha, position) for mixture in _mixtures(origin, sample)])


def integral_transform(
    cdf: Callable[[np.ndarray], np.ndarray], model: MSM, returns: Float[np.ndarray, " T"]
) -> Float[np.ndarray, " T"]:
    """The predictive probability of a return below the one seen, drawn evenly across a censored zero's tick."""
    half_ticks = np.where(returns == 0, 0 if model.tick is None else float(model.tick) / 2, 0)
    low, high = cdf(returns + np.outer([-1, 1] if half_ticks.any() else [0], half_ticks))[[0, -1]]
    # Seeded, and by position, so that an update leaves the earlier values as they were.
    return (low + np.random.default_rng(0).random(len(returns)) * (high - low)).clip(0, 1)


def predictive_cdf(origin: Origin, sample: Sample, values: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
    """Of each date's law, at its own `values`."""
    parts, first = [], 0
    for mixture in _mixtures(origin, sample):
        parts.append(mixture.cdf(values[:, first : first + len(mixture.weights)]))
        first += len(mixture.weights)
    return np.hstack(parts)


def risk_ahead(
    origins: Sequence[Origin], alpha: float, outlook: ForecastOptions, ahead: Covariates, position: Position
) -> Float[np.ndarray, "horizon 2"]:
    """VaR and expected shortfall of the sum of the next 1..horizon returns, under an equal mixture of the origins."""
    first = tail_of(pooled([next_distribution(origin, ahead) for origin in origins]), alpha, position)
    if outlook.horizon == 1:
        return first
    paths = math.ceil(outlook.paths / len(origins))
    worst = check_tail_paths(alpha, paths * len(origins))

    def tail(sums: Float[np.ndarray, " paths"]) -> tuple[float, float]:
        gains = np.partition(position.sign * sums, worst - 1)[:worst]
        losses = position.loss(position.sign * gains)
        return losses.min(), losses.mean()

    later = islice(cumulative_returns(origins, jax.random.key(outlook.seed), outlook.horizon, ahead, paths), 1, None)
    return np.vstack([first, list(map(tail, later))])


# Value at risk and expected shortfall, as losses, at each of `levels_for`.
Tails = Float[np.ndarray, "n levels 2"]

# Basel's level for the shortfall, and two deeper ones that give the shape of the tail beyond it.
SHORTFALL_LEVELS = np.array([0.025, 0.01, 0.0025])
SHORTFALL_LEVEL = float(SHORTFALL_LEVELS[0])


def levels_for(alpha: float) -> Float[np.ndarray, " levels"]:
    """`alpha` is that of the value at risk under test."""
    return np.r_[alpha, SHORTFALL_LEVELS]


def tails_of(law: Mixture, levels: Float[np.ndarray, " levels"]) -> Tails:
    quantiles = np.asarray(law.quantile(levels[:, None]))
    return -np.stack([quantiles.T, (law.partial_mean(quantiles) / levels[:, None]).T], 2)


def scaled_tails(standard: Float[np.ndarray, "#n levels 2"], mean: float, scales: Float[np.ndarray, " n"]) -> Tails:
    """From those of the innovation."""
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
    count = min(_HISTORY, split)
    windows = np.lib.stride_tricks.sliding_window_view(gains[split - count : -1], count)
    parts = np.split(windows, range(_DATES_AT_ONCE, len(windows), _DATES_AT_ONCE))
    return np.concatenate([weighted_tails(part, np.full(count, 1 / count), levels) for part in parts])
