"""From a checked series, and what came with it, to the sample that a filter sees."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.adapters import Ahead, Beside
from jaxmsm.data.calendar import trading_days_of
from jaxmsm.data.checks import Caution, Sample, check_finite, sparse_spacing
from jaxmsm.data.updates import Observed
from jaxmsm.errors import DataWarning
from jaxmsm.fitting.settings import Settings, settle
from jaxmsm.fitting.structure import Structure
from jaxmsm.model.covariates import Covariates
from jaxmsm.terms.events import EventCalendar
from jaxmsm.terms.implied import ImpliedVolatility
from jaxmsm.terms.inputs import FactorInputs
from jaxmsm.terms.realized import Measure
from jaxmsm.terms.regressors import Regressors, regressor_names
from jaxmsm.terms.time_of_day import Times
from jaxmsm.terms.variance_x import VarianceColumns

Given = Mapping[str, Any]  # by the sources' keywords
Past = Mapping[str, Any]  # likewise: all that later returns need, apart from the filter's state
# In the order in which they build on each other.
_OF_DRIVERS = (EventCalendar(), ImpliedVolatility(), VarianceColumns())
_OTHERS = (Times(), Measure(), Regressors(), FactorInputs())
SOURCES = (*_OTHERS, *_OF_DRIVERS)
# The dated tables that a panel's update reads again. A calendar of events is kept by the fit.
READ_AGAIN = (Measure.keyword, ImpliedVolatility.keyword, VarianceColumns.keyword)


def settled(k: int, options: Given, factors: Any = ()) -> Settings:
    """From the keywords of `fit`, with their data."""
    flags = {Measure.keyword: options.get(Measure.keyword) is not None}
    used = (source for source in _OF_DRIVERS if options.get(source.keyword) is not None)
    drivers = tuple((source.driver, source.labels(options[source.keyword])) for source in used)
    return settle(k, {**options, **flags}, regressor_names(options.get("x")), factors, drivers)


def share_of(given: Given, name: Hashable, alone: bool) -> Given:
    """For one series of a panel."""
    used = (source for source in SOURCES if given.get(source.keyword) is not None)
    return {source.keyword: source.share(given[source.keyword], name, alone) for source in used}


def common_share(given: Given, structure: Structure | None = None) -> Given:
    """The drivers of a panel's market. `structure` is that market's, once it is fitted."""
    labels = {} if structure is None else dict(structure.drivers)
    sources = (source for source in _OF_DRIVERS if structure is None or source.driver in labels)
    used = (source for source in sources if given.get(source.keyword) is not None)
    return {source.keyword: source.common(given[source.keyword], labels.get(source.driver)) for source in used}


def observe(series: pd.Series, given: Given, structure: Structure, rows: Beside) -> Observed:
    """The series is the last of the `rows`."""
    found = {source.keyword: source.observe(given.get(source.keyword), rows, structure) for source in SOURCES}
    arrays = {keyword: values for keyword, (values, _) in found.items() if values is not None}
    return Observed(series, arrays, {keyword: table for keyword, (_, table) in found.items() if table is not None})


def prepare(observed: Observed, structure: Structure, past: Past | None = None) -> tuple[Sample, Past]:
    """The sample, and the past for the returns after it."""
    sample = Sample(observed.returns.to_numpy())
    later = dict(past or {})
    check_finite(sample.returns)
    for source in SOURCES:
        sample, later[source.keyword] = source.prepare(sample, observed, structure, later.get(source.keyword))
    return sample, later


def covariates_ahead(given: Given, rows: Ahead, structure: Structure, past: Past) -> Covariates:
    found = {
        source: source.ahead(given.get(source.keyword), rows, structure, past[source.keyword]) for source in SOURCES
    }
    drivers = {source.keyword: found[source] for source in _OF_DRIVERS if found[source] is not None}
    return Covariates(**{source.field: found[source] for source in _OTHERS}, drivers=drivers)


def driver_windows(later: Covariates, structure: Structure, horizon: int) -> dict[str, np.ndarray]:
    """For forecasts from the origin before each of the `later` rows, but for their last `horizon` - 1."""
    return {kind.keyword: kind.windows(later.drivers[kind.keyword], horizon) for kind, _ in structure.drivers}


def for_fit(series: pd.Series, given: Given, structure: Structure, kept: Any = slice(None)) -> tuple[Observed, Sample]:
    """Of the rows that are `kept`."""
    rows = Beside(series)
    observed = observe(series, given, structure, rows).rows(kept)
    sample = prepare(observed, structure)[0]
    if spacing := sparse_spacing(~np.isnan(sample.returns)):
        rows.doubt(
            f"The returns come only every {spacing} rows, as weekly ones in a daily table do, but each is taken to "
            "cover one row. If they span the gaps, call dropna(), and do not mix spacings in a portfolio."
        )
    cautions: list[Caution] = [(DataWarning, message) for message in rows.doubts]
    days = trading_days_of(observed.returns.index)
    return observed, replace(sample, days=days, cautions=(*sample.cautions, *cautions))
