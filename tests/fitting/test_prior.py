"""Priors, and the forecast preset."""

import numpy as np
import optax
import oracles
import pandas as pd
import pytest
from conftest import TRUTH, evaluated, simulated

import jaxmsm
from jaxmsm.errors import InputError

PRIOR = {"slowest": (200.0, 40.0), "dispersion": (1.0, 0.05), "gamma_k": (0.2, 0.02), "sigma": (1.0, 0.1)}


@pytest.fixture(scope="module")
def preset(returns):
    return jaxmsm.fit(returns, k=3, preset="forecast")


def log_posterior(returns, p):
    m0, sigma, b, gamma_k = p
    intensity, centre = -np.log1p(-gamma_k), -np.log(0.8)
    gaps = [
        np.log(b**2 / intensity / 200) / 0.2,
        np.log(np.sqrt(3) * np.log(m0 / (2 - m0)) / 2) / 0.05,
        np.log(intensity / centre) / (0.02 / 0.8 / centre),
        np.log(sigma) / 0.1,
    ]
    return evaluated(returns, **dict(zip(TRUTH, p, strict=True))).loglikelihood - np.sum(np.square(gaps)) / 2


def test_a_fit_is_the_posteriors_mode_and_reports_the_likelihood_alone(returns):
    result = jaxmsm.fit(returns, k=3, prior=PRIOR, cov_type="classic")
    slope = oracles.finite_differences(lambda p: log_posterior(returns, p), result.params.to_numpy())
    assert result.status == "converged"
    assert (abs(slope * result.std_err) < 0.02).all()
    assert result.loglikelihood == pytest.approx(evaluated(returns, **result.params).loglikelihood, abs=1e-8)
    assert result.prior == PRIOR
    assert "come from a prior" in " ".join(result.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["nelder-mead", optax.lbfgs()])
def test_every_optimiser_sees_the_prior(returns, optimizer):
    best = jaxmsm.fit(returns, k=3, prior=PRIOR)
    other = jaxmsm.fit(returns, k=3, prior=PRIOR, optimizer=optimizer, starts=best.params * 1.02)
    assert (abs(other.params - best.params) < 0.2 * best.std_err).all()


def test_a_tight_prior_sets_the_standard_error_and_a_wrong_one_is_named(returns):
    result = jaxmsm.fit(returns, k=3, prior={"b": (4, 0.01), "m0": (1.2, 0.02)})
    assert result.std_err["b"] == pytest.approx(0.01, rel=0.05)
    assert "disagree with the prior on m0;" in " ".join(result.notes)
    assert "says more than the data about" in " ".join(result.notes)


def test_the_preset_is_its_parts_and_a_keyword_overrides_one(preset, returns):
    parts = jaxmsm.fit(returns, k=3, mean="constant", dist="skewt", leverage="adaptive", prior=preset.prior)
    pd.testing.assert_series_equal(parts.params, preset.params)
    plainer = jaxmsm.fit(returns, k=3, preset="forecast", mean="zero", dist="normal", leverage=False)
    assert (list(plainer.params.index), list(plainer.prior)) == (list(TRUTH), ["dispersion", "slowest", "fastest"])


def test_the_preset_ignores_units_and_survives_saving(preset, returns, tmp_path):
    scaled = jaxmsm.fit(returns / 100, k=3, preset="forecast")
    np.testing.assert_allclose(scaled.forecast(5).variance * 1e4, preset.forecast(5).variance, rtol=1e-5)
    preset.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json")
    assert (loaded.prior, loaded.summary()) == (preset.prior, preset.summary())
    pd.testing.assert_frame_equal(loaded.update([-3.0]).risk(), preset.update([-3.0]).risk())


@pytest.mark.parametrize(("freq", "days"), [("B", 1), ("D", 1), ("W", 4.83), ("ME", 21.39), ("h", 1 / 24)])
def test_the_default_prior_follows_the_calendar_in_panels_too(returns, freq, days):
    series = pd.Series(returns.to_numpy()[:250], pd.date_range("1990-01-01", periods=250, freq=freq))
    result = jaxmsm.fit_many({"a": series}, k=3, preset="forecast")["a"]
    assert result.status == "converged"
    assert result.prior["slowest"][0] == pytest.approx(max(365 / days, 30), rel=0.01)
    assert result.params.equals(jaxmsm.fit(series, k=3, preset="forecast").params)


def test_a_large_drift_is_not_shrunk(returns):
    assert jaxmsm.fit(returns + 1, k=3, preset="forecast").params["mu"] == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_select_k_compares_the_same_fits(preset, returns):
    table = jaxmsm.select_k(returns, [1, 2, 3], preset="forecast").table
    assert table.loglikelihood[3] == pytest.approx(preset.loglikelihood, abs=1e-6)
    assert table.loglikelihood[2] == pytest.approx(jaxmsm.fit(returns, 2, preset="forecast").loglikelihood, abs=0.01)
    assert np.isfinite(table.out_of_sample).all()


@pytest.mark.parametrize("options", [{"D": 3}, {"fixed": {"gamma_1": "1/T"}}, {"zeros": "censor", "dist": "skewt"}])
@pytest.mark.sweep
def test_the_default_prior_suits_other_models(options):
    result = jaxmsm.fit(simulated(2, 600).round(1), k=2, prior="default", **options)
    assert result.status == "converged"
    assert 0.5 < result.conditional_volatility.mean() < 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "best"}, "one of forecast"),
        ({"prior": "flat"}, "'default'"),
        ({"prior": {"nu": (5, 1)}}, "this fit estimates"),
        ({"prior": {"b": (3, 1)}, "fixed": {"b": 2}}, "this fit estimates"),
        ({"prior": {"b": 3}}, "centre, standard deviation"),
        ({"prior": {"b": (3, 0)}}, "second positive"),
        ({"prior": {"m0": (2.5, 1)}}, "between 1 and 2"),
        ({"leverage": "adapt"}, "'adaptive'"),
    ],
)
def test_bad_priors_name_the_cause(returns, options, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.fit(returns, k=3, **options)
