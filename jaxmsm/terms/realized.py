"""Put a realised measure beside its returns, by date, and check that it belongs there."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.adapters import Ahead, Source, column_named, with_covariates
from jaxmsm.data.checks import Sample, UnusableSeries
from jaxmsm.data.measures import Rescaler, rescale_measure
from jaxmsm.data.updates import Observed, as_new_returns
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_pandas
from jaxmsm.model.measurement import Measurement
from jaxmsm.text import describe_date

Values = Float[np.ndarray, " T"]

_FEWEST_TO_JUDGE, _LONGEST_LAG, _QUARTER = 200, 3, 63
_OTHER_UNITS = 100
# On 25 markets, squared returns rise with a measure to the power 0.9 to 1.5, and with its root to 1.7 or more.
_VOLATILITY_POWER, _USUAL_POWER, _MONTH = 1.55, 1.1, 21
# There, successive changes of a measure correlate by -0.2 to -0.6, since a day's own error is undone on the next.
_SMOOTH = -0.15


class Measure(Source):
    keyword, field = "realized", "log_measure"

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        """The column of that name. If the series is `alone`, a single measure of any name will do."""
        given = as_pandas(given)
        if not isinstance(given, pd.DataFrame | Mapping):
            if alone:
                return given
            if np.ndim(given) == 2 and isinstance(name, int) and name < np.shape(given)[1]:
                return np.asarray(given)[:, name]
            raise UnusableSeries("For several series, realized must be a DataFrame or a mapping with the same names.")

        return column_named(given, name, self.keyword, any_will_do=alone)

    def rows(self, given: Any, rows: Any, structure: Structure) -> Values | None:
        if Measurement not in structure.parts:
            if given is not None:
                raise InputError(
                    "This fit was made without a realised measure, so it cannot use one; fit again with it."
                )
            return None
        if given is None and rows.earlier is None:
            raise InputError("This model has a realised measure; give realized=, as res.realized.")
        if given is None:
            warn("This fit uses a realised measure, and the new returns came without one; pass realized=.", DataWarning)
            return np.full(len(rows) - rows.skip, np.nan)

        given = self.share(given, rows.returns.name, True)
        measure = rows.aligned(_variances(given), hasattr(given, "iloc"), "realized")
        check_belongs(rows.returns.to_numpy(), measure)
        if rows.earlier is None:
            rows.doubt(doubt_of(rows.returns.to_numpy(), measure))
            return measure
        return _in_same_units(rows.earlier, rows.returns.iloc[rows.skip :], measure[rows.skip :])

    def prepare(self, sample: Sample, observed: Observed, structure: Structure, past: Any) -> tuple[Sample, Any]:
        if (measure := observed.given.get(self.keyword)) is None:
            return sample, None

        returns, log_factor = sample.returns, sample.covariates.log_factor
        factors = 1 if log_factor is None else np.exp(log_factor)
        rescaled, implausible, past = rescale_measure(returns / factors, measure / factors**2, past or Rescaler())
        if count := int(np.sum(implausible | ((measure == 0) & (np.abs(returns) > 0)))):
            message = (
                f"{count:,} of the realized values are zero, or as far out of line with their returns as bad ticks "
                "and flash crashes are, and were left out."
            )
            sample = replace(sample, cautions=(*sample.cautions, (DataWarning, message)))
        return with_covariates(sample, {self.field: np.log(rescaled * factors**2)}), past

    def ahead(self, given: Any, rows: Ahead, structure: Structure, past: Any) -> None:
        """A measure comes with its return."""


def _variances(given: Any) -> pd.Series:
    try:
        measure = as_new_returns(given)
    except UnusableSeries as error:
        raise UnusableSeries(str(error).replace("returns must", "realized must").split(" To read")[0]) from error
    if (bad := (measure < 0) | np.isinf(measure)).any():
        raise UnusableSeries(
            f"realized is {measure[bad].iloc[0]:g} at {describe_date(measure.index[bad][0])}, but a variance is "
            "finite and never negative. Pass variances, not their logs, and mark a missing one with NaN."
        )
    return measure


def _in_same_units(earlier: Observed, returns: pd.Series, measure: Values) -> Values:
    """The measure of some new returns, or else gaps."""
    known = pd.Series(earlier.given[Measure.keyword])
    later = pd.Series(measure)
    change = later[later > 0].median() / known[known > 0].median()
    wilder = (returns**2).median() / ((earlier.returns**2).mean() or 1)
    if change < 1 / _OTHER_UNITS or change > _OTHER_UNITS * max(1, wilder):
        warn(f"The new measure is {change:.2g} times the fit's, as if in other units, and was left out.", DataWarning)
        return np.nan * measure
    return measure


def check_belongs(returns: Values, measure: Values) -> None:
    """A measure is high on the days when its own returns are large, and more so than on the days beside them."""
    table = pd.DataFrame({"size": np.abs(returns), "measure": np.sqrt(measure)}).where(lambda x: x > 0)
    if (count := len(table.dropna())) < _FEWEST_TO_JUDGE:
        return
    noise, levels = count**-0.5, table.rank()
    surprises = (table / table.rolling(_QUARTER, 1, center=True).median()).rank()
    with np.errstate(invalid="ignore", divide="ignore"):
        by_lag = pd.Series(
            {
                lag: surprises["size"].corr(surprises.measure.shift(-lag))
                for lag in range(-_LONGEST_LAG, _LONGEST_LAG + 1)
            }
        ).fillna(0)
        overall = levels["size"].corr(levels.measure)
    if by_lag.max() > by_lag[0] + 3.5 * noise + 0.02:
        lag = int(by_lag.idxmax())
        raise UnusableSeries(
            f"realized seems to belong to other dates: it matches the returns {abs(lag)} step{'s' * (abs(lag) > 1)} "
            f"{'before' if lag > 0 else 'after'} its own. Label each value with the day that it measures."
        )
    if by_lag[0] < max(0.05, 2 * noise) and not overall > 0.2:
        raise UnusableSeries(
            "realized is unrelated to the size of the returns, so it seems to belong to other dates or another series."
        )


def _power(sizes: pd.Series, logs: pd.Series) -> tuple[float, float]:
    """The slope of log squared returns on the log measure, and its error. The nearby days' measures instrument it."""
    month = logs.rolling(_MONTH, 1, center=True)
    level = (month.sum() - logs) / (month.count() - 1)
    # The floor keeps a tiny return from dominating.
    squares = 2 * np.log(sizes + 0.15 * sizes.rolling(_MONTH, 1, center=True).mean())
    level, squares, logs = (x - x.mean() for x in (level, squares, logs))
    if not (strength := level @ logs) > 0:
        return np.nan, np.nan
    slope = level @ squares / strength
    return slope, np.linalg.norm(level * (squares - slope * logs)) / strength


