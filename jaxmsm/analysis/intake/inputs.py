"""What a user's own factors read, as a pytree of arrays on the right dates."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.analysis.intake.alignment import on_dates_of, rows_after
from jaxmsm.analysis.intake.frames import as_pandas
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.errors import InputError
from jaxmsm.model.covariates import is_column

_WHAT = "inputs"


def _arrays(inputs: PyTree, rows: int, aligned: Callable[[pd.Series], Any]) -> PyTree:
    """A table becomes an array of its columns in order, each passed through `aligned`."""

    def column(values: pd.Series) -> np.ndarray:
        return np.asarray(aligned(as_series(values * 1.0 if values.dtype == bool else values, checked=False)))

    def converted(leaf: Any) -> np.ndarray:
        leaf = as_pandas(leaf)
        if isinstance(leaf, pd.DataFrame):
            leaf = np.column_stack([column(values) for _, values in leaf.items()])
        values = column(leaf) if isinstance(leaf, pd.Series) else np.array(leaf)
        if values.dtype.kind not in "fiub":
            raise InputError(f"inputs must hold numbers; got {values.dtype}.")
        if values.shape[:1] != (rows,):
            found = f"{len(values):,} rows" if values.ndim else "a single number"
            raise InputError(f"inputs must have one row for each of the {rows:,} steps; got {found}.")
        return values.astype(float) if values.dtype.kind == "f" else values

    return jax.tree.map(converted, inputs, is_leaf=is_column)


def _finite(inputs: PyTree, needed: np.ndarray) -> PyTree:
    for values in jax.tree.leaves(inputs):
        if (bad := needed & ~np.isfinite(values).reshape(len(values), -1).all(1)).any():
            raise InputError(
                f"inputs is missing or infinite in row {bad.argmax():,}, and in {bad.sum():,} in all; fill them in."
            )
    return jax.tree.map(lambda values: np.nan_to_num(values, posinf=0, neginf=0), inputs)


def _like(earlier: PyTree, inputs: PyTree) -> PyTree:
    expected, found = (jax.tree.map(lambda values: str(values.shape[1:]), each) for each in (earlier, inputs))
    if expected != found:
        raise InputError(f"Each row of inputs must have the fit's form, {expected}; got {found}.")
    return inputs


def _check_given(earlier: PyTree, inputs: PyTree, need: str) -> None:
    if earlier is None and inputs is not None:
        raise InputError("This fit was made without inputs, so leave them out.")
    if earlier is not None and inputs is None:
        raise InputError(f"This fit's factors read inputs; give their rows for {need} as inputs=.")


def inputs_for(series: pd.Series, inputs: PyTree) -> PyTree:
    """Only a missing return may lack them."""
    arrays = _arrays(inputs, len(series), lambda values: on_dates_of(series, values, True, _WHAT, None, 0))
    return _finite(arrays, series.notna().to_numpy())


def later_inputs(earlier: PyTree, series: pd.Series, inputs: PyTree, calendar: pd.Index, skip: int) -> PyTree:
    """For the returns after the first `skip`."""
    _check_given(earlier, inputs, "the new returns")
    arrays = _arrays(inputs, len(series), lambda values: on_dates_of(series, values, True, _WHAT, calendar, skip))
    return _like(earlier, _finite(jax.tree.map(lambda values: values[skip:], arrays), series.notna().to_numpy()[skip:]))


def inputs_ahead(earlier: PyTree, known: pd.Index, inputs: PyTree, horizon: int) -> PyTree:
    """With dates, the first rows after the `known` ones. Without, there must be one row a step."""
    _check_given(earlier, inputs, f"the {horizon} step{'s' * (horizon > 1)} ahead")

    def aligned(values: pd.Series) -> pd.Series:
        later = rows_after(known, values, horizon, _WHAT)
        return values if later is None else later

    return _like(earlier, _finite(_arrays(inputs, horizon, aligned), np.ones(horizon, bool)))


def joined(earlier: PyTree, later: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), earlier, later)
