"""Test the baselines against published values, arch and simulation."""

import numpy as np
import pytest
from arch import arch_model
from arch.univariate import HARX
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.backtesting import baselines, measured
from jaxmsm.backtesting.baselines import BASELINES, MF2, choose_baselines, mf2_forecast
from jaxmsm.backtesting.windows import BaselineTask
from jaxmsm.readers.returns import example_table

pytestmark = pytest.mark.usefixtures("x64")
POINT = MF2(0.03, 0.005, 0.16, 0.84, 0.02, 0.11, 0.87)


def simulate_mf2(p, h, tau, errors, innovations):
    """Simulate MF2-GARCH's returns and variances, from a row of innovations per step."""
    errors, returns, variances = list(errors), [], []
    for z in innovations:
        shock = np.sqrt(h * tau) * z
        returns.append(p.mu + shock)
        variances.append(h * tau)
        errors = [*errors[1:], shock**2 / h]
        h = 1 - p.persistence + (p.alpha + p.gamma * (shock < 0)) * shock**2 / tau + p.beta * h
        tau = p.lambda_0 + p.lambda_1 * sum(errors) / 63 + p.lambda_2 * tau
    return np.array(returns), variances


def test_mf2_gives_the_reference_likelihood_and_forecasts(sp500):
    returns = np.append(sp500, 0.0)
    variances = mf2_forecast(POINT, returns, 0, 3.0, 126)
    loglik = -0.5 * (np.log(2 * np.pi * variances[:-1, 0]) + (sp500 - 0.03) ** 2 / variances[:-1, 0])
    assert (loglik.sum(), loglik[504:].sum()) == pytest.approx((-6831.204523, -6004.521420), abs=1e-5)
    np.testing.assert_allclose(
        variances[-1, [0, 1, 4, 20, 125]], [2.437715, 2.361381, 2.161697, 1.370858, 1.081708], atol=1e-6
    )


def test_mf2s_sums_are_those_of_a_plain_simulation():
    rng = np.random.default_rng(0)
    innovations, errors = rng.normal(size=(70, 5)), rng.uniform(0.5, 2, 63)
    states = np.array([1.3]), np.array([0.8]), errors[::-1, None]
    returns = simulate_mf2(POINT, np.full(5, 1.3), 0.8, errors, innovations)[0]
    sums = baselines._mf2_sums(POINT, states, slice(1), innovations, np.ones((1, 70)))
    np.testing.assert_allclose(sums[0, 0], (returns - POINT.mu).sum(0))


def test_a_fitted_mf2_forecasts_its_own_simulation():
    innovations = np.random.default_rng(0).standard_t(8, 6000) * np.sqrt(0.75)
    returns, variances = simulate_mf2(POINT, 1.0, 1.0, np.ones(63), innovations)
    test = jaxmsm.backtest(returns, k=1, mean="constant", window=5000, refit_every=1000, baselines=["MF2-GARCH-t"])
    assert np.median(abs(test.forecasts.loc["MF2-GARCH-t"].variance_1 / variances[5000:] - 1)) < 0.06
    assert test.scores.log_score.idxmax() == "MF2-GARCH-t"
    assert 0.003 < test.coverage.rate["MF2-GARCH-t"] < 0.02


@pytest.mark.parametrize(
    ("name", "options"), [("GJR-skewt", {"o": 1, "dist": "skewt"}), ("FIGARCH-t", {"vol": "FIGARCH", "dist": "t"})]
)
def test_other_baselines_are_archs(sp500, name, options):
    returns = sp500[:1600]
    ours = jaxmsm.backtest(returns, k=1, window=1500, refit_every=100, horizons=[1], baselines=[name]).forecasts
    theirs = arch_model(returns, mean="Zero", **options).fit(last_obs=1500, disp="off").forecast(start=1499)
    np.testing.assert_allclose(ours.loc[name].variance_1, theirs.variance.iloc[:-1, 0], rtol=0.02)


@pytest.fixture(scope="module")
def task(sp500):
    bars = example_table("sp500")
    measure = jaxmsm.range_variance(bars.High, bars.Low, bars.Close).to_numpy()[1:1201]
    return BaselineTask(sp500.to_numpy()[:1200], 1000, "constant", 5, 0.01, measure)


