"""Model events on known dates, such as earnings, as a shift in log variance on the reaction day and the next."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxmsm.arguments import check_count
from jaxmsm.data.adapters import DataAdapter, in_windows
from jaxmsm.data.calendar import Calendar, dates_of, once_per_index, trading_days_of
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.event_tables import AllEvents, OwnEvents, as_event_table, kinds_in
from jaxmsm.data.revisions import KEEP
from jaxmsm.data.rows import FutureRows, PastRows, UpdatedRows
from jaxmsm.data.table import Table, joined
from jaxmsm.data.trading_days import YEARS_OF_ROWS, Schedule
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.limits import MAX_REGRESSORS
from jaxmsm.model.factors import PriorScales
from jaxmsm.model.parameters import Parameter
from jaxmsm.terms.linear import SLOPE, Labels, LinearFactor
from jaxmsm.text import describe_date, listing

Shares = Float[np.ndarray, "T columns"]
# An event whose timing is unknown puts this share on each of its two possible returns.
_UNCERTAIN_SHARE = 0.7
UNDATED = "events are matched by date, so the returns need dates; give a Series with an index of them."
# After this many dates, the next is overdue at this many times their longest gap.
_RECURRING, _OVERDUE = 8, 1.5
# After this many dates, two that lie nearer than this share of their shortest gap are one event, which has moved.
_REGULAR, _NEAR = 4, 0.45
_MISTYPED = pd.Timedelta(days=365)
_HOLIDAYS_IN_A_ROW = 6  # at the Chinese New Year
# Prior means and standard deviations, for the day and the next. Little is known of other events, and most are smaller.
_EARNINGS, _OTHER = ((2.5, 0.35), (0.6, 0.15)), ((0.5, 1.0), (0.0, 0.5))
# Only a company has earnings, and single stocks differ little in their skew.
_SKEW_OF_A_STOCK = (-0.06, 0.03)


class Events(LinearFactor):
    """This factor reads two columns per kind of event: its share on this return, and on the previous one."""

    keyword = label = "events"

    @classmethod
    def choices_in(cls, given: Any) -> dict[str, Any]:
        kinds = tuple(kinds_in(given))
        check_count("The number of kinds in events", len(kinds), 1, MAX_REGRESSORS // 2)
        return {cls.keyword: kinds}

    @classmethod
    def slopes_for(cls, labels: Labels) -> dict[str, Parameter]:
        names = [name for kind in labels for name in (kind, f"{kind}_after")]
        if len(set(names)) < len(names):
            raise InputError(f"Two of the events {listing(labels)} give a parameter one name; rename one.")
        return dict.fromkeys(names, replace(SLOPE, typical_error=0.025))

    def default_prior(self, scales: PriorScales) -> Mapping[str, tuple[float, float]]:
        prior = {}
        for kind in self.labels:
            is_known = scales.is_daily and "earning" in kind.lower()
            prior[kind], prior[f"{kind}_after"] = _EARNINGS if is_known else _OTHER
            prior |= {"skew": _SKEW_OF_A_STOCK} if is_known else {}
        return prior

    def data_adapter(self) -> DataAdapter:
        return _EventsAdapter(self.keyword, self.labels)


@dataclass(frozen=True)
class _EventsAdapter(DataAdapter):
    """This adapter reads a series' event calendar. The fit keeps all of it, since some dates lie ahead."""

    labels: Labels
    is_schedule = True

    def for_panel(self, given: Any) -> "AllEvents":
        return given if isinstance(given, AllEvents) else AllEvents(given, self.labels)

    def for_series(self, given: Any, name: Hashable, names: Collection[Hashable]) -> Any:
        keys = given.keys if isinstance(given, AllEvents) else given if isinstance(given, Mapping) else ()
        if len(names) != 1 and name in keys:
            raise InputError(
                f"events is keyed by kind, but {name!r} is a series. Write {{'earnings': {{name: dates}}}}."
            )
        return self.for_panel(given).of(name, is_alone=len(names) == 1)

    def for_market(self, given: Any, names: Collection[Hashable]) -> Any:
        """Pick the kinds of event that have no tickers."""
        if not isinstance(given, Mapping):
            return None if "ticker" in as_event_table(given) else given
        kinds = kinds_in(given).items()
        return {kind: table for kind, table in kinds if kind in self.labels and "ticker" not in table} or None

    def read(self, given: Any, rows: PastRows) -> tuple[Shares, pd.DataFrame]:
        table = Table.of(rows.returns, exchange=rows.exchange)
        if not rows.has_dates or cast(pd.DatetimeIndex, dates_of(table.index)).hasnans:
            raise UnusableSeries(UNDATED)
        calendar = self._listed(given, table)
        shares = reactions(calendar, self.labels, steps_of(table))[1:]
        for kind, column in zip(self.labels, shares[rows.is_seen].T[::2], strict=True):
            if not column.any():
                _warn_of_unseen(kind, calendar.index[calendar["event"] == kind], table.name)
        return shares, calendar

    def reread(self, given: Any, rows: UpdatedRows) -> tuple[Shares, pd.DataFrame]:
        """Place the fit's calendar, which `rescheduled` has brought up to date, on the rows."""
        calendar, table = rows.earlier.pending[self.key], Table.of(rows.returns, exchange=rows.exchange)
        steps = steps_of(joined([replace(rows.earlier, columns={}), table]))
        return reactions(calendar, self.labels, steps)[-len(table) :], calendar

    def _listed(self, given: Any, table: Table) -> pd.DataFrame:
        """List one series' events by date."""
        own = given if isinstance(given, OwnEvents) else self.for_panel(given).of(table.name, is_alone=True)
        return own.beside(table.index, table.exchange and table.exchange.close)

    def rescheduled(self, given: Any, earlier: Table, revisions: str) -> pd.DataFrame:
        news, kept = self._listed(given, earlier), earlier.pending[self.key]
        if news.equals(kept):
            return kept
        steps, calendar, is_daily = steps_of(earlier), kept, trading_days_of(earlier.index) >= 1
        kinds = {kind: _without_mistyped(kind, own, steps.index[-1]) for kind, own in news.groupby("event")}
        for kind, own in kinds.items():
            is_own = (calendar["event"] == kind).to_numpy()
            is_outdated = _outdated(kind, calendar.index[is_own].normalize(), own.index.normalize(), steps.index[-1])
            if is_daily:
                # A report has one time, whose revision is no second event.
                is_outdated = is_outdated.append(own.index.normalize())
            calendar = calendar[~(is_own & calendar.index.normalize().isin(is_outdated))]
        calendar = _deduplicated(pd.concat([calendar, *kinds.values()]))

        old, new = (reactions(each, self.labels, steps)[:, ::2] for each in (kept, calendar))
        for kind, differs in zip(self.labels, (old != new).T, strict=True):
            if differs.any():
                outcome = "keeps its own" if revisions == KEEP else "takes them, and is filtered again"
                warn(
                    "events_revised",
                    DataWarning,
                    "The new {kind!r} dates differ from those that the fit has passed, on {dates}. It " + outcome + ".",
                    kind=kind,
                    dates=list(steps.index[differs][::-1]),
                )
        if revisions == KEEP:
            parts = kept[_has_passed(kept, steps)], calendar[~_has_passed(calendar, steps)]
            return pd.concat(parts).sort_index(kind="stable")
        return calendar

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> Shares:
        calendar, table = rows.earlier.pending[self.key], rows.earlier
        steps = steps_of(table, rows.horizon + _HOLIDAYS_IN_A_ROW)
        shares = reactions(calendar, self.labels, steps)[1 + len(table) :]
        for kind, column in () if rows.may_guess else zip(self.labels, shares.T[::2], strict=True):
            dates = steps.index[1 + len(table) :]
            _warn_if_run_out(kind, calendar.index[calendar["event"] == kind], dates[rows.horizon - 1])
            if column[1:].any():
                _warn_of_holidays(kind, dates[1 + column[1:].nonzero()[0][0]], table)
        return shares[: rows.horizon]

    def known_ahead(self, later: PyTree, horizon: int, table: Table, first: int) -> PyTree:
        """Take the dates of events and of trading days as known in advance, but not the bars or gaps to come."""
        if trading_days_of(table.index) < 1:
            return self._known_within_days(later, horizon, table, first)
        is_seen = ~np.isnan(table.returns)
        if is_seen[max(first - 2, 0) :].all():
            return in_windows(later, horizon)

        calendar, count = table.pending[self.key], len(later) - horizon + 1
        stamps = steps_of(table, first + len(later) - len(table)).index

        def from_row(row: int) -> Shares:
            has_return = np.r_[False, is_seen[:row], np.ones(len(stamps) - 1 - row, bool)]
            return reactions(calendar, self.labels, pd.Series(has_return, stamps))[1:]

        scheduled = from_row(0)
        windows = in_windows(scheduled[first:], horizon).copy()
        # An event in or beside a gap is carried to the first steps after it.
        rows, seen = first + np.arange(count), np.r_[-1, -1, np.flatnonzero(is_seen)]
        since, so_far = seen[seen.searchsorted(rows) - 2], np.r_[0, scheduled.any(1).cumsum()]
        for row in rows[(since < rows - 2) & (seen.searchsorted(rows) > 2) & (so_far[rows] > so_far[since + 1])]:
            windows[row - first] = from_row(row)[row : row + horizon]
        return windows

    def _known_within_days(self, later: Shares, horizon: int, table: Table, first: int) -> PyTree:
        """Predict the bars again at each origin that is near an event."""
        count, reach = len(later) - horizon + 1, horizon + round(1 / trading_days_of(table.index))
        steps = steps_of(table, first + count + reach - len(table))
        so_far = np.r_[0, reactions(table.pending[self.key], self.labels, steps)[1:].any(1).cumsum()]
        rows, windows = first + np.arange(count), np.zeros((count, horizon, later.shape[1]))
        # An event in a gap falls on the first return after it, and the rows before that one expected it sooner.
        following = np.flatnonzero(steps.to_numpy()[1:])
        ends = following[np.minimum(following.searchsorted(rows) + reach, len(following) - 1)]
        for row in rows[(so_far[ends + 1] > so_far[rows]) & (rows > 1)]:
            known = table.rows(slice(max(row - YEARS_OF_ROWS, 0), row))
            windows[row - first] = self.ahead(None, FutureRows(known, horizon, may_guess=True), None)
        return windows


