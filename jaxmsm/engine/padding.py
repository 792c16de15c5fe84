"""Extend a series with gaps to one of a few lengths, so that one compiled program serves many."""

import numpy as np
from jaxtyping import Float

from jaxmsm.engine.native.dispatch import is_native
from jaxmsm.engine.scan import SKIPS_PADDING_FROM
from jaxmsm.filters.base import Filter

_SHORTEST_NATIVE = 2048
_COARSE_UP_TO = 2**20


def with_gaps(values: Float[np.ndarray, "T *more"], length: int) -> Float[np.ndarray, "length *more"]:
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), constant_values=np.nan)


def padded_length(kernel: Filter, length: int) -> int:
    """The JAX filters skip the padding. The native ones still pay for its densities, but compile sooner."""
    native = is_native(kernel)
    size = max(_SHORTEST_NATIVE if native else SKIPS_PADDING_FROM, 1 << (length - 1).bit_length())
    step = size // 8 if size > _COARSE_UP_TO else max(size // 8, _SHORTEST_NATIVE // 2) if native else size
    return max(_SHORTEST_NATIVE, -(-length // step) * step)
