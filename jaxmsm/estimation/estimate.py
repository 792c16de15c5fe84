"""The outcome of a fit, as plain numbers in the returns' units."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxmsm.backends.precision import in_float64
from jaxmsm.estimation.prior import Prior
from jaxmsm.estimation.sample import Caution
from jaxmsm.estimation.specification import Specification
from jaxmsm.estimation.zeros import Zeros
from jaxmsm.filters.base import Filter
from jaxmsm.model.msm import MSM


@dataclass(frozen=True)
class Estimate:
    spec: Specification
    method: str
    optimizer: str
    cov_type: str | None
    units: str | None  # "percent" or "fraction", if known
    status: str
    message: str
    nobs: int
    params: dict[str, float]
    covariance: Float[np.ndarray, "params params"]
    loglikelihood: float = np.nan
    zeros: Zeros = Zeros()  # noqa: RUF009
    evaluations: int = 0
    # The winning run: each parameter, and "loglikelihood", at every iterate.
    path: dict[str, list[float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    added: int = 0  # returns that were filtered after the fit; nobs and loglikelihood include them
    cautions: tuple[Caution, ...] = field(default=(), compare=False)
    prior: Prior | None = None

    @property
    def is_usable(self) -> bool:
        """Whether there are parameters to filter and forecast with."""
        return bool(np.isfinite(self.loglikelihood))

    @property
    def aic(self) -> float:
        return 2 * len(self.spec.coordinates) - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        return float(np.log(max(self.nobs, 1))) * len(self.spec.coordinates) - 2 * self.loglikelihood

    @property
    def filter(self) -> Filter:
        return self.spec.filter(self.method, tied=self.method == "grouped")

    @in_float64
    def model(self, params: dict[str, float] | None = None) -> MSM:
        return self.spec.model((params or self.params) | self.zeros.fixed)
