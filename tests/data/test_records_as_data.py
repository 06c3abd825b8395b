"""A `Record` as the data of a call, and its aggregates by the calendar."""

import jax
import numpy as np
import pandas as pd
import pytest
from by_hand import noise
from harness import assert_close, over
from numpy.testing import assert_allclose

import srtm
from srtm import parts

HOURS = pd.date_range("2024-05-01", periods=24, freq="h")
LAB = pd.DataFrame({"start": HOURS[:20:2], "end": HOURS[2:22:2], "CO": noise(10)})
SENSORS = pd.DataFrame({"sensor": noise(20, seed=1)}, HOURS[:20])
INPUTS = pd.DataFrame({"feed": noise(24, seed=2)}, HOURS)
MATRICES = {"A": np.diag([0.8, 0.9]), "C": [[1, 0], [1, 1]], "R": np.diag([0.1, 0.3]), "l": 2}


def plant(q=0.3, **changes):
    own = {"B": [[1.0], [0]], "Q": q * np.eye(2), "P0": np.eye(2), "channels": ["co", "sensor"]}
    return srtm.DualRateLinearModel(**MATRICES | own | changes)


def record_of(channels=("sensor", "CO"), inputs=INPUTS):
    return srtm.Record.from_frames(LAB, SENSORS, inputs, step="1h", channels=list(channels))


BY_HAND = (
    [
        srtm.Samples.regular(LAB.CO.to_numpy(), 2, channels=0),
        srtm.Samples.regular(SENSORS.to_numpy(), 1, channels=1, aggregation="last"),
    ],
    INPUTS.to_numpy(),
)
MATCHES = {
    "by name, in another order": ({}, ("sensor", "CO")),
    "by name, with a blank": ({}, ("sensor", None, "CO")),
    "by position": ({"channels": None}, ("CO", "sensor")),
}


@over(("changes", "channels"), MATCHES)
def test_a_record_brings_its_inputs_and_steps(changes, channels):
    model, record = plant(**changes), record_of(channels)
    assert record.steps == 24
    for call, field in (srtm.smooth, "aggregate"), (srtm.filter, "predicted"):
        found, expected = call(model, record), call(model, *BY_HAND, steps=24)
        assert_close(found.fast, expected.fast, 1e-12)
        assert_close(getattr(found, field), getattr(expected, field), 1e-12)
        assert [name.lower() for name in found.signal.names] == ["co", "sensor"]
    assert_close(srtm.log_likelihood(model, record), expected.log_likelihood, 1e-12)


def test_a_record_may_lack_some_channels():
    record = srtm.Record.from_frames(None, SENSORS, step="1h", channels=["sensor"])
    model = plant(B=None)
    assert_close(srtm.smooth(model, record).fast, srtm.smooth(model, BY_HAND[0][1]).fast, 1e-12)


def test_draws_from_a_record():
    key, sample = jax.random.key(0), srtm.SequentialIMS().sample
    expected = sample(key, plant(), *BY_HAND, steps=24, draws=2)
    assert_close(sample(key, plant(), record_of(), draws=2), expected, 1e-12)


def test_a_fit_to_a_record():
    found, expected = srtm.fit(plant, 0.3, record_of()), srtm.fit(plant, 0.3, *BY_HAND, steps=24)
    assert found.converged and found.observed == 30
    assert_close((found.params, found.stderr), (expected.params, expected.stderr), 1e-9)


def test_a_channel_that_the_model_lacks_is_refused():
    with pytest.raises(ValueError, match=r"no channel 'sensor'. Did you mean 'sensors'"):
        srtm.smooth(plant(channels=["co", "sensors"]), record_of())


def test_diagnostics_name_the_tables_rows():
    lab = LAB.assign(CO=LAB.CO + 30 * (LAB.index == 9)).set_axis([f"s{i}" for i in range(10)])
    record = srtm.Record.from_frames(lab[::-1], step="1h", channels=["CO"])
    report = srtm.diagnose(srtm.filter(plant(B=None), record), record=record)
    assert "row s9 (+" in report.summary() and "from 2024-05-01 18:00:00" in report.summary()


