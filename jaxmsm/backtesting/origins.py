"""Forecast the sum of several returns from many past origins at once, for one series or for a portfolio.

A portfolio's follow the same steps as its `risk`: each source's sums are simulated and tabulated, and the copula joins
them with the correlations of those sums.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import cast_floats, in_float64
from jaxmsm.backtesting.windows import ORIGINS_AT_ONCE, LaterTails, Periods, from_normal_scores
from jaxmsm.errors import InputError, captured
from jaxmsm.filters.base import Belief, Filter
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.inference.risk import weighted_tails
from jaxmsm.inference.variance import FORECAST_PATHS, ForecastOptions, Origin, from_every_origin, in_filter_order
from jaxmsm.model.covariates import REGRESSORS, Covariates, Sample
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import Draw, ObservationState, drift, next_return, switch
from jaxmsm.model.state_space import in_numpy
from jaxmsm.portfolio.copula import Square
from jaxmsm.portfolio.distribution import JointDistribution
from jaxmsm.portfolio.scenarios import Exposure, Knots, TailDraws, cumulated
from jaxmsm.portfolio.structures import CopulaModel
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.forecasts import known_from
from jaxmsm.terms.registry import BUILT_IN

Dates = Int[np.ndarray, " n"]  # rising positions; each origin is the evening before one

KNOT_COUNT, _JOINT_PATHS = 65, 2048


@quick_jit(0, one_thread=True)
def _simulated_sums(
    filter: Filter,
    model: MSM,
    beliefs: Belief,
    observed: ObservationState,
    ahead: Covariates,
    innovations: Float[Array, "steps paths"],
    horizons: Int[Array, " horizons"],
    key: PRNGKeyArray,
) -> Float[Array, "n horizons paths"]:
    """Simulate from a batch of origins, which share their innovations and their switches."""
    model, (steps, paths) = in_filter_order(model), innovations.shape
    first = jax.vmap(lambda belief: filter.sample(belief, jax.random.fold_in(key, 0), paths), -1)(beliefs)
    multipliers = [model.m[first[..., component]] for component in range(model.k)]
    observed = jax.tree.map(lambda x: jnp.repeat(x[:, None], paths, 1), observed)

    def from_one(before: ObservationState, scale: Array, row: Covariates, draw: Draw) -> PyTree:
        for_each_path = jax.vmap(next_return, (None, 0, 0, None, None))
        return for_each_path(model, before, draw._replace(scale=scale), drift(model, row.regressors), row)[:2]

    def step(carry: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
        (fresh, before, sums), (number, innovation, rows) = carry, inputs
        switch_key, noise_key = jax.random.split(jax.random.fold_in(key, number))
        fresh, product = switch(model, switch_key, fresh), jnp.ones(())
        for values, own in zip(fresh.T, multipliers, strict=True):
            product *= jnp.where(values < 0, own, model.m[values])
        draw = Draw.of(model, noise_key, innovation)._replace(innovation=innovation)
        after, returns = jax.vmap(from_one, (0, 0, 0, None))(before, jnp.sqrt(product), rows, draw)
        return (fresh, after, sums + jnp.where(number <= horizons[:, None], returns[:, None], 0)), None

    # A component is -1 until it is redrawn, and so keeps its origin's value.
    start = jnp.full((paths, model.k), -1, jnp.int32), observed, jnp.zeros((len(first), len(horizons), paths))
    rows = jnp.arange(1, steps + 1), innovations, jax.tree.map(lambda x: x.swapaxes(0, 1), ahead)
    return jax.lax.scan(step, start, rows)[0][2]


def sums_from_every_origin(
    start: Origin, sample: Sample, ahead: Covariates, periods: Periods
) -> Iterator[Float[np.ndarray, "n horizons paths"]]:
    """Simulate the sums of the returns after each row of a sample, and yield them a batch of rows at a time.

    The first axis of `ahead` is the origin, and the second is the step.
    """
    model, done = in_numpy(start.model), 0
    quantile = from_normal_scores(model.density.cdf)
    # Float32 is far finer than a simulated quantile, but a user's factor may need more.
    is_built_in = all(isinstance(factor, BUILT_IN) for factor in model.factors)
    for steps, rows, _ in start.blocks(sample):
        beliefs, observed = in_numpy((steps.posterior, steps.known.observation_states))
        for batch, own in periods.reseeded(done).batches(rows):
            chosen = np.minimum(batch.start + np.arange(ORIGINS_AT_ONCE), batch.stop - 1)
            given = (
                model,
                jax.tree.map(itemgetter((..., chosen)), beliefs),
                jax.tree.map(itemgetter(chosen), observed),
                jax.tree.map(itemgetter(done + chosen), ahead),
                own.innovations(quantile),
            )
            given = cast_floats(given, np.float32 if is_built_in else np.float64)
            with jax.enable_x64(not is_built_in):
                key = jax.random.key(np.random.default_rng(own.reseeded(0).seed).integers(2**31))
                sums = _simulated_sums(start.state.filter, *given, np.array(own.horizons), key)
            yield np.asarray(sums)[: batch.stop - batch.start]
        done += rows


def knot_ranks(paths: int) -> Int[np.ndarray, " K"]:
    """Give the place of each knot's quantile among so many sorted paths."""
    return (Knots(np.inf, KNOT_COUNT).probabilities * paths).astype(int)


