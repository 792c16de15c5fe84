"""Test that a server's compiled programs and memory stay bounded as it asks for new horizons and levels."""

import subprocess
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from conftest import ADAPTIVE, TRUTH, correlated_panel, evaluated

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.inference import variance as futures

PANEL = correlated_panel(300)
PAIR = {"m0_a": 1.6, "m0_b": 1.6, "sigma_a": 1.2, "sigma_b": 1.2, "b": 5, "gamma_k": 0.3}
PAIR |= {"rho": 0.5, "arrivals": 0.5, "rho_m": 1}


@contextmanager
def compilations():
    def note(event, _seconds, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    found = []
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def ask_a_fit(result, horizon, alpha):
    x = np.ones(horizon) if "x0" in result.params else None
    result.forecast(horizon, paths=1000, x=x)
    result.risk(alpha, horizon, paths=1000, x=x, side="short", simple=True)
    result.simulate(horizon, x=x)


def ask_a_portfolio(portfolio, horizon, alpha):
    portfolio.risk({"a": 0.5, "b": 0.5}, alpha, horizon, paths=1000)
    portfolio.covariance(horizon)


MODELS = {
    "adaptive": (lambda: evaluated(PANEL.a, **ADAPTIVE), ask_a_fit),
    "simulated": (lambda: evaluated(PANEL.a, lam=0.1, theta=0.9), ask_a_fit),
    "regression": (
        lambda: jaxmsm.fit(PANEL.a, 3, x=PANEL.b.to_numpy(), lags=1, fixed=TRUTH | {"mu": 0, "ar_1": 0.1, "x0": 0.1}),
        ask_a_fit,
    ),
    "portfolio": (lambda: jaxmsm.fit_portfolio(PANEL[["a", "b"]], 3, preset=None, fixed=TRUTH), ask_a_portfolio),
    "pair": (lambda: jaxmsm.fit_bivariate(PANEL[["a", "b"]], 2, fixed=PAIR), ask_a_portfolio),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_no_horizon_or_level_compiles_anything_new(name):
    make, ask = MODELS[name]
    result = make()
    ask(result, 70, 0.01)
    with compilations() as found:
        for horizon, alpha in ((2, 0.02), (7, 0.3), (64, 0.011), (131, 0.05)):
            ask(result, horizon, alpha)
        assert found == []
        jax.jit(lambda x: x + horizon)(1.0)
    assert len(found) == 1


def test_paths_in_several_batches_and_blocks_agree_with_the_closed_form(fitted, monkeypatch):
    whole = fitted.simulate(70, 1000)
    np.testing.assert_array_equal(fitted.simulate(3, 1000), whole.iloc[:, :3])
    monkeypatch.setattr(futures, "_AT_ONCE", 4000)
    monkeypatch.setattr(futures, "_BATCH_NUMBERS", 4000)
    sums = fitted.simulate(70, 20_000).cumsum(axis=1)
    assert sums["h.70"].is_unique
    # The sum's kurtosis is about four, so its variance has an error of 1.2%.
    assert sums["h.70"].var() == pytest.approx(fitted.forecast(70).cumulative_variance.iloc[0, -1], rel=0.04)


def test_what_is_too_large_is_refused_at_once(returns):
    portfolio, _ = MODELS["portfolio"]
    lagged = jaxmsm.fit(returns, 3, lags=[100], fixed=TRUTH | {"mu": 0, "ar_100": 0.1})
    for action, cause in (
        (lambda: evaluated(returns).risk(horizon=100_000), "paths=10737 or fewer"),
        (lambda: portfolio().risk([0.5, 0.5], horizon=1000, paths=2_000_000), "the limit is"),
        (lambda: lagged.risk(horizon=2, paths=2_000_000), "too much memory"),
    ):
        with pytest.raises(InputError, match=cause):
            action()


PROGRAM = """
import resource, jaxmsm, pandas as pd
two = pd.DataFrame({name: jaxmsm.load_example(name)[:300] for name in ("sp500", "nasdaq")})
portfolio = jaxmsm.fit_portfolio(two, k=8, preset=None, fixed={"m0": 1.4, "sigma": 1.2, "b": 3, "gamma_k": 0.3})
portfolio.risk([0.5, 0.5], horizon=3, paths=2_000_000)
jaxmsm.evaluate(jaxmsm.MSM.binomial(1, 1.4, 1.2, 3, 0.3), two.sp500).risk(horizon=300)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
@pytest.mark.sweep
def test_risk_stays_under_a_gigabyte():
    # Through a shell that forks, since a process inherits the peak of the one that it replaces.
    kilobytes = subprocess.check_output(["sh", "-c", '"$0" -c "$1"; true', sys.executable, PROGRAM])
    assert int(kilobytes) < 10**6
