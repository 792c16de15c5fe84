"""The kernel layer: pure JAX functions of a model and its returns."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.backends.precision import has_rare_switches, widened
from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.filters.base import Filter
from jaxmsm.filters.occupation import sector_count
from jaxmsm.filters.pair import pair_filter
from jaxmsm.inference import pair, results
from jaxmsm.inference.likelihood import total_loglik
from jaxmsm.inference.results import FilterResult, SmoothResult
from jaxmsm.limits import MAX_OBSERVATIONS, check_count, check_result_size
from jaxmsm.model.bivariate import BivariateMSM
from jaxmsm.model.checks import NOT_INFINITE, as_floats, concrete
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, check_drift_length, in_current_precision
from jaxmsm.model.state_space import filter_for


class _Job(NamedTuple):
    model: Any
    returns: Float[Array, "T *series"]
    covariates: Covariates
    kernel: Filter
    filtered: Callable[..., FilterResult]
    smoothed: Callable[..., SmoothResult]

    def run(self, function: Callable[..., Any], in_float64: bool = False) -> Any:
        wide = in_float64 or has_rare_switches(self.model)
        return widened(partial(function, self.kernel), wide)(self.model, self.returns, self.covariates)

    def check_tabulable(self) -> None:
        k, D = self.kernel.k, self.kernel.D
        cells = len(self.returns) * (sector_count(k, D) + k * D)
        check_result_size("The laws at every step", cells, "Use a shorter series, or loglik.")


def _job(model: MSM | BivariateMSM, returns: Any, method: str, inputs: PyTree) -> _Job:
    model = in_current_precision(model, (MSM, BivariateMSM))
    if isinstance(model, MSM):
        kernel, series = filter_for(model, method), check_returns(model, returns)
        return _Job(model, series, as_covariates(inputs, len(series)), kernel, results.filtered, results.smoothed)
    kernel, table = pair_filter(model.k, method), _observed(returns, (1, 2))
    if table.shape[1:] != (2,):
        raise InputError(f"A bivariate model's returns must have shape (T, 2); got {table.shape}.")
    if inputs is not None:
        raise InputError("A bivariate model has no factors, so leave out inputs.")
    return _Job(model, table, Covariates(), kernel, pair.filtered, pair.smoothed)


def _observed(returns: Any, ranks: tuple[int, ...]) -> Float[Array, "T *series"]:
    values = as_floats("returns", returns.to_numpy() if hasattr(returns, "to_numpy") else returns, NOT_INFINITE, ranks)
    if not len(values):
        raise InputError("returns is empty; give at least one observation.")
    check_count("The number of returns", len(values), 1, MAX_OBSERVATIONS)
    return values


def check_returns(model: MSM, returns: Any) -> Float[Array, " T"]:
    series = _observed(returns, (1,))
    check_drift_length(model, len(series))
    return series


def loglik(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> Float[Array, ""]:
    """The log-likelihood of a series, or a pair's two columns, from the stationary law. NaN is a missing observation.

    Works under jit, grad, jacfwd, hessian and vmap. `method` is "auto", "exact", "nested", "nested+1" and so on,
    "sector", "grouped" or "dense". The nested filters and "sector" are approximations. `inputs` is what the model's
    factors read: any pytree with a leading time axis. A fit's model takes `res.inputs`.
    """
    return _job(model, returns, method, inputs).run(total_loglik)


def filter(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> FilterResult:
    """Run a filter and keep its results at every step. The arguments are those of `loglik`."""
    job = _job(model, returns, method, inputs)
    job.check_tabulable()
    return job.run(job.filtered)


def smooth(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> SmoothResult:
    """The hidden state at each step, given the whole series. The arguments are those of `loglik`."""
    job = _job(model, returns, method, inputs)
    job.check_tabulable()
    result = job.run(job.smoothed, in_float64=True)
    variance = concrete(result.variance)
    if variance is not None and np.isnan(variance).any():
        warn(
            "Some smoothed values are NaN: the earlier and later returns rule out each other's states, because a "
            "component that never switches would have had to. Raise the slowest rates.",
            JaxmsmWarning,
        )
    return result
