"""Model the kernels' costs, to choose the filter that a search uses and the size of a batch."""

import math

from jaxmsm.backends.cuda import loading
from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.platforms import HOST, Platform
from jaxmsm.filters.base import Filter
from jaxmsm.filters.nested import NestedFilter

# The k from which nested is cheaper than exact: for a batch in float32, for a batch in float64, and for one problem.
_CHEAPER_IN_FLOAT32_FROM, _CHEAPER_BATCHED_FROM, _CHEAPER_ALONE_FROM = 7, 9, 11
# Past the first length, float32's rounding errors add up. Past the second, memory leaves no room for a batch.
LONGEST_IN_FLOAT32, _LONGEST_BATCHED = 2**15, 2**18
# A kernel's operations are about this many times faster than a JAX filter's.
_NATIVE_GAIN = 15
# The cost of a return's densities, in a kernel's multiply-adds.
_PER_RETURN = 1000
# Past this `size`, a vector of problems would not stay in cache.
_LARGEST_BATCHED = 2**14


def batch_width(filter: Filter, use_float32: bool = False) -> int:
    """Count the problems that a CPU kernel runs for the cost of one. Exact kernels vectorise mainly across states."""
    if filter.name == "exact":
        return 2 if use_float32 and filter.D > 2 else 1
    if filter.name == "sector" and filter.size > _LARGEST_BATCHED:
        return 1
    return 8 if use_float32 else 4


def length_class(length: int) -> int:
    """Class a series by its length. A batch in a JAX filter runs as long as its longest, so it takes one class."""
    return int(2 * math.log2(max(1, length)))


def evaluation_cost(filter: Filter, length: int) -> float:
    """Guess the time of one evaluation on a CPU, in a kernel's multiply-adds."""
    return length * (filter.cost + _PER_RETURN) * (1 if is_native(filter) else _NATIVE_GAIN)


def surrogate_filter(filter: Filter, length: int, alone: bool, platform: Platform = HOST) -> Filter:
    """Choose the filter to search with, for one start `alone` or several. Nested's maxima lie next to exact's."""
    nested = NestedFilter(filter.k, filter.D)
    if platform.is_accelerator and loading.serves(filter, platform):
        is_cheaper = False
    elif platform.is_accelerator or not is_native(filter):
        is_cheaper = 2 * nested.cost < filter.cost
    elif not is_native(nested):
        is_cheaper = 2 * _NATIVE_GAIN * nested.cost < filter.cost
    else:
        batched = _CHEAPER_IN_FLOAT32_FROM if length <= LONGEST_IN_FLOAT32 else _CHEAPER_BATCHED_FROM
        least = _CHEAPER_ALONE_FROM if alone or length > _LONGEST_BATCHED else batched
        is_cheaper = filter.name == "exact" and filter.k >= least
    return nested if is_cheaper else filter
