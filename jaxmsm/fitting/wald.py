"""Compute a block's standard errors from the curvature at each maximum, and flag the parameters that have none."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.descent import BFGS, Plan, Run
from jaxmsm.fitting.solvers.objective import (
    Coroutine,
    Mask,
    Matrix,
    PerSeries,
    Point,
    covariance,
    derivatives,
    expected_fall,
    identified,
    jacobian,
    notes_on,
    restricted,
    score_variance,
    score_variances,
)
from jaxmsm.fitting.starts import moments_of, point_from
from jaxmsm.fitting.structure import CENSORING, Structure, bounds
from jaxmsm.model.factors import Check

# Half the 1% point of chi-squared with three degrees of freedom.
_LEAST_GAIN_OVER_NOISE = 5.7
_NOISE_TOLERANCE = 0.01
# These approach their upper limits exponentially. A step of one standard error down may change them by at most
# this many times the linear prediction.
_SATURATING, _MAX_NONLINEARITY = ("m0", "gamma_k", "theta"), 5


class Inference(NamedTuple):
    covariance: Float[np.ndarray, "series params params"]  # NaN for a parameter that has no standard error
    hessian: Matrix
    shortfall: PerSeries  # log-likelihood that a Newton step would still gain
    no_switching: Bool[np.ndarray, " series"]
    on_bound: Bool[np.ndarray, "series n"]
    is_flat: Bool[np.ndarray, "series n"]
    near_bound: Bool[np.ndarray, "series n"]
    prior_dominates: Bool[np.ndarray, "series params"]

    @classmethod
    def unknown(cls, structure: Structure, count: int) -> "Inference":
        """Give the inference of that many series that get no standard errors."""
        params, n = len(structure.names), len(structure.coordinates)
        numbers = [np.full((count, *shape), np.nan) for shape in ((params, params), (n, n), ())]
        return cls._make([*numbers, *(np.zeros((count, *shape), bool) for shape in ((), (n,), (n,), (n,), (params,)))])

    def notes(self, structure: Structure) -> list[Check]:
        constant = "Constant volatility fits about as well, so the switching parameters are not identified."
        masks = {"on_bound": self.on_bound, "not_identified": self.is_flat, "near_bound": self.near_bound}
        dominated = "The prior says more than the data about {names}."
        return [
            Check(self.no_switching, "no_switching", constant, {}, None),
            *notes_on(structure.coordinates, **masks),
            naming(structure.names, self.prior_dominates, "prior_dominates", dominated),
        ]


def naming(names: Sequence[str], masks: Bool[np.ndarray, "series names"], code: str, template: str) -> Check:
    """Make a note for each series whose mask picks any of the names, which fill the template's {names}."""
    kinds, kind = np.unique(masks, axis=0, return_inverse=True)
    listed = np.array([", ".join(compress(names, mask)) for mask in kinds], object)
    return Check(masks.any(-1), code, template, {"names": listed[kind]}, None)


def infer(likelihood: Likelihood, run: Run, cov_type: str) -> Coroutine[Inference]:
    structure, point = likelihood.structure, run.point
    names = np.array(structure.coordinates)
    found = yield from derivatives(
        likelihood.objective, point, score_variances if cov_type == "hac" else score_variance
    )
    hessian, prior = found.hessian, likelihood.prior_curvature(point)

    on_bound = likelihood.objective.on_bound(point)
    switching = (*structure.multipliers, *structure.probabilities, "b", "gamma_k")
    no_switching = np.zeros(len(point), bool)
    if set(structure.multipliers) & set(names) and not likelihood.inputs.prior:
        noise = yield from _loss_at_constant_volatility(likelihood, np.isin(names, switching))
        no_switching = noise - run.loss < _LEAST_GAIN_OVER_NOISE
    matters = ~(no_switching[:, None] & np.isin(names, switching))
    moving = identified(hessian, ~on_bound & matters)

    # The prior's curvature joins the scores' variance, or what it pins would look certain.
    classic, robust = (covariance(hessian, each, moving) for each in (None, found.summary[:, 0] + prior))
    errors = {"classic": classic, "robust": robust}.get(cov_type)
    errors = covariance(hessian, found.summary[:, 1] + prior, moving) if errors is None else errors
    near_bound = moving & _near_bound(likelihood, point, classic, robust)

    # A parameter near its bound is still uncertain, and the others' errors must allow for that.
    slopes = np.where(moving[:, None], jacobian(likelihood.params, point), 0)
    is_unknown = (near_bound | ~moving) @ np.equal.outer(names, structure.names) | ~slopes.any(-1)
    is_unknown |= no_switching[:, None] & np.isin(structure.names, switching)
    matrix = np.where(is_unknown[:, None] | is_unknown[..., None], np.nan, slopes @ errors @ slopes.mT)
    # The share of each parameter's variance that its prior accounts for.
    sensitivity = slopes @ classic
    dominates = np.vecdot(sensitivity @ restricted(prior, moving, 0), sensitivity) > np.vecdot(sensitivity, slopes) / 2
    masks = on_bound & matters, ~moving & ~on_bound & matters, near_bound
    return Inference(matrix, hessian, expected_fall(found, moving), no_switching, *masks, dominates)


def _near_bound(likelihood: Likelihood, point: Point, *covariances: Matrix) -> Mask:
    """Mark the coordinates whose standard error looks far smaller than it is, because a bound is near.

    At b = 1 every score vanishes by symmetry, and the sandwich with them. Near gamma_k = 1 the coordinate is
    stretched so far that its slope says nothing of a step back.
    """
    classic, robust = (np.sqrt(each.diagonal(0, -2, -1)) for each in covariances)
    distance = np.abs(point - bounds(likelihood.structure)[:, None]).min(0)
    near = (distance < classic / 10) | ((distance < classic) & (robust < classic / 3))
    for position, name in enumerate(likelihood.structure.coordinates):
        if name in _SATURATING:
            step = classic * np.eye(point.shape[-1])[position]
            here, beside, back = likelihood.decode(point - np.multiply.outer([0, 1e-4, 1], step))[name]
            near[:, position] |= here - back > _MAX_NONLINEARITY * 1e4 * (here - beside)
    return near


def _loss_at_constant_volatility(likelihood: Likelihood, switching: Mask) -> Coroutine[PerSeries]:
    """Minimise the loss of the same model without switching, keeping its density, mean and factors."""
    structure, objective, returns = likelihood.structure, likelihood.objective, likelihood.inputs.returns
    plain = structure.density.name == "normal" and not list(structure.terms)
    if plain and CENSORING not in likelihood.inputs.fixed and not structure.fixed & {"mu", "sigma"}:
        variance = np.nanvar(returns, -1) if structure.mean != "zero" else np.nanmean(returns**2, -1)
        return likelihood.nobs / 2 * (np.log(2 * np.pi * variance) + 1)
    start: Point = np.where(
        np.isin(structure.coordinates, structure.multipliers), objective.low, point_from(likelihood, {})
    )
    start = np.where(np.isin(structure.coordinates, "sigma"), np.log(moments_of(likelihood).size)[..., None], start)
    plan = Plan(_NOISE_TOLERANCE, BFGS.max_iterations)
    return (yield from BFGS().run(objective.holding(switching, start), start[None], plan)).loss[0]
