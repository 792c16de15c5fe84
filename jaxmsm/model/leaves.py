"""Handle the leaves of users' factors, which may be functions, sizes and Python floats as well as arrays."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.limits import MAX_FACTOR_PARAMETERS
from jaxmsm.model.factors import Factor, NamedTerm, is_floating
from jaxmsm.model.parameters import WIDEST, Parameter, checked, declared, namespace, on_device

# Nothing is known of a user's parameter, so its steps are sized as for a weight on an input of order one.
_UNBOUNDED = Parameter(bounds=(-WIDEST, WIDEST), typical_error=0.04)


def _is_none(node: Any) -> bool:
    return node is None


def check_factors(factors: Any) -> tuple[Factor, ...]:
    listed = [factors] if isinstance(factors, Factor) else [] if factors is None else factors
    if not isinstance(listed, Sequence) or not all(isinstance(factor, Factor) for factor in listed):
        raise InputError(f"factors must be a list of instances of jaxmsm.Factor; got {reprlib.repr(factors)}.")
    return tuple(listed)


def warn_of_whole_starts(factors: Sequence[Factor]) -> None:
    """Warn of a parameter that starts at a Python int, since only floating numbers are estimated."""
    for factor in factors:
        for own in fields(factor):
            is_parameter = own.name in declared(factor) or own.type in (jax.Array, float, "jax.Array", "float")
            if is_parameter and type(value := getattr(factor, own.name)) is int and not own.metadata.get("static"):
                message = "{name} is the whole number {value}, so it is held there. To estimate it, write {value}.0."
                warn("whole_start", JaxmsmWarning, message, name=f"{type(factor).__name__}.{own.name}", value=value)


class Sealed(eqx.Module):
    """This wraps factors as a pytree of arrays only, for `jit` and `vmap`. Their other leaves become static data."""

    arrays: PyTree
    others: tuple[Any, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, factors: Sequence[Factor]) -> Self:
        def converted(leaf: Any) -> Any:
            return on_device(namespace(leaf).asarray(leaf, jnp.result_type(float))) if is_floating(leaf) else leaf

        leaves, structure = jax.tree.flatten(tuple(factors), is_leaf=_is_none)
        arrays = [converted(leaf) if is_floating(leaf) or eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        return cls(jax.tree.unflatten(structure, arrays), others)

    def opened(self) -> tuple[Factor, ...]:
        arrays, structure = jax.tree.flatten(self.arrays, is_leaf=_is_none)
        leaves = [other if array is None else array for array, other in zip(arrays, self.others, strict=True)]
        return jax.tree.unflatten(structure, leaves)


def prefixes_of(factors: Sequence[Factor]) -> list[str]:
    """Give the word that starts the names of each factor's parameters: its class, numbered if that repeats."""
    words = [type(factor).__name__.lower() for factor in factors]
    return [f"{word}_{words[:n].count(word)}" if words.count(word) > 1 else word for n, word in enumerate(words, 1)]


def leaf_values(factor: Factor, prefix: str) -> dict[str, Any]:
    """Name each floating number of a factor, as in "momentum.weight" or "gru.cell.bias[2]"."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(factor):
        if is_floating(leaf):
            values = namespace(leaf).asarray(leaf)
            for index in np.ndindex(values.shape):
                place = f"[{','.join(map(str, index))}]" if index else ""
                named[f"{prefix}{jax.tree_util.keystr(path)}{place}"] = values[index]
    return named


def named_leaves(factors: Sequence[Factor]) -> dict[str, Any]:
    """Name each floating number of several factors, as `res.params` does."""
    named: dict[str, Any] = {}
    for factor, prefix in zip(factors, prefixes_of(factors), strict=True):
        own = leaf_values(factor, prefix)
        named |= dict(zip(factor.parameters(), own.values(), strict=True)) if isinstance(factor, NamedTerm) else own
    return named


def count_parameters(factors: Sequence[Factor]) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(factors) if is_floating(leaf))


def check_parameter_count(factors: Sequence[Factor]) -> None:
    """Refuse factors that are too large for a fit, which measures its curvature in every parameter."""
    if (count := count_parameters(factors)) > MAX_FACTOR_PARAMETERS:
        raise InputError(
            f"The factors have {count:,} parameters, and a fit takes {MAX_FACTOR_PARAMETERS}. Train a jaxmsm.Trainable "
            "with Optax instead."
        )


def map_ranges(change: Callable[[Any, Parameter | None], Any], tree: PyTree, inherited: Parameter | None = None) -> Any:
    """Apply `change` to each floating leaf, with the declaration of its field if that gives it a range."""

    def map_node(path: Any, node: Any) -> Any:
        own = declared(tree).get(path[0].name) if isinstance(tree, eqx.Module) else None
        own = own if own is not None and np.isfinite([own.low, own.high]).any() else inherited
        if isinstance(node, eqx.Module):
            return map_ranges(change, node, own)
        return change(node, own) if is_floating(node) else node

    return jax.tree.map_with_path(
        map_node, tree, is_leaf=lambda node: isinstance(node, eqx.Module) and node is not tree
    )


def leaf_parameters(factor: Factor, prefix: str) -> dict[str, Parameter]:
    """Declare each floating number of a user's factor as a parameter, which starts at its value."""
    ranges: list[Parameter] = []
    map_ranges(lambda leaf, own: ranges.extend([own or _UNBOUNDED] * np.size(leaf)), factor)
    named = zip(leaf_values(factor, prefix).items(), ranges, strict=True)
    return {name: replace(own, start=float(checked(name, value, own.rule))) for (name, value), own in named}
