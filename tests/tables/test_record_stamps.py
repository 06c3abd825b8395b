"""Times written as 24:00, and inputs whose dates end their periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import srtm

pytestmark = pytest.mark.filterwarnings("error")

SUNDAYS = ["2025-01-12", "2025-01-19", "2025-01-26"]


def read(lab, step="daily", **options):
    return srtm.Record.from_frames(lab, step=step, channels=["x"], **options)


def weekly(name, column):
    return pd.DataFrame({name: SUNDAYS, column: [1.0, 2, 3]})


@pytest.mark.parametrize(
    ("end", "zone"),
    [
        ("2024-12-31 24:00", ""),
        ("2024-12-31T24:00:00.000", ""),
        ("20241231T2400", ""),
        ("31 Dec 2024 24:00", ""),
        ("2024-12-31T24:00", "+01:00"),
        ("2024-12-31 24:00", " UTC"),
    ],
)
def test_24_is_the_next_midnight(end, zone):
    starts, ends = ["2024-12-31 08:24", "2024-12-31 16:00"], ["2024-12-31 16:00", end]
    lab = pd.DataFrame({"start": starts, "end": ends}) + zone
    record = read(lab.assign(x=1.0), "1h", until=end + zone)
    assert_array_equal(record.samples[0].stop, [8, 16])
    assert record.steps == 16


def test_nothing_is_later_than_24():
    lab = pd.DataFrame({"start": ["2024-12-31 16:00"], "end": ["2024-12-31 24:30"], "x": 1.0})
    with pytest.raises(ValueError, match="'2024-12-31 24:30' is not a time"):
        read(lab, "1h")


@pytest.mark.parametrize(
    ("name", "stamp"),
    [
        ("week_ending", None),
        ("date", "end"),
        ("date", "inside"),
        ("date", dict.fromkeys(["lab", "inputs", "flow"], "end")),
    ],
)
def test_inputs_and_flow_hold_over_the_weeks_that_they_end(name, stamp):
    held = {"inputs": weekly(name, "feed"), "flow": weekly(name, "rate")}
    record = read(weekly(name, "x"), time=name, stamp=stamp, **held)
    assert record.origin == pd.Timestamp("2025-01-06")
    assert_allclose(record.u[:, 0], np.repeat([1, 2, 3], 7))
    assert_allclose(record.samples[0].flow, np.repeat([1, 2, 3], 7))


def test_one_stamp_for_all_tables_leaves_hourly_inputs_alone():
    feed = pd.Series(np.arange(504.0), pd.date_range("2025-01-06", periods=504, freq="h"))
    assert_allclose(read(weekly("date", "x"), "1h", inputs=feed, stamp="end").u[:, 0], feed)


def test_inputs_named_as_ends_must_fit_a_calendar():
    times = ["2025-01-06 00:00", "2025-01-06 07:00", "2025-01-06 09:00", "2025-01-06 14:30"]
    feed, lab = pd.DataFrame({"end": times, "feed": [1.0, 2, 3, 4]}), weekly("to", "x")
    options = {"inputs": feed, "time": "end", "hold": "forever"}
    with pytest.raises(ValueError, match=r"no calendar.*stamp=\{'inputs': 'start'\}"):
        read(lab, "1h", **options)
    assert_allclose(read(lab, "1h", stamp={"inputs": "start"}, **options).u[6:8, 0], [1, 2])


def test_a_stamp_says_which_edge_of_a_shift_a_time_is():
    lab = pd.Series(1.0, pd.date_range("2025-01-06 14:00", periods=3, freq="8h"), name="x")
    record = read(lab, "1h", stamp="end")
    assert (record.origin, record.steps) == (pd.Timestamp("2025-01-06 06:00"), 24)


def test_a_stamp_does_not_move_stated_edges():
    with pytest.raises(ValueError, match="Leave out stamp="):
        read(weekly("end", "x"), duration="7D", stamp="end")


def test_a_record_s_weeks_read_back_as_starts():
    record = read(weekly("week_ending", "x"), "weekly")
    assert read(pd.Series(1.0, record.time, name="x")).origin == pd.Timestamp("2025-01-06")
