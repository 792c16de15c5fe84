"""The public names."""

from . import errors as errors
from . import metrics as metrics
from .backends.dispatch import backend as backend
from .backtesting.api import backtest as backtest
from .data.measures import range_variance as range_variance
from .data.measures import realized_variance as realized_variance
from .fitting.maximize import maximize as maximize
from .fitting.trainable import Trainable as Trainable
from .inference.api import filter as filter
from .inference.api import loglik as loglik
from .inference.api import smooth as smooth
from .inference.online import initial_state as initial_state
from .inference.online import predict as predict
from .inference.online import step as step
from .inference.particle import particle_loglik as particle_loglik
from .inference.variance import variance_ahead as variance_ahead
from .model.bivariate import BivariateMSM as BivariateMSM
from .model.densities import Density as Density
from .model.factors import Factor as Factor
from .model.msm import MSM as MSM
from .model.parameters import parameter as parameter
from .model.simulation import simulate as simulate
from .portfolio.estimating import fit_portfolio as fit_portfolio
from .portfolio.joined import PortfolioResult as PortfolioResult
from .portfolio.pair import BivariateResult as BivariateResult
from .portfolio.pair import fit_bivariate as fit_bivariate
from .portfolio.loading import load as load
from .readers.events import read_events as read_events
from .readers.examples import load_example as load_example
from .readers.reader import read_returns as read_returns
from .readers.realized import read_realized as read_realized
from .results.estimating import fit as fit
from .results.estimating import fit_many as fit_many
from .results.evaluating import evaluate as evaluate
from .results.fit import FitResult as FitResult
from .results.gmm import GMMResult as GMMResult
from .results.gmm import fit_gmm as fit_gmm
from .results.panel import PanelResult as PanelResult
from .results.selection import select_k as select_k

__version__: str
