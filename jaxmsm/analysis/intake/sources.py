"""Data that comes with the returns. Each kind has a `Source`, which takes it from its keyword to the model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.analysis.intake.alignment import last_date, on_dates_of, rows_after
from jaxmsm.analysis.intake.continuation import Observed
from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import Sample, UnusableSeries
from jaxmsm.estimation.specification import Specification
from jaxmsm.io.prices.series.conversion import describe_date


class Rows(ABC):
    """The steps that values are wanted for."""

    earlier: Observed | None  # a fit's latest rows, unless these are for a new fit

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray: ...

    @abstractmethod
    def complete(self, values: np.ndarray, what: str) -> np.ndarray:
        """The aligned values, checked for gaps."""


@dataclass(frozen=True, eq=False)
class Beside(Rows):
    """Those of some returns. In an update, the fit has the first `skip` of them already."""

    returns: pd.Series
    earlier: Observed | None = None
    skip: int = 0

    def __len__(self) -> int:
        return len(self.returns)

    def __str__(self) -> str:
        return "on the new dates"

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        known = self.earlier and self.earlier.returns.index
        return on_dates_of(self.returns, values, labelled, what, known, self.skip)

    def complete(self, values: np.ndarray, what: str) -> np.ndarray:
        """Only a missing return may lack them."""
        values, returns = values[self.skip :], self.returns.iloc[self.skip :]
        if (bad := ~np.isfinite(values).all(tuple(range(1, values.ndim))) & returns.notna().to_numpy()).any():
            raise UnusableSeries(
                f"{what} is missing or infinite at {describe_date(returns.index[bad.argmax()])}, and for "
                f"{bad.sum():,} returns in all. Fill it in, or drop those returns."
            )
        return np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class Ahead(Rows):
    """Those of a forecast: with dates, the first rows after the fit's. Without, there must be one row a step."""

    earlier: Observed
    horizon: int

    def __len__(self) -> int:
        return self.horizon

    def __str__(self) -> str:
        return f"for the {self.horizon} step{'s' * (self.horizon > 1)} ahead"

    def aligned(self, values: pd.Series, labelled: bool, what: str) -> np.ndarray:
        known = self.earlier.returns.index
        if (later := rows_after(known, values, self.horizon, what)) is None:
            return values.to_numpy()
        return self.complete(later.to_numpy(), what, f" after {last_date(known)}")

    def complete(self, values: np.ndarray, what: str, where: str = "") -> np.ndarray:
        present = np.isfinite(values).all(tuple(range(1, values.ndim)))
        if len(values) != self.horizon or not present.all():
            raise InputError(
                f"{what} has {present.sum():,} values{where}, for a horizon of {self.horizon}; give one for each step "
                "ahead."
            )
        return values


class Source:
    keyword: ClassVar[str]  # of `fit`
    field: ClassVar[str]  # of the `Covariates`

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        """What belongs to one series of a panel."""
        return given

    def rows(self, given: Any, rows: Rows, spec: Specification) -> PyTree:
        """What the user gave, or None, as arrays on those rows."""

    def prepare(self, sample: Sample, observed: Observed, spec: Specification, past: Any) -> tuple[Sample, Any]:
        """The sample with its covariate, and what later rows need to know of these. The first `past` is None."""
        return with_covariates(sample, {self.field: observed.given.get(self.keyword)}), None

    def ahead(self, given: Any, rows: Ahead, spec: Specification, past: Any) -> PyTree:
        """Its covariate, for a forecast."""
        return self.rows(given, rows, spec)

    def doubt(self, observed: Observed, spec: Specification) -> str | None:
        """A warning for a new fit."""


def with_covariates(sample: Sample, fields: Mapping[str, Any]) -> Sample:
    return replace(sample, covariates=sample.covariates._replace(**fields))
