"""Pictures that compare models."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmsm.plots.canvas import ALARM, INK, MUTED, Panel, Picture, breaches_panel, style, time_axis


def selection(name: object, table: pd.DataFrame, best_k: int) -> Picture:
    def against_k(axes: Axes, values: pd.Series, title: str) -> None:
        axes.plot(values.index, values, "o-", color=INK)
        axes.plot(best_k, values[best_k], "o", color=ALARM, markersize=9, label="lowest BIC")
        axes.set_xlabel("k")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(frameon=False, loc="lower right")
        style(axes, title)

    titles = {"loglikelihood": "Log-likelihood", "out_of_sample": "Log score of the held-out returns"}
    shown = table[list(titles)].dropna(axis=1, how="all")
    panels = [partial(against_k, values=values, title=titles[str(column)]) for column, values in shown.items()]
    title = "Fit against the number of components" + ("" if name is None else f": {name}")
    return Picture(title, 3.8, panels, lambda figure: figure.subplots(1, len(panels), squeeze=False).flat)


def contest(title: str, msm: pd.DataFrame, leads: Mapping[str, np.ndarray], measure: str, alpha: float) -> Picture:
    breaches: Panel = partial(breaches_panel, history=msm, alpha=alpha, title="MSM, out of sample")

    def running_leads(axes: Axes) -> None:
        for model, lead in leads.items():
            axes.plot(time_axis(msm.index), np.nancumsum(lead), label=model)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.legend(frameon=False, fontsize=9)
        style(axes, f"MSM's running lead in {measure} over each baseline")

    panels, height = ([breaches, running_leads], 6.5) if leads else ([breaches], 3.8)
    return Picture(title, height, panels, lambda figure: figure.subplots(len(panels), sharex=True, squeeze=False).flat)
