"""Each asset's own MSM, joined by a copula."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.data.series import doubts_of
from jaxmsm.data.units import WHOLE
from jaxmsm.errors import overheard
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.portfolio.assets import given_members, new_members
from jaxmsm.portfolio.copula import Copula, Square, normalised
from jaxmsm.portfolio.distribution import JointDistribution
from jaxmsm.portfolio.gains import Exposure
from jaxmsm.portfolio.holdings import interest_rates, without_moved_cash
from jaxmsm.portfolio.result import Weights
from jaxmsm.portfolio.saved import encode_copula
from jaxmsm.portfolio.scenarios import Scenarios
from jaxmsm.portfolio.showing import ShownBook
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.remarks import with_new
from jaxmsm.results.reporting import Fits
from jaxmsm.results.saved import Record, write_fits
from jaxmsm.results.summary import Summary, model_name, report
from jaxmsm.text import listing
from jaxmsm.writing import PathLike

_MOST_DRAWN = 500


class PortfolioResult(ShownBook):
    """A joint model of many assets. It is made by `fit_portfolio`, `load` or `update`, and never changes.

    Under the factor structure it also has `market`, that factor's own `FitResult`, and `betas`, each asset's slope on
    it.

    Attributes
    ----------
    margins : PanelResult
        Each asset's own fit. Under the factor structure these are regressions on the market, so their forecasts need
        `x`.
    structure : str
        "copula" or "factor".
    units : str
        Those of the returns: "percent" or "fraction".
    """

    structure = "copula"

    def __init__(self, margins: PanelResult, copula: Copula, units: str) -> None:
        self.margins, self._copula, self.units = margins, copula, units

    def __repr__(self) -> str:
        return f"<PortfolioResult: {len(self._fits)} assets, {len(self.failed)} failed; {self.structure} structure>"

    @cached_property
    def _fits(self) -> dict[Hashable, FitResult]:
        return {name: fit for name, fit in self.margins.items() if fit._estimate.is_usable}

    @property
    def _sources(self) -> list[FitResult]:
        """What the copula joins. The assets' fits come last."""
        return list(self._fits.values())

    @cached_property
    def _members(self) -> Mapping[Hashable, pd.Series]:
        return {name: fit.returns for name, fit in self._fits.items()}

    @property
    def _title(self) -> str:
        return f"{len(self._fits)} assets, joined by a Student-t copula with DCC correlations"

    @property
    def assets(self) -> list[Hashable]:
        """Every name, in order."""
        return list(self.margins)

    @property
    def failed(self) -> dict[Hashable, str]:
        """The assets without a model, and why."""
        known = self._fits.keys() | self._interest.keys()
        return {name: fit.message for name, fit in self.margins.items() if name not in known}

    @cached_property
    def _interest(self) -> dict[Hashable, float]:
        return interest_rates(self.margins, self.units)

    @property
    def params(self) -> pd.Series:
        """Those that join the assets. Each asset's own are in `margins`."""
        return pd.Series({name: getattr(self._copula, name) for name in ("a", "b", "nu")}, name="params")

    @cached_property
    def _law(self) -> JointDistribution:
        return JointDistribution(self._sources, list(self._aligned.rows.values()), len(self._table), self._copula)

    @cached_property
    def _scores(self) -> Float[np.ndarray, " T"]:
        return np.where(self._table.notna().any(axis=1), self._law.log_scores(), np.nan)

    @property
    def log_scores(self) -> pd.Series:
        """The joint log predictive density of each date's returns."""
        return pd.Series(self._scores, self._table.index, name="log_score", copy=True)

    @property
    def loglikelihood(self) -> float:
        """The sum of `log_scores`."""
        return float(np.nansum(self._scores))

    def _exposure(self, weights: Weights) -> Exposure:
        betas = self._law.betas
        return Exposure(np.pad(weights, (len(betas) - len(weights), 0)), betas, WHOLE[self.units])

    def _of_assets(self, covariance: Square) -> Square:
        """From that of the sources."""
        mapping = self._exposure(np.ones(len(self._fits)))
        return mapping.returns(mapping.returns(covariance).T)[-len(self._fits) :, -len(self._fits) :]

    def _covariances(self, horizon: int, variance_x: Any) -> Iterator[Square]:
        return map(self._of_assets, self._law.covariances(horizon, variance_x))

    def _scenarios(
        self, weights: Weights, alpha: float, outlook: ForecastOptions, variance_x: Any
    ) -> Iterator[Scenarios]:
        return self._law.scenarios(self._exposure(weights), alpha, outlook, variance_x)

    def _sums(self, horizon: int, paths: int, seed: int, variance_x: Any) -> Iterator[Float[np.ndarray, "paths N"]]:
        mapping = self._exposure(np.ones(len(self._fits)))
        for sums in self._law.sums(horizon, paths, seed, variance_x):
            yield mapping.returns(sums)[:, -len(self._fits) :]

    def _tails(self, weights: Weights, levels: Sequence[float], first: int) -> Float[np.ndarray, "T L 2"]:
        return self._law.tails(self._exposure(weights), levels, first)

    def _paths(self) -> dict[str, pd.DataFrame]:
        size = len(self._fits)
        stride = max(1, len(self._fits) * len(self._table) // _MOST_DRAWN**2)
        means = [
            (normalised(self._of_assets(covariance)).sum() - size) / max(size * (size - 1), 1)
            for covariance in self._law.past_covariances(stride)
        ]
        return {"Mean correlation": pd.DataFrame({"correlation": means}, self._table.index[::stride])}

    @property
    def _notes(self) -> list[str]:
        others = [f"{fit.name} ({fit.status})" for fit in self._sources if fit.status != "converged"]
        notes = [f"{name} has no model, and cannot be held: {reason}" for name, reason in self.failed.items()]
        if self._interest:
            notes.append(f"Held as cash, with no risk: {listing(list(self._interest))}.")
        if others:
            notes.append(f"These margins are not at a maximum: {listing(others)}.")
        return [*notes, *self._doubts, *self._remarks]

    @property
    def _added(self) -> int:
        return min(fit._estimate.added for fit in self._sources)

    def _fits_behind(self, amounts: pd.Series) -> Fits:
        return {str(name): self._fits[name] for name, amount in amounts.items() if amount and name in self._fits}

    def summary(self) -> Summary:
        """Describe the joint model.

        Returns
        -------
        str
            Its structure, the parameters that join the assets, and any warnings.
        """
        facts = {
            "Margins": model_name(self._sources[-1]._estimate),
            "Dates": f"{len(self._table):,}",
            "Assets": listing(self.assets),
            "Units": self.units,
        }
        parameters = self.params.rename("estimate").rename_axis("parameter").to_frame()
        return report(self._title, facts, parameters, self._notes)

    @checks_keywords
    def update(
        self,
        new_rows: Any,
        realized: Any = None,
        *,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
    ) -> Self:
        """Move every asset's filter, and the correlations, forward over later returns, without a refit.

        Parameters
        ----------
        new_rows : DataFrame or mapping
            Log returns in the book's units, by asset. They may overlap those that it has, and must then agree with
            them.
        realized, events, implied, variance_x
            Whatever came with them, as in `fit_portfolio`.

        Returns
        -------
        PortfolioResult
            A new result with the same parameters.
        """
        given = passed_on(locals(), "self", "new_rows")
        members = given_members(new_rows, self.assets)
        with overheard() as heard:
            later_returns = new_members(members, self.assets, [*self.failed, *self._interest])
            later = self._advanced(later_returns, given)
            later = later._with(margins=without_moved_cash(later.margins, members, self.units))
        later._continue_from(self, with_new(heard, doubts_of(new_rows, None)))
        return later

    def _advanced(self, new_returns: Mapping[Hashable, Any], given: Mapping[str, Any]) -> Self:
        return self._with(margins=self.margins.update(new_returns, **given))

    def _with_events(self, events: Any) -> Self:
        return self if events is None else self._with(margins=self.margins._with_events(events))

    def _with(self, **parts: Any) -> Self:
        """With these attributes, and nothing that was worked out from the old ones."""
        other = copy(self)
        other.__dict__.update(parts)
        return other

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {name: x for name, x in vars(self).items() if not isinstance(getattr(kind, name, None), cached_property)}

    def _saved(self) -> tuple[list[Record], dict[str, Any]]:
        return list(self.margins._records()), encode_copula(self._copula, self.units)

    @checks_keywords
    def save(self, path: PathLike, *, weights: Any = None, values: Any = None) -> None:
        """Write the whole book to one file, atomically. `jaxmsm.load` reads it back.

        Parameters
        ----------
        path : str or path
            The file.
        weights, values : mapping or list, optional
            Holdings to keep with it, in place of any that it was loaded with.
        """
        records, entry = self._saved()
        write_fits(path, records, True, {"portfolio": entry | self._beside_model(weights, values)}, self._origin)
