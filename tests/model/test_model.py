import itertools

import jax
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmsm
from jaxmsm import MSM, metrics
from jaxmsm.errors import InputError

pytestmark = pytest.mark.usefixtures("x64")
GOOD = {"k": 3, "m0": 1.4, "sigma": 1.0, "b": 2.0, "gamma_k": 0.5}
RETURNS = np.random.default_rng(3).standard_t(5, 60)


@given(b=st.floats(1, 8), gamma_k=st.floats(1e-9, 0.999))
def test_both_anchors_give_the_same_cascade(b, gamma_k):
    gamma = MSM.binomial(5, 1.4, 1.0, b, gamma_k).gamma
    np.testing.assert_allclose(gamma, -np.expm1(np.log1p(-gamma_k) * b ** np.arange(-4.0, 1)), rtol=1e-12)
    np.testing.assert_allclose(MSM.binomial(5, 1.4, 1.0, b, gamma_1=gamma[0]).gamma, gamma, rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"k": 0}, "k must"),
        ({"k": 2.5}, "k must"),
        ({"m0": 2.0}, "m0 must"),
        ({"sigma": -1}, "sigma must"),
        ({"sigma": np.nan}, "sigma must"),
        ({"b": 0.5}, "b must"),
        ({"gamma_k": 1.5}, "gamma_k must"),
        ({"gamma_1": 0.1}, "exactly one"),
        ({"dist": "t"}, "needs nu"),
        ({"nu": 2}, "above 2"),
        ({"lam": 0.1}, "both lam"),
        ({"sigam": 1}, "no keyword 'sigam'. Did you mean 'sigma'"),
    ],
)
def test_invalid_parameters_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        MSM.binomial(**GOOD | change)


@pytest.mark.parametrize(("probs", "cause"), [([0.5, 0.6], "add up to 1"), ([1.0], "one entry"), ([0, 1], "positive")])
def test_invalid_probabilities_are_named(probs, cause):
    with pytest.raises(InputError, match=cause):
        MSM.from_rates([0.1], [0.5, 1.5], probs)


@pytest.mark.parametrize(("name", "value"), [("m0", 2.5), ("sigma", -1.0), ("b", 0.5), ("gamma_k", 1.5)])
def test_an_invalid_traced_parameter_gives_nan(name, value):
    assert np.isnan(jax.jit(lambda x: jaxmsm.loglik(MSM.binomial(**GOOD | {name: x}), RETURNS))(value))


def test_simulation_is_seeded_and_has_the_models_moments():
    model = MSM.from_rates([0.05, 0.6], [0.5, 1.0, 2.0], [0.5, 0.25, 0.25], sigma=2.0, mu=0.3)
    returns, states = jaxmsm.simulate(model, jax.random.key(0), 200_000)
    np.testing.assert_array_equal(returns, jaxmsm.simulate(model, 0, 200_000).returns)
    np.testing.assert_allclose(np.bincount(states[:, 1]) / len(states), model.probs, atol=0.01)
    changes = (states[1:] != states[:-1]).mean(0)
    np.testing.assert_allclose(changes, model.gamma * (1 - model.probs @ model.probs), rtol=0.04)
    assert stats.kstest((returns - 0.3) / (2 * np.sqrt(model.m[states].prod(1))), "norm").pvalue > 0.01


@pytest.mark.parametrize("nu", [None, 2.5, 7.0, 500.0])
def test_densities_match_scipy(nu):
    density = MSM.binomial(**GOOD, nu=nu).density
    reference = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    low, high = np.array([-1e-3, -0.5, -40.0, 1.0]), np.array([1e-3, 0.7, 35.0, 2.0])
    np.testing.assert_allclose(density.log_pdf(low), reference.logpdf(low), rtol=1e-10)
    np.testing.assert_allclose(density.mass(low, high), reference.cdf(high) - reference.cdf(low), rtol=1e-6)
    assert density.partial_mean(-1.5) == pytest.approx(integrate.quad(lambda z: z * reference.pdf(z), -np.inf, -1.5)[0])
    assert stats.kstest(density.sample(jax.random.key(0), (20_000,)), reference.cdf).pvalue > 0.01


