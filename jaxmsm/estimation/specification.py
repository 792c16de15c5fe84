"""Which model is fitted, and the names of its parameters."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from jaxmsm.filters.base import Filter
from jaxmsm.filters.choice import choose_filter
from jaxmsm.model.checks import FINITE, checked, on_device
from jaxmsm.model.densities import Density, density_named
from jaxmsm.model.factors import LEVERAGES, Factor, TimeOfDay
from jaxmsm.model.factors.sealed import Template
from jaxmsm.model.measurement import Measurement
from jaxmsm.model.msm import CHANCE, M0, MSM, MU, MULTIPLIER, SIGMA
from jaxmsm.model.parameters import Parameter, built, declared
from jaxmsm.model.rates import RATE, SPACING
from jaxmsm.model.regression import SLOPE, Regression

# Nothing is known of a user's own, so its steps are sized as for a weight on an input of order one.
_FACTOR_PARAMETER = Parameter(sought=(-1e6, 1e6), spread=0.05)
# A regressor's slope goes by the column's name, unless a parameter, a prior or a table of results might.
_TAKEN = re.compile(
    r"([mp]|ar_|delta_)\d+|gamma_[1k]|sigma|b|mu|nu|skew|lam|theta|xi|phi|s|slowest|fastest|dispersion"
    r"|loglikelihood|status|k|method|nobs|aic|bic|message|notes"
)


@dataclass(frozen=True)
class Specification:
    k: int
    D: int = 2
    binomial: bool = True
    mean: str = "zero"
    density: type[Density] = density_named("normal")  # noqa: RUF009
    leverage: bool | str = False
    fixed: frozenset[str] = frozenset()
    realized: bool = False
    openings: int = 0  # of a day, that get time-of-day factors of their own; none without `seasonal`
    lags: tuple[int, ...] = ()
    regressors: tuple[str, ...] = ()  # the columns' names
    factors: Template = field(default_factory=Template)  # the user's own
    free_rates: bool = False  # a rate for each component, in place of b and gamma_k; they can only be fixed

    @property
    def dist(self) -> str:
        return self.density.name

    @property
    def seasonal(self) -> bool:
        return self.openings > 0

    @property
    def ar_names(self) -> tuple[str, ...]:
        return tuple(f"ar_{lag}" for lag in self.lags)

    @cached_property
    def beta_names(self) -> tuple[str, ...]:
        return tuple(f"x_{name}" if _TAKEN.fullmatch(name) else name for name in self.regressors)

    @property
    def slopes(self) -> tuple[str, ...]:
        return self.ar_names + self.beta_names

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
            *((name, CHANCE) for name in self.probabilities),
            ("sigma", SIGMA),
            *([(name, RATE) for name in self.rates] or [("b", SPACING), ("gamma_k", RATE)]),
            *[("gamma_1", RATE)] * (self.anchor == "gamma_1"),
            *[("mu", MU)] * (self.mean != "zero"),
            *((name, SLOPE) for name in self.slopes),
            *declared(self.density).items(),
            *(declared(LEVERAGES[self.leverage]).items() if self.leverage else ()),
            *(declared(Measurement).items() if self.realized else ()),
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
        with_units = {name for name, own in self.parameters.items() if own.has_units}
        return {name: value * factor if name in with_units else value for name, value in params.items()}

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

    def model(self, params: Mapping[str, Any], tick: Any = None, factors: Sequence[Factor] = ()) -> MSM:
        """`factors` are any that the specification leaves out."""
        cascade = {*self.multipliers, *self.probabilities, *self.rates}
        apart = {*cascade, *self.slopes, *self.factors.starts, *(declared(Measurement) if self.realized else ())}
        rest = {name: params[name] for name in self.names if name not in apart}
        if self.anchor == "gamma_1":
            del rest["gamma_k"]
        rest |= {"dist": self.density, "leverage": self.leverage, "tick": tick}
        rest["factors"] = [*factors, *self.factors.filled(params), *[TimeOfDay()] * self.seasonal]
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
        if self.realized:
            model = replace(model, measurement=on_device(built(Measurement, dict(params), "A realised measure")))
        return model
