"""Fit a portfolio: its margins, any market factor, and then the copula."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_choice
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import trading_days_of
from jaxmsm.data.checks import MIN_RETURNS, UnusableSeries, usable_scale
from jaxmsm.data.currencies import Currencies, without_currencies
from jaxmsm.data.series import about, as_series, panel_members, reading_warnings
from jaxmsm.data.trading_days import CALENDAR, as_calendars, own_calendar
from jaxmsm.data.units import settle_units
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, warn
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec, for_another_kind
from jaxmsm.model.covariates import REGRESSORS
from jaxmsm.portfolio.assets import align, check_overlap
from jaxmsm.portfolio.distribution import MARKET
from jaxmsm.portfolio.holdings import without_constant_models
from jaxmsm.portfolio.joint import Extras, beside
from jaxmsm.portfolio.lead import CURRENCIES, Lead, has_lead
from jaxmsm.portfolio.market import Market
from jaxmsm.portfolio.structures import (
    CopulaModel,
    FactorModel,
    check_has_no_regressors,
    innovations,
    market_measure,
    market_returns,
    market_steps,
)
from jaxmsm.readers import is_cash
from jaxmsm.results.estimating import fit_panel, fit_series
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import Panel
from jaxmsm.terms.implied import Implied
from jaxmsm.terms.regression import OFFSET, BySeries
from jaxmsm.text import describe_date, listing

STRUCTURES = ("copula", "factor")
# An asset that follows the market more closely than this has no residual to fit.
_IDENTICAL = 1 - 1e-9
# A lead is clear if its correlation and its t statistic exceed these, and the reverse correlation is under half of it.
_LEAD_CORRELATION, _LEAD_STATISTIC = 0.12, 5.0
# In mean absolute returns. Clipping keeps a crash and its rebound from passing for a lead.
_CLIP = 1.5
_NO_MARKET = "Add another asset, or use structure='copula'."

FitEach = Callable[[Spec, Data], Panel]


def default_options(structure: str) -> dict[str, Any]:
    """Return a portfolio's default options, which apply unless a Spec is given."""
    # Standard errors are half of each fit's work, and no figure of the factor structure rests on them.
    is_factor = check_choice("structure", structure, STRUCTURES) == "factor"
    return {"preset": "forecast", **({"cov_type": None} if is_factor else {})}


def fit_joint(panel: Any, spec: Spec, data: Data, structure: str, **panel_options: Any) -> tuple[CopulaModel, Extras]:
    """Fit a portfolio, as `fit_portfolio` describes. `panel_options` has any further arguments of `fit_panel`."""
    check_has_no_regressors(data, spec)

    def fit_each(spec: Spec, data: Data) -> Panel:
        return without_constant_models(fit_panel(panel, spec, data, **panel_options))

    with captured() as raised:
        currencies, data = Currencies.of(data, list(panel_members(panel))), without_currencies(data)
        if structure == "factor" or CALENDAR in data or currencies.rates:
            model = _with_regressors(panel, spec, data, currencies, structure == "factor", fit_each)
        else:
            model = CopulaModel(*_in_one_unit(fit_each(spec, data), spec.units), None, currencies=currencies)
        if still := [name for name in model.interest if not is_cash(str(name))]:
            warn(
                "held_as_cash",
                DataWarning,
                "{names} never moves, and is held as cash, with no risk. If it is cash, put that word in its name; if "
                "it is a stale price, leave it out.",
                names=still,
            )
        check_overlap(model.table)
        emit(*lead_warnings(model.table, model.lead))
        emit(*model.currencies.gap_warnings(model.table.index), *model.rate_warnings)
        model.copula  # noqa: B018  It is estimated on first use, and may warn.
    if model.failed:
        message = "{names} could not be fitted, and cannot be held; see `failed`."
        warn("assets_failed", DataWarning, message, names=list(model.failed))
    emit(*model.calendar_warnings)
    kept = model.kept_by_fits(raised) | {*model.rate_warnings}
    own = (message for message in (*raised, *reading_warnings(panel)) if message not in kept)
    return model, Extras(warnings=tuple(dict.fromkeys(own)))


