"""Bad input to `disaggregate` gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

import srtm

RNG = np.random.default_rng(0)
LOW, X = RNG.uniform(1, 2, 6), RNG.uniform(1, 2, 24)
YEARLY = pd.Series(LOW, pd.date_range("2020", periods=6, freq="YS"))
QUARTERLY = pd.Series(X, pd.date_range("2020", periods=24, freq="QS"), name="exports")
DENTON = {"method": "denton-cholette"}


def with_entry(array, row, value):
    return np.where(np.arange(len(array)) == row, value, array)


@pytest.mark.parametrize(
    ("low", "indicators", "options", "message"),
    [
        (LOW, np.c_[X, 2 * X], {}, "collinear.*'indicator 1' follows.*'indicator 0'"),
        (LOW, np.full(24, 3.0), {}, "collinear.*from 'intercept'"),
        (LOW, np.tile([1.0, 2, 3, 4], 6), {}, "collinear.*from 'intercept'"),
        (LOW, np.tile([0.1, 0.2, -0.3, 0], 6), {}, "aggregates to zero"),
        (LOW[:3], X, {}, "too few values: 3, where it takes 4"),
        (LOW[:2], X, {"rho": 0.5}, "too few values: 2, where it takes 3"),
        ([], None, {}, "too few values"),
        (LOW * np.nan, X, {}, "too few values"),
        (LOW, with_entry(X, 5, np.nan), {}, "'indicator 0' has a gap.*row 5"),
        (LOW, with_entry(X, 5, np.inf), {}, "inf at row 5"),
        (with_entry(LOW, 2, np.inf), X, {}, "low is infinite at row 2"),
        (np.c_[LOW, LOW], X, {}, r"one series; got shape \(6, 2\)"),
        (LOW, X[:-1], {}, "covers 24 fast steps.*only 23 rows"),
        (LOW, X, {"ratio": None}, "Give ratio="),
        (LOW, X, {"ratio": 0}, "ratio must be at least 1"),
        (LOW, X, {"offset": -1}, "offset must be at least 0"),
        (LOW, None, {"to": "monthly"}, "to= needs low as a pandas Series"),
        (LOW, X, {"method": "chowlin"}, "method must be one of 'chow-lin'"),
        (LOW, X, {"conversion": "median"}, "conversion must be one of"),
        (LOW, X, {"rho": 1}, "strictly between -1 and 1"),
        (LOW, X, {"rho": np.nan}, "strictly between -1 and 1"),
        (LOW, X, {"rho": 0.5, "method": "fernandez"}, "'fernandez' has no rho"),
        (LOW, X, {"h": 2}, "belong to 'denton-cholette'"),
        (LOW, X, {"h": 3, **DENTON}, "h must be one of 0, 1, 2"),
        (LOW, np.c_[X, X**2], DENTON, "at most one indicator"),
        (LOW, X * (np.arange(24) // 4 != 1), DENTON, "at row 1.*indicator of zero.*additive"),
    ],
)
def test_bad_arrays(low, indicators, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(low, indicators, **{"ratio": 4, **options})


@pytest.mark.parametrize(
    ("low", "options", "message"),
    [
        (["a", "b"], {"ratio": 4}, "low must be a rectangular array of real numbers"),
        (LOW + 1j, {"ratio": 4}, "low must be a rectangular array of real numbers"),
        (LOW, {"ratio": 2.5}, "ratio must be an integer"),
        (LOW, {"ratio": 4, "rho": "high"}, "rho must be a number"),
        (YEARLY, {"to": 4}, "to must name a frequency"),
    ],
)
def test_wrong_types(low, options, message):
    with pytest.raises(TypeError, match=message):
        srtm.disaggregate(low, **options)


@pytest.mark.parametrize(
    ("low", "indicators", "options", "message"),
    [
        (YEARLY, QUARTERLY.drop("2021-04-01"), {}, "gap.*up to 2021-04-01"),
        (YEARLY, QUARTERLY.shift(1), {}, "'exports' has a gap.*2020-01-01"),
        (YEARLY, QUARTERLY[1:], {}, "do not cover.*from 2020-01-01 up to 2021-01-01"),
        (YEARLY, QUARTERLY[:-1], {}, "do not cover.*from 2025-01-01"),
        (YEARLY, QUARTERLY.iloc[[0, *range(24)]], {}, "two rows for 2020-01-01"),
        (QUARTERLY, YEARLY, {}, "must be shorter"),
        (YEARLY, None, {"to": "yearly"}, "must be shorter"),
        (YEARLY, None, {"to": "fortnightly"}, "is no frequency"),
        (YEARLY, QUARTERLY, {"to": "monthly"}, "Leave out to="),
        (YEARLY, QUARTERLY, {"ratio": 3}, "contradicts the dates"),
        (YEARLY, QUARTERLY, {"offset": 4}, "contradicts the dates"),
        (YEARLY, pd.Series(X), {}, "indicators holds no dates"),
        (YEARLY.shift(14, freq="D"), QUARTERLY, {}, "could each start a period"),
        (YEARLY.set_axis(YEARLY.index.strftime("%d/%m/%Y")), QUARTERLY, {}, "not ISO"),
        (YEARLY, pd.DataFrame({"date;x": ["2020-01-01;1.5"]}), {}, "with sep=';'"),
        (YEARLY[:1], QUARTERLY, {}, "too few"),
    ],
)
def test_bad_calendars(low, indicators, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(low, indicators, **options)
