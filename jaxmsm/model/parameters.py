"""Declare each parameter once, on the field that holds it, and check values that may be JAX tracers."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmsm.arguments import checks_keywords
from jaxmsm.errors import InputError
from jaxmsm.threads import check_not_forked

T = TypeVar("T")
Rule = tuple[Callable[[Any], Any], str]

FINITE: Rule = (lambda x: abs(x) < np.inf, "be finite")
POSITIVE: Rule = (lambda x: (x > 0) & (x < np.inf), "be positive and finite")
NOT_INFINITE: Rule = (lambda x: abs(x) != np.inf, "not be infinite (use NaN for a missing observation)")
PROBABILITY: Rule = (lambda x: (x >= 0) & (x <= 1), "lie in [0, 1]")

# The bound of a search, for a parameter whose range has no end.
WIDEST = 1e6


def within(low: float, high: float) -> Rule:
    wording = f"be finite and above {low:g}" if high == np.inf else f"lie strictly between {low:g} and {high:g}"
    return (lambda x: (x > low) & (x < high), wording)


def concrete(value: Any) -> np.ndarray | None:
    """Give the numbers in `value`, or None while JAX traces it without them."""
    if isinstance(value, jax.core.Tracer):
        # Under grad alone the primal is still known.
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def namespace(*values: Any) -> ModuleType:
    """Choose NumPy unless something is traced, since each eager JAX operation would be compiled on its first use."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def array_module(*values: Any) -> ModuleType:
    """Choose JAX if any of the values is a JAX array, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def as_floats(name: str, value: Any, rule: Rule, ranks: tuple[int, ...] = (0,)) -> Float[Array, "..."]:
    """Convert `value` to a float array, and check it against `rule` whenever its numbers are known."""
    check_not_forked()
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        with np.errstate(over="ignore"):
            array = namespace(value).asarray(value, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric; got {reprlib.repr(value)}.") from error
    if array.ndim not in ranks:
        shapes = " or ".join(("a number", "a flat list of numbers", "a table")[rank] for rank in ranks)
        raise InputError(f"{name} must be {shapes}; got shape {array.shape}.")
    holds, requirement = rule
    known = concrete(array)
    if known is not None and not np.all(holds(known)):
        raise InputError(f"{name} must {requirement}; got {known[~holds(known)].flat[0]:g}.")
    return array


def checked(name: str, value: Any, rule: Rule, ranks: tuple[int, ...] = (0,)) -> Float[Array, "..."]:
    """Convert and check a value. A traced one cannot raise an error, so it becomes NaN if it breaks its rule."""
    array = as_floats(name, value, rule, ranks)
    return namespace(array).where(rule[0](array), array, np.nan)


def on_device(tree: T) -> T:
    """Put a tree's arrays on the device, so that known numbers stay known even inside jit."""
    leaves, structure = jax.tree.flatten(tree)
    with jax.ensure_compile_time_eval():
        # One call for them all takes half as long.
        placed = iter(jax.device_put([np.array(x) for x in leaves if not isinstance(x, jax.Array)]))
    return jax.tree.unflatten(structure, [x if isinstance(x, jax.Array) else next(placed) for x in leaves])


class Scale(NamedTuple):
    """A scale maps a parameter to and from its coordinate, in which the likelihood is nearly quadratic."""

    decode: Callable[[Any, ModuleType], Any]
    encode: Callable[[Any, ModuleType], Any]


PLAIN = Scale(lambda x, _: x, lambda value, _: value)
LOG = Scale(lambda x, xp: xp.exp(x), lambda value, xp: xp.log(value))
RECIPROCAL = Scale(lambda x, _: 1 / x, lambda value, _: 1 / value)
# For a probability per step: the log of its intensity. For a persistence: the log of its memory, 1 / (1 - value).
LOG_INTENSITY = Scale(lambda x, xp: -xp.expm1(-xp.exp(x)), lambda value, xp: xp.log(-xp.log1p(-value)))
LOG_MEMORY = Scale(lambda x, xp: -xp.expm1(-x), lambda value, xp: -xp.log1p(-value))


@dataclass(frozen=True)
class Parameter:
    low: float = -np.inf  # the ends of its range, at which intervals stop
    high: float = np.inf
    start: float = 0.0  # typical of standardised daily returns
    bounds: tuple[float, float] = (-100.0, 100.0)  # the bounds of its coordinate in a fit
    typical_error: float = 0.02  # a typical standard error of the coordinate, which sizes the first steps
    scale: Scale = PLAIN
    prior_scale: Scale | None = None  # on which its prior is normal, if not its coordinate's
    allowed: Rule | None = None  # what a model accepts, if not the inside of its range
    has_units: bool = False  # those of the returns

    @property
    def rule(self) -> Rule:
        return self.allowed or (FINITE if self.low == -self.high == -np.inf else within(self.low, self.high))

    @property
    def may_be_zero(self) -> bool:
        """Whether zero lies inside the range, as a t test of the parameter assumes."""
        return self.low < 0 < self.high

    def closed(self) -> Self:
        """Let its range include its ends, and search on its own scale, so that a fit can stop on a bound."""
        if self.allowed or np.isinf([self.low, self.high]).all():
            return self
        low, high = self.low, self.high
        rule = (lambda x: (x >= low) & (x <= high) & (abs(x) < np.inf)), f"lie between {low:g} and {high:g}"
        # A search keeps just inside, where float32 does not round it out, and where a logarithm is still finite.
        inside = [end + side * max(1e-6 * abs(end), 1e-12) for end, side in ((low, 1), (high, -1)) if np.isfinite(end)]
        bounds = inside[0] if np.isfinite(low) else -WIDEST, inside[-1] if np.isfinite(high) else WIDEST
        return replace(self, bounds=bounds, typical_error=min(0.04, (high - low) / 50), scale=PLAIN, allowed=rule)

    def field(self) -> Any:
        return eqx.field(metadata={"parameter": self})


@checks_keywords
def parameter(start: float, low: float = -np.inf, high: float = np.inf) -> Any:
    """Declare a field of a `Density` or a `Factor` as a parameter with a range, which fits and `Trainable` keep to.

    Parameters
    ----------
    start : float
        A typical value, where a fit of a density begins. A factor's fit begins at the value that it was built with.
    low, high : float, optional
        A density's parameter lies strictly between these. A factor's may also be on either.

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
    """List the parameters of a module or of its class, by name."""
    found = {field.name: field.metadata["parameter"] for field in fields(owner) if "parameter" in field.metadata}
    return {name: own.closed() for name, own in found.items()} if hasattr(owner, "log_variance") else found


def built(kind: type[Any], given: dict[str, Any], what: str) -> Any:
    """Build a module from the parameters that it takes out of `given`, and check them. `what` names it in an error."""
    if missing := [name for name in declared(kind) if name not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}.")
    return kind(**{name: checked(name, given.pop(name), own.rule) for name, own in declared(kind).items()})


def in_range(tree: PyTree) -> Bool[Array, ""]:
    """Say whether every declared parameter of a tree is in its range, which an optimiser's step can leave."""
    valid = jnp.ones((), bool)
    for module in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(module, eqx.Module):
            for name, own in declared(module).items():
                valid &= jnp.all(own.rule[0](getattr(module, name)))
            valid &= in_range([getattr(module, field.name) for field in fields(module)])
    return valid
