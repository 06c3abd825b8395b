"""A stream with a clock, against the batch smoother on the final tables."""

import numpy as np
import pandas as pd
import pytest
from live_tables import (
    MATRICES,
    ORIGIN,
    assert_same,
    at,
    batch,
    lab,
    plant,
    series,
    stream_of,
)
from matplotlib.figure import Figure

import srtm

FEED = series("feed", {0: 1.0})
FOREVER = {"hold": "forever"}


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_late_repeated_corrected_and_withdrawn_rows(seed, tmp_path):
    rng, model = np.random.default_rng(seed), plant(diffuse=bool(seed % 2))
    stream = stream_of(model).update(inputs=FEED, sensors=series("probe", {0: 0.5}))
    rows, probe, feed, sent = {}, {0: 0.5}, {0: 1.0}, []
    while stream.steps < 130:
        now, oldest = stream.steps, max(stream.steps - stream.lag, 0)
        changeable = [id for id, row in rows.items() if row[1] >= oldest]
        moment, action = rng.integers(4 * oldest, 4 * (now + 8)) / 4, rng.integers(8)
        if action < 3:
            is_correction = action == 0 and changeable
            id = int(rng.choice(changeable)) if is_correction else len(sent) + 100
            values = np.where(rng.random(2) < 0.2, np.nan, rng.normal(size=2))
            rows[id] = id, moment, moment + rng.integers(1, 40) / 4, *values
            sent.append(rows[id])
            stream = stream.update(lab(rows[id]), id="sample", until=at(max(now, rows[id][2])))
        elif action == 3:
            moment = rng.choice([moment, max(probe)]) if max(probe) >= oldest else moment
            probe[moment] = rng.normal()
            stream = stream.update(sensors=series("probe", {moment: probe[moment]}))
        elif action == 4:
            feed[moment] = rng.normal()
            stream = stream.update(inputs=series("feed", {moment: feed[moment]}))
        elif action == 5 and (held := [id for id in changeable if np.isfinite(rows[id][3:]).any()]):
            stream = stream.withdraw(id=rows.pop(rng.choice(held))[0])
        elif action == 6:
            everything = lab(*rows.values()), series("probe", probe), series("feed", feed)
            stream = stream.update(*everything, id="sample")
        else:
            stream.save(tmp_path / "plant.npz")
            stream = srtm.Stream.load(tmp_path / "plant.npz")
    tables = lab(*rows.values()), series("probe", probe), series("feed", feed)
    record, result = batch(model, stream.steps, *tables, **FOREVER)
    assert_same(stream, result)
    want = record.to_frame(result.fast).iloc[-stream.lag :]
    pd.testing.assert_frame_equal(stream.to_frame(), want, atol=1e-9, check_freq=False)


def test_a_table_longer_than_the_lag_may_come_at_once_and_again():
    rng = np.random.default_rng(0)
    rows = lab(*((i, 6 * i, 6 * i + 9, *rng.normal(size=2)) for i in range(30)))
    tables = rows, series("probe", dict(enumerate(rng.normal(size=183)))), FEED
    stream = stream_of().update(*tables)
    assert stream.steps == 183
    for again in (stream, stream.update(*tables)):
        assert_same(again, batch(plant(), 183, *tables, **FOREVER)[1])


def test_a_long_table_brings_a_samples_channels_one_at_a_time():
    wide = lab(("S1", 0, 6, 1.0, 2.0))
    long = wide.melt(["sample", "start", "end"], var_name="channel")
    stream = stream_of().update(long[1:], inputs=FEED, id="sample").update(long[:1], id="sample")
    assert_same(stream, batch(plant(), 6, wide, None, FEED, channels=["ash", "fat"], **FOREVER)[1])


def test_an_id_is_the_same_whatever_its_type():
    stream = stream_of().update(lab((17, 0, 6, 1.0, 2.0)), inputs=FEED, id="sample")
    for id in (17.0, " 17"):
        assert stream.update(lab((id, 0, 6, 3.0, 2.0)), id="sample").innovations[
            "value"
        ].tolist() == [3, 2]


