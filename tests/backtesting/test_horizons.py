"""Backtests of the value at risk and the shortfall over several steps."""

import json

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from conftest import STEADY
from scipy import stats
from typer.testing import CliRunner

import jaxmsm
from jaxmsm.backtesting.baselines import best_fit, predict_baseline
from jaxmsm.backtesting.portfolio_baselines import GJR
from jaxmsm.backtesting.windows import Periods
from jaxmsm.cli.commands import app
from jaxmsm.errors import InputError, captured
from jaxmsm.inference.risk import levels_for
from jaxmsm.model.covariates import Sample
from jaxmsm.portfolio.scenarios import Knots
from jaxmsm.results.statistics import acerbi_szekely, coverage_pvalue, fz0_difference

PLAN = {"window": 1000, "refit_every": 1000, "horizons": (1, 5), "baselines": ["GARCH"], **STEADY}
LEVELS = levels_for(0.01)
MEASURES = ["value_at_risk", "expected_shortfall"]
PERIODS = Periods((3, 10), LEVELS, 2**16, (0,))


def tails_of(sums):
    limit = np.quantile(sums, 0.01)
    return -limit, -sums[sums < limit].mean()


@pytest.fixture(scope="module")
def test(returns):
    return jaxmsm.backtest(returns, **PLAN, risk_horizons=(10, 1))


def test_the_other_tables_stay_as_they_are(test, returns):
    plain = jaxmsm.backtest(returns, **PLAN)
    for name in ("scores", "tests", "coverage", "risk_tests", "forecasts", "params", "failures"):
        pd.testing.assert_frame_equal(getattr(test, name), getattr(plain, name), check_exact=True)
    assert plain.risk_by_horizon is None
    assert "Risk by horizon" in test.summary()
    assert "Risk by horizon" not in plain.summary()


def test_the_table_scores_each_windows_outcome(test, returns):
    table, made = test.risk_by_horizon, test.risk_forecasts.loc[10].loc["GARCH"]
    assert table.index.names == ["horizon", "model"]
    np.testing.assert_allclose(made["return"], returns.rolling(10).sum().shift(-9)[1000:-9])
    breaches = (made["return"] < -made.value_at_risk).sum()
    expected = [491, breaches, breaches / 491, made.fz0.mean()]
    assert list(table.loc[(10, "GARCH"), ["windows", "breaches", "rate", "fz0"]]) == pytest.approx(expected)
    np.testing.assert_allclose(table.loc[1].breaches, test.coverage.breaches)
    np.testing.assert_allclose(table.loc[1].z2_pvalue, test.risk_tests.pvalue.xs("acerbi_szekely", level="test"))


@pytest.mark.slow
def test_each_origin_has_the_risk_of_a_live_forecast_and_no_later_data(returns):
    rng = np.random.default_rng(0)
    series, events = returns[:1100].copy(), returns.index[7::25]
    series[events[:44]] *= 4
    drivers = pd.DataFrame(rng.normal(size=(len(series), 2)), series.index, ["p", "q"])
    series += 0.3 * series.shift(fill_value=0) + 0.2 * drivers.p
    model = STEADY | {"leverage": "adaptive", "dist": "t", "mean": "ar", "events": events}

    def backtest(series, drivers):
        options = PLAN | model | {"x": drivers[["p"]], "variance_x": drivers[["q"]]}
        return jaxmsm.backtest(series, **options, risk_horizons=[10], paths=2**14).risk_forecasts.loc[10, MEASURES]

    with captured(mute=True):
        made = backtest(series, drivers)
        fit = jaxmsm.fit(series[:1000], **model, x=drivers[["p"]], variance_x=drivers[["q"]])
        for row in (1001, 1020, 1033, 1090):
            live = fit.update(series[1000:row], x=drivers[["p"]], variance_x=drivers[["q"]])
            held = {key: np.full((10, 1), drivers[name].iloc[row]) for key, name in (("x", "p"), ("variance_x", "q"))}
            expected = live.risk(horizon=10, paths=100_000, **held).loc[10]
            np.testing.assert_allclose(made.loc["MSM"].iloc[row - 1000], expected, rtol=0.04)

        series[1050:] *= 3
        drivers[1051:] += 1
        before, after = (each.value_at_risk.unstack("model") for each in (made, backtest(series, drivers)))
    np.testing.assert_allclose(after[:51], before[:51], rtol=1e-6)
    assert (abs(after.iloc[51] / before.iloc[51] - 1) > 1e-3).all()


@pytest.mark.parametrize(
    ("name", "options"), [("GJR-skewt", {"o": 1, "dist": "skewt"}), ("FIGARCH", {"vol": "FIGARCH"})]
)
def test_the_garch_family_agrees_with_archs_own_simulation(name, options):
    returns = jaxmsm.load_example("sp500").to_numpy()[:1101]
    made = predict_baseline(name, Sample(returns), 1100, 0 * returns, "constant", 10, 0.01).later(PERIODS)
    model = arch_model(returns[:1100], **options)
    params = best_fit(model).params
    draws = type(model.distribution)(seed=0).simulate(params.to_numpy()[1 + model.volatility.num_params :])
    paths = model.forecast(params, 10, method="simulation", simulations=100_000, rng=draws).simulations.values[-1]
    np.testing.assert_allclose(made[0, :, 0], [tails_of(paths[:, :n].sum(1)) for n in (3, 10)], rtol=0.03)


