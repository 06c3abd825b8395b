"""Maximises the log-likelihood from starts that may be far off.

BFGS ascends within a trust region. Where it stops, the Hessian is measured. That tells whether this
is a maximum, restarts the search if it is not, and gives the standard errors if it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.surface import Curvature, Matrix, Point, Surface

NEGLIGIBLE = 1e-7  # A gain in log-likelihood that is not worth another round.
_EXACT = 1e-10  # One that moves no estimate by more than 1e-5 of its standard error.
_TRUST_RADIUS = 2.0  # The furthest that one step moves any coordinate.
_ROUND = 40  # Steps, besides one for each parameter, after which the Hessian is measured anyway.
_FEW = 12  # Parameters. Measuring the Hessian takes a gradient for each.
_LONG_STREAK = 3  # Steps. Extrapolating sooner can overshoot into another maximum's basin.
_FLAT = 1e-3  # A line search goes on while it has lost less than this.
_LARGE_CHANGE = 5.0  # In log-likelihood: well beyond the 0.5 of one standard error.
_SCATTER = np.log(100)  # Further starts lie within this many units of the first.
_RIVAL = 10.0  # Another maximum is reported if it is within this much of the best.


class Outcome(NamedTuple):
    """Where a search ended. It has no `curvature` unless it finished in time."""

    point: Point
    curvature: Curvature | None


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
    surface: Surface, point: Point, max_iterations: int, is_unbounded: Callable[[Vector], bool]
) -> Outcome:
    """The local maximum that is reached from `point`.

    After a long rise, `is_unbounded` may stop the search at those parameters.
    """
    ascent = _Ascent(surface, point)
    while max_iterations > 0:
        start = ascent.point
        for _ in range(min(_ROUND + len(start.z), max_iterations)):
            max_iterations -= 1
            if not ascent.advance():
                break
            if ascent.extrapolate() and is_unbounded(surface.parameters(ascent.point.z)):
                return Outcome(ascent.point, None)
        curvature = surface.curvature(ascent.point.z, np.diag(ascent.information))
        end, ascent = ascent.point, _Ascent(surface, ascent.point, curvature.information)
        is_stationary = ascent.gain_in_sight() < NEGLIGIBLE / 100
        if is_stationary or end.value - start.value < NEGLIGIBLE:
            # A gradient vanishes on a plateau too, as where a variance is too small to matter.
            axes = np.diag(curvature.scales)[(curvature.scales == 1) | (not is_stationary)]
            best = end
            for axis in np.concatenate([axes, -axes]):
                best = _line_search(surface, best, axis)
            if best is end:
                return Outcome(end, curvature)
            ascent = _Ascent(surface, best)
    return Outcome(ascent.point, None)


class _Ascent:
    """BFGS, with its steps kept within a trust region.

    Attributes:
        information: A positive definite estimate of minus the Hessian.
    """

    def __init__(self, surface: Surface, point: Point, measured: Matrix | None = None) -> None:
        self.surface, self.point, self.gradient = surface, point, surface(point.z)[1]
        self._is_guessed = measured is None
        # Far from its best value, the logarithm of a variance has about this curvature.
        guess = np.diag(np.maximum(abs(self.gradient), 1))
        self.information = guess if measured is None else _definite(measured)
        self._radius, self._streak = _TRUST_RADIUS, np.zeros_like(point.z)

    def gain_in_sight(self) -> float:
        """What the next step promises."""
        return self._promise(self._step())

    def advance(self) -> bool:
        """Take one step, unless none can gain."""
        least = max(_EXACT, 1e-14 * abs(self.point.value))
        while (promise := self._promise(step := self._step())) > least:
            value, gradient = self.surface(self.point.z + step)
            length, gain = abs(step).max(), value - self.point.value
            if gain > 0:
                self._radius = min(max(self._radius, 4 * length), _TRUST_RADIUS)
                self._move(step, value, gradient)
                return True
            if self._is_guessed and len(step) <= _FEW:
                self._measure()
                continue
            # The peak of a parabola through the two values, within reason.
            slope = max(self.gradient @ step, promise)
            self._radius = length * np.clip(slope / (slope - gain) / 2, 0.1, 0.5)
        return False

    def extrapolate(self) -> bool:
        """Repeat the steps of a long rise for as long as they gain much."""
        step = _TRUST_RADIUS * np.sign(self._streak) * (abs(self._streak) >= _LONG_STREAK)
        start = self.point
        while step.any():
            ahead = self.surface.point(self.surface.within_reach(self.point.z + step))
            if not ahead.value > self.point.value + _LARGE_CHANGE:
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
        self.information, self._is_guessed = _definite(measured) + self.information / 3, False

    def _promise(self, step: Vector) -> float:
        return float(step @ (self.gradient - self.information @ step / 2))

    def _step(self) -> Vector:
        """Newton's step, with as much of Levenberg's damping as keeps it within the radius."""
        z, damping = self.point.z, 0.0
        is_free = self.surface.within_reach(z + np.sign(self.gradient)) != z
        matrix, gradient = self.information[np.ix_(is_free, is_free)], self.gradient[is_free]
        step = np.zeros_like(z)
        while gradient.any():
            damped = matrix + damping * np.eye(len(matrix))
            size = np.sqrt(np.diag(damped))
            step[is_free] = np.linalg.solve(damped / np.outer(size, size), gradient / size) / size
            if not abs(step).max() > self._radius:
                break
            damping = (
                1.5 * damping or abs(gradient[abs(step[is_free]).argmax()]) / self._radius / 30
            )
            damping = damping or NEGLIGIBLE
        return self.surface.within_reach(z + step) - z

    def _move(self, step: Vector, value: float, gradient: Vector) -> None:
        z, before = self.point.z, self.gradient
        self.point, self.gradient = Point(z + step, value), gradient
        direction = np.sign(step) * (abs(step) > _TRUST_RADIUS / 4)
        self._streak = np.where(direction * self._streak > 0, self._streak + direction, direction)
        self._update(step, before - gradient)
        self._approach_bounds(z, before)

    def _update(self, step: Vector, change: Vector) -> None:
        """The BFGS formula, with Powell's damping where the surface is not concave."""
        expected = self.information @ step
        ratio = step @ change / (step @ expected)
        if self._is_guessed and ratio > 0:  # The first step shows the scale (Shanno and Phua).
            factor = max(ratio, 0.1)
            self.information = self.information * factor
            expected, ratio = expected * factor, ratio / factor
        self._is_guessed = False
        if ratio < 0.2:
            change = expected + 0.8 / (1 - ratio) * (change - expected)
        self.information = (
            self.information
            + np.outer(change, change / (step @ change))
            - np.outer(expected, expected / (step @ expected))
        )

    def _approach_bounds(self, earlier: Vector, earlier_gradient: Vector) -> None:
        """Skip the endless last steps to a bound, once the likelihood is linear up to it."""
        z, gradient, coordinates = self.point.z, self.gradient, self.surface.coordinates
        shrinking = coordinates.derivatives(z) / coordinates.derivatives(earlier)
        is_linear = abs(gradient - shrinking * earlier_gradient) < 0.1 * abs(gradient)
        is_near = (abs(gradient) < 1) & (abs(gradient) > _EXACT) & coordinates.is_bounded
        nears = is_linear & is_near & (shrinking < 0.75) & (gradient * (z - earlier) > 0)
        if not nears.any():
            return
        distance = np.log(np.where(nears, 10 * abs(gradient) / _EXACT, 1))
        ahead = self.surface.within_reach(z + np.sign(gradient) * distance)
        value, slopes = self.surface(ahead)
        if value > self.point.value and (slopes * gradient >= 0)[nears].all():
            self.point, self.gradient = Point(ahead, value), slopes
            self.information = np.where(nears | nears[:, None], np.eye(len(z)), self.information)


