"""The coordinates that optimisers move in, chosen to make the likelihood close to quadratic.

Returns are standardised first, so one set of bounds serves any units.
"""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import accumulate
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmsm.estimation.specification import Specification
from jaxmsm.model.densities import DENSITIES

_TYPICAL_SAMPLE = 5000


class Axis(NamedTuple):
    low: float
    high: float
    spread: float  # a typical standard error, which sizes the first steps
    decode: Callable[[Any, ModuleType], Any]  # with numpy or jax.numpy
    encode: Callable[[float], float]


def plain_axis(low: float, high: float, spread: float) -> Axis:
    return Axis(low, high, spread, lambda x, _: x, lambda value: value)


def _logarithmic(low: float, high: float, spread: float) -> Axis:
    return Axis(low, high, spread, lambda x, xp: xp.exp(x), np.log)


AXES = {
    "m0": Axis(0.002, 5.0, 0.02, lambda x, xp: 1 + xp.tanh(x), lambda m0: np.arctanh(abs(m0 - 1))),
    "sigma": _logarithmic(-40.0, 10.0, 0.06),
    "b": _logarithmic(0.0, np.log(1e4), 0.1),
    # The log of the switching intensity. Beyond 20, gamma_k is too close to 1 to carry the slower rates.
    "gamma_k": Axis(
        np.log(1e-9), np.log(20), 0.25, lambda x, xp: -xp.expm1(-xp.exp(x)), lambda g: np.log(-np.log1p(-g))
    ),
    "mu": plain_axis(-100.0, 100.0, 0.01),
    "lam": plain_axis(-1.5, 1.5, 0.015),
    "xi": plain_axis(-50.0, 50.0, 0.04),
    "phi": plain_axis(0.0, 3.0, 0.025),
    "delta_1": plain_axis(-3.0, 3.0, 0.015),
    "delta_2": plain_axis(-3.0, 5.0, 0.025),
    "s": _logarithmic(-4.0, 2.0, 0.025),
    "theta": Axis(0.0, 8.0, 0.3, lambda x, xp: -xp.expm1(-x), lambda theta: -np.log1p(-theta)),
}
# log(m_j / m_(j-1)), kept positive, which is what resolves label switching.
_GAP = plain_axis(0.0, 10.0, 0.08)
_LOG_ODDS = plain_axis(-8.0, 8.0, 0.3)
_SLOPE = plain_axis(-100.0, 100.0, 0.012)


def axis(spec: Specification, name: str) -> Axis:
    if name in spec.slopes:
        return _SLOPE
    if name in AXES:
        return AXES[name]
    shape = DENSITIES[spec.dist].shape_parameters.get(name)
    if shape is not None and shape.valid[1] < np.inf:
        return plain_axis(*shape.sought, 0.02)
    if shape is not None:
        return Axis(1 / shape.sought[1], 1 / shape.sought[0], 0.025, lambda x, _: 1 / x, lambda value: 1 / value)
    return _GAP if name in spec.multipliers else _LOG_ODDS


@cache
def bounds(spec: Specification) -> Float[np.ndarray, "2 n"]:
    return np.array([axis(spec, name)[:2] for name in spec.coordinates]).reshape(-1, 2).T


def typical_curvature(spec: Specification, nobs: int) -> Float[np.ndarray, "n n"]:
    """A guess at the Hessian of the loss, before any has been measured."""
    names = spec.coordinates
    steps = np.diag([axis(spec, name).spread for name in names])
    if "b" in names:
        b = names.index("b")
        steps[b, b] = (1.0 if "gamma_k" in names else 0.5) / spec.k
        if "gamma_k" in names:
            # The ridge: the data pin the middle rates, so b and gamma_k rise together.
            steps[names.index("gamma_k"), b] = 0.35
    return np.linalg.inv(steps @ steps.T) * max(nobs, 200) / _TYPICAL_SAMPLE


def _log_level(spec: Specification, params: Mapping[str, Any], log: Callable[[Any], Any]) -> Any:
    """E[log M^(1/2)]. The data pin k times this plus log sigma, so their sum is sigma's coordinate."""
    if spec.binomial:
        return log(params["m0"] * (2 - params["m0"])) / 4
    return sum(params[p] * log(params[m]) for p, m in zip(spec.probabilities, spec.multipliers, strict=True)) / 2


def _mean_shift(spec: Specification, params: Mapping[str, Any]) -> Any:
    """The data pin mu plus this, so their sum is mu's coordinate."""
    return sum(params[name] * params[f"centre of {name}"] for name in spec.beta_names)


def decode(
    spec: Specification,
    point: Float[Array | np.ndarray, "n *batch"],
    fixed: Mapping[str, Any],
    xp: ModuleType = np,
    k: Any = None,
) -> dict[str, Any]:
    """Every parameter, from the coordinates and the fixed values. `k` replaces the specification's."""
    k = spec.k if k is None else k
    moving = {name: axis(spec, name).decode(point[i], xp) for i, name in enumerate(spec.coordinates)}
    params = {"b": 1.0, **fixed, **moving}
    if not spec.binomial:
        params |= _decode_multinomial(spec, params, xp)
    if "sigma" in spec.coordinates:
        params["sigma"] = params["sigma"] * xp.exp(-k * _log_level(spec, params, xp.log))
    params |= {name: params[name] / params[f"spread of {name}"] for name in spec.free(spec.beta_names)}
    if "mu" in spec.coordinates:
        params["mu"] = params["mu"] - _mean_shift(spec, params)
    if spec.anchor == "gamma_1":
        params["gamma_k"] = -xp.expm1(xp.log1p(-params["gamma_1"]) * xp.power(params["b"], k - 1))
    return {name: params[name] for name in spec.names}


def _decode_multinomial(spec: Specification, raw: Mapping[str, Any], xp: ModuleType) -> dict[str, Any]:
    free_p, free_m = spec.free(spec.probabilities), spec.free(spec.multipliers)
    odds = dict(zip(free_p, [1.0, *(xp.exp(raw[name]) for name in free_p[1:])], strict=False))
    spare = 1 - sum(raw[name] for name in spec.probabilities if name in spec.fixed)
    params = {**raw, **{name: spare * value / sum(odds.values()) for name, value in odds.items()}}
    weights = {m: params[p] for m, p in zip(spec.multipliers, spec.probabilities, strict=True)}
    shape = dict(zip(free_m, map(xp.exp, accumulate((raw[name] for name in free_m[1:]), initial=0.0)), strict=False))
    spare = 1 - sum(weights[name] * raw[name] for name in spec.multipliers if name in spec.fixed)
    mean = sum(value * weights[name] for name, value in shape.items())
    return params | {name: spare * value / mean for name, value in shape.items()}


def encode(spec: Specification, params: Mapping[str, float]) -> Float[np.ndarray, " n"]:
    """The nearest point within the bounds, given a value for every parameter."""
    raw = dict(params)
    raw["sigma"] *= np.exp(spec.k * _log_level(spec, params, np.log))
    raw |= {name: params[name] * params[f"spread of {name}"] for name in spec.beta_names}
    if "mu" in spec.coordinates:
        raw["mu"] += _mean_shift(spec, params)
    if not spec.binomial:
        free_p, free_m = spec.free(spec.probabilities), spec.free(spec.multipliers)
        raw |= {name: np.log(params[name] / params[free_p[0]]) for name in free_p}
        raw |= dict(zip(free_m[1:], np.diff(np.log(sorted(params[name] for name in free_m))), strict=True))
    with np.errstate(divide="ignore"):
        return np.clip([axis(spec, name).encode(raw[name]) for name in spec.coordinates], *bounds(spec))
