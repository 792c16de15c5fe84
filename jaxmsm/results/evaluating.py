"""From a model, however it was trained, to a result."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.series import as_series
from jaxmsm.errors import InputError
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.structure import KEYWORDS, PARTS, Structure
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.leaves import template_of
from jaxmsm.model.msm import MSM, in_current_precision
from jaxmsm.model.old_driver import Driver
from jaxmsm.model.parameters import declared, in_range
from jaxmsm.model.rates import cascade_rates
from jaxmsm.model.state_space import in_numpy
from jaxmsm.results.estimating import fit_settled
from jaxmsm.results.fit import FitResult
from jaxmsm.terms.regressors import regressor_names

# In roundings of the model's own precision: how closely its numbers must follow a form to be reported in it.
_ROUNDINGS = 200


def _cascade(model: MSM, rounding: float) -> dict[str, float] | None:
    """Its b and gamma_k, if its rates have them."""
    rates = np.sort(model.gamma)
    if not 0 < rates[0] <= rates[-1] < 1:
        return None
    intensities = -np.log1p(-rates)
    b = (intensities[-1] / intensities[0]) ** (1 / max(model.k - 1, 1))
    agrees = np.allclose(cascade_rates(model.k, b, rates[-1], model.k), rates, rtol=rounding, atol=0)
    return {"b": b, "gamma_k": rates[-1]} if agrees else None


def _described(model: MSM, regressors: tuple[str, ...], rounding: float) -> tuple[Structure, dict[str, float]]:
    own, parts = list(model.factors), list[Any]()
    for keyword in KEYWORDS:
        # Factors that a keyword asks for come last.
        for part in (*own[-1:], model.measurement):
            if type(part) in PARTS and part.keyword == keyword:  # type: ignore[union-attr]
                parts.append(own.pop() if part is not model.measurement else part)
    drivers: list[Any] = []
    while own and isinstance(own[-1], Driver):
        drivers.insert(0, own.pop())

    cascade, regression = _cascade(model, rounding), model.regression
    ar, beta = ((), ()) if regression is None else (regression.ar, regression.beta)
    if len(beta) != len(regressors):
        raise InputError(f"This model's mean has {len(beta)} regressors, and x has {len(regressors)} columns.")

    is_even = model.D == 2 and np.allclose([*model.probs, model.m.mean()], [0.5, 0.5, 1], rtol=rounding, atol=0)
    structure = Structure(
        model.k,
        model.D,
        binomial=is_even and cascade is not None,
        mean="ar" if len(ar) else "constant" if model.mu or regressors else "zero",
        density=type(model.density),
        parts=tuple(map(type, parts)),
        lags=tuple(range(1, len(ar) + 1)),
        regressors=regressors,
        factors=template_of(own),
        free_rates=cascade is None,
        drivers=tuple((type(driver), driver.labels) for driver in drivers),
    )
    names = (
        *structure.multipliers,
        *structure.probabilities,
        *structure.rates,
        *structure.slopes,
        *structure.driver_slopes,
    )
    values = (
        [model.m.max()]
        if structure.binomial
        else [*model.m, *model.probs, *np.sort(model.gamma)[: len(structure.rates)]]
    )
    slopes = [*ar, *beta, *(slope for driver in drivers for slope in driver.slopes)]
    params = dict(zip(names, [*values, *slopes], strict=True)) | (cascade or {}) | structure.factors.starts
    params |= {name: getattr(owner, name) for owner in (model, model.density, *parts) for name in declared(owner)}
    return replace(structure, fixed=frozenset(structure.names)), {name: float(params[name]) for name in structure.names}


@checks_keywords
@in_float64
def evaluate(
    model: MSM,
    returns: Any,
    inputs: PyTree = None,
    *,
    method: str = "auto",
    x: Any = None,
    realized: Any = None,
    events: Any = None,
    implied: Any = None,
    variance_x: Any = None,
    units: str | None = None,
) -> FitResult:
    """Turn any model into a result, with forecasts, risk, `update` and `save`. Nothing is estimated.

    Parameters
    ----------
    model : MSM
        Such as `net.model`, with a constant `mu`. Rates that no `b` describes are reported as `rate_1` to `rate_k`,
        slowest first.
    returns : Series or array
        Log returns, in the model's units.
    inputs : pytree, optional
        What the model's factors read, as in `fit`.
    method : str, default "auto"
        The filter, as in `loglik`.
    x, realized, events, implied, variance_x, units
        As in `fit`, for a model that reads them.

    Returns
    -------
    FitResult
        With the status "evaluated", and no standard errors.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.2, b=3.0, gamma_k=0.1)
    >>> jaxmsm.evaluate(model, jaxmsm.load_example("sp500")).risk(alpha=0.01).round(2)
             value_at_risk  expected_shortfall
    horizon
    1                 4.35                5.39
    """
    given = passed_on(locals(), "model", "returns", "method")
    rounding = _ROUNDINGS * np.finfo(model.sigma.dtype if isinstance(model, MSM) else float).eps
    model = in_numpy(in_current_precision(model))
    if not in_range(model):
        raise InputError("A parameter of this model is NaN or outside its range; train a jaxmsm.Trainable instead.")
    if model.mu.ndim:
        raise InputError("mu has a value for each return, and none for later ones; give a constant.")
    if isinstance(inputs, Covariates):
        x, inputs = inputs.regressors if x is None else x, inputs.inputs

    structure, params = _described(model, regressor_names(x), float(rounding))
    filter = structure.filter(method, tied=model.k == 1 or params.get("b") == 1)
    zeros = Zeros() if model.tick is None else Zeros("censor", float(model.tick))
    settings = replace(settle(1, {"units": units}), structure=structure, filter=filter, fixed=params, zeros=zeros)
    return fit_settled(as_series(returns), {**given, "x": x, "inputs": inputs}, settings)
