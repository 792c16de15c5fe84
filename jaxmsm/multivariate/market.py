"""The market: one weighted mean of the assets' returns, whose weights are fixed at the fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.multivariate.target import pairwise

Table = Float[np.ndarray, "T N"]
PerAsset = Float[np.ndarray, " N"]

_LOADINGS = (0.1, 0.99)
# Leaning to the wilder assets forecasts better, but one that is far wilder than the rest must not become the market.
_MOST_TILT = 2.0
# An asset counts as trading for this many dates after its last return.
_TRADING = 7
_QUORUM = 0.5


@dataclass(frozen=True, eq=False)
class Market:
    weights: PerAsset
    sizes: PerAsset  # root mean square returns
    loadings: PerAsset  # correlations with the first principal component

    @classmethod
    def of(cls, returns: Table) -> Self:
        """An asset's weight is its volatility, times the share of its variance that it has in common with the rest."""
        sizes = np.sqrt(np.nanmean(returns**2, 0))
        correlations = pairwise(returns - np.nanmean(returns, 0))[0] + np.eye(len(sizes))
        values, vectors = np.linalg.eigh(correlations)
        loadings = vectors[:, -1] * np.sqrt(values[-1])

        signs = np.where(loadings * (loadings @ sizes) < 0, -1, 1)
        loadings = signs * np.abs(loadings).clip(*_LOADINGS)
        tilts = (sizes / np.median(sizes)).clip(1 / _MOST_TILT, _MOST_TILT)
        weights = signs * (loadings * tilts) ** 2 / sizes
        return cls(weights / np.abs(weights).sum(), sizes, loadings)

    def _variance(self, present: Float[np.ndarray, "*T N"]) -> Float[np.ndarray, " *T"]:
        """Of the weighted sum of those assets, if the common part were their only link."""
        parts = self.weights * self.sizes
        return (present @ (parts * self.loadings)) ** 2 + present @ (parts**2 * (1 - self.loadings**2))

    def measure(self, variances: Table) -> Float[np.ndarray, " T"]:
        """From a measure of each asset's variance: the square of their mean volatility. It is off by some factor."""
        weights = np.abs(self.weights)
        expected = np.isfinite(variances) @ (weights * self.sizes)
        return (np.nan_to_num(np.sqrt(variances)) @ weights / np.where(expected > 0, expected, np.nan)) ** 2

    def returns(self, returns: Table) -> Float[np.ndarray, " T"]:
        """From the assets that have a return, scaled to keep one variance. NaN on a date with too few of them."""
        present = np.isfinite(returns).astype(float)
        trading = pd.DataFrame(present).rolling(_TRADING + 1, min_periods=1).max().to_numpy()
        parts = np.abs(self.weights) * self.sizes
        has_quorum = present @ parts > _QUORUM * (trading @ parts)
        # An asset that is nearly alone would be the market, and have no residual on those dates.
        is_broad = (present * parts).max(1) < (1 + parts.max() / parts.sum()) / 2 * (present @ parts)
        variances = np.where(has_quorum & is_broad, self._variance(present), np.nan)
        return np.nan_to_num(returns) @ self.weights * np.sqrt(self._variance(np.ones(len(parts))) / variances)
