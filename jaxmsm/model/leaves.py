"""Users' factors may hold functions, sizes and Python floats. `jit` and `vmap` take only arrays."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmsm.errors import InputError
from jaxmsm.limits import MAX_FACTOR_PARAMETERS
from jaxmsm.model.factors import Factor
from jaxmsm.model.parameters import namespace, on_device


def _is_none(node: Any) -> bool:
    return node is None


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def check_factors(factors: Any) -> tuple[Factor, ...]:
    listed = [factors] if isinstance(factors, Factor) else [] if factors is None else factors
    if not isinstance(listed, Sequence) or not all(isinstance(factor, Factor) for factor in listed):
        raise InputError(f"factors must be a list of instances of jaxmsm.Factor; got {type(factors).__name__}.")
    return tuple(listed)


class Sealed(eqx.Module):
    """Factors as a pytree of arrays alone. Their other leaves are kept as static data."""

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


def named_leaves(factors: Sequence[Factor]) -> dict[str, Any]:
    """Each floating number, by a name such as "momentum.weight" or "gru.cell.bias[2]"."""
    labels, named = [type(factor).__name__.lower() for factor in factors], {}
    for position, (label, factor) in enumerate(zip(labels, factors, strict=True)):
        label += f"_{labels[: position + 1].count(label)}" if labels.count(label) > 1 else ""
        for path, leaf in jax.tree.leaves_with_path(factor):
            if not is_floating(leaf):
                continue
            values = namespace(leaf).asarray(leaf)
            for index in np.ndindex(values.shape):
                place = f"[{','.join(map(str, index))}]" if index else ""
                named[f"{label}{jax.tree_util.keystr(path)}{place}"] = values[index]
    return named


def refilled(factors: Sequence[Factor], values: Sequence[Any]) -> tuple[Factor, ...]:
    """With these in place of the `named_leaves`."""
    flat, used = namespace(values).asarray(values), 0

    def refill(leaf: Any) -> Any:
        nonlocal used
        if not is_floating(leaf):
            return leaf
        used += np.size(leaf)
        return flat[used - np.size(leaf) : used].reshape(np.shape(leaf))

    return jax.tree.map(refill, tuple(factors))


class Template:
    """A fit's own factors, to be filled with its parameters. Two are equal if they differ only in those."""

    def __init__(self, factors: Sequence[Factor] = ()) -> None:
        self.factors = jax.tree.map(lambda x: np.asarray(x) if is_floating(x) or eqx.is_array(x) else x, tuple(factors))
        self.starts = {name: float(value) for name, value in named_leaves(self.factors).items()}

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def labels(self) -> list[str]:
        return [type(factor).__name__ for factor in self.factors]

    def _key(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.factors)
        fixed = (x.tobytes() if eqx.is_array(x) else x for x in leaves if not is_floating(x))
        return structure, *self.starts, *fixed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._key() == other._key()

    def __hash__(self) -> int:
        return len(self.starts)

    def filled(self, params: Any) -> tuple[Factor, ...]:
        return refilled(self.factors, [params[name] for name in self.starts])


def template_of(factors: Any) -> Template:
    """For a fit, which measures its curvature in every parameter."""
    listed = check_factors(factors)
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(listed) if is_floating(leaf))
    if count > MAX_FACTOR_PARAMETERS:
        raise InputError(
            f"The factors have {count:,} parameters, and a fit takes {MAX_FACTOR_PARAMETERS}. Train a jaxmsm.Trainable "
            "with Optax instead."
        )
    return Template(listed)


def blank_template(factors: Sequence[Factor]) -> Template:
    """Of factors whose values may be traced."""
    return template_of(jax.tree.map(lambda x: np.zeros(np.shape(x)) if is_floating(x) else x, list(factors)))
