"""Exact zero returns.

As the lowest multiplier tends to zero, so does some sector's variance, and its density at zero has no
bound. A zero really means a move of under half a tick, and scoring it so keeps the likelihood bounded.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_choice
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.objective import Coroutine, Point
from jaxmsm.fitting.structure import CENSORING
from jaxmsm.model.parameters import POSITIVE, checked

Returns = Float[np.ndarray, " T"]
_NEIGHBOURS = 21
# Log-likelihood per zero that a fit may owe to densities narrower than a tick, and still be ordinary.
_HARMLESS_GAIN = 0.25


class Zeros(NamedTuple):
    """How they are scored."""

    policy: str = "keep"
    tick: float | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From the keywords of `fit`."""
        if (tick := options.get("tick")) is not None:
            checked("tick", tick, POSITIVE)
        return cls(check_choice("zeros", options.get("zeros", "auto"), ("auto", "keep", "censor", "missing")), tick)

    @property
    def keywords(self) -> dict[str, Any]:
        return {"zeros": self.policy, "tick": self.tick}

    @property
    def fixed(self) -> dict[str, float]:
        """What a model needs beside its parameters."""
        return {} if self.tick is None else {CENSORING: self.tick}

    def __str__(self) -> str:
        return "treated as missing" if self.tick is None else f"censored, with a tick of {self.tick:.4g}"

    def censoring(self, returns: Returns) -> "Zeros":
        """Returns that never move show no tick."""
        tick = self.tick or (_typical_tick(returns) if np.nanmax(np.abs(returns)) > 0 else None)
        return Zeros() if tick is None else Zeros("censor", tick)

    def first_try(self, returns: Returns) -> "Zeros":
        return self.censoring(returns) if self.policy == "censor" else Zeros(self.policy.replace("auto", "keep"))

    def excuse(self, returns: Returns) -> str:
        return (
            f"{np.sum(returns == 0) / np.isfinite(returns).sum():.0%} of the returns are exactly zero, which leaves "
            f"the likelihood without an ordinary maximum. They were censored: scored as moves of less than "
            f"{self.fixed[CENSORING] / 2:.3g}."
        )


def _local_ticks(returns: Returns) -> Returns:
    """The smallest move near each return. A tick's size in returns drifts with the price."""
    moved = np.flatnonzero(np.abs(returns) > 0)
    smallest = sliding_window_view(np.pad(np.abs(returns[moved]), _NEIGHBOURS // 2, "edge"), _NEIGHBOURS).min(1)
    return smallest[np.searchsorted(moved, np.arange(len(returns))).clip(max=len(moved) - 1)]


def _typical_tick(returns: Returns) -> float:
    """Near a typical zero, or if there is none, near a typical move."""
    return float(np.median(_local_ticks(returns)[returns == 0 if (returns == 0).any() else np.abs(returns) > 0]))


def unrounded(returns: Returns) -> tuple[Returns, str]:
    """For the moment estimator, with the reason: each moved by up to half a tick, from a fixed seed."""
    message = (
        f"{np.sum(returns == 0):,} of the returns are exactly zero, as rounded prices make them. These moments use "
        "log |return|, which rounding distorts, so each got half a tick of noise. The estimate may still be off; "
        "`fit` is safer."
    )
    return returns + _local_ticks(returns) * np.random.default_rng(0).uniform(-0.5, 0.5, len(returns)), message


def is_ordinary(likelihood: Likelihood, censored: Likelihood, point: Point) -> Coroutine[bool]:
    """Whether a maximum describes the returns, rather than feeding on the zeros."""
    structure, params = likelihood.structure, likelihood.decode(point)
    if not likelihood.objective.is_true(point):
        return False
    lowest = 2 - params["m0"] if structure.binomial else min(params[name] for name in structure.multipliers)
    if params["sigma"] * lowest ** (structure.k / 2) > censored.inputs.fixed[CENSORING] / 2:
        return True

    with_zeros, without = yield [partial(each.loss, point) for each in (likelihood, censored)]
    return bool(without - with_zeros < _HARMLESS_GAIN * np.sum(likelihood.inputs.returns == 0))
