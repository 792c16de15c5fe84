"""The cores and devices that this process may use."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quota_files() -> Iterator[list[Path]]:
    """Those of this process's control groups and their parents, in both versions' layouts."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.is_file() else []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines} | {Path()}
    for group in {each for own in groups for each in (own, *own.parents)}:
        yield [CGROUPS / group / "cpu.max"]
        yield [CGROUPS / "cpu" / group / f"cpu.cfs_{part}_us" for part in ("quota", "period")]


def _limits() -> Iterator[int]:
    yield len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(ValueError):
        yield int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0])
    for files in _quota_files():
        with suppress(OSError, ValueError):  # No such file, or "max".
            quota, period = (int(word) for path in files for word in path.read_text().split())
            yield math.ceil(quota / period)


def cores() -> int:
    """The least of the affinity mask, OMP_NUM_THREADS and the container's quota."""
    return min(limit for limit in _limits() if limit > 0)


def device_count() -> int:
    """All the local ones, unless `jax.default_device` names one."""
    return jax.local_device_count() if jax.default_device.value is None else 1


def on_callers_device(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which does not inherit `jax.default_device`."""
    device = jax.default_device.value

    def wrapped(*arguments: Any) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return wrapped
