"""Read a path or a stream into a grid of cells. The content decides the format, whatever the file's name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from typing import IO, Any

import pandas as pd

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import InputError, keeping_filters
from jaxmsm.readers.grid import Grid, cell_text, check_cells, check_size, decode, split_text

Source = str | os.PathLike[str] | IO[Any]

_DECOMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ|\x5d\0\0": lzma.open}


_SIGNATURES = {
    "an old .xls workbook": rb"\xd0\xcf\x11\xe0",
    "a Stata file": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SPSS file": rb"\$FL[23]",
    "an R data file": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an HDF5 file": rb"\x89HDF",
    "a Feather (Arrow) file": rb"ARROW1|FEA1",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a PDF document": rb"%PDF-",
    "an archive (7z, RAR or Zstandard)": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a tar archive": rb"(?s).{257}ustar",
    "JSON": rb"(?:\xef\xbb\xbf)?\s{0,200}(?:\{\s*[\"}]|\[\s*[\[{\"\]]|\[\s*-?[\d.]+\s*,)",
    "a web page (HTML)": rb"(?i)(?:\xef\xbb\xbf)?\s{0,200}<(?:!doctype html|html|table|head|body)[\s>]",
    "an iCalendar (.ics) file": rb"(?:\xef\xbb\xbf)?BEGIN:VCALENDAR",
    "an OFX statement": rb"\s{0,200}OFXHEADER:",
    "XML": rb"(?:\xef\xbb\xbf)?\s{0,200}<(?:\?xml|FlexQueryResponse|edgarSubmission)",
}
# These are zip archives, known by a file inside.
_DOCUMENTS = {
    "an OpenDocument (.ods) file": r"^mimetype$",
    "a binary .xlsb workbook": r"^xl/workbook\.bin$",
    "an Apple Numbers document": r"\.iwa$|(^|/)Index\.zip$",
    "a Word or PowerPoint document": r"^(word/document|ppt/presentation)\.xml$",
}

_PREVIEW_ROWS, _PREVIEW_COLUMNS = 60, 60


def origin_of(path: Source) -> str:
    """Name a source for messages: by its path, or as "input" if it is a stream."""
    return os.fspath(path) if isinstance(path, str | os.PathLike) and path != "-" else "input"


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Prefix the file's name to any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error


def read_grid(
    source: Source, encoding: str | None, sheet: str | None, is_known: Callable[[str], bool] | None = None
) -> Grid:
    """Read the cells of a text table, a workbook or a Parquet file, which may be compressed.

    A table that has no numbers or dates needs `is_known`, which recognises some of its cells.
    """
    return _grid_of(_unpack(_read_bytes(source)), encoding, sheet, is_known)


@keeping_filters()
def _grid_of(content: bytes, encoding: str | None, sheet: str | None, is_known: Callable[[str], bool] | None) -> Grid:
    if content.startswith(b"PAR1"):
        return _parquet(content)
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, sheet, is_known)
    _check_not_foreign(content)
    return Grid(*split_text(decode(content, encoding), is_known))


def _bounded(stream: IO[Any]) -> bytes:
    content = bytearray()
    while piece := stream.read(2**24):
        content += piece.encode() if isinstance(piece, str) else piece
        check_size(len(content))
    return bytes(content)


def _read_bytes(source: Source) -> bytes:
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise InputError(f"Give a path or an open file to read; got {type(source).__name__}.")
        return _bounded(source)
    if os.fspath(source) == "-":
        if sys.stdin.isatty():
            print("Reading from the keyboard; end with Ctrl-D, or name a file.", file=sys.stderr)
        return _bounded(sys.stdin.buffer)
    try:
        with open(os.path.expanduser(source), "rb") as stream:
            check_size(os.fstat(stream.fileno()).st_size)
            return _bounded(stream)
    except OSError as error:
        raise InputError(f"Cannot open the file: {error.strerror}.") from error


def _unpack(content: bytes, depth: int = 0) -> bytes:
    """Undo compression, or extract a zip's only file. A workbook is also a zip, and is returned as it is."""
    try:
        for signature, decompress in _DECOMPRESSORS.items():
            if re.match(signature, content):
                content = _bounded(decompress(io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            for what, member in _DOCUMENTS.items():
                if any(re.search(member, name) for name in names):
                    raise _refuse(what)
            if "[Content_Types].xml" in names:
                return content
            if len(names) != 1 or depth:
                raise InputError(
                    f"The zip archive holds {'another' if depth else f'{len(names)} files'}; unpack it and name one."
                )
            return _unpack(_bounded(archive.open(names[0])), depth + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"The compressed file is damaged or cut short ({error}).") from error


def _parquet(content: bytes) -> Grid:
    _require("pyarrow", "parquet")
    from pyarrow import ArrowException, parquet, types

    try:
        stored = parquet.ParquetFile(io.BytesIO(content))
        check_size(8 * stored.metadata.num_rows * stored.metadata.num_columns)
        check_cells(stored.metadata.num_rows * stored.metadata.num_columns)
        flat = [f.name for f in stored.schema_arrow if not types.is_nested(f.type) and "binary" not in str(f.type)]
        frame = stored.read(None if len(flat) == len(stored.schema_arrow) else flat).to_pandas()
    except (ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}).") from error
    if not isinstance(frame.index, pd.RangeIndex) and (any(frame.index.names) or frame.index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True)
    header = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    for position in frame:
        if frame[position].dtype.kind not in "fiuM":
            frame[position] = frame[position].astype(object).map(cell_text)
    return Grid(frame, header=header)


def _refuse(what: str) -> InputError:
    return InputError(f"This is {what}, not a text table, an .xlsx workbook or a Parquet file; export it as CSV.")


def _require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(f'Reading this format needs {module}: pip install {module}, or the "{extra}" extra.')


def _check_not_foreign(content: bytes) -> None:
    """Refuse a known format that cannot be read, by its name, so that the error gives the true cause."""
    for what, signature in _SIGNATURES.items():
        if re.match(signature, content[:1000]):
            raise _refuse(what)


def _read_workbook(content: bytes, sheet: str | None, is_known: Callable[[str], bool] | None) -> Grid:
    """Read one sheet with openpyxl. pandas would turn an error such as #DIV/0! into a missing value."""
    _require("openpyxl", "excel")
    with _sheets(content, values=True) as pages:
        if sheet is not None and sheet not in pages:
            raise InputError(f"There is no sheet {sheet!r}; the workbook has {', '.join(pages)}.")
        sheet = sheet or _likeliest_sheet(pages, is_known)
        cells, fractions = _read_sheet(pages[sheet])
    uncomputed: set[int] = set()
    if (cells == "").to_numpy().any() or cells.empty:
        with _sheets(content, values=False) as pages:
            uncomputed = _uncomputed(pages[sheet], cells)
    notes = (f"sheet {sheet!r} of {len(pages)} (see --sheet)",) if len(pages) > 1 else ()
    # A formula on every row of an untitled column leaves no trace of that column.
    positions = {old: new for new, old in enumerate(sorted({*cells.columns, *uncomputed}))}
    cells = cells.reindex(columns=list(positions), fill_value="").rename(columns=positions)
    return Grid(
        cells,
        notes=notes,
        fractions=frozenset(positions[old] for old in fractions),
        uncomputed=frozenset(positions[old] for old in uncomputed),
    )


@contextmanager
def _sheets(content: bytes, values: bool) -> Iterator[dict[str, Any]]:
    from openpyxl import load_workbook

    try:
        pages = load_workbook(io.BytesIO(content), read_only=True, data_only=values).worksheets
        for page in pages:
            page.reset_dimensions()
        yield {page.title: page for page in pages}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through.
        raise InputError(f"The workbook cannot be read ({error}).") from error


def _likeliest_sheet(pages: dict[str, Any], is_known: Callable[[str], bool] | None) -> str:
    """Choose a sheet: prefer visible ones, then known cells or else dated and titled numbers, then length."""

    def score(name: str) -> tuple[bool, bool, bool]:
        rows = islice(pages[name].iter_rows(max_col=_PREVIEW_COLUMNS, values_only=True), _PREVIEW_ROWS)
        texts = [cell_text(value) for row in rows for value in row if value is not None]
        if is_known is not None:
            known = sum(map(is_known, texts))
            return pages[name].sheet_state == "visible", known > 1, 5 * known > len(texts)
        has_numbers = sum(map(looks_like_number, texts)) > 2
        dated = has_numbers and sum(map(looks_like_date, texts)) > 2
        titled = has_numbers and any(len(text) < 40 and role_of(text) < Role.UNKNOWN for text in texts)
        return pages[name].sheet_state == "visible", dated, titled

    scores = {name: score(name) for name in pages}
    best = [name for name in pages if scores[name] == max(scores.values())]
    return best[0] if len(best) == 1 else max(best, key=lambda name: sum(1 for row in pages[name].values if row))


def _read_sheet(page: Any) -> tuple[pd.DataFrame, set[int]]:
    """Read a sheet's cells, and find the columns that it shows as percentages."""
    # A stray cell can be far away, so unused columns are dropped and each run of blank rows becomes one.
    rows: dict[int, dict[int, str]] = {}
    shown_as_percent: Counter[int] = Counter()
    for number, row in enumerate(page.iter_rows(), 1):
        filled = [(position, cell) for position, cell in enumerate(row) if cell.value is not None]
        if filled or rows.get(number - 1):
            rows[number] = {position: cell_text(cell.value) for position, cell in filled}
        for position, cell in filled:
            if isinstance(cell.value, int | float):
                shown_as_percent[position] += 1 if _scales_by_100(cell.number_format) else -1
    used = sorted({position for row in rows.values() for position in row})
    check_cells(len(rows) * len(used))
    cells = pd.DataFrame([[row.get(p, "") for p in used] for row in rows.values()], list(rows), used, dtype=object)
    return cells, {position for position, votes in shown_as_percent.items() if votes > 0}


def _scales_by_100(number_format: str) -> bool:
    """Say whether a number format shows percentages. A quoted or escaped percent sign is only a label."""
    return "%" in number_format and "%" in "".join(number_format.replace("\\%", "").split('"')[::2])


def _uncomputed(page: Any, cells: pd.DataFrame) -> set[int]:
    """Find the columns in which no formula has a saved value. If some have one, the blanks are empty strings."""
    blank: Counter[int] = Counter()
    filled = {position: set(cells.index[cells[position] != ""]) for position in cells}
    for number, row in enumerate(page.iter_rows(), 1):
        for position, cell in enumerate(row):
            if cell.data_type == "f":
                blank[position] += -len(cells) if number in filled.get(position, ()) else 1
    return {position for position, votes in blank.items() if votes > 0}
