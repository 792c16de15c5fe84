"""From a checked series to the sample that a filter sees, with whatever is computed from its past."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxmsm.analysis.intake.calendar import trading_days_of
from jaxmsm.analysis.intake.inputs import inputs_for
from jaxmsm.analysis.intake.realized import aligned, check_belongs, doubt_of
from jaxmsm.analysis.intake.regressors import Regressors, regressor_names, regressors_for
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.covariates.clock import Seconds, wall_seconds
from jaxmsm.covariates.measures import Rescaler, rescale_measure
from jaxmsm.covariates.seasonal import Season, has_daily_pattern
from jaxmsm.errors import DataWarning, InputError
from jaxmsm.estimation.gaps import sparse_spacing
from jaxmsm.estimation.sample import Caution, Sample, UnusableSeries, check_finite
from jaxmsm.model.covariates import Covariates

Measure = Float[np.ndarray, " T"] | None

_DATES_JUDGED = 200_000
_SUGGESTION = (
    "Volatility here depends on the time of day, so the risk at some hours will be far off; use seasonal=True "
    "(--seasonal)."
)


class Past(NamedTuple):
    """All that later returns need to know of the earlier ones, apart from the filter's state."""

    rescaler: Rescaler = Rescaler()
    season: Season | None = None

    def factors(self, horizon: int) -> Float[np.ndarray, " horizon"]:
        """Of the next returns' volatility."""
        return np.ones(horizon) if self.season is None else self.season.upcoming(horizon)


class Given(NamedTuple):
    """What the user gave beside the returns, on their dates."""

    measure: Measure = None
    regressors: Regressors = None
    inputs: PyTree = None


def given_for(series: pd.Series, realized: Any, x: Any, inputs: PyTree = None) -> Given:
    measure = None if realized is None else aligned(series, realized)
    if measure is not None:
        check_belongs(series.to_numpy(), measure)
    return Given(measure, regressors_for(series, x, regressor_names(x)), inputs_for(series, inputs))


def _times(series: pd.Series) -> Seconds:
    dates = dates_of(series.index)
    if dates is None or dates.hasnans or not len(dates):
        raise UnusableSeries("seasonal=True needs the time of every return; give a Series with a DatetimeIndex.")
    return wall_seconds(dates)


def _blank_season(seconds: Seconds, openings: int) -> Season:
    try:
        return Season.of(seconds, openings)
    except InputError as error:
        raise UnusableSeries(str(error)) from error


def prepare(series: pd.Series, given: Given, openings: int, past: Past | None = None) -> tuple[Sample, Past]:
    """The sample, and the past for the returns after it. Without `openings` there is no time-of-day factor."""
    returns, (rescaler, season) = series.to_numpy(), past or Past()
    covariates = Covariates(regressors=given.regressors, inputs=given.inputs)
    check_finite(returns)
    found: list[Caution] = []
    if openings:
        seconds = _times(series)
        stretch, season = (season or _blank_season(seconds, openings)).advance(seconds, returns)
        covariates = covariates._replace(log_factor=np.log(stretch.factors))
    if (measure := given.measure) is not None:
        factors = 1 if covariates.log_factor is None else np.exp(covariates.log_factor)
        rescaled, implausible, rescaler = rescale_measure(returns / factors, measure / factors**2, rescaler)
        covariates = covariates._replace(log_measure=np.log(rescaled * factors**2))
        if count := int(np.sum(implausible | ((measure == 0) & (np.abs(returns) > 0)))):
            message = (
                f"{count:,} of the realized values are zero, or as far out of line with their returns as bad ticks "
                "and flash crashes are, and were left out."
            )
            found.append((DataWarning, message))
    return Sample(returns, covariates=covariates, cautions=tuple(found)), Past(rescaler, season)


def _doubts(series: pd.Series, given: Given, suggest_seasonal: bool) -> Iterator[str | None]:
    returns = series.to_numpy()
    if spacing := sparse_spacing(~np.isnan(returns)):
        yield (
            f"The returns come only every {spacing} rows, as weekly ones in a daily table do, but each is taken to "
            "cover one row. If they span the gaps, call dropna(), and do not mix spacings in a portfolio."
        )
    if given.measure is not None:
        yield doubt_of(returns, given.measure)
    dates = dates_of(series.index[:_DATES_JUDGED]) if suggest_seasonal else None
    if dates is not None and has_daily_pattern(wall_seconds(dates), returns[:_DATES_JUDGED]):
        yield _SUGGESTION


def as_sample(series: pd.Series, given: Given, openings: int) -> Sample:
    """For a fit."""
    sample, days = prepare(series, given, openings)[0], trading_days_of(series.index)
    doubts = [(DataWarning, message) for message in _doubts(series, given, days < 1 and not openings) if message]
    return Sample(sample.returns, days, sample.covariates, (*sample.cautions, *doubts))


class Factors:
    """The time-of-day factors ahead of each date of a series. Its own later stamps are taken as known in advance."""

    def __init__(self, series: pd.Series, openings: int, horizon: int) -> None:
        self.horizon, self.stretch = horizon, None
        if openings:
            seconds = _times(series)
            season = _blank_season(seconds, openings)
            later = season.clock.read(seconds)[2].upcoming(horizon)
            self.stretch = season.advance(np.r_[seconds, later], np.r_[series.to_numpy(), np.full(horizon, np.nan)])[0]

    def starting_at(self, first: int, stop: int) -> Float[np.ndarray, "#rows horizon"]:
        return np.ones((1, self.horizon)) if self.stretch is None else self.stretch.ahead(first, stop, self.horizon)
