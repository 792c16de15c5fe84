"""Locks that keep two jobs off one file. They are on the file itself, so they end with the process and leave nothing.

Where the system has none, as on Windows and some network drives, jobs go ahead unlocked.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from jaxmsm.errors import InputError

_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


def _acquire(path: Path, wait: bool) -> int | None:
    """The locked descriptor, or None if there is nothing to lock."""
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
    """Hold a file or a folder, given by its resolved path. Unless `wait`, refuse one that another job holds."""
    descriptor = None if path in _held.get() else _acquire(path, wait)
    token = _held.set(_held.get() | {path})
    try:
        yield
    finally:
        _held.reset(token)
        if descriptor is not None:
            os.close(descriptor)
