"""Fits as coroutines, so that the evaluations of many starts and series can run together.

A task yields a list of requests and is sent their answers. It never sees how they were computed,
which is why a series gets the same fit alone or in a panel.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from threading import Event
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from jaxmsm.estimation.objective import Objective, Point

T = TypeVar("T")


class Evaluation(NamedTuple):
    """A request for an `Iterate`. Unlike other requests, these can share a batch."""

    objective: Objective
    point: Point
    wants_scores: bool = False


class Iterate(NamedTuple):
    point: Point
    loss: float
    gradient: Point
    scores: Float[np.ndarray, " T"] | None = None  # each return's log predictive density


Request: TypeAlias = Evaluation | Callable[[], Any]
Task: TypeAlias = Generator[list[Request], list[Any], T]

cancellation: ContextVar[Event | None] = ContextVar("cancellation", default=None)


def check_cancelled() -> None:
    """For a request that runs long, to call now and then."""
    if (event := cancellation.get()) is not None and event.is_set():
        raise CancelledError


def evaluate(objective: Objective, point: Point) -> Task[Iterate]:
    return (yield [Evaluation(objective, point)])[0]


def compute(request: Callable[[], T]) -> Task[T]:
    """Run one request on a worker thread."""
    return (yield [request])[0]


def gather(tasks: Iterable[Task[T]]) -> Task[list[T]]:
    """Advance the tasks in lockstep, and return their results in order."""
    running = dict(enumerate(tasks))
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(running)
    while True:
        asked = {}
        for index, task in list(running.items()):
            try:
                asked[index] = task.send(answers[index])
            except StopIteration as finished:
                results[index] = finished.value
                del running[index]
        if not running:
            return [results[index] for index in sorted(results)]
        replies = iter((yield [request for requests in asked.values() for request in requests]))
        answers = {index: [next(replies) for _ in requests] for index, requests in asked.items()}
