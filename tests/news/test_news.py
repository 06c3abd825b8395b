"""`news`, against statsmodels and against the difference of two smoothings."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import srtm
from srtm import parts

NAN = np.nan
GROWTH = np.array([1.0, 2, 3, 2, 1])


def test_a_mixed_frequency_factor_model_agrees_with_statsmodels():
    rng, months = np.random.default_rng(0), pd.period_range("2015-01", periods=60, freq="M")
    monthly = pd.DataFrame(rng.normal(size=(60, 2)), months, ["a", "b"])
    quarterly = pd.DataFrame({"gdp": 3 * rng.normal(size=20)}, months.asfreq("Q").unique())
    quarterly.iloc[[0, -1]], monthly.iloc[-1] = NAN, NAN
    old_monthly, old_quarterly = monthly.copy(), quarterly.copy()
    old_monthly.iloc[-3:, 0], old_monthly.iloc[-2:, 1], old_quarterly.iloc[-2] = NAN, NAN, NAN
    old_monthly.iloc[-4, 1] += 0.7
    old_quarterly.iloc[-3] -= 1.1

    def theirs(monthly, quarterly):
        model = DynamicFactorMQ(monthly, endog_quarterly=quarterly, standardize=False)
        return model.smooth([0.9, -0.5, 0.3, 0.8, 1.0, 0.4, -0.2, 0.5, 0.6, 0.3, 0.1])

    expected = theirs(monthly, quarterly).news(
        theirs(old_monthly, old_quarterly),
        impact_date="2019-12",
        impacted_variable="gdp",
        comparison_type="previous",
        revisions_details_start=True,
    )

    factor = parts.ARMA([0.8], variance=1.0)
    own = zip(["a", "b", "gdp"], [0.9, -0.5, 0.3], [0.4, -0.2, 0.5], [0.6, 0.3, 0.1], strict=True)
    channels = {name: load * factor + parts.ARMA([ar], variance=v) for name, load, ar, v in own}

    def vintage(monthly, quarterly):
        stop = 3 * np.arange(2, 21)
        return [
            srtm.Samples.regular(monthly, 1, channels=["a", "b"]),
            srtm.Samples(quarterly[1:], stop - 5, stop, channels="gdp", weights=[GROWTH] * 19),
        ]

    old, new = vintage(old_monthly, old_quarterly), vintage(monthly, quarterly)
    model = srtm.compose(channels, R=np.zeros((3, 3)))
    found = srtm.news(model, old, new, start=55, stop=60, channel="gdp", weights=GROWTH)

    table = found.to_frame().set_index(["stop", "channel"])
    for kind, details in {
        "new": expected.details_by_update,
        "revised": expected.revision_details_by_update,
    }.items():
        assert len(details) == (table["kind"] == kind).sum() > 1
        for (month, name, *_), row in details.iterrows():
            ours = table.loc[months.get_loc(month) + 1, name]
            assert ours["kind"] == kind
            assert_allclose([ours["weight"], ours["impact"]], row[["weight", "impact"]], atol=1e-9)
    assert found.revision == pytest.approx(expected.total_impacts["gdp"].iloc[0], abs=1e-9)
    assert found.after == pytest.approx(expected.post_impacted_forecasts["gdp"].iloc[0], abs=1e-9)
    assert [impacts.shape for impacts in found.impacts] == [(60, 2), (19, 1)]
    assert sum(impacts.sum() for impacts in found.impacts) == pytest.approx(found.revision)
    assert found.impacts[1][-3, 0] == table.loc[54, "gdp"]["impact"]


def plant(**changes):
    settings = dict(A=[[0.9, 0.2], [0, 1]], B=[[1], [0]], C=[[1, 0], [1, 1]], Q=np.diag([0.3, 0.1]))
    settings |= dict(R=[[0.5, 0.3], [0.3, 0.4]], m0=[5, -3], P0=np.eye(2), l=3, channels=["a", "b"])
    return srtm.DualRateLinearModel(**settings | changes)


U = np.sin(np.arange(30.0))
Y = np.random.default_rng(1).normal(5, 2, (8, 2))
TARGET = {"start": 20.5, "stop": 28}


def mean_of(model, y, **target):
    return float(srtm.aggregate(model, y, U, channels="b", **TARGET | target).mean[0, 0])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"diffuse": True},
        {"P0": 1e12 * np.eye(2)},
        {"R": np.zeros((2, 2))},
        {"aggregation": "sum"},
    ],
)
def test_each_impact_is_what_that_value_alone_moves(changes):
    """The first row's second value is new beside a known one, whose noise it shares."""
    model, old, new = plant(**changes), Y[:7].copy(), Y.copy()
    old[5, 1], old[4, 0], new[6, 0] = NAN, old[4, 0] + 1, NAN
    found = srtm.news(model, old, new, U, channel="b", **TARGET)
    assert_allclose([found.before, found.after], [mean_of(model, old), mean_of(model, new)])
    assert found.impacts.sum() == pytest.approx(found.revision, rel=1e-9)
    assert np.count_nonzero(found.impacts) == 5

    revised, kept = old.copy(), np.where(np.isnan(new[:7]), NAN, old)
    revised[4, 0] = kept[4, 0] = new[4, 0]
    assert found.impacts[4, 0] == pytest.approx(mean_of(model, revised) - found.before, abs=1e-9)
    assert found.impacts[6, 0] == pytest.approx(mean_of(model, kept) - mean_of(model, revised))
    for change in found.to_frame().query("kind == 'new'").itertuples():
        cell, as_expected = (int(change.Index) // 3, "ab".index(change.channel)), new.copy()
        as_expected[cell] = change.expected
        assert found.impacts[cell] == pytest.approx(found.after - mean_of(model, as_expected))
        alone = np.r_[kept, [[NAN, NAN]]]
        alone[cell] = change.expected
        assert mean_of(model, alone) == pytest.approx(mean_of(model, kept))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_release_of_the_target_itself_is_all_of_the_news(unit):
    model = srtm.compose(parts.Level(unit**2), R=0, l=3)
    found = srtm.news(model, unit * Y[:6, 0], unit * Y[:, 0], start=18, stop=21)
    assert_allclose(found.impacts / unit, np.eye(8)[6] * found.revision / unit, atol=1e-9)
    assert found.after == pytest.approx(unit * Y[6, 0]) and found.std_after < 1e-7 * unit


def test_the_first_data_no_change_and_tables():
    model, table = plant(), pd.DataFrame(Y[:, ::-1], columns=["b", "a"])
    first = srtm.news(model, None, table, U, channel="b", **TARGET)
    plain = srtm.news(model, Y * NAN, Y, U, channel=1, **TARGET)
    assert_allclose(first.impacts, plain.impacts[:, ::-1], atol=1e-12)
    assert list(first.impacts) == ["b", "a"]
    same = srtm.news(model, Y, Y, U, channel="b", **TARGET)
    assert same.revision == 0 and not same.impacts.any() and same.to_frame().empty


def test_samples_are_matched_whatever_their_order_flow_and_variance():
    model, flow = plant(), np.random.default_rng(0).uniform(1, 2, 30)
    options = {"channels": "b", "aggregation": "mean"}
    old = srtm.Samples([4, 5, 6], [0, 4, 4], [4, 9, 9], variance=1, flow=flow[:9], **options)
    new = srtm.Samples(
        [7, 5, 6, 4],
        [9, 4, 4, 0],
        [15, 9, 9, 4],
        variance=[1, 1, 0.1, 1],
        flow=flow[:15],
        **options,
    )
    found = srtm.news(model, old, new, U[:28], channel="b", **TARGET)
    assert list(found.to_frame()["kind"]) == ["withdrawn", "new", "new"]
    assert (found.impacts[:, 0] != 0).tolist() == [True, False, True, False]
    assert found.impacts.sum() == pytest.approx(found.revision)


def test_the_models_own_weights_define_the_target():
    model = plant(aggregation={"b": GROWTH})
    y = np.where([[False, True]] * (np.arange(8)[:, None] == 0), NAN, Y)
    found = srtm.news(model, y[:7], y, U, start=22, stop=27, channel="b")
    padded = np.r_[y, np.full((2, 2), NAN)]
    assert found.after == pytest.approx(srtm.smooth(model, padded, U).aggregate.mean[8, 1])


def test_a_record_gives_a_dated_table():
    months = pd.period_range("2022-01", periods=29, freq="M")
    survey = pd.DataFrame({"survey": np.sin(np.arange(29.0))}, months.to_timestamp())
    gdp = pd.DataFrame({"gdp": np.cos(np.arange(9.0))}, months.asfreq("Q").unique()[:9])
    factor = parts.ARMA([0.8], variance=1.0)
    model = srtm.compose({"gdp": factor + parts.Level(0.1), "survey": 2 * factor}, R=np.eye(2))

    def record(gdp, survey, **more):
        return srtm.Record.from_frames(
            gdp, survey, step="monthly", channels=["survey", "gdp"], **more
        )

    old, new = record(gdp[:8], survey[:27]), record(gdp, survey.drop("2024-02-01"))
    found = srtm.news(model, old, new, start="2024-04-01", stop=pd.Period("2024Q2"), channel="gdp")
    target = {"start": 27, "stop": 30, "channels": "gdp"}
    before, after = (srtm.aggregate(model, y, **target).mean[0, 0] for y in (old, new))
    assert found.impacts.to_numpy().sum() == pytest.approx(after - before)
    changed = found.impacts.stack().loc[lambda impacts: impacts != 0]
    assert [(f"{time:%Y-%m}", name) for time, name in changed.index] == [
        ("2024-01", "gdp"),
        *[(f"2024-0{month}", "survey") for month in (2, 4, 5)],
    ]
    assert found.to_frame().loc["2024-01-01", "stop"] == pd.Timestamp("2024-04-01")
    assert "survey from 2024-05-01" in str(found)
    with pytest.raises(ValueError, match="same step= and origin="):
        srtm.news(model, record(gdp, survey, origin="2021-12-15"), new, period="2024Q2", channel=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channel": None}, r"which of \['a', 'b'\] is the target"),
        ({"channel": "c"}, "no channel 'c'"),
        ({"start": [0, 1], "stop": [2, 3]}, "one target"),
        ({"old": Y, "new": Y[:7]}, "keep its row and make it NaN"),
        (
            {"old": pd.DataFrame(Y)[:6], "new": pd.DataFrame(Y)[1:]},
            "labelled 0 in old and 1 in new",
        ),
        ({"model": plant(diffuse=True), "old": None}, "old data do not identify the target"),
        ({"model": plant(R=np.eye(2), noise=srtm.StudentT(4))}, "only for a linear model"),
        (
            {"old": [srtm.Samples.regular(Y[:7, j], 3, channels=j) for j in (0, 1)]},
            "must share a row in both vintages",
        ),
    ],
)
def test_bad_input(arguments, message):
    given = {"model": plant(), "old": Y[:7], "new": Y, "u": U, "channel": "b", **TARGET}
    with pytest.raises(ValueError, match=message):
        srtm.news(**given | arguments)


def test_rounding_that_shows_in_the_sum_is_warned_of():
    with pytest.warns(srtm.AccuracyWarning, match="impacts .* short"):
        model, y = srtm.compose(parts.Trend(0.1, 0.1), R=1), np.float32(1e6 + Y.ravel())
        model = jax.tree.map(lambda a: a.astype(np.float32), model)
        for end in range(5, 16):
            srtm.news(model, y[:4], y[:end], start=60, stop=61)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda y: srtm.news(plant(), Y[:7], y, U, channel="b", **TARGET).revision)(Y)
