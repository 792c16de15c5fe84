"""L-BFGS, with a line search that respects bounds.

A library's line search calls the loss itself, so its evaluations could not share a batch with those of other starts.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.optimizers.base import Optimizer, Plan, Run, whitening
from jaxmsm.estimation.tasks import Iterate, Task, evaluate

_MEMORY = 12
_SUFFICIENT_FALL, _FLATTENING = 1e-4, 0.9
_TRIALS = 12
# In any one coordinate. Longer steps leap from one mode's basin to another's.
_LONGEST_STEP = 1.0


@dataclass(frozen=True)
class LBFGS(Optimizer):
    name = "lbfgs"
    max_iterations = 200
    tolerance = 1e-6

    def run(self, objective: Objective, start: Point, plan: Plan) -> Task[Run]:
        return descend(objective, start, plan, np.zeros(len(start), bool))


def descend(objective: Objective, start: Point, plan: Plan, held: np.ndarray) -> Task[Run]:
    """Minimise over the coordinates that are not `held`."""
    here = yield from evaluate(objective, start)
    path, evaluations = [here[:2]], 1
    if here.loss == np.inf:
        return Run(path, "failed", evaluations)
    frozen, fresh = None, True
    memory: deque[tuple[Point, Point, float]] = deque(maxlen=_MEMORY)
    while True:
        blocked = held | objective.blocked(here.point, here.gradient)
        if frozen is None or (blocked != frozen).any():
            frozen, fresh = blocked, True
            basis = whitening(plan.curvature, ~blocked)
            # Its columns are orthogonal.
            inverse = basis / np.maximum((basis**2).sum(0), 1e-300)
            memory.clear()
        slope = here.gradient @ basis
        direction = -basis @ _newton_step(slope, memory)
        # Either estimate alone can be far too small along a ridge.
        fall = max(-here.gradient @ direction, slope @ slope / 4) / 2
        if fall < plan.tolerance:
            return Run(path, "converged", evaluations)
        if plan.abandon(path, fall):
            return Run(path, "abandoned", evaluations)
        if len(path) > plan.max_iterations:
            return Run(path, "max_iterations", evaluations)
        if objective.blocked(here.point, -direction).any():
            # A coupled step would leave the box, so take an uncoupled one, and start afresh.
            direction = -here.gradient * np.sum(basis**2, axis=1) if fresh else 0 * direction
        there, trials = yield from _line_search(objective, here, direction)
        evaluations += trials
        if there is None and fresh:
            return Run(path, "stalled", evaluations)
        if there is None:
            frozen = None
            continue
        step, change = (there.point - here.point) @ inverse, (there.gradient - here.gradient) @ basis
        memory.append((step, change, step @ change))
        here, fresh, frozen = there, False, frozen if memory[-1][2] > 0 else None
        path.append(here[:2])


def _newton_step(slope: Point, memory: Sequence[tuple[Point, Point, float]]) -> Point:
    """The two-loop recursion, over each remembered step, its change of slope, and their product."""
    if not memory:
        return slope / max(1.0, np.sqrt(slope @ slope))
    shares = []
    for step, change, product in reversed(memory):
        shares.append(step @ slope / product)
        slope = slope - shares[-1] * change
    _, change, product = memory[-1]
    result = slope * (product / (change @ change))
    for step, change, product in memory:
        result += (shares.pop() - change @ result / product) * step
    return result


def _line_search(objective: Objective, here: Iterate, direction: Point) -> Task[tuple[Iterate | None, int]]:
    """A step that meets the weak Wolfe conditions, or failing that any that lowers the loss enough."""
    slope = here.gradient @ direction
    if not slope < 0:
        return None, 0
    longest = _LONGEST_STEP / np.abs(direction).max()
    step, best = min(1.0, longest), None
    for trial in range(1, _TRIALS + 1):
        point = objective.clip(here.point + step * direction)
        there = yield from evaluate(objective, point)
        promised = min(here.gradient @ (point - here.point), 0.0)
        if there.loss < (best or here).loss + _SUFFICIENT_FALL * promised:
            best, new_slope = there, there.gradient @ direction
            clipped = (point != here.point + step * direction).any()
            if new_slope >= _FLATTENING * slope or step >= longest or clipped:
                return best, trial
            step = min(4 * step, longest)
        elif best is not None:
            return best, trial
        else:
            excess = max(there.loss - here.loss - slope * step, 1e-300)
            step *= np.clip(-slope * step / (2 * excess), 0.1, 0.5)
    return best, _TRIALS
