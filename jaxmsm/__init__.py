"""Markov-Switching Multifractal volatility models, fitted by gradient in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmsm import forking  # noqa: F401  Its hook must be in place before any fork.

__version__ = "0.1.0"

# Loaded on first use, so that `jaxmsm --help` does not wait for JAX.
_HOMES = {
    "MSM": "model.msm",
    "BivariateMSM": "model.bivariate",
    "simulate": "model.simulation",
    "loglik": "engine.api",
    "filter": "engine.api",
    "smooth": "engine.api",
    "Factor": "model.factors.base",
    "Density": "model.densities.base",
    "parameter": "model.parameters",
    "initial_state": "engine.online",
    "step": "engine.online",
    "predict": "engine.online",
    "variance_ahead": "forecasting.variance",
    "Trainable": "estimation.trainable",
    "maximize": "estimation.maximize",
    "particle_loglik": "engine.particle",
    "backend": "engine.native.library",
    "read_returns": "io.prices.reader",
    "read_realized": "io.prices.realized",
    "range_variance": "covariates.measures",
    "realized_variance": "covariates.measures",
    "load_example": "io.prices.examples",
    "FitResult": "analysis.result",
    "PanelResult": "analysis.panel",
    "fit": "analysis.fitting",
    "fit_many": "analysis.fitting",
    "evaluate": "analysis.evaluating",
    "fit_gmm": "analysis.gmm",
    "GMMResult": "analysis.gmm",
    "fit_bivariate": "analysis.portfolio.pair",
    "fit_portfolio": "analysis.portfolio.joined",
    "BivariateResult": "analysis.portfolio.pair",
    "PortfolioResult": "analysis.portfolio.joined",
    "load": "analysis.loading",
    "select_k": "analysis.selection",
    "backtest": "analysis.backtesting",
}
_MODULES = ("errors", "metrics")

__all__ = [
    "MSM",
    "BivariateMSM",
    "BivariateResult",
    "Density",
    "Factor",
    "FitResult",
    "GMMResult",
    "PanelResult",
    "PortfolioResult",
    "Trainable",
    "backend",
    "backtest",
    "errors",
    "evaluate",
    "filter",
    "fit",
    "fit_bivariate",
    "fit_gmm",
    "fit_many",
    "fit_portfolio",
    "initial_state",
    "load",
    "load_example",
    "loglik",
    "maximize",
    "metrics",
    "parameter",
    "particle_loglik",
    "predict",
    "range_variance",
    "read_realized",
    "read_returns",
    "realized_variance",
    "select_k",
    "simulate",
    "smooth",
    "step",
    "variance_ahead",
]

if TYPE_CHECKING:
    from jaxmsm import errors, metrics
    from jaxmsm.analysis.backtesting import backtest
    from jaxmsm.analysis.evaluating import evaluate
    from jaxmsm.analysis.fitting import fit, fit_many
    from jaxmsm.analysis.gmm import GMMResult, fit_gmm
    from jaxmsm.analysis.loading import load
    from jaxmsm.analysis.panel import PanelResult
    from jaxmsm.analysis.portfolio.joined import PortfolioResult, fit_portfolio
    from jaxmsm.analysis.portfolio.pair import BivariateResult, fit_bivariate
    from jaxmsm.analysis.result import FitResult
    from jaxmsm.analysis.selection import select_k
    from jaxmsm.covariates.measures import range_variance, realized_variance
    from jaxmsm.engine.api import filter, loglik, smooth
    from jaxmsm.engine.native.library import backend
    from jaxmsm.engine.online import initial_state, predict, step
    from jaxmsm.engine.particle import particle_loglik
    from jaxmsm.estimation.maximize import maximize
    from jaxmsm.estimation.trainable import Trainable
    from jaxmsm.forecasting.variance import variance_ahead
    from jaxmsm.io.prices.examples import load_example
    from jaxmsm.io.prices.reader import read_returns
    from jaxmsm.io.prices.realized import read_realized
    from jaxmsm.model.bivariate import BivariateMSM
    from jaxmsm.model.densities.base import Density
    from jaxmsm.model.factors.base import Factor
    from jaxmsm.model.msm import MSM
    from jaxmsm.model.parameters import parameter
    from jaxmsm.model.simulation import simulate


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"jaxmsm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmsm' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"jaxmsm.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
