"""Define the two portfolio structures: a copula of the assets, or a market factor and a copula of the residuals."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import dates_of
from jaxmsm.data.series import about
from jaxmsm.data.units import WHOLE
from jaxmsm.data.updates import as_new_returns
from jaxmsm.errors import DataWarning, InputError, Message, warn
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.fitting.spec import Spec
from jaxmsm.inference.risk import Tails
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.model.covariates import MEASURE, REGRESSORS
from jaxmsm.portfolio.assets import align, given_members, new_members
from jaxmsm.portfolio.copula import Copula, Square, normalised
from jaxmsm.portfolio.distribution import MARKET, FactorDistribution, JointDistribution
from jaxmsm.portfolio.holdings import interest_rates, without_moved_cash
from jaxmsm.portfolio.joint import STALE, JointModel, Weights
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.portfolio.scenarios import Exposure, Scenarios
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import Panel
from jaxmsm.terms.regression import BySeries

_MAX_PLOTTED = 500


@dataclass(frozen=True, eq=False)
class CopulaModel(JointModel):
    """This model joins each asset's own MSM with a copula."""

    margins: Panel
    units: str
    given_copula: Copula | None  # None, to estimate it

    structure: ClassVar[str] = "copula"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self.replaced(), each.name) for each in fields(self))

    def replaced(self, **parts: Any) -> Self:
        """Copy the model with some fields replaced. The copula is kept, and other cached values are dropped."""
        return replace(self, given_copula=self.copula, **parts)

    @cached_property
    def fits(self) -> dict[Hashable, Fitted]:
        return self.margins.usable

    @property
    def sources(self) -> list[Fitted]:
        """The fits that the copula joins. The assets' come last."""
        return list(self.fits.values())

    @cached_property
    def members(self) -> Mapping[Hashable, pd.Series]:
        return {name: fit.returns for name, fit in self.fits.items()}

    @property
    def title(self) -> str:
        return f"{len(self.fits)} assets, joined by a Student-t copula with DCC correlations"

    @property
    def assets(self) -> list[Hashable]:
        return list(self.margins)

    @property
    def failed(self) -> dict[Hashable, str]:
        known = self.fits.keys() | self.interest.keys()
        return {name: fit.estimate.message for name, fit in self.margins.items() if name not in known}

    @cached_property
    def interest(self) -> dict[Hashable, float]:
        return interest_rates(self.margins, self.units)

    @property
    def added(self) -> int:
        return min(fit.estimate.added for fit in self.sources)

    @cached_property
    def distribution(self) -> JointDistribution:
        return JointDistribution(self.sources, list(self.aligned.rows.values()), len(self.table), self.given_copula)

    @property
    @in_float64
    def copula(self) -> Copula:
        return self.given_copula or self.distribution.copula

    @property
    def params(self) -> dict[str, float]:
        return {name: getattr(self.copula, name) for name in ("a", "b", "nu")}

    @cached_property
    @in_float64
    def log_scores(self) -> Float[np.ndarray, " T"]:
        return np.where(self.table.notna().any(axis=1), self.distribution.log_scores(), np.nan)

    def _exposure(self, weights: Weights) -> Exposure:
        betas = self.distribution.betas
        return Exposure(np.pad(weights, (len(betas) - len(weights), 0)), betas, WHOLE[self.units])

    def _of_assets(self, covariance: Square) -> Square:
        """Turn the sources' covariance into the assets'."""
        mapping = self._exposure(np.ones(len(self.fits)))
        return mapping.returns(mapping.returns(covariance).T)[-len(self.fits) :, -len(self.fits) :]

    def covariances(self, horizon: int, data: Data) -> Iterator[Square]:
        return map(self._of_assets, self.distribution.covariances(horizon, data))

    def scenarios(self, weights: Weights, alpha: float, options: ForecastOptions, data: Data) -> Iterator[Scenarios]:
        return self.distribution.scenarios(self._exposure(weights), alpha, options, data)

    def sums(self, horizon: int, paths: int, seed: int, data: Data) -> Iterator[Float[np.ndarray, "paths N"]]:
        mapping = self._exposure(np.ones(len(self.fits)))
        for sums in self.distribution.sums(horizon, paths, seed, data):
            yield mapping.returns(sums)[:, -len(self.fits) :]

    def tails(self, weights: Weights, levels: Sequence[float], first: int) -> Tails:
        return self.distribution.tails(self._exposure(weights), levels, first)

    def paths(self) -> dict[str, pd.DataFrame]:
        size = len(self.fits)
        stride = max(1, size * len(self.table) // _MAX_PLOTTED**2)
        means = [
            (normalised(self._of_assets(covariance)).sum() - size) / max(size * (size - 1), 1)
            for covariance in self.distribution.past_covariances(stride)
        ]
        return {"Mean correlation": pd.DataFrame({"correlation": means}, self.table.index[::stride])}

    @property
    def notes(self) -> list[Message]:
        template = "{name} has no model, and cannot be held: {cause}"
        notes = [Message("asset_failed", None, template, name=name, cause=cause) for name, cause in self.failed.items()]
        if self.interest:
            notes.append(Message("cash", None, "Held as cash, with no risk: {names}.", names=list(self.interest)))
        if others := [
            f"{fit.name} ({fit.estimate.status})" for fit in self.sources if fit.estimate.status != "converged"
        ]:
            notes.append(Message("margins_short", None, "These margins are not at a maximum: {names}.", names=others))
        return [*notes, *self.calendar_warnings]

    def rescheduled(self, data: Data) -> Self:
        check_has_no_regressors(data)
        margins = self.margins.rescheduled(data)
        return self if margins is self.margins else self.replaced(margins=margins)

    def updated(self, new_rows: Any, data: Data) -> Self:
        check_has_no_regressors(data)
        members = given_members(new_rows, self.assets)
        later = self._advanced(new_members(members, self.assets, [*self.failed, *self.interest]), data)
        return later.replaced(margins=without_moved_cash(later.margins, members, self.units))

    def _advanced(self, new_returns: Mapping[Hashable, Any], data: Data) -> Self:
        return self.replaced(margins=self.margins.updated(new_returns, data))


def check_has_no_regressors(data: Data, spec: Spec | None = None) -> None:
    if REGRESSORS in data or (spec is not None and (spec.mean == "ar" or spec.lags is not None)):
        raise InputError("A portfolio's margins take no lags or regressors; use mean='constant' or 'zero'.")


def market_returns(index: Market, members: Mapping[Hashable, pd.Series]) -> pd.Series:
    """Compute the market's returns on the union of the assets' dates, with NaN where it is closed."""
    aligned = align(members)
    return pd.Series(index.returns(aligned.table(members)), aligned.index, name=MARKET)


def market_measure(index: Market, fits: Mapping[Hashable, Fitted]) -> dict[str, Float[np.ndarray, " T"]]:
    """Compute the market's realised measure on the same dates, under its key, if the assets have one."""
    logs = {name: fit.sample.covariates.log_measure for name, fit in fits.items()}
    if any(own is None for own in logs.values()):
        return {}
    table = align({name: fit.returns for name, fit in fits.items()}).table(logs)
    return {MEASURE: index.measure(np.exp(table))}


def market_steps(market: pd.Series, members: Mapping[Hashable, pd.Series]) -> Int[np.ndarray, " own"]:
    """Find the dates that are steps of the market. If the assets' calendars differ, its closed dates are not."""
    share_dates = all(len(own) == len(market) for own in members.values())
    return np.flatnonzero(market.notna() | share_dates)


@dataclass(frozen=True, eq=False)
class FactorModel(CopulaModel):
    """In this model the margins are regressions on a market factor, which has a fit of its own."""

    market: Fitted
    index: Market
    given_dispersion: Dispersion | None  # None, to estimate it

    structure = "factor"

    def replaced(self, **parts: Any) -> Self:
        return super().replaced(given_dispersion=self.dispersion, **parts)

    @property
    @in_float64
    def dispersion(self) -> Dispersion:
        return self.given_dispersion or self.distribution.dispersion

    @property
    def params(self) -> dict[str, float]:
        return super().params | {f"dispersion_{name}": value for name, value in self.dispersion._asdict().items()}

    @property
    def title(self) -> str:
        return f"{len(self.fits)} assets on one market factor, with a Student-t copula for the rest"

    @property
    def sources(self) -> list[Fitted]:
        return [self.market, *self.fits.values()]

    @cached_property
    def distribution(self) -> FactorDistribution:
        rows = [self._market_rows, *self.aligned.rows.values()]
        return FactorDistribution(
            self.sources, rows, len(self.table), self.given_copula, self.index, self.given_dispersion
        )

    @property
    def _market_rows(self) -> Int[np.ndarray, " own"]:
        dates = self.market.table.index
        if self.table.index[: len(dates)].equals(dates):
            return np.arange(len(dates))
        return align({"The portfolio": self.table.iloc[:, 0], "The market": self.market.returns}).rows["The market"]

    def underlying_fits(self, amounts: pd.Series) -> dict[str, Fitted]:
        return {"The market": self.market, **super().underlying_fits(amounts)}

    def kept_by_fits(self, raised: Iterable[Message]) -> set[Message]:
        return super().kept_by_fits(raised) | set(raised) & {note.about(MARKET) for note in self.market.estimate.notes}

    def warn_if_stale(self, is_held: Any) -> None:
        super().warn_if_stale(is_held)
        if self._market_rows[self.market.returns.notna()][-1] < len(self.table) - STALE - 1:
            warn(
                "market_stale",
                DataWarning,
                "Too few assets have had returns in the last {count} dates to make a market, so this risk counts the "
                "market twice. Fit again, with those that still trade.",
                count=STALE,
            )

    def check_market(self) -> None:
        expected = market_returns(self.index, self.members).to_numpy()[self._market_rows]
        if not np.allclose(self.market.returns, expected, atol=1e-9 * self.index.sizes.max(), equal_nan=True):
            raise ValueError("its market's returns do not follow from its assets'")

    def _rescheduled_market(self, data: Data) -> Fitted:
        with about(MARKET):
            return self.market.rescheduled(self.market.terms.for_market(data, self.fits))

    def rescheduled(self, data: Data) -> Self:
        later, market = super().rescheduled(data), self._rescheduled_market(data)
        return later if market is self.market else later.replaced(market=market)

    def _advanced(self, new_returns: Mapping[Hashable, Any], data: Data) -> Self:
        # The market's new returns come from the assets', which must first pass an update's checks.
        zeros = {name: as_new_returns(own).fillna(0).clip(0, 0) for name, own in new_returns.items()}
        margins = self.margins.updated(new_returns, {**data, REGRESSORS: BySeries(MARKET, zeros)})
        later = self.replaced(margins=margins, market=self._rescheduled_market(data))
        with about(MARKET):
            later = later.replaced(market=later.market_up_to_date(data))
        return later.replaced(margins=margins.with_fits(later.on_market()))

    def market_up_to_date(self, data: Data) -> Fitted:
        """Extend the market's fit to the assets' dates, and revise any date that a late return has changed."""
        returns, measure = market_returns(self.index, self.members), market_measure(self.index, self.fits)
        rows = self._market_rows[self._market_rows < len(returns)]
        known = replace(self.market.table.rows(slice(len(rows))), returns=returns.to_numpy()[rows])
        market = self.market.on(known.with_columns({key: values[rows] for key, values in measure.items()}))

        steps = market_steps(returns, self.members)
        if not len(steps := steps[steps > rows[-1]]):
            return market
        new, dates = returns.iloc[steps], dates_of(returns.index[steps])
        as_given = new.reset_index(drop=True) if dates is not None and dates.hasnans else new
        own = {**market.terms.for_market(data, self.fits), **{key: values[steps] for key, values in measure.items()}}
        return market.extended(new, as_given, own)

    def on_market(self) -> dict[Hashable, Fitted]:
        """Filter each asset again, with the market's returns as its regressor."""
        market = np.zeros(len(self.table))
        market[self._market_rows] = self.market.returns.fillna(0)

        def regressed(name: Hashable) -> Fitted:
            fit = self.fits[name]
            return fit.on(fit.table.with_columns({REGRESSORS: market[self.aligned.rows[name], None]}))

        return dict(zip(self.fits, on_every_core(regressed, self.fits), strict=True))