def test_tables_take_their_columns_from_the_names():
    record, model = record_of(), plant(states=["gas", "drift"])
    result = srtm.smooth(model, record)
    assert list(record.to_frame(result.signal))[::3] == ["co", "sensor"]
    shares = record.to_frame(result.decompose("sensor"))
    assert_allclose(shares.gas + shares.drift, result.signal.mean[:, 1])


# Dated regressors


def with_regressor(X):
    level = parts.Level(0.1)
    sums = {"co": level, "sensor": level + parts.Regression(X, name="feed")}
    return srtm.compose(sums, R=np.eye(2))


@over("X", {"dates": INPUTS, "periods": INPUTS.to_period(), "mid-step": INPUTS.shift(freq="30min")})
@over("inputs", {"no inputs": None, "inputs": INPUTS})
def test_a_dated_regressor_forecasts_past_its_record(X, inputs):
    result = srtm.smooth(with_regressor(X), record_of(inputs=inputs))
    assert_close(result.fast, srtm.smooth(with_regressor(BY_HAND[1]), BY_HAND[0]).fast, 1e-12)


MISDATED = {
    "late": (INPUTS.shift(freq="1h"), "Row 0 of the part 'feed' is dated 2024-05-01 01:00"),
    "a row short": (INPUTS.drop(HOURS[5]), "Row 5 of the part 'feed'.* starts at 2024-05-01 05:00"),
    "reversed": (INPUTS[::-1], "'feed'.* is not in time order"),
    "zoned": (INPUTS.tz_localize("UTC"), "times of the part 'feed' have a zone"),
    "undated row": (INPUTS.set_axis(HOURS.where(HOURS[3] != HOURS)), "Row 3 of the part 'feed'"),
}


@over(("X", "message"), MISDATED)
def test_a_regressor_of_other_times_is_refused(X, message):
    with pytest.raises(ValueError, match=message):
        srtm.smooth(with_regressor(X), record_of(inputs=None))


def test_each_regressor_of_a_plant_has_its_dates_checked():
    late = parts.Regression(INPUTS.shift(freq="1h"), name="late")
    inner = srtm.compose(parts.Regression(BY_HAND[1][:22]) + late, R=1)
    model = srtm.compose({"co": parts.Plant(inner), "sensor": parts.Level(1)}, R=np.eye(2))
    with pytest.raises(ValueError, match="Row 0 of the part 'plant' is dated"):
        srtm.smooth(model, record_of(inputs=None))


def test_a_regressor_follows_a_record_through_the_repeated_hour():
    times = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Rome")
    table = pd.DataFrame({"sensor": noise(6), "x": noise(6, seed=1)}, times)
    record = srtm.Record.from_frames(None, table, step="1h", channels=["sensor"])
    expected = srtm.log_likelihood(with_regressor(table.x.to_numpy()), record)
    for X in table.x, table.x.tz_convert("UTC"), table.x.tz_localize(None):
        assert srtm.log_likelihood(with_regressor(X), record) == expected


# Aggregates by the calendar

MODEL = srtm.compose({"co": parts.Level(0.1) + parts.ARMA(0.6, variance=0.5)}, R=0.2)


def readings(first, count, freq, step, zone=None):
    table = pd.DataFrame(
        {"co": noise(count)}, pd.date_range(first, periods=count, freq=freq, tz=zone)
    )
    return srtm.Record.from_frames(None, table, step=step, channels=["co"])


def assert_table(table, expected):
    for i, name in enumerate(expected.names):
        columns = [table[name + suffix] for suffix in ("", "_low", "_high")]
        assert_allclose(
            columns, [a[:, i] for a in (expected.mean, *expected.interval())], 1e-9, 1e-9
        )


