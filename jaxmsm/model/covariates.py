"""Hold the data of a fit as one JAX pytree of returns and their covariates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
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
    """A sample is one series of returns and its covariates, ready for a filter. Slicing it slices every array.

    A block of samples has a leading axis of series in every array, so indexing one picks series.
    """

    returns: Float[Any, "*series T"]
    covariates: Covariates = NO_COVARIATES
    days: float = 1.0  # trading days in a step

    @classmethod
    def stack(cls, samples: Sequence["Sample"], length: int) -> "Sample":
        """Join samples of one `form` into a block, padded with missing values to one length."""
        columns, (structure, *_) = zip(*map(jax.tree.flatten, samples), strict=True)
        inputs = len(jax.tree.leaves(samples[0].covariates.inputs))
        # A user's factor need not expect gaps in its inputs, which follow the returns, so their last row is repeated.
        blocks = [_stacked(own, length, 1 <= n <= inputs) for n, own in enumerate(zip(*columns, strict=True))]
        return jax.tree.unflatten(structure, blocks)

    def __len__(self) -> int:
        return len(self.returns)

    def __getitem__(self, rows: Any) -> Self:
        return jax.tree.map(itemgetter(rows), self)

    @property
    def form(self) -> Hashable:
        """What samples must have in common, apart from their lengths, to be stacked."""
        leaves, structure = jax.tree.flatten(self)
        return structure, *[(leaf.shape[1:], leaf.dtype) for leaf in leaves]

    @property
    def span(self) -> int:
        """The number of rows up to and including the last return that is not missing, in any series."""
        return (
            int((~np.isnan(self.returns)).reshape(-1, self.returns.shape[-1]).any(0).nonzero()[0].max(initial=-1)) + 1
        )

    def padded(self, length: int) -> "Sample":
        """Pad the sample with missing values, so that samples of one `length` share a compiled program."""
        return Sample.stack([self], length)[0]

    def scored(self, zeros: str) -> Self:
        """Mark zero returns as missing, if the `zeros` policy is "missing"."""
        return replace(self, returns=np.where(self.returns == 0, np.nan, self.returns)) if zeros == "missing" else self


def _stacked(rows: Sequence[np.ndarray], length: int, repeats_last: bool) -> np.ndarray:
    block = np.empty((len(rows), length, *rows[0].shape[1:]), rows[0].dtype)
    for padded, values in zip(block, rows, strict=True):
        count = values.shape[0]
        padded[:count] = values
        padded[count:] = (values[-1] if count else 0) if repeats_last else np.nan
    return block


def with_gaps(values: Float[np.ndarray, "T *more"], length: int) -> Float[np.ndarray, "length *more"]:
    return _stacked([values], length, repeats_last=False)[0]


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
