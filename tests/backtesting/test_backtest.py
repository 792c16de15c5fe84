"""Choosing k, and backtests."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from conftest import TRUTH
from scipy import stats

import jaxmsm
from jaxmsm.errors import ConvergenceWarning, InputError
from jaxmsm.results.statistics import mean_difference, vuong

PLAN = {"window": 1000, "refit_every": 200, "horizons": (1, 5)}


@pytest.fixture(scope="module")
def task(returns):
    return jaxmsm.backtest(returns, k=3, **PLAN)


def test_select_k_prefers_the_true_order(returns, fitted, tmp_path):
    chosen = jaxmsm.select_k(returns, [1, 3])
    gaps = chosen.fits[1].log_scores - fitted.log_scores
    early = jaxmsm.fit(returns.iloc[:1125], k=3)
    assert chosen.best_k == 3
    assert chosen.table.loglikelihood[3] == fitted.loglikelihood
    assert chosen.table.vuong[1] == pytest.approx(gaps.mean() / gaps.std(ddof=0) * 1500**0.5)
    assert chosen.table.vuong_hac_pvalue[1] < 0.01
    assert chosen.table.out_of_sample[3] == pytest.approx(
        early.update(returns.iloc[1125:]).loglikelihood - early.loglikelihood
    )
    chosen.plot(tmp_path / "k.png")
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")


def test_vuong_matches_statsmodels():
    import statsmodels.api as sm

    gaps = np.convolve(np.random.default_rng(0).normal(0.05, 1, 500), np.ones(4))
    truth = sm.OLS(gaps, np.ones(len(gaps))).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    assert vuong(gaps, 6) == pytest.approx((truth.tvalues[0], truth.pvalues[0]))


def test_diebold_mariano_is_a_ratio_to_the_slowest_cosines(task, returns):
    realised = (returns.iloc[1000:] ** 2).rolling(5).sum().shift(-4)
    garch, msm = (task.forecasts.loc[name].variance_5 for name in ("GARCH", "MSM"))
    gaps = (np.log(garch / msm) + realised / garch - realised / msm).dropna().to_numpy()
    n, degrees = len(gaps), 25
    waves = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(1, degrees + 1), np.arange(n) + 0.5) / n)
    statistic = gaps.mean() / np.sqrt(np.mean((waves @ gaps) ** 2) / n)
    row = task.tests.loc["qlike", 5, "GARCH"]
    assert row.dm_statistic == pytest.approx(statistic)


@pytest.mark.parametrize("horizon", [1, 5, 20])
def test_diebold_mariano_agrees_with_student_on_gaussian_losses(horizon):
    gaps = np.convolve(np.random.default_rng(0).normal(0.04, 1, 2000), np.ones(horizon), "valid")
    statistic, pvalue = mean_difference(gaps, horizon)
    assert pvalue == pytest.approx(2 * stats.t.sf(abs(statistic), 49), abs=0.04)


@pytest.mark.parametrize(("count", "horizon"), [(40, 1), (40, 5), (160, 20), (400, 50)])
@pytest.mark.parametrize("tail", [1.5, 100])
@pytest.mark.slow
def test_diebold_mariano_holds_its_size_on_overlapping_losses(count, horizon, tail):
    shocks = np.random.default_rng(0).standard_t(tail, size=(1500, count + horizon - 1))
    pvalues = [mean_difference(np.convolve(row, np.ones(horizon), "valid"), horizon)[1] for row in shocks]
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.08


def test_too_few_dates_give_a_note_in_place_of_a_test(returns):
    result = jaxmsm.backtest(returns, k=3, fixed=TRUTH, window=1270, refit_every=999, baselines=["GARCH"])
    tested = result.tests.xs("GARCH", level="model").loc["qlike"].notna().all(axis=1)
    assert tested.to_dict() == {1: True, 5: True, 20: True, 50: False}
    assert "horizon 50" in result.summary()


def test_kupiec_is_the_binomial_likelihood_ratio(task):
    for row in task.coverage.itertuples():
        gain = stats.binom.logpmf(row.breaches, row.dates, [row.rate, 0.01]) @ [1, -1]
        assert row.kupiec_pvalue == pytest.approx(stats.chi2.sf(2 * gain, 1))


def test_every_model_is_scored_on_the_same_dates(returns):
    stale = returns.mask(np.arange(1500) // 300 == 1, 0.0)
    plan = {"scheme": "rolling", "window": 300, "refit_every": 300, "baselines": ["GARCH"]}
    with pytest.warns(ConvergenceWarning, match="1 fits failed"):
        assert jaxmsm.backtest(stale, k=3, fixed=TRUTH, **plan).coverage.dates.tolist() == [900, 900]
    plan = {"k": 3, "fixed": TRUTH, "zeros": "missing", "refit_every": 999, "baselines": ["GARCH"]}
    with_zeros, without = (jaxmsm.backtest(series, **plan).scores for series in (stale, stale[stale != 0]))
    pd.testing.assert_frame_equal(with_zeros, without)


def test_select_k_never_picks_an_unbounded_fit():
    coarse = (jaxmsm.load_example("wti")[:1000] / 2).round() * 2
    with pytest.warns(jaxmsm.errors.ZeroReturnsWarning):
        chosen = jaxmsm.select_k(coarse, [1, 3], zeros="keep", holdout=0)
    assert chosen.table.status.to_dict() == {1: "converged", 3: "unbounded"}
    assert chosen.best_k == 1
    assert "could not be chosen" in " ".join(chosen.summary().split())


@pytest.mark.fallback
def test_backtest_predictions_are_those_of_separate_fits(task, returns):
    msm, gjr = (task.forecasts.loc[name].iloc[:200] for name in ("MSM", "GJR-t"))
    later = jaxmsm.fit(returns.iloc[:1000], k=3).update(returns.iloc[1000:1200])
    np.testing.assert_allclose(msm.log_score, later.log_scores[1000:])
    np.testing.assert_allclose(msm.value_at_risk, later.conditional_risk().value_at_risk[1000:])
    np.testing.assert_allclose(msm.variance_5, later.forecast(5, start=999).cumulative_variance.iloc[:-1, -1])
    truth = arch_model(returns.iloc[:1200], mean="Zero", o=1, dist="t").fit(last_obs=1000, disp="off")
    np.testing.assert_allclose(
        gjr.variance_5, truth.forecast(horizon=5, start=999).variance.sum(axis=1)[:-1], rtol=0.01
    )


def test_backtest_scores(task, returns, tmp_path):
    msm = task.forecasts.loc["MSM"]
    realised = (returns.iloc[1000:] ** 2).rolling(5).sum().shift(-4)
    assert task.scores.qlike_5["MSM"] == pytest.approx((np.log(msm.variance_5 / 5) + realised / msm.variance_5).mean())
    assert task.scores.mse_1["MSM"] == pytest.approx(((msm.variance_1 - msm["return"] ** 2) ** 2).mean())
    assert task.scores.log_score.idxmax() == "MSM"
    lead = (msm.log_score - task.forecasts.loc["GARCH"].log_score).to_numpy()
    assert task.tests.dm_statistic["log_score", 1, "GARCH"] == pytest.approx(mean_difference(lead, 1)[0])
    assert task.tests.mcs_pvalue["log_score", 1, "MSM"] == 1
    assert task.coverage.breaches["MSM"] == (msm["return"] < -msm.value_at_risk).sum()
    assert "FIGARCH" in task.summary()
    assert len(task.plot(tmp_path / "b.svg").axes) == 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"leverage": True, "fixed": TRUTH, "paths": 200, "scheme": "rolling", "baselines": []},
        {"preset": "forecast", "baselines": ["GJR-skewt", "MF2-GARCH-t"]},
    ],
)
@pytest.mark.slow
def test_backtest_does_not_look_ahead(returns, options):
    changed = returns.copy()
    changed.iloc[1200] = -12
    before, after = (
        jaxmsm.backtest(series, k=3, **PLAN, **options).forecasts.drop(columns=["return", "log_score"]).unstack("model")
        for series in (returns, changed)
    )
    pd.testing.assert_frame_equal(before.iloc[:201], after.iloc[:201], check_exact=True)
    assert (before.iloc[201] != after.iloc[201]).all()


def test_a_failed_window_is_reported_and_the_run_goes_on(returns):
    stale = returns.mask(np.arange(1500) < 500, 0.0)
    with pytest.warns(ConvergenceWarning, match="2 fits failed"):
        result = jaxmsm.backtest(stale, k=3, window=500, refit_every=500, scheme="rolling", baselines=["GARCH"])
    assert result.failures.model.tolist() == ["MSM", "GARCH"]
    assert "constant" in result.summary()
    assert result.scores.log_score["MSM"] == pytest.approx(result.forecasts.loc["MSM"].log_score.iloc[500:].sum())


@pytest.mark.parametrize(
    "options", [{"window": 5000}, {"scheme": "sliding"}, {"baselines": ["EGARCH"]}, {"horizons": []}]
)
def test_bad_backtest_options(returns, options):
    with pytest.raises(InputError, match=next(iter(options)).rstrip("s")):
        jaxmsm.backtest(returns, k=3, **options)
