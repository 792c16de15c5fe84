"""Pictures of one series over time."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxmsm.plots.canvas import ACCENT, EVENT, INK, Panel, Picture, draw_breaches, legend_above, style, time_axis

_MOST_HEAT_COLUMNS = 4000


def _heat_map(axes: Axes, components: pd.DataFrame, half_lives: pd.Series, title: str) -> None:
    stride = math.ceil(len(components) / _MOST_HEAT_COLUMNS)
    shown = components.iloc[::stride]
    time = time_axis(components.index)[::stride]
    rows = np.arange(len(half_lives))
    mesh = axes.pcolormesh(
        time, rows, shown.to_numpy().T, cmap="RdBu_r", norm=CenteredNorm(1), shading="nearest", rasterized=True
    )
    ticks = rows[:: math.ceil(len(rows) / 10)]
    axes.set_yticks(ticks, [f"{life:,.0f}" if 10 <= life < 1e6 else f"{life:.2g}" for life in half_lives.iloc[ticks]])
    axes.set_ylabel("half-life, in steps")
    axes.invert_yaxis()
    axes.margins(x=0)
    axes.figure.colorbar(mesh, ax=axes, label="multiplier", pad=0.01)
    style(axes, f"{title}, slowest on top")


def _mark_events(axes: Axes, time: np.ndarray, table: pd.DataFrame) -> None:
    """Along the foot of the axes."""
    if "event" in table and table["event"].any():
        when = time[table["event"].to_numpy()]
        place = axes.get_xaxis_transform()
        axes.plot(when, np.full(len(when), 0.025), "^", color=EVENT, markersize=4, transform=place, label="event")


def _term_structure(axes: Axes, term: pd.DataFrame, bands: pd.DataFrame | None) -> None:
    steps = np.arange(1, len(term) + 1)
    marker = "o" if len(term) <= 30 else None
    axes.plot(steps, term["single"].to_numpy() ** 0.5, color=INK, marker=marker, markersize=3, label="of that step")
    average = (term["cumulative"].to_numpy() / steps) ** 0.5
    axes.plot(steps, average, color=ACCENT, linestyle="--", label="averaged up to that step")
    for outer in range(0 if bands is None else len(bands) // 2):
        assert bands is not None
        edges, label = bands.iloc[[outer, -1 - outer]], f"{1 - 2 * bands.index[outer]:.0%} of parameter draws"
        axes.fill_between(
            steps, *edges.to_numpy() ** 0.5, color=INK, alpha=0.12 * (1 + outer), linewidth=0, label=label
        )
    _mark_events(axes, steps, term)
    axes.set(xlabel="steps ahead", ylabel="volatility per step")
    legend_above(axes, 8)
    style(axes, "Forecast from the last date")


def _one_step_ahead(axes: Axes, history: pd.DataFrame, alpha: float) -> None:
    time = time_axis(history.index)
    draw_breaches(axes, history["return"], history["value_at_risk"], alpha)
    axes.plot(time, history["conditional_volatility"].to_numpy(), color=INK, linewidth=0.9, label="volatility")
    _mark_events(axes, time, history)
    legend_above(axes)
    style(axes, "One step ahead")


def overview(
    title: str,
    history: pd.DataFrame,
    alpha: float,
    components: pd.DataFrame,
    half_lives: pd.Series,
    term: pd.DataFrame,
    bands: pd.DataFrame | None,
) -> Picture:
    def layout(figure: Figure) -> list[Axes]:
        top, middle, bottom = figure.subplots(3, height_ratios=[3, 2.2, 1.5])
        middle.sharex(top)
        return [top, middle, bottom]

    panels: list[Panel] = [
        partial(_one_step_ahead, history=history, alpha=alpha),
        partial(_heat_map, components=components, half_lives=half_lives, title="Smoothed components"),
        partial(_term_structure, term=term, bands=bands),
    ]
    return Picture(title, 8.2, panels, layout)


def simulation(returns: pd.Series, components: pd.DataFrame, half_lives: pd.Series) -> Picture:
    def draw_returns(axes: Axes) -> None:
        axes.plot(returns.to_numpy(), color=INK, linewidth=0.5)
        style(axes, "Returns")

    heat_map = partial(_heat_map, components=components, half_lives=half_lives, title="Components")
    title = f"Simulated MSM({len(half_lives)})"
    return Picture(title, 6, [draw_returns, heat_map], lambda figure: figure.subplots(2, sharex=True))
