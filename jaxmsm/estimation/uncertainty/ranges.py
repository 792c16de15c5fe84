"""What each parameter can be, and so which intervals and tests make sense."""

import numpy as np

from jaxmsm.estimation.specification import Specification
from jaxmsm.model.densities import DENSITIES

_RANGES = {
    "m0": (1.0, 2.0),
    "sigma": (0.0, np.inf),
    "b": (1.0, np.inf),
    "gamma_k": (0.0, 1.0),
    "gamma_1": (0.0, 1.0),
    "phi": (0.0, np.inf),
    "s": (0.0, np.inf),
    "theta": (0.0, 1.0),
}


def parameter_range(spec: Specification, name: str) -> tuple[float, float]:
    if name in _RANGES:
        return _RANGES[name]
    if name in DENSITIES[spec.dist].shape_parameters:
        return DENSITIES[spec.dist].shape_parameters[name].valid
    if name in spec.multipliers:
        return 0.0, np.inf
    return (0.0, 1.0) if name in spec.probabilities else (-np.inf, np.inf)


def may_be_zero(spec: Specification, name: str) -> bool:
    """Whether zero lies inside the range, as a t test of it assumes."""
    low, high = parameter_range(spec, name)
    return low < 0 < high
