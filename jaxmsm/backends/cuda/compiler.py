"""Compile a kernel's source for one filter and precision: with NVRTC for a GPU, or with C++ for the emulator."""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from jaxmsm.backends.native.library import Refused

SOURCES = Path(__file__).parent / "kernels"


class Variant(NamedTuple):
    """The filter and precision that a pair of kernels is compiled for."""

    method: str
    k: int
    precision: str  # "float32" or "float64"

    def __str__(self) -> str:
        return f"{self.method} at k = {self.k} in {self.precision}"

    @property
    def entries(self) -> tuple[str, ...]:
        """The two kernels' names, which the launcher works out again from the arrays that it is given."""
        return tuple(f"{self.method}_{routine}_{self.k}_{self.precision}" for routine in ("forward", "gradient"))

    @property
    def options(self) -> list[str]:
        real = "float" if self.precision == "float32" else "double"
        values = {"K": self.k, "REAL": real, "FORWARD": self.entries[0], "GRADIENT": self.entries[1]}
        return ["-std=c++17", f"-I{SOURCES}", *(f"-D{name}={value}" for name, value in values.items())]


class Image(NamedTuple):
    """The compiled kernels that a program embeds."""

    key: str  # the launcher's identifier for them
    code: bytes  # empty when they are emulated


def nvrtc() -> Any:
    """Import NVRTC's bindings, and check that they find it."""
    advice = "install jaxmsm with its cuda extra"
    try:
        from cuda.bindings import nvrtc
    except ImportError as error:
        raise Refused(f"cuda-bindings is not installed; {advice}") from error
    try:
        nvrtc.nvrtcVersion()
    except (RuntimeError, OSError) as error:
        raise Refused(f"NVRTC cannot be found; {advice}") from error
    return nvrtc


def compile_for_gpu(variant: Variant, architecture: str) -> tuple[Image, str]:
    """Compile for an architecture such as "sm_90", and give the compiler's warnings too."""
    api, source = nvrtc(), SOURCES / f"{variant.method}.cu"

    def call(function: str, *arguments: Any) -> Any:
        status, *results = getattr(api, function)(*arguments)
        if status:
            raise Refused(f"NVRTC failed on {variant}: {function} gave {status.name}")
        return results[0] if results else None

    def read(what: str) -> bytes:
        buffer = bytearray(call(f"nvrtcGet{what}Size", program))
        call(f"nvrtcGet{what}", program, buffer)
        return bytes(buffer)

    program = call("nvrtcCreateProgram", source.read_bytes(), source.name.encode(), 0, [], [])
    try:
        # The launcher shares the functions of layout.h, so they are not marked as device functions.
        options = [os.fsencode(each) for each in (*variant.options, f"-arch={architecture}", "-default-device")]
        (status,) = api.nvrtcCompileProgram(program, len(options), options)
        log = read("ProgramLog").decode(errors="replace").strip("\0 \n")
        if status:
            raise Refused(f"NVRTC cannot compile for {architecture}: {log or status.name}")
        code = read("CUBIN")
    finally:
        api.nvrtcDestroyProgram(program)
    return Image(hashlib.sha256(code).hexdigest()[:16], code), log


def compiler_command() -> list[str]:
    """Give the C++ compiler that CXX names, or the usual one, with any CXXFLAGS."""
    return [*shlex.split(os.environ.get("CXX") or "c++"), *shlex.split(os.environ.get("CXXFLAGS", ""))]


def compile_for_emulator(variant: Variant, folder: Path) -> Path:
    """Build a library in `folder` that stands in for the CUDA driver, and holds these kernels alone."""
    path = folder / f"{variant.entries[0]}.so"
    # It runs only in this process. A shadow stack would forbid its switches between lanes.
    options = ["-O1", "-march=native", "-fcf-protection=none", "-Wno-unknown-pragmas"]
    options += ["-shared", "-fPIC", "-Wl,-Bsymbolic"]
    sources = [f'-DSOURCE="{variant.method}.cu"', str(SOURCES / "emulator.cpp")]
    command = [*compiler_command(), *options, *variant.options, *sources, "-o", str(path)]
    built = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if built.returncode:
        raise Refused(f"the emulator cannot be compiled: {built.stderr.strip()[-2000:]}")
    return path
