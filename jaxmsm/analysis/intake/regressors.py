"""The regressors of a fit, an update or a forecast, as a table on the right dates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.series import as_column, as_pandas
from jaxmsm.analysis.intake.sources import Rows, Source
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.estimation.specification import Specification
from jaxmsm.io.text import listing
from jaxmsm.limits import MAX_REGRESSORS, check_count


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


def _chosen(x: Any, names: Sequence[str]) -> dict[str, Any]:
    x = as_pandas(x)
    if np.ndim(x) == 1 and len(x) == len(names) > 1:  # One date's row.
        x = x.to_frame().T if isinstance(x, pd.Series) else [x]
    columns = _columns(x)
    if list(columns) == [f"x{position}" for position in range(len(names))] and set(columns) != set(names):
        columns = dict(zip(names, columns.values(), strict=True))
    if absent := [name for name in names if name not in columns]:
        raise InputError(f"x has no column {absent[0]!r}; it has: {listing(list(columns))}.")
    return {name: columns[name] for name in names}


class Regressors(Source):
    keyword, field = "x", "regressors"

    def rows(self, given: Any, rows: Rows, spec: Specification) -> Float[np.ndarray, "T P"] | None:
        if given is None and spec.regressors:
            raise InputError(f"The mean depends on {listing(spec.regressors)}; give their values {rows} as x= (--x).")
        if given is not None and not spec.regressors:
            raise InputError("This fit was made without regressors, so leave out x.")

        columns = []
        for name, column in _chosen(given, spec.regressors).items() if spec.regressors else ():
            what = f"The regressor {name!r}"
            try:
                values = as_column(column)
            except UnusableSeries as error:
                raise InputError(f"{what} must be one column of numbers.") from error
            columns.append(rows.complete(rows.aligned(values, hasattr(column, "iloc"), what), what))
        return np.column_stack(columns) if columns else None
