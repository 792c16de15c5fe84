"""Run whole searches as one mapped program, in chunks that fit in an accelerator's memory."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm.backends.devices import devices_named
from jaxmsm.errors import JaxmsmWarning, Message, captured, emit, is_out_of_memory, warn
from jaxmsm.fitting.likelihood import Inputs, Program
from jaxmsm.fitting.search import DeviceSearch, Found, TracedSearch

# The memory assumed for a device that reports none, and the share of any device's memory to use.
_DEFAULT_BYTES, _USABLE_SHARE = 2**32, 0.5
# A killed run loses its current chunk, so chunks are capped.
LARGEST_CHUNK = 2048
# Lengths are rounded up to a multiple of this, since each is compiled afresh.
_LENGTH_STEP = 256
# Numbers that an evaluation holds: for each return, and for each number of its filter's step.
_PER_RETURN, _PER_STEP = 64, 16
# A chunk that runs out of memory is retried in this many parts. Each new size is compiled afresh, so few are tried.
_PARTS = 4


@dataclass(eq=False)
class Experience:
    """This records a run's chunk size limits and warnings. Device threads write them, and the scheduler reads."""

    largest: dict["Chunking", int] = field(default_factory=dict)  # the chunk to try, once a larger one has failed
    warnings: SimpleQueue[Message] = field(default_factory=SimpleQueue)
    _reported: set[Message] = field(default_factory=set)

    def report(self) -> None:
        """Emit each new warning once, outside the device threads, where one raised as an error would lose the fits."""
        while not self.warnings.empty():
            message = self.warnings.get()
            if message not in self._reported:
                self._reported.add(message)
                emit(message)


class Chunking(NamedTuple):
    """A chunking says how searches are grouped on a device. Searches with equal chunkings can run together."""

    size: int
    length: int
    search: TracedSearch
    device: str
    shapes: Hashable
    experience: Experience

    @property
    def room(self) -> int:
        """The number of fits to keep in progress: a chunk for each device, and one that the host is finishing."""
        return self.size * (len(devices_named(self.device)) + 1)

    @property
    def is_float64(self) -> bool:
        return not self.search.program.suits_float32(self.length)


def bytes_per_fit(program: Program, inputs: Inputs, length: int) -> int:
    """Bound the memory of one fit. A batch has at most one evaluation per fit, which keeps about 2 sqrt(T) beliefs."""
    columns = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(inputs.sample.covariates))
    numbers = length * (_PER_RETURN + 4 * columns) + program.filter.size * (_PER_STEP + 4 * math.isqrt(length))
    return numbers * (4 if program.suits_float32(length) else 8)


def chunking(request: DeviceSearch, fits: int, longest: int, experience: Experience) -> Chunking:
    """Split the fits into chunks of equal size, which share one program, with at least one chunk for each device."""
    devices = devices_named(request.device)
    span = max(longest, request.inputs.sample.span)
    length = _LENGTH_STEP * math.ceil(span / _LENGTH_STEP)
    memory = min((device.memory_stats() or {}).get("bytes_limit", _DEFAULT_BYTES) for device in devices)
    most = int(_USABLE_SHARE * memory // bytes_per_fit(request.search.program, request.inputs, length))
    chunks = max(len(devices), math.ceil(fits / np.clip(most, 1, LARGEST_CHUNK)))
    shapes = jax.tree.structure(request.inputs), len(request.starts)
    return Chunking(math.ceil(fits / chunks), length, request.search, request.device, shapes, experience)


@cache
def mapped(search: TracedSearch) -> Any:
    return jax.jit(jax.vmap(search))


@cache
def _idle_devices(name: str) -> SimpleQueue[Any]:
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in devices_named(name):
        idle.put(device)
    return idle


def search_chunk(plan: Chunking, requests: Sequence[DeviceSearch]) -> list[Found]:
    """Run the searches on an idle device. Any that it cannot run come back unconverged, for the host to redo."""
    idle = _idle_devices(plan.device)
    device = idle.get()
    try:
        with captured(mute=True) as caught, jax.enable_x64(plan.is_float64), jax.default_device(device):
            found = _search_within_memory(plan, requests)
    finally:
        idle.put(device)
    for warning in caught:
        plan.experience.warnings.put(warning)
    return found


def _search_within_memory(plan: Chunking, requests: Sequence[DeviceSearch]) -> list[Found]:
    largest, found = plan.experience.largest, list[Found]()
    while (left := requests[len(found) :]) and (size := largest.get(plan, plan.size)):
        try:
            found += _search(plan, size, left[:size])
        except (RuntimeError, ValueError, MemoryError) as error:
            if is_out_of_memory(error):
                tried, cause = min(size, len(left)), "ran out of memory, even for one series"
                largest[plan] = math.ceil(tried / _PARTS) if tried > 1 else 0
            elif isinstance(error, jax.errors.JaxRuntimeError):
                largest[plan], cause = 0, f"failed ({str(error).splitlines()[0]})"
            else:
                raise
            if not largest[plan]:
                message = "The device {device!r} {cause}, so the CPU is doing its searches."
                warn("device_failed", JaxmsmWarning, message, device=plan.device, cause=cause)
    return found + [Found(each.starts[0], np.False_, np.int32(0)) for each in left]


def _search(plan: Chunking, size: int, requests: Sequence[DeviceSearch]) -> list[Found]:
    """Run one chunk of searches, with one transfer to the device and one back."""
    # A start of NaN is never evaluated, so a few empty places are cheaper than another program.
    spare = size - len(requests) if 2 * len(requests) > size else 0
    filled = [*requests, *[requests[0]._replace(starts=np.nan * requests[0].starts)] * spare]
    cut = (each.inputs._replace(sample=each.inputs.sample[: plan.length].padded(plan.length)) for each in filled)
    rows = zip((each.starts for each in filled), cut, strict=True)
    found = jax.device_get(mapped(plan.search)(*jax.tree.map(lambda *values: np.array(values), *rows)))
    return [Found(*row) for row in zip(*found, strict=True)][: len(requests)]
