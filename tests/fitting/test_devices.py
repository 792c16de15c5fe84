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
from jaxmsm.fitting.search import Found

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
    """The host's own device stands for an accelerator, and each chunk that is sent there is recorded."""
    chunks = []

    def fail(plan, requests):
        chunks.append(len(requests))
        return [Found(each.starts[0], False, 0) for each in requests]

    monkeypatch.setattr(options, "is_accelerator", lambda name: True)
    monkeypatch.setattr(scheduler, "search_chunk", fail)
    return chunks


def test_the_default_device_is_respected_and_a_failed_search_is_redone(returns, fitted, pretended):
    with jax.default_device(jax.devices("cpu")[0]):
        assert options.settle(jaxmsm.Spec(3), {}).accelerator == "cpu:0"
        assert jaxmsm.fit(returns, 3).params.equals(fitted.params)
    assert pretended == [1]


@pytest.mark.slow
def test_chunks_are_equal_and_fit_the_memory(returns, pretended, monkeypatch):
    monkeypatch.setattr(accelerators, "bytes_per_fit", lambda *_: accelerators._DEFAULT_BYTES // 50)
    fits = jaxmsm.fit_many({n: returns.iloc[: 300 + n] for n in range(60)}, 3, cov_type=None, max_iterations=99)
    assert pretended == [20, 20, 20]
    assert {fit.status for fit in fits.values()} == {"converged"}


OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 41875931136 bytes."


@pytest.mark.parametrize(
    ("error", "room", "tries", "warning"),
    [
        (jax.errors.JaxRuntimeError(OUT_OF_MEMORY), 3, [10, 3, 3, 3, 1], None),
        (ValueError("INTERNAL: Failed to launch: CUDA_ERROR_OUT_OF_MEMORY"), 2, [10, 3] + [1] * 10, None),
        (MemoryError(), 0, [10, 3, 1], "ran out of memory, even for one series, so the CPU"),
        (jax.errors.JaxRuntimeError("INTERNAL: CUDA error 719"), 0, [10], "failed (INTERNAL: CUDA error 719), so"),
    ],
)
def test_a_chunk_that_fails_is_retried_smaller_and_then_on_the_cpu(error, room, tries, warning, returns, monkeypatch):
    panel, sizes = {n: returns.iloc[10 * n :] for n in range(10)}, []
    expected = jaxmsm.fit_many(panel, 3, cov_type=None).to_frame()

    def device(starts, inputs):
        sizes.append(len(starts))
        if len(starts) > room:
            raise error
        # Each series' own length comes back as its evaluations, to show that the answers reach the right fits.
        return Found(starts[:, 0], np.ones(len(starts), bool), 10**6 * np.isfinite(inputs.returns).sum(1))

    monkeypatch.setattr(options, "is_accelerator", lambda name: True)
    monkeypatch.setattr(accelerators, "mapped", lambda search: device)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = jaxmsm.fit_many(panel, 3, cov_type=None, device="cpu")
    assert sizes == tries
    assert [(each.category, warning in str(each.message)) for each in caught] == [(JaxmsmWarning, True)] * bool(warning)
    assert set(fits.to_frame().status) == {"converged"}
    if room:
        assert [fit.evaluations // 10**6 for fit in fits.values()] == list(map(len, panel.values()))
    else:
        np.testing.assert_allclose(fits.to_frame().loglikelihood, expected.loglikelihood)


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError(OUT_OF_MEMORY)])
def test_the_command_line_says_that_memory_ran_out(error, run, monkeypatch):
    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr("jaxmsm.cli.app", fail)
    assert "out of memory" in run("fit p.csv", code=1).err


@pytest.mark.parametrize("given", [{"optimizer": "grid"}, {"optimizer": "nelder-mead"}, {"starts": {"b": 2}}])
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

mapped, seen = accelerators.mapped, []

def spy(search):
    def run(starts, inputs):
        program = mapped(search).lower(starts, inputs).compile()
        found, memory = program(starts, inputs), program.memory_analysis()
        allowed = len(starts) * accelerators.bytes_per_fit(search.program, inputs, inputs.returns.shape[1])
        fits = memory.temp_size_in_bytes + memory.argument_size_in_bytes <= allowed
        seen.append((found.point.device.id, found.point.dtype.name, bool(found.converged.all()), fits))
        return found
    return run

accelerators.mapped = spy
fits = jaxmsm.fit_many(pandas.read_pickle(sys.argv[1]), k=3, device="cpu")
print(sorted(seen), *fits.to_frame().loglikelihood, sep="\\n")
"""


@pytest.mark.slow
def test_whole_searches_on_two_devices_in_float32_reach_the_same_maxima(tmp_path):
    panel = pd.concat([simulated(seed, 600) for seed in range(16)], axis=1)
    panel.iloc[:100, 1] = panel.iloc[450:, 2] = np.nan
    panel.to_pickle(tmp_path / "panel.pkl")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXMSM_BACKEND": "device"}
    command = [sys.executable, "-c", REHEARSAL, tmp_path / "panel.pkl"]
    chunks, *logliks = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert chunks == str([(device, "float32", True, True) for device in (0, 1)])
    expected = jaxmsm.fit_many(panel, k=3).to_frame().loglikelihood
    np.testing.assert_allclose(list(map(float, logliks)), expected, atol=0.01)
