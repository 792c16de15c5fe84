"""`--spec`, which brings a user's factor to the command line."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import prices_of, simulated

MODULE = """
import jaxmsm
from own_terms import Linear

class Row(jaxmsm.Factor):
    slope: float

    def log_variance(self, state, inputs):
        return self.slope * inputs[0]

plain = jaxmsm.Spec(3, fixed={"m0": 1.6, "b": 5, "gamma_k": 0.3})
named, by_row = (plain.replace(factors=[kind(0.0)]) for kind in (Linear, Row))
both, number = {"plain": plain, "mine": named}, 3
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    load = pd.Series(np.random.default_rng(0).normal(size=650), pd.bdate_range("2000-01-03", periods=650), name="load")
    panel = pd.DataFrame({name: simulated(n, 600) + simulated(9, 600) for n, name in enumerate("ab")})
    prices = prices_of(panel.mul(np.exp(0.25 * load[:600]), axis=0))
    for name, table in {
        "panel": prices,
        "early": prices[:-9],
        "one": prices.a,
        "load": load.rename_axis("Date"),
    }.items():
        table.to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "my_models.py").write_text(MODULE)
    (tmp_path / "broken_models.py").write_text("import a_package_that_is_absent")


@pytest.mark.parametrize(
    ("command", "figures"),
    [
        ("fit one.csv", lambda out: out["fits"][0]["loglikelihood"]),
        pytest.param(
            "forecast panel.csv --horizon 2",
            lambda out: out["forecasts"][1]["forecast"][1]["value_at_risk"],
            marks=pytest.mark.slow,
        ),
        pytest.param("select one.csv -k 2,3", lambda out: out["table"][0]["out_of_sample"], marks=pytest.mark.slow),
        pytest.param(
            "backtest one.csv --baselines none --refit-every 300",
            lambda out: out["scores"][0]["qlike_20"],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "portfolio panel.csv --structure factor",
            lambda out: out["risk"][0]["value_at_risk"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_linear_factor_gives_what_variance_x_does(run, command, figures):
    ways = ["plain --variance-x", "named --inputs", "by_row --inputs"]
    ours, *theirs = (figures(json.loads(run(f"{command} --json --spec my_models:{way} load.csv").out)) for way in ways)
    np.testing.assert_allclose(theirs, ours, rtol=1e-6)


@pytest.mark.parametrize("command", ["forecast", "portfolio"])
@pytest.mark.slow
def test_a_saved_fit_takes_its_factors_from_the_spec(run, command):
    def morning(given):
        run(f"{command} early.csv --spec my_models:{given} load.csv --save fit.json")
        run(f"{command} fit.json --spec my_models:{given} load.csv --update panel.csv --save fit.json")
        return run(f"{command} fit.json --spec my_models:{given.split()[0]} --report risk.html").out.splitlines()[-9:]

    assert morning("plain --variance-x") == morning("named --inputs")
    assert "--spec" in run(f"{command} fit.json", code=1).err


@pytest.mark.slow
def test_a_backtest_takes_several(run):
    line = "backtest one.csv --inputs load.csv --baselines none --refit-every 300 --json --spec my_models:"
    mapped, repeated = (
        json.loads(run(line + specs).out)["scores"] for specs in ("both", "plain --spec my_models.py:named")
    )
    assert [row["model"] for row in mapped + repeated] == ["plain", "mine", "plain", "named"]
    assert mapped[0]["log_score"] < mapped[1]["log_score"] == repeated[1]["log_score"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("my_models", "takes MODULE:NAME"),
        ("my_model:plain", "no module 'my_model' here or on the Python path. Did you mean 'my_models'"),
        ("my_models:plane", "has no 'plane'. Did you mean 'plain'"),
        ("broken_models:spec", "ModuleNotFoundError: No module named 'a_package_that_is_absent'"),
        ("my_models:number", "must be a jaxmsm.Spec"),
        ("my_models:both", "takes one Spec"),
        ("my_models:plain -k 3", "k was given both by --spec and by a flag"),
        ("my_models:plain --inputs load.csv", "inputs are read by factors"),
        ("my_models:named --inputs panel.csv", "reads 'load', which inputs lack"),
        ("my_models:named", "reads inputs"),
    ],
)
def test_a_spec_that_cannot_serve_is_refused_with_the_cause(run, flags, cause):
    assert cause in run(f"fit one.csv --spec {flags}", code=1).err
