"""One fitter for any loss. The same code runs in NumPy for `fit`, and under `jit` for `maximize`."""

from typing import Any

from jaxmsm.arguments import check_choice
from jaxmsm.fitting.solvers.descent import BFGS, Optimizer
from jaxmsm.fitting.solvers.direct import Grid, NelderMead

_OPTIMIZERS = {optimizer.name: optimizer for optimizer in (BFGS(), NelderMead(), Grid())}


def choose_optimizer(choice: Any) -> Optimizer:
    """From a name, an Optax transformation, or an `Optimizer` of the caller's own."""
    if isinstance(choice, Optimizer):
        return choice
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        spelled = choice.lower().replace("_", "-") if isinstance(choice, str) else choice
        if check_choice("optimizer", spelled, (*_OPTIMIZERS, "adam")) != "adam":
            return _OPTIMIZERS[spelled]

    from jaxmsm.fitting.solvers.first_order import Adam, FirstOrder, checked

    return Adam() if isinstance(choice, str) else FirstOrder(checked(choice))
