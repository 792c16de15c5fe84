"""Set up a command's compilation cache, and print its messages on stderr."""

import os
import re
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxmsm.text import printable

_MAX_BYTES = 2**30
_CORRUPT = re.compile(r"Error reading persistent compilation cache entry for '([\w<>.-]+)'")


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("JAXMSM_CACHE_DIR") or user_cache_path("jaxmsm")) / "compiled"


def configure_cache(wanted: bool) -> str | None:
    """Turn the cache on or off. Returns the reason if it was wanted but cannot be used."""
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    if not wanted:
        return None
    folder = cache_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The entries are machine code, so nobody else may be able to put one there.
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return f"others can write to {folder}"
        _repair_access_times(folder)
    except OSError as error:
        return f"{folder} cannot be written ({error.strerror})"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", True)
    return None


def _repair_access_times(folder: Path) -> None:
    """Restore access times that a killed run left out. JAX adds nothing to a cache that lacks one."""
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        if not stamp.is_file():
            stamp.write_bytes(time.time_ns().to_bytes(8, "little"))


def absorb_cache_warning(message: str) -> bool:
    """Delete the corrupt cache entry that a warning names, if any, and say so. JAX never replaces one."""
    match = _CORRUPT.match(message)
    if match:
        for entry in cache_folder().glob(f"{match[1]}-*"):
            with suppress(OSError):
                entry.unlink()
    return match is not None


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr)


_tell_once = cache(tell)


def show_warning(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
    if str(message).startswith("Error writing persistent compilation cache"):
        _tell_once(f"Compiled programs cannot be added to {cache_folder()}, so the next run will compile again.")
    elif not absorb_cache_warning(str(message)):
        tell(f"{category.__name__}: {message}")
