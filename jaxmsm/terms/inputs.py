"""What a user's own factors read, as a pytree of arrays on the right dates."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.data.adapters import Rows, Source
from jaxmsm.data.series import as_column
from jaxmsm.errors import InputError
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_column_or_table
from jaxmsm.model.covariates import checked_input, is_column


class FactorInputs(Source):
    keyword = field = "inputs"

    def rows(self, given: PyTree, rows: Rows, structure: Structure) -> PyTree:
        def converted(leaf: Any) -> np.ndarray:
            leaf = as_column_or_table(leaf)
            if isinstance(leaf, pd.DataFrame):
                leaf = np.column_stack([rows.aligned(as_column(column), True, "inputs") for _, column in leaf.items()])
            elif isinstance(leaf, pd.Series):
                leaf = rows.aligned(as_column(leaf), True, "inputs")
            return rows.complete(checked_input(np.array(leaf), len(rows), float), "inputs")

        if given is not None and not structure.factors:
            raise InputError("inputs are read by factors, and none were given. For regressors in the mean, use x.")
        if rows.earlier is None:
            return jax.tree.map(converted, given, is_leaf=is_column)

        earlier = rows.earlier.given.get(self.keyword)
        if earlier is None and given is not None:
            raise InputError("This fit was made without inputs, so leave them out.")
        if earlier is not None and given is None:
            raise InputError(f"This fit's factors read inputs; give their rows {rows} as inputs=.")

        inputs = jax.tree.map(converted, given, is_leaf=is_column)
        expected, found = (jax.tree.map(lambda values: str(values.shape[1:]), each) for each in (earlier, inputs))
        if expected != found:
            raise InputError(f"Each row of inputs must have the fit's form, {expected}; got {found}.")
        return inputs
