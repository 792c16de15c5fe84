"""SciPy's Nelder-Mead, which uses no gradient."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.fitter.coroutines import Coroutine, check_cancelled
from jaxmsm.fitter.descent import (
    CONVERGED,
    FAILED,
    MAX_ITERATIONS,
    RUNNING,
    Optimizer,
    Plan,
    Run,
)
from jaxmsm.fitter.surface import Point, Surface

# The first simplex, in standard errors.
_REACH = 2.0

_value = quick_jit()(lambda loss, point: loss(point))


@dataclass(frozen=True)
class NelderMead(Optimizer):
    name = "nelder-mead"
    max_iterations = 2000
    tolerance = 1e-6

    def run(self, surface: Surface, starts: Point, plan: Plan) -> Coroutine[Run]:
        runs = Run.before(surface, starts.copy())
        yield [partial(_minimise, surface, plan, runs, row) for row in np.flatnonzero(runs.status == RUNNING)]
        return runs


def _minimise(surface: Surface, plan: Plan, runs: Run, row: Any) -> None:
    """Fills in that row of the runs."""

    def loss(point: Point) -> float:
        check_cancelled()
        runs.evaluations[row] += 1
        return np.nan_to_num(float(_value(surface.value, point)), nan=np.inf, posinf=np.inf, neginf=np.inf)

    start, path = runs.point[row].copy(), runs.path[row]
    path.append((start, loss(start)))
    if path[0][1] == np.inf:
        runs.status[row] = FAILED
        return

    steps = _REACH * np.sqrt(np.diag(surface.flexibility)).clip(max=0.5)
    inward = np.where(start - surface.low < surface.high - start, steps, -steps)
    simplex = np.vstack([start, start + np.diag(inward)])
    result = scipy.optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        bounds=scipy.optimize.Bounds(surface.low, surface.high),
        callback=lambda intermediate_result: path.append((intermediate_result.x.copy(), intermediate_result.fun)),
        options={"initial_simplex": simplex, "fatol": plan.tolerance, "xatol": np.inf, "maxiter": plan.max_iterations},
    )
    path.append((result.x, result.fun))
    runs.point[row], runs.loss[row] = path[-1]
    runs.status[row] = CONVERGED if result.success else MAX_ITERATIONS
