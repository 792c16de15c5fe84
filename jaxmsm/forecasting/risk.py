"""Value at risk, expected shortfall and probability integral transforms.

Both risk measures are losses: positive numbers in the returns' units.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Filter
from jaxmsm.forecasting.futures import cumulative_returns
from jaxmsm.forecasting.origin import Origin
from jaxmsm.forecasting.position import LONG, Position, pooled, tail_of
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.inference.beliefs import Steps, predictive
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.densities.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import to_come
from jaxmsm.model.state_space import in_numpy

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


def next_law(origin: Origin, ahead: Covariates) -> Mixture:
    return next(_mixtures(origin, Sample(np.full(1, np.nan), covariates=to_come(origin.model, ahead, 1))[:1]))


def every_law(start: Origin, sample: Sample) -> tuple[Mixture, tuple[Origin, float]]:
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
    origins: Sequence[Origin], alpha: float, outlook: Outlook, ahead: Covariates, position: Position
) -> Float[np.ndarray, "horizon 2"]:
    """VaR and expected shortfall of the sum of the next 1..horizon returns, under an equal mixture of the origins."""
    first = tail_of(pooled([next_law(origin, ahead) for origin in origins]), alpha, position)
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
