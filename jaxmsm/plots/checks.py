"""The picture of a fit's diagnostics."""

import textwrap
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxmsm.plots.canvas import ACCENT, ALARM, INK, Panel, Picture, style, time_axis

_BINS = 20
_BAND: dict[str, Any] = {"color": ACCENT, "alpha": 0.2, "linewidth": 0, "zorder": 0}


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
) -> Picture:
    """Each band holds 95% of what a right model would give, point by point."""
    count = len(pit)

    def autocorrelations(axes: Axes, row: int, name: str) -> None:
        axes.bar(1 + np.arange(correlations.shape[1]), correlations[row], 0.6, color=INK)
        axes.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, **_BAND)
        _judge(axes, f"Autocorrelation of {name}, by lag", tests.iloc[[row]])

    def transforms(axes: Axes) -> None:
        axes.hist(pit, np.linspace(0, 1, _BINS + 1).tolist(), density=True, color=INK, rwidth=0.9)
        margin = 1.96 * np.sqrt((_BINS - 1) / count)
        axes.axhspan(1 - margin, 1 + margin, **_BAND | {"zorder": 2, "alpha": 0.35})
        _judge(axes, "Probability integral transforms", tests.iloc[[2]])

    def excess_breaches(axes: Axes) -> None:
        time = time_axis(breaches.index)
        margins = 1.96 * np.sqrt(alpha * (1 - alpha) * np.arange(1, count + 1))
        axes.plot(time, (breaches - alpha).cumsum().to_numpy(), color=INK, linewidth=1)
        axes.fill_between(time, -margins, margins, **_BAND)
        _judge(axes, "VaR breaches so far, less those expected", tests.iloc[3:])

    panels: list[Panel] = [
        partial(autocorrelations, row=0, name="standardised residuals"),
        partial(autocorrelations, row=1, name="their squares"),
        transforms,
        excess_breaches,
    ]
    return Picture(title, 7, panels, lambda figure: figure.subplots(2, 2, squeeze=False).flat)
