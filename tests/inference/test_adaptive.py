"""Adaptive leverage with skewed innovations, against plain loops and simulation."""

import equinox as eqx
import jax
import numpy as np
import oracles
import pytest
from arch.univariate import SkewStudent
from conftest import ADAPTIVE, TRUTH, evaluated, simulated
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxmsm
from jaxmsm.errors import JaxmsmWarning
from jaxmsm.model.leverage import _sums_by_matmul, decayed_sums

SHAPE = [ADAPTIVE["nu"], ADAPTIVE["skew"]]


def advance(level, squares, count, shock, moved=True):
    z = shock * np.sqrt(count / squares) if moved and np.all(squares > 0) else 0
    return 0.9 * level - 0.36 * np.tanh(z / 3), 0.97 * squares + (shock**2 if moved else 0), 0.97 * count + moved


def density(x, variances):
    return np.exp(SkewStudent().loglikelihood(SHAPE, np.full(len(variances), x - 0.05), variances, individual=True))


def loop(model, returns):
    """Compute the log scores, the last filtered distribution and the last leverage state in a plain loop."""
    variances, memory, rows = oracles.chain(model)[2], (0.0, 0.0, 0.0), []
    for x in returns:
        rows.append(np.ones(8) if np.isnan(x) else density(x, variances * np.exp(memory[0])))
        memory = advance(*memory, x - 0.05, bool(abs(x) > 0))
    scores, filtered = oracles.dense_filter(model, rows)
    return scores, filtered[-1], memory


@pytest.mark.fallback
def test_scores_match_a_loop_through_gaps_zeros_and_a_crash(returns):
    series = returns.to_numpy()[:700].copy()
    series[[0, 40, 41]], series[[1, 300, 301]], series[500] = np.nan, 0, -30
    result = evaluated(series, **ADAPTIVE)
    scores = loop(result.model, series)[0]
    np.testing.assert_allclose(result.log_scores.fillna(0), scores, atol=1e-10)
    assert result.loglikelihood == pytest.approx(scores.sum(), abs=1e-8)


def test_the_gradient_matches_finite_differences(returns, x64):
    def loglik(p):
        shape = dict(zip(("mu", "nu", "skew", "lam", "theta"), p[4:], strict=True))
        return jaxmsm.loglik(jaxmsm.MSM.binomial(3, *p[:4], **shape, leverage="adaptive"), series)

    series = np.r_[np.nan, 0, returns[:600]]
    point = np.array([*TRUTH.values(), *list(ADAPTIVE.values())[:5]])
    expected = oracles.finite_differences(jax.jit(loglik), point, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(loglik))(point), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("length", [1, 255, 256, 9000])
@given(decay=st.floats(0, 1))
def test_decayed_sums_match_a_loop(length, decay):
    terms, expected = np.random.default_rng(0).normal(size=length), [0.7]
    for term in terms:
        expected.append(decay * expected[-1] + term)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(decayed_sums)(decay, np.float64(0.7), terms), expected, atol=1e-9)
        np.testing.assert_allclose(jax.jit(_sums_by_matmul)(np.float64(decay), np.r_[0.7, terms]), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("last", [0.3, -9.0])
def test_forecasts_and_risk_match_an_independent_simulation(returns, last):
    series, paths, rng = np.r_[returns[:500], last], 200_000, np.random.default_rng(0)
    result = evaluated(series, **ADAPTIVE)
    _, matrix, variances = oracles.chain(result.model)
    _, probs, memory = loop(result.model, series)
    state, expected, total, draw = rng.choice(8, paths, p=probs), [], 0, SkewStudent(seed=1).simulate(SHAPE)
    for _ in range(10):
        state = (rng.random((paths, 1)) > matrix.cumsum(1)[state]).sum(1)
        variance = variances[state] * np.exp(memory[0])
        shock = np.sqrt(variance) * draw(paths)
        memory, total = advance(*memory, shock), total + 0.05 + shock
        expected.append(variance.mean())
    forecast = result.forecast(10)
    assert not forecast.simulated
    np.testing.assert_allclose(forecast.variance.iloc[0], expected, rtol=0.03)
    worst = np.sort(total)[: paths // 50]
    np.testing.assert_allclose(result.risk(0.02, 10).loc[10], [-worst[-1], -worst.mean()], rtol=0.03)


@pytest.mark.parametrize("alpha", [0.001, 0.025, 0.46, 0.499])
def test_one_step_risk_does_not_assume_symmetry(returns, alpha):
    result = evaluated(returns[:300], **ADAPTIVE)
    _, matrix, variances = oracles.chain(result.model)
    _, probs, memory = loop(result.model, returns[:300])
    weights, variances = probs @ matrix, variances * np.exp(memory[0])
    var, shortfall = result.risk(alpha).loc[1]
    assert weights @ SkewStudent().cdf((-var - 0.05) / variances**0.5, SHAPE) == pytest.approx(alpha, rel=1e-8)
    tail = integrate.quad(lambda x: -x * weights @ density(x, variances), -np.inf, -var)[0]
    assert shortfall == pytest.approx(tail / alpha, rel=1e-6)


@pytest.mark.slow
def test_the_long_run_variance_is_near_that_of_a_long_simulation(x64):
    model = jaxmsm.MSM.binomial(3, **TRUTH | ADAPTIVE | {"b": 2.0, "lam": 0.25, "skew": 0.0})
    assert model.unconditional_variance > 1.1 * TRUTH["sigma"] ** 2
    variance = np.var(np.asarray(jaxmsm.simulate(model, 0, 2_000_000).returns))
    # From seed to seed, that variance moves by 0.6%.
    assert model.unconditional_variance == pytest.approx(variance, rel=0.02)


@pytest.mark.slow
def test_the_parameters_are_recovered():
    result = jaxmsm.fit(simulated(1, 6000, gamma_k=0.05, **ADAPTIVE), k=3, preset="forecast", prior=None)
    names = ["mu", "nu", "skew", "lam", "theta"]
    assert (result.status, result.prior) == ("converged", None)
    assert (abs(result.params[names] - [ADAPTIVE[name] for name in names]) < 3.5 * result.std_err[names]).all()


@pytest.mark.parametrize("shape", [{}, {"nu": 7.0}, {"nu": 7.0, "skew": -0.3}])
def test_parameters_that_name_no_form_of_leverage_are_flagged(shape):
    with pytest.warns(JaxmsmWarning, match="leverage='adaptive'"):
        model = jaxmsm.MSM.binomial(3, **TRUTH, **shape, lam=0.1, theta=0.9)
    assert eqx.tree_equal(model, jaxmsm.MSM.binomial(3, **TRUTH, **shape, lam=0.1, theta=0.9, leverage=True))
