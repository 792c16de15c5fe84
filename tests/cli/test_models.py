"""The flags for the preset, its parts, and uncertainty."""

import json

import pytest

import jaxmsm

pytestmark = pytest.mark.usefixtures("prices")


def test_the_preset_and_its_parts_have_flags(run, returns):
    expected = jaxmsm.fit(returns, k=3, preset="forecast").params.to_dict()
    parts = "--mean constant --dist skewt --prior default"
    for flags in ("--preset forecast", f"--adaptive-leverage {parts}", f"--leverage adaptive {parts}"):
        (fit,) = json.loads(run(f"fit p.csv -k 3 --json {flags}").out)["fits"]
        assert (fit["params"], fit["leverage"]) == (pytest.approx(expected, rel=1e-4), "adaptive")
    plain = "fit p.csv -k 3 --json --preset forecast --no-leverage --dist normal --mean zero --prior"
    priors = [json.loads(run(f"{plain} {prior}").out)["fits"][0]["prior"] for prior in ("none", "b=3:0.5")]
    assert priors == [None, {"b": [3, 0.5]}]
    assert "name=centre:sd" in run("fit p.csv --prior b=3", 1).err
    assert "need data" in run("simulate --preset forecast", 1).err


@pytest.mark.slow
def test_forecasting_without_the_preset_mentions_it_once(run):
    run("fit p.csv -k 3 --preset forecast -o preset.json")
    lines = ["forecast p.csv -k 3", "filter p.csv -k 3", "forecast preset.json", "fit p.csv -k 3"]
    assert [run(line).err.count("--preset forecast") for line in lines] == [1, 1, 0, 0]


@pytest.mark.slow
def test_intervals_and_parameter_error(run, fitted):
    (fit,) = json.loads(run("fit p.csv -k 3 --json --intervals profile").out)["fits"]
    assert [row["upper"] for row in fit["intervals"]] == pytest.approx(
        fitted.conf_int(method="profile").upper.tolist(), rel=1e-3
    )
    assert "profile, over all the modes" in run("fit p.csv -k 3 --intervals profile").out
    row = json.loads(run("forecast p.csv -k 3 --json --horizon 1 --posterior").out)["forecast"][0]
    assert row["volatility_lower_95"] < row["volatility"] < row["volatility_upper_95"]
    assert row["value_at_risk"] == pytest.approx(fitted.risk().value_at_risk[1], rel=0.05)