def test_flow_variance_and_duration_are_read_as_a_record_reads_them():
    rows = (
        lab((1, 0.5, 6.5, 1.0, 2.0), (2, 7, 13, 0.0, 1.0))
        .drop(columns="end")
        .assign(var=[0.1, 0.7])
    )
    options = {"duration": "1h", "variance": "var"}
    flow = series("flow", {0: 1.0, 3.5: 4.0, 9: 0.5})
    stream = (
        stream_of().update(rows[:1], inputs=FEED, flow=flow, **options).update(rows[1:], **options)
    )
    options |= {"flow": flow, "channels": ["ash", "fat"]}
    assert_same(stream, batch(plant(), 13, rows, None, FEED, **options, **FOREVER)[1])


def test_a_late_row_is_refused_or_set_aside():
    stream = stream_of().update(lab((1, 0, 6, 1.0, 2.0)), inputs=FEED, id="sample", until=at(100))
    for row in [(2, 3, 9, 1.0, 2.0), (1, 0, 6, 1.5, 2.0)]:
        with pytest.raises(ValueError, match=r"lab, row 0, is too late.*late=\"reject\""):
            stream.update(lab(row), id="sample")
    aside = stream.update(lab((2, 3, 9, 1.0, np.nan)), id="sample", late="reject")
    assert aside.log_likelihood == stream.log_likelihood
    again = aside.update(lab((2, 3, 9, 1.0, np.nan)), id="sample", late="reject").rejected
    assert again[["id", "channel", "start", "reason"]].to_numpy().tolist() == [
        [2, "ash", at(3), "too late for the lag"]
    ]
    with pytest.raises(ValueError, match=r"'feed'.*too late"):
        stream.update(inputs=series("feed", {5: 2.0}))
    with pytest.raises(ValueError, match="no row with the id 1 inside"):
        stream.withdraw(id=1)


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"lab": lab((1, 4, 2, 1.0, 2.0))}, {}, "lab, column 'end'"),
        ({"lab": lab((None, 0, 2, 1.0, 2.0))}, {"id": "sample"}, "is no id"),
        ({"lab": lab((1, 0, 2, "<1", 2.0))}, {}, "censored=True"),
        ({"lab": lab((1, 0, 9, 1.0, 2.0))}, {"until": at(8)}, "after until"),
        ({"sensors": series("probe", {1: 1.0}).tz_localize(None)}, {}, "no time zone"),
        ({"sensors": series("prob", {1: 1.0})}, {}, "no column for any of the channels"),
        ({"inputs": series("fed", {1: 1.0})}, {}, r"inputs are \['feed'\]"),
        ({}, {"until": at(20), "hold": "1h"}, "longer than hold="),
        ({}, {"late": "skip"}, "late must be"),
    ],
)
def test_a_failed_update_changes_nothing(tables, options, message):
    stream = stream_of().update(sensors=series("probe", {0: 1.0}), inputs=FEED)
    before = stream.to_frame()
    with pytest.raises(ValueError, match=message):
        stream.update(**tables, **options)
    pd.testing.assert_frame_equal(stream.update().to_frame(), before)


def test_inputs_that_come_again_do_not_make_old_rows_late(monkeypatch):
    monkeypatch.setattr("srtm._workflows.streaming.row_store._MOST_FINGERPRINTS", 300)
    tables = [series(name, dict(enumerate(np.cos(np.arange(120))))) for name in ("probe", "feed")]
    stream = stream_of()
    for _ in range(4):
        stream = stream.update(None, *tables)
    assert stream.rejected.empty


@pytest.mark.parametrize("names", [None, ["feed", "steam"]])
def test_an_empty_cell_of_an_input_or_flow_changes_nothing(names):
    model, probe = plant(B=np.eye(2)), series("probe", {0: 1.0, 1: 2.0, 2: 0.0})
    inputs = series("feed", {0: 1.0, 1: np.nan, 2: np.nan}).assign(steam=[2.0, 3.0, np.nan])
    stream = stream_of(model)
    for row in (slice(i, i + 1) for i in range(3)):
        stream = stream.update(
            None, probe[row], inputs[row], input_names=names, flow=inputs[row]["feed"]
        )
    assert_same(stream, batch(model, 3, None, probe, inputs, channels=["probe"], **FOREVER)[1])


