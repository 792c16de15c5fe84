"""`fit_bivariate` and its result."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_choice, check_count, check_flag, checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.checks import cautions, usable_scale
from jaxmsm.data.series import about, as_series, doubts_of, panel_members
from jaxmsm.data.units import settle_units, simple_returns
from jaxmsm.data.updates import NothingNew, continued
from jaxmsm.errors import ConvergenceWarning, InputError, overheard, warn
from jaxmsm.filters.exact import pair_filter
from jaxmsm.fitting.scheduler import run_coroutine
from jaxmsm.fitting.solvers.curvature import COV_TYPES
from jaxmsm.inference.pair import sector_covariances
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import MAX_COMPONENTS
from jaxmsm.model.bivariate import BivariateMSM
from jaxmsm.portfolio import pair_forecasts
from jaxmsm.portfolio.assets import align, check_overlap, given_members, new_members
from jaxmsm.portfolio.copula import Square
from jaxmsm.portfolio.pair_fit import MESSAGES, NAMES, PARAMETERS, PairEstimate, estimate_pair, pair_model
from jaxmsm.portfolio.result import Weights
from jaxmsm.portfolio.saved import encode_pair
from jaxmsm.portfolio.scenarios import Scenarios
from jaxmsm.portfolio.showing import ShownBook
from jaxmsm.results.estimates import Parameters
from jaxmsm.results.remarks import with_new
from jaxmsm.results.saved import write_fits
from jaxmsm.results.summary import COVARIANCES, Summary, report
from jaxmsm.writing import PathLike


def _check_none(variance_x: Any) -> None:
    if variance_x is not None:
        raise InputError("The bivariate model has no regressors, so leave out variance_x.")


class BivariateResult(Parameters, ShownBook):
    """A fitted bivariate MSM, from `fit_bivariate`, `load` or `update`. It never changes.

    Parameters whose names end in ``_a`` belong to the first series, and those in ``_b`` to the second.

    Attributes
    ----------
    k : int
        The number of volatility components.
    status, message, notes
        As in `FitResult`.
    loglikelihood : float
        The joint log-likelihood of all the returns.
    units : str
        Those of the returns: "percent" or "fraction".
    """

    def __init__(self, estimate: PairEstimate, members: Mapping[Hashable, pd.Series], units: str) -> None:
        self._estimate, self._series, self.units = estimate, members, units
        self.k, self.status, self.notes = estimate.k, estimate.status, estimate.notes
        self.message, self.loglikelihood = MESSAGES[estimate.status], estimate.loglikelihood

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached JAX arrays, which would come back as float32.
        kept = {name: getattr(self, name) for name in ("_held", "_remarks", "_last_prices", "_origin")}
        return BivariateResult, (self._estimate, self._series, self.units), kept

    def __repr__(self) -> str:
        return f"<BivariateResult {self._title}; {self.status}, log-likelihood {self.loglikelihood:.3f}>"

    @property
    def _members(self) -> Mapping[Hashable, pd.Series]:
        return self._series

    @property
    def _title(self) -> str:
        return "{} and {}: bivariate MSM({})".format(*self.assets, self.k)

    @cached_property
    @in_float64
    def model(self) -> BivariateMSM:
        """The fitted `BivariateMSM`, in float64."""
        return pair_model(self.k, self._estimate.params)

    @checks_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a Wald interval for each parameter. They describe one mode of the likelihood.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that an interval misses: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper`, in each parameter's own units.
        """
        return self._wald(alpha, PARAMETERS.values())

    @property
    def nobs(self) -> int:
        """The number of dates with a return."""
        return int(self._table.notna().any(axis=1).sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (len(NAMES) - len(self._estimate.fixed)) - 2 * self.loglikelihood

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self.nobs)) * (len(NAMES) - len(self._estimate.fixed)) - 2 * self.loglikelihood

    @cached_property
    @in_float64
    def _path(self) -> pair_forecasts.PairPath:
        return pair_forecasts.track_pair(self.model, self._table.to_numpy())

    @property
    def log_scores(self) -> pd.Series:
        """The joint log predictive density of each date's returns."""
        scores = pd.Series(self._path.log_scores, self._table.index, name="log_score", copy=True)
        return scores.where(self._table.notna().any(axis=1).to_numpy())

    @property
    @in_float64
    def conditional_covariance(self) -> pd.DataFrame:
        """Each date's two variances and their covariance, given the dates before it, in the returns' units squared."""
        moments = self._path.distributions @ np.asarray(sector_covariances(self.model))[:, [0, 1, 0], [0, 1, 1]]
        return pd.DataFrame(moments, self._table.index, ["variance_a", "variance_b", "covariance"])

    @property
    def conditional_volatility(self) -> pd.DataFrame:
        """Each date's two standard deviations, given the dates before it, in the returns' units."""
        return self.conditional_covariance.iloc[:, :2].set_axis(self._table.columns, axis=1) ** 0.5

    @property
    def conditional_correlation(self) -> pd.Series:
        """Each date's correlation, given the dates before it."""
        return (self.conditional_covariance["covariance"] / self.conditional_volatility.prod(axis=1)).rename(
            "correlation"
        )

    @property
    def conditional_hedge_ratios(self) -> pd.DataFrame:
        """`hedge_ratios` for each date, from the dates before it."""
        moments = self.conditional_covariance.to_numpy()
        return pd.DataFrame(moments[:, 2:] / moments[:, [1, 0]], self._table.index, self._table.columns)

    @checks_keywords
    def hedge_ratios(self, horizon: int = 1) -> pd.Series:
        """Give the hedges that leave the least variance.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps for which they are held.

        Returns
        -------
        pandas.Series
            For one unit of money in each series, the amount of the other to sell.
        """
        matrix = self.covariance(horizon).to_numpy()
        return pd.Series(matrix[0, 1] / np.diag(matrix)[::-1], self._table.columns, name="hedge_ratio")

    def _covariances(self, horizon: int, variance_x: Any) -> Iterator[Square]:
        _check_none(variance_x)
        return iter(pair_forecasts.covariances_ahead(self._path.ending, horizon))

    def _gains(self, weights: Weights) -> pair_forecasts.Gains:
        return lambda returns: weights * simple_returns(returns, self.units)

    def _scenarios(
        self, weights: Weights, alpha: float, outlook: ForecastOptions, variance_x: Any
    ) -> Iterator[Scenarios]:
        _check_none(variance_x)
        gains = self._gains(weights)
        steps = pair_forecasts.pair_scenarios(self._path, gains, alpha, outlook.paths, outlook.seed)
        return steps if weights.all() else (step._replace(gains=step.gains[:, weights != 0]) for step in steps)

    def _sums(self, horizon: int, paths: int, seed: int, variance_x: Any) -> Iterator[Float[np.ndarray, "paths 2"]]:
        _check_none(variance_x)
        return pair_forecasts.pair_sums(self._path.ending, paths, seed)

    def _tails(self, weights: Weights, levels: Sequence[float], first: int) -> Float[np.ndarray, "T L 2"]:
        laws, gains = self._path.distributions[first:], self._gains(weights)
        return np.stack([pair_forecasts.one_step_tails(self.model, laws, gains, alpha) for alpha in levels], 1)

    def _paths(self) -> dict[str, pd.DataFrame]:
        return {"Volatility": self.conditional_volatility, "Correlation": self.conditional_correlation.to_frame()}

    @property
    def _notes(self) -> list[str]:
        stopped = [self.message] if self.status not in ("converged", "evaluated") else []
        return [*self.notes, *stopped, *self._doubts, *self._remarks]

    @property
    def _added(self) -> int:
        return self._estimate.added

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            Its status, its estimates and any notes.
        """
        fit = self._estimate
        facts = {
            "Status": self.status if self.status == "converged" else f"{self.status}: {self.message}",
            "Estimator": "two steps" if fit.two_step else "joint maximum likelihood",
            "Dates": f"{self.nobs:,}" + (f", the last {fit.added:,} added after the fit" if fit.added else ""),
            "Log-likelihood": f"{self.loglikelihood:.3f}",
            "AIC, BIC": f"{self.aic:.3f}, {self.bic:.3f}",
            "Standard errors": COVARIANCES[fit.cov_type],
            "Units": self.units,
        }
        table = pd.DataFrame({"estimate": self.params, "std_err": self.std_err}).join(self.conf_int().add_suffix("_95"))
        return report(self._title, facts, table.rename_axis("parameter"), self._notes, fit.fixed)

    @checks_keywords
    @in_float64
    def update(self, new_rows: Any) -> "BivariateResult":
        """Move the filter forward over later returns, without a refit.

        Parameters
        ----------
        new_rows : DataFrame or mapping
            Log returns in the fit's units, by series, checked as in `FitResult.update`.

        Returns
        -------
        BivariateResult
            A new result with the same parameters.
        """
        members = dict(self._series)
        with overheard() as heard:
            for name, given in new_members(given_members(new_rows, self.assets), self.assets, ()).items():
                with about(name), suppress(NothingNew):
                    members[name] = continued(members[name], given)
        if all(members[name].equals(series) for name, series in self._series.items()):
            raise NothingNew("The fit already runs to the end of the new returns; pass later ones.")
        values = align(members).table(members)
        known = len(self._table)
        # A return that comes late changes a date that has been filtered already.
        continues = np.array_equal(values[:known], self._table, equal_nan=True)
        path = pair_forecasts.track_pair(self.model, values[known * continues :], self._path if continues else None)
        if not np.isfinite(total := float(path.log_scores.sum())):
            raise InputError("The new returns are impossible under this model; check their units.")
        fit = replace(self._estimate, loglikelihood=total, added=self._estimate.added + len(values) - known)
        later = BivariateResult(fit, members, self.units)
        later._path = path
        later._continue_from(self, with_new(heard, doubts_of(new_rows, None)))
        return later

    @checks_keywords
    def save(self, path: PathLike, *, weights: Any = None, values: Any = None) -> None:
        """Write the fit and its returns as versioned JSON, atomically. `jaxmsm.load` reads it back.

        Parameters
        ----------
        path : str or path
            The file.
        weights, values : mapping or list, optional
            Holdings to keep with it, in place of any that it was loaded with.
        """
        entry = encode_pair(self._estimate, self._series, self.units) | self._beside_model(weights, values)
        write_fits(path, [], True, {"pair": entry}, self._origin)


@checks_keywords
@in_float64
def fit_bivariate(
    two_columns: Any,
    k: int = 5,
    *,
    two_step: bool = False,
    fixed: Mapping[str, float] | None = None,
    cov_type: str | None = "robust",
    units: str | None = None,
) -> BivariateResult:
    """Fit the bivariate MSM of Calvet, Fisher and Thompson to two series.

    Parameters
    ----------
    two_columns : DataFrame, mapping or array
        Log returns, in percent or as fractions. A date on which one is missing uses the other.
    k : int, default 5
        The number of volatility components, up to 8.
    two_step : bool, default False
        Whether to stop at those authors' two-step estimate, short of the joint maximum.
    fixed : mapping, optional
        Parameters to hold, such as ``{"rho_m": 1}``.
    cov_type, units
        As in `fit`.

    Returns
    -------
    BivariateResult
        The estimates, with covariances, hedges and the risk of any holdings.
    """
    pair_filter(check_count("k", k, 1, MAX_COMPONENTS))
    two_step = check_flag("two_step", two_step)
    if cov_type is not None and check_choice("cov_type", cov_type, COV_TYPES) == "classic" and two_step:
        raise InputError("The inverse Hessian would ignore the first step's error; use cov_type='robust' or 'hac'.")
    members = panel_members(np.array(two_columns) if isinstance(two_columns, list | tuple) else two_columns)
    if len(members) != 2:
        raise InputError(
            f"The bivariate model takes two series; got {len(members)}. For any number, use fit_portfolio."
        )
    remarks = doubts_of(two_columns, None)
    for name, member in members.items():
        with about(name), overheard() as heard:
            members[name] = series = as_series(member)
            series.name = name
            usable_scale(series.to_numpy(), True)
            for category, message in cautions(series.to_numpy(), True, False):
                warn(message, category)
        remarks += heard
    table = align(members).table(members)
    check_overlap(pd.DataFrame(table, columns=list(map(str, members))))
    units = settle_units(units, members.values())
    estimate = run_coroutine(estimate_pair(table, int(k), two_step, {} if fixed is None else fixed, cov_type))
    if estimate.status not in ("converged", "evaluated"):
        warn(MESSAGES[estimate.status], ConvergenceWarning)
    result = BivariateResult(estimate, members, units)
    result._warn_of_doubts()
    result._remarks = tuple(remarks)
    return result
