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
_DAY, _MONTH = pd.Timedelta(days=1), 30.4
# After this many dates, the next is overdue at this many times their longest gap.
_RECURRING, _OVERDUE = 8, 1.5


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
        steps = _steps(past, fresh)
        calendar = self._listed(given, fresh.name, labels) if rows.earlier is None else rows.earlier.pending["events"]
        shares = _shares(calendar, labels, steps)[-len(fresh) :]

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
        calendar, steps = earlier.pending[self.keyword], _steps(earlier.returns, pd.Series())
        stamps = steps.index
        for kind, own in news.groupby("event"):
            days, is_own = own.index.normalize(), (calendar["event"] == kind).to_numpy()
            unknown = own[~days.isin(calendar.index[is_own].normalize())]
            if len(missed := stamps[_shares(unknown, (kind,), steps)[:, 0] > 0]):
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
        calendar, steps = (
            rows.earlier.pending[self.keyword],
            _steps(rows.earlier.returns, pd.Series(np.zeros(rows.horizon))),
        )
        for kind in () if rows.may_guess else labels:
            _warn_if_run_out(kind, calendar.index[calendar["event"] == kind], steps.index[-1])
        return _shares(calendar, labels, steps)[-rows.horizon :]


def _warn_if_run_out(kind: str, dates: pd.DatetimeIndex, until: pd.Timestamp) -> None:
    """Of events that keep recurring."""
    if len(dates) >= _RECURRING and until - dates[-1] > _OVERDUE * dates[-_RECURRING:].diff().max():
        warn(
            f"The dates of {kind!r} end on {describe_date(dates[-1])}, so this forecast, to {describe_date(until)}, "
            "leaves out any later ones. Add them with update([], events=...), or --events.",
            DataWarning,
        )


def _steps(past: pd.Series | None, later: pd.Series) -> pd.Series:
    """Whether each step has a return, by its local time. Later ones without dates get the next trading times."""
    dates = dates_of(later.index)
    known = dates if past is None else dates_of(past.index)
    if known is None or known.isna().all() or (past is None and known.hasnans):
        raise UnusableSeries(
            "events are matched by date, so the returns need dates; give a Series with an index of them."
        )

    undated, calendar = int(known.notna()[::-1].argmax()), Calendar(known.dropna()[-1000:])
    local = known.dropna().tz_localize(None)
    if past is None:
        step = pd.offsets.BDay() if calendar.period == "D" else pd.Timedelta(days=calendar.typical_days)
        return pd.Series(np.r_[False, later.notna()], local.insert(0, local[0] - step))

    if dates is None or dates.hasnans:
        stamps = local.append(_following(calendar, local, undated + len(later)))
    else:
        stamps = local.append(_following(calendar, local, undated)).append(
            calendar.in_own_zone(dates).tz_localize(None)
        )
    return pd.Series(
        np.r_[past[known.notna()].notna(), past.iloc[len(past) - undated :].notna(), later.notna()], stamps
    )


def _following(calendar: Calendar, local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    if not count:
        return local[:0]
    if calendar.period == "D" and calendar.typical_days < 2:
        return trading_days_after(local, count)
    if calendar.period in ("D", "W"):
        return local[-1] + pd.to_timedelta(calendar.typical_days * np.arange(1, count + 1), "D")
    if calendar.period is not None:
        months = round(calendar.typical_days / _MONTH) * np.arange(1, count + 1)
        later = pd.DatetimeIndex([local[-1] + pd.DateOffset(months=int(each)) for each in months])
        return later + pd.offsets.MonthEnd(0) if local[-1].day > 24 else later
    seconds = wall_seconds(local)
    return pd.to_datetime(Clock.of(seconds, MOST_OPENINGS).read(seconds)[2].upcoming(count), unit="s")


def _shares(events: pd.DataFrame, kinds: tuple[str, ...], steps: pd.Series) -> Shares:
    """A row for each step. One without a return, such as a holiday, passes its events on to the next."""
    rows = 1 + steps.to_numpy()[1:].nonzero()[0]
    # The step before the first return stands for all that came before, and takes no share.
    rows, calendar = np.r_[rows[:1] - 1, rows], Calendar(steps.index[-1000:])
    ends, times, timing = calendar.ends(steps.index[rows]), events.index, events["timing"].to_numpy()
    if calendar.period is None:
        early, late = times, times.where(times != times.normalize(), times + _DAY)
    else:
        weekday = pd.offsets.Day if calendar.period == "D" else pd.offsets.BDay
        early, late = times.normalize() + weekday(0), times.normalize() + weekday(1)
    first, second = ends.searchsorted(early, "right"), ends.searchsorted(late, "right")

    is_either, columns = (timing == "unknown") & (first != second), []
    for kind in kinds:
        is_own, shares = (events["event"] == kind).to_numpy(), np.zeros(len(rows) + 1)
        shares[np.r_[first[is_own & is_either], second[is_own & is_either]]] = _EITHER
        shares[np.where(timing == "after", second, first)[is_own & ~is_either]] = 1
        shares[0] = 0
        # The day after the first of two possible days is the second, which has its share already.
        columns += [shares[:-1], np.r_[0, shares][:-2] * (shares[:-1] == 0)]

    table = np.zeros((len(steps), len(columns)))
    table[rows] = np.column_stack(columns)
    return table
