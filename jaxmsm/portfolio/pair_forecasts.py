"""What a bivariate model says of its next returns."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmsm.backends.compiling import jit_by_size, quick_jit
from jaxmsm.backends.shapes import in_blocks, scan_first
from jaxmsm.data.checks import Sample
from jaxmsm.filters.base import as_batch
from jaxmsm.filters.exact import pair_filter
from jaxmsm.inference.futures import Origin, batches
from jaxmsm.inference.pair import sector_log_scales
from jaxmsm.model.bivariate import BivariateMSM, step_pair
from jaxmsm.portfolio.scenarios import Scenarios, TailDraws

Gains = Callable[[Float[np.ndarray, "*batch 2"]], Float[np.ndarray, "*batch 2"]]

_ONE_STEP_PATHS, _THRESHOLDS, _DATES_AT_ONCE = 2**13, 2000, 1000


class PairPath(NamedTuple):
    log_scores: Float[np.ndarray, " T"]
    distributions: Float[np.ndarray, "T S"]  # of each date's sector, given the dates before it
    ending: Origin


_sector_laws = quick_jit(0)(lambda filter, predicted: filter.sector_law(predicted).T)


def track_pair(model: BivariateMSM, returns: Float[np.ndarray, "T 2"], earlier: PairPath | None = None) -> PairPath:
    filter = pair_filter(model.k)
    parts = [] if earlier is None else [earlier[:2]]
    start = Origin.start(filter, model) if earlier is None else earlier.ending
    state = start.state
    for steps, count, state in start.blocks(Sample(returns)):  # noqa: B007
        parts.append((np.asarray(steps.loglik)[:count], np.asarray(_sector_laws(filter, steps.predicted))[:count]))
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
    """Each moment is the mean of a product over the components, and each factor moves by its own transition."""
    model, belief = origin.model, origin.state.belief
    roots = np.sqrt(np.asarray(model.m))
    factors = np.broadcast_to((roots[:, :, None] * roots[:, None]).reshape(4, 4), (model.k, 4, 4))
    return np.concatenate(list(in_blocks(partial(_covariances, model, belief), factors, np.arange(horizon))))


def _by_sector(model: BivariateMSM, gains: Gains, alpha: float) -> tuple[Float[np.ndarray, "S paths 2"], np.ndarray]:
    """Each sector's scenarios, and their chances within it."""
    scales = np.exp(sector_log_scales(model))
    draws = TailDraws.of(2, np.inf, _ONE_STEP_PATHS, np.sqrt(alpha), 0)
    correlations = np.broadcast_to(np.where(np.eye(2), 1, model.rho), (len(scales), 2, 2))
    shocks = draws.along(correlations, gains(scales) - gains(-scales)).swapaxes(1, 2)
    return gains(shocks * scales[:, None]), draws.chances


def one_step_tails(
    model: BivariateMSM, distributions: Float[np.ndarray, "T S"], gains: Gains, alpha: float
) -> Float[np.ndarray, "T 2"]:
    """Dates differ only in their sectors' weights, so each sector's law is tabulated once."""
    outcomes, chances = _by_sector(model, gains, alpha)
    totals = outcomes.sum(2)
    thresholds = np.unique(np.quantile(totals, np.linspace(0, 1, _THRESHOLDS)))
    order = np.argsort(totals)
    totals, chances = np.take_along_axis(totals, order, 1), chances[order]

    def cumulated(terms: np.ndarray) -> np.ndarray:
        return np.array(
            [np.interp(thresholds, x, row.cumsum() - row / 2) for x, row in zip(totals, terms, strict=True)]
        )

    def tails(distributions: np.ndarray) -> Iterator[list[float]]:
        for below, partial_mean in zip(distributions @ masses, distributions @ means, strict=True):
            yield [-np.interp(alpha, below, thresholds), -np.interp(alpha, below, partial_mean) / alpha]

    masses, means = cumulated(chances), cumulated(chances * totals)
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
    """Of the next 1, 2, ... returns, on each path."""
    model, belief = origin.model, origin.state.belief
    moving = [_start(size, model, belief, key) for key, size in batches(jax.random.key(seed), paths, 2 * model.k)]
    while True:
        yield np.vstack([sums for *_, sums in moving])[:paths]
        moving = [_step(len(sums), model, key, states, sums) for key, states, sums in moving]


def pair_scenarios(path: PairPath, gains: Gains, alpha: float, paths: int, seed: int) -> Iterator[Scenarios]:
    """Of the sum of the next 1, 2, ... returns. The first come from the sectors, and the rest from simulated paths."""
    model = path.ending.model
    law = track_pair(model, np.full((1, 2), np.nan), path).distributions[-1]
    outcomes, chances = _by_sector(model, gains, alpha)
    yield Scenarios(outcomes.reshape(-1, 2), np.outer(law, chances).ravel())
    for sums in islice(pair_sums(path.ending, paths, seed), 1, None):
        yield Scenarios.of_paths(gains(sums), alpha)
