"""The tables of a record, or of a stream's update, read but not yet laid on a grid."""

from collections.abc import Hashable, Mapping
from datetime import tzinfo
from typing import Any, NamedTuple

from srtm._frames.channels import Channels
from srtm._frames.limits import Limits
from srtm._frames.readings import Readings, read_lab, read_sensors
from srtm._frames.signals import Signal, read_flow, read_inputs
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
) -> Tables:
    """The keywords are those of `Record.from_frames`. Periods take the others' zone, or `zone`."""
    for name, names in {"channels": channels, "input_names": input_names}.items():
        if isinstance(names, str | set):
            raise TypeError(f"{name} must be a list of names; got {names!r}.")
    known = Channels(tuple(channels), channel, value, Limits(below, above, censored))
    measured = [] if sensors is None else [read_sensors(sensors, known, time)]
    held = [] if inputs is None else read_inputs(inputs, time, input_names)
    rate = None if flow is None else read_flow(flow, time)
    if lab is not None:
        others = [table.starts for table in measured] + [s.times for s in (*held, rate) if s]
        zone = zone or next((times.zone for times in others if times.zone), None)
        measured.insert(0, read_lab(lab, known, start, end, duration, variance, zone))
    return Tables(known, measured, held, rate)
