"""Put events on the returns that react to them. The calendar is kept, since its dates may lie ahead."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.continuation import Observed
from jaxmsm.analysis.intake.series import as_pandas
from jaxmsm.analysis.intake.sources import Ahead, Beside, DriverSource
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.covariates.clock import MOST_OPENINGS, Clock, wall_seconds
from jaxmsm.covariates.holidays import trading_days_after
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.estimation.specification import Specification
from jaxmsm.io.prices.cells.vocabulary import subject_of
from jaxmsm.io.prices.events import as_event_table
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing
from jaxmsm.limits import MAX_REGRESSORS, check_count
from jaxmsm.model.factors.events import Events

Shares = Float[np.ndarray, "T columns"]
# Of an event whose timing is unknown, on each of its two possible returns.
_EITHER = 0.7
_DAY = pd.Timedelta(days=1)


def _kinds(given: Any, only: tuple[str, ...] = ()) -> dict[str, pd.DataFrame]:
    """A table of each. Dates with no name belong to the `only` kind that a fit has."""
    if isinstance(given, Mapping):
        return {str(kind): as_event_table(as_pandas(dates)) for kind, dates in given.items()}
    if len(only) > 1:
        raise InputError(f"This fit has the events {listing(only)}; say which these are, as in events={{name: dates}}.")
    table = as_event_table(as_pandas(given))
    return {only[0] if only else "event" if list(table) == ["date"] else "earnings": table}


def _once_each(calendar: pd.DataFrame) -> pd.DataFrame:
    """The last word on an event stands."""
    is_repeat = calendar.reset_index().duplicated(["date", "event"], keep="last").to_numpy()
    return calendar[~is_repeat].sort_index(kind="stable")


def _spelling(ticker: Hashable) -> str:
    return re.sub(r"[\W_]+", "-", str(ticker).upper()).strip("-")


class EventCalendar(DriverSource):
    driver = Events

    def labels(self, given: Any) -> tuple[str, ...]:
        kinds = tuple(_kinds(given))
        check_count("The number of kinds in events", len(kinds), 1, MAX_REGRESSORS // 2)
        return kinds

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        """In a panel, an asset such as a fund may have none of a calendar's tickers."""
        if isinstance(given, Mapping):
            return {kind: self.share(dates, name, alone) for kind, dates in given.items()}
        table = as_event_table(as_pandas(given))
        if "ticker" not in table:
            return table

        tickers, subject = table["ticker"].unique(), subject_of(name) if isinstance(name, str) else name
        own = [ticker for ticker in tickers if _spelling(ticker) in (_spelling(name), _spelling(subject))]
        is_unnamed = not subject or str(subject).startswith("column ")
        if alone and not own and len(tickers) > (1 if is_unnamed else 0):
            raise UnusableSeries(
                f"events has no ticker {name!r}; it has: {listing(list(tickers))}. Name the returns after theirs, or "
                "pass only its rows, without that column."
            )
        return table[table["ticker"].isin(own or (tickers if alone else []))].drop(columns="ticker")

    def read(self, given: Any, rows: Beside, labels: tuple[str, ...]) -> tuple[Shares, pd.DataFrame]:
        fresh, past = rows.returns.iloc[rows.skip :], None if rows.earlier is None else rows.earlier.returns
        stamps = _stamps(past, dates_of(fresh.index), len(fresh))
        calendar = self._listed(given, fresh.name, labels) if rows.earlier is None else rows.earlier.pending["events"]
        shares = _shares(calendar, labels, stamps)[-len(fresh) :]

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
            own = self.share(table, name, True).set_index("date")
            tables.append(pd.DataFrame({"event": kind, "timing": own.get("timing", "before")}, own.index))
        return _once_each(pd.concat(tables))

    def revised(self, given: Any, earlier: Observed, spec: Specification) -> pd.DataFrame:
        """A fit's calendar, with a later one's dates."""
        news = self._listed(given, earlier.returns.name, self._labels_in(spec, given) or ())
        calendar, stamps = earlier.pending[self.keyword], _stamps(earlier.returns, None, 0)
        for kind, own in news.groupby("event"):
            days, is_own = own.index.normalize(), (calendar["event"] == kind).to_numpy()
            unknown = own[~days.isin(calendar.index[is_own].normalize())]
            if len(missed := stamps[_shares(unknown, (kind,), stamps)[:, 0] > 0]):
                warn(
                    f"The fit has passed some of the new {kind!r} dates, such as {describe_date(missed[-1])}, and goes "
                    "on without them; fit again to use them.",
                    DataWarning,
                )
            # A date ahead that the new calendar covers but lacks has been moved.
            known_days = calendar.index.normalize()
            calendar = calendar[
                ~(is_own & (known_days > stamps[-1]) & (known_days >= days[0]) & (known_days <= days[-1]))
            ]
        return _once_each(pd.concat([calendar, news]))

    def future(self, given: Any, rows: Ahead, labels: tuple[str, ...]) -> Shares:
        stamps = _stamps(rows.earlier.returns, None, rows.horizon)
        return _shares(rows.earlier.pending[self.keyword], labels, stamps)[-rows.horizon :]


