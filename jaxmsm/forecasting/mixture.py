"""The law of the next return: a mixture over sectors, and over draws of the parameters if there are several."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.problem import sector_log_scale
from jaxmsm.filters.base import Filter
from jaxmsm.forecasting.tracker import Chunk
from jaxmsm.model.densities import Density
from jaxmsm.model.msm import MSM

_QUANTILE_TOLERANCE = 1e-12
_QUANTILE_STEPS = 200


class Mixture(NamedTuple):
    """The centre and the density's fields are numbers, or have one for each part."""

    weights: Float[np.ndarray, "T parts"]
    scales: Float[np.ndarray, "T parts"]
    centre: Float[np.ndarray, "*parts"]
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
            settled = (np.abs(excess) < _QUANTILE_TOLERANCE * alpha) | (high - low <= 1e-15 * np.abs(x))
            if settled.all():
                break
            low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
            slope = (self.weights * self.density.pdf(self._standardised(x)) / self.scales).sum(1)
            newton = x - excess / np.maximum(slope, 1e-200)
            x = np.where(settled, x, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
        return x

    def tail(self, alpha: float) -> Float[np.ndarray, "T 2"]:
        """Value at risk and expected shortfall, as losses."""
        x = self.quantile(alpha)
        z = self._standardised(x)
        below = self.centre * self.density.cdf(z) + self.scales * self.density.partial_mean(z)
        return -np.column_stack([x, (self.weights * below).sum(1) / alpha])


@partial(jax.jit, static_argnums=0)
def _parts(kernel: Filter, model: MSM, chunk: Chunk) -> tuple[Array, Array]:
    scales = model.sigma * jnp.exp(chunk.level[:, None] / 2 + sector_log_scale(model))
    return kernel.sector_law(chunk.predicted).T, scales


def predictive(kernel: Filter, model: MSM, chunk: Chunk, steps: int) -> Mixture:
    weights, scales = (np.asarray(x)[:steps] for x in _parts(kernel, model, chunk))
    return Mixture(weights, scales, np.asarray(model.mu), jax.tree.map(np.asarray, model.density))


def pooled(mixtures: Sequence[Mixture]) -> Mixture:
    """An equal mixture of them all."""
    parts = mixtures[0].weights.shape[1]
    weights, scales = np.hstack([m.weights for m in mixtures]), np.hstack([m.scales for m in mixtures])
    shapes = jax.tree.map(lambda *values: np.repeat(values, parts), *(mixture[2:] for mixture in mixtures))
    return Mixture(weights / len(mixtures), scales, *shapes)
