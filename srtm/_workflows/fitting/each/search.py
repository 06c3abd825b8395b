"""The search of a fleet, by variable projection.

The search for one record moves the pooled parameters over the profile likelihood. For each value
of that, all the units climb in their own parameters together, each within its own trust region.
"""

from typing import NamedTuple

import numpy as np

from srtm._backend.linalg import diagonal
from srtm._workflows.fitting.ascent import (
    NEGLIGIBLE,
    TRUST_RADIUS,
    Ascent,
    definite,
    line_search,
)
from srtm._workflows.fitting.each.surface import Cross, FleetSurface, Own, Position
from srtm._workflows.fitting.parameters import UnitValues, Vector
from srtm._workflows.fitting.surface import (
    Curvature,
    Flag,
    Mask,
    Matrices,
    Point,
    Surface,
    choose,
)

_SLACK = 1e-2  # What the units may leave to gain, as a share of the change in the profile.
_ROUND = 4  # Steps, besides one for each parameter, after which a unit's Hessian is measured.
_TRIAL = 50  # The most steps that a unit takes for one trial of the pooled parameters.


class Hessian(NamedTuple):
    """Minus the Hessian, as the diagonal blocks of an arrow."""

    pooled: Curvature
    own: Curvature


class _State(NamedTuple):
    at: Position
    value: float
    information: Matrices


class Profile(Surface):
    """The objective in the pooled coordinates, with the units' own at their best.

    Each evaluation resumes the best so far. `point` does not move the units, so its values are
    lower bounds, which are enough for probes.

    Attributes:
        position: That of the last `curvature`.
        hessian: The Hessian there.
        finished: Whether all the units ended their searches there in time.
    """

    def __init__(self, fleet: FleetSurface, observed: int, max_iterations: int) -> None:
        start = Position(fleet.pooled.origin, fleet.own.origin)
        super().__init__(fleet.of_pooled(start).objective, fleet.pooled)
        self._fleet, self._max_iterations = fleet, max_iterations
        # One unit of a coordinate typically changes each value's log-density by about 1.
        self._guess = np.full_like(start.pooled, observed / 10)
        guess = np.full_like(start.own, observed / 10 / len(start.own))
        information = definite(fleet.of_units(start).curvature(start.own, guess).information)
        self._best = _State(start, float(super().point(start.pooled).value), information)
        self._response: Cross = np.zeros((*start.own.shape, len(start.pooled)))
        self.position = start

    @property
    def best(self) -> Position:
        return self._best.at

    def __call__(self, z: Vector) -> tuple[float, Vector]:
        if (units := self._units_at(z)) is None:
            return -np.inf, np.zeros_like(z)
        offset = self._total(z, units)[0] - np.sum(units.point.value)
        units.climb(min(_TRIAL, self._max_iterations), reference=self._best.value - offset)
        value, gradient = self._total(z, units)
        if value > self._best.value:
            self._keep(z, units)
        # To first order, this is the gradient where the units would end.
        return value, gradient + np.einsum("uk,ukp->p", units.gradient, self._response_at(z))

    def curvature(self, z: Vector, guess: Vector, among: Flag = True) -> Curvature:
        """The Schur complement of the units' blocks, once the units are at their very best."""
        units = self._units_at(z)
        assert units is not None  # A search measures only where it has been.
        own, self.finished = units.finish(self._max_iterations)
        self._keep(z, units)
        pooled = self._fleet.of_pooled(self.best).curvature(z, self._guess)
        cross = np.nan_to_num(self._fleet.cross(self.best, pooled.steps))
        self._guess, self._response = pooled.scales**-2, -np.linalg.solve(units.information, cross)
        self.position, self.hessian = self.best, Hessian(pooled, own)
        profiled = pooled.information + np.einsum("ukp,ukq->pq", cross, self._response)
        return pooled._replace(information=profiled)

    def _response_at(self, z: Vector) -> Cross:
        """How the units' best coordinates follow the pooled ones, which fades towards a bound."""
        derivatives = self.coordinates.derivatives
        return self._response * np.minimum(derivatives(z) / derivatives(self.position.pooled), 1)

    def _units_at(self, z: Vector) -> "_Units | None":
        """Their search from where they should be, or `None` if some unit has no valid model."""
        at, prior = self.best._replace(pooled=z), self._fleet.prior
        if prior and prior(self._fleet.rows(at))[0] == -np.inf:
            return None
        surface, shift = self._fleet.of_units(at), self._response_at(z) @ (z - self.best.pooled)
        own = surface.within_reach(at.own + shift.clip(-1, 1))
        own = choose(surface(own)[0] > -np.inf, own, at.own)
        values, gradient = surface(own)
        if np.any(values == -np.inf):
            return None
        return _Units(surface, Point(own, values), gradient, self._best.information)

    def _total(self, z: Vector, units: "_Units") -> tuple[float, Vector]:
        return self._fleet.of_pooled(Position(z, units.point.z))(z)

    def _keep(self, z: Vector, units: "_Units") -> None:
        self._best = _State(Position(z, units.point.z), self._total(z, units)[0], units.information)
        self.objective = self._fleet.of_pooled(self.best).objective


