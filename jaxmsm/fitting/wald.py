"""Compute standard errors from the curvature at a maximum, and flag the parameters that have none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import Message
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.descent import BFGS, Plan, Run
from jaxmsm.fitting.solvers.objective import (
    Coroutine,
    Mask,
    Matrix,
    Point,
    covariance,
    derivatives,
    expected_fall,
    identified,
    jacobian,
    notes_on,
)
from jaxmsm.fitting.starts import moments_of, point_from
from jaxmsm.fitting.structure import CENSORING, bounds

# Half the 1% point of chi-squared with three degrees of freedom.
_LEAST_GAIN_OVER_NOISE = 5.7
_NOISE_TOLERANCE = 0.01
# These approach their upper limits exponentially. A step of one standard error down may change them by at most
# this many times the linear prediction.
_SATURATING, _MAX_NONLINEARITY = ("m0", "gamma_k", "theta"), 5


class Inference(NamedTuple):
    covariance: Float[np.ndarray, "params params"]  # NaN for a parameter that has no standard error
    notes: list[Message]
    hessian: Matrix
    shortfall: float  # log-likelihood that a Newton step would still gain


def infer(likelihood: Likelihood, run: Run, cov_type: str) -> Coroutine[Inference]:
    structure = likelihood.structure
    names = np.array(structure.coordinates)
    found = yield from derivatives(likelihood.objective, run.point)
    hessian, prior = found.hessian, likelihood.prior_curvature(run.point)
    scores = found.scores[np.isfinite(likelihood.inputs.returns)]

    def errors(kind: str) -> Matrix:
        block = np.ix_(moving, moving)
        return covariance(hessian[block], scores[:, moving], kind, prior[block])

    on_bound = likelihood.objective.on_bound(run.point)
    unidentified = np.zeros(len(names), bool)
    notes = []
    switching = (*structure.multipliers, *structure.probabilities, "b", "gamma_k")
    if set(structure.multipliers) & set(names) and not likelihood.inputs.prior:
        noise = yield from _loss_at_constant_volatility(likelihood, np.isin(names, switching))
        if noise - run.loss < _LEAST_GAIN_OVER_NOISE:
            unidentified = np.isin(names, switching)
            note = "Constant volatility fits about as well, so the switching parameters are not identified."
            notes.append(Message("no_switching", None, note))
    moving = identified(hessian, ~on_bound & ~unidentified)
    near_bound = _near_bound(likelihood, run.point, errors, moving)
    kept = moving & ~near_bound
    notes += notes_on(structure.coordinates, on_bound & ~unidentified, ~moving & ~on_bound & ~unidentified)
    note = "{name} is too near a bound of its range to have a standard error."
    notes += [Message("near_bound", None, note, name=name) for name in names[near_bound]]

    # A parameter near its bound is still uncertain, and the others' errors must allow for that.
    slopes = jacobian(likelihood.params, run.point)[:, moving]
    matrix = slopes @ errors(cov_type) @ slopes.T
    unknown = np.isin(structure.names, [*names[~kept], *switching * bool(unidentified.any())]) | ~slopes.any(1)
    matrix[unknown] = matrix[:, unknown] = np.nan
    # The share of each parameter's variance that its prior accounts for.
    sensitivity = slopes @ errors("classic")
    prior_dominates = (
        np.sum(sensitivity @ prior[np.ix_(moving, moving)] * sensitivity, axis=1)
        > np.sum(sensitivity * slopes, axis=1) / 2
    )
    if prior_dominates.any():
        note = "The prior says more than the data about {names}."
        notes.append(
            Message("prior_dominates", None, note, names=", ".join(np.array(structure.names)[prior_dominates]))
        )
    return Inference(matrix, notes, hessian, expected_fall(found, moving))


def _near_bound(likelihood: Likelihood, point: Point, errors: Callable[[str], Matrix], moving: Mask) -> Mask:
    """Mark the coordinates whose standard error looks far smaller than it is, because a bound is near.

    At b = 1 every score vanishes by symmetry, and the sandwich with them. Near gamma_k = 1 the coordinate is
    stretched so far that its slope says nothing of a step back.
    """
    near = np.zeros_like(moving)
    classic, robust = (np.sqrt(np.diag(errors(kind))) for kind in ("classic", "robust"))
    distance = np.abs(point - bounds(likelihood.structure)).min(0)[moving]
    near[moving] = (distance < classic / 10) | ((distance < classic) & (robust < classic / 3))
    names = np.array(likelihood.structure.coordinates)
    for position, error in zip(np.flatnonzero(moving), classic, strict=True):
        if names[position] in _SATURATING:
            stepped = point - np.outer([0, 1e-4, 1], error * np.eye(len(point))[position])
            here, beside, back = likelihood.decode(stepped)[names[position]]
            near[position] |= here - back > _MAX_NONLINEARITY * 1e4 * (here - beside)
    return near


def _loss_at_constant_volatility(likelihood: Likelihood, switching: Mask) -> Coroutine[float]:
    """Minimise the loss of the same model without switching, keeping its density, mean and factors."""
    structure, objective, returns = likelihood.structure, likelihood.objective, likelihood.inputs.returns
    plain = structure.density.name == "normal" and not list(structure.terms)
    if plain and CENSORING not in likelihood.inputs.fixed and not structure.fixed & {"mu", "sigma"}:
        variance = np.nanvar(returns) if structure.mean != "zero" else np.nanmean(returns**2)
        return float(likelihood.nobs / 2 * (np.log(2 * np.pi * variance) + 1))
    start: Point = np.where(
        np.isin(structure.coordinates, structure.multipliers), objective.low, point_from(likelihood, {})
    )
    start[np.isin(structure.coordinates, "sigma")] = np.log(moments_of(likelihood).size)
    plan = Plan(_NOISE_TOLERANCE, BFGS.max_iterations)
    return (yield from BFGS().run(objective.holding(switching, start), start[None], plan)).loss[0]
