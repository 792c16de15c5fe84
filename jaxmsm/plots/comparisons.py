"""Pictures that compare models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmsm.plots.canvas import ALARM, INK, MUTED, draw_breaches, style, time_axis, titled_figure


def selection(name: object, table: pd.DataFrame, best_k: int) -> Figure:
    figure = titled_figure("Fit against the number of components" + ("" if name is None else f": {name}"), 3.8)
    titles = {"loglikelihood": "Log-likelihood", "out_of_sample": "Log score of the held-out returns"}
    shown = table[list(titles)].dropna(axis=1, how="all")
    for axes, column in zip(figure.subplots(1, shown.shape[1], squeeze=False)[0], shown, strict=True):
        axes.plot(shown.index, shown[column], "o-", color=INK)
        axes.plot(best_k, shown[column][best_k], "o", color=ALARM, markersize=9, label="lowest BIC")
        axes.set_xlabel("k")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(frameon=False, loc="lower right")
        style(axes, titles[str(column)])
    return figure


def contest(name: object, msm: pd.DataFrame, leads: Mapping[str, np.ndarray], measure: str, alpha: float) -> Figure:
    figure = titled_figure("Backtest" + ("" if name is None else f": {name}"), 6.5 if leads else 3.8)
    top, *rest = figure.subplots(1 + bool(leads), sharex=True, squeeze=False)[:, 0]
    draw_breaches(top, msm["return"], msm["value_at_risk"], alpha)
    top.legend(ncols=3, frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.97))
    style(top, "MSM, out of sample")
    for axes in rest:
        for model, lead in leads.items():
            axes.plot(time_axis(msm.index), np.nancumsum(lead), label=model)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.legend(frameon=False, fontsize=9)
        style(axes, f"MSM's running lead in {measure} over each baseline")
    return figure
