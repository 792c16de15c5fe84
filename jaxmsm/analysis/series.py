"""Users' data as labelled float series."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.io.reader import SPANS_GAPS


def as_series(returns: Any) -> pd.Series:
    """A float64 copy, so that later changes to the input cannot reach a result."""
    if isinstance(returns, pd.DataFrame) and returns.shape[1] == 1:
        returns = returns.iloc[:, 0]
    try:
        values = _floats(returns)
    except (TypeError, ValueError) as error:
        raise UnusableSeries(f"returns must be numbers ({error}). To read a file, use read_returns.") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise UnusableSeries(f"returns must be one series; got shape {values.shape}. For several, use fit_many.")
    if not isinstance(returns, pd.Series):
        return pd.Series(values)
    if (
        isinstance(returns.index, pd.DatetimeIndex | pd.PeriodIndex)
        and not returns.index.dropna().is_monotonic_increasing
    ):
        raise UnusableSeries("The dates of returns are not in increasing order; call sort_index() first.")
    series = pd.Series(values, returns.index, name=returns.name)
    return series.dropna() if returns.attrs.get(SPANS_GAPS) else series


def _floats(returns: Any) -> np.ndarray:
    if getattr(getattr(returns, "dtype", None), "kind", "f") in "McmbUS":
        raise TypeError(f"got {returns.dtype}")
    if isinstance(returns, pd.Series | pd.DataFrame):
        return returns.to_numpy(float, copy=True, na_value=np.nan)
    return np.ma.array(returns, dtype=float, copy=True).filled(np.nan)


def panel_members(panel: Any) -> dict[Hashable, Any]:
    if isinstance(panel, pd.DataFrame):
        if not panel.columns.is_unique:
            raise InputError(
                f"The panel has two columns named {panel.columns[panel.columns.duplicated()][0]!r}; rename one."
            )
        members = {name: panel[name] for name in panel}
    elif isinstance(panel, Mapping):
        members = dict(panel)
    elif getattr(panel, "ndim", None) == 2:
        members = dict(enumerate(np.asanyarray(panel).T))
    else:
        raise InputError(
            "panel must be a DataFrame, a mapping of names to series, or a 2-D array with a column per series."
        )
    if not members:
        raise InputError("The panel is empty; give at least one series.")
    return members


def continuation(earlier: pd.Series, later: pd.Series) -> pd.Series:
    """`later`, labelled so that it follows `earlier`."""
    known, given, count = earlier.index, later.index, len(later)
    if isinstance(known, pd.DatetimeIndex | pd.PeriodIndex) and type(given) is type(known):
        if (getattr(known, "tz", None) is None) != (getattr(given, "tz", None) is None):
            raise InputError("Either both the fit's dates and the new ones have a time zone, or neither.")
        if isinstance(given, pd.DatetimeIndex) and given.tz is not None:
            given = given.tz_convert(known.tz)
        if given[0] <= known[-1]:
            raise InputError(
                f"The new returns start at {given[0]}, but the fit already runs to {known[-1]}; pass only later ones."
            )
    elif pd.api.types.is_integer_dtype(known):
        if not (pd.api.types.is_integer_dtype(given) and given[0] > known[-1]):
            given = pd.RangeIndex(known[-1] + 1, known[-1] + 1 + count)
    elif isinstance(known, pd.DatetimeIndex | pd.PeriodIndex):
        # Without a frequency the new dates are unknown, and NaT says so.
        step = known.freq
        given = pd.Index(
            [pd.NaT if step is None else known[-1] + n * step for n in range(1, count + 1)], dtype=known.dtype
        )
    return later.set_axis(given.set_names(known.names) if given.nlevels == known.nlevels else given).rename(
        earlier.name
    )


def position_of(index: pd.Index, start: Any) -> int:
    """An integer is a position, as in `arch`. Anything else is the first label to include."""
    try:
        position = int(start) if isinstance(start, int | np.integer) else int(index.searchsorted(start))
    except (TypeError, ValueError) as error:
        raise InputError(f"start must be a position, or a date in the series; got {start!r}.") from error
    if not -len(index) <= position < len(index):
        raise InputError(f"start = {start!r} lies outside the series, which has {len(index)} returns.")
    return position % len(index)
