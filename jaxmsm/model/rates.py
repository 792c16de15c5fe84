"""Switching rates of the cascade."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.arguments import check_count
from jaxmsm.errors import InputError
from jaxmsm.limits import MAX_COMPONENTS
from jaxmsm.model.parameters import LOG, LOG_INTENSITY, Parameter, Rule, checked, namespace

# exp(-exp(7)) is zero in float64, so the cap changes no value and keeps derivatives finite.
_LOG_INTENSITY_CAP = 7.0
_SPACING: Rule = (lambda x: (x >= 1) & (x < np.inf), "be finite and at least 1")
_ANCHOR: Rule = (lambda x: (x > 0) & (x <= 1), "lie in (0, 1]")
SPACING = Parameter(1.0, np.inf, 2.5, (0.0, np.log(1e4)), 0.1, LOG, allowed=_SPACING)
# Beyond an intensity of 20, gamma_k is too close to 1 to carry the slower rates.
RATE = Parameter(0.0, 1.0, 0.15, (np.log(1e-9), np.log(20)), 0.25, LOG_INTENSITY, allowed=_ANCHOR)


def cascade_rates(
    k: int, b: Float[Array | np.ndarray, ""], anchor: Float[Array | np.ndarray, ""], anchor_level: int
) -> Float[Array, " k"]:
    """gamma_l = 1 - (1 - anchor)^(b^(l - anchor_level)) for l = 1..k, slowest first."""
    xp, interior = namespace(b, anchor), (anchor > 0) & (anchor < 1)
    log_intensity = xp.log(-xp.log1p(-xp.where(interior, anchor, 0.5)))
    return xp.where(interior, rates_from_intensity(k, b, log_intensity, anchor_level), anchor)


def rates_from_intensity(k: int, b: Any, log_intensity: Any, anchor_level: int) -> Float[Array, " k"]:
    xp = namespace(b, log_intensity)
    log_intensities = log_intensity + (np.arange(1, k + 1, dtype=b.dtype) - anchor_level) * xp.log(b)
    return -xp.expm1(-xp.exp(xp.minimum(log_intensities, _LOG_INTENSITY_CAP)))


def checked_rates(k: int, b: ArrayLike, gamma_k: ArrayLike | None, gamma_1: ArrayLike | None) -> Float[Array, " k"]:
    k = check_count("k", k, 1, MAX_COMPONENTS)
    if (gamma_k is None) == (gamma_1 is None):
        raise InputError("Give exactly one of gamma_k (the fastest rate) and gamma_1 (the slowest).")
    name, anchor, level = ("gamma_k", gamma_k, k) if gamma_1 is None else ("gamma_1", gamma_1, 1)
    return cascade_rates(k, checked("b", b, SPACING.rule), checked(name, anchor, RATE.rule), level)


def transition_matrices(gamma: Float[Array, " k"], probs: Float[Array, " D"]) -> Float[Array, "k D D"]:
    """T_l(i, j): keep value i with probability 1 - gamma_l, otherwise redraw from `probs`."""
    rate = gamma[:, None, None]
    return (1 - rate) * jnp.eye(len(probs), dtype=probs.dtype) + rate * probs


def half_lives(gamma: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Steps after which a component has an even chance of having been redrawn."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(2) / np.abs(np.log1p(-gamma))


def tied_groups(gamma: Float[np.ndarray, " k"]) -> tuple[int, ...]:
    """Sizes of the groups of equal rates, slowest first."""
    return tuple(np.unique(gamma, return_counts=True)[1].tolist())
