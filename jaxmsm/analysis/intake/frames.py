"""Other libraries' tables, such as polars' and Arrow's, as pandas."""

from typing import Any

import pandas as pd


def as_pandas(table: Any) -> Any:
    """Its first column of dates or times becomes the index. Anything but such a table or column is left as it is."""
    if type(table).__module__.partition(".")[0] in ("pandas", "numpy", "builtins", "jax", "jaxlib"):
        return table
    import narwhals as nw

    found = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if not isinstance(found, nw.Series | nw.DataFrame) or isinstance(table, pd.Series | pd.DataFrame):
        return table
    if isinstance(found, nw.Series):
        return pd.Series(found.to_numpy(), name=found.name or None)

    frame = pd.DataFrame({name: found[name].to_numpy() for name in found.columns})
    dated = next((name for name, kind in found.schema.items() if kind in (nw.Date, nw.Datetime)), None)
    if dated is None:
        return frame
    dates = pd.DatetimeIndex(frame.pop(dated))
    zone = getattr(found.schema[dated], "time_zone", None)
    return frame.set_axis(dates if zone is None else dates.tz_localize("UTC").tz_convert(zone))
