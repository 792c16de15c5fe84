"""Work out what a portfolio's past returns leave for today: their transforms, the common scale and the DCC matrix.

Each is a function of the parameters and the data alone. But what was found before an update is kept up to the first
date that differs, so a morning's work does not grow with the history.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.inference.risk import Predictions, integral_transform
from jaxmsm.portfolio.copula import Copula, Square, Table
from jaxmsm.portfolio.margins import Margin
from jaxmsm.portfolio.market import Dispersion, dispersion_news
from jaxmsm.results.fitted import Fitted

Rows = Int[np.ndarray, " own"]

# The DCC matrix is kept before every so many dates, for the last few of those.
_STRETCH, _STRETCHES_KEPT = 32, 3
_MANY_DATES = 256  # from which threads repay their start


@dataclass(eq=False)
class Findings:
    """These are the results of a `History` on its first dates, with what they follow from. They hold no fit."""

    margins: Sequence[Margin]
    predictions: Sequence[Predictions]
    rows: Sequence[Rows]
    closings: Float[np.ndarray, "T+1 M"] | None
    plain_pits: Table
    news: Float[np.ndarray, " T"]
    scaled_pits: Table
    dispersion: Dispersion | None = None  # that scaled them
    copula: Copula | None = None
    states: dict[int, Square] = field(default_factory=dict)  # that copula's, before some dates


@dataclass(eq=False)
class History:
    """A history holds the sources' past on the portfolio's dates."""

    fits: Sequence[Fitted]
    rows: Sequence[Rows]  # where each source's returns lie among the dates
    dates: int
    closings: (
        Float[np.ndarray, "T+1 M"] | None
    )  # the multiplier of each source's shock for its closing time and holidays
    earlier: Findings | None  # of any other history

    @property
    def findings(self) -> Findings | None:
        """What a later history can start from."""
        return vars(self).get("_found", self.earlier)

    @cached_property
    def _found(self) -> Findings:
        if lacking := [fit for fit in self.fits if not fit.has_predictions]:
            on_every_core(attrgetter("predictions"), lacking)
        old, predictions = self.earlier, [fit.predictions for fit in self.fits]
        known = {id(margin.model): margin for margin in old.margins} if old else {}
        margins = [known.get(id(fit.model)) or Margin(fit.model) for fit in self.fits]
        nothing = np.zeros((0, len(margins)))
        found = Findings(margins, predictions, self.rows, self.closings, nothing, np.zeros(0), nothing)
        if old is not None and margins == old.margins and (count := self._shared_dates(old)):
            found.plain_pits, found.scaled_pits = old.plain_pits[:count], old.scaled_pits[:count]
            found.news, found.dispersion, found.copula = old.news[:count], old.dispersion, old.copula
            found.states = {date: state for date, state in old.states.items() if date <= count}
        return found

    def _shared_dates(self, old: Findings) -> int:
        """Count the leading dates on which every source has the return and the distribution that it had."""
        # A calibration follows from more than the predictions show.
        if (old.closings is None) != (self.closings is None) or any(fit.structure.is_calibrated for fit in self.fits):
            return 0
        count = min(self.dates, len(old.plain_pits))
        if self.closings is not None and old.closings is not None:
            count = _leading((self.closings[:count] == old.closings[:count]).all(1))
        for fit, rows, old_predictions, old_rows in zip(self.fits, self.rows, old.predictions, old.rows, strict=True):
            same = fit.predictions.shared_with(old_predictions)
            same = _leading(rows[:same] == old_rows[:same])
            count = min([count, *rows[same : same + 1], *old_rows[same : same + 1]])
        return int(count)

    @property
    def margins(self) -> Sequence[Margin]:
        """Each source's margin, with no dates."""
        return self._found.margins

    def margin(self, position: int, rows: Rows, multipliers: Any = 1.0, following: Predictions | None = None) -> Margin:
        """Give a source's distribution on some of its own rows. That of the row after its last is `following`."""
        fit, first = self.fits[position], int(rows.min())
        predictions = fit.predictions if following is None else fit.predictions.followed_by(following)
        if fit.calibrator:
            multipliers = multipliers * np.append(fit.calibrator.past_scales, 1)[rows]
        return self.margins[position].at(predictions.between(first, int(rows.max()) + 1), rows - first, multipliers)

    def _extended(self, pits: Table, scales: Float[np.ndarray, "n M"] | None = None) -> Table:
        """Add the probability integral transforms of the later dates, on which the shocks may have extra `scales`."""
        first = len(pits)
        later = np.full((self.dates - first, len(self.fits)), np.nan)
        scales = np.ones(later.shape) if scales is None else scales
        scales = scales if self.closings is None else scales * self.closings[first:-1]

        def fill(position: int) -> None:
            fit, row = self.fits[position], int(self.rows[position].searchsorted(first))
            if len(dates := self.rows[position][row:] - first):
                margin = self.margin(position, row + np.arange(len(dates)), scales[dates, position])
                returns = fit.predictions.between(row).returns
                later[dates, position] = integral_transform(margin.cdf, fit.model, returns, row)

        if not len(later):
            return pits
        list((on_every_core if len(later) >= _MANY_DATES else map)(fill, range(len(self.fits))))
        return np.vstack([pits, later])

    @cached_property
    def plain_pits(self) -> Table:
        """The probability integral transform of each source's returns, before any common scale is applied."""
        self._found.plain_pits = pits = self._extended(self._found.plain_pits)
        return pits

    def levels(self, dispersion: Dispersion, residuals: range) -> Float[np.ndarray, " T+1"]:
        """Compute the log of some residuals' common variance before each date, and after the last."""
        found, pits = self._found, self.plain_pits
        known = found.news
        found.news = news = np.r_[known, dispersion_news(pits[len(known) :, residuals.start : residuals.stop])]
        return dispersion.levels(news)

    def scaled_pits(self, dispersion: Dispersion, residuals: range) -> Table:
        """Compute the probability integral transforms with that common scale."""
        found, levels = self._found, self.levels(dispersion, residuals)
        if found.dispersion != dispersion:
            found.dispersion, found.scaled_pits, found.states = dispersion, found.scaled_pits[:0], {}
        known = found.scaled_pits
        scales = common_scales(levels[len(known) : -1], residuals, len(self.fits))
        found.scaled_pits = pits = self._extended(known, scales)
        return pits

    def state(self, copula: Copula, pits: Table) -> Square:
        """Compute the DCC matrix after the last date, from the transforms that the copula joins."""
        found, last = self._found, self.dates - self.dates % _STRETCH
        states = dict(found.states) if found.copula is copula else {}
        kept = range(last, -1, -_STRETCH)[:_STRETCHES_KEPT]
        for date in sorted(set(kept) - states.keys()):
            first = max((each for each in states if each < date), default=0)
            states[date] = copula.state_after(pits[first:date], states.get(first))
        found.copula, found.states = copula, {date: states[date] for date in kept}
        return copula.state_after(pits[last:], states[last])


def common_scales(levels: Float[np.ndarray, " n"], residuals: range, sources: int) -> Float[np.ndarray, "n M"]:
    """Give the multiplier of each source's shock at some levels of the residuals' common log variance."""
    scales = np.ones((len(levels), sources))
    scales[:, residuals.start : residuals.stop] = np.exp(levels / 2)[:, None]
    return scales


def _leading(is_same: np.ndarray) -> int:
    return len(is_same) if is_same.all() else int(is_same.argmin())
