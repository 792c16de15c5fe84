"""Declare the options that commands share, as dataclasses."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmsm.errors import InputError

# The options that locate a file's table.
LAYOUT = ("date_column", "date_format", "decimal", "encoding", "sheet")


def _panel(title: str) -> Callable[..., Any]:
    return lambda help, *names, **more: typer.Option(*names, help=help, rich_help_panel=title, **more)


_data, _model, _output = _panel("Data"), _panel("Model and fit"), _panel("Output")


def _extra(flag: str) -> Any:
    return _data(f"As {flag}, for the files beside the prices, such as events. Repeatable.", metavar="[FILE=]VALUE")


def one_or_list(paths: list[str] | None) -> str | list[str] | None:
    return None if not paths else paths[0] if len(paths) == 1 else paths


@dataclass
class Files:
    """The files of a command. A field that has the name of a key of `data` is read as that key's dated table."""

    files: Annotated[
        list[str] | None,
        typer.Argument(
            help="Prices or returns: CSV, TSV, gzip, xlsx, Parquet, or - for stdin. Or a folder or several files, one "
            "for each asset.",
            metavar="[FILE]...",
            show_default=False,
        ),
    ] = None
    example: Annotated[str | None, _data("Use example data: sp500, nasdaq or wti.")] = None
    column: Annotated[list[str] | None, _data("A column's title or number, or a series' name. Repeatable.")] = None
    kind: Annotated[str | None, _data("What the values are: prices, or log or simple returns.")] = None
    units: Annotated[str | None, _data("Units of the returns in the file or the saved fit: percent or fraction.")] = (
        None
    )
    date_column: Annotated[str | None, _data("Title or number of the date column.")] = None
    date_format: Annotated[str | None, _data("A pattern such as %d/%m/%Y.")] = None
    decimal: Annotated[str | None, _data("The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _data("Text encoding, such as cp1250.")] = None
    sheet: Annotated[str | None, _data("Sheet of a workbook. By default, the one with prices.")] = None
    realized: Annotated[
        str | None, _data("A second measure of variance: range, intraday, auto, a column's title, or another file.")
    ] = None
    x: Annotated[
        str | None, _data("A dated table of regressors for the mean, with rows for any dates ahead.", "--x")
    ] = None
    x_column: Annotated[list[str] | None, _data("A title in that table; by default, all. Repeatable.")] = None
    events: Annotated[
        list[str] | None,
        _data("A calendar of events, with any dates ahead. Repeatable.", metavar="[NAME=]FILE"),
    ] = None
    calendar: Annotated[
        list[str] | None,
        _data(
            "Trading days: a code such as XNYS, a closing time, or a file of dates. Repeatable.", metavar="[NAME=]..."
        ),
    ] = None
    implied: Annotated[str | None, _data("A file of implied volatility, such as the VIX, dated as published.")] = None
    implied_column: Annotated[
        list[str] | None, _data("A title in that file; by default, the implied volatility, or else the close.")
    ] = None
    variance_x: Annotated[
        str | None, _data("A dated table of regressors for the log variance, with rows for any dates ahead.")
    ] = None
    variance_x_column: Annotated[list[str] | None, _data("A title in that table; by default, all. Repeatable.")] = None
    inputs: Annotated[str | None, _data("A dated table for the factors of --spec, with rows for any dates ahead.")] = (
        None
    )
    inputs_column: Annotated[list[str] | None, _data("A title in that table; by default, all. Repeatable.")] = None
    ticker: Annotated[
        str | None, _data("Whose --events and --implied a lone series takes; by default, its file's name.")
    ] = None
    extra_date_column: Annotated[list[str] | None, _extra("--date-column")] = None
    extra_date_format: Annotated[list[str] | None, _extra("--date-format")] = None
    extra_decimal: Annotated[list[str] | None, _extra("--decimal")] = None
    extra_encoding: Annotated[list[str] | None, _extra("--encoding")] = None
    extra_sheet: Annotated[list[str] | None, _extra("--sheet")] = None

    @property
    def file(self) -> str | list[str] | None:
        return one_or_list(self.files)

    @property
    def others(self) -> list[str]:
        """The flags that were given for data beside the returns."""
        from jaxmsm.terms.registry import data_keys

        return [f"--{key.replace('_', '-')}" for key in data_keys(()) if getattr(self, key, None)]

    @property
    def layout(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LAYOUT}

    @property
    def contents(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("column", "kind", "units")}


@dataclass
class Model:
    """These are the options of a `Spec`. None means that the flag was not given, so it can come from --spec."""

    spec: Annotated[
        list[str] | None,
        _model("Import a Spec, with any factors of your own. Repeatable in a backtest.", metavar="MODULE:NAME"),
    ] = None
    preset: Annotated[str | None, _model("forecast: the recommended model for forecasts and risk.")] = None
    method: Annotated[
        str | None, _model("Filter: auto, by default; exact, nested, nested+2 and so on, sector, grouped or dense.")
    ] = None
    optimizer: Annotated[str | None, _model("lbfgs, by default; adam, nelder-mead or grid.")] = None
    multipliers: Annotated[
        int | None, _model("Values per component; 2 is the binomial model.", "--multipliers", "-D")
    ] = None
    probs: Annotated[str | None, _model("Their probabilities, such as 0.25,0.5,0.25, or free.")] = None
    mean: Annotated[str | None, _model("zero, constant or ar. By default zero, or the preset's constant.")] = None
    lags: Annotated[str | None, _model("Of an autoregressive mean: a count, or a list such as 1,5.")] = None
    dist: Annotated[
        str | None, _model("Innovations: normal, t or skewt. By default normal, or the preset's skewt.")
    ] = None
    adaptive_leverage: Annotated[
        bool, _model("Let losses raise volatility more than gains.", "--adaptive-leverage")
    ] = False
    leverage: Annotated[
        bool | None, _model("A plainer form, which can drift out of sample; or none.", show_default=False)
    ] = None
    seasonal: Annotated[bool, _model("Add a time-of-day factor, for intraday returns.", "--seasonal")] = False
    calibrate: Annotated[bool, _model("Correct the forecasts from --implied, for each step ahead.", "--calibrate")] = (
        False
    )
    prior: Annotated[
        str | None, _model("default, none, or centres and standard deviations, such as b=3:0.5,nu=7:1.")
    ] = None
    fix: Annotated[list[str] | None, _model("Hold parameters, such as b=3 or m0=1.4,sigma=1. Repeatable.")] = None
    three_parameter: Annotated[bool, _model("Fit only m0, sigma and b, with gamma_1 = 1/T.", "--three-parameter")] = (
        False
    )
    start: Annotated[list[str] | None, _model("A start, such as m0=1.4,b=3, in place of the search. Repeatable.")] = (
        None
    )
    zeros: Annotated[str | None, _model("Exact zero returns: auto, by default; keep, censor or missing.")] = None
    tick: Annotated[float | None, _model("The tick for censoring, as a percent return.")] = None
    cov_type: Annotated[str | None, _model("Standard errors: robust, by default; classic or hac.")] = None
    max_iterations: Annotated[int | None, _model("Limit per start.")] = None
    device: Annotated[str | None, _model("Where to fit: cpu, by default; gpu; or one of them, as gpu:1.")] = None

    def fit_options(self) -> dict[str, Any]:
        """Give the options that the flags state, by their names in a `Spec`."""
        options: dict[str, Any] = vars(self) | {"spec": None}
        options |= {flag: options[flag] or None for flag in ("seasonal", "calibrate")}
        fixed = _assignments("--fix", ",".join(options.pop("fix") or ()))
        options["fixed"] = fixed | ({"gamma_1": "1/T"} if options.pop("three_parameter") else {}) or None
        options["starts"] = [_assignments("--start", text) for text in options.pop("start") or ()] or None
        options["D"] = options.pop("multipliers")
        if self.lags is not None:
            options["lags"] = int(self.lags) if self.lags.isdecimal() else whole_numbers("--lags", self.lags)
        if options.pop("adaptive_leverage"):
            if self.leverage is not None:
                raise InputError("Give only one of --adaptive-leverage, --leverage and --no-leverage.")
            options["leverage"] = "adaptive"
        if self.prior not in (None, "default"):
            options["prior"] = {} if self.prior == "none" else _prior(str(self.prior))
        if self.probs not in (None, "free"):
            options["probs"] = numbers("--probs", str(self.probs))
        return {name: value for name, value in options.items() if value is not None}

    def changed_options(self) -> set[str]:
        """Name the options that the flags set to something other than a Spec's default."""
        from jaxmsm.fitting.spec import OPTIONS

        return {name for name, value in self.fit_options().items() if value != OPTIONS[name]}


@dataclass
class Margins(Model):
    """These are the options of a portfolio's margins, which default to the forecast preset."""

    preset: Annotated[str | None, _model("Each asset's model: forecast, by default.")] = None
    mean: Annotated[str | None, _model("The preset's constant, by default, or zero.")] = None
    lags: Annotated[str | None, _model("A portfolio takes none.", hidden=True)] = None
    dist: Annotated[str | None, _model("Innovations: the preset's skewt, by default, or t or normal.")] = None
    adaptive_leverage: Annotated[
        bool, _model("Let losses raise volatility more than gains, as the preset does.", "--adaptive-leverage")
    ] = False
    prior: Annotated[str | None, _model("The preset's, by default; none; or terms such as b=3:0.5,nu=7:1.")] = None
    cov_type: Annotated[
        str | None, _model("Standard errors: robust, classic or hac. By default robust, or with factor, none.")
    ] = None


@dataclass
class Output:
    json: Annotated[bool, _output("Print JSON instead of a table.", "--json")] = False
    output: Annotated[Path | None, _output("Also write the results to this .csv or .json file.", "--output", "-o")] = (
        None
    )
    plot: Annotated[Path | None, _output("Draw them to this .png, .pdf or .svg file.")] = None
    strict: Annotated[
        bool, _output("After any warning about the data, finish the job and exit with status 3.", "--strict")
    ] = False
    no_cache: Annotated[
        bool, _output("Do not keep compiled programs on disk.", "--no-cache", envvar="JAXMSM_NO_CACHE")
    ] = False


Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Fit on this Dask cluster.")]


@dataclass
class Holdings:
    weights: Annotated[
        str | None,
        typer.Option(
            help="Shares of the capital: A=0.6,B=-0.4, a file of holdings, or equal. By default, any saved ones."
        ),
    ] = None
    values: Annotated[
        str | None,
        typer.Option(help="Or holdings in money: A=2e6,B=-5e5, or a file of market values or numbers of shares."),
    ] = None
    account: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Take only this fund or account from that file. Repeatable."),
    ] = None
    leave_out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|derivatives", help="Go without these rows of that file, and their risk. Repeatable."
        ),
    ] = None
    assets: Annotated[
        str | None, _data("A table of each asset's calendar and currency, for a global portfolio.", metavar="FILE")
    ] = None
    fx: Annotated[
        str | None, _data("Exchange rates: a dated table, or a folder with a file for each currency.", metavar="FILE")
    ] = None
    base: Annotated[str | None, _data("The currency of the holdings and the risk, such as USD.", metavar="CODE")] = None
    structure: Annotated[
        str | None, _model("What joins a portfolio's assets: copula, by default, or factor, for portfolios of shares.")
    ] = None

    @property
    def paths(self) -> list[str | None]:
        """Whatever may name a file to read."""
        return [self.weights, self.values, self.assets, self.fx]

    @property
    def market_flags(self) -> list[str]:
        return [f"--{name}" for name in ("assets", "fx", "base") if getattr(self, name) is not None]


