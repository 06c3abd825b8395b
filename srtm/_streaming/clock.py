"""A stream's steps on the calendar, and the inputs that it has been told of. It needs pandas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Float

from srtm._columns import fold
from srtm._frames.grid import Grid, read_limit
from srtm._frames.signals import Signal, means_on
from srtm._frames.steps import Elapsed, Local, read_step
from srtm._streaming.rows import Row, input_row
from srtm._streaming.setup import Gains
from srtm._tabular.cells import read_duration
from srtm._tabular.table import Column
from srtm._tabular.times import Times
from srtm._time.calendars import Calendar
from srtm._time.clock import Ticks, stamps_at, timestamp

Log = tuple[Ticks, Float[np.ndarray, " changes"]]


@dataclass(frozen=True, eq=False)
class Clock:
    """Step 0 of its `calendar` is the stream's.

    Attributes:
        inputs: The names of the columns of `u`, once the model or a table has given them.
        logs: For each input, regressor or flow by name, its changes since the last one before the
            open steps.
    """

    kind: Elapsed | Local
    calendar: Calendar
    zone: tzinfo | None
    inputs: tuple[str, ...] | None
    logs: dict[str, Log]

    def time_of(self, step: int) -> pd.Timestamp:
        return timestamp(self.calendar.start(np.array([step]))[0], self.zone)

    def starts(self, first: int, count: int) -> pd.DatetimeIndex:
        return self.kind.starts(self.time_of(0), first, count).rename("time")

    def times_at(self, positions: Float[np.ndarray, " rows"], *, is_end: bool) -> pd.DatetimeIndex:
        """Of positions in steps, to the millisecond where they are fractional."""
        step = (np.ceil(positions) - 1 if is_end else np.floor(positions)).astype(np.int64)
        start, end = self.calendar.start(step), self.calendar.end(step)
        share = np.round((positions - step) * (end - start), -3).astype(np.int64)
        return stamps_at(np.where(positions - step == 1, end, start + share), self.zone)

    def steps_in(self, argument: str, duration: Any) -> int:
        """Enough steps for a duration."""
        return -(-read_duration(argument, duration) // self.calendar.usual_length)

    def held(self, u: Any, X: Any, regressors: Sequence[Gains], steps: range) -> tuple[Any, Any]:
        """Inputs and regressors for some steps to come; by default, as the tables gave them."""
        grid = Grid(self.calendar.from_step(steps.start), len(steps), self.zone)

        def means(name: str) -> Float[np.ndarray, " steps"]:
            # A table may have run past `until`, so its last value need not be the one in force.
            return means_on(signal_of(name, self.logs[name], self.zone), grid)

        if u is None and self.inputs and all(name in self.logs for name in self.inputs):
            u = np.column_stack(list(map(means, self.inputs)))
        if X is None and regressors and all(fold(one.name) in self.logs for one in regressors):
            X = {one.name: means(fold(one.name)) for one in regressors}
        return u, X

    def far_ahead(self, now: int, lag: int) -> list[Row]:
        """The values in the logs that lie beyond a gap of more than the lag from the step `now`."""
        found = []
        for name, (ticks, values) in self.logs.items():
            steps = self.calendar.position(ticks) // 1
            gaps = np.diff(np.maximum(steps + 1, now), prepend=now)
            beyond = np.flatnonzero(np.maximum.accumulate(gaps) > lag).tolist()
            found += [input_row(name, int(ticks[i]), float(values[i]), steps[i]) for i in beyond]
        return found

    def without(self, rows: Sequence[Row]) -> "Clock":
        """With some values taken out of the logs."""
        logs = {}
        for name, (ticks, values) in self.logs.items():
            if (kept := ~np.isin(ticks, [row.last_tick for row in rows if row.id == name])).any():
                logs[name] = ticks[kept], values[kept]
        return replace(self, logs=logs)

    def facts(self) -> dict[str, Any]:
        """All of it, as JSON can hold it."""
        return {
            "step": _facts_of_step(self.kind),
            "origin": int(self.calendar.start(np.array([0]))[0]),
            "zone": _name_of(self.zone),
            "inputs": self.inputs,
            "logs": {name: [a.tolist() for a in log] for name, log in self.logs.items()},
        }


def signal_of(name: str, log: Log, zone: tzinfo | None) -> Signal:
    """A log, as if a table had held it."""
    column = Column(name, pd.Series(log[1]))
    return Signal(column, Times(column, log[0], np.ones(len(log[0]), bool), zone), *log, log[0])


def clock_of(step: Any, origin: Any, inputs: Sequence[str] | None) -> Clock:
    """From a stream's arguments, and its model's names for the inputs."""
    kind, (times,) = read_step(step), read_limit("origin", origin)
    _name_of(times.zone)
    names = None if inputs is None else tuple(map(fold, inputs))
    if names and len(set(names)) < len(names):
        raise ValueError(
            f"The inputs {list(inputs or ())} must differ in more than letter case and spaces, "
            "which a stream's tables ignore. Rename one."
        )
    calendar = kind.calendar(int(times.ticks[0]), times.zone, is_stated=True)
    return Clock(kind, calendar, times.zone, names, {})


def clock_from(facts: dict[str, Any]) -> Clock:
    """The inverse of `Clock.facts`."""
    step, zone = facts["step"], facts["zone"]
    zone = (
        ZoneInfo(zone)
        if isinstance(zone, str)
        else None
        if zone is None
        else timezone(timedelta(seconds=zone))
    )
    if "length" in step:
        kind = Elapsed(int(step["length"]), is_in_days=False)
    else:
        build = pd.offsets.CustomBusinessDay if "weekmask" in step else pd.DateOffset
        kind = read_step(build(**step) if step else "B")
    logs = {
        name: (np.array(t, np.int64), np.array(v, float)) for name, (t, v) in facts["logs"].items()
    }
    clock = Clock(kind, kind.starting(int(facts["origin"]), zone), zone, None, logs)
    return replace(clock, inputs=facts["inputs"] and tuple(facts["inputs"]))


def _facts_of_step(kind: Elapsed | Local) -> dict[str, Any]:
    if isinstance(kind, Elapsed):
        return {"length": kind.length}
    offset = kind.offset
    if isinstance(offset, pd.offsets.CustomBusinessDay):
        days = offset.calendar  # pyright: ignore[reportAttributeAccessIssue]
        return {
            "weekmask": "".join(map(str, days.weekmask * 1)),
            "holidays": list(map(str, days.holidays)),
        }
    is_keywords = type(offset) is pd.DateOffset
    return (
        {word: int(count * offset.n) for word, count in offset.kwds.items()} if is_keywords else {}
    )


def _name_of(zone: tzinfo | None) -> str | float | None:
    """Its name in the zone database, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(
            f"The zone of origin, {zone!r}, has no name under which a file could hold it. Give it "
            "one, as with .tz_convert('Europe/Helsinki')."
        )
    return offset.total_seconds()
