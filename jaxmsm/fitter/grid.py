"""The paper's grid over (m0, b), with sigma profiled out, then refined around its best node.

Sigma has no closed form given the rest, so each node maximises over it numerically, together with
any other free parameter.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np

from jaxmsm.fitter.bfgs import BFGS
from jaxmsm.fitter.coroutines import Coroutine, gather
from jaxmsm.fitter.descent import (
    CONVERGED,
    MAX_ITERATIONS,
    Optimizer,
    Plan,
    Run,
    joined,
)
from jaxmsm.fitter.surface import Point, Surface

# In the optimiser's coordinates: m0 from 1.1 to 1.8, and b from 1.2 to 25.
_NODES = {"m0": np.linspace(0.1, 1.1, 8), "b": np.linspace(0.2, 3.2, 9)}
_HALVINGS = 7


@dataclass(frozen=True)
class Grid(Optimizer):
    name = "grid"
    max_iterations = 40
    tolerance = 1e-4
    is_global = True

    def run(self, surface: Surface, starts: Point, plan: Plan) -> Coroutine[Run]:
        runs = yield from gather(_refine(surface, start, plan) for start in starts)
        return reduce(partial(joined, surface), runs)


def _refine(surface: Surface, centre: Point, plan: Plan) -> Coroutine[Run]:
    held = np.isin(surface.names, list(_NODES))
    axes = [_NODES[name] for name in surface.names if name in _NODES]
    spacing = np.array([nodes[1] - nodes[0] for nodes in axes])
    path: list[tuple[Point, float]] = []
    evaluations, halvings = 0, 0

    while halvings <= _HALVINGS and len(path) <= plan.max_iterations:
        nodes = np.tile(centre, (int(np.prod([len(nodes) for nodes in axes])), 1))
        nodes[:, held] = list(product(*axes))
        nodes = surface.clip(nodes)
        profile = Plan(plan.tolerance * (1 if path else 100), BFGS.max_iterations)
        runs = yield from BFGS().run(surface.holding(held, nodes), nodes, profile)
        best = runs.rows([runs.loss.argmin()])
        evaluations = evaluations + runs.evaluations.sum()

        halvings += not path or np.array_equal(best.point[0, held], centre[held])
        centre = best.point[0]
        path.append((centre, best.loss[0]))
        axes = list(centre[held, None] + np.outer(spacing / 2**halvings, [0, -1, 1]))

    best.status[0] = CONVERGED if halvings > _HALVINGS else MAX_ITERATIONS
    best.evaluations[0], best.path[0] = evaluations, path
    return best
