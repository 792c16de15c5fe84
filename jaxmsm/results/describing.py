"""Describe a model, however it was made, as a structure and a `Spec`, so that it can become a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmsm.data.calendar import trading_days_of
from jaxmsm.data.table import Table
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.prior import typical_prior
from jaxmsm.fitting.spec import OPTIONS, Spec
from jaxmsm.fitting.structure import Structure
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.covariates import Sample
from jaxmsm.model.factors import is_floating
from jaxmsm.model.msm import MSM
from jaxmsm.model.parameters import declared
from jaxmsm.model.state_space import cascade_rates
from jaxmsm.results.fitted import Fitted
from jaxmsm.terms.registry import BUILT_IN, Terms
from jaxmsm.terms.regression import Regression

# In roundings of the model's own precision: how closely its numbers must follow a form to be reported in it.
_ROUNDINGS = 200


def _cascade(model: MSM, rounding: float) -> dict[str, float] | None:
    """Find the b and gamma_k that give a model's rates, if any do."""
    rates = np.sort(model.gamma)
    if not 0 < rates[0] <= rates[-1] < 1:
        return None
    intensities = -np.log1p(-rates)
    b = (intensities[-1] / intensities[0]) ** (1 / max(model.k - 1, 1))
    agrees = np.allclose(cascade_rates(model.k, b, rates[-1], model.k), rates, rtol=rounding, atol=0)
    return {"b": b, "gamma_k": rates[-1]} if agrees else None


def _terms_of(model: MSM) -> Terms:
    """Sort a model's terms into ours, which are the last of its factors, and the user's."""
    own, ours = list(model.factors), [term for term in (model.regression, model.measurement) if term is not None]
    while own and type(own[-1]) in BUILT_IN and not any(own[-1].keyword == term.keyword for term in ours):  # type: ignore[attr-defined]
        ours.append(own.pop())
    return Terms(sorted(ours, key=lambda term: BUILT_IN.index(type(term))), own)


def described(model: MSM, precision: Any) -> tuple[Structure, dict[str, float]]:
    """Give a model's structure, with every parameter fixed, and their values. `precision` is the one it came in."""
    rounding = float(_ROUNDINGS * np.finfo(precision).eps)
    cascade, terms, regression = _cascade(model, rounding), _terms_of(model), model.regression
    is_even = model.D == 2 and np.allclose([*model.probs, model.m.mean()], [0.5, 0.5, 1], rtol=rounding, atol=0)
    mean = "ar" if regression and regression.lags else "constant" if model.mu or regression else "zero"
    structure = Structure(model.k, model.D, is_even and cascade is not None, mean, type(model.density), terms)
    structure = replace(structure, free_rates=cascade is None)

    values = [model.m.max()] if structure.binomial else [*model.m, *model.probs, *np.sort(model.gamma)]
    params = dict(zip((*structure.multipliers, *structure.probabilities, *structure.rates), values, strict=False))
    params |= {name: getattr(owner, name) for owner in (model, model.density) for name in declared(owner)}
    for term, names in zip(terms, terms.declared, strict=True):
        leaves = (
            [term.ar[np.array(term.lags, int) - 1], term.beta]
            if isinstance(term, Regression)
            else jax.tree.leaves(term)
        )
        params |= dict(zip(names, (x for leaf in leaves if is_floating(leaf) for x in np.ravel(leaf)), strict=True))
    params |= cascade or {}
    return replace(structure, fixed=frozenset(structure.names)), {name: float(params[name]) for name in structure.names}


def options_of(structure: Structure, params: Mapping[str, float], zeros: Zeros) -> dict[str, Any]:
    """Give the options of a Spec that describe this model, with nothing fixed but a multinomial's probabilities."""
    choices = structure.choices
    options = {name: choices[name] for name in ("k", "mean", "dist", "leverage", "seasonal")}
    options |= {"lags": choices["lags"] or None, "factors": structure.terms.own} | zeros.keywords
    options["mean"] = "auto" if structure.mean == "zero" and not choices["regressors"] else structure.mean
    options["zeros"] = zeros.policy.replace("keep", "auto")
    if not structure.binomial:
        is_free = not structure.fixed.issuperset(structure.probabilities)
        options |= {
            "D": structure.D,
            "probs": "free" if is_free else [params[name] for name in structure.probabilities],
        }
    return options


def spec_of(options: Mapping[str, Any]) -> Spec:
    """Leave out the options that are at their defaults, so that a keyword can still give them."""
    plain = {"dist": "normal", "leverage": False}
    return Spec(**{name: x for name, x in options.items() if x != (OPTIONS | plain)[name]})


def inferred_spec(estimate: Estimate, table: Table) -> Spec:
    """Work out the Spec of a fit that was saved before version 4, which did not keep one."""
    structure, params = estimate.structure, estimate.params
    options = options_of(structure, params, estimate.zeros) | {
        "cov_type": estimate.cov_type,
        "prior": estimate.prior or "auto",
    }
    options["method"] = "auto" if estimate.method == "exact" else estimate.method
    options["optimizer"] = estimate.optimizer if estimate.optimizer in ("adam", "nelder-mead", "grid") else "lbfgs"
    if not estimate.is_usable or structure.free_rates:
        return spec_of(options | {"probs": None})
    fitted = estimate.nobs - estimate.added
    fixed: dict[str, Any] = {name: params[name] for name in structure.names if name in structure.fixed}
    if fixed.get("gamma_1") == 1 / fitted:
        fixed["gamma_1"] = "1/T"
    if estimate.prior:
        # The default prior is in the units of its own series, so it is recognised in order to be made afresh.
        seen = Sample(table.returns).scored(estimate.zeros.policy).returns
        size = np.sqrt(np.mean(seen[~np.isnan(seen)][:fitted] ** 2))
        default = typical_prior(structure, size, trading_days_of(table.index))
        is_default = default.keys() - estimate.prior.keys() <= {"mu", "sigma"} and all(
            name in default and np.allclose(term, default[name], rtol=0.05) for name, term in estimate.prior.items()
        )
        options["prior"] = "default" if is_default else estimate.prior
    return spec_of(options | {"fixed": fixed or None})


def freed(fitted: Fitted) -> Estimate:
    """Give a fit's estimate, with the parameters that `evaluate` fixed, and its Spec does not, set free again."""
    fit, structure = fitted.estimate, fitted.structure
    if fit.status != "evaluated" or fitted.spec.fixed:
        return fit
    # A fit's multipliers have mean one and rise. Others cannot be put in its coordinates.
    m, probs = ([fit.params[name] for name in names] for names in (structure.multipliers, structure.probabilities))
    is_standard = structure.binomial or (np.isclose(np.dot(m, probs), 1, rtol=1e-12) and m == sorted(m))
    held = {*structure.probabilities, *structure.rates, *(() if is_standard else structure.multipliers)}
    return replace(fit, structure=replace(structure, fixed=frozenset(held)))
