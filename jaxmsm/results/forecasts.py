"""Forecast a fitted model's variance and risk, and lay the results out as tables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_choice, check_flag
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data, in_windows
from jaxmsm.data.calendar import position_of
from jaxmsm.data.table import first_rows, last_rows
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError, captured
from jaxmsm.inference.risk import SIDES, Position, Predictions, check_alpha
from jaxmsm.inference.variance import (
    ForecastOptions,
    Moments,
    Origin,
    cumulative_returns,
    from_every_origin,
    from_origin,
    is_simulated,
    mixed_moments,
    moments_ahead,
)
from jaxmsm.limits import UNITS
from jaxmsm.model.covariates import MEASURE, REGRESSORS, Covariates, Sample
from jaxmsm.model.simulation import as_key
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.summary import View
from jaxmsm.text import number

_BANDS = [0.025, 0.25, 0.5, 0.75, 0.975]
Levels = float | Sequence[float]
MEASURES = ["value_at_risk", "expected_shortfall"]


def step_names(horizon: int) -> list[str]:
    return [f"h.{step:0{len(str(horizon))}d}" for step in range(1, horizon + 1)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast holds tables with a row for each origin, and the columns h.1, h.2, ... as in `arch`.

    The row of a date uses the returns up to and including that date. Annualising turns all but `mean` into yearly
    rates. A panel's rows are by date and series, so that ``.unstack()`` gives a column for each series.

    Attributes
    ----------
    variance : pandas.DataFrame
        The variance of each single return ahead, in the returns' units squared.
    cumulative_variance : pandas.DataFrame
        The variance of the sum of the returns up to each step.
    simulated : bool
        Whether any step came from simulation.
    bands : pandas.DataFrame or None
        With a posterior, quantiles of `variance` over its draws, a row for each.
    mean : pandas.DataFrame
        The mean of each single return ahead.
    """

    variance: pd.DataFrame
    cumulative_variance: pd.DataFrame
    simulated: bool
    bands: pd.DataFrame | None = None
    mean: pd.DataFrame | None = None

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`, in the returns' units."""
        return self.variance**0.5

    @property
    def cumulative_volatility(self) -> pd.DataFrame:
        """The square root of `cumulative_variance`, in the returns' units."""
        return self.cumulative_variance**0.5

    def _repr_html_(self) -> str:
        if self.variance.index.names == ["date", "series"]:
            latest = self.volatility.groupby(level="series", sort=False).tail(1)
            return View("Volatility forecasts", {"": latest}, ["Each series' latest origin."]).html()
        last = {name: getattr(self, name).iloc[-1] for name in ("mean", "volatility", "cumulative_volatility")}
        notes = [f"The last of {len(self.variance):,} origins."] if len(self.variance) > 1 else []
        if self.simulated:
            notes.append("Some of these were simulated.")
        table = pd.DataFrame(last).rename_axis("horizon")
        return View(f"Forecast from {number(self.variance.index[-1])}", {"": table}, notes).html()


def as_forecast(
    moments: Moments,
    origins: pd.Index,
    annualize: Any,
    simulated: bool,
    by_draw: Float[np.ndarray, "draws horizon"] | None = None,
) -> Forecast:
    """Lay out the moments. `annualize` is None, or the steps in a year: one number, or a column of them."""
    mean, variance, cumulative = moments
    steps = np.arange(1, variance.shape[1] + 1)
    if annualize is not None:
        variance, cumulative = variance * annualize, cumulative * annualize / steps
    columns = step_names(len(steps))
    bands = None if by_draw is None else pd.DataFrame(by_draw * (annualize or 1), columns=columns).quantile(_BANDS)
    tables = [pd.DataFrame(values, origins, columns, copy=True) for values in (variance, cumulative, mean)]
    return Forecast(tables[0], tables[1], simulated, bands, tables[2])


def with_breaches(tails: Float[np.ndarray, "T 2"], gains: Float[np.ndarray, " T"], index: pd.Index) -> pd.DataFrame:
    breach, missing = gains < -tails[:, 0], np.isnan(gains)
    return pd.DataFrame(tails, index, MEASURES).assign(
        breach=pd.arrays.BooleanArray(breach, missing) if missing.any() else breach
    )


def as_levels(alpha: Levels) -> list[float]:
    given = [alpha] if np.ndim(alpha) == 0 else np.asarray(alpha).tolist()
    if not (levels := list(dict.fromkeys(map(check_alpha, given)))):
        raise InputError("alpha is empty; give at least one tail probability, such as 0.01.")
    return levels


def by_level(alpha: Levels, table: Callable[[float], pd.DataFrame]) -> pd.DataFrame:
    """Make a table for each level of `alpha`, and stack several with the level as the outer label."""
    if np.ndim(alpha) == 0:
        return table(check_alpha(alpha))
    levels = as_levels(alpha)
    return pd.concat(map(table, levels), keys=levels, names=["alpha"])


def position_in(fitted: Fitted, side: str, simple: bool, units: str | None) -> Position:
    """Describe a position in a fit's asset. `units` overrides the fit's own."""
    sign = SIDES[check_choice("side", side, tuple(SIDES))]
    if units is not None:
        check_choice("units", units, UNITS)
    if not check_flag("simple", simple):
        return Position(sign)
    return Position(sign, WHOLE[settle_units(units or fitted.units, [fitted.history[0].series])])


@in_float64
def forecast_from_end(
    fitted: Fitted,
    options: ForecastOptions,
    ahead: Covariates,
    annualize: float | None = None,
    draws: Sequence[Origin] = (),
) -> Forecast:
    """Forecast from the last date, with the estimates or with an equal mixture of `draws` from their posterior."""
    recent = fitted.last_lags
    variances = ((origin.model, from_origin(origin, options, ahead)) for origin in draws or [fitted.ending[0]])
    moments = [moments_ahead(*own, recent.returns, ahead.regressors) for own in variances]
    by_draw = np.vstack([each.variance for each in moments]) if draws else None
    simulated = is_simulated(fitted.model, options.horizon)
    return as_forecast(mixed_moments(moments), recent.index[-1:], annualize, simulated, by_draw)


def with_rows_ahead(sample: Sample, ahead: Covariates) -> Covariates:
    """Follow a sample's covariates with those of the steps ahead. A term that is not known ahead is left out."""
    seen = sample.covariates._replace(drivers={key: sample.covariates.drivers[key] for key in ahead.drivers})
    return jax.tree.map(lambda *parts: np.concatenate(parts), seen, ahead)


def known_from(
    fitted: Fitted, first: int, options: ForecastOptions, ahead: Covariates
) -> tuple[Covariates, Float[Any, "steps P"] | None]:
    """Give what was known of the steps ahead at each origin from the row `first` on, and all the later regressors."""
    later = with_rows_ahead(fitted.sample[first + 1 :], ahead)
    known = fitted.terms.known_ahead(later._replace(inputs=None), options.horizon, fitted.table, first + 1)
    # The last origin alone was given its rows ahead. A user's inputs are taken as a calendar, known in advance.
    drivers = {key: np.concatenate([own[:-1], ahead.drivers[key][None]]) for key, own in known.drivers.items()}
    inputs = jax.tree.map(partial(in_windows, horizon=options.horizon), later.inputs)
    known = Covariates(inputs, drivers)
    return fitted.calibrator.applied(known, first, options.horizon) if fitted.calibrator else known, later.regressors


@dataclass(frozen=True, eq=False)
class Earlier(Fitted):
    """This is a fit as it stood after some of its rows, with the same parameters. It knows only what was known then."""

    whole: Fitted

    @classmethod
    @in_float64
    def of(cls, whole: Fitted, rows: int) -> Fitted:
        """Keep the first rows of a fit. With none, it has one missing return."""
        if rows >= whole.length:
            return whole
        if not rows:
            table = replace(whole.table.rows(slice(1)), returns=np.full(1, np.nan))
            return cls(whole.spec, whole.estimate, (table,), whole)
        predictions = whole.predictions.between(0, rows)
        history = first_rows(whole.history, rows)
        start = next((each for each in reversed(whole.checkpoints) if each.row <= rows), None)
        row, origin, _, states = start or (0, whole.start, 0.0, None)
        if row < rows:
            with captured(mute=True):
                sample = whole.terms.prepare(last_rows(history, rows - row), states)[0]
            origin = Predictions.of(origin, sample.scored(whole.estimate.zeros.policy))[1]
        known = {"model": whole.model, "predictions": predictions, "ending": (origin, predictions.loglikelihood)}
        return cls(whole.spec, whole.estimate, history, whole).knowing(**known)

    def ahead(self, horizon: int, data: Data, may_guess: bool = False) -> Covariates:
        """Give what the terms knew of the next steps. A user's inputs are held at their next row, as in a backtest."""
        with captured(mute=True):
            today = self.whole.ahead(horizon, data, may_guess=True)
        if self.terms.adapters.keys() <= {REGRESSORS, MEASURE}:
            return today
        known = known_from(self.whole, self.length - 1, ForecastOptions(horizon, 2000, 0), today)[0]
        inputs = jax.tree.map(lambda rows: np.repeat(rows[0, :1], horizon, 0), known.inputs)
        return today._replace(inputs=inputs, drivers={**today.drivers, **{k: x[0] for k, x in known.drivers.items()}})


@in_float64
def forecast_from_each(
    fitted: Fitted, options: ForecastOptions, ahead: Covariates, annualize: float | None, start: Any
) -> Forecast:
    """Forecast from every date from `start` on."""
    index, sample = fitted.table.index, fitted.sample
    first = position_of(index, start)
    known, regressors = known_from(fitted, first, options, ahead)
    variances = from_every_origin(fitted.start.after(sample[:first])[0], sample[first:], options, known)
    moments = moments_ahead(fitted.model, variances, sample.returns, regressors)
    return as_forecast(moments, index[first:], annualize, is_simulated(fitted.model, options.horizon))


def sums_ahead(
    fitted: Fitted, horizon: int, paths: int, seed: int, data: Data
) -> Iterator[Float[np.ndarray, " paths"]]:
    """Simulate the sum of the next 1, 2, ... returns on each path. Read the result in float64."""
    return cumulative_returns([fitted.ending[0]], as_key(seed), horizon, fitted.ahead(horizon, data), paths)
