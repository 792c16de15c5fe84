"""From a copula's draws to each asset's return, through tables of its quantiles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxmsm.model.densities.mixture import Mixture, quantile_of
from jaxmsm.multivariate.scenarios import TailDraws

# A t's simple return has no mean, so each margin's tails end at this chance.
_RAREST = 1e-7
_NODES, _RETURNS = 161, 241


@dataclass(frozen=True)
class Grid:
    """Draws of a t with `nu` degrees of freedom, evenly spaced in their inverse hyperbolic sine."""

    nu: float

    @cached_property
    def _reach(self) -> float:
        return float(np.arcsinh(-scipy.special.stdtrit(self.nu, _RAREST)))

    @cached_property
    def chances(self) -> Float[np.ndarray, " nodes"]:
        return scipy.special.stdtr(self.nu, np.sinh(np.linspace(-self._reach, self._reach, _NODES)))

    def gains(
        self, tables: Float[np.ndarray, "n N nodes"], correlations: Float[np.ndarray, "n N N"], draws: TailDraws
    ) -> Float[np.ndarray, "n N paths"]:
        """`tables` holds each asset's gain at the nodes."""
        low = int(np.searchsorted(self.chances, 0.01))
        place = np.arcsinh(draws.along(correlations, tables[..., -1 - low] - tables[..., low]).astype(np.float32))
        place = ((place / np.float32(self._reach) + 1) * np.float32((_NODES - 1) / 2)).clip(0, _NODES - 1.001)
        whole = np.floor(place)
        node = whole.astype(np.intp) + _NODES * np.arange(tables[..., 0].size).reshape(*tables.shape[:2], 1)
        return tables.take(node) + (place - whole) * np.diff(tables, append=0).take(node)


class Quantiles:
    """Of one asset's next return, at many dates. Those differ only in their sectors' weights, centre and unit."""

    def __init__(self, laws: Mixture) -> None:
        self._weights, self._units = np.asarray(laws.weights), np.asarray(laws.scales).min(1)
        self._centres = np.asarray(laws.centre)[:, 0]
        scales = laws.scales[0] / self._units[0]
        low, high = np.arcsinh(quantile_of(laws.density, np.array([_RAREST, 1 - _RAREST])) * scales.max())
        self._places = np.linspace(low, high, _RETURNS)
        self._chances = laws.density.cdf(np.sinh(self._places) / scales[:, None])

    def at(self, rows: Int[np.ndarray, " n"], chances: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "n nodes"]:
        below = (self._weights[rows] @ self._chances).clip(1e-15, 1 - 1e-15)
        wanted = np.log(chances / (1 - chances))
        places = [np.interp(wanted, logits, self._places) for logits in np.log(below / (1 - below))]
        return self._centres[rows, None] + self._units[rows, None] * np.sinh(places)
