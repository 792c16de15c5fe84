"""Text reports."""

import math
import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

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
    """Text that also shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def number(value: object) -> str:
    if not isinstance(value, float):
        return printable(str(value).removesuffix(" 00:00:00"))
    if math.isnan(value):
        return "-"
    return f"{value:.2f}" if 1000 <= abs(value) < 1e9 else f"{value:#.5g}"


def table_text(table: pd.DataFrame) -> str:
    flat = table.reset_index(allow_duplicates=True).astype(object).map(number)
    return flat.rename(columns=lambda title: printable(str(title))).to_string(index=False)


def note_lines(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {printable(note)}", _WIDTH, subsequent_indent="      ") for note in notes]


def model_name(fit: Estimate) -> str:
    spec = fit.spec
    traits = ["binomial" if spec.binomial else f"{spec.D} multipliers", f"{spec.density.name} innovations"]
    traits += [f"{spec.mean} mean".replace("ar ", "AR "), *["regressors"] * bool(spec.regressors)]
    traits += [kind.label for kind, _ in spec.drivers]
    return f"MSM({spec.k}), " + ", ".join([*traits, *(part.label for part in spec.parts), *spec.factors.labels])


def heading(name: object, fit: Estimate) -> str:
    return model_name(fit) if name is None else f"{printable(str(name))}: {model_name(fit)}"


def describe(name: object, fit: Estimate, parameters: pd.DataFrame, intervals: str) -> Summary:
    facts = {
        "Status": fit.status if fit.status == "converged" else f"{fit.status}: {printable(fit.message)}",
        "Filter": f"{fit.method} ({'no approximation' if fit.kernel.is_exact else 'an approximation'})",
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
    title: str, facts: Mapping[str, str], parameters: pd.DataFrame, notes: Iterable[str], fixed: Iterable[str] = ()
) -> Summary:
    shown = parameters.astype(object)
    for name in fixed:
        shown.loc[name, "std_err"] = "fixed"
    lines = [
        textwrap.fill(printable(title), _WIDTH),
        "=" * _WIDTH,
        *(textwrap.fill(f"{label:<17}{text}", _WIDTH, subsequent_indent=" " * 17) for label, text in facts.items()),
        "-" * _WIDTH,
        table_text(shown),
    ]
    return Summary("\n".join([*lines, *note_lines(notes)]))
