"""The time of day's factor, which comes from the returns' own stamps."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.adapters import Ahead, Beside, Source, with_covariates
from jaxmsm.data.calendar import DATES_JUDGED, trading_days_of
from jaxmsm.data.checks import Sample, UnusableSeries
from jaxmsm.data.clock import Seconds, wall_seconds
from jaxmsm.data.seasonal import Season, Stretch, has_daily_pattern
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import InputError
from jaxmsm.fitting.structure import Structure
from jaxmsm.model.old_time_of_day import TimeOfDay


def _times(series: pd.Series, season: Season | None, structure: Structure) -> tuple[Seconds, Season]:
    dates = dates_of(series.index)
    if dates is None or dates.hasnans or not len(dates):
        raise UnusableSeries("seasonal=True needs the time of every return; give a Series with a DatetimeIndex.")
    try:
        return wall_seconds(dates), season or Season.of(wall_seconds(dates), structure.openings)
    except InputError as error:
        raise UnusableSeries(str(error)) from error


def _has_pattern(series: pd.Series) -> bool:
    dates = dates_of(series.index) if trading_days_of(series.index) < 1 else None
    return dates is not None and has_daily_pattern(wall_seconds(dates), series.to_numpy())


class Times(Source):
    keyword, field = "seasonal", "log_factor"

    def prepare(self, sample: Sample, observed: Observed, structure: Structure, past: Any) -> tuple[Sample, Any]:
        if TimeOfDay not in structure.parts:
            return sample, None
        seconds, season = _times(observed.returns, past, structure)
        stretch, season = season.advance(seconds, sample.returns)
        return with_covariates(sample, {self.field: np.log(stretch.factors)}), season

    def ahead(self, given: Any, rows: Ahead, structure: Structure, past: Any) -> Float[np.ndarray, " horizon"] | None:
        return past and np.log(past.upcoming(rows.horizon))

    def observe(self, given: Any, rows: Beside, structure: Structure) -> tuple[None, None]:
        """Nothing is given, but a new fit is told if it needs the factor."""
        is_left_out = rows.earlier is None and TimeOfDay not in structure.parts
        if is_left_out and _has_pattern(rows.returns.iloc[:DATES_JUDGED]):
            rows.doubt(
                "Volatility here depends on the time of day, so the risk at some hours will be far off; use "
                "seasonal=True (--seasonal)."
            )
        return None, None


def stretch_ahead(series: pd.Series, structure: Structure, horizon: int) -> Stretch | None:
    """For forecasts from each date of a series, whose own later stamps are taken as known in advance."""
    if TimeOfDay not in structure.parts:
        return None
    seconds, season = _times(series, None, structure)
    later = season.clock.read(seconds)[2].upcoming(horizon)
    return season.advance(np.r_[seconds, later], np.r_[series.to_numpy(), np.full(horizon, np.nan)])[0]
