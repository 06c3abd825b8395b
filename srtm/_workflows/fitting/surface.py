"""An objective over the unbounded coordinates, with its gradient and its curvature.

A leading axis stacks independent problems, one for each unit of a fleet, and each then has its
own value. Work on some of them leaves the others where they are, which costs nothing.
"""

from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float

from srtm._typing import CheckedAs
from srtm._workflows.fitting.parameters import Coordinates, Vectors

Matrix: TypeAlias = Float[np.ndarray, "p p"]
Matrices: TypeAlias = Float[np.ndarray, "*units p p"]
# A type checker cannot tell one problem from a stack, so only the tests check this one.
Value: TypeAlias = CheckedAs[Any, float | Float[np.ndarray, "*units"]]
Flag: TypeAlias = bool | np.bool_ | Bool[np.ndarray, "*units"]
Mask: TypeAlias = Bool[np.ndarray, "*units p"]

_LEEWAY = 30  # The factor by which a difference's step may miss the one that suits it.


@runtime_checkable
class Objective(Protocol):
    """What a search maximises. Its members are those of `Likelihood`."""

    step: float

    def __call__(self, x: Vectors, sizes: Vectors | None = None) -> tuple[Value, Vectors]: ...
    def value(self, x: Vectors) -> Value: ...


class Point(NamedTuple):
    z: Vectors
    value: Value


class Curvature(NamedTuple):
    """Minus the Hessian in the coordinates, by differences of the gradient.

    Attributes:
        information: NaN in the row and column of a coordinate whose step left the valid models.
        steps: Those of the differences.
        scales: For each coordinate, about one conditional standard error, but at most 1.
    """

    information: Matrices
    steps: Vectors
    scales: Vectors


class Surface:
    """Calling it gives the value, which is `-inf` where the model is invalid, and the gradient."""

    def __init__(self, objective: Objective, coordinates: Coordinates) -> None:
        self.objective, self.coordinates = objective, coordinates
        self.parameters = coordinates.parameters

    def __call__(self, z: Vectors) -> tuple[Value, Vectors]:
        derivatives = self.coordinates.derivatives(z)
        value, gradient = self.objective(self.parameters(z), derivatives)
        is_valid = np.isfinite(value) & np.isfinite(gradient).all(-1)
        return choose(is_valid, value, -np.inf), choose(is_valid, gradient, 0) * derivatives

    def point(self, z: Vectors) -> Point:
        return Point(z, self.objective.value(self.parameters(z)))

    def within_reach(self, z: Vectors) -> Vectors:
        """The nearest coordinates that are worth searching."""
        return np.clip(z, self.coordinates.floor, self.coordinates.ceiling)

    def curvature(self, z: Vectors, guess: Vectors, among: Flag = True) -> Curvature:
        """That at `z`, from a `guess` at its diagonal. A good guess makes it cost `p` gradients.

        Only the problems that are `among` those wanted get a result that means anything.
        """
        share, gradient = self.objective.step, self(z)[1]
        scales, least = np.maximum(guess, 1) ** -0.5, 16 * np.spacing(abs(z) + 1)
        steps, rows = least.copy(), np.zeros((*z.shape, z.shape[-1]))
        for i, axis in enumerate(np.eye(z.shape[-1])):
            scale, step, row, is_open = scales[..., i], steps[..., i], rows[..., i, :], among
            for _ in range(4):
                step[...] = choose(is_open, np.maximum(share * scale, least[..., i]), step)
                value, shifted = self(z + choose(among, step, 0)[..., None] * axis)
                row[...] = choose(value > -np.inf, (gradient - shifted) / step[..., None], np.nan)
                found = choose(value > -np.inf, np.maximum(abs(row[..., i]), 1) ** -0.5, step)
                is_suited = (scale / _LEEWAY < found) & (found < scale * _LEEWAY)
                scale[...], is_open = choose(is_open, found, scale), is_open & ~is_suited
                if not is_open.any():
                    break
        return Curvature((rows + rows.mT) / 2, steps, scales)


def choose(
    flag: Flag, yes: float | np.ndarray, no: float | np.ndarray
) -> CheckedAs[np.ndarray, np.ndarray | np.float64]:
    """`np.where`, with one flag for all that belongs to each problem."""
    extra = max(np.ndim(yes), np.ndim(no), np.ndim(flag)) - np.ndim(flag)
    return np.where(np.reshape(flag, np.shape(flag) + extra * (1,)), yes, no)[()]


def outer(a: Vectors, b: Vectors) -> Matrices:
    return a[..., :, None] * b[..., None, :]
