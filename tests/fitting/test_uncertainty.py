"""Posteriors against quadrature, and profiles against refits."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, evaluated, simulated
from scipy import stats

import jaxmsm
from jaxmsm.errors import ConvergenceWarning, InputError
from jaxmsm.fitting import sampler
from jaxmsm.fitting.sampler import Chains, mixing

# The slowest component never switches, so sigma has a mode for each of its values.
FROZEN = {"b": 60.0, "gamma_k": 0.1}


@pytest.fixture(scope="module")
def bimodal():
    return jaxmsm.fit(simulated(3, 800, **FROZEN), k=3, fixed=FROZEN)


@pytest.fixture(scope="module")
def objective(bimodal):
    m0, sigma = np.meshgrid(np.linspace(1.3, 1.9, 70), np.geomspace(0.3, 8, 260), indexing="ij")
    with jax.enable_x64(True):
        loglik = jax.vmap(lambda *p: jaxmsm.loglik(jaxmsm.MSM.binomial(3, *p, **FROZEN), bimodal.returns))
        values = np.concatenate([jax.jit(loglik)(*row) for row in zip(m0, sigma, strict=True)])
    return pd.DataFrame({"m0": m0.ravel(), "sigma": sigma.ravel(), "drop": bimodal.loglikelihood - values})


def test_the_posterior_matches_quadrature_across_modes(bimodal, objective):
    posterior, weights = bimodal.posterior(), np.exp(-objective["drop"])
    assert posterior.mixed
    assert list(posterior.draws) == list(bimodal.params.index)
    assert (len(posterior.draws), set(posterior.draws.b)) == (2000, {60})
    for name in ("m0", "sigma"):
        mass = weights.groupby(objective[name]).sum() / weights.sum()
        assert (
            stats.kstest(posterior.draws[name], lambda x, m=mass: np.interp(x, m.index, m.cumsum() - m / 2))[0] < 0.05
        )
    limits = bimodal.conf_int(method="posterior")
    assert limits.upper["sigma"] > 1.7 * limits.lower["sigma"]
    assert limits.loc["b"].isna().all()


@pytest.mark.parametrize("alpha", [0.05, 0.002])
def test_the_profile_is_the_hull_of_every_point_near_the_maximum(bimodal, objective, alpha):
    limits, critical = bimodal.conf_int(alpha, "profile").dropna(), stats.chi2.isf(alpha, 1) / 2
    # Lesser modes get an allowance of up to log 2 for each of the two slow components.
    inner, outer = (objective[objective["drop"] < critical + extra][["m0", "sigma"]] for extra in (0, 2 * np.log(2)))
    assert limits.lower.between(0.99 * outer.min(), 1.005 * inner.min()).all()
    assert limits.upper.between(0.995 * inner.max(), 1.015 * outer.max()).all()
    assert limits.upper["sigma"] > 1.7 * limits.lower["sigma"]


def test_refitting_at_a_profile_limit_loses_the_critical_value(fitted, returns):
    for name, limits in fitted.conf_int(method="profile").iterrows():
        for value in limits[limits != 1]:
            held = jaxmsm.fit(returns, k=3, fixed={name: value}, cov_type=None)
            assert fitted.loglikelihood - held.loglikelihood == pytest.approx(1.92, abs=0.1), (name, value)


def test_an_unidentified_parameters_profile_reaches_the_ends_of_its_range():
    limits = jaxmsm.fit(np.random.default_rng(0).normal(size=600), k=3).conf_int(method="profile")
    assert (limits.lower["m0"], *limits.loc["b"], *limits.loc["gamma_k"]) == (1, 1, np.inf, 0, 1)


@pytest.mark.sweep
def test_draws_are_seeded_and_scale_with_the_returns(fitted, returns, tmp_path):
    first = fitted.posterior(500)
    fitted.save(tmp_path / "fit.json")
    assert jaxmsm.load(tmp_path / "fit.json").posterior(500).draws.equals(first.draws)
    assert not fitted.posterior(500, seed=1).draws.equals(first.draws)
    scaled = jaxmsm.fit(returns / 100, k=3).posterior(500).draws
    np.testing.assert_allclose(scaled.median() * [1, 100, 1, 1], first.draws.median(), rtol=0.1)
    assert "r_hat" in pickle.loads(pickle.dumps(first)).summary()
    assert len(first.plot(tmp_path / "posterior.png").axes) == 6


def test_a_sampler_that_cannot_move_says_so(returns, monkeypatch):
    def stay(_):
        yield []

    monkeypatch.setattr(sampler._Population, "move", stay)
    with pytest.warns(ConvergenceWarning, match="not mixed"):
        posterior = jaxmsm.fit(returns, k=3).posterior()
    assert not posterior.mixed
    assert "not mixed" in posterior.summary()


def test_diagnostics_count_independent_draws_and_see_islands_that_disagree():
    values = np.random.default_rng(0).normal(size=(5, 4, 100, 3))
    values[..., 1] = values[0, ..., 1]
    values[:, 0, :, 2] += 2
    effective, r_hat = mixing(Chains(values, np.arange(400)))
    np.testing.assert_allclose(effective[:2], [2000, 400], rtol=0.15)
    assert r_hat[0] < 1.01 < 1.2 < r_hat[2]


def test_a_better_mode_is_announced(bimodal):
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        short = jaxmsm.fit(bimodal.returns, k=3, fixed=FROZEN, starts={"m0": 1.1}, max_iterations=1)
    with pytest.warns(ConvergenceWarning, match="found a maximum"):
        np.testing.assert_allclose(short.conf_int(method="profile"), bimodal.conf_int(method="profile"), rtol=0.01)


@pytest.mark.slow
def test_forecasts_and_risk_average_over_the_draws(fitted, returns, tmp_path):
    posterior = fitted.posterior(20)
    members = [evaluated(returns, **draw) for draw in posterior.draws.to_dict("records")]
    variances = pd.concat([member.forecast(30).variance for member in members])
    forecast = fitted.forecast(30, posterior=posterior)
    np.testing.assert_allclose(forecast.variance.iloc[0], variances.mean())
    np.testing.assert_allclose(forecast.bands.loc[0.5], variances.median())
    risk = fitted.risk(0.02, 3, posterior=posterior)
    breach = [member.update([-risk.value_at_risk[1]]).pit.iloc[-1] for member in members]
    assert np.mean(breach) == pytest.approx(0.02, rel=1e-8)
    np.testing.assert_allclose(risk, fitted.risk(0.02, 3), rtol=0.1)
    later = fitted.update([-4.0]).forecast(posterior=posterior).variance.iloc[0, 0]
    assert later == pytest.approx(np.mean([m.update([-4.0]).forecast().variance.iloc[0, 0] for m in members]))
    assert len(fitted.plot(tmp_path / "fan.png", posterior=posterior).axes[2].collections) == 2


def test_bad_requests_name_the_cause(fitted, bimodal, returns):
    for request, cause in [
        (lambda: fitted.conf_int(method="bootstrap"), "one of wald"),
        (lambda: fitted.posterior(draws=1), "draws must"),
        (lambda: evaluated(returns, **TRUTH).posterior(), "Every parameter is fixed"),
        (lambda: fitted.risk(posterior=bimodal.posterior()), "another fit"),
        (lambda: fitted.risk(posterior="yes"), "True, False"),
        (lambda: fitted.forecast(start=0, posterior=True), "earlier dates"),
    ]:
        with pytest.raises(InputError, match=cause):
            request()
    assert "one mode" in fitted.summary()
    assert "one mode" not in fitted.summary("profile")


@pytest.mark.slow
def test_a_posterior_forecast_allows_for_the_error_in_the_mean(returns):
    result = jaxmsm.fit(returns[:250], k=3, fixed=TRUTH, mean="constant")
    plain, wide = (result.forecast(250, posterior=flag).cumulative_variance.iloc[0, -1] for flag in (False, True))
    assert wide == pytest.approx(plain + (250 * result.posterior().draws.mu).var(), rel=0.03)