def test_a_table_of_inputs_leaves_the_steps_before_its_news_alone():
    stream = stream_of().update(inputs=FEED).advance(5, [9.0])
    for inputs in (FEED, series("feed", {6: 2.0})):
        np.testing.assert_allclose(stream.update(inputs=inputs).recent.mean[:6], stream.recent.mean)


@pytest.mark.parametrize("change", [0.25, 0.75, 3.5, 6.25, 6.75])
@pytest.mark.parametrize("id", [None, "sample"])
def test_a_late_flow_weights_a_row_anew(change, id):
    rows, flow = lab((7, 0.5, 6.5, 1.0, 2.0)), series("flow", {0: 1.0, change: 9.0})
    want = batch(plant(), 7, rows, None, FEED, flow=flow, channels=["ash", "fat"], **FOREVER)[1]
    for first in (flow[:1], None):
        stream = stream_of().update(rows, inputs=FEED, flow=first, id=id)
        assert_same(stream.update(flow=flow), want)
        assert_same(stream.update(rows, flow=flow, id=id), want)
        assert stream.update(flow=flow).rejected.empty


def test_a_late_flow_inside_a_windows_last_step():
    model = srtm.compose({"ash": srtm.parts.Level(0.01)}, R=0.01)
    rows, probe = lab((1, 0, 11 / 6, 1.0, 0.0)), series("ash", {0.5: 0.0})
    stream = stream_of(model).update(rows, probe, flow=series("flow", {0: 1.0}))
    stream = stream.update(flow=series("flow", {13 / 12: 20.0}))
    assert stream.recent.mean[0, 0] == pytest.approx(0.347, abs=5e-4)


def test_a_flow_that_cannot_weight_a_row_anew_is_an_error_or_is_listed():
    rows, flow = lab((7, 0.5, 6.5, 1.0, 2.0)), series("flow", {0: 1.0, 6.25: 9.0})
    stream = stream_of().update(rows, inputs=FEED, flow=flow[:1], id="sample")
    with pytest.raises(ValueError, match=r"weights of the lab's row 7.*no flow"):
        stream.update(flow=series("flow", {0.25: 0.0}))
    untimed = stream.observe(srtm.Samples([1.0], [4], [6.5], channels="ash", flow=np.ones(3)))
    with pytest.raises(ValueError, match="Send that row again"):
        untimed.update(flow=flow)
    stream = stream.update(until=at(26))
    with pytest.raises(ValueError, match=r"before the lag.*late=\"reject\""):
        stream.update(rows, flow=flow, id="sample")
    kept = stream.update(flow=flow, late="reject")
    assert kept.log_likelihood == stream.log_likelihood
    assert kept.rejected[["id", "value"]].to_numpy().tolist() == [[("flow", at(6.25)), 9.0]]


def test_the_channels_of_an_id_share_a_window():
    def long(*rows):
        return lab(*rows).melt(["sample", "start", "end"], var_name="channel").dropna()

    with pytest.raises(ValueError, match=r"'sample', row 3: 1 has channels over different windows"):
        stream_of().update(
            long((1, 0, 6, 1.0, np.nan), (1, 8, 10, np.nan, 2.0)), inputs=FEED, id="sample"
        )
    moved = long((1, 0, 6, 1.0, 2.0), (1, 8, 10, 1.0, 2.0))
    found = stream_of().update(moved, inputs=FEED, id="sample").innovations
    assert found["start"].tolist() == [at(8)] * 2


def test_a_row_that_comes_again_in_time_is_no_longer_rejected():
    stream = stream_of().update(inputs=FEED, until=at(30))
    stream = stream.update(
        lab((1, 0, 6, 1.0, 2.0), (2, 0, 6, 1.0, np.nan)), id="sample", late="reject"
    )
    assert stream.update(lab((1, 20, 26, 1.0, 2.0)), id="sample").rejected["id"].tolist() == [2]


