"""Test the GMM estimator against figures computed independently from Lux's formulas, and against simulation."""

import json

import numpy as np
import pytest
from conftest import simulated

import jaxmsm
from jaxmsm.errors import ConvergenceWarning, InputError, ZeroReturnsWarning
from jaxmsm.fitting.gmm import MULTIPLIERS, linear_weights, model_moments, square_autocovariances

LUX = {"m0": 1.4, "b": 2.0, "gamma_k": 0.5}


@pytest.mark.parametrize(
    ("family", "v", "expected"),
    [
        ("binomial", np.log(1.4 / 0.6) ** 2 / 16, [-1.250320, -1.418661, 15.806231, 18.613156]),
        ("lognormal", 0.05, [-1.252220, -1.439809, 15.876403, 19.054514]),
    ],
)
def test_moments(family, v, expected):
    np.testing.assert_allclose(model_moments(8, MULTIPLIERS[family], v)[[0, 3, 4, 7]], expected, atol=1e-6)


def test_estimates_on_the_sp500(sp500):
    result = jaxmsm.fit_gmm(sp500 - sp500.mean())
    assert [result.params.m0, result.std_err.m0, result.j_statistic] == pytest.approx(
        [1.30186, 0.0573, 42.48], rel=1e-3
    )
    assert jaxmsm.fit_gmm(sp500 - sp500.mean(), 10, "lognormal").params["lambda"] == pytest.approx(0.04855, abs=1e-5)


def test_linear_forecasts(returns):
    covariances = square_autocovariances(8, 0.16, 120)
    np.testing.assert_allclose(covariances[[0, 1, 20]], [8.835245, 1.800794, 0.571771], atol=1e-6)
    weights = linear_weights(covariances, 100)[:, [0, 19]]
    np.testing.assert_allclose([weights[0], weights.sum(0)], [[0.136307, 0.029554], [0.731630, 0.453127]], atol=1e-6)
    early = jaxmsm.fit_gmm(returns.iloc[:-9], 8)
    level, squares = early.params.sigma**2, early.returns.to_numpy()[:-101:-1] ** 2
    weights = linear_weights(square_autocovariances(8, (early.params.m0 - 1) ** 2, 103), 100)
    for result, start in ((early, None), (early.update(returns), 1490)):
        found = result.forecast(3, start=start, memory=100).variance.iloc[0]
        np.testing.assert_allclose(found, level + (squares - level) @ weights)


@pytest.mark.slow
def test_rounded_prices_warn_and_keep_the_estimate():
    """Rounding moves one estimate at random by 0.014, on top of its bias of -0.012. Sixteen leave 0.0035 of it."""
    shifts = []
    for seed in range(16):
        returns = simulated(seed, 40_000, 10, **LUX).to_numpy()
        clean, rounded = jaxmsm.fit_gmm(returns), np.diff((returns.cumsum() / 0.05).round() * 0.05)
        assert abs(clean.params.m0 - 1.4) < 3 * clean.std_err.m0 < 0.06
        with pytest.warns(ZeroReturnsWarning, match="exactly zero"):
            shifts.append(jaxmsm.fit_gmm(rounded).params.m0 - clean.params.m0)
    assert abs(np.mean(shifts)) < 0.02


def test_what_cannot_be_estimated_is_said(returns):
    with pytest.warns(ConvergenceWarning, match="bound"):
        assert np.isnan(jaxmsm.fit_gmm(np.random.default_rng(0).uniform(-1, 1, 2000)).std_err.m0)
    for arguments, cause in (((returns.iloc[:100],), "100 dates"), ((returns, 10, "normal"), "lognormal")):
        with pytest.raises(InputError, match=cause):
            jaxmsm.fit_gmm(*arguments)


@pytest.mark.usefixtures("prices")
def test_the_command(run, returns):
    document = json.loads(run("gmm p.csv -k 30 --multipliers lognormal --horizon 2 --json").out)
    expected = jaxmsm.fit_gmm(returns, 30, "lognormal").forecast(2).variance.iloc[0]
    assert [row["variance"] for row in document["forecast"]] == pytest.approx(expected.tolist(), rel=1e-5)
    assert "J statistic" in run("gmm p.csv").out
