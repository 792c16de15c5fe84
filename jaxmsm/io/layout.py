"""Find the table in a grid: its titles, its date column, and where its rows begin and end."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.dates import looks_like_count_of_time, looks_like_date, looks_like_time, parse_dates
from jaxmsm.io.numbers import is_missing, looks_like_number, missing
from jaxmsm.io.sources import Grid
from jaxmsm.io.vocabulary import Role, fold, role_of

_HEAD_ROWS = 300
_SAMPLE_CELLS = 40


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    title: str
    subject: str  # from another header row, such as a ticker under "Close"
    cells: pd.Series
    numeric: bool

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


def _mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in sample) >= max(len(sample), 1)


def find_table(grid: Grid, date_column: str | None, date_format: str | None) -> Table:
    cells = grid.cells
    if cells.empty:
        raise InputError("The file is empty.")
    samples = [_sample(cells[position]) for position in cells]
    head = cells.head(_HEAD_ROWS).astype(str).fillna("").to_numpy().tolist()
    dated = _find_dates(grid.header or head, samples, date_column, date_format)
    numeric = [p for p, sample in enumerate(samples) if p != dated and _mostly(looks_like_number, sample)]
    if not numeric:
        raise InputError("No column of numbers was found; the file should hold prices or returns.")
    start = 0 if grid.header else _first_data_row(head, dated, numeric, date_format)
    header = grid.header or _header_rows(head[:start], numeric, dated)
    titles, subjects = _titles(header, cells.shape[1], numeric)
    body = cells.iloc[start:]
    if grid.header is None:
        body = _data_rows(body, header, dated, numeric, date_format)
        _check_width(body, titles if header else None, dated)
    columns = [
        Column(p, titles[p], subjects[p], body[p], p in numeric or not _sample(body[p])) for p in range(len(titles))
    ]
    dates, used = _read_dates(columns, dated, samples, date_format)
    kept = [c for c in columns if c.position not in used and (c.title or samples[c.position]) and not _is_counter(c)]
    return Table(kept, dates, len(cells) - len(body) - (0 if grid.header else len(header)))


def _find_dates(
    head: list[list[str]], samples: list[list[str]], named: str | None, date_format: str | None
) -> int | None:
    above = [[row[position] for row in head[:30]] for position in range(len(samples))]
    if named is not None:
        for position, titles in enumerate(above):
            if fold(named) in map(fold, titles) or named == str(position + 1):
                return position
        raise InputError(f"There is no date column {named!r}.")
    candidates = []
    for position, sample in enumerate(samples):
        titled = any(role_of(title) is Role.DATE for title in above[position])
        digits = [float(cell) for cell in sample if re.fullmatch(r"\d+(\.\d*)?", cell)]
        spelled = _mostly(lambda cell: _is_date(cell, date_format), sample)
        # Bare digits could be prices or volumes, so they need a date's title, or to stand untitled and in order.
        untitled = position == 0 or (spelled and not any(re.search(r"[^\W\d]", title) for title in above[position]))
        in_order = untitled and len(samples) > 1 and sorted(digits) in (digits, digits[::-1])
        counted = sum(looks_like_count_of_time(cell, titled) for cell in sample) > len(sample) / 2
        valued = any(role_of(title) < Role.UNKNOWN for title in above[position][:1]) and not titled
        if (spelled and 2 * len(digits) < len(sample)) or (
            (spelled or counted) and (titled or in_order) and not valued
        ):
            candidates.append((not titled, position))
    return min(candidates)[1] if candidates else None


def _is_date(cell: str, date_format: str | None) -> bool:
    if date_format is not None and parse_dates(pd.Series([cell]), date_format).notna().all():
        return True
    return looks_like_date(cell) and not (looks_like_number(cell) and cell.count(",") + cell.count(" ") > 1)


def _holds_numbers(row: list[str], numeric: list[int]) -> bool:
    return _mostly(looks_like_number, [row[p] for p in numeric if not is_missing(row[p])])


def _holds_words(row: list[str], numeric: list[int]) -> bool:
    return _mostly(lambda cell: not is_missing(cell) and not looks_like_number(cell), [row[p] for p in numeric])


def _first_data_row(head: list[list[str]], dated: int | None, numeric: list[int], date_format: str | None) -> int:
    def is_data(row: list[str]) -> bool:
        if dated is None:
            # pandas writes a header of column numbers over an unnamed index.
            return _holds_numbers(row, numeric) and row != ["", *map(str, range(len(row) - 1))]
        return _is_date(row[dated], date_format) or looks_like_count_of_time(row[dated], True)

    filled = [index for index, row in enumerate(head) if any(row)]
    flags = [is_data(head[index]) for index in filled[:60]] + [True]
    run = next((n for n in range(len(flags) - 1) if flags[n] and flags[n + 1]), None)
    if run is None:
        raise InputError("No rows of data were found near the top of the file.")
    # Damaged rows just under the header are data too, so that they are reported instead of dropped.
    for n in range(run):
        row = head[filled[n]]
        below_header = any(_holds_words(head[index], numeric) for index in filled[:n])
        label = role_of(row[dated or 0])
        numberlike = _holds_numbers(row, numeric) or (dated is None and _is_broken_number(row[numeric[0]]))
        damaged = numberlike and label not in (Role.DATE, Role.TICKER) and below_header
        if (flags[n] or damaged) and not any(_is_header(head[index], numeric) for index in filled[n + 1 : run]):
            return filled[n]
    return filled[run]


def _is_broken_number(cell: str) -> bool:
    return (len(cell) > 1 and is_missing(cell)) or bool(
        re.search(r"^[^#]*\d\W\d|^#\S+[!?]$|^-?inf(inity)?$", cell, re.IGNORECASE)
    )


def _is_header(row: list[str], numeric: list[int]) -> bool:
    return (
        _holds_words(row, numeric)
        and not any(looks_like_date(cell) for cell in row)
        and not re.search(r"^\W*\d", row[numeric[0]])
    )


def _header_rows(above: list[list[str]], numeric: list[int], dated: int | None) -> list[list[str]]:
    """The last unbroken run of rows that give titles to the columns of numbers."""
    rows: list[list[str]] = []
    for row in reversed(above):
        filled = sum(bool(row[p]) for p in numeric)
        if filled and (not rows or 2 * filled >= len(numeric) or any(role_of(row[p]) < Role.UNKNOWN for p in numeric)):
            rows.insert(0, row)
        elif rows and not (dated is not None and role_of(row[dated]) is Role.DATE):
            break
    return rows


def _titles(header: list[list[str]], width: int, numeric: list[int]) -> tuple[list[str], list[str]]:
    """Each column's title, and its subject where a second header row gives one."""
    blank = [""] * width
    # A row of units, such as "-" or "(USD)", names nothing.
    header = [row for row in header if any(re.match(r"[^(\[]*\w", row[p]) for p in numeric)] or header
    if not header:
        return blank, blank

    def recognised(row: list[str]) -> bool:
        return any(role_of(row[p]) < Role.UNKNOWN for p in numeric)

    def variety(row: list[str]) -> tuple[bool, int]:
        return role_of(row[0]) is Role.TICKER, len({row[p] for p in numeric})

    fields = max(reversed(header), key=lambda row: (recognised(row), variety(row)))
    others = [row for row in reversed(header) if row is not fields]
    if not others or not recognised(fields):
        return fields, blank
    subjects = max(others, key=variety)
    if role_of(subjects[0]) is not Role.TICKER and len(numeric) == 1:
        return fields, blank
    # A merged cell shows its text over the first of its columns only.
    titles, named = (pd.Series(row).replace("", None).ffill().fillna("").tolist() for row in (fields, subjects))
    return titles, subjects if role_of(subjects[0]) is Role.TICKER and all(fields[1:]) and fields[0] else named


