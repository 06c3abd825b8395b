"""A stream's samples as separate rows, so that each can be corrected or withdrawn.

The rows keep what `Samples` has no place for: ids, times, and why a value was rejected. For any
arithmetic they are turned back into `Samples`.
"""

import hashlib
import math
import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import is_traced
from srtm._checks import Verdict, callers_level, require_memory
from srtm._data.samples import Samples, counted_from, unchecked_samples
from srtm._data.sources import source_of
from srtm._windows import Windows
from srtm._workflows.streaming.model import FLOAT, Setup

ROUNDED_ID = (
    "is a float too large to keep all its digits, so two ids may have become one. Read the ids as "
    "text, as with pandas.read_csv(..., dtype={'id': str})."
)
_JUST_AFTER_ZERO = 2.0**-100  # Steps. In so short a time, no state moves by more than rounding.
# These stand for the aggregation of a value whose row could not be read. Saved files hold them.
UNREADABLE, NO_NUMBER = "unread", "no number"


class Cell(NamedTuple):
    """One value of a row. Saved files hold its fields in this order.

    Attributes:
        aggregation: As in `Samples`; or `UNREADABLE` or `NO_NUMBER` for a value that is only
            listed.
        side: 1 if the measurement lay below this limit, -1 if above it, and otherwise 0.
        fingerprint: A hash, by which a value that is sent again is recognised.
        fault: Why the value is rejected, if it is.
        innovation: How far it lay from its prediction, if the gate rejected it.
    """

    channel: int
    aggregation: str
    value: float
    variance: float | None = None
    side: float = 0.0
    fingerprint: int = 0
    fault: str | None = None
    innovation: float | None = None


class Row(NamedTuple):
    """The values of one window, with noises correlated as in `R`.

    Saved files hold its fields in this order.

    Attributes:
        key: Its identity. That is an id as text, `("over", start, end, replicate)` for a lab's row
            with none, `("at", tick)` for the sensors, `("input", tick, name)` for an input, or
            `("row", serial)` for a row of `Samples` with no id.
        id: The id as it is shown to the user. For the value of an input, the input's name.
        flow: The flow in each step of the window, or the explicit weights of its steps.
        serial: Its number in the stream, or -1 before it has one.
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
        return self.times is None and any(
            c.aggregation in (UNREADABLE, NO_NUMBER) for c in self.cells
        )

    @property
    def is_window(self) -> bool:
        """Whether it is a lab's row whose times are known."""
        return self.times is not None and self.times[0] < self.times[1]

    @property
    def last_tick(self) -> int:
        """The last instant that belongs to the row."""
        assert self.times is not None
        return max(self.times[0], self.times[1] - 1)

    @property
    def admitted(self) -> tuple[Cell, ...]:
        """The values that are not rejected."""
        return tuple(cell for cell in self.cells if cell.fault is None)

    def tag(self, cell: Cell, ny: int) -> int:
        """The number by which the buffer knows one of its values; `divmod(tag, ny)` undoes it."""
        return self.serial * ny + cell.channel

    def with_cell(self, channel: int, **changes: Any) -> "Row":
        """Change some fields of the value of one channel."""
        cells = (c._replace(**changes) if c.channel == channel else c for c in self.cells)
        return self._replace(cells=tuple(cells))

    def with_fault(self, fault: str) -> "Row":
        """Reject all its values."""
        return self._replace(cells=tuple(cell._replace(fault=fault) for cell in self.cells))

    def matches(self, other: "Row") -> bool:
        """Whether two rows have the same window and measurements, to rounding."""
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


class IncomingRow(NamedTuple):
    """A row that was just sent, and is not yet merged with those that the stream holds.

    Attributes:
        place: Where it is in the user's data, for error messages.
        covers: The channels whose earlier values it replaces, or `None` for all.
        has_waited: Whether it came in an earlier update, so that it must raise no error in this
            one.
    """

    row: Row
    place: str
    covers: tuple[int, ...] | None = None
    has_waited: bool = False


