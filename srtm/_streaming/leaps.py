"""Which rows of an update may move the clock, and which must wait.

A stream cannot go back. If one mistyped date moved it by more than the lag, every true row after
that would be too late. So such a leap needs `until=`, or several rows that agree.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.lib.stride_tricks import sliding_window_view

from srtm._streaming.changes import Contents
from srtm._streaming.register import UNCONFIRMED, Register, Waiting
from srtm._streaming.rows import Delivery, Row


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
