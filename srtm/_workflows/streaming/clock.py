"""A stream's clock, and the rule for which rows may move it. It needs pandas.

A stream cannot go back. If one mistyped date moved it by more than the lag, every true row after
that would be too late. So such a jump needs `until=`, or several rows that agree.
"""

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

from srtm._labels import fold
from srtm._tables.calendars import Calendar
from srtm._tables.cells import read_duration
from srtm._tables.clock import Ticks, stamps_at, timestamp
from srtm._tables.grid import ElapsedStep, Grid, LocalStep, read_step, read_time_argument
from srtm._tables.signals import Signal, means_on
from srtm._tables.table import Column
from srtm._tables.times import Times
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.model import RegressorGains
from srtm._workflows.streaming.row_store import UNCONFIRMED, RowStore, Waiting
from srtm._workflows.streaming.rows import IncomingRow, Row, input_row

Log = tuple[Ticks, Float[np.ndarray, " changes"]]


@dataclass(frozen=True, eq=False)
class Clock:
    """The calendar of a stream's steps, and the values that tables have given its inputs.

    Attributes:
        inputs: The names of the columns of `u`, once the model or a table has given them.
        logs: By name, the changes of each input, regressor or flow, from the last one before the
            open steps. Names are normalised by `fold`.
    """

    kind: ElapsedStep | LocalStep
    calendar: Calendar
    zone: tzinfo | None
    inputs: tuple[str, ...] | None
    logs: dict[str, Log]

    def time_of(self, step: int) -> pd.Timestamp:
        return timestamp(self.calendar.start(np.array([step]))[0], self.zone)

    def starts(self, first: int, count: int) -> pd.DatetimeIndex:
        return self.kind.starts(self.time_of(0), first, count).rename("time")

    def times_at(self, positions: Float[np.ndarray, " rows"], *, is_end: bool) -> pd.DatetimeIndex:
        """Convert positions in steps to times, to the millisecond where they are fractional."""
        step = (np.ceil(positions) - 1 if is_end else np.floor(positions)).astype(np.int64)
        start, end = self.calendar.start(step), self.calendar.end(step)
        share = np.round((positions - step) * (end - start), -3).astype(np.int64)
        return stamps_at(np.where(positions - step == 1, end, start + share), self.zone)

    def steps_in(self, argument: str, duration: Any) -> int:
        """Count the steps that it takes to cover a duration."""
        return -(-read_duration(argument, duration) // self.calendar.usual_length)

    def inputs_for(
        self, u: Any, X: Any, regressors: Sequence[RegressorGains], steps: range
    ) -> tuple[Any, Any]:
        """Fill in a missing `u` or `X` for some steps to come, from what the tables gave."""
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
        """Find the logged values that lie after a gap of more than the lag, from the step `now`."""
        found = []
        for name, (ticks, values) in self.logs.items():
            steps = self.calendar.position(ticks) // 1
            gaps = np.diff(np.maximum(steps + 1, now), prepend=now)
            beyond = np.flatnonzero(np.maximum.accumulate(gaps) > lag).tolist()
            found += [input_row(name, int(ticks[i]), float(values[i]), steps[i]) for i in beyond]
        return found

    def without_inputs(self, rows: Sequence[Row]) -> "Clock":
        """Take the values of some rows out of the logs."""
        logs = {}
        for name, (ticks, values) in self.logs.items():
            if (kept := ~np.isin(ticks, [row.last_tick for row in rows if row.id == name])).any():
                logs[name] = ticks[kept], values[kept]
        return replace(self, logs=logs)

    def to_json(self) -> dict[str, Any]:
        """The clock in the types that JSON can hold."""
        return {
            "step": _step_to_json(self.kind),
            "origin": int(self.calendar.start(np.array([0]))[0]),
            "zone": _zone_name(self.zone),
            "inputs": self.inputs,
            "logs": {name: [a.tolist() for a in log] for name, log in self.logs.items()},
        }


def signal_of(name: str, log: Log, zone: tzinfo | None) -> Signal:
    """Present a log as a `Signal`, as if it had been read from a table."""
    column = Column(name, pd.Series(log[1]))
    return Signal(column, Times(column, log[0], np.ones(len(log[0]), bool), zone), *log, log[0])


def clock_of(step: Any, origin: Any, inputs: Sequence[str] | None) -> Clock:
    """Make a clock from a stream's arguments, and its model's names for the inputs."""
    kind, (times,) = read_step(step), read_time_argument("origin", origin)
    _zone_name(times.zone)
    names = None if inputs is None else tuple(map(fold, inputs))
    if names and len(set(names)) < len(names):
        raise ValueError(
            f"The inputs {list(inputs or ())} must differ in more than letter case and spaces, "
            "which a stream's tables ignore. Rename one."
        )
    calendar = kind.calendar(int(times.ticks[0]), times.zone, is_stated=True)
    return Clock(kind, calendar, times.zone, names, {})


def clock_from_json(saved: dict[str, Any]) -> Clock:
    """Rebuild a clock from `Clock.to_json`."""
    step, zone = saved["step"], saved["zone"]
    if isinstance(zone, str):
        zone = ZoneInfo(zone)
    elif zone is not None:
        zone = timezone(timedelta(seconds=zone))
    if "length" in step:
        kind = ElapsedStep(int(step["length"]), is_in_days=False)
    else:
        build = pd.offsets.CustomBusinessDay if "weekmask" in step else pd.DateOffset
        kind = read_step(build(**step) if step else "B")
    logs = {
        name: (np.array(t, np.int64), np.array(v, float)) for name, (t, v) in saved["logs"].items()
    }
    clock = Clock(kind, kind.starting(int(saved["origin"]), zone), zone, None, logs)
    return replace(clock, inputs=saved["inputs"] and tuple(saved["inputs"]))


def _step_to_json(kind: ElapsedStep | LocalStep) -> dict[str, Any]:
    if isinstance(kind, ElapsedStep):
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


def _zone_name(zone: tzinfo | None) -> str | float | None:
    """A zone's name in the zone database, or else its fixed offset in seconds."""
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


class Until(NamedTuple):
    """The argument `until`, as a tick and as the number of steps that it takes to reach it."""

    tick: int
    steps: int


class Schedule(NamedTuple):
    """The number of `steps` after an update, the rows that it takes, and all that wait."""

    steps: int
    taken: list[IncomingRow]
    waiting: tuple[Waiting, ...]


def schedule_rows(
    contents: Contents,
    tables: Sequence[Sequence[IncomingRow]],
    until: Until | None,
    may_reject: bool,
) -> Schedule:
    """Decide how far an update moves the clock, and which of the new and waiting rows it takes."""
    smoother, store = contents
    now, lag, oldest = smoother.steps, smoother.lag, smoother.open_steps.start
    earlier = {_identity(one.incoming.row): one for one in store.waiting}
    expired = {c.fingerprint for row in store.rejected for c in row.cells if c.fault == UNCONFIRMED}

    def has_expired(row: Row) -> bool:
        return bool(row.cells) and all(cell.fingerprint in expired for cell in row.cells)

    # Only new rows move the clock, so sending a row twice does not confirm it. A row that is out of
    # order in its table is likely to be mistyped, so it confirms no jump.
    new_rows, confirming, new = [], [], {}
    for table in tables:
        rows = [incoming.row for incoming in table if incoming.row.start >= oldest]
        for row, is_in_order in zip(rows, _are_in_order(rows, lag), strict=True):
            if (key := _identity(row)) not in earlier and not has_expired(row):
                new[key] = is_in_order
                new_rows.append(row)
                confirming += [row] if is_in_order else []

    steps = _steps_reached(now, new_rows, lag) if until is None else until.steps
    if steps > now or any(
        _is_new_measurement(store, row) for row in new_rows if _steps_to_hold(row) == now
    ):
        # The stream goes on at its old time, so the rows that wait no longer confirm a jump.
        earlier = {key: one._replace(may_confirm=False) for key, one in earlier.items()}
    if until is None:
        confirming += [one.incoming.row for one in earlier.values() if one.may_confirm]
        steps = _steps_reached(
            _steps_confirmed(steps, confirming, lag, store.patience), new_rows, lag
        )

    def is_due(row: Row) -> bool:
        if until is None:
            return _steps_to_hold(row) <= steps
        return row.last_tick < until.tick or (row.is_input and _identity(row) in new)

    sent = [incoming for table in tables for incoming in table]
    again = {_identity(incoming.row) for incoming in sent} if earlier else ()
    queue = [one.incoming for key, one in earlier.items() if key not in again] + sent
    due = [incoming.row.start < oldest or is_due(incoming.row) for incoming in queue]
    # A row need not wait if a later one with its id is due, since that one replaces it.
    last_due = {incoming.row.key: i for i, incoming in enumerate(queue) if due[i]}
    taken, waiting = [], {}
    for i, incoming in enumerate(queue):
        row, key = incoming.row, _identity(incoming.row)
        if i <= last_due.get(row.key, -1):
            taken.append(incoming)
        elif key in earlier:
            is_near = steps - now > lag >= _steps_to_hold(row) - steps  # A jump nearly reached it.
            waiting[key] = earlier[key]._replace(since=steps) if is_near else earlier[key]
        elif key in new:
            if until is not None and _steps_to_hold(row) - steps <= lag and not may_reject:
                raise ValueError(
                    f"{incoming.place} lies after until. Drop the row, or move that limit. To let "
                    'such a row wait in `rejected`, pass late="reject".'
                )
            waiting[key] = Waiting(incoming._replace(has_waited=True), steps, new[key])
    return Schedule(steps, taken, tuple(waiting.values()))


def _steps_to_hold(row: Row) -> int:
    """The number of steps that a stream needs to hold a row."""
    return math.ceil(row.stop)


def _identity(row: Row) -> Hashable:
    """What is equal for two copies of a row, and differs after a correction."""
    return row.key, row.times, tuple(cell.fingerprint for cell in row.cells)


def _is_new_measurement(store: RowStore, row: Row) -> bool:
    """Whether a row is a measurement that the stream does not hold."""
    return not row.is_input and bool(row.cells) and row.key not in store.rows


def _are_in_order(rows: Sequence[Row], lag: int) -> list[bool]:
    """Say of each row whether it is in order: not between two that are over a lag earlier."""
    stops = np.array([_steps_to_hold(row) for row in rows], np.int64)
    above, below = np.minimum.accumulate(stops), np.minimum.accumulate(stops[::-1])[::-1]
    return (stops - np.maximum(above, below) <= lag).tolist()


def _steps_reached(steps: int, rows: Iterable[Row], lag: int) -> int:
    """Find how far some rows move the clock, if none may move it by more than the lag."""
    for stop in sorted(map(_steps_to_hold, rows)):
        if stop - steps > lag:
            break
        steps = max(steps, stop)
    return steps


def _steps_confirmed(steps: int, rows: Iterable[Row], lag: int, patience: int) -> int:
    """Find the last step that `patience` rows agree on, or else return `steps`.

    Rows agree if each is within the lag of the next. So do rows that come at even intervals, to
    within the lag, as from a plant that is measured less often than that.
    """
    by_time = {
        row.times and row.times[0]: _steps_to_hold(row)
        for row in rows
        if _steps_to_hold(row) > steps
    }
    if len(by_time) < patience:
        return steps
    stops: Int[np.ndarray, " rows"] = np.sort(list(by_time.values()))
    gaps = sliding_window_view(np.diff(stops, prepend=steps), patience)
    agree = (gaps[:, 1:] <= lag).all(axis=1) | (np.ptp(gaps, axis=1) <= lag)
    return int(stops[patience - 1 :][agree].max(initial=steps))
