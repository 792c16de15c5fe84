"""What users wrote against a release, or saved with it. Each file in `data/saved_COMMIT` was made by that commit."""

import json
import os
import runpy
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import jaxmsm
from jaxmsm.analysis import fitting
from jaxmsm.errors import DataWarning, JaxmsmWarning

DATA = ROOT / "tests" / "data"
SAVED = DATA / "saved_72b71bc"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.ConvergenceWarning", "ignore:No form of leverage was named")
@pytest.mark.parametrize("commit", ["616b8f2", "72b71bc"])
@pytest.mark.slow
def test_a_program_written_against_a_release_runs(commit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["program"])
    monkeypatch.setattr("jaxmsm.cli.job.configure_cache", lambda wanted: None)
    runpy.run_path(str(DATA / f"program_{commit}.py"), run_name="__main__")
    assert {".json", ".png", ".csv"} <= {os.path.splitext(name)[1] for name in os.listdir()}


def facts(result):
    found = {"loglikelihood": result.loglikelihood, "params": result.params.to_dict()}
    if not isinstance(result, jaxmsm.FitResult):
        risk = result.risk({"a": 0.7, "b": -0.2})
        return found | {"covariance": result.covariance().iloc[0, 1], "value_at_risk": risk.value_at_risk[1]}
    return found | {
        "std_err": result.std_err.fillna(-1).tolist(),
        "last": str(result.returns.index[-1]),
        "volatility": result.conditional_volatility.iloc[-1],
        "value_at_risk": result.risk(x=[0.5] if "news" in result.params else None).value_at_risk[1],
    }


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_a_saved_result_opens_whole_and_survives_saving_again(name, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        first = jaxmsm.load(SAVED / f"{name}.json")
        first.save(tmp_path / "again.json")
        second = jaxmsm.load(tmp_path / "again.json")
    assert {each.category for each in caught} == ({DataWarning} if name == "fit-two-sessions" else set())
    for result in (first, second):
        for key, value in facts(result["b"] if name == "panel" else result).items():
            # The release's tables put a portfolio's VaR 1.4e-4 above the limit of ever finer ones.
            tolerance = 2e-4 if (name, key) == ("portfolio", "value_at_risk") else 1e-7
            assert value == (EXPECTED[name][key] if key == "last" else pytest.approx(EXPECTED[name][key], tolerance)), (
                key
            )


def journal_call(name):
    table = pd.read_csv(SAVED / "journal-inputs.csv", index_col=0, parse_dates=["date", "time"])
    panel, measures = table[list("abcd")], table.filter(like="rv_").set_axis(list("abcd"), axis=1)
    if name == "covariates":
        options = {"preset": "forecast", "realized": measures, "x": table[["news"]], "lags": [2], "cov_type": None}
        return panel, options | {"max_iterations": 3}
    if name == "seasonal":
        options = {"seasonal": True, "fixed": {"gamma_1": "1/T", "b": 4}, "starts": {"m0": 1.4}, "cov_type": "hac"}
        options |= {"prior": {"m0": (1.5, 0.2)}, "zeros": "censor", "tick": 0.01, "max_iterations": 3}
        return panel.set_axis(pd.DatetimeIndex(table.time)), options
    return panel, {}


@pytest.mark.parametrize(
    ("commit", "name"),
    [("616b8f2", "plain"), ("72b71bc", "plain"), ("72b71bc", "covariates"), ("72b71bc", "seasonal")],
)
def test_a_half_finished_journal_resumes(commit, name, tmp_path, monkeypatch):
    """Three of the four series were finished. The fourth is answered with a failure, which needs no compiling."""
    output, source = tmp_path / "fits.json", DATA / f"saved_{commit}" / f"journal-{name}.json"
    shutil.copy(source, output)
    parts = shutil.copytree(f"{source}.parts", f"{output}.parts")
    entries = [json.loads((tmp_path / parts / part).read_text())["fits"][0] for part in os.listdir(parts)]
    asked = []

    def refuse(samples, settings):
        asked.append(len(samples))
        return enumerate(fitting.failure(RuntimeError(), sample.returns, settings) for sample in samples)

    monkeypatch.setattr(fitting, "estimate_locally", refuse)
    panel, options = journal_call(name)
    with warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
        fits = jaxmsm.fit_many(panel, k=3, output=output, **options)
        jaxmsm.fit_many(panel, k=3, output=output, **options)
        jaxmsm.fit_many(panel, k=3, output=output, **options | {"max_iterations": 4})
    assert asked == [1, 1, 4]
    assert os.listdir(tmp_path) == ["fits.json"]
    for entry in entries:
        assert fits[entry["name"]].params.to_dict() == entry["params"]
        np.testing.assert_array_equal(fits[entry["name"]].returns, entry["returns"])


@pytest.mark.parametrize("keyword", ["events", "implied", "variance_x"])
def test_a_journal_without_drivers_does_not_answer_a_run_with_them(keyword, tmp_path, monkeypatch):
    output, (panel, _) = tmp_path / "fits.json", journal_call("plain")
    shutil.copytree(DATA / "saved_72b71bc" / "journal-plain.json.parts", f"{output}.parts")
    failed = RuntimeError()
    monkeypatch.setattr(
        fitting,
        "estimate_locally",
        lambda samples, settings: enumerate(fitting.failure(failed, each.returns, settings) for each in samples),
    )
    driver = panel.index[::50] if keyword == "events" else 20 + panel["a"].abs().fillna(0).rename("fear")
    with warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
        fits = jaxmsm.fit_many(panel, k=3, output=output, **{keyword: driver})
    assert set(fits.to_frame().status) == {"failed"}
