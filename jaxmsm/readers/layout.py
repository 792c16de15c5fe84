"""Find the table in a grid: its columns, and which of them hold the dates."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.data.dates import is_date, looks_like_count_of_time, looks_like_epoch, looks_like_time, parse_dates
from jaxmsm.data.numbers import is_missing, looks_like_number, missing, sample_numbers
from jaxmsm.data.vocabulary import Role, fold, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid
from jaxmsm.readers.rows import HEAD_ROWS, check_width, column_titles, data_rows, first_data_row, header_rows, mostly

_SAMPLE_CELLS = 40


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    title: str
    subject: str  # from another header row, such as a ticker under "Close"
    cells: pd.Series
    numeric: bool
    in_fractions: bool = False  # as the format itself says
    uncomputed: bool = False

    @property
    def role(self) -> Role:
        return role_of(self.title)

    @property
    def label(self) -> str:
        return " ".join(filter(None, (self.title, self.subject))) or f"column {self.position + 1}"


class Table(NamedTuple):
    columns: list[Column]
    dates: pd.Series | None
    other_rows: int  # titles, notes and blank rows


def _sample(cells: pd.Series) -> list[str]:
    """Some present cells, spread over the column."""
    spread = cells.iloc[:: max(1, len(cells) // _SAMPLE_CELLS)].astype(str).fillna("")
    found = [cell for cell in spread if not is_missing(cell)]
    if len(found) > _SAMPLE_CELLS / 2 or len(cells) < 2 * _SAMPLE_CELLS:
        return found
    present = cells[~missing(cells)]
    return present.iloc[:: max(1, len(present) // _SAMPLE_CELLS)].astype(str).tolist()


class ColumnSamples(NamedTuple):
    """A first look at a grid's columns."""

    samples: list[list[str]]
    head: list[list[str]]
    dated: list[int]  # the likeliest first
    numeric: list[int]


def sample_columns(grid: Grid, date_format: str | None) -> ColumnSamples:
    cells = grid.cells
    if cells.empty:
        raise InputError("The file has a header but no rows of data." if grid.header else "The file is empty.")
    samples = [_sample(cells[position]) for position in cells]
    head = cells.head(HEAD_ROWS).astype(str).fillna("").to_numpy().tolist()
    numeric = [p for p, sample in enumerate(samples) if mostly(looks_like_number, sample) or p in grid.uncomputed]
    return ColumnSamples(samples, head, _date_columns(grid.header or head, samples, date_format), numeric)


def _columns(
    grid: Grid, body: pd.DataFrame, titles: list[str], subjects: list[str], numeric: list[int]
) -> list[Column]:
    valued = set(numeric)
    return [
        Column(
            p, title, subject, body[p], p in valued or not _sample(body[p]), p in grid.fractions, p in grid.uncomputed
        )
        for p, (title, subject) in enumerate(zip(titles, subjects, strict=True))
    ]


def list_columns(grid: Grid, has_header: bool) -> list[Column]:
    """Of a list of things, not of dates. A total stays among the rows, since only the things' names can tell it."""
    cells = grid.cells
    first = 1 if has_header else 0
    numeric = [p for p in cells if cells[p].iloc[first:].map(looks_like_number).any()]
    is_data = cells[numeric].map(looks_like_number).any(axis=1).to_numpy() & (np.arange(len(cells)) >= first)
    # pandas writes a header of column numbers over an unnamed index.
    is_data[0] &= cells.iloc[0].tolist() != ["", *map(str, range(cells.shape[1] - 1))]
    start = first or int(is_data.argmax())
    body = cells.iloc[start:]
    body = body[~body[0].str.startswith("# ") & ((body != "").sum(axis=1) > 0)]

    rows = cells[is_data]
    numeric = [p for p in numeric if mostly(looks_like_number, _sample(rows[p]))]
    above = cells.iloc[:start].to_numpy().tolist()
    header = above if has_header else header_rows(above, numeric, None)[-1:]
    if header:
        check_width(body, header[0], None)
    blank = [""] * cells.shape[1]
    columns = _columns(grid, body, header[0] if header else blank, blank, numeric)
    return [replace(column, numeric=column.position in numeric) for column in columns]


def find_table(grid: Grid, date_column: str | None, date_format: str | None) -> Table:
    cells = grid.cells
    samples, head, candidates, numeric = sample_columns(grid, date_format)
    dated = next(iter(candidates), None) if date_column is None else named_column(grid.header or head, date_column)
    numeric = [p for p in numeric if p != dated]
    if not numeric:
        raise _no_numbers(head)
    start = 0 if grid.header else first_data_row(head, dated, numeric, date_format)
    header = grid.header or header_rows(head[:start], numeric, dated)
    titles, subjects = column_titles(header, cells.shape[1], numeric)
    body = cells.iloc[start:]
    if grid.header is None:
        body = data_rows(body, header, dated, numeric, date_format)
        check_width(body, titles if header else None, dated)
    columns = _columns(grid, body, titles, subjects, numeric)
    dates, used = _read_dates(columns, dated, samples, date_format)
    kept = [
        c
        for c in columns
        if c.position not in used and (c.title or samples[c.position] or c.uncomputed) and not _is_counter(c)
    ]
    return Table(kept, dates, len(cells) - len(body) - (0 if grid.header else len(header)))


