"""The residuals' common scale. They grow wild together, and a whole panel shows that sooner than any one of them."""

from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float

Table = Float[np.ndarray, "T N"]

_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal
_START, _BOUNDS = (0.1, 0.8), ((0.0, 1.0), (0.0, 0.95))
_MOST_PERSISTENT = 0.98


def _normal_scores(pits: Table) -> Table:
    return scipy.special.ndtri(pits.clip(1e-9, 1 - 1e-9))


def _news(scores: Table) -> Float[np.ndarray, " T"]:
    """Sizes, not squares, so that one firm's jump moves it little."""
    return np.nansum(np.abs(scores) - _MEAN_SIZE, 1) / scores.shape[1]


class Dispersion(NamedTuple):
    """Each residual's variance is multiplied by exp(h), where h' = decay h + slope (mean |z| - E |z|).

    The z are the normal scores of the residuals under their own models.
    """

    slope: float
    decay: float

    @classmethod
    def fit(cls, pits: Table) -> Self:
        """By the normal likelihood of the scores."""
        scores = _normal_scores(pits)
        news = _news(scores)
        squares = np.nansum(scores**2, 1)
        counts = np.isfinite(scores).sum(1)

        def loss(point: np.ndarray) -> float:
            levels = cls(*point)._smoothed(news)[:-1]
            return (counts @ levels + squares @ np.exp(-levels)) / counts.sum()

        best = scipy.optimize.minimize(loss, _START, method="L-BFGS-B", bounds=_BOUNDS, options={"gtol": 1e-7})
        return cls(*map(float, best.x))

    def _smoothed(self, news: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T+1"]:
        return scipy.signal.lfilter([0, self.slope], [1, -self.decay], np.r_[news, 0])

    def levels(self, pits: Table) -> Float[np.ndarray, " T+1"]:
        """h before each date, and after the last."""
        return self._smoothed(_news(_normal_scores(pits)))

    def ahead(self, level: float, horizon: int) -> Float[np.ndarray, " horizon"]:
        """A raised h also raises the news that is expected, and so lasts longer than `decay` says."""
        persistence = min(self.decay + self.slope * _MEAN_SIZE / 2, _MOST_PERSISTENT)
        return level * persistence ** np.arange(horizon)
