"""Terms that read one series dated as it was published, such as a closing quote, and lag it for the user."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.adapters import DataAdapter, FutureRows, PastRows, column_named
from jaxmsm.data.calendar import Calendar, dates_of, once_per_index
from jaxmsm.data.checks import UnusableSeries, is_constant
from jaxmsm.data.series import as_column
from jaxmsm.data.table import Table
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.frames import as_pandas
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.parameters import Parameter
from jaxmsm.terms.linear import SLOPE, Labels, LinearFactor
from jaxmsm.text import describe_date

Pairs = Float[np.ndarray, "T 2"]  # the last value published before each return, and the last by its end

# In days: how long a value may stand before it is stale, within the returns and at their end.
_STALE_DAYS, _STALE_AT_END = 10, 3


class PublishedFactor(LinearFactor):
    """This factor is one slope, named as its key, times the last value that was published before the return."""

    @classmethod
    def choices_in(cls, given: Any) -> dict[str, Any]:
        return {cls.keyword: ()}

    @classmethod
    def slopes_for(cls, labels: Labels) -> dict[str, Parameter]:
        return {cls.keyword: SLOPE}

    def data_adapter(self) -> DataAdapter:
        return Published(self.keyword)


class _Shared(NamedTuple):
    """This is one published series that serves a whole panel's fits, and is aligned once for those that share dates."""

    on_dates: Callable[[pd.Index], tuple[Pairs, bool]]


