"""The public names."""

from . import errors as errors
from . import metrics as metrics
from .api import backtest as backtest
from .api import evaluate as evaluate
from .api import fit as fit
from .api import fit_many as fit_many
from .api import fit_portfolio as fit_portfolio
from .api import load as load
from .api import select_k as select_k
from .api import walk_forward as walk_forward
from .backends.dispatch import backend as backend
from .backtesting.result import compare as compare
from .data.measures import range_variance as range_variance
from .data.measures import realized_variance as realized_variance
from .fitting.maximize import maximize as maximize
from .fitting.spec import Spec as Spec
from .fitting.trainable import Trainable as Trainable
from .inference.api import filter as filter
from .inference.api import forward as forward
from .inference.api import loglik as loglik
from .inference.api import smooth as smooth
from .inference.online import initial_state as initial_state
from .inference.online import predict as predict
from .inference.online import simulate as simulate
from .inference.online import step as step
from .inference.particle import particle_loglik as particle_loglik
from .inference.variance import variance_ahead as variance_ahead
from .model.bivariate import BivariateMSM as BivariateMSM
from .model.densities import Density as Density
from .model.factors import Factor as Factor
from .model.msm import MSM as MSM
from .model.parameters import parameter as parameter
from .portfolio.pair import BivariateResult as BivariateResult
from .portfolio.pair import fit_bivariate as fit_bivariate
from .portfolio.result import PortfolioResult as PortfolioResult
from .readers import load_example as load_example
from .readers import read_events as read_events
from .readers import read_realized as read_realized
from .readers import read_returns as read_returns
from .results.fit import FitResult as FitResult
from .results.gmm import GMMResult as GMMResult
from .results.gmm import fit_gmm as fit_gmm
from .results.panel import PanelResult as PanelResult

__version__: str
