"""Put other values beside a series' returns: by date, else by label, else by position."""

from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.io.prices.series.conversion import describe_date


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