def _keeps_pace_on_wild_days(sizes: pd.Series, logs: pd.Series) -> bool:
    """A variance with a floor of noise is too flat on calm days only."""
    wild = logs > logs.quantile(0.75)
    if logs[wild].nunique() < 5:
        return False
    (slope, _), covariance = np.polyfit(logs[wild], 2 * np.log(sizes[wild]), 1, cov=True)
    return bool(slope + 2 * np.sqrt(covariance[0, 0]) < _VOLATILITY_POWER)


def doubt_of(returns: Values, measure: Values) -> str | None:
    """A message, if the measure moves with the returns but is not each one's own variance."""
    table = pd.DataFrame({"size": np.abs(returns), "measure": measure}).where(lambda x: x > 0).dropna()
    if len(table) < _FEWEST_TO_JUDGE:
        return None
    logs = np.log(table.measure)
    changes = logs.diff().rank()
    with np.errstate(invalid="ignore", divide="ignore"):
        if changes.corr(changes.shift()) > _SMOOTH:
            return (
                "realized changes smoothly, like a rolling, fitted or implied variance, so it counts old news again "
                "and spoils the forecasts. Give each day's own variance, as from range_variance, or leave it out."
            )
    power, error = _power(table["size"], logs)
    is_steep = power > max(_VOLATILITY_POWER, _USUAL_POWER + 3.5 * error)
    if is_steep and not _keeps_pace_on_wild_days(table["size"], logs):
        return (
            f"realized looks like a volatility: squared returns rise with it to the power {power:.1f}, not 1. Give its "
            "square, as read_realized(path, 'volatility') does."
        )
    return None
