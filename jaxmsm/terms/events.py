"""A series' calendar of events. The fit keeps it, since its dates may lie ahead."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_count
from jaxmsm.data.adapters import Ahead, Beside, DriverSource
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.events import Shares, as_event_table, reactions, steps_of
from jaxmsm.data.updates import Observed
from jaxmsm.data.vocabulary import subject_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.fitting.structure import Structure
from jaxmsm.limits import MAX_REGRESSORS
from jaxmsm.model.old_events import Events
from jaxmsm.text import describe_date, listing

# After this many dates, the next is overdue at this many times their longest gap.
_RECURRING, _OVERDUE = 8, 1.5


def _kinds(given: Any, only: tuple[str, ...] = ()) -> dict[str, pd.DataFrame]:
    """A table of each. Dates with no name belong to the `only` kind that a fit has."""
    if isinstance(given, Mapping):
        return {str(kind): as_event_table(dates) for kind, dates in given.items()}
    if len(only) > 1:
        raise InputError(f"This fit has the events {listing(only)}; say which these are, as in events={{name: dates}}.")
    table = as_event_table(given)
    return {only[0] if only else "event" if list(table) == ["date"] else "earnings": table}


def _once_each(calendar: pd.DataFrame) -> pd.DataFrame:
    """The last word on an event stands."""
    is_repeat = calendar.reset_index().duplicated(["date", "event"], keep="last").to_numpy()
    return calendar[~is_repeat].sort_index(kind="stable")


def _spelling(ticker: Hashable) -> str:
    return re.sub(r"[\W_]+", "-", str(ticker).upper()).strip("-")


def _own_events(given: Any, name: Hashable, alone: bool) -> pd.DataFrame:
    """In a panel, an asset such as a fund may have none of a calendar's tickers."""
    table = as_event_table(given)
    if "ticker" not in table:
        return table

    tickers = table["ticker"].unique()
    subject = subject_of(name) if isinstance(name, str) else name
    own = [ticker for ticker in tickers if _spelling(ticker) in (_spelling(name), _spelling(subject))]
    is_unnamed = not subject or str(subject).startswith("column ")
    if alone and not own and len(tickers) > (1 if is_unnamed else 0):
        raise UnusableSeries(
            f"events has no ticker {name!r}; it has: {listing(list(tickers))}. Name the returns after theirs, or "
            "pass only its rows, without that column."
        )
    return table[table["ticker"].isin(own or (tickers if alone else []))].drop(columns="ticker")


class EventCalendar(DriverSource):
    driver = Events

    def labels(self, given: Any) -> tuple[str, ...]:
        kinds = tuple(_kinds(given))
        check_count("The number of kinds in events", len(kinds), 1, MAX_REGRESSORS // 2)
        return kinds

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        if not isinstance(given, Mapping):
            return _own_events(given, name, alone)
        if not alone and name in given:
            raise InputError(
                f"events is keyed by kind, but {name!r} is a series. Write {{'earnings': {{name: dates}}}}."
            )
        return {kind: _own_events(dates, name, alone) for kind, dates in given.items()}

    def common(self, given: Any, labels: tuple[str, ...] | None) -> Any:
        """The kinds that have no tickers."""
        if not isinstance(given, Mapping):
            return None if "ticker" in as_event_table(given) else given
        kinds = {kind: table for kind, table in _kinds(given).items() if labels is None or kind in labels}
        return {kind: table for kind, table in kinds.items() if "ticker" not in table} or None

    def read(self, given: Any, rows: Beside, labels: tuple[str, ...]) -> tuple[Shares, pd.DataFrame]:
        fresh = rows.returns.iloc[rows.skip :]
        past = None if rows.earlier is None else rows.earlier.returns
        steps = steps_of(past, fresh)
        calendar = self._listed(given, fresh.name, labels) if rows.earlier is None else rows.earlier.pending["events"]
        shares = reactions(calendar, labels, steps)[-len(fresh) :]

        unseen = [kind for kind, column in zip(labels, shares[fresh.notna()].T[::2], strict=True) if not column.any()]
        for kind in unseen if past is None else ():
            dates = calendar.index[calendar["event"] == kind]
            where = f"it has no dates for {fresh.name!r}"
            if len(dates):
                where = f"its dates run from {describe_date(dates[0])} to {describe_date(dates[-1])}"
            rows.doubt(
                f"The event {kind!r} never occurs among the returns: {where}. Its effect is that of the prior, or "
                "else none."
            )
        return shares, calendar

    def _listed(self, given: Any, name: Hashable, labels: tuple[str, ...]) -> pd.DataFrame:
        """One series' events, by date."""
        tables = []
        for kind, table in _kinds(given, labels).items():
            if kind not in labels:
                raise InputError(f"This fit has no event {kind!r}; it has: {listing(labels)}. Fit again to add one.")
            own = _own_events(table, name, True).set_index("date")
            tables.append(pd.DataFrame({"event": kind, "timing": own.get("timing", "before")}, own.index))
        return _once_each(pd.concat(tables))

    def revised(self, given: Any, earlier: Observed, structure: Structure) -> pd.DataFrame:
        """A fit's calendar, with a later one's dates."""
        news = self._listed(given, earlier.returns.name, self._labels_in(structure, given) or ())
        calendar = earlier.pending[self.keyword]
        steps = steps_of(earlier.returns, pd.Series(dtype=float))
        stamps = steps.index
        for kind, own in news.groupby("event"):
            days = own.index.normalize()
            is_own = (calendar["event"] == kind).to_numpy()
            unknown = own[~days.isin(calendar.index[is_own].normalize())]
            if len(missed := stamps[reactions(unknown, (kind,), steps)[:, 0] > 0]):
                warn(
                    f"The fit has passed some of the new {kind!r} dates, such as {describe_date(missed[-1])}, and goes "
                    "on without them; fit again to use them.",
                    DataWarning,
                )
            if len(unknown) < len(own) > 1:
                # It repeats known dates, so it is a fresh copy, and a date ahead that it lacks has been moved.
                reach = days[-1] + days.diff().median() / 2
                is_covered = calendar.index.normalize().to_series().between(days[0], reach).to_numpy()
                calendar = calendar[~(is_own & is_covered & (calendar.index.normalize() > stamps[-1]))]
        return _once_each(pd.concat([calendar, news]))

    def future(self, given: Any, rows: Ahead, labels: tuple[str, ...]) -> Shares:
        calendar = rows.earlier.pending[self.keyword]
        steps = steps_of(rows.earlier.returns, pd.Series(np.zeros(rows.horizon)))
        for kind in () if rows.may_guess else labels:
            _warn_if_run_out(kind, calendar.index[calendar["event"] == kind], steps.index[-1])
        return reactions(calendar, labels, steps)[-rows.horizon :]


def _warn_if_run_out(kind: str, dates: pd.DatetimeIndex, until: pd.Timestamp) -> None:
    """Of events that keep recurring."""
    if len(dates) >= _RECURRING and until - dates[-1] > _OVERDUE * dates[-_RECURRING:].diff().max():
        warn(
            f"The dates of {kind!r} end on {describe_date(dates[-1])}, so this forecast, to {describe_date(until)}, "
            "leaves out any later ones. Add them with update([], events=...), or --events.",
            DataWarning,
        )
