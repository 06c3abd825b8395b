"""`diagnose` on a fleet finds a bad unit and a shared fault, and leaves a right model alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.stattools import pacf

import srtm

MODEL = srtm.DualRateLinearModel(A=0, C=1, Q=0.5, R=0.5, P0=0.5, l=1)  # Its y is white, of size 1.


def white(units=40, seed=0, shortest=20, longest=60):
    rng = np.random.default_rng(seed)
    return {f"u{i}": rng.normal(size=rng.integers(shortest, longest + 1)) for i in range(units)}


def test_each_unit_has_the_report_that_it_has_alone():
    data = white(3)
    report = srtm.diagnose(srtm.filter(MODEL, srtm.Fleet(data)), lags=3)
    assert list(report) == list(data)
    assert report.passed
    for name, y in data.items():
        assert report[name].summary() == srtm.diagnose(srtm.filter(MODEL, y), lags=3).summary()
    joined = np.concatenate(list(data.values()))
    assert_allclose(report.pooled.channels[0].bias, stats.ttest_1samp(joined, 0).pvalue)
    with pytest.raises(KeyError, match="No unit is named 'west'"):
        report["west"]


def test_one_bad_unit_is_named():
    data = white(seed=1)
    data["u7"] = 2 * data["u7"]
    report = srtm.diagnose(data)
    assert report.failures == (("u7", "y[:, 0]", "consistency"),)
    assert not report.passed
    assert "In unit 'u7', the innovations of y[:, 0] have the wrong size" in str(report)


@pytest.mark.parametrize(
    ("test", "fault"),
    [
        ("bias", lambda y: y + 0.1),
        ("consistency", lambda y: 1.08 * y),
        ("whiteness", lambda y: (y[1:] + 0.15 * y[:-1]) / np.hypot(1, 0.15)),
    ],
)
def test_a_small_fault_that_all_share_fails_only_when_pooled(test, fault):
    report = srtm.diagnose({name: fault(y) for name, y in white(60, seed=1).items()})
    assert report.failures == ()
    assert report.pooled.failures == (("y[:, 0]", test),)
    assert not report.passed


def test_whiteness_is_judged_by_the_partial_autocorrelations():
    y = white(1, shortest=50, longest=50)["u0"]
    partial, lags = pacf(y, 10, method="ywm")[1:], np.arange(1, 11)
    monti = stats.chi2.sf(50 * 52 * np.sum(partial**2 / (50 - lags)), 10)
    row = next(line for line in str(srtm.diagnose({"a": y})).splitlines() if line[:2] == "a:")
    assert row.split()[-4] == f"{monti:.3f}"


@pytest.mark.thorough
def test_a_right_model_passes_on_many_short_units():
    reports = [srtm.diagnose(white(200, seed, 30, 60)) for seed in range(60)]
    assert sum(not report.passed for report in reports) <= stats.binom.isf(0.01, 60, 0.05)


def test_short_units_are_only_pooled():
    data = white(2) | {"short": np.array([0.3, -1.0]), "empty": np.full(3, np.nan)}
    data["nine"] = white(1, 1, 9, 9)["u0"]
    report = srtm.diagnose(srtm.filter(MODEL, srtm.Fleet(data)), lags=12)
    assert report.passed
    assert report["empty"].passed
    assert "too few values" in str(report["short"])
    assert "too few values to test 2 units, ['short', 'empty']" in str(report)
    assert report.pooled.channels[0].count == sum(np.isfinite(y).sum() for y in data.values())
    assert not srtm.diagnose({name: 2 * y for name, y in white(40, 0, 3, 5).items()}).passed
    with pytest.raises(ValueError, match="at least 8 innovations"):
        srtm.diagnose(white(2, 0, 3, 3))


def test_a_sensor_that_all_share_is_pooled_once():
    own = white(30, 2, 40, 40)
    common = own.pop("u0")
    report = srtm.diagnose({name: np.column_stack([y, common + y / 9]) for name, y in own.items()})
    assert [channel.count for channel in report.pooled.channels] == [29 * 40, 40]
    assert report.passed
    assert "y[:, 1] move together" in str(report)


def test_the_summary_is_short_and_keeps_names_as_text():
    data = {f"<b>{name}": 3 * y for name, y in white(60).items()}
    report = srtm.diagnose(data)
    assert len(report.summary().splitlines()) < 20
    assert "&lt;b&gt;u" in report._repr_html_()
    assert "<b>u" not in report._repr_html_()


@pytest.fixture(scope="module")
def tanks():
    times = pd.date_range("2025-01-01", periods=30, freq="h")
    levels = np.random.default_rng(0).normal(size=60)
    levels[42] = 9
    table = pd.DataFrame({"tank": np.repeat(["a", "b"], 30), "time": [*times] * 2, "level": levels})
    fleet = srtm.Fleet.from_frames(None, table, unit="tank", step="1h", channels=["level"])
    return fleet, srtm.filter(MODEL, fleet)


def test_the_fleet_leads_from_an_outlier_to_its_row(tanks):
    fleet, results = tanks
    report = srtm.diagnose(results, record=fleet)
    assert "Outliers in b: level: row 42 (+9.0, from 2025-01-01 12:00:00)." in str(report)
    with pytest.raises(TypeError, match="must be the Fleet"):
        srtm.diagnose(results, record=fleet["a"].y)
    with pytest.raises(TypeError, match=r"fleet\[name\].y"):
        srtm.diagnose(results["a"], record=fleet)
    with pytest.raises(TypeError, match="Unit 'a': diagnose takes a FilterResult"):
        srtm.diagnose(srtm.smooth(MODEL, fleet))


def test_a_plot_asks_for_one_unit(tanks):
    fleet, results = tanks
    plot = srtm.plot
    calls = [(plot.samples, fleet), (plot.innovations, srtm.diagnose(results))]
    calls += [
        (f, results) for f in (plot.innovations, plot.signal, plot.decomposition, plot.states)
    ]
    for draw, given in calls:
        with pytest.raises(TypeError, match=r"Pick one, as in \w+\['a'\]"):
            draw(given)
