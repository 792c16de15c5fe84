"""What a pair and a portfolio both answer: covariances, and the risk of any holdings."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_count, check_flag, checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.units import simple_returns
from jaxmsm.errors import DataWarning, warn
from jaxmsm.inference.risk import check_tail_paths
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import MAX_HORIZON, MAX_PATHS, check_result_size, check_simulation
from jaxmsm.portfolio.assets import Aligned, align, calendar_doubts
from jaxmsm.portfolio.copula import Square, normalised
from jaxmsm.portfolio.holdings import VALUE, WEIGHT, factors_of, matched
from jaxmsm.portfolio.saved import encode_holdings
from jaxmsm.portfolio.scenarios import Scenarios
from jaxmsm.results.remarks import with_update
from jaxmsm.results.tables import MEASURES, Levels, by_level, with_breaches
from jaxmsm.text import listing
from jaxmsm.writing import Provenance

Weights = Float[np.ndarray, " N"]
# More dates than this without a return are no holiday.
STALE = 7
# Gross weights beyond this are more likely percentages or amounts of money than borrowing.
_LEVERED = 8


class Holding(NamedTuple):
    """What each asset's simple return, in the book's units, is multiplied by."""

    risky: Weights  # of each asset that has a model
    cash: dict[Hashable, float]


class Book(ABC):
    """Holdings are `weights`, shares of the capital, or `values` in money. Either is negative if short."""

    units: str
    _held: pd.Series | None = None  # what was saved with it, as `matched` gives it
    _remarks: tuple[str, ...] = ()  # warnings from its fit and its updates
    _last_prices: Mapping[str, float] = {}  # those that a command read with its latest returns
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
    def _scenarios(
        self, weights: Weights, alpha: float, outlook: ForecastOptions, variance_x: Any
    ) -> Iterator[Scenarios]:
        """Of the sum of the next 1, 2, ... returns, with a column for each asset whose weight is not zero."""

    @abstractmethod
    def _sums(self, horizon: int, paths: int, seed: int, variance_x: Any) -> Iterator[Float[np.ndarray, "paths N"]]:
        """Of the next 1, 2, ... log returns, on joint paths."""

    @abstractmethod
    def _tails(self, weights: Weights, levels: Sequence[float], first: int) -> Float[np.ndarray, "T L 2"]:
        """One-step risk at each date from `first` on. It is most precise at the first of the levels."""

    @abstractmethod
    def _paths(self) -> dict[str, pd.DataFrame]:
        """What to draw over time, by title."""

    @property
    @abstractmethod
    def _notes(self) -> list[str]:
        """What a reader of its risk should know, apart from the notes of any fits that it holds."""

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
        """The shares of the capital that were saved with the book, or None."""
        return self._held.copy() if self._held is not None and self._held.name == WEIGHT else None

    @property
    def values(self) -> pd.Series | None:
        """The holdings in money that were saved with it, if any."""
        return self._held.copy() if self._held is not None and self._held.name == VALUE else None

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

    def _continue_from(self, earlier: "Book", warnings: Sequence[str]) -> None:
        """Finish an update, which raised those `warnings`. Dates that cannot be matched are refused now."""
        self._held, self._origin = earlier._held, earlier._origin
        self._remarks = with_update(earlier._remarks, warnings, self._table.index)
        self._last_prices = {}
        self._warn_of_doubts()

    @property
    def returns(self) -> pd.DataFrame:
        """Every log return that the book has seen, on the union of the assets' dates."""
        return self._table.copy()

    @checks_keywords
    @in_float64
    def covariance(self, horizon: int = 1, *, cumulative: bool = True, variance_x: Any = None) -> pd.DataFrame:
        """Forecast the assets' covariance matrix.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps.
        cumulative : bool, default True
            Whether it is that of the sum of the next `horizon` log returns, or of the last of them alone.
        variance_x : table, optional
            The rows ahead of any regressors in the variance.

        Returns
        -------
        pandas.DataFrame
            In the book's `units` squared, with a row and a column for each asset that has a model.
        """
        steps = self._covariances(check_count("horizon", horizon, 1, MAX_HORIZON), variance_x)
        matrix = sum(steps) if check_flag("cumulative", cumulative) else deque(steps, 1)[0]
        return pd.DataFrame(matrix, self._table.columns, self._table.columns, copy=True)

    @checks_keywords
    def correlation(self, horizon: int = 1, *, cumulative: bool = True, variance_x: Any = None) -> pd.DataFrame:
        """Forecast the assets' correlation matrix.

        Parameters
        ----------
        horizon, cumulative, variance_x
            As in `covariance`.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each asset that has a model.
        """
        matrix = self.covariance(horizon, cumulative=cumulative, variance_x=variance_x)
        return pd.DataFrame(normalised(matrix.to_numpy()), matrix.index, matrix.columns)

    def _matched(self, weights: Any = None, values: Any = None) -> pd.Series:
        """Those that are given, or else those that were saved."""
        if weights is None and values is None:
            weights, values = self.weights, self.values
        return matched(weights, values, self.assets, self.failed, self._interest)

    def _beside_model(self, weights: Any, values: Any) -> dict[str, Any]:
        """What else is saved."""
        held = self._held if weights is None and values is None else self._matched(weights, values)
        return encode_holdings(held) | {"last_prices": self._last_prices, "warnings": self._remarks}

    def _holding(self, amounts: pd.Series) -> Holding:
        factors = factors_of(amounts, self.units).to_dict()
        risky = np.array([factors[name] for name in self._members])
        if amounts.name == WEIGHT and (gross := np.abs(risky).sum()) > _LEVERED:
            warn(
                f"The weights were taken as multiples of your capital, {gross:,.1f} in all. If they are amounts of "
                "money or percentages, give them as values, or divide them by 100: 60% is 0.6.",
                DataWarning,
            )
        return Holding(risky, {name: factors[name] for name in self._interest if factors[name]})

    def _cash_gains(self, holding: Holding, steps: int) -> Float[np.ndarray, " cash"]:
        rates = np.array([self._interest[name] for name in holding.cash])
        return simple_returns(steps * rates, self.units) * list(holding.cash.values())

    def _warn_if_stale(self, is_held: Any) -> None:
        stale = self._table.iloc[-STALE - 1 :].isna().all().to_numpy() & is_held
        if stale.any():
            warn(
                f"The returns of {listing(list(self._table.columns[stale]))} stop more than {STALE} dates before the "
                "end, so this risk rests on old data. If they no longer trade, give them a weight of 0.",
                DataWarning,
            )

    def _ahead(self, weights: Weights, alpha: float, outlook: ForecastOptions, variance_x: Any) -> Iterator[Scenarios]:
        check_tail_paths(alpha, outlook.paths)
        check_simulation(outlook.paths, outlook.horizon)
        self._warn_if_stale(weights != 0)
        return islice(self._scenarios(weights, alpha, outlook, variance_x), outlook.horizon)

    @checks_keywords
    @in_float64
    def risk(
        self,
        weights: Any = None,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        values: Any = None,
        paths: int = 100_000,
        seed: int = 0,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Value at risk and expected shortfall of buying now and holding, as positive losses.

        Parameters
        ----------
        weights : mapping or list, optional
            Each asset's share of the capital. Losses are then simple returns, in the book's `units`.
        alpha : float or list of float, default 0.01
            The tail probability. A list adds an outer label to the rows.
        horizon : int, default 1
            The number of steps.
        values : mapping or list, optional
            In place of `weights`, the money in each asset, which gives losses in money. Any that is left out is not
            held. With neither, the holdings are those that were saved with the book.
        paths, seed : int
            Of the simulation.
        variance_x : table, optional
            The rows ahead of any regressors in the variance.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall` at each horizon from 1, in the book's `units` or in money.
        """
        holding = self._holding(self._matched(weights, values))
        outlook = ForecastOptions(horizon, paths, seed)

        def table(alpha: float) -> pd.DataFrame:
            steps = enumerate(self._ahead(holding.risky, alpha, outlook, variance_x), 1)
            rows = [scenarios.risk(alpha) - self._cash_gains(holding, step).sum() for step, scenarios in steps]
            return pd.DataFrame(rows, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

        return by_level(alpha, table)

    @checks_keywords
    @in_float64
    def contributions(
        self,
        weights: Any = None,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        values: Any = None,
        paths: int = 100_000,
        seed: int = 0,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Each asset's part of `risk` at that horizon. The parts add up to it, and a hedge's is negative.

        Parameters
        ----------
        weights, alpha, horizon, values, paths, seed, variance_x
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall` for each asset, in the units of `risk`.
        """
        holding = self._holding(self._matched(weights, values))
        outlook = ForecastOptions(horizon, paths, seed)
        names = pd.Index([*self._members, *holding.cash], name="asset", tupleize_cols=False)

        def table(alpha: float) -> pd.DataFrame:
            parts = np.zeros((len(holding.risky), len(MEASURES)))
            (last,) = deque(self._ahead(holding.risky, alpha, outlook, variance_x), 1)
            parts[holding.risky != 0] = last.contributions(alpha)
            of_cash = np.outer(-self._cash_gains(holding, horizon), np.ones(len(MEASURES)))
            return pd.DataFrame(np.vstack([parts, of_cash]) + 0.0, names, MEASURES)

        return by_level(alpha, table)

    @checks_keywords
    @in_float64
    def simulate(
        self, horizon: int = 1, paths: int = 1000, seed: int = 0, *, variance_x: Any = None
    ) -> Float[np.ndarray, "paths horizon assets"]:
        """Joint paths of log returns, from today's belief. Their sums have the law that `risk` describes.

        Parameters
        ----------
        horizon, paths : int
            The number of steps, and of paths.
        seed : int, default 0
            Of the random numbers.
        variance_x : table, optional
            The rows ahead of any regressors in the variance.

        Returns
        -------
        numpy.ndarray
            Of shape (paths, horizon, assets), in the book's `units` and the order of `assets`. Cash earns its
            interest, and an asset in `failed` is NaN.
        """
        check_count("paths", paths, 1, MAX_PATHS)
        ForecastOptions(horizon, MAX_PATHS, seed)
        check_result_size("The paths", paths * horizon * len(self.assets), "Use fewer paths or a shorter horizon.")
        self._warn_if_stale(True)

        returns = np.tile([self._interest.get(name, np.nan) for name in self.assets], (paths, horizon, 1))
        has_model = np.array([name in self._members for name in self.assets])
        before = np.zeros(1)
        for step, sums in enumerate(islice(self._sums(horizon, paths, seed, variance_x), horizon)):
            returns[:, step, has_model] = sums - before
            before = sums
        return returns

    def _realised(self, holding: Holding) -> Float[np.ndarray, " T"]:
        held = holding.risky != 0
        gains = simple_returns(self._table.to_numpy()[:, held], self.units) @ holding.risky[held]
        return gains + self._cash_gains(holding, 1).sum()

    @in_float64
    def _past_risk(self, holding: Holding, levels: Sequence[float], first: int = 0) -> Float[np.ndarray, "T L 2"]:
        """NaN until every held asset has begun."""
        begun = self._table.loc[:, holding.risky != 0].notna().cummax().all(axis=1).to_numpy()
        tails = self._tails(holding.risky, levels, first) - self._cash_gains(holding, 1).sum()
        return np.where(begun[first:, None, None], tails, np.nan)

    @checks_keywords
    def conditional_risk(self, weights: Any = None, alpha: Levels = 0.01, *, values: Any = None) -> pd.DataFrame:
        """Each date's one-step risk of these holdings, and whether their loss breached it.

        Parameters
        ----------
        weights, alpha, values
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk`, `expected_shortfall` and `breach`, by date. The risk is missing until every held asset
            has begun, and the breach wherever one has no return.
        """
        holding = self._holding(self._matched(weights, values))

        def table(alpha: float) -> pd.DataFrame:
            return with_breaches(self._past_risk(holding, [alpha])[:, 0], self._realised(holding), self._table.index)

        return by_level(alpha, table)
