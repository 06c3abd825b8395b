"""What a record's tables mean, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plant_tables import assert_same, at, inputs, lab, read, sensors

import srtm

WALK = {"A": 1, "C": 1, "Q": 1, "R": 1, "P0": 1, "l": 1}


def read_purity(table, **options):
    options = {"step": "1h", "channels": ["purity"]} | options
    return srtm.Record.from_frames(table, **options)


def test_windows_points_and_inputs_land_on_the_grid():
    record = read()
    windows, points = record.samples
    assert record.steps == 8
    assert list(record.time) == list(at(*(f"{hour}:00" for hour in range(6, 14))))
    assert (windows.channels, points.channels) == ((0, 2), (1,))
    assert_array_equal(windows.start, [0, 2, 6.25])
    assert_array_equal(windows.stop, [2, 5.5, 8])
    assert_array_equal(windows.values, [[98.25, 1210.5], [97.5, 1208.25], [96.75, np.nan]])
    assert_array_equal([points.start, points.stop], [[0, 1, 3], [1, 2, 4]])
    # The feed is 2 for a quarter of step 1, and 6 for the rest.
    assert_array_equal(record.u.T, [[2, 5, 6, 6, 1, 1, 1, 1], [0.1] * 4 + [0.3] * 4])


def test_origin_is_rounded_down_and_the_last_step_is_whole():
    record = read_purity(lab().iloc[2:], step="45min")
    assert (record.origin, record.steps, record.u) == (at("12:00")[0], 3, None)
    assert_allclose([record.samples[0].start, record.samples[0].stop], [[1 / 3], [8 / 3]])


def test_a_reading_at_the_end_of_the_last_window_gets_its_own_step():
    assert read(sensors=sensors().set_axis(at("06:00", "07:00", "14:00"))).steps == 9


def test_stated_limits_cut_the_inputs_and_hold_the_last_one():
    options = {"inputs": inputs(), "origin": "2024-03-14 08:00"}
    record = read_purity(lab().iloc[1:2], until="2024-03-14 13:30", **options)
    assert_array_equal(record.u[:, 0], [6, 6, 1, 1, 1, 1])


def test_inputs_are_chosen_and_ordered_by_name():
    record = read(inputs=inputs().assign(note="ok"), input_names=["Steam", "feed"])
    assert_array_equal(record.u, read().u[:, ::-1])


def test_rows_lead_back_to_the_table():
    record = read(lab=lab().set_axis(["a", "b", "c"]).iloc[[2, 0, 1]])
    assert list(record.rows[0]) == ["a", "b", "c"]


@pytest.mark.parametrize("dropped", [["start"], ["end"], []])
@pytest.mark.parametrize("convert", [pd.to_timedelta, list])
def test_a_duration_stands_in_for_an_edge(dropped, convert):
    table = lab().assign(ran=convert(["2h", "03:30:00", "105 min"]))
    assert_same(read(lab=table.drop(columns=dropped), duration="ran"), read())


@pytest.mark.parametrize("duration", ["2h", pd.Timedelta(hours=2)])
def test_one_duration_serves_every_row(duration):
    record = read_purity(lab().drop(columns="start"), duration=duration)
    assert_array_equal(record.samples[0].start, [0, 3.5, 6])


def test_long_tables_equal_wide_ones():
    long_lab = lab().melt(["start", "end"], var_name="test").dropna().iloc[::-1]
    long_lab["test"] = long_lab["test"].str.upper()
    long_sensors = sensors().melt(var_name="test", ignore_index=False)
    assert_same(read(lab=long_lab, sensors=long_sensors, channel="test"), read())


def test_replicates_are_all_kept():
    long = lab().iloc[[0, 0]].melt(["start", "end"], var_name="channel").iloc[:3]
    values = read(lab=long).samples[0].values
    assert_array_equal(values, [[98.25, 1210.5], [98.25, np.nan]])


def test_case_tells_channels_apart_when_it_must():
    table = lab().rename(columns={"purity": "Co", "density": "CO"})
    record = read_purity(table, channels=["CO", None, "Co"])
    assert record.samples[0].channels == (0, 2)
    assert_array_equal(record.samples[0].values[0], [1210.5, 98.25])


def test_periods_are_windows():
    months = pd.period_range("2024-01", periods=3, freq="M")
    by_index = read_purity(pd.Series([1.0, 2, 3], months, name="purity"), step="D")
    assert_array_equal(by_index.samples[0].stop, [31, 60, 91])
    table = pd.DataFrame({"start": months, "end": months, "purity": [1.0, 2, 3]})
    assert_same(read_purity(table, step="D"), by_index)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_day_when_the_clocks_change_has_its_true_length(day, hours):
    edges = pd.date_range(day, periods=2, freq="D", tz="Europe/Berlin")
    table = pd.DataFrame({"start": edges[:1], "end": edges[1:], "purity": 1.0})
    record = read_purity(table)
    assert record.steps == hours
    assert list(record.time) == list(pd.date_range(*edges, freq="h", inclusive="left"))
    assert_same(read_purity(table.astype(str)), record)


@pytest.mark.parametrize(
    ("start", "step", "origin"),
    [
        ("2024-03-31 15:00+02:00", "24h", "2024-03-31 00:00+01:00"),
        ("2024-10-27 02:40+02:00", "1h", "2024-10-27 02:00+02:00"),
        ("2024-10-27 02:40+01:00", "1h", "2024-10-27 02:00+01:00"),
    ],
)
def test_origin_is_rounded_on_the_local_clock(start, step, origin):
    time = pd.DatetimeIndex([start]).tz_convert("Europe/Berlin")
    record = read_purity(None, sensors=pd.DataFrame({"purity": 1.0}, time), step=step)
    assert record.origin == pd.Timestamp(origin)


def test_flow_is_split_exactly_inside_a_step_and_variance_replaces_r():
    table = lab().iloc[:2].assign(var=[0.5, 0.25])
    table.loc[0, "end"] = table.loc[1, "start"] = at("07:30")[0]
    flow = pd.Series([2.0, 1.0, 3.0, 0.0], at("05:00", "07:00", "07:30", "09:00"))
    record = read_purity(table, flow=flow, variance="var")
    result = srtm.SequentialIMS().smooth(srtm.DualRateLinearModel(**WALK), record.samples)

    volumes = np.array([[2, 0.5, 0, 0, 0, 0], [0, 1.5, 3, 0, 0, 0]])
    H = volumes / volumes.sum(axis=1, keepdims=True)
    prior = 2 + np.minimum.outer(np.arange(6), np.arange(6))
    weights = np.linalg.solve(H @ prior @ H.T + np.diag([0.5, 0.25]), table["purity"])
    assert_allclose(result.fast.mean[:, 0], prior @ H.T @ weights, rtol=1e-12)


def test_each_channel_has_its_own_variances():
    table = lab().assign(a=[1, 2, 3], b=[4, 5, None]).iloc[::-1]
    record = read(lab=table, variance={"density": "b", "Purity": "a"})
    variance = np.asarray(record.samples[0].variance)
    assert_array_equal(variance.ravel()[:5], [1, 4, 2, 5, 3])


def test_a_dry_window_with_no_value_is_left_out():
    table = lab().assign(purity=[1, 2, None])
    record = read_purity(table, flow=pd.Series([1, 0], at("06:00", "12:00")))
    assert list(record.rows[0]) == [0, 1]


def test_a_lab_table_with_no_rows_yet_leaves_the_sensors():
    record = read(lab=lab().iloc[:0])
    assert [len(samples.values) for samples in record.samples] == [0, 3]


def test_to_frame_gives_means_and_bands_and_carries_on_the_grid():
    means = np.arange(20.0).reshape(10, 2)
    states = srtm.Gaussian(means, np.tile(np.diag([1.0, 4.0]), (10, 1, 1)))
    table = read().to_frame(states, ["a", "b"], level=0.6826894921370859)
    assert list(table) == ["a", "a_low", "a_high", "b", "b_low", "b_high"]
    assert_allclose(table.loc["2024-03-14 15:00"], [18, 17, 19, 19, 17, 21])


def test_repr_counts_the_values():
    assert repr(read()).splitlines() == [
        "Record of 8 steps of 0 days 01:00:00 from 2024-03-14 06:00:00",
        "  purity: 3 values",
        "  density: 2 values",
        "  temperature: 3 values",
        "  inputs: 2",
    ]
