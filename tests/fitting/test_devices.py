"""Test where a fit runs, with CPU devices in place of a GPU."""

import json
import os
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import simulated

import jaxmsm
from jaxmsm.backends.batching import only_wanted
from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.native import library
from jaxmsm.backends.platforms import Platform
from jaxmsm.errors import InputError, JaxmsmWarning
from jaxmsm.fitting import accelerators, scheduler
from jaxmsm.fitting import likelihood as programs
from jaxmsm.fitting import settings as options

needs_no_accelerator = pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")


@needs_no_accelerator
@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("gpu", "no device 'gpu' here; JAX sees cpu:0.*build of JAX"),
        ("TPU:1", "no device 'tpu:1'"),
        ("cpu:99", "no device 'cpu:99' here; JAX sees cpu:0"),
        ("gup", "device must be 'cpu', 'gpu'.*got 'gup'"),
        ("", "device must be"),
        (0, "a jax.Device"),
    ],
)
def test_an_unknown_or_absent_device_is_named(device, message, returns):
    for call in (jaxmsm.fit, jaxmsm.select_k, lambda x, **given: jaxmsm.fit_many({"a": x}, **given)):
        with pytest.raises(InputError, match=message):
            call(returns, device=device)


@needs_no_accelerator
def test_the_flag_takes_the_same_names(run, prices):
    assert "no device 'gpu'" in run("fit p.csv --device gpu", code=1).err
    assert json.loads(run("fit p.csv -k 3 --device cpu --json").out)["fits"][0]["status"] == "converged"


def test_a_cpu_device_means_the_usual_fit(returns, fitted):
    for device in ("cpu", jax.devices("cpu")[0]):
        assert jaxmsm.fit(returns, 3, device=device).params.equals(fitted.params)


def test_a_visible_gpu_leaves_fits_and_kernels_on_the_cpu(returns, fitted, monkeypatch):
    before = library.chosen()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert library.chosen.__wrapped__() == before
    assert in_float64(lambda: jax.default_device.value)() == jax.devices("cpu")[0]
    assert jaxmsm.fit(returns, 3).params.equals(fitted.params)
    assert not before.instructions or jaxmsm.backend().endswith("on the CPU, and jax on the GPU")


@pytest.fixture
def pretended(monkeypatch):
    """The host's own device stands for an accelerator. Each call's width and precision is recorded."""
    calls, compiled = [], accelerators.compiled

    def recorded(program):
        def evaluate(points, inputs, choice):
            calls.append((len(points), inputs.returns.dtype.name))
            return compiled(program)(points, inputs, choice)

        return evaluate

    monkeypatch.setattr(options, "is_accelerator", lambda name: True)
    monkeypatch.setattr(accelerators, "compiled", recorded)
    return calls


def test_the_default_device_is_respected_and_makes_every_evaluation(returns, fitted, pretended, monkeypatch):
    monkeypatch.setattr(scheduler, "evaluate_batch", None)
    with jax.default_device(jax.devices("cpu")[0]):
        assert options.settle(jaxmsm.Spec(3), {}).accelerator == "cpu:0"
        found = jaxmsm.fit(returns, 3)
    np.testing.assert_allclose([found.params, found.std_err], [fitted.params, fitted.std_err], rtol=5e-3)
    assert set(pretended) == {(16, "float32"), (16, "float64")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
@pytest.mark.parametrize("affordable", [2, 99])
def test_a_block_goes_to_the_device_once_and_gets_the_cpus_fits(affordable, returns, pretended, monkeypatch):
    """Two evaluations are fewer than one series' Hessian needs."""
    panel = {n: returns.iloc[10 * n :].mask(np.arange(1500 - 10 * n) % 9 == n) for n in range(6)}
    given, sent, put = {"cov_type": "hac", "starts": {"b": 4.0}}, [], jax.device_put
    monkeypatch.setattr(
        accelerators, "bytes_per_evaluation", lambda *_: accelerators._DEFAULT_BYTES // (2 * affordable)
    )
    monkeypatch.setattr(
        jax, "device_put", lambda x, *where: sent.append(np.shape(getattr(x, "returns", 0))) or put(x, *where)
    )
    found = jaxmsm.fit_many(panel, 3, device="cpu", **given).to_frame()
    assert (set(pretended), [shape for shape in sent if shape]) == ({(min(affordable, 16), "float64")}, [(8, 1536)])
    monkeypatch.undo()
    pd.testing.assert_frame_equal(found, jaxmsm.fit_many(panel, 3, **given).to_frame(), rtol=1e-4)


OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 41875931136 bytes."


@pytest.mark.parametrize(
    ("error", "room", "tries", "warning"),
    [
        (jax.errors.JaxRuntimeError(OUT_OF_MEMORY), 4, [16, 4], None),
        (ValueError("INTERNAL: Failed to launch: CUDA_ERROR_OUT_OF_MEMORY"), 4, [16, 4], None),
        (MemoryError(), 0, [16, 4, 1], "ran out of memory, even for one series, so the CPU"),
        (jax.errors.JaxRuntimeError("INTERNAL: CUDA error 719"), 0, [16], "failed (INTERNAL: CUDA error 719), so"),
    ],
)
def test_a_call_that_fails_is_retried_smaller_and_then_on_the_cpu(error, room, tries, warning, returns, monkeypatch):
    panel, widths, compiled = {n: returns.iloc[10 * n :] for n in range(5)}, [], accelerators.compiled
    expected = jaxmsm.fit_many(panel, 3, starts={"b": 4.0}).to_frame()

    def device(program, points, inputs, choice):
        widths.append(len(points))
        if len(points) > room:
            raise error
        return compiled(program)(points, inputs, choice)

    monkeypatch.setattr(options, "is_accelerator", lambda name: True)
    monkeypatch.setattr(accelerators, "compiled", lambda program: partial(device, program))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = jaxmsm.fit_many(panel, 3, starts={"b": 4.0}, device="cpu")
    assert list(dict.fromkeys(widths)) == tries
    assert sum(width > room for width in widths) == len(tries) - bool(room)
    assert [(each.category, warning in str(each.message)) for each in caught] == [(JaxmsmWarning, True)] * bool(warning)
    pd.testing.assert_frame_equal(fits.to_frame(), expected, rtol=1e-4)


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError(OUT_OF_MEMORY)])
def test_the_command_line_says_that_memory_ran_out(error, run, monkeypatch):
    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr("jaxmsm.cli.app", fail)
    assert "out of memory" in run("fit p.csv", code=1).err