def test_what_a_clock_needs():
    with pytest.raises(ValueError, match="both step= and origin="):
        srtm.Stream(plant(), lag=4, step="1h")
    with pytest.raises(ValueError, match="needs a clock"):
        srtm.Stream(plant(), lag="4h")
    with pytest.raises(ValueError, match="Pass inputs="):
        stream_of().update(until=at(2))
    with pytest.raises(ValueError, match="'feed' has no value for the step from"):
        stream_of().update(inputs=series("feed", {2: 1.0}))


@pytest.mark.parametrize(
    "step", ["daily", "monthly", "B", pd.offsets.CustomBusinessDay(holidays=["2026-04-03"])]
)
def test_years_of_calendar_steps_across_saves(step, tmp_path):
    model = srtm.DualRateLinearModel(**MATRICES)
    origin = ORIGIN.replace(month=4, day=1)
    times = pd.date_range(origin, periods=14, freq="10W-WED") + pd.Timedelta("9h")
    readings = pd.DataFrame({"probe": np.cos(np.arange(14))}, times)
    stream = srtm.Stream(model, lag=5, step=step, origin=origin).update(sensors=readings[:7])
    stream.save(tmp_path / "plant.npz")
    stream = srtm.Stream.load(tmp_path / "plant.npz").update(sensors=readings[7:])
    record = srtm.Record.from_frames(None, readings, step=step, origin=origin, channels=["probe"])
    assert_same(stream, srtm.smooth(model, record))
    assert stream.time.equals(record.time[-5:])


def test_a_forecast_is_dated_and_holds_the_last_inputs():
    tables = None, series("probe", {2: 1.0}), series("feed", {0: 1.0, 1: 3.0})
    record, result = batch(plant(), 9, *tables, channels=["probe"], **FOREVER)
    stream = stream_of().update(*tables)
    for signal, want in [(False, result.fast), (True, result.signal)]:
        found = stream.to_frame("1h", signal=signal)
        pd.testing.assert_frame_equal(found, record.to_frame(want)[3:], check_freq=False)
    ax = srtm.plot.states(stream, select="rate", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.fast["rate"].mean[:3, 0])


def test_a_forecast_follows_inputs_that_ran_past_until():
    tables = None, series("probe", {2: 1.0}), series("feed", {0: 1.0, 7.5: 5.0})
    want = batch(plant(), 10, *tables, channels=["probe"], **FOREVER)[1].fast.mean[4:]
    np.testing.assert_allclose(
        stream_of().update(*tables, until=at(4)).forecast(6).mean, want, 1e-9
    )


NAMED = {"B": [[1, -3], [0, 0]], "inputs": ["feed", "Steam"]}
SWAPPED = series("steam", {0: 3.0}).assign(remark="ok", feed=0.25)


def test_tables_of_inputs_are_matched_to_the_models_names(tmp_path):
    stream_of(plant(**NAMED)).save(tmp_path / "plant.npz")
    for stream in (stream_of(plant(**NAMED)), srtm.Stream.load(tmp_path / "plant.npz")):
        for estimate in [
            stream.update(inputs=SWAPPED).current.mean,
            stream.advance(1, SWAPPED).current.mean,
            stream.advance(1, SWAPPED[["steam", "feed"]].iloc[0]).current.mean,
            stream.forecast(1, SWAPPED).mean[0],
        ]:
            assert estimate[0] == pytest.approx(-8.75)
        assert stream.to_frame(1, SWAPPED).iloc[0, 0] == pytest.approx(-8.75)
        later = stream.update(inputs=SWAPPED)
        assert later.forecast(1).mean[0, 0] == pytest.approx(1.9 * -8.75)
        later = later.update(inputs=series("steam", {1: 1.0}))
        assert later.current.mean[0] == pytest.approx(0.9 * -8.75 + 0.25 - 3)


