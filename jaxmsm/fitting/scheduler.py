"""Run fits as coroutines on every core, a bounded number at a time, with their evaluations in batches."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backends import costs
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import host, in_float64
from jaxmsm.backends.native import library
from jaxmsm.backends.native.calls import is_native
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.likelihood import EvaluationRequest, Inputs, Likelihood, Program, Results, SharedProgram
from jaxmsm.fitting.solvers.objective import Coroutine, cancellation
from jaxmsm.threads import check_not_forked, cores

T = TypeVar("T")

# Numbers that one batch may hold: their returns and their filters' state.
_BATCH_NUMBERS = 2**24
# From this many series on, a call runs several batches in turn. The JAX filters' batches, which are slow to compile,
# need the second number.
WIDE_FROM_SERIES, _JAX_WIDE_FROM_SERIES = 32, 100
# The evaluations of such a call, and their returns. With fewer than the least, Python would be too much of its cost.
_LEAST_IN_A_CALL, _MOST_IN_A_CALL, _RETURNS_IN_A_CALL = 4, 32, 2**18

_RUNNING_PER_CORE = 8
# In the batches that workers hold, whatever the number of cores. A gradient needs up to 250 bytes for each.
_BUSY_RETURNS = 3 * 2**20
# In seconds. XLA cannot be stopped within a call, so a thread that is still in one after this is left to end it alone.
_PATIENCE = 0.5


class Batching(NamedTuple):
    """A batching says how evaluations are grouped. Evaluations with equal batchings can run together."""

    size: int
    turns: int  # the most batches that one call runs, one after another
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
    filter, length = likelihood.program.filter, likelihood.length
    is_one_descent = likelihood.has_one_mode and not likelihood.program.use_float32
    if is_one_descent and not wide:
        return 1
    if isinstance(program, SharedProgram):
        filter = costs.surrogate_filter(replace(filter, k=program.structure.k), length, is_one_descent)
    width = costs.batch_width(filter, likelihood.program.may_use_float32(length))
    # Only many series fill the vectors of AVX-512.
    width *= 2 if wide and width > 1 and library.chosen().instructions == "avx512" else 1
    return min(width, _BATCH_NUMBERS // (16 * length))


def batching(likelihood: Likelihood, series: int) -> Batching:
    """Choose how to batch a likelihood's evaluations, in a run of that many series."""
    filter, length = likelihood.program.filter, likelihood.length
    program, shapes = likelihood.program.shared(length), likelihood.flattened[1]
    wide = series >= (WIDE_FROM_SERIES if is_native(filter) else _JAX_WIDE_FROM_SERIES)
    plan = Batching(1, 1, 1, program, filter, likelihood.program.use_float32, length, shapes, wide)
    if is_native(filter):
        size = max(1, _native_width(likelihood, program, wide))
        turns = min(_MOST_IN_A_CALL, _RETURNS_IN_A_CALL // length) // size if wide else 1
        return plan._replace(size=size, turns=max(1, turns))

    # In the JAX filters, a batch's idle places cost as much as busy ones, and each runs as long as the longest.
    size = max(1, min(filter.cpu_batch if wide else 1, _BATCH_NUMBERS // (length + 16 * filter.size)))
    length_class = costs.length_class(likelihood.inputs.sample.span)
    return plan._replace(size=size, fewest=math.ceil(2 * size / 3), shapes=(shapes, length_class))


def _in_turn(
    program: Program | SharedProgram, size: int, points: Float[Array, "rows n"], inputs: Inputs, choice: Any, turns: Any
) -> Results:
    """Evaluate the first `turns` batches of the rows, so that many evaluations cost one call from Python."""

    def skip(points: Array, inputs: Inputs, _choice: Any) -> Results:
        return jnp.zeros(size), jnp.zeros_like(inputs.returns), jnp.zeros_like(points)

    def evaluate(batch: tuple[Array, Array, Inputs]) -> Results:
        # XLA optimises a branch by itself, so it gives the same bits as the program for a few series.
        return jax.lax.cond(batch[0] < turns, program.evaluate, skip, *batch[1:], choice)

    batches = jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), (points, inputs))
    found = jax.lax.map(evaluate, (jnp.arange(len(points) // size), *batches))
    return jax.tree.map(lambda x: x.reshape(len(points), *x.shape[2:]), found)


@cache
def compiled(program: Program | SharedProgram, wide: bool, size: int, turns: int) -> Callable[..., Any]:
    def once(points: Array, inputs: Inputs, choice: Any, _turns: Any) -> Results:
        return program.evaluate(points, inputs, choice)

    function = partial(_in_turn, program, size) if turns > 1 else once
    is_worth_optimising = wide and not isinstance(program, SharedProgram)
    return jax.jit(function) if is_worth_optimising else quick_jit(one_thread=wide)(function)


class _Piece(NamedTuple):
    """These are some rows of a request."""

    request: EvaluationRequest
    first: int
    stop: int


def evaluate_batch(plan: Batching, pieces: Sequence[_Piece], threads: int) -> list[np.ndarray]:
    """Compute the losses, scores and gradients of the pieces' rows. A kernel may use up to `threads` threads."""
    likelihood = pieces[0].request.likelihood
    leaves, structure = likelihood.flattened
    rows = plan.size * plan.turns
    points = np.empty((rows, pieces[0].request.points.shape[1]))
    tables = [np.empty((rows, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    count = 0
    for request, first, stop in pieces:
        own, series = slice(count, count := count + stop - first), request.series[first:stop]
        points[own] = request.points[first:stop]
        for table, leaf in zip(tables, request.likelihood.flattened[0], strict=True):
            table[own] = leaf[series]

    turns = -(-count // plan.size)
    if count < turns * plan.size:
        for table in (points, *tables):
            table[count : turns * plan.size] = table[0]
        tables[0][count : turns * plan.size] = np.nan  # The filters skip a member whose returns are all gaps.
    program = compiled(plan.program, plan.wide, plan.size, plan.turns)
    found = program(points, structure.unflatten(tables), likelihood.program.choice(threads), np.int32(turns))
    return [np.asarray(each) for each in found]


@dataclass(eq=False)
class _Running:
    position: int
    coroutine: Coroutine[Any]
    answers: list[Any] | None = None
    unanswered: int = 0  # functions, and rows of evaluations
    failure: BaseException | None = None

    @in_float64
    def advance(self) -> list[Any]:
        failure, self.failure = self.failure, None
        return self.coroutine.send(self.answers) if failure is None else self.coroutine.throw(failure)  # type: ignore[arg-type]


@dataclass(eq=False)
class _Job:
    asked: list[tuple[_Running, int, _Piece | None]]  # a coroutine, a place among its answers, and any rows
    work: Callable[[], Any]
    returns: int = 0
    outcome: Any = None

    def deliver(self) -> list[_Running]:
        """Hand out the answers, and list the coroutines that now have all of theirs."""
        done, count = [], 0
        for owner, place, piece in self.asked:
            answers: Any = owner.answers
            rows = 1 if piece is None else piece.stop - piece.first
            if isinstance(self.outcome, BaseException):
                owner.failure = self.outcome
            elif piece is None:
                answers[place] = self.outcome
            else:
                for table, found in zip(answers[place], self.outcome, strict=True):
                    if table is not None:
                        table[piece.first : piece.stop] = found[count : count + rows]
            count += rows
            owner.unanswered -= rows
            done += [] if owner.unanswered else [owner]
        return done


@dataclass(eq=False)
class _Queue:
    """These are the evaluations of one batching that no worker has taken."""

    plan: Batching
    asked: deque[tuple[_Running, int, _Piece]] = field(default_factory=deque)
    rows: int = 0
    share: int = 0  # the rows of a call, which give each worker some

    def add(self, owner: _Running, place: int, request: EvaluationRequest, workers: int) -> None:
        count, size = len(request.points), self.plan.size
        self.asked.append((owner, place, _Piece(request, 0, count)))
        self.rows += count
        self.share = size * min(self.plan.turns, math.ceil(max(self.rows / workers, _LEAST_IN_A_CALL) / size))

    def take(self, threads: int) -> _Job:
        plan = self.plan.alone() if self.rows < self.plan.fewest else self.plan
        left = min(self.rows, self.share, plan.size * plan.turns)
        self.rows -= left
        taken: list[Any] = []
        while left:
            owner, place, (request, first, stop) = self.asked.popleft()
            if stop > first + left:
                self.asked.appendleft((owner, place, _Piece(request, first + left, stop)))
                stop = first + left
            taken.append((owner, place, _Piece(request, first, stop)))
            left -= stop - first
        work = partial(evaluate_batch, plan, [piece for _, _, piece in taken], threads)
        return _Job(taken, work, plan.size * plan.length)


@dataclass
class _Requests:
    """This queues the requests that no worker has taken."""

    series: int
    workers: int
    functions: deque[_Job] = field(default_factory=deque)
    queues: dict[Batching, _Queue] = field(default_factory=dict)
    waiting: list[_Queue] = field(default_factory=list)  # those that have rows, which take turns
    queue_of: MutableMapping[Likelihood, _Queue] = field(default_factory=WeakKeyDictionary)

    def add(self, owner: _Running, requests: list[Any]) -> None:
        owner.answers = list(requests)
        for place, request in enumerate(requests):
            if not isinstance(request, EvaluationRequest):
                owner.unanswered += 1
                self.functions.append(_Job([(owner, place, None)], request))
                continue
            if (queue := self.queue_of.get(request.likelihood)) is None:
                plan = batching(request.likelihood, self.series)
                queue = self.queue_of[request.likelihood] = self.queues.setdefault(plan, _Queue(plan))
            count = len(request.points)
            scores = np.empty((count, queue.plan.length)) if request.wants_scores else None
            owner.answers[place] = np.empty(count), scores, np.empty(request.points.shape)
            if count:
                owner.unanswered += count
                self.waiting += [] if queue.rows else [queue]
                queue.add(owner, place, request, self.workers)

    def take(self, accepts_part: bool) -> _Job | None:
        """Take a function, or else the fullest batch. Part of a batch is taken only if it `accepts_part`."""
        if self.functions:
            return self.functions.popleft()
        fullness = [1 if queue.rows >= queue.plan.size else queue.rows / queue.plan.size for queue in self.waiting]
        if not fullness or ((fullest := max(fullness)) < 1 and not accepts_part):
            return None
        queue = self.waiting.pop(fullness.index(fullest))
        job = queue.take(1 if queue.plan.wide else self.workers)
        self.waiting += [queue] if queue.rows else []
        return job


class _Workers:
    """These threads run jobs. Unlike an executor's, they do not hold up a program that was told to stop."""

    def __init__(self, count: int) -> None:
        self.count, self.threads = count, list[Thread]()
        self.jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self.finished: SimpleQueue[_Job] = SimpleQueue()
        self.busy = self.returns = 0
        self.cancelled = Event()

    def start(self, job: _Job) -> None:
        self.busy, self.returns = self.busy + 1, self.returns + job.returns
        if self.busy <= self.count and self.busy > len(self.threads):
            self.threads.append(Thread(target=_on(host(), in_float64(self._serve)), name="jaxmsm", daemon=True))
            self.threads[-1].start()
        self.jobs.put(job)

    def _serve(self) -> None:
        cancellation.set(self.cancelled)
        while (job := self.jobs.get()) is not None and not self.cancelled.is_set():
            try:
                job.outcome = job.work()
            except BaseException as error:
                job.outcome = error
            self.finished.put(job)

    def next_finished(self) -> _Job:
        job = self.finished.get()
        self.busy, self.returns = self.busy - 1, self.returns - job.returns
        return job

    def stop(self, interrupts: bool) -> None:
        self.cancelled.set()
        for _ in self.threads:
            self.jobs.put(None)
        deadline = time.monotonic() + _PATIENCE
        for thread in self.threads:
            while thread.is_alive() and time.monotonic() < deadline:
                if interrupts:
                    library.interrupt()
                thread.join(0.02)


def _on(device: Any, function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function to run on `device`, in this thread's precision. Another thread inherits neither."""
    is_double = bool(jax.enable_x64.value)

    def wrapped(*arguments: Any) -> T:
        with jax.default_device(device), jax.enable_x64(is_double):
            return function(*arguments)

    return wrapped


def run_coroutines(
    coroutines: Iterable[Coroutine[T]], series: int = 1, room: float = math.inf, threads: int | None = None
) -> Generator[tuple[int, T | Exception], None, None]:
    """Yield (position, result) as each coroutine ends. A coroutine that raises yields its exception.

    They fit that many `series` in all. Another starts only when a core would be idle, and `room` at most are under way.
    """
    check_not_forked()
    count = threads or cores()
    requests, room = _Requests(series, count), min(room, _RUNNING_PER_CORE * count)
    # A spare keeps the cores busy while another waits for the interpreter, unless the user has set a limit.
    workers = _Workers(count + (series >= WIDE_FROM_SERIES and threads is None and count == os.cpu_count()))
    waiting, running, is_interrupted = enumerate(coroutines), 0, False
    ready: deque[_Running] = deque()
    try:
        while True:
            while workers.busy < 2 * workers.count and workers.returns < _BUSY_RETURNS:
                if job := requests.take(accepts_part=False):
                    workers.start(job)
                elif ready:
                    break
                elif running < room and (entry := next(waiting, None)):
                    ready.append(_Running(*entry))
                    running += 1
                elif workers.busy < workers.count and (job := requests.take(accepts_part=True)):
                    workers.start(job)
                else:
                    break
            if workers.busy and not (ready and workers.finished.empty()):
                ready += workers.next_finished().deliver()
            elif ready:
                owner = ready.popleft()
                try:
                    requests.add(owner, owner.advance())
                    ready += [] if owner.unanswered else [owner]
                except Exception as ended:
                    running -= 1
                    yield owner.position, ended.value if isinstance(ended, StopIteration) else ended
            else:
                return
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        workers.stop(is_interrupted)


def run_coroutine(coroutine: Coroutine[T]) -> T:
    ((_, result),) = run_coroutines([coroutine])
    if isinstance(result, Exception):
        raise result
    return result


def on_every_core(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map a function over the items in a pool of threads. This suits work that releases the GIL."""
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(_on(jax.default_device.value, function), items))


def a_few_at_once(function: Callable[[Any], T], items: Iterator[Any]) -> Iterator[T]:
    """Do as `on_every_core` does, with only one item for each core in memory.

    One pool serves them all, since each new thread may take a heap of its own, which it does not give back.
    """
    with ThreadPoolExecutor(cores()) as pool:
        while few := list(islice(items, cores())):
            yield from pool.map(_on(jax.default_device.value, function), few)
