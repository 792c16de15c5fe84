"""Tables of other libraries, such as polars and Arrow, as pandas. None of them is required."""

from contextlib import suppress
from typing import Any

_NO_TABLES = ("pandas", "numpy", "builtins", "jax", "jaxlib")


def as_pandas(table: Any) -> Any:
    """Its first column of dates, or else of text, is the index. Anything that is no such table stays as it is."""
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
    """Where a library has no index, a labelled series is a table of two columns. It becomes a Series."""
    table = as_pandas(given)
    is_series = table is not given and table.shape[1:] == (1,) and table.index.name is not None
    return table.iloc[:, 0] if is_series else table


def _chunked(batch: Any) -> Any:
    """Narwhals takes Arrow's tables and chunked arrays, but not one piece of either."""
    import pyarrow as pa

    return pa.table(batch) if isinstance(batch, pa.RecordBatch) else pa.chunked_array([batch])


def _values(column: Any) -> Any:
    """NumPy has no time zones, and gives those times in UTC."""
    import pandas as pd

    zone = getattr(column.dtype, "time_zone", None)
    values = column.to_numpy()
    return values if zone is None else pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
