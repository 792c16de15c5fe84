"""What a bivariate model says of its next returns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.lanes import add_lane
from jaxmsm.engine.pair import sector_log_scales
from jaxmsm.engine.problem import pose
from jaxmsm.engine.tracking import run_block, tracking_length
from jaxmsm.filters.pair import PairFilter, pair_filter
from jaxmsm.model.bivariate import BivariateMSM, step_pair
from jaxmsm.multivariate.scenarios import Scenarios, TailDraws

Gains = Callable[[Float[np.ndarray, "*batch 2"]], Float[np.ndarray, "*batch 2"]]

_ONE_STEP_PATHS, _THRESHOLDS, _DATES_AT_ONCE = 2**13, 2000, 1000


class PairPath(NamedTuple):
    log_scores: Float[np.ndarray, " T"]
    laws: Float[np.ndarray, "T S"]  # of each date's sector, given the dates before it
    belief: Float[np.ndarray, " states"]  # after the last


@quick_jit(0)
def _advance(kernel: PairFilter, model: BivariateMSM, belief: Array, returns: Array, steps: Array) -> tuple[Array, ...]:
    problem = pose(model, returns)[0]
    block = run_block(kernel, problem, belief, problem.observations)[1]
    return block.loglik, kernel.sector_law(block.predicted).T, jnp.take(block.posterior, steps - 1, axis=-1)


def track_pair(model: BivariateMSM, returns: Float[np.ndarray, "T 2"], earlier: PairPath | None = None) -> PairPath:
    """In chunks of one length, so that one compiled program serves a history and its updates."""
    kernel, parts = pair_filter(model.k), [] if earlier is None else [earlier[:2]]
    belief, size = kernel.initial(model.probs) if earlier is None else earlier.belief, tracking_length(kernel)
    for first in range(0, len(returns), size):
        chunk = returns[first : first + size]
        filled = np.pad(chunk, ((0, size - len(chunk)), (0, 0)), constant_values=np.nan)
        scores, laws, belief = _advance(kernel, model, belief, filled, len(chunk))
        parts.append((np.asarray(scores)[: len(chunk)], np.asarray(laws)[: len(chunk)]))
    return PairPath(np.concatenate([x for x, _ in parts]), np.concatenate([x for _, x in parts]), np.asarray(belief))


@quick_jit(2)
def covariances_ahead(model: BivariateMSM, belief: Array, horizon: int) -> Float[Array, "horizon 2 2"]:
    """Each moment is the mean of a product over the components, and each factor moves by its own transition."""
    roots = jnp.sqrt(model.m)
    factors = jnp.broadcast_to((roots[:, :, None] * roots[:, None]).reshape(4, 4), (model.k, 4, 4))

    def step(factors: Array, _: None) -> tuple[Array, Array]:
        factors = model.transitions @ factors
        return factors, pair_filter(model.k).expect_product(add_lane(belief), factors).reshape(2, 2)

    units = jnp.outer(model.sigma, model.sigma) * jnp.where(np.eye(2, dtype=bool), 1, model.rho)
    return units * jax.lax.scan(step, factors, length=horizon)[1]


def _by_sector(model: BivariateMSM, gains: Gains, alpha: float) -> tuple[Float[np.ndarray, "S paths 2"], np.ndarray]:
    """Each sector's scenarios, and their chances within it."""
    scales, draws = np.exp(sector_log_scales(model)), TailDraws.of(2, np.inf, _ONE_STEP_PATHS, np.sqrt(alpha), 0)
    correlations = np.broadcast_to(np.where(np.eye(2), 1, model.rho), (len(scales), 2, 2))
    shocks = draws.along(correlations, gains(scales) - gains(-scales)).swapaxes(1, 2)
    return gains(shocks * scales[:, None]), draws.chances


def one_step_tails(
    model: BivariateMSM, laws: Float[np.ndarray, "T S"], gains: Gains, alpha: float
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

    def tails(laws: np.ndarray) -> Iterator[list[float]]:
        for below, partial_mean in zip(laws @ masses, laws @ means, strict=True):
            yield [-np.interp(alpha, below, thresholds), -np.interp(alpha, below, partial_mean) / alpha]

    masses, means = cumulated(chances), cumulated(chances * totals)
    return np.array(
        [row for first in range(0, len(laws), _DATES_AT_ONCE) for row in tails(laws[first:][:_DATES_AT_ONCE])]
    )


_step = quick_jit()(step_pair)


def pair_scenarios(
    model: BivariateMSM, belief: np.ndarray, gains: Gains, alpha: float, paths: int, seed: int
) -> Iterator[Scenarios]:
    """Of the sum of the next 1, 2, ... returns. The first come from the sectors, and the rest from simulated paths."""
    law = track_pair(
        model, np.full((1, 2), np.nan), PairPath(np.zeros(0), np.zeros((0, (model.k + 1) ** 2)), belief)
    ).laws
    outcomes, chances = _by_sector(model, gains, alpha)
    yield Scenarios(outcomes.reshape(-1, 2), np.outer(law, chances).ravel())
    key, own = jax.random.split(jax.random.key(seed))
    states, cumulative = _step(
        model, pair_filter(model.k).sample(jnp.asarray(belief), own, paths), jax.random.fold_in(key, 0)
    )
    while True:
        key, own = jax.random.split(jax.random.fold_in(key, 1))
        states, returns = _step(model, states, own)
        cumulative = cumulative + returns
        yield Scenarios(gains(np.asarray(cumulative)), np.full(paths, 1 / paths))
