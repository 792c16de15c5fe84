"""Runs coroutines on every core, a bounded number at a time."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, islice
from queue import SimpleQueue
from threading import Event
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax

from jaxmsm.backends.devices import host
from jaxmsm.backends.native import library
from jaxmsm.backends.precision import in_float64
from jaxmsm.estimation.objective import Evaluation, Objective
from jaxmsm.estimation.search import DeviceSearch
from jaxmsm.fitter.coroutines import Coroutine, cancellation
from jaxmsm.forking import check_not_forked
from jaxmsm.parallel.accelerators import Chunking, Experience, chunking, search_chunk
from jaxmsm.parallel.batches import WIDE_FROM_SERIES, Batching, batching, evaluate_batch
from jaxmsm.threads import cores

T = TypeVar("T")

_RUNNING_PER_CORE = 8
_RUNNING_PER_WIDE_BATCH = 48
_RUNNING_RETURNS = 2**24
# In the batches that workers hold, whatever the number of cores. A gradient needs up to 250 bytes for each.
_BUSY_RETURNS = 3 * 2**20


@dataclass(eq=False)
class _Running:
    position: int
    coroutine: Coroutine[Any]
    answers: list[Any] | None = None
    unanswered: int = 0

    @in_float64
    def advance(self) -> list[Any]:
        if self.answers is None:
            return next(self.coroutine)
        failure = next((answer for answer in self.answers if isinstance(answer, Exception)), None)
        return self.coroutine.send(self.answers) if failure is None else self.coroutine.throw(failure)


_Asked = tuple[_Running, int, Any]  # a coroutine, a place among its answers, and the request


class _Job(NamedTuple):
    asked: list[_Asked]
    work: Callable[[], list[Any]]  # which answers them
    returns: int


@dataclass
class _Requests:
    """Those that no worker has yet, by how they can be batched. The ones under None cannot."""

    coroutines: int
    longest: int
    threads: int  # that one batch may use
    room: int  # for coroutines under way
    queues: dict[Batching | Chunking | None, deque[_Asked]] = field(default_factory=lambda: defaultdict(deque))
    batchings: MutableMapping[Objective, Batching] = field(default_factory=WeakKeyDictionary)
    experience: Experience = field(default_factory=Experience)

    def _plan(self, request: Any) -> Batching | Chunking | None:
        if isinstance(request, Evaluation):
            if request.objective not in self.batchings:
                self.batchings[request.objective] = batching(request.objective, self.coroutines >= WIDE_FROM_SERIES)
            return self.batchings[request.objective]
        if not isinstance(request, DeviceSearch):
            return None
        plan = chunking(request, self.coroutines, self.longest, self.experience)
        self.room = max(self.room, plan.room)
        return plan

    def add(self, owner: _Running, requests: list[Any]) -> None:
        owner.answers = [None] * len(requests)
        owner.unanswered = len(requests)
        # A plan is slow to hash, and neighbours mostly share one.
        for plan, alike in groupby(enumerate(requests), lambda entry: self._plan(entry[1])):
            self.queues[plan].extend((owner, place, request) for place, request in alike)

    def take(self, is_core_idle: bool, is_all_idle: bool) -> _Job | None:
        """The fullest batch. A part-filled one waits for more unless a core is idle, and a chunk until all are."""
        fullness = {plan: min(1, len(queue) / (plan.size if plan else 1)) for plan, queue in self.queues.items()}
        due = [
            plan
            for plan, share in fullness.items()
            if share == 1 or (is_all_idle if isinstance(plan, Chunking) else is_core_idle)
        ]
        if not due:
            return None
        plan = max(due, key=fullness.__getitem__)
        # Taken out and put back last, so that the kinds of request take turns.
        queue = self.queues.pop(plan)
        used = plan.alone() if isinstance(plan, Batching) and len(queue) < plan.fewest else plan
        asked = [queue.popleft() for _ in range(min(len(queue), used.size if used else 1))]
        if queue:
            self.queues[plan] = queue

        requests = [request for _, _, request in asked]
        if isinstance(used, Batching):
            return _Job(asked, partial(evaluate_batch, used, requests, self.threads), used.size * used.length)
        return _Job(asked, partial(search_chunk, used, requests) if used else lambda: [requests[0]()], 0)


def _on(device: Any, function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which does not inherit `jax.default_device`."""

    def wrapped(*arguments: Any) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return wrapped


def run_coroutines(
    coroutines: Iterable[Coroutine[T]], count: int, longest: int, threads: int | None = None
) -> Iterator[tuple[int, T | Exception]]:
    """Yield (position, result) as each of `count` coroutines ends. A coroutine that raises yields its exception.

    `longest` is the length of the longest series, which bounds how many are held at once.
    """
    check_not_forked()
    workers, is_wide = threads or cores(), count >= WIDE_FROM_SERIES
    room = workers * (_RUNNING_PER_WIDE_BATCH if is_wide else _RUNNING_PER_CORE)
    room = max(1, min(room, _RUNNING_RETURNS // max(longest, 1)))
    requests = _Requests(count, longest, 1 if is_wide else workers, room)
    # A spare keeps the cores busy while another waits for the interpreter, unless the user has set a limit.
    workers += is_wide and threads is None and workers == os.cpu_count()
    waiting, running, device = enumerate(coroutines), 0, host()
    ready: deque[_Running] = deque()
    busy: dict[Future[list[Any]], _Job] = {}
    finished: SimpleQueue[Future[list[Any]]] = SimpleQueue()
    cancelled = Event()
    pool = ThreadPoolExecutor(workers, initializer=cancellation.set, initargs=(cancelled,))
    try:
        while True:
            for entry in islice(waiting, requests.room - running):
                ready.append(_Running(*entry))
                running += 1
            while (
                len(busy) < 2 * workers
                and sum(each.returns for each in busy.values()) < _BUSY_RETURNS
                and (
                    job := requests.take(
                        is_core_idle=not ready and len(busy) < workers, is_all_idle=not (ready or busy)
                    )
                )
            ):
                future = pool.submit(_on(device, in_float64(job.work)))
                busy[future] = job
                future.add_done_callback(finished.put)
            if busy and not (ready and finished.empty()):
                future = finished.get()
                ready.extend(_deliver(future, busy.pop(future).asked))
                requests.experience.report()
            elif ready:
                owner = ready.popleft()
                try:
                    requests.add(owner, owner.advance())
                    if not owner.unanswered:
                        ready.append(owner)
                except Exception as ended:
                    running -= 1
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
    """Hand out the answers, and yield the coroutines that now have all of theirs."""
    failure = future.exception()
    for (owner, place, _), answer in zip(asked, [failure] * len(asked) if failure else future.result(), strict=True):
        assert owner.answers is not None
        owner.answers[place] = answer
        owner.unanswered -= 1
        if not owner.unanswered:
            yield owner


def run_coroutine(coroutine: Coroutine[T]) -> T:
    ((_, result),) = run_coroutines([coroutine], 1, 1)
    if isinstance(result, Exception):
        raise result
    return result


def on_every_core(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """A map, for work that spends its time outside the interpreter."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(_on(jax.default_device.value, function), items))
