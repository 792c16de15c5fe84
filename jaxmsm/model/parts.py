"""A part of a model that a keyword of `fit` asks for. It says all that fits, summaries and files need to know."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from jaxmsm.arguments import check_flag
from jaxmsm.errors import InputError


class PriorScales(NamedTuple):
    """What the default prior expects of a series, in its own steps and units."""

    size: float  # the root mean square return
    doubt: float  # by which to widen each spread
    slowest: float  # mean steps between the redraws at each end of the cascade
    fastest: float
    memory: float  # steps for which a loss raises the variance

    @property
    def is_daily(self) -> bool:
        return self.doubt == 1


class Part(eqx.Module):
    keyword: ClassVar[str]
    name: ClassVar[bool | str] = True  # the value of that keyword
    label: ClassVar[str]  # in a summary's title
    note: ClassVar[str | None] = None  # under it

    @classmethod
    def prior(cls, scales: PriorScales) -> Mapping[str, tuple[float, float] | None]:
        """Its changes to the default prior: centres and spreads, or None to drop a term."""
        return {}

    @classmethod
    def caution(cls, params: Mapping[str, float]) -> str | None:
        """A warning, for values that fit the sample but forecast badly."""
        return None


def part_named(kinds: Iterable[type[Part]], keyword: str, choice: Any) -> type[Part] | None:
    """The one of those kinds that this value of the keyword asks for."""
    own = {kind.name: kind for kind in kinds if kind.keyword == keyword}
    if not isinstance(choice, str) or len(own) == 1:
        return own.get(check_flag(keyword, choice))
    if choice not in own:
        raise InputError(f"{keyword} must be one of {', '.join(map(repr, [False, *own]))}; got {choice!r}.")
    return own[choice]
