"""Fit many series, here or on a Dask cluster. Both yield (position, estimate) as fits finish."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.options import Settings
from jaxmsm.estimation.procedure import estimate, failure
from jaxmsm.estimation.scheduler import run_tasks

Panel = Sequence[Float[np.ndarray, " _T"]]

# Small enough that a lost worker costs little, and that the slowest chunk does not hold up the end.
_LARGEST_CHUNK = 16
_CHUNKS_PER_THREAD = 4


def estimate_locally(panel: Panel, settings: Settings) -> Iterator[tuple[int, Estimate]]:
    tasks = (estimate(returns, settings) for returns in panel)
    for position, outcome in run_tasks(tasks, len(panel), max(map(len, panel), default=0)):
        yield (position, failure(outcome, panel[position], settings) if isinstance(outcome, Exception) else outcome)


def _estimate_chunk(panel: Panel, settings: Settings) -> list[tuple[int, Estimate]]:
    return list(estimate_locally(panel, settings))


def estimate_on_cluster(client: Any, panel: Panel, settings: Settings) -> Iterator[tuple[int, Estimate]]:
    """Dask runs a dead worker's chunks again elsewhere. A chunk that keeps failing fails only its own series."""
    from distributed import as_completed

    threads = max(1, sum(client.nthreads().values()))
    size = max(1, min(_LARGEST_CHUNK, len(panel) // (_CHUNKS_PER_THREAD * threads)))
    chunks = {
        client.submit(_estimate_chunk, panel[first : first + size], settings, pure=False): range(len(panel))[
            first : first + size
        ]
        for first in range(0, len(panel), size)
    }
    try:
        for future in as_completed(list(chunks)):
            positions = chunks.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:
                outcomes = [
                    (offset, failure(error, panel[position], settings)) for offset, position in enumerate(positions)
                ]
            yield from ((positions[offset], fitted) for offset, fitted in outcomes)
    finally:
        client.cancel(list(chunks))
