"""With `late="reject"`, a row that cannot be read is listed, and the other rows are taken."""

import numpy as np
import pandas as pd
import pytest
from live_tables import at, lab, plant, series, stream_of

import srtm

GOOD = lab((1, 0, 6, 1.0, 2.0))
ID, REJECT = {"id": "sample"}, {"late": "reject"}


@pytest.fixture(scope="module")
def stream():
    start = series("feed", {0: 1.0}), series("flow", {0: 1.0})
    return stream_of(plant(inputs=["feed"])).update(inputs=start[0], flow=start[1], until=at(6))


def points(name, time, value):
    """A row to doubt, and a good one."""
    return pd.DataFrame({"time": [time, at(3)], name: [value, 2.0]})


def after(*row, **cells):
    """Likewise for the lab."""
    return pd.concat([lab(row).assign(**cells), GOOD], ignore_index=True)


SIGNALS = {"sensors": "probe", "inputs": "feed", "flow": "flow"}
FAULTS = [
    ("2026-13-01 00:00", 5.0, "is not a time", [5.0]),
    (pd.NaT, 5.0, "with no time", [5.0]),
    (at(2), np.inf, "is not finite", [np.nan]),
    (at(2), "Bad", "is not a number", [np.nan]),
]
CASES = [
    *(
        (table, points(name, time, value), words, values)
        for table, name in SIGNALS.items()
        for time, value, words, values in FAULTS
    ),
    ("sensors", points("probe", "29/03/2026 00:20", 5.0), "is not ISO", [5.0]),
    ("sensors", points("probe", "2026-03-29 00:20", 5.0), "other rows do", [5.0]),
    ("sensors", points("probe", pd.NaT, 5.0).set_index("time")["probe"], "no time", [5.0]),
    ("sensors", points("value", at(2), 5.0).assign(channel=["prob", "probe"]), "none of", [5.0]),
    ("flow", points("flow", at(2), -5.0), "negative flow", [-5.0]),
    ("lab", after(2, 22000, 6, 5.0, 6.0), "ends the window before it starts", [5.0, 6.0]),
    ("lab", after(2, 0, 6, 5.0, 6.0, sample=None), "is no id", [5.0, 6.0]),
    ("lab", after(2, 0, 6, 5.0, 6.0, end=pd.NaT), "with no time", [5.0, 6.0]),
    ("lab", after(2, 0, 6, "Bad", 6.0), "is not a number", [np.nan, 6.0]),
]


@pytest.mark.parametrize(("name", "table", "words", "values"), CASES)
def test_a_row_is_named_or_listed_once(stream, name, table, words, values, tmp_path):
    with pytest.raises(ValueError, match=f"^{name}, .*row 0: .*{words}") as error:
        stream.update(**{name: table}, **ID)
    got = stream.update(**{name: table}, **ID, **REJECT)
    want = stream.update(**{name: table[1:]}, **ID)
    np.testing.assert_array_equal(got.recent.mean, want.recent.mean)
    rejected = got.rejected
    assert set(rejected["reason"]) == {str(error.value)}
    np.testing.assert_array_equal(rejected["value"], values)

    got.save(tmp_path / "stream")
    moved = table[::-1].reset_index(drop=True) if table.ndim == 2 else table[::-1]
    again = srtm.Stream.load(tmp_path / "stream").update(**{name: moved}, **ID, **REJECT)
    pd.testing.assert_frame_equal(again.rejected, rejected)


def test_a_bad_reading_spares_its_neighbours_and_the_reading_it_would_replace(stream):
    table = series("probe", {1: 1.0, 2: 2.0, 3: 3.0}).assign(ash=[4.0, 5.0, 6.0])
    spoilt = table.assign(probe=["Bad", np.inf, 3.0]).set_axis([*at([1, 2]), pd.NaT])
    got = stream.update(sensors=table[:1]).update(sensors=spoilt, **REJECT)
    assert sorted(got.innovations["value"]) == [1, 4, 5]
    rejected = got.rejected
    assert rejected["id"][:2].tolist() == [("probe", at(1)), ("probe", at(2))]
    assert rejected["start"].isna().tolist() == [False, False, True, True]
    assert spoilt["probe"].tolist() == ["Bad", np.inf, 3.0]


