"""Maximises the log-likelihood from starts that may be far off, and examines the maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.fitting.likelihood import Likelihood
from srtm._workflows.fitting.parameters import Coordinates, Vector

NEGLIGIBLE = 1e-7  # A gain in log-likelihood not worth another round.
_TRUST_RADIUS = 2.0  # The furthest that one round moves any coordinate.
_LONG_STREAK = 3  # Rounds. Extrapolating sooner can overshoot into another maximum's basin.
_FLAT = 1e-3  # A line search goes on while it has lost less than this.
_LARGE_CHANGE = 5.0  # In log-likelihood: well beyond the 0.5 of one standard error.
_SCATTER = np.log(100)  # Further starts lie within this many units of the first.

_TIE = 10 * NEGLIGIBLE  # Log-likelihoods this close count as equal.
_SINGULAR = 1e-7  # An eigenvalue of the normalised information that is only rounding.
_SADDLE = -1e-3  # An eigenvalue that is clearly negative.
_CONVERGED = 1e-4  # The most that a Newton step may still gain.
_STILL_RISING = 1e-2  # A gain from moving to the bounds that shows the search stopped early.
_INFLATION = 1e3  # How much the other parameters may inflate one's variance.
_RIVAL = 10.0  # Another maximum is reported if it is within this much of the best.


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
        return value, gradient * self.coordinates.derivatives(z)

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
) -> tuple[Point, bool]:
    """Return the local maximum reached from `point`, and whether the search finished in time.

    It runs rounds of L-BFGS-B, each scaled afresh and kept to a small box. When they stall, a line
    search along each axis checks that this is a maximum and not a plateau, as where a variance is
    too small to matter and its gradient vanishes. After a long rise, `is_unbounded` may stop the
    search at those parameters.
    """
    streak = np.zeros_like(point.z)  # How many rounds running have ended on the same box edge.
    while max_iterations > 0:
        scales = surface.scales(point.z)
        higher, iterations = _run_lbfgs(surface, point, scales, max_iterations)
        max_iterations -= max(iterations, 1)
        edge = np.trunc((higher.z - point.z) / (0.99 * _TRUST_RADIUS))
        streak = np.where(edge * streak > 0, streak + edge, edge)
        further = _extrapolate(
            surface, higher, _TRUST_RADIUS * edge * (np.abs(streak) >= _LONG_STREAK)
        )
        if further is not higher:
            higher = further
            if is_unbounded(surface.coordinates.parameters(higher.z)):
                return higher, False
        if higher.value - point.value < NEGLIGIBLE:
            for axis in np.concatenate([np.diag(scales), -np.diag(scales)]):
                higher = _line_search(surface, higher, axis)
            if higher.value - point.value < NEGLIGIBLE:
                return higher, True
        point = higher
    return point, False


def _run_lbfgs(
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

    room_below = np.clip(start.z - surface.coordinates.floor, 0, _TRUST_RADIUS)
    room_above = np.clip(surface.coordinates.ceiling - start.z, 0, _TRUST_RADIUS)
    outcome = minimize(
        loss,
        np.zeros_like(scales),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-room_below / scales, room_above / scales),  # pyright: ignore[reportArgumentType]
        options={"maxiter": max_iterations, "maxcor": 30, "ftol": 1e-11, "gtol": 1e-6},
    )
    return best, outcome.nit


def _extrapolate(surface: Surface, end: Point, step: Vector) -> Point:
    """Repeat a step for as long as it gains much, which costs far less than a round."""
    floor, ceiling = surface.coordinates.floor, surface.coordinates.ceiling
    while step.any():
        ahead = surface.point(np.clip(end.z + step, floor, ceiling))
        if not ahead.value > end.value + _LARGE_CHANGE:
            break
        end = ahead
    return end


def _line_search(surface: Surface, start: Point, step: Vector) -> Point:
    """The best point in one direction, before the log-likelihood clearly falls."""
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
        # A long step or a steep fall may hide a maximum, so bisect towards the fall.
        if fall and np.abs(step).max() <= (_TRUST_RADIUS if fall < _LARGE_CHANGE else shortest):
            break
        step = step / 2 if fall else 2 * step
    return best


class Maximum(NamedTuple):
    """An estimate, its standard errors, and what casts doubt on them."""

    x: Vector
    stderr: Vector
    is_stationary: bool
    at_bound: Bool[np.ndarray, " p"]
    is_weak: Bool[np.ndarray, " p"]


def examine(surface: Surface, point: Point) -> Maximum:
    """Find the active bounds, the standard errors and the weakly identified parameters."""
    x = surface.coordinates.parameters(point.z)
    moved, at_bound = _move_to_bounds(surface, point)
    scales = surface.scales(point.z) * surface.coordinates.derivatives(point.z)
    gradient = scales * surface.likelihood(x)[1]
    information = _information(surface, x, scales, ~at_bound)

    curvature = np.abs(np.diag(information))
    is_flat = ~at_bound & (curvature < _TIE)
    is_free = ~at_bound & ~is_flat
    root = np.sqrt(curvature[is_free])
    normalised = information[np.ix_(is_free, is_free)] / np.outer(root, root)
    inflation, is_stationary = _invert(normalised, gradient[is_free] / root)

    conditional_stderr = scales[is_free] / root
    stderr = np.where(at_bound, np.nan, np.inf)
    stderr[is_free] = conditional_stderr * np.sqrt(inflation)
    steps = 2 * conditional_stderr[:, None] * np.eye(len(x))[is_free]
    is_flat_beyond = [_is_flat_beyond(surface, x, point.value, step) for step in steps]
    is_weak = is_flat.copy()
    is_weak[is_free] = (inflation > _INFLATION) | np.array(is_flat_beyond, bool)
    is_stationary &= bool(np.all(np.abs(gradient[is_flat]) < _CONVERGED))
    is_stationary &= surface.likelihood.value(moved) < point.value + _STILL_RISING
    return Maximum(moved, stderr, is_stationary, at_bound, is_weak)


def _move_to_bounds(surface: Surface, point: Point) -> tuple[Vector, Bool[np.ndarray, " p"]]:
    """Move to its bound each parameter that tends to one, since the search never reaches it."""
    coordinates = surface.coordinates
    x = coordinates.parameters(point.z)
    is_nearer_low = x - coordinates.low < coordinates.high - x
    nearest = np.where(is_nearer_low, coordinates.low, coordinates.high)
    at_bound = np.zeros(len(x), bool)

    def value_with(i: int, entry: float) -> float:
        return surface.likelihood.value(np.where(np.arange(len(x)) == i, entry, x))

    for i in np.flatnonzero(np.isfinite(nearest)).tolist():
        entry = nearest[i]
        if (value := value_with(i, entry)) == -np.inf:  # The bound itself is invalid.
            entry = (nearest[i] + x[i]) / 2
            value = value_with(i, entry)
        if value < point.value - _TIE:
            continue
        # A parameter that changes nothing ties everywhere, but tends to no bound.
        far = coordinates.ceiling if is_nearer_low[i] else coordinates.floor
        if value_with(i, coordinates.parameters(far)[i]) < point.value - _TIE:
            x[i], at_bound[i] = entry, True
    return x, at_bound


def _information(
    surface: Surface, x: Vector, scales: Vector, is_free: Bool[np.ndarray, " p"]
) -> Float[np.ndarray, "p p"]:
    """Minus the Hessian in units of `scales`, by differences of the exact gradient.

    Unlike `jax.hessian` this compiles nothing, and works with any filter.
    """
    step = 1e-4
    rows = np.zeros((len(x), len(x)))
    for i in np.flatnonzero(is_free):
        shift = step * scales * (np.arange(len(x)) == i)
        (left, before), (right, after) = map(surface.likelihood, (x - shift, x + shift))
        is_valid = min(left, right) > -np.inf
        rows[i] = scales * (before - after) / (2 * step) if is_valid else np.nan
    return (rows + rows.T) / 2


def _invert(
    information: Float[np.ndarray, "free free"], gradient: Float[np.ndarray, " free"]
) -> tuple[Float[np.ndarray, " free"], bool]:
    """The diagonal of the inverse, and whether the point is a maximum, if only on a ridge."""
    if not np.isfinite(information).all():
        return np.full_like(gradient, np.nan), False
    eigenvalues, directions = np.linalg.eigh(information)
    is_regular = eigenvalues > _SINGULAR
    diagonal = directions[:, is_regular] ** 2 @ (1 / eigenvalues[is_regular])
    diagonal[np.linalg.norm(directions[:, ~is_regular], axis=1) > 1e-3] = np.inf
    newton_gain = np.sum((gradient @ directions) ** 2 / np.maximum(eigenvalues, _SINGULAR)) / 2
    return diagonal, bool(newton_gain < _CONVERGED and np.all(eigenvalues > _SADDLE))


def _is_flat_beyond(surface: Surface, x: Vector, top: float, step: Vector) -> bool:
    """Whether two standard errors cost under a tenth of the 2 that a parabola would."""
    low, high = surface.coordinates.low, surface.coordinates.high
    probes = [p for p in (x - step, x + step) if np.all((low <= p) & (p <= high))]
    return any(surface.likelihood.value(probe) > top - 0.2 for probe in probes)


def find_rival(surface: Surface, best: Point, others: list[Point]) -> Point | None:
    """The highest other maximum that is nearly as good as `best`, with a dip between them."""
    for other in sorted(others, key=lambda point: -point.value):
        if other.value < best.value - _RIVAL:
            break
        between = np.linspace(best.z, other.z, 9)[1:-1]
        if any(surface.point(z).value < other.value - 0.01 for z in between):
            return other
    return None
