"""Let assets join a fitted portfolio, or leave it, with no refit of the others."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import CURRENCY, FX, Currencies, without_currencies
from jaxmsm.data.series import about, as_series, panel_members
from jaxmsm.data.trading_days import CALENDAR, own_calendar
from jaxmsm.data.units import evident_units
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, warn, with_update
from jaxmsm.fitting.settings import settle
from jaxmsm.frames import as_pandas
from jaxmsm.model.covariates import REGRESSORS
from jaxmsm.portfolio.assets import align, check_overlap, match_names
from jaxmsm.portfolio.copula import Copula, Square, normalised, shrunk_target, t_scores
from jaxmsm.portfolio.distribution import MARKET
from jaxmsm.portfolio.estimating import fit_rates, moving_rates
from jaxmsm.portfolio.joint import Extras, beside
from jaxmsm.portfolio.lead import CURRENCIES, SAME_CLOSE, closing_hour
from jaxmsm.portfolio.structures import CopulaModel, FactorModel, check_has_no_regressors, refreshed
from jaxmsm.results.estimating import fit_series
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import Panel
from jaxmsm.results.updating import standing_jumps
from jaxmsm.text import listing


@in_float64
def with_assets(model: CopulaModel, extras: Extras, returns: Any, data: Data) -> tuple[CopulaModel, Extras]:
    """Fit more assets with the portfolio's Spec, and estimate their correlations. The others' stay as they are."""
    check_has_no_regressors(data)
    if isinstance(returns := as_pandas(returns), pd.Series):
        if returns.name is None:
            raise InputError("The new asset needs a name; give {name: returns}.")
        returns = {returns.name: returns}
    members = panel_members(returns)
    if known := [name for name in members if str(name) in map(str, [*model.fits, *model.interest])]:
        raise InputError(f"The portfolio has {listing(known)} already; give later returns to update.")

    with captured() as raised:
        model = model.rescheduled({key: data[key] for key in data.keys() & {FX} if model.currencies.rates})
        needs = {CURRENCY: model.currencies.needed, CALENDAR: model.lead}
        if lacking := [key for key, is_needed in needs.items() if is_needed and key not in data]:
            warn(
                "assets_unlisted",
                DataWarning,
                "{names} joins a global portfolio with no {keys} (--assets). An asset with no currency is taken to be "
                "in the base currency. If that is wrong, drop it (--remove), and add it again.",
                names=list(members),
                keys=" and no ".join(lacking),
            )
        currencies, data = model.currencies.joined_by(data, list(members), model.assets), without_currencies(data)
        series = {}
        for name, given in members.items():
            with about(name):
                series[name] = _trimmed(model, as_series(given).rename(name))
        later = _joined_by(model, series, data, currencies)
        check_overlap(later.table)
        # The probability integral transforms do not depend on the copula's target.
        scores = t_scores(later.distribution.pits, model.copula.nu)
        is_new = np.r_[[False] * model.market_count, [x not in model.series_table for x in later.series_table]]
        order = np.argsort(is_new, kind="stable")
        target = _extended(model.copula.target, shrunk_target(scores[:, order]))[np.ix_(*[np.argsort(order)] * 2)]
        later = replace(later, given_copula=replace(model.copula, target=target))
        emit(*_closing_warnings(later, series))
        emit(*later.late_warnings)
    emit(*later.calendar_warnings)
    kept = later.kept_by_fits(raised) | {*later.rate_warnings}
    own = [message for message in raised if message not in kept]
    held = extras.held if extras.held is None else extras.held.reindex(_names(later), fill_value=0.0)
    return later, extras._replace(held=held, warnings=with_update(extras.warnings, own, later.table.index[-1]))


def _names(model: CopulaModel) -> pd.Index:
    names = [name for name in model.assets if name not in model.failed]
    return pd.Index([*names, *model.currencies.rates], tupleize_cols=False)


def _joined_by(
    model: CopulaModel, new: Mapping[Hashable, pd.Series], data: Data, currencies: Currencies
) -> CopulaModel:
    """Add the fits of some assets and of any new currencies. The copula is still that of the others."""
    aligned, lead = align(members := {**model.members, **new}), model.lead
    currencies, rates = moving_rates(currencies, aligned.index, model.units)
    rates = {code: own for code, own in rates.items() if code in model.codes or code not in model.currencies.rates}
    means: dict[Hashable, Any] = {name: np.zeros((len(own), 0)) for name, own in new.items()}
    if lead is not None:
        names = pd.Index(list(members), tupleize_cols=False)
        table = beside(pd.DataFrame(aligned.table(members), aligned.index, names), rates)
        own_calendars = [own_calendar(data.get(CALENDAR), name, (name, *members)) for name in new]
        calendars = [*model.calendars[: len(model.fits)], *own_calendars, *[CURRENCIES] * len(rates)]
        lead = lead.with_others(table, calendars, np.array([name not in model.series_table for name in table]))
        columns = dict(zip(table, lead.course(table).means[:-1].T[..., None], strict=True))
        means = {name: own[aligned.rows.get(name, slice(None))] for name, own in columns.items()}

    fits = {}
    for name, series in new.items():
        with about(name):
            fits[name] = _fitted(model, series, means[name], data, [*model.assets, *new])
    new_rates = {code: own for code, own in rates.items() if code not in model.codes}
    rate_fits = fit_rates(new_rates, means if lead else None, model.example.spec.replace(units=model.units))
    # One that could not be fitted before gets another try.
    others = [fit for name, fit in model.margins.items() if str(name) not in map(str, fits)]
    margins = Panel.of([*others, *fits.values()])
    later = model.replaced(
        margins=margins, currencies=currencies, rate_fits={**model.rate_fits, **rate_fits}, lead=lead
    )
    if isinstance(later, FactorModel):
        index = later.index.with_others(later.table.to_numpy()[:, len(model.fits) :], len(model.fits))
        later = later.replaced(index=index)
    return refreshed(later) if lead or rates else later


def _closing_warnings(model: CopulaModel, new: Iterable[Hashable]) -> Iterator[Message]:
    """Yield a warning if some new assets close at a time for which the portfolio has no region."""
    hours = {name: closing_hour(fit.history[-1].exchange) for name, fit in model.fits.items()}
    closes = (
        np.array([hour for name, hour in hours.items() if name not in new]) if not model.lead else model.lead.closes
    )
    apart = [
        name for name in new if np.isfinite(hours[name]) and not (np.abs(closes - hours[name]) <= SAME_CLOSE).any()
    ]
    if apart and np.isfinite(closes).any():
        yield Message(
            "close_not_modelled",
            DataWarning,
            "{names} closes at another time than the assets of the fit, so its lead over them, or theirs over it, is "
            "not fully modelled. Fit the portfolio again.",
            names=apart,
        )


def _trimmed(model: CopulaModel, series: pd.Series) -> pd.Series:
    """Keep an asset's returns from the portfolio's first date on."""
    rows = align({"The portfolio": model.table.iloc[:, 0], series.name: series}).rows
    return series[rows[series.name] >= rows["The portfolio"][0]]


def _fitted(
    model: CopulaModel, series: pd.Series, means: Float[np.ndarray, "T P"], data: Data, names: Sequence[Hashable]
) -> Fitted:
    """Fit one asset as the others were. `means` has a column if the portfolio has a lead."""
    like, name = model.example, series.name
    if evident_units(series) not in (None, model.units):
        message = "The returns look to be in other units than the portfolio's, which are {units}. If so, convert them."
        warn("other_units", DataWarning, message, units=model.units)

    own = dict(like.terms.for_series(data, name, names))
    if lacking := like.table.columns.keys() - own.keys() - {REGRESSORS}:
        raise InputError(f"The portfolio's assets were fitted with {listing(sorted(lacking))}; give this one's too.")
    if isinstance(model, FactorModel):
        aligned = align({MARKET: model.market.returns, (name,): series})
        market = aligned.table({MARKET: model.market.returns, (name,): series})[aligned.rows[name,], 0]
        means = np.column_stack([np.nan_to_num(market), means])
    if means.size:
        own[REGRESSORS] = dict(zip(like.structure.regression.regressors, means.T, strict=True))
    spec = like.spec.replace(units=model.units)
    # The data as a whole names the same terms as the others have, whatever this asset's share of it holds.
    settings = settle(spec, {**data, **{key: own[key] for key in own.keys() & {REGRESSORS}}})
    if settings.structure.terms != like.terms and not like.terms.own:
        raise InputError(
            "Its data makes other terms than the portfolio's assets have; give the same kinds and columns."
        )
    return fit_series(series, spec, own, settings)


def _extended(old: Square, sample: Square) -> Square:
    """Add assets to a correlation matrix, by their regression on the others under the `sample` correlations."""
    count = len(old)
    slopes = scipy.linalg.solve(sample[:count, :count], sample[:count, count:], assume_a="pos").T
    residual, cross = sample[count:, count:] - slopes @ sample[:count, count:], slopes @ old
    whole = normalised(np.block([[old, cross.T], [cross, cross @ slopes.T + residual]]))
    return (whole + whole.T) / 2


def without_assets(model: CopulaModel, extras: Extras, names: Any) -> tuple[CopulaModel, Extras]:
    """Take assets out of a portfolio, with any saved holdings of them. The others' model stays as it is."""
    given = list(names) if isinstance(names, list | set | pd.Index | np.ndarray) else [names]
    leaving = match_names("assets to drop", [(name, None) for name in given], model.assets, "no place in it")
    stays = np.array([name not in leaving for name in model.fits])
    if not stays.any():
        raise InputError("That would leave the portfolio no asset with a model.")
    sources = np.pad(stays, (model.market_count, len(model.codes)), constant_values=True)
    copula: Copula = replace(model.copula, target=model.copula.target[np.ix_(sources, sources)])
    margins = Panel.of(fit for name, fit in model.margins.items() if name not in leaving)
    quoted = {name: unit for name, unit in model.currencies.quoted.items() if name not in map(str, leaving)}
    lead = model.lead and model.lead.picked(sources[model.market_count :])
    later = model.replaced(margins=margins, currencies=replace(model.currencies, quoted=quoted), lead=lead)
    later = replace(later, given_copula=copula)
    if isinstance(later, FactorModel) and not stays.all():
        for name in (name for name in leaving if name in model.fits):
            with about(name):
                _warn_of_jumps(model.fits[name])
        later = later.after_leaving(list(model.fits.values()), stays)
    # A date on which only they were awaited, or only they traded, changes.
    later = later if stays.all() else refreshed(later)

    held = extras.held if extras.held is None else extras.held.reindex(_names(later))
    prices = {name: price for name, price in extras.last_prices.items() if name in map(str, later.assets)}
    return later, extras._replace(held=held if held is None or held.any() else None, last_prices=prices)


def _warn_of_jumps(fit: Fitted) -> None:
    """Warn if an asset leaves with a suspect return, which the market then keeps."""
    for note in standing_jumps(fit):
        message = "Its suspect return of {date} stays in the market's past. If it is wrong, correct it first."
        warn("jump_stays", DataWarning, message, date=note.arguments["date"])
