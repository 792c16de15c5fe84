"""SciPy's Nelder-Mead, which uses no gradient."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.optimizers.base import Optimizer, Plan, Run, whitening
from jaxmsm.estimation.tasks import Task, check_cancelled, compute

# The first simplex, in standard errors.
_REACH = 2.0


@dataclass(frozen=True)
class NelderMead(Optimizer):
    name = "nelder-mead"
    max_iterations = 2000
    tolerance = 1e-6

    def run(self, objective: Objective, start: Point, plan: Plan) -> Task[Run]:
        return compute(partial(_minimise, objective, start, plan))


def _minimise(objective: Objective, start: Point, plan: Plan) -> Run:
    from scipy import optimize

    def loss(point: Point) -> float:
        check_cancelled()
        return objective.loss(point)

    path = [(start, loss(start))]
    if path[0][1] == np.inf:
        return Run(path, "failed", 1)
    low, high = objective.bounds
    steps = _REACH * np.linalg.norm(whitening(plan.curvature, np.ones(len(start), bool)), axis=1).clip(max=0.5)
    inward = np.where(start - low < high - start, steps, -steps)
    result = optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(low, high),
        callback=lambda intermediate_result: path.append((intermediate_result.x.copy(), intermediate_result.fun)),
        options={
            "initial_simplex": np.vstack([start, start + np.diag(inward)]),
            "fatol": plan.tolerance,
            "xatol": np.inf,
            "maxiter": plan.max_iterations,
        },
    )
    return Run([*path, (result.x, result.fun)], "converged" if result.success else "max_iterations", result.nfev + 1)
