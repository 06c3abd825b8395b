"""From the tables of one `update` to a stream's rows and steps. It needs pandas."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srtm._frames.grid import Grid, lay_grid, read_limit
from srtm._frames.holds import read_limits
from srtm._frames.readings import Readings
from srtm._frames.signals import Signal, means_on
from srtm._frames.tables import Tables, read_tables
from srtm._frames.windows import time_column
from srtm._streaming.changes import Contents
from srtm._streaming.clock import Clock, Log, signal_of
from srtm._streaming.memory import Memory
from srtm._streaming.rows import Cell, Delivery, Row, key_of, shown_id, stamp_of
from srtm._streaming.setup import Setup
from srtm._streaming.steps import Steps, steps_of
from srtm._tabular.table import Column, Table, fold
from srtm._tabular.times import Times, common_zone
from srtm._time.clock import NEARLY_A_YEAR, spoken

FLOW = "\0flow"  # The name of its log, which no column can have.


class Update(NamedTuple):
    """What some tables bring.

    Attributes:
        steps: From the oldest open step, as far as the tables reach; `None` if they say nothing.
        stamps: Of the inputs' new values, so that they may be sent again.
        unchanged: How many of the open steps come before any of those.
    """

    clock: Clock
    deliveries: list[Delivery]
    steps: Steps | None
    stamps: list[int]
    unchanged: int


def tables_of(
    setup: Setup, clock: Clock, frames: tuple, channels: Any, options: dict[str, Any]
) -> Tables:
    """Read the lab's, the sensors' and the inputs' tables. One with no rows is absent."""
    names = setup.plant.labels.channels
    if channels is not None and (names is not None or len(channels) != setup.plant.ny):
        raise ValueError(
            f"channels is for a model whose channels have no names, and needs {setup.plant.ny}."
        )
    if unknown := options.keys() - (read_tables.__kwdefaults__ or {}):
        raise TypeError(f"update takes no argument {min(unknown)!r}.")

    def with_rows(table: Any) -> Any:
        return None if getattr(table, "shape", (1,))[:1] == (0,) else table

    lab, sensors, inputs = map(with_rows, frames)
    if (names := channels if names is None else names) is None and (
        lab is not None or sensors is not None
    ):
        raise ValueError("Columns are matched to channels by name. Give the model channels=.")
    flow, time = with_rows(options.get("flow")), options.get("time", "time")
    if flow is not None and FLOW in clock.logs:
        flow = flow if any(c.filled().any() for c in _columns(Table("flow", flow), time)) else None
    options = options | {"flow": flow}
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
    return tables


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
    memory = contents.memory
    oldest, setup = memory.open_steps.start, memory.setup
    grid = _grid(clock, tables, memory, until)
    memory.require_room_to_filter(
        f"An update to {grid.time_of(grid.steps)}", grid.steps, "Check the years."
    )
    clock = _with_names(clock, setup, tables.inputs)
    named = [(fold(s.column.cells.name), s) for s in tables.inputs]
    named += [] if tables.flow is None else [(FLOW, tables.flow)]
    logs, stamps, unchanged = dict(clock.logs), [], len(memory.open_steps)
    for name, signal in named:
        logs[name], own = _logged(contents, logs.get(name), name, signal, grid, sets_aside)
        stamps += own.values()
        if own and name != FLOW:
            unchanged = int(grid.calendar.step_of(np.array([min(own)]))[0].clip(0, unchanged))
    begins = grid.calendar.start(np.array([0]))[0]
    logs = {name: _since(log, begins) for name, log in logs.items()}
    _check_holds(hold, logs, grid)

    flow = None if FLOW not in logs else _flow(logs[FLOW], clock, tables.flow)
    deliveries = [
        delivery
        for readings in tables.measured
        for delivery in _deliveries(setup, readings, grid, oldest, flow, id)
    ]
    if flow is not None and tables.flow is not None and FLOW in clock.logs:
        earlier = signal_of("flow", clock.logs[FLOW], clock.zone)
        _check_weights(contents, deliveries, earlier, flow, grid, sets_aside)
    is_news = unchanged < len(memory.open_steps) or oldest + grid.steps > memory.steps
    steps = (
        _steps(setup, clock, logs, grid, memory.held["u"], oldest - memory.start)
        if is_news
        else None
    )
    return Update(replace(clock, logs=logs), deliveries, steps, stamps, unchanged)