def lead_warnings(returns: pd.DataFrame, lead: Lead | None = None) -> Iterator[Message]:
    """Yield a warning if one asset's daily return clearly predicts another's on the next day, and no `lead` says so."""
    if returns.shape[1] < 2 or trading_days_of(returns.index) != 1:
        return
    centred = returns - returns.mean()
    scores = (centred / centred.abs().mean()).clip(-_CLIP, _CLIP)
    is_seen = scores.notna().to_numpy(np.float32)
    values = (scores - scores.mean()).fillna(0).to_numpy(np.float32)
    squares = values**2
    # Rows are the assets on one day, and columns those on the next.
    products = values[:-1].T @ values[1:]
    correlations = products / np.sqrt((squares[:-1].T @ is_seen[1:]) * (is_seen[:-1].T @ squares[1:]) + 1e-9)
    statistics = products / np.sqrt(squares[:-1].T @ squares[1:] + 1e-9)
    # Shares that close together do rebound on the next day, so a negative correlation is no sign of a late close.
    is_clear = (correlations > np.maximum(_LEAD_CORRELATION, 2 * correlations.T)) & (statistics > _LEAD_STATISTIC)
    if lead is not None:
        regions, is_last = lead.regions[: len(is_clear)], lead.is_last[: len(is_clear)]
        is_clear &= is_last & (regions[:, None] != regions)
    if is_clear.any():
        leader, follower = np.unravel_index(np.argmax(correlations * is_clear), is_clear.shape)
        yield Message(
            "closes_differ",
            DataWarning,
            "The return of {leader} predicts that of {follower} on the next day (correlation {correlation:.2f}), as "
            "when markets close at different hours. The correlations of {names} are then understated, so over several "
            "days a long portfolio's risk is too low, and a hedge's too high. {advice}",
            advice="Fit with each asset's calendar (--assets), which gives its closing time."
            if lead is None
            else "Their calendars say that they close last; check those, and the prices' dates.",
            leader=returns.columns[leader],
            follower=returns.columns[follower],
            correlation=correlations[leader, follower],
            names=list(returns.columns[is_clear.any(0)]),
        )


def _in_one_unit(margins: Panel, units: str | None) -> tuple[Panel, str]:
    if not margins.usable:
        name, own = next(iter(margins.items()))
        raise InputError(f"No asset could be fitted. {name}: {own.estimate.message}")
    units = settle_units(units, [own.returns for own in margins.usable.values()])
    return margins.with_units(units), units


def _readable(panel: Any) -> dict[Hashable, pd.Series]:
    found = {}
    for name, member in panel_members(panel).items():
        with suppress(UnusableSeries), captured(mute=True):
            found[name] = as_series(member)
    return found


def _has_risk(series: pd.Series) -> bool:
    try:
        return bool(usable_scale(series.to_numpy(), estimating=True))
    except UnusableSeries:
        return False


def _check_market_has_assets(assets: Mapping[Hashable, pd.Series], failures: Mapping[Hashable, Fitted]) -> None:
    if len(assets) < 2:
        causes = "".join(f" {name}: {own.estimate.message}" for name, own in list(failures.items())[:3])
        found = listing(list(assets)) or "none"
        raise InputError(
            f"The factor structure needs two assets that can be fitted, and has {found}.{causes} {_NO_MARKET}"
        )


def _market_of(assets: Mapping[Hashable, pd.Series]) -> Market:
    table = pd.DataFrame(align(assets).table(assets), columns=list(map(str, assets)))
    check_overlap(table)
    index = Market.of(table.to_numpy())
    correlations = table.corrwith(pd.Series(index.returns(table.to_numpy()))).abs()
    if (correlations > _IDENTICAL).all():
        raise InputError(
            f"{listing(list(assets))} move as one, which leaves the factor structure no residual. {_NO_MARKET}"
        )
    return index


