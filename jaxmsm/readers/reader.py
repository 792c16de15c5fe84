"""`read_returns`: from a file as people download it to percent log returns."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm import limits
from jaxmsm.arguments import check_choice, check_flag, check_type, checks_keywords
from jaxmsm.data.numbers import column_numbers, sample_numbers
from jaxmsm.data.series import SPANNED, keep_warnings, record_spans
from jaxmsm.data.vocabulary import Role, subject_of
from jaxmsm.errors import DataWarning, InputError, captured, keeping_filters, warn
from jaxmsm.readers import conversion
from jaxmsm.readers.blocks import joined_blocks
from jaxmsm.readers.columns import Choice, choose
from jaxmsm.readers.folders import Contents, is_several, read_each
from jaxmsm.readers.layout import Column, Table, find_table
from jaxmsm.readers.reshaping import reshape
from jaxmsm.readers.sources import Source, read_grid
from jaxmsm.readers.splits import likely_splits
from jaxmsm.readers.values import Reading, read_values
from jaxmsm.text import describe_date, printable

_RECENT = 100


@checks_keywords
def read_returns(
    path: Source | Sequence[str | os.PathLike[str]],
    *,
    column: str | int | Sequence[str | int] | None = None,
    kind: str | None = None,
    units: str | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read a file of prices or returns, as people download it.

    It says on stderr what it read. Each keyword overrides a guess.

    Parameters
    ----------
    path : path, open file, folder, or list of paths
        Delimited text, gzip, zip, xlsx or Parquet; "-" is standard input. A folder or a list has a file for each asset,
        with its own calendar and layout, whose name the column takes. A bad one is left out, with a warning.
    column : str, int or list, optional
        Titles, names of series or files, or positions from 1. By default the adjusted close, else the close.
    kind : "prices", "log" or "simple", optional
        What the values are.
    units : "percent" or "fraction", optional
        Those of a file of returns.
    date_column, date_format : str, optional
        A title or a position, and a strptime pattern.
    decimal : "." or ",", optional
        The decimal mark.
    encoding, sheet : str, optional
        Of a text file, and of a workbook.
    quiet : bool, default False
        Whether to say nothing on stderr. Warnings are still raised.

    Returns
    -------
    pandas.DataFrame
        Log returns in percent, by date, with a column for each series.

    Examples
    --------
    >>> file = io.StringIO("Date,Close\\n2024-01-02,100\\n2024-01-03,101\\n2024-01-04,99.5")
    >>> jaxmsm.read_returns(file).round(3)
                Close
    date
    2024-01-03  0.995
    2024-01-04 -1.496
    """

    def read(file: Any, titles: Any) -> Contents:
        opened = open_table(file, date_column, date_format, decimal, encoding, sheet)
        return Contents(returns_of(opened, titles, kind, units, quiet).frame)

    return (read_each(path, wanted_columns(column), read) if is_several(path) else read(path, column)).returns


def wanted_columns(column: Any) -> list[str]:
    check_type("column", column, Iterable | int | None, "a title, a position, or a list of them")
    return [] if column is None else [str(column)] if isinstance(column, str | int) else list(map(str, column))


class Opened(NamedTuple):
    """A file's table, which is read once, since it may be standard input."""

    origin: str
    table: Table
    delimiter: str | None
    decimal: str | None
    remarks: tuple[str, ...]

    def numbers(self, column: Column) -> pd.Series:
        """As they stand, by row number."""
        others = [other.cells for other in self.table.columns if other.numeric and other is not column]
        return column_numbers(column.cells, others, self.delimiter, self.decimal, column.label)


class Returns(NamedTuple):
    frame: pd.DataFrame
    choice: Choice
    values: dict[str, pd.Series]  # each series' prices or returns, by row number
    kind: str


def origin_of(path: Source) -> str:
    return os.fspath(path) if isinstance(path, str | os.PathLike) and path != "-" else "input"


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error


