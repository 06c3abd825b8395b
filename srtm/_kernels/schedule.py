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
from srtm._models.plant import reading_row
from srtm._samples import Windows


class Layout(NamedTuple):
    """The structure of one `Samples`: a channel and an aggregation for each column."""

    windows: Windows
    channels: tuple[int, ...]
    aggregations: tuple[str, ...]
    has_flow: bool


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
        sources: Each reading's row of `Dynamics.C`, and its aggregation.
        unit: The length of an interval: the model's `l`, or 1.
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
    sources: tuple[tuple[int, str], ...] = field(metadata={"static": True})
    unit: int = field(metadata={"static": True})
    longest: int = field(metadata={"static": True})


@functools.lru_cache(maxsize=8)
def schedule_of(
    layouts: tuple[Layout, ...], steps: int, l: int, ny: int, is_continuous: bool, dtype: np.dtype
) -> Schedule:
    """Plan the slots and accumulators for some windows."""
    unit = l if all(_fits_intervals(layout, l) for layout in layouts) else 1
    sources: dict[tuple[int, str], int] = {}
    pieces, by_value, value_of_piece = [], [], []
    rows_before = values_before = 0
    for windows, channels, aggregations, _ in layouts:
        rows, width = len(windows.start), len(channels)
        last = (windows.first_step + windows.lengths - 1) // unit
        firsts, source = [], []
        for channel, name in zip(channels, aggregations, strict=True):
            firsts.append(last if name == "last" else windows.first_step // unit)
            key = _source(channel, name, ny, unit, is_continuous)
            source.append(sources.setdefault(key, len(sources)))
        pieces.append(
            tuple(
                _cut(windows, first, last, name, unit)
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
    N = -(-steps // unit)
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
        unit=unit,
        longest=max(layout.windows.longest for layout in layouts),
    )
    return jax.tree.map(
        lambda a: on_device(a, dtype if a.dtype.kind == "f" else np.int32), schedule
    )


def _fits_intervals(layout: Layout, l: int) -> bool:
    """Whether every window is whole intervals, whose steps all count alike."""
    if layout.has_flow or "weights" in layout.aggregations:
        return False
    return not (layout.windows.start % l).any() and not (layout.windows.stop % l).any()


def _source(
    channel: int, aggregation: str, ny: int, unit: int, is_continuous: bool
) -> tuple[int, str]:
    row = reading_row(channel, aggregation, ny) if is_continuous else channel
    return row, aggregation if unit > 1 and aggregation in ("first", "last") else "sum"


def _cut(
    windows: Windows, first: np.ndarray, last: np.ndarray, aggregation: str, unit: int
) -> Pieces:
    counts = last - first + 1
    row = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    interval = first[row] + position
    start, stop = windows.start[row] / unit, windows.stop[row] / unit
    if aggregation in ("first", "last"):
        weight = (position == 0).astype(float)
    else:
        weight = np.minimum(stop, interval + 1) - np.maximum(start, interval)
    if aggregation == "mean":
        weight /= (stop - start) * unit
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


def colour_ranges(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Give overlapping ranges different colours, as few as the deepest overlap needs."""
    order, count = np.argsort(start, kind="stable"), len(start)
    by_stop = np.argsort(stop[order], kind="stable")
    ended = np.searchsorted(stop[order][by_stop], start[order], side="right")
    depth = (np.arange(1, count + 1) - ended).max(initial=0)
    # When range i starts, the range that is (i - depth)th to stop has freed its colour.
    donor = np.concatenate([np.arange(depth), by_stop[: count - depth]])
    while (donor >= depth).any():
        donor = donor[donor]
    colour = np.empty(count, int)
    colour[order] = donor
    return colour
