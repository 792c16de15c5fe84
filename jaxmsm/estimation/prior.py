"""Priors. A term gives a quantity's centre, and its spread near that centre, in the quantity's own units.

Each is normal, on a scale that has no bounds nearby.
"""

from collections.abc import Mapping
from numbers import Real
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import Sample
from jaxmsm.estimation.specification import Specification
from jaxmsm.model.checks import namespace
from jaxmsm.model.parameters import LOG, Parameter
from jaxmsm.model.parts import Pace

Prior: TypeAlias = Mapping[str, tuple[float, float]]
Terms: TypeAlias = Mapping[str, Float[np.ndarray, "2"]]  # on the unbounded scales

# The mean steps between redraws at each end of the cascade, and the standard deviation of log (M_1 ... M_k).
DERIVED = dict.fromkeys(("slowest", "fastest", "dispersion"), Parameter(0.0, prior_scale=LOG))
# In standard deviations: of a mean that is surely not small, and of an estimate that its prior did not expect.
_SURPRISE = 4
# The widest spreads of their logs, and the fewest components, at which a second mode has hardly ever been seen.
_PINNING, _PINNED_FROM = {"slowest": 1.0, "fastest": 1.2, "dispersion": 0.2}, 6
# More returns than this can overrule the prior.
_PINNED_UP_TO = 10_000
# In lengths of the sample. A prior that expects a slower component than this expects a frozen one.
_SLOWEST_PINNED = 2.5


def default_prior(spec: Specification, sample: Sample) -> Prior:
    seen = sample.returns[np.isfinite(sample.returns)]
    prior = dict(typical_prior(spec, float(np.sqrt(np.mean(seen**2))), sample.days))
    if "mu" in prior and (spec.regressors or is_surprising(prior["mu"], seen.mean(), seen.var() / len(seen))):
        del prior["mu"]
    return prior


def is_surprising(term: tuple[Any, Any], estimate: Any, variance: Any) -> Any:
    return (estimate - term[0]) ** 2 > _SURPRISE**2 * (term[1] ** 2 + variance)


def typical_prior(spec: Specification, size: float, days: float) -> Prior:
    """For returns of that root mean square, and that many trading days in a step."""
    drift = 0.012 * size * days**0.5
    doubt = 1 if days == 1 else 2  # It was learned from daily returns.
    # Within a day, there is memory at every scale down to a few steps.
    fastest, memory = (max(1.5, steps / max(days, 1)) for steps in (8, 16))
    slowest = max(365 / days, 20 * fastest)
    prior: dict[str, Any] = {
        "dispersion": (0.76, 0.06 * doubt),
        "slowest": (slowest, 0.45 * doubt * slowest),
        "fastest": (fastest, 0.55 * doubt * fastest),
        "mu": (drift, drift),
        "nu": (6.7, 0.9 * doubt),
        "skew": (-0.03, 0.1),
    }
    pace = Pace(size, doubt, slowest, fastest, memory)
    for driver, labels in spec.drivers:
        prior |= driver.prior(labels, pace)
    for kind in spec.parts:
        prior |= kind.prior(pace)
    if spec.slopes or spec.drivers:
        prior["sigma"] = None
    return {name: term for name, term in prior.items() if term and name in quantities(spec)}


def quantities(spec: Specification) -> tuple[str, ...]:
    """Those that the fit can move, and so can take a prior."""
    moving = set(spec.coordinates)
    movers = {
        "slowest": {"b", "gamma_k"} if spec.anchor == "gamma_k" and spec.k > 1 else set(),
        "fastest": {"b"} if spec.anchor == "gamma_1" else {"gamma_k"},
        "dispersion": {*spec.multipliers, *spec.probabilities},
    }
    free = [name for name in spec.free(spec.names) if name in moving or name not in ("b", "gamma_k")]
    return (*free, *(name for name in DERIVED if movers[name] & moving))


