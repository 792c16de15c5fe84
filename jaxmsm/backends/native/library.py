"""Find the compiled kernels that suit this processor, and hand them to JAX."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax

from jaxmsm.forking import check_not_forked
from jaxmsm.limits import check_choice

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
_ROUTINES = ("forward", "gradient", "track", "block_forward", "block_gradient")

_registered: dict[str, ctypes.CDLL] = {}


class Backend(NamedTuple):
    instructions: str | None  # None for the JAX filters
    reason: str = ""
    rehearses_accelerator: bool = False  # a CPU then runs what a GPU would


def backend() -> str:
    """What runs the filters that have C++ kernels, in either precision: such as "native (avx2)", or "jax" and why.

    Those filters are `exact` up to D = 4, `sector` up to D = 8, and `nested` and `nested+r` at D = 2.
    JAX runs the rest.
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
    except (OSError, AttributeError, RuntimeError) as error:
        return Backend(None, f"the kernels cannot be loaded; install jaxmsm again: {error}")
    return Backend(instructions)


def _path(instructions: str) -> Path | None:
    # Outside the package, so that they are found from a checkout too.
    candidates = (Path(folder, "jaxmsm_kernels", f"{instructions}.so").absolute() for folder in sys.path)
    return next((path for path in candidates if path.is_file()), None)


def usable_instructions() -> list[str]:
    """Narrowest first."""
    if _path("portable") is None:
        return []
    level = ctypes.CDLL(str(_path("portable"))).jaxmsm_processor_level()
    return [name for name in INSTRUCTION_SETS[: level + 1] if _path(name)]


def register(instructions: str) -> None:
    if instructions in _registered:
        return
    # JAX puts off a registration until it starts, and a handler refused then would keep it from starting.
    jax.devices("cpu")
    library = ctypes.CDLL(str(_path(instructions)))
    for routine in _ROUTINES:
        handler = jax.ffi.pycapsule(getattr(library, f"jaxmsm_{routine}"))
        jax.ffi.register_ffi_target(target(routine, instructions), handler, platform="cpu")
    _registered[instructions] = library


def target(routine: str, instructions: str | None = None) -> str:
    return f"jaxmsm_{routine}_{instructions or chosen().instructions}"


def interrupt() -> None:
    """Make every kernel that is running stop, with an error."""
    for library in _registered.values():
        library.jaxmsm_interrupt()