def _data_rows(
    body: pd.DataFrame, header: list[list[str]], dated: int | None, numeric: list[int], date_format: str | None
) -> pd.DataFrame:
    """Drop blank rows, notes, repeated headers and the footer. Any other odd row is left to be reported."""
    key_position = numeric[0] if dated is None else dated
    keys = body[key_position]

    def is_record(row: list[str]) -> bool:
        """Whether a row is data, or was meant to be."""
        key, has_numbers = row[key_position], any(looks_like_number(row[p]) for p in numeric)
        if dated is None:
            return has_numbers or bool(re.fullmatch(r"\W*\d\S*|#\S+|inf", key)) or (bool(key) and is_missing(key))
        if has_numbers:
            # "Total" and "Average 2020" are summaries. A blank or a longer run of digits is a damaged date.
            return not re.match(r"\W*[^\W\d]", key) or len(re.findall(r"\d", key)) > 4 or _is_date(key, date_format)
        return _is_date(key, date_format) and len(key) <= len(keys.iloc[0]) + 4

    # Only rows that start with a word, and the last few, need a closer look.
    tail = np.arange(len(body)) >= len(body) - _HEAD_ROWS
    suspects = np.flatnonzero(keys.str.match(r"$|#|\W*[^\W\d]").to_numpy(bool) | tail)[::-1]
    dropped, in_footer = np.zeros(len(body), bool), True
    for position, row in zip(suspects, body.iloc[suspects].to_numpy().tolist(), strict=True):
        if not any(row) or row in header or (row[0].startswith("#") and not _is_broken_number(row[0])):
            dropped[position] = True
        elif is_record(row):
            in_footer = False
        else:
            is_note = dated is not None and not any(looks_like_number(row[p]) for p in numeric)
            dropped[position] = is_note or (in_footer and tail[position])
    return body[~dropped]


