import copy
import pickle
from itertools import pairwise

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from conftest import ADAPTIVE, evaluated, simulated
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from jaxmsm.errors import InputError

EXTRAS = {"mu": 0.05, "nu": 7.0, "lam": 0.15, "theta": 0.9}


@pytest.mark.parametrize(
    ("method", "k", "b"),
    [("exact", 3, 5.0), ("nested", 3, 1.0), ("nested+1", 3, 5.0), ("grouped", 3, 1.0), ("sector", 1, 1.0)],
)
@pytest.mark.fallback
def test_forecasts_match_powers_of_the_dense_matrix(returns, method, k, b):
    result = evaluated(returns.iloc[:300], k, method, b=b)
    _, matrix, variances = oracles.chain(result.model)
    filtered = oracles.dense_filter(result.model, oracles.densities(result.model, returns.iloc[:300]))[1]
    expected = np.column_stack([filtered @ np.linalg.matrix_power(matrix, h) @ variances for h in range(1, 13)])
    forecast = result.forecast(12, start=0)
    np.testing.assert_allclose(forecast.variance, expected, rtol=1e-10)
    np.testing.assert_allclose(forecast.cumulative_variance, expected.cumsum(1), rtol=1e-10)
    np.testing.assert_allclose(result.conditional_volatility[1:] ** 2, expected[:-1, 0], rtol=1e-10)
    np.testing.assert_allclose(result.filtered_volatility**2, filtered @ variances, rtol=1e-10)
    pd.testing.assert_frame_equal(result.forecast(12).variance, forecast.variance.iloc[-1:], check_freq=False)
    pd.testing.assert_frame_equal(
        result.forecast(12, start="2000-06-01").variance, forecast.variance.loc["2000-06-01":]
    )
    # Simulated paths start from the same belief: their two-step tail matches the exact mixture.
    pairs = (filtered[-1] @ matrix)[:, None] * matrix
    tail = (
        pairs * stats.norm.cdf(-result.risk(0.05, 2).value_at_risk[2] / np.sqrt(variances[:, None] + variances))
    ).sum()
    assert tail == pytest.approx(0.05, abs=0.003)


@pytest.mark.slow
def test_twenty_components_forecast_smooth_and_settle_at_the_unconditional_variance(returns):
    result = evaluated(returns, k=20, m0=1.2, b=1.3)
    assert result.method == "nested"
    assert result.forecast(20_000).variance.iloc[0, -1] == pytest.approx(1.2**2, rel=1e-6)
    assert result.smoothed_volatility.iloc[-1] == pytest.approx(result.filtered_volatility.iloc[-1])
    assert result.components().shape == (1500, 20)
    np.testing.assert_allclose((1 - np.asarray(result.model.gamma)) ** result.half_lives, 0.5)


def test_annualising_gives_yearly_rates(fitted):
    plain, yearly = fitted.forecast(5), fitted.forecast(5, annualize=252)
    np.testing.assert_allclose(yearly.volatility, plain.volatility * 252**0.5)
    assert yearly.cumulative_variance.iloc[0, -1] == pytest.approx(252 * plain.variance.to_numpy().mean())


@pytest.mark.slow
def test_leverage_forecasts_match_an_independent_simulation(returns):
    result = evaluated(returns, **EXTRAS)
    model, rng, paths = result.model, np.random.default_rng(0), 400_000
    level, rows = 0.0, []
    _, matrix, variances = oracles.chain(model)
    for x in returns - 0.05:
        rows.append(stats.t.pdf(x, 7, scale=np.sqrt(variances * np.exp(level) * 5 / 7)))
        level = 0.9 * level - 0.45 * np.tanh(x * np.exp(-level / 2) / 3.6)
    state, expected = rng.choice(8, paths, p=oracles.dense_filter(model, rows)[1][-1]), []
    for _ in range(6):
        state = (rng.random((paths, 1)) > matrix.cumsum(1)[state]).sum(1)
        expected.append(np.mean(variances[state] * np.exp(level)))
        level = 0.9 * level - 0.45 * np.tanh(np.sqrt(variances[state] * 5 / 7) * rng.standard_t(7, paths) / 3.6)
    forecast = result.forecast(6, paths=100_000)
    assert forecast.simulated
    np.testing.assert_allclose(forecast.variance.iloc[0], expected, rtol=0.01)


@pytest.mark.fallback
def test_one_step_risk_is_the_mixtures_quantile_and_tail_mean(fitted, returns):
    _, matrix, variances = oracles.chain(fitted.model)
    weights = oracles.dense_filter(fitted.model, oracles.densities(fitted.model, returns))[1][-1] @ matrix
    normal = stats.norm(scale=np.sqrt(variances))
    var, shortfall = fitted.risk(0.025).loc[1]
    assert weights @ normal.cdf(-var) == pytest.approx(0.025, rel=1e-9)
    assert integrate.quad(lambda x: -x * weights @ normal.pdf(x), -np.inf, -var)[0] / 0.025 == pytest.approx(shortfall)


@pytest.mark.parametrize("extras", [{}, EXTRAS, ADAPTIVE])
@pytest.mark.slow
def test_var_has_its_nominal_coverage_and_pit_is_uniform(extras):
    result = evaluated(simulated(5, 8000, **extras), **extras)
    breaches = result.conditional_risk(0.05).breach
    assert stats.binomtest(int(breaches.sum()), 8000, 0.05).pvalue > 0.01
    assert stats.kstest(result.pit, "uniform").pvalue > 0.01
    assert breaches.equals((result.pit < 0.05).rename("breach"))


