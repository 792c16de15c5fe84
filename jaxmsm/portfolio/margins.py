"""One series' predictive laws as tables, which give its quantiles and chances many times faster than the laws do."""

from copy import copy
from typing import Self

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxmsm.model.mixture import Mixture

Values = Float[np.ndarray, "*batch n"]

# A t's simple return has no mean, so each margin's tails end at this chance.
RAREST = 1e-7
# The inverse hyperbolic sines of the innovations at which a density is tabulated.
_PLACES = np.linspace(-7, 7, 561)
# The returns at which a law is tabulated, for many dates and for one.
_RETURNS, _FINE_RETURNS = 161, 961
_TINY = 1e-15


def _logit(chances: np.ndarray) -> np.ndarray:
    chances = chances.clip(_TINY, 1 - _TINY)
    return np.log(chances / (1 - chances))


def _place(innovations: np.ndarray) -> np.ndarray:
    """NumPy's own arcsinh takes three times as long."""
    sizes = np.abs(innovations)
    return np.copysign(np.minimum(np.log(sizes + np.sqrt(1 + sizes**2)), _PLACES[-1]), innovations)


class Margin:
    """The laws of one series' shocks, its returns less their means, at many dates.

    Those differ only in their sectors' weights and in their unit.
    """

    def __init__(self, laws: Mixture) -> None:
        self._take(laws)
        self._scales = laws.scales[0] / self._units[0]

        logits = np.maximum.accumulate(_logit(np.asarray(laws.density.cdf(np.sinh(_PLACES)))))
        self._logit_at = scipy.interpolate.CubicSpline(_PLACES, logits)
        ends = np.sinh(np.interp(_logit(np.array([RAREST, 1 - RAREST])), logits, _PLACES))
        low, high = np.arcsinh(ends * self._scales.max())
        self._tabulate(low, high, _RETURNS)

    def _tabulate(self, low: float, high: float, count: int) -> None:
        self._places = np.linspace(low, high, count)
        self._by_sector = self._below(np.sinh(self._places) / self._scales[:, None])

    def _take(self, laws: Mixture) -> None:
        self.means = np.asarray(laws.centre)[:, 0]
        self._weights = np.asarray(laws.weights)
        self._units = np.asarray(laws.scales).min(1)

    def for_next(self, law: Mixture) -> Self:
        """One more date of the same model, on a finer table."""
        other = copy(self)
        other._take(law)
        other._tabulate(self._places[0], self._places[-1], _FINE_RETURNS)
        return other

    def at(self, rows: Int[np.ndarray, " n"], stretch: Float[np.ndarray, " n"]) -> Self:
        """Those dates alone, with each one's shock multiplied by its `stretch`."""
        other = copy(self)
        other.means = self.means[rows]
        other._weights = self._weights[rows]
        other._units = self._units[rows] * stretch
        return other

    @property
    def volatility(self) -> Float[np.ndarray, " n"]:
        return self._units * np.sqrt(self._weights @ self._scales**2)

    def _below(self, innovations: np.ndarray) -> np.ndarray:
        return scipy.special.expit(self._logit_at(_place(innovations)))

    def cdf(self, returns: Values) -> Values:
        """Of the returns themselves."""
        shocks = (returns - self.means) / self._units
        return (self._weights * self._below(shocks[..., None] / self._scales)).sum(-1)

    def cdf_and_log_pdf(self, shocks: Values) -> tuple[Values, Values]:
        scales = self._units[:, None] * self._scales
        innovations = shocks[..., None] / scales
        places = _place(innovations)
        below = scipy.special.expit(self._logit_at(places))
        densities = below * (1 - below) * self._logit_at(places, 1) / np.sqrt(1 + innovations**2) / scales
        return (self._weights * below).sum(-1), np.log(np.maximum((self._weights * densities).sum(-1), _TINY**2))

    def shocks(self, chances: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n K"]:
        """The quantiles at those chances."""
        logits = _logit(self._weights @ self._by_sector)
        wanted = _logit(chances).clip(logits[:, :1], logits[:, -1:])

        # Far apart, the rows make one rising sequence, which a single call inverts.
        offsets = -3 * np.log(_TINY) * np.arange(len(logits))[:, None]
        places = np.interp(wanted + offsets, (logits + offsets).ravel(), np.tile(self._places, len(logits)))
        growth = np.exp(places)
        return self._units[:, None] * (growth - 1 / growth) / 2
