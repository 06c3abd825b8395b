"""Maximises the log-likelihood from starts that may be far off.

BFGS ascends within a trust region. Where it stops, the Hessian is measured. That tells whether this
is a maximum, restarts the search if it is not, and gives the standard errors if it is.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srtm._workflows.fitting.ascent import (
    LARGE_CHANGE,
    NEGLIGIBLE,
    TRUST_RADIUS,
    Ascent,
    definite,
    line_search,
)
from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.surface import Curvature, Matrix, Point, Surface

_ROUND = 40  # Steps, besides one for each parameter, after which the Hessian is measured anyway.
_FEW = 12  # Parameters. Measuring the Hessian takes a gradient for each.
_MEMORY = 30  # With more than `_FEW` parameters, BFGS keeps only so many of its latest steps.
_LONG_STREAK = 3  # Steps. Extrapolating sooner can overshoot into another maximum's basin.
_SCATTER = np.log(100)  # Further starts lie within this many units of the first.
_RIVAL = 10.0  # Another maximum is reported if it is within this much of the best.


class Outcome(NamedTuple):
    """Where a search ended. It has no `curvature` unless it finished in time."""

    point: Point
    curvature: Curvature | None

    def measured(self, surface: Surface) -> Curvature:
        """The curvature there in any case."""
        return self.curvature or surface.curvature(self.point.z, np.ones_like(self.point.z))


def starting_points(surface: Surface, count: int) -> list[Point]:
    """The given start, and `count - 1` valid ones spread evenly around it."""
    origin = surface.coordinates.origin
    starts = [surface.point(origin)]
    if count == 1:
        return starts
    from scipy.stats.qmc import LatinHypercube  # Slow to import.

    # SciPy 1.14 knows this argument only as `seed`.
    design = LatinHypercube(len(origin), seed=0).random(count - 1)  # pyright: ignore[reportCallIssue]
    for offset in _SCATTER * (2 * design - 1):
        nearer = (surface.point(origin + offset / 2**k) for k in range(10))
        starts.append(next((p for p in nearer if p.value > -np.inf), starts[0]))
    return starts


def maximise(
    surface: Surface,
    point: Point,
    max_iterations: int,
    is_unbounded: Callable[[Vector], bool],
    information: Matrix | None = None,
) -> Outcome:
    """The local maximum that is reached from `point`, whose `information` may be known.

    After a long rise, `is_unbounded` may stop the search at those parameters.
    """
    ascent = _Search(surface, point, information)
    while max_iterations > 0:
        start = ascent.point
        for _ in range(min(_ROUND + len(start.z), max_iterations)):
            max_iterations -= 1
            if not ascent.advance():
                break
            if ascent.extrapolate() and is_unbounded(surface.parameters(ascent.point.z)):
                return Outcome(ascent.point, None)
        curvature = surface.curvature(ascent.point.z, np.diag(ascent.information))
        end, ascent = ascent.point, _Search(surface, ascent.point, curvature.information)
        is_stationary = ascent.promise(ascent.step()) < NEGLIGIBLE / 100
        if is_stationary or end.value - start.value < NEGLIGIBLE:
            # A gradient vanishes on a plateau too, as where a variance is too small to matter.
            axes = np.diag(curvature.scales)[(curvature.scales == 1) | (not is_stationary)]
            best = end
            for axis in np.concatenate([axes, -axes]):
                best = line_search(surface, best, axis)
            if best.value == end.value:
                return Outcome(end, curvature)
            ascent = _Search(surface, best)
    return Outcome(ascent.point, None)


class _Search(Ascent):
    """The ascent of one problem, from a Hessian that is measured or else guessed."""

    def __init__(self, surface: Surface, point: Point, measured: Matrix | None = None) -> None:
        gradient = surface(point.z)[1]
        # Far from its best value, the logarithm of a variance has about this curvature.
        guess = np.diag(np.maximum(abs(gradient), 1))
        super().__init__(
            surface, point, gradient, guess if measured is None else definite(measured)
        )
        self._is_guessed, self._streak = measured is None, np.zeros_like(point.z)
        self._secants = deque(maxlen=_MEMORY) if measured is None and len(guess) > _FEW else None

    def advance(self) -> bool:
        """Take one step, unless none can gain."""
        while self.promise(step := self.step()) > self.least_gain():
            value, gradient = self.surface(self.point.z + step)
            gain = value - self.point.value
            if not gain > 0 and self._is_guessed and len(step) <= _FEW:
                self._measure()
                continue
            self.resize(step, gain)
            if gain > 0:
                self._accept(step, Point(self.point.z + step, value), gradient)
                return True
            if value > -np.inf and len(step) > _FEW:  # A step that fails shows the curvature too.
                self.update(step, self.gradient - gradient)
        return False

    def update(self, step: Vector, change: Vector) -> None:
        if self._secants is None or not step @ change > 0:
            super().update(step, change)
        else:
            self._secants.append((step, change))
            self.rebuild(self._secants)

    def extrapolate(self) -> bool:
        """Repeat the steps of a long rise for as long as they gain much."""
        step = TRUST_RADIUS * np.sign(self._streak) * (abs(self._streak) >= _LONG_STREAK)
        start = self.point
        while step.any():
            ahead = self.surface.point(self.surface.within_reach(self.point.z + step))
            if not ahead.value > self.point.value + LARGE_CHANGE:
                self._streak = 0 * step
                break
            self.point = ahead
        if self.point is not start:
            self.__init__(self.surface, self.point)
        return self.point is not start

    def _measure(self) -> None:
        """Replace a poor guess, which BFGS would take longer to mend.

        A part of it stays, so that steps do not run along the ridges far from the maximum.
        """
        measured = self.surface.curvature(self.point.z, np.diag(self.information)).information
        self.information, self._is_guessed = definite(measured) + self.information / 3, False

    def _accept(self, step: Vector, point: Point, gradient: Vector) -> None:
        z, before = self.point.z, self.gradient
        self.point, self.gradient = point, gradient
        direction = np.sign(step) * (abs(step) > TRUST_RADIUS / 4)
        self._streak = np.where(direction * self._streak > 0, self._streak + direction, direction)
        ratio = step @ (before - gradient) / (step @ self.information @ step)
        if self._is_guessed and ratio > 0:  # The first step shows the scale (Shanno and Phua).
            self.information = self.information * max(ratio, 0.1)
        self._is_guessed = False
        self.update(step, before - gradient)
        self.approach_bounds(z, before)
        if self.point.value > point.value:  # The curvature at a bound is not that of those steps.
            self._secants = None


def find_rival(surface: Surface, outcomes: list[Outcome]) -> Point | None:
    """The highest other maximum that is nearly as good as the first, with a dip between them."""
    best = outcomes[0].point
    for other in (point for point, curvature in outcomes[1:] if curvature):
        if other.value < best.value - _RIVAL:
            break
        between = np.linspace(best.z, other.z, 9)[1:-1]
        if any(surface.point(z).value < other.value - 0.01 for z in between):
            return other
    return None
