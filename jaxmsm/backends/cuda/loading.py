"""Decide whether CUDA kernels serve a filter here, and compile, load and check them on first use.

Any failure gives one warning, and the JAX filters take over.
"""

import ctypes
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from threading import RLock
from typing import Any

import jax
import numpy as np

from jaxmsm.backends.cuda import check, compiler
from jaxmsm.backends.cuda.calls import CudaKernels
from jaxmsm.backends.cuda.compiler import Image, Variant
from jaxmsm.backends.native import library
from jaxmsm.backends.native.library import Refused
from jaxmsm.backends.platforms import Platform
from jaxmsm.errors import JaxmsmWarning, is_out_of_memory, warn
from jaxmsm.filters.base import Filter

LARGEST_K = {"exact": 10, "sector": 32}
# One call may use a device's memory divided by the first. The second is assumed if a device reports no size.
_MEMORY_SHARE, _USUAL_BYTES = 8, 2**33
# What a program is lowered for where there is no GPU.
_ASSUMED_ARCHITECTURE, _ASSUMED_BYTES = "sm_90", 2**35

# Searches on several threads may want the same kernels at once.
_lock = RLock()


@dataclass
class Loader:
    """The supplier of one platform's kernels: a GPU's, or the emulator's on a CPU."""

    is_emulated: bool
    gpus: list[jax.Device]  # none where programs are only lowered, or emulated
    architecture: str = _ASSUMED_ARCHITECTURE
    refusal: str = ""  # why no kernel can serve
    errors: dict[Variant, float] = field(default_factory=dict)  # the largest error in each check
    _launcher: Any = None
    _kernels: dict[Variant, CudaKernels | None] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        try:
            self._prepare()
        except Refused as refusal:
            self.refusal = str(refusal)

    @property
    def target(self) -> str:
        return "jaxmsm_cuda_emulate" if self.is_emulated else "jaxmsm_cuda_launch"

    def _prepare(self) -> None:
        if not self.is_emulated:
            compiler.nvrtc()
        elif shutil.which(command := compiler.compiler_command()[0]) is None:
            raise Refused(f"the emulator needs a C++ compiler, and there is no {command}")

        architectures = {f"sm_{gpu.compute_capability.replace('.', '')}" for gpu in self.gpus}
        if len(architectures) > 1:
            kinds = " and ".join(sorted(architectures))
            raise Refused(f"the GPUs differ in architecture, {kinds}; choose one kind with CUDA_VISIBLE_DEVICES")
        self.architecture = next(iter(architectures), _ASSUMED_ARCHITECTURE)

        if library.path_of("launcher") is not None:
            self._launcher = library.opened("launcher")
            library.register_handler(self._launcher, self.target, self.target, "cpu" if self.is_emulated else "CUDA")
        elif self.gpus or self.is_emulated:
            raise Refused("their launcher was not built; on Linux, install GCC or Clang, then jaxmsm again")

    def warn_once(self, reason: str) -> None:
        with _lock:
            is_new = reason not in self._warned
            self._warned.add(reason)
        if is_new:
            message = "jaxmsm is using its JAX filters in place of its CUDA kernels, which is far slower on a GPU"
            warn("no_cuda_kernels", JaxmsmWarning, message + ", because {reason}.", reason=reason.rstrip("."))

    def kernels(self, filter: Filter, precision: str) -> CudaKernels | None:
        """Give kernels that are ready to run, or None if they cannot be trusted."""
        variant = Variant(filter.name, filter.k, precision)
        with _lock:
            if variant not in self._kernels and not self.refusal:
                try:
                    self._kernels[variant] = self._checked(self._loaded(filter, variant), variant)
                except Refused as refusal:
                    if is_out_of_memory(refusal.__cause__ or refusal):
                        # Memory may be freed, so the next program that needs them tries again.
                        self.warn_once("the GPU ran out of memory while they were checked")
                    else:
                        self._kernels[variant] = None
                        self.warn_once(str(refusal))
            return self._kernels.get(variant)

    def _loaded(self, filter: Filter, variant: Variant) -> CudaKernels:
        if self.is_emulated:
            image = Image("emulated", b"")
            with tempfile.TemporaryDirectory() as folder:
                self._load(variant, image, compiler.compile_for_emulator(variant, Path(folder)))
        else:
            image = compiler.compile_for_gpu(variant, self.architecture)[0]
            if self.gpus:
                self._load(variant, image, None)
        limits = [(gpu.memory_stats() or {}).get("bytes_limit", _USUAL_BYTES) for gpu in self.gpus]
        memory = min(limits, default=_USUAL_BYTES if self.is_emulated else _ASSUMED_BYTES)
        return CudaKernels(filter, self.target, image, memory // _MEMORY_SHARE)

    def _load(self, variant: Variant, image: Image, emulator: Path | None) -> None:
        driver, message = emulator and os.fsencode(emulator), ctypes.create_string_buffer(1024)
        code, room = (image.code, ctypes.c_size_t(len(image.code))), ctypes.c_size_t(len(message))
        for entry in variant.entries:
            if self._launcher.jaxmsm_cuda_load(driver, image.key.encode(), *code, entry.encode(), message, room):
                raise Refused(message.value.decode(errors="replace"))

    def _checked(self, kernels: CudaKernels, variant: Variant) -> CudaKernels:
        if not self.gpus:
            return kernels
        # One GPU stands for its kind. JAX would take most of the memory of any other that the check touched.
        device = next((gpu for gpu in self.gpus if gpu == jax.default_device.value), self.gpus[0])
        try:
            error = self.errors[variant] = check.largest_error(kernels, variant.precision, device)
        except (jax.errors.JaxRuntimeError, ValueError) as failure:
            raise Refused(f"the kernel for {variant} failed on this GPU: {failure}") from failure
        if not error <= check.TOLERANCES[variant.precision]:
            raise Refused(f"the kernel for {variant} differs from the JAX filter on this GPU, by {error:.1e}")
        return kernels


@cache
def _loader(name: str) -> Loader | None:
    setting = library.setting()
    if name == "cpu":
        return Loader(True, []) if setting == "cuda-emulated" and library.local_devices("cpu") else None
    if name != "cuda" or setting in ("jax", "device"):
        return None
    gpus = library.local_devices("cuda")
    return Loader(False, gpus) if gpus or setting == "cuda" else None


def loader(name: str) -> Loader | None:
    """Give the loader for a platform's name, or None if CUDA kernels are not wanted there."""
    with _lock:
        return _loader(name)


def serves(filter: Filter, platform: Platform) -> bool:
    """Say whether there are CUDA kernels for a filter's likelihood there. Their check may yet refuse them."""
    # An exported program must run where there is no jaxmsm, unless its maker asked for the kernels.
    is_portable = platform.is_exported and library.setting() != "cuda"
    if is_portable or filter.D != 2 or filter.k > LARGEST_K.get(filter.name, 0):
        return False
    found = loader(platform.name)
    if found and found.refusal:
        found.warn_once(found.refusal)
    return found is not None and not found.refusal


def kernels(filter: Filter, dtype: np.dtype[Any], platform: Platform) -> CudaKernels | None:
    """Give the kernels of a filter that `serves` accepted, or None after a warning."""
    found = loader(platform.name)
    return found.kernels(filter, dtype.name) if found else None


def status() -> str:
    """Say what runs the likelihood on an accelerator, as `backend` reports it."""
    found = loader("cpu") or loader("cuda")
    if found is None or found.refusal:
        return f"jax ({found.refusal})" if found else "jax"
    if found.is_emulated:
        return "cuda-emulated"
    return f"cuda ({found.architecture}{'' if found.gpus else ', with no GPU to run it'})"
