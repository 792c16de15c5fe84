"""Results know their units, and ask when their size does not show them."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, correlated_panel, prices_of
from hypothesis import given
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.data.units import evident_units
from jaxmsm.errors import DataWarning, InputError


def scaled(returns, factor, **options):
    return jaxmsm.fit(returns * factor, k=3, fixed=TRUTH | {"sigma": 1.2 * factor}, **options)


@given(size=st.floats(0.04, 0.14), step=st.sampled_from([("B", 1), ("W", 4.83), ("ME", 21)]))
def test_a_size_that_could_be_either_is_never_taken_for_granted(size, step):
    noise = pd.Series(np.random.default_rng(0).normal(size=600), pd.date_range("1970", periods=600, freq=step[0]))
    found = [evident_units(noise * step[1] ** 0.5 * daily) for daily in (size / 10, size, 10 * size)]
    assert found == ["fraction", None, "percent"]


def test_a_money_market_fund_in_percent_is_told_by_its_steady_growth(returns):
    assert (evident_units(returns / 100), evident_units(returns / 100 + 0.01)) == ("fraction", None)


@pytest.mark.parametrize("method", ["risk", "conditional_risk"])
def test_unclear_units_warn_only_where_they_matter_and_the_option_settles_them(returns, method, tmp_path):
    unsure = scaled(returns, 0.05)
    getattr(unsure, method)()
    with pytest.warns(DataWarning, match="units='percent'"):
        getattr(unsure, method)(simple=True)
    scaled(returns[:-3], 0.05, units="percent").update(returns * 0.05).save(tmp_path / "fit.json")
    told = pickle.loads(pickle.dumps(jaxmsm.load(tmp_path / "fit.json")))
    assert (unsure.units, told.units) == (None, "percent")
    np.testing.assert_allclose(
        getattr(told, method)(simple=True).value_at_risk,
        -100 * np.expm1(-getattr(unsure, method)().value_at_risk / 100),
    )


def test_a_quiet_portfolio_asks_and_hands_its_units_to_its_margins():
    panel, options = correlated_panel(300) / 20, {"k": 3, "preset": None, "fixed": TRUTH | {"sigma": 0.06}}
    with pytest.warns(DataWarning, match="quiet asset"):
        jaxmsm.fit_portfolio(panel, **options)
    assert jaxmsm.fit_portfolio(panel, units="percent", **options).margins["a"].units == "percent"
    with pytest.raises(InputError, match="units must be"):
        jaxmsm.fit_portfolio(panel, units="bp", **options)


@pytest.mark.filterwarnings("ignore:.*bad ticks")
@pytest.mark.parametrize("measure_factor", [1, 1e-4])
def test_the_commands_update_a_fit_in_fractions(returns, measure_factor, run, tmp_path):
    close = prices_of(returns)
    reach = np.exp((returns.abs() + 0.01) * np.random.default_rng(0).uniform(0.2, 1, 1500) / 100)
    bars = pd.DataFrame({"High": close * reach, "Low": close / reach, "Close": close})
    bars.iloc[-8:].to_csv(tmp_path / "today.csv")
    measure = jaxmsm.range_variance(bars.High, bars.Low, bars.Close) * measure_factor
    held = TRUTH | {"sigma": 0.012, "xi": 0, "phi": 1, "delta_1": 0, "delta_2": 0, "s": 1}
    early = jaxmsm.fit(returns[:-3] / 100, k=3, fixed=held, realized=measure)
    early.save(tmp_path / "fit.json")
    output = run("forecast fit.json --update today.csv --save fit.json --simple --side short --horizon 1 --json")
    document, expected = json.loads(output.out), early.update(returns / 100, measure).risk(simple=True, side="short")
    assert (document["fit"]["units"], "Warning" in output.err) == ("fraction", False)
    assert document["forecast"][0]["value_at_risk"] == pytest.approx(expected.value_at_risk[1])
    np.testing.assert_allclose(jaxmsm.load("fit.json").realized, measure[1:])


def test_the_commands_ask_for_the_units_of_a_saved_fit_and_keep_the_answer(returns, run, tmp_path):
    scaled(returns, 0.05).save(tmp_path / "quiet.json")
    line = "forecast quiet.json --simple --horizon 1"
    assert "--units" in run(line).err
    assert "Warning" not in run(f"{line} --units percent --save quiet.json").err + run(line).err
    scaled(returns, 0.01).save(tmp_path / "small.json")
    steps = json.loads(run("simulate small.json -n 1500 --json").out)["steps"]
    assert 0.8 < np.std([step["log_return_pct"] for step in steps]) < 1.8


@pytest.mark.parametrize(("factor", "units"), [(1, "percent"), (0.01, "fraction")])
def test_an_older_files_daily_job_learns_its_units_from_the_prices(returns, factor, units, run, tmp_path):
    """Both fits have returns of size 0.012, and the file of version 2 says nothing of their units."""
    percentages = returns * 0.01 / factor
    prices_of(percentages).iloc[-6:].to_csv(tmp_path / "today.csv")
    scaled(returns[:-2], 0.01).save(tmp_path / "fit.json")
    document = json.loads((tmp_path / "fit.json").read_text()) | {"version": 2}
    del document["fits"][0]["units"], document["fits"][0]["openings"]
    (tmp_path / "fit.json").write_text(json.dumps(document))
    assert "does not state its units" in run("forecast fit.json --simple --horizon 1").err
    assert "Warning" not in run("forecast fit.json --update today.csv --save fit.json --simple --horizon 1").err
    assert jaxmsm.load("fit.json").units == units
    np.testing.assert_allclose(jaxmsm.load("fit.json").returns, returns * 0.01, atol=1e-10)


def test_the_reader_asks_about_quiet_daily_returns_but_not_about_ordinary_monthly_ones(returns):
    def read(series, **options):
        return jaxmsm.read_returns(io.StringIO(series.rename("return").to_csv()), **options).iloc[:, 0]

    with pytest.warns(DataWarning, match="--units percent"):
        read(returns / 20)
    monthly = returns[:300].set_axis(pd.date_range("1990", periods=300, freq="ME"))
    np.testing.assert_allclose(read(monthly / 20), 5 * monthly)
    np.testing.assert_allclose(read(returns / 20, units="percent"), returns / 20)
