"""Everything that a user can reach, found from the package itself."""

import inspect
from functools import cached_property

import jaxmsm
from jaxmsm.backtesting.result import Backtest
from jaxmsm.fitting.maximize import Maximum
from jaxmsm.inference.beliefs import State
from jaxmsm.inference.particle import ParticleEstimate
from jaxmsm.inference.results import FilterResult, SmoothResult
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.simulation import Simulation
from jaxmsm.results.forecasts import Forecast
from jaxmsm.results.posterior import Posterior
from jaxmsm.results.selection import Selection

# Users get these from functions, and never import them.
RETURNED = [Backtest, Posterior, Forecast, Selection, Maximum, State, ParticleEstimate, FilterResult, SmoothResult]
RETURNED += [Mixture, Simulation]

NAMED = {name: getattr(jaxmsm, name) for name in jaxmsm.__all__ if name not in ("errors", "metrics")}
NAMED |= {f"metrics.{name}": getattr(jaxmsm.metrics, name) for name in jaxmsm.metrics.__all__}
CLASSES = {name: each for name, each in NAMED.items() if inspect.isclass(each)}
CLASSES |= {kind.__name__: kind for kind in RETURNED}


def members(kind):
    """As they are written, in our own classes."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("jaxmsm")]
    found = {name: member for base in ours for name, member in vars(base).items() if name[0] != "_"}
    # Equinox wraps each method, and so does `classmethod`.
    return {name: getattr(member, "method", getattr(member, "__func__", member)) for name, member in found.items()}


MEMBERS = {f"{owner}.{name}": member for owner, kind in CLASSES.items() for name, member in members(kind).items()}
FUNCTIONS = {name: each for name, each in (NAMED | MEMBERS).items() if inspect.isfunction(each)}
PROPERTIES = {name: each for name, each in MEMBERS.items() if isinstance(each, property | cached_property)}
CONSTRUCTED = {name: CLASSES[name] for name in ("Spec", "Trainable", "BivariateMSM")}


def arguments(function):
    found = inspect.signature(function.__init__ if inspect.isclass(function) else function).parameters
    return {name: each for name, each in found.items() if name not in ("self", "cls")}
