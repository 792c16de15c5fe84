"""The law of the next return: a mixture over sectors, and over draws of the parameters if there are several."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.problem import sector_log_scale
from jaxmsm.filters.base import Filter
from jaxmsm.forecasting.position import LONG, Position
from jaxmsm.forecasting.tracker import Chunk
from jaxmsm.model.densities import Density
from jaxmsm.model.msm import MSM

_QUANTILE_TOLERANCE = 1e-12
_QUANTILE_STEPS = 200
# A t's simple return has no mean, so its tail ends at this share of alpha, or where 1 - chance runs out of digits.
_TAIL_END, _RAREST = 1e-5, 1e-11
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Mixture(NamedTuple):
    """The density's fields are numbers, or have one for each part."""

    weights: Float[np.ndarray, "T parts"]
    scales: Float[np.ndarray, "T parts"]
    centre: Float[np.ndarray, "T #parts"]
    density: Density

    def _standardised(self, x: Float[np.ndarray, "*edges T"]) -> Float[np.ndarray, "*edges T parts"]:
        return (x[..., None] - self.centre) / self.scales

    def cdf(self, x: Float[np.ndarray, "*edges T"]) -> Float[np.ndarray, "*edges T"]:
        return (self.weights * self.density.cdf(self._standardised(x))).sum(-1)

    def quantile(self, alpha: float) -> Float[np.ndarray, " T"]:
        # The parts' own quantiles bracket the mixture's. Newton steps fall back on bisection outside them.
        own = self.centre + self.density.quantile(alpha) * self.scales
        low, high, x = own.min(1), own.max(1), (self.weights * own).sum(1)
        for _ in range(_QUANTILE_STEPS):
            excess = self.cdf(x) - alpha
            settled = (np.abs(excess) < max(_QUANTILE_TOLERANCE * min(alpha, 1 - alpha), 4e-16 * alpha)) | (
                high - low <= 1e-15 * np.abs(x)
            )
            if settled.all():
                break
            low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
            slope = (self.weights * self.density.pdf(self._standardised(x)) / self.scales).sum(1)
            newton = x - excess / np.maximum(slope, 1e-200)
            x = np.where(settled, x, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
        return x

    def tail(self, alpha: float, position: Position = LONG) -> Float[np.ndarray, "T 2"]:
        """Value at risk and expected shortfall, as losses."""
        sign, short = position.sign, position.sign < 0
        x = self.quantile(short + sign * alpha)
        z = self._standardised(x)
        beyond = self.centre * (self.density.cdf(z) - short) + self.scales * self.density.partial_mean(z)
        shortfall = -(self.weights * beyond).sum(1) / alpha
        if position.whole is not None:
            # By parts: the loss at x, and the integral of its slope times the chance of a worse return.
            width, end = shortfall + sign * x, self.quantile(short + sign * max(_TAIL_END * alpha, _RAREST * short))
            reach = np.arcsinh(np.abs(end - x) / width) / 2
            places = reach * (1 + _NODES[:, None])
            worse = x - sign * width * np.sinh(places)
            heights = (
                sign * (self.cdf(worse) - short) * np.exp(np.minimum(worse / position.whole, 50)) * np.cosh(places)
            )
            shortfall = position.loss(x) + width * reach * (_WEIGHTS @ heights) / alpha
        return np.column_stack([position.loss(x), shortfall])


@quick_jit(0)
def _parts(kernel: Filter, model: MSM, chunk: Chunk) -> tuple[Array, Array]:
    scales = model.sigma * jnp.exp(chunk.level[:, None] / 2 + sector_log_scale(model))
    return kernel.sector_law(chunk.predicted).T, scales


def predictive(kernel: Filter, model: MSM, chunk: Chunk, steps: int) -> Mixture:
    weights, scales = (np.asarray(x)[:steps] for x in _parts(kernel, model, chunk))
    return Mixture(weights, scales, np.asarray(chunk.mean)[:steps, None], jax.tree.map(np.asarray, model.density))


def pooled(mixtures: Sequence[Mixture]) -> Mixture:
    """An equal mixture of them all."""
    parts = mixtures[0].weights.shape[1]
    weights, scales = np.hstack([m.weights for m in mixtures]), np.hstack([m.scales for m in mixtures])
    density = jax.tree.map(lambda *values: np.repeat(values, parts), *(m.density for m in mixtures))
    return Mixture(weights / len(mixtures), scales, np.hstack([m.centre for m in mixtures]).repeat(parts, 1), density)
