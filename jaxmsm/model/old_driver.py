"""A driver: a factor whose log is linear in columns that are known before the return."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.model.covariates import Covariates, lacking
from jaxmsm.model.factors import Factor, Scalar
from jaxmsm.model.parameters import Parameter
from jaxmsm.model.parts import PriorScales

Labels = tuple[str, ...]
# A fit's coordinate is the slope on the standardised column.
SLOPE = Parameter(bounds=(-10.0, 10.0), typical_error=0.04)


class Driver(Factor):
    slopes: Float[Array, " n"]
    labels: Labels = eqx.field(static=True)  # the user's names for what drives it

    keyword: ClassVar[str]  # of `fit`
    label: ClassVar[str]  # in a summary's title

    @classmethod
    @abstractmethod
    def parameters(cls, labels: Labels) -> Mapping[str, Parameter]:
        """One for each of the first columns of its inputs."""

    @classmethod
    def prior(cls, labels: Labels, scales: PriorScales) -> Mapping[str, tuple[float, float]]:
        """Its changes to the default prior."""
        return {}

    @classmethod
    def windows(cls, rows: Float[np.ndarray, "T n"], horizon: int) -> Float[np.ndarray, "origins horizon n"]:
        """What each past origin knew of the rows after it."""
        return sliding_window_view(rows, horizon, 0).swapaxes(1, 2)

    def select(self, covariates: Covariates) -> Array:
        if self.keyword not in covariates.drivers:
            raise lacking(f"its {self.label}")
        return jnp.asarray(covariates.drivers[self.keyword])

    def log_variance(self, state: PyTree, inputs: Float[Array, "*T n"]) -> Scalar:
        return (jnp.nan_to_num(inputs) * self.slopes).sum(-1)

    def scan(self, state: PyTree, residuals: Array, inputs: Float[Array, "T n"]) -> tuple[Float[Array, " T"], PyTree]:
        return self.log_variance(state, inputs), None
