import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.data.series import as_series
from jaxmsm.errors import DataWarning, InputError

DATES = pd.bdate_range("2021-01-13", periods=60, name="Date")
PRICES = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 60).cumsum()), DATES, name="Close")
LAYOUTS = {
    ".csv": lambda prices, path: prices.to_csv(path),
    ".CSV.gz": lambda prices, path: prices[::-1].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y"),
    ".txt": lambda prices, path: prices.set_axis(prices.index + pd.Timedelta(hours=16)).to_csv(path, sep="\t"),
    ".parquet": lambda prices, path: prices.tz_localize("Asia/Tokyo").to_frame().to_parquet(path),
}


def returns_of(prices):
    return 100 * np.log(prices).diff().iloc[1:]


@settings(max_examples=10)
@given(
    st.lists(st.tuples(st.sampled_from(list(LAYOUTS)), st.integers(0, 20), st.integers(3, 9)), min_size=1, max_size=3)
)
def test_each_file_keeps_its_own_calendar_and_layout(files):
    with tempfile.TemporaryDirectory() as folder:
        expected = {}
        for position, (ending, start, holiday) in enumerate(files):
            prices = PRICES[start:].drop(DATES[start + 1 :: holiday])
            LAYOUTS[ending](prices, Path(folder, f"BRK.{position}{ending}"))
            expected[f"BRK.{position}"] = returns_of(prices)
        panel = jaxmsm.read_returns(folder, quiet=True)
    assert list(panel) == list(expected)
    for name, returns in expected.items():
        assert as_series(panel[name]).index.equals(returns.index)
        np.testing.assert_allclose(as_series(panel[name]), returns)


def test_a_missing_return_stays_a_step_but_another_files_date_is_none(tmp_path):
    PRICES.to_csv(tmp_path / "a.csv")
    returns_of(PRICES).rename("log return").drop(DATES[9]).mask(lambda x: x.index == DATES[5]).to_csv(
        tmp_path / "b.csv"
    )
    own = as_series(jaxmsm.read_returns([tmp_path / "b.csv", str(tmp_path / "a.csv")], quiet=True)["b"])
    assert (len(own), own.count()) == (58, 57)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("<html>Too many requests</html>", "web page"),
        ("Close\n101\n102\n103", "no dates"),
        ("Date,Close\n2021-01-13,5\n2021-01-14,-1\n2021-01-15,4", "not a positive price"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_is_named_and_the_others_are_read(tmp_path, text, cause):
    PRICES.to_csv(tmp_path / "good.csv")
    if text is not None:
        (tmp_path / "bad.csv").write_text(text)
    with pytest.warns(DataWarning, match=f"bad.csv: .*{cause}"):
        assert list(jaxmsm.read_returns([tmp_path / "bad.csv", tmp_path / "good.csv"], quiet=True)) == ["good"]
    with pytest.raises(InputError, match=f"No file could be read.*{cause}"):
        jaxmsm.read_returns([tmp_path / "bad.csv"])


def test_what_is_no_data_is_passed_over_and_names_choose_files(tmp_path):
    with pytest.raises(InputError, match="holds no files"):
        jaxmsm.read_returns(tmp_path)
    (tmp_path / "old").mkdir()
    for name in (".DS_Store", "README.txt", "~$a.xlsx", "portfolio.json", "risk.html", "old/c.csv"):
        (tmp_path / name).write_text("x")
    for name in "ab":
        pd.DataFrame({"Open": PRICES[::-1].to_numpy(), "Close": PRICES}).to_csv(tmp_path / f"{name}.csv")
    assert list(jaxmsm.read_returns(tmp_path, quiet=True)) == ["a", "b"]
    chosen = jaxmsm.read_returns(tmp_path, column=["b", "Open"], quiet=True)
    np.testing.assert_allclose(chosen, returns_of(PRICES[::-1]).to_numpy()[:, None])

    PRICES.to_csv(tmp_path / "a.txt")
    with pytest.warns(DataWarning, match="Another file also gives a"):
        assert list(jaxmsm.read_returns(tmp_path, quiet=True)) == ["b"]
