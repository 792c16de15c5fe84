"""Tests of what a right model implies for its one-step forecasts."""

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.limits import check_count

Series = Float[np.ndarray, " n"]

LEVEL = 0.05
_FEWEST_PER_LAG, _FEWEST_BREACHES = 5, 5


def autocorrelations(residuals: Series, lags: int) -> Float[np.ndarray, "2 lags"]:
    """Of the residuals, and of their squares."""
    from statsmodels.tsa.stattools import acf

    return np.array([acf(x, nlags=min(lags, len(x) - 1))[1:] for x in (residuals, residuals**2)])


def run_checks(table: Float[np.ndarray, "n 4"], alpha: float, lags: int, fitted_lags: int) -> pd.DataFrame:
    """The columns are the returns, their standardised residuals, their transforms, and their values at risk."""
    from arch import univariate
    from statsmodels.stats.diagnostic import acorr_ljungbox

    returns, residuals, pit, limits = table.T
    if len(returns) < _FEWEST_PER_LAG * (check_count("lags", lags, 1, 10**4) + fitted_lags):
        raise InputError(f"{len(returns)} returns are too few to test {lags + fitted_lags} lags; lower lags.")
    breaches = int((returns < -limits).sum())
    expected = alpha * len(returns)
    coverage = univariate.kupiec_pof(returns, limits, alpha)
    independence = univariate.christoffersen_independence(returns, limits)
    count = f"the {100 * (1 - alpha):g}% VaR was breached {breaches} times, where {expected:.1f} were expected"
    # Each test's statistic and p-value, and what passing and failing it mean.
    tests = {
        "residual_autocorrelation": (
            *acorr_ljungbox(residuals, [lags + fitted_lags], model_df=fitted_lags).iloc[0],
            "past returns do not predict the residuals",
            "past returns predict the residuals; try mean='ar', or more lags",
        ),
        "squared_autocorrelation": (
            *acorr_ljungbox(residuals**2, [lags]).iloc[0],
            "no clustering of volatility is left",
            "volatility still has a pattern; try leverage, another k, or seasonal=True within a day",
        ),
        "pit_uniformity": (
            *scipy.stats.kstest(pit, "uniform")[:2],
            "the returns follow their forecast distributions",
            "the forecast distributions have the wrong shape or centre; try dist='skewt' and mean='constant'",
        ),
        "var_coverage": (coverage.stat, coverage.pval, count, count),
        "var_independence": (independence.stat, independence.pval, "breaches do not cluster", "breaches cluster"),
    }
    if expected < _FEWEST_BREACHES:
        shortage = (np.nan, np.nan, "", f"{count}: too few to test; raise alpha")
        tests |= dict.fromkeys(("var_coverage", "var_independence"), shortage)
    rows = [
        (
            statistic,
            pvalue,
            f"pass: {good}" if pvalue >= LEVEL else f"fail: {bad}" if pvalue < LEVEL else f"untested: {bad}",
        )
        for statistic, pvalue, good, bad in tests.values()
    ]
    return pd.DataFrame(rows, pd.Index(tests, name="test"), ["statistic", "pvalue", "verdict"])
