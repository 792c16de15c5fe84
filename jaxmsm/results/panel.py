"""The fits of many series: `Panel` holds them in blocks, and `PanelResult` is its view."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.arguments import checks_keywords
from jaxmsm.data.adapters import Data
from jaxmsm.data.series import about, panel_members
from jaxmsm.data.table import object_array
from jaxmsm.data.updates import NothingNew
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.fitting.procedure import Estimate
from jaxmsm.fitting.spec import as_data
from jaxmsm.results.fit import FitResult
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.saved import write_fits
from jaxmsm.results.summary import View
from jaxmsm.text import listing
from jaxmsm.writing import PathLike, Provenance

_MEASURES_OF_FIT = ("nobs", "loglikelihood", "aic", "bic")


class Panel(Mapping[Hashable, Fitted]):
    """Fits by name. Each is one row of a block of series, which is taken out when it is first asked for."""

    def __init__(self, places: Mapping[Hashable, tuple[Fitted, int | None]]) -> None:
        """Place each name at a row of a block. The row is None for a block that is one series, without that axis."""
        self.places = places
        self._rows: dict[Hashable, Fitted] = {}

    @classmethod
    def of(cls, fits: Iterable[Fitted]) -> "Panel":
        return cls({fit.name: (fit, None) for fit in fits})

    @classmethod
    def stacked(cls, fits: Sequence[Fitted]) -> "Panel":
        """Gather the fits of one run into a block for each set of dates."""
        groups: dict[Hashable, list[list[Fitted]]] = defaultdict(list)
        for fit in fits:
            index = fit.table.index
            alike = groups[fit.table.form, str(index.dtype), *index.names, repr(getattr(index, "freq", None))]
            # Only the latest few are tried, since every series may have dates of its own.
            group = next((each for each in alike[-4:] if each[0].table.index.equals(index)), None)
            if group is None:
                alike.append(group := [])
            group.append(fit)
        places: dict[Hashable, tuple[Fitted, int | None]] = {fit.name: (fit, None) for fit in fits}
        for group in (each for alike in groups.values() for each in alike if len(each) > 1):
            block = Fitted.stack(group)
            places |= {fit.name: (block, row) for row, fit in enumerate(group)}
        return cls(places)

    def __getitem__(self, name: Hashable) -> Fitted:
        if name not in self._rows:
            block, row = self.places[name]
            self._rows[name] = block if row is None else block[row]
        return self._rows[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def usable(self) -> dict[Hashable, Fitted]:
        return {name: fit for name, fit in self.items() if fit.is_usable}

    def with_fits(self, fits: Mapping[Hashable, Fitted]) -> "Panel":
        """Replace some series' fits. Give itself if none is new."""
        if all(fit is self[name] for name, fit in fits.items()):
            return self
        known = {name: (fit, None) for name, fit in (self._rows | dict(fits)).items()}
        return Panel({**self.places, **known})

    def to_frame(self) -> pd.DataFrame:
        offsets, parts, count = {}, [], 0
        for block, row in self.places.values():
            if id(block) not in offsets:
                parts.append(_columns(Estimate.stack([block.estimate]) if row is None else block.estimate))
                offsets[id(block)], count = count, count + len(parts[-1]["status"])
        order = [offsets[id(block)] + (row or 0) for block, row in self.places.values()]
        columns = {title: np.concatenate([part[title] for part in parts])[order] for title in parts[0]}
        return pd.DataFrame(columns, pd.Index(list(self), name="name", tupleize_cols=False)).infer_objects()

    def rescheduled(self, data: Data) -> "Panel":
        """Give each fit its share of any calendars among the data."""
        revised = {}
        for name, fit in self.usable.items() if data else ():
            calendars = fit.terms.schedules(data)[0]
            with about(name):
                revised[name] = fit.rescheduled(fit.terms.for_series(calendars, name, self))
        return self.with_fits(revised)

    def updated(self, new_returns: Any, data: Data, names: Sequence[Hashable] | None = None) -> "Panel":
        """Filter each series' later returns, or only those of some `names`."""
        known, members = self.rescheduled(data), panel_members(new_returns)
        by_text = {str(name): member for name, member in members.items()}
        usable = {name: known[name] for name in names or self if known[name].is_usable}
        if not any(str(name) in by_text for name in usable):
            raise InputError(
                f"The new returns, {listing(list(members))}, have none of the names {listing(list(usable))}."
            )

        later = dict(usable)
        for name, fit in usable.items():
            own, rest = members.get(name, by_text.get(str(name), [])), fit.terms.schedules(data)[1]
            with about(name), suppress(NothingNew):
                later[name] = fit.updated(own, fit.terms.for_series(rest if np.size(own) else {}, name, usable))
        stale = [name for name, fit in usable.items() if later[name] is fit]
        if len(stale) == len(usable) and known is self:
            raise NothingNew("Every fit already runs to the end of its new returns; pass later ones.")
        if 0 < len(stale) < len(usable):
            warn("no_new_returns", DataWarning, "No new returns for {names}, which stayed as they were.", names=stale)
        return known.with_fits(later)