def test_dccs_margins_agree_with_a_plain_simulation():
    margin, rng = GJR(0.05, 0.03, 0.02, 0.15, 0.88, 7.0), np.random.default_rng(0)
    variance, sums = 4.0, 0
    for z in rng.standard_t(7, (10, 200_000)) * np.sqrt(5 / 7):
        shock = np.sqrt(variance) * z
        sums, variance = sums + 0.05 + shock, 0.03 + (0.02 + 0.15 * (z < 0)) * shock**2 + 0.88 * variance
    table = margin.quantiles(np.array([4.0]), PERIODS)[0, 1]
    expected = np.quantile(sums, Knots(np.inf, len(table)).probabilities)
    np.testing.assert_allclose(table[17:-17], expected[17:-17], rtol=0.02, atol=0.05)
    assert margin.forecast(np.array([4.0]), 10).sum() == pytest.approx(sums.var(), rel=0.02)


@pytest.mark.usefixtures("x64")
def test_a_baselines_sums_follow_its_lags_and_its_summed_variance(returns):
    values = returns.to_numpy()[:1101]
    shifts = 0.4 * np.r_[0, 0, values[:-2]] + 0.1
    made = predict_baseline("rolling-HAR", Sample(values), 1100, shifts, "zero", 3, 0.01)
    mean = 0.4 * values[1098] * 1.4 + 0.4 * values[1099] + 0.1 * 3.4
    scale = np.sqrt(made.variance[0] @ [1.4**2, 1, 1] / made.variance[0, 0])
    later = made.later(PERIODS._replace(horizons=(3,), ar=np.array([0, 0.4])))
    np.testing.assert_allclose(later[0, 0], (made.tails[0] + shifts[1100]) * scale - mean)


def test_a_shortfall_that_is_a_gain_is_left_out_for_all_and_named(returns):
    x = pd.Series(np.random.default_rng(0).normal(0, 0.1, len(returns)), returns.index, name="x")
    x.iloc[1200] = 40
    options = {name: value for name, value in PLAN.items() if name not in STEADY} | {"baselines": []}
    specs = {"plain": jaxmsm.Spec(**STEADY), "sure": (jaxmsm.Spec(**STEADY), {"x": x})}
    test = jaxmsm.backtest(returns + x * 5, specs, **options, risk_horizons=[1])
    losses = test.risk_forecasts.loc[1].fz0.unstack("model")
    assert list(losses.count()) == [499, 499]
    np.testing.assert_allclose(test.risk_by_horizon.fz0, losses.mean())
    assert "Dates left out of every model's FZ0, since the shortfall of sure is a gain: 1." in test.notes
    assert test.risk_tests.statistic.notna().all()
    assert test.risk_tests.verdict["sure", "acerbi_szekely"].endswith("shortfall is a gain: 1")


def test_the_tests_allow_for_overlap():
    """The sums of normal steps have a known risk. One forecast 15% too low is as good as one 23% too high."""
    rng, quantiles = np.random.default_rng(0), stats.norm.isf(LEVELS)
    right = np.tile(10**0.5 * np.column_stack([quantiles, stats.norm.pdf(quantiles) / LEVELS]), (991, 1, 1))

    def pvalues(sums):
        found = [coverage_pvalue(sums, scale * right[:, 0, 0], 0.01, 10, 0) for scale in (1, 0.7)]
        found += [acerbi_szekely(sums, scale * right, 0, 10).pvalue for scale in (1, 0.7)]
        return found + [fz0_difference(sums, a * right, b * right, 10, 0)[1] for a, b in ((0.85, 1.23), (1, 0.5))]

    samples = [np.convolve(steps, np.ones(10), "valid") for steps in rng.normal(size=(300, 1000))]
    rates = np.mean(np.array(list(map(pvalues, samples))) < 0.05, 0)
    assert (rates[::2] < 0.07).all()
    assert (rates[1::2] > 0.8).all()
    counts = [(sums < -right[:, 0, 0]).sum() for sums in samples]
    assert np.mean([stats.binomtest(int(count), 991, 0.01).pvalue < 0.05 for count in counts]) > 0.25


def test_a_baseline_that_cannot_reach_a_horizon_is_noted_and_keeps_its_other_scores(returns):
    options = PLAN | {"window": 150, "baselines": ["rolling-HAR"]}
    with captured(mute=True):
        test = jaxmsm.backtest(returns[:300], **options, risk_horizons=(1, 140))
    assert test.failures.empty
    assert list(test.risk_by_horizon.index) == [(1, "MSM"), (1, "rolling-HAR"), (140, "MSM")]
    assert test.notes[-2].startswith("rolling-HAR has no risk beyond one step")
    assert test.notes[-1].startswith("Too few windows")
    assert np.isnan(test.risk_by_horizon.coverage_pvalue[140, "MSM"])


@pytest.mark.parametrize(
    ("horizons", "cause"),
    [([], "risk_horizons is empty"), ([0], "Each of risk_horizons"), ([2.5], "Each of"), (400, "only 200 dates")],
)
def test_wrong_horizons_are_refused(returns, horizons, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.backtest(returns[:1200], **PLAN, risk_horizons=horizons)


@pytest.mark.slow
def test_the_command_line_gives_the_table(returns, tmp_path):
    (100 * np.exp(returns.cumsum() / 100)).rename("close").rename_axis("date").to_csv(tmp_path / "prices.csv")
    flags = "-k 3 --window 1000 --refit-every 1000 --baselines none --risk-horizons 1,10 --json"
    rows = json.loads(CliRunner().invoke(app, ["backtest", str(tmp_path / "prices.csv"), *flags.split()]).stdout)
    assert [(row["horizon"], row["windows"]) for row in rows["risk_by_horizon"]] == [(1, 499), (10, 490)]
