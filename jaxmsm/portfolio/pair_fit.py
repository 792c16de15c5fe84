"""Estimate the bivariate model in two steps, and then jointly from that estimate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.errors import InputError, Message
from jaxmsm.filters.exact import ExactFilter, pair_filter
from jaxmsm.fitting.solvers.descent import BFGS, Plan, Run, SearchLimits, find_modes
from jaxmsm.fitting.solvers.objective import (
    SHORTFALL,
    Coroutine,
    Derivatives,
    Mask,
    Matrix,
    Objective,
    Point,
    ScoreSummary,
    covariance,
    derivatives,
    expected_fall,
    identified,
    jacobian,
    long_run_covariance,
    notes_on,
    score_gradients,
)
from jaxmsm.inference.beliefs import loglik_and_scores
from jaxmsm.model.bivariate import ARRIVALS, RHO, RHO_M, BivariateMSM
from jaxmsm.model.factors import messages_of
from jaxmsm.model.msm import MSM
from jaxmsm.model.state_space import M0, RATE, SIGMA, SPACING

_EACH = {"m0_a": M0, "m0_b": M0, "sigma_a": SIGMA, "sigma_b": SIGMA}
PARAMETERS = _EACH | {"b": SPACING, "gamma_k": RATE, "rho": RHO, "arrivals": ARRIVALS, "rho_m": RHO_M}
NAMES = tuple(PARAMETERS)
MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "stalled": "The optimiser stopped short of a maximum; try another k, or fix rho_m at 1.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; fit_portfolio can censor them.",
}
_BOUNDS = np.array([own.bounds for own in PARAMETERS.values()]).T
_OWN = np.arange(len(NAMES)) < 6  # the parameters that the first step estimates
_RATE_STARTS = tuple(product((2.0, 5.0, 20.0), (0.1, 0.5, 0.95)))
_M0_CEILING = M0.scale.encode(1.995, np)
# Modes of the first step this far below its best may still lead jointly. Each costs four times more with every k.
_REACH, _MANY_MODES_UP_TO = SearchLimits(kept=4, leaders=1, pruning_margin=15.0), 6


@dataclass(frozen=True)
class PairEstimate:
    k: int
    two_step: bool
    params: dict[str, float]
    covariance: Float[np.ndarray, "9 9"]
    cov_type: str | None
    fixed: tuple[str, ...]
    status: str
    loglikelihood: float
    notes: tuple[Message, ...]
    added: int = 0  # dates that were filtered after the fit; loglikelihood includes them


def pair_model(k: int, params: Mapping[str, Any]) -> BivariateMSM:
    own: dict[str, Any] = {name: (params[f"{name}_a"], params[f"{name}_b"]) for name in ("m0", "sigma")}
    return BivariateMSM(k, **own, **{name: params[name] for name in NAMES if name not in _EACH})


def _decoded(points: Point, xp: ModuleType = np) -> Point:
    return xp.stack([own.scale.decode(points[..., i], xp) for i, own in enumerate(PARAMETERS.values())], -1)


def _encoded(params: Mapping[str, float]) -> Point:
    with np.errstate(divide="ignore"):
        return np.clip([own.scale.encode(params[name], np) for name, own in PARAMETERS.items()], *_BOUNDS)


@quick_jit(0, 1)
def _evaluate(k: int, joint: bool, returns: Float[Array, "T 2"], point: Point) -> tuple[Array, Point, Array]:
    """Compute the joint loss or the sum of the series' own losses, its gradient, and each date's log density."""

    def loglik(point: Point) -> tuple[Array, Array]:
        params = dict(zip(NAMES, _decoded(point, jnp), strict=True))
        model = pair_model(k, params)
        if joint:
            return loglik_and_scores(pair_filter(k), model, returns)
        margins = jax.vmap(partial(MSM.binomial, k, b=params["b"], gamma_k=params["gamma_k"]))(model.m0, model.sigma)
        totals, scores = jax.vmap(partial(loglik_and_scores, ExactFilter(k, 2)))(margins, returns.T)
        return totals.sum(), scores.sum(0)

    (total, scores), gradient = jax.value_and_grad(loglik, has_aux=True)(point)
    return -total, -gradient, scores


def _objective(k: int, joint: bool, returns: Float[np.ndarray, "T 2"], free: Mask) -> Objective:
    def at(point: Point) -> Any:
        return jax.tree.map(np.asarray, _evaluate(k, joint, returns, point))

    def evaluate(_: None, points: Point, wanted: Mask, summary: ScoreSummary | None) -> Coroutine[tuple[Any, ...]]:
        losses, gradients = np.full(len(points), np.inf), np.zeros(points.shape)
        scores = np.zeros((len(points), len(returns)))
        answers = yield [partial(at, point) for point in points[wanted]]
        for row, answer in zip(np.flatnonzero(wanted), answers, strict=True):
            losses[row], gradients[row], scores[row] = answer
        return losses, gradients, summary and summary(scores)

    curvature = np.diag([own.typical_error**-2 for own in PARAMETERS.values()]) * max(len(returns), 200) / 5000
    ceiling = np.where(free & np.isin(NAMES, NAMES[:2]), _M0_CEILING, np.inf)
    return Objective(evaluate, NAMES, _BOUNDS[0], _BOUNDS[1], curvature, len(returns), ceiling)


def _checked(k: int, fixed: Mapping[str, float], defaults: Mapping[str, float]) -> dict[str, float]:
    given = dict(fixed.items()) if hasattr(fixed, "items") else None
    if given is None or not given.keys() <= set(NAMES) or not all(isinstance(x, Real) for x in given.values()):
        raise InputError(f"fixed must map some of {', '.join(NAMES)} to numbers; got {fixed!r}.")

    pair_model(k, {**defaults, **given})
    for name, nearest in zip(NAMES, _decoded(_encoded({**defaults, **given})), strict=True):
        if not name.startswith("sigma") and abs(given.get(name, nearest) - nearest) > 1e-6:
            raise InputError(f"{name} = {given[name]:g} is outside the range of a fit; the nearest is {nearest:.6g}.")
    return ({"b": 1.0} if k == 1 else {}) | {name: float(value) for name, value in given.items()}


def _mode_shifts(free: Mask, point: Point, _series: None) -> Point:
    """List the shifts to neighbouring modes, which arise as a slow component that never switches trades with sigma."""
    highs = _decoded(point)[:2]
    signs = [(1, 0), (0, 1), (1, 1), (-1, 0), (0, -1), (-1, -1)]
    return signs * np.log(highs / (2 - highs)) / 2 @ np.eye(len(point))[2:4] * free


def _search(alone: Objective, joint: Objective, starts: Point, free: Mask, joint_starts: int) -> Coroutine[Run]:
    """Find the two-step estimate, or the best joint one from up to `joint_starts` of the first step's modes."""
    solver = BFGS()
    plan = Plan(BFGS.tolerance, BFGS.max_iterations)
    alone = alone.holding(~(free & _OWN), starts[0])
    modes = (
        yield from find_modes(alone, starts, partial(_mode_shifts, free), solver, plan.max_iterations, _REACH)
    ).modes
    first = yield from solver.run(alone, modes.point[:1], plan._replace(curvature=modes.curvature[0]))
    second = yield from solver.run(joint.holding(_OWN | ~free, first.point), first.point, plan)
    if not joint_starts:
        return second.rows(0)

    count = np.sum(modes.mode_loss(alone) < modes.loss[0] + _REACH.pruning_margin).clip(1, joint_starts)
    points = np.where(_OWN, modes.point[:count], second.point)
    curvature = np.where(np.outer(_OWN, _OWN), modes.curvature[:count], second.curvature * np.outer(~_OWN, ~_OWN))
    runs = yield from solver.run(joint.holding(~free, points), points, plan._replace(curvature=curvature))
    return runs.best(joint)


