"""Derivatives by finite differences, which the native kernels serve far faster than second derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.fitter.coroutines import Coroutine
from jaxmsm.fitter.surface import Mask, Matrix, Point, Surface
from jaxmsm.model.checks import array_module

_STEP = 1e-5
# A one-sided step is this many typical standard errors, times the root of the precision: 1e-6 of one in float64.
_REACH = 60
# What a Newton step may still gain at a converged fit, in log-likelihood.
SHORTFALL = 0.01
# Flatter directions than this, in loss per squared unit of a coordinate, are treated as this steep.
_FLATTEST = 0.05


def jacobian(function: Callable[[Point], Any], point: Point, step: float = _STEP) -> Float[np.ndarray, "... n"]:
    """Of a function that takes any leading axes."""
    shifts = step * np.eye(point.shape[-1]).reshape(-1, *[1] * (point.ndim - 1), point.shape[-1])
    above, below = function(point + np.stack([shifts, -shifts]).astype(point.dtype))
    return array_module(above).moveaxis(above - below, 0, -1) / (2 * step)


class Derivatives(NamedTuple):
    gradient: Point
    hessian: Matrix  # NaN where the loss is undefined
    scores: Float[np.ndarray, "T n"]  # each observation's gradient


def derivatives(surface: Surface, point: Point, moving: Mask = True) -> Coroutine[Derivatives]:
    """Of the loss, in the `moving` coordinates. The others' columns are zero."""
    size = len(point)
    moving = np.broadcast_to(moving, point.shape)
    steps = _REACH * np.sqrt(np.finfo(surface.precision).eps / np.diag(surface.curvature))
    steps = np.where(point + steps < surface.high, steps, -steps)
    visit = yield from surface.visit(np.vstack([point, (point + np.diag(steps))[moving]]), scores=True)

    def slopes(values: np.ndarray) -> np.ndarray:
        table = np.zeros((values.shape[1], size))
        table[:, moving] = (values[1:] - values[0]).T / steps[moving]
        return table

    columns = slopes(np.where(np.isfinite(visit.loss)[:, None], visit.gradient, np.nan))
    return Derivatives(visit.gradient[0], (columns + columns.T) / 2, -slopes(visit.scores))


def positive(hessian: Matrix, least: float = _FLATTEST) -> Matrix:
    """Curved upwards in every direction, by at least that much."""
    steepness, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return axes * np.maximum(np.abs(steepness), least) @ axes.T


def expected_fall(found: Derivatives, moving: Mask) -> float:
    """What a Newton step would gain."""
    slope = found.gradient[moving]
    return float(slope @ np.linalg.solve(positive(found.hessian[np.ix_(moving, moving)]), slope) / 2)
