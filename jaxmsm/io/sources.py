"""From a path or stream to a grid of cells. The format is told from the content, not the name."""

import codecs
import gzip
import io
import os
import sys
import zipfile
import zlib
from datetime import date, time
from importlib.util import find_spec
from itertools import zip_longest
from typing import IO, Any, NamedTuple

import charset_normalizer
import pandas as pd

from jaxmsm import limits
from jaxmsm.errors import InputError
from jaxmsm.io.delimited import split_text

Source = str | os.PathLike[str] | IO[Any]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "cp950"]
_PEEK = 2**16


class Grid(NamedTuple):
    """Cells, indexed by their row number in the file. Text is stripped, and "" where empty."""

    cells: pd.DataFrame
    delimiter: str | None = None
    header: list[list[str]] | None = None  # where the format holds it apart from the cells
    remark: str = ""


def read_grid(source: Source, encoding: str | None, sheet: str | None) -> Grid:
    content = _unpack(_read_bytes(source))
    if content.startswith(b"PAR1"):
        return _parquet(content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls workbook; save it as .xlsx or CSV.")
    return Grid(*split_text(_decode(content, encoding)))


def _check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(f"The data is over the limit of {limits.MAX_FILE_BYTES:,} bytes; split it, or drop columns.")


def _bounded(stream: IO[Any] | gzip.GzipFile) -> bytes:
    content = bytearray()
    while piece := stream.read(2**24):
        content += piece.encode() if isinstance(piece, str) else piece
        _check_size(len(content))
    return bytes(content)


def _read_bytes(source: Source) -> bytes:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise InputError(f"Give a path or an open file to read; got {type(source).__name__}.")
        return _bounded(source)
    if os.fspath(source) == "-":
        return _bounded(sys.stdin.buffer)
    try:
        with open(os.path.expanduser(source), "rb") as stream:
            _check_size(os.fstat(stream.fileno()).st_size)
            return _bounded(stream)
    except OSError as error:
        raise InputError(f"Cannot open the file: {error.strerror}.") from error


def _unpack(content: bytes) -> bytes:
    """Undo gzip, or a zip of one file. A workbook is a zip too, and stays one."""
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            if "[Content_Types].xml" in names:
                return content
            if len(names) != 1:
                raise InputError(f"The zip archive holds {len(names)} files; unpack it and name one.")
            return archive.read(names[0])
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"The compressed file is damaged or cut short ({error}).") from error


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        text = content.decode(encoding or _detect_encoding(content))
    except (LookupError, UnicodeError) as error:
        raise InputError(f"Cannot decode the text ({error}); name its encoding with --encoding.") from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("This is not a text table, an .xlsx workbook or a Parquet file.")
    return text.replace("\ufeff", "")


def _detect_encoding(content: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    head = content[:_PEEK]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        salvaged = content[max(0, error.start - _PEEK) : error.start + _PEEK].decode("utf-8", "replace")
        if sum(not letter.isascii() for letter in salvaged) > 4 * salvaged.count("\ufffd"):
            row = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"Row {row} is not in UTF-8 like the rest; fix it, or give --encoding.") from error
        # Only the few lines that are not plain digits say anything about the code page.
        lines = content[max(0, error.start - 200) :][:_PEEK].splitlines()
        matches = charset_normalizer.from_bytes(
            b"\n".join(x for x in lines if not x.isascii()), cp_isolation=_CODE_PAGES
        )
        best = matches.best()
        western = any("cp1252" in m.could_be_from_charset and best and m.chaos <= best.chaos + 0.1 for m in matches)
        return "cp1252" if western or best is None else best.encoding
    return "utf-8"


def _require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(f'Reading this format needs {module}: pip install {module}, or the "{extra}" extra.')


def _parquet(content: bytes) -> Grid:
    _require("pyarrow", "parquet")
    from pyarrow import ArrowException, parquet

    try:
        stored = parquet.ParquetFile(io.BytesIO(content))
        _check_size(8 * stored.metadata.num_rows * stored.metadata.num_columns)
        frame = stored.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}).") from error
    if not isinstance(frame.index, pd.RangeIndex) and (any(frame.index.names) or frame.index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
    header = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    for position in frame:
        if frame[position].dtype.kind not in "fiuM":
            frame[position] = frame[position].astype(object).map(_cell)
    return Grid(frame, header=header)


def _workbook(content: bytes, sheet: str | None) -> Grid:
    _require("openpyxl", "excel")
    from openpyxl import load_workbook

    # Not through pandas, which would turn an error such as #DIV/0! into a missing value.
    try:
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            page.reset_dimensions()
            sheets[page.title] = [list(map(_cell, row)) for row in page.iter_rows(values_only=True)]
    except Exception as error:  # openpyxl lets its parsers' many errors through.
        raise InputError(f"The workbook cannot be read ({error}).") from error
    if sheet is not None and sheet not in sheets:
        raise InputError(f"There is no sheet {sheet!r}; the workbook has {', '.join(sheets)}.")
    sheet = sheet or max(sheets, key=lambda name: len(sheets[name]))
    columns = dict(enumerate(zip_longest(*sheets[sheet], fillvalue="")))
    cells = pd.DataFrame(columns, range(1, len(sheets[sheet]) + 1), dtype=object)
    return Grid(cells, remark=f"sheet {sheet!r} of {len(sheets)} (see --sheet)" if len(sheets) > 1 else "")


def _cell(value: Any) -> str:
    """A typed cell as text that no convention could misread."""
    if pd.isna(value):
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, str | int):
        return str(value).strip()
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return str(int(number)) if number.is_integer() else f"{number:.17e}"
