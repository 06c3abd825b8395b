"""The objective of a fleet, as a surface in the pooled parameters and as one for each unit."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from srtm._utilities.progress import Progress
from srtm._workflows.fitting.each.prior import FleetPrior
from srtm._workflows.fitting.fleets import FleetLikelihood
from srtm._workflows.fitting.parameters import Coordinates, Rows, UnitValues, Vector
from srtm._workflows.fitting.surface import Surface, choose

Own: TypeAlias = Float[np.ndarray, "units k"]
Cross: TypeAlias = Float[np.ndarray, "units k p"]


class Position(NamedTuple):
    """Coordinates for the pooled parameters, and a row of them for each unit's own."""

    pooled: Vector
    own: Own


class UnitLikelihoods:
    """Each unit's log-likelihood. It evaluates only the units whose parameters are new to it."""

    def __init__(self, likelihood: FleetLikelihood, d: int, progress: Progress) -> None:
        self.likelihood, self._progress, self.step = likelihood, progress, likelihood.step
        units, depth = len(likelihood.names), 3 * d + 8  # Enough for a Hessian, and a few probes.
        self._rows, self._gradients = np.full((2, units, depth, d), np.nan)
        self._values, self._has_gradient = np.zeros((units, depth)), np.zeros((units, depth), bool)
        self._last_use, self._calls = np.zeros((units, depth), int), 0

    def __call__(self, rows: Rows, sizes: Rows | None) -> tuple[UnitValues, Rows]:
        """The values, and gradients that mean something if there are `sizes`."""
        matches = (self._rows == rows[:, None]).all(-1)
        is_known = matches.any(1)
        slots = np.where(is_known, matches.argmax(1), self._last_use.argmin(1))
        at = np.arange(len(rows)), slots
        new = np.flatnonzero(~(is_known & (self._has_gradient[at] | (sizes is None))))
        if new.size:
            values, gradients = self.likelihood.by_unit(
                rows[new],
                None if sizes is None else sizes[new],
                None if len(new) == len(rows) else new,
            )
            there = new, slots[new]
            self._rows[there], self._values[there] = rows[new], values
            self._gradients[there] = 0 if gradients is None else gradients
            self._has_gradient[there] = sizes is not None
            self._progress.advance("evaluations, with each unit's own parameters")
        self._calls += 1
        self._last_use[at] = self._calls
        return self._values[at], self._gradients[at]


class FleetSurface:
    """The log-likelihood plus any log-prior, over the coordinates of all the parameters."""

    def __init__(
        self,
        likelihoods: UnitLikelihoods,
        prior: FleetPrior | None,
        is_own: Bool[np.ndarray, " d"],
        coordinates: Coordinates,
    ) -> None:
        self.likelihoods, self.prior, self.is_own = likelihoods, prior, is_own
        self.coordinates = coordinates
        self.pooled, self.own = coordinates[0, ~is_own], coordinates[:, is_own]

    def rows(self, at: Position) -> Rows:
        """The parameters."""
        return self.joined(self.pooled.parameters(at.pooled), self.own.parameters(at.own))

    def sizes(self, at: Position) -> Rows:
        """The changes in the parameters that count as large."""
        return self.joined(self.pooled.derivatives(at.pooled), self.own.derivatives(at.own))

    def of_pooled(self, at: Position) -> Surface:
        """The surface on which the units' own parameters are held."""
        return Surface(_OfPooled(self, at), self.pooled)

    def of_units(self, at: Position) -> Surface:
        """The units' surfaces, on which the pooled parameters are held."""
        return Surface(_OfUnits(self, at), self.own)

    def cross(self, at: Position, steps: Vector) -> Cross:
        """Minus the Hessian between the own and the pooled coordinates, by these differences."""
        gradient, found = self.of_units(at)(at.own)[1], np.zeros((*at.own.shape, len(steps)))
        for j in np.flatnonzero(steps):
            ahead = at._replace(pooled=at.pooled + steps * (np.arange(len(steps)) == j))
            values, shifted = self.of_units(ahead)(at.own)
            found[..., j] = choose(values > -np.inf, (gradient - shifted) / steps[j], np.nan)
        return found

    def joined(self, pooled: Vector, own: Own) -> Rows:
        rows = np.empty((len(own), len(self.is_own)))
        rows[:, ~self.is_own], rows[:, self.is_own] = pooled, own
        return rows


class _Section:
    """An objective in some of the parameters, with the others held at a position."""

    def __init__(self, fleet: FleetSurface, at: Position, is_moved: Bool[np.ndarray, " d"]) -> None:
        self._fleet, self._is_moved, self.step = fleet, is_moved, fleet.likelihoods.step
        self._rows, self._sizes = fleet.rows(at), fleet.sizes(at)

    def _replaced(self, rows: Rows, entries: np.ndarray | None) -> Rows:
        rows = rows.copy()
        if entries is not None:
            rows[:, self._is_moved] = entries
        return rows


class _OfPooled(_Section):
    def __init__(self, fleet: FleetSurface, at: Position) -> None:
        super().__init__(fleet, at, ~fleet.is_own)

    def __call__(self, x: Vector, sizes: Vector | None = None) -> tuple[float, Vector]:
        return self._at(x, self._replaced(self._sizes, sizes))

    def value(self, x: Vector) -> float:
        return self._at(x, None)[0]

    def _at(self, x: Vector, sizes: Rows | None) -> tuple[float, Vector]:
        rows, prior = self._replaced(self._rows, x), self._fleet.prior
        density, slopes = prior(rows) if prior else (0.0, np.zeros_like(rows))
        if density == -np.inf:
            return density, np.zeros_like(x)
        values, gradients = self._fleet.likelihoods(rows, sizes)
        return float(values.sum()) + density, (gradients.sum(0) + slopes[0])[self._is_moved]


class _OfUnits(_Section):
    """A unit's value counts the change in the prior since the position."""

    def __init__(self, fleet: FleetSurface, at: Position) -> None:
        super().__init__(fleet, at, fleet.is_own)

    def __call__(self, x: Own, sizes: Own | None = None) -> tuple[UnitValues, Own]:
        return self._at(x, self._replaced(self._sizes, sizes))

    def value(self, x: Own) -> UnitValues:
        return self._at(x, None)[0]

    def _at(self, x: Own, sizes: Rows | None) -> tuple[UnitValues, Own]:
        rows, prior = self._replaced(self._rows, x), self._fleet.prior
        changes, slopes = 0.0, 0.0
        if prior:
            changes = prior.changes(self._rows, rows)
            rows = choose(changes > -np.inf, rows, self._rows)
            slopes = prior(rows)[1]
        values, gradients = self._fleet.likelihoods(rows, sizes)
        return values + changes, (gradients + slopes)[:, self._is_moved]
