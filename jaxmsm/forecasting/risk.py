"""Value at risk, expected shortfall and probability integral transforms.

Both risk measures are losses: positive numbers in the returns' units.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.engine.problem import Extras, FilterState
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import Sample
from jaxmsm.forecasting.futures import Origin, cumulative_returns
from jaxmsm.forecasting.mixture import Mixture, pooled, predictive
from jaxmsm.forecasting.position import LONG, Position
from jaxmsm.forecasting.tracker import Tracker
from jaxmsm.forecasting.variance import Outlook

_FEWEST_TAIL_PATHS = 10


def check_alpha(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 0.5:
        raise InputError(f"alpha is the tail probability, between 0 and 0.5: 0.01 gives the 99% VaR. Got {alpha!r}.")
    return float(alpha)


def _mixtures(tracker: Tracker, sample: Sample, state: FilterState | None) -> Iterator[Mixture]:
    return (
        predictive(tracker.kernel, tracker.model, chunk, steps) for chunk, steps, _ in tracker.chunks(sample, state)
    )


def _next_law(tracker: Tracker, state: FilterState, ahead: Extras) -> Mixture:
    return next(_mixtures(tracker, Sample(np.full(1, np.nan), extras=ahead)[:1], state))


def every_law(tracker: Tracker, sample: Sample, ending: FilterState, ahead: Extras) -> Mixture:
    """Of each return, and of the one after the last."""
    laws = [*_mixtures(tracker, sample, None), _next_law(tracker, ending, ahead)]
    return Mixture._make([*map(np.vstack, zip(*(law[:3] for law in laws), strict=True)), laws[0].density])


def check_tail_paths(alpha: float, paths: int) -> int:
    if (worst := round(alpha * paths)) < _FEWEST_TAIL_PATHS:
        raise InputError(
            f"alpha = {alpha:g} leaves {worst} paths in the tail; raise paths to {_FEWEST_TAIL_PATHS / alpha:.0f} "
            "or more."
        )
    return worst


def one_step_risk(
    tracker: Tracker, sample: Sample, state: FilterState | None, alpha: float, position: Position = LONG
) -> Float[np.ndarray, "T 2"]:
    """VaR and expected shortfall of each return, given those before it."""
    return np.concatenate([mixture.tail(alpha, position) for mixture in _mixtures(tracker, sample, state)])


def integral_transform(tracker: Tracker, sample: Sample) -> Float[np.ndarray, " T"]:
    """The predictive probability of a return below the one seen, drawn evenly across a censored zero's tick."""
    returns = sample.returns
    half_ticks = np.where(returns == 0, 0 if tracker.model.tick is None else float(tracker.model.tick) / 2, 0)
    edges, parts, first = returns + np.outer([-1, 1] if half_ticks.any() else [0], half_ticks), [], 0
    for mixture in _mixtures(tracker, sample, None):
        parts.append(mixture.cdf(edges[:, first : first + len(mixture.weights)]))
        first += len(mixture.weights)
    low, high = np.hstack(parts)[[0, -1]]
    # Seeded, and by position, so that an update leaves the earlier values as they were.
    return (low + np.random.default_rng(0).random(len(returns)) * (high - low)).clip(0, 1)


def risk_ahead(
    origins: Sequence[Origin],
    alpha: float,
    outlook: Outlook,
    ahead: Extras,
    position: Position,
) -> Float[np.ndarray, "horizon 2"]:
    """VaR and expected shortfall of the sum of the next 1..horizon returns, under an equal mixture of the origins."""
    first = pooled([_next_law(tracker, state, ahead) for tracker, state in origins]).tail(alpha, position)
    if outlook.horizon == 1:
        return first
    paths = -(-outlook.paths // len(origins))
    worst = check_tail_paths(alpha, paths * len(origins))

    def tail(sums: Float[np.ndarray, " paths"]) -> tuple[float, float]:
        gains = np.partition(position.sign * sums, worst - 1)[:worst]
        losses = position.loss(position.sign * gains)
        return losses.min(), losses.mean()

    later = islice(cumulative_returns(origins, jax.random.key(outlook.seed), ahead, paths), 1, None)
    return np.vstack([first, list(map(tail, later))])
