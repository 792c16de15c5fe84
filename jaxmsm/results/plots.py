"""Plot the tables of a result with matplotlib."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from jaxmsm.errors import InputError
from jaxmsm.text import printable
from jaxmsm.writing import PathLike, atomic

Panel = Callable[[Axes], None]

INK, MUTED, ALARM, ACCENT, EVENT = "#1f4e79", "#b4b9c0", "#c0392b", "#d98c1f", "#2e8b57"
_TITLE_WIDTH = 90
_MOST_HEAT_COLUMNS, _MOST_NAMED, _PIT_BINS = 4000, 20, 20
_BAND: dict[str, Any] = {"color": ACCENT, "alpha": 0.2, "linewidth": 0, "zorder": 0}
# The parameters that a posterior plots against each other, and the columns of its grid.
_PAIRS, _COLUMNS = (("m0", "sigma"), ("b", "gamma_k")), 3


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell a picture format from {path}; end it in .png, .pdf or .svg.")
    return suffix


class Picture(NamedTuple):
    title: str
    height: float  # in inches
    panels: Sequence[Panel]  # the main one first
    layout: Callable[[Figure], Iterable[Axes]]  # creates an axes for each panel on a new figure

    def draw(self, path: PathLike | None, ax: Any = None) -> Any:
        """Draw on the user's axes and return them, or else draw on a new figure and return it."""
        file_format = None if path is None else picture_format(path)
        places = list(self.layout(self._figure())) if ax is None else _given_axes(ax)
        for panel, axes in zip(self.panels, places, strict=False):
            if axes is not None:
                panel(axes)

        # Go through the canvas, since the axes may belong to a subfigure.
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
    """Mark the events along the foot of the axes."""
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


def _show_verdicts(axes: Axes, title: str, tests: pd.DataFrame) -> None:
    style(axes, title)
    lines = [f"{verdict} (p={pvalue:.2g})".removesuffix(" (p=nan)") for _, pvalue, verdict in tests.to_numpy()]
    colour = ALARM if tests["verdict"].str.startswith("fail").any() else "black"
    axes.set_xlabel("\n".join(textwrap.fill(line, 70) for line in lines), loc="left", fontsize=8, color=colour)


def diagnostics(
    title: str,
    tests: pd.DataFrame,
    correlations: Float[np.ndarray, "2 lags"],
    pit: pd.Series,
    breaches: pd.Series,
    alpha: float,
) -> Picture:
    """Lay out the diagnostic plots. Each band is a pointwise 95% interval under a correct model."""
    count = len(pit)

    def autocorrelations(axes: Axes, row: int, name: str) -> None:
        axes.bar(1 + np.arange(correlations.shape[1]), correlations[row], 0.6, color=INK)
        axes.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, **_BAND)
        _show_verdicts(axes, f"Autocorrelation of {name}, by lag", tests.iloc[[row]])

    def transforms(axes: Axes) -> None:
        axes.hist(pit, np.linspace(0, 1, _PIT_BINS + 1).tolist(), density=True, color=INK, rwidth=0.9)
        margin = 1.96 * np.sqrt((_PIT_BINS - 1) / count)
        axes.axhspan(1 - margin, 1 + margin, **_BAND | {"zorder": 2, "alpha": 0.35})
        _show_verdicts(axes, "Probability integral transforms", tests.iloc[[2]])

    def excess_breaches(axes: Axes) -> None:
        time = time_axis(breaches.index)
        margins = 1.96 * np.sqrt(alpha * (1 - alpha) * np.arange(1, count + 1))
        axes.plot(time, (breaches - alpha).cumsum().to_numpy(), color=INK, linewidth=1)
        axes.fill_between(time, -margins, margins, **_BAND)
        _show_verdicts(axes, "VaR breaches so far, less those expected", tests.iloc[3:])

    panels: list[Panel] = [
        partial(autocorrelations, row=0, name="standardised residuals"),
        partial(autocorrelations, row=1, name="their squares"),
        transforms,
        excess_breaches,
    ]
    return Picture(title, 7, panels, lambda figure: figure.subplots(2, 2, squeeze=False).flat)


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


def backtest(title: str, msm: pd.DataFrame, leads: Mapping[str, np.ndarray], measure: str, alpha: float) -> Picture:
    breaches: Panel = partial(breaches_panel, history=msm, alpha=alpha, title="MSM, out of sample")

    def running_leads(axes: Axes) -> None:
        for model, lead in leads.items():
            axes.plot(time_axis(msm.index), np.nancumsum(lead), label=model)
        axes.axhline(0, color=MUTED, linewidth=0.8)
        axes.legend(frameon=False, fontsize=9)
        style(axes, f"MSM's running lead in {measure} over each baseline")

    panels, height = ([breaches, running_leads], 6.5) if leads else ([breaches], 3.8)
    return Picture(title, height, panels, lambda figure: figure.subplots(len(panels), sharex=True, squeeze=False).flat)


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
