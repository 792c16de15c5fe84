"""Split text into cells, finding the delimiter."""

import csv
import io
import re
from collections import Counter

import pandas as pd

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import check_cells

# In order of preference. The last never occurs, and so stands for a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\x1f")
_PEEK = 2**20
_PEEK_LINES = 300
_DECIMAL_COMMA = re.compile(r"[^\d,]*+\d[\d.\s']*+(,\d+(e[-+]?\d+)?)?[^\d,]*", re.IGNORECASE)


def split_text(text: str) -> tuple[pd.DataFrame, str]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError("The file is empty.")
    head, tail = _ends(text)
    declared = re.fullmatch(r'"?sep=(.)"?', head[0].strip(" "))
    delimiter = declared[1] if declared else _find_delimiter([line for line in head if line.strip()])
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text.replace("\t", " "))
        head, tail = _ends(text)
    width = max(len(row) for row in _rows(head + tail, delimiter))
    check_cells(width * text.count("\n"))
    # Without it, pandas would take the width from a title.
    full_line = delimiter.join(['""'] * width) + "\n"
    try:
        cells = pd.read_csv(
            io.BytesIO(full_line.encode() + text.encode()),
            sep=delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1 + bool(declared) :]
    except pd.errors.ParserError as error:
        raise InputError(_explain(str(error))) from error
    return cells.apply(lambda column: column.fillna("").str.strip()), delimiter


def _ends(text: str) -> tuple[list[str], list[str]]:
    """The first lines, the last of them whole however long, and the last lines."""
    head = text[: (text.find("\n", _PEEK) + 1) or None]
    return head.split("\n")[:_PEEK_LINES], text[-_PEEK:].split("\n")[-_PEEK_LINES:]


def _explain(complaint: str) -> str:
    if extra := re.search(r"in line (\d+), saw (\d+)", complaint):
        return f"Row {int(extra[1]) - 1} has {extra[2]} cells, more than the other rows; fix or remove it."
    if unclosed := re.search(r"inside string starting at row (\d+)", complaint):
        return f"Row {unclosed[1]} opens a quote that never closes; fix or remove it."
    return f"The table cannot be split into cells ({complaint.strip()})."


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) or [""] for line in lines]
    except csv.Error as error:
        raise InputError(f"This does not look like a table ({error}).") from error


def _find_delimiter(lines: list[str]) -> str:
    """The first delimiter that cuts most lines into several cells, some of them numbers or dates."""
    sample = lines[len(lines) // 2 :][:40]
    if _mixes_tabs_and_spaces([lines[0], *sample]):
        return " "
    for delimiter in _DELIMITERS[:-1]:
        rows = [[cell.strip() for cell in row] for row in _rows([line.strip(" ") for line in sample], delimiter)]
        split = [row for row in rows if len(row) > 1 and _holds_data(row[:50], delimiter)]
        if delimiter == "," and split and _is_one_number_each(lines, sample):
            continue
        if delimiter == " " and sum(looks_like_number(line) for line in sample) > len(sample) / 2:
            continue
        if len(split) > len(rows) / 3:
            return delimiter
    return _DELIMITERS[-1]


def _holds_data(row: list[str], delimiter: str) -> bool:
    """A space may only part a date from its time."""
    dates_count = delimiter != " " or not any(":" in cell for cell in row)
    return any(looks_like_number(cell) or is_missing(cell) or (dates_count and looks_like_date(cell)) for cell in row)


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether runs of white space cut the rows evenly, where tabs alone do not."""
    words = [line.split() for line in lines]
    if not any("\t" in line for line in lines) or len({len(row) for row in words[1:]}) != 1:
        return False
    cells = [line.strip().split("\t") for line, row in zip(lines, words, strict=True) if len(row) == len(words[-1])]

    def is_value(cell: str) -> bool:
        return looks_like_number(cell) or looks_like_date(cell)

    glued = any(not is_value(cell) and len(cell.split()) > 1 and all(map(is_value, cell.split())) for cell in cells[-1])
    return any(map(looks_like_number, words[-1])) and (glued or len({len(row) for row in cells}) > 1)


def _is_one_number_each(lines: list[str], sample: list[str]) -> bool:
    """Whether lines such as 101,25 are one column with decimal commas, rather than two of whole numbers."""
    kinds = Counter(
        bool(_DECIMAL_COMMA.fullmatch(line)) and looks_like_number(line) and not looks_like_date(line.split(",")[0])
        for line in sample
        if not is_missing(line.strip())
    )
    titles = [
        line for line in lines[: len(lines) // 2][:20] if not looks_like_number(line) and not is_missing(line.strip())
    ]
    return kinds[True] > 4 * kinds[False] and not (titles and "," in titles[-1])
