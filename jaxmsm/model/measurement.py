"""A realised measure R as a second observation of the variance V. It only adds a factor to each sector's weight.

log R = xi + phi log V + delta_1 z + delta_2 (sqrt(z^2 + 1/4) - 1) + s t_8,    z the standardised return
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.model.parameters import FINITE, LOG, Parameter
from jaxmsm.model.parts import Part, PriorScales

# A measure's errors last for days. Counted in full, as if independent, they would pass for changes of state.
WEIGHT = 0.3
_DEGREES = 8
_LOG_PEAK = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2) - math.log(math.pi * _DEGREES) / 2


class Measurement(Part):
    """Both R and V are in units of sigma squared."""

    xi: Float[Array, ""] = Parameter(start=-0.3, bounds=(-50.0, 50.0), typical_error=0.04).field()
    phi: Float[Array, ""] = Parameter(0.0, start=0.9, bounds=(0.0, 3.0), typical_error=0.025, allowed=FINITE).field()
    delta_1: Float[Array, ""] = Parameter(start=-0.05, bounds=(-3.0, 3.0), typical_error=0.015).field()
    delta_2: Float[Array, ""] = Parameter(start=0.7, bounds=(-3.0, 5.0), typical_error=0.025).field()
    s: Float[Array, ""] = Parameter(0.0, start=0.45, bounds=(-4.0, 2.0), typical_error=0.025, scale=LOG).field()

    keyword = "realized"
    label = "realised measure"
    note = f"The log-likelihood includes the measure's, at a weight of {WEIGHT}. Compare models by log_scores."

    @classmethod
    def prior(cls, scales: PriorScales) -> dict[str, tuple[float, float]]:
        """A measure would otherwise spend the cascade on its own short-lived errors."""
        size, doubt, slowest, fastest, memory = scales
        return {
            "dispersion": (0.68, 0.035 * doubt),
            "slowest": (0.55 * slowest, 0.11 * doubt * slowest),
            "fastest": (1.5 * fastest, 0.22 * doubt * fastest),
            "theta": (1 - 1.2 / memory, 0.2 * doubt / memory),
            "phi": (0.9, 0.01),
            "sigma": (size, 0.05 * doubt * size),
        }

    def log_weight(
        self, log_measure: Float[Array, "..."], log_variance: Float[Array, "..."], z: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        news = self.delta_1 * z + self.delta_2 * (jnp.sqrt(z * z + 0.25) - 1)
        error = (log_measure - self.xi - self.phi * log_variance - news) * (1 / self.s)
        return WEIGHT * (_LOG_PEAK - jnp.log(self.s) - (_DEGREES + 1) / 2 * jnp.log1p(error**2 / _DEGREES))
