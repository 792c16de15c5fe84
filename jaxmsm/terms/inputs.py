"""Align the `inputs` of a user's own factors: a pytree of arrays with a row for each return."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.data.adapters import DataAdapter, FutureRows, PastRows, Rows
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.series import as_column
from jaxmsm.errors import InputError
from jaxmsm.frames import as_column_or_table
from jaxmsm.limits import MAX_REGRESSORS
from jaxmsm.model.covariates import Covariates, checked_input, is_column
from jaxmsm.model.factors import Factor, checked_level, refilled
from jaxmsm.model.leaves import Sealed, leaf_values

# An arbitrary step in the parameters, over which a linear factor's slopes stay the same.
_PROBE = 0.37


@dataclass(frozen=True)
class FactorInputs(DataAdapter):
    """This adapter aligns `inputs`. If every leaf is dated, any later rows are kept for forecasts."""

    fills_ahead: bool = False  # whether a factor supplies its own rows for a forecast

    def for_series(self, given: Any, name: Hashable, names: Collection[Hashable]) -> Any:
        """Pick a series' own inputs from a mapping that names every series. Any other inputs serve them all."""
        by_text = {str(key): own for key, own in given.items()} if isinstance(given, Mapping) else {}
        return by_text[str(name)] if names and all(str(each) in by_text for each in names) else given

    def read(self, given: Any, rows: PastRows) -> tuple[PyTree, pd.DataFrame | None]:
        given = self._given_or_kept(given, rows)
        leaves = [as_column_or_table(leaf) for leaf in jax.tree.leaves(given, is_leaf=is_column)]
        if not leaves or not all(isinstance(leaf, pd.Series | pd.DataFrame) for leaf in leaves):
            return self._aligned(given, rows), None
        columns = (column for leaf in leaves for _, column in pd.DataFrame(leaf).items())
        return self._aligned(given, rows), rows.beyond({str(n): as_column(x) for n, x in enumerate(columns)})

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> PyTree:
        if given is None and (self.fills_ahead or self.key not in rows.earlier.columns):
            return None
        if given is None and rows.may_guess:
            return rows.held(self.key)
        return self._aligned(self._given_or_kept(given, rows), rows)

    def _given_or_kept(self, given: PyTree, rows: Rows) -> PyTree:
        if rows.earlier is None:
            return given
        known = rows.earlier.columns.get(self.key)
        if known is None and given is not None:
            raise InputError("This fit was made without inputs, so leave them out.")
        if known is None or given is not None:
            return given
        if (kept := rows.earlier.pending.get(self.key)) is None:
            raise InputError(f"This fit's factors read inputs; give their rows {rows} as inputs (--inputs).")
        titles = iter(kept)
        return jax.tree.map(lambda x: kept[list(islice(titles, x.shape[1])) if x.ndim > 1 else next(titles)], known)

    def _aligned(self, given: PyTree, rows: Rows) -> PyTree:
        def converted(leaf: Any) -> np.ndarray:
            leaf = as_column_or_table(leaf)
            if isinstance(leaf, pd.DataFrame):
                leaf = np.column_stack([rows.aligned(as_column(column), True, self.key) for _, column in leaf.items()])
            elif isinstance(leaf, pd.Series):
                leaf = rows.aligned(as_column(leaf), True, self.key)
            try:
                values = checked_input(np.array(leaf), len(rows), float)
            except InputError as error:
                raise UnusableSeries(str(error)) from None
            return rows.complete(values, self.key)

        inputs = jax.tree.map(converted, given, is_leaf=is_column)
        if rows.earlier is not None:
            both = rows.earlier.columns.get(self.key), inputs
            expected, found = (jax.tree.map(lambda values: str(values.shape[1:]), each) for each in both)
            if expected != found:
                raise InputError(f"Each row of inputs must have the fit's form, {expected}; got {found}.")
        return inputs


@quick_jit()
def _slopes(sealed: Sealed, covariates: Covariates) -> Float[Array, "2 n T"]:
    """Differentiate a factor's log variance in each parameter, at its start and at another point."""
    (factor,) = sealed.opened()
    start = jnp.array(list(leaf_values(factor, "").values()))

    def levels(values: Float[Array, " n"]) -> Float[Array, " T"]:
        moved = refilled(factor, list(values))
        return jax.vmap(partial(checked_level, moved, None))(moved.select(covariates))

    return jax.vmap(jax.jacfwd(levels))(jnp.stack([start, start + _PROBE])).swapaxes(1, 2)


def probed_columns(factor: Factor, names: Sequence[str], covariates: Covariates) -> dict[str, np.ndarray]:
    """Find the columns that a user's factor is linear in, so that a fit can standardise them."""
    if not 0 < len(names) <= MAX_REGRESSORS or factor.init() is not None or covariates.inputs is None:
        return {}
    if not jax.tree.leaves(factor.select(covariates)):
        return {}
    here, there = np.asarray(_slopes(Sealed.of([factor]), covariates))
    pairs = zip(names, here, there, strict=True)
    return {name: column for name, column, other in pairs if np.allclose(column, other, rtol=1e-9, atol=0)}