def test_har_is_archs_regression(task):
    theirs = HARX(task.measure, lags=[1, 5, 22], rescale=False).fit(last_obs=1000, disp="off").forecast(start=999).mean
    np.testing.assert_allclose(measured.forecast(task, logs=False)[1000:, 0], theirs.iloc[:-1, 0])


def test_log_har_regresses_each_horizon_on_logs_and_losses(task):
    logs, x = np.log(task.measure), task.returns
    rows = np.array(
        [
            [1, *(logs[t - n : t].mean() for n in (1, 5, 22)), *(min(x[t - n : t].mean(), 0) for n in (1, 5, 22))]
            for t in range(22, 1200)
        ]
    )
    slopes, (squares,), *_ = np.linalg.lstsq(rows[:974], logs[26:1000])
    np.testing.assert_allclose(measured.forecast(task, logs=True)[22:, 4], np.exp(rows @ slopes + squares / 974 / 2))


def test_realized_egarch_recovers_the_variance_of_its_own_simulation():
    rng, log_h, rows = np.random.default_rng(0), 0.0, []
    for z, u in zip(rng.standard_t(10, 4000) * 0.8**0.5, rng.normal(0, 0.4, 4000), strict=True):
        rows.append((np.exp(log_h / 2) * z, np.exp(log_h - 0.2 - 0.1 * z + 0.08 * (z * z - 1) + u), np.exp(log_h)))
        log_h = 0.96 * log_h - 0.1 * z + 0.03 * (z * z - 1) + 0.3 * u
    returns, measure, truth = np.array(rows).T
    made = measured.predict_realized_egarch(BaselineTask(returns, 3000, "zero", 200, 0.01, measure))
    assert np.median(abs(made.variance[:, 0] / truth[3000:] - 1)) < 0.05
    np.testing.assert_allclose(made.variance[:, -1], truth[:3000].mean(), rtol=0.1)


@pytest.mark.parametrize(("day", "ahead"), [(1199, 1), (1150, 4), (400, 2)])
def test_the_rolling_har_is_a_fresh_regression_on_each_days_window(task, day, ahead):
    def design(values, losses, ahead):
        rows = np.arange(max(22, day - ahead - 1000), day + 1)
        own = [[1, *(values[t - n : t].mean() for n in (1, 5, 22))] for t in rows]
        falls = [[min(x[t - n : t].mean(), 0) for n in (1, 5, 22)] for t in rows]
        return rows[: -1 - ahead], np.hstack([own, falls] if losses else [own])

    # With these bounds, no day is capped.
    x, logs = task.returns.clip(-2.5, 2.5), np.log(task.measure)
    task = task._replace(returns=x)
    rows, table = design(x**2, False, ahead)
    guess = 0.7 * table[: len(rows), 3] + 0.3 * np.array([np.mean(x[max(t - 1000, 0) : t] ** 2) for t in rows])
    while (slopes := np.linalg.lstsq(table[: len(rows)] / guess[:, None], x[rows + ahead] ** 2 / guess)[0]).min() < 0:
        table = table[:, slopes >= 0]
    assert measured.rolling_forecast(task._replace(measure=None))[day, ahead] == pytest.approx(table[-1] @ slopes)

    def of_measure(ahead):
        rows, table = design(logs, True, ahead)
        slopes, (squares,), *_ = np.linalg.lstsq(table[: len(rows)], logs[rows + ahead])
        return np.exp(table[-1] @ slopes + squares / len(rows) / 2)

    made = measured.rolling_forecast(task)
    assert made[day, ahead] / made[day, 0] == pytest.approx(of_measure(ahead) / of_measure(0))
    assert np.mean(x[200:] ** 2 / made[200:, 0]) == pytest.approx(1, abs=0.2)


def with_outlier(task, days, sizes, has_measure):
    returns, measure = task.returns.copy(), task.measure.copy()
    returns[days], measure[days] = sizes, 0.4 * np.square(sizes)
    return task._replace(returns=returns, measure=measure if has_measure else None)


