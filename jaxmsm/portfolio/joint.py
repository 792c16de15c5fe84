"""Define `JointModel`, the interface of a pair and of both portfolio structures, and the risk computed from it."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import NO_CURRENCIES, Currencies, Quotes
from jaxmsm.data.revisions import TAKE
from jaxmsm.data.series import reading_warnings
from jaxmsm.data.table import Table
from jaxmsm.data.units import WHOLE, simple_returns
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, warn, with_update
from jaxmsm.inference.risk import Tails, check_tail_paths
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import check_simulation
from jaxmsm.portfolio.assets import Aligned, align, calendar_warnings, rows_before
from jaxmsm.portfolio.copula import Square
from jaxmsm.portfolio.holdings import WEIGHT, factors_of, matched
from jaxmsm.portfolio.scenarios import Exposure, Scenarios
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.forecasts import MEASURES
from jaxmsm.results.panel import STALE
from jaxmsm.results.updating import late_warnings, missed_dates
from jaxmsm.text import describe_date, listing
from jaxmsm.writing import Provenance

Weights = Float[np.ndarray, " N"]
# Gross weights beyond this are more likely percentages or amounts of money than borrowing.
_LEVERED = 8


class Holding(NamedTuple):
    """A holding has the multipliers that convert each asset's simple return to its gain."""

    risky: Weights  # of each asset that has a model, and then of the cash in each currency that has one
    cash: dict[Hashable, float]


