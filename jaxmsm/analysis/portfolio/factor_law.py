"""The law of a market and of each asset's residual, whose scales move together."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, starmap
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.analysis.intake.preparation import Given
from jaxmsm.analysis.portfolio.joint_law import Dates, JointLaw
from jaxmsm.analysis.result import FitResult
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.factors.events import Events
from jaxmsm.multivariate import factor_density
from jaxmsm.multivariate.copula import Copula
from jaxmsm.multivariate.dispersion import Dispersion
from jaxmsm.multivariate.gains import dates_at_once
from jaxmsm.multivariate.jumps import Jumps
from jaxmsm.multivariate.market import Market
from jaxmsm.multivariate.target import Square

MARKET = "market"


class FactorLaw(JointLaw):
    """The first source is the market. Each other is an asset's fit, which has the market as a regressor."""

    def __init__(
        self,
        sources: Sequence[FitResult],
        rows: Sequence[Int[np.ndarray, " own"]],
        dates: int,
        copula: Copula,
        index: Market,
        dispersion: Dispersion,
    ) -> None:
        super().__init__(sources, rows, dates, copula)
        self.betas = np.array([0, *(fit._estimate.params[MARKET] for fit in sources[1:])])
        self.dispersion = dispersion
        self._market_shares = self.betas * np.r_[0, index.weights]
        self._latest_jumps: Jumps | None = None

    def _given(self, fit: FitResult, horizon: int, variance_x: Any) -> Given:
        """With the market at zero, an asset's return is its residual."""
        return {"variance_x": variance_x} | ({} if fit is self.sources[0] else {"x": {MARKET: np.zeros(horizon)}})

    @cached_property
    def residual_pits(self) -> Float[np.ndarray, "T N"]:
        """Under each one's own model, before the common scale."""
        return self._transforms(np.ones((self.dates, len(self.sources))))[:, 1:]

    @cached_property
    def _levels(self) -> Float[np.ndarray, " T+1"]:
        return self.dispersion.levels(self.residual_pits)

    def _common_scales(self, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n M"]:
        return np.exp(np.outer(levels / 2, np.arange(len(self.sources)) > 0))

    @cached_property
    def pits(self) -> Float[np.ndarray, "T M"]:
        return self._transforms(self._common_scales(self._levels[:-1]))

    @cached_property
    def _own_events(self) -> list[bool]:
        """For each of an asset's columns of events, whether the market lacks that kind."""
        common, kinds = (dict(fit._estimate.spec.drivers).get(Events, ()) for fit in self.sources[:2])
        return [kind not in common for kind in kinds for _ in Events.parameters((kind,))]

    def _effects(self, fit: FitResult, covariates: Covariates) -> Float[np.ndarray, " n"]:
        """Of an asset's own events, on its residual's log variance."""
        names = Events.parameters(dict(fit._estimate.spec.drivers)[Events])
        slopes = np.array([fit._estimate.params[name] for name in names])
        return covariates.drivers[Events.keyword] @ (slopes * self._own_events)

    @cached_property
    def _jumps(self) -> Jumps:
        effects = np.zeros((self.dates, len(self.sources)))
        for position, fit in enumerate(self.sources[1:], 1) if any(self._own_events) else ():
            effects[self.rows[position], position] = self._effects(fit, fit._sample.covariates)
        return Jumps.of(effects, self._market_shares)

    def _jumps_ahead(self, horizon: int) -> Jumps:
        if (latest := self._latest_jumps) is None or len(latest.stretches) != horizon:
            effects = np.zeros((horizon, len(self.sources)))
            for position, fit in enumerate(self.sources[1:], 1) if any(self._own_events) else ():
                effects[:, position] = self._effects(fit, fit._ahead(horizon, self._given(fit, horizon, None), True))
            self._latest_jumps = latest = Jumps.of(effects, self._market_shares)
        return latest

    @cached_property
    def _stretches(self) -> Float[np.ndarray, "T M"]:
        return self._common_scales(self._levels[:-1]) * self._jumps.stretches

    def _stretch(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        return self._stretches[dates, position]

    def _stretches_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        levels = self.dispersion.ahead(self._levels[-1], horizon)
        return self._common_scales(levels) * self._jumps_ahead(horizon).stretches

    def _states(self, first: int = 0) -> Iterator[Square]:
        return starmap(self._jumps.diluted, enumerate(super()._states(first), first))

    def _correlations_ahead(self, horizon: int) -> Iterator[Square]:
        return starmap(self._jumps_ahead(horizon).diluted, enumerate(super()._correlations_ahead(horizon)))

    def log_scores(self) -> Float[np.ndarray, " T"]:
        own = zip(self.sources, self._own_margins, strict=True)
        shocks = self._by_date([fit._sample.returns - margin.means[: len(fit._sample)] for fit, margin in own])
        # Where the market was closed, the assets' means took it as zero.
        shocks[:, 0] = np.nan_to_num(shocks[:, 0], nan=-self._means[0])

        states = self._states()
        size = dates_at_once(len(self.sources))
        parts = []
        for dates in np.split(np.arange(self.dates), range(size, self.dates, size)):
            margins = [self.margin(position, dates) for position in range(len(self.sources))]
            matrices = np.array(list(islice(states, len(dates))))
            parts.append(factor_density.log_densities(self.copula, matrices, margins, shocks[dates], self.betas))
        return np.concatenate(parts)
