"""Pictures of the parameters' uncertainty."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxmsm.plots.canvas import ACCENT, ALARM, INK, style, titled_figure

_PAIRS = (("m0", "sigma"), ("b", "gamma_k"))
_COLUMNS = 3


def _is_wide(values: pd.Series) -> bool:
    return bool(values.min() > 0 and values.max() > 30 * values.min())


def _scale(axes: Axes, side: str, values: pd.Series) -> None:
    if _is_wide(values):
        axes.set(**{f"{side}scale": "log"})
        getattr(axes, f"{side}axis").set_minor_formatter(NullFormatter())


def posterior(name: object, draws: pd.DataFrame, estimates: pd.Series, limits: pd.DataFrame) -> Figure:
    pairs = [pair for pair in _PAIRS if set(pair) <= set(draws)]
    rows = -(-(draws.shape[1] + len(pairs)) // _COLUMNS)
    figure = titled_figure("Posterior" + ("" if name is None else f": {name}"), 0.8 + 2.3 * rows)
    panels = iter(figure.subplots(rows, _COLUMNS).flat)
    for (title, values), axes in zip(draws.items(), panels, strict=False):
        axes.hist(
            values, (np.geomspace if _is_wide(values) else np.linspace)(values.min(), values.max(), 45), color=INK
        )
        axes.axvspan(*limits.loc[title], color=ACCENT, alpha=0.2, linewidth=0, zorder=0, label="95% interval")
        axes.axvline(estimates[title], color=ALARM, label="estimate")
        axes.set_yticks([])
        _scale(axes, "x", values)
        style(axes, str(title))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), ncols=2, frameon=False, loc="outside lower center")
    for (x, y), axes in zip(pairs, panels, strict=False):
        axes.scatter(draws[x], draws[y], s=3, color=INK, alpha=0.3, linewidth=0)
        axes.plot(estimates[x], estimates[y], "o", color=ALARM)
        _scale(axes, "x", draws[x])
        _scale(axes, "y", draws[y])
        style(axes, f"{y} against {x}")
    for axes in panels:
        axes.remove()
    return figure
