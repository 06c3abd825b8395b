"""Which rows a stream holds, which it has kept out, and which it has seen and let go."""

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
from srtm._models.noise import Poisson
from srtm._models.plant import Plant
from srtm._strategies.sources import is_impossible_count, is_impossible_total
from srtm._streaming.model import Setup
from srtm._streaming.rows import UNREAD, Cell, Delivery, Row
from srtm._typing import Real

_MOST_STAMPS, _MOST_REJECTED = 2**15, 1000
_LATE = "too late for the lag"
REPLACED = "replaced by a later row"
UNCONFIRMED = "dated ahead of the stream, and never confirmed"


class Gate(NamedTuple):
    """Keeps out the values beyond `width` standard deviations.

    Attributes:
        runs: For each channel, how many values running were too high; or minus that, too low.
    """

    width: float
    runs: tuple[int, ...]

    def judged(self, channel: int, innovation: float, patience: int) -> tuple["Gate", bool]:
        """The gate after a value, and whether it lets that in. A run of them is a true jump."""
        sign = int(math.copysign(1, innovation)) * (abs(innovation) > self.width)
        run = self.runs[channel] + sign if self.runs[channel] * sign > 0 else sign
        runs = (*self.runs[:channel], run, *self.runs[channel + 1 :])
        return self._replace(runs=runs), not 0 < abs(run) <= patience


class Waiting(NamedTuple):
    """A row that is dated too far ahead to move the clock by itself.

    Attributes:
        since: The steps that the stream had when it came.
        may_confirm: Whether it counts towards the rows that must agree on a leap.
    """

    delivery: Delivery
    since: int
    may_confirm: bool


