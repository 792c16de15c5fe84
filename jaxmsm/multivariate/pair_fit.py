"""Estimating the bivariate model: in two steps, and from there jointly."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.estimation.objective import Matrix, Point
from jaxmsm.estimation.optimizers.base import expected_fall
from jaxmsm.estimation.uncertainty.covariance import identified, long_run_covariance
from jaxmsm.multivariate.pair_surface import BOUNDS, PAIR_PARAMETERS, Mask, Minimum, Surface, decode_pair, pair_model

NAMES = tuple(PAIR_PARAMETERS)
MESSAGES = {
    "converged": "Reached a maximum.",
    "evaluated": "Every parameter is fixed, so nothing was estimated.",
    "stalled": "The optimiser stopped short of a maximum; try another k, or fix rho_m at 1.",
    "unbounded": "Zero returns leave the likelihood without an ordinary maximum; fit_portfolio can censor them.",
}
_OWN = np.arange(len(NAMES)) < 6
_RATE_STARTS = tuple(product((2.0, 5.0, 20.0), (0.1, 0.5, 0.95)))
_RUNAWAY_M0 = 1.995
_DISTINCT, _SHORTFALL, _ON_BOUND = 0.01, 0.01, 1e-6
# Modes of the first step this far below its best may still lead jointly. Each costs four times more with every k.
_WITHIN_REACH, _MOST_MODES, _MANY_MODES_UP_TO = 15.0, 4, 6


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
    notes: tuple[str, ...]
    added: int = 0  # dates that were filtered after the fit; loglikelihood includes them


def _encoded(params: Mapping[str, float]) -> Point:
    with np.errstate(divide="ignore"):
        return np.clip([own.scale.encode(params[name], np) for name, own in PAIR_PARAMETERS.items()], *BOUNDS)


def _checked(k: int, fixed: Mapping[str, float], harmless: Mapping[str, float]) -> dict[str, float]:
    given = dict(fixed.items()) if hasattr(fixed, "items") else None
    if given is None or not given.keys() <= set(NAMES) or not all(isinstance(x, Real) for x in given.values()):
        raise InputError(f"fixed must map some of {', '.join(NAMES)} to numbers; got {fixed!r}.")
    pair_model(k, {**harmless, **given})
    reached = decode_pair(_encoded({**harmless, **given}))
    for name in (name for name in given if not name.startswith("sigma") and abs(reached[name] - given[name]) > 1e-6):
        raise InputError(f"{name} = {given[name]:g} is outside the range of a fit; the nearest is {reached[name]:.6g}.")
    return ({"b": 1.0} if k == 1 else {}) | {name: float(value) for name, value in given.items()}


def _runs_away(point: Point, moving: Mask) -> bool:
    return any(decode_pair(point)[name] > _RUNAWAY_M0 for name in np.array(NAMES[:2])[moving[:2]])


def _ranked(found: Iterable[Minimum], moving: Mask) -> list[Minimum]:
    """Distinct minima, best first. Those that zero returns drew to m0 = 2 count only if there is no other."""
    finite = sorted((minimum for minimum in found if minimum.loss < np.inf), key=lambda minimum: minimum.loss)
    if not finite:
        raise InputError("The likelihood is not finite at any start; check for wild values, and any fixed ones.")
    kept = [minimum for minimum in finite if not _runs_away(minimum.point, moving)] or finite
    return [
        now
        for before, now in zip([None, *kept], kept, strict=False)
        if not before or now.loss - before.loss > _DISTINCT
    ]


def _hops(point: Point, moving: Mask) -> list[Point]:
    """A slow component that never switches trades against sigma, which puts modes at these distances."""
    params, axes = decode_pair(point), np.eye(len(point))
    gaps = [np.log(params[name] / (2 - params[name])) / 2 for name in NAMES[:2]]
    shifts = [
        a * gaps[0] * axes[2] + b * gaps[1] * axes[3]
        for a, b in product((-1, 0, 1), repeat=2)
        if a * b >= 0 and (a or b)
    ]
    return [point + shift for shift in shifts if moving[shift != 0].all()]


def _first_step(alone: Surface, starts: list[Point], moving: Mask) -> list[Minimum]:
    rough = np.diag([own.spread**-2 for own in PAIR_PARAMETERS.values()]) * len(alone.returns) / 5000
    modes = _ranked((alone.descend(start, moving, rough) for start in starts), moving)
    while True:
        best = modes[0]
        modes = _ranked([*modes, *(alone.descend(hop, moving, rough) for hop in _hops(best.point, moving))], moving)
        if modes[0].loss > best.loss - _DISTINCT:
            return [mode for mode in modes if mode.loss < modes[0].loss + _WITHIN_REACH]


def _search(alone: Surface, joint: Surface, starts: list[Point], moving: Mask, two_step: bool) -> Minimum:
    modes = _first_step(alone, starts, moving & _OWN)
    own, shared = alone.slopes(modes[0].point, moving & _OWN)[1], joint.slopes(modes[0].point, moving & ~_OWN)[1]
    curvature = own.T @ own + shared.T @ shared
    second = joint.descend(modes[0].point, moving & ~_OWN, curvature)
    if two_step:
        return second
    modes = modes[: _MOST_MODES if joint.k <= _MANY_MODES_UP_TO else 1]
    return _ranked(
        (joint.descend(np.where(_OWN, mode.point, second.point), moving, curvature) for mode in modes), moving
    )[0]


def _inference(
    first: Surface, joint: Surface, point: Point, moving: Mask, cov_type: str | None
) -> tuple[Matrix, float, list[str]]:
    """The covariance, the gain that a Newton step would make, and notes.

    `first` is the surface that settled the series' own parameters. Stacking its scores with the joint ones lets the
    second step's errors allow for the first's.
    """
    inside = moving & (np.abs(point - BOUNDS).min(0) > _ON_BOUND)
    slopes, scores = joint.slopes(point, inside)
    gradient = joint.at(point)[1]
    if first is not joint:
        own_slopes, own_scores = first.slopes(point, inside)
        slopes[_OWN], scores[:, _OWN], gradient = (
            own_slopes[_OWN],
            own_scores[:, _OWN],
            np.where(_OWN, first.at(point)[1], gradient),
        )
    hessian = (slopes + slopes.T) / 2 * (np.equal.outer(_OWN, _OWN) | (first is joint))
    kept = identified(hessian, inside)
    notes = [
        f"{name} is on a bound of its range, so it has no standard error." for name in np.array(NAMES)[moving & ~inside]
    ]
    notes += [f"{name} is not identified: the likelihood is flat in it." for name in np.array(NAMES)[inside & ~kept]]
    block, matrix = np.ix_(kept, kept), np.full(slopes.shape, np.nan)
    inverse = np.linalg.inv(slopes[block])
    spread = (
        hessian[block]
        if cov_type == "classic"
        else long_run_covariance(scores[:, kept], None if cov_type == "hac" else 0)
    )
    if cov_type is not None:
        matrix[block] = inverse @ spread @ inverse.T
    above, below = (np.array(list(decode_pair(point + side * 1e-6).values())) for side in (1, -1))
    return matrix * np.outer(above - below, above - below) / 2e-6**2, expected_fall(hessian, gradient, kept), notes


def estimate_pair(
    returns: Float[np.ndarray, "T 2"], k: int, two_step: bool, fixed: Mapping[str, float], cov_type: str | None
) -> PairEstimate:
    scales = np.sqrt(np.nanmean(returns**2, axis=0))
    units = dict.fromkeys(NAMES, 1.0) | dict(zip(NAMES[2:4], scales, strict=True))
    alone, joint = (Surface(k, both, returns / scales) for both in (False, True))
    signs = np.sign(np.nan_to_num(returns)).prod(1)
    rho = np.sin(np.pi / 2 * signs.sum() / (np.abs(signs).sum() + 10))
    m0 = 1 + 0.9 / np.sqrt(k + 1)
    guess = dict(zip(NAMES, [m0, m0, 1.0, 1.0, 2.0, 0.5, rho, 0.5, 0.5], strict=True))
    held = _checked(k, fixed, guess)
    moving, standardised = ~np.isin(NAMES, list(held)), {name: value / units[name] for name, value in held.items()}
    starts = np.unique([_encoded(guess | {"b": b, "gamma_k": rate} | standardised) for b, rate in _RATE_STARTS], axis=0)
    loss, point = _search(alone, joint, list(starts), moving, two_step)
    if abs(decode_pair(point)["rho"]) > 0.9995:
        raise InputError("The two series move as one, so their joint likelihood has no maximum; fit one of them alone.")
    covariance, shortfall, notes = _inference(alone if two_step else joint, joint, point, moving, cov_type)
    status = "unbounded" if _runs_away(point, moving) else "stalled" if shortfall > _SHORTFALL else "converged"
    return PairEstimate(
        k=k,
        two_step=two_step,
        params={name: float(value * units[name]) for name, value in decode_pair(point).items()} | held,
        covariance=covariance * np.outer(list(units.values()), list(units.values())),
        cov_type=cov_type,
        fixed=tuple(held),
        status=status if moving.any() else "evaluated",
        loglikelihood=float(-loss - np.isfinite(returns).sum(0) @ np.log(scales)),
        notes=tuple(notes),
    )
