"""A stream's values and estimates as tables, and the ids by which users name its rows."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._extras import require
from srtm._streaming.changes import Contents
from srtm._streaming.linearisation import has_site
from srtm._streaming.rows import NO_NUMBER, Cell, Row, key_of

if TYPE_CHECKING:
    import pandas as pd

    from srtm._streaming.clock import Clock

Value = tuple[Row, Cell]

_WAITING = "dated ahead of the stream; waits for until=, or for rows that agree"
_SCHEDULED = "dated more than the lag ahead; counts from that time on, unless it is withdrawn"


def innovations_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """See `Stream.innovations`."""
    (memory, register), setup = contents, contents.memory.setup
    found, values = memory.innovations(memory.open_steps.start), []
    for row, cell in _values(register.rows.values()):
        if row.stop > memory.open_steps.start:
            own = found.get(row.tag(cell, setup.plant.ny), cell.innovation)
            own = None if has_site(setup, cell.channel, cell.side) else own
            values.append((row, cell._replace(innovation=own)))
    table = _table(contents, clock, values)
    return table.assign(rejected=table.pop("reason").notna())


def rejected_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """See `Stream.rejected`."""
    register = contents.register
    rows = *register.set_aside, *register.rows.values(), *_ahead(contents, clock)
    return _table(contents, clock, [(row, cell) for row, cell in _values(rows) if cell.fault])


def values_named(
    contents: Contents, clock: "Clock | None", ids: Any, *, may_be_ahead: bool = False
) -> list[Value]:
    """The values of some ids, which must start inside the lag. A tuple is one id.

    Rows that lie ahead of the stream have no serial number.
    """
    memory, register = contents
    ahead = _ahead(contents, clock)
    rows = [row for row in register.rows.values() if row.start >= memory.open_steps.start] + ahead
    values, by_id = _values(rows), defaultdict(list)
    for value, shown in zip(values, _ids(contents, clock, values), strict=True):
        by_id[shown if isinstance(value[0].key, tuple) else value[0].key].append(value)
    found = []
    for id in [ids] if isinstance(ids, str | tuple) or not np.iterable(ids) else ids:
        named = by_id[_with_times(id, clock) if isinstance(id, tuple) else key_of(id)]
        own = [value for value in named if may_be_ahead or value[0].serial >= 0]
        if not own:
            raise ValueError(
                f"The row with the id {id!r} is dated ahead of the stream. To confirm its date, "
                "update with an until= after it."
                if named
                else f"The stream holds no row with the id {id!r} inside its lag. It never came, "
                "it was withdrawn, or it is too old to change."
            )
        found += own
    return found


def _ahead(contents: Contents, clock: "Clock | None") -> list[Row]:
    """The rows whose dates are in doubt."""
    memory, register = contents
    scheduled = [] if clock is None else clock.far_ahead(memory.steps, memory.lag)
    waiting = [one.delivery.row.with_fault(_WAITING) for one in register.waiting]
    return waiting + [row.with_fault(_SCHEDULED) for row in scheduled]


def _with_times(id: tuple, clock: "Clock | None") -> tuple:
    """The time of a sensor's reading may be written as text."""
    if clock is None or len(id) != 2 or not isinstance(id[1], str | np.datetime64):
        return id
    time = require("pandas").Timestamp(id[1])
    return id[0], time if time.tz or clock.zone is None else time.tz_localize(clock.zone)


def _values(rows: Iterable[Row]) -> list[Value]:
    return [(row, cell) for row in sorted(rows, key=lambda row: row.stop) for cell in row.cells]


def _channels(contents: Contents, values: list[Value]) -> list[int | str]:
    names = contents.memory.setup.plant.labels.channels
    return [
        row.id.strip("\0") if row.is_input else names[cell.channel] if names else cell.channel
        for row, cell in values
    ]


def _ids(contents: Contents, clock: "Clock | None", values: list[Value]) -> list[Any]:
    def id_of(row: Row, channel: int | str) -> Any:
        if not isinstance(row.key, tuple) or row.key[0] == "row" or clock is None:
            return row.key if row.id is None else row.id
        ticks = row.key[1:3] if row.key[0] == "over" else row.key[1:2]
        pandas, zone = require("pandas"), clock.zone
        times = [
            pandas.NaT if t is None else pandas.Timestamp(t, unit="us", tz=zone) for t in ticks
        ]
        return (*times, row.key[3]) if row.key[0] == "over" else (channel, *times)

    return list(map(id_of, (row for row, _ in values), _channels(contents, values)))


def _table(contents: Contents, clock: "Clock | None", values: list[Value]) -> "pd.DataFrame":
    pandas = require("pandas")
    start, end = np.array([(row.start, row.stop) for row, _ in values], float).reshape(-1, 2).T
    if clock is not None:
        start, end = clock.times_at(start, is_end=False), clock.times_at(end, is_end=True)
        if not (is_dated := np.array([not row.is_undated for row, _ in values])).all():
            start, end = start.where(is_dated), end.where(is_dated)
    return pandas.DataFrame(
        {
            "id": pandas.Series(_ids(contents, clock, values), dtype=object),
            "channel": _channels(contents, values),
            "start": start,
            "end": end,
            "value": np.array([None if c.way == NO_NUMBER else c.value for _, c in values], float),
            "innovation": np.array([cell.innovation for _, cell in values], float),
            "reason": pandas.Series([cell.fault for _, cell in values], dtype=object),
        }
    )
