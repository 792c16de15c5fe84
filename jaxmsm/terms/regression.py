"""Model a shift in the mean from lagged returns and the regressors `x`, which is known before each return."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxmsm.data.adapters import DataAdapter
from jaxmsm.data.rows import FutureRows, PastRows, Rows, UpdatedRows
from jaxmsm.errors import InputError
from jaxmsm.model.covariates import REGRESSORS, Covariates, lacking
from jaxmsm.model.factors import Check, NamedTerm, PriorScales, refilled
from jaxmsm.model.parameters import Parameter, namespace
from jaxmsm.terms.linear import Labels, read_columns, regressor_names, regressor_table
from jaxmsm.text import listing

# Given as the regressors of an update whose caller works them out from the merged returns, as a portfolio's market is.
FILLED_LATER = object()
# The name of a portfolio's regressor whose slope is held at one. It is too small to upset the priors of the others.
OFFSET = "known_mean"
_SLOPE = Parameter(typical_error=0.012)
# An estimate of a unit root falls a little short of one.
_UNIT_ROOT = 0.99
# A regressor's slope goes by the column's name, unless a parameter, a prior or a table of results might.
_TAKEN = re.compile(
    r"([mp]|ar_|delta_)\d+|gamma_[1k]|sigma|b|mu|nu|skew|lam|theta|xi|phi|s|slowest|fastest|dispersion"
    r"|loglikelihood|status|k|method|nobs|aic|bic|message|notes"
)


class Regression(NamedTerm):
    """This term holds the slopes on lags and regressors. A missing or presample lagged return counts as zero."""

    ar: Float[Array, " longest"]  # for lags 1, 2, ..., with zeros for those that are left out
    beta: Float[Array, " P"]
    lags: tuple[int, ...] = eqx.field(static=True)
    regressors: Labels = eqx.field(static=True)

    keyword, label = REGRESSORS, "regressors"

    @classmethod
    def choices_in(cls, given: Any) -> dict[str, Any]:
        return {"regressors": given.names if isinstance(given, BySeries) else regressor_names(given, cls.keyword)}

    @classmethod
    def requested(cls, choices: Mapping[str, Any]) -> Self | None:
        lags, names = tuple(choices.get("lags") or ()), tuple(choices.get("regressors", ()))
        slopes: Any = np.zeros(max(lags, default=0)), np.zeros(len(names))
        return cls(slopes[0], slopes[1], lags, names) if lags or names else None

    @property
    def choices(self) -> dict[str, Any]:
        return {"lags": self.lags, "regressors": self.regressors}

    @property
    def is_offset(self) -> bool:
        return self.regressors == (OFFSET,) and not self.lags

    @property
    def ar_names(self) -> tuple[str, ...]:
        return tuple(f"ar_{lag}" for lag in self.lags)

    @property
    def beta_names(self) -> tuple[str, ...]:
        return tuple(f"x_{name}" if _TAKEN.fullmatch(name) else name for name in self.regressors)

    def parameters(self) -> dict[str, Parameter]:
        if len(set(names := self.ar_names + self.beta_names)) < len(names):
            raise InputError("Two columns of x give a slope one name; rename one.")
        return dict.fromkeys(names, _SLOPE)

    def with_values(self, values: Sequence[Any]) -> Self:
        by_lag = dict(zip(self.lags, values, strict=False))
        return refilled(self, [*(by_lag.get(lag + 1, 0.0) for lag in range(len(self.ar))), *values[len(self.lags) :]])

    def data_adapter(self) -> DataAdapter | None:
        return _RegressorsAdapter(self.keyword, self.regressors) if self.regressors else None

    def linear_columns(self, covariates: Covariates) -> dict[str, Float[np.ndarray, "*series T"]]:
        columns: Any = np.moveaxis(covariates.drivers[self.keyword], -1, 0) if self.regressors else []
        return dict(zip(self.beta_names, columns, strict=True))

    def default_prior(self, scales: PriorScales) -> Mapping[str, None]:
        """Drop the prior of sigma, since the mean explains part of the returns' size."""
        return {} if self.is_offset else {"sigma": None}

    def check_estimates(self, params: Mapping[str, Any]) -> Iterable[Check]:
        if not self.lags:
            return
        longest, batch = max(self.lags), np.shape(params["sigma"])
        companion = np.broadcast_to(np.eye(longest, k=-1), (*batch, longest, longest)).copy()
        companion[..., 0, np.subtract(self.lags, 1)] = np.stack([params[name] for name in self.ar_names], -1)
        root = np.abs(np.linalg.eigvals(np.nan_to_num(companion))).max(-1)
        yield Check(
            root >= _UNIT_ROOT,
            "unit_root",
            "The autoregression is {state}: its largest root has size {root:.4f}, so the variance ahead keeps growing. "
            "Check that these are returns and not levels, or leave out lags.",
            {"state": np.where(root > 1, "explosive", "at the edge of being stationary"), "root": root},
        )

    def recent(self, start: Float[Array, " lags"], returns: Float[Array, " T"]) -> Float[Array, "T+1 lags"]:
        """Give the latest returns, newest first, before each return and after the last."""
        history = jnp.concatenate([start[::-1], jnp.where(jnp.isnan(returns), 0, returns)])
        lags = len(self.ar)
        rows = [history[lags - lag :][: len(returns) + 1] for lag in range(1, lags + 1)]
        return jnp.stack(rows, 1) if rows else jnp.zeros((len(returns) + 1, 0), returns.dtype)

    def explained(self, regressors: Float[Array | np.ndarray, "*T P"] | None) -> Float[Array, "*T"] | float:
        """Give the regressors' part of the mean."""
        if not len(self.beta):
            return 0.0
        if regressors is None:
            raise lacking("its regressors")
        return (namespace(regressors, self.beta).nan_to_num(regressors) * self.beta).sum(-1)


@dataclass(frozen=True)
class BySeries:
    """This holds regressors that are already aligned to each series of a panel, as a portfolio's market is."""

    names: Labels
    values: Mapping[Hashable, Float[np.ndarray, "T P"]]


@dataclass(frozen=True)
class _RegressorsAdapter(DataAdapter):
    labels: Labels

    def _refuse(self, rows: Rows) -> InputError:
        return InputError(f"The mean depends on {listing(self.labels)}; give their values {rows} as x= (--x).")

    def read(self, given: Any, rows: PastRows) -> tuple[Float[np.ndarray, "T P"], pd.DataFrame | None]:
        if given is None and rows.lacks_data(self.key):
            raise self._refuse(rows)
        return read_columns(rows.kept(self.key, self.labels) if given is None else given, rows, self.labels, self.key)

    def reread(self, given: Any, rows: UpdatedRows) -> tuple[PyTree, pd.DataFrame | None]:
        if given is FILLED_LATER:
            return np.nan_to_num(rows.before(rows.stored.columns[self.key])), None
        return super().reread(given, rows)

    def ahead(self, given: Any, rows: FutureRows, state: Any) -> Float[np.ndarray, "horizon P"]:
        if given is None and not rows.may_guess:
            raise self._refuse(rows)
        return rows.held(self.key) if given is None else regressor_table(given, rows, self.labels, self.key)

    def for_series(self, given: Any, name: Hashable, names: Collection[Hashable]) -> Any:
        return dict(zip(given.names, given.values[name].T, strict=True)) if isinstance(given, BySeries) else given

    def for_market(self, given: Any, names: Collection[Hashable]) -> None:
        return None

    def standardised(self, values: PyTree, scale: Any) -> PyTree:
        """Shrink the regressors with the returns, so that their slopes stay the same."""
        return values / scale
