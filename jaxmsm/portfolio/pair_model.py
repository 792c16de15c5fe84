"""Compute the covariances, scenarios and risk of a fitted bivariate MSM."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.arguments import check_choice
from jaxmsm.backends.compiling import jit_by_size, quick_jit
from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.shapes import in_blocks, scan_first
from jaxmsm.data.adapters import Data
from jaxmsm.data.revisions import REVISIONS, TAKE
from jaxmsm.data.series import about
from jaxmsm.data.units import simple_returns
from jaxmsm.data.updates import NothingNew, Policy, continued, dates_reached
from jaxmsm.errors import InputError, Message, captured, emit
from jaxmsm.filters.base import as_batch
from jaxmsm.filters.exact import pair_filter
from jaxmsm.inference.pair import sector_covariances, sector_log_scales
from jaxmsm.inference.risk import Tails
from jaxmsm.inference.variance import ForecastOptions, Origin, batches
from jaxmsm.model.bivariate import BivariateMSM, step_pair
from jaxmsm.model.covariates import Sample
from jaxmsm.portfolio.assets import align, given_members, new_members
from jaxmsm.portfolio.copula import Square
from jaxmsm.portfolio.joint import JointModel, Weights
from jaxmsm.portfolio.pair_fit import MESSAGES, PairEstimate, pair_model
from jaxmsm.portfolio.scenarios import Scenarios, TailDraws
from jaxmsm.results.updating import breaches_of, jump_warnings, run_warnings
from jaxmsm.text import listing

Gains = Callable[[Float[np.ndarray, "*batch 2"]], Float[np.ndarray, "*batch 2"]]

_ONE_STEP_PATHS, _THRESHOLDS, _DATES_AT_ONCE = 2**13, 2000, 1000
_RECENT = 100  # dates


class PairPath(NamedTuple):
    log_scores: Float[np.ndarray, " T"]
    distributions: Float[np.ndarray, "T S"]  # of each date's sector, given the dates before it
    ending: Origin


_sector_distributions = quick_jit(0)(lambda filter, predicted: filter.sector_law(predicted).T)


def track_pair(model: BivariateMSM, returns: Float[np.ndarray, "T 2"], earlier: PairPath | None = None) -> PairPath:
    filter = pair_filter(model.k)
    parts = [] if earlier is None else [earlier[:2]]
    start = Origin.start(filter, model) if earlier is None else earlier.ending
    state = start.state
    for steps, count, state in start.blocks(Sample(returns)):  # noqa: B007
        parts.append(
            (np.asarray(steps.loglik)[:count], np.asarray(_sector_distributions(filter, steps.predicted))[:count])
        )
    scores, distributions = map(np.concatenate, zip(*parts, strict=True))
    return PairPath(scores, distributions, Origin(model, state))


@quick_jit()
def _covariances(model: BivariateMSM, belief: Array, count: Array, factors: Array, steps: Array) -> tuple[Array, Array]:
    def step(factors: Array, _: Array) -> tuple[Array, Array]:
        factors = model.transitions @ factors
        return factors, units * pair_filter(model.k).expect_product(as_batch(belief), factors).reshape(2, 2)

    units = jnp.outer(model.sigma, model.sigma) * jnp.where(np.eye(2, dtype=bool), 1, model.rho)
    return scan_first(count, step, factors, steps)


def covariances_ahead(origin: Origin, horizon: int) -> Float[np.ndarray, "horizon 2 2"]:
    """Forecast the covariances. Each is the mean of a product over components, whose factors evolve separately."""
    model, belief = origin.model, origin.state.belief
    roots = np.sqrt(np.asarray(model.m))
    factors = np.broadcast_to((roots[:, :, None] * roots[:, None]).reshape(4, 4), (model.k, 4, 4))
    return np.concatenate(list(in_blocks(partial(_covariances, model, belief), factors, np.arange(horizon))))


def _by_sector(model: BivariateMSM, gains: Gains, alpha: float) -> tuple[Float[np.ndarray, "S paths 2"], np.ndarray]:
    """Draw each sector's scenarios, and give their probabilities within the sector."""
    scales = np.exp(sector_log_scales(model))
    draws = TailDraws.of(2, np.inf, _ONE_STEP_PATHS, np.sqrt(alpha), 0)
    correlations = np.broadcast_to(np.where(np.eye(2), 1, model.rho), (len(scales), 2, 2))
    shocks = draws.along(correlations, gains(scales) - gains(-scales)).swapaxes(1, 2)
    return gains(shocks * scales[:, None]), draws.probs


