"""Dates, times and steps."""

import pandas as pd
import pytest

from opfdist.formats.tables.times import TimeError, parse_times, step_hours


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-13 14:30",
        "2026-01-13T14:30:00.000",
        "2026/1/13 14:30",
        "13.01.2026 14:30",
        "13.1.26, 14:30",
        "13/01/2026 14:30",
        "1/13/2026 2:30 PM",
        "13-Jan-26 14:30",
        "Tuesday, January 13th, 2026 2:30pm",
        "20260113T143000",
        "46035.6041666667",
    ],
)
def test_spellings(text):
    assert parse_times([text])[0] == pd.Timestamp("2026-01-13 14:30")


@pytest.mark.parametrize("text", ["2026-01-13T14:30Z", "2026-01-13 09:30:00 -0500", "1768314600"])
def test_offsets(text):
    assert parse_times([text])[0] == pd.Timestamp("2026-01-13 14:30", tz="UTC")


@pytest.mark.parametrize(
    ("texts", "last"),
    [
        (["01/02/2026 23:00", "02/02/2026 00:00"], "2026-02-02"),
        (["02/01/2026", "02/02/2026", "02/03/2026"], "2026-02-03"),
        (["13/01/2026", "01/02/2026"], "2026-02-01"),
        (["01.02.2026"], "2026-02-01"),
        (["2026-01-13 23:30", "2026-01-13 24:00"], "2026-01-14"),
        (["1/13/2026 11 PM", "1/14/2026 12:00 AM"], "2026-01-14"),
        (["23:30", "0:00"], "2000-01-02"),
    ],
)
def test_the_column_settles_the_reading(texts, last):
    assert parse_times(texts)[-1] == pd.Timestamp(last)


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_a_clock_change_needs_offsets(day):
    local = pd.date_range(day, periods=12, freq="30min", tz="Europe/Berlin")
    assert step_hours(parse_times(local.astype(str).tolist())) == 0.5
    with pytest.raises(TimeError, match="If the clocks changed"):
        step_hours(parse_times(local.tz_localize(None).astype(str).tolist()))


@pytest.mark.parametrize(
    ("texts", "position", "cause"),
    [
        (["01/02/2026 00:00", "01/02/2026 01:00"], 0, "could be 2026-02-01 or 2026-01-02"),
        (["13/01/2026", "01/14/2026"], 1, "another order"),
        (["2026-02-28", "2026-02-30"], 1, "not a date in the calendar"),
        (["2026-01-13 10:00", "2026-01-13 24:30"], 1, "not a time of day"),
        (["2026-01-13 10:00Z", "2026-01-13 11:00"], 1, "UTC offset"),
        (["2026-01-13 10:00 EST"], 0, "not a date and time"),
        (["1", "2"], 0, "not a date and time"),
        (["10:00"], 0, "the only time"),
        (["10:00", "10:30", "10:30", "11:00"], 2, "repeats"),
        (["10:00", "10:30", "11:00", "09:00"], 3, "earlier"),
        (["10:00", "11:30", "12:00", "12:30"], 1, "gap: it comes 90 min after the row above, but the usual step is 30"),
    ],
)
def test_faults_have_their_position(texts, position, cause):
    with pytest.raises(TimeError, match=cause) as error:
        step_hours(parse_times(texts))
    assert error.value.position == position
