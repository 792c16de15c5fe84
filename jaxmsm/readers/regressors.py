"""Tables of regressors and of implied volatility. Their values are taken as they stand."""

from collections.abc import Sequence

import pandas as pd

from jaxmsm.data.vocabulary import tokens, words_of
from jaxmsm.errors import InputError
from jaxmsm.readers.columns import choose
from jaxmsm.readers.conversion import in_date_order
from jaxmsm.readers.reader import assemble, blaming, open_table
from jaxmsm.readers.sources import Source
from jaxmsm.readers.values import read_values
from jaxmsm.text import listing

_IMPLIED = words_of("implied iv vix")


def read_regressors(path: Source, wanted: Sequence[str] | None) -> pd.DataFrame:
    """By date, from the columns with these titles, or else from every column of numbers."""
    opened = open_table(path)
    dates = opened.table.dates
    columns = [column for column in opened.table.columns if column.numeric]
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


def read_implied(path: Source, wanted: Sequence[str] | None) -> pd.DataFrame:
    """Levels, from the columns with these titles; or else the one titled as implied, or what `read_returns` takes."""
    opened = open_table(path)
    table = opened.table
    titled = [column.label for column in table.columns if column.numeric and _IMPLIED & set(tokens(column.title))]
    with blaming(opened.origin):
        if table.dates is None:
            raise InputError("Implied volatility is matched by date, and no column of dates was found.")
        try:
            choice = choose(table, wanted or (titled if len(titled) == 1 else []))
        except InputError as error:
            raise InputError(str(error).replace("--column (column= in Python)", "--implied-column")) from error
        series = read_values(table, choice, opened.decimal, opened.delimiter).series
        if not any(values.count() for values in series.values()):
            raise InputError(f"The implied volatility {listing(list(series))} has no values.")
        return assemble(series, series, table.dates)
