"""The regressors of the variance. Any rows after the returns' last date are kept for forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.adapters import Ahead, Beside, DriverSource
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.series import as_column
from jaxmsm.data.timeline import dates_of
from jaxmsm.errors import InputError
from jaxmsm.fitting.regression import is_constant, novelty_of
from jaxmsm.model.old_variance_x import VarianceRegressors
from jaxmsm.terms.regressors import regressor_columns, regressor_names, regressor_table
from jaxmsm.text import listing

Table = Float[np.ndarray, "T P"]
_COLLINEAR = 1e-6


class VarianceColumns(DriverSource):
    driver = VarianceRegressors

    def labels(self, given: Any) -> tuple[str, ...]:
        return regressor_names(given, self.keyword)

    def read(self, given: Any, rows: Beside, labels: tuple[str, ...]) -> tuple[Table, pd.DataFrame | None]:
        given = self._given_or_kept(given, rows, labels)
        table = regressor_table(given, rows, labels, self.keyword)
        if rows.earlier is None:
            _check_varies(table[rows.returns.notna().to_numpy()], labels)
        return table, self._later(given, rows, labels)

    def future(self, given: Any, rows: Ahead, labels: tuple[str, ...]) -> Table:
        if rows.may_guess and given is None:
            return rows.earlier.given[self.keyword][-1:].repeat(rows.horizon, 0)
        return regressor_table(self._given_or_kept(given, rows, labels), rows, labels, self.keyword)

    def _given_or_kept(self, given: Any, rows: Beside | Ahead, labels: tuple[str, ...]) -> Any:
        kept = {} if rows.earlier is None else rows.earlier.pending
        if given is None and self.keyword not in kept:
            raise InputError(
                f"The variance depends on {listing(labels)}; give their values {rows} as variance_x= (--variance-x)."
            )
        return kept[self.keyword] if given is None else given

    def _later(self, given: Any, rows: Beside, labels: tuple[str, ...]) -> pd.DataFrame | None:
        columns = {name: as_column(column) for name, column in regressor_columns(given, labels, self.keyword).items()}
        ours = dates_of(rows.returns.index)
        dates = [dates_of(column.index) for column in columns.values()]
        if ours is None or any(own is None or not own.is_unique for own in dates):
            return None
        table = pd.DataFrame({name: columns[name].set_axis(own) for name, own in zip(labels, dates, strict=True)})
        table = table[table.index.tz_localize(None) > ours.tz_localize(None).max()].dropna(how="all")
        return table if len(table) else None


def _check_varies(table: Table, labels: tuple[str, ...]) -> None:
    if len(table) <= len(labels):
        return
    if (flat := is_constant(table)).any():
        raise UnusableSeries(f"{labels[flat.argmax()]!r} of variance_x is constant; leave it out, since sigma is.")
    novelty = novelty_of(table - table.mean(0))
    if (novelty < _COLLINEAR).any():
        name = labels[(novelty < _COLLINEAR).argmax()]
        raise UnusableSeries(f"{name!r} of variance_x follows from its other columns; leave it out.")
