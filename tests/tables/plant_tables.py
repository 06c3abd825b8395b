"""Small clean tables, and the means to compare what `Record` makes of them."""

import io

import numpy as np
import pandas as pd

import srtm

LAB_CSV = """\
start,end,purity,density
2024-03-14 06:00,2024-03-14 08:00,98.25,1210.5
2024-03-14 08:00,2024-03-14 11:30,97.5,1208.25
2024-03-14 12:15,2024-03-14 14:00,96.75,
"""
CHANNELS = ["purity", "temperature", "density"]


def at(*clock_times):
    return pd.DatetimeIndex([f"2024-03-14 {time}" for time in clock_times])


def lab():
    return pd.read_csv(io.StringIO(LAB_CSV), parse_dates=["start", "end"])


def sensors():
    return pd.DataFrame({"temperature": [71.0, 72.5, 70.0]}, at("06:00", "07:59", "09:00"))


def inputs():
    columns = {"feed": [2.0, 6.0, 1.0], "steam": [0.1, np.nan, 0.3]}
    return pd.DataFrame(columns, at("06:00", "07:15", "10:00"))


def read(**changes):
    """The record of the clean tables, with some arguments replaced."""
    clean = {"lab": lab(), "sensors": sensors(), "inputs": inputs()}
    return srtm.Record.from_frames(**clean | {"step": "1h", "channels": CHANNELS} | changes)


def with_cell(frame, row, column, cell):
    frame = frame.astype({column: object})
    frame.loc[row, column] = cell
    return frame


def assert_same(record, expected):
    assert (record.origin, record.steps) == (expected.origin, expected.steps)
    np.testing.assert_array_equal(record.u, expected.u)
    for got, want in zip(record.samples, expected.samples, strict=True):
        assert got.channels == want.channels
        for field in ("values", "start", "stop"):
            np.testing.assert_array_equal(getattr(got, field), getattr(want, field))
