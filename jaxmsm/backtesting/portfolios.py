"""Backtest a portfolio's risk in its base currency, beside its baselines'.

Every date on which a holding trades is scored. A closed asset's price does not move, though its currency may, and its
next return spans the closure.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.backtesting.baselines import chosen_from
from jaxmsm.backtesting.origins import portfolio_tails
from jaxmsm.backtesting.portfolio_baselines import DEFAULT_BASELINES, LATER_TAILS, PORTFOLIO_BASELINES, PortfolioTask
from jaxmsm.backtesting.result import (
    Backtest,
    Entries,
    Failure,
    LaterRecord,
    comparison_table,
    coverage_table,
    failure_table,
    gain_notes,
    params_table,
    refit_label,
    risk_tables,
    tail_losses,
)
from jaxmsm.backtesting.windows import LaterTails, Periods, Plan, Window
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import dates_of, trading_days_of
from jaxmsm.data.currencies import Currencies, without_currencies
from jaxmsm.data.series import about, as_series, panel_members
from jaxmsm.data.table import Table
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError, Message, captured, emit_once_each
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.model.covariates import with_gaps
from jaxmsm.portfolio.assets import Aligned, align, rows_among
from jaxmsm.portfolio.estimating import fit_joint
from jaxmsm.portfolio.holdings import factors_of, matched
from jaxmsm.portfolio.joint import STALE, beside, update_joint
from jaxmsm.portfolio.scenarios import Exposure
from jaxmsm.portfolio.structures import check_has_no_regressors
from jaxmsm.progress import progress_display
from jaxmsm.results.statistics import risk_test_table
from jaxmsm.text import describe_date, listing

# An asset with fewer returns in a window has no correlations yet, and is left out of that window's model.
_FEWEST_RETURNS = 10
# A net exposure below this share of the gross one is rounding error.
_HEDGED = 1e-9


@dataclass(frozen=True, eq=False)
class _Panel:
    members: Mapping[Hashable, pd.Series]
    amounts: pd.Series  # of the assets that are held and have risk, and then of the cash in each exposed currency
    currencies: Currencies  # with the rates of those alone
    still: Collection[Hashable]  # the members that are cash
    units: str = "fraction"

    @cached_property
    def aligned(self) -> Aligned:
        return align(self.members)

    @cached_property
    def _assets(self) -> pd.DataFrame:
        """The returns of the held assets, on the union of all the members' dates."""
        names = self.amounts.index[: len(self.amounts) - len(self.currencies.rates)]
        positions = [list(self.members).index(name) for name in names]
        return pd.DataFrame(self.aligned.table(self.members)[:, positions], self.aligned.index, names)

    @cached_property
    def _held(self) -> pd.DataFrame:
        """Those returns and then the currencies', which as in a fit move on the dates of the members with risk."""
        if not self.currencies.rates:
            return self._assets
        rows = np.unique(np.concatenate([own for name, own in self.aligned.rows.items() if name not in self.still]))
        moves = {code: np.full(len(self.aligned.index), np.nan) for code in self.currencies.rates}
        for code, returns in self.currencies.returns(self.aligned.index[rows], self.units).items():
            moves[code][rows] = returns
        return beside(self._assets, moves)

    @cached_property
    def exposure(self) -> Exposure:
        factors, names = factors_of(self.amounts, self.units).to_numpy(), self.amounts.index
        places = {code: place for place, code in enumerate(self.currencies.rates, self._assets.shape[1])}
        currencies = np.array([places.get(self.currencies.code_of(name) or "", -1) for name in names])
        return Exposure(factors, np.zeros(len(factors)), WHOLE[self.units], currencies if places else None)

    @cached_property
    def rows(self) -> Int[np.ndarray, " T"]:
        """The rows on which a holding can gain or lose, from the first on which every asset and currency trades."""
        is_open = self._held.notna().to_numpy()
        # A currency that is fully hedged moves nothing while its assets are closed.
        sizes = self.exposure._replace(weights=np.abs(self.exposure.weights)).slopes(is_open)
        has_risk = np.abs(self.exposure.slopes(is_open)) > _HEDGED * sizes
        return np.flatnonzero(has_risk.any(1) & np.maximum.accumulate(is_open.all(1)))

    @cached_property
    def returns(self) -> pd.DataFrame:
        return self._held.iloc[self.rows]

    @cached_property
    def is_workday(self) -> Bool[np.ndarray, " T"]:
        """Which of those rows are whole weekdays, or longer."""
        dates = dates_of(self.returns.index)
        if dates is None or (days := trading_days_of(dates)) > 1:
            return np.ones(len(self.rows), bool)
        return (dates.day_of_week < 5) & (days == 1)

    def between(self, first: int, stop: int, fewest: int) -> dict[Hashable, pd.Series]:
        """Give the returns on some rows, of each asset that has at least `fewest` there."""
        rows = self.aligned.rows
        found = {name: own[(first <= rows[name]) & (rows[name] < stop)] for name, own in self.members.items()}
        return {name: own for name, own in found.items() if own.count() >= fewest}

    @cached_property
    def _has_ended(self) -> pd.Series:
        return self.returns[self.is_workday].iloc[-STALE - 1 :].isna().all() & self.is_workday.any()

    def gains(self, first: int, horizon: int) -> Float[np.ndarray, " n"]:
        """Give the gain of buying before each scored date from `first` on, and holding over `horizon` of them.

        Beyond one step it is NaN if the period runs past the last return of a holding whose returns end early.
        """
        if horizon == 1:
            return self.exposure.gains(np.nan_to_num(self.returns.to_numpy()[first:])).sum(1)
        totals = np.pad(np.nan_to_num(self._held.to_numpy()).cumsum(0), ((1, 0), (0, 0)))
        has_later = np.logical_or.accumulate(self.returns.notna().to_numpy()[::-1])[::-1]
        lasts = self.rows[has_later[:, self._has_ended].all(1)][first + horizon - 1 :]
        gains = self.exposure.gains(totals[lasts + 1] - totals[self.rows[first:][: len(lasts)]]).sum(1)
        return with_gaps(gains, len(self.rows) - first)

    def notes(self, first: int, has_periods: bool) -> Iterator[str]:
        """Describe the closures from the scored date `first` on."""
        if count := self._assets.iloc[self.rows[first:]].isna().any(axis=1).sum():
            effect = "only its currency's gain and risk" if self.currencies.rates else "no gain and no risk"
            yield f"Dates on which some held asset is closed, and so has {effect}: {count:,}."
            if has_periods:
                yield "Beyond one step, every model forecasts as if each holding traded on every date of the window."
        if (has_ended := self._has_ended).any():
            rest = "the rest are scored alone" + ", and only one step ahead" * has_periods
            yield f"The returns of {listing(list(has_ended.index[has_ended]))} end early; {rest}."

    def rate_warnings(self) -> list[Message]:
        """List the warnings about rates that stop early or have gaps, which leave moves out of the gains."""
        index, rates = self.aligned.index, self.currencies
        exposed = replace(rates, quoted={code: code for code in rates.rates})
        return [*rates.stale_warnings(index, list(rates.rates)), *exposed.gap_warnings(index)]

    def windows(self, plan: Plan) -> list[Window]:
        """Lay out the windows. Their lengths count the dates that all held assets share, so that each has enough."""
        needed = max(plan.shortest, plan.window if isinstance(plan.window, int) else 0)
        common = np.flatnonzero(self._assets.iloc[self.rows].notna().all(axis=1))
        if len(common) > needed:
            edges = np.r_[common, len(self.rows)]
            return [Window(*edges[list(window)].tolist()) for window in plan.windows(len(common))]
        # The shortest, the last to start and the first to end.
        present = self._held.notna().to_numpy()
        worst = present.sum(0).argmin(), present.argmax(0).argmax(), present[::-1].argmax(0).argmax()
        spans = [_span(self._held.columns[position], self._held.iloc[:, position].dropna()) for position in worst]
        raise InputError(
            f"The held assets have too little common history to backtest: {len(common):,} dates, where it needs "
            f"over {needed:,}. {'; '.join(dict.fromkeys(spans))}. Leave out the shortest."
        )


