"""The baselines, against published test values, arch and simulation."""

import numpy as np
import pytest
from arch import arch_model

import jaxmsm
from jaxmsm.evaluation.baselines import mf2

pytestmark = pytest.mark.usefixtures("x64")
POINT = mf2.Parameters(0.03, 0.005, 0.16, 0.84, 0.02, 0.11, 0.87)


def simulate_mf2(p, h, tau, errors, innovations):
    """Returns and variances, for a row of innovations per step."""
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
