"""Pictures of one series over time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxmsm.plots.canvas import ACCENT, EVENT, INK, draw_breaches, style, time_axis, titled_figure

_MOST_HEAT_COLUMNS = 4000


def _heat_map(axes: Axes, components: pd.DataFrame, half_lives: pd.Series) -> None:
    shown = components.iloc[:: -(-len(components) // _MOST_HEAT_COLUMNS)]
    time, rows = (
        time_axis(components.index)[:: -(-len(components) // _MOST_HEAT_COLUMNS)],
        np.arange(len(half_lives)),
    )
    mesh = axes.pcolormesh(
        time, rows, shown.to_numpy().T, cmap="RdBu_r", norm=CenteredNorm(1), shading="nearest", rasterized=True
    )
    ticks = rows[:: -(-len(rows) // 10)]
    axes.set_yticks(ticks, [f"{life:,.0f}" if 10 <= life < 1e6 else f"{life:.2g}" for life in half_lives.iloc[ticks]])
    axes.set_ylabel("half-life, in steps")
    axes.invert_yaxis()
    axes.margins(x=0)
    axes.figure.colorbar(mesh, ax=axes, label="multiplier", pad=0.01)
    style(axes, "Smoothed components, slowest on top")


def _mark_events(axes: Axes, time: np.ndarray, table: pd.DataFrame) -> None:
    """Along the foot of the axes."""
    if "event" in table and table["event"].any():
        when, place = time[table["event"].to_numpy()], axes.get_xaxis_transform()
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
    axes.legend(ncols=5, frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97))
    style(axes, "Forecast from the last date")


def overview(
    title: str,
    history: pd.DataFrame,
    alpha: float,
    components: pd.DataFrame,
    half_lives: pd.Series,
    term: pd.DataFrame,
    bands: pd.DataFrame | None,
) -> Figure:
    figure = titled_figure(title, 8.2)
    top, middle, bottom = figure.subplots(3, height_ratios=[3, 2.2, 1.5])
    middle.sharex(top)
    draw_breaches(top, history["return"], history["value_at_risk"], alpha)
    top.plot(
        time_axis(history.index),
        history["conditional_volatility"].to_numpy(),
        color=INK,
        linewidth=0.9,
        label="volatility",
    )
    _mark_events(top, time_axis(history.index), history)
    top.legend(ncols=5, frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.97))
    style(top, "One step ahead")
    _heat_map(middle, components, half_lives)
    _term_structure(bottom, term, bands)
    return figure


def simulation(returns: pd.Series, components: pd.DataFrame, half_lives: pd.Series) -> Figure:
    figure = titled_figure(f"Simulated MSM({len(half_lives)})", 6)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(returns.to_numpy(), color=INK, linewidth=0.5)
    style(top, "Returns")
    _heat_map(bottom, components, half_lives)
    style(bottom, "Components, slowest on top")
    return figure
