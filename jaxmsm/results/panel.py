"""The fits of many series."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.data.series import about, panel_members
from jaxmsm.data.updates import NothingNew
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.results.fit import FitResult
from jaxmsm.results.saved import Record, write_fits
from jaxmsm.results.summary import View
from jaxmsm.terms.registry import Given, share_of
from jaxmsm.text import listing
from jaxmsm.writing import PathLike, Provenance


class PanelResult(Mapping[Hashable, FitResult]):
    """A mapping from each series' name to its `FitResult`, in the panel's order. `fit_many` makes it."""

    _origin: Provenance | None = None

    def __init__(self, records: Sequence[Record]) -> None:
        self._fits = {record.returns.name: FitResult._of(record) for record in records}
        self._fingerprints = {record.returns.name: record.fingerprint for record in records}

    def __getitem__(self, name: Hashable) -> FitResult:
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<PanelResult: {len(self)} series, {sum(fit.status == 'converged' for fit in self.values())} converged>"

    def _repr_html_(self) -> str:
        table = self.to_frame()
        shown = [name for name in table if name not in ("message", "notes") and not name.endswith("_se")]
        converged = (table["status"] == "converged").sum()
        return View(f"{len(self):,} series, {converged:,} converged", {"": table[shown]}).html()

    def _with(self, estimates: Mapping[Hashable, Estimate]) -> "PanelResult":
        """With these in place of some series' own."""
        changed = copy(self)
        records = {name: self[name]._record()._replace(estimate=estimate) for name, estimate in estimates.items()}
        changed._fits = self._fits | {name: FitResult._of(record) for name, record in records.items()}
        return changed

    def _with_fits(self, fits: Mapping[Hashable, FitResult]) -> "PanelResult":
        """With these, which have other data, in place of some."""
        changed = copy(self)
        changed._fits = self._fits | dict(fits)
        changed._fingerprints = self._fingerprints | dict.fromkeys(fits)
        return changed

    def to_frame(self) -> pd.DataFrame:
        """Put every fit in one table.

        Returns
        -------
        pandas.DataFrame
            A row for each series: its status, measures of fit, parameters, and standard errors as ``<name>_se``.
        """
        rows = [
            {field: getattr(fit, field) for field in ("status", "k", "method", "nobs", "loglikelihood", "aic", "bic")}
            | fit.params.to_dict()
            | fit.std_err.add_suffix("_se").to_dict()
            | {"message": fit.message, "notes": " ".join(fit.notes)}
            for fit in self.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self), name="name", tupleize_cols=False))

    @checks_keywords
    def update(
        self,
        new_returns: Any,
        realized: Any = None,
        x: Any = None,
        *,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
    ) -> "PanelResult":
        """Move each fit's filter forward over the later returns of its own name, without a refit.

        Parameters
        ----------
        new_returns : DataFrame or mapping
            Log returns, checked as in `FitResult.update`. A series that gets none stays as it is, with a warning.
        realized, x, events, implied, variance_x
            Whatever came with them, as in `fit_many`.

        Returns
        -------
        PanelResult
            A new panel with the same parameters.
        """
        given = passed_on(locals(), "self", "new_returns")
        return self._updated(new_returns, list(self), given)

    def _updated(self, new_returns: Any, names: Sequence[Hashable], given: Given) -> "PanelResult":
        known, given = self._with_events(given.get("events")), {**given, "events": None}
        members = panel_members(new_returns)
        later = copy(known)
        stale = []
        later._fits = dict(known._fits)
        later._fingerprints = dict(known._fingerprints)
        by_text = {str(name): member for name, member in members.items()}
        usable = {name: known[name] for name in names if known[name]._estimate.is_usable}
        if not any(str(name) in by_text for name in usable):
            raise InputError(
                f"The new returns, {listing(list(members))}, have none of the names {listing(list(usable))}."
            )
        for name, fit in usable.items():
            with about(name), suppress(NothingNew):
                own = members.get(name, by_text.get(str(name), []))
                later._fits[name] = fit.update(own, **share_of(given if np.size(own) else {}, name, len(usable) == 1))
            if later._fits[name] is fit:
                stale.append(name)
            else:
                later._fingerprints[name] = None
        if len(stale) == len(usable) and known is not self:
            return known
        if len(stale) == len(usable):
            raise NothingNew("Every fit already runs to the end of its new returns; pass later ones.")
        if stale:
            warn(f"No new returns for {listing(stale)}, which stayed as they were.", DataWarning)
        return later

    def _with_events(self, events: Any) -> "PanelResult":
        """Itself, unless they change a calendar."""
        revised: dict[Hashable, FitResult] = {}
        for name, fit in self.items() if events is not None else ():
            if fit._estimate.is_usable:
                with about(name):
                    own = fit._with_events(share_of({"events": events}, name, len(self) == 1)["events"])
                revised |= {} if own is fit else {name: own}
        return self._with_fits(revised) if revised else self

    @checks_keywords
    def save(self, path: PathLike) -> None:
        """Write every fit to one JSON file, for `load`.

        Parameters
        ----------
        path : str or path
            The file. It is replaced whole or not at all.
        """
        write_fits(path, self._records(), panel=True, origin=self._origin)

    def _records(self) -> Iterator[Record]:
        return (fit._record()._replace(fingerprint=self._fingerprints[name]) for name, fit in self.items())
