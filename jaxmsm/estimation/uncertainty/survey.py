"""Every mode that carries weight, for intervals that look beyond the best one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmsm.estimation import zeros
from jaxmsm.estimation.objective import Matrix, Objective, Point
from jaxmsm.estimation.optimizers.lbfgs import LBFGS
from jaxmsm.estimation.search.maximum import cheapest
from jaxmsm.estimation.search.modes import Reach, Search, measured_curvature
from jaxmsm.estimation.tasks import Evaluation, Task, gather

_REACH = Reach(leaders=8, contender=3.5, hopeless=5.5, rounds=6)
_MOST_MODES, _LEAST_WEIGHT = 16, 7.0
# Coordinates are of order one. A flat direction gets a standard error of this.
_WIDEST = 1.0


class Mode(NamedTuple):
    point: Point
    loss: float  # under the fit's own filter
    rough_loss: float  # under the survey's
    curvature: Matrix  # positive definite


class Survey(NamedTuple):
    objective: Objective  # with the cheapest filter that can stand in for the fit's
    modes: list[Mode]  # best first
    gain: float  # of the best over the fit's own estimate


def survey(objective: Objective, estimate: Point) -> Task[Survey]:
    has_zeros = objective.inputs.tick is None and (objective.inputs.returns == 0).any()
    admissible = partial(zeros.is_interior, objective) if has_zeros else lambda _: True
    search = Search(cheapest(objective), LBFGS(), LBFGS.max_iterations, admissible, _REACH)
    yield from search.explore(estimate)
    runs = search.modes[:_MOST_MODES] or sorted(search.runs, key=lambda run: run.loss)[:1]
    runs = [run for run in runs if run.loss < runs[0].loss + _LEAST_WEIGHT]
    own, *answers = yield [Evaluation(objective, point) for point in (estimate, *(run.point for run in runs))]
    hessians = yield from gather(measured_curvature(search.objective.precise, run.point) for run in runs)
    modes = [
        Mode(run.point, answer.loss, run.loss, _positive(hessian))
        for run, answer, hessian in zip(runs, answers, hessians, strict=True)
    ]
    modes.sort(key=lambda mode: mode.loss)
    return Survey(search.objective, modes, own.loss - modes[0].loss)


def _positive(hessian: Matrix) -> Matrix:
    steepness, axes = np.linalg.eigh(hessian)
    return axes * np.maximum(np.abs(steepness), _WIDEST**-2) @ axes.T
