"""Convert other libraries' tables, such as polars and Arrow, to pandas. None of those libraries is required."""

from contextlib import suppress
from typing import Any

_NO_TABLES = ("pandas", "numpy", "builtins", "jax", "jaxlib")


def as_pandas(table: Any) -> Any:
    """Convert a foreign table to pandas, indexed by its first column of dates or else text. Pass anything else on."""
    if type(table).__module__.partition(".")[0] in _NO_TABLES:
        return table
    import narwhals as nw
    import pandas as pd

    if isinstance(table, pd.Series | pd.DataFrame):
        return table
    if type(table).__module__.startswith("pyarrow") and hasattr(table, "__arrow_c_array__"):
        table = _chunked(table)
    found = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return pd.Series(_values(found), name=found.name or None)
    if not isinstance(found, nw.DataFrame):
        return table

    frame = pd.DataFrame({name: _values(found[name]) for name in found.columns})
    dated = [name for name, kind in found.schema.items() if kind in (nw.Date, nw.Datetime)]
    if dated:
        return frame.set_index(dated[0])
    # Else a first column of text holds the labels: names, or dates that were not parsed.
    if len(found.columns) < 2 or found.schema.dtypes()[0] not in (nw.String, nw.Categorical, nw.Enum):
        return frame
    frame = frame.set_index(found.columns[0])
    with suppress(ValueError):
        if frame.index.str.match(r"\d{4}-\d\d-\d\d", na=False).all():
            frame.index = pd.to_datetime(frame.index, format="ISO8601")
    return frame


def as_column_or_table(given: Any) -> Any:
    """Convert as `as_pandas` does, but turn a foreign table of labels and one column of values into a Series."""
    table = as_pandas(given)
    is_series = table is not given and table.shape[1:] == (1,) and table.index.name is not None
    return table.iloc[:, 0] if is_series else table


def _chunked(batch: Any) -> Any:
    """Wrap an Arrow record batch or array as a table or chunked array, which is what Narwhals accepts."""
    import pyarrow as pa

    return pa.table(batch) if isinstance(batch, pa.RecordBatch) else pa.chunked_array([batch])


def _values(column: Any) -> Any:
    """Extract a column's values, and restore the time zone that NumPy drops in converting to UTC."""
    import pandas as pd

    zone = getattr(column.dtype, "time_zone", None)
    values = column.to_numpy()
    return values if zone is None else pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
