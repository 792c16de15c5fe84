"""Pictures of the parameters' uncertainty."""

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxmsm.plots.canvas import ACCENT, ALARM, INK, Panel, Picture, legend_above, style

_PAIRS = (("m0", "sigma"), ("b", "gamma_k"))
_COLUMNS = 3


def _is_wide(values: pd.Series) -> bool:
    return bool(values.min() > 0 and values.max() > 30 * values.min())


def _scale(axes: Axes, side: str, values: pd.Series) -> None:
    if _is_wide(values):
        axes.set(**{f"{side}scale": "log"})
        getattr(axes, f"{side}axis").set_minor_formatter(NullFormatter())


def posterior(name: object, draws: pd.DataFrame, estimates: pd.Series, limits: pd.DataFrame) -> Picture:
    def histogram(axes: Axes, parameter: str) -> None:
        values = draws[parameter]
        spaced = np.geomspace if _is_wide(values) else np.linspace
        axes.hist(values, spaced(values.min(), values.max(), 45).tolist(), color=INK)
        axes.axvspan(*limits.loc[parameter], color=ACCENT, alpha=0.2, linewidth=0, zorder=0, label="95% interval")
        axes.axvline(estimates[parameter], color=ALARM, label="estimate")
        axes.set_yticks([])
        if parameter == draws.columns[0]:
            legend_above(axes, 7)
        _scale(axes, "x", values)
        style(axes, parameter)

    def scatter(axes: Axes, x: str, y: str) -> None:
        axes.scatter(draws[x], draws[y], s=3, color=INK, alpha=0.3, linewidth=0)
        axes.plot(estimates[x], estimates[y], "o", color=ALARM)
        _scale(axes, "x", draws[x])
        _scale(axes, "y", draws[y])
        style(axes, f"{y} against {x}")

    panels: list[Panel] = [partial(histogram, parameter=parameter) for parameter in draws]
    panels += [partial(scatter, x=x, y=y) for x, y in _PAIRS if x in draws and y in draws]
    rows = math.ceil(len(panels) / _COLUMNS)

    def layout(figure: Figure) -> list[Axes]:
        return [figure.add_subplot(rows, _COLUMNS, place + 1) for place in range(len(panels))]

    return Picture("Posterior" + ("" if name is None else f": {name}"), 0.8 + 2.3 * rows, panels, layout)
