"""Switching rates of the cascade."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.model.checks import namespace

# exp(-exp(7)) is zero in float64, so the cap changes no value and keeps derivatives finite.
_LOG_INTENSITY_CAP = 7.0


def cascade_rates(
    k: int, b: Float[Array | np.ndarray, ""], anchor: Float[Array | np.ndarray, ""], anchor_level: int
) -> Float[Array, " k"]:
    """gamma_l = 1 - (1 - anchor)^(b^(l - anchor_level)) for l = 1..k, slowest first."""
    xp, interior = namespace(b, anchor), (anchor > 0) & (anchor < 1)
    log_intensity = xp.log(-xp.log1p(-xp.where(interior, anchor, 0.5)))
    log_intensity = log_intensity + (np.arange(1, k + 1, dtype=b.dtype) - anchor_level) * xp.log(b)
    return xp.where(interior, -xp.expm1(-xp.exp(xp.minimum(log_intensity, _LOG_INTENSITY_CAP))), anchor)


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