def _inference(
    first: Objective, joint: Objective, point: Point, free: Mask, cov_type: str | None
) -> Coroutine[tuple[Matrix, float, list[Message]]]:
    """Compute the covariance, the gain that a Newton step would make, and notes.

    `first` is the objective that gave the series' own parameters. Stacking its scores with the joint ones lets the
    second step's standard errors allow for the first's.
    """
    inside = free & ~joint.on_bound(point)
    if not inside.any():
        return np.full((len(point),) * 2, np.nan), 0.0, messages_of(notes_on(NAMES, on_bound=free))

    found = yield from derivatives(joint, point, score_gradients, inside)
    own = found if first is joint else (yield from derivatives(first, point, score_gradients, inside))
    stacked = Derivatives._make(np.where(_OWN, *both) for both in zip(own, found, strict=True))
    hessian = stacked.hessian * (np.equal.outer(_OWN, _OWN) | (first is joint))
    kept = identified(hessian, inside)

    slopes, lags = jacobian(_decoded, point), None if cov_type == "hac" else 0
    variance = None if cov_type == "classic" else long_run_covariance(stacked.summary, lags)
    matrix = slopes @ covariance(stacked.hessian.T, variance, kept) @ slopes.T * (1 if cov_type else np.nan)
    matrix[~kept] = matrix[:, ~kept] = np.nan
    shortfall = expected_fall(stacked._replace(hessian=hessian), kept)
    return matrix, shortfall, messages_of(notes_on(NAMES, on_bound=free & ~inside, not_identified=inside & ~kept))


