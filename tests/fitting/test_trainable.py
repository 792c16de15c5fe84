"""Training and whole fits in pure JAX, in its default float32, against `fit`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import ADAPTIVE, TRUTH, simulated
from hypothesis import given
from hypothesis import strategies as st
from own_terms import Event, Recurrent, events

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.model.parameters import in_range

KINDS = [
    {"preset": "forecast", "fixed": {"b": 3.0}},
    {"D": 3, "probs": "free", "leverage": True, "fixed": {"gamma_1": 0.001}},
    {"lags": 2, "dist": "t", "realized": True, "fixed": {"sigma": 2.0}},
]


@jax.jit
def moved_to(net, values):
    leaves, structure = jax.tree.flatten(net)
    net = jax.tree.unflatten(structure, values[: len(leaves)])
    return in_range(net.model), net.params, net.log_prior()


@given(st.sampled_from(KINDS), st.lists(st.floats(-(2.0**100), 2.0**100, width=32), min_size=16, max_size=16))
def test_any_leaves_give_a_valid_model_with_the_same_fixed_values(kind, values):
    is_valid, params, log_prior = moved_to(jaxmsm.Trainable(8, **kind), np.float32(values))
    assert is_valid
    assert np.isfinite(log_prior)
    assert {name: params[name] for name in kind["fixed"]} == kind["fixed"]


@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_its_leaves_are_the_free_parameters_and_it_starts_where_it_is_told(scale):
    start = TRUTH | ADAPTIVE | {"sigma": 1.2 * scale, "mu": 0.05 * scale, "event.effect": 0.4}
    del start["leverage"]
    net = jaxmsm.Trainable(3, preset="forecast", start=start, fixed={"nu": 5.0}, factors=[Event(0.0)])
    assert net.params == pytest.approx(start | {"nu": 5.0}, rel=1e-5)
    assert len(jax.tree.leaves(net)) == len(start) - 1
    assert net.model.factors[0].effect == pytest.approx(0.4)


def test_equal_rates_stay_known_under_jit():
    net, returns = jaxmsm.Trainable(3, fixed={"b": 1.0}), simulated(0, 60)
    found = jax.jit(lambda net: jaxmsm.loglik(net.model, returns, "grouped"))(net)
    np.testing.assert_allclose(found, jaxmsm.loglik(net.model, returns, "exact"), rtol=1e-5)


def test_float32_keeps_the_slower_rates_when_gamma_k_rounds_to_one():
    net = jaxmsm.Trainable(3, start={"b": 4.0, "gamma_k": -np.expm1(-18.0)})
    np.testing.assert_allclose(net.model.gamma, -np.expm1(-18 / np.array([16, 4, 1])), rtol=1e-5)


@pytest.mark.parametrize(("options", "method"), [({}, "sector"), ({"preset": "forecast"}, "auto")])
def test_a_plain_adam_loop_reaches_the_mode(options, method):
    returns, optimizer = simulated(0, **ADAPTIVE), optax.adam(0.03)

    @eqx.filter_jit
    def train(net, state):
        gradient = eqx.filter_grad(lambda net: -jaxmsm.loglik(net.model, returns, method) - net.log_prior())(net)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(net, updates), state

    net = jaxmsm.Trainable(3, **options)
    state = optimizer.init(net)
    for _ in range(400):
        net, state = train(net, state)
    mode = jaxmsm.fit(returns, 3, method=method, starts={name: float(x) for name, x in net.params.items()}, **options)
    assert jaxmsm.loglik(net.model, returns, method) == pytest.approx(mode.loglikelihood, abs=0.3)


@pytest.mark.slow
def test_a_mapped_fit_finds_fits_maxima_through_padding_and_units():
    panel = np.array([simulated(seed, 1000, mu=0.1) for seed in range(4)]) * [[1], [0.01], [100], [np.nan]]
    panel[1, 700:] = np.nan
    options = {"mean": "constant", "prior": "default", "fixed": {"b": 5.0}}
    found = jax.jit(jax.vmap(lambda x: jaxmsm.maximize(jaxmsm.Trainable(3, **options), x)))(panel)
    fits = jaxmsm.fit_many(panel[:3].T, 3, **options).to_frame()
    assert found.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(found.loglik, [*fits.loglikelihood, np.nan], atol=0.02)
    np.testing.assert_allclose(found.trainable.params["sigma"], [*fits.sigma, np.nan], rtol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_fit_has_the_derivative_of_its_estimates_and_takes_optax():
    returns, inputs = np.append(simulated(1, 299, k=1), np.nan), events(300)
    net, direction = jaxmsm.Trainable(1, factors=[Event(0.0)], fixed={"gamma_k": 0.3}), np.cos(np.arange(300.0))

    @jax.jit
    def effect(size):
        found = jaxmsm.maximize(net, returns + size * direction, starts=1, inputs=inputs)
        return found.trainable.params["event.effect"]

    assert jax.grad(effect)(0.0) == pytest.approx(float(effect(0.02) - effect(-0.02)) / 0.04, rel=0.05)
    found = jaxmsm.maximize(net, returns, optimizer=optax.adam(0.05), starts=2, inputs=inputs)
    assert found.converged
    assert found.trainable.params["event.effect"] == pytest.approx(float(effect(0.0)), abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmsm.Trainable(start={"m0": 2.5}), "m0 must"),
        (lambda: jaxmsm.Trainable(start={"nu": 5.0}), "start names nu"),
        (lambda: jaxmsm.Trainable(fixed={"gamma_1": "1/T"}), "as a number"),
        (lambda: jaxmsm.maximize(jaxmsm.Trainable(), jnp.ones(100)), "constant"),
        (lambda: jaxmsm.maximize(jaxmsm.Trainable(), simulated(0), optimizer="grid"), "needs fit"),
        (lambda: jaxmsm.maximize(jaxmsm.Trainable().model, simulated(0)), "Trainable"),
        (lambda: jaxmsm.maximize(jaxmsm.Trainable(factors=[Recurrent(20)]), simulated(0)), "with Optax"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
