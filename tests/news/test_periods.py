"""`news` of a period, between records that span different dates."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense
from oracles.problem import Problem
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import srtm
from srtm import parts

GROWTH = [1, 2, 3, 2, 1]
MONTHS = pd.period_range("2015-01", periods=24, freq="M")
RANDOM = np.random.default_rng(0)
JOBS = pd.Series(RANDOM.normal(size=24), MONTHS, name="jobs")
GDP = pd.Series(5 * RANDOM.normal(size=8), MONTHS.asfreq("Q").unique(), name="gdp")
ECONOMY = {
    "A": np.diag([0.8, 0.3]),
    "C": [[1, 0], [0.4, 1]],
    "Q": np.diag([1, 0.2]),
    "R": np.diag([0.5, 0.1]),
    "P0": "stationary",
    "l": 1,
    "aggregation": {1: GROWTH},
}
MODEL = srtm.DualRateLinearModel(**ECONOMY, channels=["jobs", "gdp"])
read = srtm.Record.from_frames
EARLY, LATE = (JOBS[:17], GDP[1:5]), (JOBS[3:20].add(0.1), GDP[2:6])


def dense_target(jobs, gdp, last_month):
    y = pd.concat([jobs, gdp.set_axis(gdp.index.asfreq("M", "end"))], axis=1).reindex(MONTHS)
    found = Dense(Problem(ECONOMY, y.to_numpy())).smoothed()["aggregate"]
    return found.mean[last_month, 1], found.cov[last_month, 1, 1] ** 0.5


@pytest.mark.parametrize(("old", "new"), [(EARLY, LATE), (LATE, EARLY)])
@pytest.mark.parametrize(("period", "last_month"), [("2016Q2", 17), (pd.Period("2016Q4"), 23)])
def test_a_period_agrees_with_the_dense_oracle(old, new, period, last_month):
    found = srtm.news(MODEL, read(old), read(new), channel="gdp", period=period)
    assert_allclose((found.before, found.std_before), dense_target(*old, last_month))
    assert_allclose((found.after, found.std_after), dense_target(*new, last_month))
    assert found.impacts.to_numpy().sum() == pytest.approx(found.revision)


def test_each_release_is_named_by_its_period_and_channel():
    found = srtm.news(MODEL, read(EARLY), read(LATE), channel="gdp", period="Q3 2016")
    releases = found.to_frame().query("channel == 'gdp'")
    assert list(releases["kind"]) == ["withdrawn", "new"]
    assert list(releases.index) == list(pd.to_datetime(["2015-04-01", "2016-04-01"]))
    assert list(releases["stop"]) == list(pd.to_datetime(["2015-07-01", "2016-07-01"]))
    assert found.impacts.loc["2016-04-01", "gdp"] == releases["impact"].iloc[1] != 0
    assert "to gdp in 2016Q3" in str(found)
    assert "gdp from 2016-04-01" in str(found)


def test_text_names_a_fiscal_quarter_if_the_rows_are_such():
    old, new = (read([jobs, gdp.asfreq("Q-MAR")]) for jobs, gdp in (EARLY, LATE))
    found = srtm.news(MODEL, old, new, channel="gdp", period="2017Q1")  # April to June 2016.
    assert found.after == pytest.approx(dense_target(*LATE, 17)[0])


def test_inputs_and_flows_follow_their_dates():
    model = srtm.DualRateLinearModel(A=0.9, B=1, C=1, Q=1, R=0.1, P0=1, l=1, channels=["gdp"])
    u, flow = JOBS.to_timestamp(), np.exp(JOBS.to_timestamp())

    def record(gdp, months):
        return read(gdp, inputs=u[months], flow=flow[months], step="monthly")

    old, new = record(GDP[:5], slice(18)), record(GDP[2:], slice(6, None))
    found = srtm.news(model, old, new, period="2016Q4")
    whole = (record(gdp, slice(None)) for gdp in (GDP[:5], GDP[2:]))
    expected = [srtm.aggregate(model, y, start=21, stop=24).mean[0, 0] for y in whole]
    assert_allclose([found.before, found.after], expected)
    assert set(found.to_frame()["kind"]) == {"withdrawn", "new"}
    assert len(found.to_frame()) == 5
    u.iloc[10] += 1
    with pytest.raises(ValueError, match="inputs differ"):
        srtm.news(model, old, record(GDP[2:], slice(6, None)), period="2016Q4")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"period": None}, TypeError, "either as period=, or as start= and stop="),
        ({"start": 3}, TypeError, "either as period="),
        ({"period": 2016}, TypeError, "text like '2016Q3'"),
        ({"period": "2016Q5"}, ValueError, "text like '2016Q3'"),
        ({"period": "03/04/2016"}, ValueError, "text like '2016Q3'"),
        ({"period": ""}, ValueError, "text like '2016Q3'"),
        ({"period": "2014Q1"}, ValueError, "before the records' start"),
        ({"period": "2015Q1"}, ValueError, "reach before step 0.*origin="),
        ({"period": "2016"}, ValueError, "12 steps is longer than they are"),
        ({"old": np.ones((3, 2)), "new": np.ones((3, 2))}, TypeError, "period= needs dates"),
    ],
)
def test_a_bad_period_is_refused(arguments, error, message):
    given = {"old": read(EARLY), "new": read(LATE), "channel": "gdp", "period": "2016Q3"}
    with pytest.raises(error, match=message):
        srtm.news(MODEL, **given | arguments)


@pytest.mark.thorough
def test_the_new_york_feds_vintages_agree_with_statsmodels():
    folder = files("statsmodels") / "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US"
    names = ["CPIAUCSL", "UNRATE", "PAYEMS", "RSAFS", "TTLCONS", "TCU", "GDPC1"]
    loadings = [0.02, -0.5, 0.05, 0.09, 0.19, 0.11, 0.06]
    ars = [0.41, -0.26, 0.03, -0.2, 0.25, 0.14, -0.52]
    variances = [0.08, 4.6, 0.004, 1.0, 1.06, 0.39, 0.42]

    def vintage(day):
        levels = pd.read_csv(f"{folder}/{day}.csv", index_col="Date", date_format="%m/%d/%y")
        logs = 100 * np.log(levels.loc["2000":, names]).to_period("M")
        return logs[names[:-1]].diff(), 4 * logs[["GDPC1"]].dropna().asfreq("Q").diff()

    old, new = vintage("2016-06-29"), vintage("2016-07-29")
    before, after = (
        DynamicFactorMQ(monthly, endog_quarterly=quarterly, standardize=False).smooth(
            [*loadings, 0.94, 1.0, *ars, *variances]
        )
        for monthly, quarterly in (old, new)
    )
    expected = after.news(
        before,
        impact_date="2016-09",
        impacted_variable="GDPC1",
        comparison_type="previous",
        revisions_details_start=True,
    )

    factor = parts.ARMA([0.94], variance=1.0)
    own = zip(names, loadings, ars, variances, strict=True)
    series = {name: b * factor + parts.ARMA([a], variance=v) for name, b, a, v in own}
    model = srtm.compose(series, R=np.zeros((7, 7)), aggregation={"GDPC1": GROWTH})
    found = srtm.news(model, read(old), read(new), channel="GDPC1", period="2016Q3")

    (totals,) = expected.impacts[["estimate (prev)", "estimate (new)"]].to_numpy()
    assert_allclose([found.before, found.after], totals, atol=1e-9)
    table = found.to_frame().set_index(["stop", "channel"])
    listed = []
    for details in (expected.details_by_update, expected.revision_details_by_update):
        for (month, name, *_), row in details.iterrows():
            listed.append(((month + 1).to_timestamp(), name))
            ours = table.loc[listed[-1]]
            assert_allclose(
                ours[["weight", "impact"]].tolist(), row[["weight", "impact"]], atol=1e-9
            )
    assert len(listed) > 50
    assert_allclose(table.drop(listed)["impact"], 0, atol=1e-10)  # statsmodels leaves these out.
