"""Examines the end of a search: its active bounds, standard errors and weak parameters.

All of it works on a stack of problems too.
"""

from typing import NamedTuple

import numpy as np

from srtm._backend.linalg import diagonal, restrict, with_infinite
from srtm._workflows.fitting.ascent import NEGLIGIBLE, times
from srtm._workflows.fitting.parameters import Vector, Vectors
from srtm._workflows.fitting.surface import (
    Curvature,
    Flag,
    Mask,
    Matrices,
    Matrix,
    Point,
    Surface,
    Value,
    choose,
    outer,
)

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

    x: Vectors
    stderr: Vectors
    is_stationary: Flag
    at_bound: Mask
    is_weak: Mask


class Inverse(NamedTuple):
    """That of an information whose diagonal is 1.

    Attributes:
        regular: The pseudo-inverse, or NaN if the information is not finite.
        ridges: A column for each direction without curvature, and zeros in the other columns.
        is_stationary: Whether the point is a maximum, if only on a ridge.
    """

    regular: Matrices
    ridges: Matrices
    is_stationary: Flag

    @property
    def inflation(self) -> Vectors:
        """The factor by which the other parameters inflate each one's variance."""
        return np.where(np.linalg.norm(self.ridges, axis=-1) > 1e-3, np.inf, diagonal(self.regular))


def examine(surface: Surface, point: Point, measured: Curvature) -> tuple[Maximum, Matrix]:
    """The active bounds, standard errors and weakly identified parameters; and the covariance."""
    peak = Peak(surface, point, measured)
    inverse = invert(peak.information(), peak.gradient)
    if is_doubtful(inverse.inflation, inverse.is_stationary):
        inverse = invert(peak.information(is_central=True), peak.gradient)
    maximum = peak.maximum(inverse.inflation, inverse.is_stationary)
    return maximum, marked_like(maximum.stderr, inverse.regular * outer(peak.unit, peak.unit))


def marked_like(stderr: Vector, cov: Matrix) -> Matrix:
    """The covariance, made infinite or NaN for the same parameters as the standard errors."""
    is_missing = np.isnan(stderr)
    return np.where(is_missing | is_missing[:, None], np.nan, with_infinite(cov, np.isinf(stderr)))


def is_doubtful(inflation: Vectors, is_stationary: Flag) -> bool:
    """Whether it takes central differences, which alone tell an exact ridge from a near one."""
    return not (np.all(is_stationary) and np.all(inflation < _INFLATION / 10))


def invert(information: Matrices, gradient: Vectors) -> Inverse:
    is_finite = np.isfinite(information).all((-2, -1))
    eigenvalues, directions = np.linalg.eigh(choose(is_finite, information, 0))
    is_regular, floored = (eigenvalues > _SINGULAR)[..., None, :], eigenvalues.clip(_SINGULAR)
    regular = (directions * is_regular / floored[..., None, :]) @ directions.mT
    newton_gain = np.sum(times(directions.mT, gradient) ** 2 / floored, -1) / 2
    return Inverse(
        choose(is_finite, regular, np.nan),
        choose(is_finite, directions * ~is_regular, 0),
        is_finite & (newton_gain < _CONVERGED) & (eigenvalues > _SADDLE).all(-1),
    )


