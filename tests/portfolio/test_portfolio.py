import json

import numpy as np
import pandas as pd
import pytest
from conftest import correlated_panel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmsm
from jaxmsm.errors import DataWarning, InputError
from jaxmsm.portfolio.copula import Copula, fit_copula, normalised, shrunk_target

WEIGHTS = {"c": -0.4, "a": 0.9, "b": 0.5}


@pytest.fixture(scope="module")
def panel():
    return correlated_panel()


@pytest.fixture(scope="module")
def portfolio(panel):
    return jaxmsm.fit_portfolio(panel.iloc[:-100], k=3)


def dcc_draws(copula, count, rng):
    state, rows, densities, nu = copula.target, [], [], copula.nu
    for _ in range(count):
        distribution = stats.multivariate_t(shape=normalised(state), df=nu)
        rows.append(x := distribution.rvs(random_state=rng))
        densities.append(distribution.logpdf(x) - stats.t.logpdf(x, nu).sum())
        state = (1 - copula.a - copula.b) * copula.target + copula.a * np.outer(x, x) * (1 - 2 / nu) + copula.b * state
    return stats.t.cdf(rows, nu), densities


def test_the_copula_equals_scipy_and_is_recovered():
    truth = Copula(0.04, 0.93, 6.0, 0.5 + 0.5 * np.eye(4))
    pits, densities = dcc_draws(truth, 2500, np.random.default_rng(0))
    np.testing.assert_allclose(truth.log_densities(pits), densities, atol=1e-5)
    found, converged = fit_copula(pits)
    assert converged
    assert (found.a, found.b, found.nu) == (
        pytest.approx(0.04, 0.25),
        pytest.approx(0.93, 0.02),
        pytest.approx(6, 0.15),
    )
    assert fit_copula(pits[:, ::-1])[0].a == pytest.approx(found.a, rel=1e-3)
    still, gapped = Copula(0, 0, 6.0, truth.target), pits[:20] * [1, np.nan, 1, 1]
    np.testing.assert_allclose(
        still.log_densities(gapped), Copula(0, 0, 6.0, truth.target[1:, 1:]).log_densities(gapped[:, [0, 2, 3]])
    )


@given(dates=st.integers(3, 60), assets=st.integers(2, 80), gaps=st.floats(0, 0.7), seed=st.integers(0, 99))
def test_the_target_is_a_correlation_matrix_whatever_the_shape(dates, assets, gaps, seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(dates, 1)) + rng.normal(size=(dates, assets))
    scores[:, -1] = scores[:, 0]
    target = shrunk_target(np.where(rng.random(scores.shape) < gaps, np.nan, scores))
    np.testing.assert_allclose(np.diag(target), 1)
    assert np.linalg.eigvalsh(target).min() > 1e-6


def test_with_more_assets_than_dates_the_target_still_finds_a_safe_portfolio():
    rng = np.random.default_rng(0)
    loadings = rng.normal([0.6, 0], [0.15, 0.3], (120, 2))
    truth = normalised(loadings @ loadings.T + 0.5 * np.eye(120))
    scores = rng.multivariate_normal(np.zeros(120), truth, 60)
    safest = [np.linalg.solve(matrix, np.ones(120)) for matrix in (truth, shrunk_target(scores), np.eye(120))]
    best, ours, equal = (weights @ truth @ weights / weights.sum() ** 2 for weights in safest)
    assert best < ours < equal / 2


def test_one_asset_has_its_own_risk_as_a_simple_return(portfolio):
    found, own = portfolio.risk({"a": 1, "b": 0, "c": 0}, horizon=5), portfolio.margins["a"].risk(horizon=5)
    np.testing.assert_allclose(found.value_at_risk, -100 * np.expm1(-own.value_at_risk / 100), rtol=0.03)
    assert found.value_at_risk[1] == pytest.approx(-100 * np.expm1(-own.value_at_risk[1] / 100), rel=2e-4)
    variances = [fit.forecast(5).cumulative_variance.iloc[0, -1] for fit in portfolio.margins.values()]
    np.testing.assert_allclose(np.diag(portfolio.covariance(5)), variances)
    assert np.linalg.eigvalsh(portfolio.covariance(5)).min() > 0
    assert list(portfolio.covariance().index) == list(portfolio.covariance()) == ["a", "b", "c"]


