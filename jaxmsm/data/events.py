"""Match events to the returns that react to them, in the sample and in a forecast."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import is_list_like

from jaxmsm.data.calendar import Calendar, dates_of, once_per_index, trading_days_after
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.clock import MAX_OPENINGS, Clock, wall_seconds
from jaxmsm.data.dates import is_date, looks_like_time, parse_dates
from jaxmsm.data.numbers import is_missing
from jaxmsm.data.vocabulary import tokens, words_of
from jaxmsm.errors import InputError
from jaxmsm.frames import as_pandas
from jaxmsm.text import listing

Shares = Float[np.ndarray, "T columns"]
# An event whose timing is unknown puts this share on each of its two possible returns.
_UNCERTAIN_SHARE = 0.7
_MONTH = 30.4
_UNDATED = "events are matched by date, so the returns need dates; give a Series with an index of them."

_TIMINGS = {
    "unknown": words_of("unknown unspecified unconfirmed tns tbd tba not"),
    "after": words_of("after amc post postmarket afterhours aftermarket pm evening ac"),
    "before": words_of("before bmo pre premarket am morning bo during dmh dmt intraday"),
}

# An announcement from this hour of the exchange's day on comes after the close.
_CLOSE = 16

TIME_ZONE = r"(:\d\d(?:\.\d+)?|\d ?[AP]M)\s*(?:[A-Z]{1,4}T|UTC|Z|[-+]\d\d:?\d\d)$"


def as_event_table(given: Any) -> pd.DataFrame:
    """Build an event table from dates, a table like `read_events`'s, or a mapping of tickers to either."""
    given = as_pandas(given)
    if isinstance(given, pd.DataFrame) and str(given.index.name).lower() in ("date", "ticker", "timing"):
        given = given.reset_index(drop=given.index.name in given)
    if isinstance(given, Mapping) and "date" in given:
        given = pd.DataFrame(given)
    elif isinstance(given, Mapping) and given:
        tables = [as_event_table(dates).assign(ticker=ticker) for ticker, dates in given.items()]
        given = pd.concat(tables).fillna({"timing": "before"})
    if isinstance(given, pd.Series) and given.dtype == bool:
        given = given.index[given]
    if not isinstance(given, pd.DataFrame):
        given = pd.DataFrame({"date": pd.Series(list(given) if is_list_like(given) else [given], dtype=object)})
    table = given.rename(columns=lambda title: str(title).lower())
    if "date" not in table and not isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"A table of events needs a column named date; it has: {listing(list(given))}.")

    dates = (table["date"] if "date" in table else table.index.to_series()).reset_index(drop=True)
    if dates.dtype.kind != "M" and len(dates):
        dates = _parsed(dates)
    if dates is None or dates.isna().any():
        raise InputError(
            "events must hold dates, with none missing, such as ['2024-01-31']. To read a file, use read_events."
        )
    columns = {name: table[name].to_numpy() for name in ("ticker", "timing") if name in table}
    return checked_events(pd.DataFrame({"date": pd.DatetimeIndex(dates).tz_localize(None).as_unit("ns")} | columns))


def _parsed(cells: pd.Series) -> pd.Series | None:
    """Parse cells as dates in local time, or return None unless all are dates."""
    if not all(is_date(str(cell), None) for cell in cells):
        return None
    return parse_dates(cells.map(lambda cell: re.sub(TIME_ZONE, r"\1", str(cell))), None)


def timing_of(cell: Any) -> str | None:
    """Classify a cell as "before" or "after" the close, or "unknown". Return None if it is not a timing."""
    if pd.isna(cell) or is_missing(text := str(cell).strip()):
        return "unknown"
    if looks_like_time(text) and (hour := re.match(r"\d+", text)):
        hours = int(hour[0])
        if half := re.search(r"(?i)\d\s*([ap])\.?m", text):
            hours = hours % 12 + 12 * (half[1].lower() == "p")
        return "after" if hours >= _CLOSE else "before"
    words = set(tokens(text))
    return next((timing for timing, marks in _TIMINGS.items() if words & marks), None)


def checked_events(table: pd.DataFrame) -> pd.DataFrame:
    dates = table["date"]
    if "timing" in table:
        timings = table["timing"].map({cell: timing_of(cell) for cell in table["timing"].dropna().unique()})
        if len(odd := table["timing"][timings.isna() & table["timing"].notna()]):
            raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no timing; write before, after or unknown.")
        table["timing"] = timings.fillna("unknown").astype(object)
    elif (has_time := dates != dates.dt.normalize()).any():
        table["timing"] = np.where(has_time, np.where(dates.dt.hour >= _CLOSE, "after", "before"), "unknown")
    if "ticker" in table and len(blank := table.index[table["ticker"].isna() | (table["ticker"] == "")]):
        raise InputError(f"Row {blank[0]}: the event has no ticker; fill it in, or remove it.")
    return table.sort_values("date", kind="stable", ignore_index=True)


def steps_of(past: pd.Series | None, later: pd.Series) -> pd.Series:
    """Mark the steps that have a return, indexed by local time. Undated later steps get the next trading times."""
    if past is None:
        return pd.Series(np.append(False, ~np.isnan(later.to_numpy())), _with_step_before(later.index))

    dates, known = dates_of(later.index), dates_of(past.index)
    if known is None or known.isna().all():
        raise UnusableSeries(_UNDATED)
    undated = int(known.notna()[::-1].argmax())
    calendar = Calendar(known.dropna()[-1000:])
    local = known.dropna().tz_localize(None)
    if dates is None or dates.hasnans:
        stamps = local.append(_following(calendar, local, undated + len(later)))
    else:
        stamps = local.append([_following(calendar, local, undated), calendar.in_own_zone(dates).tz_localize(None)])
    rows = past[known.notna()], past.iloc[len(past) - undated :], later
    return pd.Series(~np.isnan(np.concatenate(rows, dtype=float)), stamps)


@once_per_index
def _with_step_before(index: pd.Index) -> pd.DatetimeIndex:
    dates = dates_of(index)
    if dates is None or dates.hasnans or dates.empty:
        raise UnusableSeries(_UNDATED)
    calendar, local = Calendar(dates[-1000:]), dates.tz_localize(None)
    step = pd.offsets.BDay() if calendar.period == "D" else pd.Timedelta(days=calendar.typical_days)
    return local.insert(0, local[0] - step)


@once_per_index
def _ends(stamps: pd.DatetimeIndex) -> tuple[np.ndarray, str | None]:
    """Give the time at which each step ends, and the period that one covers."""
    calendar = Calendar(stamps[-1000:])
    return calendar.ends(stamps).to_numpy(), calendar.period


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
    return pd.to_datetime(Clock.of(seconds, MAX_OPENINGS).read(seconds)[2].upcoming(count), unit="s")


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
