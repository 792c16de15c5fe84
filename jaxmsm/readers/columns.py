"""Choose the columns to read, and name their series."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxmsm.data.vocabulary import Role, fold, is_time_of_day, subject_of
from jaxmsm.errors import InputError
from jaxmsm.readers.layout import Column, Table
from jaxmsm.readers.preference import ask_for_column, preferred
from jaxmsm.text import listing


class Choice(NamedTuple):
    columns: dict[str, Column]  # by series name
    tickers: pd.Series | None  # of each row, in a long table
    remarks: list[str]

    def column_of(self, name: str) -> Column:
        """In a long table, one serves all."""
        return self.columns.get(name, next(iter(self.columns.values())))


def choose(table: Table, wanted: Sequence[str]) -> Choice:
    """`wanted` may mix titles ("Open"), series ("GOOGL") and positions ("5")."""
    ticker = ticker_column(table)
    numeric = [column for column in table.columns if column.numeric and column is not ticker]
    if not numeric:
        raise InputError("No column of numbers was found; the file should hold prices or returns.")
    titled = [column for name in wanted for column in _matching(name, numeric)]
    subjects = [name for name in wanted if not _matching(name, numeric)]
    tickers = None if ticker is None else _spelled_alike(ticker.cells.astype(str))
    chosen, remarks = (list(dict.fromkeys(titled)), []) if titled else preferred(numeric, table.dates, tickers)
    named = _name(chosen)
    if tickers is not None and len(chosen) > 1:
        raise ask_for_column("A table with a ticker on each row needs one column of values.", chosen)
    available = list(named) if tickers is None else tickers.unique().tolist()
    kept: list[str] = []
    for name in subjects:
        matches = [name] if name in available else [each for each in available if fold(each) == fold(name)]
        if not matches:
            known = dict.fromkeys([*available, *(column.title for column in numeric if column.title)])
            raise InputError(f"There is no column of numbers or series {name!r}; there are: {listing(list(known))}.")
        kept += matches
    if kept and tickers is not None:
        tickers = tickers[tickers.isin(kept)]
    elif kept:
        named = {name: named[name] for name in kept}
    return Choice(named, tickers, remarks)


def _spelled_alike(tickers: pd.Series) -> pd.Series:
    """A second spelling of one ticker would split its series in two."""
    spellings: dict[str, str] = {}
    for row, ticker in tickers.drop_duplicates().items():
        other = spellings.setdefault(fold(ticker).strip(". "), ticker)
        if other != ticker:
            raise InputError(
                f"Row {row}: {ticker!r} is nearly the same name as {other!r} above; spell them alike, or apart."
            )
    return tickers


def _matching(name: str, columns: Sequence[Column]) -> list[Column]:
    return (
        [column for column in columns if name in (column.title, column.label)]
        or [column for column in columns if fold(name) in (fold(column.title).strip("<>"), fold(column.label))]
        or [column for column in columns if name == str(column.position + 1)]
    )


def _could_be_codes(column: Column) -> bool:
    """Text, or whole numbers that are not the hours of a day."""
    if not column.numeric:
        return True
    is_whole = column.cells.head(1000).astype(str).str.fullmatch(r"\d+[A-Z]?").all()
    return bool(is_whole) and not is_time_of_day(column.title)


def ticker_column(table: Table) -> Column | None:
    """The column that tells the series of a long table apart."""
    if table.dates is None:
        titled = (column for column in table.columns if column.role is Role.TICKER)
        return next((c for c in titled if not c.numeric or 1 < c.cells.nunique() <= len(c.cells) / 10), None)
    repeats = table.dates.duplicated().sum()
    for column in sorted(table.columns, key=lambda column: column.role is not Role.TICKER):
        if column.role is Role.TICKER or (repeats and column.role is Role.UNKNOWN and _could_be_codes(column)):
            few = 2 * column.cells.nunique() <= len(column.cells) and (column.cells != "").all()
            separates = pd.concat([table.dates, column.cells], axis=1).duplicated().sum() < repeats / 2
            is_one_series = not repeats or column.cells.nunique() == 1
            if few and (separates or (is_one_series and not column.numeric)):
                return column
    return None


def _name(chosen: list[Column]) -> dict[str, Column]:
    def short(column: Column) -> str:
        return column.subject or (subject_of(column.title) if column.role < Role.UNKNOWN else "")

    if len(chosen) == 1:
        return {chosen[0].subject or chosen[0].label: chosen[0]}
    names = [short(column) or column.label for column in chosen]
    if len(set(names)) < len(names):
        names = [column.label for column in chosen]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        positions = [str(column.position + 1) for column in chosen if column.label == repeated[0]]
        raise InputError(
            f"Columns {listing(positions)} are all titled {repeated[0]!r}. Choose one by number with --column."
        )
    return dict(zip(names, chosen, strict=True))
