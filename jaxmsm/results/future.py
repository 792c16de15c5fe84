"""The part of a fit's result that looks beyond its last date."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_count, check_flag, checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Ahead
from jaxmsm.data.timeline import position_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import InputError
from jaxmsm.inference import risk, variance
from jaxmsm.inference.futures import Origin, cumulative_returns
from jaxmsm.inference.variance import mixed_moments, moments_ahead
from jaxmsm.limits import MAX_LAG, MAX_PATHS, check_result_size
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.simulation import as_key
from jaxmsm.results.estimates import DEFAULT_DRAWS
from jaxmsm.results.past import InSample
from jaxmsm.results.posterior import Posterior
from jaxmsm.results.tables import MEASURES, Forecast, Levels, by_level, held, step_names
from jaxmsm.terms.registry import Given, covariates_ahead, driver_windows
from jaxmsm.terms.time_of_day import stretch_ahead

# Enough returns for any lag, and enough dates to show their spacing.
_RECENT, _YEARS = 10 * MAX_LAG, 3000


class Forecasting(InSample):
    """A fit with regressors or inputs needs their values on the dates ahead: `x`, `variance_x` or `inputs`."""

    def _recent(self, count: int) -> Observed:
        """Events need years of dates, to tell the holidays."""
        return self._history.tail(_YEARS if self._history.pieces[-1].pending else count)

    def _ahead(self, horizon: int, given: Given, may_guess: bool = False) -> Covariates:
        recent = self._recent(_RECENT if any(values is not None for values in given.values()) else 1)
        return covariates_ahead(given, Ahead(recent, horizon, may_guess), self._estimate.structure, self._past)

    def _origins(self, posterior: Posterior | bool) -> Sequence[Origin]:
        """The models to average over, each with its state after the last return."""
        if not isinstance(posterior, Posterior | bool | np.bool_ | None):
            raise InputError(f"posterior must be True, False or the result of posterior(); got {posterior!r}.")
        if not posterior:
            return [self._ending[0]]
        if not isinstance(posterior, Posterior):
            self.posterior()
            return self._posteriors[DEFAULT_DRAWS, 0]._origins
        own = self._sample[: len(posterior._sample)]
        later = self._sample[len(posterior._sample) :]
        if posterior._estimate.params != self._estimate.params or not np.array_equal(
            own.returns, posterior._sample.returns, True
        ):
            raise InputError("This posterior belongs to another fit; use this one's, or that of a fit that it updates.")
        return [origin.after(later)[0] for origin in posterior._origins]

    @checks_keywords
    @in_float64
    def forecast(
        self,
        horizon: int = 1,
        *,
        start: Any = None,
        annualize: float | None = None,
        paths: int = 2000,
        seed: int = 0,
        posterior: Posterior | bool = False,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> Forecast:
        """Forecast the variance and the mean of the returns ahead.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps.
        start : date or int, optional
            Forecast from every date from this one on, each with the returns up to it. An integer is a position. By
            default, from the last date alone.
        annualize : float, optional
            The number of returns in a year, such as 252. It turns the variances into yearly rates.
        paths, seed : int
            Of the simulation that ``leverage=True``, or a factor with no closed form, needs.
        posterior : Posterior or bool, default False
            Whether to allow for error in the parameters, by mixing 100 draws of them.
        x, inputs, variance_x
            The rows ahead, for a fit that reads them. Of a dated table, the first trading days after the last return
            are used. An array must have one row for each step.

        Returns
        -------
        Forecast
            Tables with a row for each origin and a column for each step, in the returns' units.

        Examples
        --------
        >>> res = jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast")
        >>> res.forecast(horizon=3, annualize=252).volatility.round(1)
                     h.1   h.2   h.3
        date
        2018-12-31  27.2  26.9  26.6
        """
        outlook = variance.ForecastOptions(horizon, paths, seed)
        ahead = self._ahead(horizon, {"x": x, "inputs": inputs, "variance_x": variance_x})
        if start is None:
            return self._from_last_date(outlook, ahead, annualize, posterior)
        if isinstance(posterior, Posterior) or check_flag("posterior", posterior):
            raise InputError(
                "The posterior has seen every return, so it cannot forecast from earlier dates; drop start."
            )
        first, sample = position_of(self.returns.index, start), self._sample
        later = sample[first + 1 :].covariates._replace(log_measure=None)
        later = jax.tree.map(lambda *parts: np.concatenate(parts), later, ahead)
        inputs = jax.tree.map(lambda values: np.moveaxis(sliding_window_view(values, horizon, 0), -1, 1), later.inputs)
        stretch = stretch_ahead(self.returns, self._estimate.structure, horizon)
        times = stretch and np.log(stretch.ahead(first + 1, len(sample) + 1, horizon))
        drivers = driver_windows(later, self._estimate.structure, horizon)
        # The last origin alone was given its rows ahead.
        drivers = jax.tree.map(lambda own, last: np.concatenate([own[:-1], last[None]]), drivers, ahead.drivers)
        windows = Covariates(times, inputs=inputs, drivers=drivers)

        table = variance.from_every_origin(self._start.after(sample[:first])[0], sample[first:], outlook, windows)
        moments = moments_ahead(self.model, table, sample.returns, later.regressors)
        return Forecast._of(moments, self.returns.index[first:], annualize, variance.is_simulated(self.model, horizon))

    @in_float64
    def _from_last_date(
        self, outlook: variance.ForecastOptions, ahead: Covariates, annualize: float | None, posterior: Posterior | bool
    ) -> Forecast:
        recent = self._history.tail(MAX_LAG).returns
        origins = self._origins(posterior)
        tables = ((origin.model, variance.from_origin(origin, outlook, ahead)) for origin in origins)
        draws = [moments_ahead(*own, recent.to_numpy(), ahead.regressors) for own in tables]
        by_draw = np.vstack([draw.variance for draw in draws]) if posterior else None
        simulated = variance.is_simulated(self.model, outlook.horizon)
        return Forecast._of(mixed_moments(draws), recent.index[-1:], annualize, simulated, by_draw)

    @checks_keywords
    @in_float64
    def risk(
        self,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        side: str = "long",
        simple: bool = False,
        units: str | None = None,
        paths: int = 100_000,
        seed: int = 0,
        posterior: Posterior | bool = False,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Give the value at risk and the expected shortfall of holding the asset from the last date.

        One step ahead they come from the predictive law itself. Longer horizons are simulated.

        Parameters
        ----------
        alpha : float or list of float, default 0.01
            The tail probability: 0.01 gives the 99% value at risk. A list adds an outer label to the rows.
        horizon : int, default 1
            The number of steps.
        side : {"long", "short"}
            Whether the loss is a fall or a rise.
        simple : bool, default False
            Whether to give losses as simple returns, which are shares of the position, in place of log returns.
        units : "percent" or "fraction", optional
            Those of the returns, which `simple` must know. By default, the fit's.
        paths, seed : int
            Of the simulation.
        posterior, x, inputs, variance_x
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall`, as positive losses in the returns' units. The row of horizon h is
            for the next h returns together.

        Examples
        --------
        >>> res = jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast")
        >>> res.risk(alpha=0.01, horizon=2, simple=True).round(1)
                 value_at_risk  expected_shortfall
        horizon
        1                  4.5                 5.6
        2                  6.6                 8.1
        """
        outlook = variance.ForecastOptions(horizon, paths, seed)
        position = held(side, simple, units, self)
        ahead = self._ahead(horizon, {"x": x, "inputs": inputs, "variance_x": variance_x})
        origins = self._origins(posterior)

        def table(alpha: float) -> pd.DataFrame:
            values = risk.risk_ahead(origins, alpha, outlook, ahead, position)
            return pd.DataFrame(values, pd.RangeIndex(1, horizon + 1, name="horizon"), MEASURES)

        return by_level(alpha, table)

    @in_float64
    def _laws(self) -> Mixture:
        """Of each past return."""
        # This pass's ending replaces an update's, so that an updated book and its saved copy agree to the last digit.
        laws, self._ending = risk.past_distributions(self._start, self._sample)
        return laws

    def _next_law(self, given: Given, horizon: int = 1, may_guess: bool = False) -> Mixture:
        return risk.next_distribution(self._ending[0], self._ahead(horizon, given, may_guess))

    @checks_keywords
    @in_float64
    def simulate(
        self,
        horizon: int = 1,
        paths: int = 1000,
        seed: int = 0,
        *,
        x: Any = None,
        inputs: PyTree = None,
        variance_x: Any = None,
    ) -> pd.DataFrame:
        """Simulate future returns, starting from what the filter knows at the last date.

        Parameters
        ----------
        horizon, paths : int
            The number of steps, and of paths.
        seed : int, default 0
            Of the random numbers.
        x, inputs, variance_x
            As in `forecast`.

        Returns
        -------
        pandas.DataFrame
            Log returns in the fit's units, with a row for each path and a column for each step.
        """
        check_count("paths", paths, 1, MAX_PATHS)
        variance.ForecastOptions(horizon, MAX_PATHS, seed)
        check_result_size("The paths", paths * horizon, "Use fewer paths or a shorter horizon.")
        sums = np.zeros((horizon + 1, paths))
        given = {"x": x, "inputs": inputs, "variance_x": variance_x}
        for step, row in enumerate(self._sums_ahead(horizon, paths, seed, given), 1):
            sums[step] = row
        return pd.DataFrame(np.diff(sums.T), columns=step_names(horizon), copy=False).rename_axis("path")

    def _sums_ahead(self, horizon: int, paths: int, seed: int, given: Given) -> Iterator[Float[np.ndarray, " paths"]]:
        """Of the next 1..horizon returns on each path. To be read in float64."""
        return cumulative_returns(self._origins(False), as_key(seed), horizon, self._ahead(horizon, given), paths)
