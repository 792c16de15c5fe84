"""The curvature of an objective, by finite differences, and the standard errors that follow from it."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.fitting.solvers.objective import Coroutine, Mask, Matrix, Objective, Point
from jaxmsm.model.parameters import array_module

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


def derivatives(objective: Objective, point: Point, moving: Mask = True) -> Coroutine[Derivatives]:
    """Of the loss, in the `moving` coordinates. The others' columns are zero."""
    size = len(point)
    moving = np.broadcast_to(moving, point.shape)
    steps = _REACH * np.sqrt(np.finfo(objective.precision).eps / np.diag(objective.curvature))
    steps = np.where(point + steps < objective.high, steps, -steps)
    evaluation = yield from objective.at(np.vstack([point, (point + np.diag(steps))[moving]]), scores=True)

    def slopes(values: np.ndarray) -> np.ndarray:
        table = np.zeros((values.shape[1], size))
        table[:, moving] = (values[1:] - values[0]).T / steps[moving]
        return table

    columns = slopes(np.where(np.isfinite(evaluation.loss)[:, None], evaluation.gradient, np.nan))
    return Derivatives(evaluation.gradient[0], (columns + columns.T) / 2, -slopes(evaluation.scores))


def positive(hessian: Matrix, least: float = _FLATTEST) -> Matrix:
    """Curved upwards in every direction, by at least that much."""
    steepness, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return axes * np.maximum(np.abs(steepness), least) @ axes.T


def expected_fall(found: Derivatives, moving: Mask) -> float:
    """What a Newton step would gain."""
    slope = found.gradient[moving]
    return float(slope @ np.linalg.solve(positive(found.hessian[np.ix_(moving, moving)]), slope) / 2)


COV_TYPES = ("robust", "classic", "hac")

# Coordinates are of order one, so a standard error above five in them says that the data are silent.
_LEAST_CURVATURE = 1 / 5**2


def long_run_covariance(rows: Float[np.ndarray, "T n"], lags: int | None = None) -> Matrix:
    """Newey and West's estimate for the sum of the rows, with their rule of thumb for the lags."""
    lags = int(4 * (len(rows) / 100) ** (2 / 9)) if lags is None else lags
    covariance = rows.T @ rows
    for lag in range(1, min(lags, len(rows) - 1) + 1):
        cross = rows[lag:].T @ rows[:-lag]
        covariance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return covariance


def identified(hessian: Matrix, candidates: Mask) -> Mask:
    """Drop the coordinate that dominates the flattest direction, until none is flat."""
    kept = candidates & np.isfinite(hessian).all(0)
    while kept.any():
        steepness, directions = np.linalg.eigh(hessian[np.ix_(kept, kept)])
        if steepness[0] > _LEAST_CURVATURE:
            break
        kept[np.flatnonzero(kept)[np.abs(directions[:, 0]).argmax()]] = False
    return kept


def notes_on(names: Sequence[str], on_bound: Mask, flat: Mask) -> list[str]:
    notes = [f"{name} is on a bound of its range, so it has no standard error." for name in compress(names, on_bound)]
    return notes + [f"{name} is not identified: the likelihood is flat in it." for name in compress(names, flat)]


def covariance(hessian: Matrix, scores: Float[np.ndarray, "T n"], kind: str | None, prior: Matrix = 0.0) -> Matrix:
    """`prior` is its share of the Hessian. It joins the scores' variance, or its own estimates would look certain."""
    inverse = np.linalg.inv(hessian)
    if kind in ("classic", None):
        return inverse if kind else np.nan * inverse
    return inverse @ (long_run_covariance(scores, None if kind == "hac" else 0) + prior) @ inverse.T
