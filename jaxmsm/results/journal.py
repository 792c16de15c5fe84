"""Keep a panel's finished fits on disk as they come, so that a killed run can resume.

Each fit goes at once to its own file in OUTPUT.parts. OUTPUT itself is rewritten each time the count doubles, which
keeps the total cost linear, and is complete when the parts folder is gone.

A fingerprint tells a resumed run that a saved fit is of the same data and options. Journals outlive a release, so the
text that is hashed never changes, and a new option may join it only in the fits that use it.
"""

import hashlib
import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmsm.data.calendar import dates_of
from jaxmsm.data.clock import wall_seconds
from jaxmsm.data.table import Table
from jaxmsm.errors import InputError
from jaxmsm.fitting.settings import Settings
from jaxmsm.fitting.spec import Spec
from jaxmsm.model.covariates import MEASURE, REGRESSORS, Sample
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.saved import decode_estimate, is_saved_fit, read_file, reading, write_fits
from jaxmsm.writing import PathLike, check_writable, locked

Publish = Callable[[Sequence[Fitted]], None]


class Journal:
    def __init__(self, output: Path, parts: Path, publish: Publish) -> None:
        self.parts, self.publish = parts, publish
        self.next_publication = 1
        self.own_parts: set[Path] = set()

        # An unreadable part is refitted; an unreadable output is not overwritten.
        files = [read_file(output)] if is_saved_fit(output) else []
        for part in sorted(parts.glob("*.json")):
            with suppress(InputError):
                files.append(read_file(part))
        self.earlier = {entry.get("fingerprint"): entry for file in files for entry in file.entries}

    def find(self, keys: Sequence[str], spec: Spec, table: Table, settings: Settings) -> Fitted | None:
        """Find an earlier run's fit of a series, which has a fingerprint for each release's way of making them."""
        known = [key for key in keys if key in self.earlier]
        self.own_parts.update(map(self._part, known))
        for key in known:
            with suppress(InputError), reading(self._part(key)):
                saved = decode_estimate(self.earlier[key], spec.factors)
                saved = replace(saved, structure=settings.structure, units=settings.units, fingerprint=keys[0])
                fitted = Fitted(spec, saved, (table,))
                # No fingerprint covers a user's code, but a change to it shows in the likelihood.
                has_code = spec.factors or not saved.structure.density.__module__.startswith("jaxmsm.")
                if saved.status != "failed" and (not has_code or (saved.is_usable and fitted.gives_its_likelihood())):
                    return fitted
        return None

    def add(self, fitted: Fitted, finished: Callable[[], Sequence[Fitted]], count: int) -> None:
        write_fits(self._part(fitted.estimate.fingerprint), [fitted], panel=False)
        if count >= self.next_publication:
            self.publish(finished())
            self.next_publication = 2 * count

    def close(self, fits: Sequence[Fitted]) -> None:
        self.publish(fits)
        # Parts of a run with other options are not this run's to delete.
        self.own_parts.update(self._part(fit.estimate.fingerprint) for fit in fits)
        for path in (*self.own_parts, *self.parts.glob(".*.tmp")):
            path.unlink(missing_ok=True)

    def _part(self, fingerprint: str | None) -> Path:
        return self.parts / f"{fingerprint}.json"


def fingerprints(table: Table, sample: Sample, settings: Settings) -> list[str]:
    """Give a fit's fingerprint, and then that of the releases before drivers, if they could have made it."""
    options, terms = settings.keywords(), settings.structure.terms
    if terms.own:
        own = {name: settings.structure.parameters[name] for name in terms.own_names}
        options["factors"] = {name: (each.start, each.low, each.high) for name, each in own.items()}
    dates = dates_of(table.index)
    arrays = jax.tree.leaves([table.returns, None if dates is None else wall_seconds(dates), dict(table.columns)])
    # Adding zero turns -0.0 into 0.0, and a NaN's bits depend on how it arose.
    canonical = [np.where(np.isnan(x), np.nan, x + 0.0).astype("<f8") for x in arrays]
    today = _digest(json.dumps([str(table.name), options], sort_keys=True, default=float), canonical)
    if terms.own or table.columns.keys() - {MEASURE, REGRESSORS}:
        return [today]
    given = table.returns, table.columns.get(REGRESSORS)
    derived = [
        None if x is None else np.asarray(x) for x in (sample.covariates.log_factor, sample.covariates.log_measure)
    ]
    return [today, _fingerprint_until_version_2(table.name, options, sample.days, given, derived)]


def _digest(text: str, arrays: Iterable[np.ndarray | None]) -> str:
    data = b"".join(array.tobytes() for array in arrays if array is not None)
    return hashlib.sha256(text.encode() + data).hexdigest()[:32]


def _fingerprint_until_version_2(
    name: Hashable,
    options: Mapping[str, Any],
    days: float,
    given: Iterable[np.ndarray | None],
    derived: Iterable[np.ndarray | None],
) -> str:
    """Make a fingerprint as the releases that wrote versions 1 and 2 of the format did.

    `days` is the trading days in a step, and `given` holds the returns and the regressors. `derived` holds the logs of
    the time-of-day factor and of the rescaled measure.
    """
    model = {key: options[key] for key in ("k", "D", "binomial", "mean", "dist", "leverage")}
    model["fixed"] = frozenset()
    added = {key: options[key] for key in ("realized", "seasonal", "lags", "regressors")}
    fields = model | added if any(added.values()) else model
    specification = ", ".join(f"{key}={value!r}" for key, value in fields.items())

    once_per_sample = options["fixed"].get("gamma_1") == "1/T"
    fixed = options["fixed"] | ({"gamma_1": 0.5} if once_per_sample else {})
    search = options["optimizer"], sorted(fixed.items()), options["starts"], once_per_sample
    scoring = tuple(options[key] for key in ("method", "zeros", "tick", "cov_type", "max_iterations"))
    prior = f", {(options['prior'], days)!r}" if options["prior"] else ""

    text = f"({str(name)!r}, Specification({specification}), {search!r}, {scoring!r}{prior})"
    return _digest(text, [*given, *(np.round(x, 9) for x in derived if x is not None)])


@contextmanager
def open_journal(output: PathLike, publish: Publish) -> Iterator[Journal]:
    """Open the journal of an output, and refuse a second run on it while this one lasts."""
    target = check_writable(output)
    parts = target.with_name(target.name + ".parts")
    parts.mkdir(exist_ok=True)
    with locked(parts, wait=False):
        try:
            yield Journal(target, parts, publish)
        finally:
            with suppress(OSError):  # It still holds fits.
                parts.rmdir()
