"""Gaussian processes whose kernels have an exact form in state space.

Each derivative is divided by the process's own rate, so that every state is of the size of the
process, whatever the unit of time.
"""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray, is_traced
from srtm._models.parts.algebra import Part
from srtm._models.parts.arguments import nonnegative, positive

# By order, at unit rate and variance: the drift, the last state's spectral density, and the
# stationary covariance.
_MATERN = {
    0.5: ([[-1]], 2, [[1]]),
    1.5: ([[0, 1], [-1, -2]], 4, [[1, 0], [0, 1]]),
    2.5: (
        [[0, 1, 0], [0, 0, 1], [-1, -3, -3]],
        16 / 3,
        [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]],
    ),
}


class Matern(Part):
    """A stationary Gaussian process with a Matérn kernel.

    With `r = λ |t|` and `λ = √(2 order) / scale`, its autocovariance is `variance` times

    ```text
    exp(-r)                      order 0.5
    (1 + r) exp(-r)              order 1.5
    (1 + r + r² / 3) exp(-r)     order 2.5
    ```

    The state `d1` is its derivative over `λ`, and `d2` its second derivative over `λ²`.

    Args:
        variance: The stationary one.
        scale: In steps, or with `dt=`, in units of time.
        order: 0.5, 1.5 or 2.5, for a path with no, one or two derivatives.
    """

    variance: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]
    order: float = eqx.field(static=True)

    def __init__(
        self, variance: Numbers, scale: Numbers, *, order: float = 1.5, name: str | None = None
    ) -> None:
        self.name = name
        self.variance = nonnegative(self, "variance", variance)
        self.scale = positive(self, "scale", scale)
        if is_traced(order) or np.ndim(order) or order not in tuple(_MATERN):
            raise ValueError(
                f"The order of {self!r} sets its number of states, and must be a concrete 0.5, "
                f"1.5 or 2.5; got {order!r}."
            )
        self.order = float(order)

    def continuous_matrices(self) -> Mapping[str, Any]:
        """A chain of derivatives, the last of which takes the noise."""
        drift, density, cov = _MATERN[self.order]
        rate, n = math.sqrt(2 * self.order) / self.scale, len(drift)
        return {
            "A": rate * np.array(drift, float),
            "Q": rate * self.variance * np.diag(density * np.eye(n)[-1]),
            "P0": self.variance * np.array(cov, float),
            "states": ("", "d1", "d2")[:n],
        }


class SHO(Part):
    """A damped harmonic oscillator that white noise drives, from a stationary start.

    ```text
    x'' + (ω / quality) x' + ω² x = noise,    ω = 2π / period
    ```

    The state `d1` is `x' / ω`.

    Args:
        variance: The stationary one.
        period: The undamped one, in steps, or with `dt=`, in units of time.
        quality: Above 0.5 it rings, at 0.5 it is critically damped, and below that overdamped.
    """

    variance: Float[AnyArray, ""]
    period: Float[AnyArray, ""]
    quality: Float[AnyArray, ""]

    def __init__(
        self, variance: Numbers, period: Numbers, quality: Numbers, *, name: str | None = None
    ) -> None:
        self.name = name
        self.variance = nonnegative(self, "variance", variance)
        self.period = positive(self, "period", period)
        self.quality = positive(self, "quality", quality)

    def continuous_matrices(self) -> Mapping[str, Any]:
        """A rotation, with friction and noise on the velocity."""
        rate = 2 * math.pi / self.period
        friction = rate / self.quality * np.diag([0.0, 1])
        return {
            "A": rate * np.array([[0.0, 1], [-1, 0]]) - friction,
            "Q": 2 * self.variance * friction,
            "P0": self.variance * np.eye(2),
            "states": ("", "d1"),
        }
