"""Cash: a column whose return never changes, and is no more than interest. It needs no model."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.calendar import trading_days_of
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.errors import DataWarning, warn
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.sample import CONSTANT
from jaxmsm.forecasting.position import WHOLE

_HIGHEST_YEARLY_RATE = 0.6


def _is_interest(returns: pd.Series, units: str, days: float) -> bool:
    return bool(not returns.abs().max() / WHOLE[units] / days * 252 > _HIGHEST_YEARLY_RATE)


def _without_model(fit: FitResult, status: str, message: str) -> Estimate:
    estimate = fit._estimate
    params = dict.fromkeys(estimate.params, np.nan)
    covariance = np.nan * estimate.covariance
    return replace(
        estimate, status=status, message=message, params=params, covariance=covariance, loglikelihood=np.nan, path={}
    )


def constants_unfitted(margins: PanelResult) -> PanelResult:
    """With every parameter fixed, even a constant series gets a model, and with it a risk that it does not have."""
    constant = (name for name, fit in margins.items() if fit.status == "evaluated" and fit.returns.nunique() == 1)
    return margins._with({name: _without_model(margins[name], "constant", CONSTANT) for name in constant})


def interest_rates(margins: PanelResult, units: str) -> dict[Hashable, float]:
    """The log return per step of each asset that is cash."""
    constant = {name: fit.returns.dropna() for name, fit in margins.items() if fit.status == "constant"}
    return {
        name: float(own.iloc[-1])
        for name, own in constant.items()
        if _is_interest(own, units, trading_days_of(own.index))
    }


def without_moved_cash(margins: PanelResult, new_returns: dict[Hashable, pd.Series], units: str) -> PanelResult:
    """What starts to move, as a halted share does, was not cash after all."""
    moved = {}
    for name in interest_rates(margins, units).keys() & new_returns.keys():
        days = trading_days_of(margins[name].returns.index)
        if not _is_interest(as_series(np.atleast_1d(new_returns[name])), units, days):
            message = "It stood still in the fit, like cash, and has moved since; fit again."
            moved[name] = _without_model(margins[name], "invalid", message)
            warn(f"{name} can no longer be held. {message}", DataWarning)
    return margins._with(moved)
