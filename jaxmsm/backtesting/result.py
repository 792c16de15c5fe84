"""What a backtest finds."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxmsm.arguments import checks_keywords
from jaxmsm.errors import ConvergenceWarning, InputError, warn
from jaxmsm.inference.risk import SHORTFALL_LEVEL, Tails
from jaxmsm.results.summary import Summarised, Summary, View, note_lines, table_text
from jaxmsm.writing import PathLike

MSM = "MSM"
Failure = tuple[str, Any, str]  # a model, the first date that it was to predict, and the cause


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarised):
    """What `backtest` found. Returns and risk are in the units of the returns that it was given, or in money.

    Attributes
    ----------
    scores : pandas.DataFrame
        For each model, the total log score (higher is better), and the mean QLIKE and MSE at each horizon (lower is
        better). For a portfolio, the mean FZ0 and quantile losses.
    tests : pandas.DataFrame
        For each loss, horizon and model, the Diebold-Mariano test against MSM (positive favours MSM), and the p-value
        for belonging to the model confidence set.
    coverage : pandas.DataFrame
        Each model's breaches of its value at risk, with Kupiec's and Christoffersen's tests.
    risk_tests : pandas.DataFrame
        Each model's Basel traffic light, Acerbi and Székely's test, the dynamic quantile test and FZ0, with verdicts.
    forecasts : pandas.DataFrame
        For each model and date, what was predicted from the returns before that date.
    params : pandas.DataFrame
        MSM's estimates, by the first date that each refit predicted.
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
        return f"<Backtest {self.name!r}: {', '.join(self.scores.index)}; {len(self.forecasts.loc[MSM]):,} dates>"

    @property
    def _title(self) -> str:
        return "Backtest" if self.name is None else f"Backtest: {self.name}"

    def summary(self) -> Summary:
        """Describe the contest.

        Returns
        -------
        str
            The scores, the tests and their verdicts.
        """
        is_series = "log_score" in self.scores
        meaning = "higher log score is better; lower QLIKE and MSE are better" if is_series else "lower is better"
        sections = {
            f"Scores: {meaning}": self.scores,
            "Diebold-Mariano against MSM (positive favours MSM), and the model confidence set": self.tests.query(
                "loss != 'mse'"
            ),
            f"Coverage of the {100 * (1 - self.alpha):g}% one-step VaR": self.coverage,
        }
        parts = [f"{title}\n{table_text(table)}" for title, table in sections.items()]
        parts += [f"Tests of {model}'s risk\n{_verdicts(self.risk_tests.loc[model])}" for model in self.scores.index]

        failed = [f"{row.model} failed from {row.date}: {row.message}" for row in self.failures.itertuples()]
        notes = [*self.notes, *failed[:5], *([f"{len(failed) - 5} more failed."] if len(failed) > 5 else [])]
        view = View(self._title, {**sections, "Tests of risk": self.risk_tests}, notes)
        return Summary._of("\n\n".join([*parts, *note_lines(notes)]), view)

    @checks_keywords
    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw MSM's breaches out of sample, and its running lead in log score, or for a portfolio in FZ0.

        Parameters
        ----------
        path, ax
            As in `FitResult.plot`. There are two panels, or one without rivals.

        Returns
        -------
        Figure or axes
            What it drew on: `ax` if that was given, and otherwise a new figure.
        """
        from jaxmsm.results import plots

        by_model = {model: self.forecasts.loc[model] for model in self.scores.index}
        ours = by_model.pop(MSM)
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


def failure_table(failures: Sequence[Failure], scorable: Sequence[str]) -> pd.DataFrame:
    """It warns of them, or refuses a backtest in which MSM predicted nothing."""
    if MSM not in scorable:
        cause = next(message for model, _, message in failures if model == MSM)
        raise InputError(f"MSM failed in every window. The first: {cause}")
    if failures:
        warn(f"{len(failures)} fits failed, and their dates are not scored; see failures.", ConvergenceWarning)
    table = pd.DataFrame(failures, columns=["model", "date", "message"])
    return table.sort_values("date", kind="stable", ignore_index=True)
