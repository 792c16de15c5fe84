"""The coordinates that optimisers move in, chosen to make the likelihood close to quadratic.

Returns are standardised first, so one set of bounds serves any units.
"""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import accumulate
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmsm.estimation.specification import INTENSITY, Specification

_TYPICAL_SAMPLE = 5000


@cache
def bounds(spec: Specification) -> Float[np.ndarray, "2 n"]:
    return np.array([spec.parameters[name].sought for name in spec.coordinates]).reshape(-1, 2).T


def typical_curvature(spec: Specification, nobs: Any, xp: ModuleType = np) -> Any:
    """A guess at the Hessian of the loss, before any has been measured."""
    names = spec.coordinates
    steps = np.diag([spec.parameters[name].spread for name in names])
    gaps = np.flatnonzero(np.isin(names, spec.multipliers))
    if len(gaps) > 1:
        # The data pin the multipliers' whole range far more closely than the gaps that make it up.
        steps[np.ix_(gaps, gaps)] = 0.15 * np.eye(len(gaps)) - 0.11 / len(gaps)
    if "b" in names:
        b = names.index("b")
        steps[b, b] = (1.0 if "gamma_k" in names else 0.5) / spec.k
        if "gamma_k" in names:
            # The ridge: the data pin the middle rates, so b and gamma_k rise together.
            steps[names.index("gamma_k"), b] = 0.35
    return np.linalg.inv(steps @ steps.T) * xp.maximum(nobs, 200) / _TYPICAL_SAMPLE


def _log_level(spec: Specification, params: Mapping[str, Any], log: Callable[[Any], Any]) -> Any:
    """E[log M^(1/2)]. The data pin k times this plus log sigma, so their sum is sigma's coordinate."""
    if spec.binomial:
        return log(params["m0"] * (2 - params["m0"])) / 4
    return sum(params[p] * log(params[m]) for p, m in zip(spec.probabilities, spec.multipliers, strict=True)) / 2


def _mean_shift(spec: Specification, params: Mapping[str, Any]) -> Any:
    """The data pin mu plus this, so their sum is mu's coordinate."""
    return sum(params[name] * params[f"centre of {name}"] for name in spec.beta_names)


def driven_shift(spec: Specification, params: Mapping[str, Any]) -> Any:
    """The drivers' mean effect on the log volatility, which is part of sigma's coordinate too."""
    return sum(params[name] * params[f"centre of {name}"] for name in spec.driver_slopes) / 2


def decode(
    spec: Specification,
    point: Float[Array | np.ndarray, "n *batch"],
    fixed: Mapping[str, Any],
    xp: ModuleType = np,
    k: Any = None,
) -> dict[str, Any]:
    """All that a model needs, from the coordinates and the fixed values. `k` replaces the specification's."""
    k = spec.k if k is None else k
    moving = {name: spec.parameters[name].scale.decode(point[i], xp) for i, name in enumerate(spec.coordinates)}
    params = {"b": 1.0, **fixed, **moving}
    if not spec.binomial:
        params |= _decode_multinomial(spec, params, xp)
    params |= {
        name: params[name] / params[f"spread of {name}"] for name in spec.free(spec.beta_names + spec.driver_slopes)
    }
    if "sigma" in spec.coordinates:
        params["sigma"] = params["sigma"] * xp.exp(-k * _log_level(spec, params, xp.log) - driven_shift(spec, params))
    if "mu" in spec.coordinates:
        params["mu"] = params["mu"] - _mean_shift(spec, params)
    if spec.anchor == "gamma_1":
        params["gamma_k"] = -xp.expm1(xp.log1p(-params["gamma_1"]) * xp.power(params["b"], k - 1))
    if "gamma_k" in spec.coordinates:
        params[INTENSITY] = point[spec.coordinates.index("gamma_k")]
    return params


def _decode_multinomial(spec: Specification, raw: Mapping[str, Any], xp: ModuleType) -> dict[str, Any]:
    free_p = spec.free(spec.probabilities)
    free_m = spec.free(spec.multipliers)
    odds = dict(zip(free_p, [1.0, *(xp.exp(raw[name]) for name in free_p[1:])], strict=False))
    spare = 1 - sum(raw[name] for name in spec.probabilities if name in spec.fixed)
    params = {**raw, **{name: spare * value / sum(odds.values()) for name, value in odds.items()}}
    weights = {m: params[p] for m, p in zip(spec.multipliers, spec.probabilities, strict=True)}
    shape = dict(zip(free_m, map(xp.exp, accumulate((raw[name] for name in free_m[1:]), initial=0.0)), strict=False))
    spare = 1 - sum(weights[name] * raw[name] for name in spec.multipliers if name in spec.fixed)
    mean = sum(value * weights[name] for name, value in shape.items())
    return params | {name: spare * value / mean for name, value in shape.items()}


def unbounded_point(spec: Specification, params: Mapping[str, Any], xp: ModuleType) -> Any:
    """The coordinates, given a value for every parameter. They may lie outside the bounds."""
    raw = dict(params)
    raw["sigma"] = raw["sigma"] * xp.exp(spec.k * _log_level(spec, params, xp.log) + driven_shift(spec, params))
    raw |= {name: params[name] * params[f"spread of {name}"] for name in spec.beta_names + spec.driver_slopes}
    if "mu" in spec.coordinates:
        raw["mu"] = raw["mu"] + _mean_shift(spec, params)
    if not spec.binomial:
        free_p = spec.free(spec.probabilities)
        free_m = spec.free(spec.multipliers)
        raw |= {name: xp.log(params[name] / params[free_p[0]]) for name in free_p}
        gaps = xp.diff(xp.log(xp.sort(xp.asarray([params[name] for name in free_m]))))
        raw |= dict(zip(free_m[1:], gaps, strict=True))
    with np.errstate(divide="ignore"):
        return xp.asarray([spec.encoded(name, raw, xp) for name in spec.coordinates])


def encode(spec: Specification, params: Mapping[str, Any], xp: ModuleType = np) -> Any:
    """The nearest point within the bounds."""
    return xp.clip(unbounded_point(spec, params, xp), *bounds(spec))
