"""Unbounded coordinates in which one unit is about a factor of e."""

import numpy as np

from srtm._fitting.parameters import Vector

_REACH = 35.0  # The search stays within a factor of 1e15 of the start.
_NUDGE = 1e-3  # How far inside its range a start on a bound is moved.


class Coordinates:
    """Maps coordinates `z` to parameters `x` that lie strictly within their bounds.

    The map is a logistic between two bounds and an exponential beyond one. With no
    bound it is a `sinh`, which crosses zero but is exponential far from it. So a start
    that is wrong by orders of magnitude is only a few units away, whatever its units.

    Attributes:
        origin: The coordinates of the start.
        floor: The lowest coordinates worth searching.
        ceiling: The highest.
    """

    def __init__(self, start: Vector, low: Vector, high: Vector) -> None:
        self.low, self.high = low, high
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        self._kinds = [has_low & has_high, has_low, has_high]
        self._unit = np.where(start == 0, 1.0, np.abs(start))

        nudge = _NUDGE * np.minimum(high - low, self._unit)
        above = np.log(np.where(start > low, start - low, nudge))
        below = np.log(np.where(start < high, high - start, nudge))
        with np.errstate(invalid="ignore"):  # Only in the branches not selected.
            self.origin = np.select(
                self._kinds, [above - below, above, -below], np.arcsinh(start / self._unit)
            )
        self.floor, self.ceiling = self.origin - _REACH, self.origin + _REACH

    def parameters(self, z: Vector) -> Vector:
        low, high = self.low, self.high
        with np.errstate(invalid="ignore", over="ignore"):
            # Measured from the nearer bound, which keeps small distances exact.
            inset = (high - low) / (1 + np.exp(np.abs(z)))
            between = np.where(z < 0, low + inset, high - inset)
            choices = [between, low + np.exp(z), high - np.exp(-z)]
            return np.select(self._kinds, choices, self._unit * np.sinh(z))

    def slopes(self, z: Vector) -> Vector:
        """The derivative of each parameter in its own coordinate."""
        with np.errstate(invalid="ignore", over="ignore"):
            between = (self.high - self.low) / (2 + 2 * np.cosh(z))
            choices = [between, np.exp(z), np.exp(-z)]
            return np.select(self._kinds, choices, self._unit * np.cosh(z))
