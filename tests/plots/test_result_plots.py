"""The plots of a result put the right numbers at the right times."""

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from by_hand import noise
from numpy.testing import assert_allclose

import srtm
from srtm import parts

HOURS = pd.date_range("2024-05-01", periods=25, freq="h")
DAYS = mdates.date2num(HOURS)
MIDDLES = (DAYS[:-1] + DAYS[1:]) / 2
LAB = pd.DataFrame({"start": HOURS[:20:2], "end": HOURS[2:22:2], "co": noise(10)})
SENSORS = pd.DataFrame({"sensor": noise(20, seed=1)}, HOURS[:20])
RECORD = srtm.Record.from_frames(LAB, SENSORS, step="1h", channels=["sensor", "co"])
LEVEL = parts.Level(0.1)
SUMS = {"co": LEVEL, "sensor": 2 * LEVEL + parts.Regression(noise(24), name="heat")}
MODEL = srtm.compose(SUMS, R=np.eye(2), l=2, aggregation="sum")


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def assert_band(ax, estimate, x=MIDDLES):
    assert_allclose(ax.lines[0].get_xydata().T, [x, estimate.mean[:, 0]], 1e-12)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(estimate.interval()))


def test_a_signal_with_the_samples_of_a_record():
    result = srtm.smooth(MODEL, RECORD)
    co, sensor = srtm.plot.signal(result, RECORD)
    for ax, name in (co, "co"), (sensor, "sensor"):
        assert ax.get_ylabel() == name
        assert_band(ax, result.signal[name])
    bars = co.lines[1].get_xydata().reshape(-1, 3, 2)
    assert_allclose(bars[:, :2, 0].T, [DAYS[:20:2], DAYS[2:22:2]], 1e-12)
    assert_allclose(bars[:, 0, 1], LAB.co / 2)
    assert_allclose(sensor.lines[1].get_xydata().T, [MIDDLES[:20], SENSORS.sensor], 1e-12)


@pytest.mark.parametrize(("way", "total"), [("mean", 1), ("sum", 2), ([1, 3], 4)])
def test_an_array_is_drawn_on_the_signals_scale(way, total):
    y = noise(12, 2)
    result = srtm.filter(srtm.compose(SUMS, R=np.eye(2), l=2, aggregation=way), y)
    (ax,) = srtm.plot.signal(result, y, select="co")
    assert_band(ax, result.signal["co"], np.arange(24) + 0.5)
    assert_allclose(ax.lines[1].get_ydata()[::3], y[:, 0] / total)


def test_a_sum_in_continuous_time_is_drawn_on_the_signals_scale():
    model = srtm.ContinuousTimeModel(
        A=0, C=1, Q=0, R=1, dt=0.25, l=2, diffuse=True, aggregation="sum"
    )
    (ax,) = srtm.plot.signal(srtm.smooth(model, np.ones(3)), np.ones(3))
    assert_allclose(ax.lines[0].get_ydata(), 2)
    assert_allclose(ax.lines[1].get_ydata()[::3], 2)


def test_a_decomposition():
    result = srtm.smooth(MODEL, RECORD)
    axes = srtm.plot.decomposition(result, "sensor", time=RECORD)
    expected = {"sensor": result.signal["sensor"], **result.decompose("sensor")}
    assert [ax.get_ylabel() for ax in axes] == ["sensor", "level", "heat"]
    for ax, estimate in zip(axes, expected.values(), strict=True):
        assert_band(ax, estimate)


def test_a_decomposition_draws_a_positive_signal_in_its_own_band():
    model = srtm.Positive(srtm.DualRateLinearModel(A=0.9, C=1, Q=1, R=0.1, P0="stationary", l=2))
    result = srtm.smooth(model, [1.0, np.nan, np.nan, 0.2])
    ax = srtm.plot.decomposition(result)[0]
    assert_band(ax, result.signal, np.arange(8) + 0.5)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() > 0


def test_innovations_against_a_records_times():
    result = srtm.filter(MODEL, RECORD)
    for given in result, srtm.diagnose(result), srtm.diagnose(result, record=RECORD):
        lab, sensor = srtm.plot.innovations(given, record=RECORD)[:, 0]
        assert (lab.get_ylabel(), sensor.get_ylabel()) == (
            "innovation of co",
            "innovation of sensor",
        )
        assert_allclose(lab.lines[0].get_xdata(), DAYS[:20:2], 1e-12)
        assert_allclose(sensor.lines[0].get_ydata()[3:], result.innovations[1][3:, 0])


def test_states_and_samples_take_their_names():
    fast = srtm.smooth(MODEL, RECORD).fast
    ax = srtm.plot.states(fast, time=RECORD, select="heat")
    assert_band(ax, fast["heat"])
    (line,) = srtm.plot.samples(RECORD, select="co").lines
    assert line.get_label() == "co"
    assert_allclose(line.get_xdata()[::3], DAYS[:20:2], 1e-12)


def test_what_cannot_be_drawn_is_refused():
    result = srtm.smooth(MODEL, RECORD)
    with pytest.raises(ValueError, match="Did you mean 'sensor'"):
        srtm.plot.signal(result, select="sensors")
    with pytest.raises(ValueError, match="ax must hold 3 axes"):
        srtm.plot.decomposition(result, "sensor", ax=[])
    with pytest.raises(TypeError, match="from a filter or a smoother"):
        srtm.plot.signal(result.fast)
