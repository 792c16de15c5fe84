"""Switching rates of the cascade."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.errors import InputError
from jaxmsm.limits import MAX_COMPONENTS, check_count
from jaxmsm.model.checks import Rule, checked, namespace

# exp(-exp(7)) is zero in float64, so the cap changes no value and keeps derivatives finite.
_LOG_INTENSITY_CAP = 7.0
_SPACING: Rule = (lambda x: (x >= 1) & (x < np.inf), "be finite and at least 1")
_ANCHOR: Rule = (lambda x: (x > 0) & (x <= 1), "lie in (0, 1]")


def cascade_rates(
    k: int, b: Float[Array | np.ndarray, ""], anchor: Float[Array | np.ndarray, ""], anchor_level: int
) -> Float[Array, " k"]:
    """gamma_l = 1 - (1 - anchor)^(b^(l - anchor_level)) for l = 1..k, slowest first."""
    xp, interior = namespace(b, anchor), (anchor > 0) & (anchor < 1)
    log_intensity = xp.log(-xp.log1p(-xp.where(interior, anchor, 0.5)))
    log_intensity = log_intensity + (np.arange(1, k + 1, dtype=b.dtype) - anchor_level) * xp.log(b)
    return xp.where(interior, -xp.expm1(-xp.exp(xp.minimum(log_intensity, _LOG_INTENSITY_CAP))), anchor)


def checked_rates(k: int, b: ArrayLike, gamma_k: ArrayLike | None, gamma_1: ArrayLike | None) -> Float[Array, " k"]:
    k = check_count("k", k, 1, MAX_COMPONENTS)
    if (gamma_k is None) == (gamma_1 is None):
        raise InputError("Give exactly one of gamma_k (the fastest rate) and gamma_1 (the slowest).")
    name, anchor, level = ("gamma_k", gamma_k, k) if gamma_1 is None else ("gamma_1", gamma_1, 1)
    return cascade_rates(k, checked("b", b, _SPACING), checked(name, anchor, _ANCHOR), level)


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
