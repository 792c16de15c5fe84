"""Model implied volatility as a slope on x, the log of the implied variance last published before the return.

Ahead, x follows an AR(1) whose shocks are correlated with the returns'. That process is fitted afresh at each date,
from the moments of the values so far, so it has no parameter of its own and cannot look ahead.

`Calibration` is the term of ``calibrate=True``, through which `results/calibration.py` corrects the forecasts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxmsm.data.adapters import DataAdapter, in_windows
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.revisions import Values, warn_of_scale
from jaxmsm.data.rows import FutureRows, PastRows
from jaxmsm.data.table import Table
from jaxmsm.errors import DataWarning, warn
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.factors import Effect, Factor, Forecaster, NamedTerm, PriorScales, Scalar
from jaxmsm.model.parameters import Parameter
from jaxmsm.terms.linear import SLOPE, Labels
from jaxmsm.terms.published import Pairs, Published, PublishedFactor
from jaxmsm.text import describe_date

REFERENCE = 20.0  # percent a year, at which x is zero
# A typical index's persistence and the variance of its daily changes, with the weight of this many values.
_PERSISTENCE, _CHANGES, _WEIGHT = 0.98, 0.015, 30
_MOST_PERSISTENT = 0.997
# A t has no exponential moment, so an innovation's effect on x saturates near this size.
_SATURATION = 8.0
# Below this, a volatility is a fraction. Successive values that differ by the second are in other units.
_FRACTION, _OTHER_UNITS = 2.0, 10.0
_LARGEST_MOVE = 2.5  # in one step. The VIX rose by a factor of 2.2 on 5 February 2018.
_MIN_FOR_CHECKS, _LARGEST = 250, 400
_PRICE_LIKE = 0.95  # a correlation of the changes with the returns
_LATEST_START = 3  # days that may lack a value, with no warning


class Quotes(NamedTuple):
    latest: Float[Array, "*batch"]
    # Of 1, x, x^2, d^2, d z and z^2, where d is the change in x, and z the return over the implied volatility.
    sums: Float[Array, "*batch 6"]


class Process(NamedTuple):
    mean: Float[Array, "*batch"]
    persistence: Float[Array, "*batch"]
    loading: Float[Array, "*batch"]  # on the return's innovation
    noise: Float[Array, "*batch"]  # the standard deviation of the rest of a shock

    @classmethod
    def of(cls, quotes: Quotes) -> "Process":
        count, total, squares, changes, products, returns = jnp.moveaxis(quotes.sums, -1, 0)
        mean = (total + quotes.latest) / (count + 1)
        variance = jnp.maximum(squares + quotes.latest**2 - (count + 1) * mean**2, 0)
        variance += _WEIGHT * _CHANGES / (2 - 2 * _PERSISTENCE)
        changes += _WEIGHT * _CHANGES
        persistence = jnp.clip(1 - changes / variance / 2, 0, _MOST_PERSISTENT)
        correlation = products / jnp.sqrt(changes * returns + 1e-30)
        size = jnp.sqrt(changes / (count + _WEIGHT) * (1 + persistence) / 2)
        return cls(mean, persistence, size * correlation, size * jnp.sqrt(1 - correlation**2))

    def drifted(self, x: Array) -> Array:
        return self.mean + self.persistence * (x - self.mean)


def _saturated(innovation: Array) -> Array:
    return _SATURATION * jnp.tanh(innovation / _SATURATION)


def _moment_terms(residual: Array, inputs: Float[Array, "*T 2"]) -> Float[Array, "*T 6"]:
    is_known = jnp.isfinite(inputs).all(-1)
    before, after = jnp.moveaxis(jnp.where(is_known[..., None], inputs, 0), -1, 0)
    change, ratio = after - before, residual * jnp.exp(-before / 2)
    terms = [jnp.ones_like(before), before, before**2, change**2, change * ratio, ratio**2]
    return jnp.stack(terms, -1) * is_known[..., None]


class Implied(PublishedFactor):
    """This factor reads x before and after each return. NaN stands for a value that is not yet known."""

    keyword, label = "implied", "implied volatility"

    @classmethod
    def slopes_for(cls, labels: Labels) -> dict[str, Parameter]:
        return {"implied": replace(SLOPE, start=0.7, typical_error=0.05)}

    def default_prior(self, scales: PriorScales) -> Mapping[str, tuple[float, float]]:
        """Expect a smaller and slower cascade, since implied volatility takes over the swings that last months."""
        slowest, fastest = 4 * scales.slowest, 2 * scales.fastest
        return {
            "implied": (0.8, 0.3),
            "dispersion": (0.62, 0.06 * scales.widening),
            "slowest": (slowest, 0.4 * scales.widening * slowest),
            "fastest": (fastest, 0.4 * scales.widening * fastest),
        }

    def data_adapter(self) -> DataAdapter:
        return _ImpliedAdapter(self.keyword)

    def ahead(self, covariates: Covariates, length: int) -> Covariates:
        unknown = {self.keyword: np.full((length, 2), np.nan, self.slopes.dtype)}
        return covariates._replace(drivers={**unknown, **covariates.drivers})

    def init(self) -> Quotes:
        return Quotes(jnp.zeros(()), jnp.zeros(6))

    def log_variance(self, state: Quotes, inputs: Float[Array, "*T 2"]) -> Scalar:
        return self.slopes[0] * jnp.where(jnp.isnan(inputs[..., 0]), state.latest, inputs[..., 0])

    def update(self, state: Quotes, residual: Scalar, inputs: Float[Array, "2"]) -> Quotes:
        return Quotes(
            jnp.where(jnp.isnan(inputs[1]), state.latest, inputs[1]), state.sums + _moment_terms(residual, inputs)
        )

    def scan(self, state: Quotes, residuals: Array, inputs: Float[Array, "T 2"]) -> tuple[Float[Array, " T"], Quotes]:
        latest = jnp.where(jnp.isnan(inputs[:, 1]), state.latest, inputs[:, 1])
        return self.log_variance(state, inputs), Quotes(latest, state.sums + _moment_terms(residuals, inputs).cumsum(0))

    def draw(self, state: Quotes, inputs: Float[Array, "2"], innovation: Scalar, noise: Scalar) -> Quotes:
        process = Process.of(state)
        drawn = process.drifted(state.latest) + process.loading * _saturated(innovation) + process.noise * noise
        # The process stays as it was: only the latest value moves.
        sums = state.sums.at[1:3].add(jnp.stack([state.latest - drawn, state.latest**2 - drawn**2]))
        return jax.tree.map(partial(jnp.where, jnp.isnan(inputs[1])), Quotes(drawn, sums), state)

    def outlook(self, state: Quotes) -> tuple[Process, Array, Array]:
        """Give the process, and the mean and variance of x."""
        return Process.of(state), state.latest, 0 * state.latest

    def forecaster(self, model: Any) -> Forecaster:
        nodes, weights = model.density.quadrature()
        shock_mean = _saturated(nodes) @ weights
        shock_variance = _saturated(nodes) ** 2 @ weights - shock_mean**2
        slope = self.slopes[0]

        def step(forecast_state: tuple[Process, Array, Array], _: Array) -> tuple[Any, Effect]:
            process, mean, variance = forecast_state
            effect = Effect(slope * mean + slope**2 * variance / 2, slope * process.loading, process.persistence)
            variance = process.persistence**2 * variance + process.loading**2 * shock_variance + process.noise**2
            return (process, process.drifted(mean) + process.loading * shock_mean, variance), effect

        return step


@dataclass(frozen=True)
class _ImpliedAdapter(Published):
    """This adapter checks that the values are a volatility, and leaves those ahead to the factor's own process."""

    def check_values(self, values: pd.Series) -> None:
        if (bad := (values <= 0) | np.isinf(values)).any():
            raise UnusableSeries(
                f"implied is {values[bad].iloc[0]:g} at {describe_date(values.index[bad][0])}, but a volatility is "
                "positive. Give its level, not its log or its returns, and mark a missing value with NaN."
            )
        if values.median() > _LARGEST:
            raise UnusableSeries(
                f"implied is typically {values.median():,.0f}, which looks like a price. Give a volatility, in percent "
                "a year, such as the VIX."
            )

    def check_rows(self, rows: PastRows, held: float, pairs: Pairs) -> None:
        quoted = np.append(held, pairs)
        if (jumps := np.abs(np.diff(np.log(quoted))) > np.log(_OTHER_UNITS)).any():
            at = jumps.argmax()
            raise UnusableSeries(
                f"implied jumps from {quoted[at]:g} to {quoted[at + 1]:g} at "
                f"{describe_date(rows.returns.index[at // 2])}, as if in other units; give it all in one."
            )
        if rows.earlier is not None:
            if rows.is_needed.sum() >= _MIN_FOR_CHECKS:
                _check_against_returns(rows.returns.to_numpy(), pairs)
            return
        if (late := int(np.isnan(pairs[:, 1]).sum())) > _LATEST_START * max(1.0, 1 / rows.trading_days):
            warn(
                "implied_starts_late",
                DataWarning,
                "implied starts {count:,} returns late, and is taken to be {level:g}% until then. Fit from {date} on.",
                count=late,
                level=REFERENCE,
                date=describe_date(rows.returns.index[min(late, len(pairs) - 1)]),
            )
        _check_against_returns(rows.returns.to_numpy(), pairs)

    def check_new(self, history: Values, new: Values, date: Any) -> None:
        if np.log(_LARGEST_MOVE) < abs(np.log(new[0] / history[-1])) <= np.log(_OTHER_UNITS):
            warn_of_scale(self.key, date, new[0], history[-1])

    def prepare(self, table: Table, covariates: Covariates, state: Any) -> tuple[Pairs, float]:
        """Give x. The state is the reference level, in the units that the first value shows."""
        quoted = table.columns[self.key]
        reference = state or REFERENCE / (100 if quoted.flat[np.isfinite(quoted).argmax()] < _FRACTION else 1)
        return 2 * np.log(quoted / reference), reference

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> Pairs:
        return np.full((rows.horizon, 2), np.nan)

    def known_ahead(self, later: PyTree, horizon: int, table: Table, first: int) -> PyTree:
        """Leave every value ahead to the factor's own process."""
        return np.broadcast_to(np.nan, in_windows(later, horizon).shape)


