"""The rivals in a backtest, by the names that `baselines=` takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.estimation.sample import Sample
from jaxmsm.evaluation.baselines import garch, har, mf2, realized_egarch
from jaxmsm.evaluation.windows import Contest, Predictions
from jaxmsm.limits import check_choice

NEED_A_MEASURE: dict[str, Callable[[Contest], Predictions]] = {
    "HAR": partial(har.predict, logs=False),
    "log-HAR": partial(har.predict, logs=True),
    "Realized-EGARCH": realized_egarch.predict,
}
BASELINES: dict[str, Callable[[Contest], Predictions]] = {
    "GARCH": partial(garch.predict, vol="GARCH", dist="normal"),
    "GARCH-t": partial(garch.predict, vol="GARCH", dist="t"),
    "GJR-t": partial(garch.predict, vol="GARCH", o=1, dist="t"),
    "FIGARCH": partial(garch.predict, vol="FIGARCH", dist="normal"),
    "GJR-skewt": partial(garch.predict, vol="GARCH", o=1, dist="skewt"),
    "FIGARCH-t": partial(garch.predict, vol="FIGARCH", dist="t"),
    "MF2-GARCH-t": mf2.predict,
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
    made = BASELINES[name](Contest(scaled.returns, split, mean, horizon, alpha, measure))
    tails = made.tails * scale - shifts[split:, None, None]
    return Predictions(made.log_score - np.log(scale), tails, made.variance * scale**2)
