"""What the kernels are good at, for those who choose a filter to search with, and the size of a batch."""

from jaxmsm.backends.native.dispatch import is_native
from jaxmsm.filters.base import Filter
from jaxmsm.filters.nested import NestedFilter

# The k from which nested is cheaper than exact: in lanes of float32, in lanes of float64, and for one problem.
_CHEAPER_ROUGH_FROM, _CHEAPER_IN_LANES_FROM, _CHEAPER_ALONE_FROM = 7, 9, 11
# Rounding errors add up along a longer series than the first, and memory leaves one longer than the second no lanes.
LONGEST_ROUGH, _LONGEST_IN_LANES = 2**15, 2**18
# A kernel's operations take about this many times less time than a JAX filter's.
_NATIVE_GAIN = 15
# Past this `size`, a vector of problems would not stay in cache.
_LARGEST_IN_LANES = 2**14


def lanes(kernel: Filter, rough: bool = False) -> int:
    """Problems that its kernel runs for the cost of one. The exact ones are vectorised mainly across states."""
    if kernel.name == "exact":
        return 2 if rough and kernel.D > 2 else 1
    if kernel.name == "sector" and kernel.size > _LARGEST_IN_LANES:
        return 1
    return 8 if rough else 4


def stand_in(kernel: Filter, length: int, alone: bool, on_cpu: bool = True) -> Filter:
    """The filter to search with, for one start `alone` or for several. Nested's maxima lie next to the exact ones."""
    nested = NestedFilter(kernel.k, kernel.D)
    if not (on_cpu and is_native(kernel)):
        is_cheaper = 2 * nested.cost < kernel.cost
    elif not is_native(nested):
        is_cheaper = 2 * _NATIVE_GAIN * nested.cost < kernel.cost
    else:
        in_lanes = _CHEAPER_ROUGH_FROM if length <= LONGEST_ROUGH else _CHEAPER_IN_LANES_FROM
        least = _CHEAPER_ALONE_FROM if alone or length > _LONGEST_IN_LANES else in_lanes
        is_cheaper = kernel.name == "exact" and kernel.k >= least
    return nested if is_cheaper else kernel
