"""Checks on values that may be JAX tracers."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.errors import InputError
from jaxmsm.forking import check_not_forked

T = TypeVar("T")
Rule = tuple[Callable[[Any], Any], str]

FINITE: Rule = (lambda x: abs(x) < np.inf, "be finite")
POSITIVE: Rule = (lambda x: (x > 0) & (x < np.inf), "be positive and finite")
NOT_INFINITE: Rule = (lambda x: abs(x) != np.inf, "not be infinite (use NaN for a missing observation)")
PROBABILITY: Rule = (lambda x: (x >= 0) & (x <= 1), "lie in [0, 1]")


def within(low: float, high: float) -> Rule:
    wording = f"be finite and above {low:g}" if high == np.inf else f"lie strictly between {low:g} and {high:g}"
    return (lambda x: (x > low) & (x < high), wording)


def concrete(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None while JAX traces it without them."""
    if isinstance(value, jax.core.Tracer):
        # Under grad alone the primal is still known.
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def namespace(*values: Any) -> ModuleType:
    """NumPy unless something is traced: each eager JAX operation would be compiled on its first use."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def array_module(*values: Any) -> ModuleType:
    """JAX if any of them is a JAX array, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def as_floats(name: str, value: Any, rule: Rule, ranks: tuple[int, ...] = (0,)) -> Float[Array, "..."]:
    """`value` as a float array, checked against `rule` whenever its numbers are known."""
    check_not_forked()
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        with np.errstate(over="ignore"):
            array = namespace(value).asarray(value, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric; got {value!r}.") from error
    if array.ndim not in ranks:
        shapes = " or ".join(("a number", "a flat list of numbers", "a table")[rank] for rank in ranks)
        raise InputError(f"{name} must be {shapes}; got shape {array.shape}.")
    holds, requirement = rule
    known = concrete(array)
    if known is not None and not np.all(holds(known)):
        raise InputError(f"{name} must {requirement}; got {known[~holds(known)].flat[0]:g}.")
    return array


def checked(name: str, value: Any, rule: Rule, ranks: tuple[int, ...] = (0,)) -> Float[Array, "..."]:
    """Traced values cannot raise, so one that breaks its rule becomes NaN instead of a wrong number."""
    array = as_floats(name, value, rule, ranks)
    return namespace(array).where(rule[0](array), array, np.nan)


def on_device(tree: T) -> T:
    """Known numbers stay known, even inside jit."""
    leaves, structure = jax.tree.flatten(tree)
    with jax.ensure_compile_time_eval():
        # One call for them all takes half as long.
        placed = iter(jax.device_put([np.array(x) for x in leaves if not isinstance(x, jax.Array)]))
    return jax.tree.unflatten(structure, [x if isinstance(x, jax.Array) else next(placed) for x in leaves])
