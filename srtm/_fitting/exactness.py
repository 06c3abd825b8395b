"""Tells a likelihood without a maximum: that of a model which can match its data exactly."""

import jax
import numpy as np
from jaxtyping import Float

from srtm._fitting.likelihood import Likelihood
from srtm._fitting.parameters import Vector

_ROUNDING = 64 * np.finfo(float).eps
_STALLING = 1e-5  # Of the data's spread: noise this small can stop a search that is still rising.


def is_matched_exactly(
    likelihood: Likelihood, start: Vector, x: Vector, *, has_stalled: bool = False
) -> bool:
    """Whether the model at `x` leaves so little noise that a tiny shake of the data is ruinous.

    Rounding acts as noise, so such a likelihood can even have a peak, at the data's last digit.
    """
    if not likelihood.is_exact:  # Counts and limits cannot be shaken.
        return False
    rng = np.random.default_rng(0)

    def shake(values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
        high = np.fmax.reduce(values, initial=-np.inf)
        low = np.fmin.reduce(values, initial=np.inf)
        spread = np.select([high > low, high != 0], [high - low, np.abs(high)], 1)
        least = _STALLING * spread if has_stalled else 0
        return np.maximum(_ROUNDING * np.abs(values), least) * rng.choice([-1, 1], values.shape)

    shakes = [shake(values) for values in likelihood.values]
    up, down = (jax.tree.map(move, likelihood.values, shakes) for move in (np.add, np.subtract))
    top = likelihood.of_values(x, likelihood.values)
    # The sum of the shakes' squares in units of the noise; NaN if that is too small to compute.
    cost = 2 * top - likelihood.of_values(x, up) - likelihood.of_values(x, down)
    is_ruinous = not cost < 10 + 0.01 * likelihood.observed + 1e-9 * abs(top)
    # Values that are exact under any parameters allow no shake at the start either.
    return is_ruinous and likelihood.of_values(start, up) > -np.inf
