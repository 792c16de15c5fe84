"""Run fits as coroutines on every core, a bounded number at a time, with their evaluations in batches."""

import math
import os
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import groupby, islice
from queue import SimpleQueue
from threading import Event
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxmsm.backends import costs
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import host, in_float64
from jaxmsm.backends.native import library
from jaxmsm.backends.native.calls import is_native
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.accelerators import Chunking, Experience, chunking, search_chunk
from jaxmsm.fitting.likelihood import EvaluationRequest, Likelihood, Program, SharedProgram
from jaxmsm.fitting.search import DeviceSearch
from jaxmsm.fitting.solvers.objective import Coroutine, cancellation
from jaxmsm.threads import check_not_forked, cores

T = TypeVar("T")

# Numbers that one batch may hold: their returns and their filters' state.
_BATCH_NUMBERS = 2**24
# The JAX filters' batches gain too little to repay their compilation on fewer series than this.
WIDE_FROM_SERIES = 100

_RUNNING_PER_CORE = 8
_RUNNING_PER_WIDE_BATCH = 48
_RUNNING_RETURNS = 2**24
# In the batches that workers hold, whatever the number of cores. A gradient needs up to 250 bytes for each.
_BUSY_RETURNS = 3 * 2**20


class Batching(NamedTuple):
    """A batching says how evaluations are grouped. Evaluations with equal batchings can run together."""

    size: int
    fewest: int  # the smallest number of evaluations worth a batch; fewer run one by one
    program: Program | SharedProgram
    filter: Filter
    use_float32: bool
    length: int
    shapes: Hashable
    wide: bool

    def alone(self) -> "Batching":
        return self._replace(size=1, fewest=1)


def _native_width(likelihood: Likelihood, program: Program | SharedProgram, wide: bool) -> int:
    """Choose a native filter's batch size. The polish uses the search's, so that one compiled program serves both."""
    filter, length = likelihood.program.filter, len(likelihood.inputs.returns)
    is_one_descent = likelihood.has_one_mode and not likelihood.program.use_float32
    if is_one_descent and not wide:
        return 1
    if isinstance(program, SharedProgram):
        filter = costs.surrogate_filter(replace(filter, k=program.structure.k), length, is_one_descent)
    width = costs.batch_width(filter, likelihood.program.may_use_float32(length))
    # With many series, two vectors' worth halve the cost of the calls, or fill one vector of AVX-512.
    width *= 2 if wide and width > 1 else 1
    return min(width, _BATCH_NUMBERS // (16 * length))


def batching(likelihood: Likelihood, wide: bool) -> Batching:
    """Choose how to batch a likelihood's evaluations. `wide` says that there are many series."""
    filter, returns = likelihood.program.filter, likelihood.inputs.returns
    program = likelihood.program.shared(len(returns))
    shapes = jax.tree.structure(likelihood.inputs)
    plan = Batching(1, 1, program, filter, likelihood.program.use_float32, len(returns), shapes, wide)
    if is_native(filter):
        return plan._replace(size=max(1, _native_width(likelihood, program, wide)))

    # In the JAX filters, a batch's idle places cost as much as busy ones, and each runs as long as the longest.
    size = max(1, min(filter.cpu_batch if wide else 1, _BATCH_NUMBERS // (len(returns) + 16 * filter.size)))
    length_class = int(2 * math.log2(max(1, likelihood.inputs.sample.span)))
    return plan._replace(size=size, fewest=math.ceil(2 * size / 3), shapes=(shapes, length_class))


@cache
def compiled(program: Program | SharedProgram, wide: bool) -> Callable[..., Any]:
    is_worth_optimising = wide and not isinstance(program, SharedProgram)
    return jax.jit(program.evaluate) if is_worth_optimising else quick_jit(one_thread=wide)(program.evaluate)


def evaluate_batch(plan: Batching, evaluations: Sequence[EvaluationRequest], threads: int) -> list[tuple[Any, ...]]:
    """Compute each request's loss, gradient and any scores. A kernel may use up to `threads` threads."""
    filled = [*evaluations, *[evaluations[0]] * (plan.size - len(evaluations))]
    arguments = jax.tree.map(lambda *rows: np.array(rows), *((e.point, e.likelihood.inputs) for e in filled))
    arguments[1].returns[len(evaluations) :] = np.nan  # The filters skip a member that has only gaps.
    choice = evaluations[0].likelihood.program.choice(threads)
    losses, scores, gradients = compiled(plan.program, plan.wide)(*arguments, choice)
    losses = np.asarray(losses)
    gradients = np.asarray(gradients)
    return [
        (losses[place], gradients[place], np.asarray(scores)[place] if each.wants_scores else None)
        for place, each in enumerate(evaluations)
    ]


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
    """This queues the requests that no worker has taken, by batching. Those under None cannot be batched."""

    coroutines: int
    longest: int
    threads: int  # that one batch may use
    room: int  # for coroutines under way
    queues: dict[Batching | Chunking | None, deque[_Asked]] = field(default_factory=lambda: defaultdict(deque))
    batchings: MutableMapping[Likelihood, Batching] = field(default_factory=WeakKeyDictionary)
    experience: Experience = field(default_factory=Experience)

    def _plan(self, request: Any) -> Batching | Chunking | None:
        if isinstance(request, EvaluationRequest):
            if request.likelihood not in self.batchings:
                self.batchings[request.likelihood] = batching(request.likelihood, self.coroutines >= WIDE_FROM_SERIES)
            return self.batchings[request.likelihood]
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
        """Take the fullest batch. A partial batch waits until a core is idle, and a partial chunk until all are."""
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
    """Wrap a function to run on `device`, since another thread does not inherit `jax.default_device`."""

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
    """Map a function over the items in a pool of threads. This suits work that releases the GIL."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(_on(jax.default_device.value, function), items))
