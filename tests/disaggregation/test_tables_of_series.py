"""A table gives each series the result that it would have had alone."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import srtm
import srtm.typing
from srtm._utilities import progress as _progress
from srtm._workflows.disaggregation import batch, growth, residual

RNG = np.random.default_rng(2)
QUARTERS = pd.date_range("2000", periods=58, freq="QS")
NAMES = ["food", "fuel", "rent", "cars", "toys"]
X = pd.DataFrame(50 + RNG.normal(size=(58, 5)).cumsum(0), QUARTERS, NAMES) * [1, 1e9, 1e-9, 1, 1]
LOW = (X * (2 + 0.02 * RNG.normal(size=X.shape).cumsum(0)))[:"2013"].resample("YS").sum()
X.loc[:"2002-04", "fuel"] = X.loc["2012-07":, "rent"] = np.nan
LOW.loc[:"2002", "fuel"] = LOW.loc["2011":, "rent"] = LOW.loc["2005", "cars"] = np.nan
MONTHLY = X["toys"].resample("MS").ffill()


def assert_as_alone(found, name, indicators, **options):
    alone = srtm.disaggregate(LOW[name].dropna().asfreq("YS"), indicators, **options)
    for field in ("values", "std", "residuals"):
        assert_series_equal(
            getattr(found[name], field), getattr(alone, field), rtol=1e-6, atol=0, check_freq=False
        )
    assert found[name].rho == pytest.approx(alone.rho, abs=1e-7)
    assert_allclose(found.values[name].dropna(), found[name].values, rtol=0)
    assert_allclose(found.std[name].dropna(), found[name].std, rtol=0)


@pytest.mark.parametrize("method", srtm.typing.MethodName.__args__)
def test_each_column_takes_the_indicator_of_its_name(method):
    found = srtm.disaggregate(LOW, X.iloc[:, ::-1].assign(spare=1.0), method=method)
    assert list(found) == list(found.values) == NAMES and len(found) == 5
    assert_frame_equal(found.values.isna(), X.isna(), check_freq=False)
    for name in NAMES:
        assert_as_alone(found, name, X[name].dropna(), method=method)


def test_small_jobs_and_batches_change_nothing(monkeypatch):
    whole = srtm.disaggregate(LOW, X)
    monkeypatch.setattr(batch, "_BATCH_SIZE", 2)
    monkeypatch.setattr(residual, "_MAX_STEPS", 150)
    monkeypatch.setattr(residual, "_MAX_SHARING", 1)
    assert_allclose(srtm.disaggregate(LOW, X).values, whole.values, rtol=1e-7)


def test_a_dict_gives_each_its_own_indicators():
    own = {"food": X[["food", "fuel"]], "rent": X["rent"].dropna(), "cars": None}
    low = LOW[list(own)].assign(food=LOW["food"]["2003":])
    found = srtm.disaggregate(low, own, to="quarterly", rho=0.5)
    assert found["food"].names == ("intercept", "food", "fuel")
    alone = srtm.disaggregate(LOW["food"]["2003":], X[["food", "fuel"]].dropna(), rho=0.5)
    assert_allclose(found.values["food"].dropna(), alone.values)
    assert_as_alone(found, "rent", own["rent"], rho=0.5)
    assert_as_alone(found, "cars", None, to="quarterly", rho=0.5)
    assert found.values.index.equals(QUARTERS)


def test_with_no_indicator_each_spans_its_own_totals():
    found = srtm.disaggregate(LOW, to="monthly", method="denton-cholette")
    for name in NAMES:
        assert_as_alone(found, name, None, to="monthly", method="denton-cholette")
    by_position = srtm.disaggregate(LOW.reset_index(drop=True), ratio=12, method="denton-cholette")
    assert_allclose(by_position.values, found.values)


def test_one_column_keeps_its_meaning():
    found = srtm.disaggregate(LOW[["food"]], X[["food", "cars"]], rho=0.5)
    assert found.names == ("intercept", "food", "cars")


def test_pins_and_breaks_go_by_series():
    options = {"method": "denton-cholette", "positive": True}
    fixed = pd.DataFrame({"food": [99.0, np.nan], "fuel": [np.nan, 1e11]}, QUARTERS[[5, 20]])
    found = srtm.disaggregate(
        LOW, X, fixed=fixed, breaks={"fuel": [30], "toys": {8: 50}}, **options
    )
    assert_as_alone(found, "food", X["food"], fixed={5: 99}, **options)
    assert_as_alone(found, "fuel", X["fuel"].dropna(), fixed={10: 1e11}, breaks=[20], **options)
    assert_as_alone(found, "toys", X["toys"], breaks={8: 50}, **options)
    shared = srtm.disaggregate(LOW, X, breaks=["2001Q1", "2014Q2"], **options)
    assert_as_alone(shared, "rent", X["rent"].dropna(), breaks=[4], **options)
    assert_as_alone(shared, "fuel", X["fuel"].dropna(), **options)


def broken_tables():
    low, x = LOW.astype({"toys": object}), X.rename(columns={"cars": "car"})
    low.loc["2004", "toys"], x.loc["2006-04", "food"] = "12,5", np.nan
    return low, x


def test_every_failure_is_named_with_its_cause():
    with pytest.raises(ValueError) as caught:
        srtm.disaggregate(*broken_tables())
    food, cars, toys, cure = str(caught.value).splitlines()
    assert "'food' failed: 'food' has a gap" in food and "2006-04-01" in food
    assert "'cars' failed: indicators has no column 'cars'. Did you mean 'car'?" in cars
    assert "'toys' failed" in toys and "decimal comma" in toys
    assert 'errors="skip"' in cure


def test_the_rest_may_finish():
    with pytest.warns(UserWarning, match="3 of 5 series failed"):
        found = srtm.disaggregate(*broken_tables(), errors="skip")
    assert list(found.failures) == ["food", "cars", "toys"] and list(found) == ["fuel", "rent"]
    assert found.values[list(found.failures)].isna().all(axis=None)
    assert_as_alone(found, "rent", X["rent"].dropna())
    assert "of which 3 failed" in str(found) and "cars: Failed. indicators has no" in str(found)
    assert list(found.aggregate("YS").values) == NAMES
    with pytest.raises(KeyError, match="'food' failed"):
        found["food"]
    with pytest.raises(KeyError, match="Did you mean 'rent'"):
        found["rents"]


def test_a_breakdown_in_a_shared_job_fails_only_its_own_series():
    low = LOW.assign(toys=LOW["toys"] * 1e300)
    with pytest.warns(UserWarning, match="1 of 5"), np.errstate(all="ignore"):
        found = srtm.disaggregate(low, X, errors="skip")
    assert list(found.failures) == ["toys"]
    assert_as_alone(found, "food", X["food"])


@pytest.mark.parametrize(
    ("method", "toys", "cause"),
    [
        ("chow-lin", 1.0, "collinear"),
        ("growth", X["toys"] * np.exp(5 * (-1) ** (np.arange(58) // 4)), "did not settle"),
    ],
    ids=["rank", "iteration"],
)
def test_a_series_that_fails_late_has_its_own_message(method, toys, cause, monkeypatch):
    monkeypatch.setattr(growth, "_MAX_ITERATIONS", 20)  # All 500 would take seconds.
    indicators = X.assign(toys=toys)
    with pytest.raises(ValueError, match=cause) as alone:
        srtm.disaggregate(LOW["toys"], indicators["toys"], method=method)
    with pytest.warns(UserWarning, match="1 of 5"):
        found = srtm.disaggregate(LOW, indicators, method=method, errors="skip")
    assert found.failures == {"toys": str(alone.value)}
    assert_as_alone(found, "food", X["food"], method=method)


def test_the_summary_has_a_row_for_each():
    found = srtm.disaggregate(
        LOW.rename(columns={"toys": "<b>"}), X.rename(columns={"toys": "<b>"})
    )
    table, lines = found.statistics, found.summary().splitlines()
    assert [line.split()[0] for line in lines[2:7]] == list(table.index) == [*NAMES[:4], "<b>"]
    assert list(table["slow"]) == [14, 11, 11, 13, 14]
    assert table.loc["cars", "r_squared"] == found["cars"].r_squared
    assert table.loc["cars", "greatest_ratio"] == found["cars"].ratios.max()
    assert "&lt;b&gt;" in found._repr_html_()


def test_bands_and_totals_are_those_of_each_series():
    found = pickle.loads(pickle.dumps(srtm.disaggregate(LOW, X)))
    (low, high), totals = found.interval(0.9, full=True), found.aggregate("YS-JUL")
    for name in NAMES:
        own = found[name].aggregate("YS-JUL")
        assert_allclose(
            [low[name].dropna(), high[name].dropna()], found[name].interval(0.9, full=True)
        )
        assert_allclose(
            [totals.values[name].dropna(), totals.std[name].dropna()], [own.values, own.std]
        )
    by_row = found.aggregate(start=[12, 52], stop=[16, 56]).values
    assert_allclose(by_row, LOW.loc[["2003", "2013"]])


def test_tables_come_straight_from_files():
    def reread(table, labels):
        return pd.read_csv(io.StringIO(table.set_axis(labels).to_csv()))

    low = reread(LOW, pd.Index(LOW.index.year, name="year"))
    x = reread(X.rename(columns=str.title), QUARTERS.to_period().rename("quarter"))
    assert_allclose(srtm.disaggregate(low, x).values, srtm.disaggregate(LOW, X).values, rtol=1e-6)


def test_a_long_batch_shows_progress(monkeypatch, capsys):
    srtm.disaggregate(LOW, X, rho=0.5)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    srtm.disaggregate(LOW, X, rho=0.5)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("low", "indicators", "options", "message"),
    [
        (LOW.iloc[:, [0, 0]], X, {}, "low has two columns for 'food'"),
        (LOW, X.iloc[:, [0, 0, 1, 2, 3, 4]], {}, "'food' failed: indicators has two columns"),
        (LOW, {"foood": X}, {}, "indicators names 'foood'.*Did you mean 'food'"),
        (LOW, {"food": X["food"]}, {}, "'fuel' failed: indicators has no entry"),
        (LOW.assign(toys=np.nan), X, {}, "'toys' failed: low has too few values"),
        (LOW, X.assign(toys=np.nan), {}, "'toys' failed: No row has a value of 'toys'"),
        (LOW, X.assign(toys=X["toys"][4:]), {}, "'toys' failed.*do not cover.*from 2000-01-01"),
        (LOW, X, {"fixed": {"fuel": {0: 1}}}, "'fuel' failed.*beyond the ends"),
        (
            LOW[["food", "toys"]],
            {"food": X["food"], "toys": None},
            {"ratio": 4},
            "share their steps",
        ),
        (
            LOW[["food", "toys"]],
            {"food": X["food"], "toys": X["toys"].to_period()},
            {},
            "share their",
        ),
        (LOW[["food", "toys"]], {"food": X["food"], "toys": MONTHLY}, {}, "share their steps"),
        (LOW.set_axis(range(5), axis=1), X, {"breaks": {1: 8}}, "a series or a step"),
        (LOW, X.add_prefix("x"), {"errors": "skip"}, "'food' failed"),
    ],
)
def test_bad_tables(low, indicators, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(low, indicators, **options)
