"""Count the cores that this process may use, and guard against using JAX's threads after a fork."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxmsm.errors import InputError

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
ENVIRONMENT = Path("/proc/self/environ")  # as it was when the process started

_state: dict[str, Any] = {"used": False, "orphaned": False}


def _quota_files() -> Iterator[list[Path]]:
    """Yield the CPU quota files of this process's control groups and their parents, in both versions' layouts."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.is_file() else []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines} | {Path()}
    for group in {each for own in groups for each in (own, *own.parents)}:
        yield [CGROUPS / group / "cpu.max"]
        yield [CGROUPS / "cpu" / group / f"cpu.cfs_{part}_us" for part in ("quota", "period")]


def _allowed_by_mask() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _quotas() -> list[int]:
    found = []
    for files in _quota_files():
        with suppress(OSError, ValueError):  # No such file, or "max".
            quota, period = (int(word) for path in files for word in path.read_text().split())
            found.append(math.ceil(quota / period))
    return found


def _threads_of_worker() -> int | None:
    """Count the threads of the Dask worker that is running this task, if any."""
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker().state.nthreads
    return None


def _users_limit() -> str:
    """Read OMP_NUM_THREADS as the user set it.

    Starting a local Dask cluster overwrites it in this process, along with the other variables meant for its workers.
    """
    dasks = {}
    if "distributed.nanny" in sys.modules:
        dasks = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    if len(dasks) < 2 or any(os.environ.get(name) != str(value) for name, value in dasks.items()):
        _state["limit"] = os.environ.get("OMP_NUM_THREADS", "")
    elif "limit" not in _state:
        _state["limit"] = ""
        with suppress(OSError):
            at_start = dict(entry.partition("=")[::2] for entry in ENVIRONMENT.read_text(errors="replace").split("\0"))
            _state["limit"] = at_start.get("OMP_NUM_THREADS", "")
    return _state["limit"]


def cores() -> int:
    """Count the usable cores: the least of the affinity mask, OMP_NUM_THREADS and the container's quota.

    In a Dask task, the worker's number of threads takes the place of that variable.
    """
    limits = [_allowed_by_mask(), *_quotas()]
    with suppress(ValueError):
        limits.append(_threads_of_worker() or int(_users_limit().split(",")[0]))
    return min(limit for limit in limits if limit > 0)


def start_xla(threads: int) -> None:
    """Start JAX with this many threads. XLA sizes its pool once, by the affinity mask unless its variables are set."""
    if threads >= _allowed_by_mask() or os.environ.keys() & {"PJRT_NPROC", "NPROC"}:
        return
    import jax

    os.environ["PJRT_NPROC"] = str(threads)
    try:
        jax.devices()
    finally:
        # Any process that this one starts may have limits of its own.
        os.environ.pop("PJRT_NPROC", None)


def check_not_forked() -> None:
    """Refuse to use JAX in a process forked after it started. The first call also limits JAX to the usable cores."""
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
