"""The tables of a record, or of a stream's update, read but not yet laid on a grid."""

from collections.abc import Hashable, Mapping
from datetime import tzinfo
from typing import Any, NamedTuple

from srtm._frames.channels import Channels
from srtm._frames.limits import Limits
from srtm._frames.readings import Readings, read_lab, read_sensors
from srtm._frames.signals import Signal, read_flow, read_inputs
from srtm._tabular.stamps import check_shared_stamp, stamps_by_table
from srtm._time import Stamp
from srtm._typing import Names


class Tables(NamedTuple):
    """The lab's values and then the sensors', and the signals that hold their values."""

    channels: Channels
    measured: list[Readings]
    inputs: list[Signal]
    flow: Signal | None


def read_tables(
    lab: Any,
    sensors: Any,
    inputs: Any,
    channels: Names[str | None],
    zone: tzinfo | None = None,
    *,
    start: str = "start",
    end: str = "end",
    duration: Any = None,
    time: str = "time",
    channel: str = "channel",
    value: str = "value",
    variance: str | Mapping[str, str] | None = None,
    flow: Any = None,
    input_names: Names[str] | None = None,
    below: Hashable | Mapping[str, Hashable] | None = None,
    above: Hashable | Mapping[str, Hashable] | None = None,
    censored: bool = False,
    stamp: Stamp | None = None,
) -> Tables:
    """The keywords are those of `Record.from_frames`. Periods take the others' zone, or `zone`."""
    for name, names in {"channels": channels, "input_names": input_names}.items():
        if isinstance(names, str | set):
            raise TypeError(f"{name} must be a list of names; got {names!r}.")
    known = Channels(tuple(channels), channel, value, Limits(below, above, censored))
    measured = [] if sensors is None else [read_sensors(sensors, known, time)]
    sides, is_shared = stamps_by_table(stamp, ("lab", "inputs", "flow")), isinstance(stamp, str)
    held, rate, fits = [], None, {}
    if inputs is not None:
        held = read_inputs(inputs, time, input_names, sides.get("inputs"), is_shared)
        fits["inputs"] = held[0].times.fit
    if flow is not None:
        rate = read_flow(flow, time, sides.get("flow"), is_shared)
        fits["flow"] = rate.times.fit
    if lab is not None:
        others = [table.starts for table in measured] + [s.times for s in (*held, rate) if s]
        zone = zone or next((times.zone for times in others if times.zone), None)
        windows = read_lab(lab, known, start, end, duration, variance, zone, sides.get("lab"))
        measured.insert(0, windows)
        fits["lab"] = windows.starts.fit
    check_shared_stamp(stamp, fits)
    return Tables(known, measured, held, rate)
