"""Align the data that comes with the returns to their rows: by date, else by label, else by position."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.data.calendar import Calendar, dates_of, trading_days_of
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.table import Table
from jaxmsm.errors import InputError
from jaxmsm.frames import as_pandas
from jaxmsm.model.covariates import Covariates
from jaxmsm.text import describe_date, listing

Data = Mapping[str, Any]  # what a user gave as `data`, without the keys whose value is None


@dataclass(frozen=True)
class DataAdapter(ABC):
    """An adapter converts one key of `data` to the input of its term, for a fit, an update or a forecast.

    `read` puts what the user gave on the returns' rows, where a `Table` keeps it. `prepare` turns that into what the
    term reads in JAX, which a factor receives as its `inputs`.
    """

    key: str
    # Whether the data is a calendar, which the fit keeps, and which can change with no new return.
    is_schedule: ClassVar[bool] = False

    @abstractmethod
    def read(self, given: Any, rows: "PastRows") -> tuple[PyTree, pd.DataFrame | None]:
        """Give an array with a row for each new return, and any dated table to keep for the steps after them.

        In an update, `given` may be None, `rows.earlier` has what the fit kept, and the array is for `rows.new` alone.
        Only a float array of two dimensions can be saved.
        """

    @abstractmethod
    def ahead(self, given: Any, rows: "FutureRows", state: Any) -> PyTree:
        """Give what the term reads on the steps of a forecast. `given` may be None, and `state` is from `prepare`."""

    def prepare(self, table: Table, covariates: Covariates, state: Any) -> tuple[PyTree, Any]:
        """Give what the term reads on a table's rows, and the state that later rows need. The first state is None."""
        return table.columns.get(self.key), None

    def known_ahead(self, later: PyTree, horizon: int, table: Table, first: int) -> PyTree:
        """Give what was known of the next `horizon` rows before each row, for forecasts from past dates.

        `later` has the prepared rows from row `first` of the table on, and `horizon` - 1 more. The result has axes of
        origins and of steps. By default only the next row was known, so it is held.
        """
        windows = jax.tree.map(partial(in_windows, horizon=horizon), later)
        return jax.tree.map(lambda rows: np.broadcast_to(rows[:, :1], rows.shape), windows)

    def for_panel(self, given: Any) -> Any:
        """Do once any work that `for_series` and `read` would repeat for each series. They then get the result."""
        return given

    def for_series(self, given: Any, name: Hashable, names: Collection[Hashable]) -> Any:
        """Pick what belongs to one of a panel's series. By default all share the same."""
        return given

    def for_market(self, given: Any, names: Collection[Hashable]) -> Any:
        """Pick what describes a panel's market as a whole, or None to leave the term out of the market's model."""
        return given

    def rescheduled(self, given: Any, earlier: Table) -> pd.DataFrame:
        """Give the table to keep after a revision. It is called only if `is_schedule`."""
        return earlier.pending[self.key]

    def standardised(self, values: PyTree, scale: Any) -> PyTree:
        """Convert prepared rows for returns that were divided by `scale`. By default they are free of units.

        The rows may be those of a block of series. `scale` broadcasts against them.
        """
        return values


def in_windows(rows: Float[np.ndarray, "T *more"], horizon: int) -> Float[np.ndarray, "origins horizon *more"]:
    """View every run of `horizon` consecutive rows."""
    return np.moveaxis(sliding_window_view(rows, horizon, 0), -1, 1)


@dataclass(frozen=True, eq=False)
class PastRows:
    """These are the rows of returns that data is aligned to. In an update, the fit already has the first `skip`."""

    returns: pd.Series
    earlier: Table | None = None  # the fit's latest rows, in an update
    skip: int = 0

    def __len__(self) -> int:
        return len(self.returns)

    def __str__(self) -> str:
        return "on the new dates"

    @cached_property
    def new(self) -> pd.Series:
        """The returns that the fit lacks."""
        return self.returns.iloc[self.skip :] if self.skip else self.returns

    @cached_property
    def is_seen(self) -> Bool[np.ndarray, " new"]:
        """Which of the new returns are not missing."""
        return ~np.isnan(self.new.to_numpy())

    @property
    def trading_days(self) -> float:
        """The trading days in one step."""
        return trading_days_of((self.returns if self.earlier is None else self.earlier).index)

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        """Give a value or NaN for each return. `labelled` says that the user gave labels, and `what` is for errors."""
        known = None if self.earlier is None else self.earlier.index
        return on_dates_of(self.returns, values, labelled, what, known, self.skip)

    def complete(self, values: np.ndarray, what: str) -> np.ndarray:
        """Keep the aligned values of the new returns, and check that only a missing return lacks them."""
        values, returns = values[self.skip :], self.new
        if (bad := ~np.isfinite(values).all(tuple(range(1, values.ndim))) & self.is_seen).any():
            raise UnusableSeries(
                f"{what} is missing or infinite at {describe_date(returns.index[bad.argmax()])}, and for "
                f"{bad.sum():,} returns in all. Fill it in, or drop those returns."
            )
        return np.nan_to_num(values, posinf=0, neginf=0)

    def beyond(self, columns: Mapping[str, pd.Series]) -> pd.DataFrame | None:
        """Give the columns' rows after the last return, if they all have dates and there are such rows."""
        ours = dates_of(self.returns.index)
        dates = {name: dates_of(column.index) for name, column in columns.items()}
        if ours is None or any(own is None or not own.is_unique for own in dates.values()):
            return None
        table = pd.DataFrame({name: columns[name].set_axis(own) for name, own in dates.items()})
        table = table[table.index.tz_localize(None) > ours.tz_localize(None).max()].dropna(how="all")
        return table if len(table) else None


