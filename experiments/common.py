"""What every experiment shares: its options, its data and its report."""

import argparse
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmsm

# Hameedi's synthetic process. The paper leaves out sigma, b and gamma_k, so those three are ours.
PAPER_PROCESS = {
    "m": [0.7, 0.9, 1.0, 1.1, 1.3],
    "probs": [0.1, 0.15, 0.3, 0.25, 0.2],
    "sigma": 0.01,
    "b": 3.0,
    "gamma_k": 0.1,
}
PAPER_LENGTH = 2512


class Experiment:
    def __init__(self, description: str | None, parser: argparse.ArgumentParser | None = None) -> None:
        parser = parser or argparse.ArgumentParser()
        parser.description = description
        parser.add_argument("--quick", action="store_true", help="a small run that only shows that the script works")
        parser.add_argument(
            "--output", type=Path, default=Path(__file__).parent / "output", help="folder for the results"
        )
        parser.add_argument("--fx", type=Path, help="Calvet and Fisher's exchange rates: a CSV of Date, DEM, JPY, GBP")
        parser.add_argument("--data", type=Path, nargs="+", default=[], help="price files, or folders of them")
        parser.add_argument("--stocks", action="store_true", help="add skfolio's 20 stocks, from 2002")
        self.args = parser.parse_args()
        self.quick: bool = self.args.quick
        self._sources: dict[str, tuple[Path, str]] = {}
        self.args.output.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_enable_x64", True)

    def currencies(self) -> dict[str, pd.Series]:
        if self.args.fx is None:
            return {}
        panel = jaxmsm.read_returns(self.args.fx, quiet=True)
        return {name: panel[name].dropna() for name in panel}

    def real_series(self) -> dict[str, pd.Series]:
        """The currencies, if their file was given, and the S&P 500."""
        return self.currencies() | {"sp500": jaxmsm.load_example("sp500")}

    def market(self, length: int | None = 6000) -> dict[str, pd.Series]:
        """The last returns of each series that was asked for, or else the example data."""
        series = {}
        for path in (
            file for given in self.args.data for file in (sorted(given.iterdir()) if given.is_dir() else [given])
        ):
            panel, label = jaxmsm.read_returns(path, quiet=True), f"{path.parent.name}/{path.stem}"
            for name in panel:
                key = label if panel.shape[1] == 1 else f"{label}/{name}"
                series[key], self._sources[key] = panel[name].dropna(), (path, name)
        series |= self.currencies()
        if self.args.stocks:
            from skfolio.datasets import load_sp500_dataset

            series |= dict((100 * np.log(load_sp500_dataset().loc["2002":]).diff().iloc[1:]).items())
        series = series or {name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")}
        return {name: returns.iloc[-(length or 0) :] for name, returns in series.items()}

    def measure(self, name: str) -> pd.Series:
        """Of a series from `market` that came from a file, or of an example share index."""
        if name in self._sources:
            path, column = self._sources[name]
            return jaxmsm.read_realized(path, quiet=True)[column]
        bars = import_module(f"arch.data.{name}").load()
        return jaxmsm.range_variance(bars.High, bars.Low, bars.Close)

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """On every core."""
        if self.quick:
            return list(map(work, items))
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            return list(pool.map(work, items))

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print as Markdown, and save as CSV."""
        table.to_csv(self.args.output / f"{name}.csv")
        flat = table.reset_index()
        rows = [list(map(str, flat.columns)), ["---"] * flat.shape[1], *flat.astype(object).map(_cell).to_numpy()]
        print(f"\n{name}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.args.output / f"{name}.png", dpi=110)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"


def panels(columns: int, width: float = 10, height: float = 3.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]


def modal_sector(result: Any) -> np.ndarray:
    """At each step, a state that lies in the most probable sector."""
    states = np.array([np.repeat(np.arange(len(counts)), counts) for counts in result.sectors])
    return states[np.asarray(result.sector_law).argmax(1)]
