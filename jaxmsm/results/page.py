"""Write the report: one HTML page that holds its own style and charts, and runs no script."""

import base64
import io
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from jaxmsm import __version__
from jaxmsm.data.units import WHOLE
from jaxmsm.results.plots import draw_breaches, style, time_axis
from jaxmsm.results.reporting import Change, Page, Scenario
from jaxmsm.text import describe_date, printable
from jaxmsm.writing import PathLike, write_text

_TESTS = {
    "traffic_light_250": "Basel traffic light, latest year",
    "traffic_light": "Basel traffic light, all these dates",
    "acerbi_szekely": "Acerbi and Székely's Z₂",
    "dynamic_quantile": "Dynamic quantile",
    "fz0": "FZ0 loss at 97.5%",
}
_VERDICT_CLASSES = {
    "green": "good",
    "pass": "good",
    "amber": "warning",
    "cautious": "warning",
    "red": "bad",
    "fail": "bad",
}
_TIMINGS = {"before": "on the day", "after": "after the close", "unknown": "time unknown"}
_MOST_PARTS, _MOST_BREACHES, _MOST_EVENTS, _MOST_CAUSES, _MOST_LOSERS = 20, 10, 15, 6, 3
_SIZES = {"wide": (8.6, 3.2), "narrow": (3.7, 2.9)}  # in inches


def _amount(page: Page, value: float, sign: str = "-") -> str:
    largest = page.risk.abs().max(axis=None)
    if page.units in WHOLE:
        value, largest = (100 * x / WHOLE[str(page.units)] for x in (value, largest))
    decimals = max(0 if page.units == "money" else 2, 2 - int(np.floor(np.log10(largest or 1))))
    return f"{value:{sign}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}") + ("%" if page.units in WHOLE else "")


def _held(page: Page, amount: float) -> str:
    return _amount(page, amount) if page.units == "money" else _share(amount)


def _share(value: float, sign: str = "-") -> str:
    return f"{value:{sign}z.1%}".replace("-", "\N{MINUS SIGN}")


def _figure(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.4g}".replace("-", "\N{MINUS SIGN}")


@matplotlib.rc_context({"font.size": 8, "svg.hashsalt": "jaxmsm", "svg.fonttype": "path"})
def _chart(page: Page, size: tuple[float, float]) -> str:
    """Draw the history as an SVG data URL. The same history gives the same bytes."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    draw_breaches(axes, page.history["return"], page.history["value_at_risk"], page.alpha)
    style(axes, "")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=0.8, handlelength=1.2)
    if page.units is not None:
        axes.yaxis.set_major_formatter(
            PercentFormatter(WHOLE[page.units]) if page.units in WHOLE else EngFormatter(sep="")
        )
    if time_axis(page.history.index).dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=int(size[0]) + 3))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    with io.BytesIO() as stream:
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _shown(count: int, most: int) -> int:
    """Count the rows to list. One more is as short as a line for the rest."""
    return most if count > most + 1 else count


def _parts(parts: pd.DataFrame) -> dict[str, Any]:
    """Sort the contributions, largest first, and place their bars. Hedges extend to the left of the zero line."""
    parts = parts.iloc[np.argsort(-parts["expected_shortfall"].abs().to_numpy(), kind="stable")]
    shares = parts["expected_shortfall"] / parts["expected_shortfall"].sum()
    low = min(shares.min(), 0)
    span = max(shares.max(), 0) - min(shares.min(), 0)
    parts = parts.assign(share=shares, left=100 * (shares.clip(upper=0) - low) / span, width=100 * shares.abs() / span)
    rows = list(parts.itertuples())
    shown = _shown(len(parts), _MOST_PARTS)
    return {"largest": rows[:shown], "others": rows[shown:], "rest": parts.iloc[shown:].sum(), "total": parts.sum()}


def _change(change: Change) -> dict[str, Any]:
    """Pick the assets whose part in the VaR changed most."""
    parts = change.parts.assign(change=change.parts["now"] - change.parts["before"])
    parts = parts.iloc[np.argsort(-parts["change"].abs().to_numpy(), kind="stable")]
    shown = _shown(len(parts), _MOST_CAUSES)
    rows = {"largest": list(parts.iloc[:shown].itertuples()), "others": len(parts) - shown}
    return change._asdict() | rows | {"rest": parts.iloc[shown:].sum(), "total": parts.sum()}


def _scenario(scenario: Scenario) -> dict[str, Any]:
    profits = scenario.table["profit"].iloc[:-1]
    losers = profits[profits < 0].sort_values(kind="stable").iloc[:_MOST_LOSERS]
    return scenario._asdict() | {"total": scenario.table.iloc[-1], "losers": list(losers.items())}


def _events(events: pd.DataFrame) -> dict[str, Any]:
    """List the events by date. Of many, those with the least at risk are set apart."""
    events = events.assign(timing=events["timing"].map(_TIMINGS)).reset_index(drop=True)
    size = events["at_risk" if "at_risk" in events else "multiple"]
    events = events.loc[size.sort_values(ascending=False, kind="stable").index]
    shown = _shown(len(events), _MOST_EVENTS)
    largest, others = (
        list(own.sort_values("date", kind="stable").itertuples()) for own in (events[:shown], events[shown:])
    )
    return {"largest": largest, "others": others, "has_money": "at_risk" in events}


def _tests(tests: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for name, title in _TESTS.items():
        statistic, pvalue, verdict = tests.loc[name]
        word, _, reason = verdict.partition(": ") if ": " in verdict else ("", "", verdict)
        css = _VERDICT_CLASSES.get(word, "none")
        rows.append({"title": title, "word": word, "css": css, "reason": reason, "statistic": statistic, "p": pvalue})
    return rows


def write_report(page: Page, path: PathLike) -> None:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "amount": partial(_amount, page),
        "signed": partial(_amount, page, sign="+"),
        "held": partial(_held, page),
        "share": _share,
        "figure": _figure,
        "date": describe_date,
        "level": lambda alpha: f"{100 * (1 - alpha):g}%",
        "text": lambda name: printable(str(name)).encode(errors="replace").decode(),
    }
    holdings, history, horizons = page.holdings, page.history, page.risk.index.get_level_values(1)
    breaches = history[history["return"] < -history["value_at_risk"]]
    text = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        page=page,
        version=__version__,
        horizon=horizons.max(),
        risk=list(page.risk[horizons.isin([1, horizons.max()])].itertuples()),
        parts=holdings and _parts(holdings.parts),
        change=holdings and holdings.change and _change(holdings.change),
        scenarios=list(map(_scenario, holdings.scenarios)) if holdings else [],
        events=None if page.events is None else _events(page.events),
        charts={name: _chart(page, size) for name, size in _SIZES.items()},
        breaches=list(breaches.iloc[::-1].iloc[:_MOST_BREACHES].itertuples(name=None)),
        breach_count=len(breaches),
        tests=_tests(page.tests),
    )
    write_text(path, text + "\n")
