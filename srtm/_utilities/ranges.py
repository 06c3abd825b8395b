"""Ranges of integers, handled on the host with no loop over them."""

import numpy as np
from jaxtyping import Int, Real


def expand_ranges(
    first: Int[np.ndarray, " ranges"], lengths: Int[np.ndarray, " ranges"]
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
    """Lay ranges end to end: which range each entry is in, and its value."""
    owner = np.arange(len(lengths)).repeat(lengths)
    return owner, np.arange(len(owner)) + (first + lengths - lengths.cumsum())[owner]


def distinct(numbers: Real[np.ndarray, " numbers"]) -> Real[np.ndarray, " distinct"]:
    """Sorted, without repeats. `np.unique` hashes them, which takes many times as long."""
    ordered = np.sort(numbers)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
