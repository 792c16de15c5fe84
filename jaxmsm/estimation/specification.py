"""Which model is fitted, and the names of its parameters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxmsm.filters.base import Filter
from jaxmsm.filters.choice import choose_filter
from jaxmsm.model import measurement
from jaxmsm.model.checks import FINITE, checked, on_device
from jaxmsm.model.densities import DENSITIES
from jaxmsm.model.msm import MSM
from jaxmsm.model.regression import Regression

# These carry the returns' units. All other parameters are free of scale.
SCALED = ("sigma", "mu")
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
    dist: str = "normal"
    leverage: bool | str = False
    fixed: frozenset[str] = frozenset()
    realized: bool = False
    openings: int = 0  # of a day, that get time-of-day factors of their own; none without `seasonal`
    lags: tuple[int, ...] = ()
    regressors: tuple[str, ...] = ()  # the columns' names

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
    def anchor(self) -> str:
        return "gamma_1" if "gamma_1" in self.fixed else "gamma_k"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every parameter that is reported, in order."""
        return (
            *self.multipliers,
            *self.probabilities,
            *("sigma", "b", "gamma_k"),
            *("gamma_1",) * (self.anchor == "gamma_1"),
            *("mu",) * (self.mean != "zero"),
            *self.slopes,
            *DENSITIES[self.dist].shape_parameters,
            *("lam", "theta") * bool(self.leverage),
            *measurement.PARAMETERS * self.realized,
        )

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

    def model(self, params: Mapping[str, Any], tick: Any = None) -> MSM:
        shared = {*self.multipliers, *self.probabilities, "gamma_k", "gamma_1", *measurement.PARAMETERS, *self.slopes}
        rest = {name: params[name] for name in self.names if name not in shared}
        rest |= {self.anchor: params[self.anchor], "dist": self.dist, "leverage": self.leverage, "tick": tick}
        if self.binomial:
            model = MSM.binomial(self.k, params["m0"], **rest)
        else:
            m, probs = ([params[name] for name in names] for names in (self.multipliers, self.probabilities))
            model = MSM.multinomial(self.k, m, probs, **rest)
        if self.slopes:
            ar = [params[f"ar_{lag}"] if lag in self.lags else 0.0 for lag in range(1, max(self.lags, default=0) + 1)]
            beta = [params[name] for name in self.beta_names]
            model = replace(
                model, regression=Regression(*(on_device(checked("Each slope", x, FINITE, (1,))) for x in (ar, beta)))
            )
        return replace(model, measurement=measurement.measurement_of(params)) if self.realized else model


def rescale(params: Mapping[str, Any], factor: float) -> dict[str, Any]:
    return {name: value * factor if name in SCALED else value for name, value in params.items()}
