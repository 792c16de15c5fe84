"""What `filter` and `smooth` give for one series."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.backends.problem import Problem, as_problem
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Belief, Filter, as_batch
from jaxmsm.filters.occupation import sectors
from jaxmsm.filters.sector import SectorFilter
from jaxmsm.inference.beliefs import Block, State, predictive, track, track_smoothed
from jaxmsm.inference.online import stackable
from jaxmsm.limits import check_count
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.densities.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.state_space import sector_log_scale, slowest_first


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
        return _leave_one_out(SectorFilter(k, D), as_batch(marginals))[..., 0]


_leave_one_out = jax.jit(SectorFilter.leave_one_out, static_argnums=0)


def describe(kernel: Filter, model: Any, beliefs: Belief) -> dict[str, Array]:
    """With time first, and the components in the model's own order."""
    marginals = kernel.marginals(beliefs)[jnp.argsort(slowest_first(model))]
    return {"marginals": jnp.moveaxis(marginals, -1, 0), "sector_law": kernel.sector_law(beliefs).T}


def filter_fields(kernel: Filter, model: Any, problem: Problem) -> tuple[Belief, dict[str, Any]]:
    """The last belief, and what the results of one series and of a pair share."""

    def summarise(block: Block) -> dict[str, Array]:
        before = {f"predicted_{name}": law for name, law in describe(kernel, model, block.predicted).items()}
        modes = kernel.modal_state(block.posterior)[jnp.argsort(slowest_first(model))].T
        return before | describe(kernel, model, block.posterior) | {"loglik": block.loglik, "modal_state": modes}

    belief, fields = track(kernel, problem, summarise)
    return belief, fields | {"method": kernel.name, "is_exact": kernel.is_exact}


def variance_of(model: MSM, sector_law: Float[Array, "T S"], level: Float[Array, " T"]) -> Float[Array, " T"]:
    return model.sigma**2 * jnp.exp(level) * (sector_law * jnp.exp(2 * sector_log_scale(model))).sum(1)


@partial(jax.jit, static_argnums=0)
def filtered(kernel: Filter, model: MSM, returns: Float[Array, " T"], covariates: Covariates) -> FilterResult:
    problem, known = as_problem(model, returns, None, covariates)
    belief, fields = filter_fields(kernel, model, problem)
    return FilterResult(
        **fields,
        variance=variance_of(model, fields["predicted_sector_law"], known.level),
        filtered_variance=variance_of(model, fields["sector_law"], known.level),
        state=State(belief, jax.tree.map(lambda x: x[-1], known.memories), kernel),
        predictive=stackable(predictive(model, fields["predicted_sector_law"].T, known.mean, known.level)),
    )


@partial(jax.jit, static_argnums=0)
def smoothed(kernel: Filter, model: MSM, returns: Float[Array, " T"], covariates: Covariates) -> SmoothResult:
    problem, known = as_problem(model, returns, None, covariates)
    laws = track_smoothed(kernel, problem, partial(describe, kernel, model))
    variance = variance_of(model, laws["sector_law"], known.level)
    return SmoothResult(**laws, method=kernel.name, is_exact=kernel.is_exact, variance=variance)
