"""From a model, however it was trained, to a result."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxmsm.analysis.fitting import fit_settled
from jaxmsm.analysis.intake.preparation import given_for
from jaxmsm.analysis.intake.regressors import regressor_names
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.result import FitResult
from jaxmsm.covariates.clock import MOST_OPENINGS
from jaxmsm.engine.precision import in_float64
from jaxmsm.errors import InputError
from jaxmsm.estimation.options import settle
from jaxmsm.estimation.specification import Specification
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.factors import LEVERAGES, TimeOfDay
from jaxmsm.model.factors.sealed import template_of
from jaxmsm.model.msm import MSM, in_current_precision, in_numpy
from jaxmsm.model.parameters import declared, in_range
from jaxmsm.model.rates import cascade_rates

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


def _described(model: MSM, regressors: tuple[str, ...], rounding: float) -> tuple[Specification, dict[str, float]]:
    own = list(model.factors)
    leverage = own.pop() if own and type(own[-1]) in LEVERAGES.values() else None
    seasonal = bool(own) and isinstance(own[-1], TimeOfDay)
    cascade, regression = _cascade(model, rounding), model.regression
    ar, beta = ((), ()) if regression is None else (regression.ar, regression.beta)
    if len(beta) != len(regressors):
        raise InputError(f"This model's mean has {len(beta)} regressors, and x has {len(regressors)} columns.")

    is_even = model.D == 2 and np.allclose([*model.probs, model.m.mean()], [0.5, 0.5, 1], rtol=rounding, atol=0)
    spec = Specification(
        model.k,
        model.D,
        binomial=is_even and cascade is not None,
        mean="ar" if len(ar) else "constant" if model.mu or regressors else "zero",
        density=type(model.density),
        leverage=getattr(leverage, "name", False),
        realized=model.measurement is not None,
        openings=MOST_OPENINGS * seasonal,
        lags=tuple(range(1, len(ar) + 1)),
        regressors=regressors,
        factors=template_of(own[: len(own) - seasonal]),
        free_rates=cascade is None,
    )
    names = (*spec.multipliers, *spec.probabilities, *spec.rates, *spec.slopes)
    values = [model.m.max()] if spec.binomial else [*model.m, *model.probs, *np.sort(model.gamma)[: len(spec.rates)]]
    params = dict(zip(names, [*values, *ar, *beta], strict=True)) | (cascade or {}) | spec.factors.starts
    for part in (model, model.density, leverage, model.measurement):
        params |= {name: getattr(part, name) for name in (declared(part) if part else ())}
    return replace(spec, fixed=frozenset(spec.names)), {name: float(params[name]) for name in spec.names}


@in_float64
def evaluate(
    model: MSM,
    returns: Any,
    inputs: PyTree = None,
    *,
    method: str = "auto",
    realized: Any = None,
    x: Any = None,
    units: str | None = None,
) -> FitResult:
    """Any model as a result, with forecasts, risk, `update` and `save`. Nothing is estimated.

    Parameters
    ----------
    model : MSM
        Such as `net.model`. Rates that no b describes are reported as `rate_1` to `rate_k`, slowest first.
    returns : Series or array
        In the model's units.
    inputs : pytree, optional
        What the model's factors read, as in `fit`.
    method, realized, x, units
        As in `fit`. A model with a measure or with regressors needs them as they were given there.

    Returns
    -------
    FitResult
        With status "evaluated", and no standard errors.
    """
    rounding = _ROUNDINGS * np.finfo(model.sigma.dtype if isinstance(model, MSM) else float).eps
    model = in_numpy(in_current_precision(model))
    if not in_range(model):
        raise InputError("A parameter of this model is NaN or outside its range; train a jaxmsm.Trainable instead.")
    if model.mu.ndim:
        raise InputError("mu has a value for each return, and none for later ones; give a constant.")
    if (model.measurement is None) != (realized is None):
        raise InputError("Give realized if the model has a realised measure, as res.realized, and only then.")
    if isinstance(inputs, Covariates):
        x, inputs = inputs.regressors if x is None else x, inputs.inputs

    spec, params = _described(model, regressor_names(x), float(rounding))
    tick = None if model.tick is None else float(model.tick)
    settings = settle(1, zeros="keep" if tick is None else "censor", tick=tick, units=units)
    kernel = spec.filter(method, tied=model.k == 1 or params.get("b") == 1)
    series = as_series(returns)
    given = given_for(series, realized, x, inputs)
    return fit_settled(series, given, replace(settings, spec=spec, kernel=kernel, fixed=params))
