"""The time of day's factor. `covariates/seasonal.py` estimates it from earlier days, so it has no parameter."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.model.covariates import Covariates, lacking
from jaxmsm.model.factors import Factor, Scalar
from jaxmsm.model.parts import Part, PriorScales


class TimeOfDay(Factor, Part):
    keyword = "seasonal"
    label = "time of day"

    @classmethod
    def prior(cls, scales: PriorScales) -> dict[str, None]:
        """The returns' size then says little of sigma."""
        return {"sigma": None}

    def select(self, covariates: Covariates) -> Array:
        if covariates.log_factor is None:
            raise lacking("its time-of-day factor")
        return jnp.asarray(covariates.log_factor)

    def log_variance(self, state: None, inputs: Scalar) -> Scalar:
        return 2 * jnp.nan_to_num(inputs)

    def scan(self, state: None, residuals: Array, inputs: Float[Array, " T"]) -> tuple[Float[Array, " T"], None]:
        return self.log_variance(state, inputs), None