# The record, the periods, the first one's start, their edges in steps, and the shares at the ends.
CALENDARS = {
    "years": (("2021-10", 30, "MS", "monthly"), "YS", "2021", [0, 3, 15, 27, 30], [0.25, 0.25]),
    "quarters": (("2021-02", 8, "MS", "monthly"), "QS", "2021", [0, 2, 5, 8], [2 / 3, 1]),
    "months": (
        ("2024-01-30", 40, "D", "daily"),
        "monthly",
        "2024",
        [0, 2, 31, 40],
        [2 / 31, 9 / 31],
    ),
    "weeks": (("2024-05-01", 14, "D", "1D"), "W", "2024-04-29", [0, 5, 12, 14], [5 / 7, 2 / 7]),
    "months of weeks": (
        ("2024-01-01", 9, "7D", "7D"),
        "MS",
        "2024",
        [0, 31 / 7, 60 / 7, 9],
        [1, 3 / 31],
    ),
    "a short day": (
        ("2024-03-30 12:00", 40, "h", "1h", "Europe/Rome"),
        "D",
        "2024-03-30",
        [0, 12, 35, 40],
        [0.5, 5 / 24],
    ),
    "a long day": (
        ("2024-10-27", 31, "h", "1h", "Europe/Rome"),
        "D",
        "2024-10-27",
        [0, 25, 31],
        [1, 0.25],
    ),
    "shifts": (
        ("2024-05-01 02:00", 16, "h", "1h"),
        "8h",
        "2024-05-01",
        [0, 6, 14, 16],
        [0.75, 0.25],
    ),
    "weeks of business days": (
        ("2024-05-01", 10, "B", "B"),
        "W",
        "2024-04-29",
        [0, 3, 8, 10],
        [0.6, 0.4],
    ),
    "months of business days": (
        ("2024-05-29", 25, "B", "B"),
        "MS",
        "2024-05",
        [0, 3, 23, 25],
        [3 / 23, 2 / 23],
    ),
    "days of business days": (("2024-05-02", 4, "B", "B"), "D", "2024-05-02", range(5), [1, 1]),
}


@over(("table", "by", "first", "edges", "ends"), CALENDARS)
def test_periods_of_the_calendar(table, by, first, edges, ends):
    record = readings(*table)
    found = record.aggregate(MODEL, by, aggregation="sum")
    windows = {"start": edges[:-1], "stop": edges[1:], "aggregation": "sum"}
    assert_table(found, srtm.aggregate(MODEL, record.samples, **windows))
    assert found.index[0] == pd.Timestamp(first, tz=record.origin.tz)
    assert_allclose(found.covered, [ends[0], *[1] * (len(edges) - 3), ends[1]])


EDGES = {"start": np.array([0, 8, 16]), "stop": np.array([8, 16, 24])}
FLOW = np.exp(noise(24, seed=5))
DRY = np.where(np.arange(24) < 16, FLOW, 0)


def flowing(flow):
    tables = LAB[:8], SENSORS, INPUTS
    rate = pd.Series(flow, HOURS)
    return srtm.Record.from_frames(*tables, step="1h", channels=["CO", "sensor"], flow=rate)


def by_hand(record, channel, way, flow, rows=slice(None)):
    windows = {name: edges[rows] for name, edges in EDGES.items()}
    return srtm.aggregate(plant(), record, **windows, channels=channel, aggregation=way, flow=flow)


@pytest.mark.parametrize("way", ["mean", "sum"])
def test_periods_are_weighted_by_the_flow(way):
    record = flowing(FLOW)
    own = record.samples[0].flow
    assert_allclose(own / own[0], FLOW / FLOW[0])
    for given, flow in (True, own), (False, None), (np.False_, None), (FLOW[::-1], FLOW[::-1]):
        table = record.aggregate(plant(), "8h", aggregation=way, flow=given)
        assert_table(table, by_hand(record, None, way, flow))


