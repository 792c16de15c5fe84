"""Evaluate a block's likelihoods on an accelerator. Its data goes there once, and only points and results travel."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import cycle
from queue import SimpleQueue
from threading import Lock
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmsm.backends.devices import cast_floats, devices_named
from jaxmsm.backends.native.library import local_devices
from jaxmsm.backends.platforms import Platform
from jaxmsm.errors import JaxmsmWarning, Message, captured, emit, is_out_of_memory, warn
from jaxmsm.fitting.solvers.objective import Point, Positions, ScoreSummary, check_cancelled, of_series

# The series in a block. A killed run loses the blocks that are under way.
LARGEST_BLOCK = 1024
# The evaluations in one call, by the least number of series in a run. Each width is compiled afresh, so there are few.
_WIDTHS = ((512, 1024), (32, 128), (0, 16))
# The memory assumed for a device that reports none, and the share of any device's memory to use.
_DEFAULT_BYTES, _USABLE_SHARE = 2**32, 0.5
# Numbers that an evaluation holds: for each return, and for each number of its filter's step.
_PER_RETURN, _PER_STEP = 64, 16
# A call that runs out of memory is retried in this many parts.
_PARTS = 4


class DeviceFailed(Exception):
    """The accelerator cannot go on, so its fits are to be made on the CPU."""


def bytes_per_evaluation(program: Any, inputs: PyTree) -> int:
    """Bound the memory of one evaluation of a block's series. A gradient keeps about 2 sqrt(T) beliefs."""
    length, held = inputs.returns.shape[-1], sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(inputs))
    return 8 * (4 * held + length * _PER_RETURN + program.filter.size * (_PER_STEP + 4 * math.isqrt(length)))


@cache
def _lock_of(device: Any) -> Lock:
    return Lock()


class Accelerator:
    """These are the devices of one run, which take its blocks in turn."""

    def __init__(self, name: str, series: int) -> None:
        self.name, self.devices = name, devices_named(name)
        self.width = next(width for least, width in _WIDTHS if series >= least)  # zero once it has failed
        self.memory = min((each.memory_stats() or {}).get("bytes_limit", _DEFAULT_BYTES) for each in self.devices)
        self.warnings: SimpleQueue[Message] = SimpleQueue()
        self._reported: set[Message] = set()
        self._turns = cycle(self.devices)

    @property
    def platform(self) -> Platform:
        device = self.devices[0]
        return Platform(next((name for name in ("cpu", "cuda") if device in local_devices(name)), "other"), True)

    def hold(self, inputs: PyTree) -> "Resident":
        """Give the next device a block's inputs."""
        return Resident(self, _Placed(next(self._turns), inputs), np.arange(len(inputs.returns)))

    def report(self) -> None:
        """Emit each new warning once, outside the fits, which one that was raised as an error would lose."""
        while not self.warnings.empty():
            message = self.warnings.get()
            if message not in self._reported:
                self._reported.add(message)
                emit(message)

    def recover(self, error: Exception, width: int) -> None:
        """Narrow the calls after one has run out of memory, or else give the device up."""
        if is_out_of_memory(error):
            self.width, cause = min(self.width, width // _PARTS), "ran out of memory, even for one series"
        elif isinstance(error, jax.errors.JaxRuntimeError):
            self.width, cause = 0, f"failed ({str(error).splitlines()[0]})"
        else:
            raise error
        if not self.width:
            message = "The device {device!r} {cause}, so the CPU is making its fits."
            warn("device_failed", JaxmsmWarning, message, device=self.name, cause=cause)


@dataclass(eq=False)
class _Placed:
    device: Any
    inputs: PyTree = field(repr=False)

    @cached_property
    def arrays(self) -> PyTree:
        """The inputs on the device. The series are padded to a power of two, so that few shapes are compiled."""
        count = len(self.inputs.returns)
        return jax.device_put(of_series(self.inputs, np.arange(1 << (count - 1).bit_length()) % count), self.device)


@dataclass(frozen=True, eq=False)
class Resident:
    """These are some series of a block whose inputs lie on a device."""

    accelerator: Accelerator
    placed: _Placed
    rows: Positions

    def only(self, chosen: Any) -> Self:
        return replace(self, rows=self.rows[chosen])

    def evaluate(
        self, program: Any, series: Positions, points: Float[np.ndarray, "rows series n"], summary: ScoreSummary | None
    ) -> tuple[Any, ...]:
        """Compute the losses, the gradients and any summary of the scores, of some points of each of the series."""
        accelerator, device = self.accelerator, self.placed.device
        affordable = int(_USABLE_SHARE * accelerator.memory // bytes_per_evaluation(program, self.placed.inputs))
        rows = np.atleast_1d(self.rows)[series]
        with _lock_of(device), jax.default_device(device), captured(mute=True) as caught:
            try:
                while width := min(accelerator.width, 1 << max(affordable.bit_length() - 1, 0)):
                    try:
                        return _evaluate(program, self.placed.arrays, width, rows, points, summary)
                    except (RuntimeError, ValueError, MemoryError) as error:
                        accelerator.recover(error, width)
                raise DeviceFailed
            finally:
                for warning in caught:
                    accelerator.warnings.put(warning)


@cache
def compiled(program: Any) -> Callable[..., Any]:
    return jax.jit(program.evaluate)


@partial(jax.jit, static_argnums=0)
def _gathered(precision: str, inputs: PyTree, rows: Int[Array, " width"], is_real: Bool[Array, " width"]) -> PyTree:
    # The filters skip a row of gaps.
    inputs = cast_floats(jax.tree.map(lambda leaf: leaf[rows], inputs), precision)
    return inputs.with_returns(jnp.where(is_real[:, None], inputs.returns, jnp.nan))


@partial(jax.jit, static_argnums=(0, 1))
def _summarised(count: int, group: int, summary: ScoreSummary, scores: list[Float[Array, "width T"]]) -> Array:
    return summary(jnp.concatenate(scores)[: count * group].reshape(count, group, -1))


def _evaluate(
    program: Any, inputs: PyTree, width: int, rows: Positions, points: Point, summary: ScoreSummary | None
) -> tuple[Any, ...]:
    """Start every call, and only then wait for their results. A group of series shares a call, with all its points."""
    count, group = len(points), max(1, width // len(points))
    precision, started = "float32" if program.use_float32 else "float64", []
    for first in range(0, len(rows), group):
        check_cancelled()
        places = first + np.arange(group)
        own = np.minimum(places, len(rows) - 1)
        calls = []
        for slots in np.arange(width * math.ceil(count * group / width)).reshape(-1, width):
            row, member = np.minimum(slots // group, count - 1), slots % group
            is_real = (slots < count * group) & (places[member] < len(rows))
            chosen = _gathered(precision, inputs, rows[own[member]], is_real)
            with jax.enable_x64(not program.use_float32):
                calls.append(compiled(program)(points[row, own[member]].astype(precision), chosen, None))
        losses, scores, gradients = map(list, zip(*calls, strict=True))
        started.append((losses, gradients, summary and _summarised(count, group, of_series(summary, own), scores)))

    def by_series(groups: Any) -> np.ndarray:
        parts = [np.concatenate(calls, dtype=float)[: count * group] for calls in groups]
        return np.hstack([part.reshape(count, group, *part.shape[1:]) for part in parts])[:, : len(rows)]

    all_losses, all_gradients, summaries = zip(*jax.device_get(started), strict=True)
    return by_series(all_losses), by_series(all_gradients), summary and np.concatenate(summaries)[: len(rows)]
