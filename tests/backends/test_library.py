"""Kernels that do not belong here are refused, and the JAX filters take over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jaxlib
import numpy as np
import pytest

from jaxmsm.backends.native import library
from jaxmsm.backends.native.sources import sources_hash
from jaxmsm.errors import JaxmsmWarning

pytestmark = pytest.mark.skipif(not library.usable_instructions(), reason="the kernels were not built")
SOURCES = Path(library.__file__).parent / "kernels"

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
    folder = shutil.copytree(SOURCES, tmp_path / "kernels")
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert sources_hash(folder) == sources_hash()

    hashes = {sources_hash()}
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes() + b" ")
        hashes.add(sources_hash(folder))
    assert len(hashes) == 1 + len(list(folder.iterdir()))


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
    path, cause = library._path("portable"), "were built from other sources; install jaxmsm again"
    if fault == "edited":
        monkeypatch.setattr(library, "sources_hash", lambda: "another")
    elif fault == "unrecorded":
        path = compiled(tmp_path, "#include <stddef.h>\nint jaxmsm_processor_level() { return 0; }")
    elif fault == "later jaxlib":
        path = compiled(tmp_path, FROM_THE_FUTURE.replace("HASH", sources_hash()))
        cause = f"were built for jaxlib 9.9.9, and do not fit jaxlib {jaxlib.__version__}"
    else:
        path, cause = Path(__file__), "cannot be loaded"
    monkeypatch.delenv("JAXMSM_BACKEND", raising=False)
    monkeypatch.setattr(library, "_path", lambda instructions: path)
    monkeypatch.setattr(library, "_registered", {})
    monkeypatch.setattr(library, "target", lambda routine, instructions: f"refused_{routine}")

    with pytest.warns(JaxmsmWarning, match=cause):
        backend = library.chosen.__wrapped__()
    assert backend.instructions is None
    assert cause in backend.reason


@pytest.mark.parametrize(
    ("setting", "fault", "expected"),
    [
        ("portable", "", "native (portable)"),
        ("jax", "", "jax (JAXMSM_BACKEND=jax)"),
        ("", "library._path = lambda name: None", "jax (the kernels were not built"),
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
