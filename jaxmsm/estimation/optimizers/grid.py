"""The paper's grid over (m0, b), with sigma profiled out, then refined around its best node.

Sigma has no closed form given the rest, so each node maximises over it numerically, together with
any other free parameter.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.optimizers.base import Optimizer, Plan, Run
from jaxmsm.estimation.optimizers.lbfgs import LBFGS, descend
from jaxmsm.estimation.tasks import Task, gather

# In the optimiser's coordinates: m0 from 1.1 to 1.8, and b from 1.2 to 25.
_NODES = {"m0": np.linspace(0.1, 1.1, 8), "b": np.linspace(0.2, 3.2, 9)}
_HALVINGS = 7


@dataclass(frozen=True)
class Grid(Optimizer):
    name = "grid"
    max_iterations = 40
    tolerance = 1e-4
    is_global = True

    def run(self, objective: Objective, start: Point, plan: Plan) -> Task[Run]:
        names = objective.spec.coordinates
        held = np.isin(names, list(_NODES))
        axes = [_NODES[name] for name in names if name in _NODES]
        spacing = np.array([nodes[1] - nodes[0] for nodes in axes])
        profile = plan._replace(max_iterations=LBFGS.max_iterations, tolerance=100 * plan.tolerance)
        path: list[tuple[Point, float]] = []
        evaluations, halvings = 0, 0
        while halvings <= _HALVINGS and len(path) <= plan.max_iterations:
            starts = np.tile(path[-1][0] if path else start, (int(np.prod([len(nodes) for nodes in axes])), 1))
            starts[:, held] = list(product(*axes))
            runs = yield from gather(descend(objective, objective.clip(node), profile, held) for node in starts)
            evaluations += sum(run.evaluations for run in runs)
            best = min(runs, key=lambda run: run.loss)
            if not path or np.array_equal(best.point[held], path[-1][0][held]):
                spacing, halvings, profile = (spacing / 2, halvings + 1, profile._replace(tolerance=plan.tolerance))
            path.append(best.path[-1])
            axes = [centre + np.array([0, -gap, gap]) for centre, gap in zip(best.point[held], spacing, strict=True)]
        status = "failed" if path[-1][1] == np.inf else "converged" if halvings > _HALVINGS else "max_iterations"
        return Run(path, status, evaluations)
