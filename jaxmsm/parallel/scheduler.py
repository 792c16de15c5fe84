"""Runs tasks on every core, a bounded number at a time."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from queue import SimpleQueue
from threading import Event
from typing import Any, NamedTuple, TypeVar

from jaxmsm.backends.native import library
from jaxmsm.backends.precision import in_float64
from jaxmsm.estimation.objective import Evaluation
from jaxmsm.fitter.tasks import Task, cancellation
from jaxmsm.parallel.devices import Batching, batching, evaluate_batch, is_wide
from jaxmsm.parallel.resources import cores, device_count, on_callers_device

T = TypeVar("T")

_RUNNING_PER_CORE = 8
_RUNNING_PER_WIDE_BATCH = 48
_RUNNING_RETURNS = 2**24
# In the batches that workers hold, whatever the number of cores. A gradient needs up to 250 bytes for each.
_BUSY_RETURNS = 3 * 2**20


@dataclass(eq=False)
class _Running:
    position: int
    task: Task[Any]
    answers: list[Any] | None = None
    unanswered: int = 0

    @in_float64
    def advance(self) -> list[Any]:
        if self.answers is None:
            return next(self.task)
        failure = next((answer for answer in self.answers if isinstance(answer, Exception)), None)
        return self.task.send(self.answers) if failure is None else self.task.throw(failure)


_Asked = tuple[_Running, int, Any]  # a task, a place among its answers, and the request


class _Job(NamedTuple):
    asked: list[_Asked]
    work: Callable[[], list[Any]]  # which answers them
    returns: int


@dataclass
class _Requests:
    """Those that no worker has yet, by how they can be batched. The ones under None cannot."""

    wide: bool
    devices: int
    queues: dict[Batching | None, deque[_Asked]] = field(default_factory=lambda: defaultdict(deque))

    def add(self, owner: _Running, requests: list[Any]) -> None:
        owner.answers, owner.unanswered = [None] * len(requests), len(requests)
        for place, request in enumerate(requests):
            plan = batching(request.objective, self.wide, self.devices) if isinstance(request, Evaluation) else None
            self.queues[plan].append((owner, place, request))

    def take(self, only_full: bool) -> _Job | None:
        """The fullest batch."""
        fullness = {plan: len(queue) / (plan.size if plan else 1) for plan, queue in self.queues.items()}
        if max(fullness.values(), default=0) < (1 if only_full else 1e-9):
            return None
        plan = max(fullness, key=lambda plan: min(fullness[plan], 1))
        # Taken out and put back last, so that the kinds of request take turns.
        queue = self.queues.pop(plan)
        used = plan.alone() if plan and len(queue) < plan.fewest else plan
        asked = [queue.popleft() for _ in range(min(len(queue), used.size if used else 1))]
        if queue:
            self.queues[plan] = queue
        requests = [request for _, _, request in asked]
        if used is None:
            return _Job(asked, lambda: [requests[0]()], 0)
        return _Job(asked, partial(evaluate_batch, used, requests), used.size * used.length)


def run_tasks(tasks: Iterable[Task[T]], count: int, longest: int) -> Iterator[tuple[int, T | Exception]]:
    """Yield (position, result) as each of `count` tasks ends. A task that raises yields its exception.

    `longest` is the length of the longest series, which bounds how many are held at once.
    """
    requests, waiting, workers = _Requests(is_wide(count), device_count()), enumerate(tasks), cores()
    room = max(workers, requests.devices) * (_RUNNING_PER_WIDE_BATCH if requests.wide else _RUNNING_PER_CORE)
    room = max(1, min(room, _RUNNING_RETURNS // max(longest, 1)))
    # A spare keeps the cores busy while another waits for the interpreter, unless the user has set a limit.
    workers += requests.wide and workers == os.cpu_count()
    ready = deque(_Running(*entry) for entry in islice(waiting, room))
    busy: dict[Future[list[Any]], _Job] = {}
    finished: SimpleQueue[Future[list[Any]]] = SimpleQueue()
    cancelled = Event()
    pool = ThreadPoolExecutor(workers, initializer=cancellation.set, initargs=(cancelled,))
    try:
        while True:
            # A part-filled batch waits for more, unless a core would stand idle.
            while (
                len(busy) < 2 * workers
                and sum(each.returns for each in busy.values()) < _BUSY_RETURNS
                and (job := requests.take(only_full=bool(ready) or len(busy) >= workers))
            ):
                future = pool.submit(on_callers_device(in_float64(job.work)))
                busy[future] = job
                future.add_done_callback(finished.put)
            if busy and not (ready and finished.empty()):
                future = finished.get()
                ready.extend(_deliver(future, busy.pop(future).asked))
            elif ready:
                owner = ready.popleft()
                try:
                    requests.add(owner, owner.advance())
                    ready.extend([owner] * (not owner.unanswered))
                except Exception as ended:
                    ready.extend(_Running(*entry) for entry in islice(waiting, 1))
                    yield owner.position, ended.value if isinstance(ended, StopIteration) else ended
            else:
                return
    except KeyboardInterrupt:
        cancelled.set()
        while wait([future for future in busy if not future.cancel()], timeout=0.02).not_done:
            library.interrupt()
        raise
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def _deliver(future: Future[list[Any]], asked: list[_Asked]) -> Iterator[_Running]:
    """Hand out the answers, and yield the tasks that now have all of theirs."""
    failure = future.exception()
    for (owner, place, _), answer in zip(asked, [failure] * len(asked) if failure else future.result(), strict=True):
        assert owner.answers is not None
        owner.answers[place] = answer
        owner.unanswered -= 1
        if not owner.unanswered:
            yield owner


def run_task(task: Task[T]) -> T:
    ((_, result),) = run_tasks([task], 1, 1)
    if isinstance(result, Exception):
        raise result
    return result


def on_every_core(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """A map, for work that spends its time outside the interpreter."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(on_callers_device(function), items))
