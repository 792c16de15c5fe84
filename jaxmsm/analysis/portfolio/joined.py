"""`fit_portfolio`: each asset's own MSM, joined by a copula."""

from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.fitting import fit_many
from jaxmsm.analysis.intake.units import settle_units, simple_returns
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.portfolio import cash
from jaxmsm.analysis.portfolio.assets import given_members, new_members
from jaxmsm.analysis.portfolio.book import Book, Weights
from jaxmsm.analysis.portfolio.calendars import check_overlap
from jaxmsm.analysis.progress import progress_display
from jaxmsm.analysis.result import FitResult
from jaxmsm.analysis.summary import Summary, model_name, report
from jaxmsm.errors import ConvergenceWarning, DataWarning, InputError, warn
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.io.fits.joint import encode_copula, encode_weights
from jaxmsm.io.fits.saved import write_fits
from jaxmsm.io.holdings.labels import is_cash
from jaxmsm.io.text import listing
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import MAX_ASSET_STEPS
from jaxmsm.multivariate.copula import Copula, fit_copula
from jaxmsm.multivariate.margins import Grid, Quantiles
from jaxmsm.multivariate.scenarios import Scenarios, TailDraws, tail
from jaxmsm.multivariate.target import Square, normalised
from jaxmsm.parallel.scheduler import on_every_core

# Draws for each past date, and the most draws times assets that are held at once.
_PAST_PATHS, _BATCH_NUMBERS, _SCENARIO_NUMBERS = 2048, 2**18, 2**22
_DATES_AT_ONCE = 64
# Quasi-random draws in the tail gain nothing beyond this many.
_MOST_SCENARIOS = 2**18