def test_inputs_that_do_not_match_the_models_names(tmp_path):
    stream = stream_of(plant(**NAMED)).update(inputs=SWAPPED)
    misspelt = SWAPPED.rename(columns={"steam": "stem"})
    for call in [
        lambda: stream.update(inputs=misspelt),
        lambda: stream.advance(1, misspelt),
        lambda: stream.forecast(1, misspelt),
    ]:
        with pytest.raises(ValueError, match=r"'Steam'.*Did you mean 'stem'.*'remark', 'feed'"):
            call()
    with pytest.raises(ValueError, match="'steam' has no value"):
        stream_of(plant(**NAMED)).update(inputs=FEED)
    stream.save(tmp_path / "plant.npz")
    for names in (["Steam", "feed"], None):
        with pytest.raises(ValueError, match="differ in inputs"):
            srtm.Stream.load(tmp_path / "plant.npz", model=plant(**NAMED | {"inputs": names}))


def test_observe_takes_ids():
    def observed(stream, value, **options):
        return stream.observe(srtm.Samples([value, 1.0], [0, 2], [4, 6], channels="ash"), **options)

    stream = srtm.Stream(plant(), lag=8).advance(6, [1.0])
    corrected = observed(observed(stream, 9.0, id=["a", "b"]), 2.0, id=["a", "b"])
    assert corrected.log_likelihood == pytest.approx(observed(stream, 2.0).log_likelihood)
    assert corrected.withdraw(id=["a", "b"]).log_likelihood == 0
    with pytest.raises(ValueError, match="one for each of the 2 rows"):
        observed(stream, 1.0, id="a")


def gated(values, **options):
    model = srtm.DualRateLinearModel(
        A=1, C=1, Q=0.01, R=0.25, diffuse=True, l=1, channels=["probe"]
    )
    return model, stream_of(model, gate=5, **options).update(
        sensors=series("probe", dict(enumerate(values)))
    )


def test_the_gate_keeps_a_mistyped_value_out_until_it_is_admitted_or_corrected(tmp_path):
    values = np.array([97.0, 97.3, 96.8, 970, 97.1, 97.2])
    model, stream = gated(values)
    without = np.where(values > 100, np.nan, values)
    assert_same(stream, srtm.smooth(model, without))
    filtered = srtm.filter(model, without)
    surprise = (970 - filtered.predicted.mean[3, 0]) / filtered.predicted.std[3, 0]
    want = np.where(values > 100, surprise, filtered.innovations[:, 0])
    np.testing.assert_allclose(stream.innovations["innovation"], want, atol=1e-9)

    stream.save(tmp_path / "plant.npz")
    stream = srtm.Stream.load(tmp_path / "plant.npz").update(sensors=series("probe", {3: 970}))
    (found,) = stream.rejected.itertuples()
    assert (found.id, found.value) == (("probe", at(3)), 970)
    assert "beyond the gate of 5" in found.reason
    assert_same(stream.admit(found.id), srtm.smooth(model, values))
    assert stream.withdraw(id=("probe", "2026-03-29 00:30")).rejected.empty
    corrected = stream.update(sensors=series("probe", {3: 97.0}))
    assert corrected.rejected["reason"].tolist() == ["replaced by a later row"]
    assert_same(corrected, srtm.smooth(model, np.where(values > 100, 97, values)))
    assert len(stream.update(until=at(200)).rejected) == 1


def test_a_true_jump_does_not_lock_its_sensor_out():
    _, stream = gated([10.0] * 10 + [30.0] * 60)
    assert stream.rejected["start"].tolist() == list(at([10, 11, 12]))
    assert stream.current.mean[0] == pytest.approx(30, abs=0.01)
    _, noisy = gated([10.0] * 10 + [30.0, -10.0] * 5)
    assert len(noisy.rejected) == 10


def test_the_gate_judges_each_channel_of_a_row():
    tables = [lab((1, 0, 6, value, 2.0)) for value in (500.0, np.nan)]
    stream = stream_of(gate=5).update(tables[0], inputs=FEED, id="sample")
    assert stream.rejected["channel"].tolist() == ["ash"]
    assert_same(
        stream, batch(plant(), 6, tables[1], None, FEED, channels=["ash", "fat"], **FOREVER)[1]
    )
