"""What an index says about time, whatever its type."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.dates import looks_like_date, looks_like_time, parse_labels
from jaxmsm.data.vocabulary import month_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.text import describe_date

_SAMPLE = 25
_PANEL_ADVICE = "If it holds several series, give each a column, with unstack() or pivot(), and use fit_many."


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as dates, with NaT where one is missing, or None if they are not dates."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.MultiIndex):
        levels = (dates_of(index.get_level_values(level)) for level in range(index.nlevels))
        return next((dates for dates in levels if dates is not None), None)
    if isinstance(index, pd.CategoricalIndex):
        return dates_of(pd.Index(index.to_numpy()))
    if isinstance(index, pd.RangeIndex):
        return None
    present = index.dropna()
    sample = present[:: max(1, len(present) // _SAMPLE)].tolist()
    if not sample:
        return None
    if pd.api.types.is_integer_dtype(index):
        return _compact_dates(index) if all(18000101 <= label <= 21991231 for label in sample) else None
    if 2 * sum(map(_is_date, sample)) <= len(sample):
        return None
    return parse_labels(["" if pd.isna(label) else _as_text(label) for label in index])


def _is_date(label: Any) -> bool:
    return isinstance(label, date | np.datetime64) or (isinstance(label, str) and looks_like_date(label.strip()))


def _as_text(label: Any) -> str:
    return label.isoformat() if isinstance(label, date) else str(label).strip()


def _compact_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """Whole numbers such as 20210104."""
    dates = pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce")
    return dates if (dates.isna() == index.isna()).all() else None


def is_ordinal(index: pd.Index) -> bool:
    """Whether labels that are not dates still have an order: numbers, or elapsed times."""
    return index.dtype.kind in "iufm"


def check_order(index: pd.Index, dates: pd.DatetimeIndex | None) -> None:
    """Refuse dates that run backwards. Labels that only hint at disorder get a warning."""
    if dates is None:
        _check_undated(index)
        return
    known = dates.dropna() if dates.hasnans else dates
    if not known.is_unique and _is_stacked(index):
        raise UnusableSeries(f"returns is a stacked panel, not one series. {_PANEL_ADVICE}")
    if not known.is_monotonic_increasing:
        fall = int(np.argmax(known[1:] < known[:-1]))
        remedy = "call sort_index() first"
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            remedy = f"convert them with pandas.to_datetime, and {remedy}"
        raise UnusableSeries(
            f"The dates of returns are not in increasing order: {describe_date(known[fall + 1])} follows "
            f"{describe_date(known[fall])}; {remedy}." + ("" if known.is_unique else f" {_PANEL_ADVICE}")
        )
    # Trades can share a stamp, and a second level can hold the time of day.
    if not known.is_unique and not any(map(_is_clock, _levels(index))):
        repeated = known[known.duplicated()]
        warn(
            "dates_repeated",
            DataWarning,
            "The date {date} is repeated ({count:,} repeats in all), and each row counts as a step of its own. Drop "
            "any duplicates. " + _PANEL_ADVICE,
            date=repeated[0],
            count=len(repeated),
        )


def _check_undated(index: pd.Index) -> None:
    if _is_stacked(index):
        raise UnusableSeries(f"returns is a stacked panel, not one series. {_PANEL_ADVICE}")
    if not index.dropna().is_unique:
        message = "The labels of returns repeat, and each row counts as a step of its own. "
        warn("labels_repeated", DataWarning, message + _PANEL_ADVICE)
    elif is_ordinal(index) and not index.dropna().is_monotonic_increasing:
        warn(
            "labels_unordered",
            DataWarning,
            "The labels of returns are not in increasing order, and the rows are taken as oldest first. If they are "
            "not, call sort_index(); if they are, reset_index(drop=True).",
        )


def _levels(index: pd.Index) -> list[pd.Index]:
    return list(index.remove_unused_levels().levels) if isinstance(index, pd.MultiIndex) else []


def _is_clock(level: pd.Index) -> bool:
    return level.dtype.kind == "m" or all(looks_like_time(str(label)) for label in level[:_SAMPLE])


def _is_stacked(index: pd.Index) -> bool:
    """Whether some level names several series, rather than dates, months or times of day."""
    return any(
        len(level) > 1
        and isinstance(level[0], str)
        and dates_of(level) is None
        and not _is_clock(level)
        and not all(re.fullmatch(r"Q[1-4]", str(label)) or month_of(str(label)) for label in level)
        for level in _levels(index)
    )


def position_of(index: pd.Index, start: Any) -> int:
    """An integer is a position, as in `arch`. Anything else is the first label to include."""
    try:
        position = int(start) if isinstance(start, int | np.integer) else _search(index, start)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"start must be a position, or a date in the series; got {start!r}.") from error
    if not -len(index) <= position < len(index):
        raise InputError(f"start = {start!r} lies outside the series, which has {len(index)} returns.")
    return position % len(index)


def _search(index: pd.Index, start: Any) -> int:
    dates = dates_of(index)
    if dates is None:
        if is_ordinal(index) and (index.dtype.kind == "m" or not isinstance(start, str)):
            return int(index.searchsorted(start))
        return index.tolist().index(start)
    if isinstance(index, pd.PeriodIndex):
        start = pd.Period(start, index.freq)
    moment = start.start_time if isinstance(start, pd.Period) else _moment(start, index)
    if moment.tz is None or dates.tz is None:
        moment = moment.tz_localize(None)
        dates = dates.tz_localize(None)
    later = dates >= moment
    return int(later.argmax()) if later.any() else len(index)


def _moment(start: Any, index: pd.Index) -> pd.Timestamp:
    if isinstance(start, str) and isinstance(index[0], str):
        # Among text dates, it is read with their order of day and month.
        labels = [_as_text(label) for label in index.dropna()]
        moment = parse_labels([*labels, start], settled_by=len(labels))[-1]
        if moment is not pd.NaT:
            return moment
    return pd.Timestamp(start)
