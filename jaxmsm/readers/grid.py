"""Define the grid of cells that every file format is read into, and split delimited text into one."""

import csv
import io
import re
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Callable
from datetime import date, time
from itertools import filterfalse, islice
from math import inf
from typing import Any, NamedTuple

import charset_normalizer
import pandas as pd

from jaxmsm import limits
from jaxmsm.data.dates import looks_like_date, without_zone
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import InputError

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "cp950"]
_SAMPLE_BYTES = 2**16
_BINARY = "This is not a text table, an .xlsx workbook or a Parquet file; export it as CSV."

# In order of preference. The last never occurs, and so stands for a single column.
_DELIMITERS = ("\t", ";", "|", ",", " ", "\x1f")
_PEEK = 2**20
_PEEK_LINES = 300
# A broker's statement tags each row as a header or as data, in its first or second cell.
_TAGGED = re.compile(r'(?im)^(?:[^,;|\t\n]*[,;|\t])?"?header"?([,;|\t]).*\n(?:[^,;|\t\n]*\1)?"?data"?\1')
_DECIMAL_COMMA = re.compile(r"[^\d,]*+\d[\d.\s']*+(,\d+(e[-+]?\d+)?)?[^\d,]*", re.IGNORECASE)


class Grid(NamedTuple):
    """Hold a file's cells, indexed by their row number in the file. Text is stripped, and "" where empty."""

    cells: pd.DataFrame
    delimiter: str | None = None
    header: list[list[str]] | None = None  # where the format holds it apart from the cells
    notes: tuple[str, ...] = ()
    fractions: frozenset[int] = frozenset()  # columns that a workbook shows as percentages
    uncomputed: frozenset[int] = frozenset()  # columns with formulas whose values were never saved


def check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(f"The data is over the limit of {limits.MAX_FILE_BYTES:,} bytes; split it, or drop columns.")


def check_cells(count: int) -> None:
    if count > limits.MAX_FILE_CELLS:
        raise InputError(f"The table has over {limits.MAX_FILE_CELLS:,} cells, the limit; split it, or drop columns.")


def cell_text(value: Any) -> str:
    """Write a typed cell as text that reads the same under any decimal or date convention."""
    if isinstance(value, str | int):
        return str(value).strip()
    if value is None or pd.isna(value):
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return str(int(number)) if number.is_integer() else f"{number:.17e}"


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a text file, from `encoding` if that is given. Drop byte order marks and trailing padding."""
    try:
        text = content.decode(encoding or _guess_encoding(content))
    except (LookupError, UnicodeError) as error:
        raise InputError(f"Cannot decode the text ({error}); name its encoding with --encoding.") from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(_BINARY)
    return text.replace("\ufeff", "")


def _guess_encoding(content: bytes) -> str:
    """Ask charset_normalizer which encodings fit, and take the most plausible one for a table."""
    head = content[:_SAMPLE_BYTES]
    if is_wide := b"\0" in head.rstrip(b"\0"):
        sample, encodings = head, _WIDE_ENCODINGS
    else:
        _check_not_damaged_utf8(content)
        # Rows of plain digits say nothing about the encoding, and would drown out the titles.
        lines = islice(filterfalse(bytes.isascii, content.splitlines()), _PEEK_LINES)
        sample, encodings = b"\n".join(lines), ["utf_8", "utf_16", *_CODE_PAGES]
    # A table is not prose, so no reading is too messy to be a candidate.
    matches = charset_normalizer.from_bytes(sample, cp_isolation=encodings, threshold=inf, preemptive_behaviour=False)
    best = max(matches, key=_plausibility, default=None)
    if best is None or (is_wide and not best.bom and not re.search(r"[\t-~]{3}", str(best))):
        raise InputError(f"{_BINARY} If it is text, name its encoding with --encoding.")
    return best.encoding


def _plausibility(match: charset_normalizer.CharsetMatch) -> tuple[bool, int, float]:
    """Rank a reading: Unicode first, then by its known column titles, then by how much it resembles language.

    A header is too short for the library's own ranking, which reads cp1252's "£" as "Ł", and some UTF-8 as Korean.
    """
    titles = re.split(r"[,;|\t\n]", str(match)[:2000])
    known = sum(not title.isascii() and role_of(title) is not Role.UNKNOWN for title in titles)
    is_western = "cp1252" in match.could_be_from_charset
    return match.bom or match.encoding == "utf_8", known, 0.1 * is_western - match.chaos


def _check_not_damaged_utf8(content: bytes) -> None:
    """Refuse UTF-8 with a stray byte. Read as a code page, it would give one ticker two spellings."""
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        nearby = content[max(0, error.start - _SAMPLE_BYTES) : error.start + _SAMPLE_BYTES].decode("utf-8", "replace")
        if content.startswith(BOM_UTF8) or sum(not letter.isascii() for letter in nearby) > 4 * nearby.count("\ufffd"):
            row = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"Row {row} is not in UTF-8 like the rest; fix it, or give --encoding.") from error


def split_text(text: str, is_known: Callable[[str], bool] | None = None) -> tuple[pd.DataFrame, str]:
    """Split text into stripped cells, and return them with the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError("The file is empty.")
    head, tail = _ends(text)
    declared = re.fullmatch(r'"?sep=(.)"?', head[0].strip(" "))
    if tagged := _TAGGED.search("\n".join(head)):
        # Its widest table may stand anywhere.
        head = text.split("\n")
    lines = [line for line in head if line.strip()]
    if stated := declared or tagged:
        delimiter = stated[1]
    else:
        delimiter = _find_delimiter(lines) if is_known is None else _delimiter_of_words(lines, is_known)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text.replace("\t", " "))
        head, tail = _ends(text)
    width = max(len(row) for row in _rows(head + tail, delimiter))
    check_cells(width * text.count("\n"))
    # Without a first line of full width, pandas would take the width from a title row.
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
    """Return the first and the last lines of the text. None of the first lines is cut short."""
    head = text[: (text.find("\n", _PEEK) + 1) or None]
    return head.split("\n")[:_PEEK_LINES], text[-_PEEK:].split("\n")[-_PEEK_LINES:]


