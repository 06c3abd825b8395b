"""Every change to a stream: time passes, rows come and go, and the gate judges the new ones."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srtm._streaming import linearisation
from srtm._streaming.fixed_lag import Memory
from srtm._streaming.model import Steps, some_of
from srtm._streaming.row_store import Register
from srtm._streaming.rows import Delivery, Row

_GATED_BLOCK = 256  # Steps. Each rejection filters the rest of its block again.


class Contents(NamedTuple):
    """A stream's numbers, and the rows that they came from."""

    memory: Memory
    register: Register


def changed(
    contents: Contents,
    rows: Sequence[Row] = (),
    steps: Steps | None = None,
    *,
    is_gated: bool = True,
    is_stale: bool = False,
) -> Contents:
    """After some more `steps`, with these `rows` in place of those that have their keys.

    What `is_stale` has had its inputs revised, and must be iterated even if no row changes.
    """
    memory, register = contents
    setup, old = memory.setup, [register.rows[row.key] for row in rows if row.key in register.rows]
    fresh = set()
    if is_gated and register.gate is not None:
        known = {(row.serial, cell) for row in old for cell in row.cells}
        fresh = {
            row.tag(cell, setup.plant.ny)
            for row in rows
            for cell in row.admitted
            if (row.serial, cell) not in known
            and not linearisation.has_site(setup, cell.channel, cell.side)
        }
    if is_stale and fresh and setup.plant.shape == "any":  # Its tangents hold the old inputs.
        memory = linearisation.iterated(memory, register.rows.values())
    memory, register = _without(memory, old), register.with_rows(rows)

    count, now = len(steps["u"]) if steps else 0, memory.steps
    size = (
        linearisation.BLOCK if setup.plant.shape == "any" else _GATED_BLOCK if fresh else count + 1
    )
    due: dict[int, list[Row]] = {}
    for row in rows:
        due.setdefault(max(int(np.ceil(row.stop)) - now - 1, 0) // size, []).append(row)
    for block in range(max(-(-count // size), 1)):
        if steps and count:
            some = some_of(steps, slice(block * size, (block + 1) * size))
            is_nonlinear = setup.plant.shape == "any"
            memory = memory.extended(
                linearisation.with_prediction(memory, some) if is_nonlinear else some
            )
        if block in due:
            memory = _with(memory, due[block])
            memory, register = _gated(memory, register, due[block], fresh)

    if (rows or is_stale) and (not setup.plant.is_exact or register.has_limits()):
        memory = linearisation.iterated(memory, register.rows.values())
    if rows and not memory.ledger.variance.all():
        memory = memory.filtered()  # Refuse a contradictory exact sample while it can be left out.
    folded, register = memory.folded(), register.expiring(memory.open_steps.start)
    return Contents(folded, register if folded is memory else register.starting_at(folded.start))


def withdrawn(contents: Contents, deliveries: Sequence[Delivery]) -> Contents:
    """Without one row that says the same as each of some others."""
    memory, register = contents
    held, gone, unknown = dict(register.rows), [], []
    # A blank row is judged by what the others leave.
    for row, place, covers, _ in sorted(deliveries, key=lambda delivery: not delivery.row.cells):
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
        readings = linearisation.first_readings(memory, unknown)
        memory = memory.amended(memory.ledger.without(readings), readings)
    return changed(Contents(memory, register), gone)


def revised(contents: Contents, first: int, steps: Steps) -> tuple[Contents, bool]:
    """With other inputs or regressors for the steps from `first`; and whether any differ."""
    memory, register = contents
    own, count = slice(first - memory.start, None), len(steps["u"])
    differs = [
        (rows != memory.held[name][own]).reshape(count, -1).any(1) for name, rows in steps.items()
    ]
    if not len(changes := np.flatnonzero(np.any(differs, axis=0))):
        return contents, False
    step = first + int(changes[0])
    held = {
        name: np.concatenate([memory.held[name][: own.start], rows]) for name, rows in steps.items()
    }
    memory = memory.revised(memory.held | held, step)
    if "C" in steps:
        renewed = linearisation.first_readings(
            memory, (r for r in register.rows.values() if r.stop > step)
        )
        memory = memory._replace(ledger=memory.ledger.replaced(renewed))
    return Contents(memory, register), True


def _without(memory: Memory, rows: Sequence[Row]) -> Memory:
    if not rows:
        return memory
    ledger = memory.ledger
    is_old = np.isin(ledger.tag // memory.setup.plant.ny, [row.serial for row in rows])
    return memory.amended(ledger.only(~is_old), ledger.only(is_old))


def _with(memory: Memory, rows: Sequence[Row]) -> Memory:
    new = linearisation.first_readings(memory, rows)
    return memory.amended(memory.ledger.joined(new), new)


def _gated(memory: Memory, register: Register, rows: list[Row], fresh: set[int]) -> Contents:
    """Judge the `fresh` values of some rows in time order, each without those kept out before."""
    ny, gate, by_serial = memory.setup.plant.ny, register.gate, {row.serial: row for row in rows}
    waiting = fresh & {row.tag(cell, ny) for row in rows for cell in row.cells}
    while gate is not None and waiting:
        memory = memory.filtered()
        found = memory.innovations(min(row.stop for row in rows))
        for tag, innovation in itertools.compress(found.items(), [tag in waiting for tag in found]):
            waiting.remove(tag)
            serial, channel = divmod(tag, ny)
            gate, is_let_in = gate.judged(channel, innovation, register.patience)
            if not is_let_in:
                fault = (
                    f"{abs(innovation):.3g} standard deviations off, "
                    f"beyond the gate of {gate.width:g}"
                )
                row = by_serial[serial].with_cell(channel, fault=fault, innovation=innovation)
                by_serial[serial], register = row, register.with_rows([row])
                memory = _with(_without(memory, [row]), [row])
                break
        else:
            break
    return Contents(memory, register._replace(gate=gate))
