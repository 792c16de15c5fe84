"""The result of `FitResult.posterior`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.progress import progress_display
from jaxmsm.analysis.summary import Summary, note_lines, table_text
from jaxmsm.backends.precision import in_float64
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.estimation.procedure import Resumed
from jaxmsm.estimation.sample import Sample
from jaxmsm.estimation.uncertainty.modes import AllModes
from jaxmsm.estimation.uncertainty.sampler import (
    FEWEST_EFFECTIVE,
    LARGEST_R_HAT,
    draw_posterior,
    has_mixed,
    mixing,
    sweeps_for,
)
from jaxmsm.forecasting.origin import Origin
from jaxmsm.io.text import listing
from jaxmsm.io.writing import PathLike
from jaxmsm.parallel.scheduler import run_task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each takes a pass of the filter.
_DRAWS_IN_A_FORECAST = 100


def check_miss_chance(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1: 0.05 gives 95% intervals. Got {alpha!r}.")
    return alpha


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """`draws` has a row per draw and a column per parameter.

    `diagnostics` gives each estimated parameter's effective number of draws, `ess`, and its `r_hat`.
    """

    draws: pd.DataFrame
    diagnostics: pd.DataFrame
    name: Any
    _estimate: Estimate
    _sample: Sample

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return Posterior, (self.draws, self.diagnostics, self.name, self._estimate, self._sample)

    @property
    def mixed(self) -> bool:
        """Whether the diagnostics found nothing wrong."""
        return not self._complaints

    @property
    def _complaints(self) -> list[str]:
        poor = self.diagnostics.index[~has_mixed(self.diagnostics.ess, self.diagnostics.r_hat, len(self.draws))]
        message = (
            f"The sampler has not mixed in {listing(list(poor))}: ess is under {FEWEST_EFFECTIVE}, or r_hat over "
            f"{LARGEST_R_HAT}. Ask for more draws, or fit with prior='default'."
        )
        return [message] * bool(len(poor))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed intervals. NaN for a parameter that was not estimated."""
        tail = check_miss_chance(alpha) / 2
        limits = self.draws[self.diagnostics.index].quantile([tail, 1 - tail]).T
        return limits.set_axis(["lower", "upper"], axis=1).reindex(self.draws.columns)

    def summary(self) -> Summary:
        table = self.draws.agg(["mean", "std", "median"]).T.rename(columns={"std": "sd"})
        table = table.join(self.conf_int().add_suffix("_95")).join(self.diagnostics, how="inner")
        prior = "the fit's prior" if self._estimate.prior else "a flat prior"
        heading = f"{len(self.draws):,} draws from the posterior, under {prior}"
        table = table.astype({"ess": int}).rename_axis("parameter")
        return Summary("\n".join([heading, table_text(table), *note_lines(self._complaints)]))

    def __repr__(self) -> str:
        return f"<Posterior {self.name!r}: {len(self.draws):,} draws, {'mixed' if self.mixed else 'not mixed'}>"

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Each parameter's draws with its estimate and interval, and the pairs of the cascade's."""
        from jaxmsm import plots

        shown = self.draws[self.diagnostics.index]
        return plots.finish(plots.posterior(self.name, shown, pd.Series(self._estimate.params), self.conf_int()), path)

    @cached_property
    @in_float64
    def _origins(self) -> Sequence[Origin]:
        """Some of the draws, each filtered to the last return."""
        fit, draws = self._estimate, self.draws
        if "mu" in self.diagnostics.index and len(draws) > _DRAWS_IN_A_FORECAST:
            # The mean's error can be most of a long forecast's variance, so its quantiles are covered evenly.
            middles = (np.arange(_DRAWS_IN_A_FORECAST) + 0.5) / _DRAWS_IN_A_FORECAST
            draws = draws.sort_values("mu").iloc[(middles * len(draws)).astype(int)]
        rows = draws.iloc[:_DRAWS_IN_A_FORECAST].to_dict("records")
        return [Origin.start(fit.kernel, fit.model(row)).after(self._sample)[0] for row in rows]


def sample_posterior(
    fit: Estimate,
    name: Any,
    sample: Sample,
    resumed: Resumed,
    modes: AllModes,
    draws: int,
    seed: int,
    progress: bool | None,
) -> Posterior:
    with progress_display("Sampling", 1 + sweeps_for(draws), progress) as advance:
        chains = run_task(draw_posterior(modes, draws, seed, advance))
    points = chains.values.reshape(-1, chains.values.shape[-1])
    table = pd.DataFrame(resumed.params(points), columns=fit.spec.names).assign(
        **{fixed: fit.params[fixed] for fixed in fit.spec.fixed}
    )
    moving = table.columns[table.nunique() > 1]
    measures = mixing(chains._replace(values=table[moving].to_numpy().reshape(*chains.values.shape[:-1], -1)))
    diagnostics = pd.DataFrame({"ess": np.minimum(measures[0], draws), "r_hat": measures[1]}, moving)
    # Shuffled, so that any first few are a fair sample.
    chosen = table.sample(draws, random_state=seed, ignore_index=True).rename_axis("draw")
    result = Posterior(chosen, diagnostics, name, fit, sample)
    for complaint in result._complaints:
        warn(complaint, ConvergenceWarning)
    return result
