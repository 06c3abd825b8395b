"""The inputs, regressors and flow of a stream, as logs of their changes. It needs pandas."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._columns import fold
from srtm._frames.grid import Grid
from srtm._frames.signals import Signal, means_on, read_holds
from srtm._labels import nearest_hint
from srtm._streaming.changes import Contents
from srtm._streaming.clock import Clock, Log, signal_of
from srtm._streaming.model import Setup, Steps, steps_of
from srtm._streaming.row_store import REPLACED, Register
from srtm._streaming.rows import Delivery, Row, input_row
from srtm._time.calendars import Calendar
from srtm._time.clock import spoken, spoken_span

_LATE = "too late for the lag, so it counts only from the oldest open step"

_DRY = "no flow in its window"
_KEPT_WEIGHTS = "too late to change the weights of a lab's row"


def with_names(clock: Clock, setup: Setup, signals: Sequence[Signal]) -> Clock:
    """The model says which input is which, or else the first table. Later ones may have any."""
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
        if name not in (known := list(clock.inputs or ())):
            raise ValueError(
                f"inputs has the column {name!r}, but the stream's inputs are {known}."
                f"{nearest_hint(name, known)} Rename it, or leave it out with input_names=."
            )
    return clock


def changes_in(signal: Signal, name: str, calendar: Calendar, oldest: int) -> list[Delivery]:
    """The values of a signal for the log of this name, in the order of its table."""
    rows = np.flatnonzero(signal.times.known)
    ticks = signal.times.ticks[rows]
    values, steps = signal.values[signal.ticks.searchsorted(ticks)], calendar.position(ticks) // 1
    labels, place = signal.column.cells.index, signal.column.place
    return [
        Delivery(input_row(name, tick, value, oldest + step), f"{place}, row {labels[i]},")
        for i, tick, value, step in zip(
            *(a.tolist() for a in (rows, ticks, values, steps)), strict=True
        )
    ]


def logged(
    contents: Contents, clock: Clock, changes: Sequence[Delivery], sets_aside: bool
) -> tuple[dict[str, Log], Register, list[Row]]:
    """The logs with each change in place of any at its time; the register; and the new changes."""
    memory, register = contents
    oldest, new, doubted, seen = memory.open_steps.start, [], [], None
    known = {
        name: dict(zip(ticks.tolist(), values.tolist(), strict=True))
        for name, (ticks, values) in clock.logs.items()
    }
    for delivery in changes:
        row = delivery.row
        (cell,), name, tick = row.cells, row.id, row.last_tick
        log = known.setdefault(name, {})
        if (old := log.get(tick)) == cell.value:
            continue
        if row.start < oldest and name in clock.logs and oldest:
            seen = seen or set(register.stamps.tolist())
            if cell.stamp in seen:
                continue
            if not (sets_aside or delivery.has_waited):
                raise ValueError(
                    f"{delivery.place} is too late: the oldest open step starts at "
                    f"{clock.time_of(oldest)}. To let it count only from then on, and list it in "
                    '`rejected`, pass late="reject".'
                )
            doubted.append(row.with_fault(_LATE))
        if old is not None:
            doubted.append(input_row(name, tick, old, row.start).with_fault(REPLACED))
        log[tick] = cell.value
        new.append(row)

    begins, logs = clock.calendar.start(np.array([oldest]))[0], {}
    for name, log in known.items():
        ticks = np.array(sorted(log), np.int64)
        ticks = ticks[max(int(ticks.searchsorted(begins, side="right")) - 1, 0) :]
        logs[name] = ticks, np.array([log[tick] for tick in ticks.tolist()])
    if new:
        register = register.with_stamps(row.cells[0].stamp for row in new)
        register = register.unlisting(new).setting_aside(doubted)
    return logs, register, new


def check_holds(hold: Any, logs: Mapping[str, Log], grid: Grid) -> None:
    """Refuse a value that is carried further than `hold=` allows."""
    if hold is None or not logs:
        return
    names, end = [name.strip("\0") for name in logs], grid.span()[1]
    for name, (ticks, _), limit in zip(names, logs.values(), read_holds(hold, names), strict=True):
        held_for = np.diff(grid.calendar.counted(np.append(ticks[ticks < end], end)))
        for change in np.flatnonzero(held_for > limit)[-1:].tolist() if limit else ():
            raise ValueError(
                f"The value of {name!r} from {spoken(int(ticks[change]), grid.zone)} is held "
                "longer than hold= allows. Send a newer one."
            )


def steps_on(setup: Setup, clock: Clock, grid: Grid, held: Float[np.ndarray, "steps nu"]) -> Steps:
    """Those of a grid. Steps that came by `advance` keep their inputs until a log starts."""

    def means(name: str, earlier: np.ndarray) -> np.ndarray:
        log = clock.logs.get(fold(name))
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
        earlier = held.T if held.shape[1] else np.zeros((len(clock.inputs), 0))
        u = np.column_stack(list(map(means, clock.inputs, earlier)))
    elif setup.nu or held.shape[1]:
        raise ValueError("The model has inputs, and the stream knows of none. Pass inputs=.")
    X = {regressor.name: means(regressor.name, np.zeros(0)) for regressor in setup.regressors}
    return steps_of(setup, grid.steps, u, X or None, {})


def weighted(
    deliveries: Sequence[Delivery], flow: Signal, grid: Grid, oldest: int
) -> list[Delivery]:
    """The deliveries, with each window on the grid weighted by the flow, if that is known for it.

    Step 0 of the `grid` is the stream's step `oldest`.
    """
    first = oldest + max(int(grid.calendar.step_of(flow.ticks[:1])[0]), 0)
    found = list(deliveries)
    chosen = [
        i
        for i, (row, *_) in enumerate(found)
        if row.is_window and row.start >= first and row.stop <= oldest + grid.steps
    ]
    if not chosen:
        return found
    starts, ends = np.array([found[i].row.times for i in chosen], np.int64).T
    edges = np.column_stack([flow.position(starts, grid), flow.position(ends, grid)]).tolist()
    totals, wet = flow.step_totals(grid), flow.is_ever_positive(starts, ends)
    for i, (start, stop), is_wet in zip(chosen, edges, wet, strict=True):
        row = found[i].row
        if is_wet:
            weights = tuple(totals[int(start) : math.ceil(stop)].tolist())
            row = row._replace(start=oldest + start, stop=oldest + stop, flow=weights)
        found[i] = found[i]._replace(row=row if is_wet else row.with_fault(_DRY))
    return found


def reweighted(
    contents: Contents,
    old: Log | None,
    new: Signal,
    changes: Sequence[Row],
    deliveries: Sequence[Delivery],
    grid: Grid,
    sets_aside: bool,
) -> tuple[list[Delivery], list[Row]]:
    """The held rows that some `changes` of flow give new weights; and those that came too late.

    The rows that the `deliveries` bring again have their weights already.
    """
    oldest, calendar = contents.memory.open_steps.start, grid.calendar
    again, differs = {delivery.row.key for delivery in deliveries}, _difference(old, new)
    renewed, late = [], {}
    for row in contents.register.rows.values():
        is_open = row.start >= oldest
        is_renewable = is_open and row.is_window
        if row.stop <= oldest or (is_open and row.key in again) or not (row.flow or is_renewable):
            continue
        # A row that does not know its times may cover any part of its steps.
        steps = np.array([int(row.start), math.ceil(row.stop)]) - oldest
        edges = np.array(row.times) if row.times else calendar.start(steps)
        start, end = np.maximum(edges, grid.span()[0])[:, None]
        if row.flow and not differs.is_ever_positive(start, end)[0]:
            continue
        name = "the lab's row" + ("" if row.id is None else f" {row.id!r}")
        name += f" {spoken_span(edges[0], edges[1], grid.zone)}"
        if is_renewable and new.is_ever_positive(start, end)[0]:
            renewed.append(Delivery(row, name))
        elif sets_aside:
            late |= {c.key: c.with_fault(_KEPT_WEIGHTS) for c in changes if c.last_tick < end[0]}
        else:
            raise ValueError(
                f"flow changes the weights of {name}. "
                + (
                    "It leaves that row no flow. Correct the flow, or withdraw the row."
                    if is_renewable
                    else "Send that row again in the same update."
                    if is_open
                    else 'That is before the lag. To let it keep its weights, pass late="reject".'
                )
            )
    return weighted(renewed, new, grid, oldest), list(late.values())


def _difference(old: Log | None, new: Signal) -> Signal:
    """A signal that is positive wherever two flows differ."""
    if old is None:
        return signal_of("flow", (new.ticks[:1], np.zeros(1)), new.times.zone)
    ticks = np.union1d(old[0], new.ticks)
    before, after = (
        values[(own.searchsorted(ticks, side="right") - 1).clip(0)]
        for own, values in [old, (new.ticks, new.values)]
    )
    return signal_of("flow", (ticks, abs(after - before)), new.times.zone)