@pytest.mark.parametrize("given", [{"optimizer": "grid"}, {"optimizer": "nelder-mead"}])
def test_an_accelerator_refuses_what_it_cannot_run(given, returns, pretended):
    with pytest.raises(InputError, match="Leave out device"):
        jaxmsm.fit(returns, 3, device="cpu", **given)


@pytest.mark.parametrize("width", [1, 4, 99])
def test_packing_computes_the_wanted_rows_and_no_batch_more(width):
    rng, calls = np.random.default_rng(width), []
    rows, data, wanted = rng.normal(size=(7, 3, 2)), rng.normal(size=(7, 2)), rng.random((7, 3)) < 0.5

    def product(rows, data, is_real):
        jax.debug.callback(lambda count: calls.append(int(count)), is_real.sum())
        return (rows * data).sum(1)

    found = jax.jit(jax.vmap(partial(only_wanted, product, lambda members: width)))(rows, wanted, data)
    np.testing.assert_allclose(found, np.where(wanted, (rows * data[:, None]).sum(2), 0), atol=1e-6)
    jax.effects_barrier()
    assert (sum(calls), len(calls)) == (wanted.sum(), -(-wanted.sum() // width))


@pytest.mark.slow
def test_most_of_each_batch_is_of_fits_that_have_not_finished(monkeypatch):
    evaluate, counts = programs._evaluate_rows, []

    def counted(program, points, inputs, is_real):
        jax.debug.callback(lambda real: counts.append((real.sum(), real.size)), is_real)
        return evaluate(program, points, inputs, is_real)

    width = programs.Program._batch_width
    monkeypatch.setattr(programs, "_evaluate_rows", counted)
    monkeypatch.setattr(
        programs.Program, "_batch_width", lambda own, n: width(replace(own, platform=Platform("other", True)), n)
    )
    panel = np.array([simulated(seed, 1000) for seed in range(100)])
    found = jax.jit(jax.vmap(partial(jaxmsm.maximize, jaxmsm.Trainable(4))))(panel)
    assert found.converged.mean() > 0.95
    jax.effects_barrier()
    real, computed = np.sum(counts, 0)
    assert real >= max(0.7 * computed, found.steps.sum())


@pytest.mark.slow
@needs_no_accelerator
def test_a_mapped_fit_lowers_for_cuda_in_float32_with_no_call_to_the_host():
    mapped = jax.jit(jax.vmap(partial(jaxmsm.maximize, jaxmsm.Trainable(3, preset="forecast"))))
    module = mapped.trace(np.ones((20, 300), np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in module
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", module))
    assert not re.search("callback|outfeed|xla_cpu|f64", module)


REHEARSAL = """
import sys, jax, pandas, jaxmsm
from jaxmsm.fitting import accelerators

compiled, seen = accelerators.compiled, {}

def spy(program):
    def run(points, inputs, choice):
        found = compiled(program)(points, inputs, choice)
        if (kind := (found[0].device.id, found[0].dtype.name)) not in seen:
            memory = compiled(program).lower(points, inputs, choice).compile().memory_analysis()
            allowed = len(points) * accelerators.bytes_per_evaluation(program, inputs)
            seen[kind] = memory.temp_size_in_bytes + memory.argument_size_in_bytes <= allowed
        return found
    return run

accelerators.compiled = spy
fits = jaxmsm.fit_many(pandas.read_pickle(sys.argv[1]), k=3, device="cpu")
print(sorted(seen.items()), *fits.to_frame().loglikelihood, sep="\\n")
"""


@pytest.mark.slow
def test_blocks_on_two_devices_keep_within_their_memory_and_reach_the_same_maxima(tmp_path):
    panel = pd.concat([simulated(seed, 600) for seed in range(16)], axis=1)
    panel.iloc[:100, 1] = panel.iloc[450:, 2] = np.nan
    panel.to_pickle(tmp_path / "panel.pkl")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXMSM_BACKEND": "device"}
    command = [sys.executable, "-c", REHEARSAL, tmp_path / "panel.pkl"]
    chunks, *logliks = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert chunks == str([((device, kind), True) for device in (0, 1) for kind in ("float32", "float64")])
    expected = jaxmsm.fit_many(panel, k=3).to_frame().loglikelihood
    np.testing.assert_allclose(list(map(float, logliks)), expected, atol=0.01)
