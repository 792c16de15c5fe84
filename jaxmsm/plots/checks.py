"""The picture of a fit's diagnostics."""

import textwrap

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmsm.plots.canvas import ACCENT, ALARM, INK, style, time_axis, titled_figure

_BINS = 20


def _judge(axes: Axes, title: str, tests: pd.DataFrame) -> None:
    style(axes, title)
    lines = [f"{verdict} (p={pvalue:.2g})".removesuffix(" (p=nan)") for _, pvalue, verdict in tests.to_numpy()]
    colour = ALARM if tests["verdict"].str.startswith("fail").any() else "black"
    axes.set_xlabel("\n".join(textwrap.fill(line, 70) for line in lines), loc="left", fontsize=8, color=colour)


def diagnostics(
    title: str,
    tests: pd.DataFrame,
    correlations: Float[np.ndarray, "2 lags"],
    pit: pd.Series,
    breaches: pd.Series,
    alpha: float,
) -> Figure:
    """Each band holds 95% of what a right model would give, point by point."""
    figure, band = titled_figure(title, 7), {"color": ACCENT, "alpha": 0.2, "linewidth": 0, "zorder": 0}
    (*top,), (left, right) = figure.subplots(2, 2, squeeze=False)
    for row, (axes, name) in enumerate(zip(top, ("standardised residuals", "their squares"), strict=True)):
        axes.bar(1 + np.arange(correlations.shape[1]), correlations[row], 0.6, color=INK)
        axes.axhspan(-1.96 / len(pit) ** 0.5, 1.96 / len(pit) ** 0.5, **band)
        _judge(axes, f"Autocorrelation of {name}, by lag", tests.iloc[[row]])
    left.hist(pit, np.linspace(0, 1, _BINS + 1), density=True, color=INK, rwidth=0.9)
    margin = 1.96 * np.sqrt((_BINS - 1) / len(pit))
    left.axhspan(1 - margin, 1 + margin, **band | {"zorder": 2, "alpha": 0.35})
    _judge(left, "Probability integral transforms", tests.iloc[[2]])
    time, margins = time_axis(breaches.index), 1.96 * np.sqrt(alpha * (1 - alpha) * np.arange(1, len(pit) + 1))
    right.plot(time, (breaches - alpha).cumsum().to_numpy(), color=INK, linewidth=1)
    right.fill_between(time, -margins, margins, **band)
    _judge(right, "VaR breaches so far, less those expected", tests.iloc[3:])
    return figure
