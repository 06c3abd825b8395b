"""Lengths of time: those in text, and how long a value holds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import srtm

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2024-01-01", periods=21, freq="D")


def minutes(duration):
    lab = pd.DataFrame({"start": DAYS[:1], "ran": [duration], "x": 1.0})
    record = srtm.Record.from_frames(lab, step="1min", channels=["x"], duration="ran")
    return record.samples[0].stop[0]


LENGTHS = {
    30: ["PT0.5H", "PT30M", "0.5h", ".5 hours", "30m", "1800 s", "00:30:00"],
    450: ["7.5 h", "7h30min", "7 hrs, 30 mins", "PT7H30M", "7:30:00", "0 days 07:30:00"],
    2160: ["P1.5D", "P1DT12H", "1 day, 12:00:00", "1.5 Days", "36:00:00", np.timedelta64(36, "h")],
    10080: ["P1W", "1W", "1 week"],
}


@pytest.mark.parametrize(("text", "length"), [(t, n) for n, ts in LENGTHS.items() for t in ts])
def test_durations_have_their_true_length(text, length):
    assert minutes(text) == length


@pytest.mark.parametrize(
    "text",
    ["7,5 h", "1,500 min", "1 500 min", "P1M", "P1Y", "P", "1M", "1MS", "7h30", "07:30", "1/2 h",
     "7-8 h", "1.2.3 h", "1e2 min", "8h, -1h", "1 month", "-PT1H"],
)  # fmt: skip
def test_other_durations_are_refused(text):
    with pytest.raises(ValueError, match=r"column 'ran', row 0: .*(Write it like|not positive)"):
        minutes(text)


def read(rates, days=(0, 4), role="flow", **options):
    lab = pd.DataFrame({"start": [DAYS[days[0]]], "end": [DAYS[days[1]]], "x": 1.0})
    options[role] = pd.Series(rates, DAYS[: len(rates)], name="rain")
    return srtm.Record.from_frames(lab, step="1D", channels=["x"], **options)


@pytest.mark.parametrize("role", ["flow", "inputs"])
@pytest.mark.parametrize(
    ("rates", "days", "span"),
    [
        ([10, np.nan, np.nan, 0], (0, 4), "10.0 is held from 2024-01-01 up to 2024-01-04"),
        ([1, 2, 3, 4, 5], (0, 20), "5 is held from 2024-01-05 up to 2024-01-21"),
    ],
)
def test_a_value_held_far_past_its_neighbours(role, rates, days, span):
    with pytest.warns(UserWarning, match=f"{role}, column 'rain'.*{span}.*hold="):
        warned = read(rates, days, role)
    with pytest.raises(ValueError, match=f"{span}, which is longer than hold= allows"):
        read(rates, days, role, hold="2D")
    for hold in ("16D", "forever", {"flow" if role == "flow" else "Rain": "forever"}):
        record = read(rates, days, role, hold=hold)
        assert_array_equal(record.u, warned.u)
        assert_array_equal(record.samples[0].flow, warned.samples[0].flow)


def test_an_outage_does_not_set_its_own_limit():
    flow = pd.Series(1.0, [DAYS[0], DAYS[0] + pd.Timedelta(hours=1), DAYS[19]])
    lab = pd.DataFrame({"start": DAYS[:1], "end": DAYS[19:20], "x": 1.0})
    with pytest.warns(UserWarning, match="held from 2024-01-01 01:00:00 up to 2024-01-20"):
        srtm.Record.from_frames(lab, step="1D", channels=["x"], flow=flow)


def test_a_gap_in_flow_that_no_window_uses_does_not_matter():
    record = read([10, np.nan, np.nan, np.nan, 1, 2], days=(4, 6), hold="1D")
    assert_array_equal(record.samples[0].flow, [1, 2])


def test_a_log_of_changes_has_no_usual_spacing():
    minutes = np.random.default_rng(0).exponential(60, 300).cumsum()
    setpoint = pd.Series(1.0, DAYS[0] + pd.to_timedelta(minutes - minutes[0], "min"))
    sensors = setpoint.rename("x")
    record = srtm.Record.from_frames(None, sensors, setpoint, step="1h", channels=["x"])
    np.testing.assert_allclose(record.u, 1)


def test_hold_names_what_there_is():
    with pytest.raises(ValueError, match=r"hold names 'snow', which is none of \['flow'\]"):
        read([1, 2, 3, 4], hold={"snow": "1D"})
