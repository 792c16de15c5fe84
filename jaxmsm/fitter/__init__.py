"""One fitter for any loss. The same code runs in NumPy for `fit`, and under `jit` for `maximize`."""

from typing import Any

from jaxmsm.fitter.bfgs import BFGS
from jaxmsm.fitter.descent import Optimizer
from jaxmsm.fitter.grid import Grid
from jaxmsm.fitter.nelder_mead import NelderMead
from jaxmsm.limits import check_choice

_OPTIMIZERS = {optimizer.name: optimizer for optimizer in (BFGS(), NelderMead(), Grid())}


def choose_optimizer(choice: Any) -> Optimizer:
    """From a name, an Optax transformation, or an `Optimizer` of the caller's own."""
    if isinstance(choice, Optimizer):
        return choice
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        spelled = choice.lower().replace("_", "-") if isinstance(choice, str) else choice
        if check_choice("optimizer", spelled, (*_OPTIMIZERS, "adam")) != "adam":
            return _OPTIMIZERS[spelled]

    from jaxmsm.fitter.first_order import Adam, FirstOrder, checked  # Optax is slow to import.

    return Adam() if isinstance(choice, str) else FirstOrder(checked(choice))