@dataclass
class WhatIf:
    stress: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[TITLE: ]SHOCKS",
            help="Shock assets or currencies over the horizon, by log returns or changes in price: spy=-10,JPY=5%. "
            "Repeatable.",
        ),
    ] = None
    replay: Annotated[
        list[str] | None,
        typer.Option(metavar="[TITLE: ]FIRST:LAST", help="Apply those dates' returns to the holdings. Repeatable."),
    ] = None
    as_of: Annotated[
        str | None, typer.Option(metavar="DATE", help="Give the holdings' risk on that evening, and not today's.")
    ] = None


@dataclass
class Joining:
    bivariate: Annotated[bool, _model("Fit the bivariate MSM to two series; -k is then 5.", "--bivariate")] = False
    two_step: Annotated[bool, _model("Stop at its two-step estimate.", "--two-step")] = False
    margins: Annotated[
        Path | None, typer.Option(help="Keep the assets' fits in this file, so that a killed run resumes.")
    ] = None
    scheduler: Scheduler = None
    add: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Fit this asset of --update, and let it join. Repeatable.")
    ] = None
    remove: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Take this asset out of a saved portfolio. Repeatable.")
    ] = None


Components = Annotated[int | None, _model("Number of components; 8 by default.", "-k", show_default=False)]
Alpha = Annotated[float, typer.Option(help="Tail probability: 0.01 gives the 99% VaR.")]
Alphas = Annotated[str, typer.Option(help="Tail probabilities, such as 0.01 or 0.01,0.025.")]
Annualize = Annotated[
    str | None, typer.Option(metavar="N|auto", help="Returns in a year, such as 252; auto counts them from the dates.")
]
Side = Annotated[str, typer.Option(help="The position whose losses count: long or short.")]
Simple = Annotated[bool, typer.Option("--simple", help="Give losses as simple returns, not log returns.")]
Scheme = Annotated[str, typer.Option(help="Windows: expanding or rolling.")]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
Update = Annotated[
    list[str] | None,
    typer.Option(help="A file or folder with later data, to advance the filter over without a refit. Repeatable."),
]
Revisions = Annotated[str, typer.Option(help="Where --update differs from the stored data: take it, or keep that.")]
Report = Annotated[Path | None, _output("Write a report to this .html file.")]
Save = Annotated[Path | None, typer.Option(help="Save the fit, with any update, to this file. It may be FILE itself.")]


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs numbers; got {text!r}.") from None


