"""A stream's values and estimates as tables, and the ids by which users name its rows."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._extras import require
from srtm._streaming.changes import Contents
from srtm._streaming.rows import Cell, Row, key_of
from srtm._streaming.tangents import has_site

if TYPE_CHECKING:
    import pandas as pd

    from srtm._streaming.clock import Clock

Value = tuple[Row, Cell]


def innovations_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """See `Stream.innovations`."""
    (memory, register), setup = contents, contents.memory.setup
    found, values = memory.innovations(memory.open_steps.start), []
    for row, cell in _values(register.rows.values()):
        if row.stop > memory.open_steps.start:
            own = found.get(row.serial * setup.plant.ny + cell.channel, cell.innovation)
            own = None if has_site(setup, cell.channel, cell.side) else own
            values.append((row, cell._replace(innovation=own)))
    table = _table(contents, clock, values)
    return table.assign(rejected=table.pop("reason").notna())


def rejected_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """See `Stream.rejected`."""
    rows = *contents.register.set_aside, *contents.register.rows.values()
    return _table(contents, clock, [(row, cell) for row, cell in _values(rows) if cell.fault])


def values_named(contents: Contents, clock: "Clock | None", ids: Any) -> list[Value]:
    """The values of some ids, which must start inside the lag. A tuple is one id."""
    memory, register = contents
    is_one = isinstance(ids, str | tuple) or not np.iterable(ids)
    found = []
    for id in [ids] if is_one else ids:
        if isinstance(id, tuple):
            held = _values(row for row in register.rows.values() if row.id is None)
            own = [
                v
                for v, shown in zip(held, _ids(contents, clock, held), strict=True)
                if shown == _with_times(id, clock)
            ]
        else:
            own = _values(filter(None, [register.rows.get(key_of(id))]))
        if not own or own[0][0].start < memory.open_steps.start:
            raise ValueError(
                f"The stream holds no row with the id {id!r} inside its lag. It never came, it was "
                "withdrawn, or it is too old to change."
            )
        found += own
    return found


def _with_times(id: tuple, clock: "Clock | None") -> tuple:
    """The time of a sensor's reading may be written as text."""
    if clock is None or len(id) != 2 or not isinstance(id[1], str):
        return id
    time = require("pandas").Timestamp(id[1])
    return id[0], time if time.tz or clock.zone is None else time.tz_localize(clock.zone)


def _values(rows: Iterable[Row]) -> list[Value]:
    return [(row, cell) for row in sorted(rows, key=lambda row: row.stop) for cell in row.cells]


def _channels(contents: Contents, values: list[Value]) -> list[int | str]:
    names = contents.memory.setup.plant.labels.channels
    return [cell.channel if names is None else names[cell.channel] for _, cell in values]


def _ids(contents: Contents, clock: "Clock | None", values: list[Value]) -> list[Any]:
    def id_of(row: Row, channel: int | str) -> Any:
        if not isinstance(row.key, tuple) or row.key[0] == "row" or clock is None:
            return row.key if row.id is None else row.id
        times = [require("pandas").Timestamp(t, unit="us", tz=clock.zone) for t in row.key[1:3]]
        return (channel, *times) if row.key[0] == "at" else (*times, row.key[3])

    return list(map(id_of, (row for row, _ in values), _channels(contents, values)))


def _table(contents: Contents, clock: "Clock | None", values: list[Value]) -> "pd.DataFrame":
    pandas = require("pandas")
    start, end = np.array([(row.start, row.stop) for row, _ in values], float).reshape(-1, 2).T
    if clock is not None:
        start, end = clock.times_at(start, is_end=False), clock.times_at(end, is_end=True)
    return pandas.DataFrame(
        {
            "id": pandas.Series(_ids(contents, clock, values), dtype=object),
            "channel": _channels(contents, values),
            "start": start,
            "end": end,
            "value": np.array([cell.value for _, cell in values], float),
            "innovation": np.array([cell.innovation for _, cell in values], float),
            "reason": pandas.Series([cell.fault for _, cell in values], dtype=object),
        }
    )
