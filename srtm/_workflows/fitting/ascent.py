"""The steps of a search: BFGS within a trust region, and a line search across plateaus.

All of it works on a stack of problems too.
"""

from collections.abc import Sequence

import numpy as np

from srtm._backend.linalg import diagonal, restrict
from srtm._workflows.fitting.parameters import Vectors
from srtm._workflows.fitting.surface import (
    Flag,
    Mask,
    Matrices,
    Point,
    Surface,
    Value,
    choose,
    outer,
)

NEGLIGIBLE = 1e-7  # A gain in log-likelihood that is not worth another round.
TRUST_RADIUS = 2.0  # The furthest that one step moves any coordinate.
LARGE_CHANGE = 5.0  # In log-likelihood: well beyond the 0.5 of one standard error.
_EXACT = 1e-10  # A gain that moves no estimate by more than 1e-5 of its standard error.
_FLAT = 1e-3  # A line search goes on while it has lost less than this.


class Ascent:
    """A point, and the quadratic model that proposes the step from it.

    Attributes:
        information: A positive definite estimate of minus the Hessian.
        radius: That of the trust region.
    """

    def __init__(
        self, surface: Surface, point: Point, gradient: Vectors, information: Matrices
    ) -> None:
        self.surface, self.point, self.gradient = surface, point, gradient
        self.information: Matrices = information
        self.radius = np.full(point.z.shape[:-1], TRUST_RADIUS)

    def least_gain(self) -> Value:
        """The least that is worth a step, and that rounding would not hide."""
        return np.maximum(_EXACT, 1e-14 * abs(self.point.value))

    def promise(self, step: Vectors) -> Value:
        """What the model says that a step gains."""
        return np.vecdot(step, self.gradient - times(self.information, step) / 2)

    def step(self) -> Vectors:
        """Newton's step, with as much of Levenberg's damping as keeps it within the radius."""
        z, damping = self.point.z, np.zeros_like(self.radius)
        is_free = self.surface.within_reach(z + np.sign(self.gradient)) != z
        matrix, gradient = restrict(self.information, is_free), self.gradient * is_free
        while True:
            damped = matrix + damping[..., None, None] * np.eye(z.shape[-1])
            size = np.sqrt(diagonal(damped))
            step = np.linalg.solve(damped / outer(size, size), (gradient / size)[..., None])
            step = step[..., 0] / size
            is_long = abs(step).max(-1) > self.radius
            if not is_long.any():
                return self.surface.within_reach(z + step) - z
            slope = np.take_along_axis(abs(gradient), abs(step).argmax(-1, keepdims=True), -1)
            first = np.where(slope[..., 0] > 0, slope[..., 0] / self.radius / 30, NEGLIGIBLE)
            damping = np.where(is_long, np.where(damping > 0, 1.5 * damping, first), damping)

    def resize(self, step: Vectors, gain: Value) -> None:
        """Widen the trust region after a gain, and narrow it after a loss."""
        length = abs(step).max(-1)
        wider = np.minimum(np.maximum(self.radius, 4 * length), TRUST_RADIUS)
        # The peak of a parabola through the two values, within reason.
        slope = np.maximum(np.vecdot(self.gradient, step), self.promise(step))
        with np.errstate(invalid="ignore", divide="ignore"):  # Only in the branches not selected.
            narrower = length * np.clip(slope / (slope - gain) / 2, 0.1, 0.5)
        self.radius = np.select([length == 0, gain > 0], [self.radius, wider], narrower)

    def update(self, step: Vectors, change: Vectors) -> None:
        """The BFGS formula, with Powell's damping where the surface is not concave."""
        expected = times(self.information, step)
        with np.errstate(invalid="ignore", divide="ignore"):  # Only in the branches not selected.
            ratio = (np.vecdot(step, change) / np.vecdot(step, expected))[..., None]
            damped = expected + 0.8 / (1 - ratio) * (change - expected)
            change = np.where(ratio < 0.2, damped, change)
            updated = _bfgs(self.information, step, change)
        # Without a step there is no update, and along a very narrow ridge rounding spoils it.
        self.information = choose(_is_definite(updated), updated, self.information)

    def rebuild(self, secants: Sequence[tuple[Vectors, Vectors]]) -> None:
        """BFGS afresh over some steps and changes of gradient, from a diagonal that suits them.

        That diagonal makes steps and changes of one size in each coordinate. So it also mends the
        directions that no step has taken, which with many parameters are nearly all.
        """
        pairs = np.array(secants)
        weights = 1 / np.vecdot(pairs[:, 0], pairs[:, 1])
        steps, changes = np.tensordot(weights, pairs**2, 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = np.sqrt(changes / steps)
            is_shown = (ratio > 0) & (ratio < np.inf)
            rebuilt = np.diag(np.where(is_shown, ratio, diagonal(self.information)))
            for step, change in secants:
                rebuilt = _bfgs(rebuilt, step, change)
        self.information = choose(_is_definite(rebuilt), rebuilt, self.information)

    def move(self, flag: Flag, point: Point, gradient: Vectors) -> None:
        """Go to another point, where the flag is set."""
        self.point = _chosen(flag, point, self.point)
        self.gradient = choose(flag, gradient, self.gradient)

    def approach_bounds(self, earlier: Vectors, earlier_gradient: Vectors) -> None:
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
        gains = (value > self.point.value) & ((slopes * gradient >= 0) | ~nears).all(-1)
        self.move(gains, Point(ahead, value), slopes)
        has_moved: Mask = nears & gains[..., None]
        self.information = restrict(self.information, ~has_moved)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices @ vectors[..., None])[..., 0]


