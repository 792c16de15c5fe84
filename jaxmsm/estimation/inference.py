"""What the curvature at a maximum says about each parameter."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.estimation.covariance import covariance, identified
from jaxmsm.estimation.objective import Matrix, Objective, Point
from jaxmsm.estimation.optimizers.base import Run, expected_fall
from jaxmsm.estimation.tasks import Task

# Half the 1% point of chi-squared with three degrees of freedom.
_LEAST_GAIN_OVER_NOISE = 5.7
_ON_BOUND = 1e-6


class Inference(NamedTuple):
    covariance: Float[np.ndarray, "params params"]  # NaN for a parameter that has no standard error
    notes: list[str]
    hessian: Matrix
    shortfall: float  # log-likelihood that a Newton step would still gain


def _derivatives(objective: Objective, point: Point) -> Task[tuple[Matrix, Float[np.ndarray, "nobs n"]]]:
    """The Hessian of the loss, and each return's gradient. Polarisation gives the cross terms."""
    rows, columns = np.triu_indices(len(point))
    axes = np.eye(len(point))
    answers = yield [partial(objective.along, point, direction) for direction in (axes[rows] + axes[columns]) / 2]
    bends = np.array([bend for _, bend in answers])
    diagonal, hessian = bends[rows == columns], np.zeros_like(axes)
    hessian[rows, columns] = hessian[columns, rows] = 2 * bends - (diagonal[rows] + diagonal[columns]) / 2
    return hessian, np.column_stack([answers[n][0] for n in np.flatnonzero(rows == columns)])


def infer(objective: Objective, run: Run, cov_type: str) -> Task[Inference]:
    spec = objective.spec
    names = np.array(spec.coordinates)
    hessian, scores = yield from _derivatives(objective, run.point)
    on_bound = np.abs(run.point - objective.bounds).min(0) < _ON_BOUND
    silent = np.zeros(len(names), bool)
    notes = []
    switching = (*spec.multipliers, *spec.probabilities, "b", "gamma_k")
    if set(spec.multipliers) & set(names) and _gain_over_noise(objective, run) < _LEAST_GAIN_OVER_NOISE:
        silent = np.isin(names, switching)
        notes.append("Constant volatility fits about as well, so the switching parameters are not identified.")
    kept = identified(hessian, ~on_bound & ~silent)
    notes += [f"{name} is on a bound of its range, so it has no standard error." for name in names[on_bound & ~silent]]
    flat = ~kept & ~on_bound & ~silent
    notes += [f"{name} is not identified: the likelihood is flat in it." for name in names[flat]]

    jacobian = objective.jacobian(run.point)[:, kept]
    matrix = jacobian @ covariance(hessian[np.ix_(kept, kept)], scores[:, kept], cov_type) @ jacobian.T
    unknown = np.isin(spec.names, [*names[~kept], *switching * bool(silent.any())]) | ~jacobian.any(1)
    matrix[unknown] = matrix[:, unknown] = np.nan
    return Inference(matrix, notes, hessian, expected_fall(hessian, scores.sum(0), kept))


def _gain_over_noise(objective: Objective, run: Run) -> float:
    returns = objective.inputs.returns
    variance = np.nanvar(returns) if objective.spec.mean == "constant" else np.nanmean(returns**2)
    return float(objective.nobs / 2 * (np.log(2 * np.pi * variance) + 1) - run.loss)
