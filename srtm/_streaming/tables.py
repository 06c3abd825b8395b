"""From the tables of one `update` to a stream's rows and steps. It needs pandas."""

import difflib
import functools
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srtm._columns import fold
from srtm._frames.grid import Grid, lay_grid, read_limit
from srtm._frames.measurements import Readings, Tables, read_tables
from srtm._frames.row_times import time_column
from srtm._frames.signals import Signal
from srtm._labels import nearest_hint
from srtm._streaming.changes import Contents
from srtm._streaming.clock import Clock, Limit, Log, signal_of, triage
from srtm._streaming.inputs import (
    changes_in,
    check_holds,
    logged,
    reweighted,
    steps_on,
    weighted,
    with_names,
)
from srtm._streaming.model import Setup, Steps
from srtm._streaming.row_store import Register, screened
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
from srtm._tabular.table import Blame, Column, Table
from srtm._tabular.times import Times, common_zone
from srtm._time.calendars import Calendar
from srtm._time.clock import spoken

FLOW = "\0flow"  # The name of its log, which no column can have.
TABLES = "lab", "sensors", "inputs", "flow"


class Update(NamedTuple):
    """What some tables bring.

    Attributes:
        register: With the rows that wait, and what became of the inputs.
        steps: From the oldest open step, as far as the tables reach; `None` if they say nothing.
        unchanged: How many of the open steps come before any new value of an input.
    """

    clock: Clock
    register: Register
    deliveries: list[Delivery]
    steps: Steps | None
    unchanged: int


def tables_of(
    setup: Setup,
    clock: Clock,
    frames: Mapping[str, Any],
    channels: Any,
    id: Any,
    options: dict[str, Any],
) -> Tables:
    """Read the tables, which go by the names of their arguments. One with no rows is absent."""
    names = setup.plant.labels.channels
    if channels is not None and (names is not None or len(channels) != setup.plant.ny):
        raise ValueError(
            f"channels is for a model whose channels have no names, and needs {setup.plant.ny}."
        )
    if unknown := options.keys() - (read_tables.__kwdefaults__ or {}):
        raise TypeError(f"update takes no argument {min(unknown)!r}.")

    def with_rows(table: Any) -> Any:
        return None if getattr(table, "shape", (1,))[:1] == (0,) else table

    lab, sensors, inputs, flow = (with_rows(frames[name]) for name in TABLES)
    if (names := channels if names is None else names) is None and (
        lab is not None or sensors is not None
    ):
        raise ValueError("Columns are matched to channels by name. Give the model channels=.")
    time = options.get("time", "time")
    if flow is not None and FLOW in clock.logs:
        flow = flow if any(c.filled().any() for c in _columns(Table("flow", flow), time)) else None
    options = options | {"flow": flow}
    if inputs is not None and setup.plant.labels.inputs and options.get("input_names") is None:
        options["input_names"] = _named_columns(setup, Table("inputs", inputs), time, names)
    if inputs is not None and clock.logs:
        # An empty cell changes nothing, even where it is the only one of its column.
        columns = _columns(Table("inputs", inputs), time, options.get("input_names"))
        kept = [c for c in columns if c.filled().any() or fold(c.cells.name) not in clock.logs]
        if len(kept) < len(columns):
            inputs, options["input_names"] = inputs if kept else None, [c.cells.name for c in kept]
    tables = read_tables(
        lab, sensors, inputs, ["y"] if names is None else names, clock.zone, **options
    )
    if lab is not None:
        tables.channels.require_flags([table.table for table in tables.measured])
    for readings in tables.measured:
        _refuse_misspelt(setup, tables, readings, [id, *options.values()])
    return tables


