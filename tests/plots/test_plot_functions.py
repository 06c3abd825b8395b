"""The plots put the right numbers in the right places."""

import dataclasses
import io
import sys
import warnings
from xml.etree import ElementTree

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


def test_the_ratios_of_a_disaggregation():
    indicator = np.arange(16.0)
    result = quarterly(YEARLY, indicators=indicator, ratio=4)
    steps, benchmarks = srtm.plot.ratios(result).lines
    assert_allclose(steps.get_ydata(), [np.nan, *(result.values[1:] / indicator[1:])])
    assert_allclose(bars(benchmarks)[1], [4, 8, YEARLY[1] / 22])
    with pytest.raises(ValueError, match="no indicator"):
        srtm.plot.ratios(quarterly(YEARLY, ratio=4))
    with pytest.raises(TypeError, match=r"such as result\['a'\]"):
        srtm.plot.ratios(quarterly(pd.DataFrame({"a": YEARLY, "b": YEARLY}), ratio=4))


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


@pytest.mark.parametrize(("stamp", "first"), [("start", "2025-01-05"), ("end", "2024-12-30")])
def test_weekly_steps_are_drawn_where_stamp_puts_them(stamp, first):
    sundays = pd.DatetimeIndex(pd.date_range("2025-01-05", periods=8, freq="7D").values)
    edges = pd.date_range(first, periods=3, freq="28D")
    low = pd.Series([40.0, 44], pd.IntervalIndex.from_breaks(edges))
    result = srtm.disaggregate(low, pd.Series(9.0, sundays), method="denton-cholette", stamp=stamp)
    totals, days = srtm.plot.disaggregation(result).lines[1], mdates.date2num(edges)
    assert_array_equal(bars(totals)[:, :2].T, [days[:-1], days[1:]])


def test_a_disaggregation_over_intervals_is_drawn_by_their_edges():
    result = quarterly(YEARLY, ratio=2)
    left = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(8) * 10, "D")
    right = left + pd.to_timedelta(np.arange(8) + 2, "D")
    index = pd.IntervalIndex.from_arrays(left, right, closed="left")
    dated = dataclasses.replace(result, values=pd.Series(result.values, index))
    series, totals = srtm.plot.disaggregation(dated).lines
    left, right = mdates.date2num(left), mdates.date2num(right)
    assert_array_equal(series.get_xdata(), (left + right) / 2)
    assert_array_equal(bars(totals)[:, :2].T, [left[::2], right[1::2]])


@pytest.mark.parametrize(
    ("time", "end"),
    [
        (pd.date_range("2023-11", periods=4, freq="MS"), "2024-03-01"),
        (pd.period_range("2023-11", periods=4, freq="M"), "2024-03-01"),
        (pd.date_range("2024-03-05", periods=4, freq="B"), "2024-03-11"),
        (pd.date_range("2024-03-28", periods=4, freq="D", tz="Europe/Berlin"), "2024-03-31 22:00"),
        (pd.date_range("2018-10-31", periods=4, tz="America/Sao_Paulo"), "2018-11-04 03:00"),
    ],
)
def test_the_last_step_ends_where_its_calendar_says(time, end):
    ax = srtm.plot.samples(srtm.Samples(**LAB), time=time)
    assert bars(ax.lines[0])[1, 1] == mdates.date2num(pd.Timestamp(end))


CALENDARS = [
    *(pd.date_range("2024-03-07", periods=6, freq=f) for f in ("MS", "QS", "D", "B", "h", "15min")),
    *(pd.period_range("2024-03-07", periods=6, freq=f) for f in ("M", "Q-MAR", "W", "Y")),
    pd.date_range("2024-03-07", periods=6, freq="h", tz="Asia/Tokyo"),
    pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-05", "2024-03-06", "2024-03-09"]),
]


@pytest.mark.parametrize("is_pandas_first", [True, False])
@pytest.mark.parametrize("time", CALENDARS, ids=lambda time: f"{time.dtype}-{time.freqstr}")
def test_steps_lie_between_the_points_that_pandas_draws(estimate, time, is_pandas_first):
    # pandas warns whenever it joins matplotlib's dates, whoever drew them.
    warnings.simplefilter("error" if is_pandas_first else "ignore", UserWarning)
    _, ax = plt.subplots()
    draws = [
        lambda: pd.Series(1.0, time).plot(ax=ax),
        lambda: srtm.plot.states(estimate, time=time, select=0, ax=ax),
    ]
    order = 1 if is_pandas_first else -1
    for draw in draws[::order]:
        draw()
    theirs, ours = (line.get_xydata()[:, 0] for line in ax.lines[::order])
    assert_allclose(ours, (theirs[:4] + theirs[1:5]) / 2, rtol=0, atol=1e-6)
    left, right = ax.get_xlim()
    assert left <= ours[0] < ours[-1] <= right < left + 2 * np.ptp(theirs)


@pytest.mark.parametrize("is_twin", [False, True])
def test_a_disaggregation_joins_a_shorter_pandas_plot_of_another_frequency(is_twin):
    yearly = pd.Series(YEARLY, pd.date_range("2020", periods=4, freq="YE"))
    ax = yearly[1:3].plot()
    ax = srtm.plot.disaggregation(quarterly(yearly, to="QE"), ax=ax.twinx() if is_twin else ax)
    years = np.arange(2020, 2025) - 1970
    assert_array_equal(bars(ax.lines[-1])[:, :2].T, [years[:-1], years[1:]])
    assert ax.get_xlim() == (years[0], years[-1])


def shown(figure):
    """Each piece of text that is drawn whole, as mathematics is not."""
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    return [text.text for text in ElementTree.XML(file.getvalue()).findall(".//{*}text")]


@pytest.mark.parametrize("parses_math", [True, False])
def test_names_are_shown_as_typed(parses_math):
    names = ["Sales ($) % of GDP ($)", "US$ per A$", "_lab", r"a\$b_{c}^"]
    estimate = srtm.Gaussian(np.eye(4), np.tile(np.eye(4), (4, 1, 1)))
    report = srtm.diagnose(np.random.default_rng(0).normal(size=(20, 1)))
    channel = dataclasses.replace(report.channels[0], name=names[0])
    with plt.rc_context({"text.parse_math": parses_math}):
        ax = srtm.plot.states(estimate, names=names)
        srtm.plot.samples(srtm.Samples.regular(np.eye(4), 2), names=names, ax=ax)
        assert shown(ax.figure)[-8:] == 2 * names
        assert len(ax.legend().get_texts()) == 8
        axes = srtm.plot.innovations(dataclasses.replace(report, channels=(channel,)))
        assert f"innovation of {names[0]}" in shown(axes[0, 0].figure)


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
