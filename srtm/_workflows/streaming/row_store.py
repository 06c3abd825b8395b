"""The rows that a stream holds, those that wait, and those that it has rejected."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from srtm._arrays import Integer
from srtm._checks import positive_integer
from srtm._data.sources import is_impossible_count, is_impossible_total
from srtm._models.noise import LogNormal, Poisson
from srtm._models.plant import Plant
from srtm._typing import Real
from srtm._workflows.streaming.model import Setup
from srtm._workflows.streaming.rows import UNREADABLE, Cell, IncomingRow, Row

# These keep a stream's memory bounded, and the manual states them.
_MOST_FINGERPRINTS, _MOST_REJECTED = 2**15, 1000
_LATE = "too late for the lag"
REPLACED = "replaced by a later row"
UNCONFIRMED = "dated ahead of the stream, and never confirmed"


class Gate(NamedTuple):
    """An outlier test, which rejects values more than `width` standard deviations off.

    Attributes:
        runs: For each channel, how many values in a row were too high; negative, too low.
    """

    width: float
    runs: tuple[int, ...]

    def test(self, channel: int, innovation: float, patience: int) -> tuple["Gate", bool]:
        """Test a value, and return the updated gate and whether the value passes.

        After `patience` outliers on one side, the plant is taken to have truly moved.
        """
        sign = int(math.copysign(1, innovation)) * (abs(innovation) > self.width)
        run = self.runs[channel] + sign if self.runs[channel] * sign > 0 else sign
        runs = (*self.runs[:channel], run, *self.runs[channel + 1 :])
        return self._replace(runs=runs), not 0 < abs(run) <= patience


class Waiting(NamedTuple):
    """A row that is dated too far ahead to move the clock by itself.

    Attributes:
        since: The stream's number of steps when the row came.
        may_confirm: Whether it counts towards the rows that must agree on a jump in time.
    """

    incoming: IncomingRow
    since: int
    may_confirm: bool


class RowStore(NamedTuple):
    """The bookkeeping of a stream's rows. It is immutable, so its methods return a new one.

    Attributes:
        rows: By key, the rows that touch the steps which the smoother holds.
        next_serial: The serial number for the next new row.
        rejected: The latest rows that were replaced, or can no longer be admitted.
        fingerprints: Those of the latest values that have left, so that a repeat is no error.
        had_limits: Whether any value that has left was a limit.
        patience: How many rows it takes to confirm a jump of a value, or of the time.
    """

    rows: Mapping[Hashable, Row] = MappingProxyType({})
    next_serial: int = 0
    gate: Gate | None = None
    rejected: tuple[Row, ...] = ()
    fingerprints: Int[np.ndarray, " _"] = np.zeros(0, np.int64)
    had_limits: bool = False
    patience: int = 3
    waiting: tuple[Waiting, ...] = ()

    def has_limits(self) -> bool:
        return any(cell.side for row in self.rows.values() for cell in row.cells)

    def with_rows(self, rows: Iterable[Row]) -> "RowStore":
        """Add or replace some rows. A row with no values removes the one that has its key."""
        held = dict(self.rows)
        for row in rows:
            held[row.key] = row
            if not row.cells:
                del held[row.key]
        return self._replace(rows=held)

    def with_fingerprints(self, fingerprints: Iterable[int]) -> "RowStore":
        joined = np.concatenate([self.fingerprints, np.fromiter(fingerprints, np.int64)])
        return self._replace(fingerprints=joined[-_MOST_FINGERPRINTS:].copy())

    def starting_at(self, step: int) -> "RowStore":
        """Drop the rows that end by `step`, keeping their fingerprints and rejected values."""
        gone = [row for row in self.rows.values() if row.stop <= step]
        store = self.with_rows(row._replace(cells=()) for row in gone)
        if any(cell.side for row in gone for cell in row.cells):
            store = store._replace(had_limits=True)
        store = store.with_fingerprints(
            c.fingerprint for row in gone for c in row.cells if c.fingerprint
        )
        return store.reject([row for row in gone if row.admitted != row.cells])

    def reject(self, rows: Iterable[Row]) -> "RowStore":
        """List as rejected those values of some rows that have a fault."""
        faulty = (row._replace(cells=tuple(c for c in row.cells if c.fault)) for row in rows)
        return self._replace(rejected=(*self.rejected, *(row for row in faulty if row.cells)))

    def reject_once(self, rows: Iterable[Row]) -> "RowStore":
        """Reject some rows of one value each, unless they have been rejected before."""
        seen = {
            *self.fingerprints.tolist(),
            *(c.fingerprint for row in self.rejected for c in row.cells),
        }
        new = {
            fingerprint: row
            for row in rows
            if (fingerprint := row.cells[0].fingerprint) not in seen
        }
        return self.with_fingerprints(new).reject(new.values())

    def clear_rejections(self, rows: Sequence[Row]) -> "RowStore":
        """Take off the list the values that these rows bring again, perhaps with a better date."""
        keys = {row.key for row in rows}
        fingerprints = {cell.fingerprint for row in rows for cell in row.cells}
        values = {(row.key, cell.channel, cell.value) for row in rows for cell in row.cells}

        def rest_of(row: Row) -> Row:
            return row._replace(
                cells=tuple(
                    cell
                    for cell in row.cells
                    if cell.fingerprint not in fingerprints
                    and not (
                        (cell.fault == _LATE or cell.aggregation == UNREADABLE)
                        and (row.key, cell.channel, cell.value) in values
                    )
                )
            )

        rest = (rest_of(row) if row.key in keys else row for row in self.rejected)
        return self._replace(rejected=tuple(row for row in rest if row.cells))

    def expire_waiting(self, step: int) -> "RowStore":
        """Reject the waiting rows that came before the oldest open `step`.

        The stream has run on at its old time for a whole lag since then, so their dates were wrong.
        """
        surplus = len(self.waiting) - _MOST_REJECTED
        is_over = [one.since < step or i < surplus for i, one in enumerate(self.waiting)]
        if not any(is_over):
            return self
        over = [one.incoming.row for one in itertools.compress(self.waiting, is_over)]
        left = tuple(one for one, gone in zip(self.waiting, is_over, strict=True) if not gone)
        return self._replace(waiting=left).reject(r.with_fault(UNCONFIRMED) for r in over)

    def without_waiting(self, fingerprints: Container[int]) -> "RowStore":
        """Drop the waiting values that have these fingerprints."""
        waiting = []
        for one in self.waiting:
            row = one.incoming.row
            if cells := tuple(cell for cell in row.cells if cell.fingerprint not in fingerprints):
                incoming = one.incoming._replace(row=row._replace(cells=cells))
                waiting.append(one._replace(incoming=incoming))
        return self._replace(waiting=tuple(waiting))

    def trim_rejected(self) -> "RowStore":
        """Keep only the latest rejected rows. All that one call adds stay until the next."""
        return self._replace(rejected=self.rejected[-_MOST_REJECTED:])

    def merge(
        self,
        incoming_rows: Iterable[IncomingRow],
        oldest: int,
        may_reject: bool,
        describe_oldest: Callable[[], str],
    ) -> tuple["RowStore", list[Row]]:
        """Merge incoming rows with the held ones, and return the store and the rows that change.

        New rows get their serial numbers, and replaced or late values are listed. The caller adds
        the changed rows, as it passes them to the smoother.

        Args:
            oldest: The oldest open step. A row that starts before it is too late.
            may_reject: Whether such a row is listed as rejected, and not an error.
            describe_oldest: Gives the words for that step in the error.
        """
        merged: dict[Hashable, IncomingRow] = {}
        versions, next_serial = defaultdict(list), self.next_serial
        for incoming in incoming_rows:
            row = incoming.row
            if row.key is None:
                row = row._replace(key=("row", next_serial))
            versions[row.key].append(row)
            old = merged[row.key].row if row.key in merged else self.rows.get(row.key)
            if old is None:
                row, next_serial = row._replace(serial=next_serial), next_serial + 1
            else:
                row = _merge_versions(old, row, incoming.covers)
            merged[row.key] = incoming._replace(row=row)

        changed, listed = [], []
        seen = functools.cache(lambda: set(self.fingerprints.tolist()))
        for row, place, _, has_waited in merged.values():
            old = self.rows.get(row.key) or row._replace(cells=())
            known = {cell.fingerprint for cell in (*row.cells, *old.cells)}
            for version in versions[row.key][:-1]:  # Later rows of this call have replaced them.
                lost = [
                    c
                    for c in version.cells
                    if c.fingerprint not in known and c.fingerprint not in seen()
                ]
                listed.append(version._replace(cells=tuple(lost)).with_fault(REPLACED))
                known.update(cell.fingerprint for cell in lost)
            is_same_weight = not row.cells or row.start < oldest or _has_weights_of(row, old)
            if set(row.cells) == set(old.cells) and is_same_weight:
                continue
            if min(row.start, old.start) >= oldest:
                changed.append(row)
                lost = tuple(cell for cell in old.cells if cell not in row.cells)
                listed.append(old._replace(cells=lost).with_fault(REPLACED))
                continue
            new = [c for c in row.cells if c.fingerprint not in seen() and c not in old.cells]
            if (new or len(row.cells) < len(old.cells)) and not (may_reject or has_waited):
                raise ValueError(
                    f"{place} is too late: it starts, or replaces a row that starts, before the "
                    f"lag, and {describe_oldest()}. The lag must cover a sample's window and its "
                    'delay. To list such a row in `rejected` and go on, pass late="reject".'
                )
            listed.append(row._replace(cells=tuple(new)).with_fault(_LATE))
        store = self._replace(next_serial=next_serial).clear_rejections(changed)
        if fingerprints := [cell.fingerprint for row in listed for cell in row.cells]:
            store = store.with_fingerprints(fingerprints)
        return store.reject(listed), changed


def empty_store(width: Real | None, patience: Integer, ny: int) -> RowStore:
    """Make an empty store, from a stream's arguments `gate` and `patience`."""
    if not (width is None or width > 0):
        raise ValueError(f"gate must be a positive number of standard deviations; got {width}.")
    gate = None if width is None else Gate(float(width), (0,) * ny)
    return RowStore(gate=gate, patience=positive_integer("patience", patience))