def _grid(clock: Clock, tables: Tables, memory: Memory, until: Any) -> Grid:
    """From the oldest open step to now, or to as far as the tables or `until` reach."""
    oldest, now = memory.open_steps.start, memory.steps
    calendar = clock.calendar.from_step(oldest)
    begins = int(calendar.start(np.array([0]))[0])
    origin = Times(
        Column("origin", pd.Series([clock.time_of(0)]), True),
        np.array([begins]),
        np.ones(1, bool),
        clock.zone,
    )
    measured = [times for table in tables.measured for times in (table.starts, table.ends) if times]
    signals = [signal.times for signal in (*tables.inputs, tables.flow) if signal]
    last = read_limit("until", until)
    common_zone([origin, *measured, *signals, *last])

    def in_time(times: Times, starts: Times) -> Times:
        return replace(times, known=times.known & (starts.ticks >= begins))

    starts = [in_time(table.starts, table.starts) for table in tables.measured]
    ends = [in_time(table.ends, table.starts) for table in tables.measured if table.ends]
    changes = [in_time(signal.times, signal.times) for signal in tables.inputs]
    reach = calendar.steps_to(int(last[0].ticks[0])) if last else 0
    if any(times.known.any() for times in (*starts, *changes)):
        # Rows may run past an `until` that the stream has passed already.
        stop = until if reach >= max(now - oldest, 1) else None
        if stop is None:
            _refuse_leaps([*starts, *ends, *changes], clock, memory)
        reach = lay_grid(
            starts=starts, ends=ends, changes=changes, step=clock.kind, origin=origin, until=stop
        ).steps
    return Grid(calendar, max(reach, now - oldest), clock.zone)


def _refuse_leaps(columns: Sequence[Times], clock: Clock, memory: Memory) -> None:
    """A stream cannot go back, so after a mistyped year every true row would be too late."""
    now = clock.calendar.start(np.array([memory.steps]))
    ticks = np.sort(np.concatenate([now, *(times.ticks[times.known] for times in columns)]))
    ticks = ticks[ticks >= now[0]]
    lag = (memory.lag + 1) * clock.calendar.usual_length
    longest = max(NEARLY_A_YEAR - lag, lag)  # The row's true time may lie anywhere in the lag.
    for gap in np.flatnonzero(np.diff(ticks) > longest)[:1].tolist():
        for times in columns:
            times.column.refuse(
                times.known & (times.ticks > ticks[gap]),
                f"would make the stream leap from {spoken(int(ticks[gap]), clock.zone)}, and it "
                "cannot go back. Is the year mistyped? If not, confirm it with an until= after "
                "the last row.",
            )


def _with_names(clock: Clock, setup: Setup, signals: Sequence[Signal]) -> Clock:
    """The first table of inputs says which is which. Later ones may have any of its columns."""
    regressors = {fold(regressor.name) for regressor in setup.regressors}
    names = [name for s in signals if (name := fold(s.column.cells.name)) not in regressors]
    if clock.inputs is None and names:
        if setup.plant.B is None or setup.nu not in (0, len(names)):
            also = f", beside the regressors {sorted(regressors)}" if regressors else ""
            raise ValueError(
                f"inputs has the columns {names}, but the model takes {setup.nu} inputs{also}. The "
                "first table must hold them all, in the order of B; input_names= picks them."
            )
        return replace(clock, inputs=tuple(names))
    for name in names:
        if name not in (clock.inputs or ()):
            raise ValueError(
                f"inputs has the column {name!r}, but the stream's inputs are "
                f"{list(clock.inputs or ())}. Rename it, or leave it out with input_names=."
            )
    return clock


