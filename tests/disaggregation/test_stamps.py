"""Whether a date starts its period, ends it or lies inside it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

pytestmark = pytest.mark.filterwarnings("error")

MONDAYS = ["2025-01-06", "2025-01-13", "2025-01-20", "2025-01-27"]
BILLS = ["2025-01-15", "2025-02-15", "2025-03-15"]
DAYS = pd.DataFrame({"x": 1.0}, pd.date_range("2024-10-01", "2025-06-30"))


def table(dates, name="date"):
    return pd.DataFrame({name: dates, "x": 70.0 * np.arange(1, len(dates) + 1)})


def series(dates):
    return pd.Series(70.0 * np.arange(1, len(dates) + 1), dates, name="x")


def daily(low, **options):
    return srtm.disaggregate(low, to="daily", method="denton-cholette", **options).values


def by_disaggregate(low, edges, **options):
    values = daily(low, **options)
    assert (values.index[0], len(values)) == (edges[0], (edges[-1] - edges[0]).days)
    return values.groupby(pd.cut(values.index, edges, right=False), observed=True).sum()


def by_reconcile(low, edges, **options):
    values = srtm.reconcile(DAYS, low, **options).values["x"]
    return values.groupby(pd.cut(values.index, edges, right=False), observed=True).sum()


def by_record(lab, edges, **options):
    record = srtm.Record.from_frames(lab, step="daily", channels=["x"], **options)
    (samples,) = record.samples
    days = np.append(samples.start, samples.stop[-1])
    assert list(record.origin + pd.to_timedelta(days, "D")) == list(edges)
    return samples.values[:, 0]


CALLS = pytest.mark.parametrize("call", [by_disaggregate, by_reconcile, by_record])


def weeks_from(first):
    return pd.date_range(first, periods=5, freq="7D")


def dates(*days):
    return pd.DatetimeIndex([day if len(day) > 5 else f"2025-{day}" for day in days])


STARTING, ENDING = weeks_from("2025-01-06"), weeks_from("2024-12-31")
CASES = {
    "week_start": (table(MONDAYS, "week_start"), None, STARTING),
    "week_ending": (table(MONDAYS, "week_ending"), None, ENDING),
    "a lone start": (table(MONDAYS, "start"), None, STARTING),
    "the index's name": (table(MONDAYS, "from").set_index("from"), None, STARTING),
    "freq W": (series(pd.date_range(MONDAYS[0], periods=4, freq="W-MON")), None, ENDING),
    "freq 7D": (series(STARTING[:-1]), None, STARTING),
    "name over freq": (
        series(pd.date_range(MONDAYS[0], periods=4, freq="W-MON", name="week_start")),
        None,
        STARTING,
    ),
    "stamp over name": (table(MONDAYS, "week_start"), "end", ENDING),
    "stamp over freq": (series(STARTING[:-1]), "end", ENDING),
    "inside weeks": (table(dates("01-10", "01-16", "01-24", "02-02")), "inside", STARTING),
    "bills from": (table(BILLS), "start", dates("01-15", "02-15", "03-15", "04-15")),
    "bills to": (table(BILLS, "to"), None, dates("2024-12-16", "01-16", "02-16", "03-16")),
    "bills inside": (table(BILLS), "inside", dates("01-01", "02-01", "03-01", "04-01")),
    "any day inside": (
        table(dates("01-17", "02-03", "03-31")),
        "inside",
        dates("01-01", "02-01", "03-01", "04-01"),
    ),
    "inside quarters": (
        table(dates("2024-11-15", "02-15")),
        "inside",
        dates("2024-10-01", "01-01", "04-01"),
    ),
    "a day that February lacks": (
        table(dates("01-30", "02-28", "03-30")),
        "end",
        dates("2024-12-31", "01-31", "03-01", "03-31"),
    ),
    "first days that end": (
        table(dates("02-01", "03-01")),
        "end",
        dates("01-02", "02-02", "03-02"),
    ),
    "weeks to 24:00": (table([f"{day} 24:00" for day in MONDAYS]), None, ENDING),
    "months to 24:00": (
        table(["2025-01-31 24:00", "2025-02-28 24:00"]),
        None,
        dates("01-01", "02-01", "03-01"),
    ),
}


@CALLS
@pytest.mark.parametrize(("low", "stamp", "edges"), CASES.values(), ids=CASES)
def test_each_total_covers_its_own_days(call, low, stamp, edges):
    assert_allclose(call(low, edges, stamp=stamp), 70 * np.arange(1, len(edges)), rtol=1e-9)


@pytest.mark.parametrize(
    ("names", "first"),
    [
        (["Week Beginning", "week commencing", "W/C", "StartDate", "WEEKSTART"], "2025-01-06"),
        (["Week Ended", "WeekEnding", "date_to", "w/e", "enddate"], "2024-12-31"),
    ],
)
def test_words_in_names(names, first):
    for name in names:
        assert daily(table(MONDAYS, name)).index[0] == pd.Timestamp(first), name


BARE = {
    **{name: table(MONDAYS, name) for name in ("date", "week")},
    "bills": table(BILLS),
    "bills of the 2nd": table(dates("01-02", "02-02", "03-02")),
    "fortnights": table(MONDAYS[::2]),
    "a freq with no side": series(pd.date_range(BILLS[0], periods=3, freq=pd.DateOffset(months=1))),
}


@CALLS
@pytest.mark.parametrize("low", BARE.values(), ids=BARE)
def test_bare_weeks_and_bills_need_a_stamp(call, low):
    with pytest.raises(ValueError, match=r"could each start a period.*stamp='start'"):
        call(low, None)


@pytest.mark.parametrize("name", ["total", "calendar", "weekend", "from/to"])
def test_other_words_say_nothing(name):
    with pytest.raises(ValueError, match="stamp='start'"):
        daily(table(MONDAYS, name))


def test_a_name_against_the_edge_of_a_month_or_a_day_needs_a_stamp():
    for low in (table(dates("01-31", "02-28"), "start"), table(dates("01-08", "01-09"), "end")):
        with pytest.raises(ValueError, match=r"name says it (start|end)s one.*stamp="):
            daily(low)


def test_weekly_indicators_take_their_own_stamp():
    months = series(pd.date_range("2025-01", periods=2, freq="MS"))
    sundays = pd.Series(1.0, list(pd.date_range("2025-01-05", periods=9, freq="W")))

    def edges(stamp):
        result = srtm.disaggregate(months, sundays, method="denton-cholette", stamp=stamp)
        return 7 * np.append(result.start, result.stop[-1])

    assert_allclose(edges({"indicators": "end"}), [2, 33, 61])
    assert_allclose(edges("inside"), [2, 33, 61])
    with pytest.raises(ValueError, match=r"indicators, index.*stamp='start'"):
        edges(None)
    with pytest.raises(ValueError, match=r"move the periods of low.*\{'indicators': 'end'\}"):
        edges("end")


@pytest.mark.parametrize(
    ("low", "options", "message"),
    [
        (table(MONDAYS), {"stamp": "first"}, "stamp must be 'start', 'end' or 'inside'"),
        (table(MONDAYS), {"stamp": {"lab": "end"}}, "stamp names 'lab'.*'low'"),
        (table(dates("01-01", "01-31", "03-01")), {"stamp": "inside"}, "the same month"),
        (table(MONDAYS[::2]), {"stamp": "inside"}, "not one to a week"),
        ([1.0, 2], {"stamp": "end", "ratio": 7, "to": None}, "Leave out stamp="),
    ],
)
def test_a_stamp_that_cannot_hold(low, options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(low, method="denton-cholette", **{"to": "daily"} | options)


def test_two_columns_that_are_named_for_the_edges():
    low = pd.DataFrame({"To": STARTING[1:], "From": STARTING[:-1], "x": [70.0, 140, 210, 280]})
    assert_allclose(by_disaggregate(low, STARTING), low["x"])


@pytest.mark.parametrize("name", ["hour_ending", "time"])
def test_hours_that_run_to_24_are_ends(name):
    low = table([f"2025-03-03 {hour}:00" for hour in (22, 23, 24)], name)
    values = srtm.disaggregate(low, to="30min", method="denton-cholette").values
    assert_allclose(values.resample("h").sum(), low["x"])
    assert values.index[0] == pd.Timestamp("2025-03-03 21:00")


def test_a_pin_at_24_is_at_the_next_midnight():
    low = series(pd.date_range("2025-03-03", periods=2))
    result = srtm.disaggregate(low, to="h", method="denton-cholette", fixed={"2025-03-03 24:00": 9})
    assert result.values["2025-03-04 00:00"] == 9


def test_steps_of_seven_days_read_back_as_starts():
    months = pd.Series([31.0, 28], pd.period_range("2025-01", periods=2, freq="M").start_time)
    weeks = srtm.disaggregate(months, to="7D", method="denton-cholette").values
    assert daily(weeks).index[0] == pd.Timestamp("2025-01-01")


@pytest.mark.parametrize("stamp", [None, "start"])
def test_an_identity_shares_the_dates_of_its_series(stamp):
    weeks = pd.date_range("2025-01-06", periods=5, freq="W-MON")
    both = pd.DataFrame({"a": 1.0, "b": 3.0}, list(weeks[1:]))
    identities = [({"a": 1, "b": 1}, pd.Series([4.0, 8, 12, 16, 20], weeks))]
    result = srtm.reconcile(both[::-1], identities=identities, rho=0, power=0.5, stamp=stamp)
    assert_allclose(result.values["a"], [2, 3, 4, 5])


@pytest.mark.parametrize("name", ["Week (Mon to Sun)", "date_sent_to_customer", "date (end-user)"])
def test_a_word_that_is_not_about_the_dates_says_nothing(name):
    weeks = pd.DataFrame({name: ["2025-01-06", "2025-01-13"], "sales": [70.0, 140.0]})
    with pytest.raises(ValueError, match="stamp="):
        srtm.disaggregate(weeks, to="daily", method="denton-cholette")
