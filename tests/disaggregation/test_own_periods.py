"""Each series of a table may have its own periods, and gets the result that it would have alone."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import srtm

RNG = np.random.default_rng(3)
DENTON = {"method": "denton-cholette"}


def bills(dates, values):
    edges = pd.to_datetime(dates.split()).as_unit("us")  # As pandas 3 has them, and srtm.
    return pd.Series(values, pd.IntervalIndex.from_breaks(edges, closed="left"), float)


METERS = {
    "north": bills("2024-01-01 2024-02-03 2024-03-02 2024-04-05", [330, 250, 310]),
    "south": bills("2024-01-01 2024-01-20 2024-02-03 2024-03-02 2024-03-28", [90, 75, 160, 140]),
}
DAYS = pd.date_range("2023-12-25", "2024-04-20", unit="us")
WEATHER = pd.DataFrame(RNG.uniform(5, 9, (len(DAYS), 2)), DAYS, list(METERS))

MONTHS = pd.period_range("2015-01", "2020-12", freq="M")
TRUTH = pd.DataFrame(RNG.uniform(8, 12, (72, 3)), MONTHS, ["yearly", "quarterly", "fiscal"])
SURVEYS = TRUTH * RNG.uniform(0.8, 1, TRUTH.shape)
MIXED = {
    name: TRUTH[name].groupby(MONTHS.asfreq(freq)).sum(min_count=count).dropna()
    for name, freq, count in zip(TRUTH, ["Y", "Q", "Y-JUN"], [12, 3, 12], strict=True)
}
DATED = {name: own.to_timestamp() for name, own in MIXED.items()}


def stacked(series):
    return pd.concat([own.to_frame(name) for name, own in series.items()])


def with_edges(table):
    edges = {"start": table.index.left, "end": table.index.right}
    return table.assign(**edges).reset_index(drop=True)


def reread(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)))


def side_by_side(series):
    by_edges = [
        with_edges(own.to_frame(k)).set_index(["start", "end"]) for k, own in series.items()
    ]
    return pd.concat(by_edges, axis=1)


LONG = pd.concat([with_edges(own.to_frame("kWh")).assign(meter=k) for k, own in METERS.items()])
LAYOUTS = {
    "pivoted": lambda series: LONG.pivot(index=["start", "end"], columns="meter", values="kWh"),
    "dict": dict,
    "dict of tables": lambda series: {
        k: with_edges(own.to_frame("kWh")) for k, own in series.items()
    },
    "intervals": stacked,
    "side by side": side_by_side,
    "file": lambda series: reread(with_edges(stacked(series))[::-1], index=False),
}


def assert_same(found, wanted):
    # The std of a known total is the square root of rounding.
    assert_series_equal(found, wanted, rtol=1e-9, atol=1e-6, check_freq=False)


def assert_as_alone(found, series, indicators, by, **options):
    totals = found.aggregate(by)
    for name, own in series.items():
        given = None if indicators is None else indicators[name]
        alone = srtm.disaggregate(own.rename(name), given, **options)
        for table, wanted in [(found, alone), (totals, alone.aggregate(by))]:
            for field in ("values", "std"):
                column = getattr(table, field)[name].dropna()
                assert_same(column, getattr(wanted, field))
        assert_same(found[name].values, alone.values)
        assert_same(found[name].low, alone.low)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(("indicators", "to"), [(WEATHER, None), (None, "daily")], ids=["x", "to"])
def test_two_meters_with_their_own_read_dates(layout, indicators, to):
    found = srtm.disaggregate(layout(METERS), indicators, to=to, **DENTON)
    assert_as_alone(found, METERS, indicators, "monthly", to=to, **DENTON)
    for name, own in METERS.items():
        by_bill = found.values[name].groupby(own.index.get_indexer(found.values.index)).sum()
        assert_allclose(by_bill.loc[0:], own)


@pytest.mark.parametrize(
    ("series", "layout"),
    [(MIXED, dict), (MIXED, stacked), (MIXED, partial(pd.concat, axis=1)), (DATED, stacked)],
    ids=["dict", "stacked", "side by side", "stacked dates"],
)
def test_years_quarters_and_fiscal_years(series, layout):
    low = layout(series)
    assert_as_alone(srtm.disaggregate(low, SURVEYS, rho=0.5), series, SURVEYS, "YS-APR", rho=0.5)
    found = srtm.disaggregate(low, to="monthly", **DENTON)
    assert_as_alone(found, series, None, "YS-APR", to="monthly", **DENTON)


def test_years_and_quarters_from_a_file():
    series = {name: MIXED[name] for name in ("yearly", "quarterly")}
    found = srtm.disaggregate(reread(stacked(series), index_label="period"), SURVEYS, **DENTON)
    assert_frame_equal(found.values, srtm.disaggregate(series, SURVEYS, **DENTON).values)


@pytest.mark.parametrize("series", [MIXED, DATED], ids=["periods", "dates"])
def test_fiscal_years_are_not_taken_for_other_periods(series):
    series = {"yearly": series["yearly"].iloc[:3], "fiscal": series["fiscal"].iloc[2:]}
    found = srtm.disaggregate(stacked(series), SURVEYS, **DENTON)
    assert_as_alone(found, series, SURVEYS, "YS", **DENTON)


def test_a_yearly_total_on_the_date_of_a_quarter_is_ambiguous():
    low = pd.concat({name: DATED[name] for name in ("yearly", "quarterly")}, axis=1, sort=True)
    with pytest.raises(ValueError, match=r"'yearly' failed.*2015-04-01, or for a longer one.*dict"):
        srtm.disaggregate(low, SURVEYS)


def test_meters_with_no_day_in_common_share_one_calendar():
    series = METERS | {"south": bills("2024-06-01 2024-06-20 2024-08-01", [90, 75])}
    found = srtm.disaggregate(series, to="daily", **DENTON)
    assert found.values.index.equals(pd.date_range("2024-01-01", "2024-07-31", unit="us"))
    assert_as_alone(found, series, None, "MS", to="daily", **DENTON)


def test_each_may_have_its_own_indicators_and_history_too():
    frozen = {"yearly": TRUTH["yearly"][:"2015"], "quarterly": TRUTH["quarterly"][:"2016"]}
    own = {"yearly": SURVEYS["fiscal"], "quarterly": SURVEYS["yearly"], "fiscal": None}
    found = srtm.disaggregate(MIXED, own, to="monthly", frozen=frozen, **DENTON)
    for name, low in MIXED.items():
        to = "monthly" if own[name] is None else None
        alone = srtm.disaggregate(low, own[name], to=to, frozen=frozen.get(name), **DENTON)
        assert_same(found.values[name].dropna(), alone.values)


def test_a_column_may_be_taken_out_with_its_empty_cells():
    found = srtm.disaggregate(stacked(METERS)["north"], to="daily", **DENTON)
    assert_allclose(found.values, srtm.disaggregate(METERS["north"], to="daily", **DENTON).values)


FAULTS = {
    "overlaps the period before it": bills("2024-02-10 2024-02-20", [50]),
    "makes two rows for 2024-02-03": bills("2024-02-03 2024-03-02", [50]),
    "Is the year mistyped|do not cover": bills("2204-04-05 2204-05-03", [50]),
}


@pytest.mark.parametrize(("cause", "bill"), FAULTS.items(), ids=["overlap", "repeat", "year"])
@pytest.mark.parametrize(("indicators", "to"), [(WEATHER, None), (None, "daily")], ids=["x", "to"])
def test_a_fault_in_one_meters_dates_fails_only_that_meter(cause, bill, indicators, to):
    low = stacked(METERS | {"north": pd.concat([METERS["north"], bill])})
    with pytest.raises(ValueError, match=f"'north' failed.*({cause})"):
        srtm.disaggregate(low, indicators, to=to, **DENTON)
    with pytest.warns(UserWarning, match="1 of 2 series failed"):
        found = srtm.disaggregate(low, indicators, to=to, errors="skip", **DENTON)
    assert list(found.failures) == ["north"] and found.values.index[-1].year == 2024
    assert_as_alone(found, {"south": METERS["south"]}, indicators, "MS", to=to, **DENTON)


@pytest.mark.parametrize(
    ("low", "options", "message"),
    [
        ({}, {"to": "daily"}, "low holds no series"),
        (LONG, {"to": "daily"}, r"repeats its dates.*pivot\(index=..., columns='meter'"),
        (MIXED, {"ratio": 12}, "in a dict are placed by their dates"),
        ({"both": stacked(METERS)}, {"to": "daily"}, r"low\['both'\] must be one series"),
        (stacked(METERS).assign(east=np.nan), {"to": "daily"}, "'east' failed: low has too few"),
        (DATED | {"fiscal": DATED["fiscal"].tz_localize("UTC")}, {"to": "MS"}, "time zones of low"),
    ],
)
def test_bad_tables(low, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(low, **options, **DENTON)
