"""What every picture shares: colours, axes and saving."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxmsm.errors import InputError
from jaxmsm.io.text import printable
from jaxmsm.io.writing import PathLike, atomic

INK, MUTED, ALARM, ACCENT, EVENT = "#1f4e79", "#b4b9c0", "#c0392b", "#d98c1f", "#2e8b57"
_TITLE_WIDTH = 90


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell a picture format from {path}; end it in .png, .pdf or .svg.")
    return suffix


Panel = Callable[[Axes], None]


class Picture(NamedTuple):
    title: str
    height: float  # in inches
    panels: Sequence[Panel]  # the main one first
    layout: Callable[[Figure], Iterable[Axes]]  # gives a figure of our own an axes for each

    def draw(self, path: PathLike | None, ax: Any = None) -> Any:
        """On the user's axes, which are returned, or else on a new figure, which is."""
        file_format = None if path is None else picture_format(path)
        places = list(self.layout(self._figure())) if ax is None else _given_axes(ax)
        for panel, axes in zip(self.panels, places, strict=False):
            if axes is not None:
                panel(axes)

        # By its canvas, since the axes may be a subfigure's.
        figure = next(filter(None, places)).figure.canvas.figure
        if path is not None:
            # Our own figure is released. Without a path it stays open, for `pyplot.show`.
            if ax is None:
                pyplot.close(figure)
            with atomic(path) as stream:
                figure.savefig(stream, format=file_format, dpi=130)
        return figure if ax is None else ax

    def _figure(self) -> Figure:
        figure = pyplot.figure(figsize=(10, self.height), layout="constrained")
        title = textwrap.fill(printable(self.title), _TITLE_WIDTH)
        figure.suptitle(title, parse_math=False, usetex=False, fontweight="bold")
        return figure


def _given_axes(ax: Any) -> list[Axes | None]:
    places = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(axes, Axes | None) for axes in places) or not any(places):
        raise InputError(f"ax must be a matplotlib Axes, or a list with one for each panel; got {type(ax).__name__}.")
    return places


def legend_above(axes: Axes, size: int = 9) -> None:
    axes.legend(ncols=5, frameon=False, fontsize=size, loc="lower right", bbox_to_anchor=(1, 0.97))


def style(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def time_axis(index: pd.Index) -> np.ndarray:
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
        return dates.tz_localize(None).to_numpy()
    return np.arange(len(index))


def draw_breaches(axes: Axes, returns: pd.Series, value_at_risk: pd.Series, alpha: float) -> None:
    time = time_axis(returns.index)
    breached = returns.to_numpy() < -value_at_risk.to_numpy()
    axes.plot(time, returns.to_numpy(), color=MUTED, linewidth=0.5, label="return")
    axes.plot(time, -value_at_risk.to_numpy(), color=ACCENT, linewidth=0.8, label=f"{100 * (1 - alpha):g}% VaR")
    label = f"breach ({breached.sum() / max(returns.count(), 1):.2%} of dates)"
    axes.scatter(time[breached], returns.to_numpy()[breached], s=9, color=ALARM, zorder=3, label=label)
    axes.margins(x=0)


def breaches_panel(axes: Axes, history: pd.DataFrame, alpha: float, title: str) -> None:
    draw_breaches(axes, history["return"], history["value_at_risk"], alpha)
    legend_above(axes)
    style(axes, title)
