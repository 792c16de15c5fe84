"""`read_returns`: from a file as people download it to percent log returns."""

import os
import sys
from collections.abc import Sequence

import pandas as pd

from jaxmsm import limits
from jaxmsm.errors import InputError
from jaxmsm.io import conversion
from jaxmsm.io.columns import Choice, ask_for_column, choose, look_like_bars
from jaxmsm.io.layout import Table, find_table
from jaxmsm.io.numbers import find_decimal_mark, parse_numbers
from jaxmsm.io.sources import Source, read_grid
from jaxmsm.io.text import printable
from jaxmsm.io.vocabulary import Role

# Set in the `attrs` of a panel whose NaNs are only the other series' dates, not missing returns.
SPANS_GAPS = "returns_span_gaps"


def read_returns(
    path: Source,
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
    """Percent log returns, oldest first, with a column per series.

    Reads delimited text, gzip, zip, xlsx and Parquet from a path, an open file, or "-" for standard
    input, and says on stderr what it read. Each keyword overrides a guess:

    column: titles, series names or positions (from 1). By default the adjusted close, else the close.
    kind: "prices", or "log" or "simple" returns. units: "percent" or "fraction", for returns.
    date_column: a title or position. date_format: a strptime pattern. decimal: "." or ",".
    """
    for option, value, choices in (
        ("kind", kind, conversion.KINDS),
        ("units", units, conversion.UNITS),
        ("decimal", decimal, (".", ",")),
    ):
        if value is not None:
            limits.check_choice(option, value, choices)
    wanted = [] if column is None else [str(column)] if isinstance(column, str | int) else list(map(str, column))
    origin = os.fspath(path) if isinstance(path, str | os.PathLike) else "-"
    origin = "input" if origin == "-" else origin
    try:
        grid = read_grid(path, encoding, sheet)
        table = find_table(grid, date_column, date_format)
        choice = choose(table, wanted)
        series = _values(table, choice, decimal, grid.delimiter)
        chosen = list(choice.columns.values())
        guessed = kind is None
        kind = kind or conversion.guess_kind(series, chosen)
        units = None if kind == "prices" else units or conversion.guess_units(series, chosen)
        frame = _assemble(series, table.dates, kind, units)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error
    if not quiet:
        holds = "prices" if kind == "prices" else f"{kind} returns in {units}s".replace("percents", "percent")
        holds += " (a guess; see --kind and --units)" if guessed and kind != "prices" else ""
        print(
            printable(f"Read {origin}: {_account(frame, table, choice, series, holds, grid.remark)}"), file=sys.stderr
        )
    return frame


def _values(table: Table, choice: Choice, decimal: str | None, delimiter: str | None) -> dict[str, pd.Series]:
    """Each series' values in date order, indexed by row number."""
    chosen = list(choice.columns.values())
    if len(chosen[0].cells) > limits.MAX_OBSERVATIONS:
        raise InputError(f"The table has over {limits.MAX_OBSERVATIONS:,} rows, the limit; split it.")
    others = [column.cells for column in table.columns if column.numeric and column not in chosen]
    decimal = decimal or find_decimal_mark([column.cells for column in chosen], others, delimiter)
    series = {name: parse_numbers(column.cells, decimal, column.label) for name, column in choice.columns.items()}
    if (
        choice.guessed
        and all(column.role >= Role.UNKNOWN for column in chosen)
        and look_like_bars(pd.DataFrame(series))
    ):
        raise ask_for_column("These columns look like an open, high, low and close, but no title says which.", chosen)
    if choice.tickers is not None:
        (values,) = series.values()
        series = {str(name): rows for name, rows in values[choice.tickers.index].groupby(choice.tickers, sort=False)}
    return {name: conversion.in_date_order(name, values, table.dates) for name, values in series.items()}


def _assemble(series: dict[str, pd.Series], dates: pd.Series | None, kind: str, units: str | None) -> pd.DataFrame:
    columns = {}
    for name, values in series.items():
        returns = conversion.to_returns(name, values, dates, kind, units)
        index = (
            pd.Index(values.index.get_indexer(returns.index))
            if dates is None
            else pd.DatetimeIndex(dates[returns.index])
        )
        columns[name] = returns.set_axis(index)
    frame = pd.concat(columns, axis=1, sort=True).rename_axis(None if dates is None else "date")
    if not frame.notna().to_numpy().any():
        raise InputError("There are no returns: the data is too short or all missing. A return needs two prices.")
    if kind == "prices" and frame.isna().to_numpy().any():
        frame.attrs[SPANS_GAPS] = True
    return frame


def _account(
    frame: pd.DataFrame, table: Table, choice: Choice, series: dict[str, pd.Series], holds: str, remark: str
) -> str:
    titles = list(dict.fromkeys(column.title or column.label for column in choice.columns.values()))
    shown = ", ".join(map(repr, titles[:5])) + (f" and {len(titles) - 5} more" if len(titles) > 5 else "")
    counts = frame.count()
    count = f"{counts.max():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
    span = "no dates, so taken as oldest first"
    if table.dates is not None:
        span = " to ".join(conversion.describe_date(stamp) for stamp in frame.index[[0, -1]])
    rows = (
        len(next(iter(choice.columns.values())).cells) * len(series) if choice.tickers is None else len(choice.tickers)
    )
    skipped = {
        "missing values": sum(values.isna().sum() for values in series.values()),
        "repeated dates": rows - sum(map(len, series.values())),
        "title, note or blank rows": table.other_rows,
    }
    parts = (
        remark,
        f"column{'s' * (len(titles) > 1)} {shown} as {holds}",
        f"{f'{len(series)} series of ' * (len(series) > 1)}{count} percent log returns",
        span,
        "skipped " + (", ".join(f"{n:,} {what}" for what, n in skipped.items() if n) or "no rows"),
    )
    return "; ".join(filter(None, parts)) + "."
