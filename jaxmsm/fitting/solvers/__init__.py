"""Minimise any loss. The same solvers run in NumPy for `fit`, and under `jit` for `maximize`."""

from typing import Any

from jaxmsm.arguments import check_choice
from jaxmsm.fitting.solvers.descent import BFGS, Optimizer
from jaxmsm.fitting.solvers.direct import Grid, NelderMead

_OPTIMIZERS = {optimizer.name: optimizer for optimizer in (BFGS(), NelderMead(), Grid())}


def choose_optimizer(choice: Any) -> Optimizer:
    """Build an optimiser from a name or an Optax transformation, or pass through the caller's own `Optimizer`."""
    if isinstance(choice, Optimizer):
        return choice
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        spelled = choice.lower().replace("_", "-") if isinstance(choice, str) else choice
        if check_choice("optimizer", spelled, (*_OPTIMIZERS, "adam")) != "adam":
            return _OPTIMIZERS[spelled]

    from jaxmsm.fitting.solvers.first_order import Adam, solver_for

    return Adam() if isinstance(choice, str) else solver_for(choice)
