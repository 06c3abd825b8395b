"""From the lab's and the sensors' tables to a stream's rows. It needs pandas."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from srtm._frames.readings import Readings
from srtm._streaming.changes import Contents
from srtm._streaming.rows import (
    ROUNDED_ID,
    Cell,
    Delivery,
    Row,
    is_rounded,
    key_of,
    shown_id,
    stamp_of,
)
from srtm._tabular.table import Blame
from srtm._time.calendars import Calendar
from srtm._time.clock import spoken


def deliveries_in(
    contents: Contents, readings: Readings, calendar: Calendar, id: Any, sets_aside: bool
) -> list[Delivery]:
    """Each dated row of a table, in the table's order, so that the later of two wins.

    The `calendar` counts from the oldest open step. An empty row only tells the time, and covers no
    channel, unless it has an id.
    """
    values, starts, is_lab = readings.values, readings.starts, readings.ends is not None
    ends, oldest = (readings.ends or starts).ticks, contents.memory.open_steps.start
    edges = np.column_stack([calendar.position(starts.ticks), calendar.position(ends)])
    edges = edges if is_lab else np.floor(edges) + np.array([[0, 1]])
    ids = _ids(readings, id) if is_lab and id is not None else None
    aggregation = contents.memory.setup.plant.aggregation
    ways = [aggregation[c] if is_lab else "last" for c in values.channels]
    if "weights" in ways:
        raise ValueError("The model's explicit weights have no meaning for the windows of lab.")
    if not is_lab and starts.zone is None and not sets_aside:
        _refuse_repeated_times(readings)
    replicates = _replicates(readings, contents.register.rows) if is_lab and ids is None else {}

    found, labels = [], readings.table.frame.index
    latest: dict[Hashable, dict[int, int]] = {}  # By id and channel, the row that wins.
    for i in np.flatnonzero(starts.known).tolist():
        places = range(len(ways)) if values.place_of_row is None else [int(values.place_of_row[i])]
        filled = [p for p in places if p >= 0 and not np.isnan(values.numbers[i, p])]
        when, (start, stop) = (int(starts.ticks[i]), int(ends[i])), edges[i].tolist()
        own_id = None if ids is None or min(places) < 0 or not (filled or start < stop) else ids[i]
        if own_id is not None:
            key = key_of(own_id)
            latest.setdefault(key, {}).update(dict.fromkeys(places, i))
        else:
            key = ("over", *when, replicates.get(i, 0)) if is_lab else ("at", when[0])
        cells = []
        for p in filled:
            variance = None if readings.variances is None else float(readings.variances[i, p])
            number, side = float(values.numbers[i, p]), float(values.sides[i, p])
            facts = values.channels[p], ways[p], number, variance, side
            cells.append(Cell(*facts, stamp_of(key, when, facts)))
        shown = None if own_id is None else shown_id(own_id)
        row = Row(key, shown, oldest + start, oldest + stop, tuple(cells), times=when)
        covers = tuple(values.channels[p] for p in (filled if own_id is None else places))
        found.append(Delivery(row, f"{readings.table.name}, row {labels[i]},", covers))
    for rows in latest.values():
        if len({(starts.ticks[i], ends[i]) for i in rows.values()}) > 1:
            readings.table.get(id, "Check id=.").fail(
                max(rows.values()),
                "has channels over different windows, and a sample has one. Correct the times, "
                "or give each window an id of its own.",
                Blame.ROWS,
            )
    return found


def _ids(readings: Readings, name: Any) -> list[Any]:
    column = readings.table.get(name, "Check id=.")
    column.refuse(
        readings.values.filled() & ~column.filled(), "is no id, and a row with a value needs one."
    )
    column.refuse(
        np.array([is_rounded(id) for id in column.cells.array], bool),
        ROUNDED_ID,
        Blame.NUMBER_FORMAT,
    )
    return [
        id if is_filled else None
        for id, is_filled in zip(column.cells, column.filled(), strict=True)
    ]


def _refuse_repeated_times(readings: Readings) -> None:
    """With no zone, two readings at one time may be a correction, or the hour that comes twice."""
    times = readings.starts
    for numbers in readings.values.numbers.T:
        rows = np.flatnonzero(~np.isnan(numbers))
        rows = rows[np.argsort(times.ticks[rows], kind="stable")]
        for clash in np.flatnonzero(
            (np.diff(times.ticks[rows]) == 0) & (np.diff(numbers[rows]) != 0)
        ):
            first, second = rows[clash : clash + 2]
            time = spoken(int(times.ticks[first]), None)
            raise ValueError(
                f"{readings.table.name} has two readings for {time}: {numbers[first]} and "
                f"{numbers[second]}. If the clocks went back, give the times and origin= their "
                "zone, with .tz_localize(zone, ambiguous='infer'). If the second corrects the "
                'first, drop the first, or pass late="reject" to list it in `rejected`.'
            )


def _replicates(readings: Readings, held: Mapping[Hashable, Row]) -> dict[int, int]:
    """By row of a lab's table with no ids, its number among those of its window.

    One that the stream holds keeps its number, so a table may come again in part or in another
    order. The others count in the order in which they stand.
    """
    values, starts, ends = readings.values, readings.starts.ticks, readings.ends
    assert ends is not None
    groups = defaultdict(list)
    for i in np.flatnonzero(values.filled()).tolist():
        place = None if values.place_of_row is None else values.place_of_row[i]
        groups[int(starts[i]), int(ends.ticks[i]), place].append(i)
    known = defaultdict(dict)
    for key, row in held.items():
        if isinstance(key, tuple) and key[0] == "over":
            known[key[1:3]][key[3]] = {(cell.channel, cell.value) for cell in row.cells}

    numbers = {}
    for (*window, _), rows in groups.items():
        unmatched, used = sorted(known[tuple(window)].items()), set()
        for i in rows if unmatched else ():
            pairs = zip(values.channels, values.numbers[i].tolist(), strict=True)
            own = {pair for pair in pairs if not np.isnan(pair[1])}
            if n := next((n for n, cells in unmatched if n not in used and own <= cells), None):
                numbers[i] = n
                used.add(n)
        free = (n for n in range(1, len(rows) + 1) if n not in used)
        numbers |= {i: next(free) for i in rows if i not in numbers}
    return numbers
