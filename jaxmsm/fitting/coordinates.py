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

from jaxmsm.fitting.structure import INTENSITY, Structure

_TYPICAL_SAMPLE = 5000


@cache
def bounds(structure: Structure) -> Float[np.ndarray, "2 n"]:
    return np.array([structure.parameters[name].bounds for name in structure.coordinates]).reshape(-1, 2).T


def typical_curvature(structure: Structure, nobs: Any, xp: ModuleType = np) -> Any:
    """A guess at the Hessian of the loss, before any has been measured."""
    names = structure.coordinates
    steps = np.diag([structure.parameters[name].typical_error for name in names])
    gaps = np.flatnonzero(np.isin(names, structure.multipliers))
    if len(gaps) > 1:
        # The data pin the multipliers' whole range far more closely than the gaps that make it up.
        steps[np.ix_(gaps, gaps)] = 0.15 * np.eye(len(gaps)) - 0.11 / len(gaps)
    if "b" in names:
        b = names.index("b")
        steps[b, b] = (1.0 if "gamma_k" in names else 0.5) / structure.k
        if "gamma_k" in names:
            # The ridge: the data pin the middle rates, so b and gamma_k rise together.
            steps[names.index("gamma_k"), b] = 0.35
    return np.linalg.inv(steps @ steps.T) * xp.maximum(nobs, 200) / _TYPICAL_SAMPLE


def _log_level(structure: Structure, params: Mapping[str, Any], log: Callable[[Any], Any]) -> Any:
    """E[log M^(1/2)]. The data pin k times this plus log sigma, so their sum is sigma's coordinate."""
    if structure.binomial:
        return log(params["m0"] * (2 - params["m0"])) / 4
    return (
        sum(params[p] * log(params[m]) for p, m in zip(structure.probabilities, structure.multipliers, strict=True)) / 2
    )


def _mean_shift(structure: Structure, params: Mapping[str, Any]) -> Any:
    """The data pin mu plus this, so their sum is mu's coordinate."""
    return sum(params[name] * params[f"centre of {name}"] for name in structure.beta_names)


def driven_shift(structure: Structure, params: Mapping[str, Any]) -> Any:
    """The drivers' mean effect on the log volatility, which is part of sigma's coordinate too."""
    return sum(params[name] * params[f"centre of {name}"] for name in structure.driver_slopes) / 2


def decode(
    structure: Structure,
    point: Float[Array | np.ndarray, "n *batch"],
    fixed: Mapping[str, Any],
    xp: ModuleType = np,
    k: Any = None,
) -> dict[str, Any]:
    """All that a model needs, from the coordinates and the fixed values. `k` replaces the specification's."""
    k = structure.k if k is None else k
    moving = {
        name: structure.parameters[name].scale.decode(point[i], xp) for i, name in enumerate(structure.coordinates)
    }
    params = {"b": 1.0, **fixed, **moving}
    if not structure.binomial:
        params |= _decode_multinomial(structure, params, xp)
    params |= {
        name: params[name] / params[f"spread of {name}"]
        for name in structure.free(structure.beta_names + structure.driver_slopes)
    }
    if "sigma" in structure.coordinates:
        params["sigma"] = params["sigma"] * xp.exp(
            -k * _log_level(structure, params, xp.log) - driven_shift(structure, params)
        )
    if "mu" in structure.coordinates:
        params["mu"] = params["mu"] - _mean_shift(structure, params)
    if structure.anchor == "gamma_1":
        params["gamma_k"] = -xp.expm1(xp.log1p(-params["gamma_1"]) * xp.power(params["b"], k - 1))
    if "gamma_k" in structure.coordinates:
        params[INTENSITY] = point[structure.coordinates.index("gamma_k")]
    return params


def _decode_multinomial(structure: Structure, raw: Mapping[str, Any], xp: ModuleType) -> dict[str, Any]:
    free_p = structure.free(structure.probabilities)
    free_m = structure.free(structure.multipliers)
    odds = dict(zip(free_p, [1.0, *(xp.exp(raw[name]) for name in free_p[1:])], strict=False))
    spare = 1 - sum(raw[name] for name in structure.probabilities if name in structure.fixed)
    params = {**raw, **{name: spare * value / sum(odds.values()) for name, value in odds.items()}}
    weights = {m: params[p] for m, p in zip(structure.multipliers, structure.probabilities, strict=True)}
    shape = dict(zip(free_m, map(xp.exp, accumulate((raw[name] for name in free_m[1:]), initial=0.0)), strict=False))
    spare = 1 - sum(weights[name] * raw[name] for name in structure.multipliers if name in structure.fixed)
    mean = sum(value * weights[name] for name, value in shape.items())
    return params | {name: spare * value / mean for name, value in shape.items()}


def unbounded_point(structure: Structure, params: Mapping[str, Any], xp: ModuleType) -> Any:
    """The coordinates, given a value for every parameter. They may lie outside the bounds."""
    raw = dict(params)
    raw["sigma"] = raw["sigma"] * xp.exp(
        structure.k * _log_level(structure, params, xp.log) + driven_shift(structure, params)
    )
    raw |= {name: params[name] * params[f"spread of {name}"] for name in structure.beta_names + structure.driver_slopes}
    if "mu" in structure.coordinates:
        raw["mu"] = raw["mu"] + _mean_shift(structure, params)
    if not structure.binomial:
        free_p = structure.free(structure.probabilities)
        free_m = structure.free(structure.multipliers)
        raw |= {name: xp.log(params[name] / params[free_p[0]]) for name in free_p}
        gaps = xp.diff(xp.log(xp.sort(xp.asarray([params[name] for name in free_m]))))
        raw |= dict(zip(free_m[1:], gaps, strict=True))
    with np.errstate(divide="ignore"):
        return xp.asarray([structure.encoded(name, raw, xp) for name in structure.coordinates])


def encode(structure: Structure, params: Mapping[str, Any], xp: ModuleType = np) -> Any:
    """The nearest point within the bounds."""
    return xp.clip(unbounded_point(structure, params, xp), *bounds(structure))
