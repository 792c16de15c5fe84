"""Put the data that comes with the returns on their rows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxmsm.data.calendar import Calendar, trading_days_of
from jaxmsm.data.checks import Sample, UnusableSeries
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_pandas
from jaxmsm.model.old_driver import Driver, Labels
from jaxmsm.text import describe_date, listing


def rows_after(known: pd.Index, values: pd.Series, count: int, what: str) -> pd.Series | None:
    """Up to `count` values, for the steps that follow the `known` labels. None unless both sides have dates."""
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
    """A value or NaN for each return.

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
        rhythm = Calendar((ours if known is None else known).dropna()[-1000:])
        keys, own_keys = (rhythm.keys(rhythm.in_own_zone(dates)) for dates in (ours, theirs))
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


class Rows(ABC):
    """The steps that values are wanted for."""

    earlier: Observed | None  # a fit's latest rows, unless these are for a new fit

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray: ...

    @abstractmethod
    def complete(self, values: np.ndarray, what: str) -> np.ndarray:
        """The aligned values, checked for gaps."""


@dataclass(frozen=True, eq=False)
class Beside(Rows):
    """Those of some returns. In an update, the fit has the first `skip` of them already."""

    returns: pd.Series
    earlier: Observed | None = None
    skip: int = 0
    doubts: list[str] = field(default_factory=list)

    def doubt(self, message: str | None) -> None:
        """A new fit keeps it among its notes. An update warns at once."""
        if message is None:
            return
        if self.earlier is None:
            self.doubts.append(message)
        else:
            warn(message, DataWarning)

    @property
    def trading_days(self) -> float:
        """In one step."""
        return trading_days_of((self.returns if self.earlier is None else self.earlier.returns).index)

    def __len__(self) -> int:
        return len(self.returns)

    def __str__(self) -> str:
        return "on the new dates"

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        known = self.earlier and self.earlier.returns.index
        return on_dates_of(self.returns, values, labelled, what, known, self.skip)

    def complete(self, values: np.ndarray, what: str) -> np.ndarray:
        """Only a missing return may lack them."""
        values, returns = values[self.skip :], self.returns.iloc[self.skip :]
        if (bad := ~np.isfinite(values).all(tuple(range(1, values.ndim))) & returns.notna().to_numpy()).any():
            raise UnusableSeries(
                f"{what} is missing or infinite at {describe_date(returns.index[bad.argmax()])}, and for "
                f"{bad.sum():,} returns in all. Fill it in, or drop those returns."
            )
        return np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class Ahead(Rows):
    """Those of a forecast: with dates, the first rows after the fit's. Without, there must be one row a step."""

    earlier: Observed
    horizon: int
    may_guess: bool = False  # what the user has not given, as for a picture

    def __len__(self) -> int:
        return self.horizon

    def __str__(self) -> str:
        return f"for the {self.horizon} step{'s' * (self.horizon > 1)} ahead"

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        known = self.earlier.returns.index
        if (later := rows_after(known, values, self.horizon, what)) is None:
            return values.to_numpy()
        return self.complete(later.to_numpy(), what, f" after {last_date(known)}")

    def complete(self, values: np.ndarray, what: str, where: str = "") -> np.ndarray:
        present = np.isfinite(values).all(tuple(range(1, values.ndim)))
        if len(values) != self.horizon or not present.all():
            raise InputError(
                f"{what} has {present.sum():,} values{where}, for a horizon of {self.horizon}; give one for each step "
                "ahead."
            )
        return values


class Source:
    keyword: ClassVar[str]  # of `fit`
    field: ClassVar[str]  # of the `Covariates`

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        """What belongs to one series of a panel."""
        return given

    def rows(self, given: Any, rows: Rows, structure: Structure) -> PyTree:
        """What the user gave, or None, as arrays on those rows."""

    def prepare(self, sample: Sample, observed: Observed, structure: Structure, past: Any) -> tuple[Sample, Any]:
        """The sample with its covariate, and what later rows need to know of these. The first `past` is None."""
        return with_covariates(sample, {self.field: observed.given.get(self.keyword)}), None

    def observe(self, given: Any, rows: Beside, structure: Structure) -> tuple[PyTree, pd.DataFrame | None]:
        """The rows, and any table to keep for later steps."""
        return self.rows(given, rows, structure), None

    def ahead(self, given: Any, rows: Ahead, structure: Structure, past: Any) -> PyTree:
        """Its covariate, for a forecast."""
        return self.rows(given, rows, structure)


class DriverSource(Source, ABC):
    driver: ClassVar[type[Driver]]

    def __init_subclass__(cls) -> None:
        cls.keyword = cls.driver.keyword

    def labels(self, given: Any) -> Labels:
        """Those of a fit that is given this."""
        return ()

    def common(self, given: Any, labels: Labels | None) -> Any:
        """What speaks of a panel's market as a whole, or None. `labels` are the market's, once it is fitted."""
        return given

    @abstractmethod
    def read(self, given: Any, rows: Beside, labels: Labels) -> tuple[np.ndarray, pd.DataFrame | None]:
        """`observe`, for a model that has the driver. In an update, nothing may have been given."""

    @abstractmethod
    def future(self, given: Any, rows: Ahead, labels: Labels) -> np.ndarray: ...

    def _labels_in(self, structure: Structure, given: Any) -> Labels | None:
        labels = dict(structure.drivers).get(self.driver)
        if labels is None and given is not None:
            raise InputError(f"This fit was made without {self.driver.label}, so leave out {self.keyword}.")
        return labels

    def observe(self, given: Any, rows: Beside, structure: Structure) -> tuple[PyTree, pd.DataFrame | None]:
        if (labels := self._labels_in(structure, given)) is None:
            return None, None
        if given is None and rows.earlier is None:
            raise InputError(f"This model has {self.driver.label}; give {self.keyword}=, as in its fit.")
        return self.read(given, rows, labels)

    def prepare(self, sample: Sample, observed: Observed, structure: Structure, past: Any) -> tuple[Sample, Any]:
        table = observed.given.get(self.keyword)
        return sample if table is None else with_driver(sample, self.keyword, table), None

    def ahead(self, given: Any, rows: Ahead, structure: Structure, past: Any) -> PyTree:
        labels = self._labels_in(structure, given)
        return None if labels is None else self.future(given, rows, labels)


def column_named(table: pd.DataFrame | Mapping[Any, Any], name: Hashable, keyword: str, any_will_do: bool) -> Any:
    """With `any_will_do`, a table's only column serves whatever its name."""
    names = list(table)
    found = [each for each in names if str(each) == str(name)] or (names if any_will_do else [])
    if len(found) != 1:
        raise UnusableSeries(f"{keyword} has no column {name!r}; it has: {listing(names)}.")
    return as_pandas(table[found[0]])


def with_driver(sample: Sample, keyword: str, table: np.ndarray) -> Sample:
    return with_covariates(sample, {"drivers": {**sample.covariates.drivers, keyword: table}})


def with_covariates(sample: Sample, fields: Mapping[str, Any]) -> Sample:
    return replace(sample, covariates=sample.covariates._replace(**fields))