def one_step_tails(
    model: BivariateMSM, distributions: Float[np.ndarray, "T S"], gains: Gains, alpha: float
) -> Float[np.ndarray, "T 2"]:
    """Compute one-step VaR and shortfall by date. Only the sectors' weights vary, so each sector is tabulated once."""
    outcomes, probs = _by_sector(model, gains, alpha)
    totals = outcomes.sum(2)
    thresholds = np.unique(np.quantile(totals, np.linspace(0, 1, _THRESHOLDS)))
    order = np.argsort(totals)
    totals, probs = np.take_along_axis(totals, order, 1), probs[order]

    def cumulated(terms: np.ndarray) -> np.ndarray:
        return np.array(
            [np.interp(thresholds, x, row.cumsum() - row / 2) for x, row in zip(totals, terms, strict=True)]
        )

    def tails(distributions: np.ndarray) -> Iterator[list[float]]:
        for below, partial_mean in zip(distributions @ masses, distributions @ means, strict=True):
            yield [-np.interp(alpha, below, thresholds), -np.interp(alpha, below, partial_mean) / alpha]

    masses, means = cumulated(probs), cumulated(probs * totals)
    parts = np.split(distributions, range(_DATES_AT_ONCE, len(distributions), _DATES_AT_ONCE))
    return np.array([row for part in parts for row in tails(part)])


@jit_by_size
def _start(paths: int, model: BivariateMSM, belief: Array, key: PRNGKeyArray) -> tuple[PRNGKeyArray, Array, Array]:
    key, own = jax.random.split(key)
    states, returns = step_pair(model, pair_filter(model.k).sample(belief, own, paths), jax.random.fold_in(key, 0))
    return key, states.astype(jnp.int8), returns


@jit_by_size
def _step(_paths: int, model: BivariateMSM, key: PRNGKeyArray, states: Array, sums: Array) -> tuple[Array, ...]:
    key, own = jax.random.split(jax.random.fold_in(key, 1))
    states, returns = step_pair(model, states, own)
    return key, states.astype(jnp.int8), sums + returns


def pair_sums(origin: Origin, paths: int, seed: int) -> Iterator[Float[np.ndarray, "paths 2"]]:
    """Yield each simulated path's sum of the next 1, 2, ... returns."""
    model, belief = origin.model, origin.state.belief
    moving = [_start(size, model, belief, key) for key, size in batches(jax.random.key(seed), paths, 2 * model.k)]
    while True:
        yield np.vstack([sums for *_, sums in moving])[:paths]
        moving = [_step(len(sums), model, key, states, sums) for key, states, sums in moving]


def pair_scenarios(path: PairPath, gains: Gains, alpha: float, paths: int, seed: int) -> Iterator[Scenarios]:
    """Yield scenarios of the sum of the next 1, 2, ... returns: first from the sectors, then from simulated paths."""
    model = path.ending.model
    weights = track_pair(model, np.full((1, 2), np.nan), path).distributions[-1]
    outcomes, probs = _by_sector(model, gains, alpha)
    yield Scenarios(outcomes.reshape(-1, 2), np.outer(weights, probs).ravel())
    for sums in islice(pair_sums(path.ending, paths, seed), 1, None):
        yield Scenarios.of_paths(gains(sums), alpha)