def _no_numbers(head: list[list[str]]) -> InputError:
    rows = [row for row in head if any(row)]
    last = " ".join(rows[-1])[:1000] if rows else ""
    if not re.search(r"\d\W\d", last) and any(role_of(word) is not Role.UNKNOWN for word in re.split(r"[,;|\s]", last)):
        return InputError("The file has a header but no rows of data.")
    return InputError("No column of numbers was found; the file should hold prices or returns.")


def _is_epoch(digits: list[float]) -> bool:
    """In order, and whole minutes apart, which no running total is."""
    steps = np.abs(np.diff(digits))
    in_order = len(digits) > 5 and sorted(digits) in (digits, digits[::-1])
    return bool(in_order and steps.any() and not (steps % 60).any())


def _header_cells(head: list[list[str]], position: int) -> list[str]:
    """Those above a column's first number, without the file's own titles: lone cells, and rows before a blank one."""
    cells: list[str] = []
    for row in head[:30]:
        if looks_like_number(row[position]) and cells:
            break
        filled = sum(map(bool, row))
        is_lone = position == 0 and filled == 1 < len(row)
        if not filled:
            cells = []
        elif not is_lone:
            cells.append(row[position])
    return cells


def named_column(head: list[list[str]], name: str) -> int:
    for position, titles in enumerate(zip(*head[:30], strict=True)):
        if fold(name) in map(fold, titles) or name == str(position + 1):
            return position
    raise InputError(f"There is no date column {name!r}.")


def _date_columns(head: list[list[str]], samples: list[list[str]], date_format: str | None) -> list[int]:
    above = [[row[position] for row in head[:30]] for position in range(len(samples))]
    candidates = []
    for position, sample in enumerate(samples):
        titled = any(role_of(title) is Role.DATE for title in above[position])
        digits = [float(cell) for cell in sample if re.fullmatch(r"-?\d+(\.\d*)?", cell)]
        spelled = mostly(lambda cell: is_date(cell, date_format), sample)
        # Bare digits could be prices or volumes, so they need a date's title, or to stand untitled and in order.
        untitled = position == 0 or (spelled and not any(re.search(r"[^\W\d]", title) for title in above[position]))
        in_order = untitled and len(samples) > 1 and sorted(digits) in (digits, digits[::-1])
        counted = sum(looks_like_count_of_time(cell, titled) for cell in sample) > len(sample) / 2
        valued = any(role_of(title) < Role.UNKNOWN for title in _header_cells(head, position)[:1]) and not titled
        is_plain = spelled and 2 * len(digits) < len(sample)
        is_backed = (spelled or counted) and (titled or in_order) and not valued
        if is_plain or is_backed:
            candidates.append((int(not titled), position))
        elif not valued and _is_epoch(digits) and mostly(looks_like_epoch, sample):
            candidates.append((2, position))
    return [position for _, position in sorted(candidates)]


def _read_dates(
    columns: list[Column], dated: int | None, samples: list[list[str]], date_format: str | None
) -> tuple[pd.Series | None, set[int]]:
    """The dates, and the columns that they came from."""
    parts = {fold(column.title): column for column in columns}
    if {"year", "month"} <= parts.keys() and (dated is None or columns[dated] is parts["year"]):
        used = [parts[name] for name in ("year", "month", "day") if name in parts]
        text = used[0].cells.astype(str).str.cat([column.cells.astype(str) for column in used[1:]], sep="-")
    elif dated is None:
        _check_not_backwards(columns)
        return None, set()
    else:
        used, text = [columns[dated]], columns[dated].cells
        others = (column for column in columns if column is not columns[dated])
        if clock := next((column for column in others if _holds_times(column, samples[column.position])), None):
            used.append(clock)
            text = (text.astype(str).str.removesuffix("T00:00:00") + " " + clock.cells).str.strip()
    dates = parse_dates(text, date_format)
    unreadable = dates.index[dates.isna()]
    if len(unreadable):
        cell = str(text[unreadable[0]])[:60]
        raise InputError(f"Row {unreadable[0]}: cannot read {cell!r} as a date. Fix the cell, or give --date-format.")
    return dates, {column.position for column in used}


def _holds_times(column: Column, sample: list[str]) -> bool:
    """Such as 09:30, or under the title "time", 093000."""
    is_titled = fold(column.title).strip("<>") == "time"
    return mostly(looks_like_time, sample) or (is_titled and mostly(re.compile(r"\d{6}$").match, sample))


def _check_not_backwards(columns: list[Column]) -> None:
    """Rows without dates are taken as oldest first, so a count of time in an unknown unit must not fall."""
    for column in columns:
        if column.role is Role.DATE and column.numeric and len(column.cells) > 2:
            steps = np.diff(sample_numbers(column.cells.head(HEAD_ROWS).to_frame())[:, 0])
            if (steps < 0).all():
                raise InputError(
                    f"{column.label!r} cannot be read as dates, and it falls, as if the newest row came first. Give "
                    "--date-format, or put the oldest row first."
                )


def _is_counter(column: Column) -> bool:
    """Row numbers, as R and pandas write them."""
    if column.position > 0 or column.role < Role.UNKNOWN or len(column.cells) < 3:
        return False
    numbers = pd.to_numeric(column.cells, errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        return False
    return bool((np.diff(numbers) > 0).all() and np.median(np.diff(numbers)) == 1)