def _logged(
    contents: Contents, log: Log | None, name: str, signal: Signal, grid: Grid, sets_aside: bool
) -> tuple[Log, dict[int, int]]:
    """A log with a signal's changes, each in place of any at its time; and the new ones' stamps."""
    changes = dict(zip(signal.ticks.tolist(), signal.values.tolist(), strict=True))
    known = {} if log is None else dict(zip(log[0].tolist(), log[1].tolist(), strict=True))
    stamps = {
        tick: stamp_of(name, tick, value)
        for tick, value in changes.items()
        if known.get(tick) != value
    }
    begins = grid.calendar.start(np.array([0]))[0]
    is_closed = log is not None and contents.memory.open_steps.start > 0
    late = [tick for tick in stamps if tick < begins] if is_closed else []
    seen = set(contents.register.stamps.tolist()) if late else ()
    for tick in late:
        if stamps[tick] in seen:  # Stamped once more, it would crowd out the stamps of others.
            del stamps[tick], changes[tick]
        elif not sets_aside:
            signal.column.fail(
                signal.row_at(signal.ticks.searchsorted(tick)),
                f"is too late: the oldest open step starts at {grid.time_of(0)}. To let it count "
                'only from then on, pass late="reject".',
            )
    ticks, values = zip(*sorted((known | changes).items()), strict=True)
    return (np.array(ticks, np.int64), np.array(values)), stamps


def _since(log: Log, tick: int) -> Log:
    first = max(int(log[0].searchsorted(tick, side="right")) - 1, 0)
    return log[0][first:], log[1][first:]


def _check_holds(hold: Any, logs: dict[str, Log], grid: Grid) -> None:
    if hold is None or not logs:
        return
    names, end = [name.strip("\0") for name in logs], grid.span()[1]
    for name, (ticks, _), limit in zip(names, logs.values(), read_limits(hold, names), strict=True):
        held_for = np.diff(grid.calendar.counted(np.append(ticks[ticks < end], end)))
        for change in np.flatnonzero(held_for > limit)[-1:].tolist() if limit else ():
            raise ValueError(
                f"The value of {name!r} from {spoken(int(ticks[change]), grid.zone)} is held "
                "longer than hold= allows. Send a newer one."
            )


def _flow(log: Log, clock: Clock, given: Signal | None) -> Signal:
    """The user's own column, if there is one, serves the messages."""
    if given is None or log[0][0] != given.ticks[0]:
        return signal_of("flow", log, clock.zone)
    return replace(given, ticks=log[0], values=log[1])


def _check_weights(
    contents: Contents,
    deliveries: Sequence[Delivery],
    old: Signal,
    new: Signal,
    grid: Grid,
    sets_aside: bool,
) -> None:
    """A row keeps its weights and not its times, so a flow that alters them must bring it again."""
    oldest = contents.memory.open_steps.start
    differs = ~np.isclose(old.step_totals(grid), new.step_totals(grid), 1e-12, 0)
    again = {delivery.row.key for delivery in deliveries}
    for row in contents.register.rows.values():
        # A step that the window ends in is left out, as the flow goes on after that end.
        own = slice(max(int(row.start) - oldest, 0), max(int(row.stop) - oldest, 0))
        is_open = row.start >= oldest
        if row.flow is None or (row.key in again if is_open else sets_aside):
            continue
        if differs[own].any():
            name = "" if row.id is None else f" {row.id!r}"
            raise ValueError(
                f"flow changes the weights of the lab's row{name} that starts in the step from "
                f"{grid.time_of(int(row.start) - oldest)}. "
                + (
                    "Send that row again in the same update."
                    if is_open
                    else 'That is before the lag. To let it keep its weights, pass late="reject".'
                )
            )


def _steps(
    setup: Setup, clock: Clock, logs: dict[str, Log], grid: Grid, held: np.ndarray, oldest: int
) -> Steps:
    """Steps that came by `advance` keep their inputs, up to the first time that a log knows."""

    def means(name: str, earlier: np.ndarray) -> np.ndarray:
        log = logs.get(fold(name))
        first = grid.steps if log is None else max(int(grid.calendar.step_of(log[0][:1])[0]), 0)
        if first > len(earlier):
            raise ValueError(
                f"The input {name!r} has no value for the step from {grid.time_of(len(earlier))}. "
                "Give inputs= a row for that time."
            )
        found = means_on(signal_of(name, log, clock.zone), grid)[first:] if log else np.zeros(0)
        return np.concatenate([earlier[:first], found])

    u = None
    if clock.inputs is not None:
        earlier = held[oldest:].T if held.shape[1] else np.zeros((len(clock.inputs), 0))
        u = np.column_stack(list(map(means, clock.inputs, earlier)))
    elif setup.nu or held.shape[1]:
        raise ValueError("The model has inputs, and the stream knows of none. Pass inputs=.")
    X = {regressor.name: means(regressor.name, np.zeros(0)) for regressor in setup.regressors}
    return steps_of(setup, grid.steps, u, X or None, {})


