"""How `disaggregate` reads dates."""

import gls_oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import srtm

QUARTERS = pd.period_range("2019Q1", periods=8, freq="Q")
MONTHS = pd.period_range("2018-11", periods=29, freq="M")


def series(index, seed=0, name=None):
    values = np.random.default_rng(seed).uniform(1, 2, len(index))
    return pd.Series(values, index=index, name=name)


def by_position():
    low, indicator = series(QUARTERS).to_numpy(), series(MONTHS, 1).to_numpy()
    return srtm.disaggregate(low, indicator, ratio=3, offset=2, rho=0.5)


LABELS = {
    "periods": lambda periods: periods,
    "starts": lambda periods: periods.start_time,
    "ends": lambda periods: periods.end_time.normalize(),
    "last instants": lambda periods: periods.end_time,
    "last working days": lambda periods: periods.asfreq("M").start_time + pd.offsets.BMonthEnd(),
    "zoned": lambda periods: periods.start_time.tz_localize("Europe/Zurich"),
    "seconds": lambda periods: periods.start_time.as_unit("s"),
    "text": lambda periods: periods.strftime("%Y-%m-%d"),
    "date objects": lambda periods: pd.Index(periods.start_time.date),
}


@pytest.mark.parametrize("slow_labels", LABELS)
@pytest.mark.parametrize("fast_labels", ["periods", "starts", "ends", "zoned"])
def test_every_labelling_means_the_same_periods(slow_labels, fast_labels):
    low = series(LABELS[slow_labels](QUARTERS), name="gdp")
    indicator = series(LABELS[fast_labels](MONTHS), 1, name="output")
    result = srtm.disaggregate(low, indicator, rho=0.5)
    assert_allclose(result.values, by_position().values)
    assert result.values.index.equals(indicator.index)
    assert result.std.index.equals(indicator.index)
    assert result.values.name == "gdp"
    assert list(result.stderr.index) == ["intercept", "output"]


def test_frames_unsorted_rows_and_nullable_types():
    low = series(QUARTERS).astype("Float64")
    low[pd.Period("2030Q1")] = pd.NA
    indicators = series(MONTHS, 1).to_frame("output")
    result = srtm.disaggregate(low[::-1].to_frame(), indicators[::-1], rho=0.5)
    assert_allclose(result.values, by_position().values)
    assert result.low.index.equals(QUARTERS)


def test_pandas_objects_without_dates_go_by_position():
    low, indicator = series(range(8)), series(range(100, 129), 1)
    result = srtm.disaggregate(low, indicator, ratio=3, offset=2, rho=0.5)
    assert_allclose(result.values, by_position().values)
    assert result.values.index.equals(indicator.index)


def test_weeks_that_straddle_months_count_in_part():
    low = series(pd.period_range("2024-01", periods=8, freq="M"))
    weekly = series(pd.date_range("2023-12-31", "2024-09-08", freq="W"), 1)
    result = srtm.disaggregate(low, weekly, rho=0.5, conversion="mean", full=False)

    # The first week ends on Sunday 31 December, so January begins with the second.
    edges = 1 + np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31]) / 7
    C = gls_oracle.conversion_matrix(edges[:-1], edges[1:], len(weekly), "mean")
    X = np.column_stack([np.ones(len(weekly)), weekly])
    covariance = gls_oracle.residual_covariance("chow-lin", 0.5, len(weekly))
    expected = gls_oracle.regression(low.to_numpy(), X, C, covariance)
    assert_allclose(result.values, expected.values, rtol=1e-9)
    assert_allclose(result.std**2, expected.var, rtol=1e-9)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)


def dates(start, periods, freq, **keywords):
    return pd.date_range(start, periods=periods, freq=freq, **keywords)


YEARS = dates("2020", 3, "YS")
ZURICH = {"tz": "Europe/Zurich"}
FISCAL_YEARS = pd.period_range("2021", periods=3, freq="Y-JAN")


@pytest.mark.parametrize(
    ("slow", "to", "fast", "widths"),
    [
        (YEARS, "quarterly", dates("2020", 12, "QS"), [4, 4, 4]),
        (YEARS, "QE", dates("2020", 12, "QE"), [4, 4, 4]),
        (dates("2020", 3, "YE"), "Q", dates("2020", 12, "QE"), [4, 4, 4]),
        (dates("2020", 3, "YS-FEB"), "QS-FEB", dates("2020", 12, "QS-FEB"), [4, 4, 4]),
        ([2020, 2021, 2022], "Q", dates("2020", 12, "QS").to_period(), [4, 4, 4]),
        (FISCAL_YEARS, "Q", pd.period_range("2021Q1", "2023Q4", freq="Q-JAN"), [4] * 3),
        (dates("2020", 3, "MS"), "daily", dates("2020", 91, "D"), [31, 29, 31]),
        (dates("2024-01-07", 3, "W"), "D", dates("2024", 21, "D"), [7, 7, 7]),
        (
            dates("2024-03-30", 3, "D", **ZURICH),
            "hourly",
            dates("2024-03-30", 71, "h", **ZURICH),
            [24, 23, 24],
        ),
    ],
)
def test_to_names_the_fast_frequency(slow, to, fast, widths):
    low = series(slow)
    result = srtm.disaggregate(low, to=to, method="denton-cholette")
    assert list(result.values.index) == list(fast)
    assert_array_equal(result.stop - result.start, widths)
    totals = np.add.reduceat(result.values.to_numpy(), np.cumsum([0, *widths[:-1]]))
    assert_allclose(totals, low, rtol=1e-10)