class Calibration(Factor, NamedTerm):
    """This factor applies a forecast's multiplier to each step ahead. It is one on past rows, so no fit sees it."""

    keyword, label = "calibrate", "calibration"
    note = "Forecasts, risk and log scores are calibrated. The estimates and the log-likelihood are not affected."

    def data_adapter(self) -> DataAdapter:
        return _CalibrationAdapter(self.keyword)

    def select(self, covariates: Covariates) -> Array | None:
        return covariates.drivers.get(self.keyword)

    def log_variance(self, state: None, inputs: Scalar | None) -> Scalar:
        return jnp.zeros(()) if inputs is None else jnp.nan_to_num(inputs)


@dataclass(frozen=True)
class _CalibrationAdapter(DataAdapter):
    """This adapter reads nothing from `data`. It gives log multipliers of zero, which a forecast then replaces."""

    def read(self, given: Any, rows: PastRows) -> tuple[None, None]:
        if rows.earlier is None and rows.trading_days != 1:
            raise UnusableSeries(
                "calibrate=True needs daily returns, since its constants count days; these have "
                f"{'longer' if rows.trading_days > 1 else 'shorter'} steps. Leave it out."
            )
        return None, None

    def prepare(self, table: Table, covariates: Covariates, state: Any) -> tuple[Float[np.ndarray, " T"], None]:
        return np.zeros(len(table)), None

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> Float[np.ndarray, " horizon"]:
        return np.zeros(rows.horizon)


