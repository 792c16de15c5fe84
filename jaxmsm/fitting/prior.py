"""Build and evaluate priors.

A term gives a quantity's centre and its standard deviation near there, in the quantity's own units. Each term is a
normal distribution on a transformed scale that has no bounds nearby.
"""

from collections.abc import Mapping
from numbers import Real
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.arguments import suggestion
from jaxmsm.data.checks import scale_of
from jaxmsm.errors import InputError
from jaxmsm.fitting.structure import Structure
from jaxmsm.model.covariates import Sample
from jaxmsm.model.factors import PriorScales
from jaxmsm.model.parameters import LOG, PLAIN, Parameter, namespace

Prior: TypeAlias = Mapping[str, tuple[float, float]]
PriorTerms: TypeAlias = Mapping[str, Float[np.ndarray, "*series 2"]]  # on the unbounded scales

# The mean steps between redraws at each end of the cascade, and the standard deviation of log (M_1 ... M_k).
DERIVED = dict.fromkeys(("slowest", "fastest", "dispersion"), Parameter(0.0, prior_scale=LOG))
# A sample mean or an estimate conflicts with its prior when it is this many standard deviations from the centre.
_CONFLICT_THRESHOLD = 4
# A second mode has hardly ever been seen with log standard deviations up to these, and this many components or more.
_PINNING, _PINNED_FROM = {"slowest": 1.0, "fastest": 1.2, "dispersion": 0.2}, 6
# More returns than this can overrule the prior.
_PINNED_UP_TO = 10_000
# In lengths of the sample. A prior that expects a slower component than this expects a frozen one.
_SLOWEST_PINNED = 2.5


def default_prior(structure: Structure, block: Sample) -> Prior:
    """Give the default prior of each series of a block. One that has no prior on mu gets an infinitely wide one."""
    returns, has_inputs = block.returns, block.covariates.inputs is not None
    prior: dict[str, Any] = dict(typical_prior(structure, scale_of(returns, estimating=True), block.days, has_inputs))
    if "mu" in prior and structure.regression.regressors and not structure.regression.is_offset:
        del prior["mu"]
    elif "mu" in prior:
        error = np.nanvar(returns, -1) / np.isfinite(returns).sum(-1)
        is_dropped = is_surprising(prior["mu"], np.nanmean(returns, -1), error)
        prior["mu"] = prior["mu"][0], np.where(is_dropped, np.inf, prior["mu"][1])
    return prior


def is_surprising(term: tuple[Any, Any], estimate: Any, variance: Any) -> Any:
    return (estimate - term[0]) ** 2 > _CONFLICT_THRESHOLD**2 * (term[1] ** 2 + variance)


def typical_prior(structure: Structure, size: Any, days: float, has_inputs: bool = False) -> Prior:
    """Give the default prior for returns of root mean square `size`, a number or an array, and `days` in a step."""
    drift = 0.012 * size * days**0.5
    widening = 1 if days == 1 else 2  # It was learned from daily returns.
    # Within a day, there is memory at every scale down to a few steps.
    fastest, memory = (max(1.5, steps / max(days, 1)) for steps in (8, 16))
    slowest = max(365 / days, 20 * fastest)
    prior: dict[str, Any] = {
        "dispersion": (0.76, 0.06 * widening),
        "slowest": (slowest, 0.45 * widening * slowest),
        "fastest": (fastest, 0.55 * widening * fastest),
        "mu": (drift, drift),
        "nu": (6.7, 0.9 * widening),
        "skew": (-0.03, 0.1),
    }
    prior |= structure.terms.prior(PriorScales(size, widening, slowest, fastest, memory), has_inputs)
    return {name: term for name, term in prior.items() if term and name in quantities(structure)}


def quantities(structure: Structure) -> tuple[str, ...]:
    """Name the quantities that the fit can move, and that can therefore take a prior."""
    moving = set(structure.coordinates)
    movers = {
        "slowest": {"b", "gamma_k"} if structure.anchor == "gamma_k" and structure.k > 1 else set(),
        "fastest": {"b"} if structure.anchor == "gamma_1" else {"gamma_k"},
        "dispersion": {*structure.multipliers, *structure.probabilities},
    }
    free = [name for name in structure.free(structure.names) if name in moving or name not in ("b", "gamma_k")]
    return (*free, *(name for name in DERIVED if movers[name] & moving))


def prior_terms(given: Any) -> Prior:
    """Check the form of a user's prior."""
    if not hasattr(given, "items"):
        raise InputError(
            f"prior must be 'default', None, or a mapping of names to (centre, standard deviation); got {given!r}."
        )
    for name, term in given.items():
        if np.shape(term) != (2,) or not all(isinstance(x, Real) for x in term) or not 0 < term[1] < np.inf:
            raise InputError(
                f"The prior of {name} must be (centre, standard deviation), with the second positive; got {term!r}."
            )
    return {name: (float(centre), float(deviation)) for name, (centre, deviation) in given.items()}


