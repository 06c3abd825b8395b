"""Where to cut a record of `Samples` into intervals.

The recursion costs the same for an interval of any length, so the fewer the better. Inside
one, every window must count all steps alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from srtm._arrays import AnyArray
from srtm._samples import Windows

_LONGEST_UNEVEN = 32  # Each length has its own matrices for every step.
_SHORTEST_MEAN_LENGTH = 3  # Below this, intervals of one step are faster.


class Layout(NamedTuple):
    """The structure of one `Samples`: a channel and an aggregation for each column."""

    windows: Windows
    channels: tuple[int, ...]
    aggregations: tuple[str, ...]
    has_flow: bool


class Uneven(NamedTuple):
    """Intervals of `K` different lengths, each led up to `l` steps by idle ones.

    Attributes:
        active: For each length, which of the `l` steps are real.
        kind: Which length each interval has.
        step: Each interval's steps in the record, with the steps before it where idle.
        interval: The interval of each step of the record.
        position: Its position among that interval's `l`.
    """

    active: Bool[AnyArray, "K l"]
    kind: Int[AnyArray, " N"]
    step: Int[AnyArray, "N l"]
    interval: Int[AnyArray, " T"]
    position: Int[AnyArray, " T"]


class Grid(NamedTuple):
    """Interval `k` holds the steps `edges[k] <= t < edges[k + 1]`, at most `l` of them."""

    edges: Int[np.ndarray, " N+1"]
    l: int
    uneven: Uneven | None = None

    def interval_of(self, steps: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        return np.searchsorted(self.edges, steps, side="right") - 1


def grid_for(layouts: tuple[Layout, ...], steps: int, l: int, may_be_uneven: bool) -> Grid:
    """The model's own intervals if the windows fit them, else cuts at the windows' edges."""
    if not any(x.has_flow or "weights" in x.aggregations for x in layouts):
        if l > 1 and not any((x.windows.start % l + x.windows.stop % l).any() for x in layouts):
            return Grid(np.arange(0, steps + l, l), l)
        if may_be_uneven:
            edges = np.unique(np.concatenate([[0, steps], *map(_cuts, layouts)]))
            if steps >= _SHORTEST_MEAN_LENGTH * (len(edges) - 1):
                return _uneven_grid(edges)
    return Grid(np.arange(steps + 1), 1)


def _cuts(layout: Layout) -> Int[np.ndarray, " cuts"]:
    """A step that counts in part, or is read alone, gets an interval of its own."""
    start, stop = layout.windows.start, layout.windows.stop
    cuts = [np.floor(start), np.ceil(start), np.floor(stop), np.ceil(stop)]
    if "first" in layout.aggregations:
        cuts.append(np.floor(start) + 1)
    if "last" in layout.aggregations:
        cuts.append(np.ceil(stop) - 1)
    return np.concatenate(cuts).astype(int)


def _uneven_grid(edges: Int[np.ndarray, " cuts"]) -> Grid:
    steps, lengths = edges[-1], np.diff(edges)
    # Splitting the long stretches keeps the idle steps from outnumbering the real ones.
    l = int(min(lengths.max(), 2 * steps // len(lengths), _LONGEST_UNEVEN))
    since_cut = np.arange(steps) - edges[:-1].repeat(lengths)
    edges = np.append(np.flatnonzero(since_cut % l == 0), steps)

    lengths = np.diff(edges)
    distinct, kind = np.unique(lengths, return_inverse=True)
    interval = np.arange(len(lengths)).repeat(lengths)
    uneven = Uneven(
        active=np.arange(l)[None] >= l - distinct[:, None],
        kind=kind,
        step=np.maximum(edges[1:, None] - l + np.arange(l)[None], 0),
        interval=interval,
        position=np.arange(steps) - edges[1:][interval] + l,
    )
    return Grid(edges, l, uneven)
