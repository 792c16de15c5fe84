"""Define the result of a backtest, and build its tables."""

import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxmsm.arguments import check_type, checks_keywords
from jaxmsm.data.adapters import Data
from jaxmsm.data.series import about
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.fitting.settings import settle
from jaxmsm.fitting.spec import Spec, as_data, from_shorthand
from jaxmsm.inference.risk import SHORTFALL_LEVEL, Tails
from jaxmsm.results.summary import Summarised, Summary, View, note_lines, table_text
from jaxmsm.terms.registry import INPUTS, check_keys, data_keys
from jaxmsm.text import describe_date, listing
from jaxmsm.writing import PathLike

MSM = "MSM"
Entries = Mapping[str, tuple[Spec, Data]]  # our models, by name. The first is the reference of the tests.
Failure = tuple[str, Any, str]  # a model, the first date that it was to predict, and the cause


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
    models: Mapping[Any, Any], data: Any, shorthand: Mapping[str, Any], baselines: Collection[str]
) -> Entries:
    """Pair each named Spec with its own data, or else with the keys of the shared data that it reads."""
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
                for key in data_keys(spec.factors)
                if key != INPUTS or any(not x.data_adapter() for x in spec.factors)
            ]
            entries[name] = spec, as_data(own[0]) if own else {key: x for key, x in shared.items() if key in known}
            settle(*entries[name])
        used |= set() if own else entries[name][1].keys()
    check_keys(shared, data_keys([factor for spec, _ in entries.values() for factor in spec.factors]))
    if unused := [key for key in shared if key not in used]:
        raise InputError(
            f"data has {listing(unused)}, which none of the Specs uses. A Spec with data of its own takes no other, "
            "and inputs need a factor."
        )
    return entries
