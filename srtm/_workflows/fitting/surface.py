"""The log-likelihood over the unbounded coordinates, with its gradient and its curvature."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._workflows.fitting.likelihood import Likelihood
from srtm._workflows.fitting.parameters import Coordinates, Vector

Matrix: TypeAlias = Float[np.ndarray, "p p"]

_LEEWAY = 30  # The factor by which a difference's step may miss the one that suits it.


class Point(NamedTuple):
    z: Vector
    value: float


class Curvature(NamedTuple):
    """Minus the Hessian in the coordinates, by differences of the gradient.

    Attributes:
        information: NaN in the row and column of a coordinate whose step left the valid models.
        steps: Those of the differences.
        scales: For each coordinate, about one conditional standard error, but at most 1.
    """

    information: Matrix
    steps: Vector
    scales: Vector


class Surface:
    """Calling it gives the value, which is `-inf` where the model is invalid, and the gradient."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates) -> None:
        self.likelihood, self.coordinates = likelihood, coordinates
        self.parameters = coordinates.parameters

    def __call__(self, z: Vector) -> tuple[float, Vector]:
        derivatives = self.coordinates.derivatives(z)
        value, gradient = self.likelihood(self.parameters(z), derivatives)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros_like(z)
        return value, gradient * derivatives

    def point(self, z: Vector) -> Point:
        return Point(z, self.likelihood.value(self.parameters(z)))

    def within_reach(self, z: Vector) -> Vector:
        """The nearest coordinates that are worth searching."""
        return np.clip(z, self.coordinates.floor, self.coordinates.ceiling)

    def curvature(self, z: Vector, guess: Vector) -> Curvature:
        """That at `z`, from a `guess` at its diagonal. A good guess makes it cost `p` gradients."""
        share, gradient = self.likelihood.step, self(z)[1]
        scales, steps, rows = np.maximum(guess, 1) ** -0.5, np.zeros_like(z), []
        for i, axis in enumerate(np.eye(len(z))):
            row = np.full_like(z, np.nan)
            for _ in range(4):
                steps[i] = max(share * scales[i], 16 * np.spacing(abs(z[i]) + 1))
                value, shifted = self(z + steps[i] * axis)
                row = (gradient - shifted) / steps[i] if value > -np.inf else row * np.nan
                tried, scales[i] = scales[i], max(abs(row[i]), 1) ** -0.5
                scales[i] = scales[i] if value > -np.inf else steps[i]
                if tried / _LEEWAY < scales[i] < tried * _LEEWAY:
                    break
            rows.append(row)
        return Curvature((np.array(rows) + np.array(rows).T) / 2, steps, scales)
