"""A mixture of multivariate t laws, which proposes jumps between modes."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float

from jaxmsm.estimation.uncertainty.modes import Mode

Points = Float[np.ndarray, "walkers n"]

_DEGREES = 6
_BROAD_SHARE, _BROAD_VARIANCE = 0.2, 4.0
# How many points' worth of weight a part's old shape keeps when it is fitted again.
_INERTIA = 12


class Proposal(NamedTuple):
    shares: Float[np.ndarray, " parts"]
    centres: Float[np.ndarray, "parts n"]
    shapes: Float[np.ndarray, "parts n n"]

    @classmethod
    def around(cls, modes: Sequence[Mode]) -> Self:
        """A part at each mode, and a broad one over them all for whatever the search missed."""
        centres = np.array([m.point for m in modes])
        shapes = np.linalg.inv([m.curvature for m in modes])
        log_masses = np.linalg.slogdet(shapes)[1] / 2 - [mode.loss for mode in modes]
        shares = np.exp((log_masses - log_masses.max()) / 2)
        shares /= shares.sum()
        offsets = centres - shares @ centres
        spread = np.tensordot(shares, shapes, 1) + shares * offsets.T @ offsets
        return cls(
            np.append((1 - _BROAD_SHARE) * shares, _BROAD_SHARE),
            np.vstack([centres, shares @ centres]),
            np.concatenate([shapes, [_BROAD_VARIANCE * spread]]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.centres[parts] + (np.linalg.cholesky(self.shapes)[parts] @ noise)[..., 0] * stretch

    def _by_part(self, points: Points) -> tuple[Float[np.ndarray, "parts walkers"], Float[np.ndarray, "parts walkers"]]:
        """Each part's share of the density, in logs, and its squared distances."""
        offsets = points - self.centres[:, None]
        distances = np.sum(offsets @ np.linalg.inv(self.shapes) * offsets, axis=-1)
        heights = np.log(self.shares) - np.linalg.slogdet(self.shapes)[1] / 2
        return heights[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(distances / _DEGREES), distances

    def log_density(self, points: Points) -> Float[np.ndarray, " walkers"]:
        """Up to a constant."""
        return scipy.special.logsumexp(self._by_part(points)[0], axis=0)

    def refitted(self, points: Points) -> Self:
        """One step of EM, which leaves the broad part as it is."""
        logs, distances = self._by_part(points)
        owned = np.exp(logs - scipy.special.logsumexp(logs, axis=0))
        pull = owned * (_DEGREES + points.shape[1]) / (_DEGREES + distances)
        counts = owned.sum(1)
        centres = (pull @ points + _INERTIA * self.centres) / (pull.sum(1)[:, None] + _INERTIA)
        offsets = points - centres[:, None]
        scatter = (pull[..., None] * offsets).swapaxes(1, 2) @ offsets
        shapes = (scatter + _INERTIA * self.shapes) / (counts[:, None, None] + _INERTIA)
        centres[-1] = self.centres[-1]
        shapes[-1] = self.shapes[-1]
        shares = counts + len(points) / 100
        return self._replace(shares=shares / shares.sum(), centres=centres, shapes=shapes)