def _explain(complaint: str) -> str:
    """Reword a parser error from pandas, which gives the row only in its text."""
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
    """Find the first delimiter that cuts most lines into several cells, some of them numbers or dates."""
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
        # The headings and headers of further tables count neither way.
        if len(split) > sum(row in split or bool(re.search(r"\d", "".join(row))) for row in rows) / 3:
            return delimiter
    return _DELIMITERS[-1]


def _delimiter_of_words(lines: list[str], is_known: Callable[[str], bool]) -> str:
    """Find the delimiter that cuts out the most known cells. A space serves only if no other does."""

    def count(delimiter: str) -> int:
        return sum(is_known(cell.strip()) for row in _rows(lines, delimiter) if len(row) > 1 for cell in row)

    best = max(_DELIMITERS[:-2], key=count)
    return best if count(best) else " "


def _holds_data(row: list[str], delimiter: str) -> bool:
    """Say whether a split row holds a value. A date that a space cut off from its time does not count."""
    dates_count = delimiter != " " or not any(":" in cell for cell in row)
    return any(
        looks_like_number(cell) or is_missing(cell) or (dates_count and looks_like_date(without_zone(cell[:100])))
        for cell in row
    )


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Say whether runs of white space cut the rows evenly, where tabs alone do not."""
    words = [line.split() for line in lines]
    if not any("\t" in line for line in lines) or len({len(row) for row in words[1:]}) != 1:
        return False
    cells = [line.strip().split("\t") for line, row in zip(lines, words, strict=True) if len(row) == len(words[-1])]

    def is_value(cell: str) -> bool:
        return looks_like_number(cell) or looks_like_date(cell)

    glued = any(not is_value(cell) and len(cell.split()) > 1 and all(map(is_value, cell.split())) for cell in cells[-1])
    return any(map(looks_like_number, words[-1])) and (glued or len({len(row) for row in cells}) > 1)


def _is_one_number_each(lines: list[str], sample: list[str]) -> bool:
    """Say whether lines such as 101,25 are one column with decimal commas, and not two of whole numbers."""
    kinds = Counter(
        bool(_DECIMAL_COMMA.fullmatch(line)) and looks_like_number(line) and not looks_like_date(line.split(",")[0])
        for line in sample
        if not is_missing(line.strip())
    )
    titles = [
        line for line in lines[: len(lines) // 2][:20] if not looks_like_number(line) and not is_missing(line.strip())
    ]
    return kinds[True] > 4 * kinds[False] and not (titles and "," in titles[-1])
