"""Work out what a portfolio's report shows beside its risk: exposures, the change, currencies, scenarios and events."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.table import Table
from jaxmsm.data.units import WHOLE, simple_returns
from jaxmsm.errors import InputError, Message, captured
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.portfolio import what_if
from jaxmsm.portfolio.holdings import VALUE, factors_of
from jaxmsm.portfolio.joint import Extras, Holding, JointModel
from jaxmsm.portfolio.structures import CopulaModel
from jaxmsm.results import reporting
from jaxmsm.results.reporting import Change, Holdings, Page, Scenario
from jaxmsm.text import describe_date

_LONGEST_LOOK = 40  # steps, to an event whose risk is forecast


class Request(NamedTuple):
    """This is what a report was asked for."""

    amounts: pd.Series
    levels: list[float]
    options: ForecastOptions
    data: Data
    stress: Any
    replay: Any
    notes: Sequence[Any]


@in_float64
def portfolio_page(
    model: JointModel, extras: Extras, asked: Request, params: pd.Series, earlier: Sequence[Message]
) -> Page:
    """Compute a portfolio's page. `earlier` are the warnings that it keeps, and those from reading its data."""
    amounts, levels, options, data = asked[:4]
    with captured() as raised:
        holding = model.holding(amounts)
        scenarios = _scenarios(model, asked)
        risk = pd.concat([model.risk(holding, x, options, data) for x in levels], keys=levels, names=["alpha"])
        parts = model.contributions(holding, levels[0], options, data)
        gains, tails = _record(model, holding, list(levels_for(levels[0])))
    history, tests = reporting.history_and_tests(gains, tails, levels[0], options.seed)

    fits, in_money = model.underlying_fits(amounts), amounts.name == VALUE
    exchanges = dict.fromkeys(fit.history[-1].exchange for fit in model.fits.values()) or {None: None}
    parts.insert(0, "held", amounts.reindex(parts.index).to_numpy())
    of_assets = amounts[[name in model.members for name in amounts.index]]
    with captured(mute=True):
        change, events = _change(model, extras, asked), _events(model, asked, reporting.events_ahead(fits))
    labels = [f"{name} rate" if name in model.codes else name for name in parts.index]
    course = model.course if isinstance(model, CopulaModel) else None
    holdings = Holdings(
        parts=parts.set_axis(pd.Index(labels, tupleize_cols=False))[np.asarray(parts.any(axis=1))],
        long=float(of_assets.clip(lower=0).sum()),
        short=float(of_assets.clip(upper=0).sum()),
        expected=None if course is None else float(model.exposure(holding.risky).gains(course.means[-1:]).sum()),
        change=change,
        currencies=_by_currency(model, amounts, parts),
        scenarios=scenarios,
    )
    currency = model.currencies.base or ("the base currency" if model.codes else None)
    losses = (
        f"in {currency or 'money'}" if in_money else "as shares of the capital" + f", in {currency}" * bool(currency)
    )
    return Page(
        title="Portfolio risk",
        model=model.title,
        units="money" if in_money else model.units,
        currency=model.currencies.base,
        meaning=f"Losses from buying now and holding, {losses}.",
        period=reporting.period_ahead([Table.of(gains * 0, exchange=own) for own in exchanges], options.horizon),
        risk=risk,
        holdings=holdings,
        events=events,
        history=history,
        unfitted_dates=model.added,
        tests=tests,
        warnings=reporting.warnings_of(fits, asked.notes, [*earlier, *raised], model.table.index[-1]),
        params=params,
    )


def _record(model: JointModel, holding: Holding, levels: list[float]) -> tuple[pd.Series, Tails]:
    """Give the holdings' past gains, and the risk of the latest. With a lead, a date counts despite any holidays."""
    first = max(len(model.table) - reporting.HISTORY, 0)
    if not isinstance(model, CopulaModel) or model.course is None:
        return pd.Series(model.realised(holding), model.table.index), model.past_risk(holding, levels, first)
    gains, tails = model.open_risk(holding.risky, levels, first)
    is_known = model.series_table.notna().to_numpy() | (model.course.missed[1:] > 0)
    is_whole = is_known[:, model.exposure(holding.risky).is_exposed].all(1) & ~np.isnan(gains)
    interest = model.cash_gains(holding, 1).sum()
    gains = pd.Series(np.where(is_whole, gains + interest, np.nan), model.table.index)
    return gains, np.where(is_whole[first:, None, None], tails - interest, np.nan)


def _titled(given: Any, what: str, is_one: bool) -> list[tuple[str | None, Any]]:
    """List some scenarios, which are given alone, in a list, or by title."""
    if given is None or is_one:
        return [] if given is None else [(None, given)]
    if isinstance(given, Mapping):
        return [(str(title), own) for title, own in given.items()]
    if not isinstance(given, list | tuple):
        raise InputError(f"{what} must be one scenario, a list of them, or a mapping of titles to them.")
    return [(None, own) for own in given]


