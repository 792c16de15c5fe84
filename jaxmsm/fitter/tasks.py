"""Fits as coroutines, so that the evaluations of many starts and series can share a batch.

A task yields a list of requests and is sent their answers. It never sees how they were computed, which is why a
series gets the same fit alone or in a panel. Under `jit` a loss is evaluated on the spot, so nothing is yielded.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from threading import Event
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

T = TypeVar("T")
# A request is a function of no arguments, or else something that the scheduler can batch.
Task: TypeAlias = Generator[list[Any], list[Any], T]

cancellation: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def check_cancelled() -> None:
    """For a request that runs long, to call now and then."""
    if (event := cancellation.get()) is not None and event.is_set():
        raise CancelledError


def finish(task: Task[T]) -> T:
    """The result of a task that is being traced."""
    try:
        requests = next(task)
    except StopIteration as ended:
        return ended.value
    raise TypeError(f"A traced task cannot wait for {requests}.")


def repeat(xp: ModuleType, goes_on: Callable[[T], Any], step: Callable[[T], Task[T]], state: T) -> Task[T]:
    """A `while` loop, in Python for NumPy and in XLA for JAX."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, lambda state: finish(step(state)), state)

    while goes_on(state):
        state = yield from step(state)
    return state


def gather(tasks: Iterable[Task[T]]) -> Task[list[T]]:
    """Advance the tasks in lockstep, and return their results in order."""
    answered: dict[Task[T], Any] = dict.fromkeys(tasks)
    results = dict(answered)
    while True:
        asked = {}
        for task, answers in answered.items():
            try:
                asked[task] = task.send(answers)
            except StopIteration as ended:
                results[task] = ended.value
        if not asked:
            return list(results.values())

        replies = iter((yield [request for requests in asked.values() for request in requests]))
        answered = {task: [next(replies) for _ in requests] for task, requests in asked.items()}
