"""A stream's values and estimates as tables, and the ids by which users name its rows."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._utilities.extras import require
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.linearisation import is_non_gaussian
from srtm._workflows.streaming.rows import NO_NUMBER, Cell, Row, key_of

if TYPE_CHECKING:
    import pandas as pd

    from srtm._workflows.streaming.clock import Clock

Value = tuple[Row, Cell]

_WAITING = "dated ahead of the stream; waits for until=, or for rows that agree"
_SCHEDULED = "dated more than the lag ahead; counts from that time on, unless it is withdrawn"


def innovations_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """Build the table of `Stream.innovations`."""
    (smoother, store), setup = contents, contents.smoother.setup
    found, values = smoother.innovations(smoother.open_steps.start), []
    for row, cell in _values_in_time_order(store.rows.values()):
        if row.stop > smoother.open_steps.start:
            own = found.get(row.tag(cell, setup.plant.ny), cell.innovation)
            own = None if is_non_gaussian(setup, cell.channel, cell.side) else own
            values.append((row, cell._replace(innovation=own)))
    table = _tabulate(contents, clock, values)
    return table.assign(rejected=table.pop("reason").notna())


def rejected_of(contents: Contents, clock: "Clock | None") -> "pd.DataFrame":
    """Build the table of `Stream.rejected`."""
    store = contents.store
    rows = *store.rejected, *store.rows.values(), *_rows_ahead(contents, clock)
    return _tabulate(
        contents, clock, [(row, cell) for row, cell in _values_in_time_order(rows) if cell.fault]
    )


def values_named(
    contents: Contents, clock: "Clock | None", ids: Any, *, may_be_ahead: bool = False
) -> list[Value]:
    """Find the values that some ids name, which must start inside the lag.

    A tuple is one id. Rows that are dated ahead of the stream have no serial number, and count only
    with `may_be_ahead`.
    """
    smoother, store = contents
    ahead = _rows_ahead(contents, clock)
    rows = [row for row in store.rows.values() if row.start >= smoother.open_steps.start] + ahead
    values, by_id = _values_in_time_order(rows), defaultdict(list)
    for value, shown in zip(values, _id_labels(contents, clock, values), strict=True):
        by_id[shown if isinstance(value[0].key, tuple) else value[0].key].append(value)
    found = []
    for id in [ids] if isinstance(ids, str | tuple) or not np.iterable(ids) else ids:
        named = by_id[_parse_id_time(id, clock) if isinstance(id, tuple) else key_of(id)]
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


def _rows_ahead(contents: Contents, clock: "Clock | None") -> list[Row]:
    """The rows that wait, and the inputs that are dated more than the lag ahead."""
    smoother, store = contents
    scheduled = [] if clock is None else clock.far_ahead(smoother.steps, smoother.lag)
    waiting = [one.incoming.row.with_fault(_WAITING) for one in store.waiting]
    return waiting + [row.with_fault(_SCHEDULED) for row in scheduled]


def _parse_id_time(id: tuple, clock: "Clock | None") -> tuple:
    """Parse the time in the id of a sensor's reading, if it is written as text."""
    if clock is None or len(id) != 2 or not isinstance(id[1], str | np.datetime64):
        return id
    time = require("pandas").Timestamp(id[1])
    return id[0], time if time.tz or clock.zone is None else time.tz_localize(clock.zone)


def _values_in_time_order(rows: Iterable[Row]) -> list[Value]:
    return [(row, cell) for row in sorted(rows, key=lambda row: row.stop) for cell in row.cells]


def _channel_labels(contents: Contents, values: list[Value]) -> list[int | str]:
    names = contents.smoother.setup.plant.labels.channels
    return [
        row.id.strip("\0") if row.is_input else names[cell.channel] if names else cell.channel
        for row, cell in values
    ]


def _id_labels(contents: Contents, clock: "Clock | None", values: list[Value]) -> list[Any]:
    """The id that a user sees for each value. A row with none is named by its times."""

    def id_of(row: Row, channel: int | str) -> Any:
        if not isinstance(row.key, tuple) or row.key[0] == "row" or clock is None:
            return row.key if row.id is None else row.id
        ticks = row.key[1:3] if row.key[0] == "over" else row.key[1:2]
        pandas, zone = require("pandas"), clock.zone
        times = [
            pandas.NaT if t is None else pandas.Timestamp(t, unit="us", tz=zone) for t in ticks
        ]
        return (*times, row.key[3]) if row.key[0] == "over" else (channel, *times)

    return list(map(id_of, (row for row, _ in values), _channel_labels(contents, values)))


def _tabulate(contents: Contents, clock: "Clock | None", values: list[Value]) -> "pd.DataFrame":
    pandas = require("pandas")
    start, end = np.array([(row.start, row.stop) for row, _ in values], float).reshape(-1, 2).T
    if clock is not None:
        start, end = clock.times_at(start, is_end=False), clock.times_at(end, is_end=True)
        if not (is_dated := np.array([not row.is_undated for row, _ in values])).all():
            start, end = start.where(is_dated), end.where(is_dated)
    return pandas.DataFrame(
        {
            "id": pandas.Series(_id_labels(contents, clock, values), dtype=object),
            "channel": _channel_labels(contents, values),
            "start": start,
            "end": end,
            "value": np.array(
                [None if c.aggregation == NO_NUMBER else c.value for _, c in values], float
            ),
            "innovation": np.array([cell.innovation for _, cell in values], float),
            "reason": pandas.Series([cell.fault for _, cell in values], dtype=object),
        }
    )
