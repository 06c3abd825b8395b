"""The right answers, by dense Gaussian conditioning in NumPy. It shares no code with srtm.

The reactor forgets within a few intervals. So a window of a long record gives the estimates of any
steps that lie well inside it, and three windows check a record's start, middle and end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

WINDOW, COMPARED = 56, 8  # Intervals.


class Reactor(NamedTuple):
    """The model's matrices. Its prior mean is zero, and its one input is always 1."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n 1"]
    C: Float[np.ndarray, "m n"]
    Q: Float[np.ndarray, "n n"]
    R: Float[np.ndarray, "m m"]
    P0: Float[np.ndarray, "n n"]


class Stretch(NamedTuple):
    """The estimates of some steps."""

    steps: slice
    mean: Float[np.ndarray, "T n"]
    cov: Float[np.ndarray, "T n n"]


class Reference:
    """The estimates of a reactor from means over `l` steps."""

    def __init__(self, reactor: Reactor, l: int) -> None:
        (A, B, C, Q, R, P0), T, n = reactor, WINDOW * l, len(reactor.A)
        # Each state is its prior mean plus `factor` times the standard noises of all steps.
        mean, factor = np.zeros((T + 1, n)), np.zeros((T + 1, n, (T + 1) * n))
        factor[0, :, :n] = np.linalg.cholesky(P0)
        for t in range(1, T + 1):
            mean[t], factor[t] = A @ mean[t - 1] + B[:, 0], A @ factor[t - 1]
            factor[t, :, t * n : (t + 1) * n] = np.linalg.cholesky(Q)
        self.l, self.mean, self.cov = l, mean[1:], factor[1:] @ factor[1:].mT
        self.predicted = self.mean.reshape(WINDOW, l, n).mean(1) @ C.T
        reads = (C @ factor[1:].reshape(WINDOW, l, n, -1).mean(1)).reshape(WINDOW * len(C), -1)
        noise = np.kron(np.eye(WINDOW), R)
        self.whitener = np.linalg.inv(np.linalg.cholesky(reads @ reads.T + noise))
        self.gains = factor[1:] @ (self.whitener @ reads).T

    def stretches(self, y: Float[np.ndarray, "N m"], is_filtered: bool) -> Iterator[Stretch]:
        """The estimates at the start, in the middle and at the end of a record."""
        length = min(len(y), WINDOW)
        for share in (0, 0.5, 1):
            start, first = int(share * (len(y) - length)), int(share * max(length - COMPARED, 0))
            own = slice(first * self.l, min(first + COMPARED, length) * self.l)
            found = self._window(y[start : start + length], own, is_filtered)
            yield Stretch(slice(start * self.l + own.start, start * self.l + own.stop), *found)

    def _window(
        self, y: Float[np.ndarray, "N m"], steps: slice, is_filtered: bool
    ) -> tuple[Float[np.ndarray, "T n"], Float[np.ndarray, "T n n"]]:
        # The whitener is triangular, so its first rows serve the first values alone.
        errors = self.whitener[: y.size, : y.size] @ (y - self.predicted[: len(y)]).ravel()
        gains = self.gains[steps, :, : y.size]
        if is_filtered:
            intervals = np.arange(steps.start, steps.stop) // self.l
            gains = gains * (np.arange(y.size) // y.shape[1] <= intervals[:, None, None])
        return self.mean[steps] + gains @ errors, self.cov[steps] - gains @ gains.mT
