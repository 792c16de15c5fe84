"""The deterministic multi-start: a few spread starts, then hops between neighbouring modes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.estimation.coordinates import typical_curvature
from jaxmsm.estimation.objective import Matrix, Objective, Point
from jaxmsm.estimation.optimizers.base import Optimizer, Plan, Run
from jaxmsm.estimation.search.starts import first_points, neighbours
from jaxmsm.estimation.tasks import Evaluation, Task, gather

# All in units of log-likelihood.
_TOLERANCE = 4e-3
_DISTINCT = 0.02
_SAME_MODE = 0.15
_STRAGGLERS = 2
_DIFFERENCE_STEP = 1e-5


class Reach(NamedTuple):
    """How far the search goes. Margins are below the best mode."""

    leaders: int = 2  # modes that it may hop from
    contender: float = 0.4  # if they are within this margin
    hopeless: float = 1.0  # runs that settle beyond this one are dropped
    rounds: int = 6


def measured_curvature(objective: Objective, point: Point) -> Task[Matrix]:
    """A Hessian by differences of gradients: cheap, and good enough to steer by."""
    steps = np.where(point + _DIFFERENCE_STEP > objective.bounds[1], -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
    answers = yield [Evaluation(objective, x) for x in (point, *(point + np.diag(steps)))]
    gradients = np.array([answer.gradient for answer in answers])
    rows = (gradients[1:] - gradients[0]) / steps[:, None]
    return (rows + rows.T) / 2


class Search:
    """Finds the modes of one objective. `admissible` rules out points that are not real maxima."""

    def __init__(
        self,
        objective: Objective,
        optimizer: Optimizer,
        max_iterations: int,
        admissible: Callable[[Point], bool],
        reach: Reach,
    ) -> None:
        self.reach = reach
        self.objective, self.optimizer, self.admissible = objective, optimizer, admissible
        typical = typical_curvature(objective.spec, objective.nobs)
        self.plan = Plan(typical, max(_TOLERANCE, optimizer.tolerance), max_iterations, self._futile)
        self.runs: list[Run] = []
        self.modes: list[Run] = []  # best first
        self.visited: list[Run] = []

    def explore(self, *known: Point) -> Task[Any]:
        return gather(map(self._descend_from, [*known, *first_points(self.objective)]), self._hops)

    def _hops(self, running: int) -> Iterable[Task[None]]:
        """From the best mode that has not been left yet. They need not wait for a straggler."""
        if running > _STRAGGLERS or len(self.visited) == self.reach.rounds:
            return ()
        contenders = [
            mode for mode in self.modes[: self.reach.leaders] if mode.loss < self.modes[0].loss + self.reach.contender
        ]
        # Equal losses mark a flat ridge, which further hops would only wander along.
        fresh = [mode for mode in contenders if all(abs(mode.loss - old.loss) > _DISTINCT for old in self.visited)]
        self.visited += fresh[:1]
        return map(self._descend_from, neighbours(self.objective, fresh[0].point) if fresh else ())

    def _descend_from(self, point: Point) -> Task[None]:
        run = yield from self.optimizer.run(self.objective, point, self.plan)
        self.runs.append(run)
        if run.status == "abandoned" or run.loss == np.inf or not self.admissible(run.point):
            return
        twins = [mode for mode in self.modes if self._near(mode.point, run.point)]
        if all(run.loss < twin.loss for twin in twins):
            others = [mode for mode in self.modes if not any(mode is twin for twin in twins)]
            self.modes = sorted([*others, run], key=lambda mode: mode.loss)

    def _near(self, first: Point, second: Point) -> bool:
        return bool((first - second) @ self.plan.curvature @ (first - second) / 2 < _SAME_MODE)

    def _futile(self, path: list[tuple[Point, float]], expected_fall: float) -> bool:
        """Whether a run is rejoining a known mode, or settling well below the best."""
        point, loss = path[-1]
        if any(loss >= mode.loss and self._near(point, mode.point) for mode in self.modes):
            return True
        if len(path) < 4 or not self.modes:
            return False
        recent_fall = path[-3][1] - loss
        return loss - 4 * max(expected_fall, recent_fall) > self.modes[0].loss + self.reach.hopeless
