"""A portfolio's rivals. Each is given the returns of dates that every asset has, and predicts those from `split` on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxmsm.evaluation.baselines.garch import gjr_t
from jaxmsm.evaluation.tails import Tails, scaled
from jaxmsm.multivariate.copula import Copula, fit_copula
from jaxmsm.multivariate.gains import Exposure, tails_by_date
from jaxmsm.multivariate.scenarios import tail

_HISTORY = 250
_DECAY = 0.94
_DATES_AT_ONCE = 4096


class BookContest(NamedTuple):
    returns: Float[np.ndarray, "T N"]
    split: int
    exposure: Exposure
    levels: Float[np.ndarray, " levels"]

    @property
    def gains(self) -> Float[np.ndarray, " T"]:
        return self.exposure.gains(self.returns).sum(1)


def historical_tails(gains: Float[np.ndarray, " T"], split: int, levels: Float[np.ndarray, " levels"]) -> Tails:
    """From the latest 250 gains before each date, or from as many as come before the `split`."""
    count = min(_HISTORY, split)
    windows = np.lib.stride_tricks.sliding_window_view(gains[split - count : -1], count)
    parts = np.split(windows, range(_DATES_AT_ONCE, len(windows), _DATES_AT_ONCE))
    return np.concatenate([tail(part, np.full(count, 1 / count), levels) for part in parts])


def _historical(contest: BookContest) -> Tails:
    return historical_tails(contest.gains, contest.split, contest.levels)


def _ewma(contest: BookContest) -> Tails:
    """RiskMetrics. With fixed holdings, its covariance matrix gives just the average of the book's squared gains."""
    squares = contest.gains**2
    start = np.mean(squares[: contest.split])
    variances = scipy.signal.lfilter([0, 1 - _DECAY], [1, -_DECAY], squares, zi=[start])[0]
    quantiles = scipy.special.ndtri(contest.levels)
    standard = np.column_stack([-quantiles, scipy.stats.norm.pdf(quantiles) / contest.levels])
    return scaled(standard, 0.0, np.sqrt(variances[contest.split :]))


class DCC(NamedTuple):
    """Each asset's GJR-GARCH with Student-t shocks, joined by the same t copula with DCC correlations as ours."""

    means: Float[np.ndarray, " N"]
    scales: Float[np.ndarray, "T N"]
    nus: Float[np.ndarray, " N"]
    pits: Float[np.ndarray, "T N"]
    copula: Copula

    @classmethod
    def fit(cls, returns: Float[np.ndarray, "T N"], split: int) -> "DCC":
        means, scales, nus = map(np.array, zip(*(gjr_t(own, split) for own in returns.T), strict=True))
        pits = scipy.special.stdtr(nus, (returns - means) / scales.T)
        return cls(means, scales.T, nus, pits, fit_copula(pits[:split])[0])

    def tails(self, split: int, exposure: Exposure, levels: Float[np.ndarray, " levels"]) -> Tails:
        def tables(dates: Int[np.ndarray, " n"], chances: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n N K"]:
            return self.means[:, None] + self.scales[dates, :, None] * scipy.special.stdtrit(self.nus[:, None], chances)

        dates = np.arange(split, len(self.pits))
        states = self.copula.states(self.pits, split)
        return np.concatenate(list(tails_by_date(self.copula.nu, dates, tables, states, exposure, list(levels))))


def _dcc(contest: BookContest) -> Tails:
    return DCC.fit(contest.returns, contest.split).tails(contest.split, contest.exposure, contest.levels)


BOOK_BASELINES: dict[str, Callable[[BookContest], Tails]] = {"HS": _historical, "EWMA": _ewma, "DCC": _dcc}