def _market_fit(index: Market, fits: Mapping[Hashable, Fitted], spec: Spec, data: Data) -> Fitted:
    """Fit the market with the assets' Spec, dropping values for parameters that the market's model lacks."""
    members, asset = {name: innovations(own) for name, own in fits.items()}, next(iter(fits.values()))
    returns = market_returns(index, members)
    steps = market_steps(returns, members)
    data = {**asset.terms.for_market(data, fits), **{key: x[steps] for key, x in market_measure(index, fits).items()}}
    if spec.calibrate and Implied.keyword not in data:
        message = (
            "implied has no column named market, so only the assets' residuals are calibrated, and not the market."
        )
        warn("market_not_calibrated", DataWarning, message)
        spec = spec.replace(calibrate=False)
    bare = spec.replace(fixed=None, prior=None, starts=None, method="auto", device=None)
    asset_only = set(asset.structure.names) - set(settle(bare, data).structure.names) - {"gamma_1"}

    def own(values: Any) -> Any:
        return (
            {name: x for name, x in values.items() if name not in asset_only} if isinstance(values, Mapping) else values
        )

    starts = spec.starts and list(map(own, spec.starts))
    with about(MARKET):
        spec = spec.replace(fixed=own(spec.fixed), prior=own(spec.prior), starts=starts)
        return fit_series(returns.iloc[steps], spec, data)


def moving_rates(currencies: Currencies, index: pd.Index, units: str) -> tuple[Currencies, dict[str, pd.Series]]:
    """Give the returns of the currencies that move. One with too few rates is refused, or if unused dropped."""
    moving: dict[str, pd.Series] = {}
    kept = []
    for code, returns in currencies.returns(index, units).items():
        if returns.count() >= MIN_RETURNS:
            kept.append(code)
            moving |= {code: returns} if _has_risk(returns) else {}
        elif code in currencies.needed:
            first, last = map(describe_date, currencies.rates[code].index[[0, -1]])
            raise InputError(
                f"{code} has too few rates to fit on the portfolio's dates, {describe_date(index[0])} to "
                f"{describe_date(index[-1])}. Its own run from {first} to {last}."
            )
    return currencies.with_only(kept), moving


def with_lead(spec: Spec, mean: str) -> Spec:
    """Hold the slope on the known mean at one. That regressor must not change what "auto" makes of the constant."""
    return spec.replace(fixed={**(spec.fixed or {}), OFFSET: 1.0}, mean=mean)


def fit_rates(returns: Mapping[str, pd.Series], means: Mapping[Hashable, Any] | None, spec: Spec) -> dict[str, Fitted]:
    """Fit some currencies with the assets' Spec, less all that is particular to those. `means` are a lead's."""
    if not returns:
        return {}
    spec, data = for_another_kind(spec).replace(cov_type=None), {}
    if means is not None:
        spec, data = with_lead(spec, settle(spec, {}).structure.mean), {REGRESSORS: BySeries((OFFSET,), means)}
    with captured(mute=True) as raised:
        fits = fit_panel(returns, spec, data, progress=False)
    emit(*filter(_bears_on_a_rate, raised))
    for code in returns:
        if not fits[code].is_usable:
            raise InputError(f"The rate of {code} could not be fitted: {fits[code].estimate.message}")
    notes = {code: tuple(filter(_bears_on_a_rate, fits[code].estimate.notes)) for code in returns}
    return {
        code: fits[code].with_same_state(estimate=replace(fits[code].estimate, notes=notes[code])) for code in returns
    }


def _bears_on_a_rate(message: Message) -> bool:
    """Say whether a fit's warning applies to a currency. Its past runs of zeros are pegs, and not halts."""
    return message.code != "stale_prices"


class _Shared(NamedTuple):
    """This is what the assets' fits share, which is estimated before them."""

    currencies: Currencies
    rates: dict[str, pd.Series]  # the returns of the currencies that move
    lead: Lead | None
    market: Market | None
    regressors: dict[Hashable, Float[np.ndarray, "own P"]]  # of each asset and currency

    @property
    def names(self) -> tuple[str, ...]:
        return (MARKET,) * (self.market is not None) + (OFFSET,) * (self.lead is not None)


