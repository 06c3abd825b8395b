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

from srtm._labels import fold, nearest_hint
from srtm._tables.calendars import Calendar
from srtm._tables.clock import format_time
from srtm._tables.grid import Grid, lay_grid, read_time_argument
from srtm._tables.measurements import Measurements, Tables, read_tables
from srtm._tables.row_times import time_column
from srtm._tables.signals import Signal
from srtm._tables.table import Blame, Column, Table
from srtm._tables.times import Times, common_zone
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.clock import Clock, Log, Until, schedule_rows, signal_of
from srtm._workflows.streaming.inputs import (
    changes_in,
    check_holds,
    log_changes,
    reweight_held_rows,
    steps_on,
    weight_by_flow,
    with_input_names,
)
from srtm._workflows.streaming.model import Setup, Steps
from srtm._workflows.streaming.row_store import RowStore, screen_impossible
from srtm._workflows.streaming.rows import (
    ROUNDED_ID,
    Cell,
    IncomingRow,
    Row,
    fingerprint_of,
    is_rounded,
    key_of,
    shown_id,
    windows_ending_at,
)

FLOW = "\0flow"  # The name of its log, which no column can have.
TABLES = "lab", "sensors", "inputs", "flow"


class Update(NamedTuple):
    """What the tables of one `update` do to a stream.

    Attributes:
        store: With the rows that now wait, and any inputs that were rejected.
        incoming_rows: The measurements to take now.
        steps: From the oldest open step to the new present; `None` if none is new or changed.
        unchanged: How many of the open steps come before any new value of an input.
    """

    clock: Clock
    store: RowStore
    incoming_rows: list[IncomingRow]
    steps: Steps | None
    unchanged: int


def read_update_tables(
    setup: Setup,
    clock: Clock,
    frames: Mapping[str, Any],
    channels: Any,
    id: Any,
    options: dict[str, Any],
) -> Tables:
    """Read the `frames`, by the names of their arguments. A table with no rows counts as absent."""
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
        flow = (
            flow
            if any(c.filled().any() for c in _value_columns(Table("flow", flow), time))
            else None
        )
    options = options | {"flow": flow}
    if inputs is not None and setup.plant.labels.inputs and options.get("input_names") is None:
        options["input_names"] = _named_columns(setup, Table("inputs", inputs), time, names)
    if inputs is not None and clock.logs:
        # An empty cell changes nothing, even where it is the only one of its column.
        columns = _value_columns(Table("inputs", inputs), time, options.get("input_names"))
        kept = [c for c in columns if c.filled().any() or fold(c.cells.name) not in clock.logs]
        if len(kept) < len(columns):
            inputs, options["input_names"] = inputs if kept else None, [c.cells.name for c in kept]
    labs = [] if lab is None else [Table("lab", lab)]
    tables = read_tables(
        labs, sensors, inputs, ["y"] if names is None else names, clock.zone, **options
    )
    if lab is not None:
        tables.channels.require_flags([table.table for table in tables.measured])
    for measurements in tables.measured:
        _refuse_misspelt(setup, tables, measurements, [id, *options.values()])
    return tables


