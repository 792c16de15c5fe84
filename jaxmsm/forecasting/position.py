"""What a log return costs whoever holds the asset, and that position's one-step risk."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.model.densities.mixture import Mixture

SIDES = {"long": 1, "short": -1}
WHOLE = {"percent": 100.0, "fraction": 1.0}  # a loss of everything, in each of the units
# A t's simple return has no mean, so its tail ends at this share of alpha, or where 1 - chance runs out of digits.
_TAIL_END, _RAREST = 1e-5, 1e-11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Position(NamedTuple):
    sign: int = 1
    whole: float | None = None  # for a loss as a simple return: 100 in percent, or 1 in fractions

    def loss(self, log_returns: np.ndarray) -> np.ndarray:
        if self.whole is None:
            return -self.sign * log_returns
        # The cap keeps a far tail's sum finite.
        return -self.sign * self.whole * np.expm1(np.minimum(log_returns / self.whole, 50))


LONG = Position()


def tail_of(law: Mixture, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
    """Value at risk and expected shortfall, as losses."""
    sign, short = position.sign, position.sign < 0
    x = np.asarray(law.quantile(short + sign * alpha))
    shortfall = -(law.partial_mean(x) - short * law.mean) / alpha
    if position.whole is not None:
        # By parts: the loss at x, and the integral of its slope times the chance of a worse return.
        width = shortfall + sign * x
        end = law.quantile(short + sign * max(_TAIL_END * alpha, _RAREST * short))
        reach = np.arcsinh(np.abs(end - x) / width) / 2
        places = reach * (1 + _NODES[:, None])
        worse = x - sign * width * np.sinh(places)
        heights = sign * (law.cdf(worse) - short) * np.exp(np.minimum(worse / position.whole, 50)) * np.cosh(places)
        shortfall = position.loss(x) + width * reach * (_WEIGHTS @ heights) / alpha
    return np.column_stack([position.loss(x), shortfall])


def pooled(laws: Sequence[Mixture]) -> Mixture:
    """An equal mixture of them all, as over draws of the parameters."""
    parts = laws[0].weights.shape[1]
    weights = np.hstack([law.weights for law in laws])
    scales = np.hstack([law.scales for law in laws])
    density = jax.tree.map(lambda *values: np.repeat(values, parts), *(law.density for law in laws))
    return Mixture(weights / len(laws), scales, np.hstack([law.centre for law in laws]).repeat(parts, 1), density)