class Sources(NamedTuple):
    """This is the joint distribution of some sources' sums over one period, with a portfolio's exposure to them."""

    table: Float[np.ndarray, "m K"]  # their quantiles, at the knots
    correlations: Square
    exposure: Exposure


def joined_tails(nu: float, origins: Iterable[Sequence[Sources]], periods: Periods) -> LaterTails:
    """Compute a portfolio's risk over each period from each origin, under a t copula with `nu` degrees of freedom."""
    knots, rng, tails = Knots(nu, KNOT_COUNT), np.random.default_rng(periods.seed), []
    for number, sums in zip(count(), origins):
        if number % ORIGINS_AT_ONCE == 0:
            draws = TailDraws.of(len(sums[0].table), nu, _JOINT_PATHS, periods.levels[0], int(rng.integers(2**31)))
        gains = np.array([knots.scenarios(*own, draws).gains.sum(1) for own in sums])
        tails.append(weighted_tails(gains, draws.probs, periods.levels))
    return np.array(tails)


class _Source(NamedTuple):
    """This is one of a portfolio's sources at some origins, with what its terms knew of the steps ahead."""

    before: Origin  # the first row of `sample`
    sample: Sample  # each row ends in an origin
    ahead: Covariates
    rows: Int[np.ndarray, " n"]  # of each origin that was asked for

    @classmethod
    def of(cls, fit: Fitted, counts: Int[np.ndarray, " n"], horizon: int) -> Self:
        """Take the origins after some `counts` of a fit's rows. With its regressors at zero, a return is its shock."""
        if not counts[0]:
            raise InputError(f"{fit.name} has no returns before the first origin; start later.")
        first, stop = counts[0] - 1, counts[-1]
        zeros = dict.fromkeys(fit.structure.regression.regressors, np.zeros(horizon))
        with captured(mute=True):
            today = fit.ahead(horizon, {REGRESSORS: zeros} if zeros else {}, may_guess=True)
        known = known_from(fit, first, ForecastOptions(horizon, FORECAST_PATHS, 0), today)[0]
        # A user's inputs are held at their next row.
        inputs = jax.tree.map(lambda rows: np.broadcast_to(rows[:, :1], rows.shape), known.inputs)
        others = jax.tree.map(lambda rows: np.broadcast_to(rows, (stop - first, *np.shape(rows))), today.drivers)
        ahead = Covariates(inputs, {**others, **known.drivers})
        return cls(fit.start.after(fit.sample[:first])[0], fit.sample[first:stop], ahead, counts - counts[0])

    def volatilities(self, horizon: int) -> Float[np.ndarray, "n horizon"]:
        options = ForecastOptions(horizon, FORECAST_PATHS, 0)
        return np.sqrt(from_every_origin(self.before, self.sample, options, self.ahead)[self.rows])

    @in_float64
    def quantiles(self, periods: Periods) -> Float[np.ndarray, "n horizons K"]:
        batches, ranks = (
            sums_from_every_origin(self.before, self.sample, self.ahead, periods),
            knot_ranks(periods.paths),
        )
        return np.concatenate([np.sort(sums)[..., ranks] for sums in batches])[self.rows]


def _sources(distribution: JointDistribution, dates: Dates, horizon: int) -> list[_Source]:
    own = zip(distribution.fits, distribution.rows, strict=True)
    return [_Source.of(fit, rows.searchsorted(dates), horizon) for fit, rows in own]


