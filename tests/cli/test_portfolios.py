import json
from pathlib import Path

import numpy as np
import pytest
from conftest import correlated_panel, prices_of

import jaxmsm


@pytest.fixture
def files(tmp_path):
    prices = prices_of(correlated_panel())
    prices.to_csv(tmp_path / "all.csv")
    prices.iloc[:-50].to_csv(tmp_path / "early.csv")
    (tmp_path / "w.csv").write_text("asset,weight\nc,-0.4\na,0.9\nb,0.5\n")


@pytest.mark.slow
@pytest.mark.usefixtures("files")
def test_a_daily_job_matches_python(run):
    assert (
        "expected_shortfall" in run("portfolio early.csv -k 3 --save saved.json --plot saved.png --margins m.json").out
    )
    document = json.loads(run("portfolio saved.json --update all.csv --save saved.json --weights w.csv --json").out)
    panel = jaxmsm.read_returns("all.csv", quiet=True)
    portfolio, weights = jaxmsm.fit_portfolio(panel.iloc[:-50], 3).update(panel), {"a": 0.9, "b": 0.5, "c": -0.4}
    assert document["risk"][0]["value_at_risk"] == pytest.approx(portfolio.risk(weights).value_at_risk[1], rel=1e-3)
    np.testing.assert_allclose(document["covariance"], portfolio.covariance(), rtol=1e-3)
    again = run("portfolio saved.json --update all.csv --weights b=50%,a=.9,c=-0.4 --json")
    assert json.loads(again.out)["risk"][0] == pytest.approx(document["risk"][0])
    assert "0 new dates" in again.err
    assert (Path("saved.png").is_file(), len(jaxmsm.load("m.json"))) == (True, 3)
    assert "jaxmsm portfolio" in run("forecast saved.json --save saved.json", 1).err
    assert "separate fits" in run("portfolio m.json", 1).err


@pytest.mark.usefixtures("files")
@pytest.mark.slow
def test_two_columns_take_the_bivariate_model(run):
    line = "portfolio early.csv --column a --column c --bivariate -k 2 --fix rho_m=1 --weights a=1,c=-1"
    assert "hedge_ratio" in run(f"{line} --save pair.json --plot pair.png").out
    document = json.loads(run("portfolio pair.json --json --horizon 2").out)
    assert (document["model"], document["params"]["rho_m"], len(document["risk"])) == ("bivariate", 1, 2)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--weights a=1,b=1,z=1", "name z"),
        ("--weights a=1", "lack b, c"),
        ("--weights absent.csv", "existing file"),
        ("--weights w.csv -o w.csv", "never overwritten"),
        ("--margins all.csv", "never overwritten"),
        ("--bivariate", "two series"),
        ("--bivariate --dist t", "takes only"),
        ("--two-step", "--bivariate"),
    ],
)
def test_bad_options_are_refused_before_any_fit(run, flags, cause):
    assert cause in run(f"portfolio all.csv {flags}", 1).err
