"""Test files whose titles mislead, or whose shape is unusual. Every input is made here."""

import bz2
import io
import json
import lzma
import pickle
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.errors import DataWarning, InputError

seeds = st.integers(0, 999)


def market(seed=0, days=70):
    rng = np.random.default_rng(seed)
    close = 80 * np.exp(rng.normal(0, 0.015, days).cumsum())
    opening = np.r_[80, close[:-1]] * np.exp(rng.normal(0, 0.004, days))
    high = np.maximum(opening, close) * (1.001 + rng.exponential(0.005, days))
    low = np.minimum(opening, close) * (0.999 - rng.exponential(0.005, days))
    bars = {"Open": opening, "High": high, "Low": low, "Close": close, "Volume": rng.lognormal(13, 0.5, days).round()}
    return pd.DataFrame(bars, pd.bdate_range("2019-02-04", periods=days, name="Date")).round(2)


BARS = market()


def read(content, **options):
    content = content if isinstance(content, str | bytes) else content.to_csv()
    return jaxmsm.read_returns(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def assert_is(frame, prices, dated=True):
    expected = 100 * np.log(prices).diff().iloc[1:]
    assert frame.shape[1] == 1
    np.testing.assert_allclose(frame.iloc[:, 0], expected, atol=1e-9)
    assert not dated or list(frame.index.normalize()) == list(expected.index)


@given(
    seed=seeds,
    title=st.sampled_from(["Total Return", "TOT_RETURN_INDEX", "Rendite Index"]),
    base=st.sampled_from([1, 100]),
)
def test_levels_are_prices_whatever_their_title(seed, title, base):
    index = market(seed).Close / 80 * base
    assert_is(read(index.rename(title)), index)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (market(3, 300).Close / market(3, 300).Close.mean() - 1, "cumulative"),
        (BARS.Close.pct_change().dropna() + 1, "gross"),
        (BARS.Close / 1000, "--kind"),
    ],
)
def test_other_things_titled_return_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        read(values.rename("Return"))


@pytest.mark.slow
@given(seed=seeds)
def test_bookkeeping_is_no_series(seed):
    bars = market(seed)
    days = bars.index
    extras = {
        "Stückzahl": bars.Volume,
        "Money": bars.Volume * bars.Close,
        "When": (days.year + days.day_of_year / 365).round(3),
        "Serial": (days - pd.Timestamp("1899-12-30")).days,
        "Wk": days.isocalendar().week,
        "Gestern": bars.Close.shift(),
    }
    for title, values in extras.items():
        assert_is(read(pd.DataFrame({title: values, "ABC": bars.Close}, days)), bars.Close)


def test_a_panel_keeps_every_real_series(sp500):
    rng = np.random.default_rng(0)
    mean_reverting = 20 * np.exp(pd.Series(rng.normal(0, 0.6, 70)).ewm(alpha=0.1, adjust=False).mean().to_numpy())
    frame = BARS[["Close"]].set_axis(["A"], axis=1).assign(yen=(BARS.Close * 30).round(), vix=mean_reverting)
    frame = frame.assign(cash=100 * 1.0001 ** np.arange(70), twin=frame.A * 1.01, low=frame.A * 0.99)
    assert list(read(frame.rename(columns={"low": "B"}))) == ["A", "yen", "vix", "cash", "twin", "B"]


@given(
    seed=seeds,
    order=st.permutations(range(5)),
    header=st.sampled_from([False, list("qwxyz"), list("абвгд")]),
    step=st.sampled_from([1, -1]),
)
def test_an_untitled_bar_gives_its_close(seed, order, header, step):
    bars = market(seed)
    assert_is(read(bars.iloc[::step, order].to_csv(header=header)), bars.Close)


@pytest.mark.parametrize(
    ("titles", "encoding"),
    [
        ("日期 开盘价 最高价 最低价 收盘价 成交量", "gbk"),
        ("日期 開盤價 最高價 最低價 收盤價 成交量", "big5"),
        ("日付 始値 高値 安値 終値 出来高", "shift-jis"),
        ("일자 시가 고가 저가 종가 거래량", "euc-kr"),
        ("t o h l c v", "ascii"),
        ("Date Open High Low Traded Value", "ascii"),
    ],
)
def test_titles_in_other_scripts_and_shorthands(titles, encoding):
    first, *rest = titles.replace("Traded", "Eod").split()
    frame = read(BARS.rename_axis(first).to_csv(header=rest).encode(encoding))
    assert_is(frame, BARS.Close)
    assert list(frame) == [rest[3]]


