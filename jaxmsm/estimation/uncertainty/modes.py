"""Every mode that carries weight, for intervals that look beyond the best one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmsm.estimation.objective import Objective
from jaxmsm.estimation.starts import first_points, hops
from jaxmsm.fitter.bfgs import BFGS
from jaxmsm.fitter.coroutines import Coroutine, gather
from jaxmsm.fitter.curvature import derivatives, positive
from jaxmsm.fitter.modes import Reach, find_modes
from jaxmsm.fitter.surface import Matrix, Point

_REACH = Reach(kept=16, leaders=8, contender=3.5, hopeless=5.5)
_LEAST_WEIGHT = 7.0
# Coordinates are of order one, so a flat direction gets a standard error of one.
_FLATTEST = 1.0


class Mode(NamedTuple):
    point: Point
    loss: float  # under the fit's own filter
    rough_loss: float  # under the search's
    curvature: Matrix  # positive definite


class AllModes(NamedTuple):
    objective: Objective  # with the cheapest filter that can stand in for the fit's
    modes: list[Mode]  # best first
    gain: float  # of the best over the fit's own estimate


def all_modes(objective: Objective, estimate: Point) -> Coroutine[AllModes]:
    starts = np.vstack([estimate, first_points(objective)])
    cheap = objective.stand_in(len(starts))
    search = find_modes(cheap.surface, starts, partial(hops, objective), BFGS(), BFGS.max_iterations, _REACH)
    runs = (yield from search).modes
    runs = runs.rows(slice(max(1, np.sum(runs.mode_loss(cheap.surface) < runs.loss[0] + _LEAST_WEIGHT))))

    own, *losses = (yield from objective.surface.visit(np.vstack([estimate, runs.point]))).loss
    found = yield from gather(derivatives(cheap.precise.surface, point) for point in runs.point)
    curvatures = (positive(each.hessian, _FLATTEST) for each in found)
    modes = sorted(map(Mode, runs.point, losses, runs.loss, curvatures), key=lambda mode: mode.loss)
    return AllModes(cheap, modes, own - modes[0].loss)
