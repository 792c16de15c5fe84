"""JAX unpickles an array in the precision of the moment, which by default rounds a fitted model to float32."""

from typing import Any

import equinox as eqx
import jax
import numpy as np


class KeepsPrecision(eqx.Module):
    """A module whose arrays come back from `pickle` and `copy` in the types that they had."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), vars(jax.tree.map(_on_host, self)))


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) else leaf


def _restore(kind: type[KeepsPrecision], fields: dict[str, Any]) -> KeepsPrecision:
    module = object.__new__(kind)
    vars(module).update(fields)
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, module)
