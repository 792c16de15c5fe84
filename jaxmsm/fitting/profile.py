"""Find every mode of the likelihood that matters, and compute profile-likelihood intervals over all of them.

An interval is a parameter's range over all points near enough to the maximum, in any mode. A quadratic penalty pulls
the parameter away from a mode, and the point where the optimiser then converges lies on the profile.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.descent import BFGS, Plan, SearchLimits, find_modes
from jaxmsm.fitting.solvers.objective import Coroutine, Mask, Matrix, Point, derivatives, gather, jacobian, positive
from jaxmsm.fitting.starts import first_points, hops
from jaxmsm.fitting.structure import bounds
from jaxmsm.model.state_space import cascade_rates

_SEARCH_LIMITS = SearchLimits(kept=16, leaders=8, hop_margin=3.5, pruning_margin=5.5)
# A mode whose loss is this far above the best one's has a negligible weight.
_MAX_LOSS_GAP = 7.0
# Coordinates are of order one, so a flat direction gets a standard error of one.
_FLATTEST = 1.0

# This maps a point to one parameter, on a scale that is nearly linear in the coordinates, and to its gradient.
Transform = Callable[[Point], tuple[float, Point]]

_WALKS, _STRIDES = 2, 16
_SLACK = 0.15  # of the penalty, in standard errors
_PLAN, _TOLERANCE = Plan(2e-3, 40), 0.02  # in log-likelihood


class Mode(NamedTuple):
    point: Point
    loss: float  # under the fit's own filter
    search_loss: float  # under the search's
    curvature: Matrix  # positive definite


class AllModes(NamedTuple):
    likelihood: Likelihood  # with the cheapest filter that can stand in for the fit's
    modes: list[Mode]  # best first
    gain: float  # of the best over the fit's own estimate


def all_modes(likelihood: Likelihood, estimate: Point) -> Coroutine[AllModes]:
    starts = np.vstack([estimate, first_points(likelihood)])
    cheap = likelihood.surrogate(len(starts))
    search = find_modes(cheap.objective, starts, partial(hops, likelihood), BFGS(), BFGS.max_iterations, _SEARCH_LIMITS)
    runs = (yield from search).modes
    runs = runs.rows(slice(max(1, np.sum(runs.mode_loss(cheap.objective) < runs.loss[0] + _MAX_LOSS_GAP))))

    own, *losses = (yield from likelihood.objective.at(np.vstack([estimate, runs.point]))).loss
    found = yield from gather(derivatives(cheap.precise.objective, point) for point in runs.point)
    curvatures = (positive(each.hessian, _FLATTEST) for each in found)
    modes = sorted(map(Mode, runs.point, losses, runs.loss, curvatures), key=lambda mode: mode.loss)
    return AllModes(cheap, modes, own - modes[0].loss)


class _ProfilePoint(NamedTuple):
    distance: float
    height: float  # sqrt(2 (loss - the mode's)), which is nearly linear in the distance
    point: Point


def profile_limits(found: AllModes, alpha: float) -> Coroutine[Float[np.ndarray, "params 2"]]:
    """Compute each parameter's interval, for standardised returns. It is NaN for one that is fixed or has no effect."""
    likelihood, structure = found.likelihood, found.likelihood.structure
    critical = NormalDist().inv_cdf(alpha / 2) ** 2 / 2
    rooms = (found.modes[0].loss + critical + _frozen_cost(likelihood, mode) - mode.loss for mode in found.modes)
    modes = [
        (mode, np.sqrt(2 * min(room, critical))) for mode, room in zip(found.modes, rooms, strict=True) if room > 0
    ]
    moves = jacobian(likelihood.params, bounds(structure).mean(0).clip(-0.3, 0.3)).any(1)

    def limits(name: str) -> Coroutine[tuple[float, float]]:
        transform = _transform(likelihood, name)
        walks = [
            _walk(likelihood, transform, side, *start)
            for side in (-1, 1)
            for start in sorted(modes, key=lambda start: -_predicted_limit(transform, side, *start))[:_WALKS]
        ]
        points = np.array([*(yield from gather(walks)), *(mode.point for mode, _ in modes)])
        return _interval(likelihood, name, points)

    table = np.full((len(structure.names), 2), np.nan)
    table[moves] = yield from gather(limits(name) for name in np.array(structure.names)[moves])
    return table


def _frozen_cost(likelihood: Likelihood, mode: Mode) -> float:
    """Compute the loss that a mode incurs for components that never change in the sample, which is log D each.

    The chi-squared threshold ignores this cost, and would exclude the true mode of a slow cascade far too often.
    """
    structure, params = likelihood.structure, likelihood.decode(mode.point[None])
    rates = cascade_rates(
        structure.k,
        np.asarray(params["b"]),
        params[structure.anchor],
        structure.k if structure.anchor == "gamma_k" else 1,
    )
    return float(np.log(structure.D) * np.sum((1 - rates * (1 - 1 / structure.D)) ** likelihood.nobs))