class _Units(Ascent):
    """The ascents of all the units. Those that have ended cost nothing."""

    def climb(self, max_iterations: int, reference: float | None = None) -> bool:
        """Whether it ended in time. Far from a `reference` for the values' sum, it ends sooner."""
        units, k = self.point.z.shape
        for iteration in range(1, max_iterations + 1):
            change = 0 if reference is None else abs(np.sum(self.point.value) - reference)
            step = self.step()
            climbs = self.promise(step) > np.maximum(self.least_gain(), _SLACK * change / units)
            if not climbs.any():
                if not self._leave(self._is_stranded()):
                    return True
            elif iteration % (_ROUND + k) == 0:
                self._measure(climbs)
            else:
                self._try(choose(climbs, step, 0))
        return False

    def finish(self, max_iterations: int) -> tuple[Curvature, bool]:
        """Climb until the measured Hessians show nothing to gain. Also says if that was in time."""
        in_time, guess = self.climb(max_iterations), diagonal(self.information)
        while True:
            measured, start = self.surface.curvature(self.point.z, guess), self.point
            self.information = definite(measured.information)
            self.radius = np.full_like(self.radius, TRUST_RADIUS)
            is_convex = diagonal(measured.information) < -NEGLIGIBLE
            is_short = self.promise(self.step()) > NEGLIGIBLE / 100
            if not in_time or not (self._leave(is_convex) or np.any(is_short)):
                return measured, in_time
            in_time = self.climb(max_iterations)
            if np.all(self.point.value < start.value + NEGLIGIBLE):
                return self.surface.curvature(self.point.z, guess), in_time

    def _try(self, step: Own) -> None:
        z, before = self.point.z, self.gradient
        values, gradient = self.surface(z + step)
        gain: UnitValues = values - self.point.value
        self.resize(step, gain)
        self.move(gain > 0, Point(z + step, values), gradient)
        self.update(self.point.z - z, before - self.gradient)
        self.approach_bounds(z, before)

    def _measure(self, among: Flag) -> None:
        measured = self.surface.curvature(self.point.z, diagonal(self.information), among)
        self.information = choose(among, definite(measured.information), self.information)

    def _is_stranded(self) -> Mask:
        """Which coordinates lie far out on a plateau, as by a bound, that now rises inwards."""
        away = self.point.z - self.surface.coordinates.origin
        is_flat = (diagonal(self.information) <= 1) & (abs(self.gradient) < 1e-2)
        return is_flat & (abs(away) > 2 * TRUST_RADIUS) & (away * self.gradient < 0)

    def _leave(self, axes: Mask) -> bool:
        """Search uphill along these axes, where a step sees nothing. Says if any unit gained."""
        best = self.point
        for step in np.where(self.gradient < 0, -1, 1) * axes * np.eye(axes.shape[1])[:, None]:
            best = line_search(self.surface, best, step)
        gains = np.greater(best.value, self.point.value)
        if gains.any():
            values, gradient = self.surface(best.z)
            gains &= values > -np.inf
            self.move(gains, best, gradient)
            self.radius = np.where(gains, TRUST_RADIUS, self.radius)
            self._measure(gains)
        return bool(gains.any())
