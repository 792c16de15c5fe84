"""The cores that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quota_files() -> Iterator[list[Path]]:
    """Those of this process's control groups and their parents, in both versions' layouts."""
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


def cores() -> int:
    """The least of the affinity mask, OMP_NUM_THREADS and the container's quota."""
    limits = [_allowed_by_mask(), *_quotas()]
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0]))
    return min(limit for limit in limits if limit > 0)


def start_xla(threads: int) -> None:
    """XLA sizes its pool once, as JAX starts, and by the mask alone unless its own variables say otherwise."""
    if threads >= _allowed_by_mask() or os.environ.keys() & {"PJRT_NPROC", "NPROC"}:
        return
    import jax

    os.environ["PJRT_NPROC"] = str(threads)
    try:
        jax.devices()
    finally:
        # Any process that this one starts may have limits of its own.
        os.environ.pop("PJRT_NPROC", None)
