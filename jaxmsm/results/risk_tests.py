"""Test a model's one-step forecasts: its residuals, its value at risk and its expected shortfall."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from jaxmsm.arguments import check_count
from jaxmsm.errors import InputError
from jaxmsm.inference.risk import SHORTFALL_LEVEL, SHORTFALL_LEVELS, Tails
from jaxmsm.results.statistics import mean_difference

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


TESTS = ("traffic_light", "traffic_light_250", "acerbi_szekely", "dynamic_quantile", "fz0")
FEWEST_DATES = 50
_BASEL_DATES, _AMBER, _RED = 250, 0.95, 0.9999
_LAGS = 4
# Histories drawn from a model's own laws, for a p-value. A very long sample gets fewer.
_FEWEST_COPIES, _MOST_COPIES, _MOST_BREACHES = 199, 1999, 2**20


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    verdict: str


def _breached(returns: Series, value_at_risk: Series) -> np.ndarray:
    return returns < -value_at_risk


def traffic_light(returns: Series, value_at_risk: Series, alpha: float) -> Outcome:
    """The Basel zone, by the binomial chance of at most that many breaches. The p-value is that of at least as many."""
    breaches = int(_breached(returns, value_at_risk).sum())
    law = scipy.stats.binom(len(returns), alpha)
    chance = law.cdf(breaches) * (breaches > 0)
    zone = "red" if chance >= _RED else "amber" if chance >= _AMBER else "green"
    count = f"{breaches:,} breach{'es' * (breaches != 1)} of the {100 * (1 - alpha):g}% VaR in {len(returns):,} dates"
    return Outcome(breaches, law.sf(breaches - 1), f"{zone}: {count}, where {law.mean():.1f} were expected")


def _random_breaches(
    rng: np.random.Generator, dates: int, alpha: float
) -> tuple[int, Int[np.ndarray, " breaches"], Int[np.ndarray, " breaches"]]:
    """A number of histories under a right model, and the history and the date of each of their breaches."""
    copies = int(np.clip(_MOST_BREACHES / (alpha * dates), _FEWEST_COPIES, _MOST_COPIES))
    expected = copies * dates * alpha
    places = rng.geometric(alpha, int(expected + 10 * expected**0.5 + 10)).cumsum() - 1
    copy, date = np.divmod(places[places < copies * dates], dates)
    return copies, copy, date


def _rank(statistic: float, copies: Series) -> float:
    """The share, itself included, that are as large."""
    return float((1 + np.sum(copies >= statistic - 1e-9 * abs(statistic))) / (1 + len(copies)))


def acerbi_szekely(returns: Series, tails: Tails, seed: int) -> Outcome:
    """Their Z2, which is zero on average under a right model, and negative if the shortfall is understated."""
    limits, shortfalls = tails[:, 1].T
    expected = len(returns) * SHORTFALL_LEVEL
    statistic = 1 + np.sum(_breached(returns, limits) * returns / shortfalls) / expected

    # A simulated breach falls between two of the levels, and loses the model's own mean for that stretch of its tail.
    widths = -np.diff(SHORTFALL_LEVELS, append=0)
    losses = -np.diff(tails[:, 1:, 1] * SHORTFALL_LEVELS, append=0) / widths
    rng = np.random.default_rng(seed)
    count, copy, date = _random_breaches(rng, len(returns), SHORTFALL_LEVEL)
    stretch = rng.choice(len(widths), len(date), p=widths / SHORTFALL_LEVEL)
    copies = 1 - np.bincount(copy, losses[date, stretch] / shortfalls[date], count) / expected

    pvalue = _rank(-statistic, -copies)
    size = f"the losses beyond the {100 * (1 - SHORTFALL_LEVEL):g}% VaR came to {1 - statistic:.0%} of their forecast"
    verdict = f"pass: {size}" if pvalue >= LEVEL else f"fail: {size}, so the shortfall is understated"
    return Outcome(statistic, pvalue, verdict)


def _explained(breaches: "scipy.sparse.csc_array", value_at_risk: Series, alpha: float) -> Series:
    """The statistic of each row of a sparse table of breaches."""
    copies, dates = breaches.shape
    now, *lags = (breaches[:, _LAGS - lag : dates - lag] for lag in range(_LAGS + 1))
    limits = value_at_risk[_LAGS:] / np.abs(value_at_risk).max()
    fixed = np.column_stack([np.ones(len(limits)), limits - limits.mean()])

    def products(column: "scipy.sparse.csc_array") -> Float[np.ndarray, "copies regressors"]:
        return np.column_stack([column @ fixed, *((column * lag).sum(1) for lag in lags)])

    of_lags = np.stack([products(lag) for lag in lags], 1)
    of_fixed = np.concatenate([np.tile(fixed.T @ fixed, (copies, 1, 1)), of_lags[..., :2].swapaxes(1, 2)], 2)
    gram = np.concatenate([of_fixed, of_lags], 1)
    # The first regressor is the constant, so its row holds each regressor's sum.
    moments = products(now) - alpha * gram[:, 0]
    explained = np.einsum("ci,cij,cj->c", moments, np.linalg.pinv(gram, 1e-12, hermitian=True), moments)
    return explained / (alpha * (1 - alpha))


def dynamic_quantile(returns: Series, value_at_risk: Series, alpha: float, seed: int) -> Outcome:
    """Engle and Manganelli's regression of the breaches on a constant, four of their lags, and the VaR.

    Breaches are too rare for its chi-square law, so the p-value is its rank among histories with random ones.
    """
    count, copy, date = _random_breaches(np.random.default_rng(seed), len(returns), alpha)
    seen = np.flatnonzero(_breached(returns, value_at_risk))
    places = np.r_[np.full(len(seen), count), copy], np.r_[seen, date]
    breaches = scipy.sparse.csc_array((np.ones(len(places[0])), places), (count + 1, len(returns)))
    *copies, statistic = _explained(breaches, value_at_risk, alpha)

    pvalue = _rank(statistic, np.array(copies))
    good, bad = "breaches come at random, at about the stated rate", "breaches cluster, or their rate is off"
    return Outcome(statistic, pvalue, f"pass: {good}" if pvalue >= LEVEL else f"fail: {bad}")


def fz0(returns: Series, tails: Tails) -> Series:
    """Patton, Ziegel and Chen's loss of each date's VaR and shortfall. It needs a shortfall that is a loss."""
    limits, shortfalls = tails[:, 1].T
    shortfalls = np.where(shortfalls > 0, shortfalls, np.nan)
    excess = np.maximum(-returns - limits, 0)
    return (excess / SHORTFALL_LEVEL + limits) / shortfalls + np.log(shortfalls) - 1


def _ranking(losses: pd.DataFrame, model: str) -> Outcome:
    """Against the first model, by Diebold and Mariano's test."""
    first, means = losses.columns[0], losses.mean()
    if len(losses) < FEWEST_DATES:
        return Outcome(np.nan, np.nan, "untested: some model's shortfall is a gain, which this loss cannot score")
    place = f"ranks {int(means.rank(method='min')[model])} of {len(means)}"
    if model == first:
        return Outcome(means[model], np.nan, f"{place}; a lower loss is better")

    statistic, pvalue = mean_difference((losses[model] - losses[first]).to_numpy(), 1)
    comparison = "not clearly apart from" if not pvalue < LEVEL else "worse than" if statistic > 0 else "better than"
    return Outcome(means[model], pvalue, f"{place}, {comparison} {first}")