def test_risk_and_contributions_equal_brute_force(portfolio):
    count, nu = 500_000, portfolio.params.nu
    ranks = stats.t.cdf(stats.multivariate_t(shape=portfolio.correlation(), df=nu).rvs(count, random_state=0), nu)
    draws = [np.sort(fit.simulate(1, count, seed)["h.1"]) for seed, fit in enumerate(portfolio.margins.values())]
    returns = np.column_stack([own[(count * rank).astype(int)] for own, rank in zip(draws, ranks.T, strict=True)])
    gains = 100 * np.expm1(returns / 100) * [WEIGHTS[name] for name in portfolio.assets]
    worst = gains[np.argsort(gains.sum(1))[: count // 100]]
    risk, parts = portfolio.risk(WEIGHTS).loc[1], portfolio.contributions(WEIGHTS)
    np.testing.assert_allclose(risk, [-worst[-1].sum(), -worst.sum(1).mean()], rtol=0.02)
    np.testing.assert_allclose(parts.expected_shortfall, -worst.mean(0), atol=0.02 * risk.expected_shortfall)
    np.testing.assert_allclose(parts.sum(), risk)


@pytest.mark.slow
def test_updates_never_look_ahead_and_survive_saving(portfolio, panel, tmp_path):
    portfolio.update(panel.iloc[-100:-1]).save(tmp_path / "portfolio.json")
    eve = jaxmsm.load(tmp_path / "portfolio.json")
    whole, crashed = eve.update(panel.iloc[-3:, ::-1]), eve.update(panel.iloc[-1] - 8)
    pd.testing.assert_series_equal(whole.log_scores, portfolio.update(panel.iloc[-100:]).log_scores, check_freq=False)
    np.testing.assert_allclose(whole.log_scores.iloc[:-100], portfolio.log_scores)
    history, other = (each.conditional_risk(WEIGHTS) for each in (whole, crashed))
    pd.testing.assert_frame_equal(history.iloc[:, :2], other.iloc[:, :2], check_freq=False)
    np.testing.assert_allclose(history.iloc[-1, :2].astype(float), eve.risk(WEIGHTS).loc[1], rtol=0.02)
    assert other.breach.iloc[-1]
    assert 0.003 < history.breach.mean() < 0.02
    document = json.loads((tmp_path / "portfolio.json").read_text())
    document["portfolio"]["target"][0][1] = 3
    (tmp_path / "portfolio.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        jaxmsm.load(tmp_path / "portfolio.json")


def test_fractions_give_the_same_risk(portfolio, panel):
    small = jaxmsm.fit_portfolio(panel.iloc[:-100] / 100, k=3)
    np.testing.assert_allclose(100 * small.risk(WEIGHTS), portfolio.risk(WEIGHTS), rtol=1e-3)


def test_ragged_assets_lose_nothing_and_failed_ones_are_refused(panel):
    members = {
        "a": panel.a.iloc[400:],
        "b": panel.b.iloc[:-50],
        "c": panel.c.drop(panel.index[::17]),
        "d": panel.a * 0 + 5,
    }
    with pytest.warns(DataWarning, match="d could not be fitted"):
        portfolio = jaxmsm.fit_portfolio(members, k=3)
    assert portfolio.returns.count().tolist() == [len(members[name]) for name in "abc"]
    assert portfolio.log_scores.notna().all()
    assert portfolio.log_scores.iloc[17] == pytest.approx(portfolio.margins["b"].log_scores.iloc[17])
    assert portfolio.correlation().loc["a", "c"] > 0.3
    history = portfolio.conditional_risk(WEIGHTS)
    assert history.value_at_risk.isna().tolist() == [True] * 400 + [False] * (len(panel) - 400)
    assert history.breach.isna().equals(portfolio.returns.isna().any(axis=1))
    with pytest.warns(DataWarning, match="returns of b stop"):
        portfolio.risk(WEIGHTS | {"d": 0})
    with pytest.raises(InputError, match=r"depends on d.*constant"):
        portfolio.risk(WEIGHTS | {"d": 0.1})


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (WEIGHTS | {"z": 0}, "name z"),
        ({"a": 1}, "lack b, c"),
        ([0.5, 0.5], "one for each"),
        (WEIGHTS | {"a": np.nan}, "finite"),
        (pd.Series(1.0, list("abca")), "a twice"),
        ([0, 0, 0], "Every weight is zero"),
    ],
)
def test_bad_weights_name_their_cause(portfolio, weights, cause):
    with pytest.raises(InputError, match=cause):
        portfolio.risk(weights)