class JointModel(ABC):
    """This is an immutable fitted model of several assets. `PortfolioResult` and `BivariateResult` wrap it.

    Its *series* are the assets that have a model, each in its own currency, and then the currencies that have one.
    """

    units: str
    currencies: Currencies = NO_CURRENCIES

    @property
    @abstractmethod
    def members(self) -> Mapping[Hashable, pd.Series]:
        """The returns of each asset that has a model, on its own dates."""

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    @abstractmethod
    def added(self) -> int:
        """The number of dates since the fit."""

    @property
    @abstractmethod
    def notes(self) -> list[Message]:
        """The warnings about the joint model, without those of the individual fits."""

    @abstractmethod
    def covariance(self, horizon: int, cumulative: bool, data: Data, dates: int) -> Square:
        """Give the covariance of the series' sums over the steps after some dates, or of the last step alone."""

    @abstractmethod
    def scenarios(
        self, weights: Weights, alpha: float, options: ForecastOptions, data: Data, dates: int
    ) -> Iterator[Scenarios]:
        """Give scenarios of the sum of the 1, 2, ... returns after some dates, with a column for each exposure."""

    @abstractmethod
    def sums(self, horizon: int, paths: int, seed: int, data: Data) -> Iterator[Float[np.ndarray, "paths N"]]:
        """Simulate the sums of the series' next 1, 2, ... log returns, on joint paths."""

    @abstractmethod
    def tails(self, weights: Weights, levels: Sequence[float], first: int) -> Tails:
        """Give the one-step risk at each date from `first` on. It is most precise at the first of the levels."""

    @abstractmethod
    def paths(self) -> dict[str, pd.DataFrame]:
        """Return the time series to plot, by title."""

    @abstractmethod
    def rescheduled(self, data: Data, revisions: str = TAKE) -> Self:
        """Validate `data` and apply any event calendars in it. Return `self` if no calendar changes."""

    @abstractmethod
    def updated(self, new_rows: Any, data: Data, revisions: str) -> Self:
        """Merge new and revised returns and data, and filter from the first change."""

    @property
    def assets(self) -> list[Hashable]:
        return list(self.members)

    @property
    def failed(self) -> dict[Hashable, str]:
        return {}

    @cached_property
    def interest(self) -> dict[Hashable, float]:
        """The log return per step of each asset that is cash."""
        return {}

    @property
    def fits(self) -> Mapping[Hashable, Fitted]:
        """The fit of each asset that has one of its own."""
        return {}

    def underlying_fits(self, amounts: pd.Series) -> dict[str, Fitted]:
        """Return the fits that the risk of these holdings depends on, by label."""
        return {str(name): self.fits[name] for name, amount in amounts.items() if amount and name in self.fits}

    def kept_by_fits(self, raised: Iterable[Message]) -> set[Message]:
        """Pick the warnings that are already stored with one of the individual fits."""
        return set(raised) & {note.about(name) for name, fit in self.fits.items() for note in fit.estimate.notes}

    @cached_property
    def aligned(self) -> Aligned:
        return align(self.members)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every return, on the union of the assets' dates."""
        names = pd.Index(list(self.aligned.rows), tupleize_cols=False)
        return pd.DataFrame(self.aligned.table(self.members), self.aligned.index, names)

    @property
    def codes(self) -> list[str]:
        """The currencies that have a model. One that never moves has none."""
        return []

    @cached_property
    def series_table(self) -> pd.DataFrame:
        """The returns of every series that has a model: the assets in their own currencies, and then the currencies."""
        if not self.codes:
            return self.table
        return beside(self.table, self.currencies.with_only(self.codes).returns(self.table.index, self.units))

    def exposure(self, weights: Weights) -> Exposure:
        """Describe some holdings of the series, with each asset's currency."""
        places = {code: len(self.members) + place for place, code in enumerate(self.codes)}
        currencies = [places.get(self.currencies.code_of(name) or "", -1) for name in self.series_table]
        return Exposure(weights, 0 * weights, WHOLE[self.units], np.array(currencies) if places else None)

    @cached_property
    def _unit_exposure(self) -> Exposure:
        return self.exposure(np.ones(self.series_table.shape[1]))

    def in_base(self, covariance: Square) -> Square:
        """Turn the series' covariance into that of the assets' returns in the base currency."""
        convert, count = self._unit_exposure.in_base, len(self.members)
        return convert(convert(covariance).T)[:count, :count]

    @cached_property
    def quotes(self) -> Quotes:
        return self.currencies.quotes(self.table.index)

    @cached_property
    def _suspect_rates(self) -> list[Message]:
        rates, index = self.currencies, self.table.index
        return [*rates.stale_warnings(index, self.codes), *rates.jump_warnings(index, self.codes)]

    @cached_property
    def calendar_warnings(self) -> list[Message]:
        return list(calendar_warnings(self.table))

    @cached_property
    def missed(self) -> dict[Hashable, Int[np.ndarray, " missed"]]:
        """The portfolio's last rows on which each late asset should have had a return."""
        is_seen, found = self.table.notna().to_numpy(), {}
        traded, lasts = np.flatnonzero(is_seen.any(1)), len(is_seen) - 1 - is_seen[::-1].argmax(0)
        for name, last in zip(self.members, lasts, strict=True):
            if last < traded[-1]:
                table = self.fits[name].table if name in self.fits else Table.of(self.members[name])
                rows = traded[traded > last]
                if len(rows := rows[missed_dates(table, self.table.index[rows])]):
                    found[name] = rows
        return found

    @property
    def late_warnings(self) -> list[Message]:
        lasts = {name: self.members[name].last_valid_index() for name in self.missed}
        outcome = (
            "They are carried forward to that date, with any event on the way; give their returns when they come. If "
            "their market was closed, give its calendar, and if they were sold or delisted, drop them (--remove)."
        )
        late = late_warnings(lasts, self.table.dropna(how="all").index[-1], outcome) if lasts else ()
        return [*late, *self.rate_warnings]

    @property
    def rate_warnings(self) -> list[Message]:
        """The warnings about stale or suspect rates of the assets' currencies, as they stand now."""
        return [message for message in self._suspect_rates if message.arguments["currency"] in self.currencies.needed]

    def warn_if_stale(self, is_exposed: Bool[np.ndarray, " S"]) -> None:
        exposed = list(self.series_table.columns[is_exposed])
        emit(*(message for message in self._suspect_rates if message.arguments["currency"] in exposed))
        stale = self.table.iloc[-STALE - 1 :].isna().all().to_numpy() & is_exposed[: len(self.members)]
        if stale.any():
            warn(
                "assets_stale",
                DataWarning,
                "The returns of {names} stop more than {count} dates before the end, so this risk rests on old data. "
                "If they no longer trade, give them a weight of 0.",
                names=list(self.table.columns[stale]),
                count=STALE,
            )

    def matched(self, weights: Any = None, values: Any = None) -> pd.Series:
        return matched(weights, values, self.assets, self.failed, self.interest, self.currencies, self.quotes)

    def equal_weights(self) -> pd.Series:
        return self.matched(pd.Series(1 / len(self.members), self.table.columns))

    def holding(self, amounts: pd.Series) -> Holding:
        factors = factors_of(amounts, self.units).to_dict()
        for name in self.interest:
            if code := self.currencies.code_of(name):
                factors[code] += factors[name]
        risky = np.array([factors[name] for name in self.series_table])
        if not risky.any():
            raise InputError("Only cash with no risk is held; hold at least one asset.")
        if amounts.name == WEIGHT and (gross := np.abs(risky).sum()) > _LEVERED:
            warn(
                "weights_levered",
                DataWarning,
                "The weights were taken as multiples of your capital, {gross:,.1f} in all. If they are amounts of "
                "money or percentages, give them as values, or divide them by 100: 60% is 0.6.",
                gross=gross,
            )
        return Holding(risky, {name: factors[name] for name in self.interest if factors[name]})

    def cash_gains(self, holding: Holding, steps: int) -> Float[np.ndarray, " cash"]:
        rates = np.array([self.interest[name] for name in holding.cash])
        return simple_returns(steps * rates, self.units) * list(holding.cash.values())

    def dates_until(self, as_of: Any, is_needed: Bool[np.ndarray, " S"] | None) -> int:
        """Count the dates up to `as_of`, by default all, and check that the needed series have a state on the last."""
        dates = len(self.table) if as_of is None else rows_before(self.table.index, as_of, "as_of", inclusive=True)
        if not dates:
            raise InputError(f"The portfolio has no returns by {describe_date(as_of)}; choose a later date.")
        if is_needed is None:
            return dates
        if dates == len(self.table):
            self.warn_if_stale(is_needed)
            return dates
        is_new = self.series_table.iloc[:dates].isna().all().to_numpy() & is_needed
        if is_new.any():
            raise InputError(
                f"{listing(list(self.series_table.columns[is_new]))} had no returns by {describe_date(as_of)}, and so "
                "no state on that date. Choose a later one, or leave them out."
            )
        return dates

    def ahead(
        self, holding: Holding, alpha: float, options: ForecastOptions, data: Data, as_of: Any = None
    ) -> Iterator[Scenarios]:
        """Give the scenarios of some holdings at each horizon, from the last date or from `as_of`."""
        check_tail_paths(alpha, options.paths)
        check_simulation(options.paths, options.horizon)
        dates = self.dates_until(as_of, self.exposure(holding.risky).is_exposed)
        return islice(self.scenarios(holding.risky, alpha, options, data, dates), options.horizon)

    def risk(
        self, holding: Holding, alpha: float, options: ForecastOptions, data: Data, as_of: Any = None
    ) -> pd.DataFrame:
        steps = enumerate(self.ahead(holding, alpha, options, data, as_of), 1)
        rows = [scenarios.risk(alpha) - self.cash_gains(holding, step).sum() for step, scenarios in steps]
        return pd.DataFrame(rows, pd.RangeIndex(1, options.horizon + 1, name="horizon"), MEASURES)

    def contributions(
        self, holding: Holding, alpha: float, options: ForecastOptions, data: Data, as_of: Any = None
    ) -> pd.DataFrame:
        parts = np.zeros((len(holding.risky), len(MEASURES)))
        (last,) = deque(self.ahead(holding, alpha, options, data, as_of), 1)
        parts[self.exposure(holding.risky).is_exposed] = last.contributions(alpha)
        of_cash = np.outer(-self.cash_gains(holding, options.horizon), np.ones(len(MEASURES)))
        names = pd.Index([*self.series_table, *holding.cash], name="asset", tupleize_cols=False)
        return pd.DataFrame(np.vstack([parts, of_cash]) + 0.0, names, MEASURES)

    def realised(self, holding: Holding) -> Float[np.ndarray, " T"]:
        """Give the gain of some holdings on each date, or NaN if one of them, or its currency, has no return."""
        chosen, exposure = self.exposure(holding.risky).used()
        return exposure.gains(self.series_table.to_numpy()[:, chosen]).sum(1) + self.cash_gains(holding, 1).sum()

    @in_float64
    def past_risk(self, holding: Holding, levels: Sequence[float], first: int = 0) -> Tails:
        """Give the one-step risk of some holdings at each date, which is NaN until every held asset has begun."""
        is_exposed = self.exposure(holding.risky).is_exposed
        begun = self.series_table.loc[:, is_exposed].notna().cummax().all(axis=1).to_numpy()
        tails = self.tails(holding.risky, levels, first) - self.cash_gains(holding, 1).sum()
        return np.where(begun[first:, None, None], tails, np.nan)


