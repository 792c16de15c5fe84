"""The regressors of a fit, an update or a forecast, as a table on the right dates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.alignment import last_date, on_dates_of, rows_after
from jaxmsm.analysis.intake.frames import as_pandas
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing
from jaxmsm.limits import MAX_REGRESSORS, check_count

Regressors = Float[np.ndarray, "T P"] | None


def _columns(x: Any) -> dict[str, Any]:
    """Unnamed ones are x0, x1, ..., as in arch."""
    x = as_pandas(x)
    if isinstance(x, pd.DataFrame | Mapping):
        pairs = list(x.items())
    elif np.ndim(x) > 2:
        raise InputError(f"x must have a row per date and a column per regressor; got shape {np.shape(x)}.")
    else:
        pairs = list(enumerate(np.asarray(x).T)) if np.ndim(x) == 2 else [(getattr(x, "name", None) or 0, x)]
    columns = {f"x{name}" if isinstance(name, int) else str(name): column for name, column in pairs}
    if len(columns) < len(pairs):
        raise InputError("x has two columns of one name; rename one.")
    return columns


def regressor_names(x: Any) -> tuple[str, ...]:
    names = () if x is None else tuple(_columns(x))
    check_count("The number of columns in x", len(names), x is not None, MAX_REGRESSORS)
    return names


def _chosen(x: Any, names: Sequence[str], need: str) -> list[tuple[str, pd.Series, bool]]:
    """Each regressor's name, values, and whether they came with labels."""
    if not names and x is not None:
        raise InputError("This fit was made without regressors, so leave out x.")
    if x is None:
        if names:
            raise InputError(f"The mean depends on {listing(names)}; give {need} as x= (--x).")
        return []
    x = as_pandas(x)
    if np.ndim(x) == 1 and len(x) == len(names) > 1:  # One date's row.
        x = x.to_frame().T if isinstance(x, pd.Series) else [x]
    columns, chosen = _columns(x), []
    if len(columns) == len(names) and all(name == f"x{position}" for position, name in enumerate(columns)):
        columns = dict(zip(names, columns.values(), strict=True)) if set(columns) != set(names) else columns
    for name in names:
        if name not in columns:
            raise InputError(f"x has no column {name!r}; it has: {listing(list(columns))}.")
        column: Any = columns[name] if np.ndim(columns[name]) else [columns[name]]
        is_flag = pd.api.types.is_bool_dtype(getattr(column, "dtype", None))
        try:
            chosen.append(
                (name, as_series(column * 1.0 if is_flag else column, checked=False), hasattr(column, "iloc"))
            )
        except UnusableSeries as error:
            raise InputError(f"The regressor {name!r} must be one column of numbers.") from error
    return chosen


def regressors_for(
    series: pd.Series, x: Any, names: Sequence[str], calendar: pd.Index | None = None, skip: int = 0
) -> Regressors:
    """For the returns after the first `skip`. Only a missing return may lack them."""
    columns = []
    for name, values, labelled in _chosen(x, names, "their values on the new dates"):
        columns.append(
            column := on_dates_of(series, values, labelled, f"The regressor {name!r}", calendar, skip)[skip:]
        )
        if (bad := ~np.isfinite(column) & series.notna().to_numpy()[skip:]).any():
            raise UnusableSeries(
                f"The regressor {name!r} is missing or infinite at {describe_date(series.index[skip + bad.argmax()])}, "
                f"and for {bad.sum():,} returns in all. Fill it in, or drop those returns."
            )
    return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0) if columns else None


def regressors_ahead(known: pd.Index, x: Any, names: Sequence[str], horizon: int) -> Regressors:
    """With dates, the first rows after the `known` ones. Without, there must be one row a step."""
    columns = []
    for name, values, _ in _chosen(x, names, f"their values for the {horizon} step{'s' * (horizon > 1)} ahead"):
        where = ""
        if (later := rows_after(known, values, horizon, f"The regressor {name!r}")) is not None:
            values, where = later, f" after {last_date(known)}"
        if len(values) != horizon or not np.isfinite(values).all():
            raise InputError(
                f"The regressor {name!r} has {np.isfinite(values).sum():,} values{where}, for a horizon of {horizon}; "
                "give one for each step ahead."
            )
        columns.append(values.to_numpy())
    return np.column_stack(columns) if columns else None
