"""Tell a grid's rows apart: titles, header, data, notes and footer.

Throughout, `dated` is the position of the date column, and `numeric` those of the columns of numbers.
"""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from jaxmsm.data.dates import is_date, looks_like_count_of_time, looks_like_date, looks_like_epoch
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.data.vocabulary import Role, is_summary, is_tenor, role_of
from jaxmsm.errors import InputError

# How far into a file a header or a footer may reach.
HEAD_ROWS = 300


def mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in sample) >= max(len(sample), 1)


def _holds_numbers(row: list[str], numeric: list[int]) -> bool:
    return mostly(looks_like_number, [row[p] for p in numeric if not is_missing(row[p])])


def _holds_words(row: list[str], numeric: list[int]) -> bool:
    return mostly(lambda cell: not is_missing(cell) and not looks_like_number(cell), [row[p] for p in numeric])


def first_data_row(head: list[list[str]], dated: int | None, numeric: list[int], date_format: str | None) -> int:
    def is_data(row: list[str]) -> bool:
        if dated is None:
            # pandas writes a header of column numbers over an unnamed index.
            return _holds_numbers(row, numeric) and row != ["", *map(str, range(len(row) - 1))]
        if not any(row[p] for p in numeric) and re.match(r"#|\w+:", row[dated]):  # Such as "Exported: 2021-01-04".
            return False
        return is_date(row[dated], date_format) or looks_like_count_of_time(row[dated], True)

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
    is_mangled = re.search(r"^[^#]*\d\W\d|^#\S+[!?]$|^-?inf(inity)?$", cell, re.IGNORECASE)
    return bool(is_mangled) or (len(cell) > 1 and is_missing(cell))


def _is_header(row: list[str], numeric: list[int]) -> bool:
    return (
        _holds_words(row, numeric)
        and not any(looks_like_date(cell) for cell in row)
        and (is_tenor(row[numeric[0]]) or not re.search(r"^\W*\d", row[numeric[0]]))
    )


def header_rows(above: list[list[str]], numeric: list[int], dated: int | None) -> list[list[str]]:
    """The last unbroken run of rows that give titles to the columns of numbers."""
    rows: list[list[str]] = []
    for row in reversed(above):
        filled = sum(bool(row[p]) for p in numeric)
        if filled and (not rows or 2 * filled >= len(numeric) or any(role_of(row[p]) < Role.UNKNOWN for p in numeric)):
            rows.insert(0, row)
        elif rows and not (dated is not None and role_of(row[dated]) is Role.DATE):
            break
    return rows


def column_titles(header: list[list[str]], width: int, numeric: list[int]) -> tuple[list[str], list[str]]:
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


def data_rows(
    body: pd.DataFrame, header: list[list[str]], dated: int | None, numeric: list[int], date_format: str | None
) -> pd.DataFrame:
    """Drop blank rows, notes, repeated headers and the footer. Any other odd row is left to be reported."""
    key_position = numeric[0] if dated is None else dated
    keys = body[key_position]

    def is_record(row: list[str]) -> bool:
        """Whether a row is data, or was meant to be."""
        key = row[key_position]
        has_numbers = any(looks_like_number(row[p]) for p in numeric)
        if dated is None:
            return has_numbers or bool(re.fullmatch(r"\W*\d\S*|#\S+|inf", key)) or (bool(key) and is_missing(key))
        if has_numbers:
            # "Total" and "Average 2020" are summaries. A blank or a longer run of digits is a damaged date.
            return not re.match(r"\W*[^\W\d]", key) or len(re.findall(r"\d", key)) > 4 or is_date(key, date_format)
        return (is_date(key, date_format) or looks_like_epoch(key)) and len(key) <= len(keys.iloc[0]) + 4

    def is_summary_row(row: list[str]) -> bool:
        """An undated row with a label such as "Average", in a column where the data has no such label."""
        if dated is not None and row[dated]:
            return False
        first = next(position for position, cell in enumerate(row) if cell)
        label = row[first]
        is_word = re.match(r"\W*[^\W\d]", label) and not is_missing(label) and not _is_broken_number(label)
        has_numbers = any(looks_like_number(row[p]) for p in numeric)
        return bool(is_word and has_numbers and is_summary(label) and label not in usual_labels(first))

    @cache
    def usual_labels(position: int) -> set[str]:
        counts = body[position].iloc[-10 * HEAD_ROWS :].value_counts()
        return set(counts.index[counts > 2])

    # Only rows that start with a word, and the last few, need a closer look.
    tail = np.arange(len(body)) >= len(body) - HEAD_ROWS
    suspects = np.flatnonzero(keys.str.match(r"$|#|\W*[^\W\d]").to_numpy(bool) | tail)[::-1]
    dropped, in_footer = np.zeros(len(body), bool), True
    for position, row in zip(suspects, body.iloc[suspects].to_numpy().tolist(), strict=True):
        if (
            not any(row)
            or row in header
            or (row[0].startswith("#") and not _is_broken_number(row[0]))
            or (in_footer and tail[position] and is_summary_row(row))
        ):
            dropped[position] = True
        elif is_record(row):
            in_footer = False
        else:
            is_note = dated is not None and not any(looks_like_number(row[p]) for p in numeric)
            dropped[position] = is_note or (in_footer and tail[position])
    return body[~dropped]


def check_width(body: pd.DataFrame, titles: list[str] | None, dated: int | None) -> None:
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