class Peak:
    """The surface around the end of a search, in units of conditional standard errors.

    Attributes:
        is_free: Which parameters are neither at a bound nor without effect.
        scales: The conditional standard error of each free coordinate, and 0 for the others.
        unit: The same, of each parameter.
        gradient: That in these units.
    """

    def __init__(self, surface: Surface, point: Point, measured: Curvature) -> None:
        self.surface, self.point, self._steps = surface, point, measured.steps
        self._is_sharp = measured.scales < _SHARP
        self._moved, self._at_bound = _move_to_bounds(surface, point, ~self._is_sharp)
        self._derivatives = surface.coordinates.derivatives(point.z)
        self._forward = self._differences(measured.steps, ~self._at_bound)

        curvature = abs(diagonal(self._forward))
        self._is_flat = ~self._at_bound & (curvature * measured.scales**2 < _TIE)
        self.is_free = ~self._at_bound & ~self._is_flat
        self.scales = self.is_free / np.sqrt(np.where(self.is_free, curvature, 1))
        self.unit = self.scales * self._derivatives

        gradient = surface(point.z)[1]
        self.gradient = gradient * self.scales
        self._is_level = ~(self._is_flat & (abs(gradient) * measured.scales >= _CONVERGED)).any(-1)

    def information(self, is_central: bool = False) -> Matrices:
        """Minus the Hessian in the free parameters, and the identity in the others."""
        found = self._forward
        if is_central:
            found = (found + self._differences(-self._steps, self.is_free)) / 2
        return restrict(found * outer(self.scales, self.scales), self.is_free)

    def maximum(self, inflation: Vectors, is_stationary: Flag) -> Maximum:
        """The verdict, given what the inverse of the information shows."""
        with np.errstate(invalid="ignore"):  # Only in the branches not selected.
            stderr = self.unit * np.sqrt(inflation)
        stderr = np.select([self._at_bound, self._is_flat], [np.nan, np.inf], stderr)
        is_weak = self._is_flat | self._is_flat_beyond() | self.is_free & (inflation > _INFLATION)
        is_stationary = is_stationary & self._is_level
        is_stationary &= (
            self.surface.objective.value(self._moved) < self.point.value + _STILL_RISING
        )
        return Maximum(self._moved, stderr, is_stationary, self._at_bound, is_weak)

    def _differences(self, steps: Vectors, is_wanted: Mask) -> Matrices:
        """Minus the Hessian in the coordinates, without the curvature of their own map."""
        surface, z = self.surface, self.point.z
        gradient, rows = surface(z)[1], np.zeros((*z.shape, z.shape[-1]))
        for i, axis in enumerate(np.eye(z.shape[-1])):
            ahead = z + steps * is_wanted * axis
            value, after = surface(ahead)
            stretch = surface.coordinates.derivatives(ahead) / self._derivatives
            distance = choose(is_wanted[..., i], ((ahead - z) * (1 + stretch) / 2)[..., i], np.inf)
            row = (gradient - after / stretch) / distance[..., None]
            rows[..., i, :] = choose(value > -np.inf, row, np.nan)
        return (rows + rows.mT) / 2

    def _is_flat_beyond(self) -> Mask:
        """Whether two standard errors cost under a tenth of the 2 that a parabola would."""
        x, coordinates = self.surface.parameters(self.point.z), self.surface.coordinates
        is_flat = np.zeros(x.shape, bool)
        for i in range(x.shape[-1]):
            for probe in (x - 2 * self.unit, x + 2 * self.unit):
                is_inside = (coordinates.low <= probe) & (probe <= coordinates.high)
                is_asked = (is_inside & self.is_free & ~self._is_sharp & ~is_flat)[..., i]
                value = _value_with(self.surface, x, i, probe, is_asked)
                is_flat[..., i] |= value > self.point.value - 0.2
        return is_flat


def _move_to_bounds(surface: Surface, point: Point, may_be_near: Mask) -> tuple[Vectors, Mask]:
    """Move to its bound each parameter that tends to one, since the search never reaches it."""
    coordinates = surface.coordinates
    x = coordinates.parameters(point.z)
    is_nearer_low = x - coordinates.low < coordinates.high - x
    nearest = np.where(is_nearer_low, coordinates.low, coordinates.high)
    far = coordinates.parameters(np.where(is_nearer_low, coordinates.ceiling, coordinates.floor))
    at_bound = np.zeros(x.shape, bool)
    for i in range(x.shape[-1]):
        is_asked = (np.isfinite(nearest) & may_be_near)[..., i]
        value = _value_with(surface, x, i, nearest, is_asked)
        is_invalid = is_asked & (value == -np.inf)  # The bound itself may be.
        entries = choose(is_invalid, (nearest + x) / 2, nearest)
        ties = _value_with(surface, x, i, entries, is_asked) >= point.value - _TIE
        # A parameter that changes nothing ties everywhere, but tends to no bound.
        at_bound[..., i] = ties & (_value_with(surface, x, i, far, ties) < point.value - _TIE)
        x[..., i] = choose(at_bound[..., i], entries[..., i], x[..., i])
    return x, at_bound


def _value_with(surface: Surface, x: Vectors, i: int, entries: Vectors, is_asked: Flag) -> Value:
    """The value with one parameter replaced, or `-inf` where it is not asked for."""
    if not np.any(is_asked):
        return -np.inf
    replaced = choose(is_asked, np.where(np.arange(x.shape[-1]) == i, entries, x), x)
    return choose(is_asked, surface.objective.value(replaced), -np.inf)
