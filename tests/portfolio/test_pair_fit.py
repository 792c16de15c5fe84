import pickle

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from conftest import percent_returns
from scipy import optimize, stats
from test_pair_model import chain, pair

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.portfolio.result import parts_of

TRUTH = np.array([1.6, 1.45, 0.8, 1.3, 4.0, 0.3, -0.4, 0.7, 0.3])


@pytest.fixture(scope="module")
def data():
    with jax.enable_x64(True):
        values = np.array(jaxmsm.simulate(pair(2, TRUTH), 1, 3000).returns)
    values[[7, 90], [0, 1]] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2000-01-03", periods=3000), ["a", "b"])


@pytest.fixture(scope="module")
def joint(data):
    return jaxmsm.fit_bivariate(data, k=2)


def test_the_joint_maximum_recovers_the_truth_with_honest_errors(joint, data, x64):
    assert joint.status == "converged"
    assert np.abs((joint.params - TRUTH) / joint.std_err).max() < 3.5
    loglik = jax.jit(lambda point: jaxmsm.loglik(pair(2, point), data))
    point, gradient = joint.params.to_numpy(), jax.jit(jax.grad(loglik))
    assert [loglik(point), joint.log_scores.sum()] == pytest.approx([joint.loglikelihood] * 2, rel=1e-10)
    assert np.abs(gradient(point) * joint.std_err.to_numpy()).max() < 0.02
    classic = np.sqrt(np.diag(np.linalg.inv(-oracles.finite_differences(gradient, point))))
    np.testing.assert_allclose(jaxmsm.fit_bivariate(data, 2, cov_type="classic").std_err, classic, rtol=0.01)
    np.testing.assert_allclose(joint.std_err, classic, rtol=0.35)


def test_two_steps_maximise_the_series_own_likelihoods_first(joint, data, x64):
    result = jaxmsm.fit_bivariate(data, 2, two_step=True)

    def own(p):
        return sum(jaxmsm.loglik(jaxmsm.MSM.binomial(2, *p[np.r_[n, n + 2, 4, 5]]), data.iloc[:, n]) for n in (0, 1))

    slopes = oracles.finite_differences(own, result.params.to_numpy()[:6])
    assert np.abs(slopes * result.std_err.iloc[:6]).max() < 0.02
    assert joint.loglikelihood - 10 < result.loglikelihood < joint.loglikelihood
    assert "two steps" in result.summary()


def test_the_r_packages_example(shared):
    prices = pd.read_csv(shared / "data" / "fx_1973_2002.csv", index_col=0)
    returns = np.vstack([[-0.24, 0.27], percent_returns(prices[["JPY", "GBP"]]).iloc[:1999].round(2)])
    published = [1.8678, 1.8298, 0.5304, 0.4571, 13.4536, 0.3226, -0.2310, 0.3942, 0.7134]
    result = jaxmsm.fit_bivariate(returns, 2, two_step=True)
    # That package starts its filter from the uniform distribution, which moves the last two.
    np.testing.assert_allclose(result.params[:7], published[:7], rtol=0.005)
    np.testing.assert_allclose(result.params[7:], published[7:], atol=0.03)
    held = jaxmsm.fit_bivariate(returns, 2, fixed=dict(zip(result.params.index, published, strict=True)))
    assert (held.status, held.loglikelihood) == ("evaluated", pytest.approx(-1599.734010, abs=1e-5))
    assert jaxmsm.fit_bivariate(returns, 2).loglikelihood > result.loglikelihood


def test_risk_equals_the_mixture_and_brute_force(joint, data):
    _, matrix, covariances = chain(2, joint.params.to_numpy())
    distribution = np.asarray(parts_of(joint)[0].path.ending.state.belief) @ matrix
    np.testing.assert_allclose(joint.covariance(), np.tensordot(distribution, covariances, 1), rtol=1e-9)
    scales = np.sqrt(covariances[:, 1, 1])
    quantile = optimize.brentq(lambda x: distribution @ stats.norm.cdf(x / scales) - 0.01, -50, 0)
    assert joint.risk({"a": 0, "b": 1}).value_at_risk[1] == pytest.approx(-100 * np.expm1(quantile / 100), rel=0.003)
    rng, weights, total = np.random.default_rng(0), np.array([1.5, -0.5]), 0
    states, found = (
        rng.choice(16, 400_000, p=np.asarray(parts_of(joint)[0].path.ending.state.belief)),
        joint.risk(weights, horizon=3),
    )
    for horizon in (1, 2, 3):
        states = (rng.random(len(states))[:, None] > matrix.cumsum(1)[states, :-1]).sum(1)
        total = total + (np.linalg.cholesky(covariances)[states] @ rng.normal(size=(len(states), 2, 1)))[..., 0]
        worst = np.sort(100 * np.expm1(total / 100) @ weights)[:4000]
        np.testing.assert_allclose(found.loc[horizon], [-worst[-1], -worst.mean()], rtol=0.025)
    np.testing.assert_allclose(joint.contributions(weights, horizon=3).sum(), found.loc[3])
    assert 0.005 < joint.conditional_risk(weights).breach.mean() < 0.016


def test_an_update_continues_the_paths_and_survives_saving(joint, data, tmp_path):
    early = jaxmsm.fit_bivariate(data.iloc[:-2], 2, fixed=joint.params)
    eve = early.update(data.iloc[-2])
    eve.save(tmp_path / "pair.json")
    later = pickle.loads(pickle.dumps(jaxmsm.load(tmp_path / "pair.json"))).update(data.iloc[-5:, ::-1])
    pd.testing.assert_frame_equal(later.conditional_covariance, joint.conditional_covariance, check_freq=False)
    assert later.loglikelihood == pytest.approx(joint.loglikelihood)
    weights = {"b": 0.3, "a": 0.7}
    np.testing.assert_allclose(
        joint.conditional_risk(weights).iloc[-1, :2].astype(float), eve.risk(weights).loc[1], 2e-3
    )
    np.testing.assert_allclose(joint.conditional_hedge_ratios.iloc[-1], eve.hedge_ratios())
    assert joint.conditional_correlation.iloc[-1] == pytest.approx(eve.correlation().iloc[0, 1])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda x: x.assign(c=x.a), {}, "two series; got 3"),
        (lambda x: x, {"k": 9}, "limit is k = 8"),
        (lambda x: x.assign(b=0.0), {}, "b: returns is constant"),
        (lambda x: x.assign(b=2 * x.a), {}, "move as one"),
        (lambda x: x.iloc[::-1], {}, "newest|order"),
        (lambda x: {"a": x.a.iloc[:1000], "b": x.b.iloc[1000:]}, {}, "shares 0 dates"),
        (lambda x: x, {"fixed": {"m0": 1.4}}, "m0_a"),
    ],
)
def test_bad_input_names_its_cause(data, change, options, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.fit_bivariate(change(data), **{"k": 2} | options)
