"""A stream in continuous time takes its tables' exact times."""

import numpy as np
import pandas as pd
import pytest
from harness import assert_close
from live_tables import ORIGIN, STEP, at, series, stream_of
from oracles.kernels import condition, matern

import srtm

SHARED = {"C": 1, "P0": "stationary", "R": 0.01, "channels": ["y"]}
MODEL = srtm.ContinuousTimeModel(A=-1, Q=2, dt=0.5, l=1, **SHARED)


def test_tables_across_a_restart(tmp_path):
    rng = np.random.default_rng(0)
    points = np.array([0, 1.25, 2, 2.5, *np.arange(3, 100, 1.7).round(1), 100])
    start = np.arange(0.3, 95, 4.1).round(1)
    windows = np.array([[*start, *points], [*(start + 5.2), *points]])
    y = rng.normal(size=windows.shape[1])
    lab = pd.DataFrame({"start": at(start), "end": at(start + 5.2), "y": y[: len(start)]})
    sensors = series("y", dict(zip(points, y[len(start) :], strict=True)))

    stream = stream_of(MODEL).update(lab[lab["end"] <= at(60)], sensors[: at(60)])
    stream.save(tmp_path / "plant.npz")
    stream = srtm.Stream.load(tmp_path / "plant.npz").update(lab, sensors)

    table = stream.to_frame(signal=True)
    steps = np.asarray((table.index - ORIGIN) / STEP)
    assert steps[-1] == stream.steps == 100 and (stream.time == table.index).all()
    found = table["y"].to_numpy(), stream.signal.var[:, 0], stream.log_likelihood
    assert_close(found, condition(matern(1, 2, 0.5), y, windows, 0.01, (steps, steps)), 1e-10)


def test_point_readings_come_and_go():
    windows = [0, 0.5, 1.25, 3], [0, 1.75, 1.25, 3]
    y, wrong = srtm.Samples([1.0, 2, -1, 0.5], *windows), srtm.Samples([9.0], 2.5, 2.5)
    stream = srtm.Stream(MODEL, lag=4).advance(3).observe([y, wrong]).withdraw(wrong)
    right = condition(matern(1, 2, 0.5), y.values[:, 0], windows, 0.01, [[1, 2, 3]] * 2)
    found = stream.recent.mean[:, 0], stream.recent.var[:, 0], stream.log_likelihood
    assert_close(found, right, 1e-11)
    with pytest.raises(ValueError, match="ends in the future"):
        stream.observe(srtm.Samples([1.0], 3.1, 3.1))
    with pytest.raises(ValueError, match="starts before the lag"):
        stream.advance(3).observe(srtm.Samples([1.0], 2, 2))


def test_limits_between_the_steps():
    y = srtm.Samples([1.0, 0.2, -1], [0.25, 0.5, 2.5], [1.5, 2.25, 2.5], below=[False, True, False])
    stream = srtm.Stream(MODEL, lag=4).advance(3).observe(y)
    assert_close(stream.recent.mean, srtm.smooth(MODEL, y).fast.mean, 1e-5)


@pytest.mark.parametrize("aggregation", ["mean", "sum"])
def test_a_positive_model(aggregation, tmp_path):
    options = {"aggregation": aggregation, "noise": srtm.LogNormal(), **SHARED}
    model = srtm.Positive(srtm.ContinuousTimeModel(A=-1, Q=0.2, dt=0.25, l=4, **options))
    y = srtm.Samples.regular([1.0, 3, 2], 4)
    srtm.Stream(model, lag=12).advance(12).observe(y).save(tmp_path / "plant.npz")
    stream, right = srtm.Stream.load(tmp_path / "plant.npz"), srtm.smooth(model, y)
    assert_close(stream.signal.mean, right.signal.mean, 1e-4)
    assert_close(stream.log_likelihood, right.log_likelihood, 1e-4)
