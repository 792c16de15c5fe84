"""Optimisers, by the name that `optimizer=` takes."""

import optax

from jaxmsm.estimation.optimizers.base import Optimizer
from jaxmsm.estimation.optimizers.first_order import Adam, OptaxOptimizer, checked
from jaxmsm.estimation.optimizers.grid import Grid
from jaxmsm.estimation.optimizers.lbfgs import LBFGS
from jaxmsm.estimation.optimizers.nelder_mead import NelderMead
from jaxmsm.limits import check_choice

OPTIMIZERS: dict[str, Optimizer] = {optimizer.name: optimizer for optimizer in (LBFGS(), Adam(), NelderMead(), Grid())}


def choose_optimizer(choice: str | optax.GradientTransformation) -> Optimizer:
    if isinstance(choice, optax.GradientTransformation):
        return OptaxOptimizer(checked(choice))
    spelled = choice.lower().replace("_", "-") if isinstance(choice, str) else choice
    return OPTIMIZERS[check_choice("optimizer", spelled, tuple(OPTIMIZERS))]