def _shared(
    assets: Mapping[Hashable, pd.Series], spec: Spec, data: Data, currencies: Currencies, has_market: bool
) -> _Shared:
    """Estimate any lead, and then any market from the innovations that it leaves."""
    aligned = align(assets)
    table = pd.DataFrame(aligned.table(assets), aligned.index, pd.Index(list(assets), tupleize_cols=False))
    with captured(mute=True):
        units = settle_units(spec.units, assets.values()) if currencies.rates else ""
    currencies, rates = moving_rates(currencies, table.index, units)

    given = as_calendars(data[CALENDAR]) if CALENDAR in data else None
    calendars = [*(own_calendar(given, name, (name, *assets)) for name in assets), *[CURRENCIES] * len(rates)]
    lead, means = None, np.zeros((len(table), len(calendars), 0))
    if has_lead(calendars, table.index):
        check_overlap(table)
        lead = Lead.fit(table := beside(table, rates), calendars)
        means = lead.course(table).means[:-1, :, None]
    rows = dict(aligned.rows) | {code: np.arange(len(table)) for code in rates}
    regressors = {name: means[own, position] for position, (name, own) in enumerate(rows.items())}
    if not has_market:
        return _Shared(currencies, rates, lead, None, regressors)

    assets = {name: own - regressors[name].sum(1) for name, own in assets.items()}
    market = market_returns(index := _market_of(assets), assets).fillna(0).to_numpy()
    regressors |= {name: np.column_stack([market[rows[name]], regressors[name]]) for name in assets}
    return _Shared(currencies, rates, lead, index, regressors)


def _with_regressors(
    panel: Any, spec: Spec, data: Data, currencies: Currencies, has_market: bool, fit_each: FitEach
) -> CopulaModel:
    """Fit a portfolio whose assets may depend on a market or on a lead, and which may have currencies."""
    members = _readable(panel)
    assets = {name: series for name, series in members.items() if _has_risk(series)}
    failures: dict[Hashable, Fitted] = {}
    while True:
        if has_market:
            _check_market_has_assets(assets, failures)
        elif not assets:
            return CopulaModel(*_in_one_unit(fit_each(spec, data).with_fits(failures), spec.units), None)
        shared = _shared(assets, spec, data, currencies, has_market)
        zeros = {name: np.zeros((len(series), len(shared.names))) for name, series in members.items()}
        own = {**data, REGRESSORS: BySeries(shared.names, zeros | shared.regressors)} if shared.names else data
        mean = settle(spec, own if has_market else data, is_remote=True).structure.mean if shared.lead else None
        margins = fit_each(with_lead(spec, mean) if mean else spec, own).with_fits(failures)
        if all(margins[name].is_usable for name in assets):
            break
        # No update could follow an asset that has no model, so what they share is made again without it.
        failures |= {name: margins[name] for name in assets if not margins[name].is_usable}
        assets = {name: series for name, series in assets.items() if name not in failures}

    if shared.names and (short := [name for name in margins.usable if name not in assets]):
        raise InputError(f"{listing(short)} has too few returns to follow a market or a lead; leave it out.")
    margins, units = _in_one_unit(margins, spec.units)
    spec = spec.replace(units=units)
    rate_fits = fit_rates(shared.rates, shared.regressors if shared.lead else None, spec)
    parts: Any = {"currencies": shared.currencies, "rate_fits": rate_fits, "lead": shared.lead}
    model = CopulaModel(margins, units, None, **parts)
    if shared.market is not None:
        market = _market_fit(shared.market, margins.usable, spec, data)
        model = FactorModel(margins, units, None, market, shared.market, None, **parts)
    return _with_lead_variances(model)


@in_float64
def _with_lead_variances(model: CopulaModel) -> CopulaModel:
    if model.lead is None or model.course is None:
        return model
    pits = model.distribution.pits[:, model.market_count :]
    return replace(model, lead=model.lead.with_variances(pits, model.course))
