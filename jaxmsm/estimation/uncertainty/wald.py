"""What the curvature at a maximum says about each parameter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.estimation.coordinates import typical_curvature
from jaxmsm.estimation.objective import Matrix, Objective, Point
from jaxmsm.estimation.optimizers.base import Plan, Run, expected_fall
from jaxmsm.estimation.optimizers.lbfgs import LBFGS, descend
from jaxmsm.estimation.search.starts import moments_of, point_from
from jaxmsm.estimation.tasks import Evaluation, Task
from jaxmsm.estimation.uncertainty.covariance import covariance, identified

# Half the 1% point of chi-squared with three degrees of freedom.
_LEAST_GAIN_OVER_NOISE = 5.7
_NOISE_TOLERANCE = 0.01
_ON_BOUND = 1e-6
_STEP = 1e-5
# These approach their upper limits exponentially. One error down may move them this many times the linear guess.
_SATURATING, _MOST_BENDING = ("m0", "gamma_k", "theta"), 5

Mask = Bool[np.ndarray, " n"]


class Inference(NamedTuple):
    covariance: Float[np.ndarray, "params params"]  # NaN for a parameter that has no standard error
    notes: list[str]
    hessian: Matrix
    shortfall: float  # log-likelihood that a Newton step would still gain


def _derivatives(objective: Objective, point: Point) -> Task[tuple[Point, Matrix, Float[np.ndarray, "nobs n"]]]:
    """The loss's gradient and Hessian, and each return's gradient, by central differences."""
    low, high = objective.bounds
    centre, steps = np.clip(point, low + _STEP, high - _STEP), _STEP * np.eye(len(point))
    answers = yield [Evaluation(objective, objective.clip(x), True) for x in (*centre + steps, *centre - steps)]
    pairs, seen = list(zip(answers, answers[len(point) :], strict=False)), np.isfinite(objective.inputs.returns)
    rows = np.array([above.gradient - below.gradient for above, below in pairs]) / (2 * _STEP)
    rows[[max(above.loss, below.loss) == np.inf for above, below in pairs]] = np.nan
    scores = np.column_stack([(below.scores - above.scores)[seen] for above, below in pairs]) / (2 * _STEP)
    return np.mean([answer.gradient for answer in answers], axis=0), (rows + rows.T) / 2, scores


def infer(objective: Objective, run: Run, cov_type: str) -> Task[Inference]:
    spec = objective.spec
    names = np.array(spec.coordinates)
    gradient, hessian, scores = yield from _derivatives(objective, run.point)
    prior = objective.prior_curvature(run.point)

    def errors(kind: str) -> Matrix:
        block = np.ix_(moving, moving)
        return covariance(hessian[block], scores[:, moving], kind, prior[block])

    on_bound = np.abs(run.point - objective.bounds).min(0) < _ON_BOUND
    silent = np.zeros(len(names), bool)
    notes = []
    switching = (*spec.multipliers, *spec.probabilities, "b", "gamma_k")
    if set(spec.multipliers) & set(names) and not objective.inputs.prior:
        noise = yield from _loss_at_constant_volatility(objective, np.isin(names, switching))
        if noise - run.loss < _LEAST_GAIN_OVER_NOISE:
            silent = np.isin(names, switching)
            notes.append("Constant volatility fits about as well, so the switching parameters are not identified.")
    moving = identified(hessian, ~on_bound & ~silent)
    near_bound = _near_bound(objective, run.point, errors, moving)
    kept = moving & ~near_bound
    notes += [f"{name} is on a bound of its range, so it has no standard error." for name in names[on_bound & ~silent]]
    notes += [f"{name} is too near a bound of its range to have a standard error." for name in names[near_bound]]
    flat = ~moving & ~on_bound & ~silent
    notes += [f"{name} is not identified: the likelihood is flat in it." for name in names[flat]]

    # A parameter near its bound is still uncertain, and the others' errors must allow for that.
    jacobian = objective.jacobian(run.point)[:, moving]
    matrix = jacobian @ errors(cov_type) @ jacobian.T
    unknown = np.isin(spec.names, [*names[~kept], *switching * bool(silent.any())]) | ~jacobian.any(1)
    matrix[unknown] = matrix[:, unknown] = np.nan
    # The share of each parameter's variance that its prior accounts for.
    spread = jacobian @ errors("classic")
    borrowed = np.sum(spread @ prior[np.ix_(moving, moving)] * spread, axis=1) > np.sum(spread * jacobian, axis=1) / 2
    if borrowed.any():
        notes.append(f"The prior says more than the data about {', '.join(np.array(spec.names)[borrowed])}.")
    return Inference(matrix, notes, hessian, expected_fall(hessian, gradient, moving))


def _near_bound(objective: Objective, point: Point, errors: Callable[[str], Matrix], moving: Mask) -> Mask:
    """Where a bound makes an error look far smaller than it is.

    At b = 1 every score vanishes by symmetry, and the sandwich with them. Near gamma_k = 1 the coordinate is
    stretched so far that its slope says nothing of a step back.
    """
    near = np.zeros_like(moving)
    classic, robust = (np.sqrt(np.diag(errors(kind))) for kind in ("classic", "robust"))
    distance = np.abs(point - objective.bounds).min(0)[moving]
    near[moving] = (distance < classic / 10) | ((distance < classic) & (robust < classic / 3))
    names = np.array(objective.spec.coordinates)
    for position, error in zip(np.flatnonzero(moving), classic, strict=True):
        if names[position] in _SATURATING:
            stepped = point - np.outer([0, 1e-4, 1], error * np.eye(len(point))[position])
            here, beside, back = objective.params(stepped)[names[position]]
            near[position] |= here - back > _MOST_BENDING * 1e4 * (here - beside)
    return near


def _loss_at_constant_volatility(objective: Objective, switching: Mask) -> Task[float]:
    """Of the same model without its switching: the same density, mean and leverage."""
    spec, returns = objective.spec, objective.inputs.returns
    plain = spec.dist == "normal" and not (
        spec.leverage or spec.realized or spec.seasonal or spec.slopes or spec.factors
    )
    if plain and objective.inputs.tick is None and not spec.fixed & {"mu", "sigma"}:
        variance = np.nanvar(returns) if spec.mean != "zero" else np.nanmean(returns**2)
        return float(objective.nobs / 2 * (np.log(2 * np.pi * variance) + 1))
    start = np.where(np.isin(spec.coordinates, spec.multipliers), objective.bounds[0], point_from(objective, {}))
    start[np.isin(spec.coordinates, "sigma")] = np.log(moments_of(objective).size)
    plan = Plan(typical_curvature(spec, objective.nobs), _NOISE_TOLERANCE, LBFGS.max_iterations)
    return (yield from descend(objective, start, plan, switching)).loss
