"""Ranges of integers, handled on the host with no loop over them."""

import numpy as np
from jaxtyping import Int


def spread(
    first: Int[np.ndarray, " ranges"], lengths: Int[np.ndarray, " ranges"]
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
    """Lay ranges end to end: which range each entry is in, and its value."""
    owner = np.arange(len(lengths)).repeat(lengths)
    return owner, np.arange(len(owner)) + (first + lengths - lengths.cumsum())[owner]
