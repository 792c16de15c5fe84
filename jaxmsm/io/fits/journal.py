"""Keeps a panel's finished fits on disk as they come, so that a killed run can resume.

Each fit goes at once to its own file in OUTPUT.parts. OUTPUT itself is rewritten each time the count
doubles, which keeps the total cost linear, and is complete when the parts folder is gone.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import Record, is_saved_fit, read_fits, write_fits
from jaxmsm.io.writing import PathLike, check_writable


class Journal:
    def __init__(self, output: PathLike, publish: Callable[[Sequence[Record]], None]) -> None:
        self.output, self.publish = check_writable(output), publish
        self.parts = self.output.with_name(self.output.name + ".parts")
        self.next_publication = 1

    def recover(self) -> dict[str | None, Record]:
        """Earlier fits by fingerprint. An unreadable part is refitted; an unreadable output is not overwritten."""
        records = read_fits(self.output)[0] if is_saved_fit(self.output) else []
        for part in sorted(self.parts.glob("*.json")):
            with suppress(InputError):
                records += read_fits(part)[0]
        return {record.fingerprint: record for record in records}

    def add(self, record: Record, finished: Callable[[], Sequence[Record]], count: int) -> None:
        self.parts.mkdir(exist_ok=True)
        write_fits(self._part(record), [record], panel=False)
        if count >= self.next_publication:
            self.publish(finished())
            self.next_publication = 2 * count

    def close(self, records: Sequence[Record]) -> None:
        self.publish(records)
        for path in (*map(self._part, records), *self.parts.glob(".*.tmp")):
            path.unlink(missing_ok=True)
        # Parts of a run with other options are not this run's to delete.
        with suppress(OSError):
            self.parts.rmdir()

    def _part(self, record: Record) -> Path:
        return self.parts / f"{record.fingerprint}.json"
