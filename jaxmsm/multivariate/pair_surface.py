"""The bivariate model's two losses: the joint one, and the sum of its series' own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.likelihood import loglik_and_scores
from jaxmsm.engine.precision import in_float64
from jaxmsm.estimation.objective import Matrix, Point
from jaxmsm.estimation.optimizers.base import whitening
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.filters.pair import pair_filter
from jaxmsm.model.bivariate import ARRIVALS, RHO, RHO_M, BivariateMSM
from jaxmsm.model.msm import M0, MSM, SIGMA
from jaxmsm.model.rates import RATE, SPACING

Mask = Bool[np.ndarray, " n"]

PAIR_PARAMETERS = {
    "m0_a": M0,
    "m0_b": M0,
    "sigma_a": SIGMA,
    "sigma_b": SIGMA,
    "b": SPACING,
    "gamma_k": RATE,
    "rho": RHO,
    "arrivals": ARRIVALS,
    "rho_m": RHO_M,
}
BOUNDS = np.array([own.sought for own in PAIR_PARAMETERS.values()]).T
_STEP, _TOLERANCE = 1e-5, 1e-7
# Added to the scores' curvature, so that no first step is longer than about a half.
_DAMPING = 4.0


def decode_pair(point: Any, xp: ModuleType = np) -> dict[str, Any]:
    return {name: own.scale.decode(point[i], xp) for i, (name, own) in enumerate(PAIR_PARAMETERS.items())}


def pair_model(k: int, params: Mapping[str, Any]) -> BivariateMSM:
    own: dict[str, Any] = {name: (params[f"{name}_a"], params[f"{name}_b"]) for name in ("m0", "sigma")}
    return BivariateMSM(k, **own, **{name: params[name] for name in list(PAIR_PARAMETERS)[4:]})


def _loss(k: int, joint: bool, point: Array, returns: Float[Array, "T 2"]) -> tuple[Array, Float[Array, " T"]]:
    params = decode_pair(point, jnp)

    def alone(m0: Array, sigma: Array, series: Array) -> tuple[Array, Array]:
        return loglik_and_scores(ExactFilter(k, 2), MSM.binomial(k, m0, sigma, params["b"], params["gamma_k"]), series)

    model = pair_model(k, params)
    if joint:
        total, scores = loglik_and_scores(pair_filter(k), model, returns)
        return -total, -scores
    totals, scores = jax.vmap(alone)(model.m0, model.sigma, returns.T)
    return -totals.sum(), -scores.sum(0)


_evaluate = quick_jit(0, 1)(jax.value_and_grad(_loss, 2, has_aux=True))


class Minimum(NamedTuple):
    loss: float
    point: Point


@dataclass(frozen=True, eq=False)
class Surface:
    k: int
    joint: bool
    returns: Float[np.ndarray, "T 2"]  # standardised

    @in_float64
    def at(self, point: Point) -> tuple[float, Point, Float[np.ndarray, " T"]]:
        """The loss, its gradient, and each date's share of the loss."""
        (loss, shares), gradient = _evaluate(self.k, self.joint, point.clip(*BOUNDS), self.returns)
        return float(loss), np.asarray(gradient), np.asarray(shares)

    def slopes(self, point: Point, moving: Mask) -> tuple[Matrix, Float[np.ndarray, "T n"]]:
        """The Hessian's columns and each date's gradient, in the moving coordinates, by central differences."""
        centre = point.clip(BOUNDS[0] + _STEP, BOUNDS[1] - _STEP)
        hessian, scores = np.zeros((len(point),) * 2), np.zeros((len(self.returns), len(point)))
        for i, step in zip(np.flatnonzero(moving), _STEP * np.eye(len(point))[moving], strict=True):
            above, below = (self.at(np.where(moving, centre, point) + side * step) for side in (1, -1))
            hessian[:, i], scores[:, i] = ((above[part] - below[part]) / (2 * _STEP) for part in (1, 2))
        return hessian, scores

    def descend(self, start: Point, moving: Mask, curvature: Matrix) -> Minimum:
        """In coordinates that `curvature` makes round. The bounds become linear constraints there."""
        basis = whitening(curvature + _DAMPING * np.eye(len(start)), moving)[:, moving]
        best = Minimum(np.inf, start)

        def loss(x: Point) -> tuple[float, Point]:
            nonlocal best
            point = (start + basis @ x).clip(*BOUNDS)
            value, gradient, _ = self.at(point)
            if not np.isfinite(value + gradient.sum()):
                return 1e300, 0 * x
            best = min(best, Minimum(value, point), key=lambda found: found.loss)
            return value, gradient @ basis

        if not moving.any():
            return Minimum(self.at(start)[0], start)
        box = scipy.optimize.LinearConstraint(basis[moving], *(BOUNDS - start)[:, moving])
        minimise = partial(scipy.optimize.minimize, method="SLSQP", jac=True, constraints=box)
        minimise(loss, np.zeros(moving.sum()), options={"ftol": _TOLERANCE, "maxiter": 200})
        return best
