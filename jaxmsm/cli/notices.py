"""Messages for the person at the terminal. They go to stderr, so that stdout holds only results."""

import sys
from typing import Any

from jaxmsm.cli.cache import absorb_cache_warning
from jaxmsm.io.text import printable


def notice(text: str) -> None:
    print(printable(text), file=sys.stderr)


def show_warning(message: Warning | str, category: type[Warning], *_where: Any, **_more: Any) -> None:
    if not absorb_cache_warning(str(message)):
        notice(f"{category.__name__}: {message}")