def _ranks(values: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """Rank the values, with the mean rank for ties, and NaN for a missing one."""
    _, kind, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.where(np.isnan(values), np.nan, (counts.cumsum() - counts / 2)[kind])


def _link(first: Float[np.ndarray, " T"], second: Float[np.ndarray, " T"]) -> float:
    """Give the size of the correlation where both have values, or zero if that is undefined."""
    both = np.array([first, second])[:, np.isfinite(first + second)]
    both -= both.sum(1, keepdims=True) / max(both.shape[1], 1)
    products = both @ both.T
    return abs(products[0, 1]) / (np.sqrt(products[0, 0] * products[1, 1]) or 1)


def _check_against_returns(returns: Float[np.ndarray, " T"], quoted: Pairs) -> None:
    """Refuse a price, and warn of values that were shifted, since each moves with the return of its own date."""
    changes, returns = _ranks(np.log(quoted[:, 1] / quoted[:, 0])), _ranks(returns)
    count = np.isfinite(changes).sum()
    if min(count, np.isfinite(returns).sum()) < _MIN_FOR_CHECKS:
        return
    is_known = np.isfinite(returns + changes)
    if _link(returns, changes) > _PRICE_LIKE and np.corrcoef(returns[is_known], changes[is_known])[0, 1] > 0:
        raise UnusableSeries("implied rises and falls with the returns, so it is the asset's price. Give a volatility.")
    if _link(returns[1:], changes[:-1]) > _link(returns, changes) + 0.1 + 3 / np.sqrt(count):
        warn(
            "implied_misdated",
            DataWarning,
            "implied moves with the returns of the step after its own, so it seems to be dated too early, and the fit "
            "looks ahead. Date each value as it was published; if it closes hours after the returns do, shift it. If "
            "it closes before their next session opens, as New York's does before Tokyo's, it is right as it is.",
        )
