"""Test simulated paths, and the risk of long and short positions, as log or simple returns."""

import json

import numpy as np
import pytest
from conftest import ADAPTIVE, evaluated
from scipy import integrate

from jaxmsm.errors import InputError


@pytest.fixture(scope="module")
def result(returns):
    return evaluated(5 * returns, **ADAPTIVE, sigma=6.0)


def test_paths_agree_with_forecasts_and_every_kind_of_risk(result):
    paths = result.simulate(3, 400_000, 1)
    np.testing.assert_allclose(paths.var(), result.forecast(3).variance.iloc[0], rtol=0.03)
    for side, simple in (("long", False), ("short", True)):
        sums = paths.cumsum(axis=1).to_numpy()
        losses = np.sort((100 * np.expm1(sums / 100) if simple else sums) * (1 if side == "short" else -1), axis=0)
        found = result.risk([0.05], 3, side=side, simple=simple).loc[0.05]
        np.testing.assert_allclose(found, np.column_stack([losses[-20_000], losses[-20_000:].mean(0)]), rtol=0.03)


@pytest.mark.parametrize("side", ["long", "short"])
@pytest.mark.parametrize("simple", [False, True])
def test_shortfall_is_the_mean_of_the_values_at_risk_beyond(result, side, simple):
    levels = np.geomspace(2.5e-7, 0.025, 41)
    table = result.risk(levels, side=side, simple=simple).xs(1, level="horizon")
    mean = integrate.simpson(table.value_at_risk * levels, x=np.log(levels)) / 0.025
    assert table.expected_shortfall.iloc[-1] == pytest.approx(mean, rel=5e-4)


def test_a_short_position_mirrors_a_long_one(result, returns):
    mirror = evaluated(-5 * returns, **ADAPTIVE | {"mu": -0.05, "skew": 0.3, "lam": -0.12}, sigma=6.0)
    np.testing.assert_allclose(
        *(x.astype(float) for x in (result.conditional_risk(side="short"), mirror.conditional_risk())), 1e-8
    )
    fractions = evaluated(returns / 20, **ADAPTIVE | {"mu": 0.0005}, sigma=0.06)
    np.testing.assert_allclose(100 * fractions.risk(simple=True, units="fraction"), result.risk(simple=True))
    assert result.risk(simple=True).value_at_risk[1] == pytest.approx(
        -100 * np.expm1(-result.risk().value_at_risk[1] / 100)
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"alpha": []}, "empty"), ({"alpha": [0.01, 0.99]}, "0.99"), ({"side": "sell"}, "long, short")],
)
def test_bad_options(result, options, cause):
    with pytest.raises(InputError, match=cause):
        result.risk(**options)


@pytest.mark.usefixtures("prices")
def test_the_commands(run, fitted):
    fitted.save("fit.json")
    (row,) = json.loads(run("forecast fit.json --horizon 1 --alpha 0.01,0.025 --side short --simple --json").out)[
        "forecast"
    ]
    expected = fitted.risk([0.01, 0.025], side="short", simple=True).value_at_risk
    assert [row["value_at_risk_0.01"], row["value_at_risk_0.025"]] == pytest.approx(expected.tolist())
    paths = json.loads(run("simulate fit.json --horizon 2 --paths 3 --json").out)["paths"]
    assert [row["h.2"] for row in paths] == pytest.approx(fitted.simulate(2, 3)["h.2"].tolist())
    steps = json.loads(run("filter fit.json --components viterbi --json").out)["steps"]
    assert [row["M1"] for row in steps] == pytest.approx(fitted.viterbi().M1.tolist())
