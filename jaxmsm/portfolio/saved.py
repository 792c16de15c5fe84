"""Save a pair or a portfolio, and open a file of any kind."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_choice
from jaxmsm.data.currencies import BASE, CURRENCY, FX, Currencies
from jaxmsm.data.table import Table
from jaxmsm.errors import Message, captured, emit
from jaxmsm.fitting.spec import as_data
from jaxmsm.limits import UNITS
from jaxmsm.model.covariates import MEASURE
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import check_factors
from jaxmsm.portfolio.copula import Copula
from jaxmsm.portfolio.joint import Extras, JointModel
from jaxmsm.portfolio.lead import PARAMETERS, Lead
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.portfolio.pair_fit import NAMES, PairEstimate
from jaxmsm.portfolio.pair_model import PairModel
from jaxmsm.portfolio.structures import CopulaModel, FactorModel
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.labels import decode_index, decode_name, encode_index, encode_name
from jaxmsm.results.panel import Panel
from jaxmsm.results.saved import LacksCode, decode_fits, messages_from_text, read_file, reading, write_fits
from jaxmsm.writing import PathLike


def write_joint(path: PathLike, model: JointModel, extras: Extras) -> None:
    entry = _encode_holdings(extras.held) | {"units": model.units, "last_prices": extras.last_prices}
    entry |= {} if extras.held_before is None else {"held_before": _encode_holdings(extras.held_before)}
    entry |= {"warnings": list(map(str, extras.warnings)), "messages": [each.encode() for each in extras.warnings]}
    if isinstance(model, PairModel):
        write_fits(path, [], True, {"pair": _encode_pair(model) | entry}, extras.source)
        return
    assert isinstance(model, CopulaModel)
    fits, entry = [*model.margins.values(), *model.rate_fits.values()], asdict(model.copula) | entry
    entry |= {"lead": asdict(model.lead)} if model.lead else {}
    if (currencies := model.currencies).base or currencies.rates:
        rates = {
            code: {"index": encode_index(own.index), "rates": own.to_numpy()} for code, own in currencies.rates.items()
        }
        entry["currencies"] = {
            "base": currencies.base,
            "quoted": currencies.quoted,
            "rates": rates,
            "fitted": model.codes,
        }
    if isinstance(model, FactorModel):
        fits.append(model.market)
        former = [{"index": encode_index(own.index), "returns": own.returns, **own.columns} for own in model.former]
        entry |= {"market": asdict(model.index), "dispersion": model.dispersion._asdict(), "former": former}
    write_fits(path, fits, True, {"portfolio": entry}, extras.source)


def open_saved(path: PathLike, factors: Sequence[Factor]) -> tuple[Fitted | Panel | JointModel, Extras]:
    """Read any saved file, and check each of its fits against its saved log-likelihood."""
    entries, document, source = read_file(path)
    factors = check_factors(factors)
    with reading(path):
        fits = decode_fits(entries, factors)
    for fit in (fit for fit in fits if fit.is_usable):
        with reading(path):
            if "portfolio" in document:
                fit.predictions  # noqa: B018  The pass that checks the fit then serves its portfolio too.
            is_same = fit.gives_its_likelihood()
            if factors and not is_same:
                raise LacksCode(
                    "does not give its saved log-likelihood with these factors. Their code or static fields may have "
                    "changed since the fit; if not, the file is damaged."
                )
            _check(fit.name, is_same)
        emit(*(message.about(repr(fit.name)) for message in fit.old_faults()))
    if not document.keys() & {"pair", "portfolio"}:
        return Panel.of(fits) if document["panel"] else fits[0], Extras(source=source)

    with reading(path):
        entry = document["pair" if "pair" in document else "portfolio"]
        units = check_choice("units", entry["units"], UNITS)
        model = _decode_pair(entry, units) if "pair" in document else _decode_portfolio(entry, fits, units)
        messages = entry["messages"] if "messages" in entry else messages_from_text(entry.get("warnings", ()))
        prices = {name: float(price) for name, price in entry.get("last_prices", {}).items()}
        before = _decode_holdings(entry.get("held_before", {}))
        extras = Extras(_decode_holdings(entry), tuple(map(Message.decode, messages)), prices, source, before)
    emit(*model.calendar_warnings)
    return model, extras


def _check(name: object, gives_its_likelihood: bool) -> None:
    if not gives_its_likelihood:
        raise ValueError(f"the parameters and returns of {name!r} do not give its saved log-likelihood")


def _decode_portfolio(entry: dict[str, Any], fits: list[Fitted], units: str) -> CopulaModel:
    """Build either structure. The assets' fits are followed by any currencies', and then by any market's."""
    copula = _decode_copula(entry, sum(fit.is_usable for fit in fits))
    codes = entry["currencies"]["fitted"] if "currencies" in entry else []
    count = len(fits) - len(codes) - ("market" in entry)
    margins = Panel.of(fits[:count])
    parts: Any = {"rate_fits": dict(zip(codes, fits[count:], strict=False))}
    parts |= {"currencies": _decode_currencies(entry["currencies"], margins)} if "currencies" in entry else {}
    parts |= {"lead": _decode_lead(entry["lead"], len(margins.usable) + len(codes))} if "lead" in entry else {}
    model = CopulaModel(margins, units, copula, **parts)
    if "market" in entry:
        former = tuple(map(_decode_former, entry.get("former", ())))
        market = _decode_market(entry, len(margins.usable) + len(former))
        model = FactorModel(margins, units, copula, fits[-1], *market, former, **parts)
    model.check_consistent()
    return model