def _check_width(body: pd.DataFrame, titles: list[str] | None, dated: int | None) -> None:
    """A cell beyond the last column means that an unquoted number was split at its comma."""
    if titles is None:
        width = max(p for p in body if (body[p] != "").mean() > 0.5 or p == 0) + 1
    else:
        width = max(p for p, title in enumerate(titles) if title or p == dated) + 1
    for position in range(width, body.shape[1]):
        extra = body.index[body[position] != ""]
        if len(extra):
            raise InputError(
                f"Row {extra[0]} has more cells than the table has columns; quote any number that holds a comma."
            )


def _read_dates(
    columns: list[Column], dated: int | None, samples: list[list[str]], date_format: str | None
) -> tuple[pd.Series | None, set[int]]:
    """The dates, and the columns that they came from."""
    parts = {fold(column.title): column for column in columns}
    if {"year", "month"} <= parts.keys() and (dated is None or columns[dated] is parts["year"]):
        used = [parts[name] for name in ("year", "month", "day") if name in parts]
        text = used[0].cells.astype(str).str.cat([column.cells.astype(str) for column in used[1:]], sep="-")
    elif dated is None:
        return None, set()
    else:
        used, text = [columns[dated]], columns[dated].cells
        for column in columns:
            compact = fold(column.title).strip("<>") == "time" and _mostly(
                re.compile(r"\d{6}$").match, samples[column.position]
            )
            if (
                len(used) == 1
                and column is not used[0]
                and (compact or _mostly(looks_like_time, samples[column.position]))
            ):
                used.append(column)
                text = (text.astype(str).str.removesuffix("T00:00:00") + " " + column.cells).str.strip()
    dates = parse_dates(text, date_format)
    unreadable = dates.index[dates.isna()]
    if len(unreadable):
        cell = str(text[unreadable[0]])[:60]
        raise InputError(f"Row {unreadable[0]}: cannot read {cell!r} as a date. Fix the cell, or give --date-format.")
    return dates, {column.position for column in used}


def _is_counter(column: Column) -> bool:
    """Row numbers, as R and pandas write them."""
    if column.position > 0 or column.role < Role.UNKNOWN or len(column.cells) < 3:
        return False
    numbers = pd.to_numeric(column.cells, errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        return False
    return bool((np.diff(numbers) > 0).all() and np.median(np.diff(numbers)) == 1)
