"""The stretches of fast steps that slow values cover."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from srtm._ranges import spread


@dataclass(frozen=True, eq=False)
class Windows:
    """Window `k` covers `start[k] <= t < stop[k]`; a fractional edge counts in part."""

    start: Float[np.ndarray, " slow"]
    stop: Float[np.ndarray, " slow"]

    @property
    def widths(self) -> Float[np.ndarray, " slow"]:
        return self.stop - self.start

    def read_by(self, conversion: str) -> Self:
        """The part of each window that a conversion reads."""
        if conversion == "first":
            return type(self)(np.floor(self.start), np.floor(self.start) + 1)
        if conversion == "last":
            return type(self)(np.ceil(self.stop) - 1, np.ceil(self.stop))
        return self

    def totals(
        self, columns: Float[np.ndarray, "fast columns"]
    ) -> Float[np.ndarray, "slow columns"]:
        """Sum each column over each window."""
        first = np.floor(self.start).astype(int)
        counts = np.ceil(self.stop).astype(int) - first
        window, steps = spread(first, counts)
        shares = np.minimum(steps + 1, self.stop[window])
        shares -= np.maximum(steps, self.start[window])
        # Differences of one running sum would lose digits on a long series.
        return np.add.reduceat(shares[:, None] * columns[steps], np.cumsum(counts) - counts)