def _bfgs(information: Matrices, step: Vectors, change: Vectors) -> Matrices:
    expected = times(information, step)
    return (
        information
        + outer(change, change / np.vecdot(step, change)[..., None])
        - outer(expected, expected / np.vecdot(step, expected)[..., None])
    )


def definite(information: Matrices) -> Matrices:
    """The nearest matrix along which every direction curves down, if only a little."""
    information = np.nan_to_num(information, posinf=0, neginf=0)
    size = np.sqrt(np.maximum(abs(diagonal(information)), NEGLIGIBLE))
    values, vectors = np.linalg.eigh(information / outer(size, size))
    return (vectors * np.maximum(abs(values), 1e-6)[..., None, :]) @ vectors.mT * outer(size, size)


def _is_definite(matrices: Matrices) -> Flag:
    with np.errstate(invalid="ignore", divide="ignore"):
        size = np.sqrt(diagonal(matrices))
        normalised = matrices / outer(size, size)
    normalised = choose(np.isfinite(normalised).all((-2, -1)), normalised, 0)
    return np.linalg.eigvalsh(normalised)[..., 0] > 1e-15


def line_search(surface: Surface, start: Point, step: Vectors) -> Point:
    """The best point in one direction, before the log-likelihood clearly falls."""
    best, z, fall = start, start.z, np.zeros(start.z.shape[:-1])
    shortest = 1e-2 * abs(step).max(-1)
    while True:
        ahead = surface.within_reach(z + step)
        goes_on = ((ahead != z) & (step != 0)).any(-1)
        if not goes_on.any():
            return best
        point = surface.point(choose(goes_on, ahead, start.z))
        best = _chosen(goes_on & (point.value > best.value + NEGLIGIBLE), point, best)
        holds = point.value >= best.value - _FLAT
        z, fall = choose(holds, ahead, z), np.where(holds, fall, best.value - point.value)
        # A long step or a steep fall may hide a maximum, so bisect towards the fall.
        is_short = abs(step).max(-1) <= np.where(fall < LARGE_CHANGE, TRUST_RADIUS, shortest)
        step = choose(goes_on, choose(fall > 0, choose(is_short, 0, step / 2), 2 * step), 0)


def _chosen(flag: Flag, yes: Point, no: Point) -> Point:
    return Point(choose(flag, yes.z, no.z), choose(flag, yes.value, no.value))
