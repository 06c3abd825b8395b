"""Climbs the log-likelihood from starts that may be wrong by orders of magnitude."""

from typing import NamedTuple

import numpy as np

from srtm._fitting.coordinates import Coordinates
from srtm._fitting.likelihood import Likelihood
from srtm._fitting.parameters import Vector

NEGLIGIBLE = 1e-7  # A gain in log-likelihood not worth another round.
_STRIDE = 2.0  # The furthest that one round moves any coordinate.
_FLAT = 1e-3  # A walk goes on while it has lost less than this.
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
    rng = np.random.default_rng(0)
    # A Latin hypercube: each coordinate visits every stratum once.
    strata = rng.permuted(np.tile(np.arange(count - 1), (len(origin), 1)), axis=1).T
    offsets = _SCATTER * (2 * (strata + rng.random(strata.shape)) / max(count - 1, 1) - 1)
    starts = [surface.point(origin)]
    for offset in offsets:
        nearer = (surface.point(origin + offset / 2**k) for k in range(10))
        starts.append(next((p for p in nearer if p.value > -np.inf), starts[0]))
    return starts


def climb(surface: Surface, point: Point, max_iterations: int) -> tuple[Point, bool]:
    """Return the peak above `point`, and whether the climb finished in time.

    Rounds of L-BFGS-B, each scaled afresh and kept to a small box, do the climbing.
    When they stall, a walk along each axis checks that this is a peak and not a
    plateau, as where a variance is too small to matter and its gradient vanishes.
    """
    while max_iterations > 0:
        scales = surface.scales(point.z)
        higher, iterations = _ascend(surface, point, scales, max_iterations)
        max_iterations -= max(iterations, 1)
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


def _walk(surface: Surface, start: Point, step: Vector) -> Point:
    """The highest point in one direction before the ground clearly falls away."""
    floor, ceiling = surface.coordinates.floor, surface.coordinates.ceiling
    best, z = start, start.z + step
    while np.all((floor <= z) & (z <= ceiling)):
        point = surface.point(z)
        if point.value > best.value + NEGLIGIBLE:
            best = point
        elif point.value < best.value - _FLAT:
            break
        step = np.clip(2 * step, -_STRIDE, _STRIDE)
        z = z + step
    return best
