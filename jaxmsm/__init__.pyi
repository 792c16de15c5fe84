"""The public names."""

from . import errors as errors
from . import metrics as metrics
from .analysis.backtests.api import backtest as backtest
from .analysis.evaluating import evaluate as evaluate
from .analysis.fitting import fit as fit
from .analysis.fitting import fit_many as fit_many
from .analysis.gmm import GMMResult as GMMResult
from .analysis.gmm import fit_gmm as fit_gmm
from .analysis.loading import load as load
from .analysis.panel import PanelResult as PanelResult
from .analysis.portfolio.fitting import fit_portfolio as fit_portfolio
from .analysis.portfolio.joined import PortfolioResult as PortfolioResult
from .analysis.portfolio.pair import BivariateResult as BivariateResult
from .analysis.portfolio.pair import fit_bivariate as fit_bivariate
from .analysis.result import FitResult as FitResult
from .analysis.selection import select_k as select_k
from .backends.dispatch import backend as backend
from .covariates.measures import range_variance as range_variance
from .covariates.measures import realized_variance as realized_variance
from .estimation.maximize import maximize as maximize
from .estimation.trainable import Trainable as Trainable
from .forecasting.variance import variance_ahead as variance_ahead
from .inference.api import filter as filter
from .inference.api import loglik as loglik
from .inference.api import smooth as smooth
from .inference.online import initial_state as initial_state
from .inference.online import predict as predict
from .inference.online import step as step
from .inference.particle import particle_loglik as particle_loglik
from .io.prices.events import read_events as read_events
from .io.prices.examples import load_example as load_example
from .io.prices.reader import read_returns as read_returns
from .io.prices.realized import read_realized as read_realized
from .model.bivariate import BivariateMSM as BivariateMSM
from .model.densities.base import Density as Density
from .model.factors.base import Factor as Factor
from .model.msm import MSM as MSM
from .model.parameters import parameter as parameter
from .model.simulation import simulate as simulate

__version__: str
