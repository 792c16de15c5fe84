"""The fits of many series, and loading saved fits."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmsm.analysis.result import FitResult
from jaxmsm.errors import InputError
from jaxmsm.io.saved import Record, damaged, read_fits, write_fits
from jaxmsm.io.writing import PathLike


class PanelResult(Mapping[Hashable, FitResult]):
    """A mapping from each series' name to its fit, in the panel's order."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._records = records
        self._fits = {record.returns.name: FitResult(record.estimate, record.returns) for record in records}

    def __getitem__(self, name: Hashable) -> FitResult:
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<PanelResult: {len(self)} series, {sum(fit.status == 'converged' for fit in self.values())} converged>"

    def to_frame(self) -> pd.DataFrame:
        """A row per series: its status, measures of fit, parameters, and standard errors as `<name>_se`."""
        rows = [
            {field: getattr(fit, field) for field in ("status", "k", "method", "nobs", "loglikelihood", "aic", "bic")}
            | fit.params.to_dict()
            | fit.std_err.add_suffix("_se").to_dict()
            | {"message": fit.message, "notes": " ".join(fit.notes)}
            for fit in self.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self), name="name", tupleize_cols=False))

    def save(self, path: PathLike) -> None:
        """Write every fit to one file that `jaxmsm.load` reads back."""
        write_fits(path, self._records, panel=True)


def load(path: PathLike) -> FitResult | PanelResult:
    """Read back what `save`, or `jaxmsm fit --output`, wrote.

    Each fit is filtered once, which readies it for `update` and checks it against its saved log-likelihood.
    """
    records, is_panel = read_fits(path)
    fits = PanelResult(records)
    for fit in fits.values():
        if not fit._estimate.is_usable:
            continue
        try:
            loglikelihood = fit._ending[1]
        except InputError as error:
            raise damaged(path, str(error)) from error
        if not np.isclose(loglikelihood, fit.loglikelihood, rtol=1e-8, atol=1e-4):
            raise damaged(path, f"the parameters and returns of {fit.name!r} do not give its saved log-likelihood")
    return fits if is_panel else next(iter(fits.values()))
