"""Where to cut a record into intervals, and which row of each interval carries which value.

This is structure, not numbers: it runs on the host, with no loop over rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._checks import require_memory
from srtm._utilities.ranges import distinct, expand_ranges

_LONGEST_UNEVEN = 32  # Each kind of interval has its own matrices for every step.
_SHORTEST_MEAN_LENGTH = 3  # Below this, intervals of one step are faster.
# Where values end inside intervals:
_MOST_VALUES = 40
_SHORTEST_DENSE, _LONGEST_DENSE = 4, 24
_SURELY_STEADY = 8  # Steps, for a model whose growth is unknown.
_FEWEST_DENSE = 4  # Intervals.
DEEP = 12  # Windows that are open at once.


def even_edges(steps: int, l: int) -> Int[np.ndarray, " edges"]:
    """Intervals of `l` steps. The last may run past the record."""
    return np.arange(0, steps + l, l)


def edges_at(
    cuts: Int[np.ndarray, " cuts"], longest: int = _LONGEST_UNEVEN
) -> Int[np.ndarray, " edges"]:
    """Intervals that end at each of some sorted steps, from the first to the last.

    The recursion costs the same for an interval of any length, so the fewer the better.
    """
    lengths = cuts[1:] - cuts[:-1]
    mean_length = int(cuts[-1] - cuts[0]) // len(lengths)
    if mean_length < _SHORTEST_MEAN_LENGTH:
        return np.arange(cuts[0], cuts[-1] + 1)
    # All intervals cost as much as the longest, so a long one is split into equal parts.
    longest = min(2 * mean_length, longest)
    if lengths.max() <= longest:
        return cuts
    parts = -(-lengths // longest)
    segment, part = expand_ranges(np.ones_like(parts), parts)
    return np.append(cuts[0], cuts[segment] + lengths[segment] * part // parts[segment])


def longer_edges(
    edges: Int[np.ndarray, " edges"],
    first: Int[np.ndarray, " values"],
    stop: Int[np.ndarray, " values"],
    steps: int,
    shares_kinds: bool,
    steady_for: int | None,
) -> Int[np.ndarray, " longer"]:
    """Intervals that take values inside them, if those are quicker than the `edges` given.

    With `w` windows open, intervals of about `w` steps cost `O(w²)` time and `O(w)` memory a
    step. With few, the gain is from the work that intervals of a kind share.
    """
    per_step, open_windows = len(stop) / steps, (stop - first - 1).sum() / steps
    if open_windows >= DEEP:
        length = min(round(open_windows / per_step / 2), steady_for or steps, steps)
        return even_edges(steps, length) if length * (len(edges) - 1) >= 2 * steps else edges
    longest = min(
        int(_MOST_VALUES / max(per_step, 1)), _LONGEST_DENSE, steady_for or _SURELY_STEADY
    )
    is_dense = len(edges) > steps >= _FEWEST_DENSE * longest
    if not (shares_kinds and is_dense) or longest < _SHORTEST_DENSE:
        return edges
    cuts = distinct(np.concatenate([[0], stop[stop - first > 1], [steps]]))
    if len(cuts) == 2 or steps // (len(cuts) - 1) < _SHORTEST_DENSE:
        return even_edges(steps, min(longest, 16))
    edges = edges_at(cuts, longest)
    # An even grid may run past the record, and is the quicker.
    lengths = np.diff(edges)
    is_even = (lengths[:-1] == lengths[0]).all() and lengths[-1] <= lengths[0]
    return even_edges(steps, int(lengths[0])) if is_even else edges


def nested_edges(
    edges: Int[np.ndarray, " edges"], steps: int, l: int
) -> Int[np.ndarray, " nested"]:
    """Intervals about as long, which are runs or parts of those of `l` steps."""
    longest = int(np.diff(edges).max())
    if l == 1:
        return edges
    if longest >= l:
        return even_edges(steps, longest // l * l)
    return edges_at(np.minimum(even_edges(steps, l), steps), longest)


class RowAssignment(NamedTuple):
    """The rows of each interval: `m` measurement rows for the values that end in it, and then
    accumulator rows for the unfinished sums of those that go on.

    Attributes:
        value: The value that each row carries, or -1.
        held: The accumulator of the interval before that the row adds to, or -1.
    """

    value: Int[np.ndarray, "N rows"]
    held: Int[np.ndarray, "N rows"]
    m: int


def table_bytes(steps: int, rows: int) -> int:
    """The least that the host needs to make a plan's tables."""
    return steps * (16 + 24 * rows)


def assign_rows(
    edges: Int[np.ndarray, " edges"],
    first: Int[np.ndarray, " values"],
    stop: Float[np.ndarray, " values"] | Int[np.ndarray, " values"],
    group: Int[np.ndarray, " values"] | int = 0,
    fewest: tuple[int, int] = (1, 0),
) -> RowAssignment:
    """Place values that span `first <= t < stop`. They may reach beyond both ends of the grid.

    Measurement rows go in order of `stop`, and otherwise rows go in the order of the values.
    Groups share no accumulator, so that each keeps one unit of measure. There are at least the
    `fewest` rows of either kind. Windows that overlap too deeply for the work to fit are refused.
    """
    N = len(edges) - 1
    # Counted from 1 here: row 0 stands for all that came before the grid.
    opens, closes = edges.searchsorted(first, side="right"), edges.searchsorted(stop)
    _require_room(edges, np.sort(opens), np.sort(closes))
    value, interval = expand_ranges(opens, np.maximum(np.minimum(closes, N) - opens + 1, 0))
    ends = interval == closes[value]
    bank = ~ends * (1 + (group if isinstance(group, int) else group[value]))
    cell = bank * (N + 1) + interval
    order = np.lexsort((ends * stop[value], cell))
    cell, rank = cell[order], np.empty_like(order)
    rank[order] = np.arange(len(order)) - cell.searchsorted(cell)

    widths = np.zeros(bank.max(initial=0) + 1, int)
    widths[0] = fewest[0]
    np.maximum.at(widths, bank, rank + 1)
    row, m = rank + (widths.cumsum() - widths)[bank], int(widths[0])
    tables = np.full((2, N + 1, max(widths.sum(), m + fewest[1])), -1, np.int32)
    tables[0, interval, row] = value
    (goes_on,) = (interval > opens[value]).nonzero()
    tables[1, interval[goes_on], row[goes_on]] = row[goes_on - 1] - m
    return RowAssignment(tables[0, 1:], tables[1, 1:], m)


def _require_room(
    edges: Int[np.ndarray, " edges"],
    opens: Int[np.ndarray, " values"],
    closes: Int[np.ndarray, " values"],
) -> None:
    N, longest = len(edges) - 1, int((edges[1:] - edges[:-1]).max())
    # Each interval has as many rows as the busiest, and some window opens in that one.
    width = int((np.arange(1, len(opens) + 1) - closes.searchsorted(opens)).max(initial=1))
    require_memory(
        f"A schedule of {N:,} intervals, with up to {width:,} values overlapping,",
        max(table_bytes(N * longest, width), N * width**2 * 8),
        "Use a coarser step, or fewer overlapping windows.",
    )
