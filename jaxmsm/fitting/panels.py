"""Fit many series, locally or on a Dask cluster. Both ways yield (position, estimate) as fits finish."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.fitting.accelerators import LARGEST_CHUNK
from jaxmsm.fitting.procedure import Estimate, estimate, failure
from jaxmsm.fitting.scheduler import run_coroutines
from jaxmsm.fitting.settings import Settings
from jaxmsm.model.covariates import Sample
from jaxmsm.threads import cores, start_xla

Samples = Sequence[Sample]

# Small enough that a lost worker costs little, and that the slowest chunk does not hold up the end.
_LARGEST_CPU_CHUNK = 16
_CHUNKS_PER_THREAD = 4
_PATIENCE_SECONDS = 2


def estimate_locally(panel: Samples, settings: Settings, threads: int | None = None) -> Iterator[tuple[int, Estimate]]:
    fits = (estimate(sample, settings) for sample in panel)
    for position, outcome in run_coroutines(fits, len(panel), max(map(len, panel), default=0), threads):
        if isinstance(outcome, Exception):
            yield position, failure(outcome, panel[position].returns, settings)
        else:
            yield position, outcome


def _estimate_chunk(panel: Samples, settings: Settings) -> list[tuple[int, Estimate]]:
    """Fit a chunk of series in one thread, since Dask gives each task one of a worker's threads."""
    with suppress(ImportError, ValueError):  # The client may not be Dask's own.
        from distributed import get_worker

        start_xla(min(cores(), get_worker().state.nthreads))
    return list(estimate_locally(panel, settings, threads=1))


def _as_completed(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Yield futures as they finish, for any client. Warn if the cluster has no workers, and fail if it is lost."""
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    remaining, has_workers = len(futures), True
    while remaining:
        try:
            yield finished.get(timeout=_PATIENCE_SECONDS)
            remaining -= 1
        except Empty:
            if client.status != "running":
                raise InputError("The Dask client lost its scheduler; run again to go on.") from None
            had_workers, has_workers = has_workers, bool(client.nthreads())
            if had_workers and not has_workers:
                message = "The Dask cluster has no workers, so the fits are waiting for one to join."
                warn("no_workers", JaxmsmWarning, message)


def _chunk_size(series: int, threads: list[int], on_accelerators: bool) -> int:
    """Choose the number of series in a task, given each worker's threads. A GPU needs many series at once."""
    if on_accelerators:
        return max(1, min(LARGEST_CHUNK, math.ceil(series / max(1, len(threads)))))
    return max(1, min(_LARGEST_CPU_CHUNK, series // (_CHUNKS_PER_THREAD * max(1, sum(threads)))))


def estimate_on_cluster(client: Any, panel: Samples, settings: Settings) -> Iterator[tuple[int, Estimate]]:
    """Fit a panel in chunks on a Dask cluster.

    Dask runs a dead worker's chunks again elsewhere. A chunk that keeps failing fails only its own series.
    """
    size = _chunk_size(len(panel), list(client.nthreads().values()), settings.accelerator is not None)
    chunks = {}
    for first in range(0, len(panel), size):
        chunk = panel[first : first + size]
        chunks[client.submit(_estimate_chunk, chunk, settings, pure=False)] = range(first, first + len(chunk))
    try:
        for future in _as_completed(client, list(chunks)):
            positions = chunks.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:
                outcomes = [
                    (offset, failure(error, panel[position].returns, settings))
                    for offset, position in enumerate(positions)
                ]
            yield from ((positions[offset], fitted) for offset, fitted in outcomes)
    finally:
        client.cancel(list(chunks))
