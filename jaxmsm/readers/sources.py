"""From a path or stream to a grid of cells. The format is told from the content, not the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from typing import IO, Any

import pandas as pd

from jaxmsm.errors import InputError, keeping_filters
from jaxmsm.readers.delimited import split_text
from jaxmsm.readers.encodings import decode
from jaxmsm.readers.formats import check_not_foreign, refuse
from jaxmsm.readers.grid import Grid, cell_text, check_cells, check_size, require
from jaxmsm.readers.workbook import read_workbook

Source = str | os.PathLike[str] | IO[Any]

_DECOMPRESSORS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]": bz2.open, rb"\xfd7zXZ|\x5d\0\0": lzma.open}


def read_grid(source: Source, encoding: str | None, sheet: str | None) -> Grid:
    return _grid_of(_unpack(_read_bytes(source)), encoding, sheet)


@keeping_filters()
def _grid_of(content: bytes, encoding: str | None, sheet: str | None) -> Grid:
    if content.startswith(b"PAR1"):
        return _parquet(content)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, sheet)
    check_not_foreign(content)
    return Grid(*split_text(decode(content, encoding)))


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
    """Undo compression, or a zip of one file. A workbook is a zip too, and stays one."""
    try:
        for signature, decompress in _DECOMPRESSORS.items():
            if re.match(signature, content):
                content = _bounded(decompress(io.BytesIO(content)))
        if not content.startswith(b"PK\x03\x04"):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            if "mimetype" in names or "xl/workbook.bin" in names:
                raise refuse("an OpenDocument (.ods) file" if "mimetype" in names else "a binary .xlsb workbook")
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
    require("pyarrow", "parquet")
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
