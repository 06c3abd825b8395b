"""Where each value of some `Samples` goes on the grid of intervals.

This is structure, not numbers: it runs once for each schedule, on the host, with no
loop over rows.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import AnyArray, on_device
from srtm._checks import require_memory
from srtm._kernels.grid import Grid, Layout, Uneven, grid_for
from srtm._models.plant import reading_row
from srtm._ranges import colour_ranges, spread
from srtm._samples import Windows


class Pieces(NamedTuple):
    """The windows of one column, cut at the edges of intervals and laid end to end."""

    row: Int[AnyArray, " pieces"]
    interval: Int[AnyArray, " pieces"]
    weight: Float[AnyArray, " pieces"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """Index tables for a grid of `N` intervals, with `m` slots and `a` accumulators.

    Values are numbered through the list of `Samples`, row by row, and pieces column by
    column. An empty place holds the number after the last.

    Attributes:
        value: The value measured in each slot.
        row: Its row, numbered through the list.
        channel: Its channel.
        piece: The piece that each slot and accumulator takes in.
        source: The reading that supplies it.
        held: The accumulator that it is added to, or -1.
        pieces: For each `Samples`, the pieces of each column.
        places: For each `Samples`, each row's interval and each value's slot.
        uneven: How the intervals differ in length, if they do.
        sources: Each reading's row of `Dynamics.C`, and its aggregation.
        unit: The length of the longest interval.
        longest: The most steps that a window touches.
    """

    value: Int[AnyArray, "N m"]
    row: Int[AnyArray, "N m"]
    channel: Int[AnyArray, "N m"]
    piece: Int[AnyArray, "N m+a"]
    source: Int[AnyArray, "N m+a"]
    held: Int[AnyArray, "N m+a"]
    pieces: tuple[tuple[Pieces, ...], ...]
    places: tuple[tuple[Int[AnyArray, " rows"], Int[AnyArray, "rows columns"]], ...]
    uneven: Uneven | None
    sources: tuple[tuple[int, str], ...] = field(metadata={"static": True})
    unit: int = field(metadata={"static": True})
    longest: int = field(metadata={"static": True})


@functools.lru_cache(maxsize=8)
def schedule_of(
    layouts: tuple[Layout, ...],
    steps: int,
    l: int,
    ny: int,
    is_continuous: bool,
    dtype: np.dtype,
    may_be_uneven: bool,
) -> Schedule:
    """Plan the slots and accumulators for some windows."""
    grid = grid_for(layouts, steps, l, may_be_uneven)
    sources: dict[tuple[int, str], int] = {}
    pieces, by_value, value_of_piece = [], [], []
    rows_before = values_before = 0
    for windows, channels, aggregations, _ in layouts:
        rows, width = len(windows.start), len(channels)
        last = grid.interval_of(windows.first_step + windows.lengths - 1)
        firsts, source = [], []
        for channel, name in zip(channels, aggregations, strict=True):
            firsts.append(last if name == "last" else grid.interval_of(windows.first_step))
            key = _source(channel, name, ny, grid, is_continuous)
            source.append(sources.setdefault(key, len(sources)))
        pieces.append(
            tuple(
                _cut(windows, first, last, name, grid)
                for first, name in zip(firsts, aggregations, strict=True)
            )
        )
        value_of_piece += [
            values_before + column.row * width + j for j, column in enumerate(pieces[-1])
        ]
        by_row = last, windows.stop, rows_before + np.arange(rows)
        by_column = np.stack(firsts, 1), np.tile(source, rows), np.tile(channels, rows)
        by_value.append([*map(np.ravel, by_column), *(a.repeat(width) for a in by_row)])
        rows_before, values_before = rows_before + rows, values_before + rows * width
    first, source, channel, last, stop, row = map(np.concatenate, zip(*by_value, strict=True))

    slot = _slots(last, stop)
    accumulator = _accumulators(first, last, source)
    N = len(grid.edges) - 1
    m, a = int(slot.max(initial=0)) + 1, int(accumulator.max(initial=-1)) + 1
    require_memory(
        f"A schedule of {N:,} intervals, with {m} values ending together and {a} "
        "overlapping windows,",
        N * (m + a) ** 2 * 8,
        "Use a coarser step, or fewer overlapping windows.",
    )

    def table(width: int, where: tuple, entries: np.ndarray, empty: int) -> np.ndarray:
        filled = np.full((N, width), empty, np.int32)
        filled[where] = entries
        return filled

    value = np.concatenate(value_of_piece)
    interval = np.concatenate([column.interval for p in pieces for column in p])
    ends = interval == last[value]
    lanes = interval, np.where(ends, slot[value], m + accumulator[value])
    held = np.where(interval == first[value], -1, accumulator[value])
    bounds = np.cumsum([len(x.windows.start) * len(x.channels) for x in layouts])[:-1]
    schedule = Schedule(
        value=table(m, (last, slot), np.arange(len(slot)), len(slot)),
        row=table(m, (last, slot), row, rows_before),
        channel=table(m, (last, slot), channel, 0),
        piece=table(m + a, lanes, np.arange(len(value)), len(value)),
        source=table(m + a, lanes, source[value], 0),
        held=table(m + a, lanes, held, -1),
        pieces=tuple(pieces),
        places=tuple(
            (intervals[:: len(x.channels)], slots.reshape(-1, len(x.channels)))
            for x, intervals, slots in zip(
                layouts, np.split(last, bounds), np.split(slot, bounds), strict=True
            )
        ),
        sources=tuple(sources),
        uneven=grid.uneven,
        unit=grid.l,
        longest=max(layout.windows.longest for layout in layouts),
    )
    types = {"f": dtype, "i": np.int32, "b": bool}
    return jax.tree.map(lambda a: on_device(a, types[a.dtype.kind]), schedule)


def _source(
    channel: int, aggregation: str, ny: int, grid: Grid, is_continuous: bool
) -> tuple[int, str]:
    """Only on the model's own grid does a point reading share its interval."""
    row = reading_row(channel, aggregation, ny) if is_continuous else channel
    is_inside = aggregation in ("first", "last") and grid.l > 1 and grid.uneven is None
    return row, aggregation if is_inside else "sum"


def _cut(
    windows: Windows, first: np.ndarray, last: np.ndarray, aggregation: str, grid: Grid
) -> Pieces:
    row, interval = spread(first, last - first + 1)
    start, stop = windows.start[row], windows.stop[row]
    begin, end = grid.edges[interval], grid.edges[interval + 1]
    if aggregation in ("first", "last"):
        weight = (interval == first[row]).astype(float)
    else:
        weight = (np.minimum(stop, end) - np.maximum(start, begin)) / (end - begin)
    if aggregation == "mean":
        weight /= stop - start
    return Pieces(row, interval, weight)


def _slots(last: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Each value's rank in its interval, by (stop, list position, row, channel)."""
    order = np.argsort(stop, kind="stable")
    slot = np.empty_like(order)
    slot[order] = np.arange(len(order)) - np.searchsorted(last[order], last[order])
    return slot


def _accumulators(first: np.ndarray, last: np.ndarray, source: np.ndarray) -> np.ndarray:
    """An accumulator for each value that spans intervals, else -1.

    Sources share none, so that an accumulator keeps one unit of measure.
    """
    accumulator = np.full(len(first), -1)
    for one in np.unique(source):
        (spanning,) = np.nonzero((source == one) & (first < last))
        colour = colour_ranges(first[spanning], last[spanning])
        accumulator[spanning] = colour + accumulator.max() + 1
    return accumulator
