"""From `Samples` to a stream's rows."""

import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from srtm._backend.arrays import is_traced
from srtm._checks import Verdict, callers_level, require_memory
from srtm._models.noise import Poisson
from srtm._models.plant import Plant
from srtm._samples import Samples, counted_from
from srtm._strategies.sources import is_impossible_count, is_impossible_total, source_of
from srtm._streaming.register import Gate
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
from srtm._streaming.setup import FLOAT, Setup


def deliveries_of(
    setup: Setup, samples: Samples, name: str, open_steps: range, ids: Iterator[Any] | None = None
) -> list[Delivery]:
    """Check some samples against the model and the steps so far, and take them apart.

    Those that have `ids` may have been sent before, so only the register can tell if they are late.
    """
    if is_traced(samples):
        raise TypeError(f"A Stream runs on the host, so {name} cannot be traced.")
    _check_inside(samples, name, open_steps if ids is None else range(open_steps.stop))
    windows = samples._windows
    entries = int(windows.lengths.sum(dtype=float)) * samples.values.shape[1]
    require_memory(
        f"The {entries:,} weights of {name}",
        entries * 8 * (3 + 2 * setup.system.n),
        "Use fewer or shorter windows.",
    )
    local = counted_from(samples, _first_step_of_flow(samples, name, open_steps))
    span = max(local._windows.end, 0 if samples.flow is None else len(samples.flow))
    columns, values, (weights, *_), variance, flow, _, side = source_of(
        setup.plant, local, name, span, FLOAT, Verdict()
    )
    firsts = (
        local._windows.first_step if weights is None else windows.lengths.cumsum() - windows.lengths
    )
    flow = flow if weights is None else weights
    table = np.full((*values.shape, 3), None)
    table[..., 0], table[..., 1], table[..., 2] = values, variance, 0.0 if side is None else side

    found = []
    for i, (when, facts) in enumerate(
        zip(
            zip(windows.start.tolist(), windows.stop.tolist(), strict=True),
            table.tolist(),
            strict=True,
        )
    ):
        id = None if ids is None else next(ids)
        key, cells = None if ids is None else key_of(id), []
        for column, own in zip(columns, facts, strict=True):
            if not math.isnan(own[0]):
                cell = Cell(column.channel, column.aggregation, *own)
                cells.append(cell._replace(stamp=stamp_of(key, when, cell[:5])) if key else cell)
        each = (
            None
            if flow is None
            else tuple(flow[firsts[i] : firsts[i] + windows.lengths[i]].tolist())
        )
        row = Row(key, key and shown_id(id), *when, tuple(cells), each)
        found.append(
            Delivery(
                row,
                f"Row {i} of {name}",
                None if cells or key else tuple(c.channel for c in columns),
            )
        )
    return found


def screened(setup: Setup, gate: Gate | None, delivery: Delivery) -> Delivery:
    """A gate keeps out the values that the model cannot have; with none, they are errors.

    They have no tangent to be judged by, and the loop would name them by rows of its own.
    """
    row, plant = delivery.row, setup.plant
    for cell in () if plant.is_exact else row.cells:
        fault = _why_impossible(plant, gate, cell)
        if fault and gate is None:
            channel = plant.labels.channel(cell.channel)
            raise ValueError(
                f"{delivery.place} has the value {cell.value:g} of {channel}, and that is "
                f"{fault}. Correct it, or keep such values out with gate=."
            )
        row = row.with_cell(cell.channel, fault=fault) if fault else row
    return delivery._replace(row=row)


def _why_impossible(plant: Plant, gate: Gate | None, cell: Cell) -> str | None:
    """Say why the model cannot have a value, or return `None` if it can."""
    law = plant.laws and plant.laws[cell.channel]
    if isinstance(law, Poisson):
        return "no count, which is whole, from 0 up" if is_impossible_count(cell.value) else None
    if plant.shape != "positive" or cell.value > 0:
        return None
    variance = plant.R[cell.channel, cell.channel] if cell.variance is None else cell.variance
    # Normal noise may take a value below zero, but not by more than the gate allows.
    is_beyond_gate = gate is not None and law is None and cell.value**2 > gate.width**2 * variance
    if is_beyond_gate or is_impossible_total(cell.value, cell.side != 0, variance):
        return "not above zero, as a positive quantity is"
    return None


def checked_ids(ids: Any, count: int) -> Iterator[Any]:
    """An id for each of so many rows."""
    listed = [ids] if isinstance(ids, str) or not np.iterable(ids) else list(ids)
    if len(listed) != count:
        raise ValueError(f"id must hold one for each of the {count} rows; got {len(listed)}.")
    for id in listed:
        if not isinstance(id, str | numbers.Real) or key_of(id) in ("", "nan"):
            raise TypeError(f"An id must be text or a number; got {id!r}.")
        if is_rounded(id):
            raise ValueError(f"The id {id} {ROUNDED_ID}")
    return iter(listed)


def _first_step_of_flow(samples: Samples, name: str, open_steps: range) -> int:
    """The step that `flow[0]` belongs to, which its length tells."""
    if samples.flow is None or not len(samples):
        return 0
    flow, windows = np.asarray(samples.flow), samples._windows
    first, end = int(windows.first_step.min()), windows.end
    # Spans of one length are one span, since the windows lie in the open steps.
    origin = {len(open_steps): open_steps.start, end - first: first}.get(len(flow))
    if len(flow) < end:
        if origin is None:
            raise ValueError(
                f"The flow of {name} has {len(flow)} weights. It needs {end - first} for the steps "
                f"{first} <= t < {end} that the windows span, {len(open_steps)} for the open "
                f"steps, or at least {end} to count from step 0."
            )
        return origin
    if origin and (flow[first:end] != flow[first - origin : end - origin]).any():
        warnings.warn(
            f"The flow of {name} is read from step 0, but its {len(flow)} weights could also be "
            f"those of the open steps, from step {origin}. To leave no doubt, pass only the "
            f"weights of the steps {first} <= t < {end}.",
            stacklevel=callers_level(),
        )
    return 0


def _check_inside(samples: Samples, name: str, open_steps: range) -> None:
    start, stop = samples.start, samples.stop
    (outside,) = ((start < open_steps.start) | (stop > open_steps.stop)).nonzero()
    if not len(outside):
        return
    row = outside[0]
    window = f"Row {row} of {name}, from {start[row]:.15g} to {stop[row]:.15g},"
    if stop[row] > open_steps.stop:
        raise ValueError(
            f"{window} ends in the future: the stream is at step {open_steps.stop}. "
            "Advance it first."
        )
    raise ValueError(
        f"{window} starts before the lag: the oldest open step is {open_steps.start}. "
        "The lag must cover a sample's window and its delay."
    )
