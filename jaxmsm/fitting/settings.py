"""Everything that a user chooses about a fit, checked once."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from jaxmsm.arguments import check_choice, check_count, suggestion
from jaxmsm.backends.devices import devices_named, in_float64, is_accelerator, name_of
from jaxmsm.data.checks import Sample
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.prior import DERIVED, Prior, check_prior, default_prior
from jaxmsm.fitting.solvers import choose_optimizer
from jaxmsm.fitting.solvers.curvature import COV_TYPES
from jaxmsm.fitting.solvers.descent import Optimizer, Solver
from jaxmsm.fitting.structure import Structure, parts_named
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.frames import as_pandas
from jaxmsm.limits import MAX_COMPONENTS, MAX_LAG, MAX_MULTIPLIERS, UNITS
from jaxmsm.model.densities import density_named
from jaxmsm.model.leaves import template_of
from jaxmsm.model.parameters import declared

Options = Mapping[str, Any]  # the keywords of `fit`, without those that were left to "auto"

# A network's loss is far from quadratic.
_ITERATIONS_PER_WEIGHT = 20
PRESETS: dict[str, dict[str, Any]] = {
    "forecast": {"mean": "constant", "dist": "skewt", "leverage": "adaptive", "prior": "default"}
}


@dataclass(frozen=True)
class Settings:
    structure: Structure
    filter: Filter
    optimizer: Optimizer
    fixed: Mapping[str, float]
    starts: Sequence[Mapping[str, float]] | None
    prior: Prior | Literal["default"]
    zeros: Zeros
    cov_type: str | None
    max_iterations: int
    once_per_sample: bool  # gamma_1 is 1/T, for each series' own T
    units: str | None = None
    room: int = 0  # the largest k among the fits that run together, which can then share a program
    accelerator: str | None = None  # the name of the device that searches, unless the host does

    def on(self, device: Any) -> "Settings":
        """Searching on that device, which need not be here. The default one is used only where it can be."""
        name = name_of(device)
        can_trace = self.starts is None and isinstance(self.optimizer, Solver)
        if is_accelerator(name) and device is not None and not can_trace:
            raise InputError(
                "An accelerator runs the built-in search, with 'lbfgs', 'adam' or an Optax transformation. "
                "Leave out device, or else starts and optimizer."
            )
        return replace(self, accelerator=name if is_accelerator(name) and can_trace else None)

    def fixed_for(self, nobs: int) -> dict[str, float]:
        return dict(self.fixed) | ({"gamma_1": 1 / nobs} if self.once_per_sample else {})

    def prior_for(self, sample: Sample) -> Prior:
        return default_prior(self.structure, sample) if self.prior == "default" else self.prior

    def keywords(self) -> dict[str, Any]:
        """Every choice that can change an estimate, by its public name."""
        return {
            **self.structure.keywords,
            **self.zeros.keywords,
            **{name: getattr(self, name) for name in ("starts", "prior", "cov_type", "max_iterations")},
            "binomial": self.structure.binomial,
            "method": self.filter.name,
            "optimizer": self.optimizer.name,
            "fixed": dict(self.fixed) | ({"gamma_1": "1/T"} if self.once_per_sample else {}),
        }


@in_float64
def settle(
    k: int, options: Options, regressors: tuple[str, ...] = (), factors: Any = (), drivers: Any = ()
) -> Settings:
    """A part that reads data is asked for here with True."""
    options = dict(options)
    if _lags("ar", options.get("lags")) and options.get("lags") is not None:
        options.setdefault("mean", "ar")
    if regressors:
        options.setdefault("mean", "constant")
    if options.get("preset") is not None:
        options = PRESETS[check_choice("preset", options["preset"], tuple(PRESETS))] | options
    given, prior = options.get("fixed"), options.get("prior")
    once_per_sample = given is not None and hasattr(given, "items") and given.get("gamma_1") == "1/T"
    if once_per_sample:
        options["fixed"] = {**cast(Mapping[str, float], given), "gamma_1": 0.5}  # A stand-in until T is known.
    structure, fixed = _specify(check_count("k", k, 1, MAX_COMPONENTS), options)
    structure = replace(structure, regressors=regressors, factors=template_of(factors), drivers=drivers)
    names = [*structure.names, *DERIVED, "loglikelihood"]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Two columns, events or parts of the model give a parameter one name, {twice[0]}; rename one."
        )
    starts = options.get("starts")
    cov_type = options.get("cov_type", "robust")
    if starts is not None:
        starts = [_numbers("starts", start) for start in _listed(starts)]
        if not starts:
            raise InputError("starts is empty; leave it out to use the built-in search.")
    for label, values in (("fixed", fixed), *(("starts", start) for start in starts or ())):
        if values:
            check_values(structure, label, values)
    optimizer = choose_optimizer(options.get("optimizer", "lbfgs"))
    if optimizer.is_global and not structure.binomial:
        raise InputError("The grid runs over (m0, b), so it needs the binomial model; use optimizer='lbfgs'.")
    limit = options.get("max_iterations")
    units = options.get("units")
    settings = Settings(
        structure=structure,
        filter=structure.filter(options.get("method", "auto"), tied=k == 1 or fixed.get("b") == 1),
        optimizer=optimizer,
        fixed=fixed,
        starts=starts,
        prior="default"
        if isinstance(prior, str) and prior == "default"
        else check_prior(structure, {} if prior is None else prior),
        zeros=Zeros.of(options),
        cov_type=None if cov_type is None else check_choice("cov_type", cov_type, COV_TYPES),
        max_iterations=iteration_limit(optimizer, structure)
        if limit is None
        else check_count("max_iterations", limit, 1, 10**6),
        once_per_sample=once_per_sample,
        units=None if units is None else check_choice("units", units, UNITS),
    )
    devices_named(name_of(options.get("device")))
    return settings.on(options.get("device"))


def iteration_limit(optimizer: Optimizer, structure: Structure) -> int:
    return optimizer.max_iterations + _ITERATIONS_PER_WEIGHT * len(structure.factors.starts)


def _listed(starts: Any) -> list[Any]:
    """One mapping or Series, a sequence of them, or a DataFrame with a row each."""
    starts = as_pandas(starts)
    if hasattr(starts, "columns"):
        return list(starts.to_dict("records"))
    return list(starts) if isinstance(starts, Iterable) and not hasattr(starts, "items") else [starts]


def _numbers(label: str, given: Any) -> dict[str, float]:
    if not hasattr(given, "items") or not all(isinstance(value, Real) for _, value in given.items()):
        raise InputError(f"{label} must map parameter names to numbers; got {given!r}.")
    return {name: float(value) for name, value in given.items()}


def _specify(k: int, options: Options) -> tuple[Structure, dict[str, float]]:
    given, probs = options.get("fixed"), options.get("probs")
    fixed = {} if given is None else _numbers("fixed", given)
    if isinstance(probs, str):
        check_choice("probs", probs, ("free",))
    elif probs is not None and np.ndim(probs) != 1:
        raise InputError(f"probs must be 'free', or a list with one probability per multiplier; got {probs!r}.")
    listed = None if probs is None or isinstance(probs, str) else list(probs)
    count = 2 if listed is None else check_count("The number of probs", len(listed), 2, MAX_MULTIPLIERS)
    D = check_count("D", count if options.get("D") is None else options["D"], 2, MAX_MULTIPLIERS)
    labels = [f"p{j}" for j in range(1, D + 1)]
    binomial = D == 2 and probs is None and not fixed.keys() & {"m1", "m2", *labels}
    if listed is not None and len(listed) != D:
        raise InputError(f"probs must have D = {D} entries; got {len(listed)}.")
    if not binomial and not isinstance(probs, str):
        pinned = [fixed[label] for label in labels if label in fixed]
        even = [(1 - sum(pinned)) / max(D - len(pinned), 1)] * D
        fixed = _numbers("probs", dict(zip(labels, listed or even, strict=True))) | fixed
    if {"gamma_1", "gamma_k"} <= fixed.keys():
        raise InputError("Fix gamma_1 or gamma_k, not both: with b they determine each other.")
    mean = check_choice(
        "mean", options.get("mean", "constant" if "mu" in fixed else "zero"), ("zero", "constant", "ar")
    )
    dist = density_named(options.get("dist", "normal"))
    lags = _lags(mean, options.get("lags"))
    return Structure(k, D, binomial, mean, dist, parts_named(options), frozenset(fixed), lags=lags), fixed


def _lags(mean: str, given: Any) -> tuple[int, ...]:
    """A count, or the lags themselves."""
    given = int(mean == "ar") if given is None else given
    listed = given if isinstance(given, Iterable) else range(1, check_count("lags", given, 0, MAX_LAG) + 1)
    lags = tuple(sorted({check_count("Each lag", lag, 1, MAX_LAG) for lag in listed}))
    if lags and mean != "ar":
        raise InputError(f"lags go with mean='ar'; got mean={mean!r}.")
    return lags


def check_values(structure: Structure, label: str, given: Mapping[str, float]) -> None:
    """Build a model from the given values and harmless others, so that the model's own rules apply."""
    if unknown := [str(name) for name in given if name not in structure.names]:
        advice = suggestion(unknown[0], structure.names)
        raise InputError(f"{label} names {', '.join(unknown)}; this model has {', '.join(structure.names)}.{advice}")
    open_slots = [name for name in structure.probabilities if name not in given]
    spare = 1 - sum(given.get(name, 0) for name in structure.probabilities)
    harmless = (
        dict.fromkeys(structure.names, 0.5) | {"b": 2.0} | dict.fromkeys(open_slots, spare / max(len(open_slots), 1))
    )
    harmless |= {name: own.start for name, own in declared(structure.density).items()}
    model = structure.model(harmless | dict(given))
    pinned = np.isin(structure.multipliers, list(given))
    if (
        label == "fixed"
        and not structure.binomial
        and not pinned.all()
        and np.asarray(model.probs * model.m)[pinned].sum() >= 1
    ):
        raise InputError("The fixed multipliers leave no room for a mean of one; lower them, or fix them all.")
