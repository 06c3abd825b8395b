"""A stream's steps on the calendar, and the inputs that it has been told of. It needs pandas."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from srtm._columns import fold
from srtm._frames.grid import Elapsed, Grid, Local, read_limit, read_step
from srtm._frames.signals import Signal, means_on
from srtm._streaming.changes import Contents
from srtm._streaming.model import Gains
from srtm._streaming.row_store import UNCONFIRMED, Register, Waiting
from srtm._streaming.rows import Delivery, Row, input_row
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


class Limit(NamedTuple):
    """The time that `until=` states, as a tick and as the steps that it takes to reach it."""

    tick: int
    steps: int


class Triage(NamedTuple):
    """The `steps` that the stream will have, the rows to take now, and all that wait."""

    steps: int
    taken: list[Delivery]
    waiting: tuple[Waiting, ...]


def triage(
    contents: Contents, tables: Sequence[Sequence[Delivery]], until: Limit | None, sets_aside: bool
) -> Triage:
    """Sort the rows of each table, and those that were waiting, into taken and waiting."""
    memory, register = contents
    now, lag, oldest = memory.steps, memory.lag, memory.open_steps.start
    earlier = {_identity(one.delivery.row): one for one in register.waiting}
    expired = {c.stamp for row in register.set_aside for c in row.cells if c.fault == UNCONFIRMED}

    def has_expired(row: Row) -> bool:
        return bool(row.cells) and all(cell.stamp in expired for cell in row.cells)

    # Only new rows move the clock: a doubted one gains nothing by coming again. One that is out of
    # order in its table is likelier a slip, so it has no say in a leap.
    stepping, voters, new = [], [], {}
    for table in tables:
        rows = [delivery.row for delivery in table if delivery.row.start >= oldest]
        for row, is_in_order in zip(rows, _are_in_order(rows, lag), strict=True):
            if (key := _identity(row)) not in earlier and not has_expired(row):
                new[key] = is_in_order
                stepping.append(row)
                voters += [row] if is_in_order else []

    steps = _reach(now, stepping, lag) if until is None else until.steps
    if steps > now or any(_is_news(register, row) for row in stepping if _stop(row) == now):
        # The stream goes on at its old time, which speaks against the rows that wait.
        earlier = {key: one._replace(may_confirm=False) for key, one in earlier.items()}
    if until is None:
        voters += [one.delivery.row for one in earlier.values() if one.may_confirm]
        steps = _reach(_agreed(steps, voters, lag, register.patience), stepping, lag)

    def is_due(row: Row) -> bool:
        if until is None:
            return _stop(row) <= steps
        return row.last_tick < until.tick or (row.is_input and _identity(row) in new)

    sent = [delivery for table in tables for delivery in table]
    again = {_identity(delivery.row) for delivery in sent} if earlier else ()
    queue = [one.delivery for key, one in earlier.items() if key not in again] + sent
    due = [delivery.row.start < oldest or is_due(delivery.row) for delivery in queue]
    # What a later row with its id corrects need not wait: that row replaces it.
    last_due = {delivery.row.key: i for i, delivery in enumerate(queue) if due[i]}
    taken, waiting = [], {}
    for i, delivery in enumerate(queue):
        row, key = delivery.row, _identity(delivery.row)
        if i <= last_due.get(row.key, -1):
            taken.append(delivery)
        elif key in earlier:
            is_near = steps - now > lag >= _stop(row) - steps  # The leap nearly reached it.
            waiting[key] = earlier[key]._replace(since=steps) if is_near else earlier[key]
        elif key in new:
            if until is not None and _stop(row) - steps <= lag and not sets_aside:
                raise ValueError(
                    f"{delivery.place} lies after until. Drop the row, or move that limit. To let "
                    'such a row wait in `rejected`, pass late="reject".'
                )
            waiting[key] = Waiting(delivery._replace(has_waited=True), steps, new[key])
    return Triage(steps, taken, tuple(waiting.values()))


def _stop(row: Row) -> int:
    """The steps that a stream needs to hold a row."""
    return math.ceil(row.stop)


def _identity(row: Row) -> Hashable:
    return row.key, row.times, tuple(cell.stamp for cell in row.cells)


def _is_news(register: Register, row: Row) -> bool:
    """Whether it is a measurement that the stream did not have."""
    return not row.is_input and bool(row.cells) and row.key not in register.rows


def _are_in_order(rows: Sequence[Row], lag: int) -> list[bool]:
    """False for each row that lies between two which are more than the lag earlier."""
    stops = np.array([_stop(row) for row in rows], np.int64)
    above, below = np.minimum.accumulate(stops), np.minimum.accumulate(stops[::-1])[::-1]
    return (stops - np.maximum(above, below) <= lag).tolist()


def _reach(steps: int, rows: Iterable[Row], lag: int) -> int:
    """How far some rows carry the clock, if none may move it by more than the lag."""
    for stop in sorted(map(_stop, rows)):
        if stop - steps > lag:
            break
        steps = max(steps, stop)
    return steps


def _agreed(steps: int, rows: Iterable[Row], lag: int, patience: int) -> int:
    """The last step that `patience` rows agree on, or else `steps`.

    Rows agree if each is within the lag of the next. So do rows that come at even intervals, to
    within the lag, as from a plant that is measured less often than that.
    """
    by_time = {row.times and row.times[0]: _stop(row) for row in rows if _stop(row) > steps}
    if len(by_time) < patience:
        return steps
    stops: Int[np.ndarray, " rows"] = np.sort(list(by_time.values()))
    gaps = sliding_window_view(np.diff(stops, prepend=steps), patience)
    agree = (gaps[:, 1:] <= lag).all(axis=1) | (np.ptp(gaps, axis=1) <= lag)
    return int(stops[patience - 1 :][agree].max(initial=steps))
