"""A book's picture and report."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import checks_keywords
from jaxmsm.errors import overheard
from jaxmsm.inference.risk import check_alpha, levels_for
from jaxmsm.portfolio.holdings import VALUE, as_keyword
from jaxmsm.portfolio.result import Book
from jaxmsm.results import reporting
from jaxmsm.results.summary import Summarised
from jaxmsm.results.tables import Levels, as_levels
from jaxmsm.writing import PathLike, check_writable


class ShownBook(Book, Summarised):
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

    @checks_keywords
    def plot(
        self,
        path: PathLike | None = None,
        *,
        weights: Any = None,
        values: Any = None,
        alpha: float = 0.01,
        ax: Any = None,
    ) -> Any:
        """Draw the book's returns and value at risk, its correlation over time, and today's contributions.

        Parameters
        ----------
        path, ax
            As in `FitResult.plot`. The panels are the returns, a pair's volatilities, the correlation over time, the
            contributions and today's correlation matrix: four for a portfolio, and five for a pair.
        weights, values, alpha
            As in `risk`. By default the saved holdings, or else equal weights.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        alpha = check_alpha(alpha)
        amounts = self._given_saved_or_equal(weights, values)
        history = self.conditional_risk(alpha=alpha, **as_keyword(amounts))
        history["return"] = self._realised(self._holding(amounts))
        today = self.contributions(alpha=alpha, **as_keyword(amounts)), self.correlation()
        return plots.portfolio(self._title, history, alpha, self._paths(), *today).draw(path, ax)

    @checks_keywords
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
        from jaxmsm.results.page import Page, write_report

        check_writable(path)
        levels = as_levels(alpha)
        amounts = self._matched(weights, values)
        outlook = {"horizon": horizon, "paths": paths, "seed": seed, "variance_x": variance_x, **as_keyword(amounts)}
        with overheard() as heard:
            risk = self.risk(alpha=levels, **outlook)
            parts = self.contributions(alpha=levels[0], **outlook)
            holding = self._holding(amounts)
            first = max(len(self._table) - reporting.HISTORY, 0)
            tails = self._past_risk(holding, list(levels_for(levels[0])), first)
        gains = pd.Series(self._realised(holding), self._table.index)
        history, tests = reporting.history_and_tests(gains, tails, levels[0], seed)

        in_money, fits = amounts.name == VALUE, self._fits_behind(amounts)
        parts.insert(0, "held", amounts.reindex(parts.index).to_numpy())
        page = Page(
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
        write_report(page, path)
