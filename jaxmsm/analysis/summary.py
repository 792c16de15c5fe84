"""Text reports."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import pandas as pd

from jaxmsm.analysis.notebook import View, shown_cells
from jaxmsm.estimation.estimate import Estimate
from jaxmsm.io.text import printable

_WIDTH = 78
COVARIANCES = {"robust": "sandwich", "classic": "classic (inverse Hessian)", "hac": "Newey-West", None: "not computed"}
PRIOR_NOTE = (
    "These estimates come from a prior as well as the data: they are the posterior's mode, not maximum likelihood. "
    "The log-likelihood leaves the prior out."
)
_ONE_MODE = (
    "These Wald errors and intervals describe one mode of several, and so tend to be too narrow. For better ones use "
    'conf_int(method="posterior") or "profile", or --intervals on the command line.'
)


class Summary(str):
    """Text that also shows as itself at a prompt, and as tables in a notebook."""

    _tables: View | None = None

    @classmethod
    def _of(cls, text: str, view: View) -> Self:
        summary = cls(text)
        summary._tables = view
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return None if self._tables is None else self._tables.html()


class Summarised(ABC):
    """A result that shows in a notebook as its summary does."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()


def table_text(table: pd.DataFrame) -> str:
    return shown_cells(table).to_string(index=False)


def note_lines(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {printable(note)}", _WIDTH, subsequent_indent="      ") for note in notes]


def model_name(fit: Estimate) -> str:
    spec = fit.spec
    traits = ["binomial" if spec.binomial else f"{spec.D} multipliers", f"{spec.density.name} innovations"]
    traits += [f"{spec.mean} mean".replace("ar ", "AR "), *(["regressors"] if spec.regressors else [])]
    traits += [kind.label for kind, _ in spec.drivers]
    return f"MSM({spec.k}), " + ", ".join([*traits, *(part.label for part in spec.parts), *spec.factors.labels])


def titled(name: object, words: str) -> str:
    return words if name is None else f"{printable(str(name))}: {words}"


def heading(name: object, fit: Estimate) -> str:
    return titled(name, model_name(fit))


def describe(name: object, fit: Estimate, parameters: pd.DataFrame, intervals: str) -> Summary:
    facts = {
        "Status": fit.status if fit.status == "converged" else f"{fit.status}: {fit.message}",
        "Filter": f"{fit.method} ({'no approximation' if fit.filter.is_exact else 'an approximation'})",
        "Optimiser": f"{fit.optimizer}, {fit.evaluations:,} evaluations",
        "Observations": f"{fit.nobs:,}" + (f", the last {fit.added:,} added after the fit" if fit.added else ""),
        "Log-likelihood": f"{fit.loglikelihood:.3f}",
        "AIC, BIC": f"{fit.aic:.3f}, {fit.bic:.3f}",
        "Standard errors": COVARIANCES[fit.cov_type],
    }
    notes = [*fit.notes, *(part.note for part in fit.spec.parts if part.note)]
    if fit.prior:
        facts["Prior"] = "on " + ", ".join(fit.prior)
        notes.insert(0, PRIOR_NOTE)
    if intervals != "wald":
        facts["Intervals"] = f"{intervals}, over all the modes"
    elif parameters["std_err"].notna().any():
        notes.append(_ONE_MODE)
    if fit.zeros.policy != "keep":
        facts["Zero returns"] = str(fit.zeros)
    return report(heading(name, fit), facts, parameters, notes, fit.spec.fixed)


def report(
    title: str, facts: Mapping[str, str], parameters: pd.DataFrame, notes: Sequence[str], fixed: Iterable[str] = ()
) -> Summary:
    shown = parameters.astype(object)
    for name in fixed:
        shown.loc[name, "std_err"] = "fixed"
    lines = [
        textwrap.fill(printable(title), _WIDTH),
        "=" * _WIDTH,
        *(
            textwrap.fill(f"{label:<17}{printable(text)}", _WIDTH, subsequent_indent=" " * 17)
            for label, text in facts.items()
        ),
        "-" * _WIDTH,
        table_text(shown),
    ]
    return Summary._of("\n".join([*lines, *note_lines(notes)]), View(title, {"": shown}, notes, facts))
