"""Backtest a portfolio's one-step risk, beside historical simulation, EWMA and DCC.

Every date on which a holding trades is scored. A closed asset gains nothing, and its next return spans the closure.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.backtesting import scoring
from jaxmsm.backtesting.baselines import PORTFOLIO_BASELINES, PortfolioTask, chosen_from
from jaxmsm.backtesting.result import (
    Backtest,
    Entries,
    Failure,
    failure_table,
    params_table,
    refit_label,
    shortfall_columns,
)
from jaxmsm.backtesting.windows import Plan, Window
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import dates_of, trading_days_of
from jaxmsm.data.series import about, as_series, panel_members
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError, Message, captured, emit_once_each
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.portfolio.assets import Aligned, align
from jaxmsm.portfolio.estimating import fit_joint
from jaxmsm.portfolio.holdings import as_keyword, factors_of, matched
from jaxmsm.portfolio.joint import STALE, update_joint
from jaxmsm.portfolio.scenarios import Exposure
from jaxmsm.portfolio.structures import CopulaModel, check_has_no_regressors
from jaxmsm.progress import progress_display
from jaxmsm.results.statistics import fz0, risk_test_table
from jaxmsm.text import describe_date, listing

# An asset with fewer returns in a window has no correlations yet, and is left out of that window's model.
_FEWEST_RETURNS = 10


@dataclass(frozen=True, eq=False)
class _Panel:
    members: Mapping[Hashable, pd.Series]
    amounts: pd.Series  # of the assets that are held, and have risk

    @cached_property
    def aligned(self) -> Aligned:
        return align(self.members)

    @cached_property
    def _held(self) -> pd.DataFrame:
        positions = [list(self.members).index(name) for name in self.amounts.index]
        return pd.DataFrame(self.aligned.table(self.members)[:, positions], self.aligned.index, self.amounts.index)

    @cached_property
    def rows(self) -> Int[np.ndarray, " T"]:
        """The rows on which a held asset has a return, from the first on which all have."""
        is_open = self._held.notna().to_numpy()
        return np.flatnonzero(is_open.any(1) & np.maximum.accumulate(is_open.all(1)))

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

    def notes(self, first: int) -> Iterator[str]:
        """Describe the closures from the scored date `first` on."""
        is_closed = self.returns.iloc[first:].isna()
        if count := is_closed.any(axis=1).sum():
            yield f"Dates on which some held asset is closed, and so has no gain and no risk: {count:,}."
        has_ended = self.returns[self.is_workday].iloc[-STALE - 1 :].isna().all() & self.is_workday.any()
        if has_ended.any():
            yield f"The returns of {listing(list(has_ended.index[has_ended]))} end early; the rest are scored alone."

    def windows(self, plan: Plan) -> list[Window]:
        """Lay out the windows. Their lengths count the dates that all held assets share, so that each has enough."""
        needed = max(plan.shortest, plan.window if isinstance(plan.window, int) else 0)
        common = np.flatnonzero(self.returns.notna().all(axis=1))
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


def _read(panel: Any, weights: Any, values: Any) -> _Panel:
    members = panel_members(panel)
    for name, member in members.items():
        with about(name):
            members[name] = as_series(member)
    # Cash adds the same interest to the return and to every forecast of it.
    still = [name for name, own in members.items() if own.nunique() == 1 and own.count() > 1]
    amounts = matched(weights, values, list(members), {}, still)
    return _Panel(members, amounts[[bool(amount) and name not in still for name, amount in amounts.items()]])


def _predict(
    panel: _Panel, window: Window, levels: list[float], spec: Spec, data: Data, structure: str
) -> tuple[Tails, dict[str, float]]:
    """Fit on the returns before the split, including those of assets that are not held, and predict the rest."""
    first, split = panel.rows[window.first] if window.first else 0, panel.rows[window.split]
    model, extras = fit_joint(panel.between(first, split, _FEWEST_RETURNS), spec, data, structure, progress=False)
    amounts = panel.amounts.reindex(pd.Index(model.assets, tupleize_cols=False), fill_value=0.0)
    amounts, known = model.matched(**as_keyword(amounts)), len(model.table)
    new = panel.between(split, panel.rows[window.stop - 1] + 1, 1)
    # The fits keep their calendars of events, and read the other tables again.
    later = model.example.terms.schedules(data)[1]
    # An update's warnings are for a live job. Here a holiday at a window's end would pass for a late file.
    with captured(mute=True):
        model = update_joint(model, extras, {name: new[name] for name in model.assets if name in new}, later)[0]
    return _live_risk(model, model.holding(amounts).risky, levels, known), model.params


@in_float64
def _live_risk(model: CopulaModel, weights: Float[np.ndarray, " N"], levels: list[float], first: int) -> Tails:
    """Give the risk of the holdings that trade on each date from `first` on, leaving out dates when none does."""
    betas = model.distribution.betas
    markets = len(betas) - len(weights), 0
    is_open = model.table.notna().to_numpy() & (weights != 0)
    is_scored = is_open.any(1)
    exposure = Exposure(np.pad(weights, markets), betas, WHOLE[model.units])
    tails = model.distribution.tails(exposure, levels, first, np.pad(is_open | ~is_scored[:, None], ((0, 0), markets)))
    return tails[is_scored[first:]]


def backtest_portfolio(
    returns: Any, weights: Any, values: Any, entries: Entries, is_named: bool, plan: Plan, structure: str
) -> Backtest:
    # A wrong option would otherwise fail in every window, after the baselines had done their work.
    for spec, data in entries.values():
        check_has_no_regressors(data, spec)
        settle(spec, data)
    panel, levels = _read(returns, weights, values), levels_for(plan.alpha)
    windows = panel.windows(plan)
    baselines = chosen_from(plan.baselines, list(PORTFOLIO_BASELINES), list(PORTFOLIO_BASELINES))
    first, table, dates = windows[0].split, panel.returns.to_numpy(), panel.returns.index

    stated = {spec.units for spec, _ in entries.values()} - {None}
    if len(stated) > 1:
        raise InputError("The Specs state different units for the same returns; give them one.")
    units = settle_units(next(iter(stated), None), [own for _, own in panel.returns.iloc[:first].items()])
    entries = {name: (spec.replace(units=units, cov_type=None), data) for name, (spec, data) in entries.items()}
    factors = factors_of(panel.amounts, units).to_numpy()
    exposure = Exposure(factors, np.zeros(len(factors)), WHOLE[units])

    tails = {name: np.full((len(table) - first, len(levels), 2), np.nan) for name in (*entries, *baselines)}
    params: dict[str, dict[int, Any]] = {name: {} for name in entries}
    failures: list[Failure] = []
    raised: list[Message] = []
    with progress_display("Backtesting", len(windows), plan.progress) as advance:
        for window in windows:
            rows = slice(window.first, window.stop)
            task = PortfolioTask(table[rows], window.split - window.first, exposure, levels, panel.is_workday[rows])
            for name, whole in tails.items():
                part = whole[window.split - first : window.stop - first]
                with captured(mute=True) as own:
                    try:
                        if name in entries:
                            part[:], params[name][window.split] = _predict(
                                panel, window, list(levels), *entries[name], structure
                            )
                        else:
                            part[:] = PORTFOLIO_BASELINES[name](task)
                    except (ValueError, RuntimeError) as error:
                        failures.append((name, dates[window.split], str(error)))
                raised += [message.about(refit_label(name, dates[window.split])) for message in own]
            advance()
    emit_once_each(raised)

    scorable = {model: made for model, made in tails.items() if np.isfinite(made).any()}
    failed = failure_table(failures, entries, scorable)
    gains = pd.Series(exposure.gains(np.nan_to_num(table[first:])).sum(1), dates[first:])
    losses = scoring.tail_losses(scorable, gains.to_numpy(), plan.alpha)
    return Backtest(
        scores=pd.DataFrame({loss: own.mean() for (loss, _), own in losses.items()}).rename_axis("model"),
        tests=scoring.comparison_table(losses, next(iter(entries)), plan.seed),
        coverage=scoring.coverage_table(scorable, gains.to_numpy(), plan.alpha),
        risk_tests=risk_test_table(scorable, gains.to_numpy(), plan.alpha, plan.seed),
        forecasts=pd.concat({model: _dated(made, gains) for model, made in scorable.items()}, names=["model"]),
        params=params_table(
            {name: pd.DataFrame(own.values(), dates[list(own)]) for name, own in params.items()}, is_named
        ),
        failures=failed,
        name=f"{len(factors)} assets, {structure} structure",
        alpha=plan.alpha,
        notes=tuple(panel.notes(first)),
    )


def _dated(tails: Float[np.ndarray, "T levels 2"], gains: pd.Series) -> pd.DataFrame:
    columns = {"return": gains.to_numpy(), "value_at_risk": tails[:, 0, 0], **shortfall_columns(tails)}
    return pd.DataFrame(columns | {"fz0": fz0(gains.to_numpy(), tails)}, gains.index)
