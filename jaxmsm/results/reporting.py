"""Define what a report shows, and compute the parts that a fit and a portfolio share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_type
from jaxmsm.data.calendar import dates_of
from jaxmsm.data.table import Table
from jaxmsm.data.trading_days import Schedule
from jaxmsm.errors import Message, ShortSampleWarning, ZeroReturnsWarning, by_code
from jaxmsm.inference.risk import Tails, historical_tails, levels_for
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.statistics import MIN_DATES, risk_test_table
from jaxmsm.results.updating import JUMPS, standing_jumps
from jaxmsm.terms.events import Events
from jaxmsm.text import describe_date

Fits = Mapping[str, Fitted]  # by the label that a reader sees

HISTORY = 1000  # dates
_EVENT_DAYS = 31
_BASELINE = "historical simulation"
_LISTED_APART = 5
# Nearly every fit has such a note, which says nothing of its risk and would bury those that do.
_OF_STANDARD_ERRORS = ("prior_dominates", "near_bound", "on_bound")
# An earlier update's warning of these kinds still bears on today's risk.
_LASTING = (*JUMPS, "breach_run", "other_units", "close_not_modelled", "cash_moved", "rate_inverted")
# These notes only describe the model. Any other that is not raised as a warning tells of a fit that fell short.
_DESCRIPTIVE = ("cash", "currency_pegged", "asset_failed")
_UNITS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


class Warnings(NamedTuple):
    today: list[str]  # those that bear on today's risk
    others: list[str]


class Period(NamedTuple):
    """This is the time that a report's risk is for."""

    unit: str  # of one step, such as "day"
    dates: Sequence[Any]  # of the steps ahead, if the returns have dates


class Change(NamedTuple):
    since: Any
    parts: pd.DataFrame  # by asset: its part in the one-step VaR before and now, and the causes of the change
    has_trades: bool  # whether the earlier VaR is that of other holdings


class Scenario(NamedTuple):
    title: str | None
    shocks: Mapping[Hashable, float]  # as changes in price
    dates: str | None  # of a replay
    table: pd.DataFrame  # as from `stress` or `replay`


class Holdings(NamedTuple):
    """These are the parts of a page that only a portfolio has."""

    parts: pd.DataFrame  # by asset: what is held, and its part of the risk at the last horizon
    long: float
    short: float
    expected: float | None  # the gain that a lead has settled already, if there is one
    change: Change | None
    currencies: pd.DataFrame | None
    scenarios: Sequence[Scenario]


@dataclass(frozen=True, eq=False)
class Page:
    title: str
    model: str
    units: str | None  # "money", "percent" or "fraction"; None if they are unknown
    meaning: str  # a sentence that says what the losses measure
    period: Period
    risk: pd.DataFrame  # by level and horizon. The rest of the page uses the first level.
    events: pd.DataFrame | None
    history: pd.DataFrame
    unfitted_dates: int  # the latest dates, which came after the fit
    tests: pd.DataFrame
    warnings: Warnings
    params: pd.Series
    currency: str | None = None
    holdings: Holdings | None = None

    @property
    def alpha(self) -> float:
        return self.risk.index[0][0]


def period_ahead(tables: Sequence[Table], horizon: int) -> Period:
    """Find the next dates on which any of some calendars trades. The tables differ only in those."""
    schedules = [schedule for table in tables if (schedule := Schedule.of(table)) is not None]
    if not schedules:
        return Period("step", [])
    spacing = schedules[0].spacing
    is_regular = schedules[0].is_daily or spacing.period not in (None, "D")
    unit = _UNITS.get(str(spacing.period), "step") if is_regular else "step"
    if spacing.period is None:
        unit = f"{spacing.typical_days * 1440:.3g}-minute bar"
    return Period(unit, sorted({date for schedule in schedules for date in schedule.following(horizon)})[:horizon])


