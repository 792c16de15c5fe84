"""Optimisers, by the name that `optimizer=` takes."""

from typing import Any

from jaxmsm.estimation.optimizers.base import Optimizer
from jaxmsm.estimation.optimizers.grid import Grid
from jaxmsm.estimation.optimizers.lbfgs import LBFGS
from jaxmsm.estimation.optimizers.nelder_mead import NelderMead
from jaxmsm.limits import check_choice

_OPTIMIZERS: dict[str, Optimizer] = {optimizer.name: optimizer for optimizer in (LBFGS(), NelderMead(), Grid())}


def choose_optimizer(choice: Any) -> Optimizer:
    """From a name or an Optax transformation."""
    spelled = choice.lower().replace("_", "-") if isinstance(choice, str) else choice
    if hasattr(choice, "init") and hasattr(choice, "update"):
        from jaxmsm.estimation.optimizers.first_order import OptaxOptimizer, checked

        return OptaxOptimizer(checked(choice))
    if check_choice("optimizer", spelled, (*_OPTIMIZERS, "adam")) == "adam":
        from jaxmsm.estimation.optimizers.first_order import Adam  # Optax is slow to import.

        return Adam()
    return _OPTIMIZERS[spelled]
