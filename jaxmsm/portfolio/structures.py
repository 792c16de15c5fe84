"""Define the two portfolio structures: a copula of the assets, or a market factor and a copula of the residuals."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm.arguments import check_choice
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import NO_CURRENCIES, Currencies, without_currencies
from jaxmsm.data.revisions import REVISIONS, TAKE
from jaxmsm.data.series import about
from jaxmsm.data.table import Table, joined
from jaxmsm.errors import DataWarning, InputError, Message, captured, warn
from jaxmsm.fitting.spec import Spec
from jaxmsm.inference.risk import Tails
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.model.covariates import MEASURE, REGRESSORS
from jaxmsm.portfolio.assets import align, given_members, new_members, rows_among
from jaxmsm.portfolio.copula import Copula, Square, normalised
from jaxmsm.portfolio.distribution import MARKET, Closings, FactorDistribution, JointDistribution
from jaxmsm.portfolio.history import Findings
from jaxmsm.portfolio.holdings import interest_rates, without_moved_cash
from jaxmsm.portfolio.joint import JointModel, Weights
from jaxmsm.portfolio.lead import CURRENCIES, PARAMETERS, Course, Lead
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.portfolio.scenarios import Exposure, Scenarios
from jaxmsm.results import updating
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import STALE, Panel
from jaxmsm.terms.regression import FILLED_LATER, OFFSET

_MAX_PLOTTED = 500
_OF_THE_RETURNS = ("members", "aligned", "table", "series_table", "course")  # which filtering leaves as they are
# A difference is rounding if it is below this share of the largest of so many recent values.
_ROUNDING, _RECENT = 1e-13, 250
Regressors = Mapping[Hashable, Float[np.ndarray, "own P"]]  # by asset


class Earlier(NamedTuple):
    """This is what the model before an update had worked out. It saves time, and changes no result."""

    findings: Findings | None = None
    course: Course | None = None


def _as_stored(values: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Keep the stored values that differ from new ones only by rounding, which is no reason to filter again."""
    tolerance = _ROUNDING * np.abs(np.nan_to_num(stored[-_RECENT:])).max(initial=0)
    return np.where(np.abs(values - stored) <= tolerance, stored, values)


