"""Fit any number of series in this process: group them into blocks, and yield each block's estimates as it ends."""

import math
from collections import defaultdict
from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmsm.backends import costs
from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.shapes import padded_length
from jaxmsm.fitting import accelerators
from jaxmsm.fitting.accelerators import Accelerator, DeviceFailed
from jaxmsm.fitting.estimates import Estimate, Finished
from jaxmsm.fitting.procedure import estimate
from jaxmsm.fitting.scheduler import run_coroutines
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.objective import Coroutine, Positions
from jaxmsm.model.covariates import Sample
from jaxmsm.threads import cores

Job = tuple[Sample, Settings]

# Blocks double in size from the first, so that results soon come. Beyond the largest, Python's share no longer falls.
_FIRST_BLOCK, _LARGEST_BLOCK = 4, 128
# For each core, the cost of evaluating a block once. It gives a few seconds between results.
_BLOCK_COST = 2**30
# The returns in one block, and in all those under way.
_BLOCK_RETURNS, _DEVICE_BLOCK_RETURNS, _RUNNING_RETURNS = 2**20, 2**22, 2**24
# On an accelerator, every series is padded to the longest, rounded up to this. Each length is compiled afresh.
_LENGTH_STEP = 256


class _Block(NamedTuple):
    positions: Positions  # among the jobs
    settings: Settings
    length: int


def largest_block(settings: Settings, length: int, threads: int) -> int:
    """Choose the most series of this length that go through the search together."""
    if settings.accelerator is not None:
        most = min(accelerators.LARGEST_BLOCK, _DEVICE_BLOCK_RETURNS // max(length, 1))
    else:
        affordable = int(threads * _BLOCK_COST / costs.evaluation_cost(settings.filter, max(length, 1)))
        most = min(_LARGEST_BLOCK, affordable, _BLOCK_RETURNS // max(length, 1))
    return max(1, most) if settings.optimizer.takes_blocks else 1


def _blocks(jobs: Sequence[Job], threads: int, devices: int, first_size: int) -> list[_Block]:
    """Group the jobs that can share a compiled program, and cut each group into blocks."""
    longest = max(len(sample) for sample, _ in jobs)
    by_identity = {id(settings): settings for _, settings in jobs}

    @cache
    def lengths(identity: int, length: int) -> tuple[int, int]:
        settings = by_identity[identity]
        if settings.accelerator is not None:
            return _LENGTH_STEP * math.ceil(max(longest, 1) / _LENGTH_STEP), 0
        padded = padded_length(settings.filter, max(length, settings.least_length))
        return padded, 0 if is_native(settings.filter) else costs.length_class(length)

    groups: dict[tuple[int, tuple[int, int], Hashable], list[int]] = defaultdict(list)
    for position, (sample, settings) in enumerate(jobs):
        identity = id(settings)
        groups[identity, lengths(identity, len(sample.returns)), sample.form] += [position]

    blocks, size = [], first_size
    for (identity, (length, _), _), members in groups.items():
        settings, left = by_identity[identity], np.array(members)
        # The JAX filters skip their padding.
        most = largest_block(settings, length if is_native(settings.filter) else len(jobs[members[0]][0]), threads)
        while settings.accelerator is None and size < min(most, len(left)):
            blocks.append(_Block(left[:size], settings, length))
            left, size = left[size:], 2 * size
        count = min(len(left), max(devices, math.ceil(len(left) / most)))
        blocks += [_Block(own, settings, length) for own in np.array_split(left, count)]
    return blocks


def _estimate_block(jobs: Sequence[Job], block: _Block, accelerator: Accelerator | None) -> Coroutine[list[Finished]]:
    """Estimate a block. If that raises an error, try each half, until only the series that cause it have failed."""
    positions = block.positions
    try:
        samples = [jobs[position][0] for position in positions]
        found = yield from estimate(samples, block.length, block.settings, accelerator)
        return [(positions[rows], outcome) for rows, outcome in found]
    except DeviceFailed as error:
        return [(positions, error)]
    except Exception as error:
        if len(positions) == 1:
            return [(positions, error)]
    finished = []
    for half in np.array_split(positions, 2):
        finished += yield from _estimate_block(jobs, block._replace(positions=half), accelerator)
    return finished


def estimate_locally(
    jobs: Sequence[Job], threads: int | None = None, whole: int | None = None
) -> Generator[Finished, None, None]:
    """Yield the positions and the estimate of each block of jobs as it ends, and of each failure with its error.

    The jobs have one device, and share a block only if they share one `Settings` object. `whole` counts a cluster's
    jobs, if these are a part.
    """
    if not jobs:
        return
    series, name = whole or len(jobs), jobs[0][1].accelerator
    accelerator = None if name is None else Accelerator(name, series)
    devices = len(accelerator.devices) if accelerator else 1
    blocks = _blocks(jobs, threads or cores(), devices, _LARGEST_BLOCK if whole else _FIRST_BLOCK)
    room = max(1, _RUNNING_RETURNS // max(len(block.positions) * block.length for block in blocks))
    if accelerator:
        # The host takes one block's step while a device evaluates another's.
        room, threads = 2 * devices + 1, max(threads or cores(), devices)

    left: list[int] = []
    coroutines = (_estimate_block(jobs, block, accelerator) for block in blocks)
    with closing(run_coroutines(coroutines, series, room, threads)) as outcomes:
        for _, finished in outcomes:
            if isinstance(finished, Exception):
                raise finished
            for positions, outcome in finished:
                if isinstance(outcome, DeviceFailed):
                    left += positions.tolist()
                else:
                    yield positions, outcome
            if accelerator:
                accelerator.report()

    on_cpu = {id(jobs[n][1]): replace(jobs[n][1], accelerator=None) for n in left}
    for positions, outcome in estimate_locally([(jobs[n][0], on_cpu[id(jobs[n][1])]) for n in left], threads, whole):
        yield np.array(left)[positions], outcome


def one_by_one(finished: Iterator[Finished]) -> Iterator[tuple[int, Estimate | Exception]]:
    """Take each series' estimate, or its error, out of the blocks."""
    for positions, outcome in finished:
        for row, position in enumerate(positions.tolist()):
            yield position, outcome if isinstance(outcome, Exception) else outcome[row]


def estimate_one(sample: Sample, settings: Settings) -> Estimate:
    ((_, outcome),) = one_by_one(estimate_locally([(sample, settings)]))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
