"""A row that would move the clock by more than the lag waits until it is confirmed."""

import numpy as np
import pandas as pd
import pytest
from live_tables import assert_same, at, batch, lab, plant, series, stream_of

import srtm

FEED, LAG, FAR = series("feed", {0: 1.0}), 24, 300
WAITS = "waits for until="


def probe(*steps):
    return series("probe", {step: step / 1000 for step in steps})


def sending(stream, *steps, **options):
    """After an update for each reading."""
    for step in steps:
        stream = stream.update(sensors=probe(step), **options)
    return stream


def assert_holds(stream, *steps):
    options = {"channels": [None, None, "probe"], "hold": "forever"}
    assert_same(stream, batch(plant(), stream.steps, None, probe(*steps), FEED, **options)[1])


@pytest.fixture(scope="module")
def stream():
    return stream_of().update(sensors=probe(0), inputs=FEED)


def test_august_for_march():
    def row(time):
        return pd.DataFrame({"c": [1.0]}, pd.to_datetime([time]))

    model = srtm.compose({"c": srtm.parts.Level(0.01)}, R=0.01)
    stream = srtm.Stream(model, lag="8h", step="10min", origin="2026-03-01")
    for time in ("2026-03-01 06:00", "2026-08-01 06:10", "2026-03-01 06:20"):
        stream = stream.update(sensors=row(time))
    assert stream.time[-1] == pd.Timestamp("2026-03-01 06:20")
    assert len(stream.innovations) == 2
    assert stream.rejected["id"].tolist() == [("c", pd.Timestamp("2026-08-01 06:10"))]


@pytest.mark.parametrize("until", [None, at(0), at(1)])
@pytest.mark.parametrize(
    "tables",
    [
        {"sensors": probe(FAR)},
        {"inputs": series("feed", {FAR: 0.3})},
        {"flow": series("flow", {0: 1.0, FAR: 0.3})},
        {"lab": lab((1, FAR - 5, FAR, 0.3, np.nan))},
        {"lab": lab((1, 0, FAR, 0.3, np.nan)), "id": "sample"},
    ],
)
def test_a_jump_in_any_table_waits_until_it_is_confirmed_or_withdrawn(stream, tables, until):
    waiting = stream.update(**tables, until=until).update(**tables, until=until)
    assert (waiting.steps, waiting.rejected["value"].tolist()) == (1, [0.3])
    confirmed, want = waiting.update(until=at(FAR + 1)), stream.update(**tables, until=at(FAR + 1))
    assert confirmed.rejected.empty
    pd.testing.assert_frame_equal(confirmed.to_frame(), want.to_frame())
    (id,) = waiting.rejected["id"]
    with pytest.raises(ValueError, match=r"dated ahead.*until="):
        waiting.admit(id)
    assert waiting.withdraw(id=id).rejected.empty
    assert_holds(waiting.withdraw(id=id).update(until=at(FAR + 1)), 0)


def test_a_jump_is_one_of_more_than_the_lag(stream):
    assert sending(stream, LAG).steps == 1 + LAG
    assert sending(stream, LAG + 1).steps == sending(stream, 2_000_000).steps == 1
    assert stream.update(sensors=probe(FAR) * np.nan).steps == 1
    yearly = stream_of(step="yearly", lag=1, origin="2026-01-01")
    table = pd.DataFrame({"probe": 1.0, "feed": 1.0}, pd.date_range("2026", periods=2, freq="YS"))
    assert yearly.update(None, table, table[["feed"]]).steps == 2


@pytest.mark.parametrize(
    "steps", [(FAR, FAR + 1, FAR + 9), (FAR + 9, FAR, FAR + 1), (72, 145, 215)]
)
def test_rows_that_agree_confirm_a_jump(stream, steps):
    assert sending(stream, *steps[:2], steps[1]).steps == 1
    for confirmed in (sending(stream, *steps), stream.update(sensors=probe(*steps))):
        assert confirmed.rejected.empty
        assert_holds(confirmed, 0, *steps)


def test_patience_is_the_number_of_rows_that_must_agree():
    for patience in (1, 5):
        stream = sending(
            stream_of(patience=patience).update(inputs=FEED), *range(FAR, FAR + patience - 1)
        )
        assert (stream.steps, sending(stream, FAR + patience).steps) == (1, FAR + patience + 1)


def test_rows_do_not_agree_if_they_are_scattered_or_true_ones_lie_between(stream):
    assert sending(stream, FAR, FAR + 100, FAR + 600).steps == 1
    mixed = FAR, 1, FAR + 1, 2, FAR + 2, 3, FAR + 3, 4
    for found in (sending(stream, *mixed), stream.update(sensors=probe(*mixed)).update()):
        assert len(found.rejected) == 4
        assert_holds(found, *range(5))
    one_time = probe(FAR).assign(feed=2.0, ash=1.0, fat=1.0)
    assert stream.update(None, one_time, one_time[["feed"]]).steps == 1


def test_a_row_that_the_true_ones_catch_up_with_is_not_taken(stream):
    caught_up = sending(stream, 40.5, 10, 20, 30, 40, 50)
    assert caught_up.rejected["reason"].str.contains("never confirmed").tolist() == [True]
    assert_holds(caught_up, 0, 10, 20, 30, 40, 50)
    assert sending(caught_up, 40.5).rejected.empty
    assert sending(stream, 40.5, 20, 40.5).steps == 21
    assert sending(stream, 40.5, 20, 30, 40.5).steps == 31


def test_an_until_just_short_of_a_row_leaves_it_to_the_next(stream):
    assert_holds(sending(sending(stream, FAR).update(until=at(FAR)), FAR + 1), 0, FAR, FAR + 1)


def test_a_row_just_after_until_may_wait(stream):
    waiting = sending(stream, 5, until=at(3), late="reject")
    assert WAITS in waiting.rejected["reason"][0]
    assert_holds(waiting.update(until=at(6)), 0, 5)


def test_a_row_with_the_right_date_replaces_one_that_waits(stream):
    wrong, right = lab((1, FAR, FAR + 6, 1.0, 2.0)), lab((1, 0, 6, 1.0, 2.0))
    want = stream.update(right, id="sample", until=at(FAR + 9))
    for tables in ([wrong, right], [pd.concat([wrong, right])] * 2):
        found = stream.update(tables[0], id="sample").update(tables[1], id="sample")
        assert found.rejected["reason"].tolist() == ["replaced by a later row"] * 2
        assert found.update(until=at(FAR + 9)).log_likelihood == pytest.approx(want.log_likelihood)


def test_a_row_that_waited_cannot_stop_the_update_that_confirms_it(stream):
    stream = stream.update(lab((1, 0, 6, 1.0, np.nan)), id="sample", until=at(LAG + 3))
    rows = lab((1, FAR, FAR + 6, 3.0, np.nan), (2, FAR, FAR + 6, 4.0, np.nan))
    stream = stream.update(rows, id="sample", flow=series("flow", {0: 0.0}))
    found = stream.update(until=at(FAR + 6)).rejected
    assert found["value"].tolist() == [3.0, 4.0]
    assert found["reason"].tolist() == ["too late for the lag", "no flow in its window"]
