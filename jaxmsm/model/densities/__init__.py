"""Innovation densities, by the name that `dist=` takes, and the mixture of them that predicts a return."""

from jaxmsm.model.densities import normal, skewed, student  # Defining a density registers it.
from jaxmsm.model.densities.base import DENSITIES, Density, density_named
