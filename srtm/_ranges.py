"""Ranges of integers, handled on the host with no loop over them."""

import numpy as np
from jaxtyping import Int


def spread(
    first: Int[np.ndarray, " ranges"], lengths: Int[np.ndarray, " ranges"]
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
    """Lay ranges end to end: which range each entry is in, and its value."""
    owner = np.arange(len(lengths)).repeat(lengths)
    return owner, np.arange(len(owner)) + (first + lengths - lengths.cumsum())[owner]


def colour_ranges(
    start: Int[np.ndarray, " ranges"], stop: Int[np.ndarray, " ranges"]
) -> Int[np.ndarray, " ranges"]:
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
