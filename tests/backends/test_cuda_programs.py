"""Test the programs that NVRTC and XLA compile from the CUDA kernels. No test here needs a GPU."""

import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmsm
from jaxmsm.backends.cuda import compiler, loading
from jaxmsm.backends.native import library
from jaxmsm.errors import JaxmsmWarning
from jaxmsm.filters.choice import choose_filter

pytestmark = pytest.mark.cuda
# XLA's compiler for GPUs. `make test-cuda` keeps it off the path, where it would look for a GPU in every process.
PLUGIN = Path(sys.prefix, "cuda-plugin")


@pytest.fixture(autouse=True)
def _needs_nvrtc():
    if refusal := loading.Loader(False, []).refusal:
        pytest.skip(refusal)


@pytest.mark.parametrize("architecture", ["sm_75", "sm_90", "sm_120"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    ("method", "k"),
    [
        *(pytest.param("exact", k, marks=() if k in (1, 8, 10) else pytest.mark.sweep) for k in range(1, 11)),
        *(pytest.param("sector", k, marks=() if k in (1, 8, 32) else pytest.mark.sweep) for k in (1, 2, 3, 8, 17, 32)),
    ],
)
def test_nvrtc_compiles_with_no_warning(method, k, precision, architecture):
    variant = compiler.Variant(method, k, precision)
    image, log = compiler.compile_for_gpu(variant, architecture)
    assert log == ""
    assert image.code.startswith(b"\x7fELF")
    assert all(entry.encode() in image.code for entry in variant.entries)


def lowered_for_cuda(loader, monkeypatch, method="exact"):
    monkeypatch.setattr(loading, "_loader", lambda name: loader if name == "cuda" else None)
    jax.clear_caches()
    function = jax.jit(jax.value_and_grad(lambda net: jaxmsm.loglik(net.model, np.ones(50), method)))
    try:
        return function.trace(jaxmsm.Trainable(2)).lower(lowering_platforms=("cuda",)).as_text()
    finally:
        jax.clear_caches()


class Gpu:
    def __init__(self, compute_capability):
        self.compute_capability = compute_capability


@pytest.mark.skipif(bool(library.local_devices("cuda")), reason="there is a driver")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("no bindings", "cuda-bindings is not installed; install jaxmsm with its cuda extra"),
        ("no NVRTC", "NVRTC cannot be found"),
        ("no launcher", "their launcher was not built"),
        ("no driver", "the CUDA driver cannot be opened"),
        ("an old GPU", "NVRTC cannot compile for sm_35"),
        ("two kinds", "the GPUs differ in architecture, sm_80 and sm_90"),
    ],
)
def test_what_is_missing_gives_one_warning_and_the_jax_filter(fault, cause, monkeypatch):
    def fail():
        raise RuntimeError("Failure finding libnvrtc.so")

    if fault == "no bindings":
        monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    elif fault == "no NVRTC":
        monkeypatch.setattr(compiler.nvrtc(), "nvrtcVersion", fail)
    elif fault == "no launcher":
        monkeypatch.setattr(library, "path_of", lambda name: None)
    capabilities = {"an old GPU": ["3.5"], "two kinds": ["9.0", "8.0"]}.get(fault, ["9.0"])
    loader = loading.Loader(False, list(map(Gpu, capabilities)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        texts = [lowered_for_cuda(loader, monkeypatch, method) for method in ("exact", "sector", "exact")]
    assert [(each.category, cause in str(each.message)) for each in caught] == [(JaxmsmWarning, True)]
    assert all("stablehlo.while" in text and "jaxmsm_cuda" not in text for text in texts)


def test_a_program_carries_its_kernel_and_an_export_needs_none(monkeypatch):
    loader = loading.Loader(False, [])
    text = lowered_for_cuda(loader, monkeypatch)
    image = loader.kernels(choose_filter("exact", 2, 2), "float64").image
    assert f'key = "{image.key}"' in text
    assert len(re.search(r'image = "(\\7FELF.*?)", key', text)[1]) > len(image.code)

    function = jax.jit(jax.grad(lambda returns: jaxmsm.loglik(jaxmsm.Trainable(2).model, returns)))
    exported = jax.export.export(function, platforms=["cuda"])(np.ones(50, np.float32))
    assert "jaxmsm_cuda" not in exported.mlir_module()


@pytest.fixture(scope="module")
def programs():
    if not PLUGIN.is_dir():
        pytest.skip("needs XLA's CUDA plugin, which `make test-cuda` installs")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment |= {"JAXMSM_BACKEND": "cuda", "PYTHONPATH": f"{PLUGIN}{os.pathsep}{Path(__file__).parents[1]}"}
    command = [sys.executable, Path(__file__).with_name("compile_for_h100.py"), PLUGIN]
    return json.loads(subprocess.check_output(command, env=environment, text=True).splitlines()[-1])


@pytest.mark.parametrize("name", ["exact", "sector", "exact, preset", "sector, preset", "exact, a user's factor"])
def test_a_gradient_for_an_h100_has_no_loop_over_time_steps(name, programs):
    assert (programs[name]["launches"], programs[name]["trips"]) == (1, [])


def test_the_same_reading_finds_the_loop_of_a_filter_with_no_kernel(programs):
    assert programs["nested"]["launches"] == 0
    assert np.prod(programs["nested"]["trips"]) >= 5030


@pytest.mark.parametrize("name", ["many series", "censored zeros", "long series"])
def test_memory_on_an_h100_is_that_of_the_inputs_and_a_bounded_scratch(name, programs):
    assert programs[name]["scratch"] < 2**32 + 16 * programs[name]["inputs"]
