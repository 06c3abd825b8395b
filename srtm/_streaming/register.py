"""Which rows a stream holds, which it has kept out, and which it has seen and let go."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from srtm._arrays import Integer
from srtm._checks import positive_integer
from srtm._streaming.rows import Delivery, Row
from srtm._typing import Real

_MOST_STAMPS, _MOST_REJECTED = 2**15, 1000
_LATE = "too late for the lag"


class Gate(NamedTuple):
    """Keeps out the values beyond `width` standard deviations.

    Attributes:
        runs: For each channel, how many values running were too high; or minus that, too low.
    """

    width: float
    patience: int
    runs: tuple[int, ...]

    def judged(self, channel: int, innovation: float) -> tuple["Gate", bool]:
        """The gate after a value, and whether it lets that in. A run of them is a true jump."""
        sign = int(math.copysign(1, innovation)) * (abs(innovation) > self.width)
        run = self.runs[channel] + sign if self.runs[channel] * sign > 0 else sign
        runs = (*self.runs[:channel], run, *self.runs[channel + 1 :])
        return self._replace(runs=runs), not 0 < abs(run) <= self.patience


def gate_of(width: Real | None, patience: Integer, ny: int) -> Gate | None:
    """From a stream's arguments."""
    if not (width is None or width > 0):
        raise ValueError(f"gate must be a positive number of standard deviations; got {width}.")
    patience = positive_integer("patience", patience)
    return None if width is None else Gate(float(width), patience, (0,) * ny)


class Register(NamedTuple):
    """Its `rows` are those that touch the steps which the stream still remembers, by key.

    Attributes:
        issued: How many serial numbers have been.
        set_aside: The latest of the rows that were kept out, and can no longer be admitted.
        stamps: Those of the latest values that have left, so that they may be sent again.
        had_limits: Whether any of those was a limit.
    """

    rows: Mapping[Hashable, Row] = MappingProxyType({})
    issued: int = 0
    gate: Gate | None = None
    set_aside: tuple[Row, ...] = ()
    stamps: Int[np.ndarray, " _"] = np.zeros(0, np.int64)
    had_limits: bool = False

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

    def setting_aside(self, rows: list[Row]) -> "Register":
        faulty = [row._replace(cells=tuple(c for c in row.cells if c.fault)) for row in rows]
        return self._replace(set_aside=(*self.set_aside, *faulty)[-_MOST_REJECTED:])

    def taking(
        self, deliveries: Iterable[Delivery], oldest: int, sets_aside: bool, when: Callable[[], str]
    ) -> tuple["Register", list[Row]]:
        """The register with new serial numbers issued, and the rows that the deliveries change.

        Only those that start from the step `oldest` can be changed, which `when` describes.
        """
        merged, late, issued = {}, [], self.issued
        for row, place, covers in deliveries:
            if row.key is None:
                row = row._replace(key=("row", issued))
            if (old := merged.get(row.key, (self.rows.get(row.key),))[0]) is None:
                merged[row.key], issued = (row._replace(serial=issued), place), issued + 1
            else:
                merged[row.key] = _merged(old, row, covers), place

        changed, seen = [], None
        for row, place in merged.values():
            old = self.rows.get(row.key) or row._replace(cells=())
            is_same_flow = not row.cells or row.start < oldest or row.flow == old.flow
            if set(row.cells) == set(old.cells) and is_same_flow:
                continue
            if min(row.start, old.start) >= oldest:
                changed.append(row)
                continue
            seen = seen or set(self.stamps.tolist())
            new = [c for c in row.cells if c.stamp not in seen and c not in old.cells]
            if (new or len(row.cells) < len(old.cells)) and not sets_aside:
                raise ValueError(
                    f"{place} is too late: it starts, or replaces a row that starts, before the "
                    f"lag, and {when()}. The lag must cover a sample's window and its delay. To "
                    'list such a row in `rejected` and go on, pass late="reject".'
                )
            if new:
                late.append(row._replace(cells=tuple(c._replace(fault=_LATE) for c in new)))
        # A row that was too late, as with a mistyped date, may come again in time.
        taken = {(row.key, cell.channel) for row in changed for cell in row.cells}
        aside = (
            row
            for row in self.set_aside
            if not all(c.fault == _LATE and (row.key, c.channel) in taken for c in row.cells)
        )
        register = self._replace(issued=issued, set_aside=tuple(aside))
        if late:
            register = register.with_stamps(c.stamp for row in late for c in row.cells)
        return register.setting_aside(late), changed


def _merged(old: Row, new: Row, covers: tuple[int, ...] | None) -> Row:
    """A value that comes again as it was keeps its standing with the gate."""
    same = {cell.stamp: cell for cell in old.cells}
    kept = [cell for cell in old.cells if covers is not None and cell.channel not in covers]
    cells = sorted([*kept, *(same.get(cell.stamp, cell) for cell in new.cells)])
    return new._replace(cells=tuple(cells), serial=old.serial)