class Register(NamedTuple):
    """Its `rows` are those that touch the steps which the stream still remembers, by key.

    Attributes:
        patience: How many rows running it takes to confirm a jump of a value, or of the time.
        issued: How many serial numbers have been.
        set_aside: The latest of the rows that were kept out for good, or replaced.
        stamps: Those of the latest values that have left, so that they may be sent again.
        had_limits: Whether any of those was a limit.
    """

    rows: Mapping[Hashable, Row] = MappingProxyType({})
    issued: int = 0
    gate: Gate | None = None
    set_aside: tuple[Row, ...] = ()
    stamps: Int[np.ndarray, " _"] = np.zeros(0, np.int64)
    had_limits: bool = False
    patience: int = 3
    waiting: tuple[Waiting, ...] = ()

    def has_limits(self) -> bool:
        return any(cell.side for row in self.rows.values() for cell in row.cells)

    def with_rows(self, rows: Iterable[Row]) -> "Register":
        """A row with no value left is no row."""
        held = dict(self.rows)
        for row in rows:
            held[row.key] = row
            if not row.cells:
                del held[row.key]
        return self._replace(rows=held)

    def with_stamps(self, stamps: Iterable[int]) -> "Register":
        joined = np.concatenate([self.stamps, np.fromiter(stamps, np.int64)])
        return self._replace(stamps=joined[-_MOST_STAMPS:].copy())

    def starting_at(self, step: int) -> "Register":
        """Without the rows that end by then."""
        gone = [row for row in self.rows.values() if row.stop <= step]
        register = self.with_rows(row._replace(cells=()) for row in gone)
        if any(cell.side for row in gone for cell in row.cells):
            register = register._replace(had_limits=True)
        register = register.with_stamps(c.stamp for row in gone for c in row.cells if c.stamp)
        return register.setting_aside([row for row in gone if row.admitted != row.cells])

    def setting_aside(self, rows: Iterable[Row]) -> "Register":
        """With the values of some rows that have a fault on the list."""
        faulty = (row._replace(cells=tuple(c for c in row.cells if c.fault)) for row in rows)
        return self._replace(set_aside=(*self.set_aside, *(row for row in faulty if row.cells)))

    def listing_once(self, rows: Iterable[Row]) -> "Register":
        """With those rows on the list, of one value each, that have not been on it before."""
        seen = {*self.stamps.tolist(), *(c.stamp for row in self.set_aside for c in row.cells)}
        new = {stamp: row for row in rows if (stamp := row.cells[0].stamp) not in seen}
        return self.with_stamps(new).setting_aside(new.values())

    def unlisting(self, rows: Sequence[Row]) -> "Register":
        """Without the listed values that these rows bring again, or bring with a better date."""
        keys = {row.key for row in rows}
        stamps = {cell.stamp for row in rows for cell in row.cells}
        values = {(row.key, cell.channel, cell.value) for row in rows for cell in row.cells}

        def rest_of(row: Row) -> Row:
            return row._replace(
                cells=tuple(
                    cell
                    for cell in row.cells
                    if cell.stamp not in stamps
                    and not (
                        (cell.fault == _LATE or cell.way == UNREAD)
                        and (row.key, cell.channel, cell.value) in values
                    )
                )
            )

        rest = (rest_of(row) if row.key in keys else row for row in self.set_aside)
        return self._replace(set_aside=tuple(row for row in rest if row.cells))

    def expiring(self, step: int) -> "Register":
        """A row stops waiting once the step at which it came has left the lag, which starts here.

        The stream has then run on at its old time, so the row's date was wrong.
        """
        surplus = len(self.waiting) - _MOST_REJECTED
        is_over = [one.since < step or i < surplus for i, one in enumerate(self.waiting)]
        if not any(is_over):
            return self
        over = [one.delivery.row for one in itertools.compress(self.waiting, is_over)]
        left = tuple(one for one, gone in zip(self.waiting, is_over, strict=True) if not gone)
        return self._replace(waiting=left).setting_aside(r.with_fault(UNCONFIRMED) for r in over)

    def without_waiting(self, stamps: Container[int]) -> "Register":
        """Without the waiting values that have these stamps."""
        waiting = []
        for one in self.waiting:
            row = one.delivery.row
            if cells := tuple(cell for cell in row.cells if cell.stamp not in stamps):
                delivery = one.delivery._replace(row=row._replace(cells=cells))
                waiting.append(one._replace(delivery=delivery))
        return self._replace(waiting=tuple(waiting))

    def trimmed(self) -> "Register":
        """With only the latest rows on the list. All that one call adds stay until the next."""
        return self._replace(set_aside=self.set_aside[-_MOST_REJECTED:])

    def taking(
        self, deliveries: Iterable[Delivery], oldest: int, sets_aside: bool, when: Callable[[], str]
    ) -> tuple["Register", list[Row]]:
        """The register with new serial numbers issued, and the rows that the deliveries change.

        Only those that start from the step `oldest` can be changed, which `when` describes.
        """
        merged: dict[Hashable, Delivery] = {}
        versions, issued = defaultdict(list), self.issued
        for delivery in deliveries:
            row = delivery.row
            if row.key is None:
                row = row._replace(key=("row", issued))
            versions[row.key].append(row)
            if (old := merged.get(row.key, (self.rows.get(row.key),))[0]) is None:
                row, issued = row._replace(serial=issued), issued + 1
            else:
                row = _merged(old, row, delivery.covers)
            merged[row.key] = delivery._replace(row=row)

        changed, listed = [], []
        seen = functools.cache(lambda: set(self.stamps.tolist()))
        for row, place, _, has_waited in merged.values():
            old = self.rows.get(row.key) or row._replace(cells=())
            known = {cell.stamp for cell in (*row.cells, *old.cells)}
            for version in versions[row.key][:-1]:  # Later rows of this call have replaced them.
                lost = [c for c in version.cells if c.stamp not in known and c.stamp not in seen()]
                listed.append(version._replace(cells=tuple(lost)).with_fault(REPLACED))
                known.update(cell.stamp for cell in lost)
            is_same_weight = not row.cells or row.start < oldest or _has_weights_of(row, old)
            if set(row.cells) == set(old.cells) and is_same_weight:
                continue
            if min(row.start, old.start) >= oldest:
                changed.append(row)
                lost = tuple(cell for cell in old.cells if cell not in row.cells)
                listed.append(old._replace(cells=lost).with_fault(REPLACED))
                continue
            new = [c for c in row.cells if c.stamp not in seen() and c not in old.cells]
            if (new or len(row.cells) < len(old.cells)) and not (sets_aside or has_waited):
                raise ValueError(
                    f"{place} is too late: it starts, or replaces a row that starts, before the "
                    f"lag, and {when()}. The lag must cover a sample's window and its delay. To "
                    'list such a row in `rejected` and go on, pass late="reject".'
                )
            listed.append(row._replace(cells=tuple(new)).with_fault(_LATE))
        register = self._replace(issued=issued).unlisting(changed)
        if stamps := [cell.stamp for row in listed for cell in row.cells]:
            register = register.with_stamps(stamps)
        return register.setting_aside(listed), changed


def register_of(width: Real | None, patience: Integer, ny: int) -> Register:
    """An empty one, from a stream's arguments."""
    if not (width is None or width > 0):
        raise ValueError(f"gate must be a positive number of standard deviations; got {width}.")
    gate = None if width is None else Gate(float(width), (0,) * ny)
    return Register(gate=gate, patience=positive_integer("patience", patience))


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


def _has_weights_of(row: Row, other: Row) -> bool:
    return (row.start, row.stop, row.flow) == (other.start, other.stop, other.flow)


def _merged(old: Row, new: Row, covers: tuple[int, ...] | None) -> Row:
    """A value that comes again as it was keeps its standing with the gate."""
    same = {cell.stamp: cell for cell in old.cells}
    kept = [cell for cell in old.cells if covers is not None and cell.channel not in covers]
    cells = sorted([*kept, *(same.get(cell.stamp, cell) for cell in new.cells)])
    return new._replace(cells=tuple(cells), serial=old.serial)