def _span(name: Hashable, returns: pd.Series) -> str:
    dates = ", from {} to {}".format(*map(describe_date, returns.index[[0, -1]])) if len(returns) else ""
    return f"{name} has {len(returns):,} returns{dates}"


def _shared_currencies(entries: Entries, names: Sequence[Hashable]) -> Currencies:
    """Read the currencies, which must be the same for every model, since they decide the gains that are scored."""
    # Each fit raises their warnings again.
    with captured(mute=True):
        (reference, first), *others = ((name, Currencies.of(data, names)) for name, (_, data) in entries.items())
    for name, own in others:
        is_same = own.base == first.base and all(own.code_of(asset) == first.code_of(asset) for asset in names)
        if not (
            is_same and pd.DataFrame(own.rates).sort_index(axis=1).equals(pd.DataFrame(first.rates).sort_index(axis=1))
        ):
            raise InputError(
                f"{name} and {reference} differ in their currencies or rates, so they would be scored on different "
                "gains. Give every Spec the same currency, base and fx."
            )
    return first


def _read(panel: Any, weights: Any, values: Any, entries: Entries) -> _Panel:
    members = panel_members(panel)
    for name, member in members.items():
        with about(name):
            members[name] = as_series(member)
    currencies = _shared_currencies(entries, list(members))
    # Cash adds the same interest to the return and to every forecast of it. Its currency still moves.
    still = [name for name, own in members.items() if own.nunique() == 1 and own.count() > 1]
    given = matched(weights, values, list(members), {}, still, currencies)
    amounts = given.to_dict()
    for name in still:
        if code := currencies.code_of(name):
            amounts[code] += amounts[name]
    held = [name for name in members if amounts[name] and name not in still]
    exposed = set(map(currencies.code_of, held))
    codes = [code for code, own in currencies.rates.items() if (amounts[code] or code in exposed) and own.nunique() > 1]
    if not held and not codes:
        raise InputError("Only cash with no risk is held; hold at least one asset.")
    names = pd.Index([*held, *codes], tupleize_cols=False)
    kept = pd.Series([amounts[name] for name in names], names, float, given.name)
    return _Panel(members, kept, currencies.with_only(codes), still)


