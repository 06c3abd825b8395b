"""The objective over one unit's parameters, with the rest of the fleet integrated out."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.fitting.ascent import definite
from srtm._workflows.fitting.each.maximum import FleetPeak
from srtm._workflows.fitting.each.surface import FleetSurface, Position
from srtm._workflows.fitting.parameters import Coordinates, Rows, Vector
from srtm._workflows.fitting.surface import Matrix, Point, Surface, outer


def unit_surfaces(
    fleet: FleetSurface, at: Position, peak: FleetPeak
) -> Iterator[tuple[Surface, Point]]:
    """Each unit's surface, and the estimate on it. It costs no evaluation until it is used."""
    rows, sizes, z = fleet.rows(at), fleet.sizes(at), fleet.joined(*at)
    values = fleet.likelihoods(rows, None)[0]
    gradient = fleet.of_pooled(at).objective(rows[0, ~fleet.is_own])[1]
    for i, value in enumerate(values):
        objective = _OfUnit(fleet, peak, i, rows, sizes[i], gradient)
        yield Surface(objective, fleet.coordinates[i]), Point(z[i], value)


class _Quadratic(NamedTuple):
    """A function of the pooled parameters that is quadratic in them, or in some of their logits."""

    coordinates: Coordinates
    is_logit: Bool[np.ndarray, " p"]
    centre: Vector
    gradient: Vector
    information: Matrix

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        t, slopes = _transformed(self.coordinates, self.is_logit, x)
        if not np.isfinite(step := t - self.centre).all():
            return -np.inf, np.zeros_like(x)
        fall = self.information @ step
        return float(step @ (self.gradient - fall / 2)), (self.gradient - fall) * slopes


@np.errstate(divide="ignore", invalid="ignore")
def _transformed(
    coordinates: Coordinates, is_logit: Bool[np.ndarray, " p"], x: Vector
) -> tuple[Vector, Vector]:
    """The parameters or their logits, which with one bound are logarithms; and the derivatives."""
    room = np.array([x - coordinates.low, coordinates.high - x])
    below, above = np.log(np.where(room == np.inf, 1, room))
    return np.where(is_logit, below - above, x), np.where(is_logit, (1 / room).sum(0), 1)


class _OfUnit:
    """A unit's own log-likelihood and term of the prior, plus a quadratic for all the rest.

    The quadratic is that for which the sum has the whole fleet's gradient and curvature, with
    the slope that Laplace's method adds for the other units.
    """

    def __init__(
        self,
        fleet: FleetSurface,
        peak: FleetPeak,
        i: int,
        rows: Rows,
        sizes: Float[np.ndarray, " d"],
        pooled_gradient: Vector,
    ) -> None:
        self._fleet, self._peak, self._i, self._rows = fleet, peak, i, rows
        self._sizes, self._pooled_gradient = sizes, pooled_gradient
        self._is_pooled, self.step = ~fleet.is_own, fleet.likelihoods.step

    def __call__(self, x: Vector, sizes: Vector | None = None) -> tuple[float, Vector]:
        value, gradient = self._own(x, self._sizes if sizes is None else sizes)
        rest, slopes = self._rest(x[self._is_pooled])
        gradient[self._is_pooled] += slopes
        return value + rest, gradient

    def value(self, x: Vector) -> float:
        return self._own(x, None)[0] + self._rest(x[self._is_pooled])[0]

    def _own(self, x: Vector, sizes: Vector | None) -> tuple[float, Vector]:
        density, slopes = 0.0, np.zeros_like(x)
        if prior := self._fleet.prior:
            rows = np.where(self._is_pooled, x, self._rows)
            without, slopes_without = prior(rows)
            rows[self._i] = x
            density, with_unit = prior(rows)
            if min(density, without) == -np.inf:
                return -np.inf, slopes
            density -= without
            slopes = with_unit[self._i] - slopes_without[self._i] * self._is_pooled
        values, gradients = self._fleet.likelihoods.likelihood.by_unit(
            x[None], None if sizes is None else sizes[None], np.array([self._i])
        )
        return float(values[0]) + density, slopes if gradients is None else slopes + gradients[0]

    @functools.cached_property
    def _rest(self) -> _Quadratic:
        x, coordinates, is_pooled = self._rows[self._i], self._fleet.pooled, self._is_pooled
        whole = self._peak.pooled_information(self._i)
        is_free = np.diag(whole) > 0
        is_logit = is_free & coordinates.is_bounded  # A variance's likelihood is skewed.
        centre, slopes = _transformed(coordinates, is_logit, x[is_pooled])

        def gradient_at(x: Float[np.ndarray, " d"]) -> tuple[Vector, Vector]:
            t, slopes = _transformed(coordinates, is_logit, x[is_pooled])
            return t, self._own(x, self._sizes)[1][is_pooled] / slopes

        own, own_gradient = np.zeros_like(whole), gradient_at(x)[1]
        for j in np.flatnonzero(is_free):
            ahead, column = x.copy(), np.flatnonzero(is_pooled)[j]
            ahead[column] += self.step * min(whole[j, j] ** -0.5, self._sizes[column])
            t, shifted = gradient_at(ahead)
            own[j] = (own_gradient - shifted) / (t - centre)[j]

        # In conditional standard errors, where the floor under its eigenvalues is negligible.
        size = np.sqrt(np.where(is_free, np.diag(whole), 1)) / slopes
        information = (whole / outer(slopes, slopes) - (own + own.T) / 2) / outer(size, size)
        information = definite(information * outer(is_free * 1.0, is_free * 1.0))
        information *= outer(size * is_free, size * is_free)
        volumes = self._peak.volume_slopes.sum(0) - self._peak.volume_slopes[self._i]
        gradient = (self._pooled_gradient + volumes) / slopes - own_gradient
        # At a bound only the slope is known, and it must not rise without end.
        inwards = np.where(x[is_pooled] - coordinates.low < coordinates.high - x[is_pooled], 1, -1)
        is_kept = is_free | coordinates.is_bounded & (gradient * inwards < 0)
        return _Quadratic(coordinates, is_logit, centre, gradient * is_kept, information)
