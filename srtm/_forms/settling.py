"""When a covariance recursion has reached its fixed point, and need not go on."""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, stop_gradient
from srtm._backend.linalg import diagonal, epsilon


def has_settled(new: Float[AnyArray, "n n"], old: Float[AnyArray, "n n"]) -> Scalar:
    """Whether two successive covariances agree to rounding: any more drifts over a long record."""
    new, old = stop_gradient((new, old))
    std = namespace(new).sqrt(abs(diagonal(new)))
    rounding = 4 * epsilon(new) if new.dtype == np.float64 else 0
    return (abs(new - old) <= rounding * std[:, None] * std[None]).all(axis=1).all()