class _Refit:
    """This is one of our models, fitted on the returns before a window's split and updated with the rest.

    The fit includes the assets that are not held. It keeps any later exchange rates, which only the update reads.
    """

    def __init__(self, panel: _Panel, window: Window, spec: Spec, data: Data, structure: str) -> None:
        first, split = panel.rows[window.first] if window.first else 0, panel.rows[window.split]
        model, extras = fit_joint(panel.between(first, split, _FEWEST_RETURNS), spec, data, structure, progress=False)
        amounts = dict.fromkeys(model.assets, 0.0) | panel.amounts[panel.amounts != 0].to_dict()
        amounts, known = model.matched(**{f"{panel.amounts.name}s": amounts}), len(model.table)
        new = panel.between(split, panel.rows[window.stop - 1] + 1, 1)
        # The fits keep their calendars of events, and read the other tables again.
        later = model.example.terms.schedules(without_currencies(data))[1]
        # An update's warnings are for a live job. Here a holiday at a window's end would pass for a late file.
        with captured(mute=True):
            model = update_joint(model, extras, {name: new[name] for name in model.assets if name in new}, later)[0]
        self.model, self.weights = model, model.holding(amounts).risky

        # Where the window's scored dates lie among the model's.
        self.is_open = model.series_table.notna().to_numpy() & model.exposure(self.weights).is_exposed
        self.dates = known + np.flatnonzero(self.is_open[known:].any(1))
        if panel.currencies.rates:
            scored = panel.returns.iloc[window.split : window.stop, 0]
            self.dates = rows_among(model.table.index, Table.of(scored))
            if (self.dates < 0).any():
                date = describe_date(scored.index[self.dates.argmin()])
                raise InputError(f"Only assets that have no model trade on {date}; leave them out of the panel.")

    @in_float64
    def tails(self, levels: Sequence[float]) -> Tails:
        """Give the one-step risk of the holdings that trade on each scored date."""
        is_open, first = np.ones_like(self.is_open), self.dates[0]
        is_open[self.dates] = self.is_open[self.dates]
        exposure, markets = self.model.source_exposure(self.weights), (self.model.market_count, 0)
        return self.model.distribution.tails(exposure, levels, first, np.pad(is_open, ((0, 0), markets)))[
            self.dates - first
        ]

    def later_tails(self, periods: Periods) -> LaterTails:
        return portfolio_tails(self.model, self.weights, self.dates, periods)


