"""Test one model's residuals, value at risk and expected shortfall, and several models against each other."""

import math
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from jaxmsm.arguments import check_count
from jaxmsm.errors import InputError
from jaxmsm.fitting.solvers.objective import long_run_covariance
from jaxmsm.inference.risk import SHORTFALL_LEVEL, SHORTFALL_LEVELS, Tails

Test = tuple[float, float]  # statistic and p-value

_FEWEST_COSINES = 4
_COPIES, _MOST_BLOCKS = 2000, 128


def vuong(differences: Float[np.ndarray, " n"], lags: int | None = None) -> Test:
    """Run Vuong's two-sided test on differences of log-likelihoods, with Newey and West's variance."""
    variance = long_run_covariance((differences - differences.mean())[:, None], lags)[0, 0] if len(differences) else 0
    if not variance > 0:
        return np.nan, np.nan
    statistic = float(differences.sum() / np.sqrt(variance))
    return statistic, math.erfc(abs(statistic) / math.sqrt(2))


def _cosines(count: int, horizon: int) -> int:
    """Count the cosines by Lazarus, Lewis, Stock and Watson's rule, capped so that each is slower than the overlap."""
    return int(min(0.4 * count ** (2 / 3), count / (2 * horizon), _MOST_BLOCKS))


def is_testable(count: int, horizon: int) -> bool:
    return _cosines(count, horizon) >= _FEWEST_COSINES


