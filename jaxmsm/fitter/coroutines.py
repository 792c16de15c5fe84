"""Fits as coroutines, so that the evaluations of many starts and series can share a batch.

A coroutine yields a list of requests and is sent their answers. It never sees how they were computed, which is why a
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
Coroutine: TypeAlias = Generator[list[Any], list[Any], T]

cancellation: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def check_cancelled() -> None:
    """For a request that runs long, to call now and then."""
    if (event := cancellation.get()) is not None and event.is_set():
        raise CancelledError


def finish(coroutine: Coroutine[T]) -> T:
    """The result of a coroutine that is being traced."""
    try:
        requests = next(coroutine)
    except StopIteration as ended:
        return ended.value
    raise TypeError(f"A traced coroutine cannot wait for {requests}.")


def repeat(xp: ModuleType, goes_on: Callable[[T], Any], step: Callable[[T], Coroutine[T]], state: T) -> Coroutine[T]:
    """A `while` loop, in Python for NumPy and in XLA for JAX."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, lambda state: finish(step(state)), state)

    while goes_on(state):
        state = yield from step(state)
    return state


def gather(coroutines: Iterable[Coroutine[T]]) -> Coroutine[list[T]]:
    """Advance the coroutines in lockstep, and return their results in order."""
    answered: dict[Coroutine[T], Any] = dict.fromkeys(coroutines)
    results = dict(answered)
    while True:
        asked = {}
        for coroutine, answers in answered.items():
            try:
                asked[coroutine] = coroutine.send(answers)
            except StopIteration as ended:
                results[coroutine] = ended.value
        if not asked:
            return list(results.values())

        replies = iter((yield [request for requests in asked.values() for request in requests]))
        answered = {coroutine: [next(replies) for _ in requests] for coroutine, requests in asked.items()}
