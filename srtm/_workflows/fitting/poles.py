"""The choice between a pole outside the unit circle and its mirror image inside.

From a diffuse start, the poles `a` and `1 / a` give stationary data about the same marginal
likelihood. The one outside does so by a start that cancels all later noise, so its forecasts
explode.
"""

from collections.abc import Callable

import numpy as np

from srtm._workflows.fitting.likelihood import Likelihood
from srtm._workflows.fitting.marginal import states_reached
from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.search import Outcome
from srtm._workflows.fitting.surface import Point, Surface

_ROUNDING = 0.1  # A growth that may come from the rounding of a repeated unit root.
_STEP = 1e-6  # In the coordinates.


def preferring_stable_poles(
    surface: Surface, likelihood: Likelihood, search: Callable[[Point], Outcome], start: Point
) -> Outcome:
    """Search; and if the diffuse part then grows, search again from the mirror image.

    The peak with more growth must be higher by as much, as under the diffuse likelihood.
    """

    def growth(z: Vector) -> float:
        return _growth(likelihood, surface.parameters(z))

    found = search(start)
    z = found.point.z
    if (excess := growth(z)) < _ROUNDING:
        return found
    slopes = np.array([growth(z + step) - excess for step in _STEP * np.eye(len(z))]) / _STEP
    if not slopes @ slopes > 0:
        return found
    mirror = surface.point(surface.within_reach(z - 2 * excess * slopes / (slopes @ slopes)))
    if mirror.value == -np.inf:
        return found
    return max(found, search(mirror), key=lambda end: end.point.value - growth(end.point.z))


def _growth(likelihood: Likelihood, x: Vector) -> float:
    """The logarithm of the factor by which the diffuse part's unstable poles grow in the record."""
    plant = likelihood.plant(x)
    if not (states := states_reached(plant)).any():
        return 0.0
    A = np.reshape(plant.A, (-1, plant.nx, plant.nx)).mean(0)
    poles = np.linalg.eigvals(A[np.ix_(states, states)])
    rates = np.log(np.maximum(abs(poles), 1)) if plant.dt is None else poles.real * plant.dt
    return float(likelihood.steps * np.maximum(rates, 0).sum())
