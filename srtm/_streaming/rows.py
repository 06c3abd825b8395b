"""Samples as a stream was given them, one row at a time, so that each can be found again."""

import hashlib
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._samples import Samples, unchecked_samples
from srtm._windows import Windows

ROUNDED_ID = (
    "is a float too large to keep all its digits, so two ids may have become one. Read the ids as "
    "text, as with pandas.read_csv(..., dtype={'id': str})."
)
# The ways of a value that is only listed, since its row could not be read.
UNREAD, NO_NUMBER = "unread", "no number"


class Cell(NamedTuple):
    """One value of a row.

    Attributes:
        way: Its aggregation, or `UNREAD` or `NO_NUMBER`.
        side: 1 if it is an upper limit, and -1 if a lower one.
        stamp: Equal for a value that is sent again as it was.
        fault: Why it is kept out, if it is. `innovation` is then how surprising it was.
    """

    channel: int
    way: str
    value: float
    variance: float | None = None
    side: float = 0.0
    stamp: int = 0
    fault: str | None = None
    innovation: float | None = None


class Row(NamedTuple):
    """The values of one window, whose noises are correlated as in `R`.

    Attributes:
        key: What identifies it: an id in text, or a tuple that says when it was measured.
        id: As the user wrote it. For the value of an input, the name of its log.
        flow: For each step of the window. With the way `"weights"`, it is those.
        serial: Its number in the stream.
        times: The ticks at which it starts and ends, if it came in a table.
    """

    key: Hashable
    id: Any
    start: float
    stop: float
    cells: tuple[Cell, ...]
    flow: tuple[float, ...] | None = None
    serial: int = -1
    times: tuple[int, int] | None = None

    @property
    def is_input(self) -> bool:
        return isinstance(self.key, tuple) and self.key[0] == "input"

    @property
    def is_undated(self) -> bool:
        """Whether its times could not be read. Its steps then only say when it came."""
        return self.times is None and any(c.way in (UNREAD, NO_NUMBER) for c in self.cells)

    @property
    def is_window(self) -> bool:
        """Whether it is a lab's row whose times are known."""
        return self.times is not None and self.times[0] < self.times[1]

    @property
    def last_tick(self) -> int:
        assert self.times is not None
        return max(self.times[0], self.times[1] - 1)

    @property
    def admitted(self) -> tuple[Cell, ...]:
        return tuple(cell for cell in self.cells if cell.fault is None)

    def tag(self, cell: Cell, ny: int) -> int:
        """The number by which the buffer knows one of its values; `divmod(tag, ny)` undoes it."""
        return self.serial * ny + cell.channel

    def with_cell(self, channel: int, **changes: Any) -> "Row":
        cells = (c._replace(**changes) if c.channel == channel else c for c in self.cells)
        return self._replace(cells=tuple(cells))

    def with_fault(self, fault: str) -> "Row":
        return self._replace(cells=tuple(cell._replace(fault=fault) for cell in self.cells))

    def matches(self, other: "Row") -> bool:
        """Whether they say the same, to rounding."""
        own, theirs = (sorted(row.cells) for row in (self, other))
        if [(c[:2], c.variance is None) for c in own] != [
            (c[:2], c.variance is None) for c in theirs
        ]:
            return False
        a, b = (
            [row.start, row.stop, *(n or 0 for c in cells for n in c[2:5]), *(row.flow or ())]
            for row, cells in [(self, own), (other, theirs)]
        )
        return len(a) == len(b) and bool(np.allclose(a, b, 1e-12, 0))


class Delivery(NamedTuple):
    """A row that has come, which replaces any earlier values of the channels that it `covers`.

    Attributes:
        place: Where it is in what the user gave, for a message.
        covers: `None` for all.
        has_waited: Whether it came in an earlier update. No error may then stop this one.
    """

    row: Row
    place: str
    covers: tuple[int, ...] | None = None
    has_waited: bool = False


def input_row(name: str, tick: int, value: float, step: float) -> Row:
    """One value of an input, a regressor or the flow, so that it can wait or be listed."""
    cell = Cell(0, "last", value, stamp=stamp_of(name, tick, value))
    return Row(("input", tick, name), name, step, step + 1, (cell,), times=(tick, tick))


def is_rounded(id: Any) -> bool:
    """Whether it is a float that cannot tell one whole number from the next."""
    return isinstance(id, float | np.floating) and bool(np.spacing(abs(id)) > 1)


def key_of(id: Any) -> str:
    """A table may hold the same sample number as 17, 17.0 or "17"."""
    is_whole = isinstance(id, float | np.floating) and float(id).is_integer()
    return str(int(id) if is_whole else id).strip()


def shown_id(id: Any) -> int | str:
    return int(key) if not isinstance(id, str) and (key := key_of(id)).isdigit() else key_of(id)


def stamp_of(*facts: Any) -> int:
    """A fingerprint of Python's own numbers and texts, which is the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(facts).encode(), digest_size=7).digest())


def group_rows(rows: Iterable[Row]) -> list[list[Row]]:
    """Sort rows into groups that each fit in one `Samples`, leaving out values that are kept out.

    The rows of a group measure the same channels in the same ways. A row with a flow is alone.
    """
    groups: dict[Hashable, list[Row]] = {}
    for row in rows:
        if cells := row.admitted:
            measured = tuple((cell.channel, cell.way) for cell in cells)
            has_variance = any(cell.variance is not None for cell in cells)
            kind = measured, has_variance, row.flow and row.serial
            groups.setdefault(kind, []).append(row._replace(cells=cells))
    return list(groups.values())


def as_samples(group: Sequence[Row], R: Float[np.ndarray, "ny ny"], steps: range) -> Samples:
    """Turn a group of rows into `Samples` on some steps, of which the first counts as step 0."""
    first = group[0]
    aggregation = {cell.channel: cell.way for cell in first.cells}
    start, stop = np.array([(row.start, row.stop) for row in group], float).T
    windows = Windows(start - steps.start, stop - steps.start)
    numbers = [[(cell.value, cell.variance, cell.side) for cell in row.cells] for row in group]
    values, variance, side = np.moveaxis(np.array(numbers, float), -1, 0)
    if (is_from_R := np.isnan(variance)).all():
        variance = None
    else:
        variance = np.where(is_from_R, R.diagonal()[None, list(aggregation)], variance)

    flow = weights = None
    if "weights" in aggregation.values():
        weights = np.array(first.flow)
    elif first.flow is not None:
        before = int(windows.first_step[0])
        flow = np.pad(first.flow, (before, len(steps) - before - len(first.flow)))
    return unchecked_samples(
        values, windows, aggregation, variance=variance, side=side, flow=flow, weights=weights
    )


def steps_touched(rows: Sequence[Row]) -> range:
    """The steps from the first that any of the rows touches to the last."""
    start, stop = min(row.start for row in rows), max(row.stop for row in rows)
    return range(math.floor(start), math.ceil(stop))