def _refuse_misspelt(setup: Setup, tables: Tables, readings: Readings, arguments: list) -> None:
    """A table may lack a channel, and have other columns, unless one looks like that channel."""
    names, table, values = tables.channels.names, readings.table, readings.values
    absent = [name for c, name in enumerate(names) if name and c not in values.channels]
    if (
        not absent
        or values.place_of_row is not None
        or len(table.columns()) == len(values.channels)
    ):
        return
    present = [str(names[c]) for c in values.channels]
    named = [n for a in arguments for n in (a.values() if isinstance(a, Mapping) else [a])]
    named += [*names, "start", "end", "time", *(setup.plant.labels.inputs or ())]
    named += [signal.column.cells.name for signal in tables.inputs]
    used = {fold(name) for name in named if isinstance(name, str)}
    for label in (str(label) for label, _ in table.columns() if fold(label) not in used):
        near = [name for name in absent if _nearly_spells(label, name)]
        # One that is as near to a channel which is there is a third of their kind, like "tank c".
        if near and not any(_nearly_spells(label, name) for name in present):
            raise ValueError(
                f"{table.name} has no column {near[0]!r}. Did you mean {label!r}? Rename that "
                f"column, or drop it if it is something else. {table.contents()}"
            )


@functools.lru_cache(4096)
def _nearly_spells(label: str, name: str) -> bool:
    """Whether they differ by a slip of the keys. Other digits make another name, as in CO2."""
    a, b = (re.sub(r"[\W_]", "", fold(text)) for text in (label, name))
    if abs(len(a) - len(b)) > 1 or re.findall(r"\d", a) != re.findall(r"\d", b):
        return False
    return set(a) == set(b) or difflib.SequenceMatcher(None, a, b).ratio() >= 0.8


def signal_columns(setup: Setup, table: Table, channels: Any, options: dict) -> list[Column]:
    """Those that are read from a table of inputs or flow."""
    time, names = options.get("time", "time"), options.get("input_names")
    if table.name == "flow":
        return _columns(table, time)
    if names is None and setup.plant.labels.inputs:
        names = _named_columns(setup, table, time, channels)
    return _columns(table, time, names)


def _named_columns(setup: Setup, table: Table, time: str, channels: Any) -> list[str]:
    """Those of the model's inputs and regressors that a table has.

    Other columns are passed over, unless one of them may be a misspelt input.
    """
    names = [*(setup.plant.labels.inputs or ()), *(one.name for one in setup.regressors)]
    found = {fold(name): name for name in names if table.find(name) is not None}
    known = {*found, *map(fold, channels or ())}
    others = [str(c.cells.name) for c in _columns(table, time) if fold(c.cells.name) not in known]
    missing = [name for name in names if fold(name) not in found]
    if missing and (others or not found):
        raise ValueError(
            f"inputs has no column {missing[0]!r}.{nearest_hint(missing[0], others)} "
            f"{table.contents()} The model's inputs are {names}. Rename the columns, or say which "
            "of the inputs this table has with input_names=."
        )
    return list(found.values())


def _columns(table: Table, time: str, names: Any = None) -> list[Column]:
    """Those of a table of inputs or flow that hold its values."""
    if names is None or isinstance(names, str | set):  # `read_tables` refuses the last two.
        return table.values_beside([time_column(table, time)])
    return [table.get(name, "Check input_names=.") for name in names]


