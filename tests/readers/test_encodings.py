"""Text files read the same in every supported encoding, and binary files are refused."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.errors import InputError

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
# Each has a code page, a title row, and the titles of the date, a column to skip, and the close.
HEADERS = [
    ("cp1252", "Société Générale, données historiques", "Date|Quantité|Clôture"),
    ("cp1252", "Münchener Rück", "Datum|Stück|Schluss (€)"),
    ("cp1252", "Daily prices", "Date|Volume|Close (£)"),
    ("cp1252", "Daily prices", "Date|Volume|Hermès"),
    ("cp1250", "Notowania spółki Żywiec", "Data|Najwyższy|Zamknięcie"),
    ("cp1251", "Котировки акций", "Дата|Объем|Закрытие"),
    ("cp1253", "Ιστορικές τιμές μετοχής", "Ημερομηνία|Όγκος|Κλείσιμο"),
    ("cp1254", "Geçmiş veriler", "Tarih|Hacim|Kapanış"),  # noqa: RUF001
    ("cp1257", "Hinnad", "Kuupäev|Käive|Sulgemine"),
    ("cp932", "株価データ", "日付|出来高|終値"),
    ("gb18030", "历史行情", "日期|成交量|收盘价"),
    ("cp949", "일별 시세", "일자|거래량|종가"),
    ("cp950", "歷史股價", "日期|成交量|收盤價"),
]


def read(content, **options):
    return jaxmsm.read_returns(io.BytesIO(content), quiet=True, **options)


def table(rng, titles, rows=40):
    date, volume, close = titles.split("|")
    columns = {volume: rng.lognormal(13, 0.5, rows).round(), close: 80 * np.exp(rng.normal(0, 0.01, rows).cumsum())}
    frame = pd.DataFrame(columns, pd.bdate_range("1990-01-02", periods=rows, name=date)).round(2)
    return frame.to_csv(sep=str(rng.choice(list(",;\t"))), lineterminator=str(rng.choice(["\n", "\r\n", "\r"])))


@pytest.mark.parametrize(("code_page", "above", "titles"), HEADERS, ids=[header[0] for header in HEADERS])
def test_every_encoding_gives_the_same_returns_and_names(code_page, above, titles):
    rng = np.random.default_rng(0)
    for text in (table(rng, titles), f"{above}\n\n{table(rng, titles)}"):
        expected = read(text.encode(), encoding="utf-8")
        assert list(expected) == titles.split("|")[-1:]
        for encoding in (code_page, *UNICODE):
            pd.testing.assert_frame_equal(read(text.encode(encoding)), expected, obj=encoding)


def test_utf8_is_never_taken_for_a_code_page():
    rng = np.random.default_rng(0)
    words = [word for _, above, _ in HEADERS for word in above.replace(",", "").split()]
    for name in rng.choice(words, 40):
        assert list(read(f"Date,{name}\n2024-01-02,10\n2024-01-03,11".encode(), column=2)) == [name]


@pytest.mark.parametrize("encoding", ["cp1252", *UNICODE])
def test_a_long_file_may_have_its_only_accent_at_the_end(encoding):
    text = table(np.random.default_rng(0), "Date|Volume|Close", 4000) + "Source: Börse\n"
    assert len(read(text.encode(encoding))) == 3999


def test_a_stray_byte_after_a_byte_order_mark_is_named():
    with pytest.raises(InputError, match=r"Row 2 is not in UTF-8.*--encoding"):
        read(b"\xef\xbb\xbfDate,Name,Close\n2024-01-02,Caf\xe9,10\n2024-01-03,Caf\xe9,11")


@pytest.mark.parametrize("size", [64, 1001, 100_000])
def test_binary_files_are_refused(size):
    rng = np.random.default_rng(size)
    rows = b"2024-01-02,10\n" * size
    for content in (b"\1\0" + rng.bytes(size), rng.integers(0, 99, size).tobytes(), b"Date,\0Close\n" + rows):
        with pytest.raises(InputError, match="not a text table"):
            read(content)
