"""From the tables of one `update` to a stream's rows and steps. It needs pandas."""

import difflib
import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srtm._columns import fold
from srtm._frames.grid import Grid, lay_grid, read_limit
from srtm._frames.readings import Readings
from srtm._frames.signals import Signal
from srtm._frames.tables import Tables, read_tables
from srtm._frames.windows import time_column
from srtm._labels import nearest_hint
from srtm._streaming import flows, logs
from srtm._streaming.changes import Contents
from srtm._streaming.clock import Clock, Log, signal_of
from srtm._streaming.deliveries import deliveries_in
from srtm._streaming.intake import screened
from srtm._streaming.leaps import Limit, triage
from srtm._streaming.register import Register
from srtm._streaming.rows import Delivery
from srtm._streaming.setup import Setup
from srtm._streaming.steps import Steps
from srtm._tabular.table import Column, Table
from srtm._tabular.times import Times, common_zone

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
    clock = logs.with_names(clock, setup, tables.inputs)
    sent = [
        [
            screened(setup, register.gate, d)
            for d in deliveries_in(contents, t, calendar, id, sets_aside)
        ]
        for t in tables.measured
    ]
    sent += [logs.changes_in(s, fold(s.column.cells.name), calendar, oldest) for s in tables.inputs]
    reach, taken, waiting = triage(contents, sent, limit, sets_aside)
    grid = Grid(calendar, reach - oldest, clock.zone)
    memory.require_room_to_filter(
        f"An update to {grid.time_of(grid.steps)}", grid.steps, "Check the years."
    )

    # The flow moves no clock, so it need not wait.
    changes = [delivery for delivery in taken if delivery.row.is_input]
    changes += logs.changes_in(tables.flow, FLOW, calendar, oldest) if tables.flow else []
    contents = contents._replace(register=register._replace(waiting=waiting))
    renewed, register, news = logs.logged(contents, clock, changes, sets_aside)
    old_flow, clock = clock.logs.get(FLOW), replace(clock, logs=renewed)
    if waiting and (planned := clock.far_ahead(reach, memory.lag)):  # They came with an `until`.
        register = register.without_waiting({row.cells[0].stamp for row in planned})
    flow = _flow(renewed[FLOW], clock, tables.flow) if FLOW in renewed else None
    _check_times(tables, clock, grid, origin, limit, flow)
    logs.check_holds(hold, renewed, grid)

    deliveries = [delivery for delivery in taken if delivery.covers]
    if flow is not None:
        deliveries = flows.weighted(deliveries, flow, grid, oldest)
        if own := [row for row in news if row.id == FLOW]:
            held, late = flows.reweighted(
                contents, old_flow, flow, own, deliveries, grid, sets_aside
            )
            deliveries, register = held + deliveries, register.setting_aside(late)

    starts = [int(row.start) for row in news if row.id != FLOW]
    unchanged = max(min([*starts, memory.steps]) - oldest, 0)
    steps = None
    if oldest + unchanged < reach:
        steps = logs.steps_on(setup, clock, grid, memory.held["u"][oldest - memory.start :])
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
