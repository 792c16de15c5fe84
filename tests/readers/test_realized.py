"""Test the reading of realised measures, from Python and from the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.readers import example_table


@pytest.fixture(scope="module")
def bars():
    return example_table("sp500").iloc[-600:]


def expected(bars):
    before = bars.Close.shift()
    return (np.log(np.maximum(bars.High, before) / np.minimum(bars.Low, before)) ** 2 * 1e4 / np.log(16)).iloc[1:]


def read(table, tmp_path, *arguments, **options):
    table.to_csv(tmp_path / "bars.csv")
    return jaxmsm.read_realized(tmp_path / "bars.csv", *arguments, **options)


def test_ranges_are_labelled_like_the_returns_in_any_layout(bars, tmp_path):
    plain = bars[["Open", "High", "Low", "Close"]]
    layouts = [
        bars,
        plain[::-1],
        plain.set_axis(["Eröffnung", "Hoch", "Tief", "Schluss"], axis=1),
        plain.set_axis(list("abxy"), axis=1),
        pd.concat({"A": plain, "B": 3 * plain}, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1),
        pd.concat([plain.add_prefix("A."), (3 * plain).add_prefix("B.")], axis=1),
        pd.concat([plain.assign(ticker="A"), (3 * plain).assign(ticker="B")]),
    ]
    for layout in layouts:
        found, returns = read(layout, tmp_path), jaxmsm.read_returns(tmp_path / "bars.csv")
        assert (found.index.equals(returns.index), list(found)) == (True, list(returns))
        for name in found:
            np.testing.assert_allclose(found[name], expected(bars))
    np.testing.assert_allclose(jaxmsm.range_variance(bars.High, bars.Low, bars.Close)[1:], expected(bars))


def test_highs_and_lows_are_adjusted_with_the_close(bars, tmp_path):
    split = bars.copy()
    split.iloc[:300, :4] *= 2
    np.testing.assert_allclose(read(split, tmp_path).iloc[:, 0], expected(bars))


def test_faulty_bars_are_left_out_and_counted(bars, tmp_path, capsys):
    faulty = bars.copy()
    high, low = (faulty.columns.get_loc(name) for name in ("High", "Low"))
    faulty.iloc[100, [high, low]] = faulty.iloc[100, [low, high]].to_numpy()
    faulty.iloc[200, [high, low]] = faulty.Close.iloc[200]
    faulty.iloc[300, low], faulty.iloc[500, high] = 0, np.nan
    faulty.iloc[400, low] /= 10
    found = read(faulty, tmp_path).iloc[:, 0]
    assert (np.flatnonzero(found.isna()) + 1).tolist() == [100, 200, 300, 400, 500]
    assert "left out 4 " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("title", "change"),
    [("rv5", lambda v: v), ("RV", lambda v: v / 1e4), ("Realized Vol", lambda v: (252 * v) ** 0.5 / 100)],
)
def test_a_column_comes_in_percent_squared(bars, tmp_path, title, change):
    table = bars[["Close"]].assign(**{title: change(expected(bars))})
    np.testing.assert_allclose(read(table, tmp_path).Close, expected(bars))
    with pytest.raises(InputError, match=r"Row 11, .* negative"):
        read(table.assign(**{title: table[title].mask(np.arange(600) == 9, -1)}), tmp_path)


def test_intraday_prices_are_summed_to_days(tmp_path):
    times = pd.date_range("2021-03-01", periods=24 * 30, freq="h")
    returns = pd.Series(np.random.default_rng(0).normal(0, 0.2, len(times)), times)
    found = read((100 * np.exp(returns.cumsum() / 100)).rename("close").rename_axis("time"), tmp_path).close
    np.testing.assert_allclose(found[1:], (returns.to_numpy().reshape(30, 24) ** 2).sum(1)[1:])
    np.testing.assert_allclose(jaxmsm.realized_variance(returns)[1:], found[1:])


def test_a_file_without_the_measure_says_what_is_missing(bars, tmp_path):
    for measure, cause in (("auto", "No highs and lows"), ("intraday", "several a day"), ("rk", "no measure 'rk'")):
        with pytest.raises(InputError, match=cause):
            read(bars[["Close", "Volume"]], tmp_path, measure)


@pytest.mark.slow
def test_the_command_does_the_whole_job_and_keeps_it_up_to_date(bars, run, tmp_path):
    bars.to_csv(tmp_path / "all.csv")
    bars.iloc[:-2].to_csv(tmp_path / "early.csv")
    bars.iloc[-5:].to_csv(tmp_path / "today.csv")
    returns, measure = jaxmsm.read_returns(tmp_path / "all.csv"), jaxmsm.read_realized(tmp_path / "all.csv")
    result = jaxmsm.fit(returns[:-2], k=3, preset="forecast", realized=measure).update(returns[-2:], realized=measure)
    assert "went unused" not in run("fit early.csv -k 3 --preset forecast --realized range -o state.json").err
    row = json.loads(run("forecast state.json --update today.csv --horizon 1 --json").out)["forecast"][0]
    assert row["value_at_risk"] == pytest.approx(result.risk().value_at_risk[1], rel=1e-4)
    assert run("forecast early.csv -k 3 --horizon 1").err.count("went unused") == 1
    measure.set_axis(["rv"], axis=1).to_csv(tmp_path / "rv.csv")
    (fit,) = json.loads(run("fit early.csv -k 3 --preset forecast --realized rv.csv --json").out)["fits"]
    assert fit["params"] == pytest.approx(result.params.to_dict(), rel=1e-3)


@pytest.mark.parametrize("evidence", ["volume", "aftershocks", None])
def test_a_crash_that_rebounds_is_kept_if_anything_bears_it_out(bars, tmp_path, evidence):
    day, changed = 150, bars.astype(float)
    changed.loc[bars.index[day], "Low"] *= 0.88
    if evidence == "volume":
        changed.loc[bars.index[day], "Volume"] *= 4
    elif evidence == "aftershocks":
        changed.loc[bars.index[day + 1 : day + 4], "Low"] *= 0.97
    found = read(changed, tmp_path).iloc[day - 1, 0]
    assert found == pytest.approx(expected(changed).iloc[day - 1] if evidence else np.nan, nan_ok=True)


@pytest.mark.parametrize("titles", [["AAA", "RV", "7203"], ["AAA_rv", "RV_rv", "7203_rv"], None])
def test_a_table_of_measures_with_a_column_or_a_row_per_ticker(bars, titles, run, tmp_path):
    names, measure = ["AAA", "RV", "7203"], expected(bars)
    wide = pd.DataFrame({name: measure * (1 + n) for n, name in enumerate(names)})
    long = wide.rename_axis(columns="ticker").stack().rename("rv")
    found = read(long / 1e4 if titles is None else wide.set_axis(titles, axis=1), tmp_path)
    np.testing.assert_allclose(found, wide)
    pd.DataFrame(dict.fromkeys(names[::-1], bars.Close)).to_csv(tmp_path / "prices.csv")
    held = "m0=1.5,sigma=1,b=5,gamma_k=0.1,xi=0,phi=1,delta_1=0,delta_2=0,s=1"
    run(f"fit prices.csv -k 3 --fix {held} --realized bars.csv -o fits.json")
    for name, fit in jaxmsm.load("fits.json").items():
        np.testing.assert_allclose(fit.realized, wide[name])


def test_a_table_of_prices_is_no_table_of_measures(bars, tmp_path):
    with pytest.raises(InputError, match="No highs and lows"):
        read(pd.DataFrame({"AAA": bars.Close, "BBB": 3 * bars.Close[::-1].to_numpy()}), tmp_path)