def test_a_point_reading_leaves_the_other_channels_weighted():
    record = flowing(FLOW)
    table = record.aggregate(plant(), "8h", aggregation={"sensor": "last"})
    assert list(table)[::3] == ["co", "sensor", "covered"]
    assert_table(table, by_hand(record, "co", "mean", FLOW))
    assert_table(table, by_hand(record, "sensor", "last", None))


@over("ways", {"one given": {"sensor": "sum"}, "both given": {"sensor": "sum", 0: "mean"}})
def test_a_dry_period_has_a_sum_but_no_mean(ways):
    record = flowing(DRY)
    with pytest.warns(UserWarning, match="Nothing flowed in 1 .* from 2024-05-01 16:00"):
        table = record.aggregate(plant(), "8h", aggregation=ways)
    assert table.filter(like="co_").iloc[2].isna().all() and np.isnan(table.co.iloc[2])
    assert_table(table[:2], by_hand(record, "co", "mean", DRY, slice(2)))
    assert_table(table, by_hand(record, "sensor", "sum", record.samples[0].flow))


def test_a_record_with_no_flow_at_all_has_no_means():
    with pytest.warns(UserWarning, match="Nothing flowed in 3"):
        table = record_of().aggregate(plant(), "8h", flow=np.zeros(24))
    assert table.drop(columns="covered").isna().all(axis=None) and table.shape == (3, 7)


def test_channels_left_out_of_a_dict_keep_the_mean():
    model, record = plant(aggregation="sum"), record_of()
    table = record.aggregate(model, "8h", aggregation={"sensor": "first"})
    assert_table(table, srtm.aggregate(model, record, **EDGES, aggregation={0: "mean", 1: "first"}))


def test_a_records_names_serve_a_model_that_has_none():
    record, options = (
        record_of(["CO", "sensor"]),
        {"channels": "sensor", "aggregation": {"sensor": "sum"}},
    )
    expected = by_hand(record, "sensor", "sum", None)
    assert_table(record.aggregate(plant(channels=None), "8h", **options), expected)
    assert_close(srtm.aggregate(plant(channels=None), record, **EDGES, **options), expected, 1e-12)


def test_periods_end_with_the_record_though_a_regressor_goes_on():
    table = record_of(inputs=None).aggregate(with_regressor(INPUTS), "8h")
    windows = {"start": [0, 8, 16], "stop": [8, 16, 20]}
    assert_table(table, srtm.aggregate(with_regressor(INPUTS), BY_HAND[0], **windows))


def test_a_flow_of_other_times_is_refused():
    record, flow = record_of(), pd.Series(FLOW, HOURS)
    assert_table(record.aggregate(plant(), "8h", flow=flow), by_hand(record, None, "mean", FLOW))
    with pytest.raises(ValueError, match="Row 0 of flow is dated 2024-05-02"):
        record.aggregate(plant(), "8h", flow=flow.shift(freq="1D"))


def test_a_regressors_dates_count_as_text_too():
    hours = pd.date_range("2024-01-01", periods=6, freq="h")
    readings = pd.Series([1.0, 3, 2, 5, 4, 6], hours, name="y")
    record = srtm.Record.from_frames(None, readings, step="1h", channels=["y"])

    def smooth(index):
        X = pd.Series(np.arange(len(index), dtype=float), index)
        return srtm.smooth(srtm.compose(parts.Regression(X), R=1), record)

    assert smooth(hours.astype(str)).log_likelihood == smooth(hours).log_likelihood
    with pytest.raises(ValueError, match="is dated 2024-01-02"):
        smooth((hours + pd.Timedelta("1D")).astype(str))
    with pytest.raises(ValueError, match="'Total' is no date"):
        smooth([*hours.astype(str), "Total"])
    with pytest.raises(TypeError, match=r"column 'time'.*set_index"):
        parts.Regression(readings.rename_axis("time").reset_index())