class PortfolioResult(Book):
    """Made by `fit_portfolio`, `load` and `update`, not directly. It never changes."""

    def __init__(self, margins: PanelResult, copula: Copula, units: str) -> None:
        self.margins, self._copula, self.units = margins, copula, units

    def __repr__(self) -> str:
        return f"<PortfolioResult: {len(self._fits)} assets, {len(self.failed)} failed>"

    @cached_property
    def _fits(self) -> dict[Hashable, FitResult]:
        return {name: fit for name, fit in self.margins.items() if fit._estimate.is_usable}

    @cached_property
    def _members(self) -> Mapping[Hashable, pd.Series]:
        return {name: fit.returns for name, fit in self._fits.items()}

    @property
    def _title(self) -> str:
        return f"{len(self._fits)} assets, joined by a Student-t copula with DCC correlations"

    @property
    def assets(self) -> list[Hashable]:
        return list(self.margins)

    @property
    def failed(self) -> dict[Hashable, str]:
        known = self._fits.keys() | self._interest.keys()
        return {name: fit.message for name, fit in self.margins.items() if name not in known}

    @cached_property
    def _interest(self) -> dict[Hashable, float]:
        return cash.interest_rates(self.margins, self.units)

    @property
    def params(self) -> pd.Series:
        """The copula's. Each asset's are in `margins`."""
        return pd.Series({name: getattr(self._copula, name) for name in ("a", "b", "nu")}, name="params")

    @cached_property
    def _pits(self) -> Float[np.ndarray, "T N"]:
        pits = on_every_core(attrgetter("pit"), self._fits.values())
        return self._aligned.table(dict(zip(self._fits, pits, strict=True)))

    @cached_property
    def _ending(self) -> Square:
        return deque(self._copula.states(self._pits), 1)[0]

    @cached_property
    def _scores(self) -> Float[np.ndarray, " T"]:
        own = self._aligned.table({name: fit.log_scores for name, fit in self._fits.items()})
        return np.where(np.isnan(own).all(1), np.nan, np.nansum(own, 1) + self._copula.log_densities(self._pits))

    @property
    def log_scores(self) -> pd.Series:
        """The joint log predictive density of each date's returns."""
        return pd.Series(self._scores, self._table.index, name="log_score", copy=True)

    @property
    def loglikelihood(self) -> float:
        return float(np.nansum(self._scores))

    def _covariances(self, horizon: int, variance_x: Any) -> Iterator[Square]:
        forecasts = (fit.forecast(horizon, variance_x=variance_x) for fit in self._fits.values())
        scales = np.array([forecast.volatility.iloc[0] for forecast in forecasts]).T
        return (self._copula.ahead(self._ending, step) * np.outer(own, own) for step, own in enumerate(scales))

    def _held(self, weights: Weights) -> list[Hashable]:
        return [name for name, weight in zip(self._fits, weights, strict=True) if weight]

    def _scenarios(self, weights: Weights, alpha: float, outlook: Outlook, variance_x: Any) -> Iterator[Scenarios]:
        grid, names, held = Grid(self._copula.nu), self._held(weights), weights != 0
        if len(names) * outlook.horizon > MAX_ASSET_STEPS:
            raise InputError(
                f"The limit for {len(names):,} held assets is a horizon of {MAX_ASSET_STEPS // len(names):,}; got "
                f"{outlook.horizon:,}."
            )
        # Float32 is far finer than a simulated quantile, and halves the table.
        tables = np.zeros((outlook.horizon - 1, len(names), len(grid.chances)), np.float32)
        ranks, first, given = (grid.chances * outlook.paths).astype(int), [], {"variance_x": variance_x}
        for position, fit in enumerate(self._fits[name] for name in names):
            first.append(Quantiles(fit._next_law(given, outlook.horizon)).at(np.zeros(1, int), grid.chances)[0])
            seed = int(np.random.SeedSequence([outlook.seed, position]).generate_state(1)[0] // 2)
            later = islice(fit._sums_ahead(outlook.horizon, outlook.paths, seed, given), 1, None) if len(tables) else ()
            for step, sums in enumerate(later):
                tables[step, position] = np.sort(sums)[ranks]

        paths = min(outlook.paths, _MOST_SCENARIOS, max(_SCENARIO_NUMBERS // len(names), 4 * _PAST_PATHS))
        draws, total = TailDraws.of(len(names), grid.nu, paths, alpha, outlook.seed), np.zeros((len(names),) * 2)
        covariances = self._covariances(outlook.horizon, variance_x)
        for table, covariance in zip(chain([first], tables), covariances, strict=True):
            total = total + covariance[np.ix_(held, held)]
            gains = simple_returns(np.asarray(table, float), self.units) * weights[held, None]
            yield Scenarios(grid.gains(gains[None], normalised(total)[None], draws)[0].T, draws.chances)

    def _tails(self, weights: Weights, alpha: float) -> Float[np.ndarray, "T 2"]:
        grid, names, block = Grid(self._copula.nu), self._held(weights), np.ix_(weights != 0, weights != 0)
        margins, draws = (
            [Quantiles(self._fits[name]._laws()) for name in names],
            TailDraws.of(len(names), grid.nu, _PAST_PATHS, alpha, 0),
        )
        states, tails = (normalised(state[block]) for state in self._copula.states(self._pits)), []
        firsts, batch = range(0, len(self._table), _DATES_AT_ONCE), max(1, _BATCH_NUMBERS // draws.rest.size)
        with progress_display("Risk at each date", len(firsts), None) as advance:
            for first in firsts:
                dates = np.arange(first, min(first + _DATES_AT_ONCE, len(self._table)))
                # On its holiday, an asset's law is that of its next return.
                rows = (np.searchsorted(self._aligned.rows[name], dates) for name in names)
                tables = np.stack([own.at(row, grid.chances) for own, row in zip(margins, rows, strict=True)], 1)
                gains = simple_returns(tables, self.units) * weights[weights != 0, None]
                for part in np.split(gains, range(batch, len(gains), batch)):
                    outcomes = grid.gains(part, np.array(list(islice(states, len(part)))), draws)
                    tails.append(tail(outcomes.sum(1), draws.chances, alpha))
                advance()
        return np.concatenate(tails)

    def _paths(self) -> dict[str, pd.DataFrame]:
        size = len(self._fits)
        means = [
            (normalised(state).sum() - size) / max(size * (size - 1), 1) for state in self._copula.states(self._pits)
        ]
        return {"Mean correlation": pd.DataFrame({"correlation": means[:-1]}, self._table.index)}

    def summary(self) -> Summary:
        others = [f"{name} ({fit.status})" for name, fit in self._fits.items() if fit.status != "converged"]
        facts = {
            "Margins": model_name(next(iter(self._fits.values()))._estimate),
            "Dates": f"{len(self._table):,}",
            "Units": self.units,
        }
        notes = [f"{name} has no model, and cannot be held: {reason}" for name, reason in self.failed.items()]
        notes += [f"Held as cash, with no risk: {listing(list(self._interest))}."] * bool(self._interest)
        notes += self._doubts
        notes += [f"These margins are not at a maximum: {listing(others)}."] * bool(others)
        return report(self._title, facts, self.params.rename("estimate").rename_axis("parameter").to_frame(), notes)

    def update(self, new_rows: Any, *given: Any, **named: Any) -> "PortfolioResult":
        """A new result that has also seen `new_rows`, with any other data as in `PanelResult.update`."""
        members = given_members(new_rows, self.assets)
        later_returns = new_members(members, self.assets, [*self.failed, *self._interest])
        margins = self.margins.update(later_returns, *given, **named)
        return self._with(cash.without_moved_cash(margins, members, self.units))

    def _with(self, margins: PanelResult) -> "PortfolioResult":
        later = PortfolioResult(margins, self._copula, self.units)
        later._continue_from(self)
        return later

    def _with_events(self, events: Any) -> "PortfolioResult":
        return self if events is None else self._with(self.margins._with_events(events))

    def save(self, path: PathLike, *, weights: Any = None) -> None:
        """Write the margins and the copula to one file, atomically. `jaxmsm.load` reads it back.

        weights: to keep with it, in place of any that it was loaded with.
        """
        entry = encode_copula(self._copula, self.units) | encode_weights(self._weights_to_save(weights))
        write_fits(path, self.margins._records(), True, {"portfolio": entry}, self._origin)


def fit_portfolio(panel: Any, k: int = 8, *, units: str | None = None, **options: Any) -> PortfolioResult:
    """Fit each asset's log returns with the forecast preset, and join them by a t copula with dynamic correlations.

    units: "percent" or "fraction". By default it is judged from the returns' size.
    Other keywords go to `fit_many`, among them any other data, `output`, `progress` and `client`.
    """
    if str(options.get("mean")) == "ar" or any(options.get(name) is not None for name in ("x", "lags")):
        raise InputError("A portfolio's margins take no lags or regressors; use mean='constant' or 'zero'.")
    options.setdefault("preset", "forecast")
    margins = cash.constants_unfitted(fit_many(panel, k, units=units, **options))
    usable = {name: fit for name, fit in margins.items() if fit._estimate.is_usable}
    if not usable:
        name, fit = next(iter(margins.items()))
        raise InputError(f"No asset could be fitted. {name}: {fit.message}")
    units = settle_units(units, [fit.returns for fit in usable.values()])
    margins = margins._with({name: replace(fit._estimate, units=units) for name, fit in margins.items()})

    book = PortfolioResult(margins, Copula(0, 0, np.inf, np.eye(0)), units)
    if book.failed:
        warn(f"{listing(list(book.failed))} could not be fitted, and cannot be held; see `failed`.", DataWarning)
    if still := [name for name in book._interest if not is_cash(str(name))]:
        warn(
            f"{listing(still)} never moves, and is held as cash, with no risk. If it is cash, put that word in its "
            "name; if it is a stale price, leave it out.",
            DataWarning,
        )
    check_overlap(book._table)
    book._warn_of_doubts()
    book._copula, converged = fit_copula(book._pits)
    if not converged:
        warn("The copula's optimiser stopped short of a maximum, so the correlations may be off.", ConvergenceWarning)
    return book
