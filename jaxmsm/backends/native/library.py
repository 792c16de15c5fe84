"""Find the compiled kernels that suit this processor, check that they belong here, and hand them to JAX."""

import ctypes
import os
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

from jaxmsm.backends.native.sources import sources_hash
from jaxmsm.errors import JaxmsmWarning
from jaxmsm.forking import check_not_forked
from jaxmsm.limits import check_choice

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
_ROUTINES = ("forward", "gradient", "track", "block_forward", "block_gradient")
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"

_registered: dict[str, ctypes.CDLL] = {}


class Backend(NamedTuple):
    instructions: str | None  # None for the JAX filters
    reason: str = ""
    rehearses_accelerator: bool = False  # a CPU then runs what a GPU would


class Refused(Exception):
    """There are kernels, but they must not run."""


def backend() -> str:
    """Say whether the C++ kernels or the JAX filters run, and why.

    The kernels serve `exact` up to D = 4, `sector` up to D = 8, and `nested` and `nested+r` at D = 2, on a CPU. JAX
    runs the rest, with the same results.

    Returns
    -------
    str
        Such as ``"native (avx2)"``, or ``"jax (the kernels were not built; ...)"``.
    """
    check_not_forked()
    instructions, reason, _ = chosen()
    if instructions is None:
        return f"jax ({reason})"
    platform = jax.default_backend()
    return f"native ({instructions})" + ("" if platform == "cpu" else f" on the CPU, and jax on the {platform.upper()}")


@cache
def chosen() -> Backend:
    wanted = os.environ.get("JAXMSM_BACKEND", "").lower() or "native"
    if check_choice("JAXMSM_BACKEND", wanted, ("native", "jax", "device", *INSTRUCTION_SETS)) in ("jax", "device"):
        return Backend(None, f"JAXMSM_BACKEND={wanted}", wanted == "device")
    try:
        usable = usable_instructions()
        if not usable:
            return Backend(None, "the kernels were not built; install GCC or Clang, then jaxmsm again")
        instructions = usable[-1] if wanted == "native" else wanted
        if instructions not in usable:
            return Backend(None, f"JAXMSM_BACKEND={wanted}, which this processor cannot run")
        register(instructions)
    except Refused as refusal:
        reason = str(refusal).rstrip(".")
        message = f"jaxmsm is using its JAX filters, which give the same results more slowly, because {reason}."
        warnings.warn(message, JaxmsmWarning, stacklevel=2)
        return Backend(None, reason)
    return Backend(instructions)


def _path(instructions: str) -> Path | None:
    # Outside the package, so that they are found from a checkout too.
    candidates = (Path(folder, "jaxmsm_kernels", instructions + _SUFFIX).absolute() for folder in sys.path)
    return next((path for path in candidates if path.is_file()), None)


def _recorded(library: ctypes.CDLL, name: str) -> str | None:
    """What the build wrote into the library. The earliest kernels have no such record."""
    function = getattr(library, f"jaxmsm_{name}", None)
    if function is None:
        return None
    function.restype = ctypes.c_char_p
    return function().decode()


def _opened(instructions: str) -> ctypes.CDLL:
    path = _path(instructions)
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise Refused(f"the kernels cannot be loaded; install jaxmsm again: {error}") from error
    if _recorded(library, "sources") != sources_hash():
        raise Refused(f"the kernels in {path} were built from other sources; install jaxmsm again")
    return library


def usable_instructions() -> list[str]:
    """Narrowest first."""
    if _path("portable") is None:
        return []
    level = _opened("portable").jaxmsm_processor_level()
    return [name for name in INSTRUCTION_SETS[: level + 1] if _path(name)]


def register(instructions: str) -> None:
    if instructions in _registered:
        return
    # JAX puts off a registration until it starts, and a handler refused then would keep it from starting.
    jax.devices("cpu")
    library = _opened(instructions)
    try:
        for routine in _ROUTINES:
            handler = jax.ffi.pycapsule(getattr(library, f"jaxmsm_{routine}"))
            jax.ffi.register_ffi_target(target(routine, instructions), handler, platform="cpu")
    except RuntimeError as error:
        # XLA asks each handler which version of its interface it was compiled against.
        built_for = _recorded(library, "jaxlib")
        raise Refused(
            f"the kernels were built for jaxlib {built_for}, and do not fit jaxlib {jaxlib.__version__}; install "
            f"that jaxlib, or build jaxmsm again with pip's --no-build-isolation: {error}"
        ) from error
    _registered[instructions] = library


def target(routine: str, instructions: str | None = None) -> str:
    return f"jaxmsm_{routine}_{instructions or chosen().instructions}"


def interrupt() -> None:
    """Make every kernel that is running stop, with an error."""
    for library in _registered.values():
        library.jaxmsm_interrupt()