def _definite(information: Matrix) -> Matrix:
    """The nearest matrix along which every direction curves down, if only a little."""
    information = np.nan_to_num(information, posinf=0, neginf=0)
    size = np.sqrt(np.maximum(abs(np.diag(information)), NEGLIGIBLE))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    return (vectors * np.maximum(abs(values), 1e-6)) @ vectors.T * np.outer(size, size)


def _line_search(surface: Surface, start: Point, step: Vector) -> Point:
    """The best point in one direction, before the log-likelihood clearly falls."""
    best, z, fall = start, start.z, 0.0
    shortest = 1e-2 * np.abs(step).max()
    while not np.array_equal(ahead := surface.within_reach(z + step), z):
        point = surface.point(ahead)
        if point.value > best.value + NEGLIGIBLE:
            best = point
        if point.value >= best.value - _FLAT:
            z = ahead
        else:
            fall = best.value - point.value
        # A long step or a steep fall may hide a maximum, so bisect towards the fall.
        if fall and np.abs(step).max() <= (_TRUST_RADIUS if fall < _LARGE_CHANGE else shortest):
            break
        step = step / 2 if fall else 2 * step
    return best


def find_rival(surface: Surface, best: Point, others: list[Point]) -> Point | None:
    """The highest other maximum that is nearly as good as `best`, with a dip between them."""
    for other in sorted(others, key=lambda point: -point.value):
        if other.value < best.value - _RIVAL:
            break
        between = np.linspace(best.z, other.z, 9)[1:-1]
        if any(surface.point(z).value < other.value - 0.01 for z in between):
            return other
    return None
