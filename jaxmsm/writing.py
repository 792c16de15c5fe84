"""Write files safely: under a lock, whole or not at all, as strict JSON or as CSV that a spreadsheet cannot run."""

import hashlib
import json
import math
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_type
from jaxmsm.errors import InputError
from jaxmsm.text import spreadsheet_safe

PathLike = str | os.PathLike[str]

_AS_THEY_ARE = frozenset({str, int, bool, type(None)})
_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


def _acquire(path: Path, wait: bool) -> int | None:
    """Lock a path and return its descriptor, or None if there is nothing to lock."""
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InputError(f"Another job is writing to {path}; let it end, or choose another name.") from None
        except OSError:
            os.close(descriptor)
            return None
        # The job that was waited for may have put a new file in its place.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Lock a file or folder, by its resolved path, against other jobs. Unless `wait`, refuse one that is locked.

    The lock is on the file itself, so it ends with the process and leaves nothing behind. Where the system has no
    locks, as on Windows and some network drives, jobs go ahead unlocked.
    """
    descriptor = None if path in _held.get() else _acquire(path, wait)
    token = _held.set(_held.get() | {path})
    try:
        yield
    finally:
        _held.reset(token)
        if descriptor is not None:
            os.close(descriptor)


def as_path(path: PathLike) -> Path:
    return Path(check_type("The path", path, str | os.PathLike, "the name of a file")).expanduser()


def check_writable(path: PathLike) -> Path:
    """Resolve the path and check that it can be written, before any work is spent on its content."""
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder does not exist, or is read-only.")
    return target


@dataclass
class Provenance:
    """The file that a result was loaded from, as it was when that result or an update of it last read or wrote it."""

    path: Path
    digest: bytes


def _digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()


def _copy_access(source: Path, target: Path) -> None:
    """Copy a file's owner, group, mode and access lists, as far as this user may set them."""
    status = source.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(target, owner, group)
    shutil.copystat(source, target)


def _replace_unless_changed(origin: Provenance, new: Path) -> None:
    digest = _digest(new)
    if origin.path.exists() and _digest(origin.path) not in (origin.digest, digest):
        raise InputError(
            f"{origin.path} has changed since it was loaded, and saving over it would lose another job's work. Load "
            "it again and repeat the update, or save under another name."
        )
    new.replace(origin.path)
    origin.digest = digest


@contextmanager
def atomic(path: PathLike, origin: Provenance | None = None) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is whole and on disk, and never one newer than its `origin`."""
    target = check_writable(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if target.exists():
                _copy_access(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        with locked(target):
            if origin is not None and origin.path == target:
                _replace_unless_changed(origin, temporary)
            else:
                temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Convert `value` to JSON's own types, with null for a number that is not finite."""
    if type(value) in _AS_THEY_ARE:
        return value
    if type(value) is np.ndarray and value.dtype.kind in "fiubU":
        return (np.where(np.isfinite(value), value, np.array(None)) if value.dtype.kind == "f" else value).tolist()
    if value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index(allow_duplicates=True).to_dict("records"))
    if isinstance(value, list | tuple | np.ndarray):
        return [item if type(item) in _AS_THEY_ARE else plain(item) for item in value]
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int) else str(value)


def json_text(document: Any, indent: int | None = None) -> str:
    return json.dumps(plain(document), allow_nan=False, indent=indent) + "\n"


def csv_text(table: pd.DataFrame) -> str:
    flat = table.reset_index(allow_duplicates=True).rename(columns=spreadsheet_safe)
    flat = flat.apply(lambda cells: cells if cells.dtype.kind in "fiubM" else cells.map(spreadsheet_safe))
    text = flat.to_csv(index=False, lineterminator="\n")
    # Python quotes only the line ending in use, but readers also end a row at a bare carriage return.
    return flat.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())
