"""Compute the likelihood, filter and smooth, as pure JAX functions of a model and its returns."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.arguments import check_count, checks_keywords
from jaxmsm.backends.devices import has_rare_switches, with_float64
from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.filters.base import Filter
from jaxmsm.filters.exact import pair_filter
from jaxmsm.filters.levels import sector_count
from jaxmsm.frames import as_pandas
from jaxmsm.inference import pair, results
from jaxmsm.inference.beliefs import total_loglik
from jaxmsm.inference.results import FilterResult, SmoothResult
from jaxmsm.limits import MAX_OBSERVATIONS, check_result_size
from jaxmsm.model.bivariate import BivariateMSM
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, check_drift_length, in_current_precision
from jaxmsm.model.parameters import NOT_INFINITE, as_floats, concrete
from jaxmsm.model.state_space import filter_for


class _Job(NamedTuple):
    """A job holds the checked arguments of one call, and the functions that suit its kind of model."""

    model: Any
    returns: Float[Array, "T *series"]
    covariates: Covariates
    filter: Filter
    filtered: Callable[..., FilterResult]
    smoothed: Callable[..., SmoothResult]

    def run(self, function: Callable[..., Any], in_float64: bool = False) -> Any:
        wide = in_float64 or has_rare_switches(self.model)
        return with_float64(partial(function, self.filter), wide)(self.model, self.returns, self.covariates)

    def check_size(self) -> None:
        k, D = self.filter.k, self.filter.D
        cells = len(self.returns) * (sector_count(k, D) + k * D)
        check_result_size("The distributions at every step", cells, "Use a shorter series, or loglik.")


def _job(model: MSM | BivariateMSM, returns: Any, method: str, inputs: PyTree) -> _Job:
    model = in_current_precision(model, (MSM, BivariateMSM))
    if isinstance(model, MSM):
        filter = filter_for(model, method)
        series = check_returns(model, returns)
        return _Job(model, series, as_covariates(inputs, len(series)), filter, results.filtered, results.smoothed)
    filter = pair_filter(model.k, method)
    table = _as_returns_array(returns, (1, 2))
    if table.shape[1:] != (2,):
        raise InputError(f"A bivariate model's returns must have shape (T, 2); got {table.shape}.")
    if inputs is not None:
        raise InputError("A bivariate model has no factors, so leave out inputs.")
    return _Job(model, table, Covariates(), filter, pair.filtered, pair.smoothed)


def _as_returns_array(returns: Any, ranks: tuple[int, ...]) -> Float[Array, "T *series"]:
    returns = as_pandas(returns)
    if ranks == (1,) and hasattr(returns, "columns") and len(returns.columns) == 1:
        returns = returns.iloc[:, 0]
    values = as_floats("returns", returns.to_numpy() if hasattr(returns, "to_numpy") else returns, NOT_INFINITE, ranks)
    if not len(values):
        raise InputError("returns is empty; give at least one observation.")
    check_count("The number of returns", len(values), 1, MAX_OBSERVATIONS)
    return values


def check_returns(model: MSM, returns: Any) -> Float[Array, " T"]:
    series = _as_returns_array(returns, (1,))
    check_drift_length(model, len(series))
    return series


@checks_keywords
def loglik(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> Float[Array, ""]:
    """Compute the log-likelihood of a series, starting from the stationary distribution.

    It is pure JAX, and works under `jit`, `grad`, `jacfwd`, `hessian` and `vmap`.

    Parameters
    ----------
    model : MSM or BivariateMSM
        The model, such as `net.model` or `res.model`.
    returns : array
        Log returns in the model's units, of shape (T,), or (T, 2) for a pair. NaN is a missing return.
    method : str, default "auto"
        The filter. "exact", "dense" and "grouped" are exact. "nested", "nested+1" and so on, and "sector" are cheaper
        approximations. "auto" is "exact" while that is cheap, which for two multipliers is up to k = 13.
    inputs : pytree, optional
        The data that the model's factors read, with a row for each return. A fit's model takes `res.inputs`.

    Returns
    -------
    jax.Array
        One number, in JAX's current precision. NaN if a traced parameter is out of its range.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500")
    >>> def loglik(m0, sigma, b):
    ...     model = jaxmsm.MSM.binomial(k=6, m0=m0, sigma=sigma, b=b, gamma_1=1 / len(returns))
    ...     return jaxmsm.loglik(model, returns, method="sector")
    >>> value, gradient = jax.value_and_grad(loglik, argnums=(0, 1, 2))(1.4, 1.2, 2.0)
    >>> round(float(value)), [round(float(slope)) for slope in gradient]
    (-6919, [437, -224, 1])
    """
    return _job(model, returns, method, inputs).run(total_loglik)


@checks_keywords
def filter(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> FilterResult:
    """Run a filter along a series, and keep its results at every step.

    Parameters
    ----------
    model, returns, method, inputs
        As in `loglik`.

    Returns
    -------
    FilterResult
        Each step's log score, variance and state distributions, and the `state` after the last.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.0, b=3.0, gamma_k=0.1)
    >>> out = jaxmsm.filter(model, [0.1, -4.0, 0.5])
    >>> [round(float(variance), 2) for variance in out.variance]
    [1.0, 0.59, 3.77]
    """
    job = _job(model, returns, method, inputs)
    job.check_size()
    return job.run(job.filtered, in_float64=job.filter.magnifies_rounding)


@checks_keywords
def smooth(model: MSM | BivariateMSM, returns: Any, method: str = "auto", inputs: PyTree = None) -> SmoothResult:
    """Infer the hidden state at each step from the whole series. It computes in float64.

    Parameters
    ----------
    model, returns, method, inputs
        As in `loglik`.

    Returns
    -------
    SmoothResult
        Each step's variance and state distributions.
    """
    job = _job(model, returns, method, inputs)
    job.check_size()
    result = job.run(job.smoothed, in_float64=True)
    variance = concrete(result.variance)
    if variance is not None and np.isnan(variance).any():
        warn(
            "smoothing_failed",
            JaxmsmWarning,
            "Some smoothed values are NaN: the earlier and later returns rule out each other's states, because a "
            "component that never switches would have had to. Raise the slowest rates.",
        )
    return result
