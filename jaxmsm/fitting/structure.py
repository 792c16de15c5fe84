"""Which model is fitted, and the names of its parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmsm.data.clock import MOST_OPENINGS
from jaxmsm.filters.base import Filter
from jaxmsm.filters.choice import choose_filter
from jaxmsm.model.densities import Density, density_named
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import Template
from jaxmsm.model.leverage import AdaptiveLeverage, Leverage
from jaxmsm.model.measurement import Measurement
from jaxmsm.model.msm import MSM
from jaxmsm.model.old_driver import Driver, Labels
from jaxmsm.model.old_events import Events
from jaxmsm.model.old_implied import Implied
from jaxmsm.model.old_time_of_day import TimeOfDay
from jaxmsm.model.old_variance_x import VarianceRegressors
from jaxmsm.model.parameters import FINITE, Parameter, built, checked, declared, on_device
from jaxmsm.model.parts import Part, part_named
from jaxmsm.model.rates import RATE, SPACING, rates_from_intensity
from jaxmsm.model.regression import SLOPE, Regression
from jaxmsm.model.state_space import M0, MU, MULTIPLIER, MULTIPLIER_PROBABILITY, SIGMA

# In the order of their parameters. Those that are factors join a model in the opposite order.
PARTS: tuple[type[Part], ...] = (Leverage, AdaptiveLeverage, Measurement, TimeOfDay)
DRIVERS: tuple[type[Driver], ...] = (Events, Implied, VarianceRegressors)
KEYWORDS = tuple(dict.fromkeys(kind.keyword for kind in PARTS))

# These may come with the parameters. Float32 rounds many stocks' gamma_k to one, but not its intensity.
CENSORING, INTENSITY = "tick of a zero", "log intensity of gamma_k"

# Nothing is known of a user's own, so its steps are sized as for a weight on an input of order one.
_FACTOR_PARAMETER = Parameter(bounds=(-1e6, 1e6), typical_error=0.05)
# A regressor's slope goes by the column's name, unless a parameter, a prior or a table of results might.
_TAKEN = re.compile(
    r"([mp]|ar_|delta_)\d+|gamma_[1k]|sigma|b|mu|nu|skew|lam|theta|xi|phi|s|slowest|fastest|dispersion"
    r"|loglikelihood|status|k|method|nobs|aic|bic|message|notes"
)


def parts_named(options: Mapping[str, Any]) -> tuple[type[Part], ...]:
    """From the keywords of `fit`."""
    return tuple(filter(None, (part_named(PARTS, keyword, options.get(keyword)) for keyword in KEYWORDS)))


@dataclass(frozen=True)
class Structure:
    k: int
    D: int = 2
    binomial: bool = True
    mean: str = "zero"
    density: type[Density] = density_named("normal")  # noqa: RUF009
    parts: tuple[type[Part], ...] = ()
    fixed: frozenset[str] = frozenset()
    openings: int = MOST_OPENINGS  # of a day, that get any time-of-day factors of their own
    lags: tuple[int, ...] = ()
    regressors: tuple[str, ...] = ()  # the columns' names
    factors: Template = field(default_factory=Template)  # the user's own
    free_rates: bool = False  # a rate for each component, in place of b and gamma_k; they can only be fixed
    drivers: tuple[tuple[type[Driver], Labels], ...] = ()

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `fit` that describe the model."""
        plain = {name: getattr(self, name) for name in ("k", "D", "mean", "lags", "regressors")}
        parts = dict.fromkeys(KEYWORDS, False) | {kind.keyword: kind.name for kind in self.parts}
        return plain | {"dist": self.density.name} | parts | {kind.keyword: labels for kind, labels in self.drivers}

    @property
    def ar_names(self) -> tuple[str, ...]:
        return tuple(f"ar_{lag}" for lag in self.lags)

    @cached_property
    def beta_names(self) -> tuple[str, ...]:
        return tuple(f"x_{name}" if _TAKEN.fullmatch(name) else name for name in self.regressors)

    @property
    def slopes(self) -> tuple[str, ...]:
        return self.ar_names + self.beta_names

    @cached_property
    def driver_slopes(self) -> tuple[str, ...]:
        return tuple(name for kind, labels in self.drivers for name in kind.parameters(labels))

    @property
    def multipliers(self) -> tuple[str, ...]:
        return ("m0",) if self.binomial else tuple(f"m{j}" for j in range(1, self.D + 1))

    @property
    def probabilities(self) -> tuple[str, ...]:
        return () if self.binomial else tuple(f"p{j}" for j in range(1, self.D + 1))

    @property
    def rates(self) -> tuple[str, ...]:
        return tuple(f"rate_{level}" for level in range(1, self.k + 1)) if self.free_rates else ()

    @property
    def anchor(self) -> str:
        return "gamma_1" if "gamma_1" in self.fixed else "gamma_k"

    @property
    def _declared(self) -> list[tuple[str, Parameter]]:
        return [
            *((name, M0 if self.binomial else MULTIPLIER) for name in self.multipliers),
            *((name, MULTIPLIER_PROBABILITY) for name in self.probabilities),
            ("sigma", SIGMA),
            *([(name, RATE) for name in self.rates] or [("b", SPACING), ("gamma_k", RATE)]),
            *([("gamma_1", RATE)] if self.anchor == "gamma_1" else []),
            *([("mu", MU)] if self.mean != "zero" else []),
            *((name, SLOPE) for name in self.slopes),
            *(entry for kind in (self.density, *self.parts) for entry in declared(kind).items()),
            *(entry for kind, labels in self.drivers for entry in kind.parameters(labels).items()),
            *((name, replace(_FACTOR_PARAMETER, start=start)) for name, start in self.factors.starts.items()),
        ]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every parameter that is reported, in order."""
        return tuple(name for name, _ in self._declared)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return dict(self._declared)

    def __getstate__(self) -> dict[str, Any]:
        # A parameter's functions cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "parameters"}

    def rescaled(self, params: Mapping[str, Any], factor: Any) -> dict[str, Any]:
        """For returns that are `factor` times as large."""
        with_units = {CENSORING, *(name for name, own in self.parameters.items() if own.has_units)}
        return {name: value * factor if name in with_units else value for name, value in params.items()}

    def units(self, scale: float) -> Float[np.ndarray, " params"]:
        return np.array([scale if own.has_units else 1.0 for own in self.parameters.values()])

    def encoded(self, name: str, params: Mapping[str, Any], xp: ModuleType) -> Any:
        """That parameter, on the scale of its coordinate."""
        if name == "gamma_k" and INTENSITY in params:
            return params[INTENSITY]
        return self.parameters[name].scale.encode(params[name], xp)

    def free(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in names if name not in self.fixed)

    @cached_property
    def coordinates(self) -> tuple[str, ...]:
        """The parameters that an optimiser moves. The others are fixed, or follow from these."""
        # Mean one and total one each use up a degree of freedom.
        implied = set() if self.binomial else {*self.free(self.multipliers)[:1], *self.free(self.probabilities)[:1]}
        if self.anchor == "gamma_1":
            implied.add("gamma_k")
        if self.k == 1:
            implied.add("b")
        return tuple(name for name in self.free(self.names) if name not in implied)

    def filter(self, method: str, tied: bool) -> Filter:
        """`tied` says that every component has the same rate."""
        return choose_filter(method, self.k, self.D, (self.k,) if tied else None)

    def model(self, params: Mapping[str, Any], factors: Sequence[Factor] = ()) -> MSM:
        """`factors` are any that the specification leaves out."""
        density, *parts = (on_device(built(kind, dict(params), "This model")) for kind in (self.density, *self.parts))
        factors = [*factors, *self.factors.filled(params)]
        for kind, labels in self.drivers:
            slopes = [params[name] for name in kind.parameters(labels)]
            factors.append(kind(checked("Each slope", slopes, FINITE, (1,)), labels))
        factors += [part for part in parts[::-1] if isinstance(part, Factor)]
        rest = {name: params[name] for name in ("sigma", "mu", "b", self.anchor) if name in self.names}
        rest |= {"dist": density, "factors": factors, "tick": params.get(CENSORING)}

        m, probs, rates = ([params[name] for name in own] for own in (self.multipliers, self.probabilities, self.rates))
        if self.binomial:
            model = MSM.binomial(self.k, params["m0"], **rest)
        elif self.free_rates:
            model = MSM.from_rates(rates, m, probs, **rest)
        else:
            model = MSM.multinomial(self.k, m, probs, **rest)
        if self.slopes:
            ar = [params[f"ar_{lag}"] if lag in self.lags else 0.0 for lag in range(1, max(self.lags, default=0) + 1)]
            beta = [params[name] for name in self.beta_names]
            model = replace(
                model, regression=Regression(*(on_device(checked("Each slope", x, FINITE, (1,))) for x in (ar, beta)))
            )
        if INTENSITY in params:
            spacing = jnp.asarray(params["b"], model.gamma.dtype)
            model = replace(model, gamma=jnp.asarray(rates_from_intensity(self.k, spacing, params[INTENSITY], self.k)))
        return replace(model, measurement=next((part for part in parts if isinstance(part, Measurement)), None))
