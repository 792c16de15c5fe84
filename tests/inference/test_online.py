"""One return at a time, against whole series, fits' results and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ADAPTIVE, TRUTH, simulated
from own_terms import Event, Momentum, events
from scipy import integrate

import jaxmsm
from jaxmsm.errors import InputError

pytestmark = pytest.mark.usefixtures("x64")


def model_with(*factors, **changes):
    return jaxmsm.MSM.binomial(3, **TRUTH | ADAPTIVE | changes, factors=factors)


@pytest.mark.parametrize("method", ["nested", "sector"])
def test_a_scan_of_steps_equals_the_filter(method):
    model, inputs = model_with(Momentum(-0.5), Event(1.0), tick=0.01), events(60)
    returns = np.array(simulated(0, 60))
    returns[[5, 9]] = np.nan, 0

    def advance(state, row):
        mixture = jaxmsm.predict(model, state, row[1])
        state, score = jaxmsm.step(model, state, *row)
        return state, (score, mixture.variance)

    last, (scores, variances) = jax.lax.scan(advance, jaxmsm.initial_state(model, method), (returns, inputs))
    whole = jaxmsm.filter(model, returns, method, inputs)
    np.testing.assert_allclose([scores, variances], [whole.loglik, whole.variance], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(whole.predictive.variance, variances, rtol=1e-9)
    np.testing.assert_allclose(whole.predictive.log_prob(returns)[10:], scores[10:], rtol=1e-9)
    for found, expected in zip(*map(jax.tree.leaves, (last, whole.state)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("leverage", ["adaptive", True])
def test_predict_and_variance_ahead_match_a_fit_result(leverage):
    model, returns = model_with(leverage=leverage), simulated(1, 300)
    state, result = jaxmsm.filter(model, returns).state, jaxmsm.evaluate(model, returns)
    mixture = jaxmsm.predict(model, state)
    np.testing.assert_allclose(
        [mixture.value_at_risk(0.01), mixture.expected_shortfall(0.01)], result.risk(0.01).iloc[0]
    )
    np.testing.assert_allclose(jaxmsm.variance_ahead(model, state, 5), result.forecast(5).variance.iloc[0])

    density = jax.jit(lambda x: jnp.exp(mixture.log_prob(x)))
    limit = float(mixture.quantile(0.01))
    assert integrate.quad(density, -np.inf, limit)[0] == pytest.approx(0.01)
    assert integrate.quad(lambda x: -x * density(x), -np.inf, limit)[0] / 0.01 == pytest.approx(
        result.risk().iloc[0, 1]
    )


@pytest.mark.slow
def test_gradients_of_risk_match_finite_differences():
    names = ("m0", "sigma", "b", "mu", "nu", "skew", "lam")

    @jax.jit
    def risk(values):
        model = model_with(**dict(zip(names, values, strict=True)))
        mixture = jaxmsm.predict(model, jaxmsm.step(model, jaxmsm.initial_state(model), -2.5)[0])
        return jnp.stack([mixture.value_at_risk(0.01), mixture.expected_shortfall(0.025)])

    point, steps = np.array([(TRUTH | ADAPTIVE)[name] for name in names]), 1e-5 * np.eye(len(names))
    differences = np.array([risk(point + step) - risk(point - step) for step in steps]).T / 2e-5
    np.testing.assert_allclose(jax.jacrev(risk)(point), differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (lambda model: model.gamma, [0.1, 0.2, 1.5]),
        (lambda model: model.gamma, [-0.01, 0.2, 0.5]),
        (lambda model: model.probs, [1.1, -0.1]),
        (lambda model: model.density.skew, 1.2),
        (lambda model: model.leverage.theta, 1.01),
    ],
)
def test_a_parameter_that_is_moved_out_of_its_range_gives_nan(where, value):
    moved = eqx.tree_at(where, model_with(), jnp.asarray(value))
    assert np.isnan(jaxmsm.loglik(moved, simulated(0, 60)))
    with pytest.raises(InputError, match="outside its range"):
        jaxmsm.evaluate(moved, simulated(0, 60))


def test_a_state_of_another_model_is_refused():
    with pytest.raises(InputError, match="another shape"):
        jaxmsm.step(model_with(Momentum(0.1)), jaxmsm.initial_state(model_with()), 0.1)
