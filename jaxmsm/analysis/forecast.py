"""The result of `FitResult.forecast`."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.forecasting.mean import Moments

_BANDS = [0.025, 0.25, 0.5, 0.75, 0.975]


def step_names(horizon: int) -> list[str]:
    return [f"h.{step:0{len(str(horizon))}d}" for step in range(1, horizon + 1)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Tables with a row per origin and a column per horizon, named h.1, h.2, ... as in `arch`.

    The row of a date uses the returns up to and including that date. `variance` is that of each
    single return ahead, and `cumulative_variance` that of their sum. Annualising turns both into
    yearly rates. `simulated` says whether any horizon came from simulation. With a posterior, `bands` has
    quantiles of `variance` over its draws, a row for each. `mean` is each return's, and is never annualised.
    """

    variance: pd.DataFrame
    cumulative_variance: pd.DataFrame
    simulated: bool
    bands: pd.DataFrame | None = None
    mean: pd.DataFrame | None = None

    @property
    def volatility(self) -> pd.DataFrame:
        return self.variance**0.5

    @property
    def cumulative_volatility(self) -> pd.DataFrame:
        return self.cumulative_variance**0.5

    @classmethod
    def _of(
        cls,
        moments: Moments,
        origins: pd.Index,
        annualize: float | None,
        simulated: bool,
        by_draw: Float[np.ndarray, "draws horizon"] | None = None,
    ) -> Self:
        mean, variance, cumulative = moments
        steps = np.arange(1, variance.shape[1] + 1)
        if annualize is not None:
            if isinstance(annualize, bool) or not isinstance(annualize, Real) or not 0 < annualize < np.inf:
                raise InputError(f"annualize is the number of returns in a year, such as 252; got {annualize!r}.")
            variance, cumulative = variance * annualize, cumulative * annualize / steps
        columns = step_names(len(steps))
        bands = None if by_draw is None else pd.DataFrame(by_draw * (annualize or 1), columns=columns).quantile(_BANDS)
        tables = [pd.DataFrame(values, origins, columns, copy=True) for values in (variance, cumulative, mean)]
        return cls(tables[0], tables[1], simulated, bands, tables[2])
