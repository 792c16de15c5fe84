"""From a checked series, and what came with it, to the sample that a filter sees."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.calendar import trading_days_of
from jaxmsm.analysis.intake.continuation import Observed
from jaxmsm.analysis.intake.inputs import FactorInputs
from jaxmsm.analysis.intake.measure import Measure
from jaxmsm.analysis.intake.regressors import Regressors, regressor_names
from jaxmsm.analysis.intake.sources import Ahead, Beside
from jaxmsm.analysis.intake.time_of_day import Times
from jaxmsm.errors import DataWarning
from jaxmsm.estimation.gaps import sparse_spacing
from jaxmsm.estimation.options import FitOptions, Settings, settle
from jaxmsm.estimation.sample import Caution, Sample, check_finite
from jaxmsm.estimation.specification import Specification
from jaxmsm.model.covariates import Covariates

Given = Mapping[str, Any]  # by the sources' keywords
Past = Mapping[str, Any]  # likewise: all that later returns need, apart from the filter's state
# In the order in which they build on each other.
SOURCES = (Times(), Measure(), Regressors(), FactorInputs())


def settled(k: int, options: Given, factors: Any = ()) -> Settings:
    """From the keywords of `fit`, with their data."""
    flags = {Measure.keyword: options.get(Measure.keyword) is not None}
    return settle(k, cast(FitOptions, {**options, **flags}), regressor_names(options.get("x")), factors)


def share_of(given: Given, name: Hashable, alone: bool) -> Given:
    """For one series of a panel."""
    used = (source for source in SOURCES if given.get(source.keyword) is not None)
    return {source.keyword: source.share(given[source.keyword], name, alone) for source in used}


def observe(series: pd.Series, given: Given, spec: Specification, rows: Beside | None = None) -> Observed:
    """In an update, the series is the last of the `rows`."""
    rows = Beside(series) if rows is None else rows
    found = {source.keyword: source.rows(given.get(source.keyword), rows, spec) for source in SOURCES}
    return Observed(series, {keyword: values for keyword, values in found.items() if values is not None})


def prepare(observed: Observed, spec: Specification, past: Past | None = None) -> tuple[Sample, Past]:
    """The sample, and the past for the returns after it."""
    sample, later = Sample(observed.returns.to_numpy()), dict(past or {})
    check_finite(sample.returns)
    for source in SOURCES:
        sample, later[source.keyword] = source.prepare(sample, observed, spec, later.get(source.keyword))
    return sample, later


def covariates_ahead(given: Given, rows: Ahead, spec: Specification, past: Past) -> Covariates:
    return Covariates(
        **{own.field: own.ahead(given.get(own.keyword), rows, spec, past[own.keyword]) for own in SOURCES}
    )


def as_sample(observed: Observed, spec: Specification) -> Sample:
    """For a fit."""
    sample, doubts = prepare(observed, spec)[0], [source.doubt(observed, spec) for source in SOURCES]
    if spacing := sparse_spacing(~np.isnan(sample.returns)):
        doubts.append(
            f"The returns come only every {spacing} rows, as weekly ones in a daily table do, but each is taken to "
            "cover one row. If they span the gaps, call dropna(), and do not mix spacings in a portfolio."
        )
    cautions: list[Caution] = [(DataWarning, message) for message in doubts if message]
    return replace(sample, days=trading_days_of(observed.returns.index), cautions=(*sample.cautions, *cautions))