@dataclass(frozen=True)
class Published(DataAdapter):
    """This adapter lags a series and carries it over gaps. A forecast holds its last value, and reads no later one."""

    def transformed(self, values: Float[np.ndarray, "T 1"]) -> Float[np.ndarray, "T 1"]:
        """Give what the slope multiplies, such as the values' logs. By default it is the values themselves."""
        return values

    def check_values(self, values: pd.Series) -> None:
        """Refuse values that the term cannot use. None of them is missing."""
        with np.errstate(all="ignore"):
            is_bad = ~np.isfinite(self.transformed(values.to_numpy()[:, None])[:, 0])
        if is_bad.any():
            raise UnusableSeries(
                f"{self.key} is {values[is_bad].iloc[0]:g} at {describe_date(values.index[is_bad][0])}, which its term "
                "cannot use. Mark a missing value with NaN."
            )

    def check_rows(self, rows: PastRows, held: float, pairs: Pairs) -> None:
        """Check the values of the new returns. `held` is the fit's last value, or NaN outside an update."""
        before = pairs[rows.is_seen, :1]
        if (late := np.isnan(before).sum()) > 0:
            raise UnusableSeries(
                f"{self.key} has no value before the first {late:,} returns. Give earlier ones, or drop those returns."
            )
        if rows.earlier is None and len(before) > 1 and is_constant(before).all():
            raise UnusableSeries(f"{self.key} is constant, so it cannot be told apart from sigma. Remove it.")

    def for_series(self, given: Any, name: Hashable, names: Collection[Hashable]) -> Any:
        """Let one series serve every asset, and pick each asset's own column from a table of several."""
        given = as_pandas(given)
        if not isinstance(given, pd.DataFrame | Mapping):
            return given
        return column_named(given, name, self.key, accept_only_column=True)

    def for_panel(self, given: Any) -> Any:
        given = as_pandas(given)
        if isinstance(given, pd.DataFrame | Mapping) and len(list(given)) != 1:
            return given
        column = self.for_series(given, None, ())
        return _Shared(once_per_index(lambda index: self._pairs(column, PastRows(pd.Series(0.0, index)))))

    def for_market(self, given: Any, names: Collection[Hashable]) -> Any:
        """Pick the series that serves every asset, or else any column named market."""
        try:
            return self.for_series(given, "market", ())
        except UnusableSeries:
            return None

    def _earlier(self, rows: PastRows) -> Pairs:
        return np.full((1, 2), np.nan) if rows.earlier is None else rows.earlier.columns[self.key]

    def _pairs(self, column: Any, rows: PastRows) -> tuple[Pairs, bool]:
        """Give the values of the new rows, which depend on their labels alone, and whether any came with them."""
        try:
            values = as_column(column)
        except UnusableSeries as error:
            raise UnusableSeries(f"{self.key} must be one column of numbers.") from error

        found = np.full((len(rows.new), 2), np.nan)
        if values.count():
            self.check_values(values.dropna())
            found = self._as_of(rows, values, hasattr(column, "iloc"))[rows.skip :]
        elif rows.earlier is None:
            raise UnusableSeries(f"{self.key} has no values; give them by the date of each close.")
        carried = pd.Series(np.r_[self._earlier(rows)[-1, 1], found.ravel()]).ffill()
        return carried.to_numpy()[1:].reshape(-1, 2), bool(values.count())

    def read(self, given: Any, rows: PastRows) -> tuple[Pairs, None]:
        if isinstance(given, _Shared):
            pairs, has_values = given.on_dates(rows.returns.index)
        else:
            pairs, has_values = self._pairs(
                [] if given is None else self.for_series(given, rows.returns.name, ()), rows
            )
        earlier = self._earlier(rows)
        self.check_rows(rows, earlier[-1, 1], pairs)
        if has_values:
            self._warn_if_stale(rows, np.concatenate([earlier, pairs]))
        else:
            message = (
                "This fit uses {key}, and the new returns came without any, so its last value is held. Give it in data."
            )
            warn(f"{self.key}_missing", DataWarning, message, key=self.key)
        return pairs, None

    def prepare(self, table: Table, covariates: Covariates, state: Any) -> tuple[Float[np.ndarray, "T n"], Any]:
        return self.transformed(table.columns[self.key][:, :1]), None

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> Float[np.ndarray, "horizon n"]:
        return self.transformed(rows.held(self.key)[:, 1:])

    def _as_of(self, rows: PastRows, values: pd.Series, labelled: bool) -> Pairs:
        ours, theirs = dates_of(rows.returns.index), dates_of(values.index)
        if ours is None or theirs is None or ours.hasnans or theirs.hasnans:
            after = rows.aligned(values, labelled, self.key)
            return np.column_stack([np.r_[np.nan, after[:-1]], after])

        known = None if rows.earlier is None else dates_of(rows.earlier.index)
        calendar = Calendar((ours if known is None else known).dropna()[-1000:])

        def local(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
            return calendar.in_own_zone(dates).tz_localize(None)

        own = Calendar(theirs.sort_values())
        values = values.set_axis(theirs.tz_localize(None) if own.period else local(theirs))
        values = values.dropna().sort_index(kind="stable")
        if (clash := values.index.duplicated() & (values.diff() != 0).to_numpy()).any():
            raise InputError(f"{self.key} has several values for {describe_date(values.index[clash][0])}; give one.")

        # A value is known at the end of the span that it is dated in, and a return begins where the last one ended.
        published, ends = own.ends(values.index), calendar.ends(local(ours))
        step = pd.Timedelta(days=np.ceil(calendar.typical_days)) if calendar.period else pd.Timedelta(1, "s")
        start = ends[0] - step
        if rows.earlier is None and not (published[0] <= ends[-1] and start <= published[-1]):
            spans = [" to ".join(map(describe_date, dates[[0, -1]])) for dates in (values.index, local(ours))]
            raise UnusableSeries(
                f"{self.key} shares no date with the returns: it runs from {spans[0]}, and they from {spans[1]}."
            )

        table = np.r_[np.nan, values]
        if rows.earlier is not None and known is not None and not known[-1:].hasnans:
            start = start if rows.skip else calendar.ends(local(known[-1:]))[0]
            # A value from before the fit's own last changed is older than the one that it holds.
            changes = known[:-1][np.abs(np.diff(rows.earlier.columns[self.key][:, 1])) > 0].dropna()
            if len(changes):
                table[: published.searchsorted(calendar.ends(local(changes[-1:]))[0], "right") + 1] = np.nan
        starts = ends[:-1].insert(0, start)
        return np.column_stack([table[published.searchsorted(times, "right")] for times in (starts, ends)])

    def _warn_if_stale(self, rows: PastRows, pairs: Pairs) -> None:
        """Warn of a value that was carried forward for long. `pairs` ends with the new rows."""
        new, steps = rows.new, max(1.0, 1 / rows.trading_days)
        after, places = pairs[:, 1], np.arange(1, len(pairs))
        age = (places - np.maximum.accumulate(places * (after[1:] != after[:-1])))[-len(new) :]
        if age[-1] >= _STALE_AT_END * steps or age.max() >= _STALE_DAYS * steps:
            at = len(age) - 1 if age[-1] >= _STALE_AT_END * steps else age.argmax()
            warn(
                f"{self.key}_stale",
                DataWarning,
                "{key} is stale: by {date} it has had no new value for {count:,} returns, and the last was carried "
                "forward. Give its later values.",
                key=self.key,
                date=describe_date(new.index[at]),
                count=age[at],
            )
