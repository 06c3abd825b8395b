"""A result's totals over other periods, with their textbook standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from criteria_oracle import least, shocks_of
from gls_oracle import conversion_matrix
from numpy.testing import assert_allclose
from scipy import stats

import srtm

RNG = np.random.default_rng(3)
EDGES = np.array([0, 29, 61, 88, 123, 150, 181])
DAYS = pd.date_range("2024-01-14", periods=181)
READS = pd.Series(
    RNG.uniform(200, 400, 6), pd.IntervalIndex.from_breaks(DAYS[0] + pd.to_timedelta(EDGES, "D"))
)
HEATING = pd.Series(RNG.uniform(1, 3, 181), DAYS)
ROWS = conversion_matrix(EDGES[:-1], EDGES[1:], 181, "sum")
MONTH_EDGES = np.array([0, 18, 47, 78, 108, 139, 169, 181])


def dense(method):
    x, low = HEATING.to_numpy(), READS.to_numpy()
    if method == "chow-lin":
        return least(0 * x, x**0, shocks_of(181, 0.9), ROWS, low, np.c_[x**0, x])
    return least(x, x, shocks_of(181, h=1, is_free=True), ROWS, low)


def assert_totals(found, expected, rows):
    assert_allclose(found.values, rows @ expected.values, rtol=1e-9)
    assert_allclose(found.std**2, np.diag(rows @ expected.cov @ rows.T), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("conversion", ["sum", "mean", "last"])
@pytest.mark.parametrize(("method", "rho"), [("denton-cholette", None), ("chow-lin", 0.9)])
def test_meter_reads_become_months(method, rho, conversion):
    result = srtm.disaggregate(READS, HEATING, method=method, rho=rho, full=False)
    found = result.aggregate("monthly", conversion=conversion)
    rows = conversion_matrix(MONTH_EDGES[:-1], MONTH_EDGES[1:], 181, conversion)
    assert_totals(found, dense(method), rows)
    assert list(found.values.index) == list(pd.date_range("2024-01", periods=7, freq="MS"))
    assert_allclose(found.covered, [18 / 31, 1, 1, 1, 1, 1, 12 / 31])
    assert_allclose(found.interval(0.9)[1], found.values + stats.norm.ppf(0.95) * found.std)
    assert "58%" in str(found)


def test_any_windows_may_be_asked_about():
    result, start, stop = (
        srtm.disaggregate(READS, HEATING, rho=0.9, full=False),
        [0, 3.5, 29, 7],
        [181, 70.25, 61, 8],
    )
    found = result.aggregate(start=start, stop=stop)
    assert_totals(found, dense("chow-lin"), conversion_matrix(start, stop, 181, "sum"))
    assert_allclose(result.aggregate(READS.index).values, READS)
    by_period = result.aggregate(pd.period_range("2023-12", "2024-03", freq="M"))
    assert_allclose(by_period.std, result.aggregate("MS").std[:3])
    plain = srtm.disaggregate(READS.to_numpy(), ratio=30, method="denton-cholette")
    assert_allclose(plain.aggregate(start=[30], stop=[90]).values, [READS.iloc[1:3].sum()])


def test_steps_with_stated_edges_and_business_days():
    weeks = pd.Series(1.0, pd.interval_range(DAYS[0], periods=26, freq="7D"))
    found = srtm.disaggregate(READS, weeks, method="denton-cholette").aggregate("MS")
    assert_allclose(found.covered, [18 / 31, 1, 1, 1, 1, 1, 13 / 31])
    monthly = pd.Series([21.0, 22, 25], pd.period_range("2024-01", periods=3, freq="M"))
    result = pickle.loads(
        pickle.dumps(srtm.disaggregate(monthly, to="B", method="denton-cholette"))
    )
    assert_allclose(result.aggregate("MS").values, monthly)


def test_the_hours_of_a_zoned_day_are_those_of_its_clock():
    edges = pd.date_range("2024-03-29 06:00", periods=5, freq="D", tz="Europe/Helsinki")
    hours = np.diff(edges) / pd.Timedelta("1h")
    reads = pd.Series(hours.astype(float), pd.IntervalIndex.from_breaks(edges))
    result = srtm.disaggregate(reads, to="hourly", method="denton-cholette")
    assert_allclose(result.aggregate("daily").values, [18, 24, 23, 24, 6])
    assert_allclose(result.aggregate(pd.period_range("2024-03-31", periods=1)).values, [23])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "Give by"),
        ({"by": "MS", "start": [0], "stop": [1]}, TypeError, "Give by"),
        ({"by": DAYS}, TypeError, "say nothing of lengths"),
        ({"by": 3}, TypeError, "by must name periods"),
        ({"by": "fortnightly"}, ValueError, "by='fortnightly'"),
        ({"by": pd.period_range("2030", periods=2, freq="M")}, ValueError, "No period touches"),
        ({"start": [0, 181], "stop": [5, 190]}, ValueError, "row 1 lies beyond"),
    ],
)
def test_bad_periods(arguments, error, message):
    with pytest.raises(error, match=message):
        srtm.disaggregate(READS, to="daily", method="denton-cholette").aggregate(**arguments)
