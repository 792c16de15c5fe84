"""Provide a `jit` for programs that take longer to compile than to run, as most of a result's programs do."""

from collections.abc import Callable
from functools import cache, lru_cache, partial, wraps
from typing import Any

import jax

from jaxmsm.threads import cores

_KEPT_SIZES = 8


@cache
def is_accepted(*options: tuple[str, Any]) -> bool:
    """Say whether this XLA still has some options. Its releases drop them one at a time."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except (ValueError, RuntimeError):
        return False
    return True


def xla_options(one_thread: bool) -> dict[str, Any]:
    """Choose XLA's older CPU code generator, which compiles up to three times faster for code a few percent slower."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 2 * cores(),
    }
    options |= {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_thread else {}
    # Each trial compiles a program, so they are tried one by one only if they fail together.
    return options if is_accepted(*options.items()) else dict(filter(is_accepted, options.items()))


def quick_jit(*static: int, one_thread: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a `jit` that compiles quickly. The jitted function cannot be called from inside another `jit`.

    `static` gives the positions of the static arguments. `one_thread` is for a caller that keeps every core busy.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = cache(lambda: jax.jit(function, static_argnums=static, compiler_options=xla_options(one_thread)))
        return wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate


def jit_by_size(function: Callable[..., Any]) -> Callable[..., Any]:
    """Apply `quick_jit` to a function whose first argument is a size. Only the latest sizes keep their programs."""
    compiled = lru_cache(_KEPT_SIZES)(lambda size: quick_jit()(partial(function, size)))
    return wraps(function)(lambda size, *arguments: compiled(size)(*arguments))
