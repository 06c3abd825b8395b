"""Unbounded coordinates in which one unit is about a factor of e."""

import numpy as np

from srtm._fitting.parameters import Vector

_REACH = 80.0  # The search stays within a factor of 1e35 of the start.
_NUDGE = 1e-3  # How far inside its range a start on a bound is moved.


def sizes_of(start: Vector) -> Vector:
    """The magnitude that each starting value suggests."""
    return np.where(start == 0, 1.0, np.abs(start))


def inside(x: Vector, sizes: Vector, low: Vector, high: Vector) -> Vector:
    """`x`, with each entry that is on or past a bound moved just inside it."""

    def nudge(bound: Vector) -> Vector:
        return _NUDGE * np.minimum(high - low, np.where(bound == 0, sizes, sizes_of(bound)))

    with np.errstate(invalid="ignore"):  # Only in the branches not selected.
        return np.select([x <= low, x >= high], [low + nudge(low), high - nudge(high)], x)


class Coordinates:
    """Maps coordinates `z` to parameters `x` that lie strictly within their bounds.

    The map is a logistic between two bounds and an exponential beyond one. With no
    bound it is a `sinh`, which crosses zero but is exponential beyond `sizes`. So a start
    that is wrong by orders of magnitude is only a few units away, whatever its units.

    Attributes:
        origin: The coordinates of the start.
        floor: The lowest coordinates worth searching.
        ceiling: The highest.
    """

    def __init__(self, start: Vector, sizes: Vector, low: Vector, high: Vector) -> None:
        self.low, self.high = low, high
        self._start, self._sizes = start, sizes
        self._is_free = np.isinf(low) & np.isinf(high)
        # Reciprocals of the room on each side, so that a missing bound is a zero.
        self._below, self._above = 1 / (start - low), 1 / (high - start)
        self.origin = np.where(self._is_free, np.arcsinh(start / sizes), 0)
        self.floor, self.ceiling = self.origin - _REACH, self.origin + _REACH

    def parameters(self, z: Vector) -> Vector:
        below, above, growth = self._below, self._above, np.exp(z)
        with np.errstate(invalid="ignore", divide="ignore"):
            moves = [np.expm1(z), growth * (1 + above / below), -(1 + below / above)]
            moves = np.array(moves) / (below + growth * above)
            # Measured from the nearest of these, which keeps small distances exact.
            candidates = np.array([self._start, self.low, self.high]) + moves
        bounded = np.choose(np.argmin(np.abs(moves), axis=0), candidates)
        return np.where(self._is_free, self._sizes * np.sinh(z), bounded)

    def slopes(self, z: Vector) -> Vector:
        """The derivative of each parameter in its own coordinate."""
        below, above, growth = self._below, self._above, np.exp(z)
        with np.errstate(invalid="ignore", divide="ignore"):
            crowding = below + growth * above
            bounded = growth / crowding * ((below + above) / crowding)
        return np.where(self._is_free, self._sizes * np.cosh(z), bounded)
