"""Innovation densities, by the name that `dist=` takes."""

from jaxmsm.model.densities.base import Density
from jaxmsm.registry import named_classes

DENSITIES: dict[str, type[Density]] = named_classes(__name__)