def _is_coordinate(likelihood: Likelihood, name: str) -> bool:
    structure = likelihood.structure
    return (
        name in structure.coordinates
        and name not in ("sigma", *(["mu"] if structure.regression.regressors else []))
        and (structure.binomial or name not in (*structure.multipliers, *structure.probabilities))
    )


def _transform(likelihood: Likelihood, name: str) -> Transform:
    if _is_coordinate(likelihood, name):
        axis = np.eye(len(likelihood.structure.coordinates))[likelihood.structure.coordinates.index(name)]
        return lambda point: (point @ axis, axis)

    def value(points: Point) -> Any:
        values = likelihood.decode(points)[name]
        return values if likelihood.structure.parameters[name].may_be_zero else np.log(values)

    return lambda point: (value(point), jacobian(value, point))


def _std_err(transform: Transform, mode: Mode) -> float:
    slope = transform(mode.point)[1]
    return max(float(np.sqrt(slope @ np.linalg.solve(mode.curvature, slope))), 1e-9)


def _predicted_limit(transform: Transform, side: int, mode: Mode, height: float) -> float:
    """Predict from the mode's curvature how far the interval extends on one side."""
    return side * transform(mode.point)[0] + _std_err(transform, mode) * height


def _interval(likelihood: Likelihood, name: str, points: Float[np.ndarray, "points n"]) -> tuple[float, float]:
    """Give a parameter's range over the points. A limit on the search's bound is extended to the end of its range."""
    values = likelihood.decode(points)[name]
    ends = [values.argmin(), values.argmax()]
    unlimited = [False, False]
    if _is_coordinate(likelihood, name):
        position = likelihood.structure.coordinates.index(name)
        own = likelihood.decode(
            np.where(np.arange(points.shape[1]) == position, bounds(likelihood.structure), points[0])
        )[name]
        unlimited = np.isclose(values[ends], np.sort(own), rtol=1e-9, atol=0).tolist()
    declared = likelihood.structure.parameters[name]
    low, high = np.where(unlimited, (declared.low, declared.high), values[ends])
    return low, high


def _walk(likelihood: Likelihood, transform: Transform, side: int, mode: Mode, height: float) -> Coroutine[Point]:
    """Follow the profile from a mode until it has risen to `height`, or has reached a bound."""
    origin, slope = transform(mode.point)
    error = _std_err(transform, mode)
    stiffness = (_SLACK * error) ** -2
    heading = side * np.linalg.solve(mode.curvature, slope) / error**2
    inside, outside, stride = _ProfilePoint(0.0, 0.0, mode.point), None, height * error

    def penalty(point: Point) -> tuple[float, Point]:
        value, direction = transform(point)
        stretch = value - origin - side * target
        return stiffness * stretch**2 / 2, stiffness * stretch * direction

    def evaluate(series: None, points: Point, wanted: Mask, summary: Any) -> Coroutine[tuple[Any, ...]]:
        losses, gradients, *_ = yield from free.evaluate(series, points, wanted, summary)
        energy, force = penalty(points[0])
        return losses + energy, gradients + force

    free = likelihood.objective
    pulled = replace(free, evaluate=evaluate, curvature=mode.curvature + stiffness * np.outer(slope, slope))
    for _ in range(_STRIDES):
        # The profile pulls back, so the penalty is centred a little further out.
        target = inside.distance + stride + _SLACK**2 * height * error
        start = free.clip(inside.point + stride * heading)
        run = (yield from BFGS().run(pulled, start[None], _PLAN)).rows(0)
        rise = min(run.loss - penalty(run.point)[0] - mode.search_loss, 1e6)
        stop = _ProfilePoint(side * (transform(run.point)[0] - origin), np.sqrt(2 * max(rise, 0)), run.point)
        if abs(rise - height**2 / 2) < _TOLERANCE:
            return stop.point
        if stop.distance - inside.distance < stride / 20:
            return stop.point if stop.height < height and stop.distance > inside.distance else inside.point
        heading = (stop.point - inside.point) / (stop.distance - inside.distance)
        climb = max((stop.height - inside.height) / (stop.distance - inside.distance), 1e-9)
        inside, outside = (stop, outside) if stop.height < height else (inside, stop)
        if outside is None:
            stride = min((height - inside.height) / climb, 2.5 * stride)
        elif (gap := outside.distance - inside.distance) > error / 50:
            stride = gap * np.clip((height - inside.height) / (outside.height - inside.height), 0.1, 0.95)
        else:
            break
    return inside.point
