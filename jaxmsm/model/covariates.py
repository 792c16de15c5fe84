"""Hold the data of a fit as one JAX pytree of returns and their covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.errors import InputError
from jaxmsm.frames import as_column_or_table
from jaxmsm.model.parameters import namespace

# The keys of the data that the model itself reads. Each factor defines its own key.
REGRESSORS, MEASURE, TIME_OF_DAY = "x", "realized", "seasonal"


class Covariates(NamedTuple):
    """Covariates are the data that come with the returns. Each array has a leading time axis, or is one row."""

    inputs: PyTree = None  # what a user's factors read
    drivers: Mapping[str, Any] = {}  # what each other term reads, by its key, with NaN for a gap
    unit: Float[Array | np.ndarray, "*T"] | None = None  # what the returns were divided by, for users' factors

    @property
    def regressors(self) -> Float[Array | np.ndarray, "*T P"] | None:
        return self.drivers.get(REGRESSORS)

    @property
    def log_measure(self) -> Float[Array | np.ndarray, "*T"] | None:
        return self.drivers.get(MEASURE)

    @property
    def log_factor(self) -> Float[Array | np.ndarray, "*T"] | None:
        """The log of the time of day's factor in the volatility."""
        return self.drivers.get(TIME_OF_DAY)

    def with_data(self, key: str, values: PyTree) -> "Covariates":
        """Add one term's data under its key, unless it is None."""
        if values is None:
            return self
        return self._replace(inputs=values) if key == "inputs" else self._replace(drivers={**self.drivers, key: values})

    def data(self, key: str) -> PyTree:
        """Give one term's data, or None."""
        return self.inputs if key == "inputs" else self.drivers.get(key)


NO_COVARIATES = Covariates()


@partial(jax.tree_util.register_dataclass, data_fields=["returns", "covariates"], meta_fields=["days"])
@dataclass(frozen=True, eq=False)
class Sample:
    """A sample is one series of returns and its covariates, ready for a filter. Slicing it slices every array."""

    returns: Float[Any, " T"]
    covariates: Covariates = NO_COVARIATES
    days: float = 1.0  # trading days in a step

    def __len__(self) -> int:
        return len(self.returns)

    def __getitem__(self, rows: slice) -> Self:
        return jax.tree.map(lambda values: values[rows], self)

    @property
    def span(self) -> int:
        """The number of rows up to and including the last return that is not missing."""
        return int(np.flatnonzero(~np.isnan(self.returns)).max(initial=-1)) + 1

    def padded(self, length: int) -> Self:
        """Pad the sample with missing values, so that samples of one `length` share a compiled program."""
        # A user's factor need not expect gaps in its inputs, so the last row is repeated.
        inputs = jax.tree.map(lambda values: values.take(np.arange(length), 0, mode="clip"), self.covariates.inputs)
        others = self.returns, self.covariates._replace(inputs=None)
        returns, covariates = jax.tree.map(partial(with_gaps, length=length), others)
        return replace(self, returns=returns, covariates=covariates._replace(inputs=inputs))

    def scored(self, zeros: str) -> Self:
        """Mark zero returns as missing, if the `zeros` policy is "missing"."""
        return replace(self, returns=np.where(self.returns == 0, np.nan, self.returns)) if zeros == "missing" else self


def with_gaps(values: Float[np.ndarray, "T *more"], length: int) -> Float[np.ndarray, "length *more"]:
    padded = np.full((length, *values.shape[1:]), np.nan, values.dtype)
    padded[: len(values)] = values
    return padded


def is_column(node: Any) -> bool:
    """Say whether a node is a list of numbers, or of such lists, which is one input and not a tree of them."""
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or is_column(item) for item in node)


def checked_input(leaf: Any, length: int | None, precision: Any) -> Any:
    """Convert one input to an array, and check that it has `length` rows, unless it is a single row."""
    values = namespace(leaf).asarray(as_column_or_table(leaf))
    if values.dtype.kind not in "fiub":
        raise InputError(f"inputs must hold numbers; got {values.dtype}.")
    if length is not None and values.shape[:1] != (length,):
        rows = f"{len(values):,} rows" if values.ndim else "a single number"
        raise InputError(f"inputs must have one row for each of the {length:,} steps; got {rows}.")
    return values.astype(precision) if values.dtype.kind == "f" else values


def as_covariates(inputs: PyTree, length: int | None) -> Covariates:
    """Check the `inputs` of a JAX function, which are a user's own or a fit's `res.inputs`."""
    covariates = inputs if isinstance(inputs, Covariates) else Covariates(inputs=inputs)
    return jax.tree.map(lambda leaf: checked_input(leaf, length, jnp.result_type(float)), covariates, is_leaf=is_column)


def lacking(what: str) -> InputError:
    return InputError(f"This model needs {what}, which its fit has: pass inputs=res.inputs, or use the fit's methods.")
