"""A small plant with a lab, a sensor and an input, and the tables that they make."""

import numpy as np
import pandas as pd

import srtm

ORIGIN = pd.Timestamp("2026-03-29 00:00", tz="Europe/Helsinki")  # The clocks go forward at 03:00.
STEP = pd.Timedelta("10min")
CHANNELS = ["ash", "fat", "probe"]
MATRICES = {
    "A": [[0.9, 0.1], [0, 0.8]],
    "C": [[1, 0], [0, 1], [1, 1]],
    "Q": np.diag([0.3, 0.2]),
    "R": [[0.2, 0.1, 0], [0.1, 0.3, 0], [0, 0, 0.5]],
    "P0": np.eye(2),
    "l": 1,
    "channels": CHANNELS,
    "states": ["level", "rate"],
}


def plant(**changes):
    return srtm.DualRateLinearModel(**MATRICES | {"B": [[0.5], [1]]} | changes)


def at(steps):
    return ORIGIN + STEP * (np.asarray(steps, float) if np.ndim(steps) else steps)


def stream_of(model=None, **options):
    clock = {"lag": "4h", "step": STEP, "origin": ORIGIN}
    return srtm.Stream(plant() if model is None else model, **clock | options)


def lab(*rows):
    """Each row is an id, the steps at which it starts and ends, and its ash and fat."""
    table = pd.DataFrame(list(rows), columns=["sample", "start", "end", "ash", "fat"])
    return table.assign(start=at(table["start"]), end=at(table["end"]))


def series(name, values):
    """From a dict by step."""
    return pd.DataFrame({name: list(values.values())}, pd.DatetimeIndex(at(list(values))))


def batch(model, steps, *tables, channels=CHANNELS, **options):
    edges = {"step": STEP, "origin": ORIGIN, "until": at(steps)}
    record = srtm.Record.from_frames(*tables, channels=channels, **edges, **options)
    return record, srtm.smooth(model, record)


def assert_same(stream, result, tolerance=1e-9, with_likelihood=True):
    want = result.fast[-len(stream.recent) :]
    np.testing.assert_allclose(stream.recent.mean, want.mean, tolerance, tolerance)
    np.testing.assert_allclose(stream.recent.cov, want.cov, tolerance, tolerance)
    np.testing.assert_allclose(stream.current.mean, want.mean[-1], tolerance, tolerance)
    if with_likelihood:
        np.testing.assert_allclose(
            stream.log_likelihood, result.log_likelihood, tolerance, tolerance
        )
