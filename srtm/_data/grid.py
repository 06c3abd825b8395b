"""Where to cut a record into intervals, and which row of each interval carries which value.

This is structure, not numbers: it runs on the host, with no loop over rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._checks import require_memory
from srtm._utilities.ranges import distinct, expand_ranges

_LONGEST_UNEVEN = 32  # Each kind of interval has its own matrices for every step.
_SHORTEST_MEAN_LENGTH = 3
_WORTH_A_CALL = 16  # Values, or steps: with fewer, a call of BLAS costs more than its arithmetic.
_FEW_VALUES = 6
_STEPS_FOR_AN_INTERVAL = 6  # Condensing so many costs as much as a step of the recursion.
_STEPS_IF_UNKNOWN = 8  # Steps, for a model whose growth is unknown.
_FEWEST_JOINED = 3  # Fewer intervals than this are not worth joining.
_FEWEST_INTERVALS = 4
_LONGEST_PERIOD = 4  # Steps with many values each are joined into periods of at most so many.


class Dynamics(NamedTuple):
    """What the length of an interval depends on, besides the data.

    Attributes:
        states: Their number, or `None` if each step costs as much in an interval of any length.
        pole_limit: The most steps over which the poles of `A` let the state grow without
            costing many digits, if that is known.
        variance_limit: The most over which no variance grows by two digits. This stricter limit
            holds for intervals that are joined only to save the overhead of calls.
        shortest: The mean length below which intervals of one step are faster.
        may_converge: Whether there are many channels, and which of them are missing changes so
            seldom that the covariances can reach a steady state.
    """

    states: int | None = None
    pole_limit: int | None = None
    variance_limit: int = _STEPS_IF_UNKNOWN
    shortest: float = _SHORTEST_MEAN_LENGTH
    may_converge: bool = False


def intervals_to_join(
    dynamics: Dynamics,
    steps: int,
    length: float,
    values_per_step: float,
    open_windows: float,
    *,
    are_alike: bool,
) -> int:
    """How many intervals of some length to make into one, with their values inside it.

    An interval with `m` values, of a slow state with `s` entries, costs about `(s + m)³` and the
    overhead of its calls. For each value that is least at `m = s / 2`, or where it outweighs the
    overhead. But condensing costs `n (s + m)²` for each step, which calls for fewer values. If the
    intervals `are_alike` only one is condensed, and the best `m` grows as the root of the record.
    """
    values, longest = open_windows / 2, open_windows
    if (n := dynamics.states) is not None:
        root = (steps * values_per_step) ** 0.5 // 8 * 8  # Nearby lengths must share a program.
        if are_alike:
            values = max(values, _WORTH_A_CALL, min(root, _WORTH_A_CALL + n // 2))
        else:
            values = max(values, _FEW_VALUES, n / 6)
        longest = max(longest, min(max(_WORTH_A_CALL, n), dynamics.variance_limit))
    pole_limit = dynamics.pole_limit or max(_STEPS_IF_UNKNOWN, open_windows)
    best = min(values / max(values_per_step, 1e-9), longest, pole_limit, steps / _FEWEST_INTERVALS)
    count = int(best / length + 1e-9)
    return count if count >= _FEWEST_JOINED else 1


def even_edges(steps: int, l: int) -> Int[np.ndarray, " edges"]:
    """Intervals of `l` steps. The last may run past the record."""
    return np.arange(0, steps + l, l)


def edges_at(
    cuts: Int[np.ndarray, " cuts"],
    longest: int = _LONGEST_UNEVEN,
    shortest: float = _SHORTEST_MEAN_LENGTH,
) -> Int[np.ndarray, " edges"]:
    """Intervals that end at each of some sorted steps, from the first to the last.

    The recursion costs the same for an interval of any length, so the fewer the better.
    """
    lengths = cuts[1:] - cuts[:-1]
    mean_length = int(cuts[-1] - cuts[0]) / len(lengths)
    if mean_length < shortest:
        return np.arange(cuts[0], cuts[-1] + 1)
    # All intervals cost as much as the longest, so a long one is split into equal parts.
    longest = min(2 * int(mean_length), longest)
    if lengths.max() <= longest:
        return cuts
    (sizes, counts), limits = np.unique(lengths, return_counts=True), np.arange(1, longest + 1)
    costs = counts @ -(-sizes[:, None] // limits) * (limits + _STEPS_FOR_AN_INTERVAL)
    parts = -(-lengths // limits[costs.argmin()])
    segment, part = expand_ranges(np.ones_like(parts), parts)
    return np.append(cuts[0], cuts[segment] + lengths[segment] * part // parts[segment])


def longer_edges(
    edges: Int[np.ndarray, " edges"],
    first: Int[np.ndarray, " values"],
    stop: Int[np.ndarray, " values"],
    steps: int,
    dynamics: Dynamics,
    are_alike: bool,
) -> Int[np.ndarray, " longer"]:
    """The `edges` given, or those of the longer intervals that `intervals_to_join` calls for.

    Steps with many values each are joined only up to the ends of short windows, as months are into
    quarters. The intervals are then of one kind, and so can reach a steady state.
    """
    mean_length, open_windows = edges[-1] / (len(edges) - 1), (stop - first - 1).sum() / steps
    rate = len(stop) / steps
    count = intervals_to_join(dynamics, steps, mean_length, rate, open_windows, are_alike=are_alike)
    is_window = stop - first > 1
    has_few_values = rate <= (dynamics.states or 0) + open_windows
    if count == 1 and are_alike and dynamics.may_converge and has_few_values:
        period = round(steps / max(len(distinct(stop[is_window])), 1))
        longest = min(dynamics.variance_limit, _LONGEST_PERIOD)
        if mean_length == 1 and _FEWEST_JOINED <= period <= longest:
            count = period
    if count == 1:
        return edges
    length = int(count * mean_length)
    if not is_window.any() or open_windows > length:
        return even_edges(steps, length)
    # Intervals that end with windows need fewer accumulators, and are of fewer kinds. If no value
    # ends inside another's window, they can also hold equally many values.
    is_inside = np.sort(first).searchsorted(stop) > np.sort(stop).searchsorted(stop, side="right")
    cuts = distinct(np.append(stop[is_window] if is_inside.any() else stop, [0, steps]))
    cuts = distinct(np.append(cuts[:: max(round(length * (len(cuts) - 1) / steps), 1)], steps))
    longer = edges_at(cuts, min(2 * length, max(dynamics.pole_limit or 0, length)))
    # An even grid may run past the record, and is the quicker.
    lengths = np.diff(longer)
    is_even = (lengths[:-1] == lengths[0]).all() and lengths[-1] <= lengths[0]
    return even_edges(steps, int(lengths[0])) if is_even else longer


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
