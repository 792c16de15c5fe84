"""Fit many series on a Dask cluster, in chunks that each worker fits as it would a panel of its own."""

import inspect
import io
import math
import os
import pickle
import socket
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from copy import copy
from dataclasses import fields, replace
from queue import Empty, SimpleQueue
from typing import Any

import equinox as eqx
import numpy as np

from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.fitting.blocks import estimate_locally, largest_block
from jaxmsm.fitting.estimates import Estimate, Finished, as_unusable
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.solvers.objective import Positions
from jaxmsm.model.covariates import Sample
from jaxmsm.model.densities import DENSITIES, Density
from jaxmsm.threads import check_not_forked

# So that the slowest chunk does not hold up the end.
_CHUNKS_PER_THREAD = 2
# A GPU's worker needs several blocks, so that its own steps overlap the device's evaluations.
_BLOCKS_IN_A_DEVICE_CHUNK = 3
_PATIENCE_SECONDS = 2


def estimate_each(samples: Sequence[Sample], settings: Settings, client: Any) -> Generator[Finished, None, None]:
    """Yield the positions and the estimate of each block of samples as it ends, here or on any Dask `client`."""
    if client is None:
        return estimate_locally([(sample, settings) for sample in samples])
    return _on_cluster(client, samples, settings)


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")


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


def _with_structure(outcome: Estimate | Exception, structure: Any) -> Estimate | Exception:
    return replace(outcome, structure=structure) if isinstance(outcome, Estimate) else as_unusable(outcome)


def _estimate_chunk(samples: Sequence[Sample], pickled_settings: bytes, whole: int) -> list[Finished]:
    """Fit a chunk of series in one thread, since Dask gives each task one of a worker's threads.

    The estimates go back without their structure, which the client has, and which may hold a user's classes.
    """
    # Before anything starts JAX, so that it keeps to the worker's threads.
    check_not_forked()
    settings = pickle.loads(pickled_settings)
    finished = estimate_locally([(sample, settings) for sample in samples], threads=1, whole=whole)
    return [(positions, _with_structure(outcome, None)) for positions, outcome in finished]


def _place_of(dask_worker: Any) -> tuple[Hashable, str, str]:
    """Give a worker's name, its machine and its first GPU. Asking JAX would make it take most of that GPU's memory."""
    return dask_worker.name, socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]


def _one_worker_per_gpu(client: Any, device: str) -> tuple[list[Hashable], str]:
    """Choose the workers to use, and name the device for them. Those that share a machine keep to their first GPU."""
    chosen = {(machine, gpu): name for _, (name, machine, gpu) in sorted(client.run(_place_of).items())}
    share_a_machine = len({machine for machine, _ in chosen}) < len(chosen)
    return list(chosen.values()), f"{device}:0" if share_a_machine and ":" not in device else device


def _as_completed(client: Any, futures: list[Any], workers: list[Hashable] | None) -> Iterator[Any]:
    """Yield futures as they finish, for any client. Stop early if others have replaced the `workers` that they need.

    Warn if the cluster has no workers, and fail if it is lost.
    """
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
            if has_workers and workers is not None:
                present = client.scheduler_info(n_workers=-1)["workers"].values()
                if not any(worker["name"] in workers for worker in present):
                    return


def _chunks(left: Positions, samples: Sequence[Sample], settings: Settings, takers: int) -> list[Positions]:
    """Cut the series into chunks of like lengths, for that many threads or GPUs."""
    left = np.array(sorted(left, key=lambda position: len(samples[position])))
    most = largest_block(settings, len(samples[left[-1]]), threads=2)
    if settings.accelerator is None:
        count = max(_CHUNKS_PER_THREAD * takers, math.ceil(len(left) / most))
    else:
        count = takers * math.ceil(len(left) / (takers * _BLOCKS_IN_A_DEVICE_CHUNK * most))
    return np.array_split(left, min(count, len(left)))


def _on_cluster(client: Any, samples: Sequence[Sample], settings: Settings) -> Generator[Finished, None, None]:
    """Dask runs a dead worker's chunks again elsewhere. A chunk that keeps failing fails only its own series."""
    left = np.arange(len(samples))
    while len(left):
        workers, takers, own = None, sum(client.nthreads().values()), settings
        if settings.accelerator is not None:
            workers, device = _one_worker_per_gpu(client, settings.accelerator)
            takers, own = len(workers), replace(settings, accelerator=device)
        # A task that needs a GPU goes only to a chosen worker, and waits while there is none.
        options = {"pure": False} | ({} if workers is None else {"workers": workers or ["none yet"]})
        pickled = _pickled(own)
        chunks = {
            client.submit(_estimate_chunk, [samples[n] for n in chunk], pickled, len(samples), **options): chunk
            for chunk in _chunks(left, samples, settings, max(takers, 1))
        }
        try:
            for future in _as_completed(client, list(chunks), workers):
                chunk = chunks.pop(future)
                try:
                    finished = future.result()
                except Exception as error:
                    finished = [(np.array([row]), error) for row in range(len(chunk))]
                for rows, outcome in finished:
                    yield chunk[rows], _with_structure(outcome, settings.structure)
        finally:
            client.cancel(list(chunks))
        left = np.concatenate([left[:0], *chunks.values()])
