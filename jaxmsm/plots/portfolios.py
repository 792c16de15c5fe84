"""The picture of a pair or a portfolio."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmsm.io.text import printable
from jaxmsm.plots.canvas import ACCENT, INK, Panel, Picture, breaches_panel, style, time_axis

_MOST_NAMED = 20


def _labels(names: pd.Index) -> list[str]:
    return [printable(str(name))[:20].replace("$", r"\$") for name in names]


def _contributions(axes: Axes, table: pd.DataFrame) -> None:
    largest = table.iloc[np.argsort(-table["expected_shortfall"].abs().to_numpy())[:_MOST_NAMED]]
    places = np.arange(len(largest))
    axes.bar(places - 0.2, largest["value_at_risk"], 0.4, color=ACCENT, label="VaR")
    axes.bar(places + 0.2, largest["expected_shortfall"], 0.4, color=INK, label="expected shortfall")
    axes.set_xticks(places, _labels(largest.index), rotation=90 * (len(places) > 6), fontsize=8)
    axes.legend(frameon=False, fontsize=8)
    style(
        axes,
        "Contributions to the next step's risk" + (f", the largest {_MOST_NAMED}" if len(table) > _MOST_NAMED else ""),
    )


def _correlations(axes: Axes, matrix: pd.DataFrame) -> None:
    axes.figure.colorbar(axes.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1), ax=axes)
    names = _labels(matrix.index) if len(matrix) <= _MOST_NAMED else []
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=7)
    axes.set_yticks(range(len(names)), names, fontsize=7)
    style(axes, "The next step's correlations")


def _over_time(axes: Axes, heading: str, table: pd.DataFrame) -> None:
    axes.set_prop_cycle(color=[INK, ACCENT])
    lines = axes.plot(time_axis(table.index), table.to_numpy(), linewidth=0.7)
    if len(lines) > 1:
        axes.legend(lines, _labels(table.columns), ncols=2, frameon=False, fontsize=8)
    style(axes, heading)


def portfolio(
    title: str,
    history: pd.DataFrame,
    alpha: float,
    paths: Mapping[str, pd.DataFrame],
    contributions: pd.DataFrame,
    correlations: pd.DataFrame,
) -> Picture:
    heights = [3, *[1.5] * len(paths)]

    def layout(figure: Figure) -> list[Axes]:
        over_time, today = figure.subfigures(2, squeeze=False, height_ratios=[sum(heights), 3])[:, 0]
        above = over_time.subplots(len(heights), sharex=True, height_ratios=heights)
        return [*above, *today.subplots(1, 2, width_ratios=[2, 1])]

    panels: list[Panel] = [
        partial(breaches_panel, history=history, alpha=alpha, title="The portfolio, one step ahead"),
        *(partial(_over_time, heading=heading, table=table) for heading, table in paths.items()),
        partial(_contributions, table=contributions),
        partial(_correlations, matrix=correlations),
    ]
    return Picture(title, sum(heights) + 4, panels, layout)
