"""Examines the end of a search: its active bounds, standard errors and weak parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.search import NEGLIGIBLE
from srtm._workflows.fitting.surface import Curvature, Matrix, Point, Surface

_TIE = 10 * NEGLIGIBLE  # Log-likelihoods this close count as equal.
_SINGULAR = 1e-7  # An eigenvalue of the normalised information that is only rounding.
_SADDLE = -1e-3  # An eigenvalue that is clearly negative.
_CONVERGED = 1e-4  # The most that a Newton step may still gain.
_STILL_RISING = 1e-2  # A gain from moving to the bounds that shows the search stopped early.
_INFLATION = 1e3  # How much the other parameters may inflate one's variance.
# A standard error in the coordinates. With a smaller one, the parameter is far from its bounds, and
# a parabola holds for two of them each way.
_SHARP = 0.25


class Maximum(NamedTuple):
    """An estimate, its standard errors, and what casts doubt on them."""

    x: Vector
    stderr: Vector
    is_stationary: bool
    at_bound: Bool[np.ndarray, " p"]
    is_weak: Bool[np.ndarray, " p"]


def examine(surface: Surface, point: Point, measured: Curvature) -> Maximum:
    """Find the active bounds, the standard errors and the weakly identified parameters."""
    x, is_sharp = surface.parameters(point.z), measured.scales < _SHARP
    moved, at_bound = _move_to_bounds(surface, point, ~is_sharp)
    scales = measured.scales * surface.coordinates.derivatives(point.z)
    gradient = measured.scales * surface(point.z)[1]
    information = _information(surface, point.z, measured, ~at_bound)

    curvature = np.abs(np.diag(information))
    is_flat = ~at_bound & (curvature < _TIE)
    is_free = ~at_bound & ~is_flat
    root = np.sqrt(curvature[is_free])
    normalised = information[np.ix_(is_free, is_free)] / np.outer(root, root)
    inflation, is_stationary = _invert(normalised, gradient[is_free] / root)
    if not (is_stationary and (inflation < _INFLATION / 10).all()):
        # Only central differences tell an exact ridge from one that is nearly so.
        backward = _information(surface, point.z, measured._replace(steps=-measured.steps), is_free)
        normalised = (normalised + backward[np.ix_(is_free, is_free)] / np.outer(root, root)) / 2
        inflation, is_stationary = _invert(normalised, gradient[is_free] / root)

    conditional_stderr = scales[is_free] / root
    stderr = np.where(at_bound, np.nan, np.inf)
    stderr[is_free] = conditional_stderr * np.sqrt(inflation)
    steps = 2 * conditional_stderr[:, None] * np.eye(len(x))[is_free]
    is_flat_beyond = [
        not sharp and _is_flat_beyond(surface, x, point.value, step)
        for step, sharp in zip(steps, is_sharp[is_free], strict=True)
    ]
    is_weak = is_flat.copy()
    is_weak[is_free] = (inflation > _INFLATION) | np.array(is_flat_beyond, bool)
    is_stationary &= bool(np.all(np.abs(gradient[is_flat]) < _CONVERGED))
    is_stationary &= surface.likelihood.value(moved) < point.value + _STILL_RISING
    return Maximum(moved, stderr, is_stationary, at_bound, is_weak)


def _move_to_bounds(
    surface: Surface, point: Point, may_be_near: Bool[np.ndarray, " p"]
) -> tuple[Vector, Bool[np.ndarray, " p"]]:
    """Move to its bound each parameter that tends to one, since the search never reaches it."""
    coordinates = surface.coordinates
    x = coordinates.parameters(point.z)
    is_nearer_low = x - coordinates.low < coordinates.high - x
    nearest = np.where(is_nearer_low, coordinates.low, coordinates.high)
    at_bound = np.zeros(len(x), bool)

    def value_with(i: int, entry: float) -> float:
        return surface.likelihood.value(np.where(np.arange(len(x)) == i, entry, x))

    for i in np.flatnonzero(np.isfinite(nearest) & may_be_near).tolist():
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
    surface: Surface, z: Vector, measured: Curvature, is_free: Bool[np.ndarray, " p"]
) -> Matrix:
    """Minus the Hessian in the parameters, each in units of its scale.

    It takes the gradients that were `measured`, without the curvature of the coordinates' own map.
    """
    derivatives, gradient = surface.coordinates.derivatives, surface(z)[1]
    rows = np.zeros((len(z), len(z)))
    for i in np.flatnonzero(is_free):
        ahead = z + measured.steps[i] * (np.arange(len(z)) == i)
        (value, after), stretch = surface(ahead), derivatives(ahead) / derivatives(z)
        distance = (ahead[i] - z[i]) * (1 + stretch[i]) / 2
        rows[i] = (gradient - after / stretch) / distance if value > -np.inf else np.nan
    return (rows + rows.T) / 2 * np.outer(measured.scales, measured.scales)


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