def backtest_portfolio(
    returns: Any, weights: Any, values: Any, entries: Entries, is_named: bool, plan: Plan, structure: str
) -> Backtest:
    # A wrong option would otherwise fail in every window, after the baselines had done their work.
    for spec, data in entries.values():
        check_has_no_regressors(data, spec)
        settle(spec, without_currencies(data))
    panel, levels = _read(returns, weights, values, entries), levels_for(plan.alpha)
    windows = panel.windows(plan)
    baselines = chosen_from(plan.baselines, list(PORTFOLIO_BASELINES), DEFAULT_BASELINES)
    first, dates = windows[0].split, panel.returns.index

    stated = {spec.units for spec, _ in entries.values()} - {None}
    if len(stated) > 1:
        raise InputError("The Specs state different units for the same returns; give them one.")
    held = [own for name, own in panel.returns.iloc[:first].items() if name in panel.members]
    with_risk = (own for name, own in panel.between(0, panel.rows[first], 2).items() if name not in panel.still)
    panel = replace(panel, units=settle_units(next(iter(stated), None), held or list(with_risk)))
    entries = {name: (spec.replace(units=panel.units, cov_type=None), data) for name, (spec, data) in entries.items()}
    table, later = panel.returns.to_numpy(), LaterRecord(plan, dates, first)

    tails = {name: np.full((len(table) - first, len(levels), 2), np.nan) for name in (*entries, *baselines)}
    params: dict[str, dict[int, Any]] = {name: {} for name in entries}
    failures: list[Failure] = []
    raised = panel.rate_warnings()
    with progress_display("Backtesting", len(windows), plan.progress) as advance:
        for window in windows:
            rows, split = slice(window.first, window.stop), window.split - window.first
            task = PortfolioTask(table[rows], split, panel.exposure, levels, panel.is_workday[rows])
            for name, whole in tails.items():
                part = whole[window.split - first : window.stop - first]
                with captured(mute=True) as own:
                    try:
                        if name in entries:
                            refit = _Refit(panel, window, *entries[name], structure)
                            part[:], params[name][window.split] = refit.tails(list(levels)), refit.model.params
                            later.attempt(name, window, refit.later_tails)
                        else:
                            part[:] = PORTFOLIO_BASELINES[name](task)
                            later.attempt(name, window, partial(LATER_TAILS[name], task))
                    except (ValueError, RuntimeError) as error:
                        failures.append((name, dates[window.split], str(error)))
                raised += [message.about(refit_label(name, dates[window.split])) for message in own]
            advance()
    emit_once_each(raised)

    scorable = {model: made for model, made in tails.items() if np.isfinite(made).any()}
    failed, gains = failure_table(failures, entries, scorable), panel.gains(first, 1)
    losses, codes = tail_losses(scorable, gains, plan.alpha), list(panel.currencies.rates)
    test = Backtest(
        scores=pd.DataFrame({loss: own.mean() for (loss, _), own in losses.items()}).rename_axis("model"),
        tests=comparison_table(losses, next(iter(entries)), plan.seed),
        coverage=coverage_table(scorable, gains, plan.alpha),
        risk_tests=risk_test_table(scorable, gains, plan.alpha, plan.seed),
        forecasts=pd.concat(risk_tables(scorable, pd.Series(gains, dates[first:])), names=["model"]),
        params=params_table(
            {name: pd.DataFrame(own.values(), dates[list(own)]) for name, own in params.items()}, is_named
        ),
        failures=failed,
        name=f"{len(held)} assets{f' with {listing(codes)}' if codes else ''}, {structure} structure",
        alpha=plan.alpha,
        notes=(*panel.notes(first, later.periods is not None), *gain_notes(scorable)),
    )
    return later.added_to(test, scorable, partial(panel.gains, first))
