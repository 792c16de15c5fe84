"""A warning is a record until it is shown."""

import json
import warnings

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmsm.errors import DataWarning, Message, captured, emit, emit_once_each, warn, with_update

VALUES = st.text() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.dates()


@given(value=VALUES | st.lists(VALUES, max_size=3), series=st.none() | st.text())
def test_any_message_equals_its_saved_copy(value, series):
    message = Message("code", DataWarning, "It is {value}.", value=value).changed(series=series)
    loaded = Message.decode(json.loads(json.dumps(message.encode())))
    assert (loaded, str(loaded), loaded.category) == (message, str(message), DataWarning)


def test_saved_text_is_never_a_template():
    entry = Message("code", None, "", name="a").encode() | {"text": "{name.__class__} {"}
    assert str(Message.decode(entry)) == "{name.__class__} {"


def test_warnings_are_grouped_by_their_code_whatever_their_words():
    messages = [Message(code, DataWarning, "{text}", text=text) for code, text in ("ax", "ay", "bx", "az")]
    with pytest.warns(DataWarning) as caught:
        emit_once_each(message.about(name) for name, message in enumerate(messages))
    assert [str(each.message) for each in caught] == ["0: x Likewise for 2 more.", "2: x"]


def test_each_collector_sees_a_warning_until_one_mutes_it():
    with warnings.catch_warnings(action="error"), captured() as outside, captured(mute=True) as muting:  # noqa: SIM117
        with captured(series="spy") as naming, captured() as inside:
            warn("code", DataWarning, "Late.")
            emit(Message("note", None, "Never raised."))
    assert [list(map(str, each)) for each in (inside, naming, muting, outside)] == [
        ["Late."],
        ["spy: Late."],
        ["spy: Late."],
        [],
    ]


def test_a_daily_job_keeps_its_fits_notes_and_its_latest_warnings():
    kept = (note := Message("note", None, "Of the fit."),)
    for day in pd.date_range("2024-01-01", periods=50):
        raised = [note, Message("same", DataWarning, "Again."), Message("new", DataWarning, "{day}", day=day)]
        kept = with_update(kept, raised, day)
    assert (len(kept), kept[0].update, str(kept[-2])) == (23, None, "In the update to 2024-02-19: Again.")