def _outdated(kind: str, known: pd.DatetimeIndex, days: pd.DatetimeIndex, last: pd.Timestamp) -> pd.DatetimeIndex:
    """Find the known days of an event that a later list of its days replaces. The returns end at `last`."""
    absent, repeated, covered = known[~known.isin(days)], days.isin(known).sum(), known[:0]
    is_copy = False
    if repeated and len(days) > 1:
        # It repeats known dates, so it is a fresh copy, unless it lacks more of them than it lists.
        spanned = absent[(days[0] <= absent) & (absent <= days[-1] + days.diff().median() / 2)]
        if is_copy := len(spanned) <= len(days):
            covered, absent = spanned, absent.difference(spanned)
    fresh = days[~days.isin(known)]
    if known.nunique() < _REGULAR or absent.empty:
        return covered
    # Beyond what a list covers, a move shows as a new date that lies too near a known one.
    shortest = known.unique()[-_RECURRING:].diff().min()
    if fresh.empty or fresh.unique().diff().min() < _NEAR * shortest:
        is_moved = np.zeros(len(absent), bool)
    else:
        distances = np.abs(absent.to_numpy()[:, None] - fresh.to_numpy())
        # A copy that has been brought up to date would list the next date too, unless that is the one that moved.
        is_next = is_copy & (fresh[-1] == days[-1]) & covered.empty & (absent > days[-1])
        is_moved = distances.min(1) < np.where(is_next, 2 * _NEAR, _NEAR) * shortest.to_timedelta64()
        for old, new in zip(absent[is_moved], fresh[distances.argmin(1)[is_moved]], strict=True):
            message = "The {kind!r} of {old} is taken to have moved to {new}. If there is one on each date, give both."
            warn("event_moved", DataWarning, message, kind=kind, old=old, new=new)
    if repeated >= _REGULAR and days[-1] < last and len(later := absent[~is_moved & (absent >= last.normalize())]):
        warn(
            "event_unlisted",
            DataWarning,
            "The new {kind!r} dates end on {last}, and the fit keeps its later one of {date}. If that was cancelled, "
            "give a list that reaches past it.",
            kind=kind,
            last=days[-1],
            date=later[0],
        )
    return covered.append(absent[is_moved])


