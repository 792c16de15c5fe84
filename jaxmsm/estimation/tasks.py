"""Fits as coroutines, so that the evaluations of many starts and series can run together.

A task yields a list of requests and is sent their answers. It never sees how they were computed,
which is why a series gets the same fit alone or in a panel.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from itertools import count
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
    (answer,) = yield [Evaluation(objective, point)]
    if answer.loss == np.inf and objective.program.rough:
        (answer,) = yield [Evaluation(objective.precise, point)]
    return answer


def compute(request: Callable[[], T]) -> Task[T]:
    """Run one request on a worker thread."""
    return (yield [request])[0]


def gather(tasks: Iterable[Task[T]], more: Callable[[int], Iterable[Task[T]]] = lambda running: ()) -> Task[list[T]]:
    """Advance the tasks in lockstep, and return their results in order.

    At each step `more` is told how many are still running, and may add others.
    """
    numbers = count()
    answered: dict[int, tuple[Task[T], Any]] = {next(numbers): (task, None) for task in tasks}
    results: dict[int, T] = {}
    while True:
        asked: dict[int, tuple[Task[T], list[Request]]] = {}
        while True:
            for index, (task, answers) in answered.items():
                try:
                    asked[index] = task, task.send(answers)
                except StopIteration as finished:
                    results[index] = finished.value
            if not (answered := {next(numbers): (task, None) for task in more(len(asked))}):
                break
        if not asked:
            return [results[index] for index in sorted(results)]
        replies = iter((yield [request for _, requests in asked.values() for request in requests]))
        answered = {index: (task, [next(replies) for _ in requests]) for index, (task, requests) in asked.items()}
