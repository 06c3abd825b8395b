"""Climbs the log-likelihood from starts that may be wrong by orders of magnitude."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srtm._fitting.coordinates import Coordinates
from srtm._fitting.likelihood import Likelihood
from srtm._fitting.parameters import Vector

NEGLIGIBLE = 1e-7  # A gain in log-likelihood not worth another round.
_STRIDE = 2.0  # The furthest that one round moves any coordinate.
_LONG_STREAK = 3  # Running on any sooner can overshoot into another peak's basin.
_FLAT = 1e-3  # A walk goes on while it has lost less than this.
_CLIFF = 5.0  # A change well beyond the 0.5 of one standard error.
_SCATTER = np.log(100)  # Further starts lie within this many units of the first.


class Point(NamedTuple):
    z: Vector
    value: float


class Surface:
    """The log-likelihood over the unbounded coordinates."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates) -> None:
        self.likelihood, self.coordinates = likelihood, coordinates

    def __call__(self, z: Vector) -> tuple[float, Vector]:
        value, gradient = self.likelihood(self.coordinates.parameters(z))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros_like(z)
        return value, gradient * self.coordinates.slopes(z)

    def point(self, z: Vector) -> Point:
        return Point(z, self.likelihood.value(self.coordinates.parameters(z)))

    def scales(self, z: Vector) -> Vector:
        """For each coordinate, about one conditional standard error, but at most 1."""
        gradient, scales = self(z)[1], np.ones_like(z)
        for i, axis in enumerate(np.eye(len(z))):
            step = 1e-5
            for _ in range(4):  # Shrink the step until it is small beside the result.
                value, shifted = self(z + step * axis)
                curvature = abs(shifted[i] - gradient[i]) / step
                scales[i] = max(curvature, 1) ** -0.5 if np.isfinite(value) else step
                if step < 0.1 * scales[i]:
                    break
                step = max(1e-3 * scales[i], 1e-3 * step)
        return scales


def scatter(surface: Surface, count: int) -> list[Point]:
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


def climb(
    surface: Surface, point: Point, max_iterations: int, has_no_peak: Callable[[Vector], bool]
) -> tuple[Point, bool]:
    """Return the peak above `point`, and whether the climb finished in time.

    Rounds of L-BFGS-B, each scaled afresh and kept to a small box, do the climbing.
    When they stall, a walk along each axis checks that this is a peak and not a
    plateau, as where a variance is too small to matter and its gradient vanishes.
    After a long run uphill, `has_no_peak` may call the climb off at those parameters.
    """
    streak = np.zeros_like(point.z)  # How many rounds running have ended on the same box edge.
    while max_iterations > 0:
        scales = surface.scales(point.z)
        higher, iterations = _ascend(surface, point, scales, max_iterations)
        max_iterations -= max(iterations, 1)
        edge = np.trunc((higher.z - point.z) / (0.99 * _STRIDE))
        streak = np.where(edge * streak > 0, streak + edge, edge)
        further = _run_on(surface, higher, _STRIDE * edge * (np.abs(streak) >= _LONG_STREAK))
        if further is not higher:
            higher = further
            if has_no_peak(surface.coordinates.parameters(higher.z)):
                return higher, False
        if higher.value - point.value < NEGLIGIBLE:
            for axis in np.concatenate([np.diag(scales), -np.diag(scales)]):
                higher = _walk(surface, higher, axis)
            if higher.value - point.value < NEGLIGIBLE:
                return higher, True
        point = higher
    return point, False


def _ascend(
    surface: Surface, start: Point, scales: Vector, max_iterations: int
) -> tuple[Point, int]:
    from scipy.optimize import Bounds, minimize  # Slow to import.

    best = start

    def loss(step: Vector) -> tuple[float, Vector]:
        nonlocal best
        z = start.z + scales * step
        value, gradient = surface(z)
        if value > best.value:
            best = Point(z, value)
        # The line search gives up at an infinity, but backs away from a finite loss.
        return start.value - value if value > -np.inf else 1.0, -scales * gradient

    room_below = np.clip(start.z - surface.coordinates.floor, 0, _STRIDE)
    room_above = np.clip(surface.coordinates.ceiling - start.z, 0, _STRIDE)
    outcome = minimize(
        loss,
        np.zeros_like(scales),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-room_below / scales, room_above / scales),  # pyright: ignore[reportArgumentType]
        options={"maxiter": max_iterations, "maxcor": 30, "ftol": 1e-11, "gtol": 1e-6},
    )
    return best, outcome.nit


def _run_on(surface: Surface, end: Point, step: Vector) -> Point:
    """Repeat a step for as long as it pays well, at a fraction of the cost of a round."""
    floor, ceiling = surface.coordinates.floor, surface.coordinates.ceiling
    while step.any():
        ahead = surface.point(np.clip(end.z + step, floor, ceiling))
        if not ahead.value > end.value + _CLIFF:
            break
        end = ahead
    return end


def _walk(surface: Surface, start: Point, step: Vector) -> Point:
    """The highest point in one direction before the ground clearly falls away."""
    floor, ceiling = surface.coordinates.floor, surface.coordinates.ceiling
    best, z, fall = start, start.z, 0.0
    shortest = 1e-2 * np.abs(step).max()
    while not np.array_equal(ahead := np.clip(z + step, floor, ceiling), z):
        point = surface.point(ahead)
        if point.value > best.value + NEGLIGIBLE:
            best = point
        if point.value >= best.value - _FLAT:
            z = ahead
        else:
            fall = best.value - point.value
        # A long step or a cliff may hide a peak, so close in on where the ground falls.
        if fall and np.abs(step).max() <= (_STRIDE if fall < _CLIFF else shortest):
            break
        step = step / 2 if fall else 2 * step
    return best
