"""The weights that a stream's flow gives the lab's rows. It needs pandas."""

import math
from collections.abc import Sequence

import numpy as np

from srtm._frames.grid import Grid
from srtm._frames.signals import Signal
from srtm._streaming.changes import Contents
from srtm._streaming.clock import Log, signal_of
from srtm._streaming.rows import Delivery, Row
from srtm._time.clock import spoken_span

_DRY = "no flow in its window"
_KEPT_WEIGHTS = "too late to change the weights of a lab's row"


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
