"""Innovation densities, by the name that `dist=` takes."""

from jaxmsm.model.densities.base import Density
from jaxmsm.model.densities.normal import Normal
from jaxmsm.model.densities.skewed import SkewedT
from jaxmsm.model.densities.student import StudentT

DENSITIES: dict[str, type[Density]] = {"normal": Normal, "t": StudentT, "skewt": SkewedT}
