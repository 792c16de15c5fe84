"""Put other values beside a series' returns: by date, else by label, else by position."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.io.prices.series.conversion import describe_date


def on_dates_of(
    series: pd.Series, values: pd.Series, labelled: bool, what: str, calendar: pd.Index | None
) -> Float[np.ndarray, " T"]:
    """A value or NaN for each return. `calendar` is an index that shows their spacing, if they are too few to."""
    ours, theirs = dates_of(series.index), dates_of(values.index)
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