def _without_mistyped(kind: str, own: pd.DataFrame, last: pd.Timestamp) -> pd.DataFrame:
    """Leave out a last date of a recurring event that lies years after the others, and after the `last` return."""
    if len(own) < _REGULAR or own.index[-1] - max(own.index[-2], last) < _MISTYPED + 2 * own.index[:-1].diff().max():
        return own
    message = "The last {kind!r} is dated {date}, years after the others, and was left out. Correct its date."
    warn("date_in_future", DataWarning, message, kind=kind, date=own.index[-1])
    return own.iloc[:-1]


def _has_passed(calendar: pd.DataFrame, steps: pd.Series) -> np.ndarray:
    """Mark the events to which some return has reacted."""
    last, days = steps.index[steps.to_numpy()][-1], calendar.index.normalize()
    is_today = (days == last.normalize()) & (calendar["timing"] != "after").to_numpy()
    return (days < last.normalize()) | (is_today & ((calendar.index <= last) | (last == last.normalize())))


def _deduplicated(calendar: pd.DataFrame) -> pd.DataFrame:
    """Drop all but the last entry for each event and date."""
    is_repeat = calendar.reset_index().duplicated(["date", "event"], keep="last").to_numpy()
    return calendar[~is_repeat].sort_index(kind="stable")


def _warn_of_unseen(kind: str, dates: pd.DatetimeIndex, name: Hashable) -> None:
    where = f"it has no dates for {name!r}"
    if len(dates):
        where = f"its dates run from {describe_date(dates[0])} to {describe_date(dates[-1])}"
    message = (
        "The event {kind!r} never occurs among the returns: {where}. Its effect is that of the prior, or else none."
    )
    warn("event_unseen", DataWarning, message, kind=kind, where=where)


