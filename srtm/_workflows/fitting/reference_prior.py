"""The prior on parameters for which the user gave none.

It is flat in a noise's standard deviation, whether the parameter is that, its square or a
logarithm, and otherwise flat in the parameter. Unless there are two bounds, a Cauchy taper keeps
the posterior proper where the likelihood levels off. The taper takes its scale from the values
that the data allow, so that it has no units of its own.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.linalg import diagonal
from srtm._models.plant import Plant
from srtm._workflows.fitting.parameters import Coordinates, Vector

# The Cauchy scale is the largest value that the data allow, or so many times that where the
# likelihood is sure to fall. There the taper is hardly needed, and would narrow the bands.
_WHERE_IT_FALLS = 3.0
_PROBES = -0.4, 0.1, 0.5  # Steps in a coordinate, at which a parameter shows what it sets.


class ReferencePrior:
    """A density that is a product over the parameters.

    Attributes:
        is_noise: Whether each parameter sets a noise.
        rates: The slope in each parameter of a noise's log standard deviation, if it is constant.

    Args:
        plant_at: The model's matrices for any parameters.
        allowed: For each parameter, two values at the ends of the range that the data allow.
        is_level: Whether the likelihood levels off in either direction.
    """

    def __init__(
        self,
        plant_at: Callable[[Vector], Plant],
        coordinates: Coordinates,
        allowed: Float[np.ndarray, "2 p"],
        is_level: Bool[np.ndarray, " p"],
    ) -> None:
        low, high = coordinates.low, coordinates.high
        slopes = _slopes_of_noise(plant_at, coordinates)
        is_variance, self.is_noise = (slopes[0] > 0) & (low >= 0), slopes.any(axis=0)
        self._powers, self.rates = np.where(is_variance, 0.5, 1), slopes[2] / 2
        self._zeros = np.select([is_variance, low > -np.inf, high < np.inf], [0, low, high], 0)
        largest = np.maximum(*(self._log_sizes(x) for x in allowed))
        falls = self.is_noise | ~(coordinates.is_bounded | is_level)
        scales = largest + falls * np.log(_WHERE_IT_FALLS)
        self._log_scales = np.where(np.isfinite(high - low), np.inf, scales)

    @np.errstate(all="ignore")
    def log_densities(self, x: Vector) -> Vector:
        """That of each parameter, up to a constant."""
        log_sizes = self._log_sizes(x)
        log_slopes = np.select([self.rates != 0, self._powers != 1], [log_sizes, -log_sizes], 0)
        return log_slopes - np.logaddexp(0, 2 * (log_sizes - self._log_scales))

    @np.errstate(divide="ignore")
    def _log_sizes(self, x: Vector) -> Vector:
        """The logarithm of the quantity in which each parameter's prior is flat."""
        distances = np.log(abs(x - self._zeros))
        return np.where(self.rates != 0, self.rates * x, self._powers * distances)


def _slopes_of_noise(
    plant_at: Callable[[Vector], Plant], coordinates: Coordinates
) -> Float[np.ndarray, "3 p"]:
    """How each parameter sets a noise, if it does: as its variance, its standard deviation, or a
    logarithm. That row has the slope of the straight line that shows it, and the others zero.
    """
    origin = coordinates.origin
    slopes = np.zeros((3, len(origin)))
    for i, axis in enumerate(np.eye(len(origin))):
        points = np.array([coordinates.parameters(origin + step * axis) for step in _PROBES])
        try:
            x, variances = points[:, i], np.array([_variances(plant_at(x)) for x in points])
        except ValueError:  # The model refuses a step, as it would not that of a noise.
            continue
        with np.errstate(all="ignore"):
            lines = (x, variances), (x**2, variances), (x, np.log(variances))
            found = np.array([_common_slope(*line) for line in lines])
        first = np.argmax(found != 0)
        slopes[first, i] = found[first]
    return slopes


def _variances(plant: Plant) -> Float[np.ndarray, " entries"]:
    """Those of the noises and of the start, at their largest over time."""
    given = [np.asarray(a, float) for a in (plant.Q, plant.R, plant.P0) if a is not None]
    return np.concatenate([diagonal(a).reshape(-1, a.shape[-1]).max(axis=0) for a in given])


def _common_slope(x: Float[np.ndarray, " 3"], y: Float[np.ndarray, "3 entries"]) -> float:
    """That of the first entry which changes along a straight line, or zero if none does."""
    first, second = np.diff(y, axis=0) / np.diff(x)[:, None]
    straight = first[abs(second - first) < 1e-6 * abs(first)]
    return float(straight[0]) if len(straight) else 0.0