def check_prior(spec: Specification, given: Any) -> Prior:
    if not hasattr(given, "items"):
        raise InputError(f"prior must be 'default', None, or a mapping of names to (centre, spread); got {given!r}.")
    for name, term in given.items():
        if name not in quantities(spec):
            raise InputError(f"prior names {name}, but this fit estimates {', '.join(quantities(spec)) or 'nothing'}.")
        if np.shape(term) != (2,) or not all(isinstance(x, Real) for x in term) or not 0 < term[1] < np.inf:
            raise InputError(f"The prior of {name} must be (centre, spread), with a positive spread; got {term!r}.")
        low = _declared(spec, name).low
        high = _declared(spec, name).high
        if not low < term[0] < high:
            raise InputError(f"The prior of {name} must be centred between {low:g} and {high:g}; got {term[0]:g}.")
    return {name: (float(centre), float(spread)) for name, (centre, spread) in given.items()}


def _declared(spec: Specification, name: str) -> Parameter:
    return DERIVED.get(name) or spec.parameters[name]


def _unbounded(spec: Specification, name: str, params: Mapping[str, Any], xp: ModuleType) -> Any:
    scale = _declared(spec, name).prior_scale
    return spec.encoded(name, params, xp) if scale is None else scale.encode(params[name], xp)


def terms_of(spec: Specification, prior: Prior, scale: Any) -> Terms:
    """For returns that were divided by `scale`."""
    terms, xp = {}, namespace(scale)
    for name, (centre, spread) in prior.items():
        # A complex step gives the value and the slope at once.
        moved = _unbounded(spec, name, {name: centre + 1e-30j * spread}, np)
        term = np.array([moved.real, abs(moved.imag) * 1e30])
        own = _declared(spec, name)
        if own.has_units:
            term = term - np.array([1, 0]) * xp.log(scale) if own.scale is LOG else term / scale
        terms[name] = term
    return terms


def _derived(spec: Specification, params: Mapping[str, Any], k: Any, xp: ModuleType) -> dict[str, Any]:
    """Their logs."""
    anchor = -spec.encoded(spec.anchor, params, xp)
    span = (k - 1) * xp.log(params["b"])
    fastest = anchor if spec.anchor == "gamma_k" else anchor - span
    if spec.binomial:
        variance = xp.arctanh(params["m0"] - 1) ** 2
    else:
        logs = [(params[p], xp.log(params[m])) for p, m in zip(spec.probabilities, spec.multipliers, strict=True)]
        variance = sum(p * x**2 for p, x in logs) - sum(p * x for p, x in logs) ** 2
    return {"slowest": fastest + span, "fastest": fastest, "dispersion": xp.log(k * variance + 1e-12) / 2}


def prior_gaps(spec: Specification, params: Mapping[str, Any], terms: Terms, xp: ModuleType, k: Any) -> dict[str, Any]:
    derived = _derived(spec, params, k, xp) if terms.keys() & set(DERIVED) else {}
    values = {name: derived[name] if name in DERIVED else _unbounded(spec, name, params, xp) for name in terms}
    return {name: (values[name] - term[0]) / term[1] for name, term in terms.items()}


def penalty(spec: Specification, params: Mapping[str, Any], terms: Terms, xp: ModuleType = np, k: Any = None) -> Any:
    """Minus the log prior, up to a constant."""
    return sum((gap**2 / 2 for gap in prior_gaps(spec, params, terms, xp, spec.k if k is None else k).values()), 0.0)


def pins_the_cascade(spec: Specification, terms: Terms, nobs: int) -> bool:
    """Modes differ in how many components never switch, and in where those are stuck. Such a prior allows none."""
    is_narrow = all(name in terms and terms[name][1] <= widest for name, widest in _PINNING.items())
    is_brisk = is_narrow and terms["slowest"][0] <= np.log(_SLOWEST_PINNED * nobs)
    return bool(is_brisk and spec.binomial and spec.k >= _PINNED_FROM and nobs <= _PINNED_UP_TO)


def is_slower_than_expected(spec: Specification, params: Mapping[str, Any], terms: Terms) -> bool:
    return bool(prior_gaps(spec, params, terms, np, spec.k)["slowest"] > _SURPRISE)


def conflicts(spec: Specification, params: Mapping[str, float], prior: Prior) -> list[str]:
    """The quantities that the data have pulled far from their priors."""
    gaps = prior_gaps(spec, params, terms_of(spec, prior, 1.0), np, spec.k)
    return [name for name, gap in gaps.items() if abs(gap) > _SURPRISE]
