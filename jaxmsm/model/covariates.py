"""Whatever comes with each return."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.errors import InputError
from jaxmsm.frames import as_column_or_table
from jaxmsm.model.parameters import namespace


class Covariates(NamedTuple):
    """Each has a leading time axis, or is one row of it. NaN marks a gap in the first three."""

    log_factor: Float[Array | np.ndarray, "*T"] | None = None  # the time of day's, in the volatility
    log_measure: Float[Array | np.ndarray, "*T"] | None = None
    regressors: Float[Array | np.ndarray, "*T P"] | None = None
    inputs: PyTree = None  # what a user's own factors read
    unit: Float[Array | np.ndarray, "*T"] | None = None  # what the returns were divided by, for those factors' sake
    drivers: Mapping[str, Any] = {}  # each one's inputs, by its keyword


NO_COVARIATES = Covariates()


def is_column(node: Any) -> bool:
    """A list of numbers, or of such lists, is one input, not a tree of them."""
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or is_column(item) for item in node)


def checked_input(leaf: Any, length: int | None, precision: Any) -> Any:
    """It has `length` rows, or else is a single row."""
    values = namespace(leaf).asarray(as_column_or_table(leaf))
    if values.dtype.kind not in "fiub":
        raise InputError(f"inputs must hold numbers; got {values.dtype}.")
    if length is not None and values.shape[:1] != (length,):
        rows = f"{len(values):,} rows" if values.ndim else "a single number"
        raise InputError(f"inputs must have one row for each of the {length:,} steps; got {rows}.")
    return values.astype(precision) if values.dtype.kind == "f" else values


def as_covariates(inputs: PyTree, length: int | None) -> Covariates:
    """From the `inputs` of the JAX layer."""
    covariates = inputs if isinstance(inputs, Covariates) else Covariates(inputs=inputs)
    return jax.tree.map(lambda leaf: checked_input(leaf, length, jnp.result_type(float)), covariates, is_leaf=is_column)


def lacking(what: str) -> InputError:
    return InputError(f"This model needs {what}, which its fit has: pass inputs=res.inputs, or use the fit's methods.")
