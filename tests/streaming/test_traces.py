"""Every value that a stream is sent is held, or listed in `rejected`, or named in an error."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from live_tables import ORIGIN, STEP, at, lab, series, stream_of

import srtm

FEED, REPLACED = series("feed", {0: 1.0}), "replaced by a later row"
LEVEL = srtm.compose({"c": srtm.parts.Level(0.01)}, R=0.01)


def listed(stream):
    return stream.rejected[["value", "reason"]].to_numpy().tolist()


@pytest.mark.parametrize(("step", "count"), [("10min", 24), ("1h", 4)])
def test_the_autumn_hour_twice_in_one_table(step, count):
    times = pd.date_range("2025-10-26 01:00", periods=count, freq=step, tz="Europe/Berlin")
    zoned = pd.DataFrame({"c": np.arange(float(count))}, times)
    stream = srtm.Stream(LEVEL, lag="8h", step=step, origin=times[0])
    assert stream.update(sensors=zoned).innovations["value"].tolist() == list(range(count))
    stream, table = (
        srtm.Stream(LEVEL, lag="8h", step=step, origin="2025-10-26"),
        zoned.tz_localize(None),
    )
    for form in (table, table.melt(var_name="channel", ignore_index=False)):
        with pytest.raises(
            ValueError, match=r"two readings for 2025-10-26 02:00.*clocks went back"
        ):
            stream.update(sensors=form)
    first_pass = [[value, REPLACED] for value in range(count // 4, count // 2)]
    assert listed(stream.update(sensors=table, late="reject")) == first_pass
    assert (
        listed(stream.update(sensors=table[: count // 2]).update(sensors=table[count // 2 :]))
        == first_pass
    )


@pytest.mark.parametrize(
    "tables",
    [
        lambda value: {"lab": lab((1, 0, 6, value, 2.0))},
        lambda value: {"lab": lab((1, 0, 6, value, 2.0)), "id": "sample"},
        lambda value: {"sensors": series("probe", {2: value})},
        lambda value: {"inputs": series("feed", {2: value})},
        lambda value: {"flow": series("flow", {2: value})},
    ],
)
def test_a_replaced_value_is_listed_once_and_until_it_returns(tables):
    stream = stream_of().update(inputs=FEED).update(**tables(1.5)).update(**tables(1.5))
    assert stream.rejected.empty
    stream = stream.update(**tables(3.0)).update(**tables(3.0))
    assert listed(stream) == [[1.5, REPLACED]]
    assert listed(stream.update(**tables(1.5))) == [[3.0, REPLACED]]


def test_other_ways_to_lose_a_value_are_listed():
    stream = stream_of().update(inputs=FEED, until=at(6))
    twice = lab((1, 0, 6, 1.0, 2.0), (1, 0, 6, 3.0, 2.0))
    corrected = stream.update(twice, id="sample").update(twice, id="sample", until=at(200))
    assert listed(corrected.update(twice, id="sample")) == [[1.0, REPLACED]]
    emptied = stream.update(twice[:1], id="sample").update(
        twice[:1].assign(fat=np.nan), id="sample"
    )
    assert listed(emptied) == [[2.0, REPLACED]]
    for value in (1.0, 3.0):
        stream = stream.observe(srtm.Samples([value], [0], [6], channels="ash"), id="a")
    assert listed(stream) == [[1.0, REPLACED]]
    late = corrected.update(inputs=series("feed", {9: 7.0}), late="reject").rejected.iloc[-1]
    assert (late["id"], late["value"], late["reason"][:8]) == (("feed", at(9)), 7.0, "too late")


def test_replicates_may_come_again_in_part_or_in_another_order():
    rows = lab((0, 0, 6, 1.0, 2.0), (0, 0, 6, 3.0, 4.0))
    stream = stream_of().update(rows, inputs=FEED)
    for again in (rows[1:], rows[::-1]):
        assert sorted(stream.update(again).innovations["value"]) == [1, 2, 3, 4]
        assert stream.update(again).rejected.empty


def test_ids_that_floats_have_rounded():
    def table(id, hour, **options):
        text = f"id,start,end,c\n{id},2025-10-26 0{hour}:00,2025-10-26 0{hour}:30,{hour}\n,,,\n"
        return pd.read_csv(io.StringIO(text), **options)

    stream, id = srtm.Stream(LEVEL, lag="8h", step="10min", origin="2025-10-26"), 20251026000000001
    for rounded in (table(id, 4), table(2**24 + 1, 4, dtype={"id": "float32"})):
        with pytest.raises(ValueError, match=r"column 'id', row 0.*too large.*as text"):
            stream.update(rounded, id="id")
    with pytest.raises(ValueError, match="too large"):
        stream.advance(1).observe(srtm.Samples([1.0], [0], [1]), id=float(id))
    for kind in (str, "Int64"):
        first, second = (table(id + i, 4 + i, dtype={"id": kind}) for i in range(2))
        found = stream.update(first, id="id").update(second, id="id").innovations["id"]
        assert list(map(int, found)) == [id, id + 1]


def test_all_that_one_update_replaces_is_listed(monkeypatch):
    monkeypatch.setattr("srtm._workflows.streaming.row_store._MOST_REJECTED", 5)
    table = series("probe", dict.fromkeys(range(20), 1.0))
    stream = stream_of().update(None, table, FEED).update(sensors=table + 1)
    assert (len(stream.rejected), len(stream.update().rejected)) == (20, 5)


def mistyped(rng):
    """A slip of hours, days, months or a year, either way, in steps."""
    return int(rng.choice([48, 144, 4464, 52560]) * rng.choice([1, 1, -1]) * rng.integers(1, 4))


def spoiled(table):
    """The table, in which each row with a `flaw` has a cell that cannot be read."""
    table = table.astype({name: object for name in ("time", "start", "end", "id", "c")})
    for i, flaw in table["flaw"].items():
        time = "start" if table["is_lab"][i] else "time"
        if flaw in FLAWS:
            name, cell = FLAWS[flaw]
            table.loc[i, time if name == "time" else name] = cell
    return table


FLAWS = {
    "month": ("time", "2026-13-01 00:00"),
    "no time": ("time", pd.NaT),
    "inf": ("c", np.inf),
    "text": ("c", "Bad"),
    "backwards": ("start", pd.Timestamp("2036-08-01")),
    "no id": ("id", None),
}


@pytest.mark.parametrize("late", ["raise", "reject"])
@pytest.mark.parametrize("seed", range(2))
def test_mistyped_dates_repeated_hours_and_repeated_rows(seed, late, tmp_path):
    rng, origin = np.random.default_rng(seed), ORIGIN.tz_localize(None)
    stream = srtm.Stream(LEVEL, lag=24, step=STEP, origin=origin, capacity=200)
    sent, accounted, wall, recent, slips = set(), set(), 0, [], 0
    flawed, flaws = [], np.random.default_rng(seed + 10)
    for turn in range(70):
        # A row is its step, its value, whether it is the lab's, and whether its date is true.
        rows = []
        for _ in range(rng.integers(1, 4)):
            wall += 1 if rng.random() > 0.05 or wall < 12 else -5  # The clocks go back.
            # Three slips running could agree, and would then be believed.
            slips = slips + 1 if slips < 2 and rng.random() < 0.25 and wall > 1 else 0
            step = wall + (mistyped(rng) if slips else 0)
            rows.append((step, 1 + (len(sent) + len(rows)) / 1024, rng.random() < 0.3, not slips))
        new, rows = rows, [row for row in recent if rng.random() < 0.3] + rows
        sent |= {row[1] for row in new}
        table = pd.DataFrame(rows, columns=["step", "c", "is_lab", "is_true"])
        table = table.assign(time=origin + STEP * table["step"], id=table["c"])
        table = table.assign(start=table["time"], end=table["time"] + STEP, flaw="")
        # Rows that cannot be read come in turn, each for two updates, at any place in the table.
        kinds = list(FLAWS)[: 6 if seed else 5]
        if turn % 6 == 0:
            flaw, value = kinds[len(flawed) % len(kinds)], -1 - turn / 1024
            is_lab = flaw in ("backwards", "no id") or flaws.random() < 0.5
            time = origin + STEP * wall
            facts = {"c": value, "id": value, "is_lab": is_lab, "is_true": False, "flaw": flaw}
            flawed.append(facts | {"time": time, "start": time, "end": time + STEP})
        if turn % 6 < 2:
            records = table.to_dict("records")
            records.insert(flaws.integers(len(records) + 1), flawed[-1])
            table = spoiled(pd.DataFrame(records))
        while True:  # An operator takes out each row that an error names.
            try:
                tables = table[table["is_lab"]], table[~table["is_lab"]]
                stream = stream.update(*tables, id="id" if seed else None, late=late)
                break
            except ValueError as error:
                assert late == "raise"
                message = str(error)
                named = [
                    i
                    for i, c in table["c"].items()
                    if re.search(f"row {i}[,:]", message) or f": {c} and" in message
                ]
                assert len(named) == 1, message
                assert "too late" not in message or not table["is_true"][named[0]]
                accounted.add(table["c"][named[0]])
                table = table.drop(named)
        recent = [*recent, *new][-4:]
        if turn % 20 == 0:
            stream.save(tmp_path / "stream")
            stream = srtm.Stream.load(tmp_path / "stream")

        held, rejected = set(stream.innovations["value"]), stream.rejected
        reasons = dict(zip(rejected["value"], rejected["reason"], strict=True))
        for value in table["c"][table["is_true"]]:
            assert value in held or reasons[value] == REPLACED
        assert stream.steps <= wall + 24
        accounted |= {row[1] for row in rows if row[1] in held}
        assert sent <= accounted | reasons.keys()
        assert min(held, default=1) > 0
        unread = rejected[rejected["reason"].str.contains(", column ")]
        values = [np.nan if FLAWS[row["flaw"]][0] == "c" else row["c"] for row in flawed]
        np.testing.assert_array_equal(np.sort(unread["value"]), np.sort(values * (late != "raise")))


def test_memory_is_bounded_whatever_is_sent(monkeypatch):
    monkeypatch.setattr("srtm._workflows.streaming.row_store._MOST_REJECTED", 20)
    monkeypatch.setattr("srtm._workflows.streaming.row_store._MOST_FINGERPRINTS", 50)
    for pace in (0, 5):  # A clock that stands still lets no waiting row expire.
        stream, sizes = stream_of(LEVEL, lag=8), []
        for turn in range(60):
            now = pace * turn
            slips = [now + 1000 * (turn + 1) ** 2, now - 1000 - turn, now - pace, now]
            readings = dict.fromkeys(slips, turn / 8) | {now + 0.5 + turn / 256: np.inf}
            stream = stream.update(sensors=series("c", readings), late="reject")
            sizes.append(len(pickle.dumps(stream)))
        assert stream.steps == now + 1
        assert max(sizes[45:]) < 1.05 * max(sizes[25:45])
