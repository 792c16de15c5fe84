"""The rivals in a backtest, by the names that `baselines=` takes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxmsm.evaluation.baselines import garch, har, mf2, realized_egarch
from jaxmsm.evaluation.windows import Contest, Predictions, Window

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
DEFAULT_BASELINES = ("GARCH", "GARCH-t", "GJR-t", "FIGARCH")


def predict_baseline(
    name: str, returns: Float[np.ndarray, " T"], window: Window, mean: str, horizon: int, alpha: float
) -> Predictions:
    scale = np.sqrt(np.mean(returns[window.first : window.split] ** 2))
    if not scale > 0:
        raise ValueError("The window's returns are all zero.")
    # The optimisers need returns of order one.
    scaled = returns[window.first : window.stop] / scale
    made = BASELINES[name](Contest(scaled, window.split - window.first, mean, horizon, alpha))
    return Predictions(made.log_score - np.log(scale), made.value_at_risk * scale, made.variance * scale**2)
