"""Test the public functions on the CUDA kernels: a GPU's if JAX has one, or else under JAXMSM_BACKEND=cuda-emulated."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from conftest import simulated
from own_terms import Event, Momentum, TwoHumps, events

import jaxmsm
from jaxmsm import MSM, Trainable

pytestmark = pytest.mark.cuda


@pytest.fixture(autouse=True)
def _needs_the_kernels():
    if not re.search(r"^cuda-emulated|cuda \(\w+\) on the GPU", jaxmsm.backend()):
        pytest.skip("needs a GPU, or JAXMSM_BACKEND=cuda-emulated")


def kernel_precisions(function, *arguments):
    """Find the precisions in which a function's program calls a CUDA kernel."""
    calls = re.findall(r"custom_call @jaxmsm_cuda.*", jax.jit(function).lower(*arguments).as_text())
    return {re.findall(r"x(f\d\d)>", call)[-1] for call in calls}


def panel(count=5, steps=120):
    returns = np.random.default_rng(0).standard_t(4, (count, steps)).round(1)
    returns[1::5, 70:] = returns[2::5] = returns[3::5, ::7] = np.nan
    returns[::5, 50] = -22
    return returns


MODELS = {
    "plain": {},
    "preset": {"preset": "forecast"},
    "fixed leverage": {"leverage": True, "dist": "t", "mean": "constant"},
    "free probabilities": {"probs": "free"},
    "a user's": {"factors": [Momentum(0.2), Event(0.5)], "dist": TwoHumps},
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("in_float64", [False, True])
def test_loglik_and_its_gradient_equal_the_dense_filter_for_every_density_and_term(name, in_float64):
    def results(method, net, returns):
        loglik = partial(jaxmsm.loglik, method=method, inputs=events(len(returns)))
        return loglik(net.model, returns), jax.value_and_grad(lambda net, x: loglik(net.model, x), (0, 1))(net, returns)

    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(partial(results, "dense"), (None, 0)))(Trainable(4, **MODELS[name]), panel())
    with jax.enable_x64(in_float64):
        function, net = jax.vmap(partial(results, "exact"), (None, 0)), Trainable(4, **MODELS[name])
        assert kernel_precisions(function, net, panel()) == {"f64"}
        found = jax.jit(function)(net, panel())
    for ours, truth in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == ("float64" if in_float64 else "float32")
        np.testing.assert_allclose(ours, truth, 0, (1e-9 if in_float64 else 1e-4) * (1 + np.abs(truth).max()))


@pytest.mark.usefixtures("x64")
def test_sector_equals_the_papers_recursion_and_the_scan_gives_its_second_derivatives():
    returns, point = panel()[4], np.array([1.4, 1.1, 2.5, 0.6])

    def loglik(point):
        return jaxmsm.loglik(MSM.binomial(4, *point), returns, "sector")

    assert kernel_precisions(loglik, point) == {"f64"}
    assert loglik(point) == pytest.approx(oracles.division_recursion(MSM.binomial(4, *point), returns)[0], rel=1e-12)
    gradient = jax.jit(jax.grad(loglik))
    np.testing.assert_allclose(gradient(point), oracles.finite_differences(jax.jit(loglik), point), 1e-6, 1e-7)
    np.testing.assert_allclose(jax.hessian(loglik)(point), oracles.finite_differences(gradient, point), 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("method", "k", "D", "is_served"),
    [
        ("auto", 10, 2, True),
        ("exact", 11, 2, False),
        ("sector", 32, 2, True),
        ("sector", 33, 2, False),
        ("exact", 2, 3, False),
        ("nested", 4, 2, False),
    ],
)
def test_the_kernels_serve_what_the_manual_says(method, k, D, is_served):
    model = MSM.multinomial(k, np.linspace(1.2, 0.8, D), b=1.2, gamma_k=0.5)
    assert bool(kernel_precisions(partial(jaxmsm.loglik, method=method), model, np.ones(9))) == is_served


@pytest.mark.parametrize("method", ["exact", "sector"])
@pytest.mark.parametrize("shape", [(0,), (1,), (33,), (3, 0), (2, 3)])
def test_a_batch_of_any_shape_gives_each_series_its_own_result(method, shape):
    loglik = partial(jaxmsm.loglik, MSM.binomial(4, 1.4, 1.0, 2.0, 0.5), method=method)
    returns = np.random.default_rng(0).normal(size=(*shape, 20))
    found = jax.jit(jnp.vectorize(loglik, signature="(t)->()"))(returns)
    np.testing.assert_allclose(found, np.reshape([loglik(x) for x in returns.reshape(-1, 20)], shape), 1e-6)


@pytest.mark.usefixtures("x64")
def test_a_series_longer_than_a_block_agrees_with_the_dense_filter():
    returns = np.random.default_rng(0).standard_t(4, 20_000)
    both = jax.value_and_grad(lambda point, method: jaxmsm.loglik(MSM.binomial(4, *point), returns, method))
    found, expected = (np.hstack(both(np.array([1.4, 1.1, 2.5, 0.6]), method)) for method in ("exact", "dense"))
    np.testing.assert_allclose(found, expected, 1e-9)


@pytest.mark.parametrize("method", ["exact", "sector"])
def test_maximize_searches_in_float32_and_reports_from_float64(method):
    returns = np.array([simulated(seed, 300) for seed in range(3)], np.float32)
    fit = jax.vmap(partial(jaxmsm.maximize, Trainable(4, preset="forecast"), method=method, starts=1))
    assert kernel_precisions(fit, returns) == {"f32", "f64"}
    found = jax.jit(fit)(returns)
    assert found.converged.all()
    # Given a start, the host does the search. From a true maximum it goes nowhere.
    for n, series in enumerate(returns):
        start = {name: float(values[n]) for name, values in jax.vmap(lambda net: net.params)(found.trainable).items()}
        polished = jaxmsm.fit(series, 4, method=method, preset="forecast", starts=start)
        assert float(found.loglik[n]) == pytest.approx(polished.loglikelihood, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"preset": "forecast"}], ids=["plain", "preset"])
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
def test_real_stocks_reach_the_cpus_maxima_through_the_kernels(options, monkeypatch):
    from jaxmsm.fitting import scheduler, settings

    prices = pytest.importorskip("skfolio.datasets").load_sp500_dataset()
    returns = 100 * np.log(prices).diff().iloc[-400:]
    returns.iloc[:60, 1] = returns.iloc[-90:, 2] = np.nan
    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "evaluate_batch", None)  # The host must make no evaluation.
        found = jaxmsm.fit_many(returns, 4, device="gpu", **options).to_frame()
    monkeypatch.setattr(settings, "is_accelerator", lambda name: False)
    expected = jaxmsm.fit_many(returns, 4, device="cpu", **options).to_frame()
    assert (found.loglikelihood > expected.loglikelihood - 0.01).mean() >= 0.95
    pd.testing.assert_series_equal(found.status, expected.status)
