"""Files that were read in the wrong way, columns that hold no data, and other libraries' tables."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

TOTALS = pd.Series([10.5, 11.5, 12, 10], pd.period_range("2018", periods=4, freq="Y"), name="x")
QUARTERS = pd.period_range("2018Q1", periods=16, freq="Q")
EXPORTS = pd.DataFrame({"x": np.random.default_rng(0).uniform(1, 2, 16).round(2)}, QUARTERS)

CALLS = {
    "to": lambda table: srtm.disaggregate(table, to="daily", method="denton-cholette"),
    "ratio": lambda table: srtm.disaggregate(table, ratio=4, method="denton-cholette"),
    "indicators": lambda table: srtm.disaggregate(TOTALS, table),
    "reconcile": lambda table: srtm.reconcile(EXPORTS, table),
    "lab": lambda table: srtm.Record.from_frames(table, step="daily", channels=["x"]),
    "sensors": lambda table: srtm.Record.from_frames(None, table, step="daily", channels=["x"]),
}
FILES = {
    "semicolons": ("year;x\n2018;1410,5\n2019;1500,5\n", "sep=';'.*decimal=','"),
    "three columns": ("year;x;y\n2018;1410,5;3,5\n2019;1500,5;2,5\n", "sep=';'"),
    "tabs": ("year\tx\n2018\t1410\n2019\t1500\n", r"sep='\\t'"),
    "a title": ("Sales\nyear,x\n2018,1410\n2019,1500\n", "title.*skiprows="),
    "a padded title": ("Sales,\n,\nyear,x\n2018,1410\n2019,1500\n", "title.*skiprows="),
    "a source": ("Title,Sales\nSource,us\nyear,x\n2018,1410\n", r"\['year', 'x'\].*skiprows="),
    "day numbers": ("date,x\n43101,1410\n43466,1500\n", "'date'.*day numbers.*1899-12-30"),
    "quarters": ("quarter,x\n2018.1,10\n2018.2,11\n", "'quarter'.*quarters.*'2018Q1'"),
    "months": ("month,x\n201801,10\n201802,11\n", "'month'.*format='%Y%m'"),
    "no dashes": ("date,x\n20180101,10\n20190101,11\n", "'date'.*format='%Y%m%d'"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(("text", "message"), FILES.values(), ids=FILES)
def test_the_cause_and_the_cure_are_named(call, text, message):
    with pytest.raises(ValueError, match=message):
        call(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("index_col", [None, 0])
def test_day_numbers_under_any_name(index_col):
    low = pd.read_csv(io.StringIO("Datum,x\n43101,1410\n43466,1500\n"), index_col=index_col)
    with pytest.raises(ValueError, match=r"day numbers.*1899-12-30"):
        CALLS["to"](low)


def sparse(*cells):
    return [*cells, *[None] * (16 - len(cells))]


@pytest.fixture(scope="module")
def expected():
    return srtm.disaggregate(TOTALS, EXPORTS, rho=0.5).values.to_numpy()


@pytest.mark.parametrize(
    "column",
    [
        {"status": "checked"},
        {"status": sparse("strike", "revised in 2019", "see note 3")},
        {"Notes": sparse("p", "2 days")},
        {"Remarks": np.nan},
    ],
    ids=str,
)
def test_remarks_among_the_indicators_are_passed_over(column, expected):
    indicators = EXPORTS.assign(**column)
    for low, options in [(TOTALS, {}), (TOTALS.to_numpy(), {"ratio": 4})]:
        result = srtm.disaggregate(low, indicators, rho=0.5, **options)
        assert result.names == ("intercept", "x")
        assert_allclose(result.values, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "cells",
    [
        ["missing", *range(15)],
        [f"{i},5" for i in range(16)],
        [f"{i} tonnes" for i in range(16)],
        [f"about {i}" for i in range(16)],
        sparse("EUR 12"),
        ["#DIV/0!"] * 16,
        ["yes", "no"] * 8,
    ],
    ids=lambda cells: cells[0],
)
def test_what_may_be_data_is_not_passed_over(cells):
    with pytest.raises(ValueError, match="indicators, column 'z', row 2018Q1"):
        srtm.disaggregate(TOTALS, EXPORTS.assign(z=cells))


def test_indicators_need_a_column_of_values():
    dates = pd.DataFrame({"date": QUARTERS.start_time})
    for indicators in (dates, dates.set_index("date")):
        for low, options in [(TOTALS, {}), (TOTALS.to_numpy(), {"ratio": 4})]:
            with pytest.raises(ValueError, match=r"indicators has no column of values.*to="):
                srtm.disaggregate(low, indicators, **options)
    with pytest.raises(ValueError, match="'checked' is not a number"):
        srtm.disaggregate(TOTALS, dates.assign(status="checked"))


@pytest.mark.parametrize("kind", [float, lambda x: Decimal(f"{x:.2f}")], ids=["float", "Decimal"])
@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow(library, kind, expected):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    table = polars.DataFrame if library == "polars" else arrow.table
    totals, steps = [*map(kind, TOTALS)], [*map(kind, EXPORTS["x"])]
    low = table({"year": [2018, 2019, 2020, 2021], "x": totals})
    fast = table({"time": list(QUARTERS.start_time.date), "x": steps})

    for result in (
        srtm.disaggregate(low, fast, rho=0.5),
        srtm.disaggregate(table({"x": totals}), table({"x": steps}), ratio=4, rho=0.5),
    ):
        assert result.names == ("intercept", "x")
        assert_allclose(result.values, expected, rtol=1e-12)
    assert_allclose(srtm.reconcile(fast, low).values, srtm.reconcile(EXPORTS, TOTALS).values)
    doubled = srtm.reconcile(fast, identities=[({"x": 0.5}, fast["x"])], rho=0)
    assert_allclose(doubled.values, 2 * EXPORTS)
    record = srtm.Record.from_frames(low, inputs=fast, step="quarterly", channels=["x"])
    assert_allclose(record.samples[0].values[:, 0], TOTALS)
    assert_allclose(record.u, EXPORTS)


def test_by_position_elapsed_times_must_run_forward(expected):
    fast = EXPORTS.set_axis(pd.to_timedelta(np.arange(16), "h"))
    low = TOTALS.set_axis(fast.index[::4])
    assert_allclose(srtm.disaggregate(low, fast, ratio=4, rho=0.5).values, expected, rtol=1e-12)
    for name, call in [
        ("low", lambda: srtm.disaggregate(low[::-1], fast, ratio=4)),
        ("indicators", lambda: srtm.disaggregate(low, fast[::-1], ratio=4)),
        ("low", lambda: srtm.reconcile(fast, low[::-1], ratio=4)),
        ("indicators", lambda: srtm.reconcile(fast[::-1], identities=[({"x": 1}, 1)])),
    ]:
        with pytest.raises(ValueError, match=f"{name}.* is not in time order.*sort_index"):
            call()


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("day", ["", "-01-01"])
def test_by_position_an_empty_row_is_no_period(day, index_col, expected):
    def quarters(*rows):
        low = pd.read_csv(io.StringIO("\n".join(["year,x", *rows])), index_col=index_col)
        return srtm.disaggregate(low, EXPORTS.to_numpy(), ratio=4, rho=0.5).values

    rows = [f"{year}{day},{total}" for year, total in TOTALS.items()]
    assert_allclose(quarters(",", *rows[:2], ",", *rows[2:]), expected, rtol=1e-12)
    with pytest.raises(ValueError, match=r"2021.* follows a period with no row"):
        quarters(*rows[:2], ",", rows[3])


def test_a_lone_column_of_years_is_no_series():
    with pytest.raises(ValueError, match="low has no column of values"):
        CALLS["ratio"](pd.DataFrame({"year": [2018, 2019, 2020]}))