@dataclass(frozen=True, eq=False)
class CopulaModel(JointModel):
    """This model joins each asset's own MSM with a copula."""

    margins: Panel
    units: str
    given_copula: Copula | None  # None, to estimate it
    _: KW_ONLY
    currencies: Currencies = NO_CURRENCIES
    rate_fits: Mapping[str, Fitted] = field(default_factory=dict)  # of the currencies, on the portfolio's dates
    # With a lead, the last regressor of each asset and currency is its known mean, whose slope is held at one.
    lead: Lead | None = None
    earlier: Earlier = field(default_factory=Earlier)

    structure: ClassVar[str] = "copula"
    market_count: ClassVar[int] = 0

    def __reduce__(self) -> tuple[Any, ...]:
        whole = replace(self.replaced(), earlier=Earlier())
        return partial(type(self), **{each.name: getattr(whole, each.name) for each in fields(self)}), ()

    def replaced(self, **parts: Any) -> Self:
        """Copy the model with some fields replaced. The copula is kept, and other cached values are dropped."""
        copula, known = self.copula, vars(self)
        findings = self.distribution.history.findings if "distribution" in known else self.earlier.findings
        earlier = Earlier(findings, known.get("course", self.earlier.course))
        return replace(self, given_copula=copula, **{"earlier": earlier, **parts})

    def as_loaded(self, **parts: Any) -> Self:
        """Give the model as `load` would from a saved copy, to the last digit."""
        margins = Panel.of(fit.as_loaded() for fit in self.margins.values())
        rate_fits = {code: fit.as_loaded() for code, fit in self.rate_fits.items()}
        return self.replaced(margins=margins, rate_fits=rate_fits, earlier=Earlier(), **parts)

    @cached_property
    def fits(self) -> dict[Hashable, Fitted]:
        return self.margins.usable

    @property
    def sources(self) -> list[Fitted]:
        """The fits that the copula joins: any market's, the assets', and then any currencies'."""
        return [*self.fits.values(), *self.rate_fits.values()]

    @property
    def example(self) -> Fitted:
        """One asset's fit, whose Spec and terms they all share."""
        return next(reversed(self.fits.values()))

    @property
    def codes(self) -> list[str]:
        return list(self.rate_fits)

    @property
    def calendars(self) -> list[Any]:
        """Each series' calendar, as a `Lead` takes them."""
        return [*(fit.history[-1].exchange for fit in self.fits.values()), *[CURRENCIES] * len(self.codes)]

    @cached_property
    def course(self) -> Course | None:
        return self.lead.course(self.series_table, earlier=self.earlier.course) if self.lead else None

    def known_means(self, position: int) -> Float[np.ndarray, "T P"]:
        """Give the regressor that the lead adds to one of the series, on the portfolio's dates, or else no column."""
        return self.course.means[:-1, [position]] if self.course else np.zeros((len(self.table), 0))

    def underlying_fits(self, amounts: pd.Series) -> dict[str, Fitted]:
        exposed = {self.currencies.code_of(name) or name for name, amount in amounts.items() if amount}
        return super().underlying_fits(amounts) | {code: fit for code, fit in self.rate_fits.items() if code in exposed}

    def kept_by_fits(self, raised: Iterable[Message]) -> set[Message]:
        of_rates = {note.about(code) for code, fit in self.rate_fits.items() for note in fit.estimate.notes}
        return super().kept_by_fits(raised) | set(raised) & of_rates

    @cached_property
    def _carried(self) -> list[tuple[Fitted, Int[np.ndarray, " own"]]]:
        """Each asset's fit and its rows among the portfolio's. One that is late has missing returns up to date."""
        rows = self.aligned.rows
        return [self._carry(fit, rows[name], self.missed.get(name, rows[name][:0])) for name, fit in self.fits.items()]

    def _carry(self, fit: Fitted, rows: np.ndarray, missed: np.ndarray) -> tuple[Fitted, Int[np.ndarray, " own"]]:
        if not len(missed := missed[missed > rows[-1]]):
            return fit, rows
        with captured(mute=True):
            later = updating.filtered(fit, updating.with_gaps(fit, self.table.index[missed]))
        return later, np.r_[rows, missed]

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
        return min(fit.estimate.added for fit in self.sources[: self._assets.stop])

    @property
    def _assets(self) -> range:
        return range(self.market_count, self.market_count + len(self.fits))

    @cached_property
    def betas(self) -> Float[np.ndarray, " M"]:
        """Each source's slope on the market."""
        return np.zeros(len(self.sources))

    def _closings(self) -> Closings | None:
        if self.lead is None or self.course is None:
            return None
        columns, weights = ((0, 0), (self.market_count, 0)), np.pad(self.lead.weights, ((self.market_count, 0), (0, 0)))
        weights[0] += self.betas @ weights
        holidays = np.sqrt(1 + self.lead.holiday_variance * np.pad(self.course.missed, columns))
        return Closings(
            means=np.pad(self.course.means, columns),
            holidays=holidays,
            scales=holidays * np.exp(np.pad(self.lead.log_variances(self.course), columns) / 2),
            markets=np.pad(self.lead.markets, columns[1], constant_values=-2),
            weights=weights,
            by_interval=np.pad(self.course.slopes.swapaxes(1, 2), ((0, 0), *columns)),
        )

    def _joined(self, *markets: tuple[Fitted, Int[np.ndarray, " own"]]) -> dict[str, Any]:
        """Give the arguments of a `JointDistribution`."""
        rates = ((fit, np.arange(len(self.table))) for fit in self.rate_fits.values())
        fits, rows = zip(*markets, *self._carried, *rates, strict=True)
        parts = {"fits": fits, "rows": rows, "dates": len(self.table), "given_copula": self.given_copula}
        parts |= {"earlier": self.earlier.findings}
        return parts | {"betas": self.betas, "assets": self._assets, "closings": self._closings()}

    @cached_property
    def distribution(self) -> JointDistribution:
        return JointDistribution(**self._joined())

    @property
    @in_float64
    def copula(self) -> Copula:
        return self.given_copula or self.distribution.copula

    @property
    def params(self) -> dict[str, float]:
        of_lead = {name: getattr(self.lead, name) for name in PARAMETERS if self.lead}
        return {name: getattr(self.copula, name) for name in ("a", "b", "nu")} | of_lead

    @cached_property
    @in_float64
    def log_scores(self) -> Float[np.ndarray, " T"]:
        return np.where(self.table.notna().any(axis=1), self.distribution.log_scores(), np.nan)

    def source_exposure(self, weights: Weights) -> Exposure:
        """Describe some holdings of the series by their exposure to the sources."""
        more, (_, _, whole, currencies, _) = self.market_count, self.exposure(weights)
        if currencies is not None:
            currencies = np.pad(currencies + more * (currencies >= 0), (more, 0), constant_values=-1)
        return Exposure(np.pad(weights, (more, 0)), self.betas, whole, currencies)

    def _of_series(self, sources: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "n S"]:
        return (sources + self.betas * sources[:, :1])[:, self.market_count :]

    def of_series(self, covariance: Square) -> Square:
        """Turn the sources' covariance into the series'."""
        return self._of_series(self._of_series(covariance).T)

    def covariance(self, horizon: int, cumulative: bool, data: Data, dates: int) -> Square:
        return self.of_series(self.distribution.until(dates).covariance(horizon, cumulative, data))

    def typical_covariance(self, steps: int, last: int) -> Square:
        return self.of_series(self.distribution.typical_covariance(steps, last))

    def scenarios(
        self, weights: Weights, alpha: float, options: ForecastOptions, data: Data, dates: int
    ) -> Iterator[Scenarios]:
        return self.distribution.until(dates).scenarios(self.source_exposure(weights), alpha, options, data)

    def sums(self, horizon: int, paths: int, seed: int, data: Data) -> Iterator[Float[np.ndarray, "paths S"]]:
        return map(self._of_series, self.distribution.sums(horizon, paths, seed, data))

    def tails(self, weights: Weights, levels: Sequence[float], first: int) -> Tails:
        return self.distribution.tails(self.source_exposure(weights), levels, first)

    @in_float64
    def open_risk(self, weights: Weights, levels: Sequence[float], first: int) -> tuple[Float[np.ndarray, " T"], Tails]:
        """Give each date's gain on the holdings that trade on it, or NaN if none does, and its risk from `first` on."""
        exposure, returns = self.exposure(weights), self.series_table.to_numpy()
        is_open = ~np.isnan(returns)
        is_scored = np.abs(exposure.slopes(is_open)).sum(1) > 0
        gains = np.where(is_scored, exposure.gains(np.nan_to_num(returns)).sum(1), np.nan)
        is_open = np.pad(is_open | ~is_scored[:, None], ((0, 0), (self.market_count, 0)))
        return gains, self.distribution.tails(self.source_exposure(weights), levels, first, is_open)

    def paths(self) -> dict[str, pd.DataFrame]:
        size = len(self.fits)
        stride = max(1, size * len(self.table) // _MAX_PLOTTED**2)
        means = [
            (normalised(self.in_base(self.of_series(covariance))).sum() - size) / max(size * (size - 1), 1)
            for covariance in self.distribution.past_covariances(stride)
        ]
        return {"Mean correlation": pd.DataFrame({"correlation": means}, self.table.index[::stride])}

    @property
    def notes(self) -> list[Message]:
        template = "{name} has no model, and cannot be held: {cause}"
        notes = [Message("asset_failed", None, template, name=name, cause=cause) for name, cause in self.failed.items()]
        if self.interest:
            notes.append(Message("cash", None, "Held as cash, with no risk: {names}.", names=list(self.interest)))
        if pegged := [code for code in self.currencies.rates if code not in self.rate_fits]:
            message = "The rate of {names} never moves, so it is given no risk."
            notes.append(Message("currency_pegged", None, message, names=pegged))
        if others := [
            f"{fit.name} ({fit.estimate.status})" for fit in self.sources if fit.estimate.status != "converged"
        ]:
            notes.append(Message("margins_short", None, "These margins are not at a maximum: {names}.", names=others))
        return [*notes, *self.calendar_warnings, *self.rate_warnings]

    def check_consistent(self) -> None:
        """Check that what a saved file holds twice, as data and as a result of other data, agrees."""
        for position, (code, fit) in enumerate(self.rate_fits.items(), len(self.fits)):
            if not np.allclose(fit.table.returns, self.series_table.iloc[:, position], equal_nan=True):
                raise ValueError(f"the returns of {code} do not follow from its rates")
        for position, (name, fit) in enumerate(self.fits.items()) if self.lead else ():
            expected = self.known_means(position)[self.aligned.rows[name]]
            if not np.allclose(fit.table.columns[REGRESSORS][:, -1:], expected):
                raise ValueError(f"the known means of {name} do not follow from the lead")

    def rescheduled(self, data: Data, revisions: str = TAKE) -> Self:
        check_has_no_regressors(data)
        later = self._rescheduled(without_currencies(data), revisions)
        currencies = self.currencies.merged(data, self.assets, revisions)
        return later if currencies is self.currencies else later.advanced({}, {}, revisions, currencies)

    def _rescheduled(self, data: Data, revisions: str) -> Self:
        margins = self.margins.rescheduled(data, revisions)
        return self if margins is self.margins else self.replaced(margins=margins)

    def updated(self, new_rows: Any, data: Data, revisions: str) -> Self:
        check_has_no_regressors(data)
        check_choice("revisions", revisions, REVISIONS)
        members, currencies = given_members(new_rows, self.assets), self.currencies.merged(data, self.assets, revisions)
        new_returns = new_members(members, self.assets, [*self.failed, *self.interest])
        later = self.advanced(new_returns, without_currencies(data), revisions, currencies)
        return later.replaced(margins=without_moved_cash(later.margins, members, self.units))

    def advanced(self, new_returns: Mapping[Hashable, Any], data: Data, revisions: str, currencies: Currencies) -> Self:
        """Merge the assets' returns, work out all that follows from them, and filter each fit from its first change."""
        has_regressors = bool(self.example.structure.regression.regressors)
        found = self.margins.revised(
            new_returns, {**data, REGRESSORS: FILLED_LATER} if has_regressors else data, revisions
        )
        if not has_regressors and not currencies.rates:
            return self.replaced(margins=self.margins.filtered(found))

        fits = {name: updating.unfiltered(self.fits[name], revision) for name, revision in found.items()}
        merged = self.replaced(margins=self.margins.with_fits(fits), currencies=currencies)
        means = {name: merged.known_means(n)[merged.aligned.rows[name]] for n, name in enumerate(fits)}
        regressors, parts = self._with_market(merged, means, data, revisions)
        is_same = currencies is self.currencies and all(x is getattr(self, name) for name, x in parts.items())
        for name, fit in fits.items():
            first, table = found[name].first, found[name].table
            if has_regressors:
                stored = fit.table.columns[REGRESSORS]
                values = _as_stored(regressors[name], stored)
                first = int(np.flatnonzero(values != stored).min(initial=first * values.shape[1])) // values.shape[1]
                # The revision's rows are copies, which do not keep all the others in memory.
                table = table if first == found[name].first else fit.table.rows(slice(first, None))
                table = table.with_columns({REGRESSORS: values[first:].copy()})
            found[name] = found[name]._replace(first=first, table=table, is_repeat=found[name].is_repeat and is_same)
        margins = self.margins.filtered(found)
        later = merged.replaced(margins=margins, rate_fits=merged.rates_filtered(), **parts)
        vars(later).update({name: x for name, x in vars(merged).items() if name in _OF_THE_RETURNS})
        return later

    def _with_market(
        self, merged: Self, regressors: Regressors, data: Data, revisions: str
    ) -> tuple[Regressors, dict[str, Any]]:
        """Put any market before the assets' other regressors, and give the fields that change with it."""
        return regressors, {}

    def rates_filtered(self) -> dict[str, Fitted]:
        """Bring the currencies' fits up to the portfolio's dates and rates."""
        fits = {}
        for position, (code, fit) in enumerate(self.rate_fits.items(), len(self.fits)):
            origins = np.full(len(self.table) + 1, -1)
            origins[rows_among(self.table.index, fit.table)] = np.arange(fit.length)
            returns = self.series_table.iloc[:, position].rename(code)
            columns = {REGRESSORS: self.known_means(position)} if self.lead else {}
            # The fit keeps its warnings, which matter today only if some asset is in the currency.
            with captured(mute=code not in self.currencies.needed), about(code):
                fits[code] = updating.filtered(
                    fit, updating.replaced(fit, returns, origins[:-1], columns, {}, TAKE), checks_jumps=False
                )
        pegged = self.currencies.with_only(self.currencies.rates.keys() - fits.keys())
        for code, returns in pegged.returns(self.table.index, self.units).items():
            if returns.abs().max() > 0:
                message = "{currency} stood still in the fit, and has moved since. Its risk is left out; fit again."
                warn("peg_moved", DataWarning, message, currency=code)
        return fits


def refreshed(model: CopulaModel) -> CopulaModel:
    """Work out the market, the lead and the currencies' returns again, after a change in the assets or their dates."""
    with captured(mute=True):
        return model.advanced({}, {}, TAKE, model.currencies)


def check_has_no_regressors(data: Data, spec: Spec | None = None) -> None:
    if REGRESSORS in data or (spec is not None and (spec.mean == "ar" or spec.lags is not None)):
        raise InputError("A portfolio's margins take no lags or regressors; use mean='constant' or 'zero'.")


def _with_former(values: np.ndarray, dates: pd.Index, former: Sequence[Table], key: str | None = None) -> np.ndarray:
    """Add a column for each asset that has left to a table on these dates: its returns, or its data under a key."""
    columns = np.full((len(dates) + 1, len(former)), np.nan)
    for position, own in enumerate(former):
        columns[rows_among(dates, own), position] = own.returns if key is None else own.columns[key]
    return np.hstack([values, columns[:-1]])


def innovations(fit: Fitted) -> pd.Series:
    """Give an asset's returns less the means that a lead had settled. The market is made of these."""
    has_lead = OFFSET in fit.structure.regression.regressors
    return fit.returns - joined(fit.history).columns[REGRESSORS][:, -1] if has_lead else fit.returns


def market_returns(index: Market, members: Mapping[Hashable, pd.Series], former: Sequence[Table] = ()) -> pd.Series:
    """Compute the market's returns on the union of the assets' dates, with NaN where it is closed."""
    aligned = align(members)
    table = _with_former(aligned.table(members), aligned.index, former)
    return pd.Series(index.returns(table, len(former)), aligned.index, name=MARKET)


def market_measure(
    index: Market, fits: Mapping[Hashable, Fitted], former: Sequence[Table] = ()
) -> dict[str, Float[np.ndarray, " T"]]:
    """Compute the market's realised measure on the same dates, under its key, if the assets have one."""
    logs = {name: fit.sample.covariates.log_measure for name, fit in fits.items()}
    if any(own is None for own in logs.values()):
        return {}
    aligned = align({name: fit.returns for name, fit in fits.items()})
    return {MEASURE: index.measure(np.exp(_with_former(aligned.table(logs), aligned.index, former, MEASURE)))}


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
    # The returns and log measures of assets that have left, which made the market's past. They come last in `index`.
    former: tuple[Table, ...] = ()

    structure = "factor"
    market_count = 1

    def replaced(self, **parts: Any) -> Self:
        return super().replaced(given_dispersion=self.dispersion, **parts)

    def as_loaded(self, **parts: Any) -> Self:
        return super().as_loaded(market=self.market.as_loaded(), **parts)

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
        return [self.market, *super().sources]

    @cached_property
    def betas(self) -> Float[np.ndarray, " M"]:
        return np.pad([fit.estimate.params[MARKET] for fit in self.fits.values()], (1, len(self.codes)))

    @cached_property
    def distribution(self) -> FactorDistribution:
        own = self._market_rows
        seen = own[self.market.returns.notna()][-1]
        # The market is late when most of its assets are.
        counts = np.bincount(np.concatenate([own[:0], *self.missed.values()]), minlength=len(self.table))
        counts += self.table.notna().to_numpy().sum(1)
        missed = np.flatnonzero(2 * counts > len(self.fits))
        parts = self._joined(self._carry(self.market, own, missed[missed > seen]))
        index = self.index.picked(slice(len(self.fits)))
        return FactorDistribution(**parts, index=index, given_dispersion=self.given_dispersion)

    @property
    def _market_rows(self) -> Int[np.ndarray, " own"]:
        return rows_among(self.table.index, self.market.table)

    def underlying_fits(self, amounts: pd.Series) -> dict[str, Fitted]:
        return {"The market": self.market, **super().underlying_fits(amounts)}

    def kept_by_fits(self, raised: Iterable[Message]) -> set[Message]:
        return super().kept_by_fits(raised) | set(raised) & {note.about(MARKET) for note in self.market.estimate.notes}

    def warn_if_stale(self, is_exposed: Bool[np.ndarray, " S"]) -> None:
        super().warn_if_stale(is_exposed)
        if self._market_rows[self.market.returns.notna()][-1] < len(self.table) - STALE - 1:
            warn(
                "market_stale",
                DataWarning,
                "Too few assets have had returns in the last {count} dates to make a market, so this risk counts the "
                "market twice. Fit again, with those that still trade.",
                count=STALE,
            )

    def check_consistent(self) -> None:
        super().check_consistent()
        members = {name: innovations(fit) for name, fit in self.fits.items()}
        expected = market_returns(self.index, members, self.former).to_numpy()[self._market_rows]
        if not np.allclose(self.market.returns, expected, atol=1e-9 * self.index.sizes.max(), equal_nan=True):
            raise ValueError("its market's returns do not follow from its assets'")

    def _rescheduled(self, data: Data, revisions: str) -> Self:
        later = super()._rescheduled(data, revisions)
        with about(MARKET):
            market = updating.rescheduled(self.market, self.market.terms.for_market(data, self.fits), revisions)
        return later if market is self.market else later.replaced(market=market)

    def _with_market(
        self, merged: Self, regressors: Regressors, data: Data, revisions: str
    ) -> tuple[Regressors, dict[str, Any]]:
        members = {name: own - regressors[name].sum(1) for name, own in merged.members.items()}
        with about(MARKET):
            market = self._market_of(merged, market_returns(self.index, members, self.former), data, revisions)
        column, rows = np.zeros(len(merged.table) + 1), merged.aligned.rows
        column[rows_among(merged.table.index, market.table)] = market.returns.fillna(0)
        return {name: np.column_stack([column[rows[name]], x]) for name, x in regressors.items()}, {"market": market}

    def _market_of(self, merged: Self, returns: pd.Series, data: Data, revisions: str) -> Fitted:
        """Filter the market from the first change in its returns, which come from the assets' merged ones."""
        measure = market_measure(self.index, merged.fits, self.former)
        rows, is_open = rows_among(returns.index, self.market.table), returns.notna().to_numpy()
        is_shared = np.bincount(np.concatenate(list(merged.aligned.rows.values()))) == len(self.fits)
        # The rows that were fitted stay steps. A later one is a step if the market is open, or every asset has it.
        fitted = rows[: self.market.fitted_rows]
        is_step = is_open | (is_shared & (np.arange(len(returns)) > fitted.max()))
        is_step[fitted[fitted >= 0]] = True
        steps, origins = np.flatnonzero(is_step), np.full(len(returns) + 1, -1)
        origins[rows] = np.arange(len(rows))
        returns[:] = _as_stored(returns.to_numpy(), np.append(self.market.table.returns, np.nan)[origins[:-1]])
        columns, own = {key: x[steps] for key, x in measure.items()}, self.market.terms.for_market(data, self.fits)
        revision = updating.replaced(self.market, returns.iloc[steps], origins[steps], columns, own, revisions)
        return updating.filtered(self.market, revision, checks_jumps=False)

    def after_leaving(self, fits: Sequence[Fitted], stays: Bool[np.ndarray, " N"]) -> Self:
        """Keep the part in the market's past of those `fits` that do not stay. The margins lack them already."""
        if np.count_nonzero(self.index.weights[: len(stays)][stays]) < 2:
            raise InputError("The factor structure needs two of the assets that it was fitted with; fit again.")
        left = [
            Table.of(innovations(fit), {MEASURE: fit.sample.covariates.log_measure})
            for fit, does_stay in zip(fits, stays, strict=True)
            if not does_stay
        ]
        order = np.r_[np.argsort(~stays, kind="stable"), len(stays) : len(self.index.weights)]
        return self.replaced(index=self.index.picked(order), former=(*left, *self.former))