@pytest.mark.parametrize(
    ("other", "wanted"),
    [("Last", "Settle"), ("Last Price", "Close Price"), ("pre_close", "close"), ("Rate", "NAV"), ("Value", "Price")],
)
def test_one_asset_is_one_series(other, wanted):
    assert_is(read(pd.DataFrame({other: BARS.Open, wanted: BARS.Close})), BARS.Close)


@pytest.mark.parametrize(
    "columns",
    [
        {"Rate": BARS.Open / 30, "Benchmark": market(1).Close},
        {"Rate": BARS.Open / 30, "Return": market(1).Close.pct_change()},
        {"Close": BARS.Volume, "Volume2": BARS.Close},
        {"Traded": BARS.Volume},
    ],
)
def test_an_ambiguous_column_is_refused(columns):
    with pytest.raises(InputError, match="--column"):
        read(pd.DataFrame(columns))


def test_undated_bars_tell_their_own_order():
    for step in (1, -1):
        assert_is(read(BARS[::step].to_csv(index=False)), BARS.Close, dated=False)


@pytest.mark.parametrize(("factor", "ratio"), [(2, "2-for-1"), (1.5, "3-for-2"), (20, "20-for-1"), (0.1, "1-for-10")])
def test_a_split_is_named_with_its_date(factor, ratio):
    bars = BARS.copy()
    bars.iloc[:40, :4] *= factor
    for frame in (bars, bars[["Close"]], pd.DataFrame({"A": BARS.Open, "B": bars.Close})):
        with pytest.warns(DataWarning, match=f"{ratio} split of '(Close|B)' on 2019-04-01"):
            read(frame)
    assert_is(read(bars.assign(**{"Adj Close": BARS.Close})), BARS.Close)


def test_a_crash_is_no_split():
    for fall in (-22.9, -32, -55, -80):
        assert len(read(BARS.Close * np.exp(fall / 100 * (np.arange(70) >= 40)))) == 69
    halved = BARS.Close / np.where(np.arange(70) >= 40, 2, 1)
    aftershocks = np.exp(np.r_[np.zeros(41), 0.12, -0.05, 0.1, -0.04, np.full(25, 0.07)])
    assert len(read(halved * aftershocks)) == len(read(halved.to_frame().assign(Open=halved.shift()))) == 69


def test_crsp_conventions():
    simple = BARS.Close.pct_change()
    frame = pd.DataFrame({"PERMNO": 1, "PRC": BARS.Close * np.where(np.arange(70) < 30, 3, 1), "RET": simple})
    for code in ("C", -66.0, -99):
        assert_is(read(frame.astype(object).fillna(code)).iloc[1:], BARS.Close)
        assert_is(read(frame.RET.astype(object).fillna(code)).iloc[1:], BARS.Close)
    assert_is(read(frame[["PERMNO"]].assign(PRC=BARS.Close * np.where(np.arange(70) % 9, 1, -1))), BARS.Close)


@pytest.mark.parametrize("second", ["yearly", "same dates", "other titles"])
@pytest.mark.parametrize("gap", ["\nEqual weights\n", "\n"])
def test_only_the_first_of_two_tables_is_read(second, gap, capsys):
    first = BARS.Close.set_axis(BARS.index.strftime("%Y%m%d")).rename_axis(None)
    other = {
        "yearly": first.iloc[:9].set_axis(range(2001, 2010)),
        "same dates": first * 2,
        "other titles": first.rename("X"),
    }
    assert_is(read("Notes on returns, by us\n\n" + first.to_csv() + gap + other[second].to_csv()), BARS.Close)
    assert "second table" in capsys.readouterr().err


def test_pages_of_one_table_are_joined():
    assert_is(read(BARS[:30].to_csv() + "\nPage two\n" + BARS[30:].to_csv()), BARS.Close)
    pages = (BARS.assign(Ticker=name, Close=BARS.Close + n).to_csv() for n, name in enumerate("AB"))
    assert read("\n".join(pages)).shape == (69, 2)


@pytest.mark.parametrize("label", ["Highest", "Average:", "Total", "Mittelwert"])
def test_summary_rows_are_not_data(label):
    named = BARS.Close.reset_index().assign(Name="LOW")[["Name", "Date", "Close"]]
    assert_is(read(named.to_csv(index=False) + f"{label},,91.5\nLowest,,60\n"), BARS.Close)
    assert_is(read(named.Close.to_csv() + f"{label},91.5\n"), BARS.Close, dated=False)


