"""Runs tasks on every core, a bounded number at a time."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

import jax

from jaxmsm.engine.precision import in_float64
from jaxmsm.estimation.tasks import Evaluation, Request, Task
from jaxmsm.parallel.devices import batch_key, batch_size, evaluate_batch

T = TypeVar("T")

# A CPU's vector lanes gain too little to repay their compilation on fewer series than this.
_BATCH_FROM_SERIES = 100
_RUNNING_PER_CORE = 2
_RUNNING_PER_BATCH = 48
_RUNNING_RETURNS = 2**24


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(tasks: Iterable[Task[T]], count: int, longest: int) -> Iterator[tuple[int, T | Exception]]:
    """Yield (position, result) as each of `count` tasks ends. A task that raises yields its exception.

    `longest` is the length of the longest series, which bounds how many are held at once.
    """
    many_devices = jax.default_backend() != "cpu" or jax.local_device_count() > 1
    batching = many_devices or count >= _BATCH_FROM_SERIES
    capacity = max(cores(), jax.local_device_count()) * (_RUNNING_PER_BATCH if batching else _RUNNING_PER_CORE)
    capacity = max(1, min(capacity, _RUNNING_RETURNS // max(longest, 1)))
    waiting = enumerate(tasks)
    running: dict[int, tuple[Task[T], Any]] = {}
    pool = ThreadPoolExecutor(cores())
    try:
        while True:
            running |= {index: (task, None) for index, task in islice(waiting, capacity - len(running))}
            if not running:
                return
            asked: dict[int, list[Request]] = {}
            for index, (task, answers) in list(running.items()):
                try:
                    asked[index] = _advance(task, answers)
                except Exception as ended:
                    del running[index]
                    yield index, ended.value if isinstance(ended, StopIteration) else ended
            replies = iter(_answer(pool, [r for requests in asked.values() for r in requests], batching))
            running = {index: (running[index][0], list(islice(replies, len(asked[index])))) for index in asked}
    finally:
        pool.shutdown(cancel_futures=True)


def run_task(task: Task[T]) -> T:
    ((_, result),) = run_tasks([task], 1, 1)
    if isinstance(result, Exception):
        raise result
    return result


@in_float64
def _advance(task: Task[Any], answers: list[Any] | None) -> list[Request]:
    if answers is None:
        return next(task)
    failure = next((answer for answer in answers if isinstance(answer, Exception)), None)
    return task.send(answers) if failure is None else task.throw(failure)


def _answer(pool: ThreadPoolExecutor, requests: list[Request], batching: bool) -> list[Any]:
    groups: dict[Hashable, list[tuple[int, Evaluation]]] = defaultdict(list)
    for position, request in enumerate(requests):
        if batching and isinstance(request, Evaluation):
            groups[batch_key(request)].append((position, request))
    pending: dict[int, tuple[Future[Any], int | None]] = {}
    for group in groups.values():
        size = batch_size(group[0][1])
        for first in range(0, len(group) if size > 1 else 0, size):
            positions, batch = zip(*group[first : first + size], strict=True)
            # On a CPU, idle lanes cost as much as busy ones.
            if jax.default_backend() != "cpu" or 3 * len(batch) >= 2 * size:
                future = pool.submit(in_float64(evaluate_batch), batch)
                pending |= {position: (future, lane) for lane, position in enumerate(positions)}
    for position, request in enumerate(requests):
        if position not in pending:
            pending[position] = pool.submit(in_float64(request)), None
    ordered = (pending[position] for position in range(len(requests)))
    return [f.exception() or (f.result() if lane is None else f.result()[lane]) for f, lane in ordered]
