"""Every change to a stream: time passes, rows come and go, and the gate tests the new ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srtm._workflows.streaming import linearisation
from srtm._workflows.streaming.fixed_lag import FixedLagSmoother
from srtm._workflows.streaming.model import Setup, Steps, slice_steps
from srtm._workflows.streaming.row_store import RowStore
from srtm._workflows.streaming.rows import IncomingRow, Row

_GATED_BLOCK = 256  # Steps. Each rejection filters the rest of its block again.


class Contents(NamedTuple):
    """A stream's smoother, and the rows that its readings came from."""

    smoother: FixedLagSmoother
    store: RowStore


def apply_changes(
    contents: Contents,
    rows: Sequence[Row] = (),
    steps: Steps | None = None,
    *,
    is_gated: bool = True,
    inputs_changed: bool = False,
) -> Contents:
    """Add some `steps`, and put these `rows` in place of any that have their keys.

    Args:
        is_gated: Whether new values must pass the gate.
        inputs_changed: Whether earlier inputs were revised, so that a nonlinear model must be
            linearised again even if no row changes.
    """
    smoother, store = contents
    setup, old = smoother.setup, [store.rows[row.key] for row in rows if row.key in store.rows]
    untested = _tags_to_test(setup, rows, old) if is_gated and store.gate is not None else set()
    is_nonlinear = setup.plant.shape == "any"
    if inputs_changed and untested and is_nonlinear:  # The gate must predict with the new inputs.
        smoother = linearisation.relinearise(smoother, store.rows.values())
    smoother, store = _remove_rows(smoother, old), store.with_rows(rows)

    count, now = len(steps["u"]) if steps else 0, smoother.steps
    if is_nonlinear:
        size = linearisation.PREDICTION_BLOCK
    else:
        size = _GATED_BLOCK if untested else count + 1
    due: dict[int, list[Row]] = {}
    for row in rows:
        due.setdefault(max(math.ceil(row.stop) - now - 1, 0) // size, []).append(row)
    # The gate and the linearisation need estimates that follow the data, a block at a time.
    for block in range(max(math.ceil(count / size), 1)):
        if steps and count:
            some = slice_steps(steps, slice(block * size, (block + 1) * size))
            smoother = smoother.extend(
                linearisation.linearise_ahead(smoother, some) if is_nonlinear else some
            )
        if block in due:
            smoother = _add_rows(smoother, due[block])
            smoother, store = _apply_gate(smoother, store, due[block], untested)

    if (rows or inputs_changed) and (not setup.plant.is_exact or store.has_limits()):
        smoother = linearisation.relinearise(smoother, store.rows.values())
    if rows and not smoother.buffer.variance.all():
        # Filter now, so that an exact sample which contradicts others fails in its own call.
        smoother = smoother.filter_to_now()
    folded = linearisation.folded(smoother, store.rows.values())
    store = store.expire_waiting(smoother.open_steps.start)
    return Contents(folded, store if folded is smoother else store.starting_at(folded.start))


def withdraw_rows(contents: Contents, incoming_rows: Sequence[IncomingRow]) -> Contents:
    """Remove, for each of some rows, one held row that has the same measurements."""
    smoother, store = contents
    held, gone, unknown = dict(store.rows), [], []
    # Empty rows come last: they are checked against what the others leave.
    for row, place, covers, _ in sorted(incoming_rows, key=lambda incoming: not incoming.row.cells):
        alike = [r for r in held.values() if r.start == row.start and r.stop == row.stop]
        if found := next((r for r in alike if r.matches(row)), None):
            gone.append(held.pop(found.key)._replace(cells=()))
        elif row.cells:
            unknown.append(row._replace(serial=len(unknown)))
        elif any(cell.channel in (covers or ()) for r in alike for cell in r.cells):
            raise ValueError(
                f"The stream holds no such sample: {place[0].lower()}{place[1:]} is missing (NaN), "
                f"but the sample over the steps {row.start:g} <= t < {row.stop:g} has a value. "
                "Pass that value, or leave the row out."
            )
    if unknown:  # They may have come in a file of version 1.
        readings = linearisation.initial_readings(smoother, unknown)
        smoother = smoother.replace_buffer(smoother.buffer.remove_untagged(readings), readings)
    return apply_changes(Contents(smoother, store), gone)


def revise_steps(contents: Contents, first: int, steps: Steps) -> tuple[Contents, bool]:
    """Replace the inputs or regressors from the step `first`, and say whether any changed."""
    smoother, store = contents
    own, count = slice(first - smoother.start, None), len(steps["u"])
    differs = [
        (rows != smoother.step_data[name][own]).reshape(count, -1).any(1)
        for name, rows in steps.items()
    ]
    if not len(changes := np.flatnonzero(np.any(differs, axis=0))):
        return contents, False
    step = first + int(changes[0])
    step_data = {
        name: np.concatenate([smoother.step_data[name][: own.start], rows])
        for name, rows in steps.items()
    }
    smoother = smoother.replace_steps(smoother.step_data | step_data, step)
    if "C" in steps:
        renewed = linearisation.initial_readings(
            smoother, (r for r in store.rows.values() if r.stop > step)
        )
        smoother = smoother._replace(buffer=smoother.buffer.replace_by_tag(renewed))
    return Contents(smoother, store), True


def _remove_rows(smoother: FixedLagSmoother, rows: Sequence[Row]) -> FixedLagSmoother:
    if not rows:
        return smoother
    buffer = smoother.buffer
    is_old = np.isin(buffer.tag // smoother.setup.plant.ny, [row.serial for row in rows])
    return smoother.replace_buffer(buffer.select(~is_old), buffer.select(is_old))


def _add_rows(smoother: FixedLagSmoother, rows: Sequence[Row]) -> FixedLagSmoother:
    new = linearisation.initial_readings(smoother, rows)
    return smoother.replace_buffer(smoother.buffer.concatenate(new), new)


def _tags_to_test(setup: Setup, rows: Sequence[Row], old: Sequence[Row]) -> set[int]:
    """The tags of the values with normal noise that were not in the rows' `old` versions."""
    known = {(row.serial, cell) for row in old for cell in row.cells}
    return {
        row.tag(cell, setup.plant.ny)
        for row in rows
        for cell in row.admitted
        if (row.serial, cell) not in known
        and not linearisation.is_non_gaussian(setup, cell.channel, cell.side)
    }


def _apply_gate(
    smoother: FixedLagSmoother, store: RowStore, rows: list[Row], untested: set[int]
) -> Contents:
    """Test the `untested` values of some rows in time order, filtering again after a rejection."""
    ny, gate, by_serial = smoother.setup.plant.ny, store.gate, {row.serial: row for row in rows}
    pending = untested & {row.tag(cell, ny) for row in rows for cell in row.cells}
    while gate is not None and pending:
        smoother = smoother.filter_to_now()
        found = smoother.innovations(min(row.stop for row in rows))
        for tag, innovation in found.items():
            if tag not in pending:
                continue
            pending.remove(tag)
            serial, channel = divmod(tag, ny)
            gate, is_let_in = gate.test(channel, innovation, store.patience)
            if not is_let_in:
                fault = (
                    f"{abs(innovation):.3g} standard deviations off, "
                    f"beyond the gate of {gate.width:g}"
                )
                row = by_serial[serial].with_cell(channel, fault=fault, innovation=innovation)
                by_serial[serial], store = row, store.with_rows([row])
                smoother = _add_rows(_remove_rows(smoother, [row]), [row])
                break
        else:
            break
    return Contents(smoother, store._replace(gate=gate))