def _refuse_misspelt(
    setup: Setup, tables: Tables, measurements: Measurements, arguments: list
) -> None:
    """Refuse a table that lacks a channel and has an unused column that nearly spells it."""
    names, table, values = tables.channels.names, measurements.table, measurements.values
    absent = [name for c, name in enumerate(names) if name and c not in values.channels]
    if (
        not absent
        or values.column_of_row is not None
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
        # A name that is also near a channel which is present is another of a series: "tank c".
        if near and not any(_nearly_spells(label, name) for name in present):
            raise ValueError(
                f"{table.name} has no column {near[0]!r}. Did you mean {label!r}? Rename that "
                f"column, or drop it if it is something else. {table.contents()}"
            )


@functools.lru_cache(4096)
def _nearly_spells(label: str, name: str) -> bool:
    """Whether two names differ by a typing error. Other digits make another name, as in CO2."""
    a, b = (re.sub(r"[\W_]", "", fold(text)) for text in (label, name))
    if abs(len(a) - len(b)) > 1 or re.findall(r"\d", a) != re.findall(r"\d", b):
        return False
    return set(a) == set(b) or difflib.SequenceMatcher(None, a, b).ratio() >= 0.8


def signal_columns(setup: Setup, table: Table, channels: Any, options: dict) -> list[Column]:
    """Choose the columns that are read from a table of inputs or flow."""
    time, names = options.get("time", "time"), options.get("input_names")
    if table.name == "flow":
        return _value_columns(table, time)
    if names is None and setup.plant.labels.inputs:
        names = _named_columns(setup, table, time, channels)
    return _value_columns(table, time, names)


def _named_columns(setup: Setup, table: Table, time: str, channels: Any) -> list[str]:
    """List those of the model's inputs and regressors that a table has.

    Other columns are passed over, unless one of them may be a misspelt input.
    """
    names = [*(setup.plant.labels.inputs or ()), *(one.name for one in setup.regressors)]
    found = {fold(name): name for name in names if table.find(name) is not None}
    known = {*found, *map(fold, channels or ())}
    others = [
        str(c.cells.name) for c in _value_columns(table, time) if fold(c.cells.name) not in known
    ]
    missing = [name for name in names if fold(name) not in found]
    if missing and (others or not found):
        raise ValueError(
            f"inputs has no column {missing[0]!r}.{nearest_hint(missing[0], others)} "
            f"{table.contents()} The model's inputs are {names}. Rename the columns, or say which "
            "of the inputs this table has with input_names=."
        )
    return list(found.values())


def _value_columns(table: Table, time: str, names: Any = None) -> list[Column]:
    """The named columns of a table of inputs or flow, or else all but its times."""
    if names is None or isinstance(names, str | set):  # `read_tables` refuses the last two.
        return table.value_columns([time_column(table, time)])
    return [table.get(name, "Check input_names=.") for name in names]


def plan_update(
    contents: Contents,
    clock: Clock,
    tables: Tables,
    *,
    id: Any,
    until: Any,
    hold: Any,
    may_reject: bool,
) -> Update:
    """Lay the tables on the steps from the oldest open one, and work out what they change."""
    smoother, store = contents
    oldest, setup = smoother.open_steps.start, smoother.setup
    calendar = clock.calendar.from_step(oldest)
    origin = Times(
        Column("origin", pd.Series([clock.time_of(0)]), True),
        calendar.start(np.array([0])),
        np.ones(1, bool),
        clock.zone,
    )
    limit = _read_until(tables, origin, until, clock, smoother.steps)
    clock = with_input_names(clock, setup, tables.inputs)
    sent = [
        [
            screen_impossible(setup, store.gate, row)
            for row in rows_of_table(contents, table, calendar, id, may_reject)
        ]
        for table in tables.measured
    ]
    sent += [changes_in(s, fold(s.column.cells.name), calendar, oldest) for s in tables.inputs]
    reach, taken, waiting = schedule_rows(contents, sent, limit, may_reject)
    grid = Grid(calendar, reach - oldest, clock.zone)
    smoother.require_room_to_filter(
        f"An update to {grid.time_of(grid.steps)}", grid.steps, "Check the years."
    )

    # The flow moves no clock, so it need not wait.
    changes = [incoming for incoming in taken if incoming.row.is_input]
    changes += changes_in(tables.flow, FLOW, calendar, oldest) if tables.flow else []
    contents = contents._replace(store=store._replace(waiting=waiting))
    logs, store, new_changes = log_changes(contents, clock, changes, may_reject)
    old_flow, clock = clock.logs.get(FLOW), replace(clock, logs=logs)
    if waiting and (planned := clock.far_ahead(reach, smoother.lag)):  # Now in the logs.
        store = store.without_waiting({row.cells[0].fingerprint for row in planned})
    flow = _flow_signal(logs[FLOW], clock, tables.flow) if FLOW in logs else None
    _check_times(tables, clock, grid, origin, limit, flow)
    check_holds(hold, logs, grid)

    incoming_rows = [incoming for incoming in taken if incoming.covers]
    if flow is not None:
        incoming_rows = weight_by_flow(incoming_rows, flow, grid, oldest)
        if own := [row for row in new_changes if row.id == FLOW]:
            held, late = reweight_held_rows(
                contents, old_flow, flow, own, incoming_rows, grid, may_reject
            )
            incoming_rows, store = held + incoming_rows, store.reject(late)

    starts = [int(row.start) for row in new_changes if row.id != FLOW]
    unchanged = max(min([*starts, smoother.steps]) - oldest, 0)
    steps = None
    if oldest + unchanged < reach:
        steps = steps_on(setup, clock, grid, smoother.step_data["u"][oldest - smoother.start :])
    return Update(clock, store, incoming_rows, steps, unchanged)


def _read_until(tables: Tables, origin: Times, until: Any, clock: Clock, now: int) -> Until | None:
    """Read `until`, and check that all zones agree. A time that has passed sets no limit."""
    measured = [times for table in tables.measured for times in (table.starts, table.ends) if times]
    signals = [signal.times for signal in (*tables.inputs, tables.flow) if signal]
    last = read_time_argument("until", until)
    common_zone([origin, *measured, *signals, *last])
    if not last:
        return None
    tick = int(last[0].ticks[0])
    steps = clock.calendar.steps_to(tick)
    return Until(tick, steps) if steps >= max(now, 1) else None


def _check_times(
    tables: Tables,
    clock: Clock,
    grid: Grid,
    origin: Times,
    limit: Until | None,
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
        wide = replace(table, values=replace(table.values, column_of_row=None))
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


def _flow_signal(log: Log, clock: Clock, given: Signal | None) -> Signal:
    """The flow's log as a signal. It keeps the user's column, if it can, for error messages."""
    if given is None or log[0][0] != given.ticks[0]:
        return signal_of("flow", log, clock.zone)
    return replace(given, ticks=log[0], values=log[1])


def rows_of_table(
    contents: Contents, measurements: Measurements, calendar: Calendar, id: Any, may_reject: bool
) -> list[IncomingRow]:
    """Turn each dated row of a table into a stream's row, in order, so that the later of two wins.

    The `calendar` counts from the oldest open step. An empty row only tells the time, and covers no
    channel, unless it has an id.
    """
    values, starts, is_lab = measurements.values, measurements.starts, measurements.ends is not None
    ends, oldest = (measurements.ends or starts).ticks, contents.smoother.open_steps.start
    edges = oldest + np.column_stack([calendar.position(starts.ticks), calendar.position(ends)])
    if not is_lab and contents.smoother.setup.plant.is_linear_sde:
        edges = windows_ending_at(edges[:, 0])
    elif not is_lab:
        edges = np.floor(edges) + np.array([[0, 1]])
    ids = _read_ids(measurements, id) if is_lab and id is not None else None
    aggregation = contents.smoother.setup.plant.aggregation
    aggregations = [aggregation[c] if is_lab else "last" for c in values.channels]
    if "weights" in aggregations:
        raise ValueError("The model's explicit weights have no meaning for the windows of lab.")
    if not is_lab and starts.zone is None and not may_reject:
        _refuse_repeated_times(measurements)
    replicates = {}
    if is_lab and ids is None:
        replicates = _number_replicates(measurements, contents.store.rows)

    found, labels, variances = [], measurements.table.frame.index, measurements.variances
    latest: dict[Hashable, dict[int, int]] = {}  # By id and channel, the row that wins.
    for i in np.flatnonzero(starts.known).tolist():
        columns = range(len(values.channels))
        if values.column_of_row is not None:
            columns = [int(values.column_of_row[i])]
        filled = [c for c in columns if c >= 0 and not np.isnan(values.numbers[i, c])]
        when, (start, stop) = (int(starts.ticks[i]), int(ends[i])), edges[i].tolist()
        own_id = None
        if ids is not None and min(columns) >= 0 and (filled or start < stop):
            own_id = ids[i]
        if own_id is not None:
            key = key_of(own_id)
            latest.setdefault(key, {}).update(dict.fromkeys(columns, i))
        else:
            key = ("over", *when, replicates.get(i, 0)) if is_lab else ("at", when[0])
        cells = []
        for c in filled:
            variance = None if variances is None else float(variances[i, c])
            number, side = float(values.numbers[i, c]), float(values.sides[i, c])
            fields = values.channels[c], aggregations[c], number, variance, side
            cells.append(Cell(*fields, fingerprint_of(key, when, fields)))
        shown = None if own_id is None else shown_id(own_id)
        row = Row(key, shown, start, stop, tuple(cells), times=when)
        covers = tuple(values.channels[c] for c in (filled if own_id is None else columns))
        found.append(IncomingRow(row, f"{measurements.table.name}, row {labels[i]},", covers))
    for rows in latest.values():
        if len({(starts.ticks[i], ends[i]) for i in rows.values()}) > 1:
            measurements.table.get(id, "Check id=.").fail(
                max(rows.values()),
                "has channels over different windows, and a sample has one. Correct the times, "
                "or give each window an id of its own.",
                Blame.ROWS,
            )
    return found


def _read_ids(measurements: Measurements, name: Any) -> list[Any]:
    column = measurements.table.get(name, "Check id=.")
    column.refuse(
        measurements.values.filled() & ~column.filled(),
        "is no id, and a row with a value needs one.",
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


def _refuse_repeated_times(measurements: Measurements) -> None:
    """Refuse two readings for one time with no zone: the clocks may have gone back."""
    times = measurements.starts
    for numbers in measurements.values.numbers.T:
        rows = np.flatnonzero(~np.isnan(numbers))
        rows = rows[np.argsort(times.ticks[rows], kind="stable")]
        for clash in np.flatnonzero(
            (np.diff(times.ticks[rows]) == 0) & (np.diff(numbers[rows]) != 0)
        ):
            first, second = rows[clash : clash + 2]
            time = format_time(int(times.ticks[first]), None)
            raise ValueError(
                f"{measurements.table.name} has two readings for {time}: {numbers[first]} and "
                f"{numbers[second]}. If the clocks went back, give the times and origin= their "
                "zone, with .tz_localize(zone, ambiguous='infer'). If the second corrects the "
                'first, drop the first, or pass late="reject" to list it in `rejected`.'
            )


def _number_replicates(measurements: Measurements, held: Mapping[Hashable, Row]) -> dict[int, int]:
    """Number each row of a lab's table with no ids among the rows that share its window.

    One that the stream holds keeps its number, so a table may come again in part or in another
    order. The others count in the order in which they stand.
    """
    values, starts, ends = measurements.values, measurements.starts.ticks, measurements.ends
    assert ends is not None
    groups = defaultdict(list)
    for i in np.flatnonzero(values.filled()).tolist():
        place = None if values.column_of_row is None else values.column_of_row[i]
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
