"""Users' data as labelled float series."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.timeline import check_order, dates_of
from jaxmsm.errors import InputError, naming
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.frames import as_pandas
from jaxmsm.io.prices.spans import SPANNED, spanned_rows


def as_series(returns: Any, checked: bool = True) -> pd.Series:
    """A float64 copy, so that later changes to the input cannot reach a result.

    `checked=False` leaves the order to a caller that knows more about the dates.
    """
    returns = as_pandas(returns)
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
    dates = dates_of(returns.index)
    if checked:
        check_order(returns.index, dates)
    series = pd.Series(values, returns.index, name=returns.name)
    if SPANNED not in returns.attrs or not series.hasnans:
        return series
    return series[~spanned_rows(returns.attrs[SPANNED], series, dates)]


def as_column(values: Any) -> pd.Series:
    """Of values that come with returns. One number is one row, and a flag is 0 or 1."""
    is_flag = pd.api.types.is_bool_dtype(getattr(values, "dtype", None))
    return as_series([values] if np.ndim(values) == 0 else values * 1.0 if is_flag else values, checked=False)


def _floats(returns: Any) -> np.ndarray:
    if getattr(getattr(returns, "dtype", None), "kind", "f") in "McmbUS":
        raise TypeError(f"got {returns.dtype}")
    if isinstance(returns, pd.Series | pd.DataFrame):
        return returns.to_numpy(float, copy=True, na_value=np.nan)
    return np.ma.array(returns, dtype=float, copy=True).filled(np.nan)


def panel_members(panel: Any) -> dict[Hashable, Any]:
    panel = as_pandas(panel)
    if isinstance(panel, pd.DataFrame):
        if not panel.columns.is_unique:
            raise InputError(
                f"The panel has two columns named {panel.columns[panel.columns.duplicated()][0]!r}; rename one."
            )
        members = {name: panel[name] for name in panel}
    elif isinstance(panel, Mapping):
        members = {name: as_pandas(member) for name, member in panel.items()}
    elif getattr(panel, "ndim", None) == 2:
        members = dict(enumerate(np.asanyarray(panel).T))
    else:
        raise InputError(
            "panel must be a DataFrame, a mapping of names to series, or a 2-D array with a column per series."
        )
    if not members:
        raise InputError("The panel is empty; give at least one series.")
    return members


@contextmanager
def about(name: Hashable) -> Iterator[None]:
    """Say which series of a panel an error or a warning is about."""
    try:
        with naming(f"{name}: "):
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
