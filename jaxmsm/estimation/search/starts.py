"""Where the search begins, and where it looks next."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmsm.estimation.coordinates import encode
from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.regression import least_squares
from jaxmsm.estimation.sample import Sample
from jaxmsm.model.densities import DENSITIES


class Cascade(NamedTuple):
    fastest: float  # switching intensity of the fastest component
    switches: float  # expected in the whole sample, of the slowest component that takes part
    share: float = 1.0  # of the components that take part; the rest never switch


_CASCADES = (Cascade(0.7, 4.0), Cascade(0.08, 6.0), Cascade(3.0, 0.5), Cascade(0.3, 0.2))
# With many components, the best fit is often a short cascade beside several that stay put.
_SHORT_CASCADES = (Cascade(0.06, 2.0, 0.55), Cascade(1.5, 2.0, 0.6))
_SHORT_FROM = 7
# With more still, so is a dense one, in which every component switches.
_DENSE_CASCADES = (Cascade(3.0, 7.0), Cascade(0.25, 1.5))
_DENSE_FROM = 9


class Moments(NamedTuple):
    mean: dict[str, float]  # its parameters
    size: float  # the share of the returns' size that the mean leaves
    log_variance: float  # of M_1 ... M_k, to match the ratio of mean absolute to root mean square return


@lru_cache(maxsize=8)
def moments_of(objective: Objective) -> Moments:
    returns, size = objective.inputs.returns, 1.0
    mean = {"mu": float(np.nanmean(returns))}
    if objective.spec.slopes:
        mean, shifts = least_squares(objective.spec, Sample(returns, extras=objective.inputs.extras))
        returns = returns - shifts - mean["mu"]
        size = float(np.nanstd(returns))
    sizes = np.abs(returns[np.isfinite(returns)])
    sizes = np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.998))
    return Moments(mean, size, max(-8 * np.log(sizes.mean() / np.sqrt(2 / np.pi * np.mean(sizes**2))), 0.1))


def guess(objective: Objective, cascade: Cascade = _CASCADES[0]) -> dict[str, float]:
    """A value for every parameter, from moments of the standardised returns."""
    spec, fixed = objective.spec, objective.inputs.fixed
    active, (mean, size, log_variance) = cascade.share * spec.k, moments_of(objective)
    spread = float(np.clip(np.sqrt(log_variance / active), 0.08, 1.6))
    fastest, slowest = cascade.fastest, cascade.switches / objective.nobs
    if "gamma_1" in fixed:
        slowest = -np.log1p(-min(fixed["gamma_1"], 0.999))
    if "gamma_k" in fixed:
        fastest = -np.log1p(-min(fixed["gamma_k"], 0.999))
    ladder = np.linspace(-1, 1, spec.D)
    multipliers = np.exp(spread * ladder / ladder.std())
    params = {
        **dict(zip(spec.multipliers, (multipliers / multipliers.mean())[int(spec.binomial) :], strict=True)),
        **dict.fromkeys(spec.probabilities, 1 / spec.D),
        "sigma": size * np.exp((spec.k - active) * spread**2 / 4),
        "b": max(fastest / slowest, 1.1) ** (1 / max(active - 1, 2)),
        "gamma_k": -np.expm1(-fastest / (4 if spec.k <= 2 else 1)),
        **mean,
        **{name: shape.start for name, shape in DENSITIES[spec.dist].shape_parameters.items()},
        "lam": 0.05,
        "theta": 0.93,
        **{"xi": -0.3, "phi": 0.9, "delta_1": -0.05, "delta_2": 0.7, "s": 0.45},
    }
    return params | dict(fixed)


def point_from(objective: Objective, given: Mapping[str, float]) -> Point:
    """A user's start, with guesses for what it leaves out."""
    return encode(objective.spec, guess(objective) | dict(given) | dict(objective.inputs.fixed))


def first_points(objective: Objective) -> list[Point]:
    k = objective.spec.k
    cascades = _CASCADES + _SHORT_CASCADES * (k >= _SHORT_FROM) + _DENSE_CASCADES * (k >= _DENSE_FROM)
    return [encode(objective.spec, guess(objective, cascade)) for cascade in cascades]


def neighbours(objective: Objective, point: Point) -> list[Point]:
    """Points near the modes that lie beside a given one.

    A slow component that never switches in the sample only rescales sigma. So modes differ in how many
    such components there are, and in which values they are stuck at.
    """
    spec = objective.spec
    at = dict(zip(spec.coordinates, point, strict=True))
    params = {name: float(values[0]) for name, values in objective.params(point[None]).items()}
    multipliers = [params["m0"], 2 - params["m0"]] if spec.binomial else [params[name] for name in spec.multipliers]
    # What turning one component from its lowest value to its highest does to log sigma.
    flip = np.log(max(multipliers) / min(multipliers)) / 2
    log_b, rungs = np.log(params["b"]), max(spec.k - 1, 1)
    sparser, denser = log_b / max(rungs - 1, 1), -log_b / (rungs + 1)
    moves = [
        {"sigma": flip},
        {"sigma": -flip},
        *({"sigma": side * flip / 2, "b": change} for side in (1, -1) for change in (sparser, denser)),
        *({"gamma_k": side * min(max(log_b, 0.7), 2.0), "b": side * log_b / rungs} for side in (1, -1)),
    ]
    shifts = {tuple(move.get(name, 0.0) for name in at) for move in moves}
    return [objective.clip(point + np.array(shift)) for shift in sorted(shifts) if any(shift)]