def screen_impossible(setup: Setup, gate: Gate | None, incoming: IncomingRow) -> IncomingRow:
    """Reject the values that the model cannot have, or raise an error if there is no gate.

    They cannot be linearised, and the iteration's own error would not name the user's row.
    """
    row, plant = incoming.row, setup.plant
    for cell in () if plant.is_exact else row.cells:
        fault = _why_impossible(plant, gate, cell)
        if fault and gate is None:
            channel = plant.labels.channel(cell.channel)
            raise ValueError(
                f"{incoming.place} has the value {cell.value:g} of {channel}, and that is "
                f"{fault}. Correct it, or keep such values out with gate=."
            )
        row = row.with_cell(cell.channel, fault=fault) if fault else row
    return incoming._replace(row=row)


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
    is_added = variance > 0 and not isinstance(law, LogNormal)
    if is_beyond_gate or is_impossible_total(cell.value, cell.side != 0, np.bool_(is_added)):
        return "not above zero, as a positive quantity is"
    return None


def _has_weights_of(row: Row, other: Row) -> bool:
    return (row.start, row.stop, row.flow) == (other.start, other.stop, other.flow)


def _merge_versions(old: Row, new: Row, covers: tuple[int, ...] | None) -> Row:
    """Merge a row's new version into the old. An unchanged value keeps the gate's verdict."""
    same = {cell.fingerprint: cell for cell in old.cells}
    kept = [cell for cell in old.cells if covers is not None and cell.channel not in covers]
    cells = sorted([*kept, *(same.get(cell.fingerprint, cell) for cell in new.cells)])
    return new._replace(cells=tuple(cells), serial=old.serial)