@pytest.mark.parametrize("lam", [0.2, 0])
def test_leverage_and_censoring_match_a_plain_loop(lam):
    model = MSM.binomial(
        **GOOD | {"sigma": 1.3},
        mu=0.1,
        nu=6.0,
        tick=0.5,
        **({"lam": lam, "theta": 0.9, "leverage": True} if lam else {}),
    )
    returns = np.where(np.abs(RETURNS) < 0.25, 0, RETURNS)
    level, rows = 0.0, []
    for x in returns:
        reference = stats.t(6, 0.1, np.sqrt(oracles.chain(model)[2] * np.exp(level) * 4 / 6))
        rows.append(reference.pdf(x) if x else (reference.cdf(0.25) - reference.cdf(-0.25)) / 0.5)
        level = 0.9 * level - lam * 3 * np.tanh((x - 0.1) * np.exp(-level / 2) / 1.3 / 3)
    assert jaxmsm.loglik(model, returns) == pytest.approx(oracles.dense_filter(model, rows)[0].sum(), abs=1e-8)


@pytest.mark.parametrize("limit", [{"nu": 1e12}, {"lam": 0.0, "theta": 0.9, "leverage": True}, {"tick": 1e-6}])
def test_extensions_reduce_to_the_plain_model(limit):
    returns = np.append(RETURNS[1:], 0)
    plain = jaxmsm.loglik(MSM.binomial(**GOOD), returns)
    assert jaxmsm.loglik(MSM.binomial(**GOOD, **limit), returns) == pytest.approx(float(plain), abs=1e-8)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=6))
def test_orbit_distance_is_the_best_relabelling(pairs):
    first, second = np.array(pairs).T
    best = min((first != np.array(shuffled)).sum() for shuffled in itertools.permutations(second))
    assert metrics.orbit_distance(first, second) == best
    assert metrics.orbit_accuracy(first, second) == pytest.approx(1 - best / len(pairs))


def test_agreement_measures():
    assert metrics.hamming([[0, 1, 2], [0, 1, 1]], [0, 1, 1]).tolist() == [1, 0]
    assert metrics.map_agreement([[0, 1], [1, 0]], [0, 1]).tolist() == [True, False]
    assert metrics.total_variation([0.5, 0.5, 0], [0.25, 0.25, 0.5]) == 0.5
    assert metrics.marginal_l1([[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0.5, 0.5]]) == 0.5
    with pytest.raises(InputError, match="same model"):
        metrics.hamming([0, 1], [0])


def test_unconditional_variance_is_the_mean_over_all_states():
    model = MSM.multinomial(3, [0.5, 1.0, 2.0], [0.2, 0.5, 0.3], sigma=1.3, gamma_k=0.4)
    stationary, _, variances = oracles.chain(model)
    assert model.unconditional_variance == pytest.approx(stationary @ variances)


@pytest.mark.parametrize("extras", [{"lam": 0.2, "theta": 0.95}, {"lam": -0.3, "theta": 0.5, "nu": 8.0}])
@pytest.mark.sweep
def test_unconditional_variance_includes_leverage(extras):
    def variance(m0):
        return MSM.binomial(2, m0, 1.0, 3.0, 0.3, **extras, leverage=True).unconditional_variance

    simulated = jaxmsm.simulate(
        MSM.binomial(2, 1.4, 1.0, 3.0, 0.3, **extras, leverage=True), 0, 3_000_000
    ).returns.var()
    assert variance(1.4) == pytest.approx(float(simulated), rel=0.012)
    assert variance(1.4) > 1.03
    assert jax.jit(jax.grad(variance))(1.4) == pytest.approx(
        float(variance(1.4001) - variance(1.3999)) / 2e-4, rel=1e-4
    )
