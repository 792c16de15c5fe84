"""Messages for the person at the terminal. They go to stderr, so that stdout holds only results."""

import sys
from functools import cache
from typing import Any

from jaxmsm.cli.cache import absorb_cache_warning, cache_folder
from jaxmsm.io.text import printable


def notice(text: str) -> None:
    print(printable(text), file=sys.stderr)


_notice_once = cache(notice)


def show_warning(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
    if str(message).startswith("Error writing persistent compilation cache"):
        _notice_once(f"Compiled programs cannot be added to {cache_folder()}, so the next run will compile again.")
    elif not absorb_cache_warning(str(message)):
        notice(f"{category.__name__}: {message}")
