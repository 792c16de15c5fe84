"""The outcome of a fit, as plain numbers in the returns' units."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.checks import Caution
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.prior import Prior
from jaxmsm.fitting.structure import Structure
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.msm import MSM


@dataclass(frozen=True)
class Estimate:
    structure: Structure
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
        return 2 * len(self.structure.coordinates) - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        return float(np.log(max(self.nobs, 1))) * len(self.structure.coordinates) - 2 * self.loglikelihood

    @property
    def filter(self) -> Filter:
        return self.structure.filter(self.method, tied=self.method == "grouped")

    @in_float64
    def model(self, params: dict[str, float] | None = None) -> MSM:
        return self.structure.model((params or self.params) | self.zeros.fixed)
