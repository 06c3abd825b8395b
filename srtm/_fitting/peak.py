"""What the ground around an estimate says about it: bounds, errors and weak spots."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._fitting.parameters import Vector
from srtm._fitting.search import NEGLIGIBLE, Point, Surface

_TIE = 10 * NEGLIGIBLE  # Log-likelihoods this close count as equal.
_SINGULAR = 1e-7  # An eigenvalue of the normalised information that is only rounding.
_SADDLE = -1e-3  # One that clearly curves the wrong way.
_CONVERGED = 1e-4  # The most that a Newton step may still promise.
_STILL_RISING = 1e-2  # A gain from settling on bounds that shows the climb was cut short.
_INFLATION = 1e3  # How much the other parameters may inflate one's variance.
_RIVAL = 10.0  # A peak counts as a rival within this much of the best.


class Peak(NamedTuple):
    x: Vector
    stderr: Vector
    is_stationary: bool
    at_bound: Bool[np.ndarray, " p"]
    is_weak: Bool[np.ndarray, " p"]


def survey(surface: Surface, point: Point) -> Peak:
    """Examine the end of a climb."""
    x = surface.coordinates.parameters(point.z)
    settled, at_bound = _settle_on_bounds(surface, point)
    scales = surface.scales(point.z) * surface.coordinates.slopes(point.z)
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
    levels_off = [_levels_off(surface, x, point.value, step) for step in steps]
    is_weak = is_flat.copy()
    is_weak[is_free] = (inflation > _INFLATION) | np.array(levels_off, bool)
    is_stationary &= bool(np.all(np.abs(gradient[is_flat]) < _CONVERGED))
    is_stationary &= surface.likelihood.value(settled) < point.value + _STILL_RISING
    return Peak(settled, stderr, is_stationary, at_bound, is_weak)


def _settle_on_bounds(surface: Surface, point: Point) -> tuple[Vector, Bool[np.ndarray, " p"]]:
    """Find the parameters that press on a bound, which the search never reaches."""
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
        # A parameter that changes nothing ties everywhere, but presses on no bound.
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
    """The diagonal of the inverse, and whether this is the top of a peak or a ridge."""
    if not np.isfinite(information).all():
        return np.full_like(gradient, np.nan), False
    eigenvalues, directions = np.linalg.eigh(information)
    is_firm = eigenvalues > _SINGULAR
    diagonal = directions[:, is_firm] ** 2 @ (1 / eigenvalues[is_firm])
    diagonal[np.linalg.norm(directions[:, ~is_firm], axis=1) > 1e-3] = np.inf
    promise = np.sum((gradient @ directions) ** 2 / np.maximum(eigenvalues, _SINGULAR)) / 2
    return diagonal, bool(promise < _CONVERGED and np.all(eigenvalues > _SADDLE))


def _levels_off(surface: Surface, x: Vector, top: float, step: Vector) -> bool:
    """Whether two standard errors cost under a tenth of the 2 that a parabola would."""
    low, high = surface.coordinates.low, surface.coordinates.high
    probes = [p for p in (x - step, x + step) if np.all((low <= p) & (p <= high))]
    return any(surface.likelihood.value(probe) > top - 0.2 for probe in probes)


def find_rival(surface: Surface, best: Point, others: list[Point]) -> Point | None:
    """The highest other peak that comes close to `best`, with a valley between them."""
    for other in sorted(others, key=lambda point: -point.value):
        if other.value < best.value - _RIVAL:
            break
        between = np.linspace(best.z, other.z, 9)[1:-1]
        if any(surface.point(z).value < other.value - 0.01 for z in between):
            return other
    return None