def open_table(
    path: Source,
    date_column: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Opened:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    for option, value in (("date_format", date_format), ("encoding", encoding), ("sheet", sheet)):
        check_type(option, value, str | None, "text")
    if check_type("date_column", date_column, str | int | None, "a title or a position") is not None:
        date_column = str(date_column)
    origin = origin_of(path)
    with blaming(origin):
        grid = read_grid(path, encoding, sheet)
    with blaming(origin), keeping_filters():
        grid = reshape(grid)
        if date_column is None and (table := joined_blocks(grid, date_format)):
            remarks = (*grid.remarks, "each series goes with its own column of dates")
            return Opened(origin, table, grid.delimiter, decimal, remarks)
        return Opened(origin, find_table(grid, date_column, date_format), grid.delimiter, decimal, tuple(grid.remarks))


@keeping_filters()
def returns_of(
    opened: Opened, column: Any = None, kind: str | None = None, units: str | None = None, quiet: bool = False
) -> Returns:
    for option, value, choices in (("kind", kind, conversion.KINDS), ("units", units, limits.UNITS)):
        if value is not None:
            check_choice(option, value, choices)
    quiet = check_flag("quiet", quiet)
    wanted = wanted_columns(column)
    origin, table = opened[:2]
    with blaming(origin), captured() as raised:
        choice = choose(table, wanted)
        reading = read_values(table, choice, opened.decimal, opened.delimiter)
        series, chosen = reading.series, list(choice.columns.values())
        guessed = kind is None and not reading.simple_fractions
        kind = kind or ("simple" if reading.simple_fractions else conversion.guess_kind(series, chosen))
        if kind == "prices":
            units = None
        elif units is None:
            units = "fraction" if reading.simple_fractions else conversion.guess_units(series, chosen, table.dates)
        returns = {name: conversion.to_returns(name, x, table.dates, kind, units) for name, x in series.items()}
        frame = assemble(returns, series, table.dates)
    if not quiet:
        holds = _describe_kind(kind, units, guessed)
        remarks = [*opened.remarks, *choice.remarks, *reading.remarks]
        print(printable(f"Read {origin}: {_account(frame, table, choice, series, holds, remarks)}"), file=sys.stderr)
    if kind == "prices":
        if frame.isna().to_numpy().any():
            frame.attrs[SPANNED] = record_spans(frame.isna())
        with captured() as splits:
            _warn_of_splits(origin, returns, reading, choice, table.dates)
        raised += splits
    keep_warnings(frame, ((each.arguments.get("columns", list(frame)), each) for each in raised))
    return Returns(frame, choice, series, kind)


def last_prices(opened: Opened, returns: Returns) -> dict[str, float]:
    """As traded: where the adjusted close was read, any plain close beside it."""
    if returns.kind != "prices":
        return {}
    found = {}
    for name, values in returns.values.items():
        latest = values.dropna().iloc[-_RECENT:]
        if latest.empty:
            continue
        found[name] = float(latest.iloc[-1])
        read = returns.choice.column_of(name)
        own = (read.subject, subject_of(read.title), Role.CLOSE)
        plain = [x for x in opened.table.columns if x.numeric and (x.subject, subject_of(x.title), x.role) == own]
        if read.role is Role.ADJUSTED and len(plain) == 1:
            traded = sample_numbers(plain[0].cells[latest.index].to_frame())[-1, 0]
            if traded > 0:
                found[name] = float(traded)
    return found


def assemble(returns: dict[str, pd.Series], series: dict[str, pd.Series], dates: pd.Series | None) -> pd.DataFrame:
    columns = {}
    for name, values in returns.items():
        rows = values.index
        index = pd.Index(series[name].index.get_indexer(rows)) if dates is None else pd.DatetimeIndex(dates[rows])
        columns[name] = values.set_axis(index)
    frame = pd.concat(columns, axis=1, sort=True).rename_axis(None if dates is None else "date")
    if not frame.notna().to_numpy().any():
        raise InputError("There are no returns: the data is too short or all missing. A return needs two prices.")
    return frame


def _warn_of_splits(
    origin: str, returns: dict[str, pd.Series], reading: Reading, choice: Choice, dates: pd.Series | None
) -> None:
    found = {}
    for name, values in returns.items():
        if choice.column_of(name).role is Role.ADJUSTED:
            continue
        for split in likely_splits(values, partial(reading.opening_gaps, name)):
            when = f"in row {split.row}" if dates is None else f"on {describe_date(dates[split.row])}"
            found[f"a {split.ratio} split of {name!r} {when}"] = name
    if found:
        warn(
            "unadjusted_split",
            DataWarning,
            "{file}: The prices jump as if by {splits}, and these are not adjusted closes. Unless the move was real, "
            "download adjusted prices, or set that return to NaN.",
            file=printable(origin),
            splits=list(found),
            columns=list(found.values()),
        )


def _describe_kind(kind: str, units: str | None, guessed: bool) -> str:
    if kind == "prices":
        return kind
    text = f"{kind} returns in {'percent' if units == 'percent' else 'fractions'}"
    return f"{text} (a guess; see --kind and --units)" if guessed else text


def _account(
    frame: pd.DataFrame, table: Table, choice: Choice, series: dict[str, pd.Series], holds: str, remarks: list[str]
) -> str:
    titles = list(dict.fromkeys(column.title or column.label for column in choice.columns.values()))
    shown = ", ".join(map(repr, titles[:5])) + (f" and {len(titles) - 5} more" if len(titles) > 5 else "")
    counts = frame.count()
    count = f"{counts.max():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
    span = "no dates, so taken as oldest first"
    if table.dates is not None:
        span = " to ".join(describe_date(stamp) for stamp in frame.index[[0, -1]])
    first = next(iter(choice.columns.values()))
    rows = len(first.cells) * len(series) if choice.tickers is None else len(choice.tickers)
    skipped = {
        "missing values": sum(values.isna().sum() for values in series.values()),
        "repeated dates": rows - sum(map(len, series.values())),
        "title, note or blank rows": table.other_rows,
    }
    parts = (
        *remarks,
        f"{'columns' if len(titles) > 1 else 'column'} {shown} as {holds}",
        f"{len(series)} series of {count} percent log returns" if len(series) > 1 else f"{count} percent log returns",
        span,
        "skipped " + (", ".join(f"{n:,} {what}" for what, n in skipped.items() if n) or "no rows"),
    )
    return "; ".join(filter(None, parts)) + "."