def numbers(option: str, text: str) -> list[float]:
    return [_number(option, part) for part in text.split(",")]


def steps_a_year(text: str | None) -> float | bool | None:
    return None if text is None else text == "auto" or _number("--annualize", text)


def levels(text: str) -> list[float]:
    return list(dict.fromkeys(numbers("--alpha", text)))


def _assignments(option: str, text: str) -> dict[str, Any]:
    pairs = [[part.strip() for part in item.split("=")] for item in text.split(",") if item]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{option} takes name=value, such as b=3; got {text!r}.")
    return {name: value if value == "1/T" else _number(option, value) for name, value in pairs}


def _prior(text: str) -> dict[str, tuple[float, float]]:
    terms = [re.fullmatch(r"\s*(\w+)\s*=([^:]+):([^:]+)", item) for item in text.split(",")]
    if not all(terms):
        raise InputError(f"--prior takes default, none, or name=centre:sd, such as b=3:0.5; got {text!r}.")
    return {term[1]: (_number("--prior", term[2]), _number("--prior", term[3])) for term in terms if term}


def whole_numbers(option: str, text: str) -> list[int]:
    """Parse a list of numbers and ranges, such as "1-3,8", into [1, 2, 3, 8]."""
    try:
        spans = [[int(end) for end in part.replace("..", "-").split("-", 1)] for part in text.split(",")]
    except ValueError:
        spans = []
    if not spans or not all(0 <= span[-1] - span[0] < 10**5 for span in spans):
        raise InputError(f"{option} takes whole numbers and rising ranges, such as 1-10,15; got {text!r}.")
    return [number for span in spans for number in range(span[0], span[-1] + 1)]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a dataclass argument as an option of its own."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)}
    flat = [p for name, p in declared.items() if name not in groups]
    flat += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    @wraps(command)
    def regroup(**values: Any) -> None:
        built = {name: group(**{f.name: values.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**built, **values)

    regroup.__dict__["__signature__"] = inspect.Signature(flat)
    regroup.__annotations__ = {p.name: p.annotation for p in flat}
    return regroup
