"""Compute the joint distribution of several fitted series under a copula, at past dates and ahead."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, islice, starmap
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.inference.risk import Predictions
from jaxmsm.inference.variance import FORECAST_PATHS, ForecastOptions, from_origin
from jaxmsm.limits import MAX_ASSET_STEPS
from jaxmsm.model.covariates import REGRESSORS, Covariates, Sample
from jaxmsm.model.observation import to_come
from jaxmsm.portfolio.copula import Copula, Square, fit_copula, leaders, normalised
from jaxmsm.portfolio.history import Findings, History, common_scales
from jaxmsm.portfolio.lead import INTERVAL, SPILLOVER_DECAY
from jaxmsm.portfolio.margins import Margin
from jaxmsm.portfolio.market import Dispersion, Jumps, Market, diluted, log_densities
from jaxmsm.portfolio.scenarios import (
    Exposure,
    Knots,
    Scenarios,
    Spillover,
    TailDraws,
    cumulated,
    in_batches,
    joint_sums,
    tails_by_date,
)
from jaxmsm.progress import progress_display
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.forecasts import Earlier
from jaxmsm.terms.events import Events
from jaxmsm.terms.time_of_day import TimeOfDay, expected_over_actual

T = TypeVar("T")
Chosen = Int[np.ndarray, " m"]  # positions among the sources
Dates = Int[np.ndarray, " n"]  # and among the portfolio's dates
Table = Float[np.ndarray, "m K"]  # their returns, at the knots
# At each step ahead: the multiplier of each source's shock, and their correlations.
Ahead = tuple[Float[np.ndarray, "horizon M"], Float[np.ndarray, "horizon M M"]]

# Quasi-random draws in the tail gain nothing beyond the maximum. A large portfolio gets fewer, to bound its memory.
_MIN_SCENARIOS, _MAX_SCENARIOS, _SCENARIO_NUMBERS = 2**13, 2**18, 2**22
_FACTOR_NUMBERS = 2**23  # in the Cholesky factors of one batch of dates
_MIN_TABULATED_PATHS = 20_000
# Sources that are this closely correlated share their random numbers, or their jumps on the date of an event.
_SAME_DRAWS, _SAME_JUMPS = 0.98, 0.95
_YEAR = 250  # dates
MARKET = "market"


class Closings(NamedTuple):
    """This is what closing times and holidays do to each source, before each date and after the last."""

    means: Float[np.ndarray, "T+1 M"]
    holidays: Float[np.ndarray, "T+1 M"]  # the multiplier of the shock for the dates that it has missed
    scales: Float[np.ndarray, "T+1 M"]  # that, times the one for the volatility that spills over from later markets
    markets: Int[np.ndarray, " M"]  # sources with one number share their holidays
    weights: Float[np.ndarray, "M K"]  # as in a `Spillover`
    by_interval: Float[np.ndarray, "intervals K M"]  # its slopes, which are estimated again at intervals

    def until(self, dates: int) -> Self:
        rows = slice(dates + 1)
        return self._replace(means=self.means[rows], holidays=self.holidays[rows], scales=self.scales[rows])

    def scales_ahead(self, date: int, horizon: int) -> Float[np.ndarray, "horizon M"]:
        """Forecast the multipliers from before a date. A holiday's lasts one step, and a spillover fades."""
        later = (self.scales[date] / self.holidays[date]) ** (SPILLOVER_DECAY ** np.arange(1, horizon))[:, None]
        return np.vstack([self.scales[date], later])

    def slopes_before(self, date: int) -> Float[np.ndarray, "K M"]:
        return self.by_interval[date % len(self.means) // INTERVAL]

    @property
    def slopes(self) -> Float[np.ndarray, "K M"]:
        return self.slopes_before(-1)


def _content(tree: Any) -> Hashable:
    """Give a key that is equal for two trees of the same arrays."""
    return tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


@dataclass(eq=False)
class JointDistribution:
    """This is the joint distribution of the assets, or of a market and their residuals, and of any currencies."""

    fits: Sequence[Fitted]
    rows: Sequence[Int[np.ndarray, " own"]]  # where each source's returns lie among the dates
    dates: int
    given_copula: Copula | None  # None, to estimate it
    betas: Float[np.ndarray, " M"]
    assets: range  # their places among the sources
    closings: Closings | None
    earlier: Findings | None  # of the distribution before an update, or of any other

    def __post_init__(self) -> None:
        self.constants = np.array([fit.estimate.params.get("mu", 0.0) for fit in self.fits])
        self.history = History(self.fits, self.rows, self.dates, self.closings and self.closings.scales, self.earlier)
        self._latest: dict[Hashable, tuple[Hashable, Any]] = {}

    def _remembered(self, what: Hashable, given: Hashable, work: Callable[[], T]) -> T:
        """Keep the latest result of each kind with what it was `given`, since one report asks for it many times."""
        if (latest := self._latest.get(what)) is None or latest[0] != given:
            self._latest[what] = latest = given, work()
        return cast(T, latest[1])

    def until(self, dates: int) -> Self:
        """Give the distribution as it stood after some of the dates, with the same parameters."""
        return self if dates == self.dates else self._remembered("until", dates, partial(self._until, dates))

    def _until(self, dates: int) -> Self:
        counts = [int(np.searchsorted(own, dates)) for own in self.rows]
        closings = self.closings and self.closings.until(dates)
        return replace(
            self,
            fits=list(map(Earlier.of, self.fits, counts)),
            rows=[own[:count] if count else np.zeros(1, int) for own, count in zip(self.rows, counts, strict=True)],
            dates=dates,
            given_copula=self.copula,
            closings=closings,
            earlier=self.history.findings,
        )

    @cached_property
    def copula(self) -> Copula:
        if self.given_copula is not None:
            return self.given_copula
        copula, converged = fit_copula(self.pits, has_market=self.assets.start > 0)
        if not converged:
            message = "The copula's optimiser stopped short of a maximum, so the correlations may be off."
            warn("copula_not_converged", ConvergenceWarning, message)
        return copula

    def _data_of(self, position: int, horizon: int, data: Data) -> Data:
        """Pick one source's data for the steps ahead. With its regressors at zero, its return is its own shock."""
        fit, names = self.fits[position], [self.fits[n].name for n in self.assets] if data else []
        if position < self.assets.start:
            return fit.terms.for_market(data, names)
        own = fit.terms.for_series(data, fit.name, names) if position in self.assets else {}
        zeros = dict.fromkeys(fit.structure.regression.regressors, np.zeros(horizon))
        return {**own, REGRESSORS: zeros} if zeros else own

    def _ahead(self, position: int, horizon: int, data: Data, may_guess: bool = False) -> Covariates:
        return self.fits[position].ahead(horizon, self._data_of(position, horizon, data), may_guess)

    def _next(self, position: int, ahead: Covariates) -> Predictions:
        """Predict a source's next return, from what its terms read on the steps ahead."""
        origin = self.fits[position].ending[0]
        step = Sample(np.full(1, np.nan), to_come(origin.model, ahead, 1))[:1]
        return self._remembered(("next", position), _content(step), lambda: Predictions.of(origin, step)[0])

    def spillover(self, date: int = -1) -> Spillover | None:
        """Give the lead as it stands before a date, by default the next."""
        closings = self.closings
        return closings and Spillover(closings.means[date], closings.weights, closings.slopes_before(date))

    @cached_property
    def _scales(self) -> Float[np.ndarray, "T+1 M"]:
        """The multiplier of each source's shock for its closing time and its holidays."""
        return self.closings.scales if self.closings else np.broadcast_to(1.0, (self.dates + 1, len(self.fits)))

    def _after_holidays(self, date: int, matrix: Square) -> Square:
        """Dilute the sources' correlations for the news that some have missed, which the others have seen already."""
        if self.closings is None or self.closings.holidays[date].max() == 1:
            return matrix
        return diluted(
            matrix, 1 / self.closings.holidays[date], self.closings.markets[:, None] == self.closings.markets
        )

    def _multipliers_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        """Compute the multiplier of each source's shock at each step ahead."""
        return self.closings.scales_ahead(-1, horizon) if self.closings else np.ones((horizon, len(self.fits)))

    def _states(self, first: int = 0) -> Iterator[Square]:
        """Give the copula's matrix at each date from `first` on."""
        return map(self._after_holidays, range(first, self.dates), self.copula.states(self.pits, first))

    def _correlations_ahead(self, horizon: int) -> Iterator[Square]:
        yield self._after_holidays(-1, self.copula.ahead(self._ending, 0))
        yield from (self.copula.ahead(self._ending, step) for step in range(1, horizon))

    def steps_from(self, dates: Dates, horizon: int, known: Sequence[Covariates]) -> Iterator[Ahead]:
        """Yield the steps ahead as they stood before some dates. `known` has each source's covariates, by date."""
        states = compress(self.copula.states(self.pits, dates[0]), np.isin(range(dates[0], dates[-1] + 1), dates))
        for date, state in zip(dates, states, strict=True):
            correlations = np.array([self.copula.ahead(state, step) for step in range(horizon)])
            correlations[0] = self._after_holidays(date, correlations[0])
            scales = self.closings.scales_ahead(date, horizon) if self.closings else np.ones((horizon, len(self.fits)))
            yield scales, correlations

    def _multiplier(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        """Compute the multiplier of a source's shock on the given dates."""
        return self._scales[dates, position]

    def margin(self, position: int, dates: Dates) -> Margin:
        """Return a source's distribution on some dates. On its holidays, use that of its next return."""
        rows = np.searchsorted(self.rows[position], dates)
        return self._own_margin(position, rows, self._multiplier(position, dates))

    @in_float64
    def _own_margin(self, position: int, rows: Int[np.ndarray, " n"], multipliers: Any = 1.0) -> Margin:
        following = None
        if rows.max() == len(self.rows[position]):
            ahead = partial(self._ahead, position, 1, {}, may_guess=True)
            following = self._next(position, self._remembered(("guess", position), None, ahead))
        return self.history.margin(position, rows, multipliers, following)

    def _by_date(self, columns: Sequence[Any]) -> Float[np.ndarray, "T M"]:
        table = np.full((self.dates, len(columns)), np.nan)
        for position, (rows, column) in enumerate(zip(self.rows, columns, strict=True)):
            table[rows, position] = column
        return table

    @property
    def pits(self) -> Float[np.ndarray, "T M"]:
        return self.history.plain_pits

    def _shocks(self) -> Float[np.ndarray, "T M"]:
        return self._by_date([fit.predictions.returns - fit.predictions.means for fit in self.fits])

    def log_scores(self) -> Float[np.ndarray, " T"]:
        shocks, own = self._shocks(), self._by_date([fit.log_scores for fit in self.fits])
        for position in np.flatnonzero((self._scales != 1).any(0)).tolist():
            if len(dates := np.flatnonzero((self._scales[:-1, position] != 1) & np.isfinite(own[:, position]))):
                own[dates, position] = self.margin(position, dates).cdf_and_log_pdf(shocks[dates, position])[1]
        return np.nansum(own, 1) + self.copula.log_densities(self.pits, self._states())

    def past_covariances(self, stride: int) -> Iterator[Square]:
        """Give the sources' covariance at every `stride` dates."""
        dates = np.arange(0, self.dates, stride)
        scales = [self.margin(position, dates).volatility for position in range(len(self.fits))]
        states = islice(self._states(), 0, None, stride)
        return (normalised(state) * np.outer(own, own) for state, own in zip(states, np.transpose(scales), strict=True))

    def step_covariances(self, horizon: int, data: Data) -> Iterator[Square]:
        """Give the covariance of the sources' shocks at each step ahead. Their last rows stand in for missing data."""
        own = [self._volatility(n, horizon, self._ahead(n, horizon, data, True)) for n in range(len(self.fits))]
        return self._covariances(np.arange(len(self.fits)), np.transpose(own))

    def standard_quantiles(self, probabilities: Float[np.ndarray, " K"]) -> Float[np.ndarray, "M K"]:
        """Give the quantiles of each source's shock on the last date, in standard deviations."""
        margins = (self.margin(position, np.array([self.dates - 1])) for position in range(len(self.fits)))
        return np.vstack([each.shocks(probabilities) / each.volatility for each in margins])

    def _live_multipliers(self, position: int, first: int) -> Float[np.ndarray, " T"]:
        """Compute the multiplier that makes a source's shock, from date `first` on, the one that was forecast live."""
        fit, rows, multipliers = self.fits[position], self.rows[position], np.ones(self.dates)
        row = max(int(np.searchsorted(rows, first)), 1)
        multipliers[rows[row:]] = expected_over_actual(fit.terms.find(TimeOfDay), fit.table, fit.sample, row)
        return multipliers

    def tails(
        self, exposure: Exposure, levels: Sequence[float], first: int, is_open: Bool[np.ndarray, "T M"] | None = None
    ) -> Float[np.ndarray, "T L 2"]:
        """Compute the one-step risk at each date from `first` on.

        With `is_open` it is a backtest's: only the holdings that trade on a date count, and a forecast does not know
        the time of its bar. Without, a closed asset has the risk of its next return.
        """
        chosen, exposure = exposure.used()
        block: Any = np.ix_(chosen, chosen) if len(chosen) < len(self.fits) else ...
        multipliers = np.ones((self.dates, len(chosen)))
        if is_open is not None:
            is_open = is_open[:, chosen]
            multipliers = np.column_stack([self._live_multipliers(position, first) for position in chosen])

        def tables(dates: Dates, probabilities: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n m K"]:
            shocks = [self.margin(position, dates).shocks(probabilities) for position in chosen]
            means = self.constants[chosen] + (self.closings.means[np.ix_(dates, chosen)] if self.closings else 0)
            return np.stack(shocks, 1) * multipliers[dates, :, None] + means[..., None]

        states = (state[block] for state in self._states(first))
        dates, parts = np.arange(first, self.dates), []
        with progress_display("Risk at each date", len(dates), None) as advance:
            for part in tails_by_date(self.copula.nu, dates, tables, states, exposure, levels, is_open):
                parts.append(part)
                advance(len(part))
        return np.concatenate(parts)

    @cached_property
    def _ending(self) -> Square:
        return self.history.state(self.copula, self.pits)

    def _volatility(self, position: int, horizon: int, ahead: Covariates) -> Float[np.ndarray, " horizon"]:
        """Forecast a source's volatility by its own model."""
        work = partial(from_origin, self.fits[position].ending[0], ForecastOptions(horizon, FORECAST_PATHS, 0), ahead)
        return np.sqrt(self._remembered(("variance", position, horizon > 1), (horizon, _content(ahead)), work)[0])

    def _covariances(self, chosen: Chosen, volatilities: Float[np.ndarray, "horizon m"]) -> Iterator[Square]:
        block = np.ix_(chosen, chosen)
        multipliers = self._multipliers_ahead(len(volatilities))[:, chosen]
        ahead = self._correlations_ahead(len(volatilities))
        for correlations, scales in zip(ahead, volatilities * multipliers, strict=True):
            yield correlations[block] * np.outer(scales, scales)

    def covariance(self, horizon: int, cumulative: bool, data: Data) -> Square:
        """Give the covariance of the sources' sums over some steps, or of the last step alone, with any lead."""
        chosen = np.arange(len(self.fits))
        before = previous = last = np.zeros((len(chosen), len(chosen)))
        volatilities = [self._volatility(n, horizon, self._ahead(n, horizon, data)) for n in range(len(chosen))]
        for step in self._covariances(chosen, np.transpose(volatilities)):
            before, previous, last = before + last, last, step
        return last + self._spilled(before if cumulative else previous, cumulative)

    def _spilled(self, covariance: Square, with_own: bool) -> Square:
        """Give the covariance of what some shocks add to the next step's returns, and `with_own` to their own too."""
        if self.closings is None:
            return covariance * with_own
        effect = self.closings.weights @ self.closings.slopes + with_own * np.eye(len(covariance))
        return effect.T @ covariance @ effect

    def typical_covariance(self, steps: int, last: int) -> Square:
        """Give the covariance of sums of some steps, from long-run correlations and a year's volatilities to a date."""
        year = np.arange(last + 1)[-_YEAR:]
        scales = np.array([np.median(self.margin(position, year).volatility) for position in range(len(self.fits))])
        step = self.copula.target * np.outer(scales, scales)
        return step + (steps - 1) * self._spilled(step, True) + self._spilled(step, False)

    @cached_property
    def streams(self) -> list[int]:
        """Each source's stream of random numbers. Independent errors average out, but in a hedge equal ones cancel."""
        return list(map(int, leaders(self.copula.target, _SAME_DRAWS)))

    @in_float64
    def _later_sums(
        self, knots: Knots, options: ForecastOptions, position: int, ahead: Covariates
    ) -> Float[np.ndarray, "horizon-1 K"]:
        """Tabulate the simulated sums of a source's next 2, 3, ... returns."""
        fit, ranks = self.fits[position], (knots.probabilities * options.paths).astype(int)

        def work() -> np.ndarray:
            seed = int(np.random.SeedSequence([options.seed, self.streams[position]]).generate_state(1)[0])
            # Float32 is far finer than a simulated quantile, but a user's factor may need more.
            given = options.horizon, options.paths, seed, np.float64 if fit.terms.own else np.float32
            sums = self.history.margins[position].sums(fit.ending[0].state, ahead, *given)
            return np.array([np.sort(row)[ranks] for row in islice(sums, 1, None)], np.float32)

        return self._remembered(("sums", position), (options, knots.count, _content(ahead)), work)

    def _steps(
        self, chosen: Chosen, knots: Knots, options: ForecastOptions, data: Data
    ) -> Iterator[tuple[Table, Square]]:
        """Give the table of the sources' sums at each horizon, and the covariance of its last step."""
        horizon = options.horizon
        if len(chosen) * horizon > MAX_ASSET_STEPS:
            raise InputError(
                f"The limit for {len(chosen):,} held assets is a horizon of {MAX_ASSET_STEPS // len(chosen):,}; got "
                f"{horizon:,}."
            )
        margins, means = self.history.margins, self.constants[chosen, None]
        aheads = {n: self._ahead(n, horizon, data) for n in chosen.tolist()}
        following = [margins[n].at(self._next(n, ahead)) for n, ahead in aheads.items()]
        tables = [means + np.vstack([each.shocks(knots.probabilities, is_fine=True) for each in following])]
        volatilities = np.hstack([each.volatility for each in following])[None]
        if horizon > 1:
            later = on_every_core(lambda each: self._later_sums(knots, options, *each), aheads.items())
            tables += list(np.stack(later, 1))
            volatilities = np.transpose([self._volatility(n, horizon, ahead) for n, ahead in aheads.items()])

        scaled = volatilities * self._multipliers_ahead(horizon)[:, chosen]
        multipliers = np.sqrt((scaled**2).cumsum(0) / (volatilities**2).cumsum(0))
        for step, covariance in enumerate(self._covariances(chosen, volatilities)):
            drift = (step + 1) * means
            yield drift + multipliers[step, :, None] * (tables[step] - drift), covariance

    def joined(
        self, chosen: Chosen, knots: Knots, options: ForecastOptions, data: Data
    ) -> Iterator[tuple[Table, Square]]:
        """Give the table of some sources' sums at each horizon, followed by any news, and their correlations."""
        spillover = self.spillover()
        if spillover is not None and options.horizon > 1:
            # Every source has a part in the news.
            return cumulated(knots, self._steps(np.arange(len(self.fits)), knots, options, data), spillover, chosen)
        own = spillover and Spillover(spillover.means[chosen], spillover.weights[chosen], spillover.slopes[:, chosen])
        return cumulated(knots, self._steps(chosen, knots, options, data), own, np.arange(len(chosen)))

    def scenarios(self, exposure: Exposure, alpha: float, options: ForecastOptions, data: Data) -> Iterator[Scenarios]:
        chosen, exposure = exposure.used()
        exposure = exposure.with_news(self.closings.slopes[:, chosen]) if self.closings else exposure
        knots, size = Knots(self.copula.nu), len(exposure.weights)
        affordable = max(_SCENARIO_NUMBERS >> size.bit_length(), _MIN_SCENARIOS)
        draws = TailDraws.of(size, knots.nu, min(options.paths, _MAX_SCENARIOS, affordable), alpha, options.seed)
        for table, correlations in self.joined(chosen, knots, options, data):
            yield knots.scenarios(table, correlations, exposure, draws)

    def sums(self, horizon: int, paths: int, seed: int, data: Data) -> Iterator[Float[np.ndarray, "paths M"]]:
        knots, spillover = Knots(self.copula.nu), self.spillover()
        options = ForecastOptions(horizon, max(paths, _MIN_TABULATED_PATHS), seed)
        before = np.zeros(len(self.fits))
        for sums in joint_sums(knots, self._steps(np.arange(len(self.fits)), knots, options, data), paths, seed):
            yield sums if spillover is None else sums + spillover.means + before @ spillover.weights @ spillover.slopes
            before = sums


@dataclass(eq=False)
class FactorDistribution(JointDistribution):
    """This is the joint distribution of a market, the first source, and residuals with a common scale."""

    index: Market
    given_dispersion: Dispersion | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._market_shares = self.betas * np.pad(self.index.weights, (1, len(self.fits) - self.assets.stop))

    def _until(self, dates: int) -> Self:
        return replace(super()._until(dates), given_dispersion=self.dispersion)

    @cached_property
    def dispersion(self) -> Dispersion:
        return self.given_dispersion or Dispersion.fit(self.history.plain_pits[:, 1 : self.assets.stop])

    @cached_property
    def _levels(self) -> Float[np.ndarray, " T+1"]:
        return self.history.levels(self.dispersion, self.assets)

    def _common_scales(self, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n M"]:
        return common_scales(levels, self.assets, len(self.fits))

    @cached_property
    def pits(self) -> Float[np.ndarray, "T M"]:
        return self.history.scaled_pits(self.dispersion, self.assets)

    @cached_property
    def _own_events(self) -> list[bool]:
        """Whether each of an asset's event columns is of a kind that the market's model lacks."""
        common, kinds = (getattr(fit.terms.find(Events), "labels", ()) for fit in self.fits[:2])
        return [kind not in common for kind in kinds for _ in Events.slopes_for((kind,))]

    def _effects(self, fit: Fitted, covariates: Covariates) -> Float[np.ndarray, " n"]:
        """Compute the effect of an asset's own events on its residual's log variance."""
        names = cast(Events, fit.terms.find(Events)).parameters()
        slopes = np.array([fit.estimate.params[name] for name in names])
        return covariates.drivers[Events.keyword] @ (slopes * self._own_events)

    @cached_property
    def _jumps(self) -> Jumps:
        if not any(self._own_events):
            ones = np.broadcast_to(1.0, (self.dates, len(self.fits)))
            return Jumps(ones, ones)
        effects = np.zeros((self.dates, len(self.fits)))
        for position in self.assets:
            fit = self.fits[position]
            effects[self.rows[position], position] = self._effects(fit, fit.sample.covariates)
        return Jumps.of(effects, self._market_shares)

    def _jumps_ahead(self, horizon: int) -> Jumps:
        def work() -> Jumps:
            effects = np.zeros((horizon, len(self.fits)))
            for position in self.assets if any(self._own_events) else ():
                ahead = self._ahead(position, horizon, {}, may_guess=True)
                effects[:, position] = self._effects(self.fits[position], ahead)
            return Jumps.of(effects, self._market_shares)

        return self._remembered("jumps", horizon, work)

    def _multiplier(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        common = np.exp(self._levels[dates] / 2) if position in self.assets else 1
        return common * self._jumps.multipliers[dates, position] * self._scales[dates, position]

    def _multipliers_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        levels = self.dispersion.ahead(self._levels[-1], horizon)
        multipliers = self._common_scales(levels) * self._jumps_ahead(horizon).multipliers
        return multipliers * super()._multipliers_ahead(horizon)

    @cached_property
    def _jump_together(self) -> Bool[np.ndarray, "M M"]:
        """Which pairs of residuals are so alike that they must be one firm's, as two classes of its shares are."""
        firms = np.r_[-1, leaders(self.copula.target[1:, 1:], _SAME_JUMPS)]
        return firms[:, None] == firms

    def _with_jumps(self, jumps: Jumps, step: int, matrix: Square) -> Square:
        """Dilute the sources' correlations for a step's jumps, which are independent except within one firm."""
        return diluted(matrix, jumps.ordinary[step], self._jump_together)

    def _states(self, first: int = 0) -> Iterator[Square]:
        return starmap(partial(self._with_jumps, self._jumps), enumerate(super()._states(first), first))

    def _correlations_ahead(self, horizon: int) -> Iterator[Square]:
        steps = enumerate(super()._correlations_ahead(horizon))
        return starmap(partial(self._with_jumps, self._jumps_ahead(horizon)), steps)

    def steps_from(self, dates: Dates, horizon: int, known: Sequence[Covariates]) -> Iterator[Ahead]:
        effects = np.zeros((len(dates), horizon, len(self.fits)))
        for position in self.assets if any(self._own_events) else ():
            effects[..., position] = self._effects(self.fits[position], known[position])
        plain = super().steps_from(dates, horizon, known)
        for level, own, (multipliers, correlations) in zip(self._levels[dates], effects, plain, strict=True):
            jumps = Jumps.of(own, self._market_shares)
            multipliers = multipliers * self._common_scales(self.dispersion.ahead(level, horizon)) * jumps.multipliers
            yield multipliers, np.array([self._with_jumps(jumps, *step) for step in enumerate(correlations)])

    def log_scores(self) -> Float[np.ndarray, " T"]:
        shocks = self._shocks()
        # Where the market was closed, the assets' means took it as zero.
        shocks[:, 0] = np.nan_to_num(shocks[:, 0], nan=-self.constants[0])

        states, parts = self._states(), []
        for dates in in_batches(np.arange(self.dates), len(self.fits) ** 2 / _FACTOR_NUMBERS):
            margins = [self.margin(position, dates) for position in range(len(self.fits))]
            parts.append(log_densities(self.copula, islice(states, len(dates)), margins, shocks[dates], self.betas))
        return np.concatenate(parts)
