"""What every picture shares: colours, axes and saving."""

import textwrap
from pathlib import Path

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


def finish(figure: Figure, path: PathLike | None) -> Figure:
    """Save and release the figure if there is a path. Otherwise leave it open for `pyplot.show`."""
    if path is not None:
        pyplot.close(figure)
        with atomic(path) as stream:
            figure.savefig(stream, format=picture_format(path), dpi=130)
    return figure


def titled_figure(title: str, height: float) -> Figure:
    figure = pyplot.figure(figsize=(10, height), layout="constrained")
    figure.suptitle(textwrap.fill(printable(title), _TITLE_WIDTH), parse_math=False, usetex=False, fontweight="bold")
    return figure


def style(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def time_axis(index: pd.Index) -> np.ndarray:
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
        return dates.tz_localize(None).to_numpy()
    return np.arange(len(index))


def draw_breaches(axes: Axes, returns: pd.Series, value_at_risk: pd.Series, alpha: float) -> None:
    time, breached = time_axis(returns.index), returns.to_numpy() < -value_at_risk.to_numpy()
    axes.plot(time, returns.to_numpy(), color=MUTED, linewidth=0.5, label="return")
    axes.plot(time, -value_at_risk.to_numpy(), color=ACCENT, linewidth=0.8, label=f"{100 * (1 - alpha):g}% VaR")
    label = f"breach ({breached.sum() / max(returns.count(), 1):.2%} of dates)"
    axes.scatter(time[breached], returns.to_numpy()[breached], s=9, color=ALARM, zorder=3, label=label)
    axes.margins(x=0)