def test_short_headers_mixed_spaces_and_dates_across():
    rows = BARS.to_csv(sep=" ", header=False)
    numbered = BARS.reset_index().set_axis(range(1, 71)).to_csv(sep="\t", index_label=False)
    mixed = "Date Open\tHigh  Low Close\tVolume\n" + rows.replace("1 ", "1\t").replace("2 ", "2 \t ")
    for content in (" ".join(BARS) + "\n" + rows, numbered, mixed, BARS[["Close"]].T.to_csv(), BARS.T.to_csv()):
        assert_is(read(content), BARS.Close)
    with pytest.raises(InputError, match="more cells"):
        read("Päivä,Close\n" + BARS.Close.map("{:.2f}".format).to_csv(header=False).replace(".", ","))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Australia/Sydney", "Europe/Paris", "America/Denver"])
@pytest.mark.parametrize("pattern", [None, "%d/%m/%y %H:%M %z"])
def test_daily_stamps_keep_their_local_date(zone, pattern):
    stamps = (BARS.index + pd.to_timedelta([0] * 69 + [15], "h")).tz_localize(zone)
    assert_is(read(BARS.set_axis(stamps).to_csv(date_format=pattern), date_format=pattern), BARS.Close)


def test_two_digit_years_follow_one_rule():
    old = BARS.Close.set_axis(pd.date_range("1964", periods=70, freq="MS"))
    assert_is(read(old.to_csv(date_format="%d.%m.%y"), date_format="%d.%m.%y"), old)


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(BARS.to_stata), "Stata.*CSV"),
        (saved(BARS.reset_index().to_feather), "Feather"),
        (pickle.dumps(BARS), "pickle"),
        (json.dumps({"prices": [1, 2]}), "JSON.*CSV"),
        (BARS.to_json(orient="values", date_format="iso"), "JSON"),
        (BARS.to_html(), "HTML"),
        (BARS[:0].to_csv(), "header but no rows"),
        (BARS[:0].to_csv(sep=";"), "header but no rows"),
        (BARS[:0].to_parquet(), "header but no rows"),
    ],
    ids=range(9),
)
def test_a_refusal_gives_the_true_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_other_compression_and_nested_parquet_columns():
    nested = BARS.assign(tags=[["a", "b"]] * 70, meta=[{"x": 1}] * 70, raw=b"\0").to_parquet()
    for content in (nested, *(packer.compress(BARS.to_csv().encode()) for packer in (bz2, lzma))):
        assert_is(read(content), BARS.Close)


def workbook(edit, **sheets):
    document = openpyxl.Workbook()
    document.remove(document.active)
    for name, frame in sheets.items():
        page = document.create_sheet(name)
        for row in [list(frame.reset_index()), *frame.reset_index().astype(object).to_numpy().tolist()]:
            page.append(row)
    edit(document)
    return saved(document.save)


def test_the_sheet_with_the_prices_is_read():
    sheets = {"Old": market(1, 99), "Weights": pd.DataFrame({"w": np.linspace(1, 2, 200)}), "Prices": BARS}
    assert_is(read(workbook(lambda document: setattr(document["Old"], "sheet_state", "hidden"), **sheets)), BARS.Close)


@pytest.mark.parametrize(("number_format", "stored"), [("0.00%", 0.01), ('0.00"%"', 1)])
def test_a_cell_shown_as_a_percentage_holds_a_fraction(number_format, stored):
    def show(document):
        for cell in document["A"]["B"]:
            cell.number_format = number_format

    returns = 100 * np.log(BARS.Close).diff().dropna()
    assert_is(read(workbook(show, A=(returns * stored).to_frame("Return %"))), BARS.Close)


def test_formulas_without_values_and_stray_cells():
    content = workbook(lambda document: None, A=BARS.assign(**{"Adj Close": "=E2*1"}))
    with pytest.raises(InputError, match="'Adj Close' holds formulas"):
        read(content)
    assert_is(read(content, column="Close"), BARS.Close)
    assert_is(read(workbook(lambda document: document["A"].cell(300_000, 9000, "note"), A=BARS)), BARS.Close)


def test_known_faulty_files(shared):
    folder = shared / "faults" / "files"
    for row in pd.read_csv(folder / "expected.csv", keep_default_na=False).itertuples():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                frame = jaxmsm.read_returns(folder / row.file, **json.loads(row.options or "{}"))
            except InputError:
                assert "refuse" in row.outcome, row
                continue
        series = frame.iloc[:, 0].dropna()
        assert (row.outcome != "refuse", bool(caught)) == (True, "warn" in row.outcome), row
        assert row.series in (str(frame.shape[1]), "|".join(frame)), row
        expected = [float(x) for x in (row.n_returns, row.first_return, row.last_return)]
        assert [len(series), series.iloc[0], series.iloc[-1]] == pytest.approx(expected, abs=1e-5), row
        assert not row.first_date or list(series.index[[0, -1]].strftime("%F")) == [row.first_date, row.last_date]
