"""What a pair and a portfolio both answer: covariances, and the risk of any weights."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.fitted.risk import MEASURES, Levels, by_level, with_breaches
from jaxmsm.analysis.intake.units import simple_returns
from jaxmsm.analysis.portfolio.assets import Aligned, align, matched_weights
from jaxmsm.analysis.portfolio.calendars import calendar_doubts
from jaxmsm.backends.precision import in_float64
from jaxmsm.errors import DataWarning, warn
from jaxmsm.forecasting.risk import check_alpha, check_tail_paths
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.io.text import listing
from jaxmsm.io.writing import PathLike, Provenance
from jaxmsm.limits import MAX_HORIZON, check_count, check_flag, check_simulation
from jaxmsm.multivariate.scenarios import Scenarios
from jaxmsm.multivariate.target import Square, normalised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Weights = Float[np.ndarray, " N"]
# More dates than this without a return are no holiday.
_STALE = 7
# Gross weights beyond this are more likely percentages or amounts of money than borrowing.
_LEVERED = 8


class Holding(NamedTuple):
    risky: Weights  # of each asset that has a model
    cash: dict[Hashable, float]


class Book(ABC):
    """Weights are shares of the portfolio's value, negative if short. They need not add up to one."""

    units: str
    _weights: pd.Series | None = None
    _origin: Provenance | None = None

    @property
    @abstractmethod
    def _members(self) -> Mapping[Hashable, pd.Series]:
        """The returns of each asset that has a model, on its own dates."""

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _covariances(self, horizon: int, variance_x: Any) -> Iterator[Square]:
        """Of each single step ahead."""

    @abstractmethod
    def _scenarios(self, weights: Weights, alpha: float, outlook: Outlook, variance_x: Any) -> Iterator[Scenarios]:
        """Of the sum of the next 1, 2, ... returns, with a column for each asset whose weight is not zero."""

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

    @property
    def weights(self) -> pd.Series | None:
        """Those that were saved with it, if any."""
        return None if self._weights is None else self._weights.copy()

    @cached_property
    def _interest(self) -> dict[Hashable, float]:
        """The log return per step of each asset that is cash."""
        return {}

    @cached_property
    def _aligned(self) -> Aligned:
        return align(self._members)

    @cached_property
    def _table(self) -> pd.DataFrame:
        names = pd.Index(list(self._aligned.rows), tupleize_cols=False)
        return pd.DataFrame(self._aligned.table(self._members), self._aligned.index, names)

    @cached_property
    def _doubts(self) -> list[str]:
        return list(calendar_doubts(self._table))

    def _warn_of_doubts(self) -> None:
        for message in self._doubts:
            warn(message, DataWarning)

    def _continue_from(self, earlier: "Book") -> None:
        """Finish an update. Dates that cannot be matched are refused now."""
        self._weights, self._origin = earlier._weights, earlier._origin
        self._warn_of_doubts()

    @property
    def returns(self) -> pd.DataFrame:
        """On the union of the assets' dates."""
        return self._table.copy()

    @in_float64
    def covariance(self, horizon: int = 1, *, cumulative: bool = True, variance_x: Any = None) -> pd.DataFrame:
        """Of the sum of the next `horizon` log returns, or unless `cumulative`, of the last of them alone."""
        steps = self._covariances(check_count("horizon", horizon, 1, MAX_HORIZON), variance_x)
        matrix = sum(steps) if check_flag("cumulative", cumulative) else deque(steps, 1)[0]
        return pd.DataFrame(matrix, self._table.columns, self._table.columns, copy=True)

    def correlation(self, horizon: int = 1, *, cumulative: bool = True, variance_x: Any = None) -> pd.DataFrame:
        """Of the returns that `covariance` describes, with the same arguments."""
        matrix = self.covariance(horizon, cumulative=cumulative, variance_x=variance_x)
        return pd.DataFrame(normalised(matrix.to_numpy()), matrix.index, matrix.columns)

    def _matched(self, weights: Any) -> pd.Series:
        return matched_weights(weights, self.assets, self.failed, self._interest)

    def _weights_to_save(self, weights: Any) -> pd.Series | None:
        return self._weights if weights is None else self._matched(weights)

    def _holding(self, weights: Any) -> Holding:
        matched = self._matched(weights).to_dict()
        risky = np.array([matched[name] for name in self._members])
        if (gross := np.abs(risky).sum()) > _LEVERED:
            warn(
                f"The weights were taken as multiples of your capital, {gross:,.1f} in all. If they are amounts of "
                "money or percentages, divide them by the capital or by 100: 60% is 0.6.",
                DataWarning,
            )
        return Holding(risky, {name: matched[name] for name in self._interest if matched[name]})

    def _cash_gains(self, holding: Holding, steps: int) -> Float[np.ndarray, " cash"]:
        rates = np.array([self._interest[name] for name in holding.cash])
        return simple_returns(steps * rates, self.units) * list(holding.cash.values())

    def _ahead(self, weights: Weights, alpha: float, outlook: Outlook, variance_x: Any) -> Iterator[Scenarios]:
        check_tail_paths(alpha, outlook.paths)
        check_simulation(outlook.paths, outlook.horizon)
        stale = self._table.iloc[-_STALE - 1 :].isna().all().to_numpy() & (weights != 0)
        if stale.any():
            warn(
                f"The returns of {listing(list(self._table.columns[stale]))} stop more than {_STALE} dates before the "
                "end, so this risk rests on old data. If they no longer trade, give them a weight of 0.",
                DataWarning,
            )
        return islice(self._scenarios(weights, alpha, outlook, variance_x), outlook.horizon)

    @in_float64
    def risk(
        self,
        weights: Any,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        paths: int = 100_000,
        seed: int = 0,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Value at risk and expected shortfall of buying now and holding for 1..horizon steps.

        Both are positive losses, as simple returns in the panel's units. `variance_x` has any regressors' rows ahead.
        """
        holding, outlook = self._holding(weights), Outlook(horizon, paths, seed)

        def table(alpha: float) -> pd.DataFrame:
            steps = enumerate(self._ahead(holding.risky, alpha, outlook, variance_x), 1)
            rows = [scenarios.risk(alpha) - self._cash_gains(holding, step).sum() for step, scenarios in steps]
            return pd.DataFrame(rows, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

        return by_level(alpha, table)

    @in_float64
    def contributions(
        self,
        weights: Any,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        paths: int = 100_000,
        seed: int = 0,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Each asset's part of `risk` at that horizon. The parts add up to it, and a hedge's is negative."""
        holding, outlook = self._holding(weights), Outlook(horizon, paths, seed)
        names = pd.Index([*self._members, *holding.cash], name="asset", tupleize_cols=False)

        def table(alpha: float) -> pd.DataFrame:
            parts = np.zeros((len(holding.risky), len(MEASURES)))
            (last,) = deque(self._ahead(holding.risky, alpha, outlook, variance_x), 1)
            parts[holding.risky != 0] = last.contributions(alpha)
            of_cash = np.outer(-self._cash_gains(holding, horizon), np.ones(len(MEASURES)))
            return pd.DataFrame(np.vstack([parts, of_cash]) + 0.0, names, MEASURES)

        return by_level(alpha, table)

    def _realised(self, holding: Holding) -> Float[np.ndarray, " T"]:
        held = holding.risky != 0
        gains = simple_returns(self._table.to_numpy()[:, held], self.units) @ holding.risky[held]
        return gains + self._cash_gains(holding, 1).sum()

    @in_float64
    def conditional_risk(self, weights: Any, alpha: Levels = 0.01) -> pd.DataFrame:
        """Each date's one-step risk, and whether the portfolio's return breached it.

        The risk is missing until every held asset has begun, and the breach wherever one has no return.
        """
        holding = self._holding(weights)
        begun = self._table.loc[:, holding.risky != 0].notna().cummax().all(axis=1).to_numpy()

        def table(alpha: float) -> pd.DataFrame:
            tails = self._tails(holding.risky, alpha) - self._cash_gains(holding, 1).sum()
            return with_breaches(np.where(begun[:, None], tails, np.nan), self._realised(holding), self._table.index)

        return by_level(alpha, table)

    def _equal_weights(self) -> pd.Series:
        return pd.Series(1 / len(self._members), self._table.columns)

    def plot(self, path: PathLike | None = None, *, weights: Any = None, alpha: float = 0.01) -> "Figure":
        """Returns and VaR, correlation over time, and today's contributions: of saved or equal weights by default."""
        from jaxmsm import plots

        alpha = check_alpha(alpha)
        weights = next(given for given in (weights, self._weights, self._equal_weights()) if given is not None)
        history = self.conditional_risk(weights, alpha)
        history["return"] = self._realised(self._holding(weights))
        today = self.contributions(weights, alpha), self.correlation()
        return plots.finish(plots.portfolio(self._title, history, alpha, self._paths(), *today), path)
