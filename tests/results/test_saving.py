import datetime as dt
import json
import os

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, TRUTH, evaluated
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.results.saved import VERSION
from jaxmsm.writing import atomic

VERSION_1 = ROOT / "tests" / "data" / "fit-version-1.json"


def test_a_reloaded_fit_is_identical(fitted, tmp_path):
    original = fitted.update([0.3, np.nan, -1.0])
    original.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json")
    assert loaded.summary() == original.summary()
    for field in ("params", "param_cov", "path", "returns", "conditional_volatility"):
        assert getattr(loaded, field).equals(getattr(original, field)), field
    np.testing.assert_allclose(*(each.update([2.0]).forecast(5).variance for each in (loaded, original)), rtol=1e-13)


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


ZONES = st.one_of(
    st.none(),
    st.timezones(),
    st.sampled_from(["Asia/Kolkata", "Europe/London"]).map(dateutil.tz.gettz),
    st.sampled_from([dateutil.tz.tzutc(), dt.UTC, dateutil.tz.tzlocal()]),
    st.builds(dt.timezone, st.integers(-800, 800).map(lambda n: dt.timedelta(minutes=n)), st.text(max_size=4)),
    st.builds(dateutil.tz.tzoffset, st.none() | st.just("CET"), st.integers(-12, 12).map(lambda n: 3600 * n)),
)
FREQUENCIES = [
    *("5min", "7h", "D", "B", "W-WED", "ME", "QS-NOV", "SME", "250ms"),
    pd.offsets.BusinessHour(start="09:30", end="16:30"),
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue", holidays=["2021-03-15", "2021-03-23"]),
    pd.offsets.CustomBusinessHour(start="10:00", holidays=["2021-03-15"]),
    pd.DateOffset(months=1, days=1),
]
NAMES = st.recursive(
    st.none() | st.text() | st.integers() | st.floats(-9, 9) | st.booleans(), lambda x: st.tuples(x, x), max_leaves=3
)
DAYS = pd.date_range("2021-03-12 12:00", periods=4)
INDEXES = st.one_of(
    st.builds(
        lambda zone, freq: pd.date_range(DAYS[0], periods=4, freq=freq, tz=zone), ZONES, st.sampled_from(FREQUENCIES)
    ),
    st.builds(
        lambda zone, unit: DAYS[:3].insert(3, pd.NaT).as_unit(unit).tz_localize(zone),
        ZONES,
        st.sampled_from(["s", "ns"]),
    ),
    st.sampled_from(["h", "D", "W-TUE", "2M", "Q-NOV", "Y-JUN"]).map(
        lambda freq: pd.period_range("1850", periods=4, freq=freq)
    ),
    st.lists(st.text(), min_size=4, max_size=4, unique=True).map(pd.Index),
    st.lists(st.integers(-(2**62), 2**62), min_size=4, max_size=4, unique=True).map(sorted).map(pd.Index),
    st.sampled_from(
        [DAYS - DAYS[0], pd.Index([*DAYS.date[:3], None]), pd.MultiIndex.from_product([["A"], DAYS], names=["a", "b"])]
    ),
)


@pytest.mark.slow
@settings(max_examples=150)
@given(index=INDEXES, name=NAMES, label=st.none() | st.text())
def test_whatever_is_saved_loads(index, name, label, tmp_path):
    original = evaluated(
        pd.Series([0.1, -0.2, np.nan, 0.4], index.rename(label) if index.nlevels == 1 else index, name=name)
    )
    original.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json")
    # The next label shows that the frequency survived too.
    for before, after in ((original, loaded), (original.update(0.5), loaded.update(0.5))):
        assert (after.name, after.returns.index.names) == (name, before.returns.index.names)
        assert list(map(str, after.returns.index)) == list(map(str, before.returns.index))
        np.testing.assert_array_equal(after.returns, before.returns)


def test_version_1_opens_whatever_it_made_of_an_index():
    with pytest.warns(jaxmsm.errors.DataWarning) as caught:
        fits = jaxmsm.load(VERSION_1.with_name("fit-version-1-indexes.json"))
    assert sorted(str(each.message)[:24] for each in caught) == ["'backwards': Its dates a", "The saved time zone 'BRT"]
    assert {name: str(fit.returns.index[-1]) for name, fit in fits.items()} == {
        "tzutc": "2020-01-08 00:00:00+00:00",
        "tzoffset": "2020-01-08 00:00:00+02:00",
        "named": "2020-01-08 03:00:00+00:00",
        "hours": "2020-01-07 10:00:00",
        "weeks": "2020-01-20/2020-01-26",
        "dates": "2020-01-08",
        "NaT": "NaT",
        "backwards": "2020-01-06",
    }


def test_version_1_still_opens():
    fits = jaxmsm.load(VERSION_1)
    assert fits.to_frame().status.to_dict() == {"=1+1": "converged", "flat": "constant"}
    fit = fits["=1+1"]
    assert list(fit.params.index) == ["m0", "sigma", "b", "gamma_k", "mu", "nu", "lam", "theta"]
    assert (fit.zeros, fit.nobs, f"{fit.returns.index[-1]:%F}") == ("censor", 400, "2001-07-13")
    assert fit.loglikelihood == pytest.approx(-551.497988)
    assert fit.forecast().variance.iloc[0, 0] == pytest.approx(0.61810876)


def test_version_2_still_opens():
    """The fit has a prior, a measure, a time of day, a lag and a regressor."""
    fit = jaxmsm.load(VERSION_1.with_name("fit-version-2.json"))
    assert {"ar_1", "news", "skew", "xi"} <= set(fit.params.index)
    assert str(fit.returns.index[-1]) == "2021-06-18 13:00:00-04:00"
    assert (fit.loglikelihood, fit.conditional_volatility.iloc[-1]) == pytest.approx((-632.803512, 0.7789875))


@pytest.mark.parametrize(
    ("kind", "loglikelihood", "covariance"), [("pair", -521.231607, 0.336057), ("portfolio", -525.777483, 0.495708)]
)
def test_version_2_of_several_assets_still_opens(kind, loglikelihood, covariance):
    fit = jaxmsm.load(VERSION_1.with_name(f"fit-version-2-{kind}.json"))
    assert (fit.loglikelihood, fit.covariance().loc["A", "B"]) == pytest.approx((loglikelihood, covariance), abs=1e-5)


def test_version_3_still_opens():
    """The portfolio has weights, cash, margins with two sessions a day, and units that its size does not show."""
    portfolio = jaxmsm.load(VERSION_1.with_name("portfolio-version-3.json"))
    assert (portfolio.weights.to_dict(), portfolio.margins["A"].units) == (
        {"A": 0.5, "B": -0.25, "cash": 0.75},
        "percent",
    )
    assert (portfolio.loglikelihood, portfolio.risk(portfolio.weights).value_at_risk[1]) == pytest.approx(
        (565.14951, 0.0636069), rel=1e-5
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.update(version=VERSION + 1), "newer"),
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