def _columns(block: Estimate) -> dict[str, Any]:
    """Give the columns of `to_frame` for an estimate with an axis of series."""
    count, errors = len(block.status), zip(block.structure.names, block.std_err.T, strict=True)
    notes = cast(Any, block.notes)
    return {
        "status": block.status,
        "k": np.full(count, block.structure.k),
        "method": np.full(count, block.method, object),
        **{name: getattr(block, name) for name in _MEASURES_OF_FIT},
        **block.params,
        **{f"{name}_se": column for name, column in errors},
        "message": block.message,
        "notes": object_array([" ".join(map(str, own)) for own in notes]),
    }


class PanelResult(Mapping[Hashable, FitResult]):
    """A mapping from each series' name to its `FitResult`, in the panel's order. `fit_many` makes it."""

    def __init__(self, panel: Panel, source: Provenance | None = None) -> None:
        self._panel, self._source = panel, source
        self._results: dict[Hashable, FitResult] = {}

    def __getitem__(self, name: Hashable) -> FitResult:
        if name not in self._results:
            self._results[name] = FitResult(self._panel[name])
        return self._results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._panel)

    def __len__(self) -> int:
        return len(self._panel)

    def __repr__(self) -> str:
        return f"<PanelResult: {len(self)} series, {sum(fit.status == 'converged' for fit in self.values())} converged>"

    def _repr_html_(self) -> str:
        table = self.to_frame()
        shown = [name for name in table if name not in ("message", "notes") and not name.endswith("_se")]
        converged = (table["status"] == "converged").sum()
        return View(f"{len(self):,} series, {converged:,} converged", {"": table[shown]}).html()

    def to_frame(self) -> pd.DataFrame:
        """Put every fit in one table.

        Returns
        -------
        pandas.DataFrame
            A row for each series: its status, measures of fit, parameters, and standard errors as ``<name>_se``.
        """
        return self._panel.to_frame()

    @checks_keywords
    def update(
        self,
        new_returns: Any,
        realized: Any = None,
        x: Any = None,
        *,
        data: Data | None = None,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
    ) -> "PanelResult":
        """Move each fit's filter forward over the later returns of its own name, without a refit.

        Parameters
        ----------
        new_returns : DataFrame or mapping
            Log returns, checked as in `FitResult.update`. A series that gets none stays as it is, with a warning.
        data : mapping, optional
            Whatever came with them, as in `fit_many`.
        realized, x, events, implied, variance_x
            Shorthand for those keys of `data`.

        Returns
        -------
        PanelResult
            A new panel with the same parameters.
        """
        data = as_data(data, realized=realized, x=x, events=events, implied=implied, variance_x=variance_x)
        return PanelResult(self._panel.updated(new_returns, data), self._source)

    @checks_keywords
    def save(self, path: PathLike) -> None:
        """Write every fit to one JSON file, for `load`.

        Parameters
        ----------
        path : str or path
            The file. It is replaced whole or not at all.
        """
        write_fits(path, self._panel.values(), panel=True, source=self._source)
