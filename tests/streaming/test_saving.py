"""A saved stream resumes exactly, in this release and in every later one."""

import errno
import os
import pickle
import stat
import subprocess
import sys
from pathlib import Path

import live_tables
import numpy as np
import pandas as pd
import pytest
from live_plant import MODEL, LivePlant, assert_same, new_stream
from live_tables import at, batch, lab, series, stream_of

import srtm

# Written by the first release from `history_of_the_fixture`. Never write it again.
VERSION_1 = Path(__file__).with_name("version_1.npz")
VERSION_2 = Path(__file__).with_name("version_2.npz")  # Likewise, by the second.
VERSION_2_CLOCK = Path(__file__).with_name("version_2_clock.npz")  # From `history_with_a_clock`.
VERSION_3 = Path(__file__).with_name("version_3.npz")  # From `history_with_rows_that_wait`.
FIXTURE_MODEL = {"diffuse": True, "aggregation": {1: "sum"}}


def history_of_the_fixture():
    """Samples that are past, across the edge of the lag, and inside it."""
    plant = LivePlant(**FIXTURE_MODEL)
    plant.u = np.cos(np.arange(100.0))[:, None]
    for now in (10, 20, 30):
        plant.advance(10)
        values = [[now / 10, -1.0], [np.nan, now / 5]]
        start, stop = [now - 10, now - 4.5], [now - 1, now]
        plant.observe({"values": values, "start": start, "stop": stop})
    return plant


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=lambda path: path.stem)
def test_every_version_opens_and_carries_on(path):
    plant = history_of_the_fixture()
    plant.stream = srtm.Stream.load(path)
    plant.check()
    plant.withdraw_one()
    plant.advance(5)
    plant.observe(plant.random_samples(3))
    plant.check()


def layout_of(archive):
    return {name: (archive[name].dtype.kind, archive[name].shape) for name in archive}


def history_with_a_clock():
    """A row that has left the lag, one that is kept out, one too late, and two that are held."""
    rows = lab((1, 0, 6, 1.0, 2.0), (2, 30, 36.5, 900.0, 1.0), ("B7", 36, 40, 0.5, np.nan))
    tables = rows, series("probe", {38: 1.5}), series("feed", {0: 1.0, 35.5: 0.5})
    stream = stream_of(gate=5).update(*tables, id="sample")
    return stream.update(lab((4, 2, 8, 0.0, 0.0)), id="sample", late="reject"), tables


def test_version_2_holds_the_clock_the_ids_and_the_rejected_rows():
    (written, tables), stream = history_with_a_clock(), srtm.Stream.load(VERSION_2_CLOCK)
    for table in (lambda s: s.to_frame(), lambda s: s.innovations, lambda s: s.rejected):
        pd.testing.assert_frame_equal(table(stream), table(written))
    assert stream.rejected["id"].tolist() == [4, 4, 2]
    stream = stream.update(*tables, id="sample", until=at(44)).admit(2).withdraw(id="B7")
    _, want = batch(live_tables.plant(), 44, tables[0][:2], *tables[1:], hold="forever")
    live_tables.assert_same(stream, want)


def history_with_rows_that_wait():
    """A row that is weighted by flow, one that was replaced, and three that jump, at two times."""
    model, flow = live_tables.plant(inputs=["feed"]), series("flow", {0: 1.0, 103.5: 4.0})
    rows = lab((1, 0, 6.5, 1.0, 2.0), (2, 100, 106, 0.5, 1.0))
    tables = rows, series("probe", {3: 1.5, 107: 0.5}), series("feed", {0: 1.0, 107: 2.0})
    stream = stream_of(model, gate=50, patience=4).update(
        None, series("probe", {3: 9.0}), tables[2][:1]
    )
    return stream.update(*tables, flow=flow, id="sample"), tables


def test_version_3_holds_the_rows_that_wait_and_is_what_is_still_written(tmp_path):
    written, (rows, probe, feed) = history_with_rows_that_wait()
    written.save(tmp_path / "stream")
    with np.load(tmp_path / "stream") as now, np.load(VERSION_3) as then:
        assert layout_of(now) == layout_of(then)
    flow, more = (
        series("flow", {0: 1.0, 6.25: 3.0, 103.5: 4.0}),
        series("probe", {108: 1.0, 109: 0.0}),
    )
    tables = rows, pd.concat([probe, more]), feed
    _, want = batch(live_tables.plant(), 110, *tables, flow=flow, hold="forever")
    for stream in map(srtm.Stream.load, [VERSION_3, tmp_path / "stream"]):
        pd.testing.assert_frame_equal(stream.rejected, written.rejected)
        stream = stream.update(sensors=more[:1], flow=flow)
        assert stream.steps == 7
        stream = stream.update(sensors=more[1:])
        live_tables.assert_same(stream, want)
        assert stream.rejected["value"].tolist() == [9.0]


@pytest.mark.parametrize(
    "changes",
    [
        {"m0": "stationary", "P0": "stationary"},
        {"P0": 1e12 * np.eye(3)},
        {"A": np.array(MODEL["A"]) - np.eye(3), "dt": 0.5},
    ],
)
def test_saving_and_loading_at_any_moment_changes_nothing(changes, tmp_path):
    steady, resumed = LivePlant(**changes), LivePlant(**changes)
    for steps in (14, 3, 9, 30, 4):
        resumed.stream.save(tmp_path / "stream")
        resumed.stream = srtm.Stream.load(str(tmp_path / "stream"))
        for plant in (steady, resumed):
            plant.advance(steps)
            plant.withdraw_one()
            plant.observe(plant.random_samples(4), plant.random_samples(4))
        assert_same(resumed.stream, steady.stream)
    assert [path.name for path in tmp_path.iterdir()] == ["stream"]


