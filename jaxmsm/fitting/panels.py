"""Fit many series, locally or on a Dask cluster. Both ways yield (position, estimate) as fits finish."""

import inspect
import io
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import fields
from queue import Empty, SimpleQueue
from typing import Any

import equinox as eqx

from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.fitting.accelerators import LARGEST_CHUNK
from jaxmsm.fitting.procedure import Estimate, estimate, failure
from jaxmsm.fitting.scheduler import run_coroutines
from jaxmsm.fitting.settings import Settings
from jaxmsm.model.covariates import Sample
from jaxmsm.model.densities import DENSITIES, Density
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


def _declared_class(make: Callable[..., type], *arguments: Any) -> type:
    """Make an unpickled class, or find it if this process has it already, and keep that one under a density's name."""
    kind = make(*arguments)
    if issubclass(kind, Density):
        DENSITIES[kind.name] = kind
    return kind


def _pickled(settings: Settings) -> bytes:
    """Pickle the settings, with any Equinox classes that a worker cannot import, such as those of a notebook.

    cloudpickle makes such a class empty and fills it afterwards, but Equinox reads the fields only when it is made.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            reduced = super().reducer_override(obj)
            if reduced is NotImplemented or not (isinstance(obj, type) and issubclass(obj, eqx.Module)):
                return reduced
            make, (metaclass, name, bases, namespace, *more), *filling = reduced
            own = inspect.get_annotations(obj)
            namespace |= {"__annotations__": own, **{each.name: copy(each) for each in fields(obj) if each.name in own}}
            namespace |= {"name": obj.name} if issubclass(obj, Density) else {}
            return _declared_class, (make, metaclass, name, bases, namespace, *more), *filling

    Pickler(stream := io.BytesIO()).dump(settings)
    return stream.getvalue()


def _estimate_chunk(panel: Samples, pickled_settings: bytes) -> list[tuple[int, dict[str, Any]]]:
    """Fit a chunk of series in one thread, since Dask gives each task one of a worker's threads.

    Each estimate's fields go back without its structure, which the client has, and which may hold a user's classes.
    """
    with suppress(ImportError, ValueError):  # The client may not be Dask's own.
        from distributed import get_worker

        start_xla(min(cores(), get_worker().state.nthreads))
    estimates = estimate_locally(panel, pickle.loads(pickled_settings), threads=1)
    return [
        (position, {field.name: getattr(each, field.name) for field in fields(each)[1:]})
        for position, each in estimates
    ]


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
    chunks, pickled = {}, _pickled(settings)
    for first in range(0, len(panel), size):
        chunk = panel[first : first + size]
        chunks[client.submit(_estimate_chunk, chunk, pickled, pure=False)] = range(first, first + len(chunk))
    try:
        for future in _as_completed(client, list(chunks)):
            positions = chunks.pop(future)
            try:
                outcomes = [(offset, Estimate(settings.structure, **found)) for offset, found in future.result()]
            except Exception as error:
                outcomes = [
                    (offset, failure(error, panel[position].returns, settings))
                    for offset, position in enumerate(positions)
                ]
            yield from ((positions[offset], fitted) for offset, fitted in outcomes)
    finally:
        client.cancel(list(chunks))
