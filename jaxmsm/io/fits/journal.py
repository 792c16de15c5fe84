"""Keeps a panel's finished fits on disk as they come, so that a killed run can resume.

Each fit goes at once to its own file in OUTPUT.parts. OUTPUT itself is rewritten each time the count
doubles, which keeps the total cost linear, and is complete when the parts folder is gone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxmsm.errors import InputError
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.io.fits.saved import Record, is_saved_fit, read_fits, write_fits
from jaxmsm.io.locking import locked
from jaxmsm.io.writing import PathLike, check_writable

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
