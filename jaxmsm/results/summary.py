"""Show a result as text, and as tables in a notebook."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple, Self

import pandas as pd

from jaxmsm.backends.devices import in_float64
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.inference.variance import limit_of_forecasts
from jaxmsm.model.factors import Factor
from jaxmsm.terms.linear import LinearFactor
from jaxmsm.terms.regression import OFFSET, Regression
from jaxmsm.text import number, printable

_MAX_ROWS, _MAX_COLUMNS = 60, 24
# Jupyter would otherwise read a name with two dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_WIDTH, _LABEL_WIDTH = 78, 17
COVARIANCES = {"robust": "sandwich", "classic": "classic (inverse Hessian)", "hac": "Newey-West", None: "not computed"}
PRIOR_NOTE = (
    "These estimates come from a prior as well as the data: they are the posterior's mode, not maximum likelihood. "
    "The log-likelihood leaves the prior out."
)
_WALD_NOTE = (
    "These Wald errors and intervals describe one mode of several, and so tend to be too narrow. For better ones use "
    'conf_int(method="posterior") or "profile", or --intervals on the command line.'
)


def shown_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Format every cell and title as text, with the index as the first columns."""
    flat = table.reset_index(allow_duplicates=True).astype(object).map(number)
    return flat.rename(columns=lambda title: printable(str(title)))


class View(NamedTuple):
    title: str
    tables: Mapping[str, pd.DataFrame]  # by their captions, which may be empty
    notes: Sequence[str] = ()
    facts: Mapping[str, str] = {}

    def html(self) -> str:
        parts = [f"<p><strong>{_text(self.title)}</strong></p>"]
        if self.facts:
            parts.append(_facts(self.facts))
        parts += [_table(caption, table) for caption, table in self.tables.items()]
        parts += [f"<p><small>{_text(note)}</small></p>" for note in self.notes]
        return "\n".join([f'<div class="{_NO_MATHEMATICS}">', *parts, "</div>"])


def _text(words: object) -> str:
    return escape(printable(str(words)))


def _facts(facts: Mapping[str, str]) -> str:
    left = 'style="text-align: left"'
    rows = [f"<tr><th {left}>{_text(label)}</th><td {left}>{_text(fact)}</td></tr>" for label, fact in facts.items()]
    return "\n".join(["<table>", *rows, "</table>"])


def _table(caption: str, table: pd.DataFrame) -> str:
    parts = [f"<p>{_text(caption)}</p>"] if caption else []
    parts.append(shown_cells(table.iloc[:_MAX_ROWS]).to_html(index=False, border=0, max_cols=_MAX_COLUMNS))
    if len(table) > _MAX_ROWS:
        parts.append(f"<p>The first {_MAX_ROWS} of {len(table):,} rows.</p>")
    return "\n".join(parts)


class Summary(str):
    """A summary is text that prints without quotes at a prompt, and shows as tables in a notebook."""

    def __new__(cls, text: str, view: View | None = None) -> Self:
        summary = super().__new__(cls, text)
        vars(summary)["_view"] = view
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return summary_html(self)


def summary_html(summary: Summary) -> str | None:
    view = vars(summary)["_view"]
    return None if view is None else view.html()


class Summarised(ABC):
    """This is the base of results that show their summary in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def _repr_html_(self) -> str | None:
        return summary_html(self.summary())


def table_text(table: pd.DataFrame) -> str:
    return shown_cells(table).to_string(index=False)


def note_lines(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {printable(note)}", _WIDTH, subsequent_indent="      ") for note in notes]


def model_name(fit: Estimate) -> str:
    structure = fit.structure
    traits = [
        "binomial" if structure.binomial else f"{structure.D} multipliers",
        f"{structure.density.name} innovations",
    ]
    traits += [
        f"{structure.mean} mean".replace("ar ", "AR "),
        *(["regressors"] if set(structure.regression.regressors) - {OFFSET} else []),
    ]
    ours = (term for term in structure.terms.built_in if not isinstance(term, Regression))
    traits += [term.label for term in sorted(ours, key=lambda term: not isinstance(term, LinearFactor))]
    return f"MSM({structure.k}), " + ", ".join([*traits, *(type(factor).__name__ for factor in structure.terms.own)])


def titled(name: object, words: str) -> str:
    return words if name is None else f"{printable(str(name))}: {words}"


def heading(name: object, fit: Estimate) -> str:
    return titled(name, model_name(fit))


@in_float64
def _long_run_volatility(fit: Estimate) -> dict[str, str]:
    """State the volatility that forecasts tend to. A user's factor may need data to tell its level, so it gets none."""
    if not fit.is_usable or fit.structure.terms.own:
        return {}
    if not math.isfinite(variance := limit_of_forecasts(fit.model())):
        return {}
    labels = {term.label: term for term in fit.structure.terms.built_in}
    left_out = [label for label, term in labels.items() if isinstance(term, Factor) and term.data_adapter()]
    return {
        "Long-run volatility": f"{variance**0.5:#.3g} a step" + f", before {' and '.join(left_out)}" * bool(left_out)
    }


def describe(name: object, fit: Estimate, parameters: pd.DataFrame, intervals: str, calibration: str | None) -> Summary:
    facts = {
        "Status": fit.status if fit.status == "converged" else f"{fit.status}: {fit.message}",
        "Filter": f"{fit.method} ({'no approximation' if fit.filter.is_exact else 'an approximation'})",
        "Optimiser": f"{fit.optimizer}, {fit.evaluations:,} evaluations",
        "Observations": f"{fit.nobs:,}" + (f", the last {fit.added:,} added after the fit" if fit.added else ""),
        "Log-likelihood": f"{fit.loglikelihood:.3f}",
        "AIC, BIC": f"{fit.aic:.3f}, {fit.bic:.3f}",
        "Standard errors": COVARIANCES[fit.cov_type],
        **_long_run_volatility(fit),
    }
    notes = [*map(str, fit.notes), *(term.note for term in fit.structure.terms.built_in if term.note)]
    if calibration is not None:
        facts["Calibration"] = calibration
    if fit.prior:
        facts["Prior"] = "on " + ", ".join(fit.prior)
        notes.insert(0, PRIOR_NOTE)
    if intervals != "wald":
        facts["Intervals"] = f"{intervals}, over all the modes"
    elif parameters["std_err"].notna().any():
        notes.append(_WALD_NOTE)
    if fit.zeros.policy != "keep":
        facts["Zero returns"] = str(fit.zeros)
    fixed = () if fit.structure.from_function else fit.structure.fixed
    return report(heading(name, fit), facts, parameters, notes, fixed)


def report(
    title: str, facts: Mapping[str, str], parameters: pd.DataFrame, notes: Sequence[str], fixed: Iterable[str] = ()
) -> Summary:
    shown = parameters.astype(object)
    for name in fixed:
        shown.loc[name, "std_err"] = "fixed"
    indent = max([_LABEL_WIDTH, *(len(label) + 2 for label in facts)])
    lines = [
        textwrap.fill(printable(title), _WIDTH),
        "=" * _WIDTH,
        *(
            textwrap.fill(f"{label:<{indent}}{printable(text)}", _WIDTH, subsequent_indent=" " * indent)
            for label, text in facts.items()
        ),
        "-" * _WIDTH,
        table_text(shown),
    ]
    return Summary("\n".join([*lines, *note_lines(notes)]), View(title, {"": shown}, notes, facts))
