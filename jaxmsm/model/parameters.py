"""All that is known of a parameter is declared once, on the field that holds it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxmsm.errors import InputError
from jaxmsm.keywords import checks_keywords
from jaxmsm.model.checks import FINITE, Rule, checked, within


class Scale(NamedTuple):
    """Between a parameter and its coordinate, in which the likelihood is nearly quadratic. With NumPy or JAX."""

    decode: Callable[[Any, ModuleType], Any]
    encode: Callable[[Any, ModuleType], Any]


PLAIN = Scale(lambda x, _: x, lambda value, _: value)
LOG = Scale(lambda x, xp: xp.exp(x), lambda value, xp: xp.log(value))
RECIPROCAL = Scale(lambda x, _: 1 / x, lambda value, _: 1 / value)
# For a chance per step: the log of its intensity. For a persistence: the log of its memory, 1 / (1 - value).
LOG_INTENSITY = Scale(lambda x, xp: -xp.expm1(-xp.exp(x)), lambda value, xp: xp.log(-xp.log1p(-value)))
LOG_MEMORY = Scale(lambda x, xp: -xp.expm1(-x), lambda value, xp: -xp.log1p(-value))


@dataclass(frozen=True)
class Parameter:
    low: float = -np.inf  # the ends of its range, at which intervals stop
    high: float = np.inf
    start: float = 0.0  # typical of standardised daily returns
    sought: tuple[float, float] = (-100.0, 100.0)  # the bounds of its coordinate in a fit
    spread: float = 0.02  # a typical standard error of the coordinate, which sizes the first steps
    scale: Scale = PLAIN
    prior_scale: Scale | None = None  # on which its prior is normal, if not its coordinate's
    allowed: Rule | None = None  # what a model accepts, if not the inside of its range
    has_units: bool = False  # those of the returns

    @property
    def rule(self) -> Rule:
        return self.allowed or (FINITE if self.low == -self.high == -np.inf else within(self.low, self.high))

    @property
    def may_be_zero(self) -> bool:
        """Whether zero lies inside the range, as a t test of it assumes."""
        return self.low < 0 < self.high

    def field(self) -> Any:
        return eqx.field(metadata={"parameter": self})


@checks_keywords
def parameter(start: float, low: float = -np.inf, high: float = np.inf) -> Any:
    """Declare a field of a `Density` as a parameter, so that models check it and fits estimate it.

    Parameters
    ----------
    start : float
        A typical value, where a fit begins.
    low, high : float, optional
        It lies strictly between these.

    Returns
    -------
    dataclasses.Field
        To assign to the field, as in ``shape: jax.Array = jaxmsm.parameter(1.5, low=0.5)``.
    """
    if not low < start < high:
        raise InputError(f"start must lie strictly between low and high; got {start:g}, in ({low:g}, {high:g}).")
    if np.isfinite([low, high]).all():
        margin = 1e-3 * (high - low)
        return Parameter(low, high, start, (low + margin, high - margin), 20 * margin).field()
    if np.isinf([low, high]).all():
        return Parameter(start=start).field()
    end, side = (low, 1) if np.isfinite(low) else (high, -1)
    scale = Scale(lambda x, xp: end + side * xp.exp(x), lambda value, xp: xp.log(side * (value - end)))
    return Parameter(low, high, start, (-10.0, 10.0), 0.1, scale).field()


def declared(owner: Any) -> dict[str, Parameter]:
    """The parameters of a module or of its class, by name."""
    return {field.name: field.metadata["parameter"] for field in fields(owner) if "parameter" in field.metadata}


def built(kind: type[Any], given: dict[str, Any], what: str) -> Any:
    """A module whose parameters are taken out of `given`, and checked. `what` names it in an error."""
    if missing := [name for name in declared(kind) if name not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}.")
    return kind(**{name: checked(name, given.pop(name), own.rule) for name, own in declared(kind).items()})


def in_range(tree: PyTree) -> Bool[Array, ""]:
    """Whether every declared parameter in it is. A step of an optimiser can take one out, unchecked."""
    valid = jnp.ones((), bool)
    for module in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(module, eqx.Module):
            for name, own in declared(module).items():
                valid &= jnp.all(own.rule[0](getattr(module, name)))
            valid &= in_range([getattr(module, field.name) for field in fields(module)])
    return valid
