"""JAX's threads do not survive a fork, so a forked process that used them would wait for ever."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from jaxmsm.errors import InputError
from jaxmsm.threads import cores, start_xla

_state = {"used": False, "orphaned": False}


def check_not_forked() -> None:
    """Call before any work in JAX. The first call also holds JAX to the cores that this process may use."""
    if _state["orphaned"]:
        raise InputError(
            "This process was forked after JAX had started, so JAX would hang here. Start workers with "
            "multiprocessing.get_context('spawn'), or use fit_many, which runs on every core."
        )
    if not _state["used"]:
        _state["used"] = True
        start_xla(cores())


def _before_fork() -> None:
    # The program may have started JAX by itself, which shows on Linux in the names of its threads.
    if "jax" in sys.modules and not _state["used"]:
        with suppress(OSError):
            _state["used"] = any(path.read_text().startswith("tf_") for path in Path("/proc/self/task").glob("*/comm"))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=lambda: _state.update(orphaned=_state["used"]))