def history_and_tests(gains: pd.Series, tails: Tails, alpha: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the recent history of the VaR, and its tests. `tails` are those of the last of the `gains`."""
    shown = gains.iloc[-len(tails) :]
    history = pd.DataFrame({"return": shown.to_numpy(), "value_at_risk": tails[:, 0, 0]}, shown.index)
    tests = risk_test_table({"the model": tails}, shown.to_numpy(), alpha, seed).droplevel("model")
    both = {_BASELINE: _baseline(gains.to_numpy(), alpha)[-len(tails) :], "the model": tails}
    tests.loc["fz0"] = risk_test_table(both, shown.to_numpy(), alpha, seed).loc["the model", "fz0"]
    return history, tests


def _baseline(gains: Float[np.ndarray, " T"], alpha: float) -> Tails:
    levels = levels_for(alpha)
    seen = np.flatnonzero(np.isfinite(gains))[-2 * HISTORY :]
    split = max(len(seen) - HISTORY, min(250, len(seen) // 2))
    tails = np.full((len(gains), len(levels), 2), np.nan)
    if split >= MIN_DATES:
        tails[seen[split:]] = historical_tails(gains[seen], split, levels)
    return tails


def _own_events(label: str, fit: Fitted) -> pd.DataFrame | None:
    """List the events whose return is still to come, with what each multiplies that return's volatility by."""
    calendar = fit.history[-1].pending.get(Events.keyword)
    dates = dates_of(fit.returns.dropna().index)
    if calendar is None or dates is None or (events := fit.terms.find(Events)) is None:
        return None
    effects = {kind: np.exp(fit.estimate.params[kind] / 2) for kind in events.labels}

    last = dates.dropna().tz_localize(None)[-1]
    days = calendar.index.normalize()
    is_tonight = (days == last.normalize()) & (calendar["timing"] != "before").to_numpy()
    is_later = calendar.index > last if last != last.normalize() else days > last
    ahead = calendar[is_tonight | is_later].rename_axis("date").reset_index()
    return ahead.assign(asset=label, since=last, multiple=ahead["event"].map(effects))


def events_ahead(fits: Fits) -> pd.DataFrame | None:
    """List the next month's events, or if there are none the first after it. Give None if no fit has a calendar."""
    tables = [table for label, fit in fits.items() if (table := _own_events(label, fit)) is not None]
    if not tables:
        return None
    events = pd.concat(tables, ignore_index=True).sort_values(["date", "event"], kind="stable")
    is_near = events["date"] <= events["since"].max() + pd.Timedelta(days=_EVENT_DAYS)
    return events[is_near | (events["date"] == events["date"].min())]


def steps_to(fit: Fitted, events: pd.DataFrame, most: int) -> list[tuple[int, int]]:
    """Count the steps before the first and the last that may react to each event, up to `most`."""
    schedule = cast(Schedule, Schedule.of(fit.table))
    ends, dates = schedule.spacing.ends(schedule.following(most)), pd.DatetimeIndex(events["date"])
    on_the_day, after = ends.searchsorted(dates), ends.searchsorted(dates.normalize() + pd.Timedelta(days=1))
    first = np.where(events["timing"] == "after", after, on_the_day)
    return list(zip(first.tolist(), np.where(events["timing"] == "before", on_the_day, after).tolist(), strict=True))


def warnings_of(fits: Fits, notes: Iterable[Any], others: Iterable[Message], last_date: Any) -> Warnings:
    """Sort the user's notes, the `others` and the fits' own warnings by whether they bear on today's risk."""
    check_type("notes", notes, Iterable, "a list of sentences")
    own = [message.about(label) for label, fit in fits.items() for message in _own_warnings(fit)]
    kept = {*own, *(message.changed(series=None) for message in own)}
    given = [notes] if isinstance(notes, str) else list(notes)
    general = [each for each in dict.fromkeys((*given, *others)) if each not in kept]
    latest = {describe_date(date) for date in (last_date, *(fit.history[-1].index[-1] for fit in fits.values()))}

    def is_current(message: Any) -> bool:
        if not isinstance(message, Message):
            return True
        if message.update is not None:
            return message.update in latest or message.code in _LASTING
        return message.code not in _DESCRIPTIVE and message.category not in (ShortSampleWarning, ZeroReturnsWarning)

    def lines(is_wanted: bool) -> list[str]:
        first = [str(each) for each in general if is_current(each) == is_wanted]
        return list(
            dict.fromkeys([*first, *_grouped([each for each in own if is_current(each) == is_wanted], len(fits))])
        )

    return Warnings(lines(True), lines(False))


def _grouped(own: Iterable[Message], fits: int) -> list[str]:
    """Put the fits' warnings into words. One stands for many of a kind."""
    lines = []
    for group in by_code(own):
        shown, rest = (group, []) if len(group) <= _LISTED_APART or fits == 1 else (group[:1], group[1:])
        likewise = f" Likewise for {', '.join(dict.fromkeys(str(each.series) for each in rest))}." if rest else ""
        lines += [str(each if fits > 1 else each.changed(series=None)) + likewise for each in shown]
    return lines


def _own_warnings(fitted: Fitted) -> list[Message]:
    fit = fitted.estimate
    standing = standing_jumps(fitted)
    notes = [note for note in fit.notes if note.code not in (*_OF_STANDARD_ERRORS, *JUMPS) or note in standing]
    stopped = (
        [Message(fit.status, None, "{text}", text=fit.message)] if fit.status not in ("converged", "evaluated") else []
    )
    known = {note.code for note in notes if note.update is None}
    return list(dict.fromkeys([*notes, *(each for each in (*stopped, *fitted.old_faults()) if each.code not in known)]))
