"""Which model is fitted, and the names of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxmsm.filters.base import Filter
from jaxmsm.filters.choice import choose_filter
from jaxmsm.model import measurement
from jaxmsm.model.densities import DENSITIES
from jaxmsm.model.msm import MSM

# These carry the returns' units. All other parameters are free of scale.
SCALED = ("sigma", "mu")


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
    seasonal: bool = False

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
            *("mu",) * (self.mean == "constant"),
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
        shared = {*self.multipliers, *self.probabilities, "gamma_k", "gamma_1", *measurement.PARAMETERS}
        rest = {name: params[name] for name in self.names if name not in shared}
        rest |= {self.anchor: params[self.anchor], "dist": self.dist, "leverage": self.leverage, "tick": tick}
        if self.binomial:
            model = MSM.binomial(self.k, params["m0"], **rest)
        else:
            m, probs = ([params[name] for name in names] for names in (self.multipliers, self.probabilities))
            model = MSM.multinomial(self.k, m, probs, **rest)
        return replace(model, measurement=measurement.measurement_of(params)) if self.realized else model


def rescale(params: Mapping[str, Any], factor: float) -> dict[str, Any]:
    return {name: value * factor if name in SCALED else value for name, value in params.items()}
