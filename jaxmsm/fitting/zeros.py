"""Handle returns that are exactly zero.

As the lowest multiplier tends to zero, so does some sector's variance, and its density at zero has no
bound. A zero really means a move of under half a tick, and scoring it so keeps the likelihood bounded.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.errors import Message, ZeroReturnsWarning
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.objective import Coroutine, Point
from jaxmsm.fitting.structure import CENSORING
from jaxmsm.model.msm import MSM

Returns = Float[np.ndarray, " T"]
ZERO_POLICIES = ("auto", "keep", "censor", "missing")
_NEIGHBOURS = 21
# Log-likelihood per zero that a fit may owe to densities narrower than a tick, and still be ordinary.
_HARMLESS_GAIN = 0.25


class Zeros(NamedTuple):
    """This policy says how returns of exactly zero are scored."""

    policy: str = "keep"
    tick: float | None = None

    @classmethod
    def of(cls, model: MSM) -> Self:
        if model.skips_zeros:
            return cls("missing")
        return cls() if model.tick is None else cls("censor", float(model.tick))

    @property
    def keywords(self) -> dict[str, Any]:
        return {"zeros": self.policy, "tick": self.tick}

    @property
    def fixed(self) -> dict[str, float]:
        """The values that a model needs beside its parameters."""
        return {} if self.tick is None else {CENSORING: self.tick}

    def __str__(self) -> str:
        return "treated as missing" if self.tick is None else f"censored, with a tick of {self.tick:.4g}"

    def censoring(self, returns: Returns) -> "Zeros":
        """Give the policy that censors, unless the returns never move and so show no tick."""
        tick = self.tick or (_typical_tick(returns) if np.nanmax(np.abs(returns)) > 0 else None)
        return Zeros() if tick is None else Zeros("censor", tick)

    def first_try(self, returns: Returns) -> "Zeros":
        return self.censoring(returns) if self.policy == "censor" else Zeros(self.policy.replace("auto", "keep"))

    def warning(self, returns: Returns) -> Message:
        """Explain that the zeros had to be censored."""
        return Message(
            "zeros_censored",
            ZeroReturnsWarning,
            "{share:.0%} of the returns are exactly zero, which leaves the likelihood without an ordinary maximum. "
            "They were censored: scored as moves of less than {size:.3g}.",
            share=np.sum(returns == 0) / np.isfinite(returns).sum(),
            size=self.fixed[CENSORING] / 2,
        )


def _local_ticks(returns: Returns) -> Returns:
    """Find the smallest move near each return, since a tick's size in returns drifts with the price."""
    moved = np.flatnonzero(np.abs(returns) > 0)
    smallest = sliding_window_view(np.pad(np.abs(returns[moved]), _NEIGHBOURS // 2, "edge"), _NEIGHBOURS).min(1)
    return smallest[np.searchsorted(moved, np.arange(len(returns))).clip(max=len(moved) - 1)]


def _typical_tick(returns: Returns) -> float:
    """Estimate the tick near a typical zero, or if there is none, near a typical move."""
    return float(np.median(_local_ticks(returns)[returns == 0 if (returns == 0).any() else np.abs(returns) > 0]))


def unrounded(returns: Returns) -> tuple[Returns, Message]:
    """Move each return by up to half a tick, from a fixed seed, for the moment estimator. Give the warning too."""
    warning = Message(
        "zeros_jittered",
        ZeroReturnsWarning,
        "{count:,} of the returns are exactly zero, as rounded prices make them. These moments use log |return|, which "
        "rounding distorts, so each got half a tick of noise. The estimate may still be off; `fit` is safer.",
        count=np.sum(returns == 0),
    )
    return returns + _local_ticks(returns) * np.random.default_rng(0).uniform(-0.5, 0.5, len(returns)), warning


def is_ordinary(likelihood: Likelihood, censored: Likelihood, point: Point) -> Coroutine[bool]:
    """Say whether a maximum describes the returns, and does not owe its height to the zeros."""
    structure, params = likelihood.structure, likelihood.decode(point)
    if not likelihood.objective.is_true(point):
        return False
    lowest = 2 - params["m0"] if structure.binomial else min(params[name] for name in structure.multipliers)
    if params["sigma"] * lowest ** (structure.k / 2) > censored.inputs.fixed[CENSORING] / 2:
        return True

    with_zeros, without = yield [partial(each.loss, point) for each in (likelihood, censored)]
    return bool(without - with_zeros < _HARMLESS_GAIN * np.sum(likelihood.inputs.returns == 0))
