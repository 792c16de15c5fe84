"""Pictures. Everything here takes finished tables, and computes no statistics."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmsm.errors import InputError
from jaxmsm.io.text import printable
from jaxmsm.io.writing import PathLike, atomic

_INK, _MUTED, _ALARM, _ACCENT = "#1f4e79", "#b4b9c0", "#c0392b", "#d98c1f"
_MOST_HEAT_COLUMNS = 4000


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


def _figure(title: str, height: float) -> Figure:
    figure = pyplot.figure(figsize=(10, height), layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False, fontweight="bold")
    return figure


def _style(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def _time_axis(index: pd.Index) -> np.ndarray:
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
        return dates.tz_localize(None).to_numpy()
    return np.arange(len(index))


def _breaches(axes: Axes, returns: pd.Series, value_at_risk: pd.Series, alpha: float) -> None:
    time, breached = _time_axis(returns.index), returns.to_numpy() < -value_at_risk.to_numpy()
    axes.plot(time, returns.to_numpy(), color=_MUTED, linewidth=0.5, label="return")
    axes.plot(time, -value_at_risk.to_numpy(), color=_ACCENT, linewidth=0.8, label=f"{100 * (1 - alpha):g}% VaR")
    label = f"breach ({breached.sum() / max(returns.count(), 1):.2%} of dates)"
    axes.scatter(time[breached], returns.to_numpy()[breached], s=9, color=_ALARM, zorder=3, label=label)
    axes.margins(x=0)


def _heat_map(axes: Axes, components: pd.DataFrame, half_lives: pd.Series) -> None:
    shown = components.iloc[:: -(-len(components) // _MOST_HEAT_COLUMNS)]
    time, rows = (
        _time_axis(components.index)[:: -(-len(components) // _MOST_HEAT_COLUMNS)],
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
    _style(axes, "Smoothed components, slowest on top")


def _term_structure(axes: Axes, term: pd.DataFrame) -> None:
    steps = np.arange(1, len(term) + 1)
    marker = "o" if len(term) <= 30 else None
    axes.plot(steps, term["single"].to_numpy() ** 0.5, color=_INK, marker=marker, markersize=3, label="of that step")
    average = (term["cumulative"].to_numpy() / steps) ** 0.5
    axes.plot(steps, average, color=_ACCENT, linestyle="--", label="averaged up to that step")
    axes.set(xlabel="steps ahead", ylabel="volatility per step")
    axes.legend(frameon=False, fontsize=9)
    _style(axes, "Forecast from the last date")


def overview(
    title: str, history: pd.DataFrame, alpha: float, components: pd.DataFrame, half_lives: pd.Series, term: pd.DataFrame
) -> Figure:
    figure = _figure(title, 8.2)
    top, middle, bottom = figure.subplots(3, height_ratios=[3, 2.2, 1.5])
    middle.sharex(top)
    _breaches(top, history["return"], history["value_at_risk"], alpha)
    top.plot(
        _time_axis(history.index),
        history["conditional_volatility"].to_numpy(),
        color=_INK,
        linewidth=0.9,
        label="volatility",
    )
    top.legend(ncols=4, frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.97))
    _style(top, "One step ahead")
    _heat_map(middle, components, half_lives)
    _term_structure(bottom, term)
    return figure


def selection(name: object, table: pd.DataFrame, best_k: int) -> Figure:
    figure = _figure("Fit against the number of components" + ("" if name is None else f": {name}"), 3.8)
    titles = {"loglikelihood": "Log-likelihood", "out_of_sample": "Log score of the held-out returns"}
    shown = table[list(titles)].dropna(axis=1, how="all")
    for axes, column in zip(figure.subplots(1, shown.shape[1], squeeze=False)[0], shown, strict=True):
        axes.plot(shown.index, shown[column], "o-", color=_INK)
        axes.plot(best_k, shown[column][best_k], "o", color=_ALARM, markersize=9, label="lowest BIC")
        axes.set_xlabel("k")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(frameon=False, loc="lower right")
        _style(axes, titles[str(column)])
    return figure


def contest(name: object, msm: pd.DataFrame, baselines: Mapping[str, pd.DataFrame], alpha: float) -> Figure:
    figure = _figure("Backtest" + ("" if name is None else f": {name}"), 6.5 if baselines else 3.8)
    top, *rest = figure.subplots(1 + bool(baselines), sharex=True, squeeze=False)[:, 0]
    _breaches(top, msm["return"], msm["value_at_risk"], alpha)
    top.legend(ncols=3, frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.97))
    _style(top, "MSM, out of sample")
    for axes in rest:
        for model, table in baselines.items():
            axes.plot(
                _time_axis(msm.index),
                np.nancumsum(msm["log_score"].to_numpy() - table["log_score"].to_numpy()),
                label=model,
            )
        axes.axhline(0, color=_MUTED, linewidth=0.8)
        axes.legend(frameon=False, fontsize=9)
        _style(axes, "MSM's running lead in log score over each baseline")
    return figure


def simulation(returns: pd.Series, components: pd.DataFrame, half_lives: pd.Series) -> Figure:
    figure = _figure(f"Simulated MSM({len(half_lives)})", 6)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(returns.to_numpy(), color=_INK, linewidth=0.5)
    _style(top, "Returns")
    _heat_map(bottom, components, half_lives)
    _style(bottom, "Components, slowest on top")
    return figure
