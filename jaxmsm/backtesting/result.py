"""Define the result of a backtest, and score the predictions that fill its tables.

Models are compared on the dates that all of them predicted.
"""

import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_count, check_type, checks_keywords
from jaxmsm.backtesting.windows import LaterTails, Periods, Plan, Predictions, Window
from jaxmsm.data.adapters import Data
from jaxmsm.data.series import about, panel_members
from jaxmsm.errors import ConvergenceWarning, InputError, ShortSampleWarning, warn
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec, as_data, from_shorthand
from jaxmsm.frames import as_pandas
from jaxmsm.inference.risk import SHORTFALL_LEVEL, Tails
from jaxmsm.limits import MAX_HORIZON
from jaxmsm.results import statistics
from jaxmsm.results.statistics import fz0
from jaxmsm.results.summary import Summarised, Summary, View, note_lines, table_text
from jaxmsm.terms.registry import INPUTS, check_keys, data_keys
from jaxmsm.text import describe_date, listing
from jaxmsm.writing import PathLike

MSM = "MSM"
Entries = Mapping[str, tuple[Spec, Data]]  # our models, by name. The first is the reference of the tests.
Failure = tuple[str, Any, str]  # a model, the first date that it was to predict, and the cause
# (loss, horizon) -> a row per date and a column per model; lower is better.
Losses = Mapping[tuple[str, int], pd.DataFrame]
# A model stays in the confidence set unless it is rejected at this level.
_MCS_LEVEL = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarised):
    """This holds the results of `backtest`. Returns and risk are in the units of the input, or in money.

    The reference is the first model: "MSM", or the first of several named Specs.

    Attributes
    ----------
    scores : pandas.DataFrame
        For each model, the total log score (higher is better), and the mean QLIKE and MSE at each horizon (lower is
        better). For a portfolio, the mean FZ0 and quantile losses.
    tests : pandas.DataFrame
        For each loss, horizon and model, the Diebold-Mariano test against the reference (positive favours it), and
        the p-value for belonging to the model confidence set.
    coverage : pandas.DataFrame
        Each model's breaches of its value at risk, with Kupiec's and Christoffersen's tests.
    risk_tests : pandas.DataFrame
        Each model's Basel traffic light, Acerbi and Székely's test, the dynamic quantile test and FZ0, with verdicts.
    forecasts : pandas.DataFrame
        For each model and date, what was predicted from the returns before that date.
    params : pandas.DataFrame
        The MSM estimates, by the first date that each refit predicted. With named Specs, their name comes before it.
    failures : pandas.DataFrame
        The windows that a model could not fit. Their dates are left out of every model's scores.
    name : hashable
        The series' name, or a description of the portfolio.
    alpha : float
        The tail probability of the value at risk.
    notes : tuple of str
        Anything else that a reader of the tables should know.
    risk_by_horizon : pandas.DataFrame or None
        With `risk_horizons`, for each horizon and model: the overlapping `windows`, the `breaches` of the value at risk
        with their `rate` and Kupiec's test, Acerbi and Székely's `z2` test of the shortfall, and the mean `fz0` loss
        with its Diebold-Mariano test against the reference. Every p-value allows for the overlap.
    risk_forecasts : pandas.DataFrame or None
        With `risk_horizons`, for each horizon, model and date: the return over the window that starts with that date,
        and the risk that was predicted for it from the returns before.
    """

    scores: pd.DataFrame
    tests: pd.DataFrame
    coverage: pd.DataFrame
    risk_tests: pd.DataFrame
    forecasts: pd.DataFrame
    params: pd.DataFrame
    failures: pd.DataFrame
    name: Any
    alpha: float
    notes: tuple[str, ...] = ()
    risk_by_horizon: pd.DataFrame | None = None
    risk_forecasts: pd.DataFrame | None = None

    def __repr__(self) -> str:
        dates = len(self.forecasts.loc[self._reference])
        return f"<Backtest {self.name!r}: {', '.join(self.scores.index)}; {dates:,} dates>"

    @property
    def _reference(self) -> str:
        return str(self.scores.index[0])

    @property
    def _title(self) -> str:
        return "Backtest" if self.name is None else f"Backtest: {self.name}"

    def summary(self) -> Summary:
        """Describe the backtest.

        Returns
        -------
        str
            The scores, the tests and their verdicts.
        """
        is_series = "log_score" in self.scores
        meaning = "higher log score is better; lower QLIKE and MSE are better" if is_series else "lower is better"
        against = f"Diebold-Mariano against {self._reference} (positive favours {self._reference})"
        sections = {
            f"Scores: {meaning}": self.scores,
            f"{against}, and the model confidence set": self.tests.query("loss != 'mse'"),
            f"Coverage of the {100 * (1 - self.alpha):g}% one-step VaR": self.coverage,
        }
        if self.risk_by_horizon is not None:
            levels = f"the {100 * (1 - self.alpha):g}% VaR, and Z2 and FZ0 at {100 * (1 - SHORTFALL_LEVEL):g}%"
            sections[f"Risk by horizon, with tests that allow for overlap: {levels}"] = self.risk_by_horizon
        parts = [f"{title}\n{table_text(table)}" for title, table in sections.items()]
        parts += [f"Tests of {model}'s risk\n{_verdicts(self.risk_tests.loc[model])}" for model in self.scores.index]

        failed = [f"{row.model} failed from {row.date}: {row.message}" for row in self.failures.itertuples()]
        notes = [*self.notes, *failed[:5], *([f"{len(failed) - 5} more failed."] if len(failed) > 5 else [])]
        view = View(self._title, {**sections, "Tests of risk": self.risk_tests}, notes)
        return Summary("\n\n".join([*parts, *note_lines(notes)]), view)

    @checks_keywords
    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the reference's breaches out of sample, and its running lead in log score, or for a portfolio in FZ0.

        Parameters
        ----------
        path, ax
            As in `FitResult.plot`. There are two panels, or one for a single model.

        Returns
        -------
        Figure or axes
            `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        by_model = {model: self.forecasts.loc[model] for model in self.scores.index}
        ours = by_model.pop(self._reference)
        column, sign, measure = ("log_score", 1, "log score") if "log_score" in ours else ("fz0", -1, "FZ0")
        leads = {
            model: sign * (ours[column].to_numpy() - table[column].to_numpy()) for model, table in by_model.items()
        }
        return plots.backtest(self._title, ours, leads, measure, self.alpha).draw(path, ax)


def _verdicts(tests: pd.DataFrame) -> str:
    lines = []
    for name, (statistic, pvalue, verdict) in zip(tests.index, tests.to_numpy(), strict=True):
        figures = [f"{label} {x:.4g}" for label, x in (("statistic", statistic), ("p", pvalue)) if pd.notna(x)]
        text = verdict if name.startswith("traffic") or not figures else f"{verdict} ({', '.join(figures)})"
        lines.append(textwrap.fill(f"{name:<18}{text}", 100, subsequent_indent=" " * 18))
    return "\n".join(lines)


def shortfall_columns(tails: Tails) -> Mapping[str, Any]:
    return {
        "expected_shortfall": tails[:, 0, 1],
        f"value_at_risk_{SHORTFALL_LEVEL}": tails[:, 1, 0],
        f"expected_shortfall_{SHORTFALL_LEVEL}": tails[:, 1, 1],
    }


def risk_tables(forecasts: Mapping[str, Tails], returns: pd.Series) -> dict[str, pd.DataFrame]:
    """Tabulate each model's risk by date, with the return and the FZ0 loss."""
    values, is_left_out = returns.to_numpy(), statistics.expects_gain(forecasts)

    def table(tails: Tails) -> pd.DataFrame:
        columns = {"return": values, "value_at_risk": tails[:, 0, 0], **shortfall_columns(tails)}
        return pd.DataFrame(columns | {"fz0": np.where(is_left_out, np.nan, fz0(values, tails))}, returns.index)

    return {model: table(tails) for model, tails in forecasts.items()}


def gain_notes(forecasts: Mapping[str, Tails], where: str = "") -> list[str]:
    """Say how many dates have no FZ0 loss, if any."""
    if not (count := statistics.expects_gain(forecasts).sum()):
        return []
    names = listing([model for model, tails in forecasts.items() if statistics.expects_gain({model: tails}).any()])
    return [f"Dates left out of every model's FZ0{where}, since the shortfall of {names} is a gain: {count:,}."]


class LaterRecord:
    """This collects every model's risk over several steps, from the evening before each of some dates."""

    def __init__(self, plan: Plan, dates: pd.Index, first: int) -> None:
        self.plan, self.dates, self.first = plan, dates[first:], first
        self.periods = plan.periods(len(self.dates))
        self.tails: dict[str, LaterTails] = {}
        self.causes: dict[str, str] = {}

    def attempt(self, name: str, window: Window, predict: Callable[[Periods], LaterTails]) -> None:
        """Record one window. A failure here leaves the one-step tables as they are."""
        if self.periods is None:
            return
        shape = len(self.dates), len(self.periods.horizons), len(self.periods.levels), 2
        try:
            made = predict(self.periods.reseeded(window.split))
        except (ValueError, RuntimeError) as error:
            self.causes.setdefault(name, f"from {describe_date(self.dates[window.split - self.first])}: {error}")
        else:
            whole = self.tails.setdefault(name, np.full(shape, np.nan))
            whole[window.split - self.first : window.stop - self.first] = made

    def added_to(
        self, test: Backtest, one_step: Mapping[str, Tails], outcomes: Callable[[int], Float[np.ndarray, " n"]]
    ) -> Backtest:
        """Score the risk at each horizon. `outcomes` gives the return over one, or NaN where it is not known."""
        if not self.plan.risk_horizons:
            return test
        if self.periods and (reference := next(iter(one_step))) not in self.tails:
            raise InputError(f"{reference} has no risk beyond one step. It failed {self.causes[reference]}")
        notes = [
            f"{name} has no risk beyond one step in some windows, which no model is scored on. It failed {cause}"
            if name in self.tails
            else f"{name} has no risk beyond one step. It failed {cause}"
            for name, cause in self.causes.items()
        ]
        scores, dated = {}, {}
        for horizon in self.plan.risk_horizons:
            whole = slice(len(self.dates) - horizon + 1)
            returns, forecasts = pd.Series(outcomes(horizon), self.dates).iloc[whole], one_step
            if self.periods and horizon > 1:
                place = self.periods.horizons.index(horizon)
                forecasts = {name: self.tails[name][whole, place] for name in one_step if name in self.tails}
                notes += gain_notes(forecasts, f" at horizon {horizon}")
            table = statistics.period_test_table(
                forecasts, returns.to_numpy(), self.plan.alpha, horizon, self.plan.seed
            )
            if not statistics.is_long_enough(table["windows"].iloc[0], horizon):
                notes.append(f"Too few windows were scored to test the VaR and the shortfall at horizon {horizon}.")
            scores[horizon], dated[horizon] = table, pd.concat(risk_tables(forecasts, returns), names=["model"])
        by_horizon, by_date = (pd.concat(tables, names=["horizon"]) for tables in (scores, dated))
        return replace(test, notes=(*test.notes, *notes), risk_by_horizon=by_horizon, risk_forecasts=by_date)


def failure_table(failures: Sequence[Failure], ours: Iterable[str], scorable: Collection[str]) -> pd.DataFrame:
    """List the failures and warn of them, or refuse a backtest in which one of our models predicted nothing."""
    for name in ours:
        if name not in scorable:
            cause = next(message for model, _, message in failures if model == name)
            raise InputError(f"{name} failed in every window. The first: {cause}")
    if failures:
        message = "{count} fits failed, and their dates are not scored; see failures."
        warn("refits_failed", ConvergenceWarning, message, count=len(failures))
    table = pd.DataFrame(failures, columns=["model", "date", "message"])
    return table.sort_values("date", kind="stable", ignore_index=True)


def params_table(tables: Mapping[str, pd.DataFrame], is_named: bool) -> pd.DataFrame:
    return pd.concat(tables, names=["model"]) if is_named else tables[MSM]


def refit_label(name: str, date: object) -> str:
    return f"The refit {'' if name == MSM else f'of {name} '}at {describe_date(date)}"


def named_entries(
    models: Mapping[Any, Any], data: Any, shorthand: Mapping[str, Any], baselines: Collection[str], more: Sequence[str]
) -> Entries:
    """Pair each named Spec with its own data, or else with the keys of the shared data that it reads.

    Every one of them reads the keys `more`, which belong to no term.
    """
    if not models:
        raise InputError("The mapping of Specs is empty; give at least one, as in {'plain': jaxmsm.Spec()}.")
    entries, used = {}, set[str]()
    for name, model in models.items():
        if not isinstance(name, str) or name in baselines:
            raise InputError(f"Each Spec needs a name that is text, and that no baseline has; got {name!r}.")
        spec, *own = model if isinstance(model, tuple | list) and len(model) == 2 else [model]
        check_type(f"The model {name!r}", spec, Spec, "a jaxmsm.Spec, or a pair of one and its data")
        with about(name):
            spec, shared = from_shorthand(spec, data, shorthand)
            known = [
                key
                for key in (*data_keys(spec.factors), *more)
                if key != INPUTS or any(not x.data_adapter() for x in spec.factors)
            ]
            entries[name] = spec, as_data(own[0]) if own else {key: x for key, x in shared.items() if key in known}
            settle(spec, {key: x for key, x in entries[name][1].items() if key not in more})
        used |= set() if own else entries[name][1].keys()
    check_keys(shared, [*data_keys([factor for spec, _ in entries.values() for factor in spec.factors]), *more])
    if unused := [key for key in shared if key not in used]:
        raise InputError(
            f"data has {listing(unused)}, which none of the Specs uses. A Spec with data of its own takes no other, "
            "and inputs need a factor."
        )
    return entries


def losses_of(
    predictions: Mapping[str, Predictions], returns: Float[np.ndarray, " n"], horizons: Sequence[int]
) -> Losses:
    """Compute each model's losses. Variance losses compare the sum of h forecasts with that of h squared returns."""
    losses = {("log_score", 1): pd.DataFrame({name: -p.log_score for name, p in predictions.items()})}
    for horizon in horizons:
        realised = sliding_window_view(np.pad(returns**2, (0, horizon - 1), constant_values=np.nan), horizon).sum(1)
        forecast = pd.DataFrame({name: p.variance[:, :horizon].sum(1) for name, p in predictions.items()})
        # This form of QLIKE stays finite when the realised variance is zero.
        losses["qlike", horizon] = forecast.div(horizon).apply(np.log) + forecast.rdiv(realised, axis=0)
        losses["mse", horizon] = (forecast.sub(realised, axis=0) / horizon) ** 2
    return {key: table.dropna() for key, table in losses.items()}


def tail_losses(forecasts: Mapping[str, Tails], returns: Float[np.ndarray, " n"], alpha: float) -> Losses:
    """Compute FZ0 for the VaR and shortfall at 2.5%, and the quantile loss for the VaR at `alpha`."""
    margins = pd.DataFrame({name: returns + tails[:, 0, 0] for name, tails in forecasts.items()}).dropna()
    joint = pd.DataFrame({name: fz0(returns, tails) for name, tails in forecasts.items()}).dropna()
    return {("fz0", 1): joint, ("quantile", 1): margins * (alpha - (margins < 0))}


def score_table(losses: Losses) -> pd.DataFrame:
    """Tabulate the total log score (higher is better), and then the mean losses (lower is better)."""
    ordered = sorted(losses, key=lambda key: ("log_score", "qlike", "mse").index(key[0]))
    columns = {f"{loss}_{horizon}": losses[loss, horizon].mean() for loss, horizon in ordered[1:]}
    return pd.DataFrame({"log_score": -losses["log_score", 1].sum(min_count=1), **columns}).rename_axis("model")


def comparison_table(losses: Losses, reference: str, seed: int) -> pd.DataFrame:
    """Tabulate Diebold-Mariano against the reference (positive favours the reference), and the confidence set."""
    rows = []
    for (loss, horizon), table in losses.items():
        in_set = statistics.confidence_set(table.to_numpy(), horizon, seed)
        for name, pvalue in zip(table, in_set, strict=True):
            gap = (table[name] - table.get(reference, np.nan)).dropna().to_numpy()
            rows.append((loss, horizon, name, *statistics.mean_difference(gap, horizon), pvalue))
    columns = ["loss", "horizon", "model", "dm_statistic", "dm_pvalue", "mcs_pvalue"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:3]).sort_index(level=[0, 1], sort_remaining=False)


def untested_horizons(losses: Losses) -> list[int]:
    short = (h for (_, h), table in losses.items() if not statistics.is_testable(len(table), h))
    return sorted(set(short))


def coverage_table(forecasts: Mapping[str, Tails], returns: Float[np.ndarray, " n"], alpha: float) -> pd.DataFrame:
    from arch import univariate

    rows = {}
    made = np.isfinite([tails[:, 0, 0] for tails in forecasts.values()]).all(0)
    for name, tails in forecasts.items():
        if made.sum() > 1:
            pair = returns[made], tails[made, 0, 0]
            breaches = univariate.var_exceptions(*pair)
            tests = (
                univariate.kupiec_pof(*pair, alpha),
                univariate.christoffersen_independence(*pair),
                univariate.christoffersen_conditional_coverage(*pair, alpha),
            )
            rows[name] = (made.sum(), breaches.sum(), breaches.mean(), *(test.pval for test in tests))
    columns = ["dates", "breaches", "rate", "kupiec_pvalue", "independence_pvalue", "christoffersen_pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).reindex(list(forecasts)).rename_axis("model")


@checks_keywords
def compare(losses: Any, horizon: int = 1, *, seed: int = 0) -> pd.DataFrame:
    """Compare any models by their losses, with the tests that `backtest` uses.

    Parameters
    ----------
    losses : DataFrame, mapping or 2-D array
        A row for each date, oldest first, and a column for each model. Lower is better. The first column is the
        reference, and a date that any model lacks is left out for all.
    horizon : int, default 1
        The steps that each forecast covers, over which successive losses overlap.
    seed : int, default 0
        The random seed of the confidence set's bootstrap.

    Returns
    -------
    pandas.DataFrame
        A row for each model: `mean_loss`; `dm_statistic` and `dm_pvalue`, Diebold and Mariano's test against the
        reference, where positive favours the reference; `mcs_pvalue`; and `in_confidence_set`, at 90%.

    Examples
    --------
    >>> squares = jaxmsm.load_example("sp500") ** 2
    >>> losses = {days: (squares - squares.ewm(span=days).mean().shift()).abs() for days in (20, 1000)}
    >>> jaxmsm.compare(losses)[["mean_loss", "in_confidence_set"]].round(2)
           mean_loss  in_confidence_set
    model
    20          1.51               True
    1000        1.77              False
    """
    horizon, seed = check_count("horizon", horizon, 1, MAX_HORIZON), check_count("seed", seed, 0, 2**31 - 1)
    table = _loss_table(losses)
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.sort_index(kind="stable")
    tests = comparison_table({("loss", horizon): table}, table.columns[0], seed).set_axis(table.columns)
    if not statistics.is_testable(len(table), horizon):
        message = "{count:,} dates are too few to test losses at horizon {horizon}, so there are no p-values."
        warn("too_few_losses", ShortSampleWarning, message, count=len(table), horizon=horizon)
    tests.insert(0, "mean_loss", table.mean())
    return tests.assign(in_confidence_set=~(tests["mcs_pvalue"] < _MCS_LEVEL)).rename_axis("model")


def _loss_table(losses: Any) -> pd.DataFrame:
    losses = as_pandas(losses)
    if not (isinstance(losses, Mapping) or np.ndim(losses) == 2):
        raise InputError("losses must be a table or a mapping, with a column for each model.")
    columns = panel_members(losses if isinstance(losses, Mapping | pd.DataFrame) else np.asarray(losses))
    if len(columns) < 2:
        raise InputError("losses has one model; give two or more to compare.")
    if len({np.size(own) for own in columns.values()}) > 1 and not all(hasattr(x, "iloc") for x in columns.values()):
        raise InputError("The models' losses differ in length; give them dates, or one loss each for every date.")
    try:
        table = pd.DataFrame(dict(enumerate(columns.values()))).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"losses must be numbers, with one for each date and model ({error}).") from error
    table = table.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1).dropna()
    if table.empty:
        raise InputError("losses has no date on which every model has a loss.")
    if (is_infinite := np.isinf(table).any()).any():
        raise InputError(f"The losses of {table.columns[is_infinite][0]!r} are infinite on some dates; mark those NaN.")
    return table
