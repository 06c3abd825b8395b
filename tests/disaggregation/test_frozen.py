"""`frozen=` in `disaggregate` and `reconcile`, against the dense minimum of each criterion."""

import io

import numpy as np
import pandas as pd
import pytest
import test_benchmarking_methods as one
import test_reconcile as table
from criteria_oracle import growth_preserved, least, reconciled, shocks_of
from numpy.testing import assert_allclose, assert_array_equal
from test_benchmarking_methods import LOW, MODELS, PLACE, SPIKY, STEPS, SUMS, X

import srtm

QUARTERS = pd.period_range("2020Q1", periods=8, freq="Q")
FLAT = pd.Series(100.0, QUARTERS, name="i")
YEARS = pd.period_range("2020", periods=2, freq="Y")
LINKED = [100, 100, 100, 100, 105.3, 109.3, 112.0, 113.3]
HISTORY = np.round(1.25 * X[:16], 1)  # Three years and a half, which meet none of their totals.
DENTON = {"method": "denton-cholette"}


def rows_with(pins, low=LOW):
    """The totals that keep a free step, and then the pinned values."""
    is_kept = np.delete(SUMS, list(pins), axis=1).any(1)
    return np.r_[SUMS[is_kept], np.eye(STEPS)[list(pins)]], np.r_[low[is_kept], [*pins.values()]]


def test_reconcile_links_on_where_fixed_values_leave_a_step():
    low = pd.Series([440.0], YEARS[1:], name="i")
    assert_allclose(srtm.reconcile(FLAT, low, fixed={"i": FLAT[:4]}).values["i"][4:], 110)
    assert_allclose(srtm.reconcile(FLAT, low, frozen=FLAT[:4]).values["i"], LINKED, atol=0.05)


def test_a_rounded_history_stays_and_the_summary_says_that_its_total_differs():
    found = srtm.disaggregate([400.1, 440], FLAT.to_numpy(), ratio=4, frozen=[100] * 4, **DENTON)
    assert_allclose(found.values, LINKED, atol=0.05)
    assert_array_equal(found.values[:4], 100)
    assert "low is not imposed, and differs in 1 of its rows: most at row 0, by 0.1." in str(found)


@pytest.mark.parametrize("name", MODELS)
def test_each_method_minimises_its_criterion_given_the_history(name):
    _, base, scale, D, design = MODELS[name]
    found, plain = one.run(name, frozen=HISTORY), one.run(name)
    expected = least(base, scale, D, *rows_with(dict(enumerate(HISTORY))), design)
    assert_allclose(found.values, expected.values, rtol=1e-9)
    assert_array_equal(found.values[:16], HISTORY)
    assert_array_equal(found.std, np.r_[np.zeros(16), plain.std[16:]])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "chow-lin"},
        {"method": "litterman", "breaks": [9, 25]},
        {"method": "dynamic", "fixed": {7: 60.0, 17: 70.0}},
        {"method": "cholette-dagum", "bias": "ratio", "rho": "reml", "fixed": {15: 60.0}},
        {"method": "cholette-dagum", "low_alterability": 5, "alterability": 1 + np.arange(45) % 3},
        {"method": "growth", "conversion": "mean", "breaks": {16: 9}},
        {"method": "fernandez", "conversion": "last"},
        {"method": "denton-cholette", "positive": True, "low": SPIKY},
    ],
)
def test_freezing_the_start_of_a_run_reproduces_it(options):
    options = {"low": LOW, "indicators": X} | PLACE | options
    first = srtm.disaggregate(**options)
    again = srtm.disaggregate(**options, frozen=first.values[:16])
    assert_allclose(again.values, first.values, rtol=1e-8, atol=1e-9)
    assert_allclose(again.std[16:], first.std[16:])
    assert (again.rho, again.bias, again.notes) == (first.rho, first.bias, first.notes)


def test_with_pins_a_break_and_bounds():
    """The history has a negative value, and it and a pin take up the whole of one period."""
    history, fixed = np.r_[3, 3, 7, 8, 7, 8, 0.1, 0.1, 0.1], {9: 0.2, 11: 9.0}
    options = DENTON | PLACE | {"fixed": fixed, "breaks": [20], "positive": True}
    found = srtm.disaggregate(SPIKY, X, frozen=np.r_[-1, history[1:]], **options)
    D = np.delete(shocks_of(STEPS, h=1, is_free=True), 19, axis=0)
    rows, totals = rows_with(dict(enumerate(history)) | fixed, SPIKY)
    expected = least(X, X, D, rows, totals, is_positive=True).values
    assert_allclose(found.values, np.r_[-1, expected[1:]], atol=1e-8)
    assert "most at row 1, by -0.2." in str(found) and "negative" not in str(found)


