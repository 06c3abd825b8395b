"""What is wrong or ambiguous gets an error with its column, its row and the cure."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from plant_tables import CHANNELS, LAB_CSV, at, inputs, lab, read, sensors, with_cell

import srtm


@pytest.mark.parametrize(
    ("column", "cell", "cure"),
    [
        ("purity", "<0.01", "limit.*empty the cell"),
        ("purity", "97,5", "decimal="),
        ("density", "1,208.25", "thousands="),
        ("purity", "#DIV/0!", "not a number"),
        ("purity", "approx 97", "not a number"),
        ("purity", np.inf, "not finite"),
        ("start", "03/04/2024 08:00", "does not guess.*format"),
        ("start", "14.03.24", "does not guess"),
        ("start", "now", "not a time"),
        ("start", "08:00", "not a time"),
        ("start", "2024-02-30 08:00", "not a time"),
        ("start", "2024-03-14 08:00 EST", "not a time"),
        ("start", None, "no time.*drop the row"),
        ("end", "2024-03-14 07:00", "before it starts"),
        ("end", "2024-03-14 08:00", "as it starts.*sensors="),
        ("end", "2204-03-14 11:30", "year mistyped.*until="),
        ("end", "2042-03-14 11:30", "year mistyped"),
        ("start", "2023-03-14 08:00", "year mistyped"),
    ],
)
def test_a_bad_cell(column, cell, cure):
    with pytest.raises(ValueError, match=f"lab, column '{column}', row 1: .*{cure}"):
        read(lab=with_cell(lab(), 1, column, cell), step="1min")


def with_flow(*rates, times=("06:00", "12:00")):
    return {"flow": pd.Series(rates, at(*times))}


def from_csv(text):
    return {"lab": pd.read_csv(io.StringIO(text))}


LONG = lab().melt(["start", "end"], var_name="channel")
MISTAKES = {
    "column 'start', row 0: .*no time zone, but other rows": {
        "lab": with_cell(lab(), 1, "start", pd.Timestamp("2024-03-14 08:00Z"))
    },
    "column 'start', row 0: .*but sensors, index has one.*tz_localize": {
        "sensors": sensors().tz_localize("UTC")
    },
    "but flow, index has one": {"flow": with_flow(1, 1)["flow"].tz_localize("UTC")},
    "but origin has one": {"origin": "2024-03-14 00:00Z"},
    "row 0: 45365.25 is a number.*1899": {"lab": lab().assign(start=45365.25)},
    "column 'feed', row .*6.0 disagrees with 2.0.*Keep one": {
        "inputs": inputs().set_axis(at("06:00", "06:00", "10:00"))
    },
    "column 'feed', row .*needed from 2024-03-14 06:00": {"inputs": inputs().iloc[1:]},
    "column 'steam' holds no value": {"inputs": inputs().assign(steam=np.nan)},
    "sensors, index, row 2: .*steps. Is the year mistyped": {
        "sensors": sensors().set_axis(["2024-03-14", "2024-03-14", "2204-03-14"]),
        "step": "1s",
    },
    "sensors has no column 'time'": {"sensors": sensors().reset_index(drop=True)},
    "longer than a step.*as lab": {"sensors": sensors().to_period("D")},
    "row 0: .*before origin": {"origin": "2024-03-14 07:00"},
    "column 'end', row 2: .*after until": {"until": "2024-03-14 13:00"},
    "until=.*year mistyped": {"until": "2204-03-14"},
    "Check the years": {"origin": "2024-03-14", "until": "2204-03-14", "step": "1s"},
    "step=60 has no unit": {"step": 60},
    "step='fortnight' is not a fixed duration.*'monthly'": {"step": "fortnight"},
    "step='0,5h' has a decimal comma": {"step": "0,5h"},
    "step='1M' is not a fixed duration": {"step": "1M"},
    "is not positive": {"step": "-1h"},
    "No table holds the channel 'purty'": {"channels": ["purty", *CHANNELS[1:]]},
    "each row of C once": {"channels": [*CHANNELS, "purity"]},
    "two columns for 'purity'": {"lab": lab().assign(PURITY=1.0)},
    "two columns for 'end'": {"lab": lab().assign(End=1.0)},
    "no column 'stop'.*duration=": {"end": "stop"},
    "column 'channel', row 4: 'densty' is none of": {
        "lab": with_cell(LONG, 4, "channel", "densty")
    },
    "column 'ran', row 0: 2 has no unit": {"lab": lab().assign(ran=2), "duration": "ran"},
    "column 'start', row 1: .*not the end less the duration": {"duration": "2h"},
    "column 'var', row 1: .*cannot be the variance": {
        "lab": lab().assign(var=[1, None, -1]),
        "variance": "var",
    },
    "a column for each channel": {"variance": {"purity": "density"}},
    "flow.*-1 is a negative flow": with_flow(1, -1),
    "row 2: .*a value but no flow": with_flow(1, 0),
    "flow.*needed from": with_flow(1, 1, times=("08:00", "12:00")),
    "sep=';'": from_csv(LAB_CSV.replace(",", ";")),
    "skiprows=": from_csv("Lab report,,,\n" + LAB_CSV),
    "no rows with a time": {"lab": lab()[:0], "sensors": sensors()[:0], "inputs": None},
    "give lab, sensors or both": {"lab": None, "sensors": None},
}


@pytest.mark.parametrize(("message", "changes"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake(message, changes):
    with pytest.raises(ValueError, match=message):
        read(**changes)


def test_stating_both_limits_confirms_a_long_gap():
    table = with_cell(lab(), 2, "end", "2025-03-14 06:00")
    limits = {"origin": "2024-03-14 06:00", "until": "2025-03-14 06:00"}
    assert read(lab=table, step="1min", hold="forever", **limits).steps == 365 * 24 * 60


@pytest.mark.parametrize("changes", [{"lab": "lab.csv"}, {"channels": "purity"}])
def test_wrong_types(changes):
    with pytest.raises(TypeError, match=f"{next(iter(changes))} must be"):
        read(**changes)


def test_to_frame_checks_its_arguments():
    record, states = read(), srtm.Gaussian(np.zeros((8, 1)), np.ones((8, 1, 1)))
    with pytest.raises(TypeError, match=r"result\.fast"):
        record.to_frame(states.mean)
    with pytest.raises(ValueError, match="record's 8 steps"):
        record.to_frame(states[::2])
    with pytest.raises(ValueError, match="names must list 1"):
        record.to_frame(states, ["a", "b"])


def test_missing_pandas_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install"):
        srtm.Record.from_frames(None, step="1h", channels=["purity"])
