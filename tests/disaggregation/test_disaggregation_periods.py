"""Totals that count their own steps come back as ones, or the call says why it cannot tell."""

import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

BERLIN = "Europe/Berlin"


def parts(totals, labels, indicators=None, **options):
    low = pd.Series(totals, labels, dtype=float)
    return srtm.disaggregate(low, indicators, method="denton-cholette", **options).values


def assert_ones(values, count):
    assert_allclose(values, np.ones(count), rtol=1e-9)


def dates(*texts):
    return pd.DatetimeIndex(texts)


def days_from(first, lengths):
    return pd.Timestamp(first) + pd.to_timedelta(np.cumsum([0, *lengths]), "D")


TEN_DAYS = [10, 10, 11, 10, 10, 8, 10, 10, 11]
BERLIN_DAYS = pd.date_range("2024-03-29", periods=6, freq="D", tz=BERLIN)
BERLIN_MONTHS = pd.date_range("2024-01", periods=6, freq="MS", tz=BERLIN)
UNEQUAL = {
    "ten-day": (days_from("2023-01-01", TEN_DAYS), "D", "2023-03-01.*no calendar"),
    "one month of ten-day": (days_from("2023-01-01", TEN_DAYS[:3]), "D", "set part of its month"),
    "a moved Friday": (days_from("2024-03-15", [7, 6, 8, 7, 7]), "D", "2024-03-28.*6 days"),
    "a double week": (days_from("2024-03-15", [7, 14, 7, 7]), "D", "part of a neighbour"),
    "meter reads": (days_from("2024-01-14", [29, 32, 30, 33]), "D", "no calendar"),
    "a 14-week quarter": (days_from("2023-01-29", [91, 91, 98, 91]), "D", "no calendar"),
    "days in UTC": (BERLIN_DAYS.tz_convert("UTC"), "h", "tz_convert"),
    "months in UTC": (BERLIN_MONTHS.tz_convert("UTC"), "h", "tz_convert"),
    "winter months in UTC": (BERLIN_MONTHS[:4].tz_convert("UTC"), "h", "tz_convert"),
}


@pytest.mark.parametrize(("edges", "to", "cause"), UNEQUAL.values(), ids=UNEQUAL)
def test_unequal_periods_need_their_edges(edges, to, cause):
    counts = np.diff(edges.as_unit("s").asi8) // pd.Timedelta(f"1{to}").total_seconds()
    with pytest.raises(ValueError, match=f"{cause}.*IntervalIndex"):
        parts(counts, edges[:-1], to=to, stamp="start")
    for closed in ("left", "right"):
        values = parts(counts, pd.IntervalIndex.from_breaks(edges, closed), to=to)
        assert_ones(values, int(counts.sum()))
        assert values.index[0] == edges[0]


def test_edges_may_be_two_columns_and_need_not_fall_on_steps():
    reads = dates("2024-01-14 06:00", "2024-02-12 18:00", "2024-03-15 12:00")
    low = pd.DataFrame({"start": reads[:-1], "End": reads[1:], "kWh": [29.5, 31.75]})
    values = srtm.disaggregate(low, to="daily", method="denton-cholette").values
    assert_ones(values, 62)
    assert (values.name, values.index[0]) == ("kWh", pd.Timestamp("2024-01-14"))


def test_weeks_follow_stated_intervals():
    quarters = pd.IntervalIndex.from_breaks(days_from("2023-01-29", [91, 91, 98, 91]))
    assert_ones(parts([13, 13, 14, 13], quarters, to="weekly"), 53)


def test_days_hold_from_nine_to_nine():
    labels = pd.date_range("2024-01-01 09:00", periods=3, freq="D")
    values = parts([24, 240, 24], labels, to="hourly")
    assert values.index[0] == labels[0]
    assert_allclose(values.to_numpy().reshape(3, 24).sum(axis=1), [24, 240, 24], rtol=1e-10)


