"""Test the baselines against published values, arch and simulation."""

import numpy as np
import pytest
from arch import arch_model
from arch.univariate import HARX

import jaxmsm
from jaxmsm.backtesting import measured, mf2
from jaxmsm.backtesting.windows import BaselineTask
from jaxmsm.readers.returns import example_table

pytestmark = pytest.mark.usefixtures("x64")
POINT = mf2.Parameters(0.03, 0.005, 0.16, 0.84, 0.02, 0.11, 0.87)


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
    variances = mf2.forecast(POINT, returns, 0, 3.0, 126)
    loglik = -0.5 * (np.log(2 * np.pi * variances[:-1, 0]) + (sp500 - 0.03) ** 2 / variances[:-1, 0])
    assert (loglik.sum(), loglik[504:].sum()) == pytest.approx((-6831.204523, -6004.521420), abs=1e-5)
    np.testing.assert_allclose(
        variances[-1, [0, 1, 4, 20, 125]], [2.437715, 2.361381, 2.161697, 1.370858, 1.081708], atol=1e-6
    )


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