@pytest.mark.parametrize("has_measure", [False, True])
@pytest.mark.parametrize("day", [0, 10, 150, 1050])
@pytest.mark.parametrize("sizes", [[-23], [-70], [70], [-1e4], [-70, 70]])
def test_the_rolling_har_stays_bounded_after_outliers_and_then_forgets_them(task, sizes, day, has_measure):
    usual = measured.rolling_forecast(with_outlier(task, [], [], has_measure))
    made = measured.rolling_forecast(with_outlier(task, day + np.arange(len(sizes)), sizes, has_measure))
    ratios, after = made / usual, max(day + len(sizes), 150)
    assert 1 / 3 < ratios[after:].min() <= ratios[after:].max() < (300 if has_measure else 10)
    assert ratios[after + 25 :].max() < 3
    assert np.median(ratios[after + 25 :]) == pytest.approx(1, abs=0.5)
    # A gain clears the measure's terms for losses, so it need not raise the forecasts.
    if day == 1050 and (min(sizes) < 0 or not has_measure):
        first_week, rest = made[after : after + 5, 0], made[after + 5 :, 0]
        assert ratios[after : after + 5, 0].min() > 1
        assert first_week.max() > rest.max()


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_one_wrong_measure_does_not_derail_the_rolling_har(task, factor):
    wrong = task._replace(measure=task.measure * np.where(np.arange(1200) == 1050, factor, 1))
    ratios = (measured.rolling_forecast(wrong) / measured.rolling_forecast(task))[1050:]
    assert 0.2 < ratios.min() <= ratios.max() < 5


@pytest.mark.parametrize("has_measure", [False, True])
def test_path_dependent_volatility_decays_after_a_crash(task, has_measure):
    variance = BASELINES["PDV"](with_outlier(task, 1050, -70, has_measure)).variance[51:]
    assert 0 < variance.min() <= variance.max() < 70**2 / 4
    assert (np.diff(variance[:40:5], axis=0) < 0).all()


@pytest.mark.parametrize("name", ["rolling-HAR", "PDV"])
@settings(max_examples=4)
@given(day=st.integers(1000, 1198), has_measure=st.booleans())
def test_the_harder_baselines_do_not_look_ahead(task, name, day, has_measure):
    later, gaps = np.arange(1200) >= day, np.arange(1200) % 17 == 0
    task = task._replace(measure=np.where(gaps, np.nan, task.measure) if has_measure else None)
    changed = task._replace(returns=task.returns - 9 * later, measure=task.measure * 20**later if has_measure else None)
    before, after, known = BASELINES[name](task), BASELINES[name](changed), day - 1000 + 1
    np.testing.assert_array_equal(before.variance[:known], after.variance[:known])
    np.testing.assert_array_equal(before.tails[:known], after.tails[:known])
    assert (before.variance[known] != after.variance[known]).all()


def test_path_dependent_volatility_recovers_its_own_simulation():
    def volatility(averages):
        return 0.2 - 0.8 * averages[:2].mean(0) + 0.75 * np.sqrt(averages[2:].mean(0))

    def simulate(averages, innovations):
        for z in innovations:
            scale = volatility(averages)
            yield scale * z, scale**2, averages
            averages = averages + (np.array([scale * z] * 2 + [(scale * z) ** 2] * 2) - averages) / spans

    rng, spans = np.random.default_rng(0), np.array([[4], [40], [8], [60]])
    innovations = rng.standard_t(10, (8000, 1)) * 0.8**0.5
    returns, truth, states = map(np.array, zip(*simulate(np.array([[0], [0], [1], [1]]), innovations), strict=True))
    made = BASELINES["PDV"](BaselineTask(returns[:, 0], 7800, "zero", 10, 0.01))
    assert np.median(abs(made.variance[:, 0] / truth[7800:, 0] - 1)) < 0.05
    *_, (_, later, _) = simulate(states[7800:, :, 0].T.repeat(500, 1), rng.standard_t(10, (10, 100_000)) * 0.8**0.5)
    assert np.median(abs(made.variance[:, -1] / later.reshape(200, 500).mean(1) - 1)) < 0.07


@pytest.mark.slow
def test_the_harder_baselines_come_on_request(run, prices):
    printed = run("backtest p.csv -k 1 --window 1400 --refit-every 100 --baselines rolling-HAR,PDV").out
    assert "rolling-HAR" in printed
    assert "PDV" in printed
    assert choose_baselines(None, has_measure=False) == ["GARCH", "GARCH-t", "GJR-t", "FIGARCH"]
    assert choose_baselines(None, has_measure=True)[4:] == ["HAR", "log-HAR", "Realized-EGARCH"]


@pytest.mark.parametrize("name", ["rolling-HAR", "PDV"])
def test_a_window_too_short_for_the_horizon_is_refused(task, name):
    with pytest.raises(ValueError, match="too few days"):
        BASELINES[name](task._replace(split=100, horizon=90))