def windows_ending_at(instants: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 2"]:
    """Windows whose `"last"` value is a point reading. A row must lie in a step."""
    stop = np.where(instants == 0, _JUST_AFTER_ZERO, instants)
    return np.column_stack([np.ceil(stop) - 1, stop])


def input_row(name: str, tick: int, value: float, step: float) -> Row:
    """Make a row of one value of an input, regressor or flow, so that it can wait or be listed."""
    cell = Cell(0, "last", value, fingerprint=fingerprint_of(name, tick, value))
    return Row(("input", tick, name), name, step, step + 1, (cell,), times=(tick, tick))


def is_rounded(id: Any) -> bool:
    """Whether an id is a float too large to tell one whole number from the next."""
    return isinstance(id, float | np.floating) and bool(np.spacing(abs(id)) > 1)


def key_of(id: Any) -> str:
    """Write an id as text, since tables may hold the same one as 17, 17.0 or "17"."""
    is_whole = isinstance(id, float | np.floating) and float(id).is_integer()
    return str(int(id) if is_whole else id).strip()


def shown_id(id: Any) -> int | str:
    """The id as reports show it: an integer if it was a whole number, and otherwise text."""
    return int(key) if not isinstance(id, str) and (key := key_of(id)).isdigit() else key_of(id)


def fingerprint_of(*facts: Any) -> int:
    """Hash plain numbers and strings, to the same result in every process."""
    return int.from_bytes(hashlib.blake2b(repr(facts).encode(), digest_size=7).digest())


def group_rows(rows: Iterable[Row]) -> list[list[Row]]:
    """Sort rows into groups that each fit in one `Samples`, leaving out values that are kept out.

    The rows of a group measure the same channels in the same ways. A row with a flow is alone.
    """
    groups: dict[Hashable, list[Row]] = {}
    for row in rows:
        if cells := row.admitted:
            measured = tuple((cell.channel, cell.aggregation) for cell in cells)
            has_variance = any(cell.variance is not None for cell in cells)
            kind = measured, has_variance, row.flow and row.serial
            groups.setdefault(kind, []).append(row._replace(cells=cells))
    return list(groups.values())


def as_samples(group: Sequence[Row], R: Float[np.ndarray, "ny ny"], steps: range) -> Samples:
    """Turn a group of rows into `Samples` on some steps, of which the first counts as step 0."""
    first = group[0]
    aggregation = {cell.channel: cell.aggregation for cell in first.cells}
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


def rows_of_samples(
    setup: Setup, samples: Samples, name: str, open_steps: range, ids: Iterator[Any] | None = None
) -> list[IncomingRow]:
    """Check samples against the model and the steps so far, and split them into rows.

    Rows with `ids` may be repeats, so only the row store can tell whether they are too late.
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
    columns, values, (weights, *_), variance, flow, _, side, _, periods = source_of(
        setup.plant, local, name, span, FLOAT, Verdict()
    )
    if periods is not None:
        raise ValueError(
            f"A Stream cannot lay the model's explicit weights on the windows of {name}. "
            "Give the Samples aggregation= or weights=."
        )
    if weights is None:
        offsets = local._windows.first_step
    else:  # Explicit weights lie end to end.
        flow, offsets = weights, windows.lengths.cumsum() - windows.lengths
    numbers = np.full((*values.shape, 3), None)
    numbers[..., 0], numbers[..., 1] = values, variance
    numbers[..., 2] = 0.0 if side is None else side
    edges = zip(windows.start.tolist(), windows.stop.tolist(), strict=True)

    found = []
    for i, (window, row_numbers) in enumerate(zip(edges, numbers.tolist(), strict=True)):
        id = None if ids is None else next(ids)
        key, cells = None if ids is None else key_of(id), []
        if is_point := window[0] == window[1]:
            window = tuple(windows_ending_at(np.array(window))[0].tolist())
        for column, (value, own_variance, own_side) in zip(columns, row_numbers, strict=True):
            if not math.isnan(value):
                way = "last" if is_point else column.aggregation
                cell = Cell(column.channel, way, value, own_variance, own_side)
                fingerprint = fingerprint_of(key, window, tuple(cell[:5])) if key else 0
                cells.append(cell._replace(fingerprint=fingerprint))
        own_flow = None
        if flow is not None:
            own_flow = tuple(flow[offsets[i] : offsets[i] + windows.lengths[i]].tolist())
        row = Row(key, key and shown_id(id), window[0], window[1], tuple(cells), own_flow)
        covers = None if cells or key else tuple(column.channel for column in columns)
        found.append(IncomingRow(row, f"Row {i} of {name}", covers))
    return found


def checked_ids(ids: Any, count: int) -> Iterator[Any]:
    """Check that the argument `id` holds an id for each of `count` rows."""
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
    """Tell from the length of a flow which step its first weight belongs to."""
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
    """Refuse a window that starts before the open steps or ends after them."""
    start, stop = samples.start, samples.stop
    first = np.where(start == stop, windows_ending_at(stop)[:, 0], start)
    (outside,) = (
        (first < open_steps.start) | (first >= open_steps.stop) | (stop > open_steps.stop)
    ).nonzero()
    if not len(outside):
        return
    row = outside[0]
    window = f"Row {row} of {name}, from {start[row]:.15g} to {stop[row]:.15g},"
    if first[row] >= open_steps.start:
        raise ValueError(
            f"{window} ends in the future: the stream is at step {open_steps.stop}. "
            "Advance it first."
        )
    raise ValueError(
        f"{window} starts before the lag: the oldest open step is {open_steps.start}. "
        "The lag must cover a sample's window and its delay."
    )