@pytest.mark.thorough
def test_growth_rates_link_on():
    found = srtm.disaggregate(LOW, X, method="growth", frozen=HISTORY, **PLACE)
    start = one.run("denton-cholette", frozen=HISTORY).values
    expected = growth_preserved(start, X, rows_with(dict(enumerate(HISTORY)))[0], "forward")
    assert_allclose(found.values, expected, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("conversion", ["sum", "mean", "last"])
def test_the_history_gives_its_totals_if_low_has_too_few(conversion):
    whole = srtm.disaggregate(LOW, X, conversion=conversion, **PLACE)
    late = PLACE | {"offset": 34, "conversion": conversion}
    found = srtm.disaggregate(LOW[8:], X, frozen=whole.values[:34], **late)
    assert_allclose(found.values, whole.values, rtol=1e-7)
    assert_allclose(found.std[34:], whole.std[34:], rtol=1e-6, atol=1e-6)
    bands = (np.array(one.interval(full=True))[:, 34:] for one in (found, whole))
    assert_allclose(*bands, rtol=1e-6)
    assert "frozen gave 8 more" in str(found) and len(found.low) == 2


def test_a_history_stays_where_the_indicator_is_zero():
    indicator = np.r_[0, 0, 0, 0, 100, 100, 100, 100, 100, 100, 100, 100]
    history = [1, 2, 3, 4, 100, 100, 100, 100]
    found = srtm.disaggregate([10, 400, 440], indicator, ratio=4, frozen=history, **DENTON)
    assert_allclose(found.values, [1, 2, 3, 4, *LINKED], atol=0.05)


EARLIER = pd.Series(100.0, pd.period_range("2018Q3", "2020Q4", freq="Q"), name="published")
ENDS = EARLIER.set_axis(EARLIER.index.to_timestamp(how="end").normalize())
MONTHS = pd.Series(range(30, 42), pd.date_range("2020", periods=12, freq="MS"))
FORMS = {
    "periods": EARLIER,
    "starts": EARLIER.to_timestamp(),
    "ends": ENDS,
    "zoned": ENDS.tz_localize("Asia/Tokyo"),
    "ragged": EARLIER.reindex(pd.period_range("2018Q1", "2023Q4", freq="Q")),
    "csv": pd.read_csv(io.StringIO(EARLIER[::-1].rename_axis("quarter").to_csv())),
    "table": pd.DataFrame({"gdp": 7.0, "i": ENDS}).reset_index(),
    "dict": EARLIER.to_dict(),
    "text": {f"2020Q{quarter}": 100 for quarter in range(1, 5)},
    "by name": {"i": [100] * 4},
}


@pytest.mark.thorough
@pytest.mark.parametrize("form", FORMS)
def test_a_history_as_users_have_it(form):
    low = pd.Series([400.1, 440], YEARS, name="i")
    ends = FLAT.set_axis(QUARTERS.to_timestamp(how="end").normalize())
    for steps in ({"indicators": FLAT}, {"indicators": FLAT.to_timestamp()}, {"indicators": ends}):
        found = srtm.disaggregate(low, frozen=FORMS[form], **steps | DENTON)
        assert_allclose(found.values, LINKED, atol=0.05)
    found = srtm.disaggregate(low.to_timestamp(), to="quarterly", frozen=FORMS[form], **DENTON)
    assert_allclose(found.values, LINKED, atol=0.05)


def test_each_series_of_a_table_has_its_own_history():
    published = table.TRUTH[:"2020Q4"].round(1)[["c", "i"]].rename(columns={"c": "C"})
    published.loc["2020Q3":, "i"] = np.nan
    found = srtm.disaggregate(table.LOW, table.SERIES, frozen=published, **DENTON).values
    for name, own in [("c", published["C"]), ("i", published["i"]), ("m", None)]:
        alone = srtm.disaggregate(table.LOW[name], table.SERIES[name], frozen=own, **DENTON)
        assert_allclose(found[name], alone.values)
    assert_allclose(srtm.reconcile(table.SERIES, table.LOW, frozen=published).values, found)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"frozen": EARLIER[:6]}, ValueError, "2019Q4, which lies beyond.*must overlap"),
        ({"frozen": pd.Series([100.0] * 4)}, ValueError, "names none of its rows"),
        ({"frozen": pd.Series(400.0, YEARS)}, ValueError, "one value for 2020, which spans 4"),
        ({"frozen": pd.Series(400.0, YEARS.to_timestamp())}, ValueError, "every 4 steps"),
        ({"frozen": MONTHS, "indicators": FLAT.to_timestamp()}, ValueError, "two values for 2020"),
        ({"frozen": pd.concat([FLAT, FLAT + 1])}, ValueError, "two values for 2020Q1"),
        ({"frozen": [100] * 9}, ValueError, "9 values, for 8 rows"),
        ({"frozen": [100, np.inf]}, ValueError, "at 2020Q2 must be finite"),
        ({"frozen": pd.DataFrame({"a": FLAT, "b": FLAT})}, ValueError, "frozen names 'a'"),
        ({"frozen": 100}, TypeError, "must be a Series"),
        ({"frozen": [500], "positive": True}, ValueError, "less than its frozen parts"),
        ({"frozen": [0], "method": "growth"}, ValueError, "frozen value is not positive"),
    ],
)
def test_bad_history(options, error, message):
    low = pd.Series([400.0, 440], YEARS, name="i")
    with pytest.raises(error, match=message):
        srtm.disaggregate(low, **{"indicators": FLAT} | DENTON | options)