def test_a_users_class_with_no_input_and_explicit_weights(tmp_path):
    class Mine(srtm.DualRateLinearModel):
        def __init__(self):
            super().__init__(**MODEL | {"B": None, "aggregation": {0: [1, 2, 1]}})

    sample = srtm.Samples([[1.0, 2.0]], [1], [4], aggregation="mean")
    stream = srtm.Stream(Mine(), lag=12, capacity=7).advance(5).observe(sample)
    stream.save(tmp_path / "stream")
    loaded = srtm.Stream.load(tmp_path / "stream")
    assert_same(loaded.advance(3), stream.advance(3))
    assert loaded.capacity == 7
    with pytest.raises(ValueError, match="explicit weights"):
        loaded.observe(srtm.Samples([[1.0, 2.0]], [1], [4]))


def test_a_truncated_or_foreign_file(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "stream"
    cuts = [whole[:length] for length in [*range(0, len(whole), 97), len(whole) - 1]]
    for content in [*cuts, b"time,value\n1,2\n", pickle.dumps({"format": "srtm.Stream"})]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved Stream, or it is truncated"):
            srtm.Stream.load(path)
    with pytest.raises(FileNotFoundError):
        srtm.Stream.load(tmp_path / "absent")


def test_a_flipped_byte_is_noticed_or_harmless(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "stream"
    intact = srtm.Stream.load(VERSION_1)
    for position in range(0, len(whole), 41):
        damaged = bytearray(whole)
        damaged[position] ^= 0xFF
        path.write_bytes(damaged)
        try:
            loaded = srtm.Stream.load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert_same(loaded.advance(1, [1.0]), intact.advance(1, [1.0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4}, "version 4.*Upgrade srtm"),
        ({"format": "other"}, "not a saved Stream"),
        ({"A": np.array([{}], object)}, "not a saved Stream"),
        ({"cov": np.eye(2)}, "damaged.*cov"),
        ({"steps": 500}, "damaged.*outside the open steps"),
        ({"mean": None}, "damaged.*mean"),
    ],
)
def test_an_archive_that_is_newer_or_wrong(changes, message, tmp_path):
    with np.load(VERSION_1) as archive:
        arrays = {k: v for k, v in (dict(archive) | changes).items() if v is not None}
    np.savez(tmp_path / "stream.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        srtm.Stream.load(tmp_path / "stream.npz")


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "stream"
    path.write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        new_stream().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == VERSION_1.read_bytes()


def refuse(*arguments):
    raise OSError(errno.EPERM, "Operation not permitted")


def access_of(file):
    found = os.stat(file)
    return stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o666])
def test_the_draft_is_never_more_open_than_the_target(mode, tmp_path, monkeypatch):
    path, modes, create = tmp_path / "stream", [], os.open

    def watched(name, *arguments, **keywords):
        descriptor = create(name, *arguments, **keywords)
        modes.extend([access_of(descriptor)[0]] * str(name).endswith(".tmp"))
        return descriptor

    path.touch()
    path.chmod(mode)
    monkeypatch.setattr("os.open", watched)
    new_stream().save(path)
    assert modes == [mode & 0o600]
    assert access_of(path)[0] == mode


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_owner_and_group_are_kept_where_allowed(tmp_path, monkeypatch):
    path = tmp_path / "stream"
    path.touch()
    path.chmod(0o664)
    os.chown(path, 4711, 4712)
    new_stream().save(path)
    assert access_of(path) == (0o664, 4711, 4712)
    monkeypatch.setattr("os.fchown", refuse)
    new_stream().save(path)
    assert access_of(path) == (0o644, os.geteuid(), os.getegid())


def test_a_folder_that_cannot_be_synced(tmp_path, monkeypatch):
    sync = os.fsync
    monkeypatch.setattr("os.fsync", lambda file: (refuse if os.path.isdir(file) else sync)(file))
    new_stream().advance(3, [1.0]).save(tmp_path / "stream")
    assert srtm.Stream.load(tmp_path / "stream").steps == 3


# Saves the next state, and stops for good once the given number of arrays is written.
STALLED_SAVE = """
import sys, time, numpy as np, srtm
write, written = np.lib.format.write_array, []

def stalling(*arguments, **keywords):
    write(*arguments, **keywords)
    written.append(None)
    if len(written) == int(sys.argv[2]):
        print("saving", flush=True)
        time.sleep(600)

stream = srtm.Stream.load(sys.argv[1]).advance(1, [1.0])
stream.save(sys.argv[1])
np.lib.format.write_array = stalling
stream.advance(1, [1.0]).save(sys.argv[1])
"""


def test_a_process_killed_during_save_leaves_a_whole_file(tmp_path):
    path = tmp_path / "stream"
    path.write_bytes(VERSION_1.read_bytes())
    command = [sys.executable, "-c", STALLED_SAVE, path, "20"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "saving\n"
        finally:
            process.kill()
    assert_same(srtm.Stream.load(path), srtm.Stream.load(VERSION_1).advance(1, [1.0]))
