"""The result of `FitResult.posterior`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm.arguments import checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.checks import Sample
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.procedure import Resumed
from jaxmsm.fitting.profile import AllModes
from jaxmsm.fitting.sampler import (
    FEWEST_EFFECTIVE,
    ISLANDS,
    LARGEST_R_HAT,
    draw_posterior,
    has_mixed,
    mixing,
    sweeps_for,
)
from jaxmsm.fitting.scheduler import run_coroutine
from jaxmsm.inference.futures import Origin
from jaxmsm.progress import progress_display
from jaxmsm.results.summary import Summarised, Summary, View, note_lines, table_text, titled
from jaxmsm.text import listing
from jaxmsm.writing import PathLike

# Each takes a pass of the filter.
_DRAWS_IN_A_FORECAST = 100


def check_significance(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must lie between 0 and 1: 0.05 gives 95% intervals. Got {alpha!r}.")
    return alpha


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Summarised):
    """Draws of a fit's parameters, from `FitResult.posterior`.

    Attributes
    ----------
    draws : pandas.DataFrame
        A row for each draw, in random order, and a column for each parameter, in its own units.
    diagnostics : pandas.DataFrame
        Each estimated parameter's effective number of draws, `ess`, and its `r_hat`.
    name : hashable
        The series' name.
    """

    draws: pd.DataFrame
    diagnostics: pd.DataFrame
    name: Any
    _estimate: Estimate
    _sample: Sample
    _ranks: Int[np.ndarray, " draws"]  # of the draws in the sampler: by island, then walker, then sweep

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        return Posterior, (self.draws, self.diagnostics, self.name, self._estimate, self._sample, self._ranks)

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
        return [message] if len(poor) else []

    @checks_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give an equal-tailed interval for each parameter.

        Parameters
        ----------
        alpha : float, default 0.05
            The share of the draws that lie outside it.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper`, in each parameter's own units. NaN for one that was not estimated.
        """
        tail = check_significance(alpha) / 2
        limits = self.draws[self.diagnostics.index].quantile([tail, 1 - tail]).T
        return limits.set_axis(["lower", "upper"], axis=1).reindex(self.draws.columns)

    def summary(self) -> Summary:
        """Describe the draws.

        Returns
        -------
        str
            Each estimated parameter's mean, spread, median, 95% interval and diagnostics.
        """
        table = self.draws.agg(["mean", "std", "median"]).T.rename(columns={"std": "sd"})
        table = table.join(self.conf_int().add_suffix("_95")).join(self.diagnostics, how="inner")
        prior = "the fit's prior" if self._estimate.prior else "a flat prior"
        heading = f"{len(self.draws):,} draws from the posterior, under {prior}"
        table = table.astype({"ess": int}).rename_axis("parameter")
        text = "\n".join([heading, table_text(table), *note_lines(self._complaints)])
        return Summary._of(text, View(titled(self.name, heading), {"": table}, self._complaints))

    def __repr__(self) -> str:
        return f"<Posterior {self.name!r}: {len(self.draws):,} draws, {'mixed' if self.mixed else 'not mixed'}>"

    def to_arviz(self) -> Any:
        """Convert the draws of the estimated parameters to ArviZ, which the `arviz` extra installs.

        They are put back in the sampler's order, and cut into four chains: its four islands, which are resampled
        apart. So R-hat compares those, and related draws stand together, where they lower the effective sample size.
        A number of draws that four does not divide makes one chain.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first before ArviZ 1.0. Its `posterior` has a variable for each parameter, in its own units.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ; run pip install arviz.") from error

        ordered = self.draws.iloc[np.argsort(self._ranks)]
        chains = 1 if len(ordered) % ISLANDS else ISLANDS
        posterior = {name: ordered[name].to_numpy(copy=True).reshape(chains, -1) for name in self.diagnostics.index}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    @checks_keywords
    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw each parameter's histogram, and then `sigma` against `m0` and `gamma_k` against `b`.

        Parameters
        ----------
        path, ax
            As in `FitResult.plot`. There is a panel for each estimated parameter, and one for each of those pairs.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        shown = self.draws[self.diagnostics.index]
        return plots.posterior(self.name, shown, pd.Series(self._estimate.params), self.conf_int()).draw(path, ax)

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
        return [Origin.start(fit.filter, fit.model(row)).after(self._sample)[0] for row in rows]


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
        chains = run_coroutine(draw_posterior(modes, draws, seed, advance))
    points = chains.values.reshape(-1, chains.values.shape[-1])
    table = pd.DataFrame(resumed.params(points), columns=fit.structure.names).assign(
        **{fixed: fit.params[fixed] for fixed in fit.structure.fixed}
    )
    moving = table.columns[table.nunique() > 1]
    measures = mixing(chains._replace(values=table[moving].to_numpy().reshape(*chains.values.shape[:-1], -1)))
    diagnostics = pd.DataFrame({"ess": np.minimum(measures[0], draws), "r_hat": measures[1]}, moving)
    # Shuffled, so that any first few are a fair sample.
    chosen = table.sample(draws, random_state=seed)
    sweep, walker = np.divmod(chosen.index.to_numpy(), len(chains.ancestors))
    ranks = walker * len(chains.values) + sweep
    result = Posterior(chosen.reset_index(drop=True).rename_axis("draw"), diagnostics, name, fit, sample, ranks)
    for complaint in result._complaints:
        warn(complaint, ConvergenceWarning)
    return result
