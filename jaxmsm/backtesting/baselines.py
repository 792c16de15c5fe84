"""The baselines of a backtest, by the names that `baselines=` takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.arguments import check_choice
from jaxmsm.backtesting.garch import predict_garch
from jaxmsm.backtesting.har import predict_har
from jaxmsm.backtesting.mf2 import predict_mf2
from jaxmsm.backtesting.realized_egarch import predict_realized_egarch
from jaxmsm.backtesting.windows import BaselineTask, Predictions
from jaxmsm.data.checks import Sample
from jaxmsm.errors import InputError

NEED_A_MEASURE: dict[str, Callable[[BaselineTask], Predictions]] = {
    "HAR": partial(predict_har, logs=False),
    "log-HAR": partial(predict_har, logs=True),
    "Realized-EGARCH": predict_realized_egarch,
}
BASELINES: dict[str, Callable[[BaselineTask], Predictions]] = {
    "GARCH": partial(predict_garch, vol="GARCH", dist="normal"),
    "GARCH-t": partial(predict_garch, vol="GARCH", dist="t"),
    "GJR-t": partial(predict_garch, vol="GARCH", o=1, dist="t"),
    "FIGARCH": partial(predict_garch, vol="FIGARCH", dist="normal"),
    "GJR-skewt": partial(predict_garch, vol="GARCH", o=1, dist="skewt"),
    "FIGARCH-t": partial(predict_garch, vol="FIGARCH", dist="t"),
    "MF2-GARCH-t": predict_mf2,
    **NEED_A_MEASURE,
}
_DEFAULTS = ("GARCH", "GARCH-t", "GJR-t", "FIGARCH")


def chosen_from(names: Sequence[str] | None, known: Sequence[str], defaults: Sequence[str]) -> list[str]:
    if isinstance(names, str):
        names = known if names == "all" else [names]
    chosen = defaults if names is None else names
    return list(dict.fromkeys(check_choice("Each baseline", name, tuple(known)) for name in chosen))


def choose_baselines(names: Sequence[str] | None, has_measure: bool) -> list[str]:
    usable = [name for name in BASELINES if has_measure or name not in NEED_A_MEASURE]
    defaults = [name for name in usable if name in _DEFAULTS or name in NEED_A_MEASURE]
    chosen = chosen_from(names, usable if isinstance(names, str) and names == "all" else list(BASELINES), defaults)
    if lacking := [name for name in chosen if name not in usable]:
        raise InputError(f"The baseline {lacking[0]} needs a realised measure; pass realized= (--realized).")
    return chosen


def predict_baseline(
    name: str, sample: Sample, split: int, shifts: Float[np.ndarray, " T"], mean: str, horizon: int, alpha: float
) -> Predictions:
    """Fitted on the returns before `split`. `shifts` are the known parts of their means."""
    sample = replace(sample, returns=sample.returns - shifts)
    scale = np.sqrt(np.mean(sample.returns[:split] ** 2))
    if not scale > 0:
        raise ValueError("The window's returns are all zero.")
    # The optimisers need returns of order one.
    scaled = sample.standardised(scale)
    measure = jax.tree.map(np.exp, scaled.covariates.log_measure)
    made = BASELINES[name](BaselineTask(scaled.returns, split, mean, horizon, alpha, measure))
    tails = made.tails * scale - shifts[split:, None, None]
    return Predictions(made.log_score - np.log(scale), tails, made.variance * scale**2)