def test_a_lone_row_is_listed_until_it_is_corrected(stream):
    got = stream.update(lab((1, 22000, 6, 1.0, 2.0)), **ID, **REJECT)
    assert got.rejected[["id", "channel", "start", "end"]].to_numpy().tolist() == [
        [1, channel, at(22000), at(6)] for channel in ("ash", "fat")
    ]
    assert got.update(GOOD, **ID).rejected.empty
    assert len(stream.update(GOOD.assign(ash="1,5"), **REJECT).rejected) == 2


def test_a_reason_counts_rows_as_the_user_does(stream):
    table = series("probe", {1: np.inf, 2: 2.0, 3: 3.0}).set_axis([*at([1, 2]), pd.NaT])
    assert "index, row 2:" in stream.update(sensors=table, **REJECT).rejected["reason"].iloc[-1]


def test_rows_that_clash_with_others(stream):
    long = lab((1, 0, 6, 1.0, 0), (1, 0, 5, 2.0, 0)).drop(columns="fat")
    long = long.rename(columns={"ash": "value"}).assign(channel=["ash", "fat"])
    for tables, words in [
        ({"inputs": points("feed", at(3), 5.0)}, "disagrees with"),
        ({"lab": long}, "different windows"),
        ({"lab": lab((1, 2, 4, 2.0, np.nan)), "flow": series("flow", {1: 0.0})}, "no flow"),
    ]:
        ((value, reason),) = stream.update(**tables, **ID, **REJECT).rejected.iloc[:, [4, 6]].values
        assert (value, words in reason) == (2.0, True)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"lab": after(2, 0, 6, "Bad", 6.0).drop(columns="sample")}, "no column 'sample'"),
        ({"sensors": pd.DataFrame({"time": ["29/03/2026 00:20"], "probe": 1.0})}, "is not ISO"),
        ({"sensors": pd.DataFrame({"time": [46110.1, 46110.2], "probe": 1.0})}, "not a time"),
        ({"sensors": series("probe", {1: "1,5", 2: "2,5"})}, "decimal comma"),
        ({"inputs": series("feed", {1: 1, 2: None, 3: None}).tz_localize(None)}, "no time zone"),
        ({"lab": pd.DataFrame({"week": ["2026-03-30", "2026-04-06"], "ash": 1.0})}, "stamp="),
    ],
)
def test_a_fault_of_a_whole_table_stays_an_error(stream, tables, words):
    with pytest.raises(ValueError, match=words):
        stream.update(**tables, **ID, **REJECT)


def test_an_error_names_the_row_whose_loss_may_have_caused_it():
    with pytest.raises(ValueError, match=r"(?s)'feed' has no value.*left out.*'Bad'"):
        stream_of().update(inputs=series("feed", {0: "Bad", 3: 1.0}), **REJECT)


@pytest.mark.parametrize(
    ("channels", "other", "is_misspelt"),
    [
        (["a", "b"], "bb", True),
        (["a", "probe"], "Porbe", True),
        (["a", "probe"], "prob", True),
        (["a", "pH in"], "ph_in", True),
        (["a", "b"], "n", False),
        (["a", "CO"], "CO2", False),
        (["a", "probe"], "probe_sd", False),
        (["tank a", "tank b"], "tank c", False),
        (["a", "samples"], "sample", False),  # It is the id.
    ],
)
def test_a_column_that_nearly_spells_an_absent_channel(channels, other, is_misspelt):
    stream = stream_of(plant(B=None, channels=[*channels, "z"]))
    window = {"start": at([0]), "end": at([1]), "sample": 1}
    table = pd.DataFrame(window | {channels[0]: 0.1, other: 0.3})
    if is_misspelt:
        for tables in ({"lab": table}, {"sensors": table.set_index("start")}):
            with pytest.raises(ValueError, match=f"no column {channels[1]!r}.*mean {other!r}"):
                stream.update(**tables, **REJECT)
        table[channels[1]] = np.nan
    assert stream.update(table, **ID).innovations["value"].tolist() == [0.1]