def _scenarios(model: JointModel, asked: Request) -> list[Scenario]:
    stress, replay = asked.stress, asked.replay
    is_one = hasattr(stress, "items") and any(not hasattr(own, "items") for _, own in stress.items())
    shocks = _titled(stress, "stress", is_one)
    periods = _titled(replay, "replay", isinstance(replay, list | tuple) and any(np.ndim(x) == 0 for x in replay))
    if not shocks and not periods:
        return []
    if not isinstance(model, CopulaModel):
        raise InputError("The bivariate model has no stress tests or replays; use fit_portfolio.")

    found = []
    for title, own in shocks:
        table = what_if.stress(model, own, asked.amounts, asked.options, asked.data)
        named = what_if.named_shocks(own, model.assets, model.currencies)
        changes = {name: float(np.expm1(size / WHOLE[model.units])) for name, size in named.items()}
        # The command line titles a scenario by its shocks, unless it is given a title.
        is_titled = title is not None and title.partition("=")[0].strip() not in map(str, own.keys())
        found.append(Scenario(title if is_titled or "=" not in str(title) else None, changes, None, table))
    for title, period in periods:
        if np.shape(period) != (2,):
            raise InputError(f"Each replay is a first and a last date; got {period!r}.")
        table = what_if.replay(model, period[0], period[1], asked.amounts)
        dates = " to ".join(map(describe_date, period))
        found.append(Scenario(None if title == dates else title, {}, dates, table))
    return found


def _change(model: JointModel, extras: Extras, asked: Request) -> Change | None:
    """Split the change in the one-step VaR since the previous date, by asset, into the market's and the holdings'."""
    amounts, options = asked.amounts, ForecastOptions(1, asked.options.paths, asked.options.seed)
    before = extras.held_before
    if before is None or before.name != amounts.name or not set(before.index[before != 0]) <= set(amounts.index):
        before = amounts
    before, previous = before.reindex(amounts.index, fill_value=0.0), model.table.dropna(how="all").index[-2]

    def parts(held: pd.Series, as_of: Any = None) -> pd.Series:
        found = model.contributions(model.holding(held), asked.levels[0], options, asked.data, as_of)
        return found["value_at_risk"].reindex(amounts.index, fill_value=0.0)

    try:
        then = parts(before, previous)
    except InputError:
        # Something that is held has only one return, or the dates have no order.
        return None
    today = parts(amounts)
    unchanged = today if before.equals(amounts) else parts(before)
    table = pd.DataFrame({"before": then, "market": unchanged - then, "holdings": today - unchanged, "now": today})
    table.index = pd.Index([f"{x} rate" if x in model.codes else x for x in table.index], tupleize_cols=False)
    return Change(previous, table[np.asarray(table.any(axis=1))], not before.equals(amounts))


def _by_currency(model: JointModel, amounts: pd.Series, parts: pd.DataFrame) -> pd.DataFrame | None:
    """Add up what is held in each currency, and the parts of the VaR from its assets' prices and from its rate."""
    if not model.currencies.rates:
        return None
    base = model.currencies.base or "Base"

    def currency(name: Hashable) -> Hashable:
        return name if name in model.currencies.rates else model.currencies.code_of(name) or base

    risk, is_rate = parts["value_at_risk"], np.array([name in model.codes for name in parts.index])
    columns = {"held": amounts, "prices": risk[~is_rate], "from_rate": risk[is_rate]}
    table = pd.DataFrame({title: own.groupby(list(map(currency, own.index))).sum() for title, own in columns.items()})
    table = table.fillna(0.0).assign(total=lambda own: own["prices"] + own["from_rate"])
    table = table[table.any(axis=1)].assign(rate=lambda own: own.index.map(dict(model.quotes.rates)))
    return table.sort_values("total", ascending=False, key=np.abs)


def _events(model: JointModel, asked: Request, events: pd.DataFrame | None) -> pd.DataFrame | None:
    """Add what is held of each event's asset, and that holding's own one-step VaR on the step of its reaction."""
    if events is None or events.empty or not isinstance(model, CopulaModel):
        return events
    positions = {str(name): n for n, name in enumerate(model.members)}
    # The market's events are every asset's too.
    events = events[events["asset"].isin(positions)]
    held = asked.amounts[list(model.members)]
    steps: dict[Hashable, tuple[int, int]] = {}
    for label, own in events.groupby("asset"):
        fit = model.distribution.fits[model.market_count + positions[str(label)]]
        steps |= dict(zip(own.index, reporting.steps_to(fit, own, _LONGEST_LOOK), strict=True))
    horizon = max((step for pair in steps.values() for step in pair if step < _LONGEST_LOOK), default=0) + 1
    # Each asset's quantiles are its forecast volatility times the multiples that its own model gives them today.
    assets = slice(model.market_count, model.market_count + len(held))
    multiples = model.distribution.standard_quantiles(np.array([asked.levels[0], 1 - asked.levels[0]]))[assets]
    covariances = model.distribution.step_covariances(horizon, asked.data)
    moves = multiples.T[:, None] * np.sqrt([np.diag(model.of_series(each))[: len(held)] for each in covariances])
    losses = -(factors_of(held, model.units).to_numpy() * simple_returns(moves, model.units)).min(0)
    at_risk = [
        losses[list(steps[row]), positions[label]].max() if max(steps[row]) < horizon else np.nan
        for row, label in events["asset"].items()
    ]
    return events.assign(held=held.to_numpy()[events["asset"].map(positions)], at_risk=at_risk)
