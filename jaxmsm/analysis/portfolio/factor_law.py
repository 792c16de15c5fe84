"""The law of a market and of each asset's residual, whose scales move together."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.analysis.intake.preparation import Given
from jaxmsm.analysis.portfolio.joint_law import Dates, JointLaw
from jaxmsm.analysis.result import FitResult
from jaxmsm.multivariate import factor_density
from jaxmsm.multivariate.copula import Copula
from jaxmsm.multivariate.dispersion import Dispersion
from jaxmsm.multivariate.gains import dates_at_once

MARKET = "market"


class FactorLaw(JointLaw):
    """The first source is the market. Each other is an asset's fit, which has the market as a regressor."""

    def __init__(
        self,
        sources: Sequence[FitResult],
        rows: Sequence[Int[np.ndarray, " own"]],
        dates: int,
        copula: Copula,
        dispersion: Dispersion,
    ) -> None:
        super().__init__(sources, rows, dates, copula)
        self.betas = np.array([0, *(fit._estimate.params[MARKET] for fit in sources[1:])])
        self.dispersion = dispersion

    def _given(self, fit: FitResult, horizon: int, variance_x: Any) -> Given:
        """With the market at zero, an asset's return is its residual."""
        return {"variance_x": variance_x} | ({} if fit is self.sources[0] else {"x": {MARKET: np.zeros(horizon)}})

    @cached_property
    def residual_pits(self) -> Float[np.ndarray, "T N"]:
        """Under each one's own model, before the common scale."""
        own = zip(self._own_margins, self.rows, strict=True)
        margins = (margin.at(np.arange(len(rows)), np.ones(len(rows))) for margin, rows in own)
        return self._transforms(margins)[:, 1:]

    @cached_property
    def _levels(self) -> Float[np.ndarray, " T+1"]:
        return self.dispersion.levels(self.residual_pits)

    def _stretches_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        stretches = super()._stretches_ahead(horizon)
        stretches[:, 1:] = np.exp(self.dispersion.ahead(self._levels[-1], horizon) / 2)[:, None]
        return stretches

    def _stretch(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        return np.exp(self._levels[dates] / 2) if position else np.ones(len(dates))

    def log_scores(self) -> Float[np.ndarray, " T"]:
        own = zip(self.sources, self._own_margins, strict=True)
        shocks = self._by_date([fit._sample.returns - margin.means[: len(fit._sample)] for fit, margin in own])
        # Where the market was closed, the assets' means took it as zero.
        shocks[:, 0] = np.nan_to_num(shocks[:, 0], nan=-self._means[0])

        states, size, parts = self.copula.states(self.pits), dates_at_once(len(self.sources)), []
        for dates in np.split(np.arange(self.dates), range(size, self.dates, size)):
            margins = [self.margin(position, dates) for position in range(len(self.sources))]
            matrices = np.array(list(islice(states, len(dates))))
            parts.append(factor_density.log_densities(self.copula, matrices, margins, shocks[dates], self.betas))
        return np.concatenate(parts)
