"""What `filter` and `smooth` give for one series."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.engine.lanes import add_lane
from jaxmsm.engine.online import State, stackable
from jaxmsm.engine.problem import pose, slowest_first
from jaxmsm.engine.tracking import Block, mean_multiplier, model_marginals, predictive, track, track_smoothed
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Belief, Filter
from jaxmsm.filters.occupation import sectors
from jaxmsm.filters.sector import SectorFilter
from jaxmsm.limits import check_count
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.densities.mixture import Mixture
from jaxmsm.model.msm import MSM


class _States(eqx.Module):
    marginals: Float[Array, "T k D"]
    sector_law: Float[Array, "T S"]
    method: str = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)

    @property
    def sectors(self) -> Int[np.ndarray, "S D"]:
        """The occupation vector of each column of a sector law."""
        return sectors(*self.marginals.shape[-2:]).copy()


class SmoothResult(_States):
    """At each step, given every return: the variance, each component's law, and the sector's."""

    variance: Float[Array, " T"]


class FilterResult(_States):
    """Per-step output of a filter.

    `loglik`, `variance` and the `predicted_` fields use the returns before each step.
    `filtered_variance`, `marginals`, `sector_law` and `modal_state` also use that step's return.
    For one series, `predictive` is each return's law as `predict` gives it, and `state` is the one after the last.
    """

    loglik: Float[Array, " T"]
    variance: Float[Array, " T"]
    filtered_variance: Float[Array, " T"]
    predicted_marginals: Float[Array, "T k D"]
    predicted_sector_law: Float[Array, "T S"]
    modal_state: Int[Array, "T k"]
    state: State | None = eqx.field(default=None, kw_only=True)
    predictive: Mixture | None = eqx.field(default=None, kw_only=True)

    def leave_one_out(self, t: int) -> Float[Array, "k S_below"]:
        """The sector filter's Q(n, l) at step t: the predicted sector law of all components but l.

        Its columns follow the first rows of `sectors`, with one fewer component at the last value.
        """
        if self.method != SectorFilter.name:
            raise InputError(f"Leave-one-out laws belong to method='sector'; this result used {self.method!r}.")
        steps, k, D = self.predicted_marginals.shape
        marginals = self.predicted_marginals[check_count("t", t, -steps, steps - 1)]
        return _leave_one_out(SectorFilter(k, D), add_lane(marginals))[..., 0]


_leave_one_out = jax.jit(SectorFilter.leave_one_out, static_argnums=0)


def _describe(kernel: Filter, model: MSM, belief: Belief) -> tuple[Array, Array, Array]:
    law = kernel.sector_law(belief)
    return model_marginals(kernel, model, belief), law.T, mean_multiplier(model, law)


@partial(jax.jit, static_argnums=0)
def filtered(kernel: Filter, model: MSM, returns: Float[Array, " T"], covariates: Covariates) -> FilterResult:
    def summarise(block: Block) -> tuple[Any, ...]:
        modes = kernel.modal_state(block.posterior)[jnp.argsort(slowest_first(model))].T
        return (
            _describe(kernel, model, block.predicted),
            _describe(kernel, model, block.posterior),
            block.loglik,
            modes,
        )

    problem, known = pose(model, returns, None, covariates)
    belief, (before, after, scores, modes) = track(kernel, problem, summarise)
    unit = model.sigma**2 * jnp.exp(known.level)
    return FilterResult(
        marginals=after[0],
        sector_law=after[1],
        method=kernel.name,
        is_exact=kernel.is_exact,
        loglik=scores,
        variance=unit * before[2],
        filtered_variance=unit * after[2],
        predicted_marginals=before[0],
        predicted_sector_law=before[1],
        modal_state=modes,
        state=State(belief, jax.tree.map(lambda x: x[-1], known.memories), kernel),
        predictive=stackable(predictive(model, before[1].T, known.mean, known.level)),
    )


@partial(jax.jit, static_argnums=0)
def smoothed(kernel: Filter, model: MSM, returns: Float[Array, " T"], covariates: Covariates) -> SmoothResult:
    problem = pose(model, returns, None, covariates)[0]
    marginals, law, multiplier = track_smoothed(kernel, problem, partial(_describe, kernel, model))
    variance = model.sigma**2 * jnp.exp(2 * problem.observations.log_unit) * multiplier
    return SmoothResult(marginals, law, kernel.name, kernel.is_exact, variance)
