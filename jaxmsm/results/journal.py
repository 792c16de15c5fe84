"""x"""

import hashlib
import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsm.errors import InputError
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.results.saved import Record, is_saved_fit, read_fits, write_fits
from jaxmsm.writing import PathLike, check_writable, locked

# What tells a resumed run that a saved fit is of the same data and options.
#
# `options` holds public keywords of `fit`, with any preset spelled out. Journals outlive a release, so the text that is
# hashed here never changes. A new keyword may join `options` only in the fits that use it.


def _digest(text: str, arrays: Iterable[np.ndarray | None]) -> str:
    data = b"".join(array.tobytes() for array in arrays if array is not None)
    return hashlib.sha256(text.encode() + data).hexdigest()[:32]


def fingerprint(name: Hashable, options: Mapping[str, Any], data: Iterable[np.ndarray | None]) -> str:
    """`data` holds the returns, their dates, the measure and the regressors, as they were given."""
    # Adding zero turns -0.0 into 0.0, and a NaN's bits depend on how it arose.
    canonical = [np.where(np.isnan(x), np.nan, x + 0.0).astype("<f8") for x in data if x is not None]
    return _digest(json.dumps([str(name), options], sort_keys=True, default=float), canonical)


def fingerprint_until_version_2(
    name: Hashable,
    options: Mapping[str, Any],
    days: float,
    given: Iterable[np.ndarray | None],
    derived: Iterable[np.ndarray | None],
) -> str:
    """As the releases that wrote versions 1 and 2 of the format made it.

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


# Keeps a panel's finished fits on disk as they come, so that a killed run can resume.
#
# Each fit goes at once to its own file in OUTPUT.parts. OUTPUT itself is rewritten each time the count
# doubles, which keeps the total cost linear, and is complete when the parts folder is gone.


Publish = Callable[[Sequence[Record]], None]


class Journal:
    def __init__(self, output: Path, parts: Path, publish: Publish) -> None:
        self.parts, self.publish = parts, publish
        self.next_publication = 1
        self.own_parts: set[Path] = set()
        # An unreadable part is refitted; an unreadable output is not overwritten.
        records = read_fits(output).records if is_saved_fit(output) else []
        for part in sorted(parts.glob("*.json")):
            with suppress(InputError):
                records += read_fits(part).records
        self.earlier = {record.fingerprint: record.estimate for record in records}

    def find(self, fingerprints: Iterable[str]) -> Estimate | None:
        """An earlier run's fit of a series, which has one fingerprint for each release's way of making them."""
        known = [key for key in fingerprints if key in self.earlier]
        self.own_parts.update(map(self._part, known))
        return next((self.earlier[key] for key in known if self.earlier[key].status != "failed"), None)

    def add(self, record: Record, finished: Callable[[], Sequence[Record]], count: int) -> None:
        write_fits(self._part(record.fingerprint), [record], panel=False)
        if count >= self.next_publication:
            self.publish(finished())
            self.next_publication = 2 * count

    def close(self, records: Sequence[Record]) -> None:
        self.publish(records)
        # Parts of a run with other options are not this run's to delete.
        self.own_parts.update(self._part(record.fingerprint) for record in records)
        for path in (*self.own_parts, *self.parts.glob(".*.tmp")):
            path.unlink(missing_ok=True)

    def _part(self, fingerprint: str | None) -> Path:
        return self.parts / f"{fingerprint}.json"


@contextmanager
def open_journal(output: PathLike, publish: Publish) -> Iterator[Journal]:
    """A second run on the same output is refused while this one lasts."""
    target = check_writable(output)
    parts = target.with_name(target.name + ".parts")
    parts.mkdir(exist_ok=True)
    with locked(parts, wait=False):
        try:
            yield Journal(target, parts, publish)
        finally:
            with suppress(OSError):  # It still holds fits.
                parts.rmdir()