def _stamps(past: pd.Series | None, dates: pd.DatetimeIndex | None, count: int) -> pd.DatetimeIndex:
    """Local times for some `past` returns and `count` more. Those without dates get the next trading times."""
    known = dates if past is None else dates_of(past.index)
    if known is None or known.isna().all() or (past is None and known.hasnans):
        raise UnusableSeries(
            "events are matched by date, so the returns need dates; give a Series with an index of them."
        )

    undated, known = int(known.notna()[::-1].argmax()), known.dropna()
    calendar = Calendar(known[-1000:])
    if past is None:
        step = pd.offsets.BDay() if calendar.period == "D" else pd.Timedelta(days=calendar.typical_days)
        return known.tz_localize(None).insert(0, known[0].tz_localize(None) - step)
    if dates is not None and not dates.hasnans:
        dates = calendar.in_own_zone(dates).tz_localize(None)
        return known.tz_localize(None).append(_following(calendar, known, undated)).append(dates)
    return known.tz_localize(None).append(_following(calendar, known, undated + count))


def _following(calendar: Calendar, known: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    local = known.tz_localize(None)
    if not count:
        return local[:0]
    if calendar.period == "D" and calendar.typical_days < 2:
        return trading_days_after(local, count)
    if calendar.period is not None:
        return pd.period_range(local[-1], periods=count + 1, freq=calendar.period)[1:].to_timestamp()
    seconds = wall_seconds(local)
    return pd.to_datetime(Clock.of(seconds, MOST_OPENINGS).read(seconds)[2].upcoming(count), unit="s")


def _shares(events: pd.DataFrame, kinds: tuple[str, ...], stamps: pd.DatetimeIndex) -> Shares:
    """A row for each stamp. The first stands for all that came before, and takes no share."""
    period, times, timing = Calendar(stamps[-1000:]).period, events.index, events["timing"].to_numpy()
    if period is None:
        ends, has_time = stamps, times != times.normalize()
        early, late = times, times.where(has_time, times + _DAY)
    else:
        ends, early = stamps.to_period(period).end_time, times.normalize()
        late = early + (_DAY if period == "D" else pd.offsets.BDay())
    first, second = ends.searchsorted(early, "right"), ends.searchsorted(late, "right")

    is_either, columns = (timing == "unknown") & (first != second), []
    for kind in kinds:
        is_own, shares = (events["event"] == kind).to_numpy(), np.zeros(len(stamps) + 1)
        shares[np.r_[first[is_own & is_either], second[is_own & is_either]]] = _EITHER
        shares[np.where(timing == "after", second, first)[is_own & ~is_either]] = 1
        shares[0] = 0
        # The day after the first of two possible days is the second, which has its share already.
        columns += [shares[:-1], np.r_[0, shares[:-2]] * (shares[:-1] == 0)]
    return np.column_stack(columns)
