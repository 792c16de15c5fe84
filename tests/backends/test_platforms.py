"""Test the primitive that every filter runs through: its derivatives, its precision, and its sharding over devices."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxmsm
from jaxmsm.backends.native import library
from jaxmsm.backends.platforms import Batched, call_by_platform


@dataclass(frozen=True)
class Waves(Batched):
    """A test function that has no derivative on a CPU, like a kernel."""

    def run(self, platform, scale, x):
        found = jnp.sin(scale[:, None] * x), (scale[:, None] * x**3).sum(1)
        return jax.lax.stop_gradient(found) if platform.name == "cpu" else found

    def needs_float64(self, platform):
        return True


def waves(scale, x):
    return call_by_platform(Waves(), (x, scale), scale, x)


@pytest.mark.usefixtures("x64")
def test_derivatives_of_any_order_and_mode_hold_under_any_vmap():
    rng = np.random.default_rng(0)
    scales, x = jnp.array(rng.normal(size=2)), jnp.array(rng.normal(size=(4, 3)))
    mapped = jax.vmap(jax.vmap(waves, (None, 1)), (0, None))
    np.testing.assert_allclose(mapped(scales, x)[0], np.sin(scales[:, None, None] * x.T))
    check_grads(jax.jit(mapped), (scales, x), order=2)

    def plain(scales, x):
        return jnp.sin(scales[:, None, None] * x.T)

    # Each Jacobian adds an axis of directions, inside or outside those of the problems.
    for jacobian in (lambda f: jax.jacfwd(jax.jacrev(f, 1)), lambda f: jax.jacrev(jax.jacfwd(f), 1)):
        expected = jacobian(plain)(scales, x)
        np.testing.assert_allclose(jax.jit(jacobian(lambda *given: mapped(*given)[0]))(scales, x), expected, atol=1e-12)
    found = jax.vmap(jax.hessian(lambda x: waves(scales[0], x)[1]))(x)
    np.testing.assert_allclose(found, 6 * scales[0] * x[:, None] * np.eye(3))

    pull = jax.vjp(lambda x: waves(scales[0], x)[0], x[0])[1]
    np.testing.assert_allclose(jax.linear_transpose(pull, x[0])((x[1],))[0], pull(x[1])[0])


def test_float64_inside_leaves_float32_outside():
    x = jnp.array([1e3, 0.25, -1e3])
    found = waves(jnp.ones(()), x)[1]
    assert (found.dtype, float(found)) == (np.float32, 0.25**3)


@pytest.mark.parametrize("k", [16, pytest.param(32, marks=pytest.mark.sweep)])
@pytest.mark.slow
def test_the_jax_sector_filter_reports_from_float64_where_it_magnifies_rounding(k, monkeypatch):
    """In float32, one of these log-likelihoods at k = 16 is off by 0.26."""
    monkeypatch.setattr(library, "chosen", lambda: library.Backend(None))
    rng = np.random.default_rng(k)
    points = rng.uniform([1.3, 0.8, 1.2, 0.05], [1.6, 1.2, 3, 0.99], (64, 4)).astype("float32")
    returns = rng.standard_t(3, (64, 2001)).astype("float32")
    # Rounded first, so that the two precisions differ in their arithmetic alone.
    models = jax.vmap(lambda point: jaxmsm.MSM.binomial(k, *point))(points)

    def both(model, x):
        return jaxmsm.loglik(model, x, "sector"), jaxmsm.filter(model, x, "sector").loglik.sum()

    found = jax.jit(jax.vmap(both))(models, returns)
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(partial(jaxmsm.loglik, method="sector")))(models, returns)
    for each in found:
        assert each.dtype == np.float32
        np.testing.assert_allclose(each, expected, atol=0.05)


EVERY_WAY = ["explicit", "shard_map", "automatic", "two axes"]


@pytest.mark.parametrize(
    ("case", "ways"),
    [
        *((case, EVERY_WAY) for case in ("preset", "sector", "no kernel", "own factor", "inner vmap")),
        *((case, EVERY_WAY[:2]) for case in ("second derivative", "smooth", "filter", "pair", "maximize")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_each_device_filters_its_own_series_and_the_results_are_the_same(case, ways):
    command = [sys.executable, Path(__file__).with_name("sharded.py"), case, *ways]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])})
    assert json.loads(output) == {way: [] for way in ways}
