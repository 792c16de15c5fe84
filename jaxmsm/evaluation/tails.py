"""What every model states of a return's lower tail, so that its risk can be tested."""

import numpy as np
from jaxtyping import Float

from jaxmsm.model.densities.mixture import Mixture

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


def scaled(standard: Float[np.ndarray, "#n levels 2"], mean: float, scales: Float[np.ndarray, " n"]) -> Tails:
    """From those of the innovation."""
    return scales[:, None, None] * standard - mean