def _deliveries(
    setup: Setup, readings: Readings, grid: Grid, oldest: int, flow: Signal | None, id: Any
) -> list[Delivery]:
    """Each row of a table, in the table's order, so that the later of two wins."""
    values, starts, is_lab = readings.values, readings.starts, readings.ends is not None
    flow, ends = flow if is_lab else None, (readings.ends or starts).ticks
    is_late = starts.ticks < grid.calendar.start(np.array([0]))[0]
    in_time = replace(starts, known=starts.known & ~is_late)
    samples, sources = replace(
        readings, starts=in_time, values=replace(values, place_of_row=None)
    ).on_grid(grid, flow)
    edges = np.column_stack([grid.calendar.position(starts.ticks), grid.calendar.position(ends)])
    edges[:, 1] = edges[:, 1] if is_lab else np.floor(edges[:, 0]) + 1
    edges[:, 0] = edges[:, 0] if is_lab else np.floor(edges[:, 0])
    edges[sources[:, 0]] = np.column_stack([samples.start, samples.stop])
    ids = _ids(readings, id) if is_lab and id is not None else None
    ways = [setup.plant.aggregation[c] if is_lab else "last" for c in values.channels]
    if "weights" in ways:
        raise ValueError("The model's explicit weights have no meaning for the windows of lab.")

    found, repeats, labels = [], Counter(), readings.table.frame.index
    latest: dict[Hashable, dict[int, int]] = {}  # By id and channel, the row that wins.
    for i in sorted({*sources[:, 0].tolist(), *np.flatnonzero(starts.known & is_late).tolist()}):
        places = range(len(ways)) if values.place_of_row is None else [int(values.place_of_row[i])]
        filled = [p for p in places if p >= 0 and not np.isnan(values.numbers[i, p])]
        when = int(starts.ticks[i]), int(ends[i])
        if not filled and (ids is None or ids[i] is None or min(places) < 0):
            continue
        if ids is not None:
            key = key_of(ids[i])
            latest.setdefault(key, {}).update(dict.fromkeys(places, i))
        elif is_lab:  # Replicates of a window count in the order in which they stand.
            repeats[when, *places] += 1
            key = "over", *when, repeats[when, *places]
        else:
            key = "at", when[0]
        cells = []
        for p in filled:
            variance = None if readings.variances is None else float(readings.variances[i, p])
            facts = (
                values.channels[p],
                ways[p],
                float(values.numbers[i, p]),
                variance,
                float(values.sides[i, p]),
            )
            cells.append(Cell(*facts, stamp_of(key, when, facts)))
        start, stop = edges[i].tolist()
        weights = None
        if samples.flow is not None and not is_late[i]:
            weights = tuple(samples.flow[int(start) : int(np.ceil(stop))].tolist())
        row = Row(
            key, ids and shown_id(ids[i]), oldest + start, oldest + stop, tuple(cells), weights
        )
        covers = tuple(values.channels[p] for p in (places if ids is not None else filled))
        found.append(Delivery(row, f"{readings.table.name}, row {labels[i]},", covers))
    for rows in latest.values():
        if len({(starts.ticks[i], ends[i]) for i in rows.values()}) > 1:
            readings.table.get(id, "Check id=.").fail(
                max(rows.values()),
                "has channels over different windows, and a sample has one. Correct the times, "
                "or give each window an id of its own.",
            )
    return found


def _ids(readings: Readings, name: Any) -> list[Any]:
    column = readings.table.get(name, "Check id=.")
    column.refuse(
        readings.values.filled() & ~column.filled(), "is no id, and a row with a value needs one."
    )
    return [
        id if is_filled else None
        for id, is_filled in zip(column.cells, column.filled(), strict=True)
    ]
