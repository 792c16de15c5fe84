"""Define the public results of joint models, which give covariances and the risk of any holdings."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from jaxmsm.arguments import check_count, check_flag, checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import without_currencies
from jaxmsm.errors import Message, captured
from jaxmsm.fitting.spec import as_data
from jaxmsm.inference.risk import check_alpha
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import MAX_HORIZON, MAX_PATHS, check_result_size
from jaxmsm.portfolio import what_if
from jaxmsm.portfolio.copula import normalised
from jaxmsm.portfolio.holdings import VALUE, WEIGHT, as_keyword
from jaxmsm.portfolio.joint import Extras, JointModel, update_joint
from jaxmsm.portfolio.membership import with_assets, without_assets
from jaxmsm.portfolio.report import Request, portfolio_page
from jaxmsm.portfolio.saved import write_joint
from jaxmsm.portfolio.structures import CopulaModel, FactorModel
from jaxmsm.results.fit import FitResult
from jaxmsm.results.forecasts import Levels, as_levels, by_level, with_breaches
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.summary import Summarised, Summary, model_name, report
from jaxmsm.text import listing
from jaxmsm.writing import PathLike, check_writable


class JointResult(Summarised):
    """This is the base of a pair's and a portfolio's result. Holdings are weights or money, negative if short."""

    def __init__(self, model: JointModel, extras: Extras) -> None:
        self._model, self._extras = model, extras

    @property
    @abstractmethod
    def params(self) -> pd.Series: ...

    @property
    def units(self) -> str:
        """The units of the returns: "percent" or "fraction"."""
        return self._model.units

    @property
    def assets(self) -> list[Hashable]:
        """Every asset's name, in order."""
        return self._model.assets

    @property
    def failed(self) -> dict[Hashable, str]:
        """The assets without a model, and why."""
        return self._model.failed

    @property
    def weights(self) -> pd.Series | None:
        """The shares of the capital that were saved with the portfolio, or None."""
        held = self._extras.held
        return held.copy() if held is not None and held.name == WEIGHT else None

    @property
    def values(self) -> pd.Series | None:
        """The holdings in money that were saved with the portfolio, or None."""
        held = self._extras.held
        return held.copy() if held is not None and held.name == VALUE else None

    @property
    def returns(self) -> pd.DataFrame:
        """Every log return that the portfolio has seen, in each asset's own currency, on the union of their dates."""
        return self._model.table.copy()

    @property
    def _notes(self) -> list[Message]:
        return [*self._model.notes, *self._extras.warnings]

    def _amounts(self, weights: Any, values: Any) -> pd.Series:
        """Validate the given holdings, or the saved ones if none are given."""
        if weights is None and values is None:
            weights, values = self.weights, self.values
        return self._model.matched(weights, values)

    def _for_forecast(self, data: Data | None, variance_x: Any) -> tuple[JointModel, Data]:
        data = as_data(data, variance_x=variance_x)
        return self._model.rescheduled(data), without_currencies(data)

    @checks_keywords
    @in_float64
    def covariance(
        self, horizon: int = 1, *, cumulative: bool = True, data: Data | None = None, variance_x: Any = None
    ) -> pd.DataFrame:
        """Forecast the assets' covariance matrix.

        Parameters
        ----------
        horizon : int, default 1
            The number of steps.
        cumulative : bool, default True
            Whether it is that of the sum of the next `horizon` log returns, or of the last of them alone.
        data, variance_x
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            Of the returns in the base currency, in the portfolio's `units` squared, with a row and a column for each
            asset that has a model.
        """
        model, data = self._for_forecast(data, variance_x)
        horizon, cumulative = check_count("horizon", horizon, 1, MAX_HORIZON), check_flag("cumulative", cumulative)
        matrix = model.in_base(model.covariance(horizon, cumulative, data, len(model.table)))
        return pd.DataFrame(matrix, model.table.columns, model.table.columns, copy=True)

    @checks_keywords
    def correlation(
        self, horizon: int = 1, *, cumulative: bool = True, data: Data | None = None, variance_x: Any = None
    ) -> pd.DataFrame:
        """Forecast the assets' correlation matrix.

        Parameters
        ----------
        horizon, cumulative, data, variance_x
            As in `covariance`.

        Returns
        -------
        pandas.DataFrame
            With a row and a column for each asset that has a model.
        """
        matrix = self.covariance(horizon, cumulative=cumulative, data=data, variance_x=variance_x)
        return pd.DataFrame(normalised(matrix.to_numpy()), matrix.index, matrix.columns)

    @checks_keywords
    @in_float64
    def risk(
        self,
        weights: Any = None,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        values: Any = None,
        paths: int = 100_000,
        seed: int = 0,
        data: Data | None = None,
        variance_x: Any = None,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """Give the value at risk and the expected shortfall of buying now and holding, as positive losses.

        Parameters
        ----------
        weights : mapping or list, optional
            Each asset's share of the capital. Losses are then simple returns, in the portfolio's `units`.
        alpha : float or list of float, default 0.01
            The tail probability. A list adds an outer label to the rows.
        horizon : int, default 1
            The number of steps.
        values : mapping or list, optional
            In place of `weights`, the money in each asset, which gives losses in money. Any that is left out is not
            held. With neither, the holdings are those that were saved with the portfolio. Both are in the base
            currency, and a foreign currency's code, such as "JPY", names cash in it.
        paths, seed : int
            The number of simulated paths, and their random seed.
        data : mapping, optional
            The rows ahead of `variance_x` and `inputs`, and any later `events`, as in `FitResult.forecast`.
        variance_x : table, optional
            Shorthand for that key of `data`.
        as_of : date, optional
            Give these holdings' risk on that evening, with the returns up to it. The parameters are still the fit's.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall` at each horizon from 1, in the portfolio's `units` or in money.
        """
        model, data = self._for_forecast(data, variance_x)
        holding, options = model.holding(self._amounts(weights, values)), ForecastOptions(horizon, paths, seed)
        return by_level(alpha, partial(model.risk, holding, options=options, data=data, as_of=as_of))

    @checks_keywords
    @in_float64
    def contributions(
        self,
        weights: Any = None,
        alpha: Levels = 0.01,
        horizon: int = 1,
        *,
        values: Any = None,
        paths: int = 100_000,
        seed: int = 0,
        data: Data | None = None,
        variance_x: Any = None,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """Split `risk` at that horizon into each asset's contribution. They sum to it; a hedge's is negative.

        An asset's part is that of its price in its own currency. Each foreign currency has a row too, for its rate's
        effect on the assets and the cash in it.

        Parameters
        ----------
        weights, alpha, horizon, values, paths, seed, data, variance_x, as_of
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk` and `expected_shortfall` for each asset and then each currency, in the units of `risk`.
        """
        model, data = self._for_forecast(data, variance_x)
        holding, options = model.holding(self._amounts(weights, values)), ForecastOptions(horizon, paths, seed)
        return by_level(alpha, partial(model.contributions, holding, options=options, data=data, as_of=as_of))

    @checks_keywords
    @in_float64
    def simulate(
        self, horizon: int = 1, paths: int = 1000, seed: int = 0, *, data: Data | None = None, variance_x: Any = None
    ) -> Float[np.ndarray, "paths horizon assets"]:
        """Simulate joint paths of log returns from today. Their sums have the distribution that `risk` describes.

        Parameters
        ----------
        horizon, paths : int
            The number of steps, and of paths.
        seed : int, default 0
            The random seed.
        data, variance_x
            As in `risk`.

        Returns
        -------
        numpy.ndarray
            Of shape (paths, horizon, assets), in the portfolio's `units` and the order of `assets`. They are in the
            base currency. Cash earns its interest, and an asset in `failed` is NaN.
        """
        check_count("paths", paths, 1, MAX_PATHS)
        ForecastOptions(horizon, MAX_PATHS, seed)
        check_result_size("The paths", paths * horizon * len(self.assets), "Use fewer paths or a shorter horizon.")
        model, data = self._for_forecast(data, variance_x)
        model.warn_if_stale(
            np.array([name in (*model.members, *model.currencies.needed) for name in model.series_table])
        )

        returns = np.tile(
            [model.interest.get(name, np.nan if name in model.failed else 0.0) for name in self.assets],
            (paths, horizon, 1),
        )
        series = list(model.series_table)
        # Each asset's return is the sum of its own, if it has a model, and its currency's, if that has one.
        parts = [[x in (name, model.currencies.code_of(name)) for name in self.assets] for x in series]
        parts = scipy.sparse.csr_array(np.array(parts, float))
        before = np.zeros(1)
        for step, sums in enumerate(islice(model.sums(horizon, paths, seed, data), horizon)):
            returns[:, step] += (sums - before) @ parts
            before = sums
        return returns

    @checks_keywords
    def conditional_risk(self, weights: Any = None, alpha: Levels = 0.01, *, values: Any = None) -> pd.DataFrame:
        """Give each date's one-step risk of these holdings, and whether their loss breached it.

        Parameters
        ----------
        weights, alpha, values
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            `value_at_risk`, `expected_shortfall` and `breach`, by date. The risk is missing until every held asset
            has begun, and the breach wherever one has no return.
        """
        model = self._model
        holding = model.holding(self._amounts(weights, values))

        def table(alpha: float) -> pd.DataFrame:
            return with_breaches(model.past_risk(holding, [alpha])[:, 0], model.realised(holding), model.table.index)

        return by_level(alpha, table)

    @checks_keywords
    def save(self, path: PathLike, *, weights: Any = None, values: Any = None) -> None:
        """Write the model and its data to one JSON file, for `load`. The file is replaced whole or not at all.

        Parameters
        ----------
        path : str or path
            The file.
        weights, values : mapping or list, optional
            Holdings to keep with it, in place of any that it was loaded with.
        """
        held = self._extras.held if weights is None and values is None else self._amounts(weights, values)
        write_joint(path, self._model, self._extras._replace(held=held))

    @checks_keywords
    def plot(
        self,
        path: PathLike | None = None,
        *,
        weights: Any = None,
        values: Any = None,
        alpha: float = 0.01,
        data: Data | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the portfolio's returns and value at risk, its correlation over time, and today's contributions.

        Parameters
        ----------
        path, ax
            As in `FitResult.plot`. The panels are the returns, a pair's volatilities, the correlation over time, the
            contributions and today's correlation matrix: four for a portfolio, and five for a pair.
        weights, values, alpha, data
            As in `risk`. By default the saved holdings, or else equal weights.

        Returns
        -------
        Figure or axes
            `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        model, alpha = self._model, check_alpha(alpha)
        is_unstated = weights is None and values is None and self._extras.held is None
        amounts = model.equal_weights() if is_unstated else self._amounts(weights, values)
        history = self.conditional_risk(alpha=alpha, **as_keyword(amounts))
        history["return"] = model.realised(model.holding(amounts))
        today = self.contributions(alpha=alpha, data=data, **as_keyword(amounts)), self.correlation(data=data)
        return plots.portfolio(model.title, history, alpha, model.paths(), *today).draw(path, ax)

    @checks_keywords
    def report(
        self,
        path: PathLike,
        weights: Any = None,
        *,
        values: Any = None,
        alpha: Levels = (0.01, 0.025),
        horizon: int = 1,
        paths: int = 100_000,
        seed: int = 0,
        data: Data | None = None,
        variance_x: Any = None,
        notes: Sequence[str] = (),
        stress: Any = None,
        replay: Any = None,
    ) -> None:
        """Write one self-contained HTML page: warnings, today's risk, its change and parts, scenarios, and its record.

        Parameters
        ----------
        path : str or path
            The file.
        weights, values, alpha, horizon, paths, seed, data, variance_x
            As in `risk`. The parts, the history and the tests are at the first `alpha`.
        notes : list of str
            Your own notes, which are listed with the warnings.
        stress : mapping or list, optional
            The shocks of a stress test at this horizon, as in `stress`; a list of them; or a mapping of titles to them.
        replay : pair of dates, list or mapping, optional
            Likewise, the first and last dates of each period to replay.
        """
        from jaxmsm.results.page import write_report

        check_writable(path)
        levels, amounts = as_levels(alpha), self._amounts(weights, values)
        with captured() as raised:
            model, data = self._for_forecast(data, variance_x)
        asked = Request(amounts, levels, ForecastOptions(horizon, paths, seed), data, stress, replay, notes)
        warnings = [*model.notes, *model.late_warnings, *self._extras.warnings, *raised]
        write_report(portfolio_page(model, self._extras, asked, self.params, warnings), path)


class PortfolioResult(JointResult):
    """A joint model of many assets. It is made by `fit_portfolio`, `load` or `update`, and never changes.

    Under the factor structure it also has `market`, that factor's own `FitResult`, and `betas`, each asset's slope on
    it.
    """

    _model: CopulaModel

    def __repr__(self) -> str:
        return (
            f"<PortfolioResult: {len(self._model.fits)} assets, {len(self.failed)} failed; {self.structure} structure>"
        )

    @property
    def structure(self) -> str:
        """The dependence structure: "copula" or "factor"."""
        return self._model.structure

    @cached_property
    def margins(self) -> PanelResult:
        """Each asset's fit, in its own currency. With a market or a lead it is a regression, and forecasts need `x`."""
        return PanelResult(self._model.margins)

    @property
    def base(self) -> str | None:
        """The name of the base currency, if one was given."""
        return self._model.currencies.base

    @property
    def rates(self) -> pd.Series:
        """The last price of each foreign currency, in the base currency."""
        return pd.Series(self._model.quotes.rates, dtype=float, name="rate")

    @property
    def params(self) -> pd.Series:
        """The parameters that join the assets. Each asset's own are in `margins`."""
        return pd.Series(self._model.params, name="params")

    @property
    def log_scores(self) -> pd.Series:
        """The joint log predictive density of each date's returns, those of any currencies included."""
        return pd.Series(self._model.log_scores, self._model.table.index, name="log_score", copy=True)

    @property
    def loglikelihood(self) -> float:
        """The sum of `log_scores`."""
        return float(np.nansum(self._model.log_scores))

    def summary(self) -> Summary:
        """Describe the joint model.

        Returns
        -------
        str
            Its structure, the parameters that join the assets, and any warnings.
        """
        facts = {
            "Margins": model_name(self._model.example.estimate),
            "Dates": f"{len(self._model.table):,}",
            "Assets": listing(self.assets),
            **_global_facts(self._model),
            "Units": self.units,
        }
        parameters = self.params.rename("estimate").rename_axis("parameter").to_frame()
        return report(self._model.title, facts, parameters, list(map(str, self._notes)))

    @checks_keywords
    def stress(
        self,
        shocks: Mapping[Any, float],
        weights: Any = None,
        horizon: int = 1,
        *,
        values: Any = None,
        paths: int = 100_000,
        seed: int = 0,
        data: Data | None = None,
        as_of: Any = None,
    ) -> pd.DataFrame:
        """Shock some assets or currencies, and move the others by their distribution given those shocks.

        A market that has closed before the shock comes follows it only on the next day, so give a `horizon` of 2 or
        more to a portfolio across time zones.

        Parameters
        ----------
        shocks : mapping
            Log returns over the whole horizon, in the portfolio's `units`: of an asset in its own currency, or of a
            currency in the base.
        weights, horizon, values, paths, seed, data, as_of
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            A row for each asset, each foreign currency and "total". `return` and `profit` are conditional means, and
            `lower` and `upper` bound the profit's central 90%. An asset's `return` is in its own currency, and its
            `profit` is in the base. A currency's profit is that on its cash. The total's `return` is that on the
            capital, or with `values` on their gross sum.
        """
        model, data = self._for_forecast(data, None)
        options = ForecastOptions(horizon, paths, seed)
        return what_if.stress(cast(CopulaModel, model), shocks, self._amounts(weights, values), options, data, as_of)

    @checks_keywords
    def replay(self, start: Any, end: Any, weights: Any = None, *, values: Any = None) -> pd.DataFrame:
        """Apply the returns of some past dates to today's holdings, which are bought before the first and held.

        An asset with no history on some of them is named in a warning, and gets its mean return given the others'.

        Parameters
        ----------
        start, end : date
            The first and the last date whose returns count.
        weights, values
            As in `risk`.

        Returns
        -------
        pandas.DataFrame
            `return` and `profit`, as in `stress`.
        """
        return what_if.replay(self._model, start, end, self._amounts(weights, values))

    @checks_keywords
    def update(
        self,
        new_rows: Any,
        realized: Any = None,
        *,
        data: Data | None = None,
        events: Any = None,
        implied: Any = None,
        variance_x: Any = None,
        revisions: str = "take",
    ) -> Self:
        """Merge new and revised data into every asset's fit, and filter it and the correlations, without a refit.

        An asset whose returns are late is named in a warning, and is carried forward to the portfolio's date.

        Parameters
        ----------
        new_rows : DataFrame or mapping
            Log returns in the portfolio's units, by asset, which are merged as in `FitResult.update`.
        data : mapping, optional
            The data that goes with the new returns, as in `fit_portfolio`. New and revised rates go in `fx`.
        realized, events, implied, variance_x
            Shorthand for those keys of `data`.
        revisions : {"take", "keep"}
            As in `FitResult.update`.

        Returns
        -------
        PortfolioResult
            A new result with the same parameters.
        """
        data = as_data(data, realized=realized, events=events, implied=implied, variance_x=variance_x)
        return type(self)(*update_joint(self._model, self._extras, new_rows, data, revisions))

    @checks_keywords
    def add(self, returns: Any, *, data: Data | None = None) -> Self:
        """Let newly bought assets join. Each is fitted as the others were, and those are not refitted.

        Parameters
        ----------
        returns : named Series, DataFrame or mapping
            The new assets' log returns, in the portfolio's units. Any before its first date are left out.
        data : mapping, optional
            The same kinds of data as the portfolio was fitted with, over the new assets' history.

        Returns
        -------
        PortfolioResult
            A new result, with the new assets last. Under the factor structure they have no weight in the market.
        """
        return type(self)(*with_assets(self._model, self._extras, returns, as_data(data)))

    @checks_keywords
    def drop(self, assets: Any) -> Self:
        """Let assets that were sold or delisted leave. The others are not refitted.

        Parameters
        ----------
        assets : name or list of names
            Those that leave, with any saved holdings of them.

        Returns
        -------
        PortfolioResult
            A new result. Under the factor structure, the market keeps its past, and goes on with the other assets.
        """
        return type(self)(*without_assets(self._model, self._extras, assets))


class FactorPortfolio(PortfolioResult):
    """A `PortfolioResult` whose `margins` are regressions on the market."""

    _model: FactorModel

    @cached_property
    def market(self) -> FitResult:
        """The fit of the market factor."""
        return FitResult(self._model.market)

    @property
    def betas(self) -> pd.Series:
        """The slope of each asset's log return on the market's."""
        return pd.Series(
            self._model.betas[1 : 1 + len(self._model.fits)], self._model.table.columns, name="beta", copy=True
        )


def _global_facts(model: CopulaModel) -> dict[str, str]:
    facts = {}
    if model.currencies.base or model.currencies.rates:
        foreign = f", with the risk of {listing(model.codes)}" if model.codes else ""
        facts["Currency"] = (model.currencies.base or "The base") + foreign
    if model.lead is not None:
        hours = model.lead.closes[np.isfinite(model.lead.closes)]
        times = [f"{int(hour) % 24:02d}:{round(60 * hour) % 60:02d}" for hour in hours]
        facts["Closing times"] = f"about {listing(times)} UTC" if times else "unknown"
    return facts


def parts_of(result: JointResult) -> tuple[JointModel, Extras]:
    """Return the joint model that a result wraps, and its `Extras`."""
    return result._model, result._extras
