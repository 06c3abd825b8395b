"""The plots put the right numbers in the right places."""

import sys

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import srtm

MEANS = np.array([[1.0, 10], [2, 20], [4, 30], [3, 40]])
LAB = {"values": [5.0, np.nan, 6.0], "start": [0, 1, 2.5], "stop": [2, 3, 4]}


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def estimate():
    return srtm.Gaussian(MEANS, np.tile(np.diag([1.0, 4.0]), (4, 1, 1)))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bars(line):
    """The start, stop and height of each bar of a broken line."""
    points = line.get_xydata().reshape(-1, 3, 2)
    assert np.isnan(points[:, 2, 1]).all()
    return np.column_stack([points[:, 0, 0], points[:, 1, 0], points[:, 0, 1]])


def test_states_lie_in_their_bands_at_the_middles_of_steps(estimate):
    ax = srtm.plot.states(estimate, names=["a", "b"], select="b", level=0.9)
    (line,), (band,) = ax.lines, ax.collections
    assert_array_equal(line.get_xydata(), [[0.5, 10], [1.5, 20], [2.5, 30], [3.5, 40]])
    corners = band.get_paths()[0].vertices
    edges = np.unique(corners[corners[:, 0] == 1.5, 1])
    assert_allclose(edges, stats.norm.interval(0.9, 20, 2))
    assert legend(ax) == ["b"]


def test_an_unidentified_state_leaves_a_gap():
    variances = np.array([np.inf, 1, 1, 1]).reshape(4, 1, 1)
    ax = srtm.plot.states(srtm.Gaussian(MEANS[:, :1], variances))
    assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 2, 4, 3])
    assert np.isfinite(ax.get_ylim()).all()


def test_windows_are_bars_and_single_steps_are_dots():
    sensor = srtm.Samples.regular([7.0, 8.0], 1, channels=[1])
    ax = srtm.plot.samples([srtm.Samples(**LAB), sensor], names=["lab", "sensor"])
    assert_array_equal(bars(ax.lines[0]), [[0, 2, 5], [2.5, 4, 6]])
    assert_array_equal(ax.lines[1].get_xydata(), [[0.5, 7], [1.5, 8]])
    assert legend(ax) == ["lab", "sensor"]


def test_sums_can_be_spread_over_their_windows():
    ax = srtm.plot.samples(srtm.Samples(**LAB), per_step=True, time=[10, 20, 30, 40])
    assert_array_equal(bars(ax.lines[0]), [[10, 30, 2.5], [35, 50, 4]])


def test_plots_stack_on_the_given_axes_in_new_colours(estimate):
    _, ax = plt.subplots()
    assert srtm.plot.states(estimate, ax=ax) is ax
    assert srtm.plot.samples(srtm.Samples(**LAB), ax=ax) is ax
    assert legend(ax) == ["x0", "x1", "y0"]
    assert len({line.get_color() for line in ax.lines}) == 3
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_shown_on_the_local_clock(zone):
    time = pd.date_range("2024-03-14 06:00", periods=4, freq="h", tz=zone)
    ax = srtm.plot.samples(srtm.Samples(**LAB), time=time)
    expected = mdates.date2num(pd.Timestamp("2024-03-14 08:30", tz=zone))
    assert_allclose(bars(ax.lines[0])[1, 0], expected, rtol=0, atol=1e-9)
    ax.figure.canvas.draw()
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert (labels[0], labels[-1]) == ("06:00", "10:00")


def test_innovations_show_the_diagnostics():
    values = np.random.default_rng(0).normal(size=(60, 2))
    values[7, 1], values[3:, 0] = 9, np.nan
    report = srtm.diagnose(values)
    axes = srtm.plot.innovations(report)
    series, lags, quantiles = axes[1]
    assert_array_equal(series.lines[0].get_ydata(), values[:, 1])
    assert_array_equal(series.lines[1].get_xydata(), [[7, 9]])
    heights = [bar.get_height() for bar in lags.containers[0]]
    assert_allclose(heights, report.channels[1].autocorrelation)
    assert_array_equal(quantiles.lines[1].get_ydata(), np.sort(values[:, 1]))
    assert f"{report.channels[1].whiteness:.2g}" in lags.get_title()
    assert "too few values" in axes[0, 1].get_title()
    assert_array_equal(srtm.plot.innovations(report, ax=axes), axes)
    with pytest.raises(ValueError, match="3 axes for each of 2"):
        srtm.plot.innovations(report, ax=series)


YEARLY = np.array([40.0, 48, 44, 52])


def quarterly(low, **options):
    return srtm.disaggregate(low, method="denton-cholette", **options)


@pytest.mark.parametrize(("conversion", "height"), [("sum", 12), ("mean", 48)])
def test_a_disaggregation_lies_beside_its_totals(conversion, height):
    result = quarterly(YEARLY, ratio=4, conversion=conversion)
    series, totals = srtm.plot.disaggregation(result).lines
    assert_array_equal(series.get_ydata(), result.values)
    assert_array_equal(bars(totals)[1], [4, 8, height])


@pytest.mark.parametrize("conversion", ["first", "last"])
def test_point_values_lie_on_the_disaggregated_series(conversion):
    result = quarterly(YEARLY, ratio=4, conversion=conversion)
    series, points = srtm.plot.disaggregation(result).lines
    assert_allclose(np.interp(points.get_xdata(), *series.get_data()), YEARLY)


@pytest.mark.parametrize(
    ("index", "to"),
    [
        (pd.period_range("2020", periods=4, freq="Y"), "Q"),
        (pd.date_range("2020", periods=4, freq="YS"), "QS"),
        (pd.date_range("2020", periods=4, freq="YE"), "QE"),
    ],
)
def test_a_disaggregation_keeps_its_calendar(index, to):
    ax = srtm.plot.disaggregation(quarterly(pd.Series(YEARLY, index), to=to))
    years = mdates.date2num(pd.date_range("2020", periods=5, freq="YS"))
    assert_array_equal(bars(ax.lines[1])[:, :2].T, [years[:-1], years[1:]])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"names": ["a"]}, ValueError, "all 2 states"),
        ({"select": 2}, ValueError, "from 0 to 1"),
        ({"select": "level"}, ValueError, "names among"),
        ({"time": [0, 1, 2]}, ValueError, "each of 4 steps"),
        ({"time": [0, 2, 1, 3]}, ValueError, "must increase"),
        ({"time": list("abcd")}, TypeError, "numbers or dates"),
    ],
)
def test_bad_options_are_named_and_open_no_figure(estimate, options, error, message):
    with pytest.raises(error, match=message):
        srtm.plot.states(estimate, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "hint"),
    [("states", "result.fast"), ("samples", "regular"), ("disaggregation", "disaggregate")],
)
def test_an_array_gets_a_hint(name, hint):
    with pytest.raises(TypeError, match=hint):
        getattr(srtm.plot, name)(MEANS)


def test_missing_matplotlib_gives_the_install_command(estimate, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        srtm.plot.states(estimate)