def risk_test_table(forecasts: Mapping[str, Tails], returns: Series, alpha: float, seed: int) -> pd.DataFrame:
    """Each model's tests, on the dates that have a return and all the forecasts."""
    scored = np.isfinite(returns) & np.isfinite(list(forecasts.values())).all((0, 2, 3))
    returns = returns[scored]
    forecasts = {model: tails[scored] for model, tails in forecasts.items()}
    losses = pd.DataFrame({model: fz0(returns, tails) for model, tails in forecasts.items()}).dropna()

    def outcomes(model: str, tails: Tails) -> list[Outcome]:
        if len(returns) < FEWEST_DATES:
            return [Outcome(np.nan, np.nan, f"untested: {len(returns)} dates are too few")] * len(TESTS)
        limits = tails[:, 0, 0]
        no_loss = Outcome(np.nan, np.nan, "untested: the shortfall is a gain")
        return [
            traffic_light(returns, limits, alpha),
            traffic_light(returns[-_BASEL_DATES:], limits[-_BASEL_DATES:], alpha),
            acerbi_szekely(returns, tails, seed) if (tails[:, 1, 1] > 0).all() else no_loss,
            dynamic_quantile(returns, limits, alpha, seed),
            _ranking(losses, model),
        ]

    rows = [outcome for model, tails in forecasts.items() for outcome in outcomes(model, tails)]
    return pd.DataFrame(rows, pd.MultiIndex.from_product([list(forecasts), TESTS], names=["model", "test"]))
