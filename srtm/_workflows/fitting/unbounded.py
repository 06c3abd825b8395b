"""The test for a likelihood that has no maximum."""

import jax
import numpy as np
from jaxtyping import Float

from srtm._workflows.fitting.likelihood import Likelihood
from srtm._workflows.fitting.parameters import Vector

_ROUNDING = 64 * np.finfo(float).eps  # A perturbation in the data's last digits.
_STALLING = 1e-5  # Of the data's spread: noise this small can stop a search that is still rising.


def matches_exactly(
    likelihood: Likelihood, start: Vector, x: Vector, *, has_stalled: bool = False
) -> bool:
    """Whether the model at `x` matches its data exactly, so that the likelihood is unbounded.

    The test is whether a tiny perturbation of the data makes the likelihood collapse. Looking for
    a maximum would not do: rounding acts as noise, and can create one at the data's last digit.
    """
    if not likelihood.is_exact:  # Counts and limits cannot be perturbed.
        return False
    rng = np.random.default_rng(0)

    def perturbation_of(
        values: Float[np.ndarray, "rows columns"],
    ) -> Float[np.ndarray, "rows columns"]:
        high = np.fmax.reduce(values, initial=-np.inf)
        low = np.fmin.reduce(values, initial=np.inf)
        spread = np.select([high > low, high != 0], [high - low, np.abs(high)], 1)
        least = _STALLING * spread if has_stalled else 0
        return np.maximum(_ROUNDING * np.abs(values), least) * rng.choice([-1, 1], values.shape)

    perturbations = [perturbation_of(values) for values in likelihood.values]
    up, down = (
        jax.tree.map(move, likelihood.values, perturbations) for move in (np.add, np.subtract)
    )
    unperturbed = likelihood.of_values(x, likelihood.values)
    # The perturbations' sum of squares in units of the noise, or NaN if that noise underflows.
    cost = 2 * unperturbed - likelihood.of_values(x, up) - likelihood.of_values(x, down)
    # With real noise this is near 0. The margin allows for the likelihood's own rounding.
    collapses = not cost < 10 + 0.01 * likelihood.observed + 1e-9 * abs(unperturbed)
    # Values that are exact under any parameters allow no perturbation at the start either.
    return collapses and likelihood.of_values(start, up) > -np.inf
