"""Steps of the local calendar, beside steps of elapsed time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import srtm

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = pd.date_range("2024-03-29", periods=6, freq="D", tz="Europe/Berlin")
# Its clocks skip the midnight of 4 November.
SAO_PAULO = pd.date_range("2018-11-02", periods=6, freq="D").tz_localize(
    "America/Sao_Paulo", nonexistent="shift_forward"
)


def points(times, step, **options):
    sensors = pd.Series(1.0, pd.DatetimeIndex(times), name="x")
    return srtm.Record.from_frames(None, sensors, step=step, channels=["x"], **options)


def windows(labels, step, **options):
    return srtm.Record.from_frames(
        pd.Series(1.0, labels, name="x"), step=step, channels=["x"], **options
    )


def states(steps):
    return srtm.Gaussian(np.arange(float(steps))[:, None], np.ones((steps, 1, 1)))


@pytest.mark.parametrize("days", [BERLIN, SAO_PAULO], ids=["Berlin", "São Paulo"])
@pytest.mark.parametrize("step", ["1D", pd.offsets.Day(), pd.Timedelta(days=1)], ids=repr)
def test_elapsed_days_drift_and_say_so(days, step):
    with pytest.warns(UserWarning, match="24 hours.*step='daily'") as caught:
        record = points(days, step)
    assert caught[0].filename == __file__
    assert_array_equal(record.samples[0].start, [0, 1, 2, 2, 3, 4])
    assert list(record.time) == [days[0] + pd.Timedelta(hours=24 * k) for k in range(5)]
    assert points(days, "24h").time.equals(record.time)


@pytest.mark.parametrize("days", [BERLIN, SAO_PAULO, SAO_PAULO[2:]], ids=lambda days: days[0])
@pytest.mark.parametrize("step", ["daily", pd.DateOffset(days=1)], ids=repr)
def test_local_days_keep_to_the_clock(days, step):
    record = points(days, step)
    assert_array_equal(record.samples[0].start, np.arange(len(days)))
    assert list(record.time) == list(days)


def test_shifts_may_keep_to_the_clock():
    shifts = pd.date_range("2024-03-30 06:00", periods=6, freq="8h").tz_localize("Europe/Berlin")
    with pytest.warns(UserWarning, match=r"DateOffset\(minutes=480\)"):
        points(shifts, "8h", origin=shifts[0])
    assert list(points(shifts, pd.DateOffset(minutes=480), origin=shifts[0]).time) == list(shifts)


@pytest.mark.parametrize(
    ("step", "first", "frequency", "last_step"),
    [
        ("7D", "2024-02-13", "7D", 11),
        ("W", "2024-02-13", "7D", 11),
        ("weekly", "2024-02-12", "7D", 11),
        ("W-FRI", "2024-02-10", "7D", 11),
        ("B", "2024-02-13", "B", 58),
        ("monthly", "2024-02", "MS", 3),
        ("ME", "2024-02", "MS", 3),
        (pd.offsets.MonthBegin(2), "2024-02", "2MS", 1),
        ("quarterly", "2024-01", "QS", 1),
        ("QS-DEC", "2023-12", "QS-DEC", 1),
        ("Y-MAR", "2023-04", "YS-APR", 1),
    ],
    ids=str,
)
def test_steps_by_name(step, first, frequency, last_step):
    record = points(["2024-02-13 10:00", "2024-05-03 10:00"], step)
    assert_array_equal(record.samples[0].start, [0, last_step])
    expected = pd.date_range(first, periods=last_step + 4, freq=frequency)
    assert list(record.time) == list(expected[: last_step + 1])
    assert list(record.to_frame(states(len(expected))).index) == list(expected)
    assert record.origin + record.step == expected[1]


def test_origin_sets_where_calendar_steps_start():
    record = points(["2024-02-13", "2024-03-15 08:00"], "monthly", origin="2024-01-15 09:00")
    assert list(record.time) == list(pd.DatetimeIndex(["2024-01-15 09:00", "2024-02-15 09:00"]))
    for step, origin in [("monthly", "2024-01-31"), ("B", "2024-02-10"), ("QS-JAN", "2024-02")]:
        with pytest.raises(ValueError, match=f"origin={origin}"):
            points(["2024-02-13"], step, origin=origin)


QUARTERS = pd.period_range("2024Q1", periods=3, freq="Q")
QUARTER_LABELS = {
    "periods": QUARTERS,
    "first days": QUARTERS.start_time,
    "last days": QUARTERS.end_time.normalize(),
    "names": QUARTERS.astype(str),
    "intervals": pd.interval_range(QUARTERS.start_time[0], periods=3, freq="QS"),
}


@pytest.mark.parametrize("labels", QUARTER_LABELS.values(), ids=QUARTER_LABELS)
def test_a_lab_reads_periods_as_disaggregate_does(labels):
    (samples,) = windows(labels[[2, 0, 1, 0]], "monthly").samples
    assert_array_equal([samples.start, samples.stop], [[0, 0, 3, 6], [3, 3, 6, 9]])


def test_a_time_of_day_does_not_say_which_edge_it_is():
    with pytest.raises(ValueError, match="start= and end="):
        windows(pd.date_range("2024-01-01 06:00", periods=3, freq="8h"), "1h")


def test_a_column_may_label_the_periods():
    lab = pd.DataFrame({"quarter": QUARTERS.astype(str), "x": 1.0})
    record = srtm.Record.from_frames(lab, step="monthly", channels=["x"])
    assert_array_equal(record.samples[0].stop, [3, 6, 9])


def test_labels_do_not_stand_in_for_edges_that_were_meant():
    days = pd.date_range("2024-01-01", periods=3)
    with pytest.raises(ValueError, match="no column 'from'"):
        windows(days, "1h", start="from", end="to")
    with pytest.raises(ValueError, match="no column 'start'"):
        windows([2001, 2002, 2003], "1D")
    with pytest.raises(ValueError, match="no column 'start'"):
        srtm.Record.from_frames(
            pd.DataFrame({"x": 1.0, "to": days}, days), step="h", channels=["x"]
        )
    with pytest.raises(ValueError, match="2919 lies alone"):
        windows(pd.Index([2015, 2016, 2017, 2919], name="year"), "quarterly")


def test_ends_that_name_the_last_day_draw_a_warning():
    lab = pd.DataFrame({"start": QUARTERS.start_time, "end": QUARTER_LABELS["last days"], "x": 1.0})
    with pytest.warns(UserWarning, match="column 'end', row 0.*give the next date"):
        srtm.Record.from_frames(lab, step="1D", channels=["x"])


def test_inputs_dated_by_last_days_draw_a_warning():
    feed = pd.Series([1.0, 2, 3], QUARTER_LABELS["last days"])
    with pytest.warns(UserWarning, match="last day of each step.*to_period"):
        windows(feed.index, "quarterly", inputs=feed)
    record = windows(feed.index, "quarterly", inputs=feed.to_period("Q"))
    assert_allclose(record.u[:, 0], [1, 2, 3])


def test_calendar_steps_need_one_clock():
    with pytest.raises(ValueError, match="another zone than Europe/Berlin"):
        points(BERLIN, "daily", inputs=pd.Series(1.0, BERLIN.tz_convert("UTC")))
    saved = pd.Series(1.0, BERLIN.astype(str), name="x")
    with pytest.raises(ValueError, match="another offset"):
        srtm.Record.from_frames(None, saved, step="daily", channels=["x"])


def test_an_hour_that_the_clocks_skip_is_no_step():
    assert points(BERLIN[2:4], pd.DateOffset(hours=1)).steps == 24


def test_business_days_hold_over_weekends():
    days = pd.bdate_range("2024-06-03", periods=20)
    for hold in (None, "1D"):
        assert_array_equal(points(days, "B", inputs=pd.Series(1.0, days), hold=hold).u, 1)


def test_periods_take_the_zone_of_the_other_tables():
    sensors = pd.Series(1.0, BERLIN[:1], name="x")
    record = windows(BERLIN.tz_localize(None).to_period("D"), "1h", sensors=sensors)
    assert_array_equal(np.diff(record.samples[0].start), [24, 24, 23, 24, 24])


def test_months_average_inputs_and_weigh_flow_by_volume():
    rate = pd.Series([2.0, 4.0], pd.DatetimeIndex(["2023-01-01", "2023-02-08"]))
    record = windows(pd.period_range("2023Q1", periods=1, freq="Q"), "MS", inputs=rate, flow=rate)
    assert_allclose(record.u[:, 0], [2, 3.5, 4])
    flow = record.samples[0].flow
    assert_allclose(flow / flow[0], np.array([62, 98, 124]) / 62)


def test_weekends_belong_to_no_business_day():
    months = pd.period_range("2024-06", periods=2, freq="M")
    feed = pd.Series([1.0, 9, 3], pd.DatetimeIndex(["2024-06-01", "2024-06-08", "2024-06-10"]))
    record = windows(months, "B", inputs=feed, flow=feed, hold="forever")
    assert_array_equal([record.samples[0].start, record.samples[0].stop], [[0, 20], [20, 43]])
    assert_array_equal(record.u[:, 0], [1] * 5 + [3] * 38)
    assert_array_equal(record.samples[0].flow, record.u[:, 0])
    with pytest.raises(ValueError, match="2024-06-08 00:00:00 lies on days that no step covers"):
        points(feed.index[1:], "B")


def test_first_dates_a_slice():
    record = points(BERLIN, "daily")
    whole = record.to_frame(states(10))
    for part in (slice(4, None), slice(4, 6)):
        found = record.to_frame(states(10)[part], first=4)
        pd.testing.assert_frame_equal(found, whole[part], check_freq=False)
    assert whole.index[-1] == pd.Timestamp("2024-04-07", tz="Europe/Berlin")
    with pytest.raises(ValueError, match="first must be a step"):
        record.to_frame(states(3), first=-3)