def _decode_currencies(entry: dict[str, Any], names: Collection[Hashable]) -> Currencies:
    rates = {
        code: pd.Series(np.array(own["rates"], float), decode_index(own["index"]))
        for code, own in entry["rates"].items()
    }
    # Any warnings were raised, and kept, when the rates came in.
    with captured(mute=True):
        return Currencies.of(as_data({CURRENCY: entry["quoted"], FX: rates, BASE: entry["base"]}), names)


def _decode_lead(entry: dict[str, Any], series: int) -> Lead:
    count = len(entry["closes"])
    shapes = {"slopes": (series, count), "closes": count, "correlations": (count, count)}
    shapes |= dict.fromkeys(("regions", "markets", "sizes", "loadings", "precisions"), series)
    arrays: Any = {
        name: np.array(entry[name], int if name in ("regions", "markets") else float).reshape(cast(Any, shape))
        for name, shape in shapes.items()
    }
    lead = Lead(**arrays | {name: float(entry[name]) for name in PARAMETERS})
    if not (0 <= lead.holiday_variance <= 1 and set(lead.regions) <= set(range(count))):
        raise ValueError("its lead's parameters are out of range")
    return lead


def _decode_former(entry: dict[str, Any]) -> Table:
    returns = pd.Series(np.array(entry["returns"], float), decode_index(entry["index"]))
    return Table.of(returns, {MEASURE: np.array(entry[MEASURE], float) if MEASURE in entry else None})


def _encode_holdings(amounts: pd.Series | None) -> dict[str, Any]:
    """Save holdings under the key that their name gives: weights or values."""
    entry: dict[str, Any] = {"weights": None}
    if amounts is not None:
        entry[f"{amounts.name}s"] = [[encode_name(name), amount] for name, amount in amounts.items()]
    return entry


def _decode_holdings(entry: dict[str, Any]) -> pd.Series | None:
    """Read any holdings. Before version 3 there were none."""
    for kind in ("weight", "value"):
        if (pairs := entry.get(f"{kind}s")) is not None:
            names = pd.Index([decode_name(name) for name, _ in pairs], tupleize_cols=False)
            return pd.Series([float(amount) for _, amount in pairs], names, name=kind)
    return None


def _decode_market(entry: dict[str, Any], assets: int) -> tuple[Market, Dispersion]:
    index = Market(**{name: np.array(values, float).reshape(assets) for name, values in entry["market"].items()})
    if not (np.isfinite(index.weights).all() and (index.sizes > 0).all() and (np.abs(index.loadings) < 1).all()):
        raise ValueError("its market's weights are out of range")
    dispersion = Dispersion(**{name: float(value) for name, value in entry["dispersion"].items()})
    if not (0 <= dispersion.slope <= 1 and 0 <= dispersion.decay < 1):
        raise ValueError("its dispersion's parameters are out of range")
    return index, dispersion


def _decode_copula(entry: dict[str, Any], assets: int) -> Copula:
    a, b, nu = (float(entry[name]) for name in ("a", "b", "nu"))
    if not (a >= 0 and b >= 0 and a + b < 1 and 2 < nu < np.inf):
        raise ValueError("its copula's parameters are out of range")
    target = np.array(entry["target"], float).reshape(assets, assets)
    if not (np.allclose(target, target.T) and np.allclose(np.diag(target), 1) and np.linalg.eigvalsh(target).min() > 0):
        raise ValueError("its copula's target is not a correlation matrix")
    return Copula(a, b, nu, target)


def _encode_pair(model: PairModel) -> dict[str, Any]:
    series = [
        {"name": encode_name(name), "index": encode_index(own.index), "returns": own.tolist()}
        for name, own in model.series.items()
    ]
    return vars(model.estimate) | {"notes": list(map(str, model.estimate.notes)), "series": series}


def _decode_pair(entry: dict[str, Any], units: str) -> PairModel:
    estimate = PairEstimate(
        **{name: entry[name] for name in ("k", "two_step", "cov_type", "status", "added")},
        params={name: float(entry["params"][name]) for name in NAMES},
        covariance=np.array(entry["covariance"], float).reshape(len(NAMES), len(NAMES)),
        fixed=tuple(entry["fixed"]),
        loglikelihood=float(entry["loglikelihood"]),
        notes=tuple(Message("saved_note", None, "{text}", text=note) for note in entry["notes"]),
    )
    first, second = (
        pd.Series(np.array(own["returns"], float), decode_index(own["index"]), name=decode_name(own["name"]))
        for own in entry["series"]
    )
    model = PairModel(estimate, {first.name: first, second.name: second}, units)
    _check(model.assets, np.isclose(model.path.log_scores.sum(), estimate.loglikelihood, rtol=1e-8, atol=1e-4))
    return model