def mean_difference(differences: Float[np.ndarray, " n"], horizon: int) -> Test:
    """Run Diebold and Mariano's two-sided test on losses over `horizon` steps. It is NaN if too few are independent.

    The variance is the mean square of the slowest cosine transforms. A few huge losses make the statistic far from
    Student's t, so it is ranked among those of copies whose blocks have random signs.
    """
    count = len(differences)
    if not is_testable(count, horizon) or not np.ptp(differences) > 0:
        return np.nan, np.nan
    blocks = min(count // horizon, _MOST_BLOCKS)
    frequencies = np.arange(_cosines(count, horizon) + 1)
    parts = np.array(
        [
            differences[dates] @ np.cos(np.pi * np.outer(dates + 0.5, frequencies) / count)
            for dates in np.array_split(np.arange(count), blocks)
        ]
    )
    sums = _signs()[:, :blocks] @ parts
    ratios = sums[:, 0] / np.sqrt(2 * np.mean(sums[:, 1:] ** 2, axis=1))
    return float(ratios[0]), float(np.mean(np.abs(ratios) >= np.abs(ratios[0]) * (1 - 1e-12)))


@cache
def _signs() -> Float[np.ndarray, "copies blocks"]:
    """Draw random signs for each block of each copy. The first copy has all ones, and so is the sample itself."""
    return np.vstack([np.ones(_MOST_BLOCKS), np.random.default_rng(0).choice([-1, 1], (_COPIES - 1, _MOST_BLOCKS))])


def confidence_set(losses: Float[np.ndarray, "n models"], horizon: int, seed: int) -> Float[np.ndarray, " models"]:
    """Compute each model's p-value for belonging to Hansen, Lunde and Nason's model confidence set."""
    from arch.bootstrap import MCS

    # Models with identical losses cannot be told apart, and would divide by zero.
    distinct, places = np.unique(losses, axis=1, return_inverse=True)
    if distinct.shape[1] < 2 or not is_testable(len(losses), horizon):
        return np.full(losses.shape[1], np.nan)
    test = MCS(distinct, size=0.1, reps=1000, block_size=max(horizon, int(len(losses) ** 0.5)), seed=seed)
    test.compute()
    return test.pvalues.sort_index().to_numpy()[places.ravel(), 0]


Series = Float[np.ndarray, " n"]

LEVEL = 0.05
TESTS = ("traffic_light", "traffic_light_250", "acerbi_szekely", "dynamic_quantile", "fz0")
MIN_DATES = 50
_FEWEST_PER_LAG, _FEWEST_BREACHES = 5, 5
_BASEL_DATES, _AMBER, _RED = 250, 0.95, 0.9999
_LAGS = 4
_TOO_CAUTIOUS = "so the VaR is too cautious"
# The number of histories simulated under the model for a p-value. A very long sample gets fewer.
_FEWEST_COPIES, _MOST_COPIES, _MOST_BREACHES = 199, 1999, 2**20
# The reference for overlapping sums: a random walk's length, its steps' degrees of freedom, and the longest piece read.
_WALK, _WALK_TAILS, _LONGEST_PIECE = 2**21, 4, 2**13
_FEWEST_PERIODS = 10  # that do not overlap
_WIDEST_TAIL = 0.06  # the share of the walk's periods that may breach the lower of two forecasts


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    verdict: str


def _breached(returns: Series, value_at_risk: Series) -> np.ndarray:
    return returns < -value_at_risk


def _is_too_cautious(returns: Series, value_at_risk: Series, alpha: float) -> bool:
    """Say whether a correct value at risk would seldom have so few breaches."""
    return bool(scipy.stats.binom.cdf(_breached(returns, value_at_risk).sum(), len(returns), alpha) < LEVEL)


def autocorrelations(residuals: Series, lags: int) -> Float[np.ndarray, "2 lags"]:
    """Compute the autocorrelations of the residuals, and of their squares."""
    from statsmodels.tsa.stattools import acf

    return np.array([acf(x, nlags=min(lags, len(x) - 1))[1:] for x in (residuals, residuals**2)])


def run_checks(table: Float[np.ndarray, "n 4"], alpha: float, lags: int, fitted_lags: int) -> pd.DataFrame:
    """Run the diagnostic tests on a table of returns, standardised residuals, PITs and values at risk."""
    from arch import univariate
    from statsmodels.stats.diagnostic import acorr_ljungbox

    returns, residuals, pit, limits = table.T
    if len(returns) < _FEWEST_PER_LAG * (check_count("lags", lags, 1, 10**4) + fitted_lags):
        raise InputError(f"{len(returns)} returns are too few to test {lags + fitted_lags} lags; lower lags.")
    breaches = int(_breached(returns, limits).sum())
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
    checks = pd.DataFrame(rows, pd.Index(tests, name="test"), ["statistic", "pvalue", "verdict"])
    if expected >= _FEWEST_BREACHES and _is_too_cautious(returns, limits, alpha):
        word = "fail" if coverage.pval < LEVEL else "cautious"
        checks.loc["var_coverage", "verdict"] = f"{word}: {count}, {_TOO_CAUTIOUS}"
    return checks


def traffic_light(returns: Series, value_at_risk: Series, alpha: float) -> Outcome:
    """Find the Basel zone, by the binomial probability of at most this many breaches. The p-value is the upper tail."""
    breaches = int(_breached(returns, value_at_risk).sum())
    binomial = scipy.stats.binom(len(returns), alpha)
    probability = binomial.cdf(breaches) * (breaches > 0)
    zone = "red" if probability >= _RED else "amber" if probability >= _AMBER else "green"
    count = f"{breaches:,} breach{'es' * (breaches != 1)} of the {100 * (1 - alpha):g}% VaR in {len(returns):,} dates"
    verdict = f"{zone}: {count}, where {binomial.mean():.1f} were expected"
    verdict += f", {_TOO_CAUTIOUS}" * _is_too_cautious(returns, value_at_risk, alpha)
    return Outcome(breaches, binomial.sf(breaches - 1), verdict)


def _random_breaches(
    rng: np.random.Generator, dates: int, alpha: float
) -> tuple[int, Int[np.ndarray, " breaches"], Int[np.ndarray, " breaches"]]:
    """Simulate histories under a correct model. Return their number, and the history and date of each breach."""
    copies = int(np.clip(_MOST_BREACHES / (alpha * dates), _FEWEST_COPIES, _MOST_COPIES))
    expected = copies * dates * alpha
    places = rng.geometric(alpha, int(expected + 10 * expected**0.5 + 10)).cumsum() - 1
    copy, date = np.divmod(places[places < copies * dates], dates)
    return copies, copy, date


def _monte_carlo_pvalue(statistic: float, copies: Series) -> float:
    """Compute a Monte Carlo p-value: the share of the statistics, this one included, that are at least as large."""
    return float((1 + np.sum(copies >= statistic - 1e-9 * abs(statistic))) / (1 + len(copies)))


def is_long_enough(count: int, horizon: int) -> bool:
    """Say whether so many overlapping periods of `horizon` steps can test a value at risk and a shortfall."""
    return count >= max(MIN_DATES, _FEWEST_PERIODS * horizon)


@lru_cache(4)
def _worst_periods(horizon: int, seed: int, largest: float) -> Int[np.ndarray, " worst"]:
    """List the starts of the worst sums of `horizon` steps in a long random walk, the very worst first."""
    walk = np.random.default_rng(seed).standard_t(_WALK_TAILS, _WALK + horizon).cumsum()
    sums, count = walk[horizon:] - walk[:-horizon], round(largest * _WALK)
    worst = np.argpartition(sums, count)[:count]
    return worst[np.argsort(sums[worst])]


@lru_cache(64)
def _overlapping_breaches(
    dates: int, horizon: int, levels: tuple[float, ...], seed: int
) -> Int[np.ndarray, "copies levels"]:
    """Count the breaches at each level in histories of overlapping periods, under a correct model.

    They come in runs, since one bad step is in many periods. Each history is made of pieces of one random walk.
    """
    lengths = np.diff(np.linspace(0, dates, math.ceil(dates / max(_LONGEST_PIECE, 40 * horizon)) + 1).astype(int))
    starts = np.random.default_rng(seed).integers(_WALK - lengths, size=(_MOST_COPIES, len(lengths)))
    worst = _worst_periods(horizon, seed, max(*levels, SHORTFALL_LEVEL))
    breaches = (np.sort(worst[: round(level * _WALK)]) for level in levels)
    return np.column_stack([(own.searchsorted(starts + lengths) - own.searchsorted(starts)).sum(1) for own in breaches])


def coverage_pvalue(returns: Series, value_at_risk: Series, alpha: float, horizon: int, seed: int) -> float:
    """Run Kupiec's two-sided test on overlapping periods, by the rank of its statistic among simulated histories."""
    dates = len(returns)
    if horizon == 1:
        copies = np.random.default_rng(seed).binomial(dates, alpha, _MOST_COPIES)
    else:
        copies = _overlapping_breaches(dates, horizon, (alpha,), seed)[:, 0]
    rates = np.r_[_breached(returns, value_at_risk).sum(), copies] / dates
    statistics = scipy.special.rel_entr(rates, alpha) + scipy.special.rel_entr(1 - rates, 1 - alpha)
    return _monte_carlo_pvalue(statistics[0], statistics[1:])


def acerbi_szekely(returns: Series, tails: Tails, seed: int, horizon: int = 1) -> Outcome:
    """Run Acerbi and Székely's Z2 test. Z2's mean is 0 for a correct model, and negative if ES is understated.

    It divides by the shortfall, and so leaves out the dates on which that is a gain.
    """
    is_loss = tails[:, 1, 1] > 0
    if not is_loss.all() and not is_long_enough(is_loss.sum(), horizon):
        return Outcome(np.nan, np.nan, "untested: the shortfall is a gain")
    returns, tails = returns[is_loss], tails[is_loss]
    limits, shortfalls = tails[:, 1].T
    expected = len(returns) * SHORTFALL_LEVEL
    statistic = 1 + np.sum(_breached(returns, limits) * returns / shortfalls) / expected

    # A simulated breach falls between two of the levels, and loses the model's own mean for that slice of its tail.
    widths = -np.diff(SHORTFALL_LEVELS, append=0)
    shares = -np.diff(tails[:, 1:, 1] * SHORTFALL_LEVELS, append=0) / widths / shortfalls[:, None]
    if horizon == 1:
        rng = np.random.default_rng(seed)
        count, copy, date = _random_breaches(rng, len(returns), SHORTFALL_LEVEL)
        segment = rng.choice(len(widths), len(date), p=widths / SHORTFALL_LEVEL)
        totals = np.bincount(copy, shares[date, segment], count)
    else:
        totals = -np.diff(
            _overlapping_breaches(len(returns), horizon, tuple(SHORTFALL_LEVELS), seed), append=0
        ) @ shares.mean(0)
    copies = 1 - totals / expected

    pvalue = _monte_carlo_pvalue(-statistic, -copies)
    size = f"the losses beyond the {100 * (1 - SHORTFALL_LEVEL):g}% VaR came to {1 - statistic:.0%} of their forecast"
    verdict = f"pass: {size}" if pvalue >= LEVEL else f"fail: {size}, so the shortfall is understated"
    if _monte_carlo_pvalue(statistic, copies) < LEVEL:
        verdict = f"cautious: {size}, so the shortfall is too cautious"
    left_out = f"; dates left out, whose shortfall is a gain: {(~is_loss).sum():,}" * (not is_loss.all())
    return Outcome(statistic, pvalue, verdict + left_out)


def _dq_statistics(breaches: "scipy.sparse.csc_array", value_at_risk: Series, alpha: float) -> Series:
    """Compute the dynamic quantile statistic of each row of a sparse table of breaches."""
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
    """Run Engle and Manganelli's test, which regresses the breaches on a constant, four of their lags, and the VaR.

    Breaches are too rare for its chi-square distribution, so the p-value is its rank among simulated histories.
    """
    count, copy, date = _random_breaches(np.random.default_rng(seed), len(returns), alpha)
    seen = np.flatnonzero(_breached(returns, value_at_risk))
    places = np.r_[np.full(len(seen), count), copy], np.r_[seen, date]
    breaches = scipy.sparse.csc_array((np.ones(len(places[0])), places), (count + 1, len(returns)))
    *copies, statistic = _dq_statistics(breaches, value_at_risk, alpha)

    pvalue = _monte_carlo_pvalue(statistic, np.array(copies))
    good, bad = "breaches come at random, at about the stated rate", "breaches cluster, or their rate is off"
    # Breaches that never come add little to the statistic, so it is slow to see too few.
    if _is_too_cautious(returns, value_at_risk, alpha):
        good, bad = (f"cautious: breaches come too seldom, {_TOO_CAUTIOUS}", f"fail: {bad}; the VaR is too cautious")
        return Outcome(statistic, pvalue, good if pvalue >= LEVEL else bad)
    return Outcome(statistic, pvalue, f"pass: {good}" if pvalue >= LEVEL else f"fail: {bad}")


def fz0(returns: Series, tails: Tails) -> Series:
    """Compute Patton, Ziegel and Chen's FZ0 loss at each date. It is NaN unless the shortfall is a loss."""
    limits, shortfalls = tails[:, 1].T
    shortfalls = np.where(shortfalls > 0, shortfalls, np.nan)
    excess = np.maximum(-returns - limits, 0)
    return (excess / SHORTFALL_LEVEL + limits) / shortfalls + np.log(shortfalls) - 1


def expects_gain(forecasts: Mapping[str, Tails]) -> Bool[np.ndarray, " n"]:
    """Mark the dates on which some model's shortfall is a gain. No model's FZ0 loss is counted on those."""
    return np.any([tails[:, 1, 1] <= 0 for tails in forecasts.values()], axis=0)


def _scored(forecasts: Mapping[str, Tails], returns: Series) -> tuple[dict[str, Tails], Series, pd.DataFrame]:
    """Keep the dates that have a return and all the forecasts. Also give the FZ0 losses, where every model has one."""
    scored = np.isfinite(returns) & np.isfinite(list(forecasts.values())).all((0, 2, 3))
    kept, returns = {model: tails[scored] for model, tails in forecasts.items()}, returns[scored]
    return kept, returns, pd.DataFrame({model: fz0(returns, tails) for model, tails in kept.items()}).dropna()


def _ranking(losses: pd.DataFrame, model: str) -> Outcome:
    """Rank a model by its mean loss, and compare it with the first model by Diebold and Mariano's test."""
    first, means = losses.columns[0], losses.mean()
    if len(losses) < MIN_DATES:
        return Outcome(np.nan, np.nan, "untested: some model's shortfall is a gain, which this loss cannot score")
    place = f"ranks {int(means.rank(method='min')[model])} of {len(means)}"
    if model == first:
        return Outcome(means[model], np.nan, f"{place}; a lower loss is better")

    statistic, pvalue = mean_difference((losses[model] - losses[first]).to_numpy(), 1)
    comparison = "not clearly apart from" if not pvalue < LEVEL else "worse than" if statistic > 0 else "better than"
    return Outcome(means[model], pvalue, f"{place}, {comparison} {first}")


def risk_test_table(forecasts: Mapping[str, Tails], returns: Series, alpha: float, seed: int) -> pd.DataFrame:
    """Run each model's tests, on the dates that have a return and all the forecasts."""
    forecasts, returns, losses = _scored(forecasts, returns)

    def outcomes(model: str, tails: Tails) -> list[Outcome]:
        if len(returns) < MIN_DATES:
            return [Outcome(np.nan, np.nan, f"untested: {len(returns)} dates are too few")] * len(TESTS)
        limits = tails[:, 0, 0]
        return [
            traffic_light(returns, limits, alpha),
            traffic_light(returns[-_BASEL_DATES:], limits[-_BASEL_DATES:], alpha),
            acerbi_szekely(returns, tails, seed),
            dynamic_quantile(returns, limits, alpha, seed),
            _ranking(losses, model),
        ]

    rows = [outcome for model, tails in forecasts.items() for outcome in outcomes(model, tails)]
    return pd.DataFrame(rows, pd.MultiIndex.from_product([list(forecasts), TESTS], names=["model", "test"]))


def _luck_in_fz0(first: Tails, second: Tails, horizon: int, seed: int) -> float:
    """Compute the standard deviation that the breaches alone give to the mean difference of two models' FZ0 losses.

    The losses come in the random walk's runs, from an exponential tail with the models' mean VaR and shortfall.
    """
    count, worst = len(first), _worst_periods(horizon, seed, _WIDEST_TAIL)
    length = min(count, max(_LONGEST_PIECE, 40 * horizon))
    copy, date = np.divmod(worst, length)
    limits, shortfalls = np.stack([first[:, 1], second[:, 1]]).take(date * count // length, 1).transpose(2, 0, 1)
    depths = np.log(SHORTFALL_LEVEL * _WALK / (np.arange(len(worst)) + 0.5))
    losses = limits.mean(0) + (shortfalls - limits).mean(0) * depths
    penalties = np.maximum(losses - limits, 0) / shortfalls / SHORTFALL_LEVEL
    totals = np.bincount(copy, penalties[1] - penalties[0], _WALK // length)[: _WALK // length]
    return float(totals.std() / math.sqrt(length * count))


def fz0_difference(returns: Series, first: Tails, second: Tails, horizon: int, seed: int) -> Test:
    """Run Diebold and Mariano's test on two models' FZ0 losses over `horizon` steps. Positive favours the first.

    Overlapping periods may hold few runs of breaches or none, and the lower forecast then wins steadily by luck. So the
    difference must also be large beside the luck that the forecasts themselves imply.
    """
    differences = fz0(returns, second) - fz0(returns, first)
    statistic, pvalue = mean_difference(differences, horizon)
    if horizon == 1 or np.isnan(pvalue) or not (luck := _luck_in_fz0(first, second, horizon, seed)):
        return statistic, pvalue
    return statistic, max(pvalue, math.erfc(abs(differences.mean()) / luck / math.sqrt(2)))


def period_test_table(
    forecasts: Mapping[str, Tails], returns: Series, alpha: float, horizon: int, seed: int
) -> pd.DataFrame:
    """Score and test each model's risk over `horizon` steps. Successive `returns` overlap in all but one of those."""
    forecasts, returns, losses = _scored(forecasts, returns)
    count, reference, kept, rows = len(returns), next(iter(forecasts.values())), losses.index.to_numpy(), {}
    for model, tails in forecasts.items():
        breaches, tests = int(_breached(returns, tails[:, 0, 0]).sum()), (np.nan,) * 3
        if is_long_enough(count, horizon):
            coverage = coverage_pvalue(returns, tails[:, 0, 0], alpha, horizon, seed)
            tests = coverage, *acerbi_szekely(returns, tails, seed, horizon)[:2]
        comparison = fz0_difference(returns[kept], reference[kept], tails[kept], horizon, seed)
        rows[model] = count, breaches, breaches / count if count else np.nan, *tests, losses[model].mean(), *comparison
    columns = ["windows", "breaches", "rate", "coverage_pvalue", "z2", "z2_pvalue", "fz0", "dm_statistic", "dm_pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