@pytest.mark.parametrize("extras", [{}, EXTRAS, ADAPTIVE])
def test_no_look_ahead(returns, extras):
    def known_in_advance(series):
        result = evaluated(series, **extras)
        ahead = result.forecast(4, start=0, paths=200).variance.shift()
        return pd.concat([result.conditional_volatility, result.conditional_risk().iloc[:, :2], ahead], axis=1)

    changed = returns.iloc[:400].copy()
    changed.iloc[300] = -25
    before, after = known_in_advance(returns.iloc[:400]), known_in_advance(changed)
    pd.testing.assert_frame_equal(before.iloc[:301], after.iloc[:301], check_exact=True)
    assert (after.iloc[301] > before.iloc[301]).all()


@pytest.mark.parametrize("extras", [EXTRAS, ADAPTIVE])
@given(cuts=st.lists(st.integers(1, 599), min_size=1, max_size=3, unique=True))
def test_updating_equals_filtering_the_whole_series(returns, extras, cuts):
    series = returns.iloc[:600].mask(np.arange(600) % 50 == 49)
    edges = [*sorted(cuts), 600]
    first = later = evaluated(series.iloc[: edges[0]], **extras)
    for start, stop in pairwise(edges):
        later = later.update(series.iloc[start:stop])
    whole = evaluated(series, **extras)
    assert (later.nobs, len(first.returns)) == (whole.nobs, edges[0])
    assert later.loglikelihood == pytest.approx(whole.loglikelihood, abs=1e-8)
    pd.testing.assert_frame_equal(later.forecast().variance, whole.forecast().variance, check_freq=False)
    pd.testing.assert_series_equal(later.conditional_volatility, whole.conditional_volatility, check_freq=False)


def test_an_update_filters_only_the_new_returns(returns, monkeypatch):
    from jaxmsm.inference import risk, variance

    result, steps = evaluated(returns).update([0.1]), []
    for module, name in ((variance, "_filter_block"), (risk, "_predicted")):
        run = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, run=run: steps.append(args[-1]) or run(*args))
    result.update([0.3, -0.2]).update(0.5).forecast()
    assert steps == [2, 1]


def test_bad_requests_name_the_cause(fitted, returns):
    requests = {
        "horizon must": lambda: fitted.forecast(0),
        "outside the series": lambda: fitted.forecast(start="2050-01-01"),
        "annualize is": lambda: fitted.forecast(annualize="yes"),
        "tail probability": lambda: fitted.risk(0.99),
        "raise paths": lambda: fitted.risk(1e-6, 2),
        "already runs to": lambda: fitted.update(returns.iloc[-5:]),
        "infinite": lambda: fitted.update([np.inf]),
    }
    for cause, request in requests.items():
        with pytest.raises(InputError, match=cause):
            request()


def test_results_are_float64_whatever_jax_is_set_to(fitted):
    assert not jax.config.jax_enable_x64
    assert fitted.log_scores.sum() == pytest.approx(fitted.loglikelihood, abs=1e-8)
    assert copy.deepcopy(fitted).risk().equals(pickle.loads(pickle.dumps(fitted)).risk())
    assert pickle.loads(pickle.dumps(fitted)).risk().equals(fitted.risk())
    assert fitted.smoothed_volatility.dtype == fitted.model.sigma.dtype == np.float64


def test_expected_shortfall_of_two_steps_matches_the_exact_mixture(fitted, returns):
    _, matrix, variances = oracles.chain(fitted.model)
    first = oracles.dense_filter(fitted.model, oracles.densities(fitted.model, returns))[1][-1] @ matrix
    weights, scales = (first[:, None] * matrix).ravel(), np.sqrt(variances[:, None] + variances).ravel()
    var = optimize.brentq(lambda x: weights @ stats.norm.cdf(-x / scales) - 0.025, 0, 50)
    shortfall = weights @ (scales * stats.norm.pdf(var / scales)) / 0.025
    np.testing.assert_allclose(fitted.risk(0.025, 2, paths=10**6).loc[2], [var, shortfall], rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"zeros": "missing"}])
def test_a_missing_return_is_neither_a_breach_nor_the_lack_of_one(returns, options):
    gaps = np.arange(1500) % 3 == 0
    table = evaluated(returns.mask(gaps, 0.0 if options else np.nan), **options).conditional_risk(0.05)
    breached = returns[~gaps] < -table.value_at_risk[~gaps]
    assert table.breach.isna().tolist() == gaps.tolist()
    assert table.breach.mean() == breached.mean()
    assert table[table.breach].index.equals(breached.index[breached])


@pytest.mark.parametrize("extras", [{}, EXTRAS, ADAPTIVE])
@pytest.mark.slow
def test_pit_draws_censored_zeros_uniformly_and_repeatably(extras):
    series = simulated(5, 6000, **extras)
    series = series.mask(series.abs() < 0.3, 0.0)
    result = evaluated(series, zeros="censor", tick=0.6, **extras)
    assert stats.kstest(result.pit, "uniform").pvalue > 0.01
    early = evaluated(series.iloc[:3000], zeros="censor", tick=0.6, **extras)
    np.testing.assert_allclose(early.pit, result.pit.iloc[:3000], atol=1e-12)
