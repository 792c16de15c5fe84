"""What a pair and a portfolio both answer: covariances, and the risk of any weights."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.fitted.risk import MEASURES, Levels, by_level, with_breaches
from jaxmsm.analysis.intake.units import simple_returns
from jaxmsm.analysis.portfolio.assets import Aligned, align, matched_weights
from jaxmsm.engine.precision import in_float64
from jaxmsm.errors import DataWarning, warn
from jaxmsm.forecasting.risk import check_alpha, check_tail_paths
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.io.text import listing
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import MAX_HORIZON, check_count
from jaxmsm.multivariate.scenarios import Scenarios
from jaxmsm.multivariate.target import Square, normalised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Weights = Float[np.ndarray, " N"]

# More dates than this without a return are no holiday.
_STALE = 7


class Book(ABC):
    """Weights are shares of the portfolio's value, negative if short. They need not add up to one."""

    units: str

    @property
    @abstractmethod
    def _members(self) -> Mapping[Hashable, pd.Series]:
        """The returns of each asset that has a model, on its own dates."""

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _covariances(self, horizon: int) -> Iterator[Square]:
        """Of each single step ahead."""

    @abstractmethod
    def _scenarios(self, weights: Weights, alpha: float, outlook: Outlook) -> Iterator[Scenarios]:
        """Of the sum of the next 1, 2, ... returns."""

    @abstractmethod
    def _tails(self, weights: Weights, alpha: float) -> Float[np.ndarray, "T 2"]: ...

    @abstractmethod
    def _paths(self) -> dict[str, pd.DataFrame]:
        """What to draw over time, by title."""

    @property
    def assets(self) -> list[Hashable]:
        """Every name, in order."""
        return list(self._members)

    @property
    def failed(self) -> dict[Hashable, str]:
        """The assets without a model, and why."""
        return {}

    @cached_property
    def _aligned(self) -> Aligned:
        return align(self._members)

    @cached_property
    def _table(self) -> pd.DataFrame:
        names = pd.Index(list(self._aligned.rows), tupleize_cols=False)
        return pd.DataFrame(self._aligned.table(self._members), self._aligned.index, names)

    @property
    def returns(self) -> pd.DataFrame:
        """On the union of the assets' dates."""
        return self._table.copy()

    @in_float64
    def covariance(self, horizon: int = 1, *, cumulative: bool = True) -> pd.DataFrame:
        """Of the sum of the next `horizon` log returns, or unless `cumulative`, of the last of them alone."""
        steps = self._covariances(check_count("horizon", horizon, 1, MAX_HORIZON))
        return pd.DataFrame(
            sum(steps) if cumulative else deque(steps, 1)[0], self._table.columns, self._table.columns, copy=True
        )

    def correlation(self, horizon: int = 1, *, cumulative: bool = True) -> pd.DataFrame:
        matrix = self.covariance(horizon, cumulative=cumulative)
        return pd.DataFrame(normalised(matrix.to_numpy()), matrix.index, matrix.columns)

    def _ahead(self, weights: Any, alpha: float, outlook: Outlook) -> Iterator[Scenarios]:
        held, alpha = matched_weights(weights, self.assets, self.failed), check_alpha(alpha)
        check_tail_paths(alpha, outlook.paths)
        stale = self._table.iloc[-_STALE - 1 :].isna().all().to_numpy() & (held != 0)
        if stale.any():
            warn(
                f"The returns of {listing(list(self._table.columns[stale]))} stop more than {_STALE} dates before the "
                "end, so this risk rests on old data. If they no longer trade, give them a weight of 0.",
                DataWarning,
            )
        return islice(self._scenarios(held, alpha, outlook), outlook.horizon)

    @in_float64
    def risk(
        self, weights: Any, alpha: Levels = 0.01, horizon: int = 1, *, paths: int = 100_000, seed: int = 0
    ) -> pd.DataFrame:
        """Value at risk and expected shortfall of buying now and holding for 1..horizon steps.

        Both are positive losses, as simple returns in the panel's units.
        """

        def table(alpha: float) -> pd.DataFrame:
            rows = [scenarios.risk(alpha) for scenarios in self._ahead(weights, alpha, Outlook(horizon, paths, seed))]
            return pd.DataFrame(rows, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

        return by_level(alpha, table)

    @in_float64
    def contributions(
        self, weights: Any, alpha: float = 0.01, horizon: int = 1, *, paths: int = 100_000, seed: int = 0
    ) -> pd.DataFrame:
        """Each asset's part of `risk` at that horizon. The parts add up to it, and a hedge's is negative."""
        scenarios = deque(self._ahead(weights, alpha, Outlook(horizon, paths, seed)), 1)[0]
        return pd.DataFrame(scenarios.contributions(alpha) + 0.0, self._table.columns.rename("asset"), MEASURES)

    def _realised(self, weights: Weights) -> Float[np.ndarray, " T"]:
        return simple_returns(self._table.to_numpy()[:, weights != 0], self.units) @ weights[weights != 0]

    @in_float64
    def conditional_risk(self, weights: Any, alpha: float = 0.01) -> pd.DataFrame:
        """Each date's one-step risk, and whether the portfolio's return breached it.

        The risk is missing until every held asset has begun, and the breach wherever one has no return.
        """
        held = matched_weights(weights, self.assets, self.failed)
        begun = self._table.loc[:, held != 0].notna().cummax().all(axis=1).to_numpy()
        tails = np.where(begun[:, None], self._tails(held, check_alpha(alpha)), np.nan)
        return with_breaches(tails, self._realised(held), self._table.index)

    def plot(self, path: PathLike | None = None, *, weights: Any = None, alpha: float = 0.01) -> "Figure":
        """Returns and VaR, correlation over time, and today's contributions. Equal weights by default."""
        from jaxmsm import plots

        weights = dict.fromkeys(self._table, 1 / self._table.shape[1]) if weights is None else weights
        history = self.conditional_risk(weights, alpha)
        history["return"] = self._realised(matched_weights(weights, self.assets, self.failed))
        today = self.contributions(weights, alpha), self.correlation()
        return plots.finish(plots.portfolio(self._title, history, alpha, self._paths(), *today), path)
