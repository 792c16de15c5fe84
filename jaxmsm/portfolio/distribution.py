"""The joint distribution of several fitted series under a copula, at each past date and ahead."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, starmap
from operator import methodcaller
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.backends.devices import in_float64
from jaxmsm.errors import InputError
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.inference.risk import in_turn, integral_transform
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import MAX_ASSET_STEPS
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.old_events import Events
from jaxmsm.portfolio.copula import Copula, Square, normalised
from jaxmsm.portfolio.gains import Exposure, Knots, dates_at_once, joint_sums, tails_by_date
from jaxmsm.portfolio.margins import Margin
from jaxmsm.portfolio.market import Dispersion, Jumps, Market, log_densities
from jaxmsm.portfolio.scenarios import Scenarios, TailDraws
from jaxmsm.progress import progress_display
from jaxmsm.results.fit import FitResult
from jaxmsm.terms.registry import Given

Chosen = Int[np.ndarray, " m"]  # positions among the sources
Dates = Int[np.ndarray, " n"]  # and among the book's dates
Table = Float[np.ndarray, "m K"]  # their returns, at the knots

# Quasi-random draws in the tail gain nothing beyond the most. A large portfolio gets fewer, to bound its memory.
_FEWEST_SCENARIOS, _MOST_SCENARIOS, _SCENARIO_NUMBERS = 2**13, 2**18, 2**22
_FEWEST_TABULATED = 20_000


class JointDistribution:
    """`rows` places each source's returns among the book's `dates`."""

    def __init__(
        self, sources: Sequence[FitResult], rows: Sequence[Int[np.ndarray, " own"]], dates: int, copula: Copula
    ) -> None:
        self.sources, self.rows, self.dates, self.copula = sources, rows, dates, copula
        self.betas = np.zeros(len(sources))
        self._means = np.array([float(fit.model.mu) for fit in sources])
        self._latest_sums: tuple[Any, np.ndarray] | None = None

    def _given(self, fit: FitResult, horizon: int, variance_x: Any) -> Given:
        """What a source's forecast is told of the steps ahead."""
        return {"variance_x": variance_x}

    def _stretches_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        """`_stretch`, for each source at each step ahead."""
        return np.ones((horizon, len(self.sources)))

    def _states(self, first: int = 0) -> Iterator[Square]:
        """The copula's matrix at each date from `first` on."""
        return islice(self.copula.states(self.pits, first), self.dates - first)

    def _correlations_ahead(self, horizon: int) -> Iterator[Square]:
        return (self.copula.ahead(self._ending, step) for step in range(horizon))

    @cached_property
    def _own_margins(self) -> list[Margin]:
        laws = on_every_core(methodcaller("_laws"), self.sources)
        for position, (fit, rows) in enumerate(zip(self.sources, self.rows, strict=True)):
            if rows[-1] < self.dates - 1:
                following = fit._next_law(self._given(fit, 1, None), may_guess=True)
                laws[position] = in_turn([laws[position], following])
        return on_every_core(in_float64(Margin), laws)

    def _stretch(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        """What a source's own shock is multiplied by."""
        return np.ones(len(dates))

    def margin(self, position: int, dates: Dates) -> Margin:
        """On its holiday, a source's law is that of its next return."""
        rows = np.searchsorted(self.rows[position], dates)
        return self._own_margins[position].at(rows, self._stretch(position, dates))

    def _by_date(self, columns: Sequence[Any]) -> Float[np.ndarray, "T M"]:
        table = np.full((self.dates, len(columns)), np.nan)
        for position, (rows, column) in enumerate(zip(self.rows, columns, strict=True)):
            table[rows, position] = column
        return table

    def _transforms(self, stretches: Float[np.ndarray, "T M"]) -> Float[np.ndarray, "T M"]:
        """Of each source's returns, with its shocks stretched."""
        margins = self._own_margins

        def transform(position: int) -> np.ndarray:
            fit, dates = self.sources[position], self.rows[position]
            margin = margins[position].at(np.arange(len(dates)), stretches[dates, position])
            return integral_transform(margin.cdf, fit.model, fit._sample.returns)

        return self._by_date(on_every_core(transform, range(len(margins))))

    @cached_property
    def pits(self) -> Float[np.ndarray, "T M"]:
        return self._transforms(np.ones((self.dates, len(self.sources))))

    def log_scores(self) -> Float[np.ndarray, " T"]:
        own = self._by_date([fit.log_scores for fit in self.sources])
        return np.nansum(own, 1) + self.copula.log_densities(self.pits)

    def past_covariances(self, stride: int) -> Iterator[Square]:
        """At every so many dates."""
        dates = np.arange(0, self.dates, stride)
        scales = [self.margin(position, dates).volatility for position in range(len(self.sources))]
        states = islice(self._states(), 0, None, stride)
        return (normalised(state) * np.outer(own, own) for state, own in zip(states, np.transpose(scales), strict=True))

    def tails(self, exposure: Exposure, levels: Sequence[float], first: int) -> Float[np.ndarray, "T L 2"]:
        chosen, exposure = exposure.used()
        block: Any = np.ix_(chosen, chosen) if len(chosen) < len(self.sources) else ...

        def tables(dates: Dates, chances: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n m K"]:
            shocks = [self.margin(position, dates).shocks(chances) for position in chosen]
            return np.stack(shocks, 1) + self._means[chosen, None]

        states = (state[block] for state in self._states(first))
        dates, parts = np.arange(first, self.dates), []
        with progress_display("Risk at each date", len(dates), None) as advance:
            for part in tails_by_date(self.copula.nu, dates, tables, states, exposure, levels):
                parts.append(part)
                advance(len(part))
        return np.concatenate(parts)

    @cached_property
    def _ending(self) -> Square:
        return self.copula.state_after(self.pits)

    def _volatilities(self, chosen: Chosen, horizon: int, variance_x: Any) -> Float[np.ndarray, "horizon m"]:
        """By their own models."""
        fits = (self.sources[position] for position in chosen)
        forecasts = (fit.forecast(horizon, **self._given(fit, horizon, variance_x)) for fit in fits)
        return np.array([forecast.volatility.iloc[0] for forecast in forecasts]).T

    def _covariances(self, chosen: Chosen, volatilities: Float[np.ndarray, "horizon m"]) -> Iterator[Square]:
        block = np.ix_(chosen, chosen)
        stretches = self._stretches_ahead(len(volatilities))[:, chosen]
        ahead = self._correlations_ahead(len(volatilities))
        for correlations, scales in zip(ahead, volatilities * stretches, strict=True):
            yield correlations[block] * np.outer(scales, scales)

    def covariances(self, horizon: int, variance_x: Any) -> Iterator[Square]:
        """Of each single step ahead."""
        chosen = np.arange(len(self.sources))
        return self._covariances(chosen, self._volatilities(chosen, horizon, variance_x))

    def _later_sums(self, chosen: Chosen, knots: Knots, outlook: ForecastOptions, variance_x: Any) -> np.ndarray:
        """The simulated tables of the sums of 2, 3, ... returns. Each level and measure of risk asks for the same."""
        key = chosen.tobytes(), outlook
        if variance_x is None and (latest := self._latest_sums) is not None and latest[0] == key:
            return latest[1]

        # Float32 is far finer than a simulated quantile, and halves the table.
        tables = np.zeros((outlook.horizon - 1, len(chosen), knots.count), np.float32)
        ranks = (knots.chances * outlook.paths).astype(int)
        for place, fit in enumerate(self.sources[position] for position in chosen):
            seed = int(np.random.SeedSequence([outlook.seed, place]).generate_state(1)[0] // 2)
            sums = fit._sums_ahead(outlook.horizon, outlook.paths, seed, self._given(fit, outlook.horizon, variance_x))
            for step, row in enumerate(islice(sums, 1, None)):
                tables[step, place] = np.sort(row)[ranks]
        if variance_x is None:
            self._latest_sums = key, tables
        return tables

    def _steps(
        self, chosen: Chosen, knots: Knots, outlook: ForecastOptions, variance_x: Any
    ) -> Iterator[tuple[Table, Square]]:
        """For each horizon, the table of the sources' sums, and the covariance of its last step."""
        horizon = outlook.horizon
        if len(chosen) * horizon > MAX_ASSET_STEPS:
            raise InputError(
                f"The limit for {len(chosen):,} held assets is a horizon of {MAX_ASSET_STEPS // len(chosen):,}; got "
                f"{horizon:,}."
            )
        next_laws = []
        for position in chosen:
            margin, fit = self._own_margins[position], self.sources[position]
            next_laws.append(margin.for_next(fit._next_law(self._given(fit, horizon, variance_x), horizon)))

        means = self._means[chosen, None]
        tables = [means + np.vstack([law.shocks(knots.chances) for law in next_laws])]
        volatilities = np.hstack([law.volatility for law in next_laws])[None]
        if horizon > 1:
            tables += list(self._later_sums(chosen, knots, outlook, variance_x))
            volatilities = self._volatilities(chosen, horizon, variance_x)

        stretched = volatilities * self._stretches_ahead(horizon)[:, chosen]
        stretches = np.sqrt((stretched**2).cumsum(0) / (volatilities**2).cumsum(0))
        for step, covariance in enumerate(self._covariances(chosen, volatilities)):
            drift = (step + 1) * means
            yield drift + stretches[step, :, None] * (tables[step] - drift), covariance

    def scenarios(
        self, exposure: Exposure, alpha: float, outlook: ForecastOptions, variance_x: Any
    ) -> Iterator[Scenarios]:
        chosen, exposure = exposure.used()
        knots, total = Knots(self.copula.nu), np.zeros(1)
        affordable = max(_SCENARIO_NUMBERS >> len(chosen).bit_length(), _FEWEST_SCENARIOS)
        paths = min(outlook.paths, _MOST_SCENARIOS, affordable)
        draws = TailDraws.of(len(chosen), knots.nu, paths, alpha, outlook.seed)
        for table, covariance in self._steps(chosen, knots, outlook, variance_x):
            total = total + covariance
            yield knots.scenarios(table, normalised(total), exposure, draws)

    def sums(self, horizon: int, paths: int, seed: int, variance_x: Any) -> Iterator[Float[np.ndarray, "paths M"]]:
        knots = Knots(self.copula.nu)
        outlook = ForecastOptions(horizon, max(paths, _FEWEST_TABULATED), seed)
        return joint_sums(knots, self._steps(np.arange(len(self.sources)), knots, outlook, variance_x), paths, seed)


MARKET = "market"


class FactorDistribution(JointDistribution):
    """The first source is the market. Each other is an asset's fit, which has the market as a regressor."""

    def __init__(
        self,
        sources: Sequence[FitResult],
        rows: Sequence[Int[np.ndarray, " own"]],
        dates: int,
        copula: Copula,
        index: Market,
        dispersion: Dispersion,
    ) -> None:
        super().__init__(sources, rows, dates, copula)
        self.betas = np.array([0, *(fit._estimate.params[MARKET] for fit in sources[1:])])
        self.dispersion = dispersion
        self._market_shares = self.betas * np.r_[0, index.weights]
        self._latest_jumps: Jumps | None = None

    def _given(self, fit: FitResult, horizon: int, variance_x: Any) -> Given:
        """With the market at zero, an asset's return is its residual."""
        return {"variance_x": variance_x} | ({} if fit is self.sources[0] else {"x": {MARKET: np.zeros(horizon)}})

    @cached_property
    def residual_pits(self) -> Float[np.ndarray, "T N"]:
        """Under each one's own model, before the common scale."""
        return self._transforms(np.ones((self.dates, len(self.sources))))[:, 1:]

    @cached_property
    def _levels(self) -> Float[np.ndarray, " T+1"]:
        return self.dispersion.levels(self.residual_pits)

    def _common_scales(self, levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n M"]:
        return np.exp(np.outer(levels / 2, np.arange(len(self.sources)) > 0))

    @cached_property
    def pits(self) -> Float[np.ndarray, "T M"]:
        return self._transforms(self._common_scales(self._levels[:-1]))

    @cached_property
    def _own_events(self) -> list[bool]:
        """For each of an asset's columns of events, whether the market lacks that kind."""
        common, kinds = (dict(fit._estimate.structure.drivers).get(Events, ()) for fit in self.sources[:2])
        return [kind not in common for kind in kinds for _ in Events.parameters((kind,))]

    def _effects(self, fit: FitResult, covariates: Covariates) -> Float[np.ndarray, " n"]:
        """Of an asset's own events, on its residual's log variance."""
        names = Events.parameters(dict(fit._estimate.structure.drivers)[Events])
        slopes = np.array([fit._estimate.params[name] for name in names])
        return covariates.drivers[Events.keyword] @ (slopes * self._own_events)

    @cached_property
    def _jumps(self) -> Jumps:
        effects = np.zeros((self.dates, len(self.sources)))
        for position, fit in enumerate(self.sources[1:], 1) if any(self._own_events) else ():
            effects[self.rows[position], position] = self._effects(fit, fit._sample.covariates)
        return Jumps.of(effects, self._market_shares)

    def _jumps_ahead(self, horizon: int) -> Jumps:
        if (latest := self._latest_jumps) is None or len(latest.stretches) != horizon:
            effects = np.zeros((horizon, len(self.sources)))
            for position, fit in enumerate(self.sources[1:], 1) if any(self._own_events) else ():
                effects[:, position] = self._effects(fit, fit._ahead(horizon, self._given(fit, horizon, None), True))
            self._latest_jumps = latest = Jumps.of(effects, self._market_shares)
        return latest

    @cached_property
    def _stretches(self) -> Float[np.ndarray, "T M"]:
        return self._common_scales(self._levels[:-1]) * self._jumps.stretches

    def _stretch(self, position: int, dates: Dates) -> Float[np.ndarray, " n"]:
        return self._stretches[dates, position]

    def _stretches_ahead(self, horizon: int) -> Float[np.ndarray, "horizon M"]:
        levels = self.dispersion.ahead(self._levels[-1], horizon)
        return self._common_scales(levels) * self._jumps_ahead(horizon).stretches

    def _states(self, first: int = 0) -> Iterator[Square]:
        return starmap(self._jumps.diluted, enumerate(super()._states(first), first))

    def _correlations_ahead(self, horizon: int) -> Iterator[Square]:
        return starmap(self._jumps_ahead(horizon).diluted, enumerate(super()._correlations_ahead(horizon)))

    def log_scores(self) -> Float[np.ndarray, " T"]:
        own = zip(self.sources, self._own_margins, strict=True)
        shocks = self._by_date([fit._sample.returns - margin.means[: len(fit._sample)] for fit, margin in own])
        # Where the market was closed, the assets' means took it as zero.
        shocks[:, 0] = np.nan_to_num(shocks[:, 0], nan=-self._means[0])

        states = self._states()
        size = dates_at_once(len(self.sources))
        parts = []
        for dates in np.split(np.arange(self.dates), range(size, self.dates, size)):
            margins = [self.margin(position, dates) for position in range(len(self.sources))]
            matrices = np.array(list(islice(states, len(dates))))
            parts.append(log_densities(self.copula, matrices, margins, shocks[dates], self.betas))
        return np.concatenate(parts)
