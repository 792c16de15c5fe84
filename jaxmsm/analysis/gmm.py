"""`fit_gmm` and its result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.forecast import Forecast
from jaxmsm.analysis.intake.continuation import continued
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.intake.timeline import position_of
from jaxmsm.analysis.summary import Summary, report
from jaxmsm.errors import ConvergenceWarning, ZeroReturnsWarning, warn
from jaxmsm.estimation.gmm import MULTIPLIERS, linear_forecasts, linear_weights, match_moments, square_autocovariances
from jaxmsm.estimation.sample import cautions, usable_scale
from jaxmsm.estimation.zeros import unrounded
from jaxmsm.forecasting.mean import Moments
from jaxmsm.limits import MAX_COMPONENTS, MAX_HORIZON, check_choice, check_count, check_result_size

_LONGEST_MEMORY = 5000


@dataclass(frozen=True, eq=False, repr=False)
class GMMResult:
    """Made by `fit_gmm`. `j_statistic` has 7 degrees of freedom in theory, but rejects a true model far too often."""

    k: int
    multipliers: str
    params: pd.Series
    std_err: pd.Series
    j_statistic: float
    notes: tuple[str, ...]
    returns: pd.Series

    def __repr__(self) -> str:
        return f"<GMMResult {self.returns.name!r}: MSM({self.k}), {self.multipliers}; {self.params.round(4).to_dict()}>"

    def summary(self) -> Summary:
        facts = {"Estimator": "GMM, with b = 2 and gamma_k = 0.5", "Observations": f"{self.returns.count():,}"}
        table = pd.DataFrame({"estimate": self.params, "std_err": self.std_err}).rename_axis("parameter")
        title = f"{self.returns.name}: " * (self.returns.name is not None) + f"MSM({self.k}), {self.multipliers}"
        return report(title, facts | {"J statistic": f"{self.j_statistic:.2f}"}, table, self.notes)

    def _autocovariances(self, count: int) -> Float[np.ndarray, " count"]:
        return square_autocovariances(self.k, MULTIPLIERS[self.multipliers].variance(self.params.iloc[0]), count)

    def forecast(
        self, horizon: int = 1, *, start: Any = None, annualize: float | None = None, memory: int = 1000
    ) -> Forecast:
        """As `FitResult.forecast`, but linear in the last `memory` squared returns."""
        first = len(self.returns) - 1 if start is None else position_of(self.returns.index, start)
        horizon, memory = (
            check_count("horizon", horizon, 1, MAX_HORIZON),
            check_count("memory", memory, 1, _LONGEST_MEMORY),
        )
        check_result_size("The forecasts", (len(self.returns) - first + 2 * memory) * horizon, "Use a shorter horizon.")
        level, weights = self.params["sigma"] ** 2, linear_weights(self._autocovariances(memory + horizon), memory)
        variance = level + linear_forecasts(self.returns.to_numpy() ** 2 - level, first, weights)
        return Forecast._of(
            Moments(0 * variance, variance, variance.cumsum(1)), self.returns.index[first:], annualize, False
        )

    def update(self, new_returns: Any) -> "GMMResult":
        """A new result that has also seen `new_returns`, checked as in `FitResult.update`. No parameter changes."""
        return replace(self, returns=continued(self.returns, new_returns))


def fit_gmm(returns: Any, k: int = 10, multipliers: str = "binomial") -> GMMResult:
    """Lux's moment estimator, for "binomial" or "lognormal" multipliers. The mean is taken to be zero.

    It takes milliseconds at any k, and is much noisier than `fit`.
    """
    law = MULTIPLIERS[check_choice("multipliers", multipliers, tuple(MULTIPLIERS))]
    k, series = check_count("k", k, 1, MAX_COMPONENTS), as_series(returns)
    values = series.to_numpy()
    sigma, found = usable_scale(values, True), cautions(values, True, False)
    if (values == 0).any():
        values, message = unrounded(values)
        found.append((ZeroReturnsWarning, message))

    fitted = match_moments(values, k, law)
    if np.isnan(fitted.std_err):
        message = f"{law.parameter} ended on its bound, {fitted.value:.4g}: the moments are too noisy here. Use `fit`."
        found.append((ConvergenceWarning, message))
    for category, message in found:
        warn(message, category)
    count = series.count()
    covariances = square_autocovariances(k, law.variance(fitted.value), count) * (1 - np.arange(count) / count)
    sigma_error = sigma / 2 * np.sqrt((2 * covariances.sum() - covariances[0]) / count)
    params = pd.Series([fitted.value, sigma], [law.parameter, "sigma"], name="params")
    errors = pd.Series([fitted.std_err, sigma_error], params.index, name="std_err")
    return GMMResult(k, multipliers, params, errors, fitted.j_statistic, tuple(message for _, message in found), series)
