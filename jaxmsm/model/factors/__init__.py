"""Factors in the variance that are known before each return. Users write theirs against the same class."""

from jaxmsm.model.factors import adaptive  # noqa: F401  Defining a form of leverage registers it.
from jaxmsm.model.factors.base import Factor
from jaxmsm.model.factors.leverage import LEVERAGES, Leverage
from jaxmsm.model.factors.time_of_day import TimeOfDay

__all__ = ["LEVERAGES", "Factor", "Leverage", "TimeOfDay"]
