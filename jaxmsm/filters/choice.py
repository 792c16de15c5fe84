"""Choose a filter from a method's name, and check that it fits in memory."""

import re
from typing import Any

from jaxmsm.arguments import check_choice
from jaxmsm.errors import ApproximationWarning, InputError, warn
from jaxmsm.filters import grouped, windowed  # noqa: F401  Defining them lists them.
from jaxmsm.filters.base import FILTERS, Filter
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.filters.nested import NestedFilter
from jaxmsm.filters.sector import SectorFilter

# Multiply-adds per step that `auto` will spend. docs/explanation/filters.md gives the evidence.
_EXACT_BUDGET = 250_000
_NESTED_BUDGET = 5_000_000


def filter_family(method: Any) -> str:
    """Check a value of `method`, and give the name of its class of filter."""
    family = re.sub(r"\+[0-9]{1,3}\Z", "+r", method) if isinstance(method, str) else method
    return check_choice("method", family, ("auto", *sorted(FILTERS)))


def choose_filter(method: str, k: int, D: int, groups: tuple[int, ...] | None = None) -> Filter:
    family = filter_family(method)
    filter = _affordable(k, D) if method == "auto" else FILTERS[family].build(method, k, D, groups)
    if filter.size > filter.max_size:
        fitting = [kind.name for kind in (ExactFilter, NestedFilter, SectorFilter) if kind(k, D).size <= kind.max_size]
        raise InputError(
            f"k = {k} with D = {D} is too large for method={filter.name!r}, which can hold {filter.max_size:,} "
            f"numbers a step. Lower k or D{f', or use method={fitting[0]!r}' if fitting else ''}."
        )
    if method == "auto" and isinstance(filter, SectorFilter):
        warn(
            "sector_fallback",
            ApproximationWarning,
            "k = {k} with D = {D} is too costly for the exact and nested filters, so auto falls back to sector, "
            "the least accurate: its log-likelihood can be off by tens. Name a method to choose for yourself.",
            k=k,
            D=D,
        )
    return filter


def _affordable(k: int, D: int) -> Filter:
    exact, nested = ExactFilter(k, D), NestedFilter(k, D)
    if exact.cost <= max(_EXACT_BUDGET, min(nested.cost, _NESTED_BUDGET)):
        return exact
    return nested if nested.cost <= _NESTED_BUDGET else SectorFilter(k, D)
