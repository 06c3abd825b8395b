"""`diagnose` finds each kind of misfit, and leaves a right model alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import acf

import srtm


def white(count=400, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def test_statistics_agree_with_statsmodels_and_scipy():
    values = white(6000)
    (channel,) = srtm.diagnose(values, lags=7).channels
    assert_allclose(channel.autocorrelation, acf(values, nlags=7)[1:])
    assert_allclose(channel.whiteness, acorr_ljungbox(values, [7])["lb_pvalue"].item())
    assert_allclose(channel.normality, jarque_bera(values)[1])
    assert_allclose(channel.bias, stats.ttest_1samp(values, 0).pvalue)


def test_a_right_model_is_faulted_at_the_stated_rate():
    reports = [srtm.diagnose(white(120, seed)) for seed in range(500)]
    for test in ("whiteness", "normality", "consistency", "bias"):
        p_values = [report.channels[0].p_values[test] for report in reports]
        assert np.mean(np.less(p_values, 0.05)) == pytest.approx(0.05, abs=0.03)
    assert np.mean([report.passed for report in reports]) == pytest.approx(0.95, abs=0.03)
    has_outliers = [bool(report.channels[0].outliers) for report in reports]
    assert np.mean(has_outliers) == pytest.approx(0.05, abs=0.03)


@pytest.mark.parametrize(
    ("test", "values"),
    [
        ("whiteness", (white(401)[1:] + white(401)[:-1]) / np.sqrt(2)),
        ("normality", np.sign(white())),
        ("consistency", 1.5 * white()),
        ("consistency", 0.7 * white()),
        ("bias", 0.93 * white() + 0.4),
    ],
)
def test_each_fault_fails_its_own_test(test, values):
    report = srtm.diagnose(np.column_stack([white(seed=2), values]))
    assert report.failures == (("y[:, 1]", test),)
    assert "The innovations of y[:, 1]" in str(report)


def test_outliers_keep_their_rows_past_missing_values():
    values = white()
    values[[0, 10, 50, 300]] = 0, np.nan, 6, -9
    report = srtm.diagnose((white(), values))
    assert report.channels[1].outliers == ((300, -9), (50, 6))
    assert report.channels[1].count == 398
    assert "Outliers in y[1][:, 0]: row 300 (-9.0), row 50 (+6.0)." in report.summary()


def test_a_channel_with_too_few_values_is_reported_and_not_tested():
    report = srtm.diagnose((white(), white(3), np.full(5, np.nan)))
    assert report.passed
    assert "y[1][:, 0] has too few values" in report.summary()


def test_a_filter_result_with_a_diffuse_start():
    def level(Q, **prior):
        return srtm.DualRateLinearModel(A=1, C=1, Q=Q, R=1, l=4, **prior)

    _, y = level(1, m0=[1e6], P0=1).simulate(jax.random.key(0), 300)
    right = srtm.diagnose(srtm.SequentialIMKF().filter(level(1, diffuse=True), y))
    wrong = srtm.diagnose(srtm.SequentialIMKF().filter(level(0.05, diffuse=True), y))
    assert right.passed
    assert right.channels[0].count == 299
    assert {"whiteness", "consistency"} <= {test for _, test in wrong.failures}


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (white(7), {}, "at least 8"),
        (np.ones(20), {}, "are all 1"),
        (np.append(white(20), np.inf), {}, "infinite in row 20"),
        (np.ones((2, 20, 1)), {}, "one series at a time"),
        (white(20), {"lags": 20}, "lags=20 needs more"),
        (white(20), {"lags": 0}, "lags must be a positive integer"),
        (white(20), {"significance": 5}, "between 0 and 1"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.diagnose(values, **options)


def test_something_without_innovations_is_refused():
    with pytest.raises(TypeError, match="FilterResult or its innovations; got CSTR"):
        srtm.diagnose(srtm.CSTR(l=2))


def test_a_record_gives_its_channels_and_rows():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=40, freq="h")
    wide = pd.DataFrame({"time": hours, "ash": rng.normal(size=40), "fat": rng.normal(size=40)})
    wide.loc[7, "ash"] = 30
    long = wide.melt("time", var_name="channel").rename(index="S{}".format).iloc[::-1]
    record = srtm.Record.from_frames(None, long, step="1h", channels=["ash", "fat"])
    model = srtm.DualRateLinearModel(A=0, C=[[0], [0]], Q=1, R=np.eye(2), P0=1, l=1)
    filtered = srtm.filter(model, record.samples)

    found = srtm.diagnose(filtered, record=record)
    ash = found.channels[0]
    assert ash.labels[ash.outliers[0].row] == "S7"
    assert "Outliers in ash: row S7 (+30.0, from 2024-01-01 07:00:00)" in found.summary()
    with pytest.raises(ValueError, match=r"all of record\.samples"):
        srtm.diagnose(filtered.innovations[0][:20], record=record)