def _warn_of_holidays(kind: str, date: pd.Timestamp, table: Table) -> None:
    """Warn if the steps until an event rest on holidays that cannot be inferred."""
    schedule = Schedule.of(table)
    if schedule and schedule.is_daily and not schedule.knows(date) and schedule.has_irregular_holidays():
        warn(
            "holidays_irregular",
            DataWarning,
            "The step of the {kind!r} of about {date} depends on holidays, and this series' follow no yearly rule, so "
            "it may come some steps sooner. Give a calendar that covers that date, as in data={{'calendar': 'XTKS'}} "
            "(--calendar).",
            kind=kind,
            date=date,
        )


def _warn_if_run_out(kind: str, dates: pd.DatetimeIndex, until: pd.Timestamp) -> None:
    """Warn if the dates of an event that keeps recurring stop well before the end of a forecast."""
    if len(dates) >= _RECURRING and until - dates[-1] > _OVERDUE * dates[-_RECURRING:].diff().max():
        warn(
            "events_run_out",
            DataWarning,
            "The dates of {kind!r} end on {last}, so this forecast, to {until}, leaves out any later ones. Add them "
            "with update([], events=...), or --events.",
            kind=kind,
            last=dates[-1],
            until=until,
        )


def steps_of(table: Table, ahead: int = 0) -> pd.Series:
    """Mark the steps that have a return, by local time: one for all that came before, the rows, and some ahead.

    Rows without a date, and the steps ahead, get the next trading times.
    """
    is_seen, dates = np.r_[False, ~np.isnan(table.returns), np.ones(ahead, bool)], dates_of(table.index)
    if dates is None or dates.empty or dates.isna().all():
        raise UnusableSeries(UNDATED)
    if not ahead and not dates.hasnans:
        return pd.Series(is_seen, _with_step_before(table.index))

    stamps = np.r_[dates.tz_localize(None).to_numpy(), np.full(ahead, np.datetime64("NaT", dates.unit))]
    edges = np.flatnonzero(np.diff(np.isnat(stamps), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        schedule = Schedule.of(table.rows(slice(start)))
        stamps[start:stop] = stamps[stop] if schedule is None else schedule.following(stop - start)
    return pd.Series(is_seen, _with_step_before(pd.DatetimeIndex(np.minimum.accumulate(stamps[::-1])[::-1])))


@once_per_index
def _with_step_before(index: pd.Index) -> pd.DatetimeIndex:
    dates = cast(pd.DatetimeIndex, dates_of(index))
    calendar, local = Calendar(dates[-1000:]), dates.tz_localize(None)
    step = pd.offsets.BDay() if calendar.period == "D" else pd.Timedelta(days=calendar.typical_days)
    return local.insert(0, local[0] - step)


@once_per_index
def _ends(stamps: pd.DatetimeIndex) -> tuple[np.ndarray, str | None]:
    """Give the time at which each step ends, and the period that one covers."""
    calendar = Calendar(stamps[-1000:])
    return calendar.ends(stamps).to_numpy(), calendar.period


def reactions(events: pd.DataFrame, kinds: tuple[str, ...], steps: pd.Series) -> Shares:
    """Compute each step's share of each kind of event. A step without a return passes its events to the next."""
    rows = 1 + steps.to_numpy()[1:].nonzero()[0]
    # The step before the first return stands for all that came before, and takes no share.
    rows, (ends, period) = np.append(rows[:1] - 1, rows), _ends(steps.index)
    times = events.index.to_numpy()
    days, timing, kind_of = times.astype("datetime64[D]"), events["timing"].to_numpy(), events["event"].to_numpy()
    if period is None:
        early, late = times, np.where(times != days, times, days + 1)
    elif period == "D":
        early, late = days, days + 1
    else:
        early, late = np.busday_offset(days, 0, "forward"), np.busday_offset(days, 1, "backward")
    first, second = ends[rows].searchsorted([early, late], "right")

    is_uncertain, table = (timing == "unknown") & (first != second), np.zeros((len(steps), 2 * len(kinds)))
    for column, kind in enumerate(kinds):
        is_own, shares = kind_of == kind, np.zeros(len(rows) + 1)
        shares[first[is_own & is_uncertain]] = shares[second[is_own & is_uncertain]] = _UNCERTAIN_SHARE
        shares[np.where(timing == "after", second, first)[is_own & ~is_uncertain]] = 1
        shares[0] = 0
        table[rows, 2 * column] = shares[:-1]
        # The day after the first of two possible days is the second, which has its share already.
        table[rows[1:], 2 * column + 1] = shares[:-2] * (shares[1:-1] == 0)
    return table
