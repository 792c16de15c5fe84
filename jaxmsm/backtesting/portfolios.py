"""A portfolio's one-step risk out of sample, beside historical simulation, EWMA and DCC."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm.backtesting import scoring
from jaxmsm.backtesting.baselines import chosen_from
from jaxmsm.backtesting.garch import PORTFOLIO_BASELINES, PortfolioTask
from jaxmsm.backtesting.result import MSM, Backtest, Failure, failure_table, shortfall_columns
from jaxmsm.backtesting.windows import Plan, Window
from jaxmsm.data.series import about, as_series, panel_members
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError, muted
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.portfolio.assets import Aligned, align
from jaxmsm.portfolio.estimating import check_options, fit_portfolio
from jaxmsm.portfolio.gains import Exposure
from jaxmsm.portfolio.holdings import as_keyword, factors_of, matched
from jaxmsm.progress import progress_display
from jaxmsm.results.remarks import warn_once
from jaxmsm.results.risk_tests import fz0, risk_test_table
from jaxmsm.terms.registry import READ_AGAIN, settled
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
        """They count the common dates."""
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


def _predict(panel: _Panel, window: Window, levels: list[float], options: Mapping[str, Any]) -> tuple[Tails, pd.Series]:
    """The fit sees every asset's returns before the split, those of dates that are not scored too."""
    first = panel.common[window.first] if window.first else 0
    split = panel.common[window.split]
    book = fit_portfolio(panel.between(first, split), **options)
    amounts = panel.amounts.reindex(pd.Index(book.assets, tupleize_cols=False), fill_value=0.0)
    amounts = book._matched(**as_keyword(amounts))

    later = {keyword: options.get(keyword) for keyword in READ_AGAIN}
    known = len(book._table)
    book = book.update(panel.between(split, panel.common[window.stop - 1] + 1), **later)
    holding = book._holding(amounts)
    is_scored = np.isfinite(book._realised(holding)[known:])
    return book._past_risk(holding, levels, known)[is_scored], book.params


def backtest_portfolio(returns: Any, weights: Any, values: Any, plan: Plan, options: Mapping[str, Any]) -> Backtest:
    # A wrong option would otherwise fail in every window, after the rivals had done their work.
    check_options(options)
    of_fits = {name: value for name, value in options.items() if name not in ("k", "structure")}
    settled(options["k"], {"preset": "forecast", **of_fits})

    panel = _read(returns, weights, values)
    levels = levels_for(plan.alpha)
    windows = panel.windows(plan)
    rivals = chosen_from(plan.baselines, list(PORTFOLIO_BASELINES), list(PORTFOLIO_BASELINES))
    first = windows[0].split
    table = panel.returns.to_numpy()
    dates = panel.returns.index
    units = settle_units(options.get("units"), [own for _, own in panel.returns.iloc[:first].items()])
    options = {**options, "units": units, "cov_type": None, "progress": False}
    factors = factors_of(panel.amounts, units).to_numpy()
    exposure = Exposure(factors, np.zeros(len(factors)), WHOLE[units])

    tails = {model: np.full((len(table) - first, len(levels), 2), np.nan) for model in (MSM, *rivals)}
    failures: list[Failure] = []
    params, cautions = {}, []
    with progress_display("Backtesting", len(windows), plan.progress) as advance:
        for window in windows:
            task = PortfolioTask(table[window.first : window.stop], window.split - window.first, exposure, levels)
            for model, whole in tails.items():
                part = whole[window.split - first : window.stop - first]
                with muted() as raised:
                    try:
                        if model == MSM:
                            part[:], params[window.split] = _predict(panel, window, list(levels), options)
                        else:
                            part[:] = PORTFOLIO_BASELINES[model](task)
                    except (ValueError, RuntimeError) as error:
                        failures.append((model, dates[window.split], str(error)))
                label = f"The refit at {describe_date(dates[window.split])}"
                cautions += [(category, label, message) for category, message in raised]
            advance()
    warn_once(cautions)

    scorable = {model: made for model, made in tails.items() if np.isfinite(made).any()}
    failed = failure_table(failures, list(scorable))
    gains = pd.Series(exposure.gains(table[first:]).sum(1), dates[first:])
    losses = scoring.tail_losses(scorable, gains.to_numpy(), plan.alpha)
    unscored = panel.common[-1] + 1 - panel.common[first] - len(gains)
    return Backtest(
        scores=pd.DataFrame({loss: own.mean() for (loss, _), own in losses.items()}).rename_axis("model"),
        tests=scoring.comparison_table(losses, MSM, plan.seed),
        coverage=scoring.coverage_table(scorable, gains.to_numpy(), plan.alpha),
        risk_tests=risk_test_table(scorable, gains.to_numpy(), plan.alpha, plan.seed),
        forecasts=pd.concat({model: _dated(made, gains) for model, made in scorable.items()}, names=["model"]),
        params=pd.DataFrame(params.values(), dates[list(params)]),
        failures=failed,
        name=f"{len(factors)} assets, {options['structure']} structure",
        alpha=plan.alpha,
        notes=(
            (f"Dates that were not scored, since some held asset has no return: {unscored:,}.",) if unscored else ()
        ),
    )


def _dated(tails: Float[np.ndarray, "T levels 2"], gains: pd.Series) -> pd.DataFrame:
    columns = {"return": gains.to_numpy(), "value_at_risk": tails[:, 0, 0], **shortfall_columns(tails)}
    return pd.DataFrame(columns | {"fz0": fz0(gains.to_numpy(), tails)}, gains.index)
