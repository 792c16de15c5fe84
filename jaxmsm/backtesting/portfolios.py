"""Backtest a portfolio's one-step risk, beside historical simulation, EWMA and DCC."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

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
from jaxmsm.data.series import about, as_series, panel_members
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError, Message, captured, emit_once_each
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.portfolio.assets import Aligned, align
from jaxmsm.portfolio.estimating import fit_joint
from jaxmsm.portfolio.holdings import as_keyword, factors_of, matched
from jaxmsm.portfolio.joint import update_joint
from jaxmsm.portfolio.scenarios import Exposure
from jaxmsm.portfolio.structures import check_has_no_regressors
from jaxmsm.progress import progress_display
from jaxmsm.results.statistics import fz0, risk_test_table
from jaxmsm.text import describe_date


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
    def common(self) -> Int[np.ndarray, " T"]:
        """The rows on which every held asset has a return."""
        return np.flatnonzero(self._held.notna().all(axis=1))

    @cached_property
    def returns(self) -> pd.DataFrame:
        return self._held.iloc[self.common]

    def between(self, first: int, stop: int) -> dict[Hashable, pd.Series]:
        rows = self.aligned.rows
        return {name: own[(first <= rows[name]) & (rows[name] < stop)] for name, own in self.members.items()}

    def windows(self, plan: Plan) -> list[Window]:
        """Lay out the windows, which count the common dates."""
        needed = max(plan.shortest, plan.window if isinstance(plan.window, int) else 0)
        if len(self.common) > needed:
            return plan.windows(len(self.common))
        # The shortest, the last to start and the first to end.
        present = self._held.notna().to_numpy()
        worst = present.sum(0).argmin(), present.argmax(0).argmax(), present[::-1].argmax(0).argmax()
        spans = [_span(self._held.columns[position], self._held.iloc[:, position].dropna()) for position in worst]
        raise InputError(
            f"The held assets have too little common history to backtest: {len(self.common):,} dates, where it needs "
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
    """Fit on all returns before the split, including those of unscored dates, and predict the rest."""
    first, split = panel.common[window.first] if window.first else 0, panel.common[window.split]
    model, extras = fit_joint(panel.between(first, split), spec, data, structure, progress=False)
    amounts = panel.amounts.reindex(pd.Index(model.assets, tupleize_cols=False), fill_value=0.0)
    amounts, known = model.matched(**as_keyword(amounts)), len(model.table)
    # The fits keep their calendars of events, and read the other tables again.
    later = model.sources[-1].terms.schedules(data)[1]
    model = update_joint(model, extras, panel.between(split, panel.common[window.stop - 1] + 1), later)[0]
    holding = model.holding(amounts)
    is_scored = np.isfinite(model.realised(holding)[known:])
    return model.past_risk(holding, levels, known)[is_scored], model.params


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
            task = PortfolioTask(table[window.first : window.stop], window.split - window.first, exposure, levels)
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
    gains = pd.Series(exposure.gains(table[first:]).sum(1), dates[first:])
    losses = scoring.tail_losses(scorable, gains.to_numpy(), plan.alpha)
    unscored = panel.common[-1] + 1 - panel.common[first] - len(gains)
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
        notes=(
            (f"Dates that were not scored, since some held asset has no return: {unscored:,}.",) if unscored else ()
        ),
    )


def _dated(tails: Float[np.ndarray, "T levels 2"], gains: pd.Series) -> pd.DataFrame:
    columns = {"return": gains.to_numpy(), "value_at_risk": tails[:, 0, 0], **shortfall_columns(tails)}
    return pd.DataFrame(columns | {"fz0": fz0(gains.to_numpy(), tails)}, gains.index)
