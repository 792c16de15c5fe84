"""Show progress on stderr."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from jaxmsm.arguments import check_flag

_PLAIN_REPORTS = 10


@contextmanager
def progress_display(what: str, total: int, show: bool | None) -> Iterator[Callable[..., None]]:
    """Yield a function to call as items finish. With `show=None`, it shows only on a terminal or in a notebook."""
    show = None if show is None else check_flag("progress", show)
    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=show is False or not live) as display:
        task = display.add_task(what, total=total)

        def advance(count: int = 1) -> None:
            display.advance(task, count)
            done, step = int(display.tasks[0].completed), max(1, math.ceil(total / _PLAIN_REPORTS))
            if show and not live and (done == total or done // step > (done - count) // step):
                print(f"{what}: {done}/{total}", file=sys.stderr, flush=True)

        yield advance