def _summed_covariances(
    distribution: JointDistribution,
    sources: Sequence[_Source],
    chosen: Int[np.ndarray, " m"],
    dates: Dates,
    horizon: int,
) -> Iterator[tuple[Float[np.ndarray, "horizon m"], Float[np.ndarray, "horizon m m"]]]:
    """Yield, for each origin, what the portfolio multiplies some sources' sums by, and the covariances of those."""
    volatilities = np.stack([sources[position].volatilities(horizon) for position in chosen], 2)
    known = [jax.tree.map(itemgetter(source.rows), source.ahead) for source in sources]
    for own, (multipliers, correlations) in zip(
        volatilities, distribution.steps_from(dates, horizon, known), strict=True
    ):
        scaled = own * multipliers[:, chosen]
        steps = correlations[:, chosen[:, None], chosen] * scaled[:, :, None] * scaled[:, None]
        yield np.sqrt((scaled**2).cumsum(0) / (own**2).cumsum(0)), steps.cumsum(0)


@in_float64
def portfolio_tails(model: CopulaModel, weights: Float[np.ndarray, " S"], dates: Dates, periods: Periods) -> LaterTails:
    """Compute the risk of buying some holdings of the series on the evening before each date, and holding them."""
    distribution, knots = model.distribution, Knots(model.copula.nu, KNOT_COUNT)
    held, exposure = model.source_exposure(weights).used()
    # With a lead every source has a part in the news, which comes from all steps but the last.
    has_lead = distribution.closings is not None
    chosen = np.arange(len(distribution.fits)) if has_lead else held
    steps = sorted({horizon - back for horizon in periods.horizons for back in (0, has_lead)})

    sources, wanted = _sources(distribution, dates, periods.longest), periods._replace(horizons=tuple(steps))
    streams = distribution.streams
    tables = np.stack(on_every_core(lambda n: sources[n].quantiles(wanted.reseeded(streams[n])), chosen), 2)
    drifts = np.outer(steps, distribution.constants[chosen])[..., None]

    def origins() -> Iterator[list[Sources]]:
        covariances = _summed_covariances(distribution, sources, chosen, dates, periods.longest)
        for date, own, (multipliers, totals) in zip(dates.tolist(), tables, covariances, strict=True):
            scaled = drifts + multipliers[np.subtract(steps, 1), :, None] * (own - drifts)
            # The copula needs only these horizons, so the steps between two of them count as one.
            merged = zip(scaled, np.diff(totals[np.subtract(steps, 1)], axis=0, prepend=0), strict=True)
            spillover = distribution.spillover(date)
            exposed = exposure if spillover is None else exposure.with_news(spillover.slopes[:, held])
            joined = zip(steps, cumulated(knots, merged, spillover, chosen.searchsorted(held)), strict=True)
            yield [Sources(*sums, exposed) for step, sums in joined if step in periods.horizons]

    return joined_tails(knots.nu, origins(), periods)


class PastMoments(NamedTuple):
    """These are forecasts of the sums of the series' log returns, in the order of a model's `series_table`."""

    dates: pd.Index  # the first of each period
    means: Float[np.ndarray, "n S"]
    covariances: Float[np.ndarray, "n S S"]


@in_float64
def past_moments(model: CopulaModel, horizon: int, first: int, stride: int = 1) -> PastMoments:
    """Forecast the sums over `horizon` steps from the evening before the row `first`, and before every `stride` on."""
    distribution, dates = model.distribution, np.arange(first, len(model.table), stride)
    chosen, constants = np.arange(len(distribution.fits)), distribution.constants
    unit = np.eye(len(chosen))
    to_series = model.source_exposure(np.ones(model.series_table.shape[1])).returns(unit)[:, model.market_count :]

    means, covariances = [], []
    found = _summed_covariances(distribution, _sources(distribution, dates, horizon), chosen, dates, horizon)
    for date, (_, totals) in zip(dates.tolist(), found, strict=True):
        spillover, before = distribution.spillover(date), totals[-2] if horizon > 1 else 0 * unit
        known, effect = (
            (0, unit) if spillover is None else (spillover.means, unit + spillover.weights @ spillover.slopes)
        )
        means.append((known + constants + (horizon - 1) * constants @ effect) @ to_series)
        covariances.append(to_series.T @ (totals[-1] - before + effect.T @ before @ effect) @ to_series)
    return PastMoments(model.table.index[dates], np.array(means), np.array(covariances))
