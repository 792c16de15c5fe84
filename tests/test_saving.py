import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.io.writing import atomic

VERSION_1 = Path(__file__).parent / "data" / "fit-version-1.json"


def test_a_reloaded_fit_is_identical(fitted, tmp_path):
    original = fitted.update([0.3, np.nan, -1.0])
    original.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json")
    assert loaded.summary() == original.summary()
    for field in ("params", "param_cov", "path", "returns", "conditional_volatility"):
        assert getattr(loaded, field).equals(getattr(original, field)), field
    assert loaded.update([2.0]).forecast(5).variance.equals(original.update([2.0]).forecast(5).variance)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 9),
        pd.date_range("2021-03-13", periods=4, freq="12h", tz="America/New_York", name="when"),
        pd.date_range("2021-03-13 01:02:03.000000004", periods=4, tz="+05:30"),
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.Index(pd.date_range("2020-01-01", periods=4).date),
        pd.Index(list("abcd")),
        pd.Index([1.5, 2.5, 4.0, 8.0]),
    ],
)
def test_labels_survive(index, tmp_path):
    series = pd.Series([0.1, -0.2, np.nan, 0.4], index, name=("Close", 7203))
    jaxmsm.fit(series, k=3, fixed=TRUTH).save(tmp_path / "fit.json")
    pd.testing.assert_series_equal(jaxmsm.load(tmp_path / "fit.json").returns, series)


def test_version_1_still_opens():
    fits = jaxmsm.load(VERSION_1)
    assert fits.to_frame().status.to_dict() == {"=1+1": "converged", "flat": "constant"}
    fit = fits["=1+1"]
    assert list(fit.params.index) == ["m0", "sigma", "b", "gamma_k", "mu", "nu", "lam", "theta"]
    assert (fit.zeros, fit.nobs, f"{fit.returns.index[-1]:%F}") == ("censor", 400, "2001-07-13")
    assert fit.loglikelihood == pytest.approx(-551.497988)
    assert fit.forecast().variance.iloc[0, 0] == pytest.approx(0.61810876)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(version=2), "newer"),
        (lambda d: d.update(version="one"), "damaged"),
        (lambda d: d.pop("format"), "not a saved"),
        (lambda d: d["fits"][0].pop("params"), "damaged: 'params'"),
        (lambda d: d["fits"][0]["params"].update(m0=7), "damaged: m0 must"),
        (lambda d: d["fits"][0]["params"].update(m0=1.1), "damaged.*log-likelihood"),
        (lambda d: d["fits"][0]["returns"].pop(), "damaged"),
        (lambda d: d["fits"][0].update(k=10**9), "damaged"),
        (lambda d: d["fits"][0].update(method="magic"), "damaged"),
        (lambda d: d["fits"][0].update(cov_type="magic"), "damaged"),
        (lambda d: d["fits"][0].update(loglikelihood=None), "damaged"),
        (lambda d: d.update(fits=[]), "damaged"),
    ],
)
def test_damaged_or_newer_files_get_a_clear_error(fitted, damage, cause, tmp_path):
    path = tmp_path / "fit.json"
    fitted.save(path)
    document = json.loads(path.read_text())
    damage(document)
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=cause):
        jaxmsm.load(path)


def test_a_cut_file_gets_a_clear_error(tmp_path):
    (tmp_path / "cut.json").write_bytes(VERSION_1.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        jaxmsm.load(tmp_path / "cut.json")


def test_a_failed_write_loses_nothing(tmp_path):
    def write_half():
        with atomic(tmp_path / "kept") as stream:
            stream.write(b"half")
            raise OSError("disk full")

    (tmp_path / "kept").write_text("whole")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert (os.listdir(tmp_path), (tmp_path / "kept").read_text()) == (["kept"], "whole")