@dataclass(frozen=True, eq=False)
class PairModel(JointModel):
    """A fitted bivariate MSM, with its two series."""

    estimate: PairEstimate
    series: Mapping[Hashable, pd.Series]
    units: str

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return PairModel, (self.estimate, self.series, self.units)

    @property
    def members(self) -> Mapping[Hashable, pd.Series]:
        return self.series

    @property
    def title(self) -> str:
        return "{} and {}: bivariate MSM({})".format(*self.assets, self.estimate.k)

    @property
    def added(self) -> int:
        return self.estimate.added

    @property
    def notes(self) -> list[Message]:
        status = self.estimate.status
        stopped = [Message(status, None, MESSAGES[status])] if status not in ("converged", "evaluated") else []
        return [*self.estimate.notes, *stopped, *self.calendar_warnings]

    @cached_property
    @in_float64
    def model(self) -> BivariateMSM:
        return pair_model(self.estimate.k, self.estimate.params)

    @cached_property
    @in_float64
    def path(self) -> PairPath:
        return track_pair(self.model, self.table.to_numpy())

    @property
    @in_float64
    def moments(self) -> Float[np.ndarray, "T 3"]:
        """Each date's two variances and their covariance, given the dates before it."""
        return self.path.distributions @ np.asarray(sector_covariances(self.model))[:, [0, 1, 0], [0, 1, 1]]

    def rescheduled(self, data: Data, revisions: str = TAKE) -> Self:
        if data:
            raise InputError(
                f"The bivariate model has no regressors or other data, so leave out {listing(list(data))}."
            )
        return self

    def _path_until(self, dates: int) -> PairPath:
        return self.path if dates == len(self.table) else track_pair(self.model, self.table.to_numpy()[:dates])

    def covariance(self, horizon: int, cumulative: bool, data: Data, dates: int) -> Square:
        steps = covariances_ahead(self._path_until(dates).ending, horizon)
        return steps.sum(0) if cumulative else steps[-1]

    def _gains(self, weights: Weights) -> Gains:
        return lambda returns: weights * simple_returns(returns, self.units)

    def scenarios(
        self, weights: Weights, alpha: float, options: ForecastOptions, data: Data, dates: int
    ) -> Iterator[Scenarios]:
        steps = pair_scenarios(self._path_until(dates), self._gains(weights), alpha, options.paths, options.seed)
        return steps if weights.all() else (Scenarios(step.gains[:, weights != 0], step.probs) for step in steps)

    def sums(self, horizon: int, paths: int, seed: int, data: Data) -> Iterator[Float[np.ndarray, "paths 2"]]:
        return pair_sums(self.path.ending, paths, seed)

    def tails(self, weights: Weights, levels: Sequence[float], first: int) -> Tails:
        later, gains = self.path.distributions[first:], self._gains(weights)
        return np.stack([one_step_tails(self.model, later, gains, alpha) for alpha in levels], 1)

    def paths(self) -> dict[str, pd.DataFrame]:
        moments = self.moments
        volatility = pd.DataFrame(moments[:, :2] ** 0.5, self.table.index, self.table.columns)
        correlation = pd.DataFrame({"correlation": moments[:, 2] / volatility.prod(axis=1)})
        return {"Volatility": volatility, "Correlation": correlation}

    @in_float64
    def updated(self, new_rows: Any, data: Data, revisions: str) -> Self:
        members, given = dict(self.series), new_members(given_members(new_rows, self.assets), self.assets, ())
        check_choice("revisions", revisions, REVISIONS)
        fitted = self.table.index[: len(self.table) - self.added]
        with captured() as raised:
            for name, own in given.items():
                rows = partial(int, np.sum(self.aligned.rows[name] < len(fitted)))
                policy = Policy(
                    revisions, fitted_rows=rows, panel_dates=partial(dates_reached, given.values(), [self.table.index])
                )
                with about(name):
                    members[name] = continued(members[name], own, policy)
        if all(members[name].equals(series) for name, series in self.series.items()):
            if not any(map(np.size, given.values())) or any(each.code == "date_in_future" for each in raised):
                return self
            raise NothingNew("The fit already runs to the end of the new returns; pass later ones.")

        aligned, known = align(members), len(self.table)
        values = aligned.table(members)
        # A late or revised return changes a date that has been filtered already.
        continues = np.array_equal(values[:known], self.table, equal_nan=True) and len(values) > known
        path = track_pair(self.model, values[known * continues :], self.path if continues else None)
        if not np.isfinite(total := float(path.log_scores.sum())):
            raise InputError("The new returns are impossible under this model; check their units.")
        added = self.added + len(values) - known
        if not continues and not fitted.hasnans:
            added = (
                len(values)
                - 1
                - int(np.flatnonzero(aligned.index.isin(fitted[-_RECENT:])).max(initial=len(fitted) - 1))
            )
        later = replace(self, estimate=replace(self.estimate, loglikelihood=total, added=added), series=members)
        vars(later)["path"] = path
        for position, name in enumerate(self.assets):
            with about(name):
                emit(*later.alarms(position, self.series[name]))
        return later

    def alarms(self, position: int, earlier: pd.Series) -> Iterator[Message]:
        """Check one series' returns that are not among the `earlier` ones for jumps, and for a run of breaches."""
        returns = self.table.iloc[:, position]
        values, scales = returns.to_numpy(), np.exp(sector_log_scales(self.model))[:, position]
        is_new = ~np.isnan(values) & ~np.isin(values, earlier)
        sizes = values[is_new] / np.sqrt(self.path.distributions[is_new] @ scales**2)
        yield from jump_warnings(returns[is_new], sizes, earlier, self.units)
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[rows >= len(values) - self.added][-_RECENT:]
        breaches = breaches_of((self.path.distributions[rows] * scipy.special.ndtr(values[rows, None] / scales)).sum(1))
        if breaches[:, is_new[rows]].any():
            yield from run_warnings(breaches, returns.index[rows])
