"""Examines the end of a fleet's search, by inverting its arrow-shaped information in blocks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.linalg import diagonal
from srtm._checks import require_memory
from srtm._workflows.fitting.ascent import definite
from srtm._workflows.fitting.each.layout import FleetLayout
from srtm._workflows.fitting.each.search import Hessian
from srtm._workflows.fitting.each.surface import Cross, FleetSurface, Own, Position
from srtm._workflows.fitting.maximum import Inverse, Maximum, Peak, invert, is_doubtful, marked_like
from srtm._workflows.fitting.parameters import UnitValues
from srtm._workflows.fitting.surface import Matrix, outer

_ON_RIDGE = 1e-5  # The least share of a pooled ridge. It is small, since all the units divide it.
_SHIFT = 0.05  # The step for a difference of Hessians, as a share of a standard error.
_WIDEST = 3.0  # The standard error in the coordinates that stands for a flat direction.


class _Inverse(NamedTuple):
    """That of an arrow.

    Attributes:
        own: That of each unit's block, which takes the pooled parameters as known.
        pooled: That of the Schur complement.
        response: How the units' best parameters follow the pooled ones.
        complement: The Schur complement.
        cross: The blocks between the units' parameters and the pooled ones.
    """

    own: Inverse
    pooled: Inverse
    response: Cross
    complement: Matrix
    cross: Cross

    @property
    def own_inflation(self) -> Own:
        passed_on = diagonal(self.response @ self.pooled.regular @ self.response.mT)
        on_ridge = np.linalg.norm(self.response @ self.pooled.ridges, axis=-1) > _ON_RIDGE
        return np.where(on_ridge, np.inf, self.own.inflation + passed_on)


class FleetPeak:
    """The end of a fleet's search.

    Attributes:
        maximum: The verdict on the whole fleet's vector.
        has_stalled: Which units are short of a maximum in their own parameters.
    """

    has_stalled: Bool[np.ndarray, " units"]

    def __init__(
        self, fleet: FleetSurface, layout: FleetLayout, at: Position, measured: Hessian
    ) -> None:
        self._fleet, self._layout, self._at = fleet, layout, at
        pooled, units = fleet.of_pooled(at), fleet.of_units(at)
        self._pooled = Peak(pooled, pooled.point(at.pooled), measured.pooled)
        self._own = Peak(units, units.point(at.own), measured.own)
        self._own_guess = measured.own.scales**-2
        self._steps = measured.pooled.steps * self._pooled.is_free

        found = self._invert(is_central=False)
        if is_doubtful(found.own_inflation, found.own.is_stationary) or is_doubtful(
            found.pooled.inflation, found.pooled.is_stationary
        ):
            found = self._invert(is_central=True)
        self._inverse = found

        a = self._pooled.maximum(found.pooled.inflation, found.pooled.is_stationary)
        b = self._own.maximum(found.own_inflation, found.own.is_stationary)
        self.has_stalled = ~np.asarray(b.is_stationary)
        self.maximum = Maximum(
            x=layout.joined(a.x, b.x),
            stderr=layout.joined(a.stderr, b.stderr),
            is_stationary=a.is_stationary and not self.has_stalled.any(),
            at_bound=layout.joined(a.at_bound, b.at_bound),
            is_weak=layout.joined(a.is_weak, b.is_weak),
        )

    def covariance(self) -> Callable[[], Matrix]:
        """A function that forms it. It holds only arrays, so that it can be pickled."""
        layout, inverse, stderr = self._layout, self._inverse, self.maximum.stderr
        unit = layout.joined(self._pooled.unit, self._own.unit)
        return functools.partial(_covariance, inverse, layout.index, layout.is_own, unit, stderr)

    def pooled_information(self, i: int) -> Matrix:
        """That in the pooled parameters, with unit `i`'s own held and the others' integrated out.

        It is zero for a parameter that is at a bound or has no effect.
        """
        inverse, unit = self._inverse, self._pooled.unit
        found = inverse.complement - inverse.cross[i].T @ inverse.response[i]
        reciprocal = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
        return np.nan_to_num(found * outer(reciprocal, reciprocal))

    @functools.cached_property
    def volume_slopes(self) -> Float[np.ndarray, "units p"]:
        """The gradient in the pooled parameters of `-log det(information) / 2`, for each unit.

        Laplace's method adds that term when it integrates out a unit's own parameters. Without it,
        a pooled variance would stay too small by the degrees of freedom that they take up.
        """
        at, fleet, own = self._at, self._fleet, self._own

        def log_volumes(there: Position) -> UnitValues:
            found = fleet.of_units(there).curvature(there.own, self._own_guess).information
            factors = own.is_free * fleet.own.derivatives(at.own) / fleet.own.derivatives(there.own)
            found = definite(found * outer(factors, factors))
            return -np.linalg.slogdet(found + np.eye(at.own.shape[1]) / _WIDEST**2)[1] / 2

        here, slopes = log_volumes(at), np.zeros((len(at.own), len(at.pooled)))
        for j in np.flatnonzero(self._pooled.scales > 0):
            share = _SHIFT * min(1, 1 / self._pooled.scales[j])
            pooled = at.pooled + share * self._pooled.scales * (np.arange(len(at.pooled)) == j)
            follows = np.nan_to_num(share * self._inverse.response[..., j] * own.scales)
            there = log_volumes(Position(pooled, at.own + follows.clip(-1, 1)))
            slopes[:, j] = (there - here) / (share * self._pooled.unit[j])
        return slopes

    def _invert(self, is_central: bool) -> _Inverse:
        cross = self._fleet.cross(self._at, self._steps)
        if is_central:
            cross = (cross + self._fleet.cross(self._at, -self._steps)) / 2
        cross = cross * self._own.scales[..., None] * self._pooled.scales
        own = invert(self._own.information(is_central), self._own.gradient)
        # A unit on the edge of its valid models must not spoil the others.
        cross = np.nan_to_num(cross)
        response = -np.nan_to_num(own.regular) @ cross
        information = self._pooled.information(is_central) + (cross.mT @ response).sum(0)
        gradient = np.einsum("uk,ukp->p", np.nan_to_num(self._own.gradient), response)
        pooled = invert(information, self._pooled.gradient + gradient)
        return _Inverse(own, pooled, response, information, cross)


def _covariance(
    inverse: _Inverse,
    index: Int[np.ndarray, "units d"],
    is_own: Bool[np.ndarray, " d"],
    unit: Float[np.ndarray, " all"],
    stderr: Float[np.ndarray, " all"],
) -> Float[np.ndarray, "all all"]:
    """The inverse as a dense matrix, in the units of the parameters."""
    remedy = "stderr has the roots of its diagonal."
    require_memory(f"The covariance of {len(unit)} parameters", 3 * 8 * len(unit) ** 2, remedy)
    own, p = index[:, is_own], len(inverse.complement)
    loadings = np.zeros((len(unit), p))
    loadings[index[0, ~is_own]], loadings[own] = np.eye(p), inverse.response
    cov = loadings @ inverse.pooled.regular @ loadings.T
    cov[own[:, :, None], own[:, None, :]] += inverse.own.regular
    cov *= unit * unit[:, None]
    return marked_like(stderr, cov)
