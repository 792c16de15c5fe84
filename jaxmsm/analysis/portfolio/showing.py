"""A book's picture and report."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.analysis import reporting
from jaxmsm.analysis.fitted.risk import Levels, as_levels
from jaxmsm.analysis.portfolio.book import Book
from jaxmsm.analysis.portfolio.holdings import VALUE, as_keyword
from jaxmsm.errors import overheard
from jaxmsm.evaluation.tails import levels_for
from jaxmsm.forecasting.risk import check_alpha
from jaxmsm.io.writing import PathLike, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ShownBook(Book):
    @property
    @abstractmethod
    def params(self) -> pd.Series: ...
    def _given_saved_or_equal(self, weights: Any, values: Any) -> pd.Series:
        if weights is None and values is None and self._held is None:
            weights = self._equal_weights()
        return self._matched(weights, values)

    def _equal_weights(self) -> pd.Series:
        return pd.Series(1 / len(self._members), self._table.columns)

    def _fits_behind(self, amounts: pd.Series) -> reporting.Fits:
        """Those that the risk of these holdings rests on."""
        return {}

    @property
    @abstractmethod
    def _added(self) -> int:
        """The dates since the fit."""

    def plot(
        self, path: PathLike | None = None, *, weights: Any = None, values: Any = None, alpha: float = 0.01
    ) -> "Figure":
        """Returns and VaR, correlation over time, and today's contributions.

        Parameters
        ----------
        path : str or path, optional
            A .png, .pdf or .svg file to draw to.
        weights, values, alpha
            As in `risk`. By default the saved holdings, or else equal weights.
        """
        from jaxmsm import plots

        alpha, amounts = check_alpha(alpha), self._given_saved_or_equal(weights, values)
        history = self.conditional_risk(alpha=alpha, **as_keyword(amounts))
        history["return"] = self._realised(self._holding(amounts))
        today = self.contributions(alpha=alpha, **as_keyword(amounts)), self.correlation()
        return plots.finish(plots.portfolio(self._title, history, alpha, self._paths(), *today), path)

    def report(
        self,
        path: PathLike,
        weights: Any = None,
        *,
        values: Any = None,
        alpha: Levels = (0.01, 0.025),
        horizon: int = 1,
        paths: int = 100_000,
        seed: int = 0,
        variance_x: Any = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page: today's risk, its parts, events ahead, its history, tests and warnings.

        Parameters
        ----------
        path : str or path
            The file.
        weights, values, alpha, horizon, paths, seed, variance_x
            As in `risk`. The parts, the history and the tests are at the first `alpha`.
        notes : list of str
            Your own, to stand among the warnings.
        """
        from jaxmsm import plots

        check_writable(path)
        levels, amounts = as_levels(alpha), self._matched(weights, values)
        outlook = {"horizon": horizon, "paths": paths, "seed": seed, "variance_x": variance_x, **as_keyword(amounts)}
        with overheard() as heard:
            risk, parts = self.risk(alpha=levels, **outlook), self.contributions(alpha=levels[0], **outlook)
            holding, first = self._holding(amounts), max(len(self._table) - reporting.HISTORY, 0)
            tails = self._past_risk(holding, list(levels_for(levels[0])), first)
        gains = pd.Series(self._realised(holding), self._table.index)
        history, tests = reporting.history_and_tests(gains, tails, levels[0], seed)

        in_money, fits = amounts.name == VALUE, self._fits_behind(amounts)
        parts.insert(0, "held", amounts.reindex(parts.index).to_numpy())
        page = plots.Page(
            title="Portfolio risk",
            model=self._title,
            units="money" if in_money else self.units,
            meaning=f"Losses from buying now and holding, {'in money' if in_money else 'as shares of the capital'}.",
            risk=risk,
            parts=parts[np.asarray(parts["held"] != 0)],
            events=reporting.events_ahead(fits),
            history=history,
            unfitted_dates=self._added,
            tests=tests,
            warnings=reporting.warnings_of(fits, self._notes, reporting.as_notes(notes), heard),
            params=self.params,
        )
        plots.write_report(page, path)
