"""A user's regressors in the log variance."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxmsm.model.old_driver import SLOPE, Driver, Labels
from jaxmsm.model.parameters import Parameter


class VarianceRegressors(Driver):
    keyword, label = "variance_x", "variance regressors"

    @classmethod
    def parameters(cls, labels: Labels) -> Mapping[str, Parameter]:
        return {f"v_{name}": SLOPE for name in labels}

    @classmethod
    def windows(cls, rows: Float[np.ndarray, "T n"], horizon: int) -> Float[np.ndarray, "origins horizon n"]:
        """Only the next row was known, so it is held."""
        return super().windows(rows, horizon)[:, :1].repeat(horizon, 1)
