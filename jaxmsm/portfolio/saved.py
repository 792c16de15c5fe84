"""Save and load a pair or a portfolio."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.portfolio.copula import Copula
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.portfolio.pair_fit import NAMES, PairEstimate
from jaxmsm.results.labels import decode_index, decode_name, encode_index, encode_name


def encode_holdings(amounts: pd.Series | None) -> dict[str, Any]:
    """Their name says whether they are weights or values."""
    entry: dict[str, Any] = {"weights": None}
    if amounts is not None:
        entry[f"{amounts.name}s"] = [[encode_name(name), amount] for name, amount in amounts.items()]
    return entry


def decode_holdings(entry: dict[str, Any]) -> pd.Series | None:
    """Before version 3 there were none."""
    for kind in ("weight", "value"):
        if (pairs := entry.get(f"{kind}s")) is not None:
            names = pd.Index([decode_name(name) for name, _ in pairs], tupleize_cols=False)
            return pd.Series([float(amount) for _, amount in pairs], names, name=kind)
    return None


def encode_market(index: Market, dispersion: Dispersion) -> dict[str, Any]:
    return {"market": asdict(index), "dispersion": dispersion._asdict()}


def decode_market(entry: dict[str, Any], assets: int) -> tuple[Market, Dispersion]:
    index = Market(**{name: np.array(values, float).reshape(assets) for name, values in entry["market"].items()})
    if not (np.isfinite(index.weights).all() and (index.sizes > 0).all() and (np.abs(index.loadings) < 1).all()):
        raise ValueError("its market's weights are out of range")
    dispersion = Dispersion(**{name: float(value) for name, value in entry["dispersion"].items()})
    if not (0 <= dispersion.slope <= 1 and 0 <= dispersion.decay < 1):
        raise ValueError("its dispersion's parameters are out of range")
    return index, dispersion


def encode_copula(copula: Copula, units: str) -> dict[str, Any]:
    return asdict(copula) | {"units": units}


def decode_copula(entry: dict[str, Any], assets: int) -> Copula:
    a, b, nu = (float(entry[name]) for name in ("a", "b", "nu"))
    if not (a >= 0 and b >= 0 and a + b < 1 and 2 < nu < np.inf):
        raise ValueError("its copula's parameters are out of range")
    target = np.array(entry["target"], float).reshape(assets, assets)
    if not (np.allclose(target, target.T) and np.allclose(np.diag(target), 1) and np.linalg.eigvalsh(target).min() > 0):
        raise ValueError("its copula's target is not a correlation matrix")
    return Copula(a, b, nu, target)


def encode_pair(estimate: PairEstimate, members: Mapping[Hashable, pd.Series], units: str) -> dict[str, Any]:
    series = [
        {"name": encode_name(name), "index": encode_index(own.index), "returns": own.tolist()}
        for name, own in members.items()
    ]
    return asdict(estimate) | {"units": units, "series": series}


def decode_pair(entry: dict[str, Any]) -> tuple[PairEstimate, dict[Hashable, pd.Series]]:
    estimate = PairEstimate(
        **{name: entry[name] for name in ("k", "two_step", "cov_type", "status", "added")},
        params={name: float(entry["params"][name]) for name in NAMES},
        covariance=np.array(entry["covariance"], float).reshape(len(NAMES), len(NAMES)),
        fixed=tuple(entry["fixed"]),
        loglikelihood=float(entry["loglikelihood"]),
        notes=tuple(entry["notes"]),
    )
    first, second = (
        pd.Series(np.array(own["returns"], float), decode_index(own["index"]), name=decode_name(own["name"]))
        for own in entry["series"]
    )
    return estimate, {first.name: first, second.name: second}
