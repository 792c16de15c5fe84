"""The factor structure: a market, a beta and a residual for each asset, and a copula for what is left."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm.data.series import about
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import as_new_returns
from jaxmsm.errors import DataWarning, warn
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.portfolio.assets import align
from jaxmsm.portfolio.copula import Copula
from jaxmsm.portfolio.distribution import MARKET, FactorDistribution
from jaxmsm.portfolio.joined import PortfolioResult
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.portfolio.result import STALE
from jaxmsm.portfolio.saved import encode_market
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.reporting import Fits
from jaxmsm.results.saved import Record
from jaxmsm.terms.realized import Measure
from jaxmsm.terms.registry import Given, common_share
from jaxmsm.terms.regressors import BySeries


def market_returns(index: Market, members: Mapping[Hashable, pd.Series]) -> pd.Series:
    """On the union of the assets' dates, with NaN where it is closed."""
    aligned = align(members)
    return pd.Series(index.returns(aligned.table(members)), aligned.index, name=MARKET)


def market_measure(index: Market, fits: Mapping[Hashable, FitResult]) -> dict[str, Float[np.ndarray, " T"]]:
    """By its keyword, on those dates, if the assets have one."""
    logs = {name: fit._sample.covariates.log_measure for name, fit in fits.items()}
    if any(own is None for own in logs.values()):
        return {}
    table = align({name: fit.returns for name, fit in fits.items()}).table(logs)
    return {Measure.keyword: index.measure(np.exp(table))}


def own_steps(market: pd.Series, members: Mapping[Hashable, pd.Series]) -> Int[np.ndarray, " own"]:
    """Among assets that keep their own calendars, a date on which the market is closed is no step of it."""
    share_dates = all(len(own) == len(market) for own in members.values())
    return np.flatnonzero(market.notna() | share_dates)


class FactorPortfolio(PortfolioResult):
    """A `PortfolioResult` whose `margins` are regressions on the market. `market` is that factor's own fit."""

    structure = "factor"

    def __init__(
        self, margins: PanelResult, copula: Copula, units: str, market: FitResult, index: Market, dispersion: Dispersion
    ) -> None:
        super().__init__(margins, copula, units)
        self.market, self._index, self._dispersion = market, index, dispersion

    @property
    def betas(self) -> pd.Series:
        """The slope of each asset's log return on the market's."""
        return pd.Series(self._law.betas[1:], self._table.columns, name="beta", copy=True)

    @property
    def params(self) -> pd.Series:
        """Those that join the assets. The market's own are in `market`, and each asset's in `margins`."""
        dispersion = pd.Series(self._dispersion._asdict()).add_prefix("dispersion_")
        return pd.concat([super().params, dispersion]).rename("params")

    @property
    def _title(self) -> str:
        return f"{len(self._fits)} assets on one market factor, with a Student-t copula for the rest"

    @property
    def _sources(self) -> list[FitResult]:
        return [self.market, *self._fits.values()]

    @cached_property
    def _law(self) -> FactorDistribution:
        rows = [self._market_rows, *self._aligned.rows.values()]
        return FactorDistribution(self._sources, rows, len(self._table), self._copula, self._index, self._dispersion)

    @property
    def _market_rows(self) -> Int[np.ndarray, " own"]:
        dates = self.market.returns.index
        if self._table.index[: len(dates)].equals(dates):
            return np.arange(len(dates))
        return align({"The book": self._table.iloc[:, 0], "The market": self.market.returns}).rows["The market"]

    def _fits_behind(self, amounts: pd.Series) -> Fits:
        return {"The market": self.market, **super()._fits_behind(amounts)}

    def _warn_if_stale(self, is_held: Any) -> None:
        super()._warn_if_stale(is_held)
        if self._market_rows[self.market.returns.notna()][-1] < len(self._table) - STALE - 1:
            warn(
                f"Too few assets have had returns in the last {STALE} dates to make a market, so this risk counts the "
                "market twice. Fit again, with those that still trade.",
                DataWarning,
            )

    def _check_market(self) -> None:
        expected = market_returns(self._index, self._members).to_numpy()[self._market_rows]
        if not np.allclose(self.market.returns, expected, atol=1e-9 * self._index.sizes.max(), equal_nan=True):
            raise ValueError("its market's returns do not follow from its assets'")

    def _advanced(self, new_returns: Mapping[Hashable, Any], given: Given) -> Self:
        # The market's new returns come from the assets', which must first pass an update's checks.
        zeros = {name: as_new_returns(own).fillna(0).clip(0, 0) for name, own in new_returns.items()}
        book = super()._advanced(new_returns, {**given, "x": BySeries(MARKET, zeros)})
        book = book._with_market_events(given.get("events"))
        with about(MARKET):
            book = book._with(market=book._market_up_to_date(given))
        return book._with(margins=book.margins._with_fits(book._on_market()))

    def _market_up_to_date(self, given: Given) -> FitResult:
        """A return that comes late also changes the market's, on a date that it has already."""
        returns = market_returns(self._index, self._members)
        measure = market_measure(self._index, self._fits)
        rows = self._market_rows[self._market_rows < len(returns)]
        known = self.market._history.whole().rows(slice(len(rows)))
        revised = pd.Series(returns.to_numpy()[rows], known.returns.index, name=MARKET)
        beside = {**known.given, **{keyword: values[rows] for keyword, values in measure.items()}}
        market = self.market._on(known._replace(returns=revised, given=beside))

        steps = own_steps(returns, self._members)
        if not len(steps := steps[steps > rows[-1]]):
            return market
        later, dates = returns.iloc[steps], dates_of(returns.index[steps])
        as_given = later.reset_index(drop=True) if dates is not None and dates.hasnans else later
        drivers = common_share({**given, "events": None}, market._estimate.structure)
        return market._extended(later, as_given, {**drivers, **{name: x[steps] for name, x in measure.items()}})

    def _on_market(self) -> dict[Hashable, FitResult]:
        """Each asset's fit, with the market's returns as its regressor."""
        market = np.zeros(len(self._table))
        market[self._market_rows] = self.market.returns.fillna(0)

        def regressed(name: Hashable) -> FitResult:
            observed = self._fits[name]._history.whole()
            regressor = market[self._aligned.rows[name], None]
            return self._fits[name]._on(observed._replace(given={**observed.given, "x": regressor}))

        return dict(zip(self._fits, on_every_core(regressed, self._fits), strict=True))

    def _with_market_events(self, events: Any) -> Self:
        own = common_share({"events": events}, self.market._estimate.structure).get("events")
        with about(MARKET):
            return self._with(market=self.market._with_events(own))

    def _with_events(self, events: Any) -> Self:
        return super()._with_events(events)._with_market_events(events)

    def _saved(self) -> tuple[list[Record], dict[str, Any]]:
        records, entry = super()._saved()
        return [*records, self.market._record()], entry | encode_market(self._index, self._dispersion)