def update_of(
    contents: Contents,
    clock: Clock,
    tables: Tables,
    *,
    id: Any,
    until: Any,
    hold: Any,
    sets_aside: bool,
) -> Update:
    """Lay the tables on the steps from the oldest open one."""
    memory, register = contents
    oldest, setup = memory.open_steps.start, memory.setup
    calendar = clock.calendar.from_step(oldest)
    origin = Times(
        Column("origin", pd.Series([clock.time_of(0)]), True),
        calendar.start(np.array([0])),
        np.ones(1, bool),
        clock.zone,
    )
    limit = _limit(tables, origin, until, clock, memory.steps)
    clock = with_names(clock, setup, tables.inputs)
    sent = [
        [
            screened(setup, register.gate, d)
            for d in deliveries_in(contents, t, calendar, id, sets_aside)
        ]
        for t in tables.measured
    ]
    sent += [changes_in(s, fold(s.column.cells.name), calendar, oldest) for s in tables.inputs]
    reach, taken, waiting = triage(contents, sent, limit, sets_aside)
    grid = Grid(calendar, reach - oldest, clock.zone)
    memory.require_room_to_filter(
        f"An update to {grid.time_of(grid.steps)}", grid.steps, "Check the years."
    )

    # The flow moves no clock, so it need not wait.
    changes = [delivery for delivery in taken if delivery.row.is_input]
    changes += changes_in(tables.flow, FLOW, calendar, oldest) if tables.flow else []
    contents = contents._replace(register=register._replace(waiting=waiting))
    renewed, register, news = logged(contents, clock, changes, sets_aside)
    old_flow, clock = clock.logs.get(FLOW), replace(clock, logs=renewed)
    if waiting and (planned := clock.far_ahead(reach, memory.lag)):  # They came with an `until`.
        register = register.without_waiting({row.cells[0].stamp for row in planned})
    flow = _flow(renewed[FLOW], clock, tables.flow) if FLOW in renewed else None
    _check_times(tables, clock, grid, origin, limit, flow)
    check_holds(hold, renewed, grid)

    deliveries = [delivery for delivery in taken if delivery.covers]
    if flow is not None:
        deliveries = weighted(deliveries, flow, grid, oldest)
        if own := [row for row in news if row.id == FLOW]:
            held, late = reweighted(contents, old_flow, flow, own, deliveries, grid, sets_aside)
            deliveries, register = held + deliveries, register.setting_aside(late)

    starts = [int(row.start) for row in news if row.id != FLOW]
    unchanged = max(min([*starts, memory.steps]) - oldest, 0)
    steps = None
    if oldest + unchanged < reach:
        steps = steps_on(setup, clock, grid, memory.held["u"][oldest - memory.start :])
    return Update(clock, register, deliveries, steps, unchanged)


def _limit(tables: Tables, origin: Times, until: Any, clock: Clock, now: int) -> Limit | None:
    """What `until` states. Rows may run past one that the stream has passed already."""
    measured = [times for table in tables.measured for times in (table.starts, table.ends) if times]
    signals = [signal.times for signal in (*tables.inputs, tables.flow) if signal]
    last = read_limit("until", until)
    common_zone([origin, *measured, *signals, *last])
    if not last:
        return None
    tick = int(last[0].ticks[0])
    steps = clock.calendar.steps_to(tick)
    return Limit(tick, steps) if steps >= max(now, 1) else None


def _check_times(
    tables: Tables,
    clock: Clock,
    grid: Grid,
    origin: Times,
    limit: Limit | None,
    flow: Signal | None,
) -> None:
    """Raise the errors that `Record.from_frames` has for the rows that lie on the grid."""
    begins, end = grid.calendar.start(np.array([0, grid.steps]))
    end = limit.tick if limit else end
    until = limit and replace(origin, ticks=np.array([end]))

    def only(times: Times, chosen: Any) -> Times:
        return replace(times, known=times.known & chosen)

    starts, ends = [], []
    for table in tables.measured:
        first, last = table.starts.ticks, (table.ends or table.starts).ticks
        is_ahead = (first >= end) | (last > end)
        inside = (first >= begins) & ~is_ahead
        starts.append(only(table.starts, inside))
        ends += [only(table.ends, inside)] if table.ends else []
        wide = replace(table, values=replace(table.values, place_of_row=None))
        replace(wide, starts=starts[-1]).on_grid(grid, flow if table.ends else None)
        if (table.starts.known & is_ahead).any():
            replace(wide, starts=only(table.starts, is_ahead)).on_grid(grid, None)
    changes = [
        only(s.times, (s.times.ticks >= begins) & (s.times.ticks < end)) for s in tables.inputs
    ]
    if any(times.known.any() for times in (*starts, *changes)):
        lay_grid(
            starts=starts, ends=ends, changes=changes, step=clock.kind, origin=origin, until=until
        )


def _flow(log: Log, clock: Clock, given: Signal | None) -> Signal:
    """The user's own column, if there is one, serves the messages."""
    if given is None or log[0][0] != given.ticks[0]:
        return signal_of("flow", log, clock.zone)
    return replace(given, ticks=log[0], values=log[1])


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