def test_whole_days_go_by_their_dates():
    closes = pd.Series(1.0, pd.date_range("2024-01-01 16:00", periods=60, freq="D"))
    values = parts([31, 290], pd.period_range("2024-01", periods=2, freq="M"), closes)
    assert_allclose(values.resample("MS").sum(), [31, 290], rtol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_periods", [False, True])
@pytest.mark.parametrize("holidays", [None, ["2024-07-04", "2024-09-02"]])
def test_business_days(as_periods, holidays):
    # June and September start on a weekend, and June and August end on one.
    days = pd.bdate_range("2024-06", "2024-09-30", freq="C" if holidays else "B", holidays=holidays)
    counts = pd.Series(1, days).resample("MS").sum()
    labels = counts.index.to_period() if as_periods else counts.index
    found = [parts(counts.to_numpy(), labels, pd.Series(1.0, days))]
    if not holidays:
        found.append(parts(counts.to_numpy(), labels, to="B"))
        found.append(parts(counts.to_numpy(), labels, pd.Series(1.0, list(days))))
    for values in found:
        assert_ones(values, len(days))
        assert list(values.index) == list(days)


def test_last_trading_days_are_months_even_before_a_holiday():
    labels = dates("2024-01-31", "2024-02-29", "2024-03-28", "2024-04-30")
    assert_ones(parts([31, 29, 31, 30], labels, to="D"), 121)


def test_a_year_with_no_row_is_missing_and_said_to_be():
    with pytest.warns(UserWarning, match="no row for the period from 2017-01-01") as caught:
        assert_ones(parts([4, 4, 4], dates("2015", "2016", "2018"), to="Q"), 16)
    assert caught[0].filename == __file__


def test_offsets_in_text_do_not_say_when_days_begin():
    hours = pd.date_range(*BERLIN_DAYS[[0, -1]], freq="h", inclusive="left").astype(str)
    counts = [24, 24, 23, 24, 24]
    assert_ones(parts(counts, BERLIN_DAYS[:-1], pd.Series(1.0, hours)), 119)
    with pytest.raises(ValueError, match=r"another offset.*tz_convert"):
        parts(counts, BERLIN_DAYS[:-1].tz_localize(None), pd.Series(1.0, hours))


def test_one_date_needs_its_frequency():
    assert_ones(parts([12], pd.date_range("2020", periods=1, freq="YS"), to="MS"), 12)
    with pytest.raises(ValueError, match=r"only date.*PeriodIndex"):
        parts([12], dates("2020"), to="MS")


def intervals(*pairs):
    return pd.IntervalIndex.from_tuples([tuple(dates(*pair)) for pair in pairs])


REFUSED = {
    "'2008-09' is a fiscal year.*Y-MAR": ["2008-09", "2009-10", "2010-11", "2011-12"],
    "'2014/15' is a fiscal year": ["2014/15", "2015/16", "2016/17"],
    "2919 lies alone.*mistyped": [2015, 2016, 2017, 2919],
    "2071-01-01.* lies alone": dates("2015", "2016", "2017", "2018", "2071"),
    "1915 lies alone": [1915, 2016, 2017],
    "row 3: 'Total' is not a year": ["2015", "2016", "2017", "Total"],
    "row 2: 'Total' is not a quarter": ["2015Q1", "2015Q2", "Total"],
    "row 2: 'Total' is not a time": ["2015-01-01", "2016-01-01", "Total"],
    "row 2: 2016.5 is not a year": [2015, 2016, 2016.5],
    "row 1: the empty cell leaves a value with no date": [2015, np.nan, 2017],
    "'2015.1' is a number, not a time.*2018Q1": ["2014-12-01", "2014-11-01", "2015.1"],
    "'Mar 2015' and the other months are not neighbours": ["Mar 2015", "Jun 2015", "Sep 2015"],
    "whole weeks and working days": dates("2023-03-31", "2023-06-30", "2023-09-29"),
    "could start a week, end one": pd.date_range("2024-01-01 09:00", periods=3, freq="W"),
    "overlaps": intervals(("2024-01", "2024-03"), ("2024-02", "2024-04")),
    "last day.*next date": intervals(("2024-01-01", "2024-01-07"), ("2024-01-08", "2024-01-14")),
    "each period's last day": intervals(("2024-01", "2024-01-31")),
    "last day or month": intervals(("2024-01", "2024-03"), ("2024-04", "2024-06")),
    "name says it ends one": dates("2024-02", "2024-03", "2024-04").rename("period end"),
    "'Jan-23' is not a time": ["Jan-23", "Feb-23", "Mar-23"],
}


@pytest.mark.parametrize(("message", "labels"), REFUSED.items(), ids=REFUSED)
def test_labels_that_are_wrong_or_mean_two_things(message, labels):
    with pytest.raises(ValueError, match=message):
        parts(1, labels, to="h")


ZONES = [None, "UTC", BERLIN, "America/Sao_Paulo", "America/Havana", "Australia/Lord_Howe"]
ZONES += ["Asia/Kathmandu", "Europe/Dublin"]
MONTHS = ["JAN", "FEB", "MAR", "APR", "JUN", "SEP", "NOV"]


def on_clock(readings, zone):
    """By Python's own rules: the first of a repeated time, and just after a skipped one."""
    if zone is None:
        return readings
    instants = [
        time.replace(tzinfo=ZoneInfo(zone)).timestamp() for time in readings.to_pydatetime()
    ]
    return pd.to_datetime(instants, unit="s", utc=True).tz_convert(zone)


def random_calendar(rng):
    """The edges of some periods, labels for them, and a shorter step."""
    zone, count = ZONES[rng.integers(len(ZONES))], int(rng.integers(3, 9))
    first = pd.Timestamp(["2017-10-12", "2018-02-14", "2018-03-08", "2018-03-22"][rng.integers(4)])
    first += pd.Timedelta(days=int(rng.choice([0, 1, 2, 3, 5, 8, 213, 215, 238])))
    kind = rng.choice(["D", "5D", "W", "MS", "QS", "YS", "8h", "unequal"])
    lag = pd.Timedelta(minutes=int(rng.choice([0, 0, 0, 360, 540, 1350])))
    if kind == "unequal":
        readings = days_from(first, rng.permutation([5, 7, 9, 11, 13, 17, 19, 23])[:count])
    else:
        anchor = f"-{rng.choice(MONTHS)}" if kind in ("QS", "YS") else ""
        readings = pd.date_range(
            first, periods=count + 1, freq=f"{kind}{anchor}".replace("W", "7D")
        )
    edges = on_clock(readings + lag, zone)
    last_days = on_clock(readings[1:] - pd.Timedelta(days=1) + lag, zone)
    labels = last_days if kind == "W" or ("S" in kind and rng.random() < 0.3) else edges[:-1]
    labels = pd.DatetimeIndex(labels, freq=None, name="week ending" if kind == "W" else None)
    if rng.random() < 0.25:
        labels = pd.IntervalIndex.from_breaks(edges)
    steps = {"YS": ["QS", "MS", "D", "B"], "QS": ["MS", "D", "B"], "MS": ["D", "B", "h"]}
    to = rng.choice(steps.get(kind, ["30min"] if kind in ("D", "8h") else ["D", "B", "h"]))
    return readings + lag, edges, labels, str(to)


def count_steps(readings, edges, to):
    if to in ("h", "30min"):
        return (edges[1:] - edges[:-1]) / pd.Timedelta(to.replace("h", "1h"))
    if to in ("MS", "QS"):
        return np.diff(12 * readings.year + readings.month) / (3 if to == "QS" else 1)
    days = readings.normalize().to_numpy().astype("datetime64[D]")
    return np.busday_count(days[:-1], days[1:], "1111100" if to == "B" else "1111111")


@pytest.mark.parametrize("seed", range(4))
def test_any_calendar_gives_ones_or_an_error(seed):
    rng, answered = np.random.default_rng(seed), 0
    for _ in range(50):
        readings, edges, labels, to = random_calendar(rng)
        counts = np.asarray(count_steps(readings, edges, to))
        try:
            with warnings.catch_warnings(action="error"):
                values = parts(counts, labels, to=to)
        except ValueError as error:
            assert "IntervalIndex" in str(error) and not isinstance(labels, pd.IntervalIndex)
            continue
        assert_allclose(values, 1, rtol=1e-9, err_msg=f"{labels} to {to}")
        assert len(values) - np.ceil(counts.sum()) in ((0, 1) if to == "h" else (0,))
        # Its own steps as an indicator mean the same periods.
        again = parts(counts, labels, pd.Series(1.0, list(values.index)))
        assert_allclose(again, 1, rtol=1e-9, err_msg=f"{labels} beside {to}")
        answered += 1
    assert answered >= 30
