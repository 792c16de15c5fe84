"""Define the solvers that search by function values: SciPy's Nelder-Mead, and the paper's grid over (m0, b)."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
import scipy

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.fitting.solvers.descent import (
    BFGS,
    CONVERGED,
    FAILED,
    MAX_ITERATIONS,
    RUNNING,
    Optimizer,
    Plan,
    Run,
    joined,
)
from jaxmsm.fitting.solvers.objective import Coroutine, Objective, Point, check_cancelled, gather

# The size of the first simplex, in standard errors.
_SIMPLEX_SIZE = 2.0
# The grid, in the optimiser's coordinates: m0 from 1.1 to 1.8, and b from 1.2 to 25.
_NODES = {"m0": np.linspace(0.1, 1.1, 8), "b": np.linspace(0.2, 3.2, 9)}
_HALVINGS = 7

_value = quick_jit()(lambda loss, point: loss(point))


@dataclass(frozen=True)
class NelderMead(Optimizer):
    name = "nelder-mead"
    max_iterations = 2000
    tolerance = 1e-6

    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]:
        runs = Run.before(objective, starts.copy())
        yield [partial(_minimise, objective, plan, runs, row) for row in np.flatnonzero(runs.status == RUNNING)]
        return runs


def _minimise(objective: Objective, plan: Plan, runs: Run, row: Any) -> None:
    """Run Nelder-Mead from one row of `runs`, and write the result into that row."""

    def loss(point: Point) -> float:
        check_cancelled()
        runs.evaluations[row] += 1
        return np.nan_to_num(float(_value(objective.value, point)), nan=np.inf, posinf=np.inf, neginf=np.inf)

    start = runs.point[row].copy()
    path = [np.append(start, loss(start))]
    if path[0][-1] == np.inf:
        runs.status[row] = FAILED
        return

    steps = _SIMPLEX_SIZE * np.sqrt(np.diag(objective.covariance)).clip(max=0.5)
    inward = np.where(start - objective.low < objective.high - start, steps, -steps)
    simplex = np.vstack([start, start + np.diag(inward)])
    result = scipy.optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        bounds=scipy.optimize.Bounds(objective.low, objective.high),
        callback=lambda intermediate_result: path.append(np.append(intermediate_result.x, intermediate_result.fun)),
        options={"initial_simplex": simplex, "fatol": plan.tolerance, "xatol": np.inf, "maxiter": plan.max_iterations},
    )
    runs.point[row], runs.loss[row], runs.path[row] = result.x, result.fun, (*path, np.append(result.x, result.fun))
    runs.status[row] = CONVERGED if result.success else MAX_ITERATIONS


@dataclass(frozen=True)
class Grid(Optimizer):
    """The paper's grid over (m0, b), with sigma profiled out, then refined around its best node.

    Sigma has no closed form given the rest, so each node maximises over it and any other free parameter numerically.
    """

    name = "grid"
    max_iterations = 40
    tolerance = 1e-4
    is_global = True

    def run(self, objective: Objective, starts: Point, plan: Plan) -> Coroutine[Run]:
        runs = yield from gather(_refine(objective, start, plan) for start in starts)
        return reduce(partial(joined, objective), runs)


def _refine(objective: Objective, centre: Point, plan: Plan) -> Coroutine[Run]:
    held = np.isin(objective.names, list(_NODES))
    axes = [_NODES[name] for name in objective.names if name in _NODES]
    spacing = np.array([nodes[1] - nodes[0] for nodes in axes])
    path: list[np.ndarray] = []
    evaluations, halvings = 0, 0

    while halvings <= _HALVINGS and len(path) <= plan.max_iterations:
        nodes = np.tile(centre, (int(np.prod([len(nodes) for nodes in axes])), 1))
        nodes[:, held] = list(product(*axes))
        nodes = objective.clip(nodes)
        profile = Plan(plan.tolerance * (1 if path else 100), BFGS.max_iterations)
        runs = yield from BFGS().run(objective.holding(held, nodes), nodes, profile)
        best = runs.rows([runs.loss.argmin()])
        evaluations = evaluations + runs.evaluations.sum()

        halvings += not path or np.array_equal(best.point[0, held], centre[held])
        centre = best.point[0]
        path.append(np.append(centre, best.loss[0]))
        axes = list(centre[held, None] + np.outer(spacing / 2**halvings, [0, -1, 1]))

    best.status[0] = CONVERGED if halvings > _HALVINGS else MAX_ITERATIONS
    best.evaluations[0], best.path[0] = evaluations, tuple(path)
    return best
