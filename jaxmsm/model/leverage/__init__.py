"""Scale factors that past returns drive, by the value that `leverage=` takes."""

from jaxmsm.model.leverage.base import Leverage, Memory
from jaxmsm.registry import named_classes

__all__ = ["LEVERAGES", "Leverage", "Memory"]

LEVERAGES: dict[bool | str, type[Leverage]] = named_classes(__name__)
