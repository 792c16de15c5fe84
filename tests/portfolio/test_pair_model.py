"""The bivariate model in JAX, against the published formulas in plain NumPy."""

import itertools
from functools import reduce

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from conftest import percent_returns
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmsm
from jaxmsm import MSM, BivariateMSM
from jaxmsm.errors import InputError
from jaxmsm.portfolio.pair_model import covariances_ahead, track_pair

pytestmark = pytest.mark.usefixtures("x64")

POINT = np.array([1.5, 1.35, 0.8, 1.3, 4.0, 0.5, -0.4, 0.6, 0.7])
SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
RETURNS = np.array([[0.3, -1.0], [np.nan, 2.5], [-2.0, 1.1], [0.1, np.nan]])


def pair(k, point):
    return BivariateMSM(k, point[:2], point[2:4], *point[4:])


def chain(k, point):
    """The stationary distribution, the full matrix, and each state's covariance."""
    b, fastest, rho, arrivals, rho_m = point[4:]
    z, distributions, matrices = SIGNS.prod(1), [], []
    for rate in 1 - (1 - fastest) ** (b ** np.arange(1.0 - k, 1)):
        w = arrivals + (1 - arrivals) * rate
        distributions.append((1 + z * rho_m * w / (2 - w)) / 4)
        alike = np.outer((1 - 2 * rate + rate * w) * z + rate * w * rho_m, z)
        matrices.append((1 + (1 - rate) * SIGNS @ SIGNS.T + alike) / 4)
    states = np.array(list(itertools.product(range(4), repeat=k)))
    scales = point[2:4] * np.sqrt((1 + SIGNS[states] * (point[:2] - 1)).prod(1))
    covariances = scales[:, :, None] * scales[:, None] * np.array([[1, rho], [rho, 1]])
    return reduce(np.kron, distributions), reduce(np.kron, matrices), covariances


def enumerated(k, point, returns):
    distribution, matrix, covariances = chain(k, point)
    density = np.array(
        [
            [stats.multivariate_normal.pdf(x[seen], cov=cov[np.ix_(seen, seen)]) for cov in covariances]
            for x, seen in zip(returns, np.isfinite(returns), strict=True)
        ]
    )
    paths = np.indices([len(distribution)] * len(returns)).reshape(len(returns), -1).T
    weights = distribution[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * density[np.arange(len(returns)), paths].prod(1)
    return np.log(weights.sum()), np.array([np.bincount(step, weights) for step in paths.T]) / weights.sum()


@pytest.mark.fallback
@given(
    rate=st.floats(0.01, 0.99),
    rho=st.floats(-0.95, 0.95),
    arrivals=st.sampled_from([0.0, 1.0]) | st.floats(0, 1),
    rho_m=st.sampled_from([-1.0, 1.0]) | st.floats(-1, 1),
)
def test_filter_smoother_and_forecasts_equal_enumeration(rate, rho, arrivals, rho_m):
    point = np.r_[POINT[:5], rate, rho, arrivals, rho_m]
    model, (total, distributions), (_, matrix, covariances) = (
        pair(2, point),
        enumerated(2, point, RETURNS),
        chain(2, point),
    )
    steps, smoothed = jaxmsm.filter(model, RETURNS), jaxmsm.smooth(model, RETURNS)
    assert [jaxmsm.loglik(model, RETURNS), steps.loglik.sum()] == pytest.approx([total, total], rel=1e-10)
    expected = np.tensordot(distributions, covariances, 1)
    np.testing.assert_allclose(smoothed.covariance, expected, atol=1e-9)
    np.testing.assert_allclose(smoothed.marginals[:, 0], distributions.reshape(-1, 4, 4).sum(2), atol=1e-9)
    np.testing.assert_allclose(steps.filtered_covariance[-1], expected[-1], atol=1e-9)
    ahead = [np.tensordot(distributions[-1] @ np.linalg.matrix_power(matrix, h), covariances, 1) for h in (1, 2, 3)]
    np.testing.assert_allclose(covariances_ahead(track_pair(model, RETURNS).ending, 3), ahead, atol=1e-9)


def test_published_transition_and_independent_series():
    model = pair(1, np.r_[POINT[:5], 0.3, 0.0, 0.4, 0.5])
    np.testing.assert_allclose(model.transitions[0, 1], [0.12825, 0.72175, 0.02175, 0.12825])
    assert model.probs[0, 0] == pytest.approx(0.301056, abs=1e-6)
    alone = [jaxmsm.loglik(MSM.binomial(3, *POINT[[n, n + 2, 4, 5]]), RETURNS[:, n]) for n in (0, 1)]
    assert jaxmsm.loglik(pair(3, np.r_[POINT[:6], 0, 0, 0]), RETURNS) == pytest.approx(float(sum(alone)), rel=1e-12)


@pytest.mark.slow
def test_reference_likelihoods_and_forecasts(shared):
    prices = pd.read_csv(shared / "data" / "fx_1973_2002.csv", index_col=0)
    for row in pd.read_csv(shared / "reference" / "loglik_bivariate.csv").itertuples(index=False):
        returns = percent_returns(prices[list(row[:2])]).iloc[: row.first_n]
        model = pair(row.k, np.array(row[4:13]))
        assert jaxmsm.loglik(model, returns) == pytest.approx(row.exact, abs=1e-6)
        ahead = covariances_ahead(track_pair(model, returns.to_numpy()).ending, 1)[0]
        assert np.asarray(ahead)[[0, 1, 0], [0, 1, 1]] == pytest.approx(row[-3:], abs=1e-6)


def test_derivatives_under_jit_and_vmap_equal_finite_differences():
    returns = np.array(jaxmsm.simulate(pair(3, POINT), 0, 80).returns)
    returns[5, 0] = returns[9] = np.nan
    loglik = jax.jit(lambda point: jaxmsm.loglik(pair(3, point), returns))
    points = np.array([POINT, POINT * 0.9])
    expected = [oracles.finite_differences(loglik, point) for point in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loglik)))(points), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(loglik)(POINT), expected[0], rtol=1e-6, atol=1e-7)


def test_simulation_follows_the_chain():
    point = np.r_[POINT[:4], 2.0, POINT[5:]]
    (distribution, matrix, covariances), (returns, states) = (
        chain(2, point),
        jaxmsm.simulate(pair(2, point), 0, 200_000),
    )
    codes = np.asarray(states) @ [4, 1]
    moves = np.bincount(16 * codes[:-1] + codes[1:], minlength=256).reshape(16, 16) / len(codes)
    np.testing.assert_allclose(moves, distribution[:, None] * matrix, atol=0.003)
    np.testing.assert_allclose(np.cov(np.asarray(returns).T), np.tensordot(distribution, covariances, 1), rtol=0.03)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: jaxmsm.loglik(pair(9, POINT), RETURNS), "limit is k = 8"),
        (lambda: jaxmsm.loglik(pair(2, POINT), RETURNS.T), r"shape \(T, 2\)"),
        (lambda: jaxmsm.loglik(pair(2, POINT), RETURNS, "nested"), "auto, exact"),
        (lambda: BivariateMSM(2, 1.5, (1, 1), 2.0, 0.5), "two numbers"),
        (lambda: pair(2, np.r_[POINT[:6], 1.0, 0, 0]), "rho"),
        (lambda: pair(2, np.r_[POINT[:7], 1.2, 0]), "arrivals"),
    ],
)
def test_bad_input_names_its_cause(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
