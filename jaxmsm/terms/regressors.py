"""The regressors of a fit, an update or a forecast, as a table on the right dates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_count
from jaxmsm.data.adapters import Rows, Source
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.series import as_column
from jaxmsm.errors import InputError
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_pandas
from jaxmsm.limits import MAX_REGRESSORS
from jaxmsm.text import listing


@dataclass(frozen=True)
class BySeries:
    """One regressor, already on the rows of each series of a panel."""

    name: str
    values: Mapping[Hashable, Any]


def _columns(x: Any, keyword: str) -> dict[str, Any]:
    """Unnamed ones are x0, x1, ..., as in arch."""
    x = as_pandas(x)
    if isinstance(x, pd.DataFrame | Mapping):
        pairs = [(name, as_pandas(column)) for name, column in x.items()]
    elif np.ndim(x) > 2:
        raise InputError(f"{keyword} must have a row per date and a column per regressor; got shape {np.shape(x)}.")
    else:
        pairs = list(enumerate(np.asarray(x).T)) if np.ndim(x) == 2 else [(getattr(x, "name", None) or 0, x)]

    columns = {f"x{name}" if isinstance(name, int) else str(name): column for name, column in pairs}
    if len(columns) < len(pairs):
        raise InputError(f"{keyword} has two columns of one name; rename one.")
    return columns


def regressor_names(x: Any, keyword: str = "x") -> tuple[str, ...]:
    if isinstance(x, BySeries):
        return (x.name,)
    names = () if x is None else tuple(_columns(x, keyword))
    check_count(f"The number of columns in {keyword}", len(names), x is not None, MAX_REGRESSORS)
    return names


def regressor_columns(x: Any, names: Sequence[str], keyword: str) -> dict[str, Any]:
    x = as_pandas(x)
    if np.ndim(x) == 1 and len(x) == len(names) > 1:  # One date's row.
        x = x.to_frame().T if isinstance(x, pd.Series) else [x]
    columns = _columns(x, keyword)
    if list(columns) == [f"x{position}" for position in range(len(names))] and set(columns) != set(names):
        columns = dict(zip(names, columns.values(), strict=True))
    if absent := [name for name in names if name not in columns]:
        raise InputError(f"{keyword} has no column {absent[0]!r}; it has: {listing(list(columns))}.")
    return {name: columns[name] for name in names}


def regressor_table(x: Any, rows: Rows, names: Sequence[str], keyword: str) -> Float[np.ndarray, "T P"]:
    columns = []
    for name, column in regressor_columns(x, names, keyword).items():
        what = f"The regressor {name!r}" + (f" of {keyword}" if keyword != "x" else "")
        try:
            values = as_column(column)
        except UnusableSeries as error:
            raise InputError(f"{what} must be one column of numbers.") from error
        columns.append(rows.complete(rows.aligned(values, hasattr(column, "iloc"), what), what))
    return np.column_stack(columns)


class Regressors(Source):
    keyword, field = "x", "regressors"

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        return {given.name: given.values[name]} if isinstance(given, BySeries) else given

    def rows(self, given: Any, rows: Rows, structure: Structure) -> Float[np.ndarray, "T P"] | None:
        if given is None and structure.regressors:
            raise InputError(
                f"The mean depends on {listing(structure.regressors)}; give their values {rows} as x= (--x)."
            )
        if given is not None and not structure.regressors:
            raise InputError("This fit was made without regressors, so leave out x.")
        return None if given is None else regressor_table(given, rows, structure.regressors, self.keyword)
