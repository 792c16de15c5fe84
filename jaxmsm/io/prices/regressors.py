"""A table of regressors. Its values are taken as they stand."""

from collections.abc import Sequence

import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.prices.files.sources import Source
from jaxmsm.io.prices.reader import blaming, open_table
from jaxmsm.io.prices.series.conversion import in_date_order
from jaxmsm.io.text import listing


def read_regressors(path: Source, wanted: Sequence[str] | None) -> pd.DataFrame:
    """By date, from the columns with these titles, or else from every column of numbers."""
    opened = open_table(path)
    dates, columns = opened.table.dates, [column for column in opened.table.columns if column.numeric]
    labels = [column.label for column in columns]
    with blaming(opened.origin):
        if dates is None:
            raise InputError("Regressors are matched by date, and no column of dates was found.")
        if unknown := [name for name in wanted or labels if labels.count(name) != 1]:
            raise InputError(
                f"There is not exactly one column of numbers titled {unknown[0]!r}, in: {listing(labels)}."
            )
        found = {
            name: in_date_order(name, opened.numbers(columns[labels.index(name)]), dates) for name in wanted or labels
        }
    return pd.DataFrame(
        {name: values.set_axis(pd.DatetimeIndex(dates[values.index])) for name, values in found.items()}
    )