def check_prior(structure: Structure, given: Any) -> Prior:
    """Check that a prior names what the fit estimates, and is centred within each range."""
    prior, known = prior_terms(given), quantities(structure) if given else ()
    for name, (centre, _) in prior.items():
        if name not in known:
            advice = suggestion(name, known)
            raise InputError(f"prior names {name}, but this fit estimates {', '.join(known) or 'nothing'}.{advice}")
        own = _declared(structure, name)
        if not own.low < centre < own.high and not (
            own.scale is PLAIN and own.prior_scale is None and own.rule[0](centre)
        ):
            raise InputError(
                f"The prior of {name} must be centred between {own.low:g} and {own.high:g}; got {centre:g}."
            )
    return prior


def _declared(structure: Structure, name: str) -> Parameter:
    return DERIVED.get(name) or structure.parameters[name]


def _unbounded(structure: Structure, name: str, params: Mapping[str, Any], xp: ModuleType) -> Any:
    scale = _declared(structure, name).prior_scale
    return structure.encoded(name, params, xp) if scale is None else scale.encode(params[name], xp)


def terms_of(structure: Structure, prior: Prior, scale: Any) -> PriorTerms:
    """Put a prior on the unbounded scales, for returns that were divided by `scale`."""
    terms, xp = {}, namespace(scale)
    for name, (centre, deviation) in prior.items():
        # A complex step gives the value and the slope at once.
        is_flat = np.isinf(deviation)
        moved = _unbounded(structure, name, {name: centre + 1e-30j * np.where(is_flat, 1, deviation)}, np)
        term = np.stack([moved.real, np.where(is_flat, np.inf, abs(moved.imag) * 1e30)], -1)
        own = _declared(structure, name)
        if own.has_units:
            size = xp.asarray(scale)[..., None]
            term = term - np.array([1, 0]) * xp.log(size) if own.scale is LOG else term / size
        terms[name] = term
    return terms


def _derived(structure: Structure, params: Mapping[str, Any], k: Any, xp: ModuleType) -> dict[str, Any]:
    """Compute the logs of the derived quantities."""
    anchor = -structure.encoded(structure.anchor, params, xp)
    span = (k - 1) * xp.log(params["b"])
    fastest = anchor if structure.anchor == "gamma_k" else anchor - span
    if structure.binomial:
        variance = xp.arctanh(params["m0"] - 1) ** 2
    else:
        logs = [
            (params[p], xp.log(params[m])) for p, m in zip(structure.probabilities, structure.multipliers, strict=True)
        ]
        variance = sum(p * x**2 for p, x in logs) - sum(p * x for p, x in logs) ** 2
    return {"slowest": fastest + span, "fastest": fastest, "dispersion": xp.log(k * variance + 1e-12) / 2}


def prior_gaps(
    structure: Structure, params: Mapping[str, Any], terms: PriorTerms, xp: ModuleType, k: Any
) -> dict[str, Any]:
    derived = _derived(structure, params, k, xp) if terms.keys() & set(DERIVED) else {}
    values = {name: derived[name] if name in DERIVED else _unbounded(structure, name, params, xp) for name in terms}
    return {name: (values[name] - term[..., 0]) / term[..., 1] for name, term in terms.items()}


def penalty(
    structure: Structure, params: Mapping[str, Any], terms: PriorTerms, xp: ModuleType = np, k: Any = None
) -> Any:
    """Compute minus the log prior, up to a constant."""
    return sum(
        (gap**2 / 2 for gap in prior_gaps(structure, params, terms, xp, structure.k if k is None else k).values()), 0.0
    )


def pins_the_cascade(structure: Structure, terms: PriorTerms, nobs: Any) -> Bool[np.ndarray, "*series"]:
    """Say whether a prior leaves one mode, by ruling out the components that never switch, in which modes differ."""
    if not (terms.keys() >= _PINNING.keys() and structure.binomial and structure.k >= _PINNED_FROM):
        return np.zeros(np.shape(nobs), bool)
    is_narrow = np.all([terms[name][..., 1] <= widest for name, widest in _PINNING.items()], 0)
    is_fast_enough = np.exp(terms["slowest"][..., 0]) <= _SLOWEST_PINNED * nobs
    return is_narrow & is_fast_enough & (nobs <= _PINNED_UP_TO)


def is_slower_than_expected(
    structure: Structure, params: Mapping[str, Any], terms: PriorTerms
) -> Bool[np.ndarray, "*series"]:
    return prior_gaps(structure, params, terms, np, structure.k)["slowest"] > _CONFLICT_THRESHOLD


def conflicts(structure: Structure, params: Mapping[str, Any], prior: Prior) -> dict[str, Bool[np.ndarray, "*series"]]:
    """Say of each quantity whether the data have pulled it far from its prior."""
    gaps = prior_gaps(structure, params, terms_of(structure, prior, 1.0), np, structure.k)
    return {name: abs(gap) > _CONFLICT_THRESHOLD for name, gap in gaps.items()}
