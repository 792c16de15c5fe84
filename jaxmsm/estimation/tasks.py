"""Fits as coroutines, so that the evaluations of many starts and series can run together.

A task yields a list of requests and is sent their answers. It never sees how they were computed,
which is why a series gets the same fit alone or in a panel.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from jaxmsm.estimation.objective import Objective, Point

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A request for the loss and its gradient. Unlike other requests, these can share a batch."""

    objective: Objective
    point: Point

    def __call__(self) -> tuple[float, Point]:
        return self.objective.loss_and_gradient(self.point)


Request: TypeAlias = Callable[[], Any]
Task: TypeAlias = Generator[list[Request], list[Any], T]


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
