"""One-step risk of a position, in NumPy."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.forecasting.position import LONG, Position
from jaxmsm.model.densities.mixture import Mixture

# A t's simple return has no mean, so its tail ends at this share of alpha, or where 1 - chance runs out of digits.
_TAIL_END, _RAREST = 1e-5, 1e-11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def tail_of(law: Mixture, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """Value at risk and expected shortfall, as losses."""
    sign, short = position.sign, position.sign < 0
    x = np.asarray(law.quantile(short + sign * alpha))
    shortfall = -(law.partial_mean(x) - short * law.mean) / alpha
    if position.whole is not None:
        # By parts: the loss at x, and the integral of its slope times the chance of a worse return.
        width, end = shortfall + sign * x, law.quantile(short + sign * max(_TAIL_END * alpha, _RAREST * short))
        reach = np.arcsinh(np.abs(end - x) / width) / 2
        places = reach * (1 + _NODES[:, None])
        worse = x - sign * width * np.sinh(places)
        heights = sign * (law.cdf(worse) - short) * np.exp(np.minimum(worse / position.whole, 50)) * np.cosh(places)
        shortfall = position.loss(x) + width * reach * (_WEIGHTS @ heights) / alpha
    return np.column_stack([position.loss(x), shortfall])


def pooled(laws: Sequence[Mixture]) -> Mixture:
    """An equal mixture of them all, as over draws of the parameters."""
    parts = laws[0].weights.shape[1]
    weights, scales = np.hstack([law.weights for law in laws]), np.hstack([law.scales for law in laws])
    density = jax.tree.map(lambda *values: np.repeat(values, parts), *(law.density for law in laws))
    return Mixture(weights / len(laws), scales, np.hstack([law.centre for law in laws]).repeat(parts, 1), density)
