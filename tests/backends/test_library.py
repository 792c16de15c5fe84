"""Test that mismatched kernels are refused, and that the JAX filters take over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jaxlib
import numpy as np
import pytest

import jaxmsm
from jaxmsm.backends import compiling
from jaxmsm.backends.native import library
from jaxmsm.backends.native.building import is_for_this_machine, sources_hash
from jaxmsm.errors import JaxmsmWarning

pytestmark = pytest.mark.skipif(not library.usable_instructions(), reason="the kernels were not built")
BACKENDS = Path(library.__file__).parents[1]

# A library with our sources' hash, whose handlers tell XLA that they need a far later interface.
FROM_THE_FUTURE = """
#include "xla/ffi/api/c_api.h"
XLA_FFI_Error* jaxmsm_forward(XLA_FFI_CallFrame* frame) {
  XLA_FFI_Api_Version* version = &((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version;
  version->major_version = 99;
  return 0;
}
const char* jaxmsm_sources(void) { return "HASH"; }
const char* jaxmsm_jaxlib(void) { return "9.9.9"; }
int jaxmsm_processor_level(void) { return 0; }
"""


def test_the_hash_follows_every_source_but_not_its_line_endings(tmp_path):
    folder = shutil.copytree(BACKENDS, tmp_path / "backends")
    # The rest are compiled on first use.
    built = [path for path in folder.glob("*/kernels/*") if path.suffix not in (".cu", ".cuh")]
    for path in built:
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert sources_hash(folder) == sources_hash()

    hashes = {sources_hash()}
    for path in built:
        path.write_bytes(path.read_bytes() + b" ")
        hashes.add(sources_hash(folder))
    assert len(hashes) == 1 + len(built) > 20


@pytest.mark.parametrize(
    ("commands", "wants_all", "expected"),
    [
        (["python -m pip install ."], "", True),
        (["pip install --editable .", "make build"], "0", True),
        (["uv pip install jaxmsm.tar.gz"], "", True),
        (["uv sync"], "", True),
        (["pip install ."], "1", False),
        (["pip wheel .", "make install"], "", False),
        (["python -m build --installer uv"], "", False),
        (["uv build"], "", False),
        (["another-frontend"], "", False),
    ],
)
def test_only_an_install_builds_for_one_processor(commands, wants_all, expected, monkeypatch):
    lines = ["cmake -S . -B /tmp/build", "python _in_process.py build_wheel /tmp/a", *commands]
    parents = [SimpleNamespace(cmdline=line.split) for line in lines]
    monkeypatch.setattr(pytest.importorskip("psutil").Process, "parents", lambda self: parents)
    monkeypatch.setenv("JAXMSM_ALL_PROCESSORS", wants_all)
    assert is_for_this_machine() is expected


def test_jax_without_a_cpu_leaves_the_cpu_kernels_out(monkeypatch):
    """JAX has no CPU device here, as under JAX_PLATFORMS=cuda."""
    devices, model = jax.local_devices, jaxmsm.MSM.binomial(1, 1.0, 1.0, 2.0, 0.5)

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices(backend=backend)

    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, without_cpu)
    monkeypatch.setattr(library, "setting", lambda: "native")
    monkeypatch.setattr(library, "chosen", library.chosen.__wrapped__)
    assert jaxmsm.backend() == "jax (JAX was started without the CPU)"
    assert float(jaxmsm.loglik(model, np.zeros(13))) == pytest.approx(-13 * np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("dropped", ["xla_cpu_use_fusion_emitters", "xla_cpu_parallel_codegen_split_count"])
def test_an_option_that_xla_has_dropped_costs_no_other(dropped, monkeypatch):
    jit, before = jax.jit, compiling.xla_options(True)

    def later_jit(function, compiler_options):
        return jit(
            function, compiler_options={name.replace(dropped, "gone"): x for name, x in compiler_options.items()}
        )

    monkeypatch.setattr(jax, "jit", later_jit)
    monkeypatch.setattr(compiling, "is_accepted", compiling.is_accepted.__wrapped__)
    assert "xla_disable_hlo_passes" in before
    assert compiling.xla_options(True) == {name: value for name, value in before.items() if name != dropped}


def compiled(folder, source):
    if shutil.which("g++") is None:
        pytest.skip("needs g++")
    path, headers = folder / "portable.so", Path(jaxlib.__file__).parent / "include"
    command = ["g++", "-shared", "-fPIC", f"-I{headers}", "-xc++", "-", "-o", path]
    include, _, rest = source.strip().partition("\n")
    subprocess.run(command, input=f'{include}\nextern "C" {{\n{rest}\n}}', text=True, check=True)
    return path


@pytest.mark.parametrize("fault", ["edited", "unrecorded", "later jaxlib", "damaged"])
def test_kernels_that_do_not_belong_are_refused_with_a_warning(fault, tmp_path, monkeypatch):
    path, cause = library.path_of("processor"), "were built from other sources; install jaxmsm again"
    if fault == "edited":
        monkeypatch.setattr(library, "sources_hash", lambda: "another")
    elif fault == "unrecorded":
        path = compiled(tmp_path, "#include <stddef.h>\nint jaxmsm_processor_level() { return 0; }")
    elif fault == "later jaxlib":
        path = compiled(tmp_path, FROM_THE_FUTURE.replace("HASH", sources_hash()))
        cause = f"were built for jaxlib 9.9.9, and do not fit jaxlib {jaxlib.__version__}"
    else:
        path, cause = Path(__file__), "cannot be loaded"
    monkeypatch.setattr(library, "setting", lambda: "native")
    monkeypatch.setattr(library, "path_of", lambda name: path)
    monkeypatch.setattr(library, "_registered", {})
    monkeypatch.setattr(library, "target", lambda routine, instructions: f"refused_{routine}")

    with pytest.warns(JaxmsmWarning, match=cause):
        backend = library.chosen.__wrapped__()
    assert backend.instructions is None
    assert cause in backend.reason


@pytest.mark.parametrize(
    ("setting", "fault", "expected"),
    [
        *((name, "", f"native ({name})") for name in library.usable_instructions()[:1]),
        ("portable", "library.usable_instructions = lambda: ['avx2']", "jax (JAXMSM_BACKEND=portable, which "),
        ("", "library.usable_instructions = list", "jax (the kernels were built for another processor"),
        ("cuda", "import sys; sys.modules['cuda.bindings'] = None", "jax (cuda-bindings is not installed"),
        ("cuda-emulated", "import os; os.environ['CXX'] = 'absent'", "jax (the emulator needs a C++ compiler"),
        ("jax", "", "jax (JAXMSM_BACKEND=jax)"),
        ("", "library.path_of = lambda name: None", "jax (the kernels were not built"),
        ("", "library.sources_hash = lambda: 'another'", "jax (the kernels in"),
    ],
)
@pytest.mark.slow
def test_the_backend_says_which_and_why_and_always_works(setting, fault, expected):
    script = f"""
import jax, jaxmsm
from jaxmsm.backends.native import library
{fault}
jax.config.update("jax_enable_x64", True)
print(jaxmsm.backend(), jaxmsm.loglik(jaxmsm.MSM.binomial(1, 1.0, 1.0, 2.0, 0.5), [0.0]), sep="\\n")
"""
    environment = os.environ | {"JAXMSM_BACKEND": setting}
    backend, value = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).splitlines()
    assert backend.startswith(expected)
    assert float(value) == pytest.approx(-np.log(2 * np.pi) / 2)
