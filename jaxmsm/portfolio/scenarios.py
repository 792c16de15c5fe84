"""Risk from weighted scenarios, and draws that put many of them in the tail."""

from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float

# The share of the draws that fall in the tail, and the half-width around the VaR that its contributions average over.
_TAIL_SHARE, _NEAR = 0.3, 0.4
# Draws begin to widen at this many times the tail's chance, and by at most this many deviations of their log radius.
_FAR, _WIDENING = 3.5, 0.8


def tail(
    gains: Float[np.ndarray, "n paths"], chances: Float[np.ndarray, " paths"], levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "n L 2"]:
    """Value at risk and expected shortfall of each row at each level, as losses."""
    order = np.argsort(gains)
    chances = chances[order]
    below = chances.cumsum(1) - chances
    worst = int((below < levels.max()).sum(1).max()) + 1
    gains = np.take_along_axis(gains, order[:, :worst], 1)
    chances = chances[:, :worst]
    below = below[:, :worst]
    quantiles = [_interpolated(alpha, below + chances / 2, gains) for alpha in levels]
    means = [((alpha - below).clip(0, chances) * gains).sum(1) / alpha for alpha in levels]
    return -np.transpose([quantiles, means])


def _interpolated(x: float, xs: Float[np.ndarray, "n m"], ys: Float[np.ndarray, "n m"]) -> Float[np.ndarray, " n"]:
    """`np.interp` of each row."""
    ends = (xs < x).sum(1, keepdims=True).clip(1, xs.shape[1] - 1) + np.array([-1, 0])
    (left, right), (low, high) = (np.take_along_axis(values, ends, 1).T for values in (xs, ys))
    return low + ((x - left) / (right - left)).clip(0, 1) * (high - low)


class Scenarios(NamedTuple):
    gains: Float[np.ndarray, "paths N"]  # each asset's weight times its simple return
    chances: Float[np.ndarray, " paths"]

    @classmethod
    def of_paths(cls, gains: Float[np.ndarray, "paths N"], alpha: float) -> Self:
        """Of equally likely paths, only the worst, which are all that the risk at this level looks at."""
        count = min(len(gains), int((1 + _NEAR) * alpha * len(gains)) + 2)
        return cls(gains[np.argpartition(gains.sum(1), count - 1)[:count]], np.full(count, 1 / len(gains)))

    def risk(self, alpha: float) -> Float[np.ndarray, "2"]:
        return tail(self.gains.sum(1)[None], self.chances, np.array([alpha]))[0, 0]

    def contributions(self, alpha: float) -> Float[np.ndarray, "N 2"]:
        """Euler's: each asset's mean loss near the value at risk, and beyond it. They add up to `risk`."""
        order = np.argsort(self.gains.sum(1))
        losses, chances = -self.gains[order], self.chances[order]
        below = chances.cumsum() - chances
        near = chances * np.maximum(1 - np.abs((below + chances / 2) / alpha - 1) / _NEAR, 0)
        around = near @ losses
        shares = [around * self.risk(alpha)[0] / around.sum(), (alpha - below).clip(0, chances) @ losses / alpha]
        return np.column_stack(shares)


class TailDraws(NamedTuple):
    """Quasi-random draws of a spherical t. One direction is stratified, finely in its lower tail."""

    spherical: Float[np.ndarray, "N+1 paths"]  # the first row is the stratified one
    chances: Float[np.ndarray, " paths"]

    @classmethod
    def of(cls, size: int, nu: float, paths: int, alpha: float, seed: int) -> Self:
        """`paths` is rounded up to a power of two. An infinite `nu` gives the normal."""
        sobol = scipy.stats.qmc.Sobol(size + 2, seed=seed).random_base2((paths - 1).bit_length())
        uniform = sobol[np.argsort(sobol[:, 0]), 1:].clip(1e-12)
        power = max(np.log(alpha) / np.log(_TAIL_SHARE), 1)
        edges = np.linspace(0, 1, len(uniform) + 1) ** power
        middles, chances = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        lead = scipy.stats.t.ppf(middles, nu)
        rest = scipy.special.ndtri(uniform[:, 1:])
        if nu == np.inf:
            return cls(np.vstack([lead, rest.T]), chances)

        rest /= np.sqrt(scipy.special.chdtri(nu + 1, uniform[:, :1]))
        # Away from the tail each draw stands for a large chance, and one asset's jump could still carry it there. So
        # those are spread wider, and weighted back, which makes such jumps many and light.
        distance = (np.log(middles / alpha) / np.log(_FAR) - 1).clip(0, 1)
        widths = 1 + _WIDENING * np.sqrt(1 / size + 1 / (nu + 1)) * distance
        squares = (rest**2).sum(1)
        chances *= widths**size * ((1 + widths**2 * squares) / (1 + squares)) ** (-(nu + 1 + size) / 2)
        return cls(np.vstack([lead, widths * np.sqrt(nu + lead**2) * rest.T]), chances)

    @staticmethod
    def mixing(
        correlations: Float[np.ndarray, "n N N"], exposures: Float[np.ndarray, "n N"]
    ) -> Float[np.ndarray, "n N N+1"]:
        """What gives the draws these correlations, and turns their stratified direction to that of the exposures."""
        factors = np.linalg.cholesky(correlations)
        direction = exposures[:, None] @ factors
        direction /= np.linalg.norm(direction, axis=2, keepdims=True)
        slopes = factors @ direction.swapaxes(1, 2)
        return np.concatenate([slopes, factors - slopes * direction], 2)

    def along(
        self, correlations: Float[np.ndarray, "n N N"], exposures: Float[np.ndarray, "n N"]
    ) -> Float[np.ndarray, "n N paths"]:
        return self.mixing(correlations, exposures) @ self.spherical
