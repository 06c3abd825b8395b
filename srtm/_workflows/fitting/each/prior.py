"""A prior over a whole fleet, taken apart by unit."""

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._workflows.fitting.each.layout import FleetLayout
from srtm._workflows.fitting.parameters import Rows, Vector
from srtm._workflows.fitting.prior import Prior, is_covered

_NODES = 12  # Of the quadrature, which is then exact for a normal prior in any case.
_ROUNDING = 1e-13  # Of a sum of log-densities, as a share of it.


class FleetPrior:
    """A log-density that is a sum over the units, given the pooled parameters.

    The user's function gives only that sum, but its gradient shows each unit's term.
    """

    def __init__(self, prior: Prior, layout: FleetLayout) -> None:
        self._prior, self._layout = prior, layout

    def __call__(self, rows: Rows) -> tuple[float, Rows]:
        """The value and the gradient, whose pooled entries are whole in every row."""
        value, gradient = self._prior(self._layout.vector(rows))
        return value, gradient[self._layout.index]

    def is_covered(self, rows: Rows) -> Bool[np.ndarray, "units d"]:
        """Which parameters it depends on near these."""
        return is_covered(self._prior, self._layout.vector(rows))[self._layout.index]

    def pooled(self, rows: Rows, is_held: Bool[np.ndarray, " d"]) -> Prior:
        """The prior when the units share all parameters, but for some that stay as in `rows`."""

        def prior(x: Vector) -> tuple[float, Vector]:
            value, gradient = self._prior(self._layout.vector(np.where(is_held, rows, x)))
            return value, np.where(is_held, 0, self._layout.summed(gradient))

        return prior

    def changes(self, before: Rows, after: Rows) -> Float[np.ndarray, " units"]:
        """What each unit adds by moving its own parameters.

        It is the integral of the unit's gradient along the way. Where those of some units do not
        add up to the true change, as at the edge of the support, bisection finds the cause.
        """
        found, moved = np.zeros(len(before)), np.flatnonzero((before != after).any(1))
        if not moved.size:
            return found
        step, base = after - before, self(before)[0]
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                found += weight / 2 * np.vecdot(self(before + (1 + node) / 2 * step)[1], step)

        def verify(units: Int[np.ndarray, " _moved"]) -> None:
            rows = before.copy()
            rows[units] = after[units]
            change = self(rows)[0] - base
            if len(units) == 1:
                found[units] = change
            elif not abs(change - float(found[units].sum())) < _ROUNDING * (100 + abs(base)):
                for half in np.array_split(units, 2):
                    verify(half)

        verify(moved)
        return np.where((before != after).any(1), found, 0)

    def check_independence(self, rows: Rows, sizes: Rows) -> None:
        """Refuse a prior under which one unit's parameters pull on another's."""
        is_own, numbers = self._layout.is_own, np.arange(len(rows))
        steps = 1e-4 * sizes * is_own * np.random.default_rng(0).uniform(0.5, 1, rows.shape)
        gradient = self(rows)[1][:, is_own]
        for bit in range((len(rows) - 1).bit_length()):  # Any two units differ in some bit.
            is_moved = (numbers >> bit) % 2 == 1
            value, shifted = self(rows + steps * is_moved[:, None])
            pull = abs(shifted[:, is_own] - gradient)
            if value > -np.inf and pull[~is_moved].max() > 1e-7 * pull[is_moved].max():
                raise ValueError(
                    "prior ties the units' own parameters to each other, as their mean or their "
                    "differences would. Tie them through a pooled parameter instead: add one such "
                    "as 'mean' to params, which build may ignore."
                )