def dense(frozen, low=table.LOW, rho=1, power=1, identities=table.IDENTITIES, **options):
    series = table.SERIES
    equations = [
        (pd.Series(w).reindex(series.columns, fill_value=0), z.values) for w, z in identities
    ]
    low, frozen = low.reindex(columns=series.columns).values, frozen.reindex_like(series).values
    return reconciled(
        series.values, low, table.SUMS, equations, rho, power, frozen=frozen, **options
    )[0]


def run(low=table.LOW, **options):
    return srtm.reconcile(table.SERIES, low, **{"identities": table.IDENTITIES} | options)


@pytest.mark.parametrize(("rho", "power"), [(1, 1), (0.729, 0.5)])
def test_reconcile_keeps_a_history_that_meets_no_constraint(rho, power):
    published, low = (1.01 * table.TRUTH[:"2020Q4"]).round(1), table.LOW.copy()
    low.loc["2019", "i"] += 2  # Revised, so that it contradicts the first identity.
    found = run(low, frozen=published, rho=rho, power=power)
    assert_allclose(found.values, dense(published, low, rho, power), rtol=1e-9)
    assert_array_equal(found.values[:10], published)
    assert not found.std[:10].any(axis=None) and (found.std[10:] > 0).all(axis=None)
    assert "the identity 0 (c + i - m = gdp) is not imposed, and differs in 10 of" in str(found)
    assert "low for 'i' is not imposed" in str(found) and "gave way" not in str(found)


def test_reconcile_takes_ragged_histories_pins_and_totals_that_move():
    published = table.TRUTH[["c", "a", "b"]][:9].round(2)
    published.iloc[5:, 1] = published.iloc[:2, 2] = published.iloc[4, 0] = np.nan
    given = {"rho": 0.8, "low_alterability": 0.5}
    found = run(frozen=published, fixed={"i": {12: 30.0}}, **given)
    assert_allclose(found.values, dense(published, fixed=[(12, 1, 30.0)], **given), rtol=1e-9)


@pytest.mark.parametrize("positive", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_freezing_the_start_of_a_reconciliation_reproduces_it(positive):
    options = {"low": table.LOW.assign(b=[4, 0.01, 0, 6]).drop(columns="a"), "power": 0}
    first = run(positive=positive, **options)
    again = run(positive=positive, frozen=first.values[:"2020Q2"], **options)
    assert_allclose(again.values, first.values, atol=1e-8)
    assert_allclose(again.std[8:], first.std[8:], atol=1e-6)
    assert (first.values.min(axis=None) >= 0) == positive


def test_a_total_gives_way_to_the_rounding_of_a_year_that_is_partly_frozen():
    published = table.TRUTH[:"2020Q2"].round(1)
    found, low = run(frozen=published), table.LOW.copy()
    low.loc["2020", ["c", "m"]] = np.nan
    assert_allclose(found.values, dense(published, low), rtol=1e-9)
    assert "A total of 'c' gave way" in str(found)
    low = table.LOW.assign(c=table.LOW["c"] + [0, 0, 1, 0])
    with pytest.raises(ValueError, match="For 2021, low contradicts identity 0"):
        run(low, frozen=published)


def test_a_history_settles_the_levels_of_series_with_no_totals():
    published = table.TRUTH[:6].round(1)
    found = run(None, frozen=published, power=0)
    assert_allclose(found.values, dense(published, table.LOW * np.nan, power=0), atol=1e-9)
    assert np.isfinite(found.std).all(axis=None) and "may move far" not in str(found)