def beside(assets: pd.DataFrame, currencies: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Put the currencies' returns after the assets', whose dates they have."""
    names = pd.Index([*assets, *currencies], tupleize_cols=False)
    return pd.DataFrame(np.column_stack([assets.to_numpy(), *currencies.values()]), assets.index, names)


class Extras(NamedTuple):
    """These are the holdings, warnings and provenance that are kept and saved with a joint model."""

    held: pd.Series | None = None  # as `matched` gives it
    warnings: tuple[Message, ...] = ()  # from its fit and its updates
    last_prices: Mapping[str, float] = {}  # those that a command read with its latest returns
    source: Provenance | None = None
    held_before: pd.Series | None = None  # what was held when the last date came


Joint = TypeVar("Joint", bound=JointModel)


def update_joint(
    model: Joint, extras: Extras, new_rows: Any, data: Data, revisions: str = TAKE
) -> tuple[Joint, Extras]:
    """Merge and filter new returns, and store the warnings that belong to no individual fit."""
    with captured() as raised:
        later = model.updated(new_rows, data, revisions)
        emit(*later.late_warnings)
    kept = later.kept_by_fits(raised) | {*later.rate_warnings}
    own = [message for message in (*raised, *reading_warnings(new_rows)) if message not in kept]
    # Dates that cannot be matched are refused here.
    emit(*later.calendar_warnings)
    # A last price is that of the last return.
    same = (str(name) for name in later.members if _last_of(later, name).equals(_last_of(model, name)))
    prices = (
        {name: extras.last_prices[name] for name in same if name in extras.last_prices} if extras.last_prices else {}
    )
    earlier = [message for message in extras.warnings if message.code != "returns_late"]
    if len(later.table) > len(model.table):
        extras = extras._replace(held_before=extras.held)
    return later, extras._replace(warnings=with_update(earlier, own, later.table.index[-1]), last_prices=prices)


def _last_of(model: JointModel, name: Hashable) -> pd.Series:
    return model.members[name].dropna().iloc[-1:]