def estimate_pair(
    returns: Float[np.ndarray, "T 2"], k: int, two_step: bool, fixed: Mapping[str, float], cov_type: str | None
) -> Coroutine[PairEstimate]:
    scales = np.sqrt(np.nanmean(returns**2, axis=0))
    signs = np.sign(np.nan_to_num(returns)).prod(1)
    units = np.r_[1, 1, scales, np.ones(5)]
    m0 = 1 + 0.9 / np.sqrt(k + 1)
    rho = np.sin(np.pi / 2 * signs.sum() / (np.abs(signs).sum() + 10))
    guess = dict(zip(NAMES, [m0, m0, 1.0, 1.0, 2.0, 0.5, rho, 0.5, 0.5], strict=True))
    held = _checked(k, fixed, guess)
    free = ~np.isin(NAMES, list(held))
    standardised = {name: x / units[NAMES.index(name)] for name, x in held.items()}

    alone, joint = (_objective(k, both, returns / scales, free) for both in (False, True))
    starts = np.unique([_encoded(guess | {"b": b, "gamma_k": rate} | standardised) for b, rate in _RATE_STARTS], axis=0)
    joint_starts = 0 if two_step else _REACH.kept if k <= _MANY_MODES_UP_TO else 1
    run = yield from _search(alone, joint, starts, free, joint_starts)
    params = dict(zip(NAMES, (_decoded(run.point) * units).tolist(), strict=True)) | held
    if run.loss == np.inf:
        raise InputError("The likelihood is not finite at any start; check for extreme returns, and any fixed values.")
    if abs(params["rho"]) > 0.9995:
        raise InputError("The two series move as one, so their joint likelihood has no maximum; fit one of them alone.")

    matrix, shortfall, notes = yield from _inference(alone if two_step else joint, joint, run.point, free, cov_type)
    status = "unbounded" if not joint.is_true(run.point) else "stalled" if shortfall > SHORTFALL else "converged"
    return PairEstimate(
        k=k,
        two_step=two_step,
        params=params,
        covariance=matrix * np.outer(units, units),
        cov_type=cov_type,
        fixed=tuple(held),
        status=status if free.any() else "evaluated",
        loglikelihood=float(-run.loss - np.isfinite(returns).sum(0) @ np.log(scales)),
        notes=tuple(notes),
    )
