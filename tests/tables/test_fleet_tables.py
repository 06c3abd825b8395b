"""`Fleet.from_frames` gives each unit the record of its own rows, and `to_frame` joins them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import srtm

OPTIONS = {"step": "1h", "channels": ["purity", "analyser"]}
MODEL = srtm.DualRateLinearModel(A=0.9, B=0.1, C=[[1], [1]], Q=0.1, R=np.eye(2), P0=1, l=1)


def tables(names=("north", "south")):
    """Units that differ in their start and length, with the rows of all of them mixed."""
    rng, parts = np.random.default_rng(0), []
    for i, name in enumerate(names):
        edges = pd.date_range(f"2025-03-0{i + 1}", periods=4 + i, freq="2h")
        purity, analyser, feed = rng.normal(size=(3, len(edges) - 1))
        columns = {"purity": purity, "analyser": analyser, "feed": feed}
        parts.append(pd.DataFrame({"tank": name, "start": edges[:-1], "end": edges[1:], **columns}))
    rows = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    rows = rows.set_axis(rows.index + 100).assign(time=lambda rows: rows["start"])
    return {
        "lab": rows[["tank", "start", "end", "purity"]],
        "sensors": rows[["tank", "time", "analyser"]],
        "inputs": rows[["tank", "time", "feed"]],
    }


def read(given, **options):
    return srtm.Fleet.from_frames(**({"unit": "tank"} | OPTIONS | given | options))


def alone(given, name, **options):
    own = {
        key: table[table["tank"] == name].drop(columns="tank") if "tank" in table else table
        for key, table in given.items()
    }
    return srtm.Record.from_frames(**(OPTIONS | own | options))


def assert_same(record, expected):
    assert (record.origin, record.steps) == (expected.origin, expected.steps)
    assert_array_equal(record.u, expected.u)
    for own, other in zip(record.samples, expected.samples, strict=True):
        assert own.channels == other.channels
        for field in ("values", "start", "stop"):
            assert_array_equal(getattr(own, field), getattr(other, field))


def renamed(table, row, name):
    table = table.astype({"tank": object})
    table.loc[row, "tank"] = name
    return table


def from_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False) + "," * (table.shape[1] - 1) + "\n"))


def by_levels(table):
    return table.set_index([name for name in ("time", "tank") if name in table])


LAYOUTS = {
    "plain": lambda table: table,
    "text and an empty row": from_csv,
    "index levels": by_levels,
    "column and index": lambda table: table.set_index("tank", drop=False),
    "heading": lambda table: table.rename(columns={"tank": " Tank"}),
    "spaces": lambda table: renamed(table, 100, " north\N{NO-BREAK SPACE}\0"),
    "unused category": lambda table: table.astype(
        {"tank": pd.CategoricalDtype(["west", "south", "north"])}
    ),
    "polars": lambda table: pytest.importorskip("polars").from_pandas(table),
    "arrow": lambda table: pytest.importorskip("pyarrow").table(table.reset_index(drop=True)),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_each_unit_is_the_record_of_its_own_rows(layout):
    given = tables()
    fleet = read({key: layout(table) for key, table in given.items()})
    assert list(fleet) == ["north", "south"]
    for name in fleet:
        record, expected = fleet[name].y, alone(given, name)
        assert (record.origin, record.steps) == (expected.origin, expected.steps)
        assert_allclose(srtm.log_likelihood(MODEL, record), srtm.log_likelihood(MODEL, expected))


def test_rows_keep_their_labels():
    assert read(tables())["south"].y.rows[0].tolist() == [103, 104, 105, 106]


def test_a_number_is_one_unit_however_it_is_held():
    clean = tables([10, 2])
    lab = renamed(renamed(clean["lab"], 100, "10"), 101, "10.0")
    sensors = from_csv(clean["sensors"]).astype({"analyser": float})
    inputs = clean["inputs"].assign(tank=clean["inputs"]["tank"].map("{:03}".format))
    fleet = read({"lab": lab, "sensors": sensors, "inputs": inputs})
    assert [(name, type(name)) for name in fleet] == [(2, int), (10, int)]
    assert_array_equal(fleet[10].y.u, alone(clean, 10).u)
    assert [len(samples) for samples in fleet[10].y.samples] == [3, 3]


def test_an_accent_is_one_letter_however_it_is_stored():
    given = tables(["süd", "nord"])
    lab = renamed(given["lab"], 100, "su\N{COMBINING DIAERESIS}d")
    assert_same(read(given, lab=lab)["süd"].y, alone(given, "süd"))


def test_the_users_tables_are_left_as_they_are():
    given = {key: from_csv(table) for key, table in tables().items()}
    read(given)
    assert_frame_equal(given["lab"], from_csv(tables()["lab"]))


def test_letter_case_may_differ_between_tables():
    given = tables()
    sensors = given["sensors"].assign(tank=given["sensors"]["tank"].str.upper())
    assert_same(read(given, sensors=sensors)["south"].y, alone(given, "south"))


def test_a_table_with_no_units_is_shared():
    given = tables()
    given |= {key: given[key].drop(columns="tank") for key in ("sensors", "inputs")}
    for name, unit in read(given, hold="forever").items():
        assert_same(unit.y, alone(given, name, hold="forever"))


def test_an_input_of_small_integers_is_no_column_of_units():
    given = tables(range(5))
    inputs = (
        given["inputs"].drop(columns="tank").assign(feed=1, pump=lambda t: t["time"].dt.day % 2)
    )
    assert read(given, inputs=inputs, hold="forever")[4].y.input_names == ("feed", "pump")


def test_each_unit_has_its_own_flow():
    given = tables()
    flow = given["inputs"].assign(feed=abs(given["inputs"]["feed"]))
    record = read(given, flow=flow.set_index(["tank", "time"])["feed"])["south"].y
    assert_array_equal(record.flow, alone(given | {"flow": flow}, "south").flow)


def test_origin_and_until_may_be_given_by_unit():
    given = tables()
    fleet = read(given, until={"south": "2025-03-02 12:00"}, hold="forever")
    assert [unit.y.steps for unit in fleet.values()] == [6, 12]
    with pytest.raises(ValueError, match="until names 'west'"):
        read(given, until={"west": "2025-03-03"})


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("lab", lambda t: renamed(t, 104, None), "lab, column 'tank', row 104: .* names no unit"),
        ("lab", lambda t: renamed(t, 104, " "), "row 104: ' ' names no unit"),
        ("lab", lambda t: renamed(t, 104, "South"), "row 104: 'South' could be the unit 'south'"),
        ("lab", lambda t: renamed(t, 104, 1e17), "row 104: .* has lost digits"),
        ("lab", lambda t: t.rename(columns={"tank": "tnak"}), "lab has no column 'tank'.*'tnak'"),
        ("lab", lambda t: t.replace("north", "N"), r"Only lab has .*\['N'\].*\['north'\]"),
        ("sensors", lambda t: t.rename(columns={"tank": "id"}), "'id' holds names of units"),
        ("sensors", lambda t: by_levels(t).rename_axis([None, None]), "holds names of units"),
        ("inputs", lambda t: t.rename(columns={"tank": "id"}), "'id' holds names of units"),
        ("inputs", lambda t: t[t["tank"] == "north"], r"no rows for the units \['south'\]"),
        ("inputs", lambda t: renamed(t, 104, "west"), r"\['west'\], which have no measurements"),
        ("sensors", lambda t: t.rename(columns={"analyser": "purity"}), "No unit has the channel"),
    ],
)
def test_an_ambiguous_table_is_refused(table, change, message):
    given = tables()
    with pytest.raises(ValueError, match=message):
        read(given | {table: change(given[table])})


def test_numbers_that_are_spelt_apart_are_not_merged():
    with pytest.raises(ValueError, match="could be the unit"):
        read(tables(["1.1", "1.10"]))


@pytest.mark.parametrize(
    ("column", "cell", "problem"),
    [
        ("purity", "1,5", "decimal comma"),
        ("end", "03/04/2025", "ISO"),
        ("end", "2025-02-30", "not a time"),
    ],
)
def test_an_error_names_the_unit_and_the_row(column, cell, problem):
    lab = tables()["lab"].astype(str)
    lab.loc[105, column] = cell
    with pytest.raises(ValueError, match=f"^Unit 'south': lab, .*{column}', row 105: .*{problem}"):
        read(tables(), lab=lab)


def test_a_bad_time_in_the_index_is_counted_in_the_whole_table():
    sensors = tables()["sensors"].sort_index().astype({"time": str})
    sensors.loc[105, "time"] = "noon"
    with pytest.raises(ValueError, match="Unit 'south': sensors, index, row 5: 'noon'"):
        read(tables(), sensors=sensors.set_index(["tank", "time"]))


def test_a_mistyped_argument_is_refused():
    with pytest.raises(TypeError, match="'varience'"):
        read(tables(), varience="var")


@pytest.mark.parametrize(("lacking", "kept"), [("lab", 1), ("sensors", 0)])
def test_a_unit_may_have_no_rows_in_one_table_of_measurements(lacking, kept):
    given = tables()
    given["lab"] = given["lab"].assign(var=0.5, flag="")
    given[lacking] = given[lacking][given[lacking]["tank"] == "north"]
    record = read(given, variance="var", below="flag")["south"].y
    assert record.channels == ("purity", "analyser")
    assert [samples.channels for samples in record.samples] == [(kept,)]
    assert srtm.smooth(MODEL, record).signal.names == record.channels


def test_a_row_with_just_a_name_confirms_a_unit():
    given = tables()
    for key, name in {"lab": "north", "sensors": "south"}.items():
        table = given[key]
        given[key] = pd.concat([table[table["tank"] != name], pd.DataFrame({"tank": [name]})])
    assert [unit.y.samples[0].channels for unit in read(given).values()] == [(1,), (0,)]


def test_channels_mean_the_same_for_a_unit_that_lacks_one():
    long = pd.DataFrame(
        {
            "tank": ["a", "a", "b"],
            "start": "2025-03-01 00:00",
            "channel": ["purity", "analyser", "analyser"],
            "value": [1.0, 2.0, 3.0],
            "var": 0.25,
            "flag": ["<", "", ""],
        }
    )
    variance = {"purity": "var", "analyser": "var"}
    fleet = read({"lab": long}, duration="1h", variance=variance, below={"purity": "flag"})
    model = srtm.DualRateLinearModel(A=0, C=[[1], [2]], Q=1, R=np.eye(2), P0=1, l=1)
    expected = -0.5 * (np.log(2 * np.pi * 4.25) + 3.0**2 / 4.25)
    assert_allclose(srtm.log_likelihood(model, fleet["b"].y), expected)
    assert fleet["a"].y.samples[0].below.tolist() == [[True, False]]


def dated(heading="date", **dates):
    rows = [(name, date, 1.0) for name, own in dates.items() for date in own]
    return {"lab": pd.DataFrame(rows, columns=["tank", heading, "purity"])}


MONTHS = ["2025-01-01", "2025-02-01", "2025-03-01"]


@pytest.mark.parametrize("heading", ["date", "Start"])
def test_the_other_units_settle_the_period_of_a_lone_date(heading):
    fleet = read(dated(heading, a=MONTHS, b=["2025-02-01"]), step="daily", channels=["purity"])
    assert (fleet["b"].y.origin, fleet["b"].y.steps) == (pd.Timestamp("2025-02-01"), 28)


def test_units_may_start_their_weeks_on_different_days():
    given = dated("week_start", a=["2025-01-06", "2025-01-13"], b=["2025-01-07", "2025-01-14"])
    fleet = read(given, step="daily", channels=["purity"])
    assert [unit.y.samples[0].stop.tolist() for unit in fleet.values()] == [[7, 14], [7, 14]]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ({"a": MONTHS, "b": ["2025-01-01", "2025-04-01"]}, "Unit 'b': .* row 3: .* days apart"),
        ({"a": ["2008-09"], "b": ["2009-10"]}, "Unit 'a': .* row 0: '2008-09' is a fiscal year"),
    ],
)
def test_dates_that_one_unit_alone_would_misread_are_refused(dates, message):
    with pytest.raises(ValueError, match=message):
        read(dated(**dates), step="monthly", channels=["purity"])


def test_to_frame_stacks_the_records_tables():
    fleet = read(tables())
    results = srtm.smooth(MODEL, fleet)
    table = fleet.to_frame(results, level=0.5)
    states = fleet.to_frame(results, ["x"], of="fast")
    assert table.index.names == ["tank", "time"]
    for name, (record, _, _) in fleet.items():
        expected = record.to_frame(results[name].signal, level=0.5)
        assert_frame_equal(table.loc[name], expected, check_freq=False)
        assert_array_equal(states.loc[name]["x"], results[name].fast.mean[:, 0])
    late = fleet.to_frame({"south": results["south"].fast[4:]}, first=4)
    assert late.index[0] == ("south", pd.Timestamp("2025-03-02 04:00"))
    with pytest.raises(TypeError, match="by unit"):
        fleet.to_frame(results["north"].fast)


def test_units_that_are_no_records_are_indexed_by_step():
    plain = (np.ones((2, 2)), np.ones((2, 1)))
    fleet = srtm.Fleet({("site", 1): plain, "north": alone(tables(), "north")})
    results = srtm.filter(MODEL, fleet)
    index = fleet.to_frame(results).index.tolist()
    assert index[:3] == [(("site", 1), 0), (("site", 1), 1), ("north", pd.Timestamp("2025-03-01"))]
    parts = fleet.to_frame({("site", 1): results["site", 1].decompose(0)}, first=3)
    assert (parts.index.names, parts.index[0][1]) == (["unit", "step"], 3)
    assert list(parts) == ["x0", "x0_low", "x0_high"]


def test_times_in_several_zones_are_tabulated_in_utc():
    times = {"a": "2025-01-01 06:00+01:00", "b": "2025-07-01 06:00+02:00"}
    sensors = pd.DataFrame({"tank": list(times), "time": list(times.values()), "analyser": 1.0})
    fleet = read({"lab": None, "sensors": sensors}, channels=[None, "analyser"])
    table = fleet.to_frame(srtm.smooth(MODEL, fleet, np.zeros((1, 1))))
    assert table.index.get_level_values("time").hour.tolist() == [5, 4]


def test_aggregate_stacks_the_records_tables():
    fleet = read(tables())
    table = fleet.aggregate(MODEL, "4h", aggregation="sum")
    expected = fleet["south"].y.aggregate(MODEL, "4h", aggregation="sum")
    assert_frame_equal(table.loc["south"], expected)
    with pytest.raises(TypeError, match=r"Unit 0: .* need a Record"):
        srtm.Fleet([np.ones((2, 2))]).aggregate(MODEL, "4h")
