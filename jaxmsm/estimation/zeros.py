"""Exact zero returns.

As the lowest multiplier tends to zero, so does some sector's variance, and its density at zero has no
bound. A zero really means a move of under half a tick, and scoring it so keeps the likelihood bounded.
"""

from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.tasks import Task

ZERO_POLICIES = ("auto", "keep", "censor", "missing")

_NEIGHBOURS = 21
# Log-likelihood per zero that a fit may owe to densities narrower than a tick, and still be ordinary.
_HARMLESS_GAIN = 0.25


def _local_ticks(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """The smallest move near each return. A tick's size in returns drifts with the price."""
    moved = np.flatnonzero(np.abs(returns) > 0)
    smallest = sliding_window_view(np.pad(np.abs(returns[moved]), _NEIGHBOURS // 2, "edge"), _NEIGHBOURS).min(1)
    return smallest[np.searchsorted(moved, np.arange(len(returns))).clip(max=len(moved) - 1)]


def estimate_tick(returns: Float[np.ndarray, " T"]) -> float:
    """Near a typical zero, or if there is none, near a typical move."""
    return float(np.median(_local_ticks(returns)[returns == 0 if (returns == 0).any() else np.abs(returns) > 0]))


def unrounded(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """Each moved by up to half a tick, from a fixed seed."""
    return returns + _local_ticks(returns) * np.random.default_rng(0).uniform(-0.5, 0.5, len(returns))


def is_interior(objective: Objective, point: Point) -> bool:
    """Whether the multipliers stopped short of the bound at which the lowest vanishes."""
    spread = np.isin(objective.spec.coordinates, objective.spec.multipliers)
    return bool((point < objective.bounds[1])[spread].all())


def is_ordinary(objective: Objective, point: Point, tick: float) -> Task[bool]:
    """Whether a maximum describes the returns, rather than feeding on the zeros."""
    spec = objective.spec
    if not is_interior(objective, point):
        return False
    params = objective.params(point[None])
    lowest = 2 - params["m0"] if spec.binomial else min(params[name] for name in spec.multipliers)
    if params["sigma"] * lowest ** (spec.k / 2) > tick / 2:
        return True
    kept, censored = yield [partial(each.loss, point) for each in (objective, objective.censored(tick))]
    return bool(censored - kept < _HARMLESS_GAIN * np.sum(objective.inputs.returns == 0))
