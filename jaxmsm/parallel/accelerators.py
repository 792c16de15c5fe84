"""Whole searches as one mapped program, in chunks that fit an accelerator's memory."""

import math
from collections.abc import Hashable, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmsm.backends.devices import devices_named
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.sample import Sample
from jaxmsm.estimation.search import DeviceSearch, Found, TracedSearch

# For a device that does not say what it has, and the share of that to use.
_USUAL_BYTES, _USABLE_SHARE = 2**32, 0.5
# A killed run loses its chunk.
_LARGEST_CHUNK = 2048
# Each length is compiled afresh.
_LENGTH_STEP = 256
# Numbers that an evaluation holds: for each return, and for each number of its filter's step.
_PER_RETURN, _PER_STEP = 64, 16


class Chunking(NamedTuple):
    """Searches with equal chunkings can run together."""

    size: int
    length: int
    search: TracedSearch
    device: str
    shapes: Hashable

    @property
    def room(self) -> int:
        """Fits to have under way: a chunk on each device, and one that the host is finishing."""
        return self.size * (len(devices_named(self.device)) + 1)

    @property
    def is_float64(self) -> bool:
        return not self.search.program.suits_float32(self.length)


def bytes_per_fit(program: Program, inputs: Inputs, length: int) -> int:
    """At most. A batch has no more evaluations than there are fits, and each keeps about 2 sqrt(T) beliefs."""
    columns = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(inputs.covariates))
    numbers = length * (_PER_RETURN + 4 * columns) + program.filter.size * (_PER_STEP + 4 * math.isqrt(length))
    return numbers * (4 if program.suits_float32(length) else 8)


def chunking(request: DeviceSearch, fits: int, longest: int) -> Chunking:
    """Equal chunks, so that one program serves them all, and at least one for each device."""
    devices = devices_named(request.device)
    span = max(longest, Sample(request.inputs.returns).span)
    length = _LENGTH_STEP * math.ceil(span / _LENGTH_STEP)
    memory = min((device.memory_stats() or {}).get("bytes_limit", _USUAL_BYTES) for device in devices)
    most = int(_USABLE_SHARE * memory // bytes_per_fit(request.search.program, request.inputs, length))
    chunks = max(len(devices), math.ceil(fits / np.clip(most, 1, _LARGEST_CHUNK)))
    shapes = jax.tree.structure(request.inputs), len(request.starts)
    return Chunking(math.ceil(fits / chunks), length, request.search, request.device, shapes)


@cache
def mapped(search: TracedSearch) -> Any:
    return jax.jit(jax.vmap(search))


@cache
def _idle_devices(name: str) -> SimpleQueue[Any]:
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in devices_named(name):
        idle.put(device)
    return idle


def _of_length(inputs: Inputs, length: int) -> Inputs:
    sample = Sample(inputs.returns, covariates=inputs.covariates)[:length].padded(length)
    return inputs._replace(returns=sample.returns, covariates=sample.covariates)


def search_chunk(plan: Chunking, requests: Sequence[DeviceSearch]) -> list[Found]:
    """One trip to a device, and one back."""
    # A start of NaN is never evaluated, so a few empty places are cheaper than another program.
    spare = plan.size - len(requests) if 2 * len(requests) > plan.size else 0
    filled = [*requests, *[requests[0]._replace(starts=np.nan * requests[0].starts)] * spare]
    rows = ((each.starts, _of_length(each.inputs, plan.length)) for each in filled)
    arguments = jax.tree.map(lambda *values: np.array(values), *rows)

    idle = _idle_devices(plan.device)
    device = idle.get()
    try:
        with jax.enable_x64(plan.is_float64), jax.default_device(device):
            found = jax.device_get(mapped(plan.search)(*arguments))
    finally:
        idle.put(device)
    return [Found(*row) for row in zip(*found, strict=True)][: len(requests)]
