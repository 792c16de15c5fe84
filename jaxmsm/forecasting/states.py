"""Volatility and component paths."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.padding import padded_length
from jaxmsm.engine.problem import pose
from jaxmsm.engine.tracking import mean_multiplier, model_marginals, track_smoothed
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Belief, Filter
from jaxmsm.forecasting.tracker import Chunk, Tracker
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.msm import MSM


class Paths(NamedTuple):
    variance: Float[Array | np.ndarray, " T"]
    components: Float[Array | np.ndarray, "T k"]  # E[M_l]


class Filtered(NamedTuple):
    log_score: Float[Array | np.ndarray, " T"]
    predicted_variance: Float[Array | np.ndarray, " T"]
    paths: Paths
    mean: Float[Array | np.ndarray, " T"]


def _paths(kernel: Filter, model: MSM, belief: Belief) -> Paths:
    """The variance leaves out sigma and the factors."""
    return Paths(
        mean_multiplier(model, kernel.sector_law(belief)), (model_marginals(kernel, model, belief) * model.m).sum(-1)
    )


@quick_jit(0)
def filtered(kernel: Filter, model: MSM, chunk: Chunk) -> Filtered:
    unit = model.sigma**2 * jnp.exp(chunk.known.level)
    before, after = _paths(kernel, model, chunk.predicted), _paths(kernel, model, chunk.posterior)
    paths = Paths(unit * after.variance, after.components)
    return Filtered(chunk.log_score, unit * before.variance, paths, chunk.known.mean)


@quick_jit(0)
def _smoothed(kernel: Filter, model: MSM, returns: Float[Array, " T"], covariates: Covariates) -> Paths:
    problem = pose(model, returns, None, covariates)[0]
    paths = track_smoothed(kernel, problem, partial(_paths, kernel, model))
    return Paths(model.sigma**2 * paths.variance * jnp.exp(2 * problem.observations.log_unit), paths.components)


def smoothed(tracker: Tracker, sample: Sample) -> Paths:
    data = sample.padded(padded_length(tracker.kernel, len(sample)))
    return Paths(
        *(np.asarray(x)[: len(sample)] for x in _smoothed(tracker.kernel, tracker.model, data.returns, data.covariates))
    )