@dataclass(frozen=True, eq=False)
class FutureRows:
    """These are the steps of a forecast. Dated data is matched by date, and other data needs a row per step."""

    earlier: Table
    horizon: int
    may_guess: bool = False  # whether data that was not given may be guessed, as for a plot

    def __len__(self) -> int:
        return self.horizon

    def __str__(self) -> str:
        return f"for the {self.horizon} step{'s' * (self.horizon > 1)} ahead"

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        known = self.earlier.index
        if (later := rows_after(known, values, self.horizon, what)) is None:
            return values.to_numpy()
        if later.hasnans:
            raise InputError(f"{what} is missing at {describe_date(later.index[later.isna()][0])}, a step ahead.")
        return self.complete(later.to_numpy(), what, f" after {last_date(known)}")

    def complete(self, values: np.ndarray, what: str, where: str = "") -> np.ndarray:
        present = np.isfinite(values).all(tuple(range(1, values.ndim)))
        if len(values) != self.horizon or not present.all():
            raise InputError(
                f"{what} has {present.sum():,} values{where}, for a horizon of {self.horizon}; give one for each step "
                "ahead."
            )
        return values

    def held(self, key: str) -> PyTree:
        """Guess a term's data by repeating its last row."""
        return jax.tree.map(lambda values: values[-1:].repeat(self.horizon, 0), self.earlier.columns[key])


Rows = PastRows | FutureRows


def column_named(table: pd.DataFrame | Mapping[Any, Any], name: Hashable, key: str, accept_only_column: bool) -> Any:
    """Pick a table's column by name. With `accept_only_column`, a single column is used whatever its name."""
    names = list(table)
    found = [each for each in names if str(each) == str(name)] or (names if accept_only_column else [])
    if len(found) != 1:
        raise UnusableSeries(f"{key} has no column {name!r}; it has: {listing(names)}.")
    return as_pandas(table[found[0]])


def rows_after(known: pd.Index, values: pd.Series, count: int, what: str) -> pd.Series | None:
    """Give up to `count` values for the steps after the `known` labels, or None unless both sides have dates."""
    ours, theirs = dates_of(known), dates_of(values.index)
    if ours is None or theirs is None or ours.isna().all():
        return None
    calendar = Calendar(ours.dropna())
    values = values.set_axis(calendar.in_own_zone(theirs)).sort_index()
    is_later = calendar.keys(values.index) > calendar.keys(calendar.dates[-1:])[0]
    values = values[is_later & calendar.is_trading_day(values.index)]
    # An update without dates has used up the first steps after the last date.
    undated = int(ours.notna()[::-1].argmax())
    if undated and len(values):
        values = values.iloc[max(0, undated + 1 - round(calendar.steps_to(values.index))) :]

    values = values.iloc[:count]
    if not calendar.keys(values.index).is_unique:
        raise InputError(f"{what} has several values for one step after {last_date(known)}; give one each.")
    if len(values):
        calendar.check_join(values.index, undated, f"the values of {what[0].lower()}{what[1:]}")
        calendar.check_steps(values.index, f"The values of {what[0].lower()}{what[1:]}")
    return values


def last_date(known: pd.Index) -> str:
    return describe_date(cast(pd.DatetimeIndex, dates_of(known)).dropna()[-1])


def on_dates_of(
    series: pd.Series, values: pd.Series, labelled: bool, what: str, calendar: pd.Index | None, skip: int = 0
) -> Float[np.ndarray, " T"]:
    """Align `values` to the returns in `series`, with NaN where a return has no value.

    In an update, `calendar` has the fit's latest labels, and the first `skip` returns are ones that it has already.
    """
    ours = dates_of(series.index)
    theirs = dates_of(values.index)
    count = len(series) - skip
    if ours is None and calendar is not None and (later := rows_after(calendar, values, count, what)) is not None:
        if len(later) < count:
            raise UnusableSeries(
                f"{what} has {len(later):,} values after {last_date(calendar)}, where the fit ends, for {count:,} new "
                "returns. Give the returns their dates, or give one value for each."
            )
        return np.r_[np.full(skip, np.nan), later]
    if ours is not None and theirs is not None and len(theirs):
        known = dates_of(calendar) if calendar is not None else None
        spacing = Calendar((ours if known is None else known).dropna()[-1000:])
        keys, own_keys = (spacing.keys(spacing.in_own_zone(dates)) for dates in (ours, theirs))
    elif ours is None and theirs is None and labelled and not series.index.equals(values.index):
        keys, own_keys = series.index, values.index
    elif len(values) == len(series):
        return values.to_numpy()
    else:
        raise UnusableSeries(
            f"{what} has {len(values):,} values for {len(series):,} returns; give both dates, or one each."
        )
    present = values.set_axis(own_keys).dropna()
    if not present.index.is_unique:
        raise UnusableSeries(
            f"{what} has several values for {describe_date(present.index[present.index.duplicated()][0])}; give one "
            "for each return, summing any finer ones."
        )
    if len(present) and not own_keys.isin(keys).any():
        spans = [" to ".join(map(describe_date, (labels.min(), labels.max()))) for labels in (own_keys, keys)]
        raise UnusableSeries(
            f"{what} shares no date with the returns: it runs from {spans[0]}, and they from {spans[1]}."
        )
    return present.reindex(keys).to_numpy()
