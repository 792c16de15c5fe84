"""Turn the chosen columns into each series' numbers, in date order and indexed by row number."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm import limits
from jaxmsm.data.numbers import find_decimal_mark, parse_numbers, sample_numbers
from jaxmsm.data.vocabulary import Role, is_open
from jaxmsm.errors import InputError
from jaxmsm.readers import crsp
from jaxmsm.readers.bars import overnight
from jaxmsm.readers.columns import Choice
from jaxmsm.readers.conversion import in_date_order
from jaxmsm.readers.evidence import ENOUGH
from jaxmsm.readers.layout import Column, Table


class Reading(NamedTuple):
    series: dict[str, pd.Series]
    simple_fractions: bool  # known to be simple returns, in fractions
    opens: Column | None  # beside a single column of closes
    remarks: list[str]

    def opening_gaps(self, name: str) -> pd.Series | None:
        """Percent log returns from each close to the next open."""
        if self.opens is None:
            return None
        closes = self.series[name].dropna()
        opens = sample_numbers(self.opens.cells[closes.index].to_frame())[:, 0]
        return 100 * np.log(np.where(opens > 0, opens, np.nan) / closes.shift())


def read_values(table: Table, choice: Choice, decimal: str | None, delimiter: str | None) -> Reading:
    chosen = set(choice.columns.values())
    _check_readable(list(choice.columns.values()))
    titles = {column.title.lower() for column in chosen}
    cells = {name: column.cells for name, column in choice.columns.items()}
    coded = False
    if titles <= set(crsp.RETURNS):
        coded = any(column.isin(crsp.LETTER_CODES).any() for column in cells.values())
        cells = {name: x.mask(x.isin(crsp.LETTER_CODES), "") if coded else x for name, x in cells.items()}
    others = [column.cells for column in table.columns if column.numeric and column not in chosen]
    decimal = decimal or find_decimal_mark(list(cells.values()), others, delimiter)
    series = {name: parse_numbers(cells[name], decimal, column.label) for name, column in choice.columns.items()}
    remarks = []
    if titles <= set(crsp.PRICES):
        if midpoints := sum((values < 0).sum() for values in series.values()):
            remarks.append(f"{midpoints:,} negative prices are CRSP's bid-ask midpoints, so their size was used")
        series = {name: values.abs().replace(0, np.nan) for name, values in series.items()}
    elif min(column.role for column in chosen) >= Role.RETURN:
        cleaned = {name: crsp.without_codes(values) for name, values in series.items()}
        coded |= any(cleaned[name].count() < series[name].count() for name in series)
        series = cleaned
    from_crsp = titles <= set(crsp.RETURNS) and (coded or crsp.is_crsp(column.title for column in table.columns))
    # A researcher may have turned them into percent, and kept the titles.
    simple_fractions = from_crsp and all(
        values.abs().median() < 0.2 or not values.count() for values in series.values()
    )
    opens = [column for column in table.columns if column.numeric and is_open(column.title) and column not in chosen]
    opening = opens[0] if len(opens) == len(chosen) == 1 else None
    if choice.tickers is not None:
        (values,) = series.values()
        series = {str(name): rows for name, rows in values[choice.tickers.index].groupby(choice.tickers, sort=False)}
    elif table.dates is None and opening is not None and _runs_backwards(opening, *series.values()):
        series = {name: values[::-1] for name, values in series.items()}
        remarks.append("each open is near the close below it, so the rows were taken as newest first")
    ordered = {name: in_date_order(name, values, table.dates) for name, values in series.items()}
    return Reading(ordered, simple_fractions, opening, remarks)


def _check_readable(chosen: list[Column]) -> None:
    if len(chosen[0].cells) > limits.MAX_OBSERVATIONS:
        raise InputError(f"The table has over {limits.MAX_OBSERVATIONS:,} rows, the limit; split it.")
    for column in chosen:
        if column.uncomputed:
            raise InputError(
                f"Column {column.label!r} holds formulas with no saved values. Open the workbook in a spreadsheet "
                "and save it, or choose another column with --column."
            )


def _runs_backwards(opening: Column, closes: pd.Series) -> bool:
    rows = np.column_stack([sample_numbers(opening.cells.head(2000).to_frame())[:, 0], closes.head(2000)])
    rows = rows[(rows > 0).all(1)]
    return len(rows) > 2 * ENOUGH and overnight(*rows[::-1].T) < 0.6 * overnight(*rows.T)
